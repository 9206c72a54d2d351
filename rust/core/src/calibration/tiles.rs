//! The patterns laid out for products with their matrix and its transpose.
//!
//! Patterns with the same number of parts are taken eight at a time, so that a tile's values stay
//! in registers and every loop is predictable. A pattern's place in the tiles is its *slot*.

use super::packs::{Instructions, Pack, Plain, Quad, WIDTH};
use super::patterns::Patterns;
use crate::lanes::{exp, vectorized};
use crate::rows::Rows;

pub const TILE: usize = 8;
/// A block with many parts but only this many cells, as incomes make, is kept as plain columns.
const MOST_AMOUNTS: usize = 8;
/// A part is held in a register if its patterns, on average, fill this many slots.
const SHORTEST_RUN: usize = 4 * TILE;

pub type Tile<P = Quad> = [P; TILE];

/// Tiles whose patterns all have the part `shared`, and `width` others.
struct Group {
    shared: usize,
    width: usize,
    tiles: usize,
}

pub struct Tiles {
    cells: usize,
    /// The first is empty.
    parts: Rows,
    groups: Vec<Group>,
    codes: Vec<[u32; TILE]>,
    amount_cells: Vec<usize>,
    /// For each tile, a column for each of `amount_cells`.
    amounts: Vec<[f64; TILE]>,
    pub slot_of_pattern: Vec<u32>,
    pub count: usize,
}

/// What a pass reads and writes for one part, on one cache line.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct PartState<P> {
    value: P,
    sum: P,
}

impl Tiles {
    pub fn new(patterns: &Patterns) -> Self {
        let (mut parts, mut amount_cells) = (Rows::default(), Vec::new());
        parts.push([]);
        // Parts that became amounts keep the number of the empty part.
        let mut renumbered = vec![0; patterns.parts.len()];
        let loose = patterns.first_loose()..patterns.parts.len();
        for range in patterns.blocks.iter().map(|block| block.parts.clone()).chain([loose.clone()])
        {
            let cells = patterns.cells_of(range.clone());
            if range != loose && cells.len() <= MOST_AMOUNTS && range.len() > 64 * MOST_AMOUNTS {
                amount_cells.extend(cells);
                continue;
            }
            for part in range {
                renumbered[part] = parts.len() as u32;
                parts.push(patterns.parts.row(part).iter().copied());
            }
        }

        let mut tiles = Self {
            cells: patterns.cells,
            parts,
            groups: Vec::new(),
            codes: Vec::new(),
            amount_cells,
            amounts: Vec::new(),
            slot_of_pattern: vec![0; patterns.len()],
            count: 0,
        };
        let mut order: Vec<u32> = (0..patterns.len() as u32).collect();
        let first = &patterns.blocks[0];
        if loose.is_empty()
            && patterns.len() >= SHORTEST_RUN * first.parts.len()
            && renumbered.first() > Some(&0)
        {
            for run in first.runs.windows(2) {
                tiles.add_group(patterns, &renumbered, &order[run[0]..run[1]], true);
            }
        } else {
            let length = |&pattern: &u32| patterns.codes_of(pattern as usize).len();
            order.sort_by_key(length);
            for members in order.chunk_by(|a, b| length(a) == length(b)) {
                tiles.add_group(patterns, &renumbered, members, false);
            }
        }
        tiles
    }

    fn add_group(
        &mut self,
        patterns: &Patterns,
        renumbered: &[u32],
        members: &[u32],
        shares: bool,
    ) {
        let example = patterns.codes_of(members[0] as usize);
        let (looked_up, amounts): (Vec<usize>, Vec<usize>) = (usize::from(shares)..example.len())
            .partition(|&at| renumbered[example[at] as usize] > 0);
        let (tiles, width, columns) =
            (members.len().div_ceil(TILE), looked_up.len(), self.amount_cells.len());
        let first_code = self.codes.len();
        self.codes.resize(first_code + tiles * width, [0; TILE]);
        self.amounts.resize((self.count + tiles) * columns, [0.0; TILE]);
        // Neighbours share parts, so they go to different tiles and do not wait for each other's sums.
        for (place, members) in members.chunks(tiles).enumerate() {
            for (tile, &pattern) in members.iter().enumerate() {
                let codes = patterns.codes_of(pattern as usize);
                for (to, &at) in self.codes[first_code + tile * width..].iter_mut().zip(&looked_up)
                {
                    to[place] = renumbered[codes[at] as usize];
                }
                let row = &mut self.amounts[(self.count + tile) * columns..];
                for &(cell, value) in
                    amounts.iter().flat_map(|&at| patterns.parts.row(codes[at] as usize))
                {
                    let holders = row.iter_mut().zip(&self.amount_cells);
                    holders
                        .filter(|pair| *pair.1 == cell as usize)
                        .for_each(|pair| pair.0[place] = value);
                }
                self.slot_of_pattern[pattern as usize] =
                    ((self.count + tile) * TILE + place) as u32;
            }
        }
        let shared = if shares { renumbered[example[0] as usize] as usize } else { 0 };
        self.groups.push(Group { shared, width, tiles });
        self.count += tiles;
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

    /// Calls `visit` with each tile's number and its rows' products with `coefficients`.
    #[inline(always)]
    pub fn gather(&self, coefficients: &[Quad], mut visit: impl FnMut(usize, Tile)) {
        self.sweep::<_, true, false, false>(
            Plain,
            coefficients,
            #[inline(always)]
            |tile, values| {
                visit(tile, values);
                values
            },
        );
    }

    /// The total of each cell, under the `weights` of each tile.
    #[inline(always)]
    pub fn scatter(&self, mut weights: impl FnMut(usize) -> Tile) -> Vec<Quad> {
        self.sweep::<_, false, false, true>(
            Plain,
            &[],
            #[inline(always)]
            |tile, _| weights(tile),
        )
    }

    /// Gathers and scatters in one pass.
    #[inline(always)]
    pub fn totals(
        &self,
        coefficients: &[Quad],
        weights: impl FnMut(usize, Tile) -> Tile,
    ) -> Vec<Quad> {
        self.sweep::<_, true, false, true>(Plain, coefficients, weights)
    }

    /// Any of those. If it `MULTIPLIES`, `visit` gets the products' exponentials, which are taken
    /// once a part. That does not work for amounts.
    #[inline(always)]
    pub fn sweep<P: Pack, const GATHERS: bool, const MULTIPLIES: bool, const SCATTERS: bool>(
        &self,
        with: impl Instructions<P>,
        coefficients: &[P],
        mut visit: impl FnMut(usize, Tile<P>) -> Tile<P>,
    ) -> Vec<P> {
        vectorized(
            #[inline(always)]
            || {
                let mut parts = self.spread::<P, GATHERS, MULTIPLIES>(with, coefficients);
                // With a power of two of them, a mask takes the place of every bounds check.
                let mask = self.parts.len().next_power_of_two() - 1;
                let parts = &mut parts[..=mask];
                let mut totals = vec![P::zero(); self.cells];
                // Single precision takes no amounts.
                let amount_cells =
                    if P::LANES == WIDTH { self.amount_cells.as_slice() } else { &[] };
                let (mut all_codes, mut all_amounts, mut first) =
                    (&self.codes[..], &self.amounts[..], 0);
                for group in &self.groups {
                    let (shared, mut shared_sum) = (parts[group.shared].value, P::zero());
                    for tile in first..first + group.tiles {
                        let (codes, amounts);
                        (codes, all_codes) = all_codes.split_at(group.width);
                        (amounts, all_amounts) = all_amounts.split_at(amount_cells.len());
                        let mut values = [shared; TILE];
                        if GATHERS {
                            for codes in codes {
                                for at in 0..TILE {
                                    let part = parts[codes[at] as usize & mask].value;
                                    values[at] = if MULTIPLIES {
                                        with.mul(values[at], part)
                                    } else {
                                        with.add(values[at], part)
                                    };
                                }
                            }
                            for (amounts, &cell) in amounts.iter().zip(amount_cells) {
                                for at in 0..TILE {
                                    values[at] = with.add(
                                        values[at],
                                        with.mul(coefficients[cell], P::splat(amounts[at])),
                                    );
                                }
                            }
                        }
                        let weights = visit(tile, values);
                        if SCATTERS {
                            for codes in codes {
                                for at in 0..TILE {
                                    let sum = &mut parts[codes[at] as usize & mask].sum;
                                    *sum = with.add(*sum, weights[at]);
                                }
                            }
                            for (amounts, &cell) in amounts.iter().zip(amount_cells) {
                                totals[cell] += sum(
                                    with,
                                    &each(|at| with.mul(weights[at], P::splat(amounts[at]))),
                                );
                            }
                            shared_sum = with.add(shared_sum, sum(with, &weights));
                        }
                    }
                    parts[group.shared].sum += shared_sum;
                    first += group.tiles;
                }
                if SCATTERS {
                    for (row, part) in self.parts.iter().zip(parts) {
                        for &(cell, value) in row {
                            let total = &mut totals[cell as usize];
                            *total = with.add(*total, with.mul(part.sum, P::splat(value)));
                        }
                    }
                }
                totals
            },
        )
    }

    /// Each part's product with `coefficients`, or the exponential of that.
    #[inline(always)]
    fn spread<P: Pack, const GATHERS: bool, const MULTIPLIES: bool>(
        &self,
        with: impl Instructions<P>,
        coefficients: &[P],
    ) -> Vec<PartState<P>> {
        let mut parts = vec![
            PartState { value: P::zero(), sum: P::zero() };
            self.parts.len().next_power_of_two()
        ];
        if GATHERS {
            for (part, row) in parts.iter_mut().zip(self.parts.iter()) {
                let mut product = P::zero();
                for &(cell, value) in row {
                    product =
                        with.add(product, with.mul(coefficients[cell as usize], P::splat(value)));
                }
                part.value = product;
            }
        }
        if MULTIPLIES {
            let mut values = vec![0.0; self.parts.len() * P::LANES];
            for (part, values) in parts.iter().zip(values.chunks_exact_mut(P::LANES)) {
                (0..P::LANES).for_each(|lane| values[lane] = part.value.get(lane));
            }
            for value in &mut values {
                *value = exp(*value);
            }
            for (part, values) in parts.iter_mut().zip(values.chunks_exact(P::LANES)) {
                part.value = P::from_fn(|lane| values[lane]);
            }
        }
        parts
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::calibration::households;
    use crate::rows::Entry;

    #[test]
    fn totals_equal_the_plain_sum_over_records_in_every_layout() {
        let (all, tables) = households(2_000);
        for kept in
            [|_: u32| true, |cell| cell < 4, |cell| !(4..13).contains(&cell), |cell| cell == 13]
        {
            let inside = |row: &Vec<Entry>| row.iter().copied().filter(|e| kept(e.0)).collect();
            let rows: Vec<Vec<Entry>> = all.iter().map(inside).collect();
            let patterns =
                Patterns::new(&rows.iter().map(Vec::as_slice).collect::<Vec<_>>(), &tables, false);
            let tiles = Tiles::new(&patterns);
            let used = tiles.arrange(&vec![1.0; rows.len()], 0.0);
            let coefficient = |cell: usize, lane: usize| (cell * (lane + 1) % 5) as f64 - 1.5;
            let coefficients: Vec<_> =
                (0..tables.len()).map(|c| Quad::from_fn(|l| coefficient(c, l))).collect();
            let found =
                tiles.totals(&coefficients, |tile, values| each(|at| values[at] * used[tile][at]));
            let mut expected = vec![Quad::zero(); tables.len()];
            for row in &rows {
                let product =
                    row.iter().fold(Quad::zero(), |sum, e| sum + coefficients[e.0 as usize] * e.1);
                row.iter().for_each(|&(cell, value)| expected[cell as usize] += product * value);
            }
            for (found, expected) in found.into_iter().zip(expected) {
                assert!((found - expected).iter().all(|gap| gap.abs() < 1e-8));
            }
        }
    }
}
