//! A primal-dual interior point method (Mehrotra, 1992), for the units that a descent cannot settle.
//!
//! In a wide box the problem is nearly a linear programme, and the dual has a kink wherever a weight
//! meets its bound. Here the weights and the multipliers stay strictly inside their bounds, so a
//! step sees every kink coming. The force that a wall exerts on a multiplier is its cell's error.
//! All the units under one root move together, each eliminated into its parent.

use faer::Mat;
use rayon::prelude::*;

use super::barrier::{Barrier, SIGNS};
use super::cohort::{Cohort, Path, Team, Unit};
use super::newton::eliminate;
use super::packs::{Pack, Quad, WIDTH, lane_of, side_by_side};
use super::pass::Route;
use super::walls::Side;
use crate::Result;
use crate::dense::{Factor, add_scaled, dot};

const MOST_STEPS: usize = 150;
/// The least and the most that a step leaves of the way to the nearest bound.
const MARGIN: (f64, f64) = (1e-4, 5e-3);
/// Of thousands of records some always meet a bound early. So a step goes this many times as far as
/// they allow, and they stop where their product is this share of the mean.
const OVERRUN: f64 = 2.0;
const LEAST_PRODUCT: f64 = 0.6;
/// Below this mean product, the multipliers alone give nearly the same weights.
const NEAR: f64 = 1e-5;
/// Steps without a new best after which the limit of precision is taken to be reached.
const PATIENCE: u32 = 4;

impl<'a> Cohort<'a> {
    pub fn step(&mut self, teams: &mut [Team<'a>]) -> Result<()> {
        let hessians = self.linearize(teams)?;
        if self.paths.iter().any(|path| path.steps == 0) {
            self.press_walls();
        }
        self.paths.iter_mut().for_each(|path| path.steps += 1);
        self.factorize(hessians);
        self.record(teams)?;
        if self.paths.iter().any(|path| !path.is_done) {
            let predictions = self.predict(teams)?;
            self.correct(teams, predictions)?;
        }
        Ok(())
    }

    /// Runs `work` on each team that is still going. It gives a result a lane, and this one a unit.
    fn each_team<T: Send>(
        &self,
        teams: &mut [Team<'a>],
        work: impl Fn(&mut Barrier<'a>, &[&Unit]) -> Vec<T> + Sync,
    ) -> Result<Vec<(usize, T)>> {
        let results: Vec<Vec<(usize, T)>> = teams
            .par_iter_mut()
            .map(|Team { members, barrier }| {
                self.problem.control.check()?;
                let units: Vec<&Unit> = members.iter().map(|&at| &self.units[at]).collect();
                let results = members.iter().copied().zip(work(barrier, &units));
                Ok(results.filter(|&(at, _)| !self.paths[self.units[at].root].is_done).collect())
            })
            .collect::<Result<_>>()?;
        Ok(results.into_iter().flatten().collect())
    }

    /// A figure of each unit's path, side by side.
    fn of_paths(&self, units: &[&Unit], figure: impl Fn(&Path) -> f64) -> Quad {
        Quad::from_fn(|lane| units.get(lane).map_or(0.0, |unit| figure(&self.paths[unit.root])))
    }

    /// Starts the way up, from the areas' `totals`.
    fn set_totals(&mut self, totals: impl IntoIterator<Item = (usize, Vec<f64>)>) {
        self.units.iter_mut().for_each(|unit| unit.vector.fill(0.0));
        totals.into_iter().for_each(|(at, totals)| self.units[at].vector = totals);
    }

    /// Returns each area's Hessian.
    fn linearize(&mut self, teams: &mut [Team<'a>]) -> Result<Vec<Option<Mat<f64>>>> {
        let results = self.each_team(teams, |barrier, units| {
            let (length, points) =
                (self.of_paths(units, |path| path.length), packed(units, |unit| &unit.point));
            let least = self.of_paths(units, |path| path.least);
            let (totals, products, hessians) =
                barrier.linearize(length, least, &points, units.len());
            let of_lane = |(lane, hessian)| (lane_of(&totals, lane), products[lane], hessian);
            hessians.into_iter().enumerate().map(of_lane).collect()
        })?;
        self.paths.iter_mut().for_each(|path| path.product = 0.0);
        let (mut hessians, mut all_totals) = (vec![None; self.units.len()], Vec::new());
        for (at, (totals, products, hessian)) in results {
            self.paths[self.units[at].root].product += products;
            self.units[at].node.passes += 1;
            hessians[at] = Some(hessian);
            all_totals.push((at, totals));
        }
        self.set_totals(all_totals);
        Ok(hessians)
    }

    fn factorize(&mut self, mut hessians: Vec<Option<Mat<f64>>>) {
        for (at, unit) in self.units.iter_mut().enumerate() {
            unit.factor = None;
            let Some(hessian) = hessians[at].take() else { continue };
            let own = unit.target.len();
            let mut stiffness: Vec<f64> = (0..own).map(|j| 1e-13 * hessian[(j, j)].abs()).collect();
            for (j, sides) in &unit.walls {
                for side in sides {
                    stiffness[*j] += side.force / side.gap;
                    self.paths[unit.root].product += side.force * side.gap;
                }
            }
            let known = (0..own).filter(|&j| !unit.target[j].is_nan()).collect();
            let factor = unit.factor.insert(Factor::new(&hessian, known, |j| stiffness[j]));
            if let Some(parent) = unit.parent {
                let coarser = hessian.ncols() - own;
                let sum = hessians[parent].get_or_insert_with(|| Mat::zeros(coarser, coarser));
                unit.response = eliminate(&hessian, factor, sum);
            }
        }
        self.paths.iter_mut().for_each(|path| path.product /= path.weight);
    }

    /// Replaces the totals by the step that takes them to what `wanted` makes of a unit's target,
    /// and to each wall's `force` beyond that.
    fn solve(&mut self, wanted: f64, force: impl Fn(&Side) -> f64) {
        for at in 0..self.units.len() {
            let (below, above) = self.units.split_at_mut(at + 1);
            let Unit { factor: Some(factor), vector, target, walls, parent, response, .. } =
                &mut below[at]
            else {
                continue;
            };
            let (own, coarser) = vector.split_at_mut(target.len());
            for (total, target) in own.iter_mut().zip(target) {
                *total = if target.is_nan() { 0.0 } else { wanted * *target - *total };
            }
            walls.iter().for_each(|(j, sides)| own[*j] += force(&sides[0]) - force(&sides[1]));
            if let Some(parent) = parent {
                for ((sum, total), response) in
                    above[*parent - at - 1].vector.iter_mut().zip(coarser).zip(response)
                {
                    *sum += *total - dot(response, own);
                }
            }
            factor.solve(own);
        }
        for at in (0..self.units.len()).rev() {
            let (below, above) = self.units.split_at_mut(at + 1);
            let Unit { vector, target, parent: Some(parent), response, .. } = &mut below[at] else {
                continue;
            };
            let (own, coarser) = vector.split_at_mut(target.len());
            coarser.copy_from_slice(&above[*parent - at - 1].vector);
            response
                .iter()
                .zip(coarser)
                .for_each(|(response, change)| add_scaled(*change, response, own));
        }
    }

    /// Finds how far a step straight for the solution could go. Returns what correcting it, and
    /// each unit of product, add to each area's totals.
    fn predict(&mut self, teams: &mut [Team<'a>]) -> Result<Vec<(usize, [Vec<f64>; 2])>> {
        self.solve(1.0, |_| 0.0);
        let results = self.each_team(teams, |barrier, units| {
            let found = barrier.predict(&packed(units, |unit| &unit.vector));
            let additions =
                |lane| [lane_of(&found.correction, lane), lane_of(&found.per_product, lane)];
            (0..units.len())
                .map(|lane| (found.used[lane], found.second_order[lane], additions(lane)))
                .collect()
        })?;
        self.paths.iter_mut().for_each(|path| (path.used, path.second_order) = (1.0, 0.0));
        for &(at, (used, second_order, _)) in &results {
            let path = &mut self.paths[self.units[at].root];
            (path.used, path.second_order) =
                (path.used.max(used), path.second_order + second_order);
        }
        self.each_wall(|path, side, change, _| {
            path.used = path.used.max(side.predict(change));
            path.second_order += side.pending;
        });
        Ok(results.into_iter().map(|(at, found)| (at, found.2)).collect())
    }

    /// Steps towards products that are smaller the further the predictor got.
    fn correct(
        &mut self,
        teams: &mut [Team<'a>],
        additions: Vec<(usize, [Vec<f64>; 2])>,
    ) -> Result<()> {
        let before: Vec<f64> = self.paths.iter().map(|path| path.product).collect();
        for path in &mut self.paths {
            let length = path.used.recip();
            let left =
                1.0 - length + length * length * path.second_order / (path.weight * path.product);
            path.product *= left.clamp(1e-3, 1.0).powi(3);
            path.reach = 1.0 - (0.1 * left).clamp(MARGIN.0, MARGIN.1);
            path.used = path.reach;
        }
        let predictors: Vec<Vec<f64>> = self.units.iter().map(|unit| unit.vector.clone()).collect();
        let added = |(at, [mut totals, per_product]): (usize, [Vec<f64>; 2])| {
            add_scaled(self.paths[self.units[at].root].product, &per_product, &mut totals);
            (at, totals)
        };
        self.set_totals(additions.into_iter().map(added).collect::<Vec<_>>());
        self.each_wall(|path, side, _, weight| side.aim(path.product * weight));
        self.solve(0.0, |side| side.pending);
        let used = self.each_team(teams, |barrier, units| {
            let product = self.of_paths(units, |path| path.product);
            barrier.correct(product, &packed(units, |unit| &unit.vector)).to_vec()
        })?;
        for (unit, predictor) in self.units.iter_mut().zip(predictors) {
            add_scaled(1.0, &predictor, &mut unit.vector);
        }
        for (at, used) in used {
            let path = &mut self.paths[self.units[at].root];
            path.used = path.used.max(used / OVERRUN);
        }
        self.each_wall(|path, side, change, _| path.used = path.used.max(side.correct(change)));
        for (path, before) in self.paths.iter_mut().zip(before) {
            path.length = if path.is_done { 0.0 } else { path.reach / path.used };
            path.least = LEAST_PRODUCT * (before + path.length * (path.product - before));
        }
        self.each_wall(|path, side, change, _| side.advance(change, path.length));
        for unit in &mut self.units {
            add_scaled(self.paths[unit.root].length, &unit.vector, &mut unit.point);
        }
        Ok(())
    }

    /// Calls `visit` with each wall, the step's change in its gap, and its weight.
    fn each_wall(&mut self, mut visit: impl FnMut(&mut Path, &mut Side, f64, f64)) {
        for unit in &mut self.units {
            for (j, sides) in &mut unit.walls {
                for (side, sign) in sides.iter_mut().zip(SIGNS) {
                    visit(
                        &mut self.paths[unit.root],
                        side,
                        sign * unit.vector[*j],
                        unit.wall_weight,
                    );
                }
            }
        }
    }

    /// Keeps the multipliers if they alone give the best weights so far, and ends finished paths.
    fn record(&mut self, teams: &mut [Team<'a>]) -> Result<()> {
        let is_due = |path: &Path| {
            !path.is_done
                && (path.steps >= MOST_STEPS
                    || path.best.is_finite()
                    || path.product.is_nan()
                    || path.product < NEAR)
        };
        if !self.paths.iter().any(is_due) {
            return Ok(());
        }
        let problem = self.problem;
        let results = self.each_team(teams, |barrier, units| {
            let points =
                units.iter().map(|unit| (problem.targets.scale[unit.node.unit], &unit.point));
            let totals = problem.pool(units[0].node).totals(
                &problem.calibrator.link,
                Route::General,
                points,
            );
            let bend = barrier.bend(&packed(units, |unit| &unit.point));
            totals.into_iter().zip((0..WIDTH).map(|lane| lane_of(&bend, lane))).collect()
        })?;
        let mut totals: Vec<Vec<f64>> =
            self.units.iter().map(|unit| vec![0.0; unit.point.len()]).collect();
        let mut bends = Vec::new();
        for (at, (own, bend)) in results {
            totals[at] = own;
            bends.push((at, bend));
        }
        self.sum_up(&mut totals);
        // The path's tangent, as the box widens, is the point less this step.
        let pulled: Vec<Vec<f64>> = self.units.iter().map(|unit| unit.vector.clone()).collect();
        self.set_totals(bends);
        self.solve(0.0, |side| -side.force);

        let mut misfits = vec![0.0; self.paths.len()];
        for (unit, totals) in self.units.iter().zip(&totals) {
            let mut errors: Vec<f64> =
                totals.iter().zip(&unit.target).map(|(a, b)| a - b).collect();
            for (j, [low, high]) in &unit.walls {
                // Only a wall that the multiplier has reached excuses an error.
                let has_reached = low.gap.min(high.gap) < 1e-3 * low.gap.max(high.gap);
                errors[*j] -= if has_reached { low.force - high.force } else { 0.0 };
            }
            let known = errors.iter().zip(&unit.target).filter(|pair| !pair.1.is_nan());
            let share = self.paths[unit.root].tolerance / problem.tolerance(unit.node);
            let misfit = known.map(|pair| pair.0.abs()).sum::<f64>() * share;
            misfits[unit.root] =
                f64::max(misfits[unit.root], if misfit.is_nan() { f64::MAX } else { misfit });
        }
        for (unit, totals) in self.units.iter_mut().zip(totals) {
            let path = &self.paths[unit.root];
            if is_due(path) && misfits[unit.root] < path.best {
                let own = unit.target.len();
                unit.node.multipliers = unit.point[..own].to_vec();
                unit.node.prices =
                    (0..own).map(|j| (unit.point[j] + unit.vector[j]) / path.width).collect();
                problem.note_totals(unit.node, &totals);
                unit.node.totals = totals;
            }
        }
        self.units.iter_mut().zip(pulled).for_each(|(unit, totals)| unit.vector = totals);
        for (path, misfit) in self.paths.iter_mut().zip(misfits).filter(|pair| is_due(pair.0)) {
            path.idle = if misfit < 0.7 * path.best { 0 } else { path.idle + 1 };
            path.best = path.best.min(misfit);
            let is_stuck = path.idle >= PATIENCE && path.product < NEAR * NEAR
                || path.product < 1e-40
                || path.steps >= MOST_STEPS;
            path.is_done = misfit <= 0.2 * path.tolerance || is_stuck || path.product.is_nan();
        }
        Ok(())
    }
}

fn packed<'u>(units: &[&'u Unit], vector: impl Fn(&'u Unit) -> &'u Vec<f64>) -> Vec<Quad> {
    side_by_side(units[0].point.len(), units.iter().map(|unit| vector(unit)))
}
