//! Statistics of a weighted distribution, with their influence values.
//!
//! Every function takes values in rising order. The influence of a unit is the derivative of the
//! statistic with respect to its weight.

/// A statistic that depends on the order of the values.
#[derive(Clone, Copy, Debug)]
pub enum Statistic {
    Quantile(f64),
    Gini,
    /// Above the top quintile over at or below the bottom one, as means or as totals.
    QuintileRatio {
        totals: bool,
    },
}

impl Statistic {
    /// NaN where the statistic is undefined, as it is with no weight.
    pub fn value(self, values: &[f64], weights: &[f64]) -> f64 {
        let value = match self {
            Self::Quantile(share) => quantile(values, weights, share),
            Self::Gini => gini(values, weights),
            Self::QuintileRatio { totals } => Tails::new(values, weights).ratio(totals),
        };
        if value.is_finite() { value } else { f64::NAN }
    }

    /// The shares of the weight at which it cuts the distribution.
    pub fn shares(self) -> Vec<f64> {
        match self {
            Self::Quantile(share) => vec![share],
            Self::Gini => Vec::new(),
            Self::QuintileRatio { .. } => vec![0.2, 0.8],
        }
    }

    /// Returns the value, and fills `influence` (with zeros, if the value is undefined).
    pub fn linearize(self, values: &[f64], weights: &[f64], influence: &mut [f64]) -> f64 {
        let value = self.value(values, weights);
        if value.is_nan() {
            influence.fill(0.0);
            return value;
        }
        let size: f64 = weights.iter().sum();
        match self {
            Self::Quantile(share) => {
                let scale = sparsity(values, weights, share) / size;
                for (z, &y) in influence.iter_mut().zip(values) {
                    *z = scale * (share - f64::from(y <= value));
                }
            }
            Self::Gini => {
                let total = crate::dense::dot(values, weights);
                let (mut below, mut held) = (0.0, 0.0);
                for ((z, &y), &w) in influence.iter_mut().zip(values).zip(weights) {
                    below += w;
                    held += w * y;
                    let distances = 2.0 * (y * below - held) + total - size * y;
                    *z = (distances - value * (total + size * y)) / (size * total);
                }
            }
            Self::QuintileRatio { .. } => {
                let tails = Tails::new(values, weights);
                let bottom = 0.2 * size * tails.bottom.mean();
                for (z, &y) in influence.iter_mut().zip(values) {
                    let of_bottom = 0.2 * tails.low + (y - tails.low).min(0.0);
                    let of_top = 0.2 * tails.high + (y - tails.high).max(0.0);
                    *z = (of_top - value * of_bottom) / bottom;
                }
            }
        }
        value
    }
}

/// The first value whose cumulative weight reaches `share`, averaged with the next if it is
/// reached exactly.
fn quantile(values: &[f64], weights: &[f64], share: f64) -> f64 {
    let size: f64 = weights.iter().sum();
    let (wanted, slack) = (share * size, 1e-11 * size);
    let mut units = values.iter().zip(weights).filter(|&(_, &w)| w != 0.0);
    let mut reached = 0.0;
    while let Some((&value, weight)) = units.next() {
        reached += weight;
        if reached > wanted + slack {
            return value;
        }
        if reached >= wanted - slack {
            return units.next().map_or(value, |(next, _)| (value + next) / 2.0);
        }
    }
    f64::NAN
}

/// The slope of the quantile function. The window narrows with the effective sample size, and
/// widens past ties, which would otherwise pass for perfect precision.
fn sparsity(values: &[f64], weights: &[f64], share: f64) -> f64 {
    let effective = weights.iter().sum::<f64>().powi(2) / crate::dense::dot(weights, weights);
    let mut reach = (1.96 * (share * (1.0 - share) / effective).sqrt()).max(1.0 / effective);
    loop {
        let (from, to) = ((share - reach).max(0.0), (share + reach).min(1.0));
        let rise = quantile(values, weights, to) - quantile(values, weights, from);
        if rise > 0.0 {
            return rise / (to - from);
        }
        if reach >= 1.0 || reach.is_nan() {
            return 0.0;
        }
        reach *= 2.0;
    }
}

fn gini(values: &[f64], weights: &[f64]) -> f64 {
    let (mut size, mut total, mut ranked) = (0.0, 0.0, 0.0);
    for (&y, &w) in values.iter().zip(weights) {
        ranked += w * y * (2.0 * size + w);
        size += w;
        total += w * y;
    }
    ranked / (size * total) - 1.0
}

#[derive(Default)]
struct Tail {
    size: f64,
    total: f64,
}

impl Tail {
    fn mean(&self) -> f64 {
        self.total / self.size
    }
}

struct Tails {
    low: f64,
    high: f64,
    bottom: Tail,
    top: Tail,
}

impl Tails {
    fn new(values: &[f64], weights: &[f64]) -> Self {
        let (low, high) = (quantile(values, weights, 0.2), quantile(values, weights, 0.8));
        let tail = |part: std::ops::Range<usize>| Tail {
            size: weights[part.clone()].iter().sum(),
            total: crate::dense::dot(&values[part.clone()], &weights[part]),
        };
        let bottom = tail(0..values.partition_point(|&y| y <= low));
        let top = tail(values.partition_point(|&y| y <= high)..values.len());
        Self { low, high, bottom, top }
    }

    fn ratio(&self, totals: bool) -> f64 {
        match (totals, self.top.size == 0.0) {
            (true, _) => self.top.total / self.bottom.total,
            // The richest fifth all tie at the cut.
            (false, true) => self.high / self.bottom.mean(),
            (false, false) => self.top.mean() / self.bottom.mean(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VALUES: [f64; 5] = [1.0, 2.0, 4.0, 8.0, 16.0];

    #[test]
    fn quantiles_average_at_exact_shares_and_skip_zero_weights() {
        let median = Statistic::Quantile(0.5);
        assert_eq!(median.value(&VALUES, &[1.0; 5]), 4.0);
        assert_eq!(median.value(&VALUES, &[1.0, 1.0, 0.0, 1.0, 1.0]), 5.0);
        assert!(median.value(&VALUES, &[0.0; 5]).is_nan());
    }

    #[test]
    fn gini_is_half_the_relative_mean_difference() {
        let gaps: f64 = VALUES.iter().flat_map(|a| VALUES.map(|b| (a - b).abs())).sum();
        let expected = gaps / (2.0 * 5.0 * 31.0);
        assert!((Statistic::Gini.value(&VALUES, &[3.0; 5]) - expected).abs() < 1e-14);
    }

    #[test]
    fn gini_influence_is_its_derivative() {
        let (weights, mut influence) = ([2.0, 1.0, 3.0, 0.5, 1.5], [0.0; 5]);
        let value = Statistic::Gini.linearize(&VALUES, &weights, &mut influence);
        for unit in 0..5 {
            let mut nudged = weights;
            nudged[unit] += 1e-7;
            let slope = (Statistic::Gini.value(&VALUES, &nudged) - value) / 1e-7;
            assert!((slope - influence[unit]).abs() < 1e-6);
        }
    }
}
