//! The binomial and Poisson likelihoods, with their canonical links.

use super::layout::Sites;
use crate::lanes::{exp, vectorized};

/// Beyond these log odds a record has no curvature that could matter.
const CERTAIN: f64 = 30.0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Family {
    Binomial,
    Poisson,
}

/// A record's log likelihood is `y eta - size b(eta)`. Both numbers include its weight.
pub struct Outcomes<'a> {
    pub family: Family,
    pub y: &'a [f64],
    pub size: &'a [f64],
}

impl Family {
    /// `b(eta)`.
    #[inline(always)]
    pub(super) fn cumulant(self, eta: f64) -> f64 {
        match self {
            Self::Binomial => (if eta > 0.0 { eta } else { 0.0 }) + ln_1p(exp(-eta.abs())),
            Self::Poisson => exp(eta),
        }
    }

    /// Its first three derivatives.
    #[inline(always)]
    fn derivatives(self, eta: f64) -> [f64; 3] {
        match self {
            Self::Binomial => {
                let odds = exp(-eta.abs());
                let likelier = 1.0 / (1.0 + odds);
                let mean = if eta > 0.0 { likelier } else { odds * likelier };
                let variance = odds * likelier * likelier;
                [mean, variance, variance * (1.0 - 2.0 * mean)]
            }
            Self::Poisson => [exp(eta); 3],
        }
    }

    /// A bound on how far the log of the curvature rises between two points.
    #[inline(always)]
    pub(super) fn stiffening(self, from: f64, to: f64) -> f64 {
        match self {
            Self::Binomial if from * to < 0.0 => from.abs().min(CERTAIN),
            Self::Binomial => from.abs().min(CERTAIN) - to.abs(),
            Self::Poisson => to - from.max(-CERTAIN),
        }
    }
}

/// Runs `$body` in SIMD lanes with `$family` a constant, so that its loops have no branch.
macro_rules! for_family {
    ($family:ident, $body:expr) => {
        vectorized(
            #[inline(always)]
            || match $family {
                Family::Binomial => {
                    let $family = Family::Binomial;
                    $body
                }
                Family::Poisson => {
                    let $family = Family::Poisson;
                    $body
                }
            },
        )
    };
}
pub(super) use for_family;

impl Outcomes<'_> {
    /// The second-order expansion at `eta`, and the derivative of its precision.
    pub(super) fn expand(&self, eta: &[f64]) -> (Sites, Vec<f64>) {
        let (family, count) = (self.family, eta.len());
        let [mut precision, mut linear, mut slope] = std::array::from_fn(|_| vec![0.0; count]);
        let given = eta.iter().zip(self.y).zip(self.size);
        let found = precision.iter_mut().zip(&mut linear).zip(&mut slope);
        for_family!(
            family,
            for (((&eta, y), size), ((precision, linear), slope)) in given.zip(found) {
                let [mean, variance, third] = family.derivatives(eta);
                (*precision, *slope) = (size * variance, size * third);
                *linear = y - size * mean + size * variance * eta;
            }
        );
        (Sites { precision, linear }, slope)
    }

    pub(super) fn log_likelihood(&self, eta: &[f64]) -> f64 {
        let (family, mut terms) = (self.family, eta.to_vec());
        for_family!(
            family,
            for ((term, y), size) in terms.iter_mut().zip(self.y).zip(self.size) {
                *term = y * *term - size * family.cumulant(*term);
            }
        );
        terms.iter().sum()
    }
}

/// `ln(1 + x)` for `x` in `[0, 1]`, by the series of the inverse hyperbolic tangent.
#[inline(always)]
fn ln_1p(x: f64) -> f64 {
    let ratio = x / (2.0 + x);
    let (square, mut even, mut odd) = (ratio * ratio, 0.0, 0.0);
    let fourth = square * square;
    for k in [29.0, 25.0, 21.0, 17.0, 13.0, 9.0, 5.0, 1.0] {
        even = even * fourth + 1.0 / k;
        odd = odd * fourth + 1.0 / (k + 2.0);
    }
    2.0 * ratio * (even + odd * square)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_logistic_cumulant_agrees_with_the_standard_library() {
        for eta in (-400..400).map(|step| f64::from(step) / 10.0) {
            assert!((Family::Binomial.cumulant(eta) / eta.exp().ln_1p() - 1.0).abs() < 2e-15);
        }
    }
}
