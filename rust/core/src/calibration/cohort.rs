//! The units that go through the interior point method together, and where each of them starts.

use super::barrier::{BYTES, Barrier, SIGNS};
use super::packs::WIDTH;
use super::problem::{Node, Problem};
use super::walls::Side;
use crate::Result;
use crate::dense::{Factor, add_scaled};

/// The most that one root's state may take.
const MOST_BYTES: usize = 1 << 29;

/// A node that is not empty. Children come before their parents.
pub struct Unit<'a> {
    pub node: &'a mut Node,
    pub parent: Option<usize>,
    pub root: usize,
    pub target: Vec<f64>,
    pub point: Vec<f64>,
    /// The cells that have walls, and those.
    pub walls: Vec<(usize, [Side; 2])>,
    /// What a wall's product counts for: as much as that of an average pattern.
    pub wall_weight: f64,
    pub factor: Option<Factor>,
    pub response: Vec<Vec<f64>>,
    /// Over its own cells and all coarser ones: totals on the way up, and a step on the way down.
    pub vector: Vec<f64>,
}

/// One root's progress.
#[derive(Clone, Default)]
pub struct Path {
    /// The box's half-width for a unit of importance.
    pub width: f64,
    pub tolerance: f64,
    /// The sum of the bounds' weights, and the weighted mean of their products.
    pub weight: f64,
    pub product: f64,
    /// The largest share of a gap or a force that a whole step would use up.
    pub used: f64,
    pub second_order: f64,
    /// The share of the way to the nearest bound that the step goes, and its length.
    pub reach: f64,
    pub length: f64,
    /// The product below which the step must not take a record.
    pub least: f64,
    pub steps: usize,
    pub best: f64,
    pub idle: u32,
    pub is_done: bool,
}

/// Up to four areas of one pool.
pub struct Team<'a> {
    pub members: Vec<usize>,
    pub barrier: Barrier<'a>,
}

pub struct Cohort<'a> {
    pub problem: &'a Problem<'a>,
    pub units: Vec<Unit<'a>>,
    pub paths: Vec<Path>,
}

impl Problem<'_> {
    pub fn suits_interior(&self, root: &Node) -> bool {
        let matrices = 3 * size_of::<f64>() * self.calibrator.cells().pow(2);
        let bytes = |area: &&Node| BYTES * self.pool(area).tiles.slots() + matrices;
        root.level == 0 || root.areas().iter().map(bytes).sum::<usize>() <= MOST_BYTES
    }

    /// Fits and prices `roots`, in the widest box that keeps their tolerance, times `stretch`. They
    /// are either one nested unit, or areas of one pool.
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
        let mut waiting =
            self.units(&mut nodes, &parents, &paths).into_iter().zip(paths.iter().cycle());
        let count = if roots[0].level == 0 { WIDTH } else { usize::MAX };
        let mut cohort = Cohort {
            problem: self,
            units: waiting.by_ref().take(count).map(|pair| pair.0).collect(),
            paths: paths.iter().take(WIDTH).cloned().collect(),
        };
        let mut teams = cohort.teams();
        while cohort.paths.iter().any(|path| !path.is_done) {
            cohort.step(&mut teams)?;
            // An area that has finished leaves its lane to the next.
            for lane in 0..cohort.paths.len() {
                if cohort.paths[lane].is_done
                    && let Some((unit, path)) = waiting.next()
                {
                    (cohort.units[lane], cohort.paths[lane]) =
                        (Unit { root: lane, ..unit }, path.clone());
                    cohort.start(&mut teams[0], lane);
                    cohort.weigh_walls(lane);
                }
            }
        }
        // The nodes go back in the order in which they were taken.
        let mut nodes = nodes.into_iter();
        roots.iter_mut().for_each(|root| put_back(root, &mut nodes));
        Ok(())
    }

    fn units<'n>(
        &self,
        nodes: &'n mut [Node],
        parents: &[Option<usize>],
        paths: &[Path],
    ) -> Vec<Unit<'n>> {
        let (mut units, mut root) = (Vec::new(), 0);
        // The design weight and the number of patterns inside each unit.
        let mut held = vec![(0.0, 0.0); nodes.len()];
        for (at, (node, &parent)) in nodes.iter_mut().zip(parents).enumerate() {
            if node.level == 0 {
                held[at] = (self.design_weight(node), self.pool(node).weights.len() as f64);
            }
            if let Some(parent) = parent {
                held[parent] = (held[parent].0 + held[at].0, held[parent].1 + held[at].1);
            }
            let (target, importance) =
                (self.target(node).to_vec(), &self.targets.importance[self.cells(node)]);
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
        units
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
            let pool = &problem.calibrator.pools[pool_of(&members[0]) as usize];
            let barrier = Barrier::new(pool, &problem.calibrator.link);
            teams.push(Team { members: members.to_vec(), barrier });
        }
        for team in &mut teams {
            (0..team.members.len()).for_each(|lane| self.start(team, lane));
        }
        (0..self.units.len()).for_each(|at| self.weigh_walls(at));
        teams
    }

    fn start(&mut self, team: &mut Team, lane: usize) {
        let (problem, unit) = (self.problem, &self.units[team.members[lane]]);
        team.barrier.start(lane, problem.targets.scale[unit.node.unit], self.first_product(unit));
        self.paths[unit.root].weight +=
            team.barrier.bounds() as f64 * problem.design_weight(unit.node);
    }

    fn weigh_walls(&mut self, at: usize) {
        let unit = &self.units[at];
        self.paths[unit.root].weight += 2.0 * unit.walls.len() as f64 * unit.wall_weight;
    }

    /// The bounds start out as forceful as a multiplier can be.
    fn first_product(&self, unit: &Unit) -> f64 {
        0.5 * self.paths[unit.root].width * self.problem.importance().1
    }

    /// Gives the walls the forces that make up each cell's error, and a margin on both sides, in
    /// the units that have yet to take a step.
    pub fn press_walls(&mut self) {
        let mut totals: Vec<Vec<f64>> = self.units.iter().map(|unit| unit.vector.clone()).collect();
        self.sum_up(&mut totals);
        for (at, totals) in totals.iter().enumerate() {
            if self.paths[self.units[at].root].steps > 0 {
                continue;
            }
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
    pub fn sum_up(&self, totals: &mut [Vec<f64>]) {
        for (at, unit) in self.units.iter().enumerate() {
            if let Some(parent) = unit.parent {
                let (below, above) = totals.split_at_mut(parent);
                add_scaled(1.0, &below[at][unit.target.len()..], &mut above[0]);
            }
        }
    }
}
