//! The distribution of an area's effect in the logit model, given the area's sample.

use crate::Result;
use crate::error::ensure;
use crate::lanes::{LANES, Lanes};

/// The quadrature nodes fill this many vectors.
pub const GROUPS: usize = 3;
pub type Nodes = [Lanes; GROUPS];

/// A Gauss-Hermite rule for the standard normal distribution.
pub struct Rule {
    nodes: Nodes,
    /// The logarithm of each weight over the density at its node.
    log_weights: Nodes,
}

impl Rule {
    /// # Errors
    /// Unless there are 24 nodes and as many weights.
    pub fn new(nodes: &[f64], weights: &[f64]) -> Result<Self> {
        let whole = nodes.len() == GROUPS * LANES && weights.len() == nodes.len();
        ensure(whole, "the rule has the wrong number of nodes")?;
        let total: f64 = weights.iter().sum();
        let spread = |value: &dyn Fn(usize) -> f64| {
            std::array::from_fn(|group| Lanes::from_fn(|lane| value(group * LANES + lane)))
        };
        Ok(Self {
            nodes: spread(&|k| nodes[k]),
            log_weights: spread(&|k| (weights[k] / total).ln() + nodes[k] * nodes[k] / 2.0),
        })
    }
}

/// Adaptive quadrature over `z`, where the effect is `sigma * z`.
pub struct Posterior {
    pub mode: f64,
    pub z: Nodes,
    /// What multiplies a unit's odds at each node.
    pub factors: Nodes,
    /// They sum to one.
    pub weights: Nodes,
    /// The area's log likelihood, less the sum of its successes' linear predictors.
    pub log_mass: f64,
}

impl Posterior {
    /// `odds` are those of the area's sampled units without the effect. `sigma` is not negative.
    #[inline(always)]
    pub fn new(rule: &Rule, odds: &[f64], successes: f64, sigma: f64) -> Self {
        let (mode, curvature) = mode(odds, successes, sigma);
        let scale = curvature.sqrt().recip();
        let (mut z, mut factors, mut logs) = (rule.nodes, rule.nodes, rule.log_weights);
        let highest_odds = odds.iter().copied().fold(0.0, f64::max);
        for g in 0..GROUPS {
            z[g] = z[g] * scale + mode;
            factors[g] = (z[g] * sigma).exp();
            logs[g] += z[g] * (sigma * successes) - z[g] * z[g] * 0.5;
            // One logarithm serves as many units as can be multiplied without overflow.
            let largest = (highest_odds * factors[g].sum()).ln_1p();
            for run in odds.chunks(((650.0 / largest) as usize).max(1)) {
                let mut product = Lanes::splat(1.0);
                for &unit in run {
                    product = product * (factors[g] * unit + 1.0);
                }
                logs[g] = logs[g] - Lanes::from_fn(|lane| product.0[lane].ln());
            }
        }
        let peak = logs.iter().flat_map(|group| group.0).fold(f64::NEG_INFINITY, f64::max);
        let mut total = 0.0;
        for group in &mut logs {
            *group = (*group - peak).exp();
            total += group.sum();
        }
        let weights = logs.map(|group| group / total);
        Self { mode, z, factors, weights, log_mass: peak + (total * scale).ln() }
    }

    #[inline(always)]
    pub fn expect(&self, values: &Nodes) -> f64 {
        let mut sum = Lanes::ZERO;
        for (&weights, &values) in self.weights.iter().zip(values) {
            sum += weights * values;
        }
        sum.sum()
    }
}

/// The most likely `z` and the curvature there, by Newton steps inside a shrinking bracket.
fn mode(odds: &[f64], successes: f64, sigma: f64) -> (f64, f64) {
    let (mut low, mut high) = (sigma * (successes - odds.len() as f64), sigma * successes);
    let (mut z, mut curvature, mut last) = (0.0, 1.0, f64::INFINITY);
    for _ in 0..200 {
        let factor = (sigma * z).min(300.0).exp();
        let (mut expected, mut variance) = (0.0, 0.0);
        for &unit in odds {
            let failure = 1.0 / (1.0 + unit * factor);
            expected += unit * factor * failure;
            variance += unit * factor * failure * failure;
        }
        let slope = sigma * (successes - expected) - z;
        curvature = 1.0 + sigma * sigma * variance;
        let step = slope / curvature;
        if step.abs() < 1e-6 {
            return (z + step, curvature);
        }
        (low, high) = if slope > 0.0 { (z, high) } else { (low, z) };
        let trusted = low <= z + step && z + step <= high && step.abs() < 0.7 * last;
        let next = if trusted { z + step } else { (low + high) / 2.0 };
        (z, last) = (next, (next - z).abs());
    }
    (z, curvature)
}
