//! Search by distance plus a toll on each point, as the potentials of a transportation problem are.

use super::super::metric::Coordinate;
use super::{BLOCKS, LEAF, Tree, within};
use crate::lanes::{LANES, Lanes};

pub struct Tolls {
    /// An empty or closed slot has an infinite one.
    of_slots: Vec<Lanes>,
    /// The least in each child of each node.
    least: Vec<Lanes>,
    /// The node and the lane that hold each leaf, and each node but the first.
    above_leaf: Vec<(usize, usize)>,
    above_node: Vec<(usize, usize)>,
}

#[derive(Clone, Copy)]
pub struct Offer {
    pub slot: u32,
    pub distance: f64,
    price: f64,
}

/// Room that searches can share.
#[derive(Default)]
pub struct Search {
    query: Vec<Coordinate>,
    /// A floor under the prices in a node or leaf, its number, and whether it is a leaf.
    waiting: Vec<(f64, u32, bool)>,
}

impl Tolls {
    pub fn close(&mut self, slot: usize) {
        self.of_slots[slot / LANES].0[slot % LANES] = f64::INFINITY;
        self.pass_up(slot / LEAF);
    }

    fn pass_up(&mut self, leaf: usize) {
        let least_of =
            |lanes: &[Lanes]| lanes.iter().flat_map(|lanes| lanes.0).fold(f64::INFINITY, f64::min);
        let (mut node, mut lane) = self.above_leaf[leaf];
        self.least[node].0[lane] = least_of(&self.of_slots[leaf * BLOCKS..][..BLOCKS]);
        while node > 0 {
            let least = least_of(&self.least[node..=node]);
            (node, lane) = self.above_node[node];
            self.least[node].0[lane] = least;
        }
    }
}

impl Tree {
    pub fn tolls(&self, of_slots: &[f64]) -> Tolls {
        let leaves = self.order.len().div_ceil(LEAF);
        let toll = |slot: usize| of_slots.get(slot).copied().unwrap_or(f64::INFINITY);
        let mut tolls = Tolls {
            of_slots: (0..leaves * BLOCKS)
                .map(|at| Lanes::from_fn(|lane| toll(at * LANES + lane)))
                .collect(),
            least: vec![Lanes::splat(f64::INFINITY); self.nodes.len()],
            above_leaf: vec![(0, 0); leaves],
            above_node: vec![(0, 0); self.nodes.len()],
        };
        for (at, node) in self.nodes.iter().enumerate() {
            let above =
                if node.holds_leaves { &mut tolls.above_leaf } else { &mut tolls.above_node };
            (0..node.children as usize)
                .for_each(|lane| above[node.first as usize + lane] = (at, lane));
        }
        (0..leaves).for_each(|leaf| tolls.pass_up(leaf));
        tolls
    }

    /// Finds the `count` points of least distance plus toll, among those where that is below `most`.
    /// With `root`, a distance is the square root of the sum of terms.
    pub fn cheapest(
        &self,
        row: &[f64],
        tolls: (&Tolls, bool),
        limits: (usize, f64),
        search: &mut Search,
        found: &mut Vec<Offer>,
    ) {
        crate::lanes::vectorized(
            #[inline(always)]
            || self.find_cheapest(row, tolls, limits, search, found),
        );
    }

    #[inline(always)]
    fn find_cheapest(
        &self,
        row: &[f64],
        (tolls, root): (&Tolls, bool),
        (count, mut most): (usize, f64),
        Search { query, waiting }: &mut Search,
        found: &mut Vec<Offer>,
    ) {
        self.prepare(row, query);
        found.clear();
        waiting.push((f64::NEG_INFINITY, 0, false));
        while let Some((floor, at, is_leaf)) = waiting.pop() {
            let at = at as usize;
            if floor >= most {
                continue;
            }
            if is_leaf {
                for (block, sums) in (at * BLOCKS..).zip(self.measure(query, at)) {
                    let distances = rooted(sums, root);
                    let prices = distances + tolls.of_slots[block];
                    let mut cheap = within(&prices, most);
                    while cheap != 0 {
                        let lane = cheap.trailing_zeros() as usize % LANES;
                        cheap &= cheap - 1;
                        let (slot, price) = ((block * LANES + lane) as u32, prices.0[lane]);
                        if price < most {
                            let rank = found.partition_point(|other| other.price <= price);
                            found.truncate(count - 1);
                            found.insert(rank, Offer { slot, distance: distances.0[lane], price });
                            most = found.get(count - 1).map_or(most, |worst| worst.price);
                        }
                    }
                }
                continue;
            }
            let (node, first) = (self.nodes[at], waiting.len());
            let floors = rooted(self.bounds(query, at), root) + tolls.least[at];
            let children = (node.first..node.first + node.children).zip(floors.0);
            waiting.extend(
                children
                    .filter(|child| child.1 < most)
                    .map(|(at, floor)| (floor, at, node.holds_leaves)),
            );
            waiting[first..].sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        }
    }
}

#[inline(always)]
fn rooted(sums: Lanes, root: bool) -> Lanes {
    if root { Lanes::from_fn(|lane| sums.0[lane].sqrt()) } else { sums }
}
