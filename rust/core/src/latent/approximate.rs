//! Gaussian sites for a likelihood that is not Gaussian.

use std::sync::Arc;

use super::family::{Family, Outcomes, for_family};
use super::layout::{Layout, Sites};
use super::normal::Normal;
use super::small::{inner, row};
use crate::Result;
use crate::dense::add_scaled;
use crate::error::ensure;
use crate::lanes::{exp, vectorized};

const MAX_STEPS: usize = 200;
const MAX_SWEEPS: usize = 60;
/// Newton's method has converged when no record's `eta` moves by more.
const TOLERANCE: f64 = 1e-5;

/// The expansion at the mode.
pub struct Laplace {
    pub normal: Normal,
    pub sites: Sites,
    pub eta: Vec<f64>,
    /// With the effects integrated out, up to a constant.
    pub log_likelihood: f64,
    /// Its derivatives in `Lambda` and in each record's offset, if the coefficients are fixed.
    pub gradient: Vec<f64>,
    pub scores: Vec<f64>,
}

/// Finds the mode by Newton's method from `start`, which is any value of `eta`. With a `ridge`
/// the coefficients are free, and otherwise they are in `offset`. `None` if there is no mode.
///
/// # Errors
/// [`crate::Error::Invalid`] if the shapes disagree.
pub fn laplace(
    layout: &Arc<Layout>,
    outcomes: &Outcomes<'_>,
    offset: &[f64],
    lambda: &[f64],
    ridge: Option<&[f64]>,
    start: &[f64],
) -> Result<Option<Laplace>> {
    ensure([outcomes.y.len(), outcomes.size.len()] == [start.len(); 2], "bad outcomes")?;
    let mut eta = start.to_vec();
    for _ in 0..MAX_STEPS {
        let (sites, slopes) = outcomes.expand(&eta);
        let sums = Arc::new(layout.sums(&sites, offset, ridge.is_some())?);
        let Some(normal) = Normal::new(layout, sums, lambda, ridge.unwrap_or(&[]))? else {
            return Ok(None);
        };
        let mut step = normal.predictor();
        let (mut longest, mut stiffening) = (0f64, 0f64);
        for (((step, &eta), offset), &size) in
            step.iter_mut().zip(&eta).zip(offset).zip(outcomes.size)
        {
            *step += offset - eta;
            if size > 0.0 && step.abs() > longest.min(1.0) {
                longest = longest.max(step.abs());
                stiffening = stiffening.max(outcomes.family.stiffening(eta, eta + *step));
            }
        }
        // A full step overshoots only where the curvature grows along it.
        let share = if stiffening > 1.0 { (1.0 + libm::log(stiffening)) / stiffening } else { 1.0 };
        add_scaled(share, &step, &mut eta);
        if longest < TOLERANCE {
            let scores = scores(&sites, &eta);
            let log_likelihood = outcomes.log_likelihood(&eta)
                - 0.5 * (penalty(&scores, &eta, offset) + normal.log_determinant());
            let mut found =
                Laplace { normal, sites, eta, log_likelihood, gradient: vec![], scores };
            if ridge.is_none() {
                found.differentiate(&slopes, &step)?;
            }
            return Ok(Some(found));
        }
    }
    Ok(None)
}

impl Laplace {
    /// The mode moves with the parameters, and the determinant with the mode. One solve carries
    /// that back to every parameter.
    fn differentiate(&mut self, slopes: &[f64], last_step: &[f64]) -> Result<()> {
        let (normal, layout) = (&self.normal, &*self.normal.layout);
        let mut pull = normal.predictor_variances()?;
        pull.iter_mut().zip(slopes).for_each(|(pull, slope)| *pull *= 0.5 * slope);
        // The determinant is from before the last step.
        self.log_likelihood -= inner(&pull, last_step);
        let mut adjoint = layout.scatter(&normal.lambda, &layout.cell_totals(&pull), 1);
        normal.elimination.solve(layout, &mut adjoint, 1)?;
        let followed = layout.spread(&normal.lambda, &adjoint);
        let direct = layout.cell_totals(&self.scores);
        for (at, score) in self.scores.iter_mut().enumerate() {
            *score -= pull[at] - self.sites.precision[at] * followed[at];
        }
        let (total, width) = (layout.cell_totals(&self.scores), layout.width());
        self.gradient = normal.gradients(false)?.0.iter().map(|slope| -slope).collect();
        for cell in 0..layout.levels[0].len() {
            for (j, &variable) in row(&layout.levels[0].paths, cell, width).iter().enumerate() {
                let (effect, adjoint) =
                    (normal.effects[variable as usize], adjoint[variable as usize]);
                for i in 0..width {
                    let at = cell * width + i;
                    self.gradient[i * width + j] += total[at] * effect - direct[at] * adjoint;
                }
            }
        }
        Ok(())
    }
}

fn scores(sites: &Sites, eta: &[f64]) -> Vec<f64> {
    let each = sites.linear.iter().zip(&sites.precision).zip(eta);
    each.map(|((linear, precision), eta)| linear - precision * eta).collect()
}

/// The prior's quadratic form, which at a Gaussian mean equals `scores' (eta - offset)`.
fn penalty(scores: &[f64], eta: &[f64], offset: &[f64]) -> f64 {
    scores.iter().zip(eta).zip(offset).map(|((score, eta), offset)| score * (eta - offset)).sum()
}

/// The largest variance that it suits, then Gauss and Hermite's nodes and weights.
pub type Rule = (f64, Vec<(f64, f64)>);

/// The fixed point of expectation propagation.
pub struct Propagation {
    pub normal: Normal,
    pub sites: Sites,
    /// With effects and coefficients integrated out, up to a constant.
    pub log_likelihood: f64,
    /// The mean, variance and skewness of each record's `eta`, under its own exact likelihood.
    pub moments: [Vec<f64>; 3],
}

/// Updates all `sites` at once until each gives its record the moments that the exact likelihood
/// would. Unlike the mode, this holds for rare outcomes in small groups.
///
/// Records use the first of the `rules` that allows their variance. The sweeps stop when the
/// squared change, in posterior deviations, is below `tolerance`. `None` if it never is.
///
/// # Errors
/// [`crate::Error::Invalid`] if the shapes disagree.
#[expect(clippy::too_many_arguments)]
pub fn propagate(
    layout: &Arc<Layout>,
    outcomes: &Outcomes<'_>,
    offset: &[f64],
    lambda: &[f64],
    ridge: &[f64],
    mut sites: Sites,
    rules: &[Rule],
    tolerance: f64,
) -> Result<Option<Propagation>> {
    ensure([outcomes.y.len(), outcomes.size.len()] == [layout.records(); 2], "bad outcomes")?;
    let leaves = &layout.levels[0];
    let copies_of = |&cell: &u32| {
        let path = row(&leaves.paths, cell as usize, leaves.width);
        path.first().map_or(1.0, |&variable| layout.copies[variable as usize])
    };
    let copies: Vec<f64> = layout.cell.iter().map(copies_of).collect();
    let (mut share, mut before) = (1.0, f64::INFINITY);
    for _ in 0..MAX_SWEEPS {
        let sums = Arc::new(layout.sums(&sites, offset, true)?);
        let Some(normal) = Normal::new(layout, sums, lambda, ridge)? else { return Ok(None) };
        let (mut mean, mut variance) = (normal.predictor(), normal.predictor_variances()?);
        add_scaled(1.0, offset, &mut mean);
        let scores = scores(&sites, &mean);
        let determinants = normal.log_determinant() + normal.fixed_log_determinant;
        let mut log_likelihood =
            outcomes.log_likelihood(&mean) - 0.5 * (penalty(&scores, &mean, offset) + determinants);
        let (mut change, mut skewness) = (0.0, vec![0.0; mean.len()]);
        for start in (0..mean.len()).step_by(TILE) {
            let padded = |values: &[f64], blank: f64| -> Tile {
                std::array::from_fn(|at| values.get(start + at).copied().unwrap_or(blank))
            };
            let columns = [outcomes.y, outcomes.size, &scores, &sites.precision, &mean, &variance];
            let tile = columns.map(|values| padded(values, 0.0));
            let widest = tile[5].into_iter().fold(0.0, f64::max);
            let Some((_, rule)) = rules.iter().find(|rule| widest <= rule.0) else {
                return Ok(None);
            };
            let powers = tilted(outcomes.family, &tile, &padded(&copies, 1.0), rule);
            for at in start..mean.len().min(start + TILE) {
                if outcomes.size[at] == 0.0 || variance[at] < 1e-12 {
                    continue;
                }
                let mass = powers[0][at - start];
                let [shift, second, third] = [1, 2, 3].map(|k| powers[k][at - start] / mass);
                // The rule cannot see a much narrower or wider distribution in one sweep.
                let ratio = (second - shift * shift).clamp(0.25, 4.0);
                let (deviation, old) = (variance[at].sqrt(), sites.precision[at]);
                let stiffer = (copies[at] * (1.0 / ratio - 1.0) / variance[at]).max(-0.9 * old);
                let steeper = shift * (copies[at] / deviation + stiffer * deviation);
                log_likelihood += copies[at] * libm::log(mass);
                change += (steeper * steeper + stiffer * stiffer * variance[at])
                    / (old + stiffer.max(0.0) + 1e-6 * copies[at] / variance[at]);
                sites.precision[at] += share * stiffer;
                sites.linear[at] += share * (steeper + stiffer * mean[at]);
                skewness[at] = (third - 3.0 * shift * second + 2.0 * shift * shift * shift)
                    / (ratio * ratio.sqrt());
                mean[at] += shift * deviation;
                variance[at] *= ratio;
            }
        }
        if !(change + log_likelihood).is_finite() {
            return Ok(None);
        }
        if change < tolerance {
            let moments = [mean, variance, skewness];
            return Ok(Some(Propagation { normal, sites, log_likelihood, moments }));
        }
        // Records that share an effect each correct it in full, and may overshoot together.
        share =
            if change > 0.8 * before { (0.6 * share).max(0.25) } else { (1.1 * share).min(1.0) };
        before = change;
    }
    Ok(None)
}

const TILE: usize = 64;
type Tile = [f64; TILE];

/// The mean of `t^k` times the ratio of likelihood to site, for `k` up to 3, where `t` is a
/// record's standardized `eta`. The ratio is 1 at the mean.
fn tilted(family: Family, tile: &[Tile; 6], copies: &Tile, rule: &[(f64, f64)]) -> [Tile; 4] {
    let [y, size, score, precision, mean, variance] = tile;
    let mut powers = [[0.0; TILE]; 4];
    for_family!(family, {
        let [mut center, mut deviation, mut each] = [[0.0; TILE]; 3];
        for at in 0..TILE {
            center[at] = family.cumulant(mean[at]);
            deviation[at] = variance[at].abs().sqrt();
            each[at] = 1.0 / copies[at];
        }
        for &(node, weight) in rule {
            for at in 0..TILE {
                let gap = node * deviation[at];
                let rise = size[at] * (family.cumulant(mean[at] + gap) - center[at]);
                let excess = gap * (y[at] - score[at] + 0.5 * precision[at] * gap) - rise;
                let mass = weight * exp(excess * each[at]);
                powers[0][at] += mass;
                powers[1][at] += mass * node;
                powers[2][at] += mass * (node * node);
                powers[3][at] += mass * (node * node * node);
            }
        }
    });
    powers
}
