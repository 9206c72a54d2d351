//! Passes over a pool's patterns, with one area in each lane.

use faer::Mat;

use super::link::{Distance, Link, PINNED};
use super::pool::Pool;
use super::quad::{Quad, side_by_side};
use super::tiles::{Tile, each};

/// The areas of one pass.
pub struct Batch {
    pub multipliers: Vec<Quad>,
    pub scale: Quad,
}

impl Batch {
    /// Takes each area's scale and multipliers. Spare lanes get no weight.
    pub fn new<'a, M>(cells: usize, areas: impl Iterator<Item = (f64, M)>) -> Self
    where
        M: IntoIterator<Item = &'a f64>,
    {
        let mut scale = Quad::ZERO;
        let points = areas.enumerate().map(|(lane, area)| {
            scale.0[lane] = area.0;
            area.1
        });
        Self { multipliers: side_by_side(cells, points), scale }
    }
}

/// How to compute an area's totals. It depends on that area alone, so that its bits do too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Route {
    /// The linear distance: add the parts and clamp.
    Clamp,
    /// Raking: exponentiate the parts, not the patterns, and multiply.
    Product,
    General,
}

impl Route {
    pub fn choose<'a>(
        link: &Link,
        pool: &Pool,
        multipliers: impl Iterator<Item = &'a f64>,
    ) -> Self {
        let is_unbounded = link.ratio.0 <= 0.0 && link.ratio.1 == f64::INFINITY;
        match link.distance {
            _ if link.absolute.is_some() => Self::General,
            Distance::Linear => Self::Clamp,
            Distance::Raking if is_unbounded && !pool.tiles.has_amounts() => {
                // Factors that are each out of range may still have a moderate product.
                let moderate = |&m: &f64| m == PINNED || m.abs() * pool.widest_row < 300.0;
                if { multipliers }.all(moderate) { Self::Product } else { Self::General }
            }
            _ => Self::General,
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
        self.tiles.gather(
            &batch.multipliers,
            #[inline(always)]
            |tile, predictors| {
                let (factors, slopes) =
                    link.factors(&predictors, &self.tile_weights[tile], batch.scale);
                visit(tile, factors, slopes);
            },
        );
    }

    /// The weighted total of each cell.
    pub fn totals(&self, link: &Link, batch: &Batch, route: Route) -> Vec<Quad> {
        let weights = self.tile_weights.as_slice();
        let (low, high) = (Quad::splat(link.ratio.0), Quad::splat(link.ratio.1));
        let mut totals = match route {
            Route::Clamp => self.tiles.totals(
                &batch.multipliers,
                #[inline(always)]
                |tile, values| {
                    let weights = &weights[tile];
                    each(
                        #[inline(always)]
                        |at| (values[at] + 1.0).max(low).min(high) * weights[at],
                    )
                },
            ),
            Route::Product => self.tiles.exponential_totals(
                &batch.multipliers,
                #[inline(always)]
                |tile, ratios| {
                    let weights = &weights[tile];
                    each(
                        #[inline(always)]
                        |at| ratios[at] * weights[at],
                    )
                },
            ),
            Route::General => {
                return self.tiles.totals(
                    &batch.multipliers,
                    #[inline(always)]
                    |tile, predictors| {
                        let weights = &weights[tile];
                        let factors = link.factors(&predictors, weights, batch.scale).0;
                        each(
                            #[inline(always)]
                            |at| factors[at] * weights[at],
                        )
                    },
                );
            }
        };
        totals.iter_mut().for_each(|total| *total = *total * batch.scale);
        totals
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
