//! A quick sieve over patterns that share few parts, as households with their persons do.
//!
//! Adding a row costs its whole mass, less twice what it puts into cells that are short. A cell is
//! held as *planes* of one bit a pattern: those with at least one in it, at least two, and so on.
//! What a pattern saves is then a weighted count of its bits in a few planes.

use std::ops::Range;

use super::bits::{Adder, Bits, DIGITS, Numbers, Terms, WIDTH};
use super::counts::largest_counts;
use super::state::State;
use crate::calibration::Patterns;
use crate::random::mix;

/// Costs are held in sixteenths of the greatest.
const STEPS: f64 = 16.0;
/// With more in a row, the sums would overflow.
const LARGEST_MASS: f64 = ((1 << (DIGITS - 1)) - 1) as f64 / (2.0 * STEPS);
/// A sum starts from this less the pattern's mass, and savings are added to it.
const OFFSET: f64 = ((1 << (DIGITS - 1)) - 1) as f64;

pub struct Columns {
    /// The patterns, shuffled so that every window is a fair sample.
    order: Vec<u32>,
    /// Each cell's planes. `None` for one that holds other amounts than small counts.
    planes_of: Vec<Option<Range<usize>>>,
    /// The cells that have no planes.
    amounts: Vec<usize>,
    /// Patterns are sifted a window at a time, and a search stops at the first with any to offer.
    windows: Vec<Vec<Bits>>,
}

/// One search's use of the columns.
#[derive(Default)]
pub struct Sieve {
    /// The weights of the cells that `unit`, `gains` and `starts` were worked out for.
    weights: Vec<f64>,
    unit: f64,
    /// What a count saves in each cell if it is short, rounded up.
    gains: Vec<f64>,
    /// For each window, [`OFFSET`] less the masses.
    starts: Vec<Numbers>,
    short_cells: Vec<usize>,
    savings: Terms,
    sums: Numbers,
    adder: Adder,
}

impl Columns {
    pub fn new(patterns: &Patterns) -> Option<Self> {
        let largest = largest_counts(patterns);
        let mut planes = 0;
        let mut take = |count: usize| {
            planes += count;
            planes - count..planes
        };
        let planes_of: Vec<_> = largest.into_iter().map(|most| most.map(&mut take)).collect();

        let mut order: Vec<u32> = (0..patterns.len() as u32).collect();
        order.sort_by_cached_key(|&pattern| mix([u64::from(pattern)]));
        let windows = vec![vec![Bits::default(); planes]; order.len().div_ceil(WIDTH).max(1)];
        let amounts = (0..patterns.cells).filter(|&cell| planes_of[cell].is_none()).collect();
        let mut columns = Self { order, planes_of, amounts, windows };
        for window in 0..columns.windows() {
            for (place, at) in columns.span(window).enumerate() {
                let mut mass = 0.0;
                for (cell, value) in patterns.row(columns.order[at] as usize) {
                    if let Some(planes) = columns.planes_of[cell as usize].clone() {
                        let reached = &mut columns.windows[window][planes][..value as usize];
                        reached.iter_mut().for_each(|plane| plane.set(place));
                        mass += value;
                    }
                }
                if mass > LARGEST_MASS {
                    return None;
                }
            }
        }
        Some(columns)
    }

    pub fn windows(&self) -> usize {
        self.windows.len()
    }

    fn span(&self, window: usize) -> Range<usize> {
        let edge = |window: usize| window * self.order.len() / self.windows();
        edge(window)..edge(window + 1)
    }
}

impl Sieve {
    /// Notes the cells that are short. Returns what cells without planes could take off a price.
    pub fn prepare(&mut self, columns: &Columns, state: &State) -> f64 {
        if self.weights != state.costs.weights {
            self.weigh(columns, &state.costs.weights);
        }
        let shortage = |cell: usize| state.costs.slack[cell] - state.errors[cell];
        // Which cells are short is too random to branch on.
        let mut found = 0;
        self.short_cells.resize(columns.planes_of.len(), 0);
        for cell in 0..columns.planes_of.len() {
            self.short_cells[found] = cell;
            found += usize::from(shortage(cell) > 1e-9);
        }
        self.savings.clear();
        for &cell in &self.short_cells[..found] {
            let (mut short, gain) = (shortage(cell), self.gains[cell]);
            for plane in columns.planes_of[cell].clone().unwrap_or_default() {
                let gain = if short < 1.0 { (gain * short).ceil() } else { gain };
                self.savings.add(plane, gain as u32);
                short -= 1.0;
                if short <= 1e-9 {
                    break;
                }
            }
        }
        columns.amounts.iter().map(|&cell| state.costs.of(cell, state.errors[cell])).sum()
    }

    /// Puts a floor under the price of each pattern in a window. It is the price itself if all
    /// cells are counts of one importance, with whole targets.
    pub fn price(&mut self, columns: &Columns, window: usize) {
        let planes = &columns.windows[window];
        self.adder.sum(&self.starts[window], planes, &self.savings, &mut self.sums);
    }

    /// Adds the patterns of the priced window whose floor is at most `most`.
    pub fn list(&self, columns: &Columns, window: usize, most: f64, found: &mut Vec<u32>) {
        let patterns = &columns.order[columns.span(window)];
        let least = OFFSET - (most / self.unit).floor();
        self.sums.at_least(least as u32).each(|place| found.extend(patterns.get(place)));
    }

    fn weigh(&mut self, columns: &Columns, weights: &[f64]) {
        let counted = || {
            columns
                .planes_of
                .iter()
                .zip(weights)
                .filter_map(|(planes, &weight)| Some((planes.clone()?, weight)))
        };
        self.unit = counted().fold(1e-300, |most, cell| cell.1.max(most)) / STEPS;
        self.weights = weights.to_vec();
        self.gains = weights.iter().map(|weight| 2.0 * (weight / self.unit).ceil()).collect();
        let mut masses = Terms::default();
        for (planes, weight) in counted() {
            planes.for_each(|plane| masses.add(plane, (weight / self.unit) as u32));
        }
        self.starts = vec![Numbers::default(); columns.windows()];
        for (start, planes) in self.starts.iter_mut().zip(&columns.windows) {
            self.adder.sum(&Numbers::default(), planes, &masses, start);
            start.flip_below_top();
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::super::state::Costs;
    use super::*;
    use crate::calibration::households;
    use crate::random::stream;

    #[test]
    fn the_sieve_keeps_every_cheap_pattern_and_with_plain_counts_no_other() {
        let (rows, tables) = households(5_000);
        let patterns =
            Patterns::new(&rows.iter().map(Vec::as_slice).collect::<Vec<_>>(), &tables, true);
        let (columns, mut rng) = (Columns::new(&patterns).unwrap(), stream(&[1]));
        for is_plain in [true, false].repeat(10) {
            let mut value = |low: f64, high: f64| rng.random_range(low..high);
            let mut errors: Vec<f64> = tables.iter().map(|_| value(-4.0, 3.0)).collect();
            let mut weights: Vec<f64> = tables.iter().map(|_| value(0.0, 3.0)).collect();
            if is_plain {
                errors.iter_mut().for_each(|error| *error = error.round());
                weights = tables.iter().map(|&table| f64::from(table < 2)).collect();
            }
            let costs = Costs { weights, slack: vec![0.0; tables.len()], squared: false };
            let state = State::new(&patterns, Vec::new(), Vec::new(), errors, costs);
            let (mut sieve, mut found, most) = (Sieve::default(), Vec::new(), value(-4.0, 2.0));
            let elsewhere = sieve.prepare(&columns, &state);
            for window in 0..columns.windows() {
                sieve.price(&columns, window);
                sieve.list(&columns, window, most + elsewhere, &mut found);
            }
            if !is_plain {
                found.retain(|&pattern| state.price_of(pattern) <= most);
            }
            found.sort_unstable();
            let cheap = (0..patterns.len() as u32).filter(|&p| state.price_of(p) <= most);
            assert_eq!(found, cheap.collect::<Vec<_>>());
        }
    }
}
