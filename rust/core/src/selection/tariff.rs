//! One step's outlook as tables of bytes, for the supplies that a beam has.
//!
//! A value is the most that it could be for any branch, less a cost. Costs only add up, so one that
//! overflows its byte belongs to a choice that is far from the best.

use std::ops::Range;

use super::bytes::{Bytes, FULL, Instructions, LANES, PAGE};
use super::outlook::Outlook;

/// `N` registers of branches.
pub type Block<const N: usize> = [Bytes; N];

pub struct Tariff {
    /// The ticks in a unit of cost, as a power of two.
    pub coarseness: u32,
    /// The most that each code gains, in ticks.
    pub best_gains: Vec<i32>,
    /// Each cell's tables by supply: the cost of the supply itself, and then that of each code.
    costs: Vec<u8>,
    cells: Vec<Range<usize>>,
}

impl Tariff {
    /// For branches that have from `least` to `least + spread` in each cell.
    pub fn new(
        outlook: &Outlook,
        (least, spreads): (&[i32], &[u8]),
        to_come: usize,
        coarseness: u32,
    ) -> Self {
        let (mut costs, mut cells) = (Vec::new(), Vec::with_capacity(least.len()));
        let (mut best_gains, mut values) = (Vec::new(), Vec::new());
        for (at, codes) in outlook.counts.codes_of_cell.iter().enumerate() {
            let supplies = usize::from(spreads[at]) + 1;
            values.clear();
            outlook.cells[at].list_values(least[at], supplies + codes.len(), to_come, &mut values);
            values.iter_mut().for_each(|value| *value >>= coarseness);
            let (start, length) = (costs.len(), supplies.next_multiple_of(PAGE));
            costs.resize(start + length * (1 + codes.len()), FULL);
            for (count, table) in costs[start..].chunks_mut(length).enumerate() {
                let gain = |at: usize| values[at + count] - if count > 0 { values[at] } else { 0 };
                let best = (0..supplies).map(gain).max().unwrap_or(0);
                (0..supplies).for_each(|at| table[at] = (best - gain(at)).min(FULL.into()) as u8);
                best_gains.extend((count > 0).then_some(best << coarseness));
            }
            cells.push(start..start + length);
        }
        Self { coarseness, best_gains, costs, cells }
    }

    /// Fills in what each code costs in each lane, and returns the lanes' own costs.
    #[inline(always)]
    pub fn look_up<const N: usize>(
        &self,
        with: impl Instructions,
        outlook: &Outlook,
        supplied: &[Block<N>],
        by_code: &mut [Block<N>],
    ) -> [[u16; LANES]; N] {
        let mut own = [[0_u16; LANES]; N];
        let cells = self.cells.iter().zip(&outlook.counts.codes_of_cell);
        for ((cell, codes), supplied) in cells.zip(supplied) {
            let (first, mut rest) = self.costs[cell.start..].split_at(cell.len());
            for (own, &supplied) in own.iter_mut().zip(supplied) {
                let costs = with.pick(supplied, first);
                for (own, cost) in own.iter_mut().zip(costs.0) {
                    *own = own.saturating_add(cost.into());
                }
            }
            for costs in &mut by_code[codes.clone()] {
                let table;
                (table, rest) = rest.split_at(cell.len());
                for (costs, &supplied) in costs.iter_mut().zip(supplied) {
                    *costs = with.pick(supplied, table);
                }
            }
        }
        own
    }
}
