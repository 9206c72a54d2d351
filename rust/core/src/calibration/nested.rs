//! Tables known only at a coarser level.
//!
//! Given a parent's multipliers its children are independent, so the parent searches over its own
//! few cells and refits the children at each trial. Its Hessian is the sum of the children's Schur
//! complements. The cost is linear in the number of areas, at any depth of nesting.

use faer::Mat;
use rayon::prelude::*;

use super::areas::CHUNK;
use super::descent::{Descent, Metric, Need, Precision};
use super::link::PINNED;
use super::newton::eliminate;
use super::problem::{Node, Problem, Stage};
use crate::Result;
use crate::dense::{Factor, add_scaled, dot, product};

/// The dual over some cells, when the multipliers of all finer ones keep up with them.
pub struct Reduced {
    pub hessian: Mat<f64>,
    /// How fast the cells' totals change as the finer units' multipliers follow their prices.
    pub drift: Vec<f64>,
}

impl Reduced {
    fn zero(cells: usize) -> Self {
        Self { hessian: Mat::zeros(cells, cells), drift: vec![0.0; cells] }
    }

    /// The drift, once the multipliers of the first cells move at these `rates` as well.
    pub fn drift_at(&self, rates: &[f64]) -> Vec<f64> {
        let mut drift = product(&self.hessian, rates);
        add_scaled(1.0, &self.drift, &mut drift);
        drift
    }
}

impl Problem<'_> {
    /// Fits units of one level and all inside them, with coarser multipliers held at `above`.
    pub fn fit_units(&self, units: &mut [Node], above: &[f64], stage: &Stage) -> Result<()> {
        if units.first().is_some_and(|unit| unit.level == 0) {
            units.par_chunks_mut(CHUNK).try_for_each(|areas| self.fit_areas(areas, above, stage))
        } else {
            let occupied = units.par_iter_mut().filter(|unit| unit.size > 0.0);
            occupied.try_for_each(|unit| self.fit_parent(unit, above, stage))
        }
    }

    fn fit_parent(&self, parent: &mut Node, above: &[f64], stage: &Stage) -> Result<()> {
        let aim = self.aim(parent, above, stage, self.stiffness(parent, self.cells(parent)));
        let mut search = Descent::new(aim, parent.multipliers.clone(), Metric::None);
        // Trials start from the last accepted state: a wild one would be a poor start for the next.
        let mut accepted = parent.snapshot();
        loop {
            let point = [search.point(), above].concat();
            match search.need() {
                Need::Totals | Need::Digits => {
                    parent.restore(&accepted);
                    let change: Vec<f64> = search
                        .point()
                        .iter()
                        .zip(&parent.multipliers)
                        .map(|(a, b)| a - b)
                        .collect();
                    parent.multipliers.copy_from_slice(search.point());
                    self.anticipate(&mut parent.children, &change, stage);
                    self.fit_units(&mut parent.children, &point, stage)?;
                    if parent.children.iter().any(|child| child.gave_up) {
                        parent.gave_up = true;
                        return Ok(());
                    }
                    let mut totals = vec![0.0; point.len()];
                    for child in &parent.children {
                        add_scaled(1.0, &child.totals[child.multipliers.len()..], &mut totals);
                    }
                    parent.totals.clone_from(&totals);
                    if search.tell_totals(totals, Precision::Exact) {
                        accepted = parent.snapshot();
                    }
                }
                Need::Curvature => {
                    let reduced =
                        self.passed_up(&mut parent.children, &point, stage, search.damping())?;
                    search.tell_curvature(&reduced.hessian);
                }
                Need::Nothing => break,
            }
        }
        parent.restore(&accepted);
        parent.gave_up = search.gave_up();
        Ok(())
    }

    /// Moves multipliers as a `change` in the coarser ones should move them, to first order.
    fn anticipate(&self, units: &mut [Node], change: &[f64], stage: &Stage) {
        for unit in units {
            let limits = &stage.limits[self.cells(unit)];
            let mut moves = vec![0.0; limits.len()];
            for (response, change) in unit.response.iter().zip(change) {
                moves.iter_mut().zip(response).for_each(|(m, &r)| *m += f64::from(r) * change);
            }
            for ((now, step), &limit) in unit.multipliers.iter_mut().zip(&mut moves).zip(limits) {
                if *now != PINNED {
                    *step = (*now + *step).clamp(-limit, limit) - *now;
                    *now = (*now + *step).clamp(-limit, limit);
                }
            }
            if !unit.children.is_empty() {
                self.anticipate(&mut unit.children, &[&moves, change].concat(), stage);
            }
        }
    }

    /// Calls `visit` with each of `units` that is not empty, and the dual over its cells and those
    /// `above` it.
    pub fn each_reduced(
        &self,
        units: &mut [Node],
        above: &[f64],
        stage: &Stage,
        damping: f64,
        mut visit: impl FnMut(&mut Node, Reduced),
    ) -> Result<()> {
        if units.first().is_some_and(|unit| unit.level == 0) {
            return self.each_curvature(units, above, damping, |area, hessian| {
                visit(area, Reduced { drift: vec![0.0; hessian.ncols()], hessian });
            });
        }
        for unit in units.iter_mut().filter(|unit| unit.size > 0.0) {
            let point = [&unit.multipliers, above].concat();
            let reduced = self.passed_up(&mut unit.children, &point, stage, damping)?;
            visit(unit, reduced);
        }
        Ok(())
    }

    /// The dual over the cells `above` these units. Each unit keeps its response.
    fn passed_up(
        &self,
        units: &mut [Node],
        above: &[f64],
        stage: &Stage,
        damping: f64,
    ) -> Result<Reduced> {
        let length = if units.first().is_some_and(|unit| unit.level == 0) { CHUNK } else { 8 };
        let parts: Vec<Reduced> = units
            .par_chunks_mut(length)
            .map(|units| {
                let mut sum = Reduced::zero(above.len());
                self.each_reduced(units, above, stage, damping, |unit, reduced| {
                    let factor = self.free_factor(unit, &reduced.hessian, stage);
                    let response = eliminate(&reduced.hessian, &factor, &mut sum.hessian);
                    let drift = reduced.drift_at(&unit.prices);
                    let (own, coarser) = drift.split_at(unit.multipliers.len());
                    for ((sum, direct), response) in
                        sum.drift.iter_mut().zip(coarser).zip(&response)
                    {
                        *sum += direct + dot(response, own);
                    }
                    let shortened = |row: Vec<f64>| row.iter().map(|&value| value as f32).collect();
                    unit.response = response.into_iter().map(shortened).collect();
                    // A unit that is too large for the interior point method has no room for these.
                    unit.factor = (!stage.is_patient).then_some(factor);
                })?;
                Ok(sum)
            })
            .collect::<Result<_>>()?;
        let mut sum = Reduced::zero(above.len());
        for part in parts {
            sum.hessian += part.hessian;
            add_scaled(1.0, &part.drift, &mut sum.drift);
        }
        Ok(sum)
    }

    /// The factor of `unit`'s cells that are inside the box.
    pub fn free_factor(&self, unit: &Node, hessian: &Mat<f64>, stage: &Stage) -> Factor {
        let (limits, target) = (&stage.limits[self.cells(unit)], self.target(unit));
        let is_free = |&j: &usize| unit.multipliers[j].abs() < limits[j] && !target[j].is_nan();
        // The size has no walls, so with no ridge it takes up what several tables could.
        let share = |j: usize| if limits[j].is_finite() { 1e-9 } else { 0.0 };
        let ridge = |j: usize| share(j) * hessian[(j, j)].abs() + 1e-16 * unit.size;
        Factor::new(hessian, (0..limits.len()).filter(is_free).collect(), ridge)
    }
}
