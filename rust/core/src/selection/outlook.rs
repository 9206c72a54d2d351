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
const STRICTNESS: f64 = 3.5;
/// An error that is this much dearer than usual is as good as forbidden.
const MOST_IMPORTANCE: f64 = 4.0;
/// Bounds that keep a cell's rate from running away when it cannot be met.
const RATES: (f64, f64) = (1e-5, 32.0);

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
}

impl Cell {
    fn new(wanted: f64, rate: f64, strictness: f64) -> Self {
        let (fraction, discount) = (wanted - (wanted + 1e-6).floor(), exp(-strictness));
        let (part, square) = (exp(-2.0 * strictness * fraction), discount * discount);
        let blends = fraction > 1e-6 && square < 0.999;
        let blend = if blends { discount * (1.0 - part) / (part - square) } else { 0.0 };
        Self { wanted, rate, discount, fraction, blend }
    }

    /// The ways to finish once one of `wanted` units is supplied, over the ways before. It is
    /// `wanted / expected` for a Poisson count, held within what a unit of error would cost.
    #[inline(always)]
    pub fn odds(&self, wanted: f64, to_come: usize) -> f64 {
        let (wanted, expected) = (wanted.max(0.0), self.rate * to_come as f64 + 1e-9);
        (wanted + self.discount * expected) / (expected + self.discount * wanted)
    }

    /// Lists the logarithm of the ways to finish, in ticks from the first, for `length` supplies
    /// from `least` up.
    pub fn list_values(&self, least: i16, length: usize, to_come: usize, values: &mut Vec<i16>) {
        // Between whole numbers, the ways are a fixed blend of those on either side.
        let blend = |odds: f64| {
            i32::from(if self.blend > 0.0 { ticks(1.0 + self.blend / odds) } else { 0 })
        };
        let mut wanted = self.wanted - self.fraction - f64::from(least);
        let mut value = if self.blend > 0.0 { -blend(self.odds(wanted + 1.0, to_come)) } else { 0 };
        values.push(0);
        for _ in 1..length {
            let odds = self.odds(wanted, to_come);
            (wanted, value) = (wanted - 1.0, value + i32::from(ticks(odds)));
            values.push((value + blend(odds)).clamp(i16::MIN.into(), i16::MAX.into()) as i16);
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
    pub fn new(counts: &'a Counts, errors: &[f64], costs: &Costs) -> Self {
        let counted = costs.weights.iter().zip(&counts.codes_of_cell);
        let mut weights: Vec<f64> =
            counted.filter(|(w, codes)| **w > 0.0 && !codes.is_empty()).map(|c| *c.0).collect();
        weights.sort_unstable_by(f64::total_cmp);
        let usual = weights.get(weights.len() / 2).copied().unwrap_or(1.0);
        let cell = |((error, weight), &rate): ((&f64, &f64), &f64)| {
            Cell::new(-error, rate, STRICTNESS * (weight / usual).min(MOST_IMPORTANCE))
        };
        Self {
            counts,
            cells: errors.iter().zip(&costs.weights).zip(&counts.means).map(cell).collect(),
        }
    }

    /// For each code, the logarithm of the product of `odds(cell, units before it)`.
    pub fn gains(&self, odds: impl Fn(usize, f64) -> f64) -> Vec<i32> {
        let mut gain = 0;
        let next = |&(cell, count): &(usize, i16)| {
            gain = if count == 1 { 0 } else { gain };
            gain += i32::from(ticks(odds(cell, f64::from(count - 1))));
            gain
        };
        self.counts.entries.iter().map(next).collect()
    }

    /// Returns about `kept` of `offers`, the likeliest to be among the households to come, and moves
    /// the rates one step towards those at which these would supply what is `left`.
    pub fn rake(&mut self, offers: &Offers, left: &[f64], to_come: usize, kept: usize) -> Offers {
        let gains = self.gains(|cell, before| self.cells[cell].odds(left[cell] - before, to_come));
        let mut scores = vec![0; offers.patterns.len()];
        offers.each(|place, codes| scores[place] = total(&gains, codes));
        let step = (scores.len() / 512).max(1);
        let mut sample: Vec<i32> = scores.iter().copied().step_by(step).collect();
        let rank = sample.len().checked_sub(kept / step + 1);
        let least = rank.map_or(i32::MIN, |rank| *sample.select_nth_unstable(rank).1);
        let best = scores.iter().copied().max().unwrap_or(0);
        let (mut weights, mut found) = (vec![0.0; scores.len()], 0);
        let short = offers.only(|place| {
            let is_kept = scores[place] >= least;
            weights[found] = f64::from(scores[place] - best);
            found += usize::from(is_kept);
            is_kept
        });
        weights.truncate(found);
        vectorized(
            #[inline(always)]
            || weights.iter_mut().for_each(|weight| *weight = exp(*weight * (1.0 / TICKS))),
        );
        let mut by_code = vec![0.0; gains.len()];
        short.each(|place, codes| {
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
            // All tables move at once, so each goes half of the way.
            let factor = ((raked / mass + 1e-9) / (believed + 1e-9)).sqrt();
            cell.rate = (cell.rate * factor).clamp(RATES.0, RATES.1);
        }
        short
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
                let (cell, mut values) = (Cell::new(wanted, 0.4, STRICTNESS), Vec::new());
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
