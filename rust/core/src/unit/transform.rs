//! Between the scale of the model and the scale of the data.

use rand::RngExt;
use rand_distr::Poisson;

use super::population::exponentiate;
use super::special::ln;
use crate::lanes::{exp, vectorized};
use crate::random::Stream;

const REACH: f64 = 5.0;

/// A family of transforms of `y + shift`. The log is Box-Cox with a power of zero.
#[derive(Clone, Copy, Debug, Default)]
pub enum Scale<'a> {
    #[default]
    Identity,
    /// The model gives the log odds of an outcome of zeros and ones.
    Logit,
    /// The model gives the log of a count's mean.
    Poisson,
    /// The data at evenly spaced normal scores, from `-REACH` to `REACH`.
    Ranks(&'a [f64]),
    BoxCox {
        shift: f64,
        ceiling: f64,
    },
}

#[derive(Clone, Copy, Debug)]
pub enum Transform<'a> {
    Identity,
    Logit,
    Poisson,
    Ranks(&'a [f64]),
    Log {
        shift: f64,
    },
    /// `ceiling` is the largest `y + shift`, which is infinite unless the power is negative.
    Power {
        shift: f64,
        power: f64,
        ceiling: f64,
    },
}

impl<'a> Scale<'a> {
    pub fn with_power(self, power: f64) -> Transform<'a> {
        match self {
            Self::Identity => Transform::Identity,
            Self::Logit => Transform::Logit,
            Self::Poisson => Transform::Poisson,
            Self::Ranks(knots) => Transform::Ranks(knots),
            // Nearer zero, rounding would cost more than taking the limit does.
            Self::BoxCox { shift, .. } if power.abs() < 1e-9 => Transform::Log { shift },
            Self::BoxCox { shift, ceiling } => {
                let ceiling = if power < 0.0 { ceiling } else { f64::INFINITY };
                Transform::Power { shift, power, ceiling }
            }
        }
    }
}

impl Transform<'_> {
    /// For closed forms. Infinite outside the values that [`Transform::realize`] can give.
    pub fn forward(self, y: f64) -> f64 {
        match self {
            Self::Identity | Self::Logit | Self::Poisson | Self::Ranks(_) => y,
            Self::Log { shift } | Self::Power { shift, .. } if y + shift <= 0.0 => {
                f64::NEG_INFINITY
            }
            Self::Log { shift } => libm::log(y + shift),
            Self::Power { shift, ceiling, .. } if y + shift > ceiling => f64::INFINITY,
            Self::Power { shift, power, .. } => libm::expm1(power * libm::log(y + shift)) / power,
        }
    }

    /// Turns model values into data, in place. Only an outcome with a chance uses `rng`.
    pub fn realize(self, values: &mut [f64], rng: &mut Stream) {
        vectorized(
            #[inline(always)]
            || match self {
                Self::Identity => {}
                Self::Logit => {
                    exponentiate(values);
                    for odds in values {
                        *odds = f64::from(u8::from(rng.random::<f64>() * (1.0 + *odds) < *odds));
                    }
                }
                Self::Poisson => {
                    exponentiate(values);
                    for mean in values {
                        *mean = Poisson::new(*mean).map_or(*mean, |counts| rng.sample(counts));
                    }
                }
                Self::Ranks(knots) => {
                    let last = (knots.len() - 1) as f64;
                    for value in values {
                        let place = ((*value / REACH + 1.0) * 0.5 * last).clamp(0.0, last - 1e-9);
                        let (low, high) = (knots[place as usize], knots[place as usize + 1]);
                        *value = low + (place - f64::from(place as u32)) * (high - low);
                    }
                }
                Self::Log { shift } => {
                    for value in values {
                        *value = exp(*value) - shift;
                    }
                }
                Self::Power { shift, power, ceiling } => {
                    let per_power = power.recip();
                    for value in values {
                        let base = (*value * power + 1.0).max(f64::MIN_POSITIVE);
                        *value = exp(ln(base) * per_power).min(ceiling) - shift;
                    }
                }
            },
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::stream;

    const SCALE: Scale = Scale::BoxCox { shift: 2.0, ceiling: 1e4 };

    #[test]
    fn realize_undoes_forward() {
        let data: Vec<f64> = (0..19).map(|step| f64::from(step * step) - 1.5).collect();
        for power in [-1.0, -0.01, 0.0, 0.6, 2.0] {
            let transform = SCALE.with_power(power);
            let mut values: Vec<f64> = data.iter().map(|&y| transform.forward(y)).collect();
            transform.realize(&mut values, &mut stream(&[]));
            assert!(values.iter().zip(&data).all(|(got, y)| (got - y).abs() < 1e-9));
        }
    }

    #[test]
    fn values_with_no_inverse_go_to_the_ends() {
        let (mut low, mut high) = ([-3.0], [3.0]);
        SCALE.with_power(0.5).realize(&mut low, &mut stream(&[]));
        SCALE.with_power(-0.5).realize(&mut high, &mut stream(&[]));
        assert_eq!((low[0], high[0]), (-2.0, 1e4 - 2.0));
    }
}
