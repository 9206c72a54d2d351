//! A proven lower bound on the total absolute error, from linear programming duality.
//!
//! For any prices `y` within the cells' importance, the error of any weights is at least
//! `y·targets - y·totals`, and the most that weights can make of `y·totals` is a knapsack.

use super::problem::{Node, Problem};
use crate::dense::dot;
use crate::rows::Entry;

/// Taken off for rounding, as a share of the terms that cancel.
const ROUNDING: f64 = 1e-14;
/// A weight that has no bound must be worth nothing: less than this share of the prices' length.
const WORTHLESS: f64 = 1e-9;

/// Proposes a price for a unit's cell.
pub type Price<'a> = &'a dyn Fn(&Node, usize) -> f64;
/// A pattern's worth for a unit of size, and the size that it can add.
type Offer = (f64, f64);

impl Problem<'_> {
    /// The bound for `node` and all inside it.
    pub fn lower_bound(&self, node: &Node, above: &[f64], price: Price) -> f64 {
        let importance = &self.targets.importance[self.cells(node)];
        let mut worth = 0.0;
        let mut prices = vec![0.0; importance.len()];
        for (j, (&target, &most)) in self.target(node).iter().zip(importance).enumerate() {
            if most.is_finite() && !target.is_nan() {
                // Nothing can be put in an empty unit, so its whole target is missed.
                let proposed = if node.size > 0.0 { price(node, j) } else { most.copysign(target) };
                prices[j] = if proposed.is_nan() { 0.0 } else { proposed.clamp(-most, most) };
                worth += prices[j] * target - ROUNDING * (prices[j] * target).abs();
            }
        }
        prices.extend(above);
        if node.level > 0 {
            let inside = node.children.iter().map(|child| self.lower_bound(child, &prices, price));
            return worth + inside.sum::<f64>();
        }
        if node.size > 0.0 { worth - self.greatest_worth(node, &prices) } else { worth }
    }

    /// The most that `area`'s weights can be worth, within their bounds and at its size.
    fn greatest_worth(&self, area: &Node, prices: &[f64]) -> f64 {
        let (pool, link) = (self.pool(area), &self.calibrator.link);
        let by_pattern = |value: &dyn Fn(&Entry) -> f64| {
            let by_part: Vec<f64> =
                pool.patterns.parts.iter().map(|part| part.iter().map(value).sum()).collect();
            let mut sums = vec![0.0; pool.weights.len()];
            pool.patterns.each_sum(0..sums.len(), &by_part, |pattern, sum| sums[pattern] = sum);
            sums
        };
        let keeps_size = self.targets.importance[0].is_infinite();
        let values = by_pattern(&|&(cell, value)| value * prices[cell as usize]);
        let sizes = match keeps_size && !pool.design.has_intercept {
            true => by_pattern(&|&(cell, value)| if cell == 0 { value } else { 0.0 }),
            false => vec![f64::from(u8::from(keeps_size)); values.len()],
        };

        let (scale, noise) =
            (self.targets.scale[area.unit], WORTHLESS * dot(prices, prices).sqrt());
        // Without a floor, weights start from their ceiling and the worst give way.
        let (low, high) = link.range(1.0);
        let sign = if low.is_finite() { 1.0 } else { -1.0 };
        let (mut worth, mut unfilled) = (0.0, self.target(area)[0]);
        let mut offers: Vec<Offer> = Vec::with_capacity(values.len());
        for ((&weight, value), size) in pool.weights.iter().zip(values).zip(sizes) {
            if weight <= 0.0 {
                continue;
            }
            let (least, most) = link.range(weight * scale);
            if size > 0.0 {
                let start = [least, most].into_iter().find(|end| end.is_finite()).unwrap_or(0.0);
                worth += start * value;
                unfilled -= start * size;
                offers.push((sign * value / size, (most - least) * size));
            } else {
                let best = if value > 0.0 { most } else { least };
                worth +=
                    if best.is_infinite() && value.abs() <= noise { 0.0 } else { value * best };
            }
        }
        let (worst, best) =
            offers.iter().fold((f64::MAX, f64::MIN), |ends, o| (ends.0.min(o.0), ends.1.max(o.0)));
        if offers.is_empty() {
            worth
        } else if high.is_finite() {
            worth + fill(&mut offers, sign * unfilled)
        } else if low.is_finite() || best - worst <= noise {
            worth + sign * best * unfilled
        } else {
            f64::INFINITY
        }
    }
}

/// The worth of the best offers that add up to `amount`, found by halving in linear time.
fn fill(mut offers: &mut [Offer], mut amount: f64) -> f64 {
    let mut worth = 0.0;
    while offers.len() > 1 {
        let half = offers.len() / 2;
        offers.select_nth_unstable_by(half, |a, b| b.0.total_cmp(&a.0));
        let (better, worse) = offers.split_at_mut(half);
        let held: f64 = better.iter().map(|offer| offer.1).sum();
        if held >= amount {
            offers = better;
        } else {
            worth += better.iter().map(|offer| offer.0 * offer.1).sum::<f64>();
            (offers, amount) = (worse, amount - held);
        }
    }
    worth + offers[0].0 * amount
}
