//! A k-d tree as wide as a SIMD register: one pass bounds all of a node's children, or measures
//! all of a leaf's points.

mod tolls;

use std::ops::Range;

use super::metric::{Coordinate, Term, reciprocal};
use crate::lanes::{LANES, Lanes};

const BLOCKS: usize = 2;
pub const LEAF: usize = BLOCKS * LANES;
/// The most points looked at to choose a split.
const SAMPLE: usize = 128;

/// One feature of a leaf's points.
#[derive(Clone, Copy, Default)]
struct Column {
    values: [Lanes; BLOCKS],
    reciprocals: [Lanes; BLOCKS],
}

/// One feature of the boxes of a node's children.
#[derive(Clone, Copy, Default)]
struct Sides {
    low: Lanes,
    high: Lanes,
    low_reciprocal: [Lanes; 1],
}

/// Its children are consecutive nodes, or consecutive leaves.
#[derive(Clone, Copy, Default)]
struct Node {
    first: u32,
    children: u32,
    holds_leaves: bool,
}

pub struct Tree {
    pub terms: Vec<Term>,
    signed: Vec<bool>,
    /// The point in each slot. Only the last leaf has empty slots.
    pub order: Vec<u32>,
    leaves: Vec<Column>,
    nodes: Vec<Node>,
    sides: Vec<Sides>,
}

/// Collects the points that a search finds.
pub trait Collector {
    /// No point beyond this is wanted. It may only fall.
    fn limit(&self) -> f64;
    fn offer(&mut self, distance: f64, point: u32);
}

impl Tree {
    /// `points` has a row a point, and at least one.
    pub fn new(points: &[f64], terms: &[Term]) -> Self {
        let width = terms.len();
        let negative = |column: usize| points[column..].iter().step_by(width).any(|&x| x < 0.0);
        let mut tree = Self {
            terms: terms.to_vec(),
            signed: (0..width).map(negative).collect(),
            order: (0..(points.len() / width) as u32).collect(),
            leaves: Vec::new(),
            nodes: vec![Node::default()],
            sides: vec![Sides::default(); width],
        };
        let mut capacity = LEAF;
        while capacity * LANES < tree.order.len() {
            capacity *= LANES;
        }
        tree.grow(points, 0, 0..tree.order.len(), capacity);
        for members in tree.order.chunks(LEAF) {
            tree.leaves.extend((0..width).map(|feature| {
                let mut column = Column::default();
                for (slot, &point) in members.iter().enumerate() {
                    let value = points[point as usize * width + feature];
                    column.values[slot / LANES].0[slot % LANES] = value;
                    column.reciprocals[slot / LANES].0[slot % LANES] = reciprocal(value);
                }
                column
            }));
        }
        tree
    }

    pub fn width(&self) -> usize {
        self.terms.len()
    }

    /// The points, a row a slot.
    pub fn points(&self) -> Vec<f64> {
        let row = |slot: usize| {
            let columns = &self.leaves[slot / LEAF * self.width()..][..self.width()];
            columns.iter().map(move |column| column.values[slot % LEAF / LANES].0[slot % LANES])
        };
        (0..self.order.len()).flat_map(row).collect()
    }

    /// Shares `slots` among the children of `node`, `capacity` to each.
    fn grow(&mut self, points: &[f64], node: usize, slots: Range<usize>, capacity: usize) {
        let (width, children) = (self.width(), slots.len().div_ceil(capacity));
        split(points, &self.terms, &mut self.order[slots.clone()], capacity);
        let holds_leaves = capacity == LEAF;
        let first = if holds_leaves { slots.start / LEAF } else { self.nodes.len() };
        self.nodes[node] = Node { first: first as u32, children: children as u32, holds_leaves };
        if !holds_leaves {
            self.nodes.resize(first + children, Node::default());
            self.sides.resize((first + children) * width, Sides::default());
        }
        for (child, start) in slots.clone().step_by(capacity).enumerate() {
            let part = start..(start + capacity).min(slots.end);
            for (feature, sides) in self.sides[node * width..][..width].iter_mut().enumerate() {
                let values =
                    self.order[part.clone()].iter().map(|&p| points[p as usize * width + feature]);
                sides.low.0[child] = values.clone().fold(f64::INFINITY, f64::min);
                sides.high.0[child] = values.fold(f64::NEG_INFINITY, f64::max);
                sides.low_reciprocal[0].0[child] = reciprocal(sides.low.0[child]);
            }
            if !holds_leaves {
                self.grow(points, first + child, part, capacity / LANES);
            }
        }
    }

    #[inline(always)]
    pub fn prepare(&self, row: &[f64], query: &mut Vec<Coordinate>) {
        query.clear();
        for ((&term, &value), &signed) in self.terms.iter().zip(row).zip(&self.signed) {
            query.push(Coordinate::new(term, value, signed));
        }
    }

    /// The sum of terms for each slot of a leaf.
    #[inline(always)]
    pub fn measure(&self, query: &[Coordinate], leaf: usize) -> [Lanes; BLOCKS] {
        let mut sums = [Lanes::ZERO; BLOCKS];
        for (coordinate, column) in query.iter().zip(&self.leaves[leaf * query.len()..]) {
            coordinate.add(&mut sums, &column.values, &column.reciprocals);
        }
        sums
    }

    #[inline(always)]
    fn bounds(&self, query: &[Coordinate], node: usize) -> Lanes {
        let mut sums = [Lanes::ZERO];
        for (coordinate, sides) in query.iter().zip(&self.sides[node * query.len()..]) {
            let closest = Lanes::splat(coordinate.value).max(sides.low).min(sides.high);
            // Above `low`, the query's own reciprocal is the smaller and this one has no effect.
            coordinate.add(&mut sums, &[closest], &sides.low_reciprocal);
        }
        sums[0]
    }

    /// The leaf that a search visits first. Queries that share one follow much the same path.
    #[inline(always)]
    pub fn home(&self, query: &[Coordinate]) -> u32 {
        let mut at = 0;
        loop {
            let (node, bounds) = (self.nodes[at], self.bounds(query, at).0);
            let child = node.first + least(&bounds, (1 << node.children) - 1) as u32;
            if node.holds_leaves {
                return child;
            }
            at = child as usize;
        }
    }

    /// Offers `found` every point within its limit, the nearest boxes first.
    #[inline(always)]
    pub fn search(&self, query: &[Coordinate], path: &mut Vec<Visit>, found: &mut impl Collector) {
        path.clear();
        let mut visit = self.visit(query, 0);
        loop {
            visit.waiting &= within(&visit.bounds, found.limit());
            if visit.waiting == 0 {
                let Some(parent) = path.pop() else { return };
                visit = parent;
                continue;
            }
            let lane = least(&visit.bounds.0, visit.waiting);
            visit.waiting &= !(1 << lane);
            let child = visit.node.first as usize + lane;
            if visit.node.holds_leaves {
                self.scan(query, child, found);
            } else {
                path.push(visit);
                visit = self.visit(query, child);
            }
        }
    }

    #[inline(always)]
    fn visit(&self, query: &[Coordinate], at: usize) -> Visit {
        let node = self.nodes[at];
        Visit { bounds: self.bounds(query, at), node, waiting: (1 << node.children) - 1 }
    }

    #[inline(always)]
    fn scan(&self, query: &[Coordinate], leaf: usize, found: &mut impl Collector) {
        let sums = self.measure(query, leaf);
        let mut near = 0;
        for (block, sums) in sums.iter().enumerate() {
            near |= within(sums, found.limit()) << (block * LANES);
        }
        while near != 0 {
            let slot = near.trailing_zeros() as usize % LEAF;
            near &= near - 1;
            let distance = sums[slot / LANES].0[slot % LANES];
            if let Some(&point) = self.order.get(leaf * LEAF + slot)
                && distance <= found.limit()
            {
                found.offer(distance, point);
            }
        }
    }
}

/// A node on the path of a search, and the children that it has yet to visit.
#[derive(Clone, Copy)]
pub struct Visit {
    bounds: Lanes,
    node: Node,
    waiting: u32,
}

#[inline(always)]
fn within(values: &Lanes, limit: f64) -> u32 {
    let mut mask = 0;
    for lane in 0..LANES {
        mask |= u32::from(values.0[lane] <= limit) << lane;
    }
    mask
}

/// The lane of the least value among those in `mask`, up to its last three bits.
#[inline(always)]
fn least(values: &[f64; LANES], mask: u32) -> usize {
    // The bits of a number that is not negative sort as it does, and have room for the lane.
    let mut best = u64::MAX;
    for (lane, value) in values.iter().enumerate() {
        let barred = u64::from(mask >> lane & 1).wrapping_sub(1);
        best = best.min((value.to_bits() & !7 | lane as u64) | barred);
    }
    (best & 7) as usize
}

/// Reorders `members` so that each run of `capacity` fills a small box.
fn split(points: &[f64], terms: &[Term], members: &mut [u32], capacity: usize) {
    let parts = members.len().div_ceil(capacity);
    if parts < 2 {
        return;
    }
    let value = |point: u32, feature: usize| points[point as usize * terms.len() + feature];
    let mut sample = Vec::with_capacity(SAMPLE);
    let spreads = terms.iter().enumerate().map(|(feature, term)| {
        sample.clear();
        let spaced = members.iter().step_by(members.len().div_ceil(SAMPLE));
        sample.extend(spaced.map(|&point| value(point, feature)));
        (feature, term.spread(&sample))
    });
    let (feature, _) = spreads.max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default();
    let middle = parts / 2 * capacity;
    members
        .select_nth_unstable_by(middle, |&a, &b| value(a, feature).total_cmp(&value(b, feature)));
    let (left, right) = members.split_at_mut(middle);
    split(points, terms, left, capacity);
    split(points, terms, right, capacity);
}
