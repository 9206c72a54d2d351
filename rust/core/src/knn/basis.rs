//! The spanning tree of the network simplex method, for the transportation problem.
//!
//! Nodes are threaded in preorder, so a subtree is one stretch of the thread. A pivot relinks a few
//! stretches, and shifts the potentials on the smaller side of the cut.

use crate::{Control, Result};

const NONE: u32 = u32::MAX;
/// Arcs compared to choose one pivot.
const BLOCK: usize = 256;

/// From a source to a sink. Sinks are numbered after the sources.
#[derive(Clone, Copy)]
pub struct Arc {
    pub source: u32,
    pub sink: u32,
    pub cost: f64,
}

/// A node's arc to its parent.
#[derive(Clone, Copy)]
pub struct Link {
    pub node: u32,
    pub parent: u32,
    pub cost: f64,
    pub flow: i128,
}

pub struct Basis {
    sources: u32,
    root: u32,
    parent: Vec<u32>,
    cost: Vec<f64>,
    flow: Vec<i128>,
    /// The number of nodes in each subtree, and the last of them on the thread.
    size: Vec<u32>,
    last: Vec<u32>,
    next: Vec<u32>,
    previous: Vec<u32>,
    pub potential: Vec<f64>,
    /// The nodes above an entering arc's source and above its sink, short of where they meet.
    paths: [Vec<u32>; 2],
    stretches: Vec<(u32, u32)>,
}

impl Basis {
    /// Every node but the root has one of `links`, which comes before that of its parent.
    pub fn new(sources: usize, links: &[Link]) -> Self {
        let (nodes, root) = (links.len() + 1, links.last().map_or(0, |link| link.parent));
        let mut basis = Self {
            sources: sources as u32,
            root,
            parent: vec![NONE; nodes],
            cost: vec![0.0; nodes],
            flow: vec![0; nodes],
            size: vec![1; nodes],
            last: (0..nodes as u32).collect(),
            next: vec![root; nodes],
            previous: vec![root; nodes],
            potential: vec![0.0; nodes],
            paths: Default::default(),
            stretches: Vec::new(),
        };
        for link in links {
            let (node, parent) = (link.node as usize, link.parent as usize);
            (basis.parent[node], basis.cost[node], basis.flow[node]) =
                (link.parent, link.cost, link.flow);
            basis.join(basis.last[parent], link.node);
            basis.last[parent] = basis.last[node];
            basis.size[parent] += basis.size[node];
        }
        basis.join(basis.last[root as usize], root);
        basis.relabel();
        basis
    }

    pub fn links(&self) -> impl Iterator<Item = Link> {
        let link = |(at, &parent): (usize, &u32)| Link {
            node: at as u32,
            parent,
            cost: self.cost[at],
            flow: self.flow[at],
        };
        self.parent.iter().enumerate().map(link).filter(|link| link.parent != NONE)
    }

    #[inline(always)]
    pub fn reduced(&self, arc: &Arc) -> f64 {
        arc.cost + self.potential[arc.sink as usize] - self.potential[arc.source as usize]
    }

    /// Pivots until no arc of `pool` saves more than `tolerance`.
    pub fn improve(&mut self, pool: &[Arc], tolerance: f64, control: &Control) -> Result<()> {
        let (mut idle, mut pivots) = (0, 0);
        for block in pool.chunks(BLOCK).cycle() {
            let mut best = (-tolerance, None);
            for arc in block {
                let reduced = self.reduced(arc);
                if reduced < best.0 {
                    best = (reduced, Some(arc));
                }
            }
            match best.1 {
                Some(arc) => {
                    control.check()?;
                    self.pivot(arc);
                    (idle, pivots) = (0, pivots + 1);
                    if pivots % self.parent.len() == 0 {
                        self.relabel();
                    }
                }
                None if idle >= pool.len() => break,
                None => idle += block.len(),
            }
        }
        self.relabel();
        Ok(())
    }

    fn pivot(&mut self, arc: &Arc) {
        let mut paths = std::mem::take(&mut self.paths);
        paths.iter_mut().for_each(Vec::clear);
        let (mut source, mut sink) = (arc.source, arc.sink);
        while source != sink {
            // An ancestor's subtree is the larger, so the smaller one is below the meeting point.
            if self.size[source as usize] < self.size[sink as usize] {
                paths[0].push(source);
                source = self.parent[source as usize];
            } else {
                paths[1].push(sink);
                sink = self.parent[sink as usize];
            }
        }
        // Flows round the cycle shrink and grow in turn, starting from either end of the new arc.
        let mut leaving = (i128::MAX, 0, 0);
        for (side, path) in paths.iter().enumerate() {
            for (height, &node) in path.iter().enumerate().step_by(2) {
                if self.flow[node as usize] < leaving.0 {
                    leaving = (self.flow[node as usize], side, height);
                }
            }
        }
        let (mass, side, height) = leaving;
        for (height, &node) in paths.iter().flat_map(|path| path.iter().enumerate()) {
            self.flow[node as usize] += if height % 2 == 0 { -mass } else { mass };
        }
        let (stem, above) = paths[side].split_at(height + 1);
        let moved = self.size[stem[height] as usize];
        above.iter().for_each(|&node| self.size[node as usize] -= moved);
        paths[1 - side].iter().for_each(|&node| self.size[node as usize] += moved);
        let reduced = self.reduced(arc);
        let (parent, shift) = if side == 0 { (arc.sink, reduced) } else { (arc.source, -reduced) };
        self.cut_off(stem[height]);
        self.turn_over(stem, Link { node: stem[0], parent, cost: arc.cost, flow: mass });
        self.shift(stem[0], shift);
        self.paths = paths;
    }

    fn join(&mut self, before: u32, after: u32) {
        (self.next[before as usize], self.previous[after as usize]) = (after, before);
    }

    /// Gives a new end to each subtree, from that of `node` up, which ended at `old`.
    fn move_end(&mut self, mut node: u32, old: u32, new: u32) {
        while node != NONE && self.last[node as usize] == old {
            self.last[node as usize] = new;
            node = self.parent[node as usize];
        }
    }

    fn cut_off(&mut self, top: u32) {
        let (before, end) = (self.previous[top as usize], self.last[top as usize]);
        self.join(before, self.next[end as usize]);
        self.move_end(self.parent[top as usize], end, before);
    }

    /// Hangs a subtree that was cut off from a new `link`. `stem` runs from that up to its old top.
    fn turn_over(&mut self, stem: &[u32], mut link: Link) {
        // Each node of the stem becomes the last child of the one that was below it.
        self.stretches.clear();
        self.stretches.push((stem[0], self.last[stem[0] as usize]));
        for pair in stem.windows(2) {
            let (below, node) = (pair[0] as usize, pair[1] as usize);
            self.stretches.push((pair[1], self.previous[below]));
            if self.last[node] != self.last[below] {
                self.stretches.push((self.next[self.last[below] as usize], self.last[node]));
            }
        }
        let (mut end, after) = (link.parent, self.next[link.parent as usize]);
        for at in 0..self.stretches.len() {
            self.join(end, self.stretches[at].0);
            end = self.stretches[at].1;
        }
        self.join(end, after);
        self.move_end(link.parent, link.parent, end);
        let (moved, mut below) = (self.size[stem[stem.len() - 1] as usize], 0);
        for &node in stem {
            let at = node as usize;
            self.parent[at] = std::mem::replace(&mut link.parent, node);
            std::mem::swap(&mut self.cost[at], &mut link.cost);
            std::mem::swap(&mut self.flow[at], &mut link.flow);
            below = std::mem::replace(&mut self.size[at], moved - below);
            self.last[at] = end;
        }
    }

    /// Raises the potentials of a subtree against all others.
    fn shift(&mut self, top: u32, mut shift: f64) {
        let (mut first, mut last) = (top as usize, self.last[top as usize] as usize);
        let (mut count, nodes) = (self.size[first] as usize, self.parent.len());
        if 2 * count > nodes {
            (first, last) = (self.next[last] as usize, self.previous[first] as usize);
            (count, shift) = (nodes - count, -shift);
        }
        // From both ends, because each step waits for the one before.
        for _ in 0..count / 2 {
            self.potential[first] += shift;
            self.potential[last] += shift;
            (first, last) = (self.next[first] as usize, self.previous[last] as usize);
        }
        if count % 2 == 1 {
            self.potential[first] += shift;
        }
    }

    /// Works the potentials out afresh, so that rounding cannot build up.
    fn relabel(&mut self) {
        self.potential[self.root as usize] = 0.0;
        let mut node = self.next[self.root as usize];
        while node != self.root {
            let at = node as usize;
            let step = if node < self.sources { self.cost[at] } else { -self.cost[at] };
            self.potential[at] = self.potential[self.parent[at] as usize] + step;
            node = self.next[at];
        }
    }
}
