//! The M-quantile model for small areas (Chambers and Tzavidis, 2006): each area takes the line of
//! the mean order of its sampled units.

use rayon::prelude::*;

use super::population::{Columns, Population, inner};
use super::quantile_lines::{Line, Regression};
use crate::error::ensure;
use crate::{Control, Result};

/// The orders whose lines place each unit.
const GRID: [f64; 28] = [
    0.006, 0.01, 0.02, 0.051, 0.096, 0.141, 0.186, 0.231, 0.276, 0.321, 0.366, 0.411, 0.456, 0.5,
    0.501, 0.546, 0.591, 0.636, 0.681, 0.726, 0.771, 0.816, 0.861, 0.906, 0.951, 0.96, 0.98, 0.994,
];
const MEDIAN: usize = 13;
/// With more areas than this, lines are fitted at this many of their orders and interpolated.
const MOST_LINES: usize = 200;

pub struct Model {
    /// Rising orders, and a line for each.
    pub knots: Vec<f64>,
    pub coefficients: Vec<f64>,
    pub area_orders: Vec<f64>,
    /// Of the median line.
    pub scale: f64,
    pub converged: bool,
}

/// A sample whose columns are orthogonal with unit mean square, and whose areas are not empty.
pub struct Fitter<'a> {
    sample: Population<'a>,
    x: Columns<'a>,
    tuning: f64,
}

impl<'a> Fitter<'a> {
    pub fn new(sample: Population<'a>, tuning: f64) -> Self {
        Self { sample, x: sample.columns(0..sample.counts.len()), tuning }
    }

    /// The model of residuals `y`, with a line refitted at each area's order. A `rough` one, for a
    /// bootstrap replicate, has only the grid's lines.
    ///
    /// # Errors
    /// If the lengths disagree, and cancellation.
    pub fn fit(&self, y: &[f64], rough: bool, control: &Control) -> Result<Model> {
        ensure(y.len() == self.sample.counts.len() && !y.is_empty(), "wrong number of values")?;
        let tolerance = if rough { 1e-3 } else { 1e-9 };
        let regression = Regression {
            x: &self.x,
            y,
            weights: self.sample.sizes,
            tuning: self.tuning,
            tolerance,
        };
        // From the median outward, each line starts from its neighbor.
        let median = regression.fit(0.5, &vec![0.0; self.sample.terms], control)?;
        let mut grid = vec![median; GRID.len()];
        for at in (0..MEDIAN).rev().chain(MEDIAN + 1..GRID.len()) {
            let inner = if at < MEDIAN { at + 1 } else { at - 1 };
            grid[at] = regression.fit(GRID[at], &grid[inner].beta, control)?;
        }
        let mut model = self.place_units(y, &grid);
        if rough {
            return Ok(model);
        }
        let mut knots = model.area_orders.clone();
        knots.sort_unstable_by(f64::total_cmp);
        knots = knots.iter().copied().step_by(knots.len().div_ceil(MOST_LINES)).collect();
        knots.extend(GRID);
        knots.sort_unstable_by(f64::total_cmp);
        knots.dedup();
        let start = |order| &grid[GRID.partition_point(|&k| k <= order).saturating_sub(1)].beta;
        let lines = knots.par_iter().map(|&order| regression.fit(order, start(order), control));
        let lines = lines.collect::<Result<Vec<_>>>()?;
        model.converged &= lines.iter().all(|line| line.converged);
        model.coefficients = lines.into_iter().flat_map(|line| line.beta).collect();
        model.knots = knots;
        Ok(model)
    }

    /// A unit's order is interpolated between the nearest lines below and above it, which need not
    /// be neighbors on the grid, because lines can cross.
    fn place_units(&self, y: &[f64], lines: &[Line]) -> Model {
        let none = (f64::INFINITY, f64::NAN);
        let (mut nearest, mut fitted) = (vec![[none; 2]; y.len()], Vec::new());
        for (line, order) in lines.iter().zip(GRID) {
            self.x.predict(&line.beta, 0.0, &mut fitted);
            for ((sides, y), fitted) in nearest.iter_mut().zip(y).zip(&fitted) {
                let (side, gap) = (&mut sides[usize::from(y < fitted)], (y - fitted).abs());
                *side = if gap < side.0 { (gap, order) } else { *side };
            }
        }
        let between = |[(below, low), (above, high)]: [(f64, f64); 2]| {
            let order = (low * above + high * below) / (below + above);
            [order, low, high].into_iter().find(|order| order.is_finite()).unwrap_or(0.5)
        };
        let unit_orders: Vec<f64> = nearest.into_iter().map(between).collect();
        let mean_order = |area| {
            let (rows, weights) = (self.sample.rows(area), self.sample.masses(area));
            let total: f64 = weights.iter().sum();
            if total > 0.0 { inner(&unit_orders[rows], &weights) / total } else { 0.5 }
        };
        Model {
            knots: GRID.to_vec(),
            coefficients: lines.iter().flat_map(|line| line.beta.iter().copied()).collect(),
            area_orders: (0..self.sample.areas()).map(mean_order).collect(),
            scale: lines[MEDIAN].scale,
            converged: lines.iter().all(|line| line.converged),
        }
    }
}
