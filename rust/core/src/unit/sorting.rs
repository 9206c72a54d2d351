//! Sorting simulated values in linear time.

use crate::lanes::{LANES, Lanes, ROUNDER, vectorized};

/// A key has this many more bits than the count of values, so that few values share one.
const SPARE_BITS: u32 = 9;
/// The most bits in one pass: any more, and its counts would leave the first-level cache.
const PASS_BITS: u32 = 12;
/// Fewer values than this are quicker to compare.
const FEWEST: usize = 48;

/// Weighted values in rising order, with the space needed to sort them.
#[derive(Default)]
pub struct Sorted {
    pub values: Vec<f64>,
    pub weights: Vec<f64>,
    /// Each has a key in its upper half, and a value's place in its lower.
    items: Vec<u64>,
    spare: Vec<u64>,
    starts: Vec<u32>,
}

impl Sorted {
    /// Sorts by radix on the values' places in their range, and then compares those that share a
    /// place. Without `weights`, all are one.
    pub fn fill(&mut self, values: &[f64], weights: Option<&[f64]>) {
        let bits = match values.len() {
            ..FEWEST => 0,
            count => (count.ilog2() + 1 + SPARE_BITS).min(32),
        };
        self.make_keys(values, bits);
        let passes = bits.div_ceil(PASS_BITS);
        for pass in 0..passes {
            let width = bits.div_ceil(passes);
            self.distribute(32 + pass * width, width);
        }
        let value_of = |item: &u64| values[*item as u32 as usize];
        self.values.clear();
        self.values.extend(self.items.iter().map(value_of));
        let mut at = 0;
        while let Some(ahead) = self.values[at..].windows(2).position(|pair| pair[0] > pair[1]) {
            let (before, after) = self.items.split_at(at + ahead);
            let is_alike = |item: &&u64| *item >> 32 == after[0] >> 32;
            let start = before.len() - before.iter().rev().take_while(is_alike).count();
            at = before.len() + after.iter().take_while(is_alike).count();
            let alike = &mut self.items[start..at];
            alike.sort_unstable_by(|a, b| value_of(a).total_cmp(&value_of(b)));
            self.values[start..].iter_mut().zip(alike).for_each(|(to, item)| *to = value_of(item));
        }
        self.weights.clear();
        match weights {
            Some(all) => self.weights.extend(self.items.iter().map(|&i| all[i as u32 as usize])),
            None => self.weights.resize(values.len(), 1.0),
        }
    }

    fn make_keys(&mut self, values: &[f64], bits: u32) {
        self.items.resize(values.len(), 0);
        let (low, high) = range(values);
        vectorized(
            #[inline(always)]
            || {
                let last = ((1u64 << bits) - 1) as f64;
                let scale = last / (high - low);
                for (at, (item, value)) in self.items.iter_mut().zip(values).enumerate() {
                    let place = (value - low) * scale;
                    let place = if place > 0.0 { place } else { 0.0 };
                    let place = if place < last { place } else { last };
                    *item = (place + ROUNDER).to_bits() << 32 | at as u64;
                }
            },
        );
    }

    /// A stable counting sort on `width` bits, from `shift` up.
    fn distribute(&mut self, shift: u32, width: u32) {
        let digit = |item: u64| (item >> shift) as usize & ((1 << width) - 1);
        self.starts.clear();
        self.starts.resize(1 << width, 0);
        self.spare.resize(self.items.len(), 0);
        let (starts, spare) = (&mut self.starts[..], &mut self.spare[..]);
        self.items.iter().for_each(|&item| starts[digit(item)] += 1);
        starts.iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
        for &item in &self.items {
            let start = &mut starts[digit(item)];
            spare[*start as usize] = item;
            *start += 1;
        }
        std::mem::swap(&mut self.items, &mut self.spare);
    }
}

/// The least and the greatest value, but for the last few, which then share the end bins or keys.
pub fn range(values: &[f64]) -> (f64, f64) {
    let (low, high) = vectorized(
        #[inline(always)]
        || {
            let (mut low, mut high) = (Lanes::splat(f64::MAX), Lanes::splat(f64::MIN));
            for &run in values.as_chunks::<LANES>().0 {
                (low, high) = (Lanes(run).min(low), Lanes(run).max(high));
            }
            (low, high)
        },
    );
    (low.0.into_iter().fold(f64::MAX, f64::min), high.0.into_iter().fold(f64::MIN, f64::max))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_values_come_out_sorted_with_their_weights() {
        let wavy = |count: i32| (0..count).map(|unit| f64::from(unit).sin()).collect::<Vec<_>>();
        let mut cases = vec![wavy(999), wavy(40_001), wavy(9), vec![1.0], vec![]];
        cases.push(wavy(5_000).iter().map(|value| (20.0 * value).exp()).collect());
        for middle in [wavy(1_000), vec![3.0; 72]] {
            for odd in [1e12, -1e308, 1e308, f64::NEG_INFINITY, f64::INFINITY, 3.0] {
                cases.push([&[odd], &middle[..]].concat());
                cases.push([&middle[..], &[odd, -odd, 0.5]].concat());
            }
        }
        let mut sorted = Sorted::default();
        for values in cases {
            let weights: Vec<f64> = values.iter().map(|value| value / 2.0).collect();
            sorted.fill(&values, Some(&weights));
            let mut expected = values;
            expected.sort_by(f64::total_cmp);
            assert_eq!(sorted.values, expected);
            assert!(sorted.weights.iter().zip(&expected).all(|(&w, value)| w == value / 2.0));
        }
    }
}
