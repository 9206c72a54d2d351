//! How many ways there are to finish a selection, judged by what its cells still want.
//!
//! Each cell is taken to receive a Poisson count from the households still to come, and each unit by
//! which that misses divides the number of ways by a fixed factor. The logarithm is then a sum over
//! cells. The Poisson rates come from raking the patterns to what is wanted, so they allow for which
//! cells go together in the survey: this is belief propagation, with one message a cell.

use super::counts::{Counts, Offers, each_code};
use super::state::Costs;
use crate::lanes::{exp, vectorized};

/// Logarithms are held as whole numbers of this many to one.
pub const TICKS: f64 = 32.0;
/// What a unit of error in a cell of the usual importance takes off the logarithm.
const STRICTNESS: f64 = 3.25;
/// An error that is this much dearer than usual is as good as forbidden.
const MOST_IMPORTANCE: f64 = 4.0;
/// Bounds that keep a cell's rate from running away when it cannot be met.
const RATES: (f64, f64) = (1e-5, 32.0);
/// Foresight counts with more households to come than this.
const SHORT_SIGHT: f64 = 3.0;
/// What foresight adds for a unit, for each factor of e by which its rate is below [`COMMON`].
const RARE_FIRST: f64 = 0.22;
const COMMON: f64 = 1.8;
/// What it takes off for an error.
const EARLY_ERROR: f64 = 8.0;

#[derive(Clone, Copy)]
pub struct Cell {
    /// Its target, less what the households outside the rebuild put in it.
    pub wanted: f64,
    /// What each household to come is expected to put in it, were it left free.
    pub rate: f64,
    /// What a unit of error multiplies the number of ways by.
    discount: f64,
    /// How far `wanted` is above a whole number, and the weight that gives the next one.
    fraction: f64,
    blend: f64,
    /// The households to come from which foresight counts in full.
    horizon: f64,
}

impl Cell {
    fn new(wanted: f64, rate: f64, strictness: f64, horizon: f64) -> Self {
        let (fraction, discount) = (wanted - (wanted + 1e-6).floor(), exp(-strictness));
        let (part, square) = (exp(-2.0 * strictness * fraction), discount * discount);
        let blends = fraction > 1e-6 && square < 0.999;
        let blend = if blends { discount * (1.0 - part) / (part - square) } else { 0.0 };
        Self { wanted, rate, discount, fraction, blend, horizon }
    }

    /// The ways to finish once one of `wanted` units is supplied, over the ways before. It is
    /// `wanted / expected` for a Poisson count, held within what a unit of error would cost.
    #[inline(always)]
    pub fn odds(&self, wanted: f64, to_come: usize) -> f64 {
        let (wanted, expected) = (wanted.max(0.0), self.rate * to_come as f64 + 1e-9);
        (wanted + self.discount * expected) / (expected + self.discount * wanted)
    }

    /// What supplying one of `wanted` units now is worth beyond its odds, in ticks.
    ///
    /// Early on there are many good households to choose from, and the ways to finish understate how
    /// much better it is to be rid of a rare unit then, and to make no error yet.
    #[inline(always)]
    fn foresight(&self, wanted: f64, to_come: usize) -> i32 {
        let earliness =
            ((to_come as f64 - SHORT_SIGHT) / (self.horizon - SHORT_SIGHT)).clamp(0.0, 1.0);
        let rarity = f64::from(ticks(COMMON / (self.rate + 0.01)));
        let share = wanted.clamp(0.0, 1.0);
        // Only a unit that is nearly all too many is surely an error.
        let excess = (0..3).fold(1.0 - share, |power, _| power * power);
        let worth = share * RARE_FIRST * rarity - excess * EARLY_ERROR * TICKS;
        (earliness * (1.0 - self.discount) * worth) as i32
    }

    /// Lists the logarithm of the ways to finish, in ticks from the first, for `length` supplies
    /// from `least` up.
    pub fn list_values(&self, least: i32, length: usize, to_come: usize, values: &mut Vec<i32>) {
        // Between whole numbers, the ways are a fixed blend of those on either side.
        let blend = |odds: f64| {
            i32::from(if self.blend > 0.0 { ticks(1.0 + self.blend / odds) } else { 0 })
        };
        let mut wanted = self.wanted - self.fraction - f64::from(least);
        let mut value = if self.blend > 0.0 { -blend(self.odds(wanted + 1.0, to_come)) } else { 0 };
        values.push(0);
        for _ in 1..length {
            let odds = self.odds(wanted, to_come);
            let step = i32::from(ticks(odds)) + self.foresight(wanted, to_come);
            (wanted, value) = (wanted - 1.0, value + step);
            values.push(value + blend(odds));
        }
    }
}

/// The logarithm of a positive number, to a tenth of a tick. It needs no library, which would take
/// most of a narrow beam's time.
#[inline(always)]
pub fn ticks(value: f64) -> i16 {
    let bits = value.to_bits();
    let exponent = f64::from((bits >> 52) as i32 - 1023);
    let x = f64::from_bits(bits & ((1 << 52) - 1) | 1023 << 52) - 1.0;
    let of_mantissa = x * (0.987_45 + x * (-0.408_41 + x * 0.114_64));
    let scaled = TICKS * (exponent * std::f64::consts::LN_2 + of_mantissa);
    (scaled + 0.5_f64.copysign(scaled)) as i16
}

pub struct Outlook<'a> {
    pub counts: &'a Counts,
    pub cells: Vec<Cell>,
}

impl<'a> Outlook<'a> {
    pub fn new(counts: &'a Counts, errors: &[f64], costs: &Costs, horizon: f64) -> Self {
        let counted = costs.weights.iter().zip(&counts.codes_of_cell);
        let mut weights: Vec<f64> =
            counted.filter(|(w, codes)| **w > 0.0 && !codes.is_empty()).map(|c| *c.0).collect();
        weights.sort_unstable_by(f64::total_cmp);
        let usual = weights.get(weights.len() / 2).copied().unwrap_or(1.0);
        let cell = |((error, weight), &rate): ((&f64, &f64), &f64)| {
            Cell::new(-error, rate, STRICTNESS * (weight / usual).min(MOST_IMPORTANCE), horizon)
        };
        Self {
            counts,
            cells: errors.iter().zip(&costs.weights).zip(&counts.means).map(cell).collect(),
        }
    }

    /// For each code, the sum over its units of `of_unit(cell, units before it)`.
    pub fn gains(&self, of_unit: impl Fn(usize, f64) -> i32) -> Vec<i32> {
        let mut gain = 0;
        let next = |&(cell, count): &(usize, i16)| {
            gain = if count == 1 { 0 } else { gain };
            gain += of_unit(cell, f64::from(count - 1));
            gain
        };
        self.counts.entries.iter().map(next).collect()
    }

    /// About `kept` of `offers`: the best to come next, where the cells have this much `left`.
    pub fn likeliest(&self, offers: &Offers, left: &[f64], to_come: usize, kept: usize) -> Offers {
        let gains = self.gains(|at, before| {
            let (cell, left) = (&self.cells[at], left[at] - before);
            i32::from(ticks(cell.odds(left, to_come))) + cell.foresight(left, to_come - 1)
        });
        let mut scores = vec![0; offers.patterns.len()];
        offers.each(|place, codes| {
            scores[place] = total(&gains, codes) + i32::from(offers.priors[place]);
        });
        let step = (scores.len() / 1_024).max(1);
        let mut sample: Vec<i32> = scores.iter().copied().step_by(step).collect();
        let rank = sample.len().checked_sub(kept / step + 1);
        let least = rank.map_or(i32::MIN, |rank| *sample.select_nth_unstable(rank).1);
        offers.only(|place| scores[place] >= least)
    }

    /// Moves the rates one step towards those at which `offers` would supply what is `left`.
    pub fn rake(&mut self, offers: &Offers, left: &[f64], to_come: usize) {
        let gains =
            self.gains(|at, before| ticks(self.cells[at].odds(left[at] - before, to_come)).into());
        let mut weights = vec![0.0; offers.patterns.len()];
        let mut best = i32::MIN;
        offers.each(|place, codes| {
            let score = total(&gains, codes);
            (weights[place], best) = (f64::from(score), best.max(score));
        });
        vectorized(
            #[inline(always)]
            || {
                for weight in &mut weights {
                    *weight = exp((*weight - f64::from(best)) * (1.0 / TICKS));
                }
            },
        );
        let mut by_code = vec![0.0; gains.len()];
        offers.each(|place, codes| {
            let weight = weights[place];
            each_code(codes, |code| by_code[code] += weight);
        });
        let mass = weights.iter().sum::<f64>().max(1.0);
        for ((cell, codes), &left) in
            self.cells.iter_mut().zip(&self.counts.codes_of_cell).zip(left)
        {
            let raked: f64 =
                by_code[codes.clone()].iter().zip(1..).map(|(w, n)| w * f64::from(n)).sum();
            let believed = cell.rate * cell.odds(left, to_come);
            // All tables move at once, so each goes only part of the way.
            let factor = libm::pow((raked / mass + 1e-9) / (believed + 1e-9), 0.35);
            cell.rate = (cell.rate * factor).clamp(RATES.0, RATES.1);
        }
    }
}

#[inline(always)]
pub fn total(gains: &[i32], codes: &[u16]) -> i32 {
    let mut total = 0;
    each_code(codes, |code| total += gains[code]);
    total
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The sum that [`Cell::odds`] approximates.
    fn ways(wanted: f64, expected: f64) -> f64 {
        let (mut chance, mut sum) = (1.0, 0.0);
        for count in (0..60).map(f64::from) {
            sum += chance * (-STRICTNESS * (wanted - count).abs()).exp();
            chance *= expected / (count + 1.0);
        }
        sum
    }

    #[test]
    fn values_follow_the_poisson_sum_and_are_the_errors_at_the_end() {
        for wanted in [-1.0, 0.0, 0.3, 1.0, 2.5, 4.0] {
            for (to_come, tolerance) in [(0, 0.05), (4, 0.25)] {
                let (cell, mut values) =
                    (Cell::new(wanted, 0.4, STRICTNESS, f64::INFINITY), Vec::new());
                cell.list_values(0, 4, to_come, &mut values);
                for (supply, value) in (0..).map(f64::from).zip(values) {
                    let expected = 0.4 * to_come as f64;
                    let exact = (ways(wanted - supply, expected) / ways(wanted, expected)).ln();
                    assert!((f64::from(value) / TICKS - exact).abs() < tolerance, "{wanted}");
                }
            }
        }
    }
}
