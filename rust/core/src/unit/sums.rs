//! Weighted sums over a population's values.

use crate::lanes::{LANES, Lanes, vectorized};

/// The weighted total of `(1 - y / line)^alpha` below the line.
pub fn shortfall(values: &[f64], weights: &[f64], line: f64, alpha: f64) -> f64 {
    let share = line.recip();
    let gap = move |y: f64| if y < line { (line - y) * share } else { 0.0 };
    match alpha {
        0.0 => weighted_sum(values, weights, |y| if y < line { 1.0 } else { 0.0 }),
        1.0 => weighted_sum(values, weights, gap),
        2.0 => weighted_sum(values, weights, |y| gap(y) * gap(y)),
        _ => {
            weighted_sum(values, weights, |y| if y < line { libm::pow(gap(y), alpha) } else { 0.0 })
        }
    }
}

fn weighted_sum(values: &[f64], weights: &[f64], term: impl Fn(f64) -> f64) -> f64 {
    let (values, last_values) = values.as_chunks::<LANES>();
    let (weights, last_weights) = weights.as_chunks::<LANES>();
    let whole = vectorized(
        #[inline(always)]
        || {
            let mut sum = Lanes::ZERO;
            for (values, &weights) in values.iter().zip(weights) {
                sum += Lanes::from_fn(|lane| term(values[lane])) * Lanes(weights);
            }
            sum.sum()
        },
    );
    whole + last_values.iter().zip(last_weights).map(|(&y, w)| term(y) * w).sum::<f64>()
}
