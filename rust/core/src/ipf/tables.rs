//! The tables to fit, their margins and the options.

use super::runs::Runs;
use crate::error::ensure;
use crate::{Control, Result};

pub struct Margin<'a> {
    /// Each row's line of `targets`.
    pub lines: &'a [u32],
    /// The column of `targets` for each cell of the layouts.
    pub columns: &'a [u32],
    pub width: usize,
    /// Line after line. NaN leaves a sum free.
    pub targets: &'a [f64],
}

impl Margin<'_> {
    pub(super) fn line(&self, line: u32) -> &[f64] {
        &self.targets[line as usize * self.width..][..self.width]
    }
}

/// Every slice but `seed` and `margins` has an entry a row.
pub struct Tables<'a> {
    pub seed: &'a [f64],
    pub seed_starts: &'a [u64],
    /// Where the row's cells start in each margin's `columns`.
    pub layout_starts: &'a [u64],
    pub lengths: &'a [u32],
    pub problems: &'a [u32],
    /// What orders a problem's rows and keys its random stream.
    pub keys: &'a [u64],
    pub margins: Vec<Margin<'a>>,
}

#[derive(Clone, Copy)]
pub struct Options {
    /// The largest error in a sum, as a share of its target.
    pub tolerance: f64,
    pub max_cycles: u32,
    /// The margin that holds when not all can.
    pub anchor: usize,
    /// Whether to give up on a problem in which a target has no cell of the seed.
    pub strict: bool,
    pub trace: bool,
    /// The random seed, if the cells are to be made whole.
    pub whole: Option<u64>,
}

/// What all the problems of one call share.
pub struct Context<'a> {
    pub tables: &'a Tables<'a>,
    pub runs: Vec<Runs>,
    pub options: Options,
    pub control: &'a Control,
}

impl Tables<'_> {
    pub(super) fn seed_of(&self, row: usize) -> &[f64] {
        &self.seed[self.seed_starts[row] as usize..][..self.lengths[row] as usize]
    }

    pub(super) fn layout_of(&self, row: usize) -> std::ops::Range<usize> {
        let start = self.layout_starts[row] as usize;
        start..start + self.lengths[row] as usize
    }

    pub(super) fn common_layout(&self) -> Option<std::ops::Range<usize>> {
        let first = (!self.lengths.is_empty()).then(|| self.layout_of(0))?;
        (0..self.lengths.len()).all(|row| self.layout_of(row) == first).then_some(first)
    }

    pub(super) fn check(&self, cells: usize) -> Result<()> {
        let rows = self.lengths.len();
        let counts = [
            self.seed_starts.len(),
            self.layout_starts.len(),
            self.problems.len(),
            self.keys.len(),
        ];
        ensure(counts == [rows; 4], "the rows' arrays differ in length")?;
        let total: usize = self.lengths.iter().map(|&length| length as usize).sum();
        ensure(total == cells, "the rows do not fill the table")?;
        let inside = |starts: &[u64], size: usize| {
            let mut spans = starts.iter().zip(self.lengths);
            spans.all(|(start, &length)| start.saturating_add(length.into()) <= size as u64)
        };
        ensure(inside(self.seed_starts, self.seed.len()), "a row lies outside the seed")?;
        for margin in &self.margins {
            let lines = margin.targets.len().checked_div(margin.width).unwrap_or(0);
            let fits = margin.lines.len() == rows
                && inside(self.layout_starts, margin.columns.len())
                && margin.lines.iter().all(|&line| (line as usize) < lines)
                && margin.columns.iter().all(|&column| (column as usize) < margin.width);
            ensure(fits, "a cell lies outside a margin")?;
        }
        Ok(())
    }
}
