//! M-quantile regression with Huber's influence function (Breckling and Chambers, 1988).

use super::population::{Columns, inner};
use crate::dense::Factor;
use crate::lanes::vectorized;
use crate::{Control, Result};

/// The median absolute value of a standard normal variable, as it is usually rounded.
const NORMAL_MEDIAN: f64 = 0.6745;
const MOST_STEPS: usize = 2_000;

#[derive(Clone)]
pub struct Line {
    pub beta: Vec<f64>,
    /// The median absolute residual, as a normal deviation.
    pub scale: f64,
    pub converged: bool,
}

pub struct Regression<'a> {
    pub x: &'a Columns<'a>,
    pub y: &'a [f64],
    /// The survey's.
    pub weights: &'a [f64],
    /// Residuals beyond this many scales lose weight.
    pub tuning: f64,
    /// The change in fitted values, in scales, that ends the search.
    pub tolerance: f64,
}

impl Regression<'_> {
    /// The line of `order`, by reweighted least squares with the scale found anew at every step.
    ///
    /// The weighted normal equations are factorized again only when steps stop shrinking fast.
    ///
    /// # Errors
    /// Cancellation.
    pub fn fit(&self, order: f64, start: &[f64], control: &Control) -> Result<Line> {
        let mut line = Line { beta: start.to_vec(), scale: 0.0, converged: false };
        let (mut residuals, mut weights, mut keys) = (Vec::new(), Vec::new(), Vec::new());
        let (mut kept, mut last): (Option<Factor>, f64) = (None, f64::INFINITY);
        let mut damping = 1.0;
        for _ in 0..MOST_STEPS {
            control.check()?;
            self.x.predict(&line.beta, 0.0, &mut residuals);
            residuals.iter_mut().zip(self.y).for_each(|(r, y)| *r = y - *r);
            line.scale = median_size(&residuals, line.scale * NORMAL_MEDIAN, &mut keys);
            line.scale /= NORMAL_MEDIAN;
            if line.scale == 0.0 {
                break;
            }
            weights.clear();
            weights.extend(self.weights);
            reweigh(order, self.tuning * line.scale, &mut residuals, &mut weights);
            let width = line.beta.len();
            let factor = kept.take().unwrap_or_else(|| {
                Factor::new(&self.x.gram(&weights, width), (0..width).collect(), |_| 0.0)
            });
            let mut step = self.x.project(&residuals);
            factor.solve(&mut step);
            // The columns are orthogonal with unit mean square, so this is the change in fit.
            let change = inner(&step, &step).sqrt() / line.scale;
            // The scale and the line can chase each other in a circle, which shorter steps end.
            damping = if change > last { f64::max(damping * 0.7, 0.2) } else { damping };
            line.beta.iter_mut().zip(&step).for_each(|(beta, step)| *beta += damping * step);
            if change < self.tolerance {
                line.converged = true;
                break;
            }
            kept = (change < 0.05 && change < 0.9 * last).then_some(factor);
            last = change;
        }
        Ok(line)
    }
}

/// Adjusts each unit's weight, and multiplies its residual by it.
fn reweigh(order: f64, limit: f64, residuals: &mut [f64], weights: &mut [f64]) {
    vectorized(
        #[inline(always)]
        || {
            for (residual, weight) in residuals.iter_mut().zip(weights) {
                let side = if *residual > 0.0 { order } else { 1.0 - order };
                let size = residual.abs();
                *weight *= side * limit / if size > limit { size } else { limit };
                *residual *= *weight;
            }
        },
    );
}

/// The median absolute value. Only those near `guess` are searched, if it lies among them.
fn median_size(values: &[f64], guess: f64, keys: &mut Vec<u64>) -> f64 {
    let (lower, upper) = ((values.len() - 1) / 2, values.len() / 2);
    keys.resize(values.len() + 1, 0);
    let (mut below, mut near) = (0, 0);
    for (low, high) in [(0.97 * guess, 1.03 * guess), (0.0, f64::INFINITY)] {
        // The bits of floats that are not negative sort as the floats do.
        let (low, high) = (low.to_bits(), if high.is_finite() { high.to_bits() } else { u64::MAX });
        (below, near) = (0, 0);
        for key in values.iter().map(|value| value.abs().to_bits()) {
            keys[near] = key;
            below += usize::from(key < low);
            near += usize::from(key.wrapping_sub(low) <= high - low);
        }
        if below <= lower && upper < below + near {
            break;
        }
    }
    let (before, &mut middle, _) = keys[..near].select_nth_unstable(upper - below);
    let other = before.iter().copied().max().filter(|_| lower < upper).unwrap_or(middle);
    (f64::from_bits(middle) + f64::from_bits(other)) / 2.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_does_not_depend_on_the_guess() {
        for guess in [0.0, 1.0, 2.0, 2.02, 3.0, 99.0] {
            assert_eq!(median_size(&[-3.0, 1.0, 2.0], guess, &mut Vec::new()), 2.0);
            assert_eq!(median_size(&[-3.0, 1.0, 2.0, -7.0], guess, &mut Vec::new()), 2.5);
        }
    }
}
