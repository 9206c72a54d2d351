//! Indicators of simulated populations, one domain and one draw at a time.

use rayon::prelude::*;

use super::draws::Draws;
use super::population::{Population, groups, inner, span};
use super::sorting::Sorted;
use super::sums::shortfall;
use super::units::{Scratch, Units};
use crate::error::ensure;
use crate::statistics::Statistic;
use crate::{Control, Result};

/// However many threads there are, they hold about this many units of one domain between them.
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

/// Sets of areas.
#[derive(Clone, Copy, Debug)]
pub struct Domains<'a> {
    pub offsets: &'a [u32],
    pub areas: &'a [u32],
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
    wanted: &[Summary],
    control: &Control,
) -> Result<Vec<f64>> {
    draws.check(population)?;
    let (count, known) = (draws.count(), observed.sizes.len());
    let fits = domains.areas.iter().all(|&area| (area as usize) < population.areas())
        && groups(domains.offsets, domains.areas.len())
        && observed.offsets.len() == population.offsets.len()
        && groups(observed.offsets, known)
        && [known, known * count].contains(&observed.values.len());
    ensure(fits && !wanted.is_empty(), "the domains or observed units do not fit the population")?;
    let mut out = vec![0.0; (domains.offsets.len() - 1) * count * wanted.len()];
    out.par_chunks_mut(count * wanted.len()).enumerate().try_for_each(|(domain, out)| {
        let areas = domains.areas[span(domains.offsets, domain)].iter().map(|&a| a as usize);
        let units: Vec<_> = areas.clone().map(|area| Units::new(population, draws, area)).collect();
        let known = areas.clone().flat_map(|area| &observed.sizes[span(observed.offsets, area)]);
        let weights: Vec<f64> =
            units.iter().flat_map(|u| &u.weights).chain(known).copied().collect();
        let equal = weights.iter().all(|&weight| weight == weights[0] && weight > 0.0);
        let at_once = (UNITS_AT_ONCE / weights.len().max(1)).max(1);
        let each = out.par_chunks_mut(wanted.len()).with_min_len(count.div_ceil(at_once).max(8));
        each.enumerate().try_for_each_init(Space::default, |space, (draw, out)| {
            space.values.clear();
            for units in &units {
                control.check()?;
                units.draw(draw, &mut space.scratch);
                if space.values.is_empty() {
                    std::mem::swap(&mut space.values, &mut space.scratch.values);
                } else {
                    space.values.extend(&space.scratch.values);
                }
            }
            space.values.extend(areas.clone().flat_map(|area| observed.of(draw, area)));
            space.summarize(wanted, &weights, equal, out);
            Ok(())
        })
    })?;
    Ok(out)
}

#[derive(Default)]
struct Space {
    scratch: Scratch,
    /// A domain's simulated units, followed by its observed ones.
    values: Vec<f64>,
    sorted: Sorted,
}

impl Space {
    fn summarize(&mut self, wanted: &[Summary], weights: &[f64], equal: bool, out: &mut [f64]) {
        let Self { values, sorted, .. } = self;
        if wanted.iter().any(|summary| matches!(summary, Summary::Ordered { .. })) {
            sorted.fill(values, (!equal).then_some(weights));
        }
        for (out, &summary) in out.iter_mut().zip(wanted) {
            *out = match summary {
                Summary::Total => inner(values, weights),
                Summary::Poverty { line, alpha } => shortfall(values, weights, line, alpha),
                Summary::Ordered { statistic: Statistic::Quantile(share), interpolate: true }
                    if equal && !values.is_empty() =>
                {
                    interpolated(&sorted.values, share)
                }
                Summary::Ordered { statistic, .. } => {
                    statistic.value(&sorted.values, &sorted.weights)
                }
            };
        }
    }
}

fn interpolated(values: &[f64], share: f64) -> f64 {
    let (position, last) = (share * (values.len() - 1) as f64, values.len() - 1);
    let below = (position as usize).min(last);
    values[below] + (position - below as f64) * (values[(below + 1).min(last)] - values[below])
}
