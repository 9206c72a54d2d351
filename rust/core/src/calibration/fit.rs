//! The whole fit: go on until each unit's tables are met, or its error is proven least.
//!
//! Most units are settled by a descent in a first box, or in one a little wider. The others go to
//! the interior point method. That keeps a state for every record of every area, so a unit that is
//! too large for it has its box widened step by step instead.

use rayon::prelude::*;

use super::areas::CHUNK;
use super::bound::Price;
use super::link::PINNED;
use super::packs::WIDTH;
use super::pool::Calibrator;
use super::problem::{Node, Problem, Stage, Targets};
use super::summary::{AreaSummary, Solution, Summary};
use crate::error::ensure;
use crate::{Control, Result};

/// Past this, multipliers that cancel leave too few digits in the weights.
const WIDEST_BOX: f64 = 1e8;
/// An error within this share of its lower bound is taken to be the least.
const GAP: f64 = 1e-6;
/// The most that importance stretches the first box.
const STRETCH: f64 = 64.0;

pub struct Fit {
    /// A row an area, with its ancestors' multipliers after its own.
    pub multipliers: Vec<f64>,
    /// For each unit of the top level, a lower bound on the error inside it, weighted by importance.
    pub lower_bounds: Vec<f64>,
    /// The passes over the survey that each area took.
    pub passes: Vec<u32>,
    /// If asked for, each area's absolute error after each of them.
    pub traces: Vec<Vec<f64>>,
    summaries: Vec<Option<AreaSummary>>,
}

impl Calibrator {
    /// Finds every area's multipliers, in parallel. Progress counts areas.
    ///
    /// Tables that cannot be met are no error: the fit is then the one of least weighted absolute
    /// error that is closest to the design weights, and its lower bound is positive.
    ///
    /// # Errors
    /// If `targets` do not match the survey, or on cancellation.
    pub fn fit(&self, targets: &Targets, traces: bool, control: &Control) -> Result<Fit> {
        Problem { calibrator: self, targets, control, traces, reports: traces, start: None }.fit()
    }

    /// The same, and what the weights come to.
    ///
    /// # Errors
    /// As [`Calibrator::fit`].
    pub fn fit_and_summarize(
        &self,
        targets: &Targets,
        control: &Control,
    ) -> Result<(Fit, Summary)> {
        let problem = Problem {
            calibrator: self,
            targets,
            control,
            traces: false,
            reports: true,
            start: None,
        };
        let mut fit = problem.fit()?;
        let solution =
            Solution { multipliers: &fit.multipliers, pool: targets.pool, scale: targets.scale };
        let summary =
            self.complete_summary(&solution, std::mem::take(&mut fit.summaries), control)?;
        Ok((fit, summary))
    }

    /// The same from the multipliers of a like fit, and no further than the tolerance asks.
    ///
    /// # Errors
    /// As [`Calibrator::fit`].
    pub fn refit(&self, targets: &Targets, start: &[f64], control: &Control) -> Result<Fit> {
        ensure(start.len() == targets.pool.len() * self.cells(), "one start an area")?;
        Problem {
            calibrator: self,
            targets,
            control,
            traces: false,
            reports: false,
            start: Some(start),
        }
        .fit()
    }
}

impl Problem<'_> {
    fn fit(&self) -> Result<Fit> {
        let targets = self.targets;
        targets.validate(self.calibrator)?;
        let mut roots = self.forest();
        let mut chunk = 1;
        // Areas of one pool can share passes.
        if targets.levels.len() == 1 {
            roots.sort_by_key(|area| targets.pool[area.unit]);
            let threads = rayon::current_num_threads();
            let shares = if threads > 1 { 4 * threads } else { 1 };
            chunk = roots.len().div_ceil(shares).next_multiple_of(WIDTH).clamp(1, CHUNK);
        }
        roots.par_chunks_mut(chunk).with_max_len(1).try_for_each(|roots| self.settle(roots))?;

        let areas = targets.pool.len();
        let mut fit = Fit {
            multipliers: vec![0.0; areas * self.calibrator.cells()],
            lower_bounds: vec![0.0; roots.len()],
            passes: vec![0; areas],
            summaries: vec![None; areas],
            traces: vec![Vec::new(); if self.traces { areas } else { 0 }],
        };
        for root in &mut roots {
            fit.lower_bounds[root.unit] = root.bound;
            record(root, &[], &mut fit);
        }
        Ok(fit)
    }

    fn settle(&self, roots: &mut [Node]) -> Result<()> {
        let is_patient = !roots.iter().all(|root| self.suits_interior(root));
        let first = self.first_stage(is_patient);
        if let Some(start) = self.start {
            roots.iter_mut().for_each(|root| self.warm_up(root, start, &first));
        }
        let open = self.descend(roots, first)?;
        if !is_patient {
            self.settle_hard(open)?;
        }
        for root in roots.iter_mut().filter(|root| root.is_released) {
            root.visit(&mut |node| {
                let (totals, dust) = (node.totals.clone(), 0.01 * self.tolerance(node));
                self.pin_zero_cells(node, |j| totals[j] <= dust);
            });
        }
        self.control.advance(roots.iter().map(|root| root.areas().len()).sum());
        Ok(())
    }

    /// Descends in ever wider boxes, and returns the roots that this did not settle.
    fn descend<'n>(&self, roots: &'n mut [Node], mut stage: Stage) -> Result<&'n mut [Node]> {
        for root in roots.iter_mut() {
            root.visit(&mut |node| self.pin_zero_cells(node, |_| true));
        }
        // The roots still descending come first, then those put aside, then the settled.
        let (mut going, mut open) = (roots.len(), roots.len());
        while going > 0 {
            self.fit_units(&mut roots[..going], &[], &stage)?;
            let unmet = to_front(&mut roots[..going], |root| root.gave_up || !self.error(root).1);
            roots[unmet..open].rotate_left(going - unmet);
            open -= going - unmet;
            going = to_front(&mut roots[..unmet], |root| !root.gave_up);

            // Zero cells may have to give way too, so no error is final while they are pinned.
            let has_pins = |root: &Node| root.any(&|node| node.multipliers.contains(&PINNED));
            let pinned = to_front(&mut roots[..going], |root| has_pins(root));
            self.price(&mut roots[pinned..going], &stage)?;
            let unproven = pinned + to_front(&mut roots[pinned..going], |root| !self.prove(root));
            roots[unproven..open].rotate_left(going - unproven);
            open -= going - unproven;

            let growth = match stage.index {
                // Pins are released in the same box. Lone areas have done that already.
                0 if stage.is_patient || self.targets.levels.len() > 1 => 1.0,
                _ if stage.is_patient => 4.0,
                _ => 8.0,
            };
            let wider = self.stage(stage.index + 1, stage.width * growth, stage.is_patient);
            // A wider box is worth a try only if the prices are nearly right already.
            going = to_front(&mut roots[..unproven], |root| match stage.is_patient {
                true => stage.width * self.importance().1 < WIDEST_BOX,
                false => {
                    has_pins(root) || (stage.index < 3 && root.bound > 0.8 * self.error(root).0)
                }
            });
            for root in &mut roots[..going] {
                root.visit(&mut |node| self.widen(node, &stage, &wider));
            }
            stage = wider;
        }
        let open = &mut roots[..open];
        open.sort_by_key(|root| self.pool_of_root(root));
        Ok(open)
    }

    /// Tries the interior point method in ever wider boxes, and last of all a patient descent.
    fn settle_hard(&self, roots: &mut [Node]) -> Result<()> {
        let mut open = roots.len();
        for root in roots.iter_mut() {
            root.visit(&mut |node| (node.gave_up, node.is_released) = (false, true));
        }
        for (attempt, stretch) in [1.0, 1e2, 1e4].into_iter().enumerate() {
            let before: Vec<_> = roots[..open].iter().map(|root| self.standing(root)).collect();
            let alike =
                roots[..open].chunk_by_mut(|a, b| self.pool_of_root(a) == self.pool_of_root(b));
            let length = if self.targets.levels.len() == 1 { CHUNK } else { 1 };
            for cohort in alike.flat_map(|alike| alike.chunks_mut(length)) {
                self.fit_from_inside(cohort, stretch)?;
            }
            for (root, before) in roots.iter_mut().zip(before).filter(|_| attempt > 0) {
                self.keep_better(root, before);
            }
            open = to_front(&mut roots[..open], |root| !self.error(root).1 && !self.prove(root));
        }
        for root in &mut roots[..open] {
            let before = self.standing(root);
            root.visit(&mut |node| {
                node.multipliers.fill(0.0);
                (node.prices, node.response) = (Vec::new(), Vec::new());
            });
            self.descend(std::slice::from_mut(root), self.first_stage(true))?;
            self.keep_better(root, before);
        }
        Ok(())
    }

    /// How badly `root` fits, and its state.
    fn standing(&self, root: &Node) -> ((bool, bool, f64), Vec<f64>) {
        let (error, met) = self.error(root);
        (
            (!met, !self.has_its_size(root), if error.is_nan() { f64::MAX } else { error }),
            root.snapshot(),
        )
    }

    fn keep_better(&self, root: &mut Node, before: ((bool, bool, f64), Vec<f64>)) {
        if before.0 < self.standing(root).0 {
            root.restore(&before.1);
        }
    }

    /// Raises `root`'s lower bound, and says whether its error is then known to be the least.
    ///
    /// Any prices give a true bound. Those found are a little off where a unit only just meets its
    /// tables, so two tidier guesses are tried as well.
    fn prove(&self, root: &mut Node) -> bool {
        let ((least, most), error) = (self.importance(), self.error(root).0);
        let slack = least * self.tolerance(root) + GAP * error * least / most;
        let as_found = |node: &Node, j: usize| node.prices.get(j).copied().unwrap_or(0.0);
        let rounded =
            |node: &Node, j: usize| most * (60.0 * as_found(node, j) / most).round() / 60.0;
        let unmet_only =
            |node: &Node, j: usize| if self.own_error(node).1 { 0.0 } else { as_found(node, j) };
        let guesses: [Price; 3] = [&as_found, &rounded, &unmet_only];
        guesses[..2 + usize::from(root.level > 0)].iter().any(|guess| {
            root.bound = root.bound.max(self.lower_bound(root, &[], guess));
            root.bound > 0.0 && error - root.bound <= slack && self.has_its_size(root)
        })
    }

    /// The least and the greatest importance, apart from the size's.
    pub fn importance(&self) -> (f64, f64) {
        let finite = || self.targets.importance.iter().copied().filter(|value| value.is_finite());
        let most = finite().fold(f64::MIN_POSITIVE, f64::max);
        (finite().fold(most, f64::min), most)
    }

    fn first_stage(&self, is_patient: bool) -> Stage {
        let (least, most) = self.importance();
        self.stage(0, self.calibrator.link.first_box() / least.max(most / STRETCH), is_patient)
    }

    fn stage(&self, index: usize, width: f64, is_patient: bool) -> Stage {
        let limit = |importance: &f64| (width * importance).max(self.calibrator.link.first_box());
        Stage {
            index,
            width,
            limits: self.targets.importance.iter().map(limit).collect(),
            is_patient,
        }
    }

    /// Nested roots are settled one at a time, so only areas need to be told apart.
    fn pool_of_root(&self, root: &Node) -> u32 {
        if root.level == 0 { self.targets.pool[root.unit] } else { 0 }
    }

    /// Takes `root`'s multipliers from `start`, unless they lie outside the box.
    fn warm_up(&self, root: &mut Node, start: &[f64], stage: &Stage) {
        let given = |node: &Node| {
            let area = node.areas().first().map_or(0, |area| area.unit);
            &start[area * self.calibrator.cells()..][self.cells(node)]
        };
        let is_outside = |node: &Node| {
            let mut cells = given(node).iter().zip(&stage.limits[self.cells(node)]);
            cells.any(|(&now, &limit)| now != PINNED && now.abs() > limit)
        };
        if !root.any(&is_outside) {
            root.visit(&mut |node| node.multipliers = given(node).to_vec());
        }
    }

    fn pin_zero_cells(&self, node: &mut Node, wanted: impl Fn(usize) -> bool) {
        for j in 0..node.multipliers.len() {
            if self.is_zero_cell(node, j) && wanted(j) {
                node.multipliers[j] = PINNED;
            }
        }
    }

    /// Prepares `node` for a `wider` box, and releases its zero cells.
    pub fn widen(&self, node: &mut Node, stage: &Stage, wider: &Stage) {
        // Pins hid records from the other multipliers, which may now give them enormous weights.
        if stage.is_patient && node.multipliers.contains(&PINNED) && !self.own_error(node).1 {
            node.multipliers.iter_mut().filter(|now| **now != PINNED).for_each(|now| *now = 0.0);
        }
        node.is_released = true;
        for (j, cell) in self.cells(node).enumerate() {
            let (now, limit) = (&mut node.multipliers[j], wider.limits[cell]);
            let rate = node.prices.get(j).copied().unwrap_or(0.0);
            let at_wall = now.abs() >= stage.limits[cell];
            let moved = if at_wall {
                limit.copysign(*now)
            } else {
                *now + (wider.width - stage.width) * rate
            };
            *now = moved.clamp(-limit, limit);
        }
    }

    /// The weighted absolute error inside `node`, and whether every cell that can be met is.
    fn error(&self, node: &Node) -> (f64, bool) {
        let inside = node.children.iter().map(|child| self.error(child));
        inside.fold(self.own_error(node), |a, b| (a.0 + b.0, a.1 && b.1))
    }

    /// Pins can switch off every record, and an area that is too small may have too good an error.
    fn has_its_size(&self, node: &Node) -> bool {
        let has_it =
            |area: &&Node| (self.target(area)[0] - area.totals[0]).abs() <= self.tolerance(area);
        self.targets.importance[0].is_finite() || node.areas().iter().all(has_it)
    }

    pub fn own_error(&self, node: &Node) -> (f64, bool) {
        let (mut error, mut met) = (0.0, true);
        let importance = &self.targets.importance[self.cells(node)];
        for ((target, total), importance) in
            self.target(node).iter().zip(&node.totals).zip(importance)
        {
            let miss = if target.is_nan() { 0.0 } else { (target - total).abs() };
            met &= miss <= 0.6 * self.tolerance(node) || node.size == 0.0;
            if importance.is_finite() {
                error += importance * miss;
            }
        }
        (error, met)
    }
}

/// Moves the `wanted` nodes to the front, in their order, and counts them.
fn to_front(nodes: &mut [Node], mut wanted: impl FnMut(&mut Node) -> bool) -> usize {
    let mut count = 0;
    for at in 0..nodes.len() {
        if wanted(&mut nodes[at]) {
            nodes.swap(count, at);
            count += 1;
        }
    }
    count
}

fn record(node: &mut Node, above: &[f64], fit: &mut Fit) {
    let point = [&node.multipliers, above].concat();
    if node.level == 0 {
        fit.multipliers[node.unit * point.len()..][..point.len()].copy_from_slice(&point);
        fit.passes[node.unit] = node.passes;
        fit.summaries[node.unit] = node.summary.take();
        if let Some(trace) = fit.traces.get_mut(node.unit) {
            trace.clone_from(&node.trace);
        }
    }
    node.children.iter_mut().for_each(|child| record(child, &point, fit));
}
