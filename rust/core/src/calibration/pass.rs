//! Passes over a pool's patterns, with one area in each lane.

use faer::Mat;

use super::link::{Distance, Link, largest};
use super::packs::{
    Instructions, Pack, Plain, Quad, Rough, WIDTH, lane_of, named_instructions, side_by_side,
};
use super::pool::Pool;
use super::tiles::{TILE, Tile, each, weighted};

/// The areas of one pass.
pub struct Batch<P = Quad> {
    pub multipliers: Vec<P>,
    pub scale: P,
}

impl<P: Pack> Batch<P> {
    /// Takes each area's scale and multipliers. Spare lanes get no weight.
    pub fn new<'a, M>(cells: usize, areas: impl Iterator<Item = (f64, M)>) -> Self
    where
        M: IntoIterator<Item = &'a f64>,
    {
        let mut scale = P::zero();
        let points = areas.enumerate().map(|(lane, area)| {
            scale.set(lane, area.0);
            area.1
        });
        Self { multipliers: side_by_side(cells, points), scale }
    }
}

/// How to compute an area's totals. It depends on that area alone, so that its bits do too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Route {
    General,
    /// With no bounds but the ratio's, the linear distance adds the parts and clamps. With none at
    /// all, raking exponentiates the entries, not the patterns, and multiplies.
    Short,
    /// The same in single precision.
    Rough,
}

impl Route {
    /// The quickest that is safe. `is_far` says whether seven digits would do.
    pub fn choose(link: &Link, pool: &Pool, multipliers: [&[f64]; 2], is_far: bool) -> Self {
        let loose_bound =
            multipliers.map(largest).into_iter().fold(0.0, f64::max) * pool.widest_row;
        let is_within =
            |most| loose_bound < most || pool.largest_predictor(&multipliers.concat()) < most;
        let is_short = match link.distance {
            _ if link.absolute.is_some() => false,
            Distance::Linear => true,
            // Factors that are each out of range may still have a moderate product.
            _ => link.is_plain_raking() && !pool.tiles.has_amounts() && is_within(600.0),
        };
        let most = if link.distance == Distance::Linear { 600.0 } else { 80.0 };
        match is_short {
            true if is_far && pool.suits_single_precision && is_within(most) => Self::Rough,
            true => Self::Short,
            false => Self::General,
        }
    }
}

impl Pool {
    /// Calls `visit` with each tile, its weights over their design weights, and the derivatives of
    /// those with respect to their predictors.
    #[inline(always)]
    pub fn each_factor(
        &self,
        link: &Link,
        batch: &Batch,
        mut visit: impl FnMut(usize, Tile, Tile),
    ) {
        self.sweep_factors::<false>(
            link,
            batch,
            #[inline(always)]
            |tile, factors, slopes| {
                visit(tile, factors, slopes);
                factors
            },
        );
    }

    /// The same, and if it `SCATTERS`, each cell's total under the weights that `visit` returns.
    #[inline(always)]
    pub fn sweep_factors<const SCATTERS: bool>(
        &self,
        link: &Link,
        batch: &Batch,
        mut visit: impl FnMut(usize, Tile, Tile) -> Tile,
    ) -> Vec<Quad> {
        let Batch { multipliers, scale } = batch;
        let is_short: [bool; WIDTH] = std::array::from_fn(|lane| {
            Route::choose(link, self, [&lane_of(multipliers, lane), &[]], false) == Route::Short
        });
        let (is_linear, scale) = (link.distance == Distance::Linear, *scale);
        if let Some(with) = named_instructions().filter(|_| is_short == [true; WIDTH]) {
            if !is_linear {
                return self.tiles.sweep::<Quad, true, true, SCATTERS>(
                    with,
                    multipliers,
                    #[inline(always)]
                    move |tile, mut factors| {
                        factors.iter_mut().for_each(
                            #[inline(always)]
                            |factor| *factor = with.mul(*factor, scale),
                        );
                        visit(tile, factors, factors)
                    },
                );
            }
            let (low, high) = (Quad::splat(link.ratio.0), Quad::splat(link.ratio.1));
            return self.tiles.sweep::<Quad, true, false, SCATTERS>(
                with,
                multipliers,
                #[inline(always)]
                move |tile, predictors| {
                    let (mut factors, mut slopes) = (predictors, predictors);
                    for at in 0..TILE {
                        let ratio = with.add(predictors[at], Quad::splat(1.0));
                        let held = with.clamp(ratio, low, high);
                        (factors[at], slopes[at]) =
                            (with.mul(held, scale), scale.where_equal(held, ratio));
                    }
                    visit(tile, factors, slopes)
                },
            );
        }
        // An area's bits must not depend on the areas beside it, so those that can multiply do.
        let products =
            if is_linear || is_short == [false; WIDTH] { Vec::new() } else { self.products(batch) };
        self.tiles.sweep::<Quad, true, false, SCATTERS>(
            Plain,
            multipliers,
            #[inline(always)]
            |tile, predictors| {
                let (mut factors, mut slopes) =
                    link.factors(&predictors, &self.tile_weights[tile], scale);
                if let Some(products) = products.get(tile) {
                    take_lanes(is_short, products, [&mut factors, &mut slopes]);
                }
                visit(tile, factors, slopes)
            },
        )
    }

    /// Raking's factors by the short route.
    fn products(&self, batch: &Batch) -> Vec<Tile> {
        let mut products = Vec::with_capacity(self.tiles.count);
        self.tiles.sweep::<Quad, true, true, false>(Plain, &batch.multipliers, |_, ratios| {
            products.push(each(|at| ratios[at] * batch.scale));
            ratios
        });
        products
    }

    /// The weighted total of each cell in each of `areas`, given its scale and multipliers.
    pub fn totals<'a, M>(
        &self,
        link: &Link,
        route: Route,
        areas: impl ExactSizeIterator<Item = (f64, M)>,
    ) -> Vec<Vec<f64>>
    where
        M: IntoIterator<Item = &'a f64>,
    {
        match (route, named_instructions()) {
            (Route::General, _) => {
                let (lanes, batch) = (0..areas.len(), Batch::new(self.patterns.cells, areas));
                let totals = self.general_totals(link, &batch);
                lanes.map(|lane| lane_of(&totals, lane)).collect()
            }
            (Route::Short, Some(with)) => {
                self.short_totals::<Quad, M>(with, link, areas, &self.tile_weights)
            }
            (Route::Short, None) => {
                self.short_totals::<Quad, M>(Plain, link, areas, &self.tile_weights)
            }
            (Route::Rough, Some(with)) => {
                self.short_totals::<Rough, M>(with, link, areas, self.rough_weights())
            }
            (Route::Rough, None) => {
                self.short_totals::<Rough, M>(Plain, link, areas, self.rough_weights())
            }
        }
    }

    fn general_totals(&self, link: &Link, batch: &Batch) -> Vec<Quad> {
        self.tiles.totals(
            &batch.multipliers,
            #[inline(always)]
            |tile, predictors| {
                let weights = &self.tile_weights[tile];
                weighted(Plain, link.factors(&predictors, weights, batch.scale).0, weights)
            },
        )
    }

    fn short_totals<'a, P: Pack, M: IntoIterator<Item = &'a f64>>(
        &self,
        with: impl Instructions<P>,
        link: &Link,
        areas: impl ExactSizeIterator<Item = (f64, M)>,
        weights: &[[P::Number; TILE]],
    ) -> Vec<Vec<f64>> {
        let (lanes, batch) = (0..areas.len(), Batch::<P>::new(self.patterns.cells, areas));
        let (low, high) = (P::splat(link.ratio.0), P::splat(link.ratio.1));
        let mut totals = match link.distance {
            Distance::Linear => self.tiles.sweep::<P, true, false, true>(
                with,
                &batch.multipliers,
                #[inline(always)]
                move |tile, mut values| {
                    for value in &mut values {
                        *value = with.clamp(with.add(*value, P::splat(1.0)), low, high);
                    }
                    weighted(with, values, &weights[tile])
                },
            ),
            _ => self.tiles.sweep::<P, true, true, true>(
                with,
                &batch.multipliers,
                #[inline(always)]
                move |tile, ratios| weighted(with, ratios, &weights[tile]),
            ),
        };
        totals.iter_mut().for_each(|total| *total = *total * batch.scale);
        lanes.map(|lane| lane_of(&totals, lane)).collect()
    }

    /// The Hessian of each of the batch's first `lanes` areas, with `damping` times the one at the
    /// design weights added. That holds back a step's effect on the weights, and nothing else.
    pub fn curvatures(
        &self,
        link: &Link,
        batch: &Batch,
        damping: Quad,
        lanes: usize,
    ) -> Vec<Mat<f64>> {
        let floor = damping * batch.scale * link.first_slope();
        let mut masses = Vec::with_capacity(self.tiles.count);
        self.each_factor(
            link,
            batch,
            #[inline(always)]
            |tile, _, slopes| {
                let weights = &self.tile_weights[tile];
                masses.push(each(
                    #[inline(always)]
                    |at| (slopes[at] + floor) * weights[at],
                ));
            },
        );
        self.cross_products(masses.as_flattened(), lanes)
    }
}

/// Copies the `wanted` lanes of `from` into both tiles.
#[inline(never)]
fn take_lanes(wanted: [bool; WIDTH], from: &Tile, to: [&mut Tile; 2]) {
    for (to, from) in to.into_iter().flat_map(|tile| tile.iter_mut().zip(from)) {
        (0..WIDTH).filter(|&lane| wanted[lane]).for_each(|lane| to[lane] = from[lane]);
    }
}
