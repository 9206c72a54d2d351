//! What a selection is asked for.

use super::state::Costs;
use crate::Result;
use crate::calibration::{Calibrator, Solution, Targets};
use crate::error::ensure;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Anneal,
    HillClimb,
    Genetic,
    /// One table at a time, never giving up the fit of an earlier one.
    Sequential,
    /// The first draw, as it is.
    Draw,
}

/// Where the first selection comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// A systematic draw on the calibrated weights.
    Calibrated,
    /// Independent draws on the design weights.
    Random,
    /// Each record's calibrated weight, rounded down or up. It stays one or the other.
    Rounded,
}

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub method: Method,
    pub start: Start,
    /// Whether errors are squared instead of absolute.
    pub squared: bool,
    /// How often one record may appear in one area.
    pub max_uses: Option<u32>,
    /// The steps without a better fit after which a search ends. `None` chooses them: many for an
    /// area that is close to its goal or cheap to search, and few for one that is neither.
    pub patience: Option<usize>,
    pub seed: u64,
    /// Whether to keep the cost after every move.
    pub trace: bool,
}

pub struct Request<'a> {
    /// Cell 0 holds each area's size, as a whole number.
    pub targets: Targets<'a>,
    pub solution: Solution<'a>,
    /// The totals under the fractional weights: a row an area.
    pub totals: &'a [f64],
    /// For each level, the cost of a unit of error: one row for all its units, or a row for each.
    pub costs: Vec<&'a [f64]>,
    /// The cost that is good enough: of each area's own cells, and inside each top-level unit.
    pub area_goals: &'a [f64],
    pub group_goals: &'a [f64],
    /// For each cell, the cost that sequential fitting accepts in its table.
    pub acceptable: &'a [f64],
    pub table_of_cell: &'a [u32],
    /// What keys each area's random stream.
    pub keys: &'a [u64],
    pub options: Options,
}

impl Request<'_> {
    pub(super) fn validate(&self, calibrator: &Calibrator) -> Result<()> {
        self.targets.validate(calibrator)?;
        self.solution.validate(calibrator)?;
        let (areas, cells, levels) =
            (self.targets.pool.len(), calibrator.cells(), &self.targets.levels);
        let priced = levels.len() == self.costs.len()
            && (levels.iter().zip(&self.costs)).all(|(level, costs)| {
                [level.cells.len(), level.targets.len()].contains(&costs.len())
            });
        let whole = [self.area_goals.len(), self.keys.len(), self.solution.pool.len()]
            == [areas; 3]
            && [self.acceptable.len(), self.table_of_cell.len()] == [cells; 2]
            && self.totals.len() == areas * cells
            && self.targets.tolerance.last().is_some_and(|top| top.len() == self.group_goals.len());
        ensure(
            priced && whole && self.options.patience != Some(0),
            "the request does not fit the areas",
        )
    }

    /// The area and each unit that holds it, as `(level, unit)`.
    pub(super) fn lineage(&self, area: usize) -> impl Iterator<Item = (usize, usize)> {
        std::iter::successors(Some((0, area)), |&(level, unit)| {
            let is_top = level + 1 == self.targets.levels.len();
            (!is_top).then(|| (level + 1, self.targets.levels[level].parents[unit] as usize))
        })
    }

    pub(super) fn target(&self, (level, unit): (usize, usize)) -> &[f64] {
        let level = &self.targets.levels[level];
        &level.targets[unit * level.cells.len()..][..level.cells.len()]
    }

    /// The costs of the cells of `units`, one after another.
    pub(super) fn costs_of(&self, units: impl Iterator<Item = (usize, usize)>) -> Costs {
        let mut weights = Vec::new();
        for unit in units {
            let (target, costs) = (self.target(unit), self.costs[unit.0]);
            let row =
                if costs.len() == target.len() { costs } else { &costs[unit.1 * target.len()..] };
            weights.extend(
                target.iter().zip(row).map(|(t, &cost)| if t.is_nan() { 0.0 } else { cost }),
            );
        }
        Costs { slack: vec![0.0; weights.len()], weights, squared: self.options.squared }
    }
}
