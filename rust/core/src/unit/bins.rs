//! An area's units, merged where their predictions are close.
//!
//! Under any coefficients, a bin keeps the exact mean of its units' predictions, and the area keeps
//! their exact variance within bins. Adding that to the errors' variance leaves an error of third
//! order, so a bootstrap replicate costs O(bins) and not O(units).

use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::population::{Columns, Population};
use crate::error::ensure;
use crate::{Control, Result};

#[derive(Default)]
pub struct Bins {
    /// The weighted means of the terms, term by term.
    pub x: Vec<Vec<f64>>,
    /// Sums of the units' sizes, and of their squares.
    pub weights: Vec<f64>,
    pub squares: Vec<f64>,
    /// The terms' covariance matrix within bins.
    pub covariance: Vec<f64>,
}

/// Each area's bins of `width` in `x'beta`, from its lowest value.
///
/// # Errors
/// If the arguments do not fit together, or `control` cancels.
pub fn bins(all: &Population, beta: &[f64], width: f64, control: &Control) -> Result<Vec<Bins>> {
    ensure(beta.len() == all.terms && width > 0.0, "the bins do not fit the population")?;
    let of_area = |area| control.check().map(|()| Bins::new(all, area, beta, width));
    (0..all.areas()).into_par_iter().map(of_area).collect()
}

impl Bins {
    fn new(population: &Population, area: usize, beta: &[f64], width: f64) -> Self {
        let (x, masses) = (population.columns(population.rows(area)), population.masses(area));
        let (predictions, per_width, mut index) =
            (x.fitted(beta), width.recip(), FxHashMap::default());
        let lowest = predictions.iter().fold(f64::MAX, |low, &p| if p < low { p } else { low });
        let bin_of = |prediction: &f64| {
            let next = index.len();
            *index.entry(((prediction - lowest) * per_width) as u64).or_insert(next)
        };
        let members: Vec<usize> = predictions.iter().map(bin_of).collect();
        let sums = |values: &[f64]| {
            let mut sums = vec![0.0; index.len()];
            let rows = members.iter().zip(&masses).zip(values);
            rows.for_each(|((&bin, mass), value)| sums[bin] += mass * value);
            sums
        };
        let squares = sums(&population.sizes[population.rows(area)]);
        let mut bins = Self { weights: sums(&vec![1.0; masses.len()]), squares, ..Self::default() };
        let mut gaps = Columns(Vec::new());
        for column in &x.0 {
            let mean = |(sum, weight): (&f64, &f64)| sum / weight.max(f64::MIN_POSITIVE);
            let means: Vec<f64> = sums(column).iter().zip(&bins.weights).map(mean).collect();
            gaps.0.push(column.iter().zip(&members).map(|(x, &bin)| x - means[bin]).collect());
            bins.x.push(means);
        }
        let (gram, total) = (gaps.gram(&masses, beta.len()), bins.weights.iter().sum::<f64>());
        let entries = (0..beta.len()).flat_map(|term| gram.col_as_slice(term));
        bins.covariance = entries.map(|entry| entry / total.max(f64::MIN_POSITIVE)).collect();
        bins
    }
}
