//! The joint posterior of effects and coefficients under Gaussian sites.

use std::sync::{Arc, OnceLock};

use faer::Mat;

use super::elimination::{Covariances, Elimination, congruent};
use super::layout::{BLOCK, Layout, Sums};
use super::small::{inner, inverse_root, multiply, product, row, row_mut, unrolled, view};
use crate::Result;
use crate::dense::add_scaled;
use crate::error::ensure;

pub struct Normal {
    pub(super) layout: Arc<Layout>,
    sums: Arc<Sums>,
    pub(super) lambda: Vec<f64>,
    pub(super) elimination: Elimination,
    covariances: OnceLock<Covariances>,
    pub beta: Vec<f64>,
    /// The coefficients' covariance is `root' root`.
    pub root: Vec<f64>,
    /// The mean of `u`.
    pub effects: Vec<f64>,
    /// Given `beta + root' e`, the mean of `u` is `effects - loadings e`.
    pub loadings: Vec<f64>,
    /// Of the coefficients' precision, with the effects integrated out.
    pub fixed_log_determinant: f64,
    /// What the mean takes from the weighted sum of squares.
    pub explained: f64,
}

impl Normal {
    /// `ridge` is the prior precision of the coefficients, or empty for none. `None` means that
    /// the posterior's precision is not positive definite.
    ///
    /// # Errors
    /// [`crate::Error::Invalid`] if the shapes disagree.
    pub fn new(
        layout: &Arc<Layout>,
        sums: Arc<Sums>,
        lambda: &[f64],
        ridge: &[f64],
    ) -> Result<Option<Self>> {
        let (width, size, terms) = (layout.width(), layout.variables(), sums.terms);
        let fits = sums.zz.len() == layout.levels[0].len() * width * width;
        ensure(fits && lambda.len() == width * width, "the factor does not fit the paths")?;
        ensure(ridge.is_empty() || ridge.len() == terms * terms, "bad ridge")?;
        let Some(elimination) = Elimination::new(layout, lambda, &sums.zz)? else {
            return Ok(None);
        };
        let sides = terms + 1;
        let given = layout.scatter(lambda, &sums.zc, sides);
        let mut solved = given.clone();
        elimination.solve(layout, &mut solved, sides)?;
        let (given, solved) = (view(&given, size, sides), view(&solved, size, sides));
        let taken = product(given.transpose(), solved);
        let left = |i: usize, j: usize| sums.xc[i * sides + j] - taken[i * sides + j];
        let prior = |i: usize, j: usize| ridge.get(i * terms + j).unwrap_or(&0.0);
        let precision = Mat::from_fn(terms, terms, |i, j| left(i, j) + prior(i, j));
        let Some((root, fixed_log_determinant)) = inverse_root(precision) else { return Ok(None) };
        let white = product(root.as_ref(), Mat::from_fn(terms, 1, |i, _| left(i, terms)).as_ref());
        let loadings = product(solved.subcols(0, terms), root.transpose());
        let mean = |at: usize| solved[(at, terms)] - inner(row(&loadings, at, terms), &white);
        Ok(Some(Self {
            layout: Arc::clone(layout),
            lambda: lambda.into(),
            elimination,
            covariances: OnceLock::new(),
            beta: product(root.transpose(), view(&white, terms, 1)),
            root: (0..terms * terms).map(|at| root[(at / terms, at % terms)]).collect(),
            effects: (0..size).map(mean).collect(),
            loadings,
            fixed_log_determinant,
            explained: taken[sides * sides - 1] + inner(&white, &white),
            sums,
        }))
    }

    /// Of the effects' precision, given the coefficients.
    pub fn log_determinant(&self) -> f64 {
        self.elimination.log_determinant
    }

    /// Given the coefficients: the covariance of each cell's path, and each variable's variance.
    ///
    /// # Errors
    /// None in practice: those of the sparse factor.
    pub fn covariances(&self) -> Result<(&[f64], &[f64])> {
        let found = match self.covariances.get() {
            Some(found) => found,
            None => {
                let found = self.elimination.covariances(&self.layout)?;
                self.covariances.get_or_init(|| found)
            }
        };
        Ok((&found.cells, &found.variances))
    }

    /// The mean of each record's `eta - offset`.
    pub fn predictor(&self) -> Vec<f64> {
        let (mut eta, terms) = (self.layout.spread(&self.lambda, &self.effects), self.beta.len());
        if terms > 0 {
            for (eta, x) in eta.iter_mut().zip(self.layout.x.chunks_exact(terms)) {
                *eta += inner(x, &self.beta);
            }
        }
        eta
    }

    /// The variance of each record's `eta`.
    ///
    /// # Errors
    /// As [`Normal::covariances`].
    pub fn predictor_variances(&self) -> Result<Vec<f64>> {
        let (layout, width, terms) = (&*self.layout, self.layout.width(), self.beta.len());
        let scaled = congruent(&self.lambda, self.covariances()?.0, width);
        let cells = layout.cell.iter().enumerate();
        let mut variances: Vec<f64> = unrolled!(
            width,
            cells
                .map(|(record, &cell)| {
                    let (z, first) = (row(&layout.z, record, width), cell as usize * width);
                    (0..width).map(|i| z[i] * inner(row(&scaled, first + i, width), z)).sum()
                })
                .collect()
        );
        if terms > 0 {
            self.each_sensitivity(|record, change| variances[record] += inner(change, change));
        }
        Ok(variances)
    }

    /// Visits how each record's `eta` moves with `e`, as in `loadings`, when the effects follow.
    pub fn each_sensitivity(&self, mut visit: impl FnMut(usize, &[f64])) {
        let (layout, width, terms) = (&*self.layout, self.layout.width(), self.beta.len());
        let followed = layout.gather(&self.lambda, &self.loadings, terms);
        for start in (0..layout.records()).step_by(BLOCK) {
            let count = BLOCK.min(layout.records() - start);
            let x = view(&layout.x[start * terms..][..count * terms], count, terms);
            let mut block = product(x, view(&self.root, terms, terms).transpose());
            for record in start..start + count {
                let change = row_mut(&mut block, record - start, terms);
                let first = layout.cell[record] as usize * width;
                for (at, &z) in row(&layout.z, record, width).iter().enumerate() {
                    add_scaled(-z, row(&followed, first + at, terms), change);
                }
                visit(record, change);
            }
        }
    }

    /// Turns white noise, with a row for each variable, into deviations of `u` given `beta`.
    ///
    /// # Errors
    /// [`crate::Error::Invalid`] unless `noise` has those rows.
    pub fn color(&self, noise: &mut [f64], draws: usize) -> Result<()> {
        ensure(draws > 0 && noise.len() == draws * self.layout.variables(), "bad noise")?;
        self.elimination.color(&self.layout, noise, draws)
    }

    /// The derivatives in `Lambda` of half the log determinant, and of half of `explained`, with
    /// the sites held fixed. If `restricted`, the determinant includes the coefficients'.
    ///
    /// # Errors
    /// As [`Normal::covariances`].
    pub fn gradients(&self, restricted: bool) -> Result<(Vec<f64>, Vec<f64>)> {
        let (layout, width, terms) = (&*self.layout, self.layout.width(), self.beta.len());
        let (cells, covariances) = (&layout.levels[0], self.covariances()?.0);
        let [mut determinant, mut explained, mut half, mut whole] =
            std::array::from_fn(|_| vec![0.0; width * width]);
        let restricted = restricted && terms > 0;
        let zx = view(&self.sums.zc, cells.len() * width, terms + 1).subcols(0, terms);
        let root = view(&self.root, terms, terms);
        let mut moved = if restricted { product(zx, root.transpose()) } else { Vec::new() };
        let loading = |variable: u32| row(&self.loadings, variable as usize, terms);
        unrolled!(
            width,
            for cell in 0..cells.len() {
                let path = row(&cells.paths, cell, width);
                multiply(row(&self.sums.zz, cell, width * width), &self.lambda, &mut half, width);
                multiply(&half, row(covariances, cell, width * width), &mut whole, width);
                add_scaled(1.0, &whole, &mut determinant);
                for i in 0..width {
                    let zc = row(&self.sums.zc, cell * width + i, terms + 1);
                    let effect = |j: usize| self.effects[path[j] as usize];
                    let fitted: f64 = (0..width).map(|j| half[i * width + j] * effect(j)).sum();
                    let score = zc[terms] - inner(zc, &self.beta) - fitted;
                    (0..width).for_each(|j| explained[i * width + j] += score * effect(j));
                    if restricted {
                        let moved = row_mut(&mut moved, cell * width + i, terms);
                        (0..width).for_each(|j| {
                            add_scaled(-half[i * width + j], loading(path[j]), moved)
                        });
                        (0..width).for_each(|j| {
                            determinant[i * width + j] -= inner(moved, loading(path[j]))
                        });
                    }
                }
            }
        );
        Ok((determinant, explained))
    }
}
