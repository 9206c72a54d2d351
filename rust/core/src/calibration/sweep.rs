//! Products with the patterns' matrix and its transpose, a tile at a time.

use std::slice::Chunks;

use super::packs::{Instructions, Pack, Plain, Quad, WIDTH};
use super::states::{LINE, Room, States};
use super::tiles::{TILE, Tile, Tiles, each, sum};
use crate::lanes::vectorized;

/// Far terms go through a buffer of so many tiles, to keep them out of the usual loop.
const STRETCH: usize = 32;

impl Tiles {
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

    /// The total of each cell's square. That does not work for amounts.
    #[inline(always)]
    pub fn squares<P: Pack>(&self, mut weights: impl FnMut(usize) -> Tile<P>) -> Vec<P> {
        self.sweep_entries::<P, false, false, true>(
            Plain,
            &[],
            true,
            #[inline(always)]
            |tile, _| weights(tile),
        )
    }

    /// Gathers, scatters or both. If it `MULTIPLIES`, `visit` gets the products' exponentials,
    /// which are taken once an entry. That does not work for amounts.
    #[inline(always)]
    pub fn sweep<P: Pack, const GATHERS: bool, const MULTIPLIES: bool, const SCATTERS: bool>(
        &self,
        with: impl Instructions<P>,
        coefficients: &[P],
        visit: impl FnMut(usize, Tile<P>) -> Tile<P>,
    ) -> Vec<P> {
        self.sweep_entries::<P, GATHERS, MULTIPLIES, SCATTERS>(with, coefficients, false, visit)
    }

    #[inline(always)]
    fn sweep_entries<P: Pack, const GATHERS: bool, const MULTIPLIES: bool, const SCATTERS: bool>(
        &self,
        with: impl Instructions<P>,
        coefficients: &[P],
        squares: bool,
        mut visit: impl FnMut(usize, Tile<P>) -> Tile<P>,
    ) -> Vec<P> {
        let (mut room, mut totals) = (Room::new(self.terms.len()), vec![P::zero(); self.cells]);
        let mut states = room.states();
        self.terms.spread::<P, MULTIPLIES>(with, coefficients, states.all());
        let (mut buffer, mut first) = (Vec::new(), 0);
        for group in &self.groups {
            let (width, is_far) = (group.width, !group.far.is_empty());
            let length = if is_far { STRETCH } else { group.shared.len() };
            for (stretch, shared) in group.shared.chunks(length).enumerate() {
                let far = group.far.get(stretch * length * width..).unwrap_or_default();
                buffer.resize(if is_far { shared.len() } else { 0 }, [P::zero(); TILE]);
                if GATHERS && is_far {
                    gather_far::<P, MULTIPLIES>(with, far.chunks(width), &states, &mut buffer);
                }
                // Neither products nor single precision take amounts.
                let amount_cells =
                    if P::LANES == WIDTH && !MULTIPLIES { &self.amount_cells[..] } else { &[] };
                let amounts = &self.amounts[first * amount_cells.len()..];
                let (near, near_width) = (&group.near[..], if is_far { 0 } else { width });
                let (visit, far_values, totals) = (&mut visit, &mut buffer[..], &mut totals[..]);
                let mut all = states.all();
                vectorized(
                    #[inline(always)]
                    move || {
                        let (mut terms, mut near, mut amounts) = (all.near(), near, amounts);
                        let count =
                            if P::LANES == WIDTH && !MULTIPLIES { amount_cells.len() } else { 0 };
                        for (index, &shared) in shared.iter().enumerate() {
                            let (codes, columns);
                            (codes, near) = near.split_at(near_width);
                            (columns, amounts) = amounts.split_at(count);
                            let mut values = [terms.value(shared.into()); TILE];
                            if GATHERS {
                                if let Some(far) = far_values.get(index) {
                                    for at in 0..TILE {
                                        values[at] = with.join::<MULTIPLIES>(values[at], far[at]);
                                    }
                                }
                                for codes in codes {
                                    for at in 0..TILE {
                                        let term = terms.value(codes[at].into());
                                        values[at] = with.join::<MULTIPLIES>(values[at], term);
                                    }
                                }
                                for (column, &cell) in columns.iter().zip(amount_cells) {
                                    for at in 0..TILE {
                                        let term =
                                            with.mul(coefficients[cell], P::splat(column[at]));
                                        values[at] = with.add(values[at], term);
                                    }
                                }
                            }
                            let weights = visit(first + index, values);
                            if SCATTERS {
                                // Read before any sum is written, which they might otherwise wait for.
                                for codes in codes {
                                    let codes = widened(codes);
                                    for at in 0..TILE {
                                        terms.add(with, codes[at], weights[at]);
                                    }
                                }
                                terms.add(with, shared.into(), sum(with, &weights));
                                for (column, &cell) in columns.iter().zip(amount_cells) {
                                    let products = each(
                                        #[inline(always)]
                                        |at| with.mul(weights[at], P::splat(column[at])),
                                    );
                                    totals[cell] = with.add(totals[cell], sum(with, &products));
                                }
                                if let Some(far) = far_values.get_mut(index) {
                                    *far = each(
                                        #[inline(always)]
                                        |at| weights[at],
                                    );
                                }
                            }
                        }
                    },
                );
                if SCATTERS && is_far {
                    scatter_far(with, far.chunks(width), states.all(), &buffer);
                }
                first += shared.len();
            }
        }
        if SCATTERS {
            self.terms.collect(with, states, squares, &mut totals);
        }
        totals
    }
}

#[inline(always)]
fn widened(codes: &[u16; TILE]) -> [usize; TILE] {
    let mut wide = [0; TILE];
    for at in 0..TILE {
        wide[at] = codes[at].into();
    }
    wide
}

#[inline(never)]
fn gather_far<P: Pack, const MULTIPLIES: bool>(
    with: impl Instructions<P>,
    terms: Chunks<[u32; TILE]>,
    states: &States,
    tiles: &mut [Tile<P>],
) {
    vectorized(
        #[inline(always)]
        move || {
            for (tile, terms) in tiles.iter_mut().zip(terms) {
                let mut values = [P::splat(f64::from(u8::from(MULTIPLIES))); TILE];
                for terms in terms {
                    for at in 0..TILE {
                        let term = states.value(terms[at] as usize * LINE);
                        values[at] = with.join::<MULTIPLIES>(values[at], term);
                    }
                }
                *tile = values;
            }
        },
    );
}

#[inline(never)]
fn scatter_far<P: Pack>(
    with: impl Instructions<P>,
    terms: Chunks<[u32; TILE]>,
    mut states: States,
    tiles: &[Tile<P>],
) {
    vectorized(
        #[inline(always)]
        move || {
            for (weights, terms) in tiles.iter().zip(terms) {
                for terms in terms {
                    for at in 0..TILE {
                        states.add(with, terms[at] as usize * LINE, weights[at]);
                    }
                }
            }
        },
    );
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::calibration::households;
    use crate::calibration::patterns::Patterns;
    use crate::rows::Entry;

    /// Checks a sweep whose weights are the rows' products, or the exponentials of those.
    fn check<const MULTIPLIES: bool>(rows: &[Vec<Entry>], tables: &[u32]) -> Tiles {
        let patterns =
            Patterns::new(&rows.iter().map(Vec::as_slice).collect::<Vec<_>>(), tables, false);
        let tiles = Tiles::new(&patterns);
        let used = tiles.arrange(&vec![1.0; rows.len()], 0.0);
        let coefficient = |cell: usize, lane: usize| ((cell * (lane + 1) % 5) as f64 - 1.5) / 8.0;
        let coefficients: Vec<_> =
            (0..tables.len()).map(|c| Quad::from_fn(|l| coefficient(c, l))).collect();
        let weights = |tile: usize, values: Tile| each(|at| values[at] * used[tile][at]);
        let found = tiles.sweep::<_, true, MULTIPLIES, true>(Plain, &coefficients, weights);
        let mut expected = vec![Quad::zero(); tables.len()];
        for row in rows {
            let product =
                row.iter().fold(Quad::zero(), |sum, e| sum + coefficients[e.0 as usize] * e.1);
            let weight = if MULTIPLIES { Quad::new(product.map(f64::exp)) } else { product };
            row.iter().for_each(|&(cell, value)| expected[cell as usize] += weight * value);
        }
        for (found, expected) in found.into_iter().zip(expected) {
            assert!((found - expected).iter().all(|gap| gap.abs() < 1e-8));
        }
        tiles
    }

    #[test]
    fn totals_equal_the_plain_sum_over_records_in_every_layout() {
        let (all, tables) = households(2_000);
        let layouts: [fn(u32) -> bool; 5] =
            [|_| true, |c| c < 4, |c| c < 13, |c| !(4..13).contains(&c), |c| c == 13];
        for kept in layouts {
            let inside = |row: &Vec<Entry>| row.iter().copied().filter(|e| kept(e.0)).collect();
            let rows: Vec<Vec<Entry>> = all.iter().map(inside).collect();
            if !check::<false>(&rows, &tables).has_amounts() {
                check::<true>(&rows, &tables);
            }
        }
    }

    #[test]
    fn so_do_those_of_more_terms_than_short_codes_can_number() {
        let (mut rows, mut tables) = households(9_000);
        // An amount in one of nine cells is too wide to be kept as columns.
        tables.extend([2; 8]);
        for (record, row) in (0..).zip(&mut rows) {
            row.last_mut().into_iter().for_each(|entry| entry.0 += record % 9);
        }
        assert!(check::<false>(&rows, &tables).groups.iter().all(|group| group.near.is_empty()));
        check::<true>(&rows, &tables);
    }
}
