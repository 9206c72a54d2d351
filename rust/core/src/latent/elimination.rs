//! The factor of the effects' precision given the coefficients, `Lambda' Z'WZ Lambda + Q`.
//!
//! A nested variable meets only the rest of its own path, so eliminating it fills nothing in and
//! the cost is linear in the groups. A group with a weight is eliminated as that many copies of
//! itself, which is the multilevel pseudo-likelihood.

use super::crossed::Constrained;
use super::layout::Layout;
use super::small::{inner, multiply, row, row_mut, transposed, unrolled};
use crate::Result;
use crate::sparse::Sweeps;

pub(super) struct Elimination {
    /// For each nested level and node: the inverse pivot, then the multipliers of its tail.
    rows: Vec<Vec<f64>>,
    crossed: Option<Constrained>,
    pub log_determinant: f64,
}

/// Of `u`, given the coefficients.
pub(super) struct Covariances {
    /// A square for each cell's path.
    pub cells: Vec<f64>,
    pub variances: Vec<f64>,
}

impl Elimination {
    /// `None` if the precision is not positive definite, which only overflow can cause.
    pub fn new(layout: &Layout, lambda: &[f64], zz: &[f64]) -> Result<Option<Self>> {
        let mut squares = congruent(&transposed(lambda, layout.width()), zz, layout.width());
        let (mut rows, mut log_determinant) = (Vec::new(), 0.0);
        for pair in layout.levels.windows(2).take(layout.nested) {
            let (level, width) = (&pair[0], pair[0].width);
            let mut above = vec![0.0; pair[1].len() * (width - 1) * (width - 1)];
            let mut kept = vec![0.0; level.len() * width];
            unrolled!(
                width,
                for (node, &parent) in level.parents.iter().enumerate() {
                    let (square, tail) = (row(&squares, node, width * width), width - 1);
                    let copies = layout.copies[level.paths[node * width] as usize];
                    let own = row_mut(&mut kept, node, width);
                    let target = row_mut(&mut above, parent as usize, tail * tail);
                    own[0] = 1.0 / (square[0] + copies);
                    log_determinant -= copies * libm::log(copies * own[0]);
                    for i in 1..width {
                        own[i] = square[i] * own[0];
                        for j in 1..width {
                            target[(i - 1) * tail + j - 1] +=
                                square[i * width + j] - own[i] * square[j];
                        }
                    }
                }
            );
            rows.push(kept);
            squares = above;
        }
        let mut crossed = None;
        if let Some(rest) = &layout.crossed {
            let Some(factor) = rest.factor(&squares)? else { return Ok(None) };
            log_determinant += factor.log_determinant;
            crossed = Some(factor);
        }
        Ok(log_determinant.is_finite().then_some(Self { rows, crossed, log_determinant }))
    }

    /// Multiplies `values`, which has a row for each variable, by the inverse.
    pub fn solve(&self, layout: &Layout, values: &mut [f64], sides: usize) -> Result<()> {
        for (level, rows) in layout.levels.iter().zip(&self.rows) {
            let width = level.width;
            unrolled!(
                sides,
                for (path, own) in level.paths.chunks_exact(width).zip(rows.chunks_exact(width)) {
                    for (&variable, &multiplier) in path[1..].iter().zip(&own[1..]) {
                        subtract_row(values, sides, multiplier, path[0], variable);
                    }
                    row_mut(values, path[0] as usize, sides).iter_mut().for_each(|x| *x *= own[0]);
                },
                1
            );
        }
        self.substitute(layout, values, sides, Sweeps::Both)
    }

    /// Gives white noise the inverse as its covariance.
    pub fn color(&self, layout: &Layout, noise: &mut [f64], sides: usize) -> Result<()> {
        for (level, rows) in layout.levels.iter().zip(&self.rows) {
            for (&variable, inverse) in level.paths.iter().zip(rows).step_by(level.width) {
                let deviation = (layout.copies[variable as usize] * inverse).sqrt();
                row_mut(noise, variable as usize, sides).iter_mut().for_each(|x| *x *= deviation);
            }
        }
        self.substitute(layout, noise, sides, Sweeps::Backward)
    }

    fn substitute(
        &self,
        layout: &Layout,
        values: &mut [f64],
        sides: usize,
        sweeps: Sweeps,
    ) -> Result<()> {
        if let (Some(rest), Some(factor)) = (&layout.crossed, &self.crossed) {
            factor.solve(rest, &mut values[rest.first * sides..], sweeps)?;
        }
        for (level, rows) in layout.levels.iter().zip(&self.rows).rev() {
            let width = level.width;
            unrolled!(
                sides,
                for (path, own) in level.paths.chunks_exact(width).zip(rows.chunks_exact(width)) {
                    for (&variable, &multiplier) in path[1..].iter().zip(&own[1..]) {
                        subtract_row(values, sides, multiplier, variable, path[0]);
                    }
                },
                1
            );
        }
        Ok(())
    }

    /// Takahashi's recurrence, down the forest. A variable with no record keeps its prior.
    pub fn covariances(&self, layout: &Layout) -> Result<Covariances> {
        let (mut above, mut variances) = (Vec::new(), vec![1.0; layout.variables()]);
        if let (Some(rest), Some(factor)) = (&layout.crossed, &self.crossed) {
            above = factor.covariances(rest, &mut variances[rest.first..])?;
        }
        for (level, rows) in layout.levels.iter().zip(&self.rows).rev() {
            let width = level.width;
            let mut squares = vec![0.0; level.len() * width * width];
            unrolled!(
                width,
                for (node, &parent) in level.parents.iter().enumerate() {
                    let (own, tail) = (row(rows, node, width), width - 1);
                    let variable = level.paths[node * width] as usize;
                    let known = row(&above, parent as usize, tail * tail);
                    let square = row_mut(&mut squares, node, width * width);
                    square[0] = layout.copies[variable] * own[0];
                    for i in 1..width {
                        let shared = -inner(row(known, i - 1, tail), &own[1..]);
                        (square[i], square[i * width]) = (shared, shared);
                        square[0] -= shared * own[i];
                        square[i * width + 1..][..tail].copy_from_slice(row(known, i - 1, tail));
                    }
                    variances[variable] = square[0];
                }
            );
            above = squares;
        }
        Ok(Covariances { cells: above, variances })
    }
}

/// `outer S outer'` for each of the `squares`.
pub(super) fn congruent(outer: &[f64], squares: &[f64], width: usize) -> Vec<f64> {
    let (turned, mut half) = (transposed(outer, width), vec![0.0; width * width]);
    let mut out = vec![0.0; squares.len()];
    unrolled!(
        width,
        for at in 0..squares.len() / (width * width).max(1) {
            multiply(outer, row(squares, at, width * width), &mut half, width);
            multiply(&half, &turned, row_mut(&mut out, at, width * width), width);
        }
    );
    out
}

#[inline(always)]
fn subtract_row(values: &mut [f64], sides: usize, multiplier: f64, from: u32, to: u32) {
    let (from, to) = (from as usize * sides, to as usize * sides);
    for side in 0..sides {
        values[to + side] -= multiplier * values[from + side];
    }
}
