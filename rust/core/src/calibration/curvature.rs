//! The weighted cross-products of the cells, which are the dual's Hessian.
//!
//! The parts are put in an order, and a cell's column is the weight that its patterns put on each
//! later part. So a pair of parts is met once, and the sums stay in the first-level cache.

use std::cmp::Reverse;
use std::ops::Range;

use faer::Mat;

use super::patterns::{Patterns, running_sums};
use super::quad::Quad;
use super::tiles::Tiles;
use crate::lanes::vectorized;
use crate::rows::Rows;

/// A block with more parts than this comes before the loose ones, so that it is seldom "later".
const SMALL_BLOCK: usize = 512;

/// A pattern that has some part, and where its later parts are in [`Crossings::codes`].
#[derive(Clone, Copy, Default)]
struct Holder {
    slot: u32,
    start: u32,
    end: u32,
}

/// A block, or the loose parts.
struct Section {
    cells: Vec<usize>,
    /// The parts that can come after one of its own.
    later: Vec<Range<usize>>,
}

pub struct Crossings {
    sections: Vec<Section>,
    /// Each pattern's parts, in the sections' order.
    codes: Vec<u32>,
    /// For each part in turn, and where each part's begin.
    holders: Vec<Holder>,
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
        order.sort_by_key(|&at| Reverse(if at == loose { SMALL_BLOCK } else { ranges[at].len() }));
        let section = |(place, &at): (usize, &usize)| Section {
            cells: patterns.cells_of(ranges[at].clone()),
            later: order[place + usize::from(at != loose)..]
                .iter()
                .map(|&at| ranges[at].clone())
                .collect(),
        };

        let mut counts = vec![0; patterns.parts.len()];
        patterns.codes.iter().for_each(|&part| counts[part as usize] += 1);
        let starts = running_sums(&counts);
        let (mut next, mut codes) = (starts.clone(), Vec::with_capacity(patterns.codes.len()));
        let mut holders = vec![Holder::default(); patterns.codes.len()];
        let numbers: Vec<u32> = (0..patterns.len() as u32).collect();
        for (slot, &pattern) in (0..).zip(tiles.arrange(&numbers, u32::MAX).as_flattened()) {
            if pattern == u32::MAX {
                continue;
            }
            let (own, first) = (patterns.codes_of(pattern as usize), codes.len());
            for &at in &order {
                if at == loose { codes.extend(&own[at..]) } else { codes.push(own[at]) }
            }
            for (start, &part) in (first as u32 + 1..).zip(&codes[first..]) {
                holders[next[part as usize]] = Holder { slot, start, end: codes.len() as u32 };
                next[part as usize] += 1;
            }
        }
        // Equal lengths make the inner loop predictable.
        for part in ranges[loose].clone() {
            holders[starts[part]..starts[part + 1]].sort_by_key(|holder| holder.end - holder.start);
        }

        let mut by_cell = vec![Vec::new(); patterns.cells];
        for (part, row) in (0..).zip(patterns.parts.iter()) {
            row.iter().for_each(|&(cell, value)| by_cell[cell as usize].push((part, value)));
        }
        let mut parts_of_cell = Rows::default();
        by_cell.into_iter().for_each(|parts| parts_of_cell.push(parts));
        let sections = order.iter().enumerate().map(section).collect();
        Self { sections, codes, holders, starts, parts_of_cell }
    }

    /// Sums `weight × row × row'` over the slots, for each of the first `lanes` lanes.
    pub fn products(&self, patterns: &Patterns, weights: &[Quad], lanes: usize) -> Vec<Mat<f64>> {
        let cells = patterns.cells;
        let mut matrices = vec![Mat::zeros(cells, cells); lanes];
        let mut by_part = vec![Quad::ZERO; patterns.parts.len()];
        let mut column = vec![Quad::ZERO; cells];
        for section in &self.sections {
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
                    to.iter_mut().zip(&column).for_each(|(to, from)| *to = from.0[lane]);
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
        column.fill(Quad::ZERO);
        for &(part, value) in self.parts_of_cell.row(cell) {
            let (part, mut sum) = (part as usize, Quad::ZERO);
            for holder in &self.holders[self.starts[part]..self.starts[part + 1]] {
                let weight = weights[holder.slot as usize] * value;
                sum += weight;
                for &later in &self.codes[holder.start as usize..holder.end as usize] {
                    by_part[later as usize] += weight;
                }
            }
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
            let weights = tiles.arrange(&weights, Quad::ZERO);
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
