//! Whole numbers that keep the margins: unbiased controlled rounding (Cox, 1987).
//!
//! Two margins make a bipartite graph with an edge for each cell. Moving alternately up and down
//! round a cycle of fractional edges keeps both margins, and a fair choice of direction keeps each
//! cell's expectation. Further margins are then repaired.

use rand::RngExt;

use super::flat::{DUST, Flat, Members};
use super::repair;
use super::tables::Options;
use crate::random::Stream;
use crate::{Control, Result};

/// `met` says whether the values meet their targets. If not, their own sums are kept.
pub fn round(
    flat: &mut Flat,
    options: &Options,
    met: bool,
    random: &mut Stream,
    control: &Control,
) -> Result<()> {
    let sums = flat.sums(&flat.values);
    let goal = |(&sum, &target): (&f64, &f64)| {
        let reached = met || (sum - target).abs() <= options.tolerance * target;
        if reached && !target.is_nan() { target } else { sum }
    };
    let goals: Vec<f64> = sums.iter().zip(&flat.targets).map(goal).collect();
    let others = (0..flat.margins.len()).rev().filter(|&k| k != options.anchor);
    let second = others.max_by_key(|&k| flat.margins[k].len());
    let mut graph = Graph::of(flat, &goals, options.anchor, second);
    graph.cancel_cycles(random, control)?;
    let mut counts = graph.fractions;
    counts.truncate(flat.values.len());
    counts.iter_mut().zip(&flat.values).for_each(|(count, value)| *count += value.floor());
    drop(graph.ends);
    if met {
        repair::repair(flat, &goals, options.anchor, &mut counts, random, control)?;
    }
    flat.values = counts;
    Ok(())
}

struct Graph {
    nodes: usize,
    ends: Vec<[u32; 2]>,
    fractions: Vec<f64>,
}

impl Graph {
    /// Two spare nodes take up what fractional goals lack, so that every node's sum is whole.
    fn of(flat: &Flat, goals: &[f64], left: usize, right: Option<usize>) -> Self {
        let (spare_left, spare_right) = (goals.len() as u32, goals.len() as u32 + 1);
        let everything = goals.len() as u32 + 2;
        let ends_of = |cell| {
            let nodes = flat.nodes_of(cell);
            [nodes[left], right.map_or(everything, |right| nodes[right])]
        };
        let mut graph = Self {
            nodes: goals.len() + 3,
            ends: (0..flat.values.len()).map(ends_of).collect(),
            fractions: flat.values.iter().map(|value| value.fract()).collect(),
        };
        let mut total = 0.0;
        for node in flat.margins[left].clone() {
            graph.top_up([node as u32, spare_right], goals[node]);
            total += goals[node] - (goals[node] + DUST).floor();
        }
        match right {
            Some(right) => flat.margins[right]
                .clone()
                .for_each(|node| graph.top_up([spare_left, node as u32], goals[node])),
            None => graph.top_up([spare_left, everything], total),
        }
        graph.top_up([spare_left, spare_right], -total);
        graph
    }

    fn top_up(&mut self, ends: [u32; 2], sum: f64) {
        if (sum - sum.round()).abs() > DUST {
            self.ends.push(ends);
            self.fractions.push(sum.ceil() - sum);
        }
    }

    /// Leaves every fraction at zero or one.
    fn cancel_cycles(&mut self, random: &mut Stream, control: &Control) -> Result<()> {
        const OFF_PATH: usize = usize::MAX;
        let members = Members::new(self.nodes, self.ends.len(), |edge| &self.ends[edge]);
        let mut open: Vec<OpenEdges> = vec![OpenEdges::default(); self.nodes];
        let mut depth = vec![OFF_PATH; self.nodes];
        // `edges[i]` joins `path[i]` to `path[i + 1]`.
        let (mut path, mut edges) = (Vec::new(), Vec::<u32>::new());
        for start in 0..self.nodes {
            path.push(start);
            depth[start] = 0;
            while let Some(&node) = path.last() {
                control.check()?;
                let next = open[node].other_than(edges.last(), members.of(node), &self.fractions);
                let mut keep = path.len() - 1;
                if let Some(edge) = next {
                    let [a, b] = self.ends[edge as usize];
                    let other = if a as usize == node { b } else { a } as usize;
                    edges.push(edge);
                    if depth[other] == OFF_PATH {
                        depth[other] = path.len();
                        path.push(other);
                        continue;
                    }
                    keep = depth[other] + 1 + self.shift(&edges[depth[other]..], random);
                } else if let Some(&edge) = edges.last() {
                    // A node's only open edge is whole but for rounding error.
                    self.fractions[edge as usize] = self.fractions[edge as usize].round();
                }
                path.drain(keep..).for_each(|node| depth[node] = OFF_PATH);
                edges.truncate(keep.saturating_sub(1));
            }
        }
        Ok(())
    }

    /// Moves round `cycle` until an edge is whole, and returns the position of the first that is.
    fn shift(&mut self, cycle: &[u32], random: &mut Stream) -> usize {
        let (mut up, mut down) = (1.0_f64, 1.0_f64);
        for pair in cycle.chunks(2) {
            let (even, odd) = (self.fractions[pair[0] as usize], self.fractions[pair[1] as usize]);
            (up, down) = (up.min(1.0 - even).min(odd), down.min(even).min(1.0 - odd));
        }
        let mut step = if random.random::<f64>() * (up + down) < down { up } else { -down };
        for &edge in cycle {
            let moved = self.fractions[edge as usize] + step;
            let is_whole = !(1e-13..=1.0 - 1e-13).contains(&moved);
            self.fractions[edge as usize] = if is_whole { f64::from(moved > 0.5) } else { moved };
            step = -step;
        }
        cycle.iter().position(|&edge| !is_open(self.fractions[edge as usize])).unwrap_or(0)
    }
}

fn is_open(fraction: f64) -> bool {
    fraction > 0.0 && fraction < 1.0
}

/// The positions of a node's first two fractional edges. They only ever move on.
#[derive(Clone, Default)]
struct OpenEdges {
    first: usize,
    second: usize,
}

impl OpenEdges {
    fn other_than(&mut self, taken: Option<&u32>, edges: &[u32], fractions: &[f64]) -> Option<u32> {
        let open_from = |mut at: usize| {
            while edges.get(at).is_some_and(|&edge| !is_open(fractions[edge as usize])) {
                at += 1;
            }
            at
        };
        self.first = open_from(self.first);
        if edges.get(self.first) != taken {
            return edges.get(self.first).copied();
        }
        self.second = open_from(self.second.max(self.first + 1));
        edges.get(self.second).copied()
    }
}
