//! Estimates from calibrated weights, for eight domains at a time.

use rayon::prelude::*;

use super::link::PINNED;
use super::packs::{Pack, Plain, Quad, Rough, WIDTH};
use super::pool::Calibrator;
use super::summary::Solution;
use super::tiles::{TILE, Tile, sum, weighted};
use super::view::View;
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
pub struct Scratch {
    /// By measure: the numerator and the denominator, where the view has them by slot.
    ratios: Vec<[Quad; 2]>,
    /// By slot.
    pub factors: Vec<Tile>,
    pub slopes: Vec<Tile>,
    pub outcomes: Vec<Tile>,
    /// By record.
    products: Vec<Quad>,
    pub influence: Vec<Quad>,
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
        // Domains that lie as far from the survey take about as many steps, and share their passes.
        let distance = |&(_, domain): &(Vec<u32>, usize)| {
            let area = members[domain].first().map_or(0, |area| area * self.cells());
            let multipliers = solution.multipliers[area..].iter().take(self.cells()).skip(1);
            multipliers.filter(|&&value| value != PINNED).map(|value| value.abs()).sum::<f64>()
        };
        order.sort_by_cached_key(|entry| (entry.0.clone(), distance(entry).to_bits()));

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

pub struct Job<'a> {
    pub calibrator: &'a Calibrator,
    solution: &'a Solution<'a>,
    pub domains: &'a Domains<'a>,
    members: Vec<Vec<usize>>,
    pub sample: &'a Sample<'a>,
    pub measures: &'a [Measure<'a>],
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
                Some(Some(_)) => ratio(scratch.ratios[index], measure),
                _ => self.evaluate(view, half.len(), index, scratch),
            };
            let figures: Vec<_> = batch.chunks(WIDTH).zip(&mut *scratch).map(evaluate).collect();
            let errors = match self.domains.fixed {
                Some(_) => self.variances(view, index, &figures, &mut regressions, scratch),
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

    /// Sums each pattern's factor and slope over the areas of each domain, and with those the
    /// ratios that the view has by slot.
    fn weigh(&self, view: &View, batch: &[usize], scratch: &mut Scratch) -> Result<()> {
        let (link, cells) = (&self.calibrator.link, self.calibrator.cells());
        let are_areas = batch.iter().all(|&domain| self.members[domain].len() == 1);
        let areas = || self.solution.batch(cells, batch.iter().map(|&d| self.members[d][0]));
        scratch.ratios = vec![[Quad::zero(); 2]; view.sums.len()];
        if are_areas && self.domains.fixed.is_none() && view.sums.iter().all(Option::is_some) {
            // A replicate mostly needs no more, and storing the factors would double its pass.
            view.pools[0].0.each_factor(
                link,
                &areas(),
                #[inline(always)]
                |tile, factors, _| add_ratios(view, tile, &factors, &mut scratch.ratios),
            );
            return Ok(());
        }
        scratch.factors.resize(view.tiles, Tile::default());
        scratch.slopes.resize(view.tiles, Tile::default());
        for ((pool, tiles), &number) in view.pools.iter().zip(view.numbers) {
            let (factors, slopes) =
                (&mut scratch.factors[tiles.clone()], &mut scratch.slopes[tiles.clone()]);
            if are_areas {
                pool.each_factor(
                    link,
                    &areas(),
                    #[inline(always)]
                    |tile, factor, slope| (factors[tile], slopes[tile]) = (factor, slope),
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
        vectorized(
            #[inline(always)]
            || {
                for (tile, factors) in scratch.factors.iter().enumerate() {
                    add_ratios(view, tile, factors, &mut scratch.ratios);
                }
            },
        );
        Ok(())
    }

    /// The value, its denominator, the weighted count and its sum of squares. An ordered measure
    /// also leaves its influence values in `scratch`.
    fn evaluate(
        &self,
        view: &View,
        lanes: usize,
        index: usize,
        scratch: &mut Scratch,
    ) -> [Quad; 4] {
        let (weights, factors) = (&self.calibrator.weights, scratch.factors.as_flattened());
        let measure = &self.measures[index];
        let [above, below, count, squares] = vectorized(
            #[inline(always)]
            || {
                let mut sums = [Quad::zero(); 4];
                for (row, &[above, below, count]) in view.rows.iter().zip(&view.columns[index]) {
                    let weight = factors[row.slot as usize] * row.weight;
                    let count = weight * count;
                    sums[0] += weight * above;
                    sums[1] += weight * below;
                    sums[2] += count;
                    sums[3] += count * count;
                }
                sums
            },
        );
        let is_ratio = matches!(measure, Measure::Ratio { denominator: Some(_), .. });
        let below = if is_ratio { below } else { Quad::splat(1.0) };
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
}

/// Adds one tile's part of each ratio that the view has by slot.
#[inline(always)]
fn add_ratios(view: &View, tile: usize, factors: &Tile, ratios: &mut [[Quad; 2]]) {
    for (sums, ratio) in view.sums.iter().zip(ratios) {
        let Some(sums) = sums else { continue };
        for (total, sums) in ratio.iter_mut().zip(&sums[tile]) {
            *total += sum(Plain, &weighted(Plain, *factors, sums));
        }
    }
}

/// A ratio's value and denominator.
fn ratio([above, below]: [Quad; 2], measure: &Measure) -> [Quad; 4] {
    let below = if matches!(measure, Measure::Ratio { denominator: None, .. }) {
        Quad::splat(1.0)
    } else {
        below
    };
    [above / below, below, Quad::zero(), Quad::zero()]
}
