//! The transportation problem, by the network simplex method with arcs priced as they are needed.
//!
//! Memory is linear in the two files. Each round, every point of one file searches a tree of the other
//! for its cheapest arcs at the present potentials, and the method pivots among those.

use rayon::prelude::*;

use super::basis::{Arc, Basis, Link};
use super::index::{Index, rows_of};
use super::tree::Tree;
use crate::error::ensure;
use crate::{Control, Result};

/// Masses are whole numbers with this many spare low bits. One unit more at each source leaves no
/// basic arc empty, so that every pivot gains and the method cannot cycle.
const SPARE_BITS: u32 = 32;
const TOTAL_MASS: f64 = (1_u128 << 80) as f64;
/// A saving below this share of the longest distance in use is rounding.
const TOLERANCE: f64 = 1e-11;
/// The arcs found for each point at first, and in each later round.
const FIRST_ARCS: usize = 12;
const FRESH_ARCS: usize = 8;
/// Arcs kept from round to round, for each node.
const KEPT: usize = 8;
/// In these rounds the potentials still move, so arcs that save nothing yet are taken too.
const LOOSE_ROUNDS: usize = 3;
/// Points that one task searches for.
const BATCH: usize = 64;

#[derive(Clone, Copy, Debug)]
pub struct Flow {
    pub query: u32,
    pub pattern: u32,
    /// Its share of the whole mass.
    pub share: f64,
    pub distance: f64,
}

/// Sends each query's share of `supply` to the patterns, each of which takes its share of `demand`,
/// over the least total distance. With `root`, a distance is the square root of the sum of terms.
///
/// # Errors
/// If a mass is not positive or a distance is not finite, and [`crate::Error::Cancelled`].
pub fn transport(
    index: &Index,
    queries: &[f64],
    (supply, demand): (&[f64], &[f64]),
    root: bool,
    control: &Control,
) -> Result<Vec<Flow>> {
    let (tree, sources) = (&index.tree, rows_of(queries, index.tree.width())?);
    let fits = sources > 0 && supply.len() == sources && demand.len() == tree.order.len();
    ensure(fits, "each query and each pattern needs a mass")?;
    let positive = supply.iter().chain(demand).all(|&mass| mass > 0.0 && mass.is_finite());
    ensure(positive, "a mass is not positive")?;
    let own = Tree::new(queries, &tree.terms);
    let network =
        Network { trees: [&own, tree], points: [own.points(), tree.points()], root, control };
    let by_slot = |tree: &Tree, masses: &[f64]| -> Vec<f64> {
        tree.order.iter().map(|&point| masses[point as usize]).collect()
    };
    let masses = whole_masses(&by_slot(&own, supply), &by_slot(tree, demand));
    let level = vec![0.0; masses.len()];
    let mut pool = network.cheapest(0, &level, f64::INFINITY, FIRST_ARCS)?;
    pool.extend(network.cheapest(1, &level, f64::INFINITY, FIRST_ARCS)?);
    let mut basis = network.greedy(&mut pool, masses)?;
    for round in 0.. {
        let longest = basis.links().fold(0.0, |longest, link| link.cost.max(longest));
        let tolerance = TOLERANCE * longest;
        basis.improve(&pool, tolerance, control)?;
        let most = if round < LOOSE_ROUNDS { f64::INFINITY } else { -tolerance };
        let fresh = network.cheapest(round % 2, &basis.potential, most, FRESH_ARCS)?;
        if fresh.iter().all(|arc| basis.reduced(arc) >= -tolerance) {
            break;
        }
        let kept = KEPT * level.len();
        if pool.len() > kept {
            pool.select_nth_unstable_by(kept, |a, b| basis.reduced(a).total_cmp(&basis.reduced(b)));
            pool.truncate(kept);
        }
        pool.extend(fresh);
        tidy(&mut pool);
    }
    let flows = basis.links().filter(|link| link.flow >> SPARE_BITS > 0).map(|link| Flow {
        query: own.order[link.node.min(link.parent) as usize],
        pattern: tree.order[link.node.max(link.parent) as usize - sources],
        share: (link.flow >> SPARE_BITS) as f64 / TOTAL_MASS,
        distance: link.cost,
    });
    Ok(flows.collect())
}

/// Drops repeated arcs. In order of slot, each block of the rest lies in one neighbourhood.
fn tidy(pool: &mut Vec<Arc>) {
    pool.sort_unstable_by_key(|arc| (arc.source, arc.sink));
    pool.dedup_by_key(|arc| (arc.source, arc.sink));
}

/// Whole masses with equal totals on both sides: the sources', and then the sinks'.
fn whole_masses(supply: &[f64], demand: &[f64]) -> Vec<i128> {
    let whole = |masses: &[f64], extra: i128| -> Vec<i128> {
        let total: f64 = masses.iter().sum();
        let units = |mass: &f64| ((mass / total * TOTAL_MASS) as i128).max(1);
        masses.iter().map(|mass| (units(mass) << SPARE_BITS) + extra).collect()
    };
    let (supply, mut demand) = (whole(supply, 1), whole(demand, 0));
    let excess = supply.iter().sum::<i128>() - demand.iter().sum::<i128>();
    if let Some(largest) = demand.iter_mut().max() {
        *largest += excess;
    }
    [supply, demand].concat()
}

/// The sources and then the sinks, each numbered by the slots of their tree.
struct Network<'a> {
    trees: [&'a Tree; 2],
    points: [Vec<f64>; 2],
    root: bool,
    control: &'a Control,
}

impl Network<'_> {
    fn sources(&self) -> usize {
        self.trees[0].order.len()
    }

    /// For each point of one `side`, its `count` arcs of least reduced cost among those below `most`.
    fn cheapest(
        &self,
        side: usize,
        potential: &[f64],
        most: f64,
        count: usize,
    ) -> Result<Vec<Arc>> {
        let (of_sources, of_sinks) = potential.split_at(self.sources());
        let tolls = [of_sources.iter().map(|potential| -potential).collect(), of_sinks.to_vec()];
        let (tree, own) = (self.trees[1 - side], &tolls[side]);
        let tolls = tree.tolls(&tolls[1 - side]);
        let points: Vec<usize> = (0..own.len()).collect();
        let batches = points.par_chunks(BATCH).map(|points| {
            self.control.check()?;
            let (mut arcs, mut found, mut search) = (Vec::new(), Vec::new(), Default::default());
            for &point in points {
                let row = &self.points[side][point * tree.width()..][..tree.width()];
                tree.cheapest(
                    row,
                    (&tolls, self.root),
                    (count, most - own[point]),
                    &mut search,
                    &mut found,
                );
                arcs.extend(found.iter().map(|offer| {
                    let ends = [point as u32, offer.slot];
                    let (source, sink) = (ends[side], ends[1 - side] + self.sources() as u32);
                    Arc { source, sink, cost: offer.distance }
                }));
            }
            Ok(arcs)
        });
        Ok(batches.collect::<Result<Vec<Vec<Arc>>>>()?.concat())
    }

    /// Fills `arcs`, the shortest first. Each source with mass `left` then fills the nearest open sinks.
    fn greedy(&self, arcs: &mut Vec<Arc>, mut left: Vec<i128>) -> Result<Basis> {
        let mut links = Vec::with_capacity(left.len());
        let mut fill = |arc: &Arc, left: &mut [i128]| {
            let flow = left[arc.source as usize].min(left[arc.sink as usize]);
            if flow > 0 {
                left[arc.source as usize] -= flow;
                left[arc.sink as usize] -= flow;
                // Whichever runs out hangs from the other, which is used again later.
                let is_spent = left[arc.source as usize] == 0;
                let (node, parent) =
                    if is_spent { (arc.source, arc.sink) } else { (arc.sink, arc.source) };
                links.push(Link { node, parent, cost: arc.cost, flow });
            }
        };
        arcs.sort_unstable_by(|a, b| a.cost.total_cmp(&b.cost));
        arcs.iter().for_each(|arc| fill(arc, &mut left));
        tidy(arcs);
        let (sources, tree) = (self.sources(), self.trees[1]);
        let closed = |left: &i128| if *left > 0 { 0.0 } else { f64::INFINITY };
        let mut tolls = tree.tolls(&left[sources..].iter().map(closed).collect::<Vec<_>>());
        let (mut search, mut found) = (Default::default(), Vec::new());
        for (source, row) in self.points[0].chunks(tree.width()).enumerate() {
            while left[source] > 0 {
                self.control.check()?;
                tree.cheapest(
                    row,
                    (&tolls, self.root),
                    (1, f64::INFINITY),
                    &mut search,
                    &mut found,
                );
                ensure(!found.is_empty(), "a distance is not finite")?;
                let (slot, cost) = (found[0].slot as usize, found[0].distance);
                fill(
                    &Arc { source: source as u32, sink: (sources + slot) as u32, cost },
                    &mut left,
                );
                if left[sources + slot] == 0 {
                    tolls.close(slot);
                }
            }
        }
        Ok(Basis::new(sources, &links))
    }
}

#[cfg(test)]
mod tests {
    use super::super::Term;
    use super::*;

    #[test]
    fn the_greedy_pairing_gives_way_to_the_best() {
        let index = Index::new(&[0.0, 3.0], &[Term::Square(1.0)]).unwrap();
        let masses: (&[f64], &[f64]) = (&[1.0, 1.0], &[5.0, 5.0]);
        let flows = transport(&index, &[2.0, 4.0], masses, false, &Control::default()).unwrap();
        assert_eq!(flows.iter().map(|flow| flow.share * flow.distance).sum::<f64>(), 2.5);
    }
}
