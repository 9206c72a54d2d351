//! The simulated units of one area, and their values in a draw.

use std::iter::repeat_n;

use rand::Rng;
use rayon::prelude::*;

use super::draws::{Draws, RandomTerm, Spread};
use super::normals;
use super::population::{Columns, Population, exponentiate};
use super::smearing::Pairs;
use crate::dense::add_scaled;
use crate::lanes::vectorized;
use crate::random::{Stream, stream};
use crate::{Control, Result};

pub(super) struct Units<'a> {
    population: &'a Population<'a>,
    draws: &'a Draws<'a>,
    area: usize,
    /// Each unit's row within the area, and its population weight.
    pub rows: Vec<u32>,
    pub weights: Vec<f64>,
    /// By unit if `x_is_by_unit`, and otherwise by row.
    x: Columns<'a>,
    x_is_by_unit: bool,
    pairs: Option<Pairs>,
    /// For each random term, the area's number of new groups.
    new_groups: Vec<usize>,
    nonzero: Option<Box<Units<'a>>>,
}

/// Space that is reused from draw to draw.
#[derive(Default)]
pub(super) struct Scratch {
    pub values: Vec<f64>,
    by_row: Vec<f64>,
    noise: Vec<f64>,
    nonzero: Option<Box<Scratch>>,
}

impl<'a> Units<'a> {
    pub fn new(population: &'a Population, draws: &'a Draws, area: usize) -> Self {
        let (span, masses) = (population.rows(area), population.masses(area));
        let (mut x, counts) = (population.columns(span.clone()), &population.counts[span.clone()]);
        let (mut rows, mut weights, mut pairs) = (Vec::new(), Vec::new(), None);
        if let Some(pool) = draws.pool.filter(|pool| !pool.pairs.is_empty() && !span.is_empty()) {
            let fitted = x.fitted(draws.local(population, 0, area).beta);
            let (errors, fewest) = (pool.of(0, span.start).len(), pool.pairs[area] as usize);
            pairs = Some(Pairs::new(&fitted, &masses, errors, fewest, &mut rows, &mut weights));
            x = x.take(&rows);
        } else {
            for ((row, &count), mass) in (0..).zip(counts).zip(masses).filter(|(r, _)| *r.1 > 0.0) {
                // The units of a row share a fractional count equally.
                let units = ((count + 0.5) as usize).max(1);
                rows.extend(repeat_n(row, units));
                weights.extend(repeat_n(mass / units as f64, units));
            }
        }
        let new_groups = |term: &RandomTerm| {
            let end = term.groups[span.clone()].iter().max().map_or(0, |&last| last as usize + 1);
            end.saturating_sub(draws.run(term.given, 0).len())
        };
        let new_groups = draws.terms.iter().map(new_groups).collect();
        let x_is_by_unit = pairs.is_some() || counts.iter().all(|&count| count == 1.0);
        let nonzero =
            draws.nonzero.as_ref().map(|part| Box::new(Self::new(population, part, area)));
        Self { population, draws, area, rows, weights, x, x_is_by_unit, pairs, new_groups, nonzero }
    }

    /// Leaves each unit's value in `scratch.values`.
    pub fn draw(&self, draw: usize, Scratch { values, by_row, noise, nonzero }: &mut Scratch) {
        let (draws, span) = (self.draws, self.population.rows(self.area));
        let local = draws.local(self.population, draw, self.area);
        let keys = [draws.seed, self.population.keys[self.area], draws.streams[draw]];
        self.x.predict(local.beta, local.effect, by_row);
        for ((term, &new), number) in draws.terms.iter().zip(&self.new_groups).zip(0..) {
            let (given, deviation) = (draws.run(term.given, draw), term.deviations[draw]);
            noise.resize(new, 0.0);
            fill(&mut stream(&[keys[0], keys[1], keys[2], number]), term.pool, noise);
            let effects = term.groups[span.clone()].iter().map(|&group| {
                let new = || deviation * noise[group as usize - given.len()];
                given.get(group as usize).copied().unwrap_or_else(new)
            });
            let rows = by_row.iter_mut().zip(effects);
            match term.slope {
                [] => rows.for_each(|(value, effect)| *value += effect),
                x => rows.zip(&x[span.clone()]).for_each(|((v, effect), x)| *v += effect * x),
            }
        }
        if self.x_is_by_unit {
            std::mem::swap(values, by_row);
        } else {
            values.clear();
            values.extend(self.rows.iter().map(|&row| by_row[row as usize]));
        }
        if let Some(spread) = &draws.spread {
            let (alpha, height) = (draws.run(spread.alpha, draw), self.population.counts.len());
            Columns::of(spread.z, height, alpha.len(), span.clone()).predict(alpha, 0.0, by_row);
            spread.to_deviations(by_row);
        }

        let mut rng = stream(&keys);
        for &deviation in local.deviations.iter().filter(|_| local.deviations != [0.0]) {
            noise.resize(values.len(), 0.0);
            match (&draws.pool, &self.pairs) {
                (Some(pool), Some(pairs)) => pairs.errors(pool.of(draw, span.start), by_row, noise),
                (Some(pool), None) if !pool.strata.is_empty() => {
                    let strata = pool.offsets.windows(2).map(|s| (s[0], u64::from(s[1] - s[0])));
                    let (strata, run): (Vec<_>, _) = (strata.collect(), pool.run(draw));
                    let of_row = &pool.strata[span.clone()];
                    resample(&mut rng, noise, |unit, bits| {
                        let (start, length) = strata[of_row[self.rows[unit] as usize] as usize];
                        run[start as usize + ((bits * length) >> 32) as usize]
                    });
                }
                (pool, _) => fill(&mut rng, pool.map_or(&[], |pool| pool.of(draw, 0)), noise),
            }
            if draws.spread.is_some() {
                noise.iter_mut().zip(&self.rows).for_each(|(e, &row)| *e *= by_row[row as usize]);
            }
            vectorized(
                #[inline(always)]
                || add_scaled(deviation, noise, values),
            );
        }
        local.transform.realize(values, &mut rng);
        if let Some(part) = &self.nonzero {
            let scratch = nonzero.get_or_insert_default();
            part.draw(draw, scratch);
            values.iter_mut().zip(&scratch.values).for_each(|(value, kept)| *value *= kept);
        }
    }
}

/// Draws from `pool`, or if it is empty from the standard normal distribution.
fn fill(rng: &mut Stream, pool: &[f64], out: &mut [f64]) {
    match pool {
        [] => normals::fill(rng, out),
        pool => resample(rng, out, |_, bits| pool[((bits * pool.len() as u64) >> 32) as usize]),
    }
}

/// Sets each of `out` from its position and 32 random bits.
#[inline(always)]
fn resample(rng: &mut Stream, out: &mut [f64], pick: impl Fn(usize, u64) -> f64) {
    // A copy of the state stays in registers.
    let (mut own, (pairs, last)) = (rng.clone(), out.as_chunks_mut::<2>());
    for (at, pair) in pairs.iter_mut().enumerate() {
        let bits = own.next_u64();
        *pair = [pick(2 * at, bits >> 32), pick(2 * at + 1, bits & 0xffff_ffff)];
    }
    last.fill_with(|| pick(2 * pairs.len(), own.next_u64() >> 32));
    *rng = own;
}

impl Spread<'_> {
    /// From `z'alpha`. The second-order correction may at most halve the variance.
    fn to_deviations(self, values: &mut [f64]) {
        if self.bound.is_infinite() {
            values.iter_mut().for_each(|value| *value *= 0.5);
            return exponentiate(values);
        }
        exponentiate(values);
        for value in values {
            let share = *value / (1.0 + *value);
            let correction = self.residual_variance / 2.0 * (1.0 - share) * (1.0 - 2.0 * share);
            *value = (self.bound * share * (1.0 + correction.max(-0.5))).sqrt();
        }
    }
}

/// Every simulated unit of a population.
pub struct Values {
    pub rows: Vec<u32>,
    pub weights: Vec<f64>,
    /// By draw and unit.
    pub values: Vec<f64>,
}

/// Simulates every unit, and keeps its values.
///
/// # Errors
/// If the arguments do not fit together, or `control` cancels.
pub fn values(population: &Population, draws: &Draws, control: &Control) -> Result<Values> {
    draws.check(population)?;
    let areas: Vec<_> = (0..population.areas()).map(|a| Units::new(population, draws, a)).collect();
    let (mut rows, mut weights) = (Vec::new(), Vec::new());
    for (units, first) in areas.iter().zip(population.offsets) {
        rows.extend(units.rows.iter().map(|row| first + row));
        weights.extend(&units.weights);
    }
    let mut values = vec![0.0; draws.count() * rows.len()];
    let each = values.par_chunks_mut(rows.len().max(1)).enumerate();
    each.try_for_each_init(Scratch::default, |scratch, (draw, out)| {
        let mut filled = 0;
        for units in &areas {
            control.check()?;
            units.draw(draw, scratch);
            out[filled..][..units.rows.len()].copy_from_slice(&scratch.values);
            filled += units.rows.len();
        }
        Ok(())
    })?;
    Ok(Values { rows, weights, values })
}
