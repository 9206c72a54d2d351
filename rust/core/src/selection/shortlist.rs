//! The best branches of a beam's step, of which there are thousands and far more that fall short.

/// A partial selection: one of the step before, and one more household.
#[derive(Clone, Copy, Default)]
pub struct Branch {
    /// The same for the same households in any order.
    pub key: u64,
    pub value: i32,
    /// The part of the value that its households' weights give.
    pub prior: i32,
    pub parent: u32,
    pub pattern: u32,
}

/// Values are counted by their remainders, so no two on the list may be this far apart.
const SPAN: usize = 1 << 12;

pub struct Shortlist {
    /// Also those that the bar has since passed.
    branches: Vec<Branch>,
    /// The last key in each slot. One that is forgotten only wastes a place.
    seen: Vec<u32>,
    /// How many are listed with each value above the bar, and in all.
    counts: Vec<u32>,
    above: usize,
    width: usize,
    bar: i32,
}

impl Shortlist {
    pub fn new(width: usize) -> Self {
        Self {
            branches: Vec::with_capacity(4 * width),
            seen: vec![0; (16 * width).next_power_of_two()],
            counts: vec![0; SPAN],
            above: 0,
            width,
            bar: i32::MIN / 2,
        }
    }

    /// The value that a newcomer must beat.
    #[inline(always)]
    pub fn bar(&self) -> i32 {
        self.bar
    }

    #[inline(always)]
    pub fn offer(&mut self, branch: Branch) {
        let (slot, mark) = (branch.key as usize & (self.seen.len() - 1), (branch.key >> 32) as u32);
        if branch.value <= self.bar || std::mem::replace(&mut self.seen[slot], mark) == mark {
            return;
        }
        let hopeless = branch.value - SPAN as i32;
        while self.bar < hopeless && self.above > 0 {
            self.raise();
        }
        self.bar = self.bar.max(hopeless);
        self.branches.push(branch);
        self.counts[branch.value as usize % SPAN] += 1;
        self.above += 1;
        while self.above >= self.width {
            self.raise();
        }
    }

    #[inline(always)]
    fn raise(&mut self) {
        self.bar += 1;
        self.above -= std::mem::take(&mut self.counts[self.bar as usize % SPAN]) as usize;
    }

    /// The best first.
    pub fn finish(mut self) -> Vec<Branch> {
        self.branches.retain(|branch| branch.value >= self.bar);
        let best = self.branches.iter().map(|branch| branch.value).max().unwrap_or(self.bar);
        let mut places = vec![0; (best - self.bar) as usize + 2];
        self.branches.iter().for_each(|branch| places[(best - branch.value) as usize + 1] += 1);
        (1..places.len()).for_each(|rank| places[rank] += places[rank - 1]);
        let mut sorted = vec![Branch::default(); self.branches.len()];
        for branch in self.branches {
            let place = &mut places[(best - branch.value) as usize];
            sorted[*place] = branch;
            *place += 1;
        }
        sorted.truncate(self.width);
        sorted
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::random::{mix, stream};

    #[test]
    fn the_list_has_the_values_that_sorting_gives_and_no_branch_twice() {
        let mut rng = stream(&[3]);
        for (width, range) in [(1, 9), (50, 9), (50, 3_000), (700, 300), (20, 20_000)] {
            let mut values: Vec<i32> = (0..500).map(|_| rng.random_range(-range..0)).collect();
            let mut list = Shortlist::new(width);
            for (at, &value) in (0..).zip(&values).flat_map(|pair| [pair; 2]) {
                list.offer(Branch { key: mix([at]), value, ..Branch::default() });
            }
            values.sort_unstable_by(|a, b| b.cmp(a));
            values.truncate(width);
            assert_eq!(list.finish().iter().map(|found| found.value).collect::<Vec<_>>(), values);
        }
    }
}
