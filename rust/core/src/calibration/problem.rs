//! The areas' side of a calibration, and the tree that coarser tables tie them into.

use std::ops::Range;

use super::aim::Aim;
use super::link::{Distance, largest};
use super::pool::{Calibrator, Pool};
use super::summary::AreaSummary;
use crate::dense::Factor;
use crate::error::ensure;
use crate::{Control, Result};

/// The tables known at one level of the geography.
pub struct Level<'a> {
    pub cells: Range<usize>,
    /// A row a unit. NaN is an unknown cell, which is left free.
    pub targets: &'a [f64],
    /// Each unit's unit at the next level. Empty at the top.
    pub parents: &'a [u32],
}

pub struct Targets<'a> {
    /// The areas first. The levels' cells follow one another.
    pub levels: Vec<Level<'a>>,
    /// The cost of a unit of error in each cell. Only cell 0, as the area's size, may be infinite.
    pub importance: &'a [f64],
    pub pool: &'a [u32],
    /// What takes each area's design weights to its size. Zero marks an empty area.
    pub scale: &'a [f64],
    /// Each area's size, as the yardstick for errors.
    pub size: &'a [f64],
    /// The largest error that counts as met, in each unit of each level.
    pub tolerance: Vec<&'a [f64]>,
}

impl Targets<'_> {
    pub(crate) fn validate(&self, calibrator: &Calibrator) -> Result<()> {
        let areas = self.pool.len();
        ensure(self.scale.len() == areas && self.size.len() == areas, "one value an area")?;
        ensure(self.pool.iter().all(|&p| (p as usize) < calibrator.pools.len()), "unknown pool")?;
        ensure(self.tolerance.len() == self.levels.len(), "one tolerance a level")?;
        ensure(self.tolerance.first().is_some_and(|t| t.len() == areas), "no areas")?;
        let mut end = 0;
        for (index, level) in self.levels.iter().enumerate() {
            let units = self.tolerance[index].len();
            let linked = self.tolerance.get(index + 1).is_none_or(|above| {
                level.parents.len() == units
                    && level.parents.iter().all(|&parent| (parent as usize) < above.len())
            });
            let whole =
                level.cells.start == end && level.targets.len() == units * level.cells.len();
            ensure(whole && linked, "the levels do not fit together")?;
            end = level.cells.end;
        }
        ensure(end == calibrator.cells() && end == self.importance.len(), "one value a cell")
    }
}

/// A unit of the geography, with its state in the search.
#[derive(Clone, Default)]
pub struct Node {
    pub level: usize,
    pub unit: usize,
    pub size: f64,
    pub children: Vec<Node>,
    /// One for each cell of its own level.
    pub multipliers: Vec<f64>,
    /// How fast they move as the box widens. Empty until that is known.
    pub prices: Vec<f64>,
    /// The totals of its own cells, then of all coarser ones.
    pub totals: Vec<f64>,
    /// How its multipliers answer a change in each coarser one.
    pub response: Vec<Vec<f32>>,
    /// That of its Hessian, if a recent one is at hand for its next search.
    pub factor: Option<Factor>,
    /// That of its last trial, if a pass has made one.
    pub summary: Option<AreaSummary>,
    pub passes: u32,
    /// Its absolute error after each pass, if that is asked for.
    pub trace: Vec<f64>,
    /// Whether its descent was ended for being too slow.
    pub gave_up: bool,
    /// Whether its zero cells are allowed to give way.
    pub is_released: bool,
    /// For a root, the best lower bound on its error so far.
    pub bound: f64,
}

impl Node {
    /// Calls `action` with this node and all inside it.
    pub fn visit(&mut self, action: &mut impl FnMut(&mut Node)) {
        action(self);
        self.children.iter_mut().for_each(|child| child.visit(action));
    }

    /// Whether this node or any inside it passes `test`.
    pub fn any(&self, test: &impl Fn(&Node) -> bool) -> bool {
        test(self) || self.children.iter().any(|child| child.any(test))
    }

    pub fn areas(&self) -> Vec<&Node> {
        if self.level == 0 {
            vec![self]
        } else {
            self.children.iter().flat_map(Node::areas).collect()
        }
    }

    /// The multipliers and totals of this node and all inside it.
    pub fn snapshot(&self) -> Vec<f64> {
        let mut state = [&self.multipliers[..], &self.totals].concat();
        self.children.iter().for_each(|child| state.extend(child.snapshot()));
        state
    }

    pub fn restore(&mut self, snapshot: &[f64]) {
        let mut state = snapshot.iter();
        self.visit(&mut |node| {
            let own = node.multipliers.iter_mut().chain(&mut node.totals);
            own.zip(&mut state).for_each(|(to, from)| *to = *from);
        });
    }
}

/// One box for the multipliers.
pub struct Stage {
    pub index: usize,
    /// The half-width for a unit of importance.
    pub width: f64,
    pub limits: Vec<f64>,
    /// See [`Aim::is_patient`].
    pub is_patient: bool,
}

/// What every step of a fit needs.
pub struct Problem<'a> {
    pub calibrator: &'a Calibrator,
    pub targets: &'a Targets<'a>,
    pub control: &'a Control,
    pub traces: bool,
    /// Whether the areas' summaries are wanted.
    pub reports: bool,
    /// A row an area: the multipliers of a like fit.
    pub start: Option<&'a [f64]>,
}

impl Problem<'_> {
    pub fn cells(&self, node: &Node) -> Range<usize> {
        self.targets.levels[node.level].cells.clone()
    }

    pub fn target(&self, node: &Node) -> &[f64] {
        let level = &self.targets.levels[node.level];
        &level.targets[node.unit * level.cells.len()..][..level.cells.len()]
    }

    pub fn tolerance(&self, node: &Node) -> f64 {
        self.targets.tolerance[node.level][node.unit]
    }

    pub fn pool(&self, area: &Node) -> &Pool {
        &self.calibrator.pools[self.targets.pool[area.unit] as usize]
    }

    /// The sum of `area`'s starting weights.
    pub fn design_weight(&self, area: &Node) -> f64 {
        self.targets.scale[area.unit] * self.pool(area).weight
    }

    /// Adds the error of these `totals` to an area's trace, if that is asked for.
    pub fn note_totals(&self, node: &mut Node, totals: &[f64]) {
        if self.traces && node.level == 0 {
            let misses = self.target(node).iter().zip(totals).skip(1);
            let error = misses.map(|(a, b)| (a - b).abs().max(0.0)).sum();
            node.trace.push(error);
        }
    }

    /// The units of the top level, holding all others.
    pub fn forest(&self) -> Vec<Node> {
        let mut nodes: Vec<Node> = Vec::new();
        for (level, tables) in self.targets.levels.iter().enumerate() {
            let node = |unit| Node {
                level,
                unit,
                size: if level == 0 { self.targets.size[unit] } else { 0.0 },
                multipliers: vec![0.0; tables.cells.len()],
                totals: vec![0.0; self.calibrator.cells() - tables.cells.start],
                ..Node::default()
            };
            let mut above: Vec<Node> = (0..self.targets.tolerance[level].len()).map(node).collect();
            for child in nodes {
                let parent =
                    &mut above[self.targets.levels[level - 1].parents[child.unit] as usize];
                parent.size += child.size;
                parent.children.push(child);
            }
            nodes = above;
        }
        nodes
    }

    /// Whether cell `j` of `node` can be met only by switching its records off.
    pub fn is_zero_cell(&self, node: &Node, j: usize) -> bool {
        self.target(node)[j] == 0.0
            && self.calibrator.non_negative[self.cells(node).start + j]
            && self.calibrator.link.floors_at_zero()
    }

    /// What the search for `node`'s multipliers aims at, given those `above` it.
    pub fn aim(&self, node: &Node, above: &[f64], stage: &Stage, stiffness: Vec<f64>) -> Aim {
        let tolerance = self.tolerance(node);
        let mut goal = 0.5 * tolerance;
        if self.start.is_none() {
            goal = goal.min(1e-9 * node.size);
        }
        if stage.index > 0 {
            goal *= 0.01;
        }
        // A parent's misfit is only as accurate as the sum of its children's.
        let depth = self.targets.levels.len() - 1 - node.level;
        if depth > 0 {
            goal = goal.min(node.size * 1e-12 * 0.2_f64.powi(depth as i32 - 1));
        }
        let known = |target: &f64| if target.is_nan() { 0.0 } else { *target };
        let limits = &stage.limits[self.cells(node)];
        // A zero cell can only be overshot, so once at its wall it stays there.
        let is_frozen = |j: usize| {
            self.target(node)[j].is_nan()
                || (node.multipliers[j] <= -limits[j] && self.is_zero_cell(node, j))
        };
        let (link, keeps_size) =
            (&self.calibrator.link, node.level == 0 && self.targets.importance[0].is_infinite());
        Aim {
            target: self.target(node).iter().map(known).collect(),
            frozen: (0..limits.len()).map(is_frozen).collect(),
            limits: limits.to_vec(),
            stiffness: stiffness.into_iter().map(|s| s.max(1e-9 * node.size)).collect(),
            size: node.size,
            goal,
            outside: largest(above),
            is_patient: stage.is_patient,
            is_fresh: node.passes == 0,
            first_scales: keeps_size
                && link.distance == Distance::Raking
                && link.ratio.0 <= 0.0
                && link.absolute.is_none_or(|bounds| bounds.0 <= 0.0),
            is_rescalable: keeps_size
                && link.is_plain_raking()
                && self.pool(node).design.has_intercept,
        }
    }
}
