//! A model's parameters in a batch of draws of the population.

use rand::RngExt;
use rand_distr::StandardNormal;

use super::population::{Population, groups, span};
use super::transform::{Scale, Transform};
use crate::Result;
use crate::error::ensure;
use crate::random::stream;

/// Every array holds a run for each draw.
#[derive(Clone, Debug, Default)]
pub struct Draws<'a> {
    pub scale: Scale<'a>,
    /// The Box-Cox power, where the scale has one.
    pub powers: &'a [f64],
    /// By area and term. There may be one area, which all share.
    pub beta: &'a [f64],
    pub effects: &'a [f64],
    /// By area and source of noise. Responses that share their sources have correlated errors.
    pub deviations: &'a [f64],
    /// An area's errors in a draw depend only on the seed, its key and the draw's stream.
    pub seed: u64,
    pub streams: &'a [u64],
    /// Without one, errors are normal.
    pub pool: Option<Pool<'a>>,
    pub terms: Vec<RandomTerm<'a>>,
    pub spread: Option<Spread<'a>>,
    /// For a mass at zero: the model of whether a unit's value is anything else.
    pub nonzero: Option<Box<Draws<'a>>>,
}

/// Errors to resample, or to smear over the fitted values.
#[derive(Clone, Copy, Debug)]
pub struct Pool<'a> {
    /// One run for all draws, or a run for each.
    pub values: &'a [f64],
    /// Cuts a run into strata.
    pub offsets: &'a [u32],
    /// Each row's stratum. Empty if there is only one.
    pub strata: &'a [u32],
    /// To smear, the fewest pairs of a row and a sorted error for each area. Empty to resample.
    pub pairs: &'a [u32],
}

/// A random effect besides the area's, such as a cluster's.
#[derive(Clone, Copy, Debug)]
pub struct RandomTerm<'a> {
    /// Each row's group: a position in `given`, or beyond those a new group of the row's area.
    pub groups: &'a [u32],
    /// The effects of the groups that the caller drew.
    pub given: &'a [f64],
    /// Of the new groups' effects.
    pub deviations: &'a [f64],
    /// Effects of variance one to draw from. Empty for normal ones.
    pub pool: &'a [f64],
    /// What multiplies each row's effect. Empty for an intercept.
    pub slope: &'a [f64],
}

/// A model of the errors' variance: logistic up to `bound`, as in Elbers, Lanjouw and Lanjouw (2003),
/// or log-linear if that is infinite.
#[derive(Clone, Copy, Debug)]
pub struct Spread<'a> {
    /// The model's matrix, term by term, and its coefficients.
    pub z: &'a [f64],
    pub alpha: &'a [f64],
    pub bound: f64,
    pub residual_variance: f64,
}

/// One draw in one area.
pub(super) struct Local<'a> {
    pub transform: Transform<'a>,
    pub beta: &'a [f64],
    pub effect: f64,
    pub deviations: &'a [f64],
}

impl<'a> Draws<'a> {
    pub(super) fn count(&self) -> usize {
        self.powers.len()
    }

    pub(super) fn check(&self, population: &Population) -> Result<()> {
        let (count, areas, rows) = (self.count(), population.areas(), population.counts.len());
        let holds = |values: &[f64], each| !values.is_empty() && values.len().is_multiple_of(each);
        let shaped = holds(self.deviations, count * areas)
            && [1, areas].iter().any(|areas| self.beta.len() == count * areas * population.terms)
            && self.effects.len() == count * areas
            && self.streams.len() == count;
        let pooled = self.pool.is_none_or(|Pool { values, offsets, strata, pairs }| {
            (groups(offsets, values.len()) || groups(offsets, values.len() / count.max(1)))
                && offsets.len() > 1
                && offsets.is_sorted_by(|a, b| a < b)
                && [0, rows].contains(&strata.len())
                && strata.iter().all(|&stratum| stratum as usize + 1 < offsets.len())
                && (pairs.is_empty()
                    || (pairs.len() == areas && self.terms.is_empty() && self.spread.is_none()))
        });
        let grouped = self.terms.iter().all(|term| {
            term.groups.len() == rows
                && [0, rows].contains(&term.slope.len())
                && term.deviations.len() == count
                && term.given.len().is_multiple_of(count)
        });
        let spread = self.spread.is_none_or(|Spread { z, alpha, .. }| {
            holds(alpha, count) && z.len() * count == alpha.len() * rows
        });
        let knotted = !matches!(self.scale, Scale::Ranks(knots) if knots.len() < 2);
        if let Some(nonzero) = &self.nonzero {
            let smears = |draws: &Self| draws.pool.is_some_and(|pool| !pool.pairs.is_empty());
            ensure(nonzero.count() == count && !smears(self) && !smears(nonzero), "wrong parts")?;
            nonzero.check(population)?;
        }
        ensure(
            shaped && pooled && grouped && spread && knotted,
            "the draws do not fit the population",
        )
    }

    /// One draw's share of an array.
    pub(super) fn run(&self, values: &'a [f64], draw: usize) -> &'a [f64] {
        let length = values.len() / self.count();
        &values[draw * length..][..length]
    }

    pub(super) fn local(&self, population: &Population, draw: usize, area: usize) -> Local<'a> {
        let (beta, deviations) = (self.run(self.beta, draw), self.run(self.deviations, draw));
        let (terms, sources) = (population.terms, deviations.len() / population.areas());
        Local {
            transform: self.scale.with_power(self.powers[draw]),
            beta: &beta[area * terms % beta.len()..][..terms],
            effect: self.run(self.effects, draw)[area],
            deviations: &deviations[area * sources..][..sources],
        }
    }
}

impl<'a> Pool<'a> {
    pub(super) fn run(&self, draw: usize) -> &'a [f64] {
        let length = self.offsets[self.offsets.len() - 1] as usize;
        &self.values[if self.values.len() > length { draw * length } else { 0 }..]
    }

    /// The errors that a row takes in a draw.
    pub(super) fn of(&self, draw: usize, row: usize) -> &'a [f64] {
        &self.run(draw)[span(self.offsets, self.strata.get(row).map_or(0, |&s| s as usize))]
    }
}

/// `count` standard normal numbers for each key. The first ones do not depend on `count`.
pub fn keyed_normals(seed: u64, purpose: u64, keys: &[u64], count: usize) -> Vec<f64> {
    let of_key = |&key| {
        let mut rng = stream(&[seed, key, purpose]);
        (0..count).map(move |_| rng.sample::<f64, _>(StandardNormal))
    };
    keys.iter().flat_map(of_key).collect()
}
