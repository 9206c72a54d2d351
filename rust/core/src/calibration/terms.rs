//! The terms that a pass looks up: pieces of row, and pairs of earlier terms.
//!
//! A pair costs one addition a pass, or for raking one multiplication. So the parts of small blocks
//! are built up from single entries, and loose parts that often go together are looked up as one.

use std::cmp::Reverse;
use std::ops::Range;

use rustc_hash::FxHashMap;

use super::fusion::key;
use super::packs::{Instructions, Pack};
use super::patterns::Patterns;
use super::states::{LINE, States};
use crate::lanes::{exp, vectorized};
use crate::random::mix;
use crate::rows::Rows;

/// A block with many parts but only this many cells, as incomes make, is kept as plain columns.
const MOST_AMOUNTS: usize = 8;
const SMALL_BLOCK: usize = 512;
/// Pairs of loose parts are chosen on a sample of about this many patterns, if there are no more
/// than this many loose parts.
const SAMPLE: usize = 4_096;
const MOST_LOOSE: usize = 1_024;
/// More pairs than this would crowd the first-level cache. Each must serve so many of the sample.
const MOST_PAIRS: usize = 192;
const LEAST_USES: u32 = 8;
/// A loose part's partner is one of so many that follow it.
const PARTNERS: usize = 8;

/// Terms are numbered: nothing, then the other rows, then the pairs.
pub struct Terms {
    rows: Rows,
    pairs: Vec<[u32; 2]>,
}

/// Turns patterns into terms.
pub struct Coder<'a> {
    patterns: &'a Patterns,
    /// Zero for the parts that are amounts.
    pub term_of_part: Vec<u32>,
    pub amount_cells: Vec<usize>,
    /// For every two loose parts, how keenly they pair, and the term that they make.
    partners: Vec<(u32, u32)>,
}

impl<'a> Coder<'a> {
    pub fn new(patterns: &'a Patterns) -> (Self, Terms) {
        let mut terms = Terms { rows: Rows::default(), pairs: Vec::new() };
        terms.rows.push([]);
        let (mut term_of_part, mut amount_cells) = (vec![0; patterns.parts.len()], Vec::new());
        let (small, large): (Vec<_>, Vec<_>) = (patterns.blocks.iter())
            .map(|block| block.parts.clone())
            .partition(|parts| parts.len() <= SMALL_BLOCK);
        let loose = patterns.first_loose()..patterns.parts.len();
        for range in large.into_iter().chain([loose.clone()]) {
            let cells = patterns.cells_of(range.clone());
            if range != loose && cells.len() <= MOST_AMOUNTS {
                amount_cells.extend(cells);
                continue;
            }
            for part in range {
                term_of_part[part] = terms.len() as u32;
                terms.rows.push(patterns.parts.row(part).iter().copied());
            }
        }
        terms.build_up(&patterns.parts, small, &mut term_of_part);
        let mut coder = Self { patterns, term_of_part, amount_cells, partners: Vec::new() };
        if (1..=MOST_LOOSE).contains(&loose.len()) {
            coder.choose_pairs(&mut terms);
        }
        (coder, terms)
    }

    /// Tries all the pairs that are common, and keeps those that get most use.
    fn choose_pairs(&mut self, terms: &mut Terms) {
        let patterns = self.patterns;
        let (count, first) = (patterns.loose.len(), patterns.first_loose());
        let sample = || (0..patterns.len()).step_by(patterns.len().div_ceil(SAMPLE));
        let mut together = vec![0; count * count];
        for pattern in sample() {
            let mut loose = &patterns.codes_of(pattern)[patterns.blocks.len()..];
            while let [part, later @ ..] = loose {
                let row = &mut together[(*part as usize - first) * count..];
                later.iter().take(PARTNERS).for_each(|&other| row[other as usize - first] += 1);
                loose = later;
            }
        }
        let start = terms.len();
        let candidate = |(times, term)| (if times >= 2 * LEAST_USES { times } else { 0 }, term);
        self.partners = together.into_iter().zip(start as u32..).map(candidate).collect();
        let (mut uses, mut found) = (vec![0; start + count * count], Vec::new());
        sample().for_each(|pattern| self.add_terms(pattern, &mut found));
        found.iter().for_each(|&term| uses[term as usize] += 1);
        let uses = &uses[start..];
        let mut chosen: Vec<usize> = (0..uses.len()).filter(|&at| uses[at] >= LEAST_USES).collect();
        chosen.sort_by_key(|&at| Reverse(uses[at]));
        self.partners.fill((0, 0));
        for at in chosen.into_iter().take(MOST_PAIRS) {
            self.partners[at] = (uses[at], terms.len() as u32);
            terms.pairs.push([at / count, at % count].map(|part| self.term_of_part[first + part]));
        }
    }

    /// Adds a pattern's terms to `found`: one for each block that is not amounts, then the loose.
    #[inline]
    pub fn add_terms(&self, pattern: usize, found: &mut Vec<u32>) {
        let patterns = self.patterns;
        let (fixed, loose) = patterns.codes_of(pattern).split_at(patterns.blocks.len());
        let term = |&part: &u32| self.term_of_part[part as usize];
        found.extend(fixed.iter().map(term).filter(|&term| term > 0));
        if self.partners.is_empty() {
            return found.extend(loose.iter().map(term));
        }
        let (count, first) = (patterns.loose.len(), patterns.first_loose());
        // A bit for this part and each later one, set if it is in a pair already.
        let mut taken = 0_u32;
        for (at, part) in loose.iter().enumerate() {
            if taken & 1 == 0 {
                let row = &self.partners[(*part as usize - first) * count..];
                let mut best = (0, term(part), 0);
                for (ahead, &other) in (1..=PARTNERS).zip(&loose[at + 1..]) {
                    let (keenness, pair) = row[other as usize - first];
                    if keenness > best.0 && taken >> ahead & 1 == 0 {
                        best = (keenness, pair, ahead);
                    }
                }
                found.push(best.1);
                taken |= 1 << best.2;
            }
            taken >>= 1;
        }
    }
}

impl Terms {
    pub fn len(&self) -> usize {
        self.rows.len() + self.pairs.len()
    }

    /// Makes a term of each part of the `blocks`, an entry at a time.
    fn build_up(&mut self, parts: &Rows, blocks: Vec<Range<usize>>, term_of_part: &mut [u32]) {
        let mut members: Vec<usize> = blocks.into_iter().flatten().collect();
        let mut singles = FxHashMap::default();
        for &part in &members {
            // Zero is for amounts, so a part with no entries has a row of its own.
            if parts.row(part).is_empty() {
                term_of_part[part] = self.rows.len() as u32;
                self.rows.push([]);
            }
            for entry in parts.row(part) {
                singles.entry(key(entry)).or_insert_with(|| {
                    self.rows.push([*entry]);
                    self.rows.len() as u32 - 1
                });
            }
        }
        // In their own order, neighbours would wait for each other's sums.
        members.sort_by_cached_key(|&part| mix([part as u64]));
        let mut pairs = FxHashMap::default();
        for part in members {
            let entries = parts.row(part).iter().map(|entry| singles[&key(entry)]);
            let joined = entries.reduce(|so_far, single| {
                *pairs.entry([so_far, single]).or_insert_with(|| {
                    self.pairs.push([so_far, single]);
                    self.len() as u32 - 1
                })
            });
            term_of_part[part] = joined.unwrap_or(term_of_part[part]);
        }
    }

    /// Starts each term at its product with `coefficients`, or if it `MULTIPLIES`, at the
    /// exponential of that. With no coefficients, only the sums are of use.
    #[inline(never)]
    pub fn spread<P: Pack, const MULTIPLIES: bool>(
        &self,
        with: impl Instructions<P>,
        coefficients: &[P],
        mut states: States,
    ) {
        vectorized(
            #[inline(always)]
            move || {
                if coefficients.is_empty() {
                    return (0..self.len()).for_each(|term| states.start(term * LINE, P::zero()));
                }
                let mut exponents =
                    Vec::with_capacity(usize::from(MULTIPLIES) * self.rows.len() * P::LANES);
                for (term, row) in self.rows.iter().enumerate() {
                    let mut product = P::zero();
                    for &(cell, value) in row {
                        let entry = with.mul(coefficients[cell as usize], P::splat(value));
                        product = with.add(product, entry);
                    }
                    match MULTIPLIES {
                        true => exponents.extend((0..P::LANES).map(|lane| product.get(lane))),
                        false => states.start(term * LINE, product),
                    }
                }
                for value in &mut exponents {
                    // The square doubles the range.
                    let root = exp(0.5 * *value);
                    *value = root * root;
                }
                for (term, values) in exponents.chunks_exact(P::LANES).enumerate() {
                    states.start(term * LINE, P::from_fn(|lane| values[lane]));
                }
                for (term, &[first, second]) in (self.rows.len()..).zip(&self.pairs) {
                    let first = states.value(first as usize * LINE);
                    let second = states.value(second as usize * LINE);
                    states.start(term * LINE, with.join::<MULTIPLIES>(first, second));
                }
            },
        );
    }

    /// Adds each term's sum to the `totals` of its cells, times its entries or their `squares`.
    #[inline(never)]
    pub fn collect<P: Pack>(
        &self,
        with: impl Instructions<P>,
        mut states: States,
        squares: bool,
        totals: &mut [P],
    ) {
        vectorized(
            #[inline(always)]
            move || {
                for (term, pair) in (self.rows.len()..self.len()).zip(&self.pairs).rev() {
                    let sum: P = states.sum(term * LINE);
                    states.add(with, pair[0] as usize * LINE, sum);
                    states.add(with, pair[1] as usize * LINE, sum);
                }
                for (term, row) in self.rows.iter().enumerate() {
                    let sum = states.sum(term * LINE);
                    for &(cell, value) in row {
                        let value = P::splat(if squares { value * value } else { value });
                        totals[cell as usize] =
                            with.add(totals[cell as usize], with.mul(sum, value));
                    }
                }
            },
        );
    }
}
