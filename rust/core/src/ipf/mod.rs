//! Iterative proportional fitting of tables (Deming and Stephan, 1940).
//!
//! The cells lie in rows: areas, or slices of one large table. A margin is a matrix of targets, and
//! a cell adds to the target at its row's line and its own column. Rows that share a line belong to
//! one problem. Dense, sparse and ragged tables differ only in the columns that their rows point at.

mod batch;
mod flat;
mod newton;
mod outcome;
mod problem;
mod repair;
mod rounding;
mod runs;
mod solve;
mod tables;

use rayon::prelude::*;

pub use outcome::{Cycle, Outcome, Status};
use problem::Row;
use runs::Runs;
use tables::Context;
pub use tables::{Margin, Options, Tables};

use crate::error::ensure;
use crate::{Control, Result};

/// Fills `cells`, row after row, with the seed scaled to the margins.
///
/// A cycle costs O(cells × margins). Margins that cannot all be met are no error: each row's
/// [`Outcome`] says so, judged on the final cells. Progress is counted in rows.
///
/// # Errors
/// If the arrays do not fit together, or `control` is cancelled.
pub fn fit(
    tables: &Tables,
    options: Options,
    cells: &mut [f64],
    control: &Control,
) -> Result<(Vec<Outcome>, Vec<Cycle>)> {
    tables.check(cells.len())?;
    ensure(options.anchor < tables.margins.len(), "the anchor is not a margin")?;
    let layout = tables.common_layout();
    let runs_of = |m: &Margin| layout.clone().map_or(Runs::Scattered, |l| Runs::of(&m.columns[l]));
    let runs = tables.margins.iter().map(runs_of).collect();
    let context = Context { tables, runs, options, control };

    let mut outcomes = vec![Outcome::default(); tables.lengths.len()];
    let mut rest = cells;
    let mut rows = Vec::with_capacity(outcomes.len());
    for (index, outcome) in outcomes.iter_mut().enumerate() {
        let cells;
        (cells, rest) = rest.split_at_mut(tables.lengths[index] as usize);
        rows.push(Row { index, cells, outcome });
    }
    let apart = tables.problems.is_sorted_by(|a, b| a < b);
    let small = layout.is_some_and(|layout| layout.len() <= batch::MOST_CELLS);
    if apart && small && rows.len() > 1 && !options.trace {
        rows.par_chunks_mut(batch::ROWS).try_for_each(|rows| batch::fit(&context, rows))?;
        return Ok((outcomes, Vec::new()));
    }
    rows.sort_by_key(|row| (tables.problems[row.index], tables.keys[row.index]));
    let traces: Vec<Vec<Cycle>> = rows
        .par_chunk_by_mut(|a, b| tables.problems[a.index] == tables.problems[b.index])
        .map(|rows| solve::from_seed(&context, rows).inspect(|_| control.advance(rows.len())))
        .collect::<Result<_>>()?;
    Ok((outcomes, traces.concat()))
}

#[cfg(test)]
mod tests {
    use super::*;

    const OPTIONS: Options = Options {
        tolerance: 1e-10,
        max_cycles: 1000,
        anchor: 0,
        strict: true,
        trace: false,
        whole: None,
    };

    fn two_by_two(seed: [f64; 4], sums: [[f64; 2]; 2], options: Options) -> ([f64; 4], Outcome) {
        let margin = |columns, targets| Margin { lines: &[0], columns, width: 2, targets };
        let tables = Tables {
            seed: &seed,
            seed_starts: &[0],
            layout_starts: &[0],
            lengths: &[4],
            problems: &[0],
            keys: &[0],
            margins: vec![margin(&[0, 0, 1, 1], &sums[0]), margin(&[0, 1, 0, 1], &sums[1])],
        };
        let mut cells = [0.0; 4];
        let (outcomes, _) = fit(&tables, options, &mut cells, &Control::default()).unwrap();
        (cells, outcomes[0])
    }

    #[test]
    fn a_flat_seed_gives_independence() {
        let (cells, outcome) = two_by_two([1.0; 4], [[10.0, 30.0], [20.0, 20.0]], OPTIONS);
        assert_eq!((cells, outcome.status), ([5.0, 5.0, 15.0, 15.0], Status::Exact));
    }

    #[test]
    fn a_cell_that_must_vanish_does() {
        let (cells, outcome) = two_by_two([1.0, 1.0, 1.0, 0.0], [[5.0, 3.0], [3.0, 5.0]], OPTIONS);
        assert!(outcome.status == Status::Exact && cells[0] < 1e-8);
    }

    #[test]
    fn impossible_margins_are_proved_so_and_the_anchor_holds() {
        let (cells, outcome) = two_by_two([1.0, 0.0, 0.0, 1.0], [[5.0, 3.0], [4.0, 4.0]], OPTIONS);
        assert_eq!((cells, outcome.status), ([5.0, 0.0, 0.0, 3.0], Status::Relaxed));
    }

    #[test]
    fn rounding_is_unbiased() {
        let draw = |seed| Options { whole: Some(seed), ..OPTIONS };
        let corner = |seed| two_by_two([1.0; 4], [[1.0, 3.0], [1.0, 3.0]], draw(seed)).0[0];
        let mean = (0..4000).map(corner).sum::<f64>() / 4000.0;
        assert!((mean - 0.25).abs() < 0.025, "{mean}");
    }
}
