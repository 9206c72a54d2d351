//! The two kinds of move: cheap random swaps while errors are many, and directed ones after.

use rand::RngExt;
use rand::seq::SliceRandom;

use super::columns::{Columns, Sieve};
use super::draw::systematic;
use super::state::{State, VACANT};
use super::supply::Members;
use crate::Control;
use crate::random::Stream;

/// Households drawn ahead, to be offered in random swaps.
const SPARES: usize = 1_024;
/// Failures in a row after which random swaps cost more than directed ones.
const MOST_FAILURES: usize = 400;
/// Random looks for a household in a cell, before the list is read in order.
const PROBES: usize = 48;

pub struct Search<'a> {
    pub state: State<'a>,
    /// How likely each pattern is to be chosen.
    pub weights: &'a [f64],
    pub rng: &'a mut Stream,
    pub control: &'a Control,
    pub members: &'a Members,
    /// The patience that an area gets however far it is from its goal.
    pub least_patience: usize,
    /// A change in cost smaller than this is rounding error.
    pub dust: f64,
    pub trace: Option<Vec<f64>>,
    pub scratch: Scratch,
}

#[derive(Default)]
pub struct Scratch {
    prices: Vec<f64>,
    for_one: Vec<f64>,
    candidates: Vec<u32>,
    cells: Vec<usize>,
    sieve: Sieve,
}

impl Search<'_> {
    pub fn put(&mut self, slot: usize, pattern: u32) {
        self.state.put(slot, pattern);
        self.note_move();
    }

    pub fn note_move(&mut self) {
        if let Some(trace) = &mut self.trace {
            trace.push(self.state.cost);
        }
    }

    pub fn any_slot(&mut self) -> usize {
        self.rng.random_range(0..self.state.households.len() as u32) as usize
    }

    /// Takes random swaps that help, for as long as they are easy to find.
    pub fn swap_at_random(&mut self, goal: f64) {
        while self.state.cost > goal && self.control.check().is_ok() {
            let mut spares = systematic(self.weights, SPARES, self.rng);
            spares.shuffle(self.rng);
            let (mut failures, mut swaps) = (0, 0);
            for offer in (0..spares.len()).cycle() {
                if failures >= MOST_FAILURES || swaps >= SPARES / 2 {
                    break;
                }
                let (slot, new) = (self.any_slot(), spares[offer]);
                let old = self.state.households[slot];
                failures += 1;
                if old != VACANT && self.state.has_room(new) && self.change(old, new) < -self.dust {
                    self.put(slot, new);
                    (spares[offer], failures, swaps) = (old, 0, swaps + 1);
                }
            }
            self.state.mark();
            if swaps < SPARES / 2 {
                break;
            }
        }
    }

    fn change(&mut self, old: u32, new: u32) -> f64 {
        let change = self.state.shift(old, -1.0) + self.state.price_of(new);
        let State { patterns, errors, .. } = &mut self.state;
        patterns.each_entry(old as usize, 0, |cell, value| errors[cell] += value);
        change
    }

    /// A household that is likely to be part of the trouble: one in a cell that has too many.
    pub fn suspect(&mut self) -> usize {
        let State { errors, costs, .. } = &self.state;
        let is_over =
            |&cell: &usize| errors[cell] > 0.0 && costs.of(cell, errors[cell]) > self.dust;
        self.scratch.cells.clear();
        self.scratch.cells.extend((0..errors.len()).filter(is_over));
        if self.scratch.cells.is_empty() || self.rng.random_ratio(1, 8) {
            return self.any_slot();
        }
        let cell = self.scratch.cells[self.rng.random_range(0..self.scratch.cells.len())];
        let holds = |state: &State, slot: usize| {
            let (pattern, mut found) = (state.households[slot], false);
            if pattern != VACANT {
                state.patterns.each_entry(pattern as usize, 0, |other, _| found |= other == cell);
            }
            found
        };
        let slots = self.state.households.len();
        let mut slot = 0;
        for _ in 0..PROBES.min(4 * slots) {
            slot = self.any_slot();
            if holds(&self.state, slot) {
                return slot;
            }
        }
        (slot..slots).chain(0..slot).find(|&at| holds(&self.state, at)).unwrap_or(slot)
    }

    /// Replaces the household in `slot` by one that changes the cost by no more than the first of
    /// `limits` that any can meet. All such patterns are found, and one is drawn by its weight
    /// plus `floor`.
    pub fn swap_within(&mut self, slot: usize, limits: &[f64], floor: f64) {
        let old = self.state.households[slot];
        let removal = self.state.shift(old, -1.0);
        let found = match self.members.columns.as_ref().filter(|_| !self.state.costs.squared) {
            Some(columns) => self.find_by_columns(columns, old, (limits, removal), floor),
            None => {
                self.price_parts();
                limits.iter().find_map(|limit| {
                    self.list_candidates(limit - removal);
                    self.choose(old, floor, f64::INFINITY)
                })
            }
        };
        self.state.shift(old, 1.0);
        if let Some(new) = found {
            self.put(slot, new);
        }
    }

    fn find_by_columns(
        &mut self,
        columns: &Columns,
        old: u32,
        (limits, removal): (&[f64], f64),
        floor: f64,
    ) -> Option<u32> {
        let first = self.rng.random_range(0..columns.windows());
        let elsewhere = self.scratch.sieve.prepare(columns, &self.state);
        for (tried, window) in (first..columns.windows()).chain(0..first).enumerate() {
            self.scratch.sieve.price(columns, window);
            // A search that may stay level need not look far for something better.
            for limit in limits.iter().skip(if tried < 2 { 0 } else { limits.len() - 1 }) {
                let Scratch { sieve, candidates, .. } = &mut self.scratch;
                candidates.clear();
                sieve.list(columns, window, limit - removal + elsewhere, candidates);
                if let Some(new) = self.choose(old, floor, limit - removal) {
                    return Some(new);
                }
            }
        }
        None
    }

    /// Nearly every entry is a one, so each cell's price for that is worked out once.
    fn price_parts(&mut self) {
        let (state, Scratch { prices, for_one, .. }) = (&self.state, &mut self.scratch);
        for_one.clear();
        for_one.extend((0..state.errors.len()).map(|cell| state.price(cell, 1.0)));
        let of_entry = |&(cell, value): &(u32, f64)| {
            if value == 1.0 { for_one[cell as usize] } else { state.price(cell as usize, value) }
        };
        prices.clear();
        prices
            .extend(state.patterns.parts.iter().map(|part| part.iter().map(of_entry).sum::<f64>()));
    }

    /// Blocks share no cell, so a pattern's price is the sum of its parts'. Most of the first
    /// block's parts are too dear whatever they are joined to, and their patterns are skipped.
    fn list_candidates(&mut self, most: f64) {
        let Scratch { prices, candidates, .. } = &mut self.scratch;
        let patterns = self.state.patterns;
        candidates.clear();
        if self.members.resizes && most >= 0.0 {
            candidates.push(VACANT);
        }
        let cheapest =
            |parts: &[f64]| parts.iter().fold(f64::INFINITY, |a, &b| if b < a { b } else { a });
        let mut rest: f64 =
            patterns.blocks[1..].iter().map(|b| cheapest(&prices[b.parts.clone()])).sum();
        rest += prices[patterns.first_loose()..].iter().map(|price| price.min(0.0)).sum::<f64>();
        for (first, run) in patterns.blocks[0].runs.windows(2).enumerate() {
            if prices[first] + rest <= most {
                patterns.each_sum(run[0]..run[1], prices, |pattern, price| {
                    if price <= most {
                        candidates.push(pattern as u32);
                    }
                });
            }
        }
    }

    /// Draws one of the candidates by its weight plus `floor`, among those that cost at most `most`.
    fn choose(&mut self, old: u32, floor: f64, most: f64) -> Option<u32> {
        let (state, candidates) = (&self.state, &mut self.scratch.candidates);
        candidates.retain(|&new| new != old && state.has_room(new));
        let weight = |&pattern: &u32| self.weights.get(pattern as usize).map_or(1.0, |w| w + floor);
        let mut draw = |candidates: &[u32]| {
            let mut left = self.rng.random::<f64>() * candidates.iter().map(weight).sum::<f64>();
            let found = candidates.iter().find(|pattern| {
                left -= weight(pattern);
                left < 0.0
            });
            found.or(candidates.last()).copied()
        };
        // Nearly always the first draw is cheap enough, and the rest need not be priced.
        let is_cheap = |&new: &u32| most == f64::INFINITY || state.price_of(new) <= most;
        draw(candidates).filter(is_cheap).or_else(|| {
            candidates.retain(is_cheap);
            draw(candidates)
        })
    }
}
