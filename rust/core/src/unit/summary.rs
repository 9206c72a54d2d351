//! Indicators of simulated populations. Areas that share a domain are drawn together, once.

use std::ops::Range;

use rayon::prelude::*;

use super::draws::Draws;
use super::histogram::{BINS, Binned, Condensed, Histogram, assign_bins};
use super::population::{Population, groups, inner, span};
use super::sorting::Sorted;
use super::sums::shortfall;
use super::units::{Scratch, Units};
use crate::dense::add_scaled;
use crate::error::ensure;
use crate::statistics::Statistic;
use crate::{Control, Result};

/// However many threads there are, they hold about this many units between them.
const UNITS_AT_ONCE: usize = 1 << 24;

#[derive(Clone, Copy, Debug)]
pub enum Summary {
    /// The weighted total of the values.
    Total,
    /// The weighted total of `(1 - y / line)^alpha` below the line.
    Poverty { line: f64, alpha: f64 },
    /// With `interpolate`, equal weights give the quantiles of Hyndman and Fan's type 7.
    Ordered { statistic: Statistic, interpolate: bool },
}

/// What is measured in every domain.
#[derive(Clone, Copy, Debug)]
pub struct Wanted<'a> {
    pub summaries: &'a [Summary],
    /// What each row's values are divided by, such as its own poverty line. It may be empty.
    pub divisors: &'a [f64],
    /// Whether a large domain is measured from a histogram.
    pub binned: bool,
}

/// Sets of areas.
#[derive(Clone, Copy, Debug)]
pub struct Domains<'a> {
    pub offsets: &'a [u32],
    pub areas: &'a [u32],
}

impl Domains<'_> {
    fn areas_of(&self, domain: usize) -> impl Iterator<Item = usize> + Clone {
        self.areas[span(self.offsets, domain)].iter().map(|&area| area as usize)
    }

    /// The domains, in sets that share no area with each other.
    fn linked(&self, areas: usize) -> Vec<Vec<usize>> {
        fn root(parents: &mut [usize], mut at: usize) -> usize {
            while parents[at] != at {
                parents[at] = parents[parents[at]];
                at = parents[at];
            }
            at
        }
        let count = self.offsets.len() - 1;
        let (mut parents, mut first): (Vec<_>, _) = ((0..count).collect(), vec![None; areas]);
        for domain in 0..count {
            for area in self.areas_of(domain) {
                let other = root(&mut parents, *first[area].get_or_insert(domain));
                parents[other] = domain;
            }
        }
        let mut sets = vec![Vec::new(); count];
        (0..count).for_each(|domain| sets[root(&mut parents, domain)].push(domain));
        sets.retain(|set| !set.is_empty());
        sets
    }
}

/// Units whose values are known, grouped by area.
#[derive(Clone, Copy, Debug)]
pub struct Observed<'a> {
    pub offsets: &'a [u32],
    pub sizes: &'a [f64],
    /// One set for all draws, or a set for each.
    pub values: &'a [f64],
}

impl Observed<'_> {
    fn of(&self, draw: usize, area: usize) -> &[f64] {
        let start = if self.values.len() > self.sizes.len() { draw * self.sizes.len() } else { 0 };
        &self.values[start..][span(self.offsets, area)]
    }
}

/// Each summary, for each domain and draw. An area has the same values in every domain.
///
/// # Errors
/// If the arguments do not fit together, or `control` cancels.
pub fn summaries(
    population: &Population,
    draws: &Draws,
    observed: &Observed,
    domains: Domains,
    wanted: Wanted,
    control: &Control,
) -> Result<Vec<f64>> {
    draws.check(population)?;
    let (count, known) = (draws.count(), observed.sizes.len());
    let fits = domains.areas.iter().all(|&area| (area as usize) < population.areas())
        && groups(domains.offsets, domains.areas.len())
        && observed.offsets.len() == population.offsets.len()
        && groups(observed.offsets, known)
        && [known, known * count].contains(&observed.values.len())
        && [0, population.counts.len()].contains(&wanted.divisors.len())
        && !wanted.summaries.is_empty();
    ensure(fits, "the domains or observed units do not fit the population")?;
    let (sets, width) = (domains.linked(population.areas()), wanted.summaries.len());
    let of_set = |set: &Vec<usize>| {
        let block = Block::new(population, draws, observed, domains, set, wanted);
        let at_once = (UNITS_AT_ONCE / block.weights.len().max(1)).max(1);
        let mut found = vec![0.0; count * set.len() * width];
        let each = found.par_chunks_mut(set.len() * width).enumerate();
        let each = each.with_min_len(count.div_ceil(at_once).max(8));
        each.try_for_each_init(Space::default, |space, (draw, out)| {
            block.draw(draw, observed, space, control)?;
            block.summarize(wanted, space, out);
            Ok(())
        })
        .map(|()| found)
    };
    let by_set: Vec<Vec<f64>> = sets.par_iter().map(of_set).collect::<Result<_>>()?;
    let mut out = vec![0.0; (domains.offsets.len() - 1) * count * width];
    for (set, found) in sets.iter().zip(by_set) {
        for (draw, found) in found.chunks(set.len() * width).enumerate() {
            for (domain, found) in set.iter().zip(found.chunks(width)) {
                out[(domain * count + draw) * width..][..width].copy_from_slice(found);
            }
        }
    }
    Ok(out)
}

/// The units of some linked domains: area by area, the simulated and then the observed.
struct Block<'a> {
    areas: Vec<Area<'a>>,
    weights: Vec<f64>,
    domains: Vec<Domain>,
}

struct Area<'a> {
    number: usize,
    units: Units<'a>,
    divisors: Vec<f64>,
    /// Its place in the block.
    span: Range<usize>,
}

struct Domain {
    /// Positions in the block's areas.
    areas: Vec<usize>,
    units: usize,
    /// The weight of each unit, if it is the same for all.
    common_weight: Option<f64>,
}

#[derive(Default)]
struct Space {
    scratch: Scratch,
    values: Vec<f64>,
    /// One domain's values and weights, if it has several areas.
    gathered: [Vec<f64>; 2],
    sorted: Sorted,
    keys: Vec<u16>,
    /// By area, for those with enough units to be worth one.
    histograms: Vec<Option<Box<Histogram>>>,
    condensed: Condensed,
}

impl<'a> Block<'a> {
    fn new(
        population: &'a Population,
        draws: &'a Draws,
        observed: &Observed,
        domains: Domains,
        set: &[usize],
        wanted: Wanted,
    ) -> Self {
        let mut numbers: Vec<usize> = set.iter().flat_map(|&d| domains.areas_of(d)).collect();
        numbers.sort_unstable();
        numbers.dedup();
        let (mut areas, mut weights) = (Vec::new(), Vec::new());
        for &number in &numbers {
            let (mut units, start) = (Units::new(population, draws, number), weights.len());
            weights.extend(std::mem::take(&mut units.weights));
            weights.extend(&observed.sizes[span(observed.offsets, number)]);
            let divisors = match wanted.divisors.get(population.rows(number)) {
                Some(by_row) => units.rows.iter().map(|&row| by_row[row as usize]).collect(),
                None => Vec::new(),
            };
            areas.push(Area { number, units, divisors, span: start..weights.len() });
        }
        let describe = |&domain: &usize| {
            let own: Vec<usize> =
                domains.areas_of(domain).map(|a| numbers.partition_point(|&n| n < a)).collect();
            let mut all = own.iter().flat_map(|&at| &weights[areas[at].span.clone()]);
            let common_weight = all.next().filter(|&w| *w > 0.0 && all.all(|other| other == w));
            let units = own.iter().map(|&at| areas[at].span.len()).sum();
            Domain { units, common_weight: common_weight.copied(), areas: own }
        };
        let domains = set.iter().map(describe).collect();
        Self { areas, weights, domains }
    }

    fn draw(&self, draw: usize, known: &Observed, to: &mut Space, control: &Control) -> Result<()> {
        to.values.clear();
        for area in &self.areas {
            control.check()?;
            area.units.draw(draw, &mut to.scratch);
            let drawn = &mut to.scratch.values;
            drawn.iter_mut().zip(&area.divisors).for_each(|(value, divisor)| *value /= divisor);
            if self.areas.len() == 1 {
                std::mem::swap(&mut to.values, drawn);
            } else {
                to.values.extend_from_slice(drawn);
            }
            to.values.extend(known.of(draw, area.number));
        }
        Ok(())
    }

    fn summarize(&self, wanted: Wanted, space: &mut Space, out: &mut [f64]) {
        let Space { values, gathered, sorted, keys, histograms, condensed, .. } = space;
        let ordered = wanted.summaries.iter().filter_map(|summary| match summary {
            Summary::Ordered { statistic, .. } => Some(statistic),
            _ => None,
        });
        let is_ordered = ordered.clone().next().is_some();
        let shares: Vec<f64> = ordered.flat_map(|statistic| statistic.shares()).collect();
        let is_binned = |units: usize| is_ordered && wanted.binned && units >= BINS;
        if is_binned(values.len()) {
            assign_bins(values, keys);
        }
        let units_of = |&at: &usize| {
            let span = &self.areas[at].span;
            let keys = keys.get(span.clone()).unwrap_or_default();
            Binned { values: &values[span.clone()], weights: &self.weights[span.clone()], keys }
        };
        histograms.resize(self.areas.len(), None);
        for (at, histogram) in histograms.iter_mut().enumerate() {
            if is_binned(self.areas[at].span.len()) {
                let histogram = histogram.get_or_insert_with(|| Box::new([[0.0; 2]; BINS]));
                histogram.fill([0.0; 2]);
                units_of(&at).add_to(histogram);
            }
        }
        for (domain, out) in self.domains.iter().zip(out.chunks_mut(wanted.summaries.len())) {
            let parts = domain.areas.iter().map(units_of);
            let (rising, weights, common) = if is_binned(domain.units) {
                let mut sum = [[0.0; 2]; BINS];
                for at in &domain.areas {
                    match &histograms[*at] {
                        Some(own) => add_scaled(1.0, own.as_flattened(), sum.as_flattened_mut()),
                        None => units_of(at).add_to(&mut sum),
                    }
                }
                condensed.fill(&sum, parts.clone(), &shares);
                (&condensed.values, &condensed.weights, domain.common_weight)
            } else {
                if is_ordered {
                    let (values, weights) = joined(parts.clone(), gathered);
                    sorted.fill(values, domain.common_weight.is_none().then_some(weights));
                }
                (&sorted.values, &sorted.weights, domain.common_weight.map(|_| 1.0))
            };
            for (out, &summary) in out.iter_mut().zip(wanted.summaries) {
                *out = match (summary, common) {
                    (Summary::Total, _) => parts.clone().map(|p| inner(p.values, p.weights)).sum(),
                    (Summary::Poverty { line, alpha }, _) => {
                        parts.clone().map(|p| shortfall(p.values, p.weights, line, alpha)).sum()
                    }
                    (
                        Summary::Ordered {
                            statistic: Statistic::Quantile(share),
                            interpolate: true,
                        },
                        Some(each),
                    ) => interpolated(rising, weights, each, domain.units, share),
                    (Summary::Ordered { statistic, .. }, _) => statistic.value(rising, weights),
                };
            }
        }
    }
}

/// The values and the weights of all `parts`, copied only if there are several.
fn joined<'a, 'units: 'a>(
    parts: impl ExactSizeIterator<Item = Binned<'units>>,
    [values, weights]: &'a mut [Vec<f64>; 2],
) -> (&'a [f64], &'a [f64]) {
    let is_alone = parts.len() == 1;
    values.clear();
    weights.clear();
    for part in parts {
        if is_alone {
            return (part.values, part.weights);
        }
        values.extend(part.values);
        weights.extend(part.weights);
    }
    (values, weights)
}

/// Of `units` that weigh `each`, where one value may stand for several.
fn interpolated(values: &[f64], weights: &[f64], each: f64, units: usize, share: f64) -> f64 {
    let ranked = |rank: usize| {
        if values.len() == units {
            return values[rank];
        }
        let mut left = (rank as f64 + 0.5) * each;
        let at = weights.iter().position(|weight| {
            left -= weight;
            left < 0.0
        });
        values[at.unwrap_or(values.len() - 1)]
    };
    let (position, last) = (share * (units - 1) as f64, units - 1);
    let below = (position as usize).min(last);
    ranked(below) + (position - below as f64) * (ranked((below + 1).min(last)) - ranked(below))
}
