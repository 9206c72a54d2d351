//! Several areas side by side, one in each lane of a 256-bit register.
//!
//! Passes look parts up at random, and with wider lanes the parts would not fit the first-level
//! cache. As in [`crate::lanes`], no lane's result depends on its neighbours.

use std::ops::{Add, AddAssign, Deref, DerefMut, Div, Mul, Sub};

use pulp::bytemuck::{
    bytes_of, cast, cast_mut, cast_ref, cast_slice, cast_slice_mut, pod_read_unaligned,
};

pub const WIDTH: usize = 4;

/// What a pass needs of a register's worth of areas.
pub trait Pack:
    Copy + AddAssign + Add<Output = Self> + Mul<Output = Self> + Mul<f64, Output = Self>
{
    const LANES: usize;
    type Number: Copy;

    fn splat(value: f64) -> Self;
    fn repeat(number: Self::Number) -> Self;
    /// From its four words, and back.
    fn read(words: &[u64]) -> Self;
    fn write(self, words: &mut [u64]);
    fn get(&self, lane: usize) -> f64;
    fn set(&mut self, lane: usize, value: f64);
    /// `other` where `self` is NaN.
    fn min(self, other: Self) -> Self;
    /// `other` where `self` is NaN.
    fn max(self, other: Self) -> Self;

    #[inline(always)]
    fn zero() -> Self {
        Self::splat(0.0)
    }

    #[inline(always)]
    fn from_fn(mut value: impl FnMut(usize) -> f64) -> Self {
        let mut pack = Self::zero();
        for lane in 0..Self::LANES {
            pack.set(lane, value(lane));
        }
        pack
    }
}

macro_rules! pack {
    ($(#[$doc:meta])* $name:ident, [$float:ty; $lanes:expr], $register:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug)]
        pub struct $name(
            // As a plain array, the compiler splits it in two or shuffles it with its neighbours.
            #[cfg(target_arch = "x86_64")] std::arch::x86_64::$register,
            #[cfg(not(target_arch = "x86_64"))] [$float; $lanes],
        );

        impl $name {
            #[inline(always)]
            pub fn new(lanes: [$float; $lanes]) -> Self {
                Self(cast(lanes))
            }

            #[inline(always)]
            pub fn lanes(self) -> [$float; $lanes] {
                cast(self.0)
            }

            #[inline(always)]
            fn zip(self, other: Self, combine: impl Fn($float, $float) -> $float) -> Self {
                let (mut lanes, other) = (self.lanes(), other.lanes());
                for lane in 0..$lanes {
                    lanes[lane] = combine(lanes[lane], other[lane]);
                }
                Self::new(lanes)
            }
        }

        impl Pack for $name {
            const LANES: usize = $lanes;
            type Number = $float;

            #[inline(always)]
            fn repeat(number: $float) -> Self {
                Self::new([number; $lanes])
            }

            #[inline(always)]
            fn splat(value: f64) -> Self {
                Self::new([value as $float; $lanes])
            }

            #[inline(always)]
            fn read(words: &[u64]) -> Self {
                Self(pod_read_unaligned(cast_slice(words)))
            }

            #[inline(always)]
            fn write(self, words: &mut [u64]) {
                cast_slice_mut(words).copy_from_slice(bytes_of(&self.0));
            }

            #[inline(always)]
            fn get(&self, lane: usize) -> f64 {
                self[lane].into()
            }

            #[inline(always)]
            fn set(&mut self, lane: usize, value: f64) {
                self[lane] = value as $float;
            }

            #[inline(always)]
            fn min(self, other: Self) -> Self {
                self.zip(other, |a, b| if a < b { a } else { b })
            }

            #[inline(always)]
            fn max(self, other: Self) -> Self {
                self.zip(other, |a, b| if a > b { a } else { b })
            }
        }

        impl Default for $name {
            #[inline(always)]
            fn default() -> Self {
                Self::zero()
            }
        }

        impl Deref for $name {
            type Target = [$float; $lanes];

            #[inline(always)]
            fn deref(&self) -> &Self::Target {
                cast_ref(&self.0)
            }
        }

        impl DerefMut for $name {
            #[inline(always)]
            fn deref_mut(&mut self) -> &mut Self::Target {
                cast_mut(&mut self.0)
            }
        }

        impl AddAssign for $name {
            #[inline(always)]
            fn add_assign(&mut self, other: Self) {
                *self = *self + other;
            }
        }

        pack!($name: Add add +, Sub sub -, Mul mul *, Div div /);
    };
    ($name:ident: $($operator:ident $method:ident $sign:tt),*) => {$(
        impl $operator for $name {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                self.zip(other, |a, b| a $sign b)
            }
        }
        impl $operator<f64> for $name {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: f64) -> Self {
                self $sign Self::splat(other)
            }
        }
    )*};
}

pack!(
    /// Four areas.
    Quad, [f64; WIDTH], __m256d
);
pack!(
    /// Eight areas in single precision, for the steps that are far from the answer.
    Rough, [f32; 2 * WIDTH], __m256
);

/// A way to do a pass's arithmetic. All give the same bits.
pub trait Instructions<P: Pack>: Copy {
    #[inline(always)]
    fn add(self, a: P, b: P) -> P {
        a + b
    }

    #[inline(always)]
    fn mul(self, a: P, b: P) -> P {
        a * b
    }

    #[inline(always)]
    fn clamp(self, value: P, low: P, high: P) -> P {
        value.max(low).min(high)
    }

    /// The product if it `MULTIPLIES`, and otherwise the sum.
    #[inline(always)]
    fn join<const MULTIPLIES: bool>(self, a: P, b: P) -> P {
        if MULTIPLIES { self.mul(a, b) } else { self.add(a, b) }
    }
}

/// Leaves the instructions to the compiler.
#[derive(Clone, Copy)]
pub struct Plain;

impl<P: Pack> Instructions<P> for Plain {}

/// In the hottest loops the compiler's own choice, full of shuffles, takes twice as long.
macro_rules! named_instructions {
    ($pack:ident, $add:ident, $mul:ident, $max:ident, $min:ident) => {
        #[cfg(target_arch = "x86_64")]
        impl Instructions<$pack> for pulp::x86::V3 {
            #[inline(always)]
            fn add(self, a: $pack, b: $pack) -> $pack {
                $pack(self.avx.$add(a.0, b.0))
            }

            #[inline(always)]
            fn mul(self, a: $pack, b: $pack) -> $pack {
                $pack(self.avx.$mul(a.0, b.0))
            }

            #[inline(always)]
            fn clamp(self, value: $pack, low: $pack, high: $pack) -> $pack {
                $pack(self.avx.$min(self.avx.$max(value.0, low.0), high.0))
            }
        }
    };
}
named_instructions!(Quad, _mm256_add_pd, _mm256_mul_pd, _mm256_max_pd, _mm256_min_pd);
named_instructions!(Rough, _mm256_add_ps, _mm256_mul_ps, _mm256_max_ps, _mm256_min_ps);

/// The best [`Instructions`] for both packs, if this processor has any better than [`Plain`].
pub fn named_instructions() -> Option<impl Instructions<Quad> + Instructions<Rough>> {
    #[cfg(target_arch = "x86_64")]
    return pulp::x86::V3::try_new().filter(|_| !matches!(*crate::lanes::ARCH, pulp::Arch::Scalar));
    #[cfg(not(target_arch = "x86_64"))]
    None::<Plain>
}

impl Quad {
    /// `self` in the lanes where `a` equals `b`, and zero in the others.
    #[inline(always)]
    pub fn where_equal(self, a: Self, b: Self) -> Self {
        let mask = a.zip(b, |a, b| f64::from_bits(if a == b { u64::MAX } else { 0 }));
        self.zip(mask, |value, mask| f64::from_bits(value.to_bits() & mask.to_bits()))
    }

    /// Takes the place of `self`. Without the addition, a running maximum in memory compiles to a
    /// masked store, which costs some processors forty cycles.
    #[inline(always)]
    pub fn replace_by(&mut self, value: Self) {
        *self = value + 0.0;
    }
}

impl Rough {
    /// `self` in the lanes whose `mask` is all ones, and zero in those where it is zero.
    #[inline(always)]
    pub fn masked(self, mask: [u32; 2 * WIDTH]) -> Self {
        self.zip(Self(cast(mask)), |value, mask| f32::from_bits(value.to_bits() & mask.to_bits()))
    }

    #[inline(always)]
    pub fn joined(first: Quad, second: Quad) -> Self {
        let (first, second) = (first.lanes(), second.lanes());
        let mut lanes = [0.0; 2 * WIDTH];
        for lane in 0..WIDTH {
            (lanes[lane], lanes[WIDTH + lane]) = (first[lane] as f32, second[lane] as f32);
        }
        Self::new(lanes)
    }
}

/// Sets vectors side by side. Spare lanes hold zero.
pub fn side_by_side<'a, P: Pack, V>(length: usize, vectors: impl IntoIterator<Item = V>) -> Vec<P>
where
    V: IntoIterator<Item = &'a f64>,
{
    let mut packs = vec![P::zero(); length];
    for (lane, vector) in vectors.into_iter().enumerate() {
        packs.iter_mut().zip(vector).for_each(|(to, &from)| to.set(lane, from));
    }
    packs
}

pub fn lane_of<P: Pack>(packs: &[P], lane: usize) -> Vec<f64> {
    packs.iter().map(|pack| pack.get(lane)).collect()
}
