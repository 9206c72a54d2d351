//! A stand-in for an area's inverse Hessian that costs no pass: the survey's own correlations,
//! rescaled to the area's totals.

use faer::Mat;

use super::aim::Aim;
use super::link::Distance;
use super::pool::{Calibrator, Design, Pool};
use crate::dense::product;

pub struct Shared<'a> {
    calibrator: &'a Calibrator,
    design: &'a Design,
    inverse_correlation: &'a Mat<f64>,
    scale: f64,
}

impl<'a> Shared<'a> {
    /// For the first `cells` cells of an area with this `scale`.
    pub fn new(calibrator: &'a Calibrator, pool: &'a Pool, scale: f64, cells: usize) -> Self {
        Self {
            calibrator,
            design: &pool.design,
            inverse_correlation: pool.inverse_correlation(cells),
            scale,
        }
    }

    /// Multiplies `vector` by the inverse, at a point with these `totals`.
    #[inline(always)]
    pub fn solve(&self, aim: &Aim, totals: &[f64], vector: &mut Vec<f64>) {
        let (cells, link) = (vector.len(), &self.calibrator.link);
        let (starts, squares) = (&self.design.reach[..cells], &self.design.squares[..cells]);
        let (totals, targets, counts) =
            (&totals[..cells], &aim.target[..cells], &self.calibrator.non_negative[..cells]);
        let mut scales = vec![0.0; cells];
        for (j, level) in scales.iter_mut().enumerate() {
            // With the logarithmic mean, a step on a lone cell is raking's. This is Carlson's
            // approximation to it.
            let mean =
                (totals[j] + targets[j]) / 6.0 + (totals[j] * targets[j]).sqrt() * (2.0 / 3.0);
            let is_known = counts[j] & (totals[j] > 0.0) & (targets[j] > 0.0);
            *level = if is_known { mean / (starts[j] * self.scale) } else { 1.0 };
        }
        match link.distance {
            Distance::Raking => {}
            Distance::Logit => scales.iter_mut().for_each(|level| *level = level.min(1.0)),
            // Only the records above the floor respond, and they thin out as a cell shrinks.
            Distance::Linear if link.floors_at_zero() => {
                scales.iter_mut().for_each(|level| *level = level.min(1.0).sqrt())
            }
            Distance::Linear => scales.fill(1.0),
        }
        let usual = self.scale * link.first_slope();
        for ((scale, square), frozen) in scales.iter_mut().zip(squares).zip(&aim.frozen) {
            let diagonal = *scale * square * usual;
            *scale = if !frozen & (diagonal > 0.0) { diagonal.sqrt().recip() } else { 0.0 };
        }
        vector.iter_mut().zip(&scales).for_each(|(value, scale)| *value *= scale);
        *vector = product(self.inverse_correlation, vector);
        vector.iter_mut().zip(&scales).for_each(|(value, scale)| *value *= scale);
    }
}
