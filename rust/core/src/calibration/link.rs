//! From a linear predictor to a weight's ratio, for each distance.

use std::ops::{Add, Div, Mul};

use super::packs::{Pack, Quad};
use super::tiles::{TILE, Tile, each, map};
use crate::dense::greatest;
use crate::lanes::exp;

/// The multiplier of a cell whose target is zero: it switches the cell's records off exactly.
pub const PINNED: f64 = -1e30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Distance {
    /// Chi-squared. With bounds, this is GREGWT.
    Linear,
    Raking,
    Logit,
}

#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub distance: Distance,
    /// Bounds on a weight over its scaled design weight. Logit needs finite ones either side of 1.
    pub ratio: (f64, f64),
    /// Bounds on the weight itself.
    pub absolute: Option<(f64, f64)>,
}

impl Link {
    /// Turns predictors into ratios, before any bound, and gives their derivatives. These are
    /// plain loops over slices because the compiler vectorises those reliably.
    #[inline(always)]
    pub fn apply(&self, values: &mut [f64], slopes: &mut [f64]) {
        let pairs = values.iter_mut().zip(slopes);
        match self.distance {
            Distance::Linear => {
                for (value, slope) in pairs {
                    (*value, *slope) = (*value + 1.0, 1.0);
                }
            }
            Distance::Raking => {
                for (value, slope) in pairs {
                    *value = exp(*value);
                    *slope = *value;
                }
            }
            Distance::Logit => {
                for (value, slope) in pairs {
                    (*value, *slope) = self.logistic(exp(*value), 1.0);
                }
            }
        }
    }

    /// A tile's weights over their design `weights`, and the derivatives of those. A weight that is
    /// held at a bound has none.
    #[inline(always)]
    pub fn factors(&self, predictors: &Tile, weights: &[f64; TILE], scale: Quad) -> (Tile, Tile) {
        let (mut ratios, mut slopes) = (*predictors, [Quad::splat(1.0); TILE]);
        if self.distance == Distance::Linear {
            ratios = each(|at| ratios[at] + 1.0);
        } else {
            ratios = map(ratios, exp);
            slopes = ratios;
        }
        if self.distance == Distance::Logit {
            for at in 0..TILE {
                (ratios[at], slopes[at]) = self.logistic(ratios[at], Quad::splat(1.0));
            }
        }
        let (mut lows, mut highs) =
            ([Quad::splat(self.floor()); TILE], [Quad::splat(self.ratio.1); TILE]);
        if self.absolute.is_some() {
            for at in 0..TILE {
                (lows[at], highs[at]) = self.limits(weights[at], scale);
            }
        }
        for at in 0..TILE {
            let held = ratios[at].max(lows[at]).min(highs[at]);
            (ratios[at], slopes[at]) =
                (held * scale, slopes[at].where_equal(held, ratios[at]) * scale);
        }
        (ratios, slopes)
    }

    /// The logit distance's ratio and its derivative, from the exponential of the predictor.
    #[inline(always)]
    fn logistic<T>(&self, exponential: T, one: T) -> (T, T)
    where
        T: Copy + Add<f64, Output = T> + Mul<f64, Output = T> + Mul<Output = T> + Div<Output = T>,
    {
        let (low, high) = self.ratio;
        let odds = exponential * ((1.0 - low) / (high - 1.0));
        let rest = one / (odds + 1.0);
        let rise = odds * rest * (high - low);
        (rise + low, rise * rest)
    }

    /// The least ratio, whatever the design weight.
    #[inline(always)]
    fn floor(&self) -> f64 {
        if self.distance == Distance::Raking { self.ratio.0.max(0.0) } else { self.ratio.0 }
    }

    /// The bounds on the ratio of a record with this design weight, in areas of these scales.
    #[inline(always)]
    pub fn limits(&self, weight: f64, scale: Quad) -> (Quad, Quad) {
        let (low, high) = (Quad::splat(self.floor()), Quad::splat(self.ratio.1));
        let Some((least, most)) = self.absolute.filter(|_| weight > 0.0) else {
            return (low, high);
        };
        let inverse = Quad::splat(1.0) / (scale * weight).max(Quad::splat(1e-100));
        (low.max(inverse * least), high.min(inverse * most))
    }

    /// The bounds on a weight that starts from this positive one.
    #[inline(always)]
    pub fn range(&self, start: f64) -> (f64, f64) {
        let (low, high) = (start * self.floor(), start * self.ratio.1);
        self.absolute.map_or((low, high), |(least, most)| (low.max(least), high.min(most)))
    }

    /// The derivative of the ratio where all multipliers are zero.
    pub fn first_slope(&self) -> f64 {
        let (low, high) = self.ratio;
        match self.distance {
            Distance::Logit => (1.0 - low) * (high - 1.0) / (high - low),
            _ => 1.0,
        }
    }

    /// Whether a weight is a product of one factor a cell.
    pub fn is_plain_raking(&self) -> bool {
        let is_unbounded = self.ratio.0 <= 0.0 && self.ratio.1 == f64::INFINITY;
        self.distance == Distance::Raking && is_unbounded && self.absolute.is_none()
    }

    /// Whether multipliers of zero give the design weights.
    pub fn starts_free(&self) -> bool {
        self.absolute.is_none() && (self.ratio.0..=self.ratio.1).contains(&1.0)
    }

    /// Whether zero is the least weight, so that a zero target has only one way to be met.
    pub fn floors_at_zero(&self) -> bool {
        let least = self.absolute.map_or(f64::NEG_INFINITY, |bounds| bounds.0);
        let floor = self.ratio.0.max(least);
        floor == 0.0 || (floor < 0.0 && self.distance == Distance::Raking)
    }

    /// A box that holds the multipliers of all but extreme areas.
    pub fn first_box(&self) -> f64 {
        if self.distance == Distance::Linear { 256.0 } else { 24.0 }
    }
}

/// The largest multiplier that is not pinned, which sets the rounding error of a pass.
pub fn largest(multipliers: &[f64]) -> f64 {
    greatest(multipliers, |value| if value == PINNED { 0.0 } else { value.abs() })
}
