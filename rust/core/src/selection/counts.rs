//! Patterns as short lists of codes, each of which stands for one count in one cell.

use std::ops::Range;

use super::outlook::ticks;
use crate::calibration::Patterns;

/// A cell with larger counts is treated as an amount.
const LARGEST_COUNT: f64 = 31.0;
/// A beam takes the very best, and not a draw, so this small power of a design weight is enough to
/// keep its choice near to the weights.
const PRIOR: f64 = 0.15;

/// The most that any pattern puts in each cell. `None` for a cell that holds other amounts than
/// small counts.
pub fn largest_counts(patterns: &Patterns) -> Vec<Option<usize>> {
    let mut largest = vec![Some(0); patterns.cells];
    for &(cell, value) in patterns.parts.iter().flatten() {
        let is_count = (0.0..=LARGEST_COUNT).contains(&value) && value.fract() == 0.0;
        let most = &mut largest[cell as usize];
        *most = most.filter(|_| is_count).map(|most| most.max(value as usize));
    }
    largest
}

/// Four at a time, because rows are too short for the compiler's own unrolling to pay.
#[inline(always)]
pub fn each_code(codes: &[u16], mut visit: impl FnMut(usize)) {
    let (fours, rest) = codes.as_chunks::<4>();
    for four in fours {
        for &code in four {
            visit(code.into());
        }
    }
    for &code in rest {
        visit(code.into());
    }
}

/// Patterns with their codes, the shortest first so that loops over the codes are predictable.
#[derive(Default)]
pub struct Offers {
    pub patterns: Vec<u32>,
    /// What each one's design weight adds to its value, in ticks.
    pub priors: Vec<i16>,
    codes: Vec<u16>,
    /// Each length in turn, and how many patterns have it.
    runs: Vec<(usize, usize)>,
}

impl Offers {
    fn push(&mut self, pattern: u32, prior: i16, codes: &[u16]) {
        self.patterns.push(pattern);
        self.priors.push(prior);
        self.codes.extend_from_slice(codes);
        match self.runs.last_mut() {
            Some((length, count)) if *length == codes.len() => *count += 1,
            _ => self.runs.push((codes.len(), 1)),
        }
    }

    /// Calls `visit` with each place in `patterns`, and its codes.
    #[inline(always)]
    pub fn each(&self, mut visit: impl FnMut(usize, &[u16])) {
        let (mut first, mut rest) = (0, &self.codes[..]);
        for &(length, count) in &self.runs {
            for place in first..first + count {
                let codes;
                (codes, rest) = rest.split_at(length);
                visit(place, codes);
            }
            first += count;
        }
    }

    pub fn vary_in_length(&self) -> bool {
        self.runs.len() > 1
    }

    /// Those at the places that are `wanted`.
    pub fn only(&self, mut wanted: impl FnMut(usize) -> bool) -> Self {
        let (mut kept, mut places) = (Self::default(), Vec::new());
        let (mut first, mut rest) = (0, &self.codes[..]);
        for &(length, count) in &self.runs {
            // Which are wanted is too random to branch on.
            let mut found = 0;
            places.resize(count, 0);
            for place in 0..count {
                places[found] = place;
                found += usize::from(wanted(first + place));
            }
            kept.codes.reserve(found * length);
            for &place in &places[..found] {
                kept.patterns.push(self.patterns[first + place]);
                kept.priors.push(self.priors[first + place]);
                kept.codes.extend_from_slice(&rest[place * length..][..length]);
            }
            kept.runs.push((length, found));
            (first, rest) = (first + count, &rest[count * length..]);
        }
        kept
    }
}

/// A pool's counts. The size, which every pattern adds one to, and any amounts are left out.
pub struct Counts {
    pub all: Offers,
    /// Each cell's codes, for a count of one, of two, and so on.
    pub codes_of_cell: Vec<Range<usize>>,
    /// The cell and the count of each code.
    pub entries: Vec<(usize, i16)>,
    /// The cells that hold amounts, and so have no codes.
    pub amounts: Vec<usize>,
    /// What the average pattern puts in each cell.
    pub means: Vec<f64>,
    /// Where each pattern's codes are in `all`.
    spans: Vec<Range<usize>>,
}

impl Counts {
    /// `None` if no cell holds counts, or if there are too many to number. `weights` are the
    /// patterns' design weights.
    pub fn new(patterns: &Patterns, weights: &[f64]) -> Option<Self> {
        let (mut entries, mut codes_of_cell) = (Vec::new(), Vec::new());
        let largest = largest_counts(patterns);
        let amounts = (0..largest.len()).filter(|&cell| largest[cell].is_none()).collect();
        for (cell, most) in largest.into_iter().enumerate() {
            let (first, most) = (entries.len(), most.filter(|_| cell > 0).unwrap_or(0));
            entries.extend((1..=most as i16).map(|count| (cell, count)));
            codes_of_cell.push(first..entries.len());
        }
        u16::try_from(entries.len()).ok().filter(|&codes| codes > 0)?;
        let codes_of = |pattern: u32| {
            let counts = patterns.row(pattern as usize).filter(|entry| entry.1 >= 1.0);
            counts.filter_map(|(cell, count)| {
                codes_of_cell[cell as usize].clone().nth(count as usize - 1).map(|code| code as u16)
            })
        };
        let mut order: Vec<u32> = (0..patterns.len() as u32).collect();
        order.sort_by_cached_key(|&pattern| codes_of(pattern).count());
        let (mut all, mut spans, mut row) =
            (Offers::default(), vec![0..0; order.len()], Vec::new());
        let usual = weights.iter().sum::<f64>() / weights.len() as f64;
        for pattern in order {
            row.clear();
            row.extend(codes_of(pattern));
            spans[pattern as usize] = all.codes.len()..all.codes.len() + row.len();
            let share = (weights[pattern as usize] / usual).max(1e-6);
            all.push(pattern, (PRIOR * f64::from(ticks(share))).round() as i16, &row);
        }
        let mut means = vec![0.0; patterns.cells];
        for (cell, count) in all.codes.iter().map(|&code| entries[usize::from(code)]) {
            means[cell] += f64::from(count) / spans.len() as f64;
        }
        Some(Self { all, codes_of_cell, entries, amounts, means, spans })
    }

    #[inline(always)]
    pub fn codes(&self, pattern: u32) -> &[u16] {
        &self.all.codes[self.spans[pattern as usize].clone()]
    }

    /// A pattern's cells, and its count in each.
    pub fn row(&self, pattern: u32) -> impl Iterator<Item = (usize, i16)> {
        self.codes(pattern).iter().map(|&code| self.entries[usize::from(code)])
    }
}
