//! The patterns laid out for products with their matrix and its transpose.
//!
//! Patterns with the same number of terms are taken eight at a time, so that a tile's values stay
//! in registers and every loop is predictable. Where eight have a term in common, it is looked up
//! once. A pattern's place in the tiles is its *slot*.

use super::packs::{Instructions, Pack, Quad, WIDTH};
use super::patterns::Patterns;
use super::states::{LINE, NEAR_TERMS};
use super::terms::{Coder, Terms};

pub const TILE: usize = 8;

pub type Tile<P = Quad> = [P; TILE];

/// Tiles whose patterns have as many terms as each other.
#[derive(Default)]
pub struct Group {
    pub width: usize,
    /// For each tile, the code of the term that its patterns share. That may be nothing.
    pub shared: Vec<u16>,
    /// For each tile, the codes of the `width` others. If there are too many terms for such codes,
    /// their numbers are in `far` instead.
    pub near: Vec<[u16; TILE]>,
    pub far: Vec<[u32; TILE]>,
}

pub struct Tiles {
    pub(super) cells: usize,
    pub(super) terms: Terms,
    pub(super) groups: Vec<Group>,
    pub(super) amount_cells: Vec<usize>,
    /// For each tile, a column for each of `amount_cells`.
    pub(super) amounts: Vec<[f64; TILE]>,
    pub slot_of_pattern: Vec<u32>,
    pub count: usize,
}

impl Tiles {
    pub fn new(patterns: &Patterns) -> Self {
        let (coder, terms) = Coder::new(patterns);
        let (mut codes, mut ends) = (Vec::with_capacity(patterns.codes.len()), vec![0]);
        ends.reserve(patterns.len());
        let mut by_length: Vec<Vec<u32>> = Vec::new();
        for pattern in 0..patterns.len() {
            coder.add_terms(pattern, &mut codes);
            let length = codes.len() - ends[pattern] as usize;
            ends.push(codes.len() as u32);
            by_length.resize_with(by_length.len().max(length + 1), Vec::new);
            by_length[length].push(pattern as u32);
        }
        let terms_of = |pattern: u32| {
            &codes[ends[pattern as usize] as usize..ends[pattern as usize + 1] as usize]
        };
        let is_near = terms.len() <= NEAR_TERMS;
        let mut tiles = Self {
            cells: patterns.cells,
            terms,
            groups: Vec::new(),
            amount_cells: coder.amount_cells.clone(),
            amounts: Vec::new(),
            slot_of_pattern: vec![0; patterns.len()],
            count: 0,
        };
        for (length, mut left) in by_length.into_iter().enumerate() {
            for place in 0..if is_near { length.min(patterns.blocks.len()) } else { 0 } {
                let mut by_term = vec![Vec::new(); tiles.terms.len()];
                left.iter().for_each(|&at| by_term[terms_of(at)[place] as usize].push(at));
                let mut others = Vec::new();
                for alike in by_term {
                    let (whole, rest) = alike.split_at(alike.len() / TILE * TILE);
                    tiles.add(whole, Some(place), terms_of);
                    others.extend(rest);
                }
                left = others;
            }
            tiles.add(&left, None, terms_of);
        }
        tiles.add_amounts(patterns, &coder.term_of_part);
        tiles
    }

    /// Adds tiles for `members`, which have as many terms, and the same one in the place `shared`.
    fn add<'a>(
        &mut self,
        members: &[u32],
        shared: Option<usize>,
        terms_of: impl Fn(u32) -> &'a [u32],
    ) {
        let Some(example) = members.first().map(|&pattern| terms_of(pattern)) else { return };
        let (tiles, width) =
            (members.len().div_ceil(TILE), example.len() - usize::from(shared.is_some()));
        if self.groups.last().is_none_or(|group| group.width != width) {
            self.groups.push(Group { width, ..Group::default() });
        }
        let Some(group) = self.groups.last_mut() else { return };
        let first = group.far.len();
        group.far.resize(first + tiles * width, [0; TILE]);
        let code = |term: u32| (term as usize * LINE) as u16;
        group.shared.extend(std::iter::repeat_n(shared.map_or(0, |at| code(example[at])), tiles));
        // Neighbours share terms, so they go to different tiles and do not wait for each other's sums.
        for (place, members) in members.chunks(tiles).enumerate() {
            for (tile, &pattern) in members.iter().enumerate() {
                let (terms, skipped) = (terms_of(pattern), shared.unwrap_or(width));
                for (at, to) in group.far[first + tile * width..][..width].iter_mut().enumerate() {
                    to[place] = terms[at + usize::from(at >= skipped)];
                }
                self.slot_of_pattern[pattern as usize] =
                    ((self.count + tile) * TILE + place) as u32;
            }
        }
        if self.terms.len() <= NEAR_TERMS {
            group.near.extend(std::mem::take(&mut group.far).iter().map(|terms| terms.map(code)));
        }
        self.count += tiles;
    }

    fn add_amounts(&mut self, patterns: &Patterns, term_of_part: &[u32]) {
        let columns = self.amount_cells.len();
        self.amounts = vec![[0.0; TILE]; self.count * columns];
        for (pattern, &slot) in self.slot_of_pattern.iter().enumerate().filter(|_| columns > 0) {
            let (tile, place) = (slot as usize / TILE, slot as usize % TILE);
            let parts = patterns.codes_of(pattern).iter().map(|&part| part as usize);
            let parts = parts.filter(|&part| term_of_part[part] == 0);
            for &(cell, value) in parts.flat_map(|part| patterns.parts.row(part)) {
                let holders = self.amounts[tile * columns..].iter_mut().zip(&self.amount_cells);
                holders
                    .filter(|pair| *pair.1 == cell as usize)
                    .for_each(|pair| pair.0[place] = value);
            }
        }
    }

    pub fn slots(&self) -> usize {
        self.count * TILE
    }

    pub fn has_amounts(&self) -> bool {
        !self.amount_cells.is_empty()
    }

    /// Each pattern's value in its slot, and `spare` in the others.
    pub fn arrange<T: Copy>(&self, by_pattern: &[T], spare: T) -> Vec<[T; TILE]> {
        let mut arranged = vec![[spare; TILE]; self.count];
        for (&slot, &value) in self.slot_of_pattern.iter().zip(by_pattern) {
            arranged.as_flattened_mut()[slot as usize] = value;
        }
        arranged
    }
}

/// A tile made slot by slot.
#[inline(always)]
pub fn each<P: Pack>(mut value: impl FnMut(usize) -> P) -> Tile<P> {
    let mut tile = [P::zero(); TILE];
    for (at, to) in tile.iter_mut().enumerate() {
        *to = value(at);
    }
    tile
}

#[inline(always)]
pub fn weighted<P: Pack>(
    with: impl Instructions<P>,
    tile: Tile<P>,
    weights: &[P::Number; TILE],
) -> Tile<P> {
    each(
        #[inline(always)]
        |at| with.mul(tile[at], P::repeat(weights[at])),
    )
}

#[inline(always)]
pub fn sum<P: Pack>(with: impl Instructions<P>, tile: &Tile<P>) -> P {
    let first = with.add(with.add(tile[0], tile[1]), with.add(tile[2], tile[3]));
    with.add(first, with.add(with.add(tile[4], tile[5]), with.add(tile[6], tile[7])))
}

/// Applies `function` to every number, in a loop that the compiler vectorises as long as it
/// cannot unroll it.
#[inline(always)]
pub fn map(tile: Tile, function: impl Fn(f64) -> f64) -> Tile {
    let mut numbers = [[0.0; WIDTH]; TILE];
    numbers.iter_mut().zip(tile).for_each(|(to, from)| *to = from.lanes());
    for number in &mut numbers.as_flattened_mut()[..std::hint::black_box(TILE * WIDTH)] {
        *number = function(*number);
    }
    each(|at| Quad::new(numbers[at]))
}
