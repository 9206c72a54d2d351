//! Estimates from calibrated weights, with their linearised variance.
//!
//! Calibration fixes the tables' totals, so only the residuals from each domain's own regression on
//! the tables vary from sample to sample (Deville, 1999).

use rayon::prelude::*;

use super::packs::{Pack, Quad, Rough, WIDTH, lane_of, side_by_side};
use super::pool::Calibrator;
use super::regression::Regressions;
use super::summary::Solution;
use super::tiles::{TILE, Tile};
use super::view::{Row, View};
use crate::error::ensure;
use crate::lanes::vectorized;
use crate::statistics::Statistic;
use crate::{Control, Result};

/// The survey's design.
pub struct Sample<'a> {
    /// Each record's cluster. Clusters are numbered stratum by stratum.
    pub cluster: &'a [u32],
    /// Each cluster's stratum.
    pub stratum: &'a [u32],
    /// A stratum's variance is `scale × (sum of squares - centering × square of sum)`.
    pub scale: &'a [f64],
    pub centering: &'a [f64],
}

/// The sets of areas to estimate for.
pub struct Domains<'a> {
    pub of_area: &'a [u32],
    pub count: usize,
    /// A row a domain: the cells whose totals are fixed in it. `None` asks for the values alone.
    pub fixed: Option<&'a [bool]>,
}

/// One figure to estimate. `count` is how much of its population each record stands for.
pub enum Measure<'a> {
    /// A ratio of totals, or with no denominator a total. The slices have a value a record.
    Ratio { numerator: &'a [f64], denominator: Option<&'a [f64]>, count: &'a [f64] },
    /// A statistic of units in rising order of value, each belonging to a record.
    Ordered {
        statistic: Statistic,
        values: &'a [f64],
        records: &'a [u32],
        sizes: &'a [f64],
        count: &'a [f64],
    },
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Estimate {
    pub value: f64,
    pub variance: f64,
    /// The weighted sum of squared residuals: the variance if the domain's own units were a draw.
    pub residual: f64,
    /// The weighted count, and the sum of its squared terms.
    pub count: f64,
    pub count_squares: f64,
    pub denominator: f64,
}

/// A thread's working space, for one domain a lane.
#[derive(Default)]
struct Scratch {
    /// By slot.
    factors: Vec<Tile>,
    slopes: Vec<Tile>,
    outcomes: Vec<Tile>,
    /// By record.
    products: Vec<Quad>,
    influence: Vec<Quad>,
}

impl Calibrator {
    /// Returns a row a domain, with an estimate a measure. Progress counts domains.
    ///
    /// # Errors
    /// If the arguments do not match the survey, or on cancellation.
    pub fn estimate(
        &self,
        solution: &Solution,
        domains: &Domains,
        sample: &Sample,
        measures: &[Measure],
        control: &Control,
    ) -> Result<Vec<Estimate>> {
        self.validate_request(solution, domains, sample, measures)?;
        let mut members = vec![Vec::new(); domains.count];
        for (area, &domain) in domains.of_area.iter().enumerate() {
            members[domain as usize].push(area);
        }
        let pools_of = |areas: &Vec<usize>| {
            let mut pools: Vec<u32> = areas.iter().map(|&area| solution.pool[area]).collect();
            pools.sort_unstable();
            pools.dedup();
            pools
        };
        let mut order: Vec<(Vec<u32>, usize)> = members.iter().map(pools_of).zip(0..).collect();
        order.sort();

        let job = Job { calibrator: self, solution, domains, members, sample, measures, control };
        let groups: Vec<_> = order.chunk_by(|a, b| a.0 == b.0).collect();
        let results: Vec<Vec<Vec<Estimate>>> = groups
            .par_iter()
            .map(|group| {
                let view = self.view(&group[0].0, domains.fixed.map(|_| sample), measures);
                let batches = group.par_chunks(Rough::LANES).map_init(
                    <[Scratch; 2]>::default,
                    |scratch, batch| {
                        let batch: Vec<usize> = batch.iter().map(|domain| domain.1).collect();
                        job.run(&view, &batch, scratch)
                    },
                );
                batches.collect()
            })
            .collect::<Result<_>>()?;

        let mut estimates = vec![Estimate::default(); domains.count * measures.len()];
        let rows = results.iter().flatten().flat_map(|batch| batch.chunks(measures.len()));
        for ((_, domain), row) in order.iter().zip(rows) {
            estimates[domain * row.len()..][..row.len()].copy_from_slice(row);
        }
        Ok(estimates)
    }

    fn validate_request(
        &self,
        solution: &Solution,
        domains: &Domains,
        sample: &Sample,
        measures: &[Measure],
    ) -> Result<()> {
        solution.validate(self)?;
        let below = |codes: &[u32], end: usize| codes.iter().all(|&code| (code as usize) < end);
        let total = self.weights.len();
        let fits = |measure: &Measure| match measure {
            Measure::Ratio { numerator, denominator, count } => {
                [numerator, denominator.as_ref().unwrap_or(count), count]
                    .iter()
                    .all(|v| v.len() == total)
            }
            Measure::Ordered { values, records, sizes, count, .. } => {
                records.len() == values.len()
                    && sizes.len() == values.len()
                    && count.len() == total
                    && below(records, total)
            }
        };
        ensure(
            !measures.is_empty() && measures.iter().all(fits),
            "the measures do not fit the survey",
        )?;
        let placed = domains.of_area.len() == solution.pool.len()
            && below(domains.of_area, domains.count)
            && domains.fixed.is_none_or(|fixed| fixed.len() == domains.count * self.cells());
        ensure(placed, "the domains do not fit the areas")?;
        let designed = sample.cluster.len() == total
            && below(sample.cluster, sample.stratum.len())
            && below(sample.stratum, sample.scale.len().min(sample.centering.len()));
        ensure(designed, "the design does not fit the survey")
    }
}

struct Job<'a> {
    calibrator: &'a Calibrator,
    solution: &'a Solution<'a>,
    domains: &'a Domains<'a>,
    members: Vec<Vec<usize>>,
    sample: &'a Sample<'a>,
    measures: &'a [Measure<'a>],
    control: &'a Control,
}

impl Job<'_> {
    /// Estimates every measure for a `batch` of up to two domains a lane.
    fn run(
        &self,
        view: &View,
        batch: &[usize],
        scratch: &mut [Scratch; 2],
    ) -> Result<Vec<Estimate>> {
        let scratch = &mut scratch[..batch.len().div_ceil(WIDTH)];
        for (half, scratch) in batch.chunks(WIDTH).zip(&mut *scratch) {
            self.weigh(view, half, scratch)?;
        }
        let mut regressions = self.regressions(view, batch, scratch);
        let mut estimates = vec![Estimate::default(); batch.len() * self.measures.len()];
        for (index, measure) in self.measures.iter().enumerate() {
            self.control.check()?;
            let evaluate = |(half, scratch): (&[usize], &mut Scratch)| match view.sums.get(index) {
                Some(Some(sums)) => ratio(scratch.factors.as_flattened(), sums, measure),
                _ => self.evaluate(view, half.len(), measure, scratch),
            };
            let figures: Vec<_> = batch.chunks(WIDTH).zip(&mut *scratch).map(evaluate).collect();
            let errors = match self.domains.fixed {
                Some(_) => self.variances(view, measure, &figures, &mut regressions, scratch),
                None => vec![(Quad::zero(), Quad::zero()); figures.len()],
            };
            for (at, row) in estimates.chunks_mut(self.measures.len()).enumerate() {
                let (half, lane) = (at / WIDTH, at % WIDTH);
                let [value, denominator, count, count_squares] = figures[half].map(|f| f[lane]);
                let (variance, residual) = (errors[half].0[lane].max(0.0), errors[half].1[lane]);
                row[index] =
                    Estimate { value, variance, residual, count, count_squares, denominator };
            }
        }
        self.control.advance(batch.len());
        Ok(estimates)
    }

    /// Sums each pattern's factor and slope over the areas of each domain.
    fn weigh(&self, view: &View, batch: &[usize], scratch: &mut Scratch) -> Result<()> {
        let (link, cells) = (&self.calibrator.link, self.calibrator.cells());
        scratch.factors.resize(view.tiles, Tile::default());
        scratch.slopes.resize(view.tiles, Tile::default());
        for ((pool, tiles), &number) in view.pools.iter().zip(view.numbers) {
            let (factors, slopes) =
                (&mut scratch.factors[tiles.clone()], &mut scratch.slopes[tiles.clone()]);
            if batch.iter().all(|&domain| self.members[domain].len() == 1) {
                let areas = self.solution.batch(cells, batch.iter().map(|&d| self.members[d][0]));
                pool.each_factor(
                    link,
                    &areas,
                    #[inline(always)]
                    |tile, factor, slope| {
                        factors[tile] = factor;
                        if self.domains.fixed.is_some() {
                            slopes[tile] = slope;
                        }
                    },
                );
                continue;
            }
            for (lane, &domain) in batch.iter().enumerate() {
                let inside = |area: &usize| self.solution.pool[*area] == number;
                let areas: Vec<usize> =
                    self.members[domain].iter().copied().filter(inside).collect();
                let mut sums = vec![[(Quad::zero(), Quad::zero()); TILE]; tiles.len()];
                for areas in areas.chunks(WIDTH) {
                    self.control.check()?;
                    pool.each_factor(
                        link,
                        &self.solution.batch(cells, areas.iter().copied()),
                        #[inline(always)]
                        |tile, factors, slopes| {
                            for (at, sums) in sums[tile].iter_mut().enumerate() {
                                *sums = (sums.0 + factors[at], sums.1 + slopes[at]);
                            }
                        },
                    );
                }
                let to = factors.as_flattened_mut().iter_mut().zip(slopes.as_flattened_mut());
                for ((factor, slope), sums) in to.zip(sums.as_flattened()) {
                    (factor[lane], slope[lane]) = (sums.0.iter().sum(), sums.1.iter().sum());
                }
            }
        }
        Ok(())
    }

    /// For each pool, the domains' regressions on their fixed cells, if variances are wanted.
    fn regressions<'v>(
        &'v self,
        view: &'v View,
        batch: &[usize],
        scratch: &[Scratch],
    ) -> Vec<Regressions<'v>> {
        let (Some(fixed), cells) = (self.domains.fixed, self.calibrator.cells()) else {
            return Vec::new();
        };
        let of_pool = view.pools.iter().map(|(pool, tiles)| {
            let fixed = batch.iter().map(|domain| &fixed[domain * cells..][..cells]).collect();
            let mut regressions = Regressions::new(pool, fixed);
            if view.pools.len() == 1 {
                let slopes: Vec<_> = scratch.iter().map(|s| &s.slopes[tiles.clone()]).collect();
                regressions.prepare(&self.calibrator.link, &slopes, self.measures.len());
            }
            regressions
        });
        of_pool.collect()
    }

    /// The value, its denominator, the weighted count and its sum of squares. An ordered measure
    /// also leaves its influence values in `scratch`.
    fn evaluate(
        &self,
        view: &View,
        lanes: usize,
        measure: &Measure,
        scratch: &mut Scratch,
    ) -> [Quad; 4] {
        let (weights, factors) = (&self.calibrator.weights, scratch.factors.as_flattened());
        let (numerator, denominator, counts) = match *measure {
            Measure::Ratio { numerator, denominator, count } => (numerator, denominator, count),
            Measure::Ordered { count, .. } => (count, None, count),
        };
        let [above, below, count, squares] = vectorized(
            #[inline(always)]
            || {
                let mut sums = [Quad::zero(); 4];
                for row in &view.rows {
                    let (weight, record) =
                        (factors[row.slot as usize] * row.weight, row.record as usize);
                    let count = weight * counts[record];
                    sums[0] += weight * numerator[record];
                    sums[1] += weight * denominator.map_or(0.0, |values| values[record]);
                    sums[2] += count;
                    sums[3] += count * count;
                }
                sums
            },
        );
        let below = if denominator.is_some() { below } else { Quad::splat(1.0) };
        let Measure::Ordered { statistic, values, records, sizes, .. } = *measure else {
            return [above / below, below, count, squares];
        };

        scratch.products.clear();
        scratch.products.resize(weights.len(), Quad::zero());
        for row in &view.rows {
            scratch.products[row.record as usize] = factors[row.slot as usize] * row.weight;
        }
        let mut by_lane = vec![Vec::with_capacity(values.len()); lanes];
        for (&record, &size) in records.iter().zip(sizes) {
            let weight = scratch.products[record as usize] * size;
            by_lane.iter_mut().zip(weight.lanes()).for_each(|(units, weight)| units.push(weight));
        }
        let mut value = Quad::zero();
        let mut influence = vec![0.0; values.len()];
        for (lane, units) in by_lane.iter_mut().enumerate() {
            if self.domains.fixed.is_none() {
                value[lane] = statistic.value(values, units);
                continue;
            }
            value[lane] = statistic.linearize(values, units, &mut influence);
            std::mem::swap(units, &mut influence);
        }
        scratch.influence.clear();
        scratch.influence.resize(weights.len(), Quad::zero());
        for (unit, (&record, &size)) in records.iter().zip(sizes).enumerate() {
            let of_unit = Quad::from_fn(|lane| by_lane.get(lane).map_or(0.0, |units| units[unit]));
            scratch.influence[record as usize] += of_unit * size;
        }
        [value, below, count, squares]
    }

    /// For each half of a batch, the design variance of the weighted residuals of the `measure`'s
    /// influence values, and their weighted squares.
    fn variances(
        &self,
        view: &View,
        measure: &Measure,
        figures: &[[Quad; 4]],
        regressions: &mut [Regressions],
        scratch: &mut [Scratch],
    ) -> Vec<(Quad, Quad)> {
        let mut squares = Vec::new();
        for (figures, Scratch { slopes, outcomes, influence, .. }) in
            figures.iter().zip(&mut *scratch)
        {
            outcomes.clear();
            outcomes.resize(view.tiles, Tile::default());
            let (slopes, outcomes) = (slopes.as_flattened(), outcomes.as_flattened_mut());
            let sum = fold_influence(
                view,
                measure,
                figures,
                influence,
                Quad::zero(),
                #[inline(always)]
                |sum: Quad, row: &Row, influence: Quad| {
                    let weighted = slopes[row.slot as usize] * row.weight * influence;
                    outcomes[row.slot as usize] += weighted;
                    sum + weighted * influence
                },
            );
            squares.extend(sum.lanes());
        }
        for ((pool, tiles), regressions) in view.pools.iter().zip(regressions) {
            let mut sides = Vec::new();
            for Scratch { outcomes, .. } in &*scratch {
                let outcomes = &outcomes[tiles.clone()];
                let totals = pool.tiles.scatter(
                    #[inline(always)]
                    |tile| outcomes[tile],
                );
                sides.extend((0..WIDTH).map(|lane| lane_of(&totals, lane)));
            }
            let slopes: Vec<_> = scratch.iter().map(|s| &s.slopes[tiles.clone()]).collect();
            regressions.solve(&slopes, &squares, &mut sides);
            for (coefficients, scratch) in sides.chunks(WIDTH).zip(&mut *scratch) {
                let fitted = &mut scratch.outcomes[tiles.clone()];
                pool.tiles.gather(
                    &side_by_side(self.calibrator.cells(), coefficients),
                    #[inline(always)]
                    |tile, values| fitted[tile] = values,
                );
            }
        }
        let of_half = |(figures, scratch): (&[Quad; 4], &Scratch)| {
            let (factors, fitted) =
                (scratch.factors.as_flattened(), scratch.outcomes.as_flattened());
            let sums = fold_influence(
                view,
                measure,
                figures,
                &scratch.influence,
                [Quad::zero(); 5],
                #[inline(always)]
                |sums: [Quad; 5], row: &Row, influence: Quad| {
                    let [mut variance, residuals, mut cluster, mut sum, mut squares] = sums;
                    let residual = influence - fitted[row.slot as usize];
                    let weighted = factors[row.slot as usize] * row.weight * residual;
                    cluster += weighted;
                    if row.ends_cluster {
                        sum += cluster;
                        squares += cluster * cluster;
                        cluster = Quad::zero();
                    }
                    if let Some(stratum) = row.ends_stratum {
                        variance += (squares - sum * sum * self.sample.centering[stratum as usize])
                            * self.sample.scale[stratum as usize];
                        (sum, squares) = (Quad::zero(), Quad::zero());
                    }
                    [variance, residuals + weighted * residual, cluster, sum, squares]
                },
            );
            (sums[0], sums[1])
        };
        figures.iter().zip(&*scratch).map(of_half).collect()
    }
}

/// Folds the rows with their influence values. Those of an ordered measure are `given`.
#[inline(always)]
fn fold_influence<T>(
    view: &View,
    measure: &Measure,
    &[value, denominator, ..]: &[Quad; 4],
    given: &[Quad],
    start: T,
    mut add: impl FnMut(T, &Row, Quad) -> T,
) -> T {
    let defined = |lane: usize, x: f64| if value[lane].is_finite() { x } else { 0.0 };
    let scale = Quad::from_fn(|lane| defined(lane, 1.0 / denominator[lane]));
    let center = Quad::from_fn(|lane| defined(lane, value[lane] / denominator[lane]));
    vectorized(
        #[inline(always)]
        move || {
            let mut state = start;
            for row in &view.rows {
                let record = row.record as usize;
                let influence = match measure {
                    Measure::Ratio { numerator, denominator: below, .. } => {
                        scale * numerator[record] - center * below.map_or(0.0, |b| b[record])
                    }
                    Measure::Ordered { .. } => given[record],
                };
                state = add(state, row, influence);
            }
            state
        },
    )
}

/// A ratio's value and denominator, from its `sums` by slot.
fn ratio(factors: &[Quad], sums: &[[f64; 2]], measure: &Measure) -> [Quad; 4] {
    let (above, below) = vectorized(
        #[inline(always)]
        || {
            let (mut above, mut below) = (Quad::zero(), Quad::zero());
            for (&factor, sums) in factors.iter().zip(sums) {
                above += factor * sums[0];
                below += factor * sums[1];
            }
            (above, below)
        },
    );
    let below = if matches!(measure, Measure::Ratio { denominator: None, .. }) {
        Quad::splat(1.0)
    } else {
        below
    };
    [above / below, below, Quad::zero(), Quad::zero()]
}
