//! An area's distribution as every fitted value with every residual (Chambers and Dunstan, 1986).
//!
//! When the pairs are too many, a Fibonacci lattice takes some that are spread evenly over both
//! lists. Its error falls almost as `1 / points`.

use std::iter::{repeat_n, successors};

/// Each pair's rank among `slices` equal slices of the sorted residuals.
pub(super) struct Pairs {
    ranks: Vec<usize>,
    slices: usize,
}

impl Pairs {
    /// Takes at least `fewest` pairs, or all, and appends each one's row and weight.
    pub fn new(
        fitted: &[f64],
        masses: &[f64],
        residuals: usize,
        fewest: usize,
        rows: &mut Vec<u32>,
        weights: &mut Vec<f64>,
    ) -> Self {
        let (mut stride, mut count) = (1, 2);
        while count < fewest {
            (stride, count) = (count, stride + count);
        }
        if fitted.len() * residuals <= count {
            for (row, mass) in (0..).zip(masses).filter(|(_, mass)| **mass > 0.0) {
                rows.extend(repeat_n(row, residuals));
                weights.extend(repeat_n(mass / residuals as f64, residuals));
            }
            let ranks = (0..residuals).cycle().take(rows.len()).collect();
            return Self { ranks, slices: residuals };
        }
        let mut sorted: Vec<(f64, u32)> = fitted.iter().copied().zip(0..).collect();
        sorted.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (share, mut reached) = (masses.iter().sum::<f64>() / count as f64, 0.0);
        for (_, row) in sorted {
            reached += masses[row as usize];
            while rows.len() < count && (rows.len() as f64 + 0.5) * share < reached {
                rows.push(row);
            }
        }
        weights.resize(rows.len(), share);
        let ranks = successors(Some(0), |rank| Some((rank + stride) % count));
        Self { ranks: ranks.take(rows.len()).collect(), slices: count }
    }

    /// Sets `out` to each pair's residual.
    pub fn errors(&self, sorted: &[f64], scratch: &mut Vec<f64>, out: &mut [f64]) {
        let mut slices = sorted;
        if sorted.len() != self.slices {
            condense(sorted, self.slices, scratch);
            slices = scratch;
        }
        out.iter_mut().zip(&self.ranks).for_each(|(out, &rank)| *out = slices[rank]);
    }
}

/// Sets `out` to the means of `parts` equal slices of a sorted list, which keeps its mean.
fn condense(sorted: &[f64], parts: usize, out: &mut Vec<f64>) {
    out.clear();
    // A value holds `parts` shares, and a slice takes `sorted.len()` of them.
    let (mut wanted, mut sum, each) = (sorted.len(), 0.0, (sorted.len() as f64).recip());
    for &value in sorted {
        let mut held = parts;
        while held >= wanted {
            out.push((sum + value * wanted as f64) * each);
            (held, wanted, sum) = (held - wanted, sorted.len(), 0.0);
        }
        (wanted, sum) = (wanted - held, sum + value * held as f64);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn condensing_shares_values_between_slices() {
        let mut out = Vec::new();
        condense(&[0.0, 4.0, 8.0, 12.0], 2, &mut out);
        assert_eq!(out, [2.0, 10.0]);
        condense(&[0.0, 4.0], 3, &mut out);
        assert_eq!(out, [0.0, 2.0, 4.0]);
    }
}
