//! The records' side of the interior point method, for four areas at a time.
//!
//! Each record's ratio is a variable of its own, strictly inside its bounds. It is eliminated from
//! Newton's equations, which leaves a system in the multipliers with the Hessian's shape.

use std::ops::{Add, Div, Mul, Sub};

use faer::Mat;

use super::link::{Distance, Link};
use super::packs::{Pack, Quad};
use super::pool::Pool;
use super::tiles::{TILE, Tile, each, map};
use crate::lanes::ln;

/// The sign of the change in a variable's distance from its lower bound, and from its upper one.
pub const SIGNS: [f64; 2] = [1.0, -1.0];

/// A bound on a variable: the distance to it, and the force that it exerts. Their product is led
/// to zero.
#[derive(Clone, Copy, Default)]
pub struct Side<T> {
    pub gap: T,
    pub force: T,
    /// In turn: the predictor's second-order term, the force aimed at, and the change in force.
    pub pending: T,
}

impl<T> Side<T>
where
    T: Copy + Add<Output = T> + Sub<Output = T> + Mul<Output = T> + Div<Output = T>,
    T: Add<f64, Output = T> + Mul<f64, Output = T>,
{
    /// Takes the predictor's change in the gap. Returns the shares of gap and force that it uses up.
    #[inline(always)]
    pub fn predict(&mut self, change: T) -> [T; 2] {
        let share = change / self.gap;
        self.pending = change * self.force * (share + 1.0) * -1.0;
        [share * -1.0, share + 1.0]
    }

    /// Aims at this `product`, and returns the force that goes with it.
    #[inline(always)]
    pub fn aim(&mut self, product: T) -> T {
        self.pending = (product - self.pending) / self.gap;
        self.pending
    }

    /// As [`Side::predict`], for the step that is to be taken.
    #[inline(always)]
    pub fn correct(&mut self, change: T) -> [T; 2] {
        let share = change / self.gap;
        self.pending = self.pending - self.force * (share + 1.0);
        [share * -1.0, self.pending / self.force * -1.0]
    }

    #[inline(always)]
    pub fn advance(&mut self, change: T, length: T) {
        self.gap = self.gap + change * length;
        self.force = self.force + self.pending * length;
    }
}

#[derive(Clone, Copy, Default)]
struct Ratio {
    value: Quad,
    /// How far it moves for a unit of pull.
    slope: Quad,
    /// The force on it that is not yet balanced, and once the step is known, its change.
    pull: Quad,
}

pub struct Barrier<'a> {
    pool: &'a Pool,
    link: &'a Link,
    scale: Quad,
    ratios: Vec<[Ratio; TILE]>,
    /// The lower bounds and the upper. Either is empty if the link has none.
    sides: [Vec<[Side<Quad>; TILE]>; 2],
}

/// The memory that an area takes for each slot, at most.
pub const BYTES: usize = (size_of::<Ratio>() + 2 * size_of::<Side<Quad>>()) / super::packs::WIDTH;

impl<'a> Barrier<'a> {
    /// Starts from the design weights, with this `product` at every bound.
    pub fn new(pool: &'a Pool, link: &'a Link, scale: Quad, product: Quad) -> Self {
        let (low, high) = link.range(1.0);
        let tiles = pool.tiles.count;
        let mut ratios = vec![[Ratio::default(); TILE]; tiles];
        let mut sides = [low, high]
            .map(|end| vec![[Side::default(); TILE]; if end.is_finite() { tiles } else { 0 }]);
        for (slot, &weight) in pool.tile_weights.as_flattened().iter().enumerate() {
            let (low, high) = link.limits(weight, scale);
            let margin = (high - low).min(low.max(Quad::splat(1.0))) * 0.25;
            let value = (high - margin).min((low + margin).max(Quad::splat(1.0)));
            ratios.as_flattened_mut()[slot].value = value;
            for (sides, gap) in sides.iter_mut().zip([value - low, high - value]) {
                if let Some(side) = sides.as_flattened_mut().get_mut(slot) {
                    side.gap = gap.max(Quad::splat(1e-10)).min(Quad::splat(1e100));
                    side.force = product / side.gap;
                }
            }
        }
        Self { pool, link, scale, ratios, sides }
    }

    /// The bounds that each ratio has.
    pub fn bounds(&self) -> usize {
        self.sides.iter().filter(|sides| !sides.is_empty()).count()
    }

    /// Takes the last step, for this `length`, to the point with these `multipliers`. Returns the
    /// totals once every pull has had its effect, the weighted sum of products, and the Hessians.
    pub fn linearize(
        &mut self,
        length: Quad,
        multipliers: &[Quad],
        lanes: usize,
    ) -> (Vec<Quad>, Quad, Vec<Mat<f64>>) {
        let Self { pool, link, scale, ratios, sides } = self;
        let (mut products, mut masses) = (Quad::zero(), Vec::with_capacity(ratios.len()));
        let totals = pool.tiles.totals(
            multipliers,
            #[inline(always)]
            |tile, predictors| {
                let (ratios, weights) = (&mut ratios[tile], &pool.tile_weights[tile]);
                let (mut stiffness, mut gaps) = ([Quad::zero(); TILE], [[Quad::zero(); TILE]; 2]);
                for ((sides, sign), gaps) in sides.iter_mut().zip(SIGNS).zip(&mut gaps) {
                    let Some(sides) = sides.get_mut(tile) else { continue };
                    for (at, side) in sides.iter_mut().enumerate() {
                        side.advance(ratios[at].pull * sign, length);
                        gaps[at] = side.gap;
                        stiffness[at] += side.force / side.gap;
                        products += side.gap * side.force * weights[at];
                    }
                }
                for ratio in ratios.iter_mut() {
                    ratio.value += ratio.pull * length;
                }
                let (gradients, curvatures) = distance_terms(link, ratios, &gaps, weights, *scale);
                for (at, ratio) in ratios.iter_mut().enumerate() {
                    // A slot without weight stays where it is.
                    let moves = Quad::splat(if weights[at] > 0.0 { 1.0 } else { 0.0 });
                    ratio.slope = moves / (curvatures[at] + stiffness[at]);
                    ratio.pull = predictors[at] - gradients[at];
                }
                masses.push(each(
                    #[inline(always)]
                    |at| ratios[at].slope * *scale * weights[at],
                ));
                pulled(ratios, weights, *scale)
            },
        );
        (totals, products * *scale, pool.cross_products(masses.as_flattened(), lanes))
    }

    /// Follows the predictor's `step` in the multipliers. Returns the largest share of a gap or a
    /// force that it uses up, and the weighted sum of its second-order terms.
    pub fn predict(&mut self, step: &[Quad]) -> (Quad, Quad) {
        let Self { pool, ratios, sides, .. } = self;
        let (mut used, mut second) = (Quad::zero(), Quad::zero());
        pool.tiles.gather(
            step,
            #[inline(always)]
            |tile, moves| {
                let (ratios, weights) = (&ratios[tile], &pool.tile_weights[tile]);
                for (sides, sign) in sides.iter_mut().zip(SIGNS) {
                    let Some(sides) = sides.get_mut(tile) else { continue };
                    let (mut most, mut sum) = (used, second);
                    for (at, side) in sides.iter_mut().enumerate() {
                        let [gap, force] =
                            side.predict(ratios[at].slope * (moves[at] + ratios[at].pull) * sign);
                        most = gap.max(force).max(most);
                        sum += side.pending * weights[at];
                    }
                    used.replace_by(most);
                    second = sum;
                }
            },
        );
        (used, second * self.scale)
    }

    /// Aims every bound at `product`. Returns the totals once every pull has had its effect.
    pub fn aim(&mut self, product: Quad) -> Vec<Quad> {
        let Self { pool, scale, ratios, sides, .. } = self;
        pool.tiles.scatter(
            #[inline(always)]
            |tile| {
                let ratios = &mut ratios[tile];
                for (sides, sign) in sides.iter_mut().zip(SIGNS) {
                    let Some(sides) = sides.get_mut(tile) else { continue };
                    for (ratio, side) in ratios.iter_mut().zip(sides) {
                        ratio.pull += side.aim(product) * sign;
                    }
                }
                pulled(ratios, &pool.tile_weights[tile], *scale)
            },
        )
    }

    /// Follows the final `step`, and returns the largest share of a gap or a force that it uses up.
    pub fn correct(&mut self, step: &[Quad]) -> Quad {
        let Self { pool, ratios, sides, .. } = self;
        let mut used = Quad::zero();
        pool.tiles.gather(
            step,
            #[inline(always)]
            |tile, moves| {
                let ratios = &mut ratios[tile];
                for (ratio, moved) in ratios.iter_mut().zip(moves) {
                    ratio.pull = ratio.slope * (moved + ratio.pull);
                }
                for (sides, sign) in sides.iter_mut().zip(SIGNS) {
                    let Some(sides) = sides.get_mut(tile) else { continue };
                    let mut most = used;
                    for (ratio, side) in ratios.iter().zip(sides) {
                        let [gap, force] = side.correct(ratio.pull * sign);
                        most = gap.max(force).max(most);
                    }
                    used.replace_by(most);
                }
            },
        );
        used
    }

    /// The Hessian times `vector`.
    pub fn bend(&self, vector: &[Quad]) -> Vec<Quad> {
        self.pool.tiles.totals(
            vector,
            #[inline(always)]
            |tile, moves| {
                let (ratios, weights) = (&self.ratios[tile], &self.pool.tile_weights[tile]);
                each(
                    #[inline(always)]
                    |at| moves[at] * ratios[at].slope * self.scale * weights[at],
                )
            },
        )
    }
}

#[inline(always)]
fn pulled(ratios: &[Ratio; TILE], weights: &[f64; TILE], scale: Quad) -> Tile {
    each(
        #[inline(always)]
        |at| (ratios[at].value + ratios[at].slope * ratios[at].pull) * scale * weights[at],
    )
}

/// The first and second derivatives of the distance. They are worked out from the gaps, which keep
/// their digits beside a bound.
#[inline(always)]
fn distance_terms(
    link: &Link,
    ratios: &[Ratio; TILE],
    gaps: &[Tile; 2],
    weights: &[f64; TILE],
    scale: Quad,
) -> (Tile, Tile) {
    let one = Quad::splat(1.0);
    let (mut odds, mut curvatures) = ([one; TILE], [one; TILE]);
    let (floor, ceiling) = link.ratio;
    for at in 0..TILE {
        let (low, high) = link.limits(weights[at], scale);
        match link.distance {
            Distance::Linear => odds[at] = ratios[at].value - 1.0,
            Distance::Raking => {
                odds[at] = gaps[0][at] + low;
                curvatures[at] = one / odds[at];
            }
            Distance::Logit => {
                let (above, below) = (gaps[0][at] + (low - floor), gaps[1][at] - (high - ceiling));
                odds[at] = above / below * ((ceiling - 1.0) / (1.0 - floor));
                curvatures[at] = (above + below) / (above * below);
            }
        }
    }
    if link.distance == Distance::Linear {
        return (odds, curvatures);
    }
    (map(odds, ln), curvatures)
}
