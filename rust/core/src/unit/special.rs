//! The logarithm and the normal distribution, with no branches, so that they vectorize.

use crate::lanes::Lanes;

/// The logarithm of positive, normal numbers.
#[inline(always)]
pub fn ln(x: f64) -> f64 {
    const ROOT_HALF: u64 = 0x3fe6_a09e_667f_3bcd;
    const ONE: u64 = 0x3ff0_0000_0000_0000;
    const TWO_TO_52: f64 = 4_503_599_627_370_496.0;
    // x = mantissa * 2^exponent, with the mantissa within a factor of root two of one.
    let bits = x.to_bits().wrapping_add(ONE - ROOT_HALF);
    let mantissa = f64::from_bits((bits & ((1 << 52) - 1)) + ROOT_HALF);
    let exponent = f64::from_bits((bits >> 52) | TWO_TO_52.to_bits()) - (TWO_TO_52 + 1023.0);
    let ratio = (mantissa - 1.0) / (mantissa + 1.0);
    let square = ratio * ratio;
    let mut series = 0.0;
    for odd in [19.0, 17.0, 15.0, 13.0, 11.0, 9.0, 7.0, 5.0, 3.0, 1.0] {
        series = series * square + 2.0 / odd;
    }
    exponent * std::f64::consts::LN_2 + series * ratio
}

#[inline(always)]
pub fn normal_density(x: Lanes) -> Lanes {
    (x * x * -0.5).exp() * 0.398_942_280_401_432_7
}

/// The standard normal distribution function, by Hart's (1968) rational approximation 5666.
#[inline(always)]
pub fn normal_below(x: Lanes) -> Lanes {
    const ABOVE: [f64; 7] = [
        0.035_262_496_599_891_1,
        0.700_383_064_443_688,
        6.373_962_203_531_65,
        33.912_866_078_383,
        112.079_291_497_871,
        221.213_596_169_931,
        220.206_867_912_376,
    ];
    const BELOW: [f64; 8] = [
        0.088_388_347_648_318_4,
        1.755_667_163_182_64,
        16.064_177_579_207,
        86.780_732_202_946_1,
        296.564_248_779_674,
        637.333_633_378_831,
        793.826_512_519_948,
        440.413_735_824_752,
    ];
    let distance = x.max(x * -1.0).min(Lanes::splat(40.0));
    let ratio = polynomial(&ABOVE, distance) / polynomial(&BELOW, distance);
    let tail = (distance * distance * -0.5).exp() * ratio;
    Lanes::from_fn(|l| if x.0[l] > 0.0 { 1.0 - tail.0[l] } else { tail.0[l] })
}

#[inline(always)]
fn polynomial(coefficients: &[f64], x: Lanes) -> Lanes {
    let mut sum = Lanes::ZERO;
    for &coefficient in coefficients {
        sum = sum * x + coefficient;
    }
    sum
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ln_agrees_with_the_standard_library() {
        for step in -7_000..7_000 {
            let x = (f64::from(step) / 101.0).exp();
            let error = ln(x) - x.ln();
            assert!(error.abs() <= 1e-15 * x.ln().abs(), "ln({x}) is off by {error}");
        }
    }

    #[test]
    fn normal_below_agrees_with_erfc_far_into_the_tail() {
        for step in -3_000..900 {
            let x = f64::from(step) / 100.0;
            let exact = libm::erfc(-x / std::f64::consts::SQRT_2) / 2.0;
            let error = (normal_below(Lanes::splat(x)).0[0] - exact).abs();
            assert!(error < 1e-14 && error < 1e-5 * exact, "at {x} the error is {error}");
        }
    }
}
