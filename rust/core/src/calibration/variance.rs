//! The linearised variance of estimates from calibrated weights.
//!
//! Calibration fixes the tables' totals, so only the residuals from each domain's own regression on
//! the tables vary from sample to sample (Deville, 1999).

use super::estimate::{Job, Measure, Scratch};
use super::packs::{Pack, Quad, WIDTH, lane_of, side_by_side};
use super::regression::Regressions;
use super::tiles::Tile;
use super::view::{Row, View};
use crate::lanes::vectorized;

impl Job<'_> {
    /// For each pool, the domains' regressions on their fixed cells, if variances are wanted.
    pub fn regressions<'v>(
        &'v self,
        view: &'v View,
        batch: &[usize],
        scratch: &[Scratch],
    ) -> Vec<Regressions<'v>> {
        let (Some(fixed), cells) = (self.domains.fixed, self.calibrator.cells()) else {
            return Vec::new();
        };
        let of_pool = view.pools.iter().map(|(pool, tiles)| {
            let fixed = batch.iter().map(|domain| &fixed[domain * cells..][..cells]).collect();
            let mut regressions = Regressions::new(pool, fixed);
            if view.pools.len() == 1 {
                let slopes: Vec<_> = scratch.iter().map(|s| &s.slopes[tiles.clone()]).collect();
                regressions.prepare(&self.calibrator.link, &slopes, self.measures.len());
            }
            regressions
        });
        of_pool.collect()
    }

    /// For each half of a batch, the design variance of the weighted residuals of one measure's
    /// influence values, and their weighted squares.
    pub fn variances(
        &self,
        view: &View,
        index: usize,
        figures: &[[Quad; 4]],
        regressions: &mut [Regressions],
        scratch: &mut [Scratch],
    ) -> Vec<(Quad, Quad)> {
        let (measure, mut squares) =
            ((&self.measures[index], &view.columns[index][..]), Vec::new());
        for (figures, Scratch { slopes, outcomes, influence, .. }) in
            figures.iter().zip(&mut *scratch)
        {
            outcomes.clear();
            outcomes.resize(view.tiles, Tile::default());
            let (slopes, outcomes) = (slopes.as_flattened(), outcomes.as_flattened_mut());
            let sum = fold_influence(
                view,
                measure,
                figures,
                influence,
                Quad::zero(),
                #[inline(always)]
                |sum: Quad, row: &Row, influence: Quad| {
                    let weighted = slopes[row.slot as usize] * row.weight * influence;
                    outcomes[row.slot as usize] += weighted;
                    sum + weighted * influence
                },
            );
            squares.extend(sum.lanes());
        }
        for ((pool, tiles), regressions) in view.pools.iter().zip(regressions) {
            let mut sides = Vec::new();
            for Scratch { outcomes, .. } in &*scratch {
                let outcomes = &outcomes[tiles.clone()];
                let totals = pool.tiles.scatter(
                    #[inline(always)]
                    |tile| outcomes[tile],
                );
                sides.extend((0..WIDTH).map(|lane| lane_of(&totals, lane)));
            }
            let slopes: Vec<_> = scratch.iter().map(|s| &s.slopes[tiles.clone()]).collect();
            regressions.solve(&slopes, &squares, &mut sides);
            for (coefficients, scratch) in sides.chunks(WIDTH).zip(&mut *scratch) {
                let fitted = &mut scratch.outcomes[tiles.clone()];
                pool.tiles.gather(
                    &side_by_side(self.calibrator.cells(), coefficients),
                    #[inline(always)]
                    |tile, values| fitted[tile] = values,
                );
            }
        }
        let of_half = |(figures, scratch): (&[Quad; 4], &Scratch)| {
            let (factors, fitted) =
                (scratch.factors.as_flattened(), scratch.outcomes.as_flattened());
            let sums = fold_influence(
                view,
                measure,
                figures,
                &scratch.influence,
                [Quad::zero(); 5],
                #[inline(always)]
                |sums: [Quad; 5], row: &Row, influence: Quad| {
                    let [mut variance, residuals, mut cluster, mut sum, mut squares] = sums;
                    let residual = influence - fitted[row.slot as usize];
                    let weighted = factors[row.slot as usize] * row.weight * residual;
                    cluster += weighted;
                    if row.ends_cluster {
                        sum += cluster;
                        squares += cluster * cluster;
                        cluster = Quad::zero();
                    }
                    if let Some(stratum) = row.ends_stratum {
                        variance += (squares - sum * sum * self.sample.centering[stratum as usize])
                            * self.sample.scale[stratum as usize];
                        (sum, squares) = (Quad::zero(), Quad::zero());
                    }
                    [variance, residuals + weighted * residual, cluster, sum, squares]
                },
            );
            (sums[0], sums[1])
        };
        figures.iter().zip(&*scratch).map(of_half).collect()
    }
}

/// Folds the rows with their influence values. Those of an ordered measure are `given`.
#[inline(always)]
fn fold_influence<T>(
    view: &View,
    (measure, columns): (&Measure, &[[f64; 3]]),
    &[value, denominator, ..]: &[Quad; 4],
    given: &[Quad],
    start: T,
    mut add: impl FnMut(T, &Row, Quad) -> T,
) -> T {
    let defined = |lane: usize, x: f64| if value[lane].is_finite() { x } else { 0.0 };
    let scale = Quad::from_fn(|lane| defined(lane, 1.0 / denominator[lane]));
    let center = Quad::from_fn(|lane| defined(lane, value[lane] / denominator[lane]));
    vectorized(
        #[inline(always)]
        move || {
            let mut state = start;
            for (row, &[above, below, _]) in view.rows.iter().zip(columns) {
                let influence = match measure {
                    Measure::Ratio { .. } => scale * above - center * below,
                    Measure::Ordered { .. } => given[row.record as usize],
                };
                state = add(state, row, influence);
            }
            state
        },
    )
}
