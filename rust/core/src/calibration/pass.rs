//! Passes over a pool's patterns, with one area in each lane.

use faer::Mat;

use super::link::{Distance, Link, largest};
use super::packs::{Pack, Quad, Rough, lane_of, side_by_side};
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
    /// all, raking exponentiates the parts, not the patterns, and multiplies.
    Short,
    /// The same in single precision.
    Rough,
}

impl Route {
    /// The quickest that is safe. `is_far` says whether seven digits would do.
    pub fn choose<'a>(
        link: &Link,
        pool: &Pool,
        multipliers: impl Iterator<Item = &'a f64>,
        is_far: bool,
    ) -> Self {
        let is_unbounded = link.ratio.0 <= 0.0 && link.ratio.1 == f64::INFINITY;
        // Factors that are each out of range may still have a moderate product.
        let reach = largest(multipliers) * pool.widest_row;
        let is_short = match link.distance {
            _ if link.absolute.is_some() => false,
            Distance::Linear => true,
            Distance::Raking => is_unbounded && !pool.tiles.has_amounts() && reach < 300.0,
            Distance::Logit => false,
        };
        let most = if link.distance == Distance::Linear { 600.0 } else { 80.0 };
        match is_short {
            true if is_far && reach < most && pool.suits_single_precision => Self::Rough,
            true => Self::Short,
            false => Self::General,
        }
    }

    pub fn lanes(self) -> usize {
        if self == Self::Rough { Rough::LANES } else { Quad::LANES }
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
        let (cells, lanes) = (self.patterns.cells, 0..areas.len());
        if route == Route::Rough {
            let totals =
                self.short_totals::<Rough>(link, &Batch::new(cells, areas), self.rough_weights());
            return lanes.map(|lane| lane_of(&totals, lane)).collect();
        }
        let batch = Batch::new(cells, areas);
        let totals = if route == Route::Short {
            self.short_totals(link, &batch, &self.tile_weights)
        } else {
            self.general_totals(link, &batch)
        };
        lanes.map(|lane| lane_of(&totals, lane)).collect()
    }

    fn general_totals(&self, link: &Link, batch: &Batch) -> Vec<Quad> {
        self.tiles.totals(
            &batch.multipliers,
            #[inline(always)]
            |tile, predictors| {
                let weights = &self.tile_weights[tile];
                weighted(link.factors(&predictors, weights, batch.scale).0, weights)
            },
        )
    }

    fn short_totals<P: Pack>(
        &self,
        link: &Link,
        batch: &Batch<P>,
        weights: &[[P::Number; TILE]],
    ) -> Vec<P> {
        let (low, high) = (P::splat(link.ratio.0), P::splat(link.ratio.1));
        let totals = match link.distance {
            Distance::Linear => self.tiles.totals(
                &batch.multipliers,
                #[inline(always)]
                move |tile, mut values| {
                    for value in &mut values {
                        *value = (*value + P::splat(1.0)).max(low).min(high);
                    }
                    weighted(values, &weights[tile])
                },
            ),
            _ => self.tiles.exponential_totals(
                &batch.multipliers,
                #[inline(always)]
                move |tile, ratios| weighted(ratios, &weights[tile]),
            ),
        };
        totals.into_iter().map(|total| total * batch.scale).collect()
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
