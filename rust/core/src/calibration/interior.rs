//! A primal-dual interior point method (Mehrotra, 1992), for the units that a descent cannot settle.
//!
//! In a wide box the problem is nearly a linear programme, and the dual has a kink wherever a weight
//! meets its bound. Here the weights and the multipliers stay strictly inside their bounds, so a
//! step sees every kink coming. The force that a wall exerts on a multiplier is its cell's error.
//! All the units under one root move together, each eliminated into its parent.

use faer::Mat;
use rayon::prelude::*;

use super::barrier::{BYTES, Barrier, SIGNS, Side};
use super::newton::eliminate;
use super::packs::{Pack, Quad, WIDTH, lane_of, side_by_side};
use super::pass::Route;
use super::problem::{Node, Problem};
use crate::Result;
use crate::dense::{Factor, add_scaled, dot};

/// The most that one root's state may take.
const MOST_BYTES: usize = 1 << 29;
const MOST_STEPS: usize = 150;
/// The share of the way to the nearest bound that a step goes.
const REACH: f64 = 0.995;
/// Below this mean product, the multipliers alone give nearly the same weights.
const NEAR: f64 = 1e-5;
/// Steps without a new best after which the limit of precision is taken to be reached.
const PATIENCE: u32 = 4;

/// A node that is not empty. Children come before their parents.
struct Unit<'a> {
    node: &'a mut Node,
    parent: Option<usize>,
    root: usize,
    target: Vec<f64>,
    point: Vec<f64>,
    /// The cells that have walls, and those.
    walls: Vec<(usize, [Side<f64>; 2])>,
    /// What a wall's product counts for: as much as that of an average pattern.
    wall_weight: f64,
    factor: Option<Factor>,
    response: Vec<Vec<f64>>,
    /// Over its own cells and all coarser ones: totals on the way up, and a step on the way down.
    vector: Vec<f64>,
}

/// One root's progress.
#[derive(Clone, Default)]
struct Path {
    /// The box's half-width for a unit of importance.
    width: f64,
    tolerance: f64,
    /// The sum of the bounds' weights, and the weighted mean of their products.
    weight: f64,
    product: f64,
    /// The largest share of a gap or a force that a whole step would use up.
    used: f64,
    second_order: f64,
    length: f64,
    best: f64,
    idle: u32,
    is_done: bool,
}

/// Up to four areas of one pool.
struct Team<'a> {
    members: Vec<usize>,
    barrier: Barrier<'a>,
}

struct Cohort<'a> {
    problem: &'a Problem<'a>,
    units: Vec<Unit<'a>>,
    paths: Vec<Path>,
}

impl Problem<'_> {
    pub fn suits_interior(&self, root: &Node) -> bool {
        let matrices = 3 * size_of::<f64>() * self.calibrator.cells().pow(2);
        let bytes = |area: &&Node| BYTES * self.pool(area).tiles.slots() + matrices;
        root.level == 0 || root.areas().iter().map(bytes).sum::<usize>() <= MOST_BYTES
    }

    /// Fits and prices `roots`, in the widest box that keeps their tolerance, times `stretch`.
    pub fn fit_from_inside(&self, roots: &mut [Node], stretch: f64) -> Result<()> {
        let most = self.importance().1;
        let path = |root: &Node| {
            let tolerance = self.tolerance(root);
            let largest = root
                .areas()
                .iter()
                .map(|area| area.size / self.tolerance(area))
                .fold(0.0, f64::max);
            let width = ((1e14 / largest).clamp(1e3, 1e5) * stretch).min(1e8) / most;
            Path { width, tolerance, best: f64::INFINITY, ..Path::default() }
        };
        let paths: Vec<Path> = roots.iter().map(path).collect();
        let (mut nodes, mut parents) = (Vec::new(), Vec::new());
        roots.iter_mut().for_each(|root| take_apart(root, &mut nodes, &mut parents));
        let mut cohort = Cohort::new(self, &mut nodes, &parents, paths);
        cohort.run()?;
        // The nodes go back in the order in which they were taken.
        let mut nodes = nodes.into_iter();
        roots.iter_mut().for_each(|root| put_back(root, &mut nodes));
        Ok(())
    }
}

/// Lists copies of the nodes that are not empty, without their children, and each one's parent.
fn take_apart(node: &mut Node, nodes: &mut Vec<Node>, parents: &mut Vec<Option<usize>>) {
    if node.size > 0.0 {
        let (mut children, first) = (std::mem::take(&mut node.children), nodes.len());
        children.iter_mut().for_each(|child| take_apart(child, nodes, parents));
        parents[first..].iter_mut().for_each(|parent| *parent = parent.or(Some(nodes.len())));
        nodes.push(node.clone());
        parents.push(None);
        node.children = children;
    }
}

fn put_back(node: &mut Node, nodes: &mut impl Iterator<Item = Node>) {
    if node.size > 0.0 {
        let mut children = std::mem::take(&mut node.children);
        children.iter_mut().for_each(|child| put_back(child, nodes));
        if let Some(fitted) = nodes.next() {
            *node = Node { children, ..fitted };
        }
    }
}

impl<'a> Cohort<'a> {
    fn new(
        problem: &'a Problem,
        nodes: &'a mut [Node],
        parents: &[Option<usize>],
        paths: Vec<Path>,
    ) -> Self {
        let (mut units, mut root) = (Vec::new(), 0);
        // The design weight and the number of patterns inside each unit.
        let mut held = vec![(0.0, 0.0); nodes.len()];
        for (at, (node, &parent)) in nodes.iter_mut().zip(parents).enumerate() {
            if node.level == 0 {
                held[at] = (problem.design_weight(node), problem.pool(node).weights.len() as f64);
            }
            if let Some(parent) = parent {
                held[parent] = (held[parent].0 + held[at].0, held[parent].1 + held[at].1);
            }
            let (target, importance) =
                (problem.target(node).to_vec(), &problem.targets.importance[problem.cells(node)]);
            let has_walls = |&j: &usize| importance[j].is_finite() && !target[j].is_nan();
            let walls = |j: usize| {
                (j, [Side { gap: paths[root].width * importance[j], ..Side::default() }; 2])
            };
            units.push(Unit {
                walls: (0..target.len()).filter(has_walls).map(walls).collect(),
                wall_weight: held[at].0 / held[at].1,
                point: vec![0.0; node.totals.len()],
                vector: vec![0.0; node.totals.len()],
                factor: None,
                response: Vec::new(),
                node,
                parent,
                root,
                target,
            });
            root += usize::from(parent.is_none());
        }
        Self { problem, units, paths }
    }

    fn run(&mut self) -> Result<()> {
        let mut teams = self.teams();
        for step in 0..MOST_STEPS {
            let hessians = self.linearize(&mut teams)?;
            if step == 0 {
                self.press_walls();
            }
            self.factorize(hessians);
            self.predict(&mut teams)?;
            self.record(&mut teams, step + 1 == MOST_STEPS)?;
            if self.paths.iter().all(|path| path.is_done) {
                break;
            }
            self.correct(&mut teams)?;
        }
        Ok(())
    }

    fn teams(&mut self) -> Vec<Team<'a>> {
        let (problem, units) = (self.problem, &self.units);
        let pool_of = |&at: &usize| problem.targets.pool[units[at].node.unit];
        let mut areas: Vec<usize> =
            (0..units.len()).filter(|&at| units[at].node.level == 0).collect();
        areas.sort_by_key(pool_of);
        let mut teams = Vec::new();
        for members in
            areas.chunk_by(|a, b| pool_of(a) == pool_of(b)).flat_map(|alike| alike.chunks(WIDTH))
        {
            let of_lane = |lane: usize| &units[members[lane.min(members.len() - 1)]];
            let scale = Quad::from_fn(|lane| problem.targets.scale[of_lane(lane).node.unit]);
            let product = Quad::from_fn(|lane| self.first_product(of_lane(lane)));
            let pool = &problem.calibrator.pools[pool_of(&members[0]) as usize];
            let barrier = Barrier::new(pool, &problem.calibrator.link, scale, product);
            for unit in members.iter().map(|&at| &units[at]) {
                self.paths[unit.root].weight +=
                    barrier.bounds() as f64 * problem.design_weight(unit.node);
            }
            teams.push(Team { members: members.to_vec(), barrier });
        }
        for unit in units {
            self.paths[unit.root].weight += 2.0 * unit.walls.len() as f64 * unit.wall_weight;
        }
        teams
    }

    /// The bounds start out as forceful as a multiplier can be.
    fn first_product(&self, unit: &Unit) -> f64 {
        0.5 * self.paths[unit.root].width * self.problem.importance().1
    }

    /// Gives the walls the forces that make up each cell's error, and a margin on both sides.
    fn press_walls(&mut self) {
        let mut totals: Vec<Vec<f64>> = self.units.iter().map(|unit| unit.vector.clone()).collect();
        self.sum_up(&mut totals);
        for (at, totals) in totals.iter().enumerate() {
            let (product, unit) = (self.first_product(&self.units[at]), &mut self.units[at]);
            let errors = unit
                .walls
                .iter()
                .map(|&(j, sides)| (totals[j] - unit.target[j]).abs() * sides[0].gap);
            let margin = (0.3 * errors.sum::<f64>() / unit.walls.len() as f64)
                .max(product * unit.wall_weight);
            for (j, sides) in &mut unit.walls {
                for (side, sign) in sides.iter_mut().zip(SIGNS) {
                    side.force =
                        (sign * (totals[*j] - unit.target[*j])).max(0.0) + margin / side.gap;
                }
            }
        }
    }

    /// Adds each unit's totals of coarser cells to its parent's.
    fn sum_up(&self, totals: &mut [Vec<f64>]) {
        for (at, unit) in self.units.iter().enumerate() {
            if let Some(parent) = unit.parent {
                let (below, above) = totals.split_at_mut(parent);
                add_scaled(1.0, &below[at][unit.target.len()..], &mut above[0]);
            }
        }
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
            let (totals, products, hessians) = barrier.linearize(length, &points, units.len());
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
    fn solve(&mut self, wanted: f64, force: impl Fn(&Side<f64>) -> f64) {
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

    /// Finds how far a step straight for the solution could go.
    fn predict(&mut self, teams: &mut [Team<'a>]) -> Result<()> {
        self.solve(1.0, |_| 0.0);
        let results = self.each_team(teams, |barrier, units| {
            let (used, second_order) = barrier.predict(&packed(units, |unit| &unit.vector));
            used.lanes().into_iter().zip(second_order.lanes()).collect()
        })?;
        self.paths.iter_mut().for_each(|path| (path.used, path.second_order) = (1.0, 0.0));
        for (at, (used, second_order)) in results {
            let path = &mut self.paths[self.units[at].root];
            (path.used, path.second_order) =
                (path.used.max(used), path.second_order + second_order);
        }
        self.each_wall(|path, side, change, _| {
            path.used = side.predict(change).into_iter().fold(path.used, f64::max);
            path.second_order += side.pending;
        });
        Ok(())
    }

    /// Steps towards products that are smaller the further the predictor got.
    fn correct(&mut self, teams: &mut [Team<'a>]) -> Result<()> {
        for path in &mut self.paths {
            let length = path.used.recip();
            let left =
                1.0 - length + length * length * path.second_order / (path.weight * path.product);
            path.product *= left.clamp(1e-3, 1.0).powi(3);
            path.used = REACH;
        }
        let totals = self.each_team(teams, |barrier, units| {
            let totals = barrier.aim(self.of_paths(units, |path| path.product));
            (0..units.len()).map(|lane| lane_of(&totals, lane)).collect()
        })?;
        self.set_totals(totals);
        self.each_wall(|path, side, _, weight| _ = side.aim(path.product * weight));
        self.solve(1.0, |side| side.pending);
        let used = self.each_team(teams, |barrier, units| {
            barrier.correct(&packed(units, |unit| &unit.vector)).to_vec()
        })?;
        for (at, used) in used {
            let path = &mut self.paths[self.units[at].root];
            path.used = path.used.max(used);
        }
        self.each_wall(|path, side, change, _| {
            path.used = side.correct(change).into_iter().fold(path.used, f64::max)
        });
        for path in &mut self.paths {
            path.length = if path.is_done { 0.0 } else { REACH / path.used };
        }
        self.each_wall(|path, side, change, _| side.advance(change, path.length));
        for unit in &mut self.units {
            add_scaled(self.paths[unit.root].length, &unit.vector, &mut unit.point);
        }
        Ok(())
    }

    /// Calls `visit` with each wall, the step's change in its gap, and its weight.
    fn each_wall(&mut self, mut visit: impl FnMut(&mut Path, &mut Side<f64>, f64, f64)) {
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
    fn record(&mut self, teams: &mut [Team<'a>], is_last: bool) -> Result<()> {
        let is_due = |path: &Path| {
            !path.is_done
                && (is_last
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
        for (path, misfit) in self.paths.iter_mut().zip(misfits).filter(|pair| is_due(pair.0)) {
            path.idle = if misfit < 0.7 * path.best { 0 } else { path.idle + 1 };
            path.best = path.best.min(misfit);
            let is_stuck =
                path.idle >= PATIENCE && path.product < NEAR * NEAR || path.product < 1e-40;
            path.is_done = misfit <= 0.2 * path.tolerance || is_stuck || path.product.is_nan();
        }
        Ok(())
    }
}

fn packed<'u>(units: &[&'u Unit], vector: impl Fn(&'u Unit) -> &'u Vec<f64>) -> Vec<Quad> {
    side_by_side(units[0].point.len(), units.iter().map(|unit| vector(unit)))
}
