//! Many partial selections, which grow together by one household at a time.
//!
//! They lie side by side in SIMD lanes, so one pass over a pattern's codes values it for a whole
//! block of them. The arithmetic is in whole numbers, and the same on every processor.

use rustc_hash::FxHashSet;

use super::counts::{Offers, each_code};
use super::outlook::Outlook;
use crate::lanes::vectorized;
use crate::random::mix;

pub const BLOCK: usize = 32;

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Block([i16; BLOCK]);

/// A partial selection: one of the step before, and one more household.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Branch {
    value: i32,
    /// The same for the same households in any order.
    key: u64,
    parent: u32,
    pattern: u32,
}

pub struct Beam {
    /// The branches after each step, the best first.
    steps: Vec<Vec<Branch>>,
    /// What the last of them put in the cells: for each block of branches, a block a cell.
    supplied: Vec<Block>,
    cells: usize,
    /// Keys break ties, and must not do so in the same way in every area.
    salt: u64,
}

/// The best branches found so far in a step.
struct Shortlist {
    branches: Vec<Branch>,
    seen: FxHashSet<u64>,
    width: usize,
    /// The value that a newcomer must beat.
    bar: i32,
}

impl Shortlist {
    fn trim(&mut self) {
        if self.branches.len() > self.width {
            self.bar = self.branches.select_nth_unstable_by(self.width, |a, b| b.cmp(a)).1.value;
            self.branches.truncate(self.width);
        }
    }

    /// What a household must gain in each lane to get on the list.
    #[inline(always)]
    fn needs(&self, values: &[i32; BLOCK], live: usize) -> Block {
        let mut needs = Block([i16::MAX; BLOCK]);
        for (need, value) in needs.0.iter_mut().zip(values).take(live) {
            *need = self.bar.saturating_sub(*value).clamp(i16::MIN.into(), i16::MAX.into()) as i16;
        }
        needs
    }
}

/// The outlook's value of each supply that the beam has in one cell, or can reach in a step.
struct Values {
    least: i16,
    /// How many supplies the beam has, counting from `least`.
    spread: usize,
    start: usize,
}

impl Beam {
    pub fn new(cells: usize, salt: u64) -> Self {
        let root = Branch { value: 0, key: 0, parent: 0, pattern: 0 };
        Self { steps: vec![vec![root]], supplied: vec![Block([0; BLOCK]); cells], cells, salt }
    }

    fn tips(&self) -> &[Branch] {
        self.steps.last().map_or(&[], Vec::as_slice)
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
    pub fn supplied(&self, branch: usize) -> impl Iterator<Item = i16> {
        let block = &self.supplied[branch / BLOCK * self.cells..][..self.cells];
        block.iter().map(move |cell| cell.0[branch % BLOCK])
    }

    /// What each cell still wants, on average over the best block.
    pub fn left(&self, outlook: &Outlook) -> Vec<f64> {
        let live = self.width().min(BLOCK);
        let cells = outlook.cells.iter().zip(&self.supplied);
        let means = cells.map(|(cell, supplied)| {
            let left = supplied.0[..live].iter().map(|&n| (cell.wanted - f64::from(n)).max(0.0));
            left.sum::<f64>() / live as f64
        });
        means.collect()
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
        let seen = FxHashSet::with_capacity_and_hasher(8 * width, Default::default());
        let mut best = Shortlist { branches: Vec::new(), seen, width, bar: i32::MIN };
        let mut gains = vec![Block([0; BLOCK]); outlook.counts.entries.len()];
        vectorized(
            #[inline(always)]
            || {
                let (cells, table) = self.tabulate(outlook, to_come);
                for (block, supplied) in self.supplied.chunks(self.cells).enumerate() {
                    let values = look_up(outlook, supplied, (&cells, &table), &mut gains);
                    let (first, gains) = (block * BLOCK, &gains[..]);
                    let live = (self.width() - first).min(BLOCK);
                    let mut needs = best.needs(&values, live);
                    let mut start = Block(needs.0.map(|need| !need));
                    offers.each(
                        #[inline(always)]
                        |place, codes| {
                            // A lane that starts just below its need ends negative unless it beats it.
                            if sum(start, gains, codes).0.iter().fold(-1, |all, lane| all & lane)
                                >= 0
                            {
                                let offer = (offers.patterns[place], room);
                                let lanes =
                                    (&sum(Block([0; BLOCK]), gains, codes), &needs, &values);
                                if self.enter(first, offer, lanes, &mut best) {
                                    needs = best.needs(&values, live);
                                    start = Block(needs.0.map(|need| !need));
                                }
                            }
                        },
                    );
                }
            },
        );
        if best.branches.is_empty() {
            return false;
        }
        best.trim();
        best.branches.sort_unstable_by(|a, b| b.cmp(a));
        self.adopt(best.branches, outlook);
        true
    }

    /// Lists one pattern with each branch of a block where it beats the bar. Returns whether the bar
    /// has risen.
    #[inline(always)]
    fn enter(
        &self,
        first: usize,
        (pattern, room): (u32, &[u32]),
        (sums, needs, values): (&Block, &Block, &[i32; BLOCK]),
        best: &mut Shortlist,
    ) -> bool {
        let mut lanes = 0_u32;
        for lane in 0..BLOCK {
            lanes |= u32::from(sums.0[lane] > needs.0[lane]) << lane;
        }
        let (own_key, room) =
            (mix([self.salt ^ u64::from(pattern)]), room[pattern as usize] as usize);
        while lanes != 0 {
            let lane = lanes.trailing_zeros() as usize % BLOCK;
            lanes &= lanes - 1;
            let parent = first + lane;
            let key = self.tips()[parent].key.wrapping_add(own_key);
            let uses = || self.households(parent).filter(|&other| other == pattern).count();
            if best.seen.insert(key) && (room >= self.steps.len() || uses() < room) {
                let value = values[lane] + i32::from(sums.0[lane]);
                best.branches.push(Branch { value, key, parent: parent as u32, pattern });
            }
        }
        let is_full = best.branches.len() >= 2 * best.width;
        if is_full {
            best.trim();
        }
        is_full
    }

    #[inline(always)]
    fn tabulate(&self, outlook: &Outlook, to_come: usize) -> (Vec<Values>, Vec<i16>) {
        let (mut cells, mut table) = (Vec::with_capacity(self.cells), Vec::new());
        for (at, (cell, codes)) in
            outlook.cells.iter().zip(&outlook.counts.codes_of_cell).enumerate()
        {
            let (mut least, mut most) = (i16::MAX, 0);
            for supplied in self.supplied[at..].iter().step_by(self.cells) {
                for supply in supplied.0 {
                    (least, most) = (least.min(supply), most.max(supply));
                }
            }
            let spread = (most - least) as usize + 1;
            cells.push(Values { least, spread, start: table.len() });
            cell.list_values(least, spread + codes.len(), to_come, &mut table);
        }
        (cells, table)
    }

    fn adopt(&mut self, branches: Vec<Branch>, outlook: &Outlook) {
        let mut supplied = vec![Block([0; BLOCK]); branches.len().div_ceil(BLOCK) * self.cells];
        for (branches, supplied) in branches.chunks(BLOCK).zip(supplied.chunks_mut(self.cells)) {
            for (lane, branch) in branches.iter().enumerate() {
                let parent = branch.parent as usize;
                let before = &self.supplied[parent / BLOCK * self.cells..];
                for (now, before) in supplied.iter_mut().zip(before) {
                    now.0[lane] = before.0[parent % BLOCK];
                }
                for (cell, count) in outlook.counts.row(branch.pattern) {
                    supplied[cell].0[lane] += count;
                }
                if lane == 0 {
                    // Spare lanes copy a branch, so that they widen no cell's range.
                    supplied.iter_mut().for_each(|cell| cell.0 = [cell.0[0]; BLOCK]);
                }
            }
        }
        self.supplied = supplied;
        self.steps.push(branches);
    }
}

/// Fills in what each code would gain in each lane of a block, and returns the lanes' values.
#[inline(always)]
fn look_up(
    outlook: &Outlook,
    supplied: &[Block],
    (cells, table): (&[Values], &[i16]),
    gains: &mut [Block],
) -> [i32; BLOCK] {
    let mut values = [0; BLOCK];
    for ((cell, supplied), codes) in cells.iter().zip(supplied).zip(&outlook.counts.codes_of_cell) {
        let now = pick(supplied, cell.least, &table[cell.start..][..cell.spread]);
        for (value, now) in values.iter_mut().zip(&now.0) {
            *value += i32::from(*now);
        }
        for (gain, start) in gains[codes.clone()].iter_mut().zip(cell.start + 1..) {
            *gain = pick(supplied, cell.least, &table[start..][..cell.spread]);
            for lane in 0..BLOCK {
                gain.0[lane] = gain.0[lane].saturating_sub(now.0[lane]);
            }
        }
    }
    values
}

/// Each lane's entry of a short table. Comparing with every entry vectorises, and indexing does not.
#[inline(always)]
fn pick(supplied: &Block, least: i16, table: &[i16]) -> Block {
    let mut picked = Block([0; BLOCK]);
    for (&value, supply) in table.iter().zip(least..) {
        for lane in 0..BLOCK {
            picked.0[lane] |= value & -i16::from(supplied.0[lane] == supply);
        }
    }
    picked
}

#[inline(always)]
fn sum(mut sums: Block, gains: &[Block], codes: &[u16]) -> Block {
    each_code(
        codes,
        #[inline(always)]
        |code| {
            for (sum, gain) in sums.0.iter_mut().zip(&gains[code].0) {
                *sum = sum.saturating_add(*gain);
            }
        },
    );
    sums
}
