//! Selection for every area. Areas under one coarser table take turns, and share its errors.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use rayon::prelude::*;

use super::moves::{Scratch, Search};
use super::request::{Method, Request};
use super::search::USUAL_PATIENCE;
use super::state::{State, VACANT};
use super::supply::{Members, Supply};
use crate::calibration::{Calibrator, Pool};
use crate::random::{Stream, stream};
use crate::{Control, Result};

/// Rounds over a group's areas, with no gain, after which its search ends.
const IDLE_ROUNDS: usize = 5;
/// Patterns that any search may look at, after its last gain, before it gives up.
const LEAST_EFFORT: usize = 400_000;
/// The same for a search with a sieve, which looks at them several times as fast.
const LEAST_SIFTED: usize = 1_000_000;
const LEAST_PATIENCE: usize = 60;
/// How much more an error in a size that counts persons costs than any other.
const SIZE_PRIORITY: f64 = 1e3;

/// One area's households.
#[derive(Default)]
pub struct Selected {
    /// `(record, count)`, by record.
    pub records: Vec<(u32, u32)>,
    pub trace: Vec<f64>,
}

impl Calibrator {
    /// Selects whole records for every area, in parallel. Progress counts areas.
    ///
    /// # Errors
    /// If `request` does not match the survey, or on cancellation.
    pub fn select(&self, request: &Request, control: &Control) -> Result<Vec<Selected>> {
        request.validate(self)?;
        let members = self.pools.iter().map(|_| OnceLock::new()).collect();
        let job = Job { calibrator: self, request, members, control };
        let mut areas: Vec<usize> = (0..request.keys.len()).collect();
        let top = |&area: &usize| request.lineage(area).last().map_or(area, |unit| unit.1);
        areas.sort_by_cached_key(|area| (top(area), request.keys[*area]));
        let groups: Vec<&[usize]> = areas.chunk_by(|a, b| top(a) == top(b)).collect();
        let done = groups.par_iter().with_max_len(4).map(|areas| job.settle(areas, top(&areas[0])));
        let done: Vec<Vec<Selected>> = done.collect::<Result<_>>()?;
        let mut selected: Vec<Selected> = areas.iter().map(|_| Selected::default()).collect();
        for (&area, found) in areas.iter().zip(done.into_iter().flatten()) {
            selected[area] = found;
        }
        Ok(selected)
    }
}

struct Job<'a> {
    calibrator: &'a Calibrator,
    request: &'a Request<'a>,
    members: Vec<OnceLock<Members>>,
    control: &'a Control,
}

/// An area between its turns.
struct Area {
    index: usize,
    households: Vec<u32>,
    rng: Stream,
    trace: Vec<f64>,
}

/// The errors of a group's units, by `(level, unit)`.
type Ledger = BTreeMap<(usize, usize), Vec<f64>>;

impl Job<'_> {
    fn settle(&self, areas: &[usize], group: usize) -> Result<Vec<Selected>> {
        let Request { options, targets, keys, .. } = self.request;
        let is_nested = targets.levels.len() > 1 && options.method != Method::Draw;
        let (mut ledger, mut waiting, mut selected) = (Ledger::new(), Vec::new(), Vec::new());
        for &index in areas {
            let rng = stream(&[options.seed, keys[index]]);
            let mut area = Area { index, households: Vec::new(), rng, trace: Vec::new() };
            let supply = self.supply(index);
            self.begin(&mut area, &supply, &mut ledger);
            // Coarser cells aim at the fractional totals so far, so no area makes up for many.
            let goal = self.request.area_goals[index];
            self.take_turn(&mut area, &supply, &mut ledger, (|_| goal, self.patience(), 1.0))?;
            self.control.advance(1);
            if is_nested { waiting.push(area) } else { selected.push(finish(area, &supply)) }
        }
        if is_nested {
            self.aim_at_targets(areas, &mut ledger);
            self.go_round(&mut waiting, &mut ledger, self.request.group_goals[group])?;
        }
        for area in waiting {
            self.control.check()?;
            let supply = self.supply(area.index);
            selected.push(finish(area, &supply));
        }
        Ok(selected)
    }

    fn patience(&self) -> usize {
        self.request.options.patience.unwrap_or(USUAL_PATIENCE)
    }

    fn pool(&self, area: usize) -> (&Pool, &Members) {
        let number = self.request.targets.pool[area] as usize;
        let pool = &self.calibrator.pools[number];
        (pool, self.members[number].get_or_init(|| Members::new(pool, &self.calibrator.weights)))
    }

    fn supply(&self, area: usize) -> Supply<'_> {
        let (pool, members) = self.pool(area);
        let factors = self.calibrator.factors(&self.request.solution, area);
        Supply::new(
            pool,
            members,
            factors,
            self.request.target((0, area))[0],
            &self.request.options,
        )
    }

    fn fractional(&self, area: usize, level: usize) -> &[f64] {
        let cells = self.request.targets.levels[level].cells.clone();
        &self.request.totals[area * self.calibrator.cells()..][cells]
    }

    /// Makes the first draw, and enters its errors.
    fn begin(&self, area: &mut Area, supply: &Supply, ledger: &mut Ledger) {
        area.households = supply.draw(&mut area.rng);
        let patterns = &self.pool(area.index).0.patterns;
        let drawn = area.households.iter().filter(|&&p| p != VACANT).map(|&p| (p as usize, 1));
        let kept = supply.kept.iter().copied().enumerate().filter(|kept| kept.1 > 0);
        let mut totals = vec![0.0; patterns.cells];
        for (pattern, count) in drawn.chain(kept) {
            patterns
                .row(pattern)
                .for_each(|(cell, x)| totals[cell as usize] += x * f64::from(count));
        }
        for unit in self.request.lineage(area.index) {
            let aim = if unit.0 == 0 {
                self.request.target(unit)
            } else {
                self.fractional(area.index, unit.0)
            };
            let errors = ledger.entry(unit).or_insert_with(|| vec![0.0; aim.len()]);
            let totals = &totals[self.request.targets.levels[unit.0].cells.clone()];
            for ((error, total), aim) in errors.iter_mut().zip(totals).zip(aim) {
                *error += if aim.is_nan() { 0.0 } else { total - aim };
            }
        }
    }

    /// Measures the coarser errors from the tables, instead of from the fractional totals.
    fn aim_at_targets(&self, areas: &[usize], ledger: &mut Ledger) {
        for &area in areas {
            for unit in self.request.lineage(area).skip(1) {
                let errors = ledger.entry(unit).or_default();
                crate::dense::add_scaled(1.0, self.fractional(area, unit.0), errors);
            }
        }
        for (&unit, errors) in ledger.iter_mut().filter(|(unit, _)| unit.0 > 0) {
            for (error, target) in errors.iter_mut().zip(self.request.target(unit)) {
                // Adding and taking away fractional totals must not blur a whole number.
                let total =
                    if (*error - error.round()).abs() < 1e-6 { error.round() } else { *error };
                *error = if target.is_nan() { 0.0 } else { total - target };
            }
        }
    }

    fn go_round(&self, areas: &mut [Area], ledger: &mut Ledger, goal: f64) -> Result<()> {
        let cost = |ledger: &Ledger| -> f64 {
            let of_unit = |(&unit, errors): (&(usize, usize), &Vec<f64>)| {
                self.request.costs_of([unit].into_iter()).total(errors)
            };
            ledger.iter().map(of_unit).sum()
        };
        let patience = (self.patience() / areas.len()).max(LEAST_PATIENCE);
        let (mut excess, mut idle) = (cost(ledger) - goal, 0);
        while idle < IDLE_ROUNDS {
            let before = excess;
            for area in areas.iter_mut().filter(|area| !area.households.is_empty()) {
                if excess <= 1e-9 {
                    return Ok(());
                }
                let own_goal = self.request.area_goals[area.index];
                let turn = (
                    |cost: f64| own_goal.max(cost - excess),
                    patience.saturating_mul(1 << idle.min(2)),
                    0.0,
                );
                excess -= self.take_turn(area, &self.supply(area.index), ledger, turn)?;
            }
            idle = if excess < before - 1e-3 * before.min(1.0) { 0 } else { idle + 1 };
        }
        Ok(())
    }

    /// Improves one area, and returns the gain. A turn is a goal (given the present cost), its
    /// patience, and the error that coarser cells may have for free.
    fn take_turn(
        &self,
        area: &mut Area,
        supply: &Supply,
        ledger: &mut Ledger,
        (goal, patience, slack): (impl Fn(f64) -> f64, usize, f64),
    ) -> Result<f64> {
        let Request { options, targets, table_of_cell, acceptable, .. } = self.request;
        self.control.check()?;
        if area.households.is_empty() || options.method == Method::Draw {
            return Ok(0.0);
        }
        let (pool, members) = self.pool(area.index);
        let lineage = || self.request.lineage(area.index);
        let mut costs = self.request.costs_of(lineage());
        costs.slack[targets.levels[0].cells.end..].fill(slack);
        let positive = || costs.weights.iter().copied().filter(|&weight| weight > 0.0);
        let (least, most) = (positive().fold(1.0, f64::min), positive().fold(1.0, f64::max));
        costs.weights[0] =
            if members.resizes { SIZE_PRIORITY * most * pool.widest_row } else { 0.0 };
        let errors = lineage().flat_map(|unit| ledger[&unit].iter().copied()).collect();
        let households = std::mem::take(&mut area.households);
        let state = State::new(&pool.patterns, households, supply.room.clone(), errors, costs);
        let before = state.cost;
        let dust = 1e-7 * least + 1e-12 * before;
        let is_sifted = members.columns.is_some() && !options.squared;
        let effort = if is_sifted { LEAST_SIFTED } else { LEAST_EFFORT };
        let mut search = Search {
            state,
            weights: &supply.weights,
            rng: &mut area.rng,
            control: self.control,
            members,
            least_patience: options.patience.unwrap_or((effort / pool.weights.len()).max(30)),
            dust,
            trace: options.trace.then(|| vec![before]),
            scratch: Scratch::default(),
        };
        let (goal, redraw) = (goal(before) + dust, |search: &mut Search| supply.draw(search.rng));
        match options.method {
            Method::Anneal => search.anneal_twice(goal, patience, redraw)?,
            Method::HillClimb => search.climb(goal, patience, redraw)?,
            Method::Genetic => search.evolve(goal, patience, redraw)?,
            Method::Sequential => search.fit_in_turn(table_of_cell, acceptable, patience)?,
            Method::Draw => {}
        }
        area.trace.extend(search.trace.into_iter().flatten());
        for unit in self.request.lineage(area.index) {
            ledger.insert(unit, search.state.errors[targets.levels[unit.0].cells.clone()].to_vec());
        }
        area.households = search.state.households;
        Ok(before - search.state.cost)
    }
}

fn finish(mut area: Area, supply: &Supply) -> Selected {
    Selected { records: supply.records(&mut area.households, &mut area.rng), trace: area.trace }
}
