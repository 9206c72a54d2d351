//! The records' side of the interior point method, for four areas at a time.
//!
//! Each record's ratio is a variable of its own, strictly inside its bounds. It is eliminated from
//! Newton's equations, which leaves a system in the multipliers with the Hessian's shape.

use faer::Mat;

use super::link::{Distance, Link};
use super::packs::{Pack, Quad};
use super::pool::Pool;
use super::tiles::{TILE, Tile, each, map};
use crate::lanes::ln;

/// The sign of the change in a variable's distance from its lower bound, and from its upper one.
pub const SIGNS: [f64; 2] = [1.0, -1.0];

/// The lower or the upper bounds of the ratios: the distance to each, and the force that it exerts.
/// Their product is led to zero. All are empty if the link has no such bound.
#[derive(Default)]
struct Bounds {
    gaps: Vec<Tile>,
    forces: Vec<Tile>,
    /// The step's change in the forces.
    changes: Vec<Tile>,
}

/// Each array is on its own, so that a sweep moves through memory only what it uses.
pub struct Barrier<'a> {
    pool: &'a Pool,
    link: &'a Link,
    scale: Quad,
    ratios: Vec<Tile>,
    /// How far a ratio moves for a unit of pull.
    slopes: Vec<Tile>,
    /// In turn: a ratio's change if the multipliers stayed, that under the predictor, and the step's.
    moves: Vec<Tile>,
    /// In turn: the Hessian's weights, and what a unit of product adds to the records' weights.
    masses: Vec<Tile>,
    bounds: [Bounds; 2],
}

/// The memory that an area takes for each slot, at most.
pub const BYTES: usize = 10 * size_of::<f64>();

/// What the predictor leads to.
pub struct Prediction {
    /// The largest share of a gap or a force that it uses up.
    pub used: Quad,
    /// The weighted sum of its second-order terms.
    pub second_order: Quad,
    /// What correcting those, and then each unit of product, add to the totals that it aimed at.
    pub correction: Vec<Quad>,
    pub per_product: Vec<Quad>,
}

impl<'a> Barrier<'a> {
    /// Until it is started, a lane is idle: its numbers are ordinary, and it has no weight.
    pub fn new(pool: &'a Pool, link: &'a Link) -> Self {
        let (low, high) = link.range(1.0);
        let tiles = || vec![[Quad::splat(1.0); TILE]; pool.tiles.count];
        let bounds = [low, high].map(|end| match end.is_finite() {
            true => Bounds { gaps: tiles(), forces: tiles(), changes: tiles() },
            false => Bounds::default(),
        });
        let (ratios, slopes, moves, masses) = (tiles(), tiles(), tiles(), tiles());
        Self { pool, link, scale: Quad::zero(), ratios, slopes, moves, masses, bounds }
    }

    /// Puts an area of this `scale` in a `lane`, at its design weights and with this `product` at
    /// every bound.
    pub fn start(&mut self, lane: usize, scale: f64, product: f64) {
        self.scale[lane] = scale;
        let place = |weight: f64| {
            let (low, high) = self.link.limits(weight, Quad::splat(scale));
            let (low, high) = (low[0], high[0]);
            let margin = (high - low).min(low.max(1.0)) * 0.25;
            let ratio = (high - margin).min((low + margin).max(1.0));
            let gaps = [ratio - low, high - ratio].map(|gap| gap.clamp(1e-10, 1e100));
            (ratio, gaps, gaps.map(|gap| product / gap))
        };
        let usual = self.link.absolute.is_none().then(|| place(1.0));
        for (tile, weights) in self.pool.tile_weights.iter().enumerate() {
            let places = usual.map_or_else(|| weights.map(place), |usual| [usual; TILE]);
            for (at, place) in places.iter().enumerate() {
                (self.ratios[tile][at][lane], self.moves[tile][at][lane]) = (place.0, 0.0);
            }
            for (side, bounds) in self.bounds.iter_mut().enumerate() {
                let Some((gaps, forces, changes)) = bounds.at_mut(tile) else { continue };
                for (at, place) in places.iter().enumerate() {
                    (gaps[at][lane], forces[at][lane]) = (place.1[side], place.2[side]);
                    changes[at][lane] = 0.0;
                }
            }
        }
    }

    /// The bounds that each ratio has.
    pub fn bounds(&self) -> usize {
        self.bounds.iter().filter(|bounds| !bounds.gaps.is_empty()).count()
    }

    /// Takes the last step, for this `length`, to the point with these `multipliers`. A record stops
    /// short where its product would fall below the `least`. Returns the totals once every pull has
    /// had its effect, the weighted sum of products, and the Hessians.
    pub fn linearize(
        &mut self,
        length: Quad,
        least: Quad,
        multipliers: &[Quad],
        lanes: usize,
    ) -> (Vec<Quad>, Quad, Vec<Mat<f64>>) {
        let Self { pool, link, scale, ratios, slopes, moves, masses, bounds } = self;
        let (mut products, scale) = (Quad::zero(), *scale);
        let totals = pool.tiles.totals(
            multipliers,
            #[inline(always)]
            |tile, predictors| {
                let (ratios, moves) = (&mut ratios[tile], &mut moves[tile]);
                let weights = &pool.tile_weights[tile];
                let [low, high] = &mut *bounds;
                let (mut low, mut high) = (low.at_mut(tile), high.at_mut(tile));
                let (mut stiffness, mut new_gaps) =
                    ([Quad::zero(); TILE], [[Quad::zero(); TILE]; 2]);
                let mut sum = Quad::zero();
                for at in 0..TILE {
                    let mut moved = moves[at] * length;
                    if let Some(low) = &low {
                        moved = moved.max(room(low, at, length, least) * -1.0);
                    }
                    if let Some(high) = &high {
                        moved = moved.min(room(high, at, length, least));
                    }
                    ratios[at] += moved;
                    let (mut stiff, mut product) = (Quad::zero(), Quad::zero());
                    if let Some(low) = &mut low {
                        (stiff, product) = advance(low, at, moved, length, least);
                        new_gaps[0][at] = low.0[at];
                    }
                    if let Some(high) = &mut high {
                        let own = advance(high, at, moved * -1.0, length, least);
                        (stiff, product, new_gaps[1][at]) =
                            (stiff + own.0, product + own.1, high.0[at]);
                    }
                    stiffness[at] = stiff;
                    sum += product * weights[at];
                }
                products += sum;
                let (gradients, curvatures) =
                    distance_terms(link, ratios, &new_gaps, weights, scale);
                let (slopes, masses) = (&mut slopes[tile], &mut masses[tile]);
                each(
                    #[inline(always)]
                    |at| {
                        // A slot without weight stays where it is.
                        let is_used = Quad::splat(if weights[at] > 0.0 { 1.0 } else { 0.0 });
                        let (slope, weight) =
                            (is_used / (curvatures[at] + stiffness[at]), scale * weights[at]);
                        let moved = slope * (predictors[at] - gradients[at]);
                        (slopes[at], moves[at], masses[at]) = (slope, moved, slope * weight);
                        (ratios[at] + moved) * weight
                    },
                )
            },
        );
        (totals, products * scale, pool.cross_products(masses.as_flattened(), lanes))
    }

    /// Follows the predictor's `step` in the multipliers.
    pub fn predict(&mut self, step: &[Quad]) -> Prediction {
        let Self { pool, scale, slopes, moves, masses, bounds, .. } = self;
        let (mut used, mut second_order) = (Quad::zero(), Quad::zero());
        let correction = pool.tiles.totals(
            step,
            #[inline(always)]
            |tile, steps| {
                let (slopes, moves, masses) = (&slopes[tile], &mut moves[tile], &mut masses[tile]);
                let weights = &pool.tile_weights[tile];
                (0..TILE).for_each(
                    #[inline(always)]
                    |at| moves[at] += slopes[at] * steps[at],
                );
                let (mut pulls, mut inverses) = ([Quad::zero(); TILE], [Quad::zero(); TILE]);
                let (mut most, mut sum) = (used, second_order);
                for (bounds, sign) in bounds.iter().zip(SIGNS) {
                    let Some((gaps, forces, _)) = bounds.at(tile) else { continue };
                    for at in 0..TILE {
                        let inverse = Quad::splat(sign) / gaps[at];
                        let share = moves[at] * inverse;
                        most = (share * -1.0).max(share + 1.0).max(most);
                        let force = forces[at] * share * (share + 1.0);
                        sum += force * gaps[at] * weights[at];
                        (pulls[at], inverses[at]) =
                            (pulls[at] + force * sign, inverses[at] + inverse);
                    }
                }
                used.replace_by(most);
                second_order = sum;
                each(
                    #[inline(always)]
                    |at| {
                        let mass = masses[at];
                        masses[at] = mass * inverses[at];
                        mass * pulls[at]
                    },
                )
            },
        );
        let per_product = pool.tiles.scatter(
            #[inline(always)]
            |tile| masses[tile],
        );
        Prediction { used, second_order: second_order * *scale * -1.0, correction, per_product }
    }

    /// Aims every bound at `product`, and follows what the corrector adds to the predictor's `step`.
    /// Returns the largest share of a gap or a force that the whole step uses up.
    pub fn correct(&mut self, product: Quad, step: &[Quad]) -> Quad {
        let Self { pool, slopes, moves, bounds, .. } = self;
        let mut used = Quad::zero();
        pool.tiles.gather(
            step,
            #[inline(always)]
            |tile, mut pulls| {
                let (slopes, moves) = (&slopes[tile], &mut moves[tile]);
                let mut inverses = [[Quad::zero(); TILE]; 2];
                for ((bounds, sign), inverses) in bounds.iter_mut().zip(SIGNS).zip(&mut inverses) {
                    let Some((gaps, forces, aims)) = bounds.at_mut(tile) else { continue };
                    for at in 0..TILE {
                        inverses[at] = Quad::splat(sign) / gaps[at];
                        let share = moves[at] * inverses[at];
                        aims[at] =
                            product * sign * inverses[at] + forces[at] * share * (share + 1.0);
                        pulls[at] += aims[at] * sign;
                    }
                }
                (0..TILE).for_each(
                    #[inline(always)]
                    |at| moves[at] += slopes[at] * pulls[at],
                );
                let mut most = used;
                for (bounds, inverses) in bounds.iter_mut().zip(&inverses) {
                    let Some((_, forces, changes)) = bounds.at_mut(tile) else { continue };
                    for at in 0..TILE {
                        let share = moves[at] * inverses[at];
                        changes[at] = changes[at] - forces[at] * (share + 1.0);
                        most = (share.min(changes[at] / forces[at]) * -1.0).max(most);
                    }
                }
                used.replace_by(most);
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
                let (slopes, weights) = (&self.slopes[tile], &self.pool.tile_weights[tile]);
                each(
                    #[inline(always)]
                    |at| moves[at] * slopes[at] * self.scale * weights[at],
                )
            },
        )
    }
}

/// A tile's gaps, forces and changes.
type TileBounds<'a> = (&'a mut Tile, &'a mut Tile, &'a mut Tile);

impl Bounds {
    #[inline(always)]
    fn at(&self, tile: usize) -> Option<(&Tile, &Tile, &Tile)> {
        Some((self.gaps.get(tile)?, &self.forces[tile], &self.changes[tile]))
    }

    #[inline(always)]
    fn at_mut(&mut self, tile: usize) -> Option<TileBounds<'_>> {
        Some((self.gaps.get_mut(tile)?, &mut self.forces[tile], &mut self.changes[tile]))
    }
}

/// How much of a gap a step of this `length` may use, if the product is to stay above the `least`.
#[inline(always)]
fn room((gaps, forces, changes): &TileBounds, at: usize, length: Quad, least: Quad) -> Quad {
    let force = forces[at].max(forces[at] + changes[at] * length);
    gaps[at] - (least / force).min(gaps[at] * 0.5)
}

/// Widens a gap by `growth`, and moves its force. Returns the bound's stiffness and its product.
#[inline(always)]
fn advance(
    bounds: &mut TileBounds,
    at: usize,
    growth: Quad,
    length: Quad,
    least: Quad,
) -> (Quad, Quad) {
    let (gaps, forces, changes) = bounds;
    let gap = gaps[at] + growth;
    let inverse = Quad::splat(1.0) / gap;
    let force = (forces[at] + changes[at] * length).max((least * inverse).min(forces[at] * 0.5));
    (gaps[at], forces[at]) = (gap, force);
    (force * inverse, force * gap)
}

/// The first and second derivatives of the distance. They are worked out from the gaps, which keep
/// their digits beside a bound.
#[inline(always)]
fn distance_terms(
    link: &Link,
    ratios: &Tile,
    gaps: &[Tile; 2],
    weights: &[f64; TILE],
    scale: Quad,
) -> (Tile, Tile) {
    let one = Quad::splat(1.0);
    let (mut odds, mut curvatures) = ([one; TILE], [one; TILE]);
    if link.distance == Distance::Linear {
        return (
            each(
                #[inline(always)]
                |at| ratios[at] - 1.0,
            ),
            curvatures,
        );
    }
    let (floor, ceiling) = link.ratio;
    for at in 0..TILE {
        let (low, high) = link.limits(weights[at], scale);
        match link.distance {
            Distance::Logit => {
                let (above, below) = (gaps[0][at] + (low - floor), gaps[1][at] - (high - ceiling));
                odds[at] = above / below * ((ceiling - 1.0) / (1.0 - floor));
                curvatures[at] = (above + below) / (above * below);
            }
            _ => {
                odds[at] = gaps[0][at] + low;
                curvatures[at] = one / odds[at];
            }
        }
    }
    (map(odds, ln), curvatures)
}
