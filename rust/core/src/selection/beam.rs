//! Many partial selections, which grow together by one household at a time.
//!
//! They lie side by side in SIMD lanes, so one pass over a pattern's codes values it for a whole
//! block of them. The arithmetic is in whole numbers, and the same on every processor.

use super::bytes::{Bytes, FULL, Instructions, LANES, Plain, named_instructions};
use super::counts::{Offers, each_code};
use super::outlook::{Outlook, total};
use super::shortlist::{Branch, Shortlist};
use super::tariff::{Block, Tariff};
use crate::lanes::vectorized;
use crate::random::mix;

/// A beam of this width costs little more than one branch.
pub const NARROW: usize = LANES;
/// A wider one is taken this many branches at a time.
pub const BLOCK: usize = 4 * LANES;
/// The best branches, which stand for all when rates are raked.
const TYPICAL: usize = 128;

pub struct Beam {
    /// The branches after each step, the best first.
    steps: Vec<Vec<Branch>>,
    /// The least that any of the last has put in each cell, and the most beyond that.
    least: Vec<i32>,
    spreads: Vec<u8>,
    /// What each has put in beyond the least: a row a branch.
    supplied: Vec<u8>,
    /// Keys break ties, and must not do so in the same way in every area.
    salt: u64,
}

/// One step's choice.
struct Step<'a> {
    outlook: &'a Outlook<'a>,
    tariff: Tariff,
    offers: &'a Offers,
    /// The most that each offer gains, with its prior.
    best_gains: Vec<i32>,
    room: &'a [u32],
}

impl Beam {
    pub fn new(cells: usize, salt: u64) -> Self {
        let (steps, spreads) = (vec![vec![Branch::default()]], vec![0; cells]);
        Self { steps, least: vec![0; cells], supplied: spreads.clone(), spreads, salt }
    }

    fn tips(&self) -> &[Branch] {
        self.steps.last().map_or(&[], Vec::as_slice)
    }

    fn row(&self, branch: usize) -> &[u8] {
        &self.supplied[branch * self.least.len()..][..self.least.len()]
    }

    pub fn width(&self) -> usize {
        self.tips().len()
    }

    /// The households of one branch.
    pub fn households(&self, mut branch: usize) -> impl Iterator<Item = u32> {
        self.steps[1..].iter().rev().map(move |step| {
            let Branch { parent, pattern, .. } = step[branch];
            branch = parent as usize;
            pattern
        })
    }

    /// What one branch has put in each cell.
    pub fn supplied(&self, branch: usize) -> impl Iterator<Item = i32> {
        self.row(branch).iter().zip(&self.least).map(|(&more, least)| least + i32::from(more))
    }

    /// What each cell still wants, on average over the best branches.
    pub fn left(&self, outlook: &Outlook) -> Vec<f64> {
        let cells = outlook.cells.iter().zip(&self.least);
        let most: Vec<f32> = cells.map(|(cell, &n)| (cell.wanted - f64::from(n)) as f32).collect();
        let (branches, mut sums) = (self.width().min(TYPICAL), vec![0.0; most.len()]);
        for branch in 0..branches {
            for ((sum, most), &more) in sums.iter_mut().zip(&most).zip(self.row(branch)) {
                *sum += (most - f32::from(more)).max(0.0);
            }
        }
        sums.into_iter().map(|sum| f64::from(sum) / branches as f64).collect()
    }

    /// Adds each of `offers` that has `room` to each branch, and keeps the `width` with the most
    /// ways to finish by `to_come` more. If there are none, it stays as it was and returns false.
    pub fn grow(
        &mut self,
        outlook: &Outlook,
        (offers, room): (&Offers, &[u32]),
        to_come: usize,
        width: usize,
    ) -> bool {
        // Errors loom largest at the end. If every cost overflows, a coarser tariff is tried.
        for coarseness in [if to_come > 1 { 2 } else { 3 }, 6] {
            let tariff = Tariff::new(outlook, (&self.least, &self.spreads), to_come, coarseness);
            let mut best_gains: Vec<i32> = offers.priors.iter().map(|&p| p.into()).collect();
            offers.each(|place, codes| best_gains[place] += total(&tariff.best_gains, codes));
            let step = Step { outlook, tariff, offers, best_gains, room };
            let mut best = Shortlist::new(width);
            match (named_instructions(), self.width() > LANES) {
                (Some(with), true) => self.scan::<{ BLOCK / LANES }>(with, &step, &mut best),
                (Some(with), false) => self.scan::<1>(with, &step, &mut best),
                (None, true) => self.scan::<{ BLOCK / LANES }>(Plain, &step, &mut best),
                (None, false) => self.scan::<1>(Plain, &step, &mut best),
            }
            let branches = best.finish();
            if !branches.is_empty() {
                self.adopt(branches, outlook);
                return true;
            }
        }
        false
    }

    /// Values every offer for every branch, a block of branches at a time.
    fn scan<const N: usize>(&self, with: impl Instructions, step: &Step, best: &mut Shortlist) {
        let (Step { outlook, tariff, offers, best_gains, .. }, cells) = (step, self.least.len());
        let coarseness = tariff.coarseness;
        let mut by_code = vec![[Bytes::splat(0); N]; tariff.best_gains.len().next_power_of_two()];
        let mut supplied = vec![[Bytes::splat(0); N]; cells];
        vectorized(
            #[inline(always)]
            || {
                for (block, rows) in self.supplied.chunks(N * LANES * cells).enumerate() {
                    transpose(rows, &mut supplied);
                    let own = tariff.look_up(with, outlook, &supplied, &mut by_code);
                    let (first, mask) = (block * N * LANES, by_code.len() - 1);
                    let (own, by_code) = (own.as_flattened(), &by_code[..=mask]);
                    let value =
                        |(tip, &own): (&Branch, &u16)| tip.prior - (i32::from(own) << coarseness);
                    let values: Vec<i32> =
                        self.tips()[first..].iter().zip(own).map(value).collect();
                    let top = values.iter().copied().max().unwrap_or(0);
                    let mut lags = [Bytes::splat(FULL); N];
                    for (lane, value) in values.iter().enumerate() {
                        lags[lane / LANES].0[lane % LANES] =
                            ((top - value) >> coarseness).min(FULL.into()) as u8;
                    }
                    offers.each(
                        #[inline(always)]
                        |place, codes| {
                            // A lane starts so that it fills up unless it may beat the bar.
                            let spare = (top + best_gains[place] - best.bar()) >> coarseness;
                            let start = (i32::from(FULL) - 1 - spare).clamp(0, FULL.into()) as u8;
                            let mut sums = lags;
                            sums.iter_mut()
                                .for_each(|sum| *sum = with.add(*sum, Bytes::splat(start)));
                            each_code(
                                codes,
                                #[inline(always)]
                                |code| {
                                    for (sum, &cost) in sums.iter_mut().zip(&by_code[code & mask]) {
                                        *sum = with.add(*sum, cost);
                                    }
                                },
                            );
                            let mut lanes = 0_u128;
                            for (at, &sum) in sums.iter().enumerate() {
                                lanes |= u128::from(with.not_full(sum)) << (at * LANES);
                            }
                            if lanes != 0 {
                                let sums = sums;
                                let value = |lane: usize| {
                                    let (at, within) = (lane / LANES % N, lane % LANES);
                                    let cost = sums[at].0[within] - start - lags[at].0[within];
                                    values[lane] + best_gains[place]
                                        - (i32::from(cost) << coarseness)
                                };
                                self.enter(step, place, (first, lanes), value, best);
                            }
                        },
                    );
                }
            },
        );
    }

    /// Lists the offer in one `place` with each of some `lanes` of the block that starts at `first`.
    #[inline(always)]
    fn enter(
        &self,
        step: &Step,
        place: usize,
        (first, mut lanes): (usize, u128),
        value: impl Fn(usize) -> i32,
        best: &mut Shortlist,
    ) {
        let (pattern, prior) = (step.offers.patterns[place], step.offers.priors[place]);
        let (key, room) = (mix([self.salt ^ u64::from(pattern)]), step.room[pattern as usize]);
        let tips = self.tips();
        while lanes != 0 {
            let lane = lanes.trailing_zeros() as usize;
            lanes &= lanes - 1;
            let parent = first + lane;
            let uses = || self.households(parent).filter(|&other| other == pattern).count();
            if room as usize >= self.steps.len() || uses() < room as usize {
                best.offer(Branch {
                    key: tips[parent].key.wrapping_add(key),
                    value: value(lane),
                    prior: tips[parent].prior + i32::from(prior),
                    parent: parent as u32,
                    pattern,
                });
            }
        }
    }

    fn adopt(&mut self, branches: Vec<Branch>, outlook: &Outlook) {
        let cells = self.least.len();
        let mut supplied = Vec::with_capacity(branches.len() * cells);
        for (start, branch) in (0..).step_by(cells).zip(&branches) {
            supplied.extend_from_slice(self.row(branch.parent as usize));
            for (cell, count) in outlook.counts.row(branch.pattern) {
                supplied[start + cell] = supplied[start + cell].saturating_add(count as u8);
            }
        }
        let (mut least, mut most) = (vec![u8::MAX; cells], vec![0; cells]);
        for row in supplied.chunks(cells) {
            for ((least, most), &supply) in least.iter_mut().zip(&mut most).zip(row) {
                (*least, *most) = (supply.min(*least), supply.max(*most));
            }
        }
        for row in supplied.chunks_mut(cells) {
            row.iter_mut().zip(&least).for_each(|(supply, least)| *supply -= least);
        }
        for cell in 0..cells {
            self.least[cell] += i32::from(least[cell]);
            self.spreads[cell] = most[cell] - least[cell];
        }
        self.supplied = supplied;
        self.steps.push(branches);
    }
}

/// Puts each of `rows` in a lane. Spare lanes get some row too.
#[inline(always)]
fn transpose<const N: usize>(rows: &[u8], blocks: &mut [Block<N>]) {
    let cells = blocks.len();
    for (first, rows) in (0..N * LANES).step_by(8).zip(rows.chunks(8 * cells)) {
        let rows: [&[u8]; 8] =
            std::array::from_fn(|at| &rows[(at * cells).min(rows.len() - cells)..][..cells]);
        for cell in 0..cells {
            let eight = (0..8).fold(0, |word, at| word | u64::from(rows[at][cell]) << (8 * at));
            blocks[cell][first / LANES].0[first % LANES..][..8]
                .copy_from_slice(&eight.to_le_bytes());
        }
    }
}
