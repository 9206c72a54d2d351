//! Small, unconnected tables of one layout, fitted side by side in SIMD lanes.
//!
//! A lane that has converged is scaled by exactly one from then on, so no area depends on its
//! neighbours. The few that are slow or impossible go on alone.

use super::outcome::{Outcome, Status};
use super::problem::Row;
use super::runs::factor;
use super::solve;
use super::tables::Context;
use crate::Result;
use crate::lanes::{LANES, Lanes, vectorized};

/// Beyond this, a batch would spill out of the cache.
pub const MOST_CELLS: usize = 2048;
/// The rows of one task.
pub const ROWS: usize = 16 * LANES;
/// One short of the cycle at which a lone problem is first given to Newton's method.
const MOST_CYCLES: u32 = super::newton::FIRST_CYCLE - 1;

pub fn fit(context: &Context, rows: &mut [Row]) -> Result<()> {
    let margins = &context.tables.margins;
    let layout = context.tables.layout_of(rows[0].index);
    let widest = margins.iter().map(|margin| margin.width).max().unwrap_or(0);
    let mut batch = Batch {
        columns: margins.iter().map(|margin| &margin.columns[layout.clone()]).collect(),
        cells: vec![Lanes::ZERO; layout.len()],
        targets: margins.iter().map(|margin| vec![Lanes::ZERO; margin.width]).collect(),
        sums: vec![Lanes::ZERO; widest],
        tolerance: context.options.tolerance,
    };
    for rows in rows.chunks_mut(LANES) {
        context.control.check()?;
        batch.load(context, rows);
        let (start, cycles, end) = vectorized(
            #[inline(always)]
            || {
                let start = batch.measure();
                let cycles = batch.iterate(start.missed, context.options.max_cycles);
                (start, cycles, batch.measure())
            },
        );
        for (lane, row) in rows.iter_mut().enumerate() {
            row.cells.iter_mut().zip(&batch.cells).for_each(|(to, from)| *to = from.0[lane]);
            let cycles = cycles.0[lane] as u32;
            if start.blocked.0[lane] > 0.0 {
                solve::from_seed(context, std::slice::from_mut(row))?;
            } else if end.missed.0[lane] > 0.0 || context.options.whole.is_some() {
                solve::resume(context, std::slice::from_mut(row), cycles)?;
            } else {
                *row.outcome = Outcome {
                    tae: end.tae.0[lane],
                    max_error: end.max_error.0[lane],
                    occupied: end.largest_sum.0[lane] > 0.0,
                    ..Outcome::default()
                };
                row.outcome.conclude(cycles, Status::Stopped);
            }
        }
    }
    context.control.advance(rows.len());
    Ok(())
}

struct Batch<'a> {
    columns: Vec<&'a [u32]>,
    cells: Vec<Lanes>,
    targets: Vec<Vec<Lanes>>,
    sums: Vec<Lanes>,
    tolerance: f64,
}

/// `missed` and `blocked` are positive where true.
#[derive(Clone, Copy, Default)]
struct Errors {
    tae: Lanes,
    max_error: Lanes,
    largest_sum: Lanes,
    missed: Lanes,
    blocked: Lanes,
}

impl Batch<'_> {
    /// Spare lanes repeat the last row.
    fn load(&mut self, context: &Context, rows: &[Row]) {
        for lane in 0..LANES {
            let index = rows[lane.min(rows.len() - 1)].index;
            let fill = |to: &mut [Lanes], from: &[f64]| {
                to.iter_mut().zip(from).for_each(|(to, &from)| to.0[lane] = from);
            };
            fill(&mut self.cells, context.tables.seed_of(index));
            for (targets, margin) in self.targets.iter_mut().zip(&context.tables.margins) {
                fill(targets, margin.line(margin.lines[index]));
            }
        }
    }

    #[inline(always)]
    fn add_up(&mut self, margin: usize) {
        let sums = &mut self.sums[..self.targets[margin].len()];
        sums.fill(Lanes::ZERO);
        for (&column, &cell) in self.columns[margin].iter().zip(&self.cells) {
            sums[column as usize] += cell;
        }
    }

    /// Returns each lane's number of cycles. Only lanes with a positive `unmet` are touched.
    #[inline(always)]
    fn iterate(&mut self, mut unmet: Lanes, max_cycles: u32) -> Lanes {
        let (one, mut cycles) = (Lanes::splat(1.0), Lanes::ZERO);
        let choose = |flags: Lanes, yes: Lanes, no: Lanes| {
            Lanes::from_fn(|l| if flags.0[l] > 0.0 { yes.0[l] } else { no.0[l] })
        };
        for _ in 0..max_cycles.min(MOST_CYCLES) {
            if unmet.0.iter().all(|&flag| flag <= 0.0) {
                break;
            }
            cycles += choose(unmet, one, Lanes::ZERO);
            let (mut low, mut high) = (one, one);
            for margin in 0..self.columns.len() {
                self.add_up(margin);
                for (sum, target) in self.sums.iter_mut().zip(&self.targets[margin]) {
                    *sum = choose(unmet, Lanes::from_fn(|l| factor(sum.0[l], target.0[l])), one);
                    (low, high) = (low.min(*sum), high.max(*sum));
                }
                for (&column, cell) in self.columns[margin].iter().zip(&mut self.cells) {
                    *cell = *cell * self.sums[column as usize];
                }
            }
            unmet = (high - one).max(one - low) - self.tolerance;
        }
        cycles
    }

    #[inline(always)]
    fn measure(&mut self) -> Errors {
        let mut errors = Errors::default();
        for margin in 0..self.columns.len() {
            self.add_up(margin);
            for (&sum, &target) in self.sums.iter().zip(&self.targets[margin]) {
                // `max` returns its argument when the comparison fails, which drops a free target.
                let error = (sum - target).max(target - sum).max(Lanes::ZERO);
                let excess = error - target * self.tolerance;
                errors.tae += error;
                errors.max_error = error.max(errors.max_error);
                errors.largest_sum = sum.max(errors.largest_sum);
                errors.missed = excess.max(errors.missed);
                errors.blocked = excess.where_equal(sum, Lanes::ZERO).max(errors.blocked);
            }
        }
        errors
    }
}
