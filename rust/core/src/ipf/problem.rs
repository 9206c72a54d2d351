//! Rows that are fitted together, and the passes over their cells.
//!
//! A large table is bound by memory traffic. So a margin whose lines each have one row is summed and
//! applied while that row is in cache, and only a margin that spans rows ends a pass. Its factors
//! wait to be applied by the next.

use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::outcome::{Outcome, Slack};
use super::runs::factor;
use super::tables::Context;
use crate::Result;
use crate::lanes::vectorized;

/// Rows are dealt into blocks by size alone, so that threads do not change the order of additions.
const MOST_BLOCKS: usize = 32;
const LEAST_BLOCK_CELLS: usize = 1 << 16;

pub struct Row<'a> {
    pub index: usize,
    pub cells: &'a mut [f64],
    pub outcome: &'a mut Outcome,
}

/// The lines of one margin that a problem's rows add to.
pub struct Span {
    pub lines: Vec<u32>,
    /// Each row's position in `lines`.
    pub slots: Vec<u32>,
    sharers: Vec<u32>,
}

impl Span {
    fn of(lines: impl Iterator<Item = u32>) -> Self {
        let mut span = Self { lines: Vec::new(), slots: Vec::new(), sharers: Vec::new() };
        let mut seen = FxHashMap::default();
        for line in lines {
            let slot = *seen.entry(line).or_insert(span.lines.len());
            if slot == span.lines.len() {
                span.lines.push(line);
                span.sharers.push(0);
            }
            span.sharers[slot] += 1;
            span.slots.push(slot as u32);
        }
        span
    }

    fn is_local(&self) -> bool {
        self.lines.len() == self.slots.len()
    }
}

/// What a cycle's factors say about the distance still to go.
#[derive(Clone, Copy, Default)]
pub struct Movement {
    /// The largest distance of a factor from one.
    pub largest: f64,
    /// The sum of target × log(factor), if asked for.
    pub gain: f64,
}

impl Movement {
    /// Turns `sums` into factors.
    #[inline(always)]
    fn rescale(&mut self, sums: &mut [f64], targets: &[f64], with_gain: bool) {
        // Non-negative floats order as their bits do, and an integer maximum vectorises.
        let mut largest = self.largest.to_bits();
        for (sum, &target) in sums.iter_mut().zip(targets) {
            *sum = factor(*sum, target);
            largest = largest.max((*sum - 1.0).abs().to_bits());
        }
        self.largest = f64::from_bits(largest);
        if with_gain {
            let terms = sums.iter().zip(targets).filter(|(_, target)| **target > 0.0);
            self.gain += terms.map(|(factor, target)| target * factor.ln()).sum::<f64>();
        }
    }
}

/// What one pass does to each row, in this order, after applying any factors that wait.
#[derive(Clone, Copy, Default)]
struct Pass<'p> {
    copy_seed: bool,
    fit: &'p [usize],
    with_gain: bool,
    /// Margins that span rows, to be summed.
    sum: &'p [usize],
    /// Judges the other margins.
    judge: Option<Slack>,
}

#[derive(Clone)]
struct Block {
    /// For each margin: all its lines if it spans rows, and otherwise room for one.
    sums: Vec<Vec<f64>>,
    movement: Movement,
}

pub struct Problem<'a, 'r> {
    pub context: &'a Context<'a>,
    pub rows: &'a mut [Row<'r>],
    pub spans: Vec<Span>,
    spanning: Vec<usize>,
    blocks: Vec<Block>,
    /// The margin whose `factors` have yet to be applied.
    waiting: Option<usize>,
    factors: Vec<f64>,
}

impl<'a, 'r> Problem<'a, 'r> {
    pub fn new(context: &'a Context<'a>, rows: &'a mut [Row<'r>]) -> Self {
        let margins = &context.tables.margins;
        let spans: Vec<Span> =
            margins.iter().map(|m| Span::of(rows.iter().map(|row| m.lines[row.index]))).collect();
        let spanning: Vec<usize> = (0..spans.len()).filter(|&k| !spans[k].is_local()).collect();
        let cells: usize = rows.iter().map(|row| row.cells.len()).sum();
        let shared: usize = spanning.iter().map(|&k| spans[k].lines.len() * margins[k].width).sum();
        let most = (cells / LEAST_BLOCK_CELLS.max(16 * shared)).clamp(1, MOST_BLOCKS);
        let block = Block { sums: vec![Vec::new(); spans.len()], movement: Movement::default() };
        let blocks = vec![block; rows.len().div_ceil(rows.len().div_ceil(most))];
        Self { context, rows, spans, spanning, blocks, waiting: None, factors: Vec::new() }
    }

    pub fn cell_count(&self) -> usize {
        self.rows.iter().map(|row| row.cells.len()).sum()
    }

    pub fn target_count(&self) -> usize {
        let margins = self.context.tables.margins.iter();
        margins.zip(&self.spans).map(|(margin, span)| span.lines.len() * margin.width).sum()
    }

    /// Scales to each of `margins` in turn. The cells are up to date only after [`Self::settle`] or
    /// [`Self::measure`].
    pub fn scale_to(&mut self, margins: &[usize], with_gain: bool) -> Result<Movement> {
        let mut movement = Movement::default();
        let mut rest = margins;
        while !rest.is_empty() {
            let local = rest.iter().take_while(|&&k| self.spans[k].is_local()).count();
            let (fit, sum) = (&rest[..local], &rest[local..rest.len().min(local + 1)]);
            rest = &rest[local + sum.len()..];
            self.pass(Pass { fit, sum, with_gain, ..Pass::default() })?;
            for block in &self.blocks {
                movement.largest = movement.largest.max(block.movement.largest);
                movement.gain += block.movement.gain;
            }
            if let [k] = *sum {
                let margin = &self.context.tables.margins[k];
                std::mem::swap(&mut self.factors, &mut self.blocks[0].sums[k]);
                for (sums, &line) in self.factors.chunks_mut(margin.width).zip(&self.spans[k].lines)
                {
                    movement.rescale(sums, margin.line(line), with_gain);
                }
                self.waiting = Some(k);
            }
        }
        Ok(movement)
    }

    pub fn settle(&mut self) -> Result<()> {
        if self.waiting.is_some() { self.pass(Pass::default()) } else { Ok(()) }
    }

    /// Writes each row's errors in its outcome, and says whether every target is met.
    pub fn measure(&mut self, slack: Slack, copy_seed: bool) -> Result<bool> {
        let spanning = self.spanning.clone();
        self.pass(Pass { copy_seed, sum: &spanning, judge: Some(slack), ..Pass::default() })?;
        for k in spanning {
            let (margin, span) = (&self.context.tables.margins[k], &self.spans[k]);
            let sums = self.blocks[0].sums[k].chunks(margin.width).zip(&span.lines);
            let lines: Vec<Outcome> =
                sums.map(|(sums, &at)| Outcome::of_line(k, sums, margin.line(at), slack)).collect();
            for (row, &slot) in self.rows.iter_mut().zip(&span.slots) {
                row.outcome.absorb(&lines[slot as usize], span.sharers[slot as usize]);
            }
        }
        Ok(self.rows.iter().all(|row| !row.outcome.missed))
    }

    /// Leaves the sums of `pass.sum` in the first block.
    fn pass(&mut self, pass: Pass) -> Result<()> {
        let waiting = self.waiting.take().map(|k| (k, self.factors.as_slice()));
        let sweep = Sweep { context: self.context, spans: &self.spans, waiting, pass };
        if let [block] = self.blocks.as_mut_slice() {
            return sweep.block(self.rows, 0, block);
        }
        let length = self.rows.len().div_ceil(self.blocks.len());
        let blocks = self.rows.par_chunks_mut(length).zip(&mut self.blocks).enumerate();
        blocks.try_for_each(|(at, (rows, block))| sweep.block(rows, at * length, block))?;
        let (first, others) = self.blocks.split_at_mut(1);
        for block in others {
            for &k in pass.sum {
                crate::dense::add_scaled(1.0, &block.sums[k], &mut first[0].sums[k]);
            }
        }
        Ok(())
    }
}

struct Sweep<'s> {
    context: &'s Context<'s>,
    spans: &'s [Span],
    waiting: Option<(usize, &'s [f64])>,
    pass: Pass<'s>,
}

impl Sweep<'_> {
    fn block(&self, rows: &mut [Row], first: usize, block: &mut Block) -> Result<()> {
        block.movement = Movement::default();
        for &k in self.pass.sum {
            let width = self.context.tables.margins[k].width;
            zero(&mut block.sums[k], self.spans[k].lines.len() * width);
        }
        vectorized(
            #[inline(always)]
            || {
                for (at, row) in rows.iter_mut().enumerate() {
                    self.context.control.check()?;
                    self.row(row, first + at, block);
                }
                Ok(())
            },
        )
    }

    #[inline(always)]
    fn row(&self, row: &mut Row, position: usize, block: &mut Block) {
        let Context { tables, runs, .. } = self.context;
        let layout = tables.layout_of(row.index);
        let columns = |k: usize| &tables.margins[k].columns[layout.clone()];
        let targets = |k: usize| tables.margins[k].line(tables.margins[k].lines[row.index]);
        let start = |k: usize| self.spans[k].slots[position] as usize * tables.margins[k].width;
        if self.pass.copy_seed {
            row.cells.copy_from_slice(tables.seed_of(row.index));
        }
        if let Some((k, factors)) = self.waiting {
            runs[k].scale(columns(k), row.cells, &factors[start(k)..]);
        }
        for &k in self.pass.fit {
            let sums = zero(&mut block.sums[k], tables.margins[k].width);
            runs[k].add(columns(k), row.cells, sums);
            block.movement.rescale(sums, targets(k), self.pass.with_gain);
            runs[k].scale(columns(k), row.cells, sums);
        }
        for &k in self.pass.sum {
            runs[k].add(columns(k), row.cells, &mut block.sums[k][start(k)..]);
        }
        if let Some(slack) = self.pass.judge {
            let occupied = row.cells.iter().any(|&cell| cell > 0.0);
            *row.outcome = Outcome { occupied, ..Outcome::default() };
            for k in (0..runs.len()).filter(|&k| self.spans[k].is_local()) {
                let sums = zero(&mut block.sums[k], tables.margins[k].width);
                runs[k].add(columns(k), row.cells, sums);
                row.outcome.absorb(&Outcome::of_line(k, sums, targets(k), slack), 1);
            }
        }
    }
}

#[inline(always)]
fn zero(buffer: &mut Vec<f64>, length: usize) -> &mut [f64] {
    buffer.clear();
    buffer.resize(length, 0.0);
    buffer
}
