//! Totals near a point where they are known, to nearly double precision at the price of single.
//!
//! Under the linear distance, totals are linear in the multipliers until a record meets or leaves
//! a bound. So a pass need find only their small change, over the records that are free there. A
//! search still has its answer checked by an ordinary pass.

use super::link::Link;
use super::packs::{Instructions, Pack, Plain, Quad, Rough, lane_of, named_instructions};
use super::pass::Batch;
use super::pool::Pool;
use super::tiles::{TILE, each, weighted};

/// The tiles whose slots have their bits in one word.
const TILES_A_WORD: usize = u32::BITS as usize / TILE;

pub struct Anchor {
    scale: f64,
    point: Vec<f64>,
    pub totals: Vec<f64>,
    /// A bit a slot, set if no bound holds its weight.
    free: Vec<u32>,
}

impl Pool {
    /// For each of up to four `areas`, given its scale and multipliers.
    pub fn anchors(&self, link: &Link, areas: Vec<(f64, Vec<f64>)>) -> Vec<Anchor> {
        let batch = Batch::new(self.patterns.cells, areas.iter().map(|area| (area.0, &area.1)));
        let (totals, marks) = match named_instructions() {
            Some(with) => self.marked_totals(with, link, &batch),
            None => self.marked_totals(Plain, link, &batch),
        };
        let anchor = |(lane, (scale, point)): (usize, (f64, Vec<f64>))| {
            let word = |tiles: &[Quad]| {
                tiles.iter().rev().fold(0, |word, marks| word << TILE | marks[lane] as u32)
            };
            let totals = totals.iter().map(|total| total[lane] * scale).collect();
            Anchor { scale, point, totals, free: marks.chunks(TILES_A_WORD).map(word).collect() }
        };
        areas.into_iter().enumerate().map(anchor).collect()
    }

    /// The totals at a scale of one, and each tile's bits as a number.
    fn marked_totals(
        &self,
        with: impl Instructions<Quad>,
        link: &Link,
        batch: &Batch,
    ) -> (Vec<Quad>, Vec<Quad>) {
        let (low, high) = (Quad::splat(link.ratio.0), Quad::splat(link.ratio.1));
        let mut marks = vec![Quad::zero(); self.tiles.count];
        let (weights, to) = (&self.tile_weights[..], &mut marks[..]);
        let totals = self.tiles.sweep::<Quad, true, false, true>(
            with,
            &batch.multipliers,
            #[inline(always)]
            move |tile, mut values| {
                let mut bits = Quad::zero();
                for (at, value) in values.iter_mut().enumerate() {
                    let ratio = with.add(*value, Quad::splat(1.0));
                    *value = with.clamp(ratio, low, high);
                    bits =
                        with.add(bits, Quad::splat(f64::from(1 << at)).where_equal(*value, ratio));
                }
                to[tile] = bits;
                weighted(with, values, &weights[tile])
            },
        );
        (totals, marks)
    }

    /// The totals of up to eight `areas`, each at some multipliers near its anchor.
    pub fn totals_near(&self, areas: &[(&Anchor, &[f64])]) -> Vec<Vec<f64>> {
        let mut moves = vec![Rough::zero(); self.patterns.cells];
        let mut free = vec![[0; Rough::LANES]; self.tiles.count.div_ceil(TILES_A_WORD)];
        for (lane, (anchor, point)) in areas.iter().enumerate() {
            for ((to, now), before) in moves.iter_mut().zip(*point).zip(&anchor.point) {
                to.set(lane, now - before);
            }
            free.iter_mut().zip(&anchor.free).for_each(|(to, &word)| to[lane] = word);
        }
        let changes = match named_instructions() {
            Some(with) => self.changes(with, &moves, &free),
            None => self.changes(Plain, &moves, &free),
        };
        let totals = |(lane, (anchor, _)): (usize, &(&Anchor, &[f64]))| {
            let mut totals = lane_of(&changes, lane);
            for (total, before) in totals.iter_mut().zip(&anchor.totals) {
                *total = before + *total * anchor.scale;
            }
            totals
        };
        areas.iter().enumerate().map(totals).collect()
    }

    fn changes(
        &self,
        with: impl Instructions<Rough>,
        moves: &[Rough],
        free: &[[u32; Rough::LANES]],
    ) -> Vec<Rough> {
        let weights = self.rough_weights();
        self.tiles.sweep::<Rough, true, false, true>(
            with,
            moves,
            #[inline(always)]
            move |tile, values| {
                let (words, first) = (free[tile / TILES_A_WORD], tile % TILES_A_WORD * TILE);
                let values = each(
                    #[inline(always)]
                    |at| values[at].masked(has_bit(words, first + at)),
                );
                weighted(with, values, &weights[tile])
            },
        )
    }
}

/// All ones in the lanes whose `words` have this `bit`.
#[inline(always)]
fn has_bit(mut words: [u32; Rough::LANES], bit: usize) -> [u32; Rough::LANES] {
    for word in &mut words {
        *word = if *word & (1 << bit) == 0 { 0 } else { u32::MAX };
    }
    words
}
