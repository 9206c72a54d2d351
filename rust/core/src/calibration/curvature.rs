//! The weighted cross-products of the cells, which are the dual's Hessian.
//!
//! The parts are put in an order, and a cell's column is the weight that its patterns put on each
//! later part. So a pair of parts is met once, and the sums stay in the first-level cache.

use std::ops::Range;

use faer::Mat;

use super::packs::{Pack, Quad};
use super::patterns::{Patterns, running_sums};
use super::tiles::Tiles;
use crate::lanes::vectorized;
use crate::rows::Rows;

/// A block with more parts than this comes before the loose ones, so that it is seldom "later".
const SMALL_BLOCK: usize = 512;

/// Patterns that have some part, and the same number of later ones.
struct Run {
    later: usize,
    /// In [`Crossings::stream`].
    span: Range<usize>,
}

/// A block, or the loose parts.
struct Section {
    cells: Vec<usize>,
    parts: Range<usize>,
    /// The parts that can come after one of its own.
    later: Vec<Range<usize>>,
}

pub struct Crossings {
    sections: Vec<Section>,
    /// For each pattern of each run, its slot and then its later parts.
    stream: Vec<u32>,
    /// For each part in turn, and where each part's begin.
    runs: Vec<Run>,
    starts: Vec<usize>,
    /// For each cell, the parts that have it and its value there.
    parts_of_cell: Rows,
}

impl Crossings {
    pub fn new(patterns: &Patterns, tiles: &Tiles) -> Self {
        let loose = patterns.blocks.len();
        let mut ranges: Vec<_> = patterns.blocks.iter().map(|block| block.parts.clone()).collect();
        ranges.push(patterns.first_loose()..patterns.parts.len());
        let mut order: Vec<usize> = (0..=loose).collect();
        order.sort_by_key(|&at| (at == loose || ranges[at].len() <= SMALL_BLOCK, at != loose));
        let section = |(place, &at): (usize, &usize)| Section {
            cells: patterns.cells_of(ranges[at].clone()),
            parts: ranges[at].clone(),
            later: order[place + usize::from(at != loose)..]
                .iter()
                .map(|&at| ranges[at].clone())
                .collect(),
        };

        // A loose part has a run for each number of later parts. So has a block before those.
        let lengths = (0..patterns.len()).map(|pattern| patterns.codes_of(pattern).len());
        let kinds = if patterns.loose.is_empty() { 1 } else { lengths.max().unwrap_or(1) };
        let (mut words, mut laters) =
            (vec![0; patterns.parts.len() * kinds], vec![0; patterns.parts.len() * kinds]);
        // In the order of their slots, weights are read with the fewest jumps.
        let numbers: Vec<u32> = (0..patterns.len() as u32).collect();
        let mut by_slot = tiles.arrange(&numbers, u32::MAX).into_flattened();
        by_slot.retain(|&pattern| pattern != u32::MAX);
        each_holder(patterns, &numbers, &order, kinds, |run, _, later| {
            (words[run], laters[run]) = (words[run] + 1 + later.len(), later.len())
        });
        let mut next = running_sums(&words);
        let (mut runs, mut starts) = (Vec::new(), vec![0]);
        for part in 0..patterns.parts.len() {
            let used = (part * kinds..(part + 1) * kinds).filter(|&run| words[run] > 0);
            runs.extend(used.map(|run| Run { later: laters[run], span: next[run]..next[run + 1] }));
            starts.push(runs.len());
        }
        let mut stream = vec![0; next[words.len()]];
        each_holder(patterns, &by_slot, &order, kinds, |run, pattern, later| {
            let to = &mut stream[next[run]..][..=later.len()];
            to[0] = tiles.slot_of_pattern[pattern];
            (0..later.len()).for_each(|at| to[at + 1] = later[at]);
            next[run] += to.len();
        });

        let mut by_cell = vec![Vec::new(); patterns.cells];
        for (part, row) in (0..).zip(patterns.parts.iter()) {
            row.iter().for_each(|&(cell, value)| by_cell[cell as usize].push((part, value)));
        }
        let mut parts_of_cell = Rows::default();
        by_cell.into_iter().for_each(|parts| parts_of_cell.push(parts));
        let sections = order.iter().enumerate().map(section).collect();
        Self { sections, stream, runs, starts, parts_of_cell }
    }

    /// Sums `weight × row × row'` over the slots, for each of the first `lanes` lanes.
    pub fn products(&self, patterns: &Patterns, weights: &[Quad], lanes: usize) -> Vec<Mat<f64>> {
        let cells = patterns.cells;
        let mut matrices = vec![Mat::zeros(cells, cells); lanes];
        let mut by_part = vec![Quad::zero(); patterns.parts.len().next_power_of_two()];
        let mut column = vec![Quad::zero(); cells];
        for section in &self.sections {
            // With nothing after them, parts are summed once and not for each of their cells.
            if section.later.is_empty() {
                vectorized(
                    #[inline(always)]
                    || {
                        for part in section.parts.clone() {
                            by_part[part] = self.pass_on(part, 1.0, weights, &mut by_part);
                        }
                    },
                );
            }
            for &cell in &section.cells {
                vectorized(
                    #[inline(always)]
                    || {
                        self.half_column(
                            &patterns.parts,
                            section,
                            cell,
                            weights,
                            &mut by_part,
                            &mut column,
                        )
                    },
                );
                for (lane, matrix) in matrices.iter_mut().enumerate() {
                    let to = matrix.col_as_slice_mut(cell);
                    to.iter_mut().zip(&column).for_each(|(to, from)| *to = from[lane]);
                }
            }
        }
        for matrix in &mut matrices {
            for j in 0..cells {
                let (mut left, right) = matrix.as_mut().split_at_col_mut(j);
                let mut own = right.col_mut(0);
                own[j] *= 2.0;
                for (above, beside) in own.iter_mut().zip(left.as_mut().row_mut(j).iter_mut()) {
                    *above += *beside;
                    *beside = *above;
                }
            }
        }
        matrices
    }

    /// Adds `value` times the weight of each pattern with `part` to its later parts. Returns the sum.
    #[inline(always)]
    fn pass_on(&self, part: usize, value: f64, weights: &[Quad], by_part: &mut [Quad]) -> Quad {
        let mut sum = Quad::zero();
        for run in &self.runs[self.starts[part]..self.starts[part + 1]] {
            let stream = &self.stream[run.span.clone()];
            sum += match run.later {
                0 => pass_run(stream, 0, value, weights, by_part),
                1 => pass_run(stream, 1, value, weights, by_part),
                2 => pass_run(stream, 2, value, weights, by_part),
                3 => pass_run(stream, 3, value, weights, by_part),
                later => pass_run(stream, later, value, weights, by_part),
            };
        }
        sum
    }

    /// The products of `cell` with later parts' cells, and half of those within its own parts.
    #[inline(always)]
    fn half_column(
        &self,
        parts: &Rows,
        section: &Section,
        cell: usize,
        weights: &[Quad],
        by_part: &mut [Quad],
        column: &mut [Quad],
    ) {
        column.fill(Quad::zero());
        for &(part, value) in self.parts_of_cell.row(cell) {
            let part = part as usize;
            let sum = match section.later.is_empty() {
                true => by_part[part] * value,
                false => self.pass_on(part, value, weights, by_part),
            };
            for &(other, other_value) in parts.row(part) {
                column[other as usize] += sum * (0.5 * other_value);
            }
        }
        for later in &section.later {
            for part in later.clone() {
                let sum = std::mem::take(&mut by_part[part]);
                for &(other, value) in parts.row(part) {
                    column[other as usize] += sum * value;
                }
            }
        }
    }
}

/// Calls `visit` for each part of each of `members`, with its run, the pattern and its later parts.
/// `order` lists the blocks, and the loose parts as one more. A part has `kinds` runs.
fn each_holder(
    patterns: &Patterns,
    members: &[u32],
    order: &[usize],
    kinds: usize,
    mut visit: impl FnMut(usize, usize, &[u32]),
) {
    let (loose, mut reordered) = (patterns.blocks.len(), Vec::new());
    let is_in_order = kinds == 1 && order.iter().filter(|&&at| at != loose).is_sorted();
    for pattern in members.iter().map(|&pattern| pattern as usize) {
        let mut codes = patterns.codes_of(pattern);
        if !is_in_order {
            reordered.clear();
            for &at in order {
                if at == loose { reordered.extend(&codes[at..]) } else { reordered.push(codes[at]) }
            }
            codes = &reordered;
        }
        while let [part, later @ ..] = codes {
            visit(*part as usize * kinds + later.len().min(kinds - 1), pattern, later);
            codes = later;
        }
    }
}

/// `by_part` has a power of two of entries, so that a mask takes the place of a bounds check.
#[inline(always)]
fn pass_run(
    mut stream: &[u32],
    later: usize,
    value: f64,
    weights: &[Quad],
    by_part: &mut [Quad],
) -> Quad {
    let (mut sum, mask) = (Quad::zero(), by_part.len() - 1);
    let by_part = &mut by_part[..=mask];
    while let Some(([slot, parts @ ..], rest)) = stream.split_at_checked(later + 1) {
        let weight = weights[*slot as usize] * value;
        sum += weight;
        for &part in parts {
            by_part[part as usize & mask] += weight;
        }
        stream = rest;
    }
    sum
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::calibration::households;

    #[test]
    fn cross_products_equal_the_plain_sum_over_records() {
        for count in [300, 900] {
            let (rows, tables) = households(count);
            let patterns =
                Patterns::new(&rows.iter().map(Vec::as_slice).collect::<Vec<_>>(), &tables, false);
            let tiles = Tiles::new(&patterns);
            let weight = |pattern: usize, lane: usize| 1.0 + ((pattern + lane) % 7) as f64;
            let weights: Vec<_> = (0..count).map(|p| Quad::from_fn(|l| weight(p, l))).collect();
            let weights = tiles.arrange(&weights, Quad::zero());
            let products =
                Crossings::new(&patterns, &tiles).products(&patterns, weights.as_flattened(), 3);
            for (lane, found) in products.into_iter().enumerate() {
                let mut expected = Mat::<f64>::zeros(tables.len(), tables.len());
                for (row, &pattern) in rows.iter().zip(&patterns.of_record) {
                    for (&(i, x), &(j, y)) in
                        row.iter().flat_map(|a| row.iter().map(move |b| (a, b)))
                    {
                        expected[(i as usize, j as usize)] +=
                            weight(pattern as usize, lane) * x * y;
                    }
                }
                assert!((found - expected).norm_max() < 1e-9);
            }
        }
    }
}
