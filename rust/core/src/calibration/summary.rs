//! Weights worked out from multipliers, and what they add up to.

use rayon::prelude::*;

use super::packs::{Pack, Plain, Quad, WIDTH, lane_of};
use super::pass::Batch;
use super::pool::{Calibrator, Pool};
use super::tiles::{TILE, sum, weighted};
use crate::error::ensure;
use crate::lanes::vectorized;
use crate::rows::Entry;
use crate::{Control, Result};

/// Fitted areas.
pub struct Solution<'a> {
    /// A row an area.
    pub multipliers: &'a [f64],
    pub pool: &'a [u32],
    pub scale: &'a [f64],
}

/// What each area's final weights come to.
pub struct Summary {
    /// A row an area.
    pub totals: Vec<f64>,
    /// For each area: the sum of its weights, the sum of their squares, the least and the greatest.
    /// Records with no design weight are left out.
    pub weights: Vec<[f64; 4]>,
}

/// One area's part of a [`Summary`], at the multipliers in `point`.
#[derive(Clone)]
pub struct AreaSummary {
    point: Vec<f64>,
    pub totals: Vec<f64>,
    weights: [f64; 4],
}

impl Solution<'_> {
    pub(crate) fn validate(&self, calibrator: &Calibrator) -> Result<()> {
        let areas = self.pool.len();
        let whole = self.scale.len() == areas
            && self.multipliers.len() == areas * calibrator.cells()
            && self.pool.iter().all(|&pool| (pool as usize) < calibrator.pools.len());
        ensure(whole, "the multipliers do not belong to this survey")
    }

    pub(super) fn batch(&self, cells: usize, areas: impl IntoIterator<Item = usize>) -> Batch {
        let point = |area| (self.scale[area], &self.multipliers[area * cells..][..cells]);
        Batch::new(cells, areas.into_iter().map(point))
    }
}

/// The sum of squares, the least and the greatest of the design weights in a pattern.
pub type Spread = (f64, f64, f64);

impl Calibrator {
    /// Every record's weight in each of `areas`: a row an area.
    ///
    /// # Errors
    /// If `solution` is not for this survey.
    pub fn weights(&self, solution: &Solution, areas: &[usize]) -> Result<Vec<f64>> {
        solution.validate(self)?;
        ensure(areas.iter().all(|&area| area < solution.pool.len()), "unknown area")?;
        let records = self.weights.len();
        let mut weights = vec![0.0; areas.len() * records];
        let mut rows = weights.chunks_mut(records.max(1));
        let alike = areas.chunk_by(|&a, &b| solution.pool[a] == solution.pool[b]);
        for areas in alike.flat_map(|alike| alike.chunks(WIDTH)) {
            let pool = &self.pools[solution.pool[areas[0]] as usize];
            let batch = solution.batch(self.cells(), areas.iter().copied());
            let mut by_lane = vec![Vec::with_capacity(pool.tiles.slots()); areas.len()];
            pool.each_factor(
                &self.link,
                &batch,
                #[inline(always)]
                |_, tile, _| {
                    for (lane, factors) in by_lane.iter_mut().enumerate() {
                        factors.extend(tile.iter().map(|factor| factor[lane]));
                    }
                },
            );
            for (by_slot, row) in by_lane.into_iter().zip(&mut rows) {
                let factors: Vec<f64> =
                    pool.tiles.slot_of_pattern.iter().map(|&slot| by_slot[slot as usize]).collect();
                for (&record, &pattern) in pool.records.iter().zip(&pool.patterns.of_record) {
                    row[record] =
                        self.within_bounds(self.weights[record] * factors[pattern as usize]);
                }
            }
        }
        Ok(weights)
    }

    /// Each pattern's weight over its design weight in one area.
    pub(crate) fn factors(&self, solution: &Solution, area: usize) -> Vec<f64> {
        let (pool, scale) = (&self.pools[solution.pool[area] as usize], solution.scale[area]);
        let multipliers = &solution.multipliers[area * self.cells()..][..self.cells()];
        let spread = |part: &[Entry]| part.iter().map(|e| multipliers[e.0 as usize] * e.1).sum();
        let by_part: Vec<f64> = pool.patterns.parts.iter().map(spread).collect();
        let mut factors = vec![0.0; pool.weights.len()];
        pool.patterns.each_sum(0..factors.len(), &by_part, |pattern, sum| factors[pattern] = sum);
        let (mut slopes, (low, high)) = (vec![0.0; factors.len()], self.link.ratio);
        let (least, most) = self.link.absolute.unwrap_or((f64::NEG_INFINITY, f64::INFINITY));
        vectorized(
            #[inline(always)]
            || {
                self.link.apply(&mut factors, &mut slopes);
                for factor in &mut factors {
                    *factor = factor.max(low).min(high) * scale;
                }
            },
        );
        if self.link.absolute.is_some() {
            for (factor, weight) in
                factors.iter_mut().zip(&pool.weights).filter(|pair| *pair.1 > 0.0)
            {
                *factor = factor.max(least / weight).min(most / weight);
            }
        }
        factors
    }

    /// Works out every area's totals from its multipliers, by the route that gives its weights,
    /// unless that is `known` to have been done at those very multipliers.
    pub(super) fn complete_summary(
        &self,
        solution: &Solution,
        mut known: Vec<Option<AreaSummary>>,
        control: &Control,
    ) -> Result<Summary> {
        let point = |area: usize| &solution.multipliers[area * self.cells()..][..self.cells()];
        let is_missing =
            |&area: &usize| known[area].as_ref().is_none_or(|k| k.point != point(area));
        let mut order: Vec<usize> = (0..known.len()).filter(is_missing).collect();
        order.sort_by_key(|&area| solution.pool[area]);
        let alike = order.chunk_by(|&a, &b| solution.pool[a] == solution.pool[b]);
        let passes: Vec<&[usize]> = alike.flat_map(|alike| alike.chunks(WIDTH)).collect();
        let results: Vec<_> = passes
            .par_iter()
            .map(|areas| {
                control.check()?;
                let points = areas.iter().map(|&area| (solution.scale[area], point(area).to_vec()));
                Ok(self.summaries(&self.pools[solution.pool[areas[0]] as usize], points.collect()))
            })
            .collect::<Result<_>>()?;
        for (area, found) in order.iter().zip(results.into_iter().flatten()) {
            known[*area] = Some(found);
        }
        let mut summary =
            Summary { totals: Vec::with_capacity(solution.multipliers.len()), weights: Vec::new() };
        for area in known.into_iter().flatten() {
            summary.totals.extend(area.totals);
            summary.weights.push(area.weights);
        }
        Ok(summary)
    }

    /// For each of up to four `areas` of one `pool`, given its scale and multipliers.
    pub(super) fn summaries(&self, pool: &Pool, areas: Vec<(f64, Vec<f64>)>) -> Vec<AreaSummary> {
        let batch = Batch::new(self.cells(), areas.iter().map(|area| (area.0, &area.1)));
        let spreads = pool.spreads.get_or_init(|| self.spreads(pool));
        let (totals, weights) = self.summarize_batch(pool, spreads, &batch);
        let summary = |(lane, (scale, point)): (usize, (f64, Vec<f64>))| {
            let [sum, squares, least, most] = weights.map(|value| value[lane]);
            let weights = [sum, squares, self.within_bounds(least), self.within_bounds(most)];
            let weights = if scale > 0.0 { weights } else { [0.0; 4] };
            AreaSummary { point, totals: lane_of(&totals, lane), weights }
        };
        areas.into_iter().enumerate().map(summary).collect()
    }

    /// Removes the rounding error by which a weight at an absolute bound can pass it.
    fn within_bounds(&self, weight: f64) -> f64 {
        match self.link.absolute {
            Some((least, most)) if weight != 0.0 => weight.max(least).min(most),
            _ => weight + 0.0,
        }
    }

    /// By slot. One without a weight has NaN for its least and greatest.
    fn spreads(&self, pool: &Pool) -> Vec<[Spread; TILE]> {
        let mut spreads = vec![[(0.0, f64::NAN, f64::NAN); TILE]; pool.tiles.count];
        for (record, slot) in pool.slots() {
            let (weight, spread) = (self.weights[record], &mut spreads.as_flattened_mut()[slot]);
            if weight > 0.0 {
                *spread = (spread.0 + weight * weight, spread.1.min(weight), spread.2.max(weight));
            }
        }
        spreads
    }

    fn summarize_batch(
        &self,
        pool: &Pool,
        spreads: &[[Spread; TILE]],
        batch: &Batch,
    ) -> (Vec<Quad>, [Quad; 4]) {
        let (mut least, mut most) = (Quad::splat(f64::MAX), Quad::splat(f64::MIN));
        let (mut total, mut squares) = (Quad::zero(), Quad::zero());
        let totals = pool.sweep_factors::<true>(
            &self.link,
            batch,
            #[inline(always)]
            |tile, factors, _| {
                let (design, spreads) = (&pool.tile_weights[tile], &spreads[tile]);
                let (mut lowest, mut highest, mut sum_of_squares) = (least, most, squares);
                for (&factor, &(square, low, high)) in factors.iter().zip(spreads) {
                    sum_of_squares += factor * factor * square;
                    lowest = (factor * low).min(factor * high).min(lowest);
                    highest = (factor * low).max(factor * high).max(highest);
                }
                least.replace_by(lowest);
                most.replace_by(highest);
                squares = sum_of_squares;
                let weights = weighted(Plain, factors, design);
                total += sum(Plain, &weights);
                weights
            },
        );
        (totals, [total, squares, least, most])
    }
}
