//! A problem's positive cells as a plain list, each with the targets that it adds to.

use std::ops::Range;

use super::problem::Problem;

/// A sum this near a whole number is that number.
pub const DUST: f64 = 1e-6;

pub struct Flat {
    pub values: Vec<f64>,
    /// Cell after cell, its position in `targets` for each margin.
    nodes: Vec<u32>,
    pub targets: Vec<f64>,
    /// Each margin's part of `targets`.
    pub margins: Vec<Range<usize>>,
}

impl Flat {
    pub fn of(problem: &Problem) -> Self {
        let tables = problem.context.tables;
        let (mut targets, mut margins) = (Vec::new(), Vec::new());
        for (margin, span) in tables.margins.iter().zip(&problem.spans) {
            let start = targets.len();
            span.lines.iter().for_each(|&line| targets.extend_from_slice(margin.line(line)));
            margins.push(start..targets.len());
        }
        let mut values = Vec::with_capacity(problem.cell_count());
        let mut nodes = Vec::with_capacity(problem.cell_count() * margins.len());
        for (position, row) in problem.rows.iter().enumerate() {
            let cells = tables.layout_of(row.index).zip(row.cells.iter());
            for (at, &value) in cells.filter(|(_, value)| **value > 0.0) {
                values.push(value);
                for (k, margin) in tables.margins.iter().enumerate() {
                    let line = problem.spans[k].slots[position] as usize * margin.width;
                    nodes.push((margins[k].start + line) as u32 + margin.columns[at]);
                }
            }
        }
        Self { values, nodes, targets, margins }
    }

    /// Puts the values back in the problem that they came from.
    pub fn write(&self, problem: &mut Problem) {
        let cells = problem.rows.iter_mut().flat_map(|row| row.cells.iter_mut());
        cells.filter(|cell| **cell > 0.0).zip(&self.values).for_each(|(to, &from)| *to = from);
    }

    pub fn nodes_of(&self, cell: usize) -> &[u32] {
        &self.nodes[cell * self.margins.len()..][..self.margins.len()]
    }

    pub fn sums(&self, values: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; self.targets.len()];
        for (cell, value) in values.iter().enumerate() {
            self.nodes_of(cell).iter().for_each(|&node| sums[node as usize] += value);
        }
        sums
    }
}

/// For each node, the items that touch it.
pub struct Members {
    starts: Vec<usize>,
    items: Vec<u32>,
}

impl Members {
    pub fn new<'n>(nodes: usize, items: usize, nodes_of: impl Fn(usize) -> &'n [u32]) -> Self {
        let mut starts = vec![0; nodes + 1];
        (0..items).flat_map(&nodes_of).for_each(|&node| starts[node as usize] += 1);
        for node in 0..nodes {
            starts[node + 1] += starts[node];
        }
        let mut members = vec![0; starts[nodes]];
        for item in (0..items).rev() {
            for &node in nodes_of(item) {
                starts[node as usize] -= 1;
                members[starts[node as usize]] = item as u32;
            }
        }
        Self { starts, items: members }
    }

    pub fn of(&self, node: usize) -> &[u32] {
        &self.items[self.starts[node]..self.starts[node + 1]]
    }
}
