//! Mends the margins that rounding missed, by a Metropolis search focused on them.
//!
//! With three or more margins a whole-number solution is NP-hard to find and may not exist. Each
//! move takes one unit between two cells of the same anchor target, which therefore always holds.

use rand::RngExt;

use super::flat::{DUST, Flat, Members};
use crate::random::Stream;
use crate::{Control, Result};

/// How much likelier a cell is to be picked for each unit of error that it mends.
const GREED: f64 = 8.0;
/// The chance of accepting a move, for each unit of error that it adds.
const LENIENCE: f64 = 0.15;
const MOST_CANDIDATES: usize = 128;
/// The search's budget, in cells looked at.
const BASE_EFFORT: usize = 300_000;
const EFFORT_PER_CELL: usize = 2_000;
const MOST_EFFORT: usize = 1_000_000_000;

pub fn repair(
    flat: &Flat,
    goals: &[f64],
    anchor: usize,
    counts: &mut [f64],
    random: &mut Stream,
    control: &Control,
) -> Result<()> {
    let mut errors = Errors::of(flat.sums(counts), goals, flat.margins[anchor].clone());
    if errors.missed.is_empty() {
        return Ok(());
    }
    let members = Members::new(goals.len(), counts.len(), |cell| flat.nodes_of(cell));
    let budget = (BASE_EFFORT + EFFORT_PER_CELL * counts.len()).min(MOST_EFFORT);
    let mut search = Search { flat, counts, errors: &mut errors, random, effort: 0, stray: false };
    let (mut best, mut since_best) = (search.errors.total, Vec::new());
    while !search.errors.missed.is_empty() && search.effort < budget {
        control.check()?;
        search.stray = search.effort > budget / 4;
        let pick = search.random.random_range(0..search.errors.missed.len());
        let node = search.errors.missed[pick];
        let step = -search.errors.excess(node, 0.0).signum();
        let before = search.errors.total;
        let Some(first) = search.choose(members.of(node), step, None) else { continue };
        search.shift(first, step);
        let partners = members.of(flat.nodes_of(first)[anchor] as usize);
        let Some(second) = search.choose(partners, -step, Some(first)) else {
            search.shift(first, -step);
            continue;
        };
        search.shift(second, -step);
        let rise = search.errors.total - before;
        if rise > 0.0 && search.random.random::<f64>() > LENIENCE.powi(rise as i32) {
            search.shift(first, -step);
            search.shift(second, step);
        } else if search.errors.total < best {
            best = search.errors.total;
            since_best.clear();
        } else {
            let pair = [first as u32, second as u32];
            since_best.push(if step > 0.0 { pair } else { [pair[1], pair[0]] });
        }
    }
    for [raised, lowered] in since_best {
        counts[raised as usize] -= 1.0;
        counts[lowered as usize] += 1.0;
    }
    Ok(())
}

struct Errors {
    sums: Vec<f64>,
    /// The whole numbers on either side of each goal. The anchor's are left open.
    bounds: Vec<(f64, f64)>,
    total: f64,
    missed: Vec<usize>,
    /// Each missed node's position in `missed`.
    places: Vec<usize>,
}

impl Errors {
    fn of(sums: Vec<f64>, goals: &[f64], anchor: std::ops::Range<usize>) -> Self {
        let around = |goal: &f64| ((goal + DUST).floor(), (goal - DUST).ceil());
        let mut bounds: Vec<(f64, f64)> = goals.iter().map(around).collect();
        bounds[anchor].fill((f64::NEG_INFINITY, f64::INFINITY));
        let places = vec![0; sums.len()];
        let mut errors = Self { sums, bounds, total: 0.0, missed: Vec::new(), places };
        (0..goals.len()).for_each(|node| errors.note(node, 0.0));
        errors
    }

    fn excess(&self, node: usize, step: f64) -> f64 {
        let (sum, (low, high)) = (self.sums[node] + step, self.bounds[node]);
        sum - sum.max(low).min(high)
    }

    /// Updates the tallies for a node whose error was `before`.
    fn note(&mut self, node: usize, before: f64) {
        let now = self.excess(node, 0.0).abs();
        self.total += now - before;
        if before == 0.0 && now > 0.0 {
            self.places[node] = self.missed.len();
            self.missed.push(node);
        } else if before > 0.0 && now == 0.0 {
            let place = self.places[node];
            self.missed.swap_remove(place);
            if let Some(&moved) = self.missed.get(place) {
                self.places[moved] = place;
            }
        }
    }
}

struct Search<'s> {
    flat: &'s Flat,
    counts: &'s mut [f64],
    errors: &'s mut Errors,
    random: &'s mut Stream,
    effort: usize,
    /// Whether a count may leave the two whole numbers next to its fitted value.
    stray: bool,
}

impl Search<'_> {
    fn shift(&mut self, cell: usize, step: f64) {
        self.counts[cell] += step;
        for &node in self.flat.nodes_of(cell) {
            let before = self.errors.excess(node as usize, 0.0).abs();
            self.errors.sums[node as usize] += step;
            self.errors.note(node as usize, before);
        }
    }

    /// Draws a cell to move by `step`, from all of `cells` or from a sample if they are many.
    fn choose(&mut self, cells: &[u32], step: f64, barred: Option<usize>) -> Option<usize> {
        let looks = cells.len().min(MOST_CANDIDATES);
        self.effort += looks + 4;
        let (mut running, mut total) = ([(0.0, 0); MOST_CANDIDATES], 0.0);
        for (look, entry) in running[..looks].iter_mut().enumerate() {
            let sampled = looks < cells.len();
            let at = if sampled { self.random.random_range(0..cells.len()) } else { look };
            let cell = cells[at] as usize;
            total += if Some(cell) == barred { 0.0 } else { self.appeal(cell, step) };
            *entry = (total, cell);
        }
        let drawn = self.random.random::<f64>() * total;
        running[..looks].iter().find(|entry| entry.0 > drawn).map(|entry| entry.1)
    }

    fn appeal(&self, cell: usize, step: f64) -> f64 {
        let (fitted, count) = (self.flat.values[cell], self.counts[cell]);
        let room = (fitted - count) * step;
        let mut appeal = room.min(1.0);
        if self.stray && count + step >= 0.0 {
            appeal = appeal.max(0.1 * fitted.min(1.0) / (1.0 + room * room).powi(2));
        }
        if appeal <= 0.0 {
            return 0.0;
        }
        for &node in self.flat.nodes_of(cell) {
            let error = |step| self.errors.excess(node as usize, step).abs();
            let rise = error(step) - error(0.0);
            appeal *= if rise < 0.0 {
                GREED
            } else if rise > 0.0 {
                1.0 / GREED
            } else {
                1.0
            };
        }
        appeal
    }
}
