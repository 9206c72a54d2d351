//! One problem, from its seed to its verdict.

use super::flat::{DUST, Flat};
use super::outcome::{Cycle, Slack, Status};
use super::problem::{Movement, Problem, Row};
use super::tables::Context;
use super::{newton, rounding};
use crate::Result;
use crate::random::stream;

/// A slow problem is examined this often, in cycles, for proof that it has no solution.
const WATCH_EVERY: u32 = 16;
const FIRST_WATCH: u32 = 32;
/// No cell grows by more than this share in a cycle of a table that has come to rest.
const AT_REST: f64 = 1e-10;
/// Whole numbers meet a whole target exactly, and any other if they lie next to it.
const WHOLE: Slack = Slack { share: 0.0, amount: 1.0 - DUST };

pub fn from_seed(context: &Context, rows: &mut [Row]) -> Result<Vec<Cycle>> {
    let mut solver = Solver::new(context, rows, 0);
    let met = solver.problem.measure(solver.slack, true)?;
    if context.options.strict && solver.is_blocked() {
        solver.conclude(Status::Forbidden);
        return Ok(Vec::new());
    }
    solver.finish(met)
}

/// Carries on with cells that have had `cycles` already.
pub fn resume(context: &Context, rows: &mut [Row], cycles: u32) -> Result<()> {
    let mut solver = Solver::new(context, rows, cycles);
    let met = solver.problem.measure(solver.slack, false)?;
    solver.finish(met).map(drop)
}

struct Solver<'a, 'r> {
    problem: Problem<'a, 'r>,
    slack: Slack,
    cycles: u32,
    /// The cells before a cycle that is watched.
    before: Vec<f64>,
    trace: Vec<Cycle>,
}

impl<'a, 'r> Solver<'a, 'r> {
    fn new(context: &'a Context<'a>, rows: &'a mut [Row<'r>], cycles: u32) -> Self {
        let slack = Slack { share: context.options.tolerance, amount: 0.0 };
        let problem = Problem::new(context, rows);
        Self { problem, slack, cycles, before: Vec::new(), trace: Vec::new() }
    }

    fn finish(mut self, met: bool) -> Result<Vec<Cycle>> {
        let Context { options, tables, control, .. } = self.problem.context;
        let mut status = if met { Status::Exact } else { self.iterate()? };
        self.before = Vec::new();
        if status == Status::Relaxed || (status == Status::Stopped && options.whole.is_some()) {
            self.problem.scale_to(&[options.anchor], false)?;
            self.problem.measure(self.slack, false)?;
        }
        if let Some(seed) = options.whole {
            let mut flat = Flat::of(&self.problem);
            let mut random = stream(&[seed, tables.keys[self.problem.rows[0].index]]);
            rounding::round(&mut flat, options, status == Status::Exact, &mut random, control)?;
            flat.write(&mut self.problem);
            self.problem.measure(WHOLE, false)?;
        }
        if status == Status::Exact {
            // Only rounding can have spoiled it.
            status = Status::Relaxed;
        }
        self.conclude(status);
        Ok(self.trace)
    }

    /// Ends with the outcomes measured.
    fn iterate(&mut self) -> Result<Status> {
        let Context { options, tables, .. } = self.problem.context;
        let margins: Vec<usize> = (0..tables.margins.len()).collect();
        let (mut impossible, mut last_move) = (false, 0.0_f64);
        while self.cycles < options.max_cycles {
            self.cycles += 1;
            let examined = self.cycles >= FIRST_WATCH && self.cycles.is_multiple_of(WATCH_EVERY);
            if examined || options.trace {
                self.remember()?;
            }
            let movement = self.problem.scale_to(&margins, examined)?;
            // Errors fall geometrically, so the last two foretell when a measurement is worthwhile.
            let foretold = movement.largest * (movement.largest / last_move).min(1.0);
            last_move = movement.largest;
            let promising = foretold <= options.tolerance;
            if !(promising || examined || options.trace) {
                continue;
            }
            let mut met = self.problem.measure(self.slack, false)?;
            let mut at_rest = movement.largest <= options.tolerance && self.is_blocked();
            impossible |= self.is_blocked();
            if examined && !met {
                let (growth, proved) = self.examine(movement);
                impossible |= proved;
                at_rest |= growth <= AT_REST;
                met = !impossible && self.try_newton()?;
            }
            self.record();
            if met {
                return Ok(Status::Exact);
            }
            if impossible && at_rest {
                return Ok(Status::Relaxed);
            }
        }
        Ok(match self.problem.measure(self.slack, false)? {
            true => Status::Exact,
            false if impossible || self.is_blocked() => Status::Relaxed,
            false => Status::Stopped,
        })
    }

    /// The largest log growth of a cell, and whether the cycle proves that there is no solution.
    ///
    /// For any table that met the margins, the cycle's gain would be the sum of cell × log growth,
    /// and so at most its total times the largest growth (Farkas's lemma).
    fn examine(&self, movement: Movement) -> (f64, bool) {
        let (mut ratio, mut total) = (1.0_f64, 0.0);
        for (&now, &before) in self.cells().zip(&self.before).filter(|(_, before)| **before > 0.0) {
            ratio = ratio.max(now / before);
            total += now;
        }
        (ratio.ln(), movement.gain > 2.0 * total * (ratio.ln() + 1e-14))
    }

    fn try_newton(&mut self) -> Result<bool> {
        let Context { options, control, .. } = self.problem.context;
        if !newton::is_due(self.cycles, self.problem.cell_count(), self.problem.target_count()) {
            return Ok(false);
        }
        let mut flat = Flat::of(&self.problem);
        if !newton::finish(&mut flat, options.tolerance, control)? {
            return Ok(false);
        }
        flat.write(&mut self.problem);
        self.problem.measure(self.slack, false)
    }

    fn cells(&self) -> impl Iterator<Item = &f64> {
        self.problem.rows.iter().flat_map(|row| row.cells.iter())
    }

    fn remember(&mut self) -> Result<()> {
        self.problem.settle()?;
        self.before.clear();
        self.before.reserve_exact(self.problem.cell_count());
        self.problem.rows.iter().for_each(|row| self.before.extend_from_slice(row.cells));
        Ok(())
    }

    fn record(&mut self) {
        if !self.problem.context.options.trace {
            return;
        }
        let mut before = self.before.iter();
        for Row { index, cells, outcome } in self.problem.rows.iter() {
            let changes = cells.iter().zip(&mut before).map(|(now, before)| (now - before).abs());
            self.trace.push(Cycle {
                row: *index,
                cycle: self.cycles,
                max_change: changes.fold(0.0, f64::max),
                max_error: outcome.max_error,
                tae: outcome.tae,
            });
        }
    }

    fn is_blocked(&self) -> bool {
        self.problem.rows.iter().any(|row| row.outcome.blocked)
    }

    fn conclude(&mut self, failure: Status) {
        self.problem.rows.iter_mut().for_each(|row| row.outcome.conclude(self.cycles, failure));
    }
}
