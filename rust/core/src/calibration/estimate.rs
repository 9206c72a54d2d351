//! Estimates from calibrated weights, with their linearised variance.
//!
//! Calibration fixes the tables' totals, so only the residuals from each domain's own regression on
//! the tables vary from sample to sample (Deville, 1999).

use std::ops::Range;

use faer::Mat;
use rayon::prelude::*;

use super::packs::{Pack, Quad, WIDTH, lane_of};
use super::pool::{Calibrator, Pool};
use super::summary::Solution;
use super::tiles::{TILE, Tile};
use crate::dense::Factor;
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

/// A record, placed in the order in which variances are summed.
struct Row {
    record: u32,
    /// Among the slots of all the view's pools.
    slot: u32,
    weight: f64,
    ends_cluster: bool,
    ends_stratum: Option<u32>,
}

/// The records of some pools.
struct View<'a> {
    /// Each pool, and its tiles among the view's.
    pools: Vec<(&'a Pool, Range<usize>)>,
    numbers: &'a [u32],
    tiles: usize,
    rows: Vec<Row>,
    /// If no variance is wanted: each ratio's weighted numerator and denominator, by slot.
    sums: Vec<Option<Vec<[f64; 2]>>>,
}

/// A thread's working space, for one batch of domains.
#[derive(Default)]
struct Scratch {
    /// By slot.
    factors: Vec<Tile>,
    slopes: Vec<Tile>,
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
                let batches =
                    group.par_chunks(WIDTH).map_init(Scratch::default, |scratch, batch| {
                        let batch: Vec<usize> = batch.iter().map(|domain| domain.1).collect();
                        job.run(&view, &batch, scratch)
                    });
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

    /// The rows are in no useful order unless there is a `sample` to find variances for.
    fn view<'a>(
        &'a self,
        numbers: &'a [u32],
        sample: Option<&Sample>,
        measures: &[Measure],
    ) -> View<'a> {
        let (mut pools, mut rows, mut tiles) = (Vec::new(), Vec::new(), 0);
        for pool in numbers.iter().map(|&pool| &self.pools[pool as usize]) {
            rows.extend(pool.slots().map(|(record, slot)| Row {
                record: record as u32,
                slot: (tiles * TILE + slot) as u32,
                weight: self.weights[record],
                ends_cluster: true,
                ends_stratum: None,
            }));
            pools.push((pool, tiles..tiles + pool.tiles.count));
            tiles += pool.tiles.count;
        }
        let Some(sample) = sample else {
            let by_slot = |measure: &Measure| {
                let Measure::Ratio { numerator, denominator, .. } = measure else { return None };
                let mut sums = vec![[0.0; 2]; tiles * TILE];
                for row in &rows {
                    let (sums, record) = (&mut sums[row.slot as usize], row.record as usize);
                    sums[0] += row.weight * numerator[record];
                    sums[1] += row.weight * denominator.map_or(0.0, |values| values[record]);
                }
                Some(sums)
            };
            let sums = measures.iter().map(by_slot).collect();
            return View { pools, numbers, tiles, rows, sums };
        };
        let cluster = |row: &Row| sample.cluster[row.record as usize];
        let stratum = |row: &Row| sample.stratum[cluster(row) as usize];
        // Without clusters any order will do, and slot order reads memory in sequence.
        let has_clusters = sample.stratum.len() != sample.cluster.len();
        rows.sort_by_cached_key(|row| {
            (if has_clusters { cluster(row) } else { stratum(row) }, row.slot)
        });
        for index in 0..rows.len() {
            let (row, next) = (&rows[index], rows.get(index + 1));
            let ends_cluster = next.is_none_or(|next| cluster(next) != cluster(row));
            let ends_stratum =
                next.is_none_or(|next| stratum(next) != stratum(row)).then(|| stratum(row));
            (rows[index].ends_cluster, rows[index].ends_stratum) = (ends_cluster, ends_stratum);
        }
        View { pools, numbers, tiles, rows, sums: Vec::new() }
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
    /// Estimates every measure for up to one domain a lane.
    fn run(&self, view: &View, batch: &[usize], scratch: &mut Scratch) -> Result<Vec<Estimate>> {
        self.weigh(view, batch, scratch)?;
        let regressions =
            self.domains.fixed.map(|fixed| self.regressions(view, batch, fixed, scratch));
        let mut estimates = vec![Estimate::default(); batch.len() * self.measures.len()];
        for (index, measure) in self.measures.iter().enumerate() {
            self.control.check()?;
            let [value, denominator, count, count_squares] = match view.sums.get(index) {
                Some(Some(sums)) => ratio(scratch.factors.as_flattened(), sums, measure),
                _ => self.evaluate(view, batch.len(), measure, scratch),
            };
            let (variance, residual) = match (&regressions, measure) {
                (None, _) => (Quad::zero(), Quad::zero()),
                (Some(factors), Measure::Ratio { numerator, denominator: below, .. }) => {
                    let defined =
                        |lane: usize, x: f64| if value[lane].is_finite() { x } else { 0.0 };
                    let scale = Quad::from_fn(|l| defined(l, 1.0 / denominator[l]));
                    let center = Quad::from_fn(|l| defined(l, value[l] / denominator[l]));
                    self.variance(
                        view,
                        factors,
                        scratch,
                        #[inline(always)]
                        |record| {
                            scale * numerator[record]
                                - center * below.map_or(0.0, |below| below[record])
                        },
                    )
                }
                (Some(factors), Measure::Ordered { .. }) => self.variance(
                    view,
                    factors,
                    scratch,
                    #[inline(always)]
                    |record| scratch.influence[record],
                ),
            };
            for lane in 0..batch.len() {
                estimates[lane * self.measures.len() + index] = Estimate {
                    value: value[lane],
                    variance: variance[lane].max(0.0),
                    residual: residual[lane],
                    count: count[lane],
                    count_squares: count_squares[lane],
                    denominator: denominator[lane],
                };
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

    /// For each pool, each domain's factorised regression on its fixed cells.
    fn regressions(
        &self,
        view: &View,
        batch: &[usize],
        fixed: &[bool],
        scratch: &mut Scratch,
    ) -> Vec<Vec<Factor>> {
        let cells = self.calibrator.cells();
        let of_pool = |(pool, tiles): &(&Pool, Range<usize>)| {
            let slopes = scratch.slopes[tiles.clone()].as_flattened().iter();
            scratch.products.clear();
            scratch
                .products
                .extend(slopes.zip(pool.tile_weights.as_flattened()).map(|(&s, &w)| s * w));
            let hessians = pool.cross_products(&scratch.products, batch.len());
            let of_domain = |(hessian, &domain): (Mat<f64>, &usize)| {
                let usable = |&j: &usize| fixed[domain * cells + j] && hessian[(j, j)] > 0.0;
                Factor::new(&hessian, (0..cells).filter(usable).collect(), |j| {
                    1e-11 * hessian[(j, j)]
                })
            };
            hessians.into_iter().zip(batch).map(of_domain).collect()
        };
        view.pools.iter().map(of_pool).collect()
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

    /// The design variance of the weighted residuals of `influence`, and their weighted squares.
    #[inline(always)]
    fn variance(
        &self,
        view: &View,
        regressions: &[Vec<Factor>],
        scratch: &Scratch,
        influence: impl Fn(usize) -> Quad,
    ) -> (Quad, Quad) {
        let (factors, slopes) = (scratch.factors.as_flattened(), scratch.slopes.as_flattened());
        let mut by_slot = vec![Tile::default(); view.tiles];
        vectorized(
            #[inline(always)]
            || {
                let by_slot = by_slot.as_flattened_mut();
                for row in &view.rows {
                    let slot = row.slot as usize;
                    by_slot[slot] += slopes[slot] * row.weight * influence(row.record as usize);
                }
            },
        );
        for ((pool, tiles), regressions) in view.pools.iter().zip(regressions) {
            regress(pool, regressions, &mut by_slot[tiles.clone()]);
        }
        vectorized(
            #[inline(always)]
            || {
                let fitted = by_slot.as_flattened();
                let [mut variance, mut residuals, mut cluster, mut sum, mut squares] =
                    [Quad::zero(); 5];
                for row in &view.rows {
                    let residual = influence(row.record as usize) - fitted[row.slot as usize];
                    let weighted = factors[row.slot as usize] * row.weight * residual;
                    residuals += weighted * residual;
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
                }
                (variance, residuals)
            },
        )
    }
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

/// Replaces each slot's weighted outcome by its fitted value, with a regression a lane.
fn regress(pool: &Pool, regressions: &[Factor], by_slot: &mut [Tile]) {
    let mut coefficients = pool.tiles.scatter(
        #[inline(always)]
        |tile| by_slot[tile],
    );
    for (lane, regression) in regressions.iter().enumerate() {
        let mut column = lane_of(&coefficients, lane);
        regression.solve(&mut column);
        coefficients.iter_mut().zip(column).for_each(|(to, from)| to[lane] = from);
    }
    pool.tiles.gather(
        &coefficients,
        #[inline(always)]
        |tile, fitted| by_slot[tile] = fitted,
    );
}
