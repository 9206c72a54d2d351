//! A large domain's distribution, with no sort of all its values.
//!
//! Values fall in fine bins that several domains share, so that a region's histogram is the sum of
//! its areas'. Each bin stands as one unit at its mean, except where a statistic must see inside it.
//! Quantiles and quintile ratios are then exact. A Gini coefficient loses the inequality within
//! bins, which is about 1 part in 50,000.

use super::sorting::{Sorted, range};
use crate::lanes::vectorized;

pub const BINS: usize = 1_024;
/// A bin with more than this share of a domain's weight is too coarse to stand as one unit.
const HEAVY: f64 = 1.0 / 64.0;

/// Each bin's weight, and its weighted total.
pub type Histogram = [[f64; 2]; BINS];

/// Sets `keys` to the values' bins, which are even in about `ln(value - lowest + typical)`.
pub fn assign_bins(values: &[f64], keys: &mut Vec<u16>) {
    const ROUNDER: f32 = 12_582_912.0;
    let (low, high) = range(values);
    let mut some: Vec<f64> = values
        .iter()
        .step_by(values.len() / 64 + 1)
        .map(|v| v - low)
        .filter(|&v| v > 0.0)
        .collect();
    some.sort_unstable_by(f64::total_cmp);
    let per_typical = some.get(some.len() / 2).map_or(1.0, |typical| typical.recip());
    // A float's bits rise with its logarithm.
    let rise = |value: f64| {
        let bits = (((value - low) * per_typical + 1.0).max(1.0) as f32).to_bits();
        (bits as i32).wrapping_sub(1f32.to_bits() as i32) as f32
    };
    let (last, scale) = ((BINS - 1) as f32, (BINS - 1) as f32 / rise(high).max(1.0));
    keys.resize(values.len(), 0);
    vectorized(
        #[inline(always)]
        || {
            for (key, &value) in keys.iter_mut().zip(values) {
                let place = rise(value) * scale;
                *key = (if place < last { place } else { last } + ROUNDER).to_bits() as u16;
            }
        },
    );
}

/// Some units, with their bins.
#[derive(Clone, Copy)]
pub struct Binned<'a> {
    pub values: &'a [f64],
    pub weights: &'a [f64],
    pub keys: &'a [u16],
}

impl Binned<'_> {
    pub fn add_to(self, histogram: &mut Histogram) {
        for ((&key, value), weight) in self.keys.iter().zip(self.values).zip(self.weights) {
            let bin = &mut histogram[usize::from(key) % BINS];
            *bin = [bin[0] + weight, bin[1] + weight * value];
        }
    }
}

/// A domain's distribution in rising order, with the space needed to make it.
#[derive(Default)]
pub struct Condensed {
    pub values: Vec<f64>,
    pub weights: Vec<f64>,
    filled: Vec<usize>,
    opened: Sorted,
}

impl Condensed {
    /// `histogram` is of `units`. Those near the quantiles at `shares` are kept one by one.
    pub fn fill<'a>(
        &mut self,
        histogram: &Histogram,
        units: impl Iterator<Item = Binned<'a>>,
        shares: &[f64],
    ) {
        let Self { values, weights, filled, opened } = self;
        filled.resize(BINS, 0);
        let (mut count, mut size) = (0, 0.0);
        for (bin, &[weight, _]) in histogram.iter().enumerate() {
            filled[count] = bin;
            count += usize::from(weight > 0.0);
            size += weight;
        }
        let (filled, mut is_open) = (&filled[..count], [false; BINS]);
        filled.iter().for_each(|&bin| is_open[bin] = histogram[bin][0] > HEAVY * size);
        for share in shares {
            let mut reached = 0.0;
            let at = filled.iter().position(|&bin| {
                reached += histogram[bin][0];
                reached >= share * size
            });
            let at = at.unwrap_or(count.saturating_sub(1));
            let around = &filled[at.saturating_sub(1)..count.min(at + 2)];
            around.iter().for_each(|&bin| is_open[bin] = true);
        }

        values.clear();
        weights.clear();
        for units in units.take_while(|_| is_open.contains(&true)) {
            for (at, &key) in units.keys.iter().enumerate() {
                if is_open[usize::from(key) % BINS] {
                    values.push(units.values[at]);
                    weights.push(units.weights[at]);
                }
            }
        }
        opened.fill(values, Some(weights));
        values.clear();
        weights.clear();
        let mut taken = 0;
        for &bin in filled.iter().filter(|&&bin| !is_open[bin]) {
            let [weight, total] = histogram[bin];
            let mean = total / weight;
            while opened.values.get(taken).is_some_and(|&value| value < mean) {
                values.push(opened.values[taken]);
                weights.push(opened.weights[taken]);
                taken += 1;
            }
            values.push(mean);
            weights.push(weight);
        }
        values.extend(&opened.values[taken..]);
        weights.extend(&opened.weights[taken..]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::statistics::Statistic;

    #[test]
    fn statistics_agree_with_a_full_sort() {
        let wavy = |unit: i32| f64::from(unit).sin() + (f64::from(unit) * 0.37).cos();
        let shapes: [fn(f64) -> f64; 6] = [
            f64::exp,
            |z| (6.0 * z).exp(),
            |z| 1_000.0 + z,
            |z| z.max(0.0),
            |z| (3.0 * z.exp()).round(),
            |z| if z < -1.999 { -2e4 } else { 50.0 * z.exp() },
        ];
        for shape in shapes {
            let values: Vec<f64> = (0..20_001).map(wavy).map(shape).collect();
            let weights: Vec<f64> = (0..20_001).map(|unit| f64::from(unit % 4)).collect();
            let (mut keys, mut histogram) = (Vec::new(), [[0.0; 2]; BINS]);
            assign_bins(&values, &mut keys);
            let units = Binned { values: &values, weights: &weights, keys: &keys };
            units.add_to(&mut histogram);
            let (mut all, mut few) = (Sorted::default(), Condensed::default());
            all.fill(&values, Some(&weights));
            for (statistic, tolerance) in [
                (Statistic::Gini, 1e-4),
                (Statistic::Quantile(0.0), 0.0),
                (Statistic::Quantile(0.5), 0.0),
                (Statistic::Quantile(0.99), 0.0),
                (Statistic::QuintileRatio { totals: true }, 1e-10),
            ] {
                few.fill(&histogram, std::iter::once(units), &statistic.shares());
                let exact = statistic.value(&all.values, &all.weights);
                let got = statistic.value(&few.values, &few.weights);
                let is_close = (got - exact).abs() <= tolerance * exact.abs();
                assert!(
                    is_close || (got.is_nan() && exact.is_nan()),
                    "{statistic:?} {got} {exact}"
                );
            }
        }
    }
}
