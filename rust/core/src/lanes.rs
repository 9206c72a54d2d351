//! Several independent problems side by side, one in each SIMD lane.
//!
//! The arithmetic is plain IEEE with no fused multiply-add, so every instruction set gives the
//! same bits, and no lane's result depends on its neighbours.

use std::ops::{Add, AddAssign, Div, Mul, Sub};
use std::sync::LazyLock;

pub const LANES: usize = 8;
/// Adding this leaves the nearest whole number in the low bits of the mantissa.
pub const ROUNDER: f64 = 6_755_399_441_055_744.0;

/// The widest instructions that this processor has. `SMALLAREA_SIMD=portable` turns the choice off.
pub static ARCH: LazyLock<pulp::Arch> = LazyLock::new(|| match std::env::var("SMALLAREA_SIMD") {
    Ok(choice) if choice == "portable" => pulp::Arch::Scalar,
    _ => pulp::Arch::new(),
});

/// Runs `kernel` with [`ARCH`]. The closure and all that it calls must be `#[inline(always)]`.
#[inline(always)]
pub fn vectorized<T>(kernel: impl FnOnce() -> T) -> T {
    ARCH.dispatch(kernel)
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(align(64))]
pub struct Lanes(pub [f64; LANES]);

impl Lanes {
    pub const ZERO: Self = Self([0.0; LANES]);

    #[inline(always)]
    pub fn splat(value: f64) -> Self {
        Self([value; LANES])
    }

    #[inline(always)]
    pub fn from_fn(mut value: impl FnMut(usize) -> f64) -> Self {
        let mut out = Self::ZERO;
        for lane in 0..LANES {
            out.0[lane] = value(lane);
        }
        out
    }

    #[inline(always)]
    pub fn min(self, other: Self) -> Self {
        Self::from_fn(|l| if self.0[l] < other.0[l] { self.0[l] } else { other.0[l] })
    }

    #[inline(always)]
    pub fn max(self, other: Self) -> Self {
        Self::from_fn(|l| if self.0[l] > other.0[l] { self.0[l] } else { other.0[l] })
    }

    /// `self` in the lanes where `a` equals `b`, and zero in the others.
    #[inline(always)]
    pub fn where_equal(self, a: Self, b: Self) -> Self {
        Self::from_fn(|l| if a.0[l] == b.0[l] { self.0[l] } else { 0.0 })
    }

    /// See [`exp`], which is faster in a plain loop over a slice.
    #[inline(always)]
    pub fn exp(self) -> Self {
        Self::from_fn(
            #[inline(always)]
            |l| exp(self.0[l]),
        )
    }

    pub fn sum(self) -> f64 {
        self.0.iter().sum()
    }
}

/// The exponential to about one unit in the last place, with no branch, so that loops over it
/// vectorise. It is zero below -700 and level above 300, so that sums and squares stay finite.
#[inline(always)]
pub fn exp(value: f64) -> f64 {
    const LN_2_HIGH: f64 = 0.693_147_180_369_123_8;
    const LN_2_LOW: f64 = 1.908_214_929_270_587_7e-10;
    const TAYLOR: [f64; 14] = {
        let (mut terms, mut k) = ([1.0; 14], 1);
        while k < 14 {
            terms[k] = terms[k - 1] / k as f64;
            k += 1;
        }
        terms
    };

    let floored = if value > -700.0 { value } else { -700.0 };
    let x = if floored < 300.0 { floored } else { 300.0 };
    let shifted = x * std::f64::consts::LOG2_E + ROUNDER;
    let whole = shifted - ROUNDER;
    let r = x - whole * LN_2_HIGH - whole * LN_2_LOW;
    // Even and odd terms apart, to halve the chain of dependent operations.
    let square = r * r;
    let (mut even, mut odd) = (TAYLOR[12], TAYLOR[13]);
    for k in (0..6).rev() {
        even = even * square + TAYLOR[2 * k];
        odd = odd * square + TAYLOR[2 * k + 1];
    }
    let power = f64::from_bits((shifted.to_bits() + 1023) << 52);
    (even + odd * r) * if floored == value { power } else { 0.0 }
}

/// The logarithm of a positive normal number, with no branch, so that loops over it vectorise.
#[inline(always)]
pub fn ln(value: f64) -> f64 {
    // The value is `mantissa × 2^power`, with the mantissa within a factor of √2 of one.
    let biased =
        (value.to_bits().wrapping_add(1f64.to_bits() - std::f64::consts::FRAC_1_SQRT_2.to_bits()))
            >> 52;
    let mantissa = f64::from_bits(value.to_bits().wrapping_sub(biased.wrapping_sub(1023) << 52));
    let power = f64::from_bits(ROUNDER.to_bits() + biased) - (ROUNDER + 1023.0);
    let s = (mantissa - 1.0) / (mantissa + 1.0);
    let mut series = 0.0;
    for k in (0..10).rev() {
        series = series * (s * s) + 2.0 / f64::from(2 * k + 1);
    }
    power * std::f64::consts::LN_2 + s * series
}

macro_rules! lanewise {
    ($($name:ident $method:ident $op:tt),*) => {$(
        impl $name for Lanes {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self::from_fn(|l| self.0[l] $op other.0[l])
            }
        }
        impl $name<f64> for Lanes {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: f64) -> Self {
                Self::from_fn(|l| self.0[l] $op other)
            }
        }
    )*};
}
lanewise!(Add add +, Sub sub -, Mul mul *, Div div /);

impl AddAssign for Lanes {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exp_agrees_with_the_standard_library() {
        for step in -6_990..2_990 {
            let x = Lanes::from_fn(|lane| f64::from(step) / 10.0 + lane as f64 / 97.0);
            for (got, x) in x.exp().0.into_iter().zip(x.0) {
                assert!((got / x.exp() - 1.0).abs() < 5e-16, "exp({x}) gave {got}");
            }
        }
    }

    #[test]
    fn ln_agrees_with_the_standard_library() {
        for x in (-6_990..6_990).map(|step| (f64::from(step) / 10.0).exp()) {
            assert!((ln(x) - x.ln()).abs() <= 5e-16 * x.ln().abs(), "ln({x}) gave {}", ln(x));
        }
    }

    #[test]
    fn exp_is_exact_at_zero_and_finite_at_the_extremes() {
        assert_eq!(Lanes::ZERO.exp(), Lanes::splat(1.0));
        assert_eq!(Lanes::splat(-1e30).exp(), Lanes::ZERO);
        assert!(Lanes::splat(1e30).exp().sum().is_finite());
    }
}
