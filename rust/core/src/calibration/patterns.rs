//! The survey's rows, compressed for passes that visit every record.
//!
//! Records with the same row share a pattern. Small tables are fused into blocks, and a pattern is
//! one *part* (a distinct piece of row) from each block. Work on a part is done once, so a pass
//! costs one look-up a block instead of one a table. Tables of persons have too many distinct rows
//! for that, so each of their distinct entries is a *loose* part, and a pattern has any number.

use std::ops::Range;

use rustc_hash::FxHashSet;

use super::fusion::{Fusion, MOST_BLOCKS, fuse, key};
use crate::rows::{Entry, Rows};

/// An odd number with well-mixed bits, for a quick hash that is the same on every platform.
const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;

pub struct Block {
    /// Its rows of [`Patterns::parts`].
    pub parts: Range<usize>,
    /// Where each part's run would start if the patterns were sorted by it, and the end.
    pub runs: Vec<usize>,
}

pub struct Patterns {
    pub cells: usize,
    /// Each block's parts, and then the loose ones.
    pub parts: Rows,
    /// Patterns are stored in the first block's order.
    pub blocks: Vec<Block>,
    /// For each pattern, its part in each block and then its loose parts.
    pub codes: Vec<u32>,
    /// Where each pattern's codes start, and the end.
    pub starts: Vec<usize>,
    /// The one entry of each loose part, by cell.
    pub loose: Vec<Entry>,
    pub of_record: Vec<u32>,
}

impl Patterns {
    #[cfg(test)]
    pub fn new(rows: &[&[Entry]], table_of_cell: &[u32], collapse: bool) -> Self {
        Self::of(rows.len(), |record| rows[record].iter().copied(), table_of_cell, collapse)
    }

    /// Each `row` is sorted by cell, and a table's cells are adjacent. With `collapse` off, every
    /// record is a pattern of its own. The result does not depend on the order of the rows.
    pub fn of<R: Iterator<Item = Entry>>(
        records: usize,
        row: impl Fn(usize) -> R,
        table_of_cell: &[u32],
        collapse: bool,
    ) -> Self {
        let fusions = fuse(records, &row, table_of_cell);
        let width = fusions.len();
        // A loose cell comes after every block.
        let block_of = |table| fusions.iter().position(|f| f.tables.contains(table));
        let block_of_cell: Vec<usize> =
            table_of_cell.iter().map(|table| block_of(table).unwrap_or(width)).collect();
        let piece = |record: usize, block: usize| {
            let block_of_cell = &block_of_cell;
            row(record).filter(move |entry| block_of_cell[entry.0 as usize] == block)
        };

        let (mut parts, mut ranges, mut part_of_code) = (Rows::default(), Vec::new(), Vec::new());
        for (index, fusion) in fusions.iter().enumerate() {
            let first = parts.len();
            part_of_code.push(number_parts(fusion, |record| piece(record, index), &mut parts));
            ranges.push(first..parts.len());
        }
        let has_loose = block_of_cell.contains(&width);
        let distinct: FxHashSet<_> = (0..records)
            .filter(|_| has_loose)
            .flat_map(|r| piece(r, width))
            .map(|entry| key(&entry))
            .collect();
        let mut loose: Vec<Entry> =
            distinct.into_iter().map(|(cell, bits)| (cell, f64::from_bits(bits))).collect();
        loose.sort_unstable_by_key(key);
        let first_loose = parts.len();
        loose.iter().for_each(|&entry| parts.push([entry]));

        let first_part =
            |record: usize| part_of_code[0][fusions[0].codes[record] as usize] as usize;
        let length =
            |record: usize| width + if has_loose { piece(record, width).count() } else { 0 };
        let place = |entry| loose.partition_point(|other| key(other) < key(&entry));
        let runs = Runs::new(records, ranges[0].len(), first_part, length, |record, codes| {
            let (fixed, rest) = codes.split_at_mut(width);
            for ((code, fusion), parts) in fixed.iter_mut().zip(&fusions).zip(&part_of_code) {
                *code = parts[fusion.codes[record] as usize];
            }
            if has_loose {
                let entries = rest.iter_mut().zip(piece(record, width));
                entries.for_each(|(code, entry)| *code = (first_loose + place(entry)) as u32);
            }
        });
        drop(fusions);
        let (codes, starts, of_record) = runs.patterns(records, collapse);

        let mut holders = vec![0; parts.len()];
        codes.iter().for_each(|&part| holders[part as usize] += 1);
        let block =
            |parts: Range<usize>| Block { runs: running_sums(&holders[parts.clone()]), parts };
        let blocks = ranges.into_iter().map(block).collect();
        Self { cells: table_of_cell.len(), parts, blocks, codes, starts, loose, of_record }
    }

    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    /// A pattern's part in each block, and then its loose parts.
    #[inline(always)]
    pub fn codes_of(&self, pattern: usize) -> &[u32] {
        &self.codes[self.starts[pattern]..self.starts[pattern + 1]]
    }

    /// The number of parts in a pattern, if all have the same.
    pub fn width(&self) -> Option<usize> {
        self.loose.is_empty().then_some(self.blocks.len())
    }

    pub fn first_loose(&self) -> usize {
        self.parts.len() - self.loose.len()
    }

    /// The cells that any of `parts` has.
    pub fn cells_of(&self, parts: Range<usize>) -> Vec<usize> {
        let mut is_used = vec![false; self.cells];
        parts
            .flat_map(|part| self.parts.row(part))
            .for_each(|entry| is_used[entry.0 as usize] = true);
        (0..self.cells).filter(|&cell| is_used[cell]).collect()
    }

    /// Calls `visit` with each of `patterns` and the sum of its parts.
    #[inline(always)]
    pub fn each_sum(
        &self,
        patterns: Range<usize>,
        by_part: &[f64],
        mut visit: impl FnMut(usize, f64),
    ) {
        match self.width() {
            Some(1) => self.each_unrolled::<1>(patterns, by_part, visit),
            Some(2) => self.each_unrolled::<2>(patterns, by_part, visit),
            Some(3) => self.each_unrolled::<3>(patterns, by_part, visit),
            Some(4) => self.each_unrolled::<4>(patterns, by_part, visit),
            Some(5) => self.each_unrolled::<5>(patterns, by_part, visit),
            Some(MOST_BLOCKS) => self.each_unrolled::<MOST_BLOCKS>(patterns, by_part, visit),
            _ => patterns.for_each(|pattern| visit(pattern, sum(self.codes_of(pattern), by_part))),
        }
    }

    #[inline(always)]
    fn each_unrolled<const BLOCKS: usize>(
        &self,
        patterns: Range<usize>,
        by_part: &[f64],
        mut visit: impl FnMut(usize, f64),
    ) {
        let codes = &self.codes.as_chunks::<BLOCKS>().0[patterns.clone()];
        for (pattern, parts) in patterns.zip(codes) {
            visit(pattern, sum(parts, by_part));
        }
    }

    /// Calls `visit` with each entry of the parts from block `from` on, and of the loose ones.
    #[inline(always)]
    pub fn each_entry(&self, pattern: usize, from: usize, mut visit: impl FnMut(usize, f64)) {
        let (fixed, loose) = self.codes_of(pattern).split_at(self.blocks.len());
        for &part in &fixed[from..] {
            for &(cell, value) in self.parts.row(part as usize) {
                visit(cell as usize, value);
            }
        }
        let first = self.first_loose();
        for &part in loose {
            let (cell, value) = self.loose[part as usize - first];
            visit(cell as usize, value);
        }
    }

    pub fn row(&self, pattern: usize) -> impl Iterator<Item = Entry> {
        self.codes_of(pattern).iter().flat_map(|&part| self.parts.row(part as usize)).copied()
    }
}

#[inline(always)]
fn sum(parts: &[u32], by_part: &[f64]) -> f64 {
    parts[1..].iter().fold(by_part[parts[0] as usize], |sum, &part| sum + by_part[part as usize])
}

/// Zero, and then the sum of each leading stretch of `counts`.
pub fn running_sums(counts: &[usize]) -> Vec<usize> {
    let mut sums = vec![0; counts.len() + 1];
    for (at, count) in counts.iter().enumerate() {
        sums[at + 1] = sums[at] + count;
    }
    sums
}

/// The records by their first part, so that each run can be sorted inside the cache.
struct Runs {
    /// For each record in turn: its number, the number of its codes, and those.
    words: Vec<u32>,
    starts: Vec<usize>,
}

impl Runs {
    fn new(
        records: usize,
        first_parts: usize,
        first_part: impl Fn(usize) -> usize,
        length: impl Fn(usize) -> usize,
        write_codes: impl Fn(usize, &mut [u32]),
    ) -> Self {
        let mut sizes = vec![0; first_parts];
        (0..records).for_each(|record| sizes[first_part(record)] += 2 + length(record));
        let starts = running_sums(&sizes);
        let (mut next, mut words) = (starts.clone(), vec![0; starts[first_parts]]);
        for record in 0..records {
            let (next, length) = (&mut next[first_part(record)], length(record));
            let (head, codes) = words[*next..][..2 + length].split_at_mut(2);
            (head[0], head[1]) = (record as u32, length as u32);
            write_codes(record, codes);
            *next += 2 + length;
        }
        Self { words, starts }
    }

    /// The patterns' codes, where each one's start, and each record's pattern.
    ///
    /// Within a run, equal lengths make loops predictable, and hash order keeps neighbouring
    /// patterns off the same accumulator.
    fn patterns(self, records: usize, collapse: bool) -> (Vec<u32>, Vec<usize>, Vec<u32>) {
        let Self { mut words, starts: runs } = self;
        let (mut starts, mut of_record) = (Vec::with_capacity(records + 1), vec![0; records]);
        let (mut run, mut order, mut end) = (Vec::new(), Vec::new(), 0);
        for span in runs.windows(2) {
            // The codes are written over the runs that have been read.
            run.clear();
            run.extend_from_slice(&words[span[0]..span[1]]);
            let codes_at = |at: usize| &run[at + 2..][..run[at + 1] as usize];
            order.clear();
            let mut at = 0;
            while at < run.len() {
                let codes = codes_at(at);
                let fold = |sum: u64, &code: &u32| {
                    (sum ^ u64::from(code)).wrapping_mul(SPREAD).rotate_left(29)
                };
                let hash = codes.iter().fold(0, fold).wrapping_mul(SPREAD) >> 38;
                order.push(((codes.len().min(63) as u64) << 26 | hash) << 32 | at as u64);
                at += 2 + codes.len();
            }
            order.sort_unstable();
            let mut last = None;
            for &word in &order {
                let (key, at) = (word >> 32, word as u32 as usize);
                let own = codes_at(at);
                let is_alike =
                    |(before, codes): (u64, &[u32])| before == key && codes.iter().eq(own);
                if !(collapse && last.is_some_and(is_alike)) {
                    starts.push(end);
                    words[end..].iter_mut().zip(own).for_each(|(to, &code)| *to = code);
                    end += own.len();
                }
                (of_record[run[at] as usize], last) = (starts.len() as u32 - 1, Some((key, own)));
            }
        }
        starts.push(end);
        words.truncate(end);
        words.shrink_to_fit();
        (words, starts, of_record)
    }
}

/// Adds a block's distinct pieces to `parts`, in sorted order, and returns each code's part.
fn number_parts<P: Iterator<Item = Entry>>(
    fusion: &Fusion,
    piece: impl Fn(usize) -> P,
    parts: &mut Rows,
) -> Vec<u32> {
    let (examples, mut pieces) = (fusion.examples(), Rows::default());
    examples.iter().for_each(|&(_, record)| pieces.push(piece(record)));
    let mut sorted: Vec<_> =
        (0..pieces.len()).map(|at| (pieces.row(at).first().map(key), at)).collect();
    let keys = |at: usize| pieces.row(at).iter().map(key);
    sorted.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| keys(a.1).cmp(keys(b.1))));
    let mut part_of_code = vec![0; fusion.span];
    for (_, at) in sorted {
        part_of_code[examples[at].0] = parts.len() as u32;
        parts.push(pieces.row(at).iter().copied());
    }
    part_of_code
}

#[cfg(test)]
pub mod tests {
    use rand::RngExt;

    use super::*;
    use crate::random::stream;

    /// Rows with a table of four kinds of household, one of nine kinds of person, and an amount.
    pub fn households(count: usize) -> (Vec<Vec<Entry>>, Vec<u32>) {
        let mut rng = stream(&[7]);
        let mut household = || {
            let mut row = [0.0; 14];
            row[rng.random_range(0..4)] = 1.0;
            (0..rng.random_range(0..6)).for_each(|_| row[rng.random_range(4..13)] += 1.0);
            row[13] = rng.random::<f64>();
            (0..).zip(row).filter(|entry| entry.1 != 0.0).collect()
        };
        ((0..count).map(|_| household()).collect(), [vec![0; 4], vec![1; 9], vec![2]].concat())
    }

    #[test]
    fn every_row_is_kept_whether_its_tables_are_fused_or_loose() {
        let (rows, tables) = households(500);
        for kept in [0..14, 4..13] {
            let inside =
                |row: &Vec<Entry>| row.iter().copied().filter(|e| kept.contains(&e.0)).collect();
            let rows: Vec<Vec<Entry>> = rows.iter().map(inside).collect();
            let patterns =
                Patterns::new(&rows.iter().map(Vec::as_slice).collect::<Vec<_>>(), &tables, true);
            assert!(patterns.loose.iter().all(|entry| (4..13).contains(&entry.0)));
            assert_eq!(patterns.width(), None);
            for (row, &pattern) in rows.iter().zip(&patterns.of_record) {
                let mut found = Vec::new();
                patterns.each_entry(pattern as usize, 0, |cell, x| found.push((cell as u32, x)));
                found.sort_by_key(key);
                assert_eq!(&found, row);
            }
        }
    }
}
