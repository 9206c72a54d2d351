//! The large move: take some households out, and choose their successors together.
//!
//! With many tables, no record is close enough to another for a single swap to mend the last errors.
//! A rebuild chooses one household after another so as to leave the most ways to finish, which uses
//! up rare cells and large households first, and leaves common ones for the end.

use rand::RngExt;
use rand::seq::SliceRandom;

use super::beam::{BLOCK, Beam};
use super::counts::{Counts, Offers};
use super::cover::{Cover, MOST_CANDIDATES, MOST_UNITS};
use super::draw::systematic;
use super::moves::Search;
use super::outlook::{Outlook, TICKS, total};
use crate::Result;

/// The most households that are compared, to choose which to take out.
const MOST_COMPARED: usize = 256;
/// What each unit in a household multiplies its odds of being taken out by.
const SMALL_FIRST: f64 = 0.9;
/// The most patterns that the last steps choose among.
const MOST_OFFERED: usize = 32_768;
/// The steps in which the beam is at its full width, and chooses among all patterns.
const LAST_STEPS: usize = 11;
/// Before those it is narrow, and chooses among a sample by weight.
const EARLY_WIDTH: usize = 8;
const EARLY_DRAWS: usize = 2_500;
/// How many households are left to the exact search.
const ENDING: usize = 8;

/// Some steps of the beam.
struct Stage<'a> {
    offers: &'a Offers,
    width: usize,
    /// The beam looks only at this many of the likeliest offers, chosen again every `period` steps.
    likeliest: usize,
    period: usize,
}

#[derive(Clone, Copy)]
pub struct Effort {
    /// The households to take out, or up to twice as many while a cell is overfull.
    pub count: usize,
    /// The partial selections to keep in the last steps.
    pub width: usize,
    /// The candidates to try for each household of an exact ending. With none, it is not looked for.
    pub tries: usize,
}

impl Search<'_> {
    /// Replaces some households by the best that a beam finds, unless those fit worse.
    pub fn rebuild(&mut self, counts: &Counts, effort: Effort) -> Result<()> {
        let mut outlook = Outlook::new(counts, &self.state.errors, &self.state.costs);
        let slots = self.take_out(&mut outlook, effort.count);
        let (mut room, mut errors) = (self.state.room.clone(), self.state.errors.clone());
        for &slot in &slots {
            let pattern = self.state.households[slot] as usize;
            room[pattern] += 1;
            self.state.patterns.each_entry(pattern, 0, |cell, value| errors[cell] -= value);
        }
        let finalists = self.fill(&mut outlook, &room, Effort { count: slots.len(), ..effort })?;
        // The beam knows nothing of amounts, slack or squares, so its finalists are priced in full.
        let priced = finalists.into_iter().map(|households| {
            let mut errors = errors.clone();
            for &pattern in &households {
                self.state.patterns.each_entry(pattern as usize, 0, |cell, x| errors[cell] += x);
            }
            (self.state.costs.total(&errors), households)
        });
        if let Some((cost, households)) = priced.min_by(|a, b| a.0.total_cmp(&b.0))
            && cost <= self.state.cost + self.dust
        {
            slots.into_iter().zip(households).for_each(|(slot, new)| self.state.put(slot, new));
            self.state.mark();
            self.state.reprice();
            self.note_move();
        }
        Ok(())
    }

    /// Chooses the slots that leave the most ways to finish, which empties overfull cells first.
    fn take_out(&mut self, outlook: &mut Outlook, count: usize) -> Vec<usize> {
        let mut compared: Vec<usize> = if self.state.households.len() <= MOST_COMPARED {
            (0..self.state.households.len()).collect()
        } else {
            (0..MOST_COMPARED / 2).flat_map(|_| [self.suspect(), self.any_slot()]).collect()
        };
        compared.sort_unstable();
        compared.dedup();
        let (counts, mut slots) = (outlook.counts, Vec::new());
        // A little luck keeps one rebuild from repeating the last.
        let with_luck = |slot: usize| {
            let luck = self.rng.random_range(0..2 * TICKS as i32);
            (slot, counts.codes(self.state.households[slot]), luck)
        };
        let mut compared: Vec<(usize, &[u16], i32)> = compared.into_iter().map(with_luck).collect();
        compared.sort_by_key(|household| household.1.len());
        for to_come in 1..=(2 * count).min(compared.len()) {
            if to_come > count {
                // An overfull cell is an error that no choice of successors can mend.
                let is_over = |(cell, _): (usize, i16)| {
                    outlook.cells[cell].wanted <= -1.0 && self.state.costs.weights[cell] > 0.0
                };
                compared.retain(|&(slot, ..)| counts.row(self.state.households[slot]).any(is_over));
                if compared.is_empty() {
                    break;
                }
            }
            let gains = outlook.gains(|cell, before| {
                let cell = &outlook.cells[cell];
                SMALL_FIRST / cell.odds(cell.wanted + before + 1.0, to_come)
            });
            let gains = compared.iter().map(|(_, codes, luck)| total(&gains, codes) + luck);
            let (slot, ..) = compared.remove(gains.zip(0..).max().map_or(0, |best| best.1));
            for (cell, count) in counts.row(self.state.households[slot]) {
                outlook.cells[cell].wanted += f64::from(count);
            }
            slots.push(slot);
        }
        for cell in &mut outlook.cells {
            cell.rate = 0.5 * (cell.rate + cell.wanted.max(0.0) / slots.len() as f64);
        }
        slots
    }

    /// Some lists of `effort.count` households, each of which nearly supplies what is wanted.
    fn fill(
        &mut self,
        outlook: &mut Outlook,
        room: &[u32],
        effort: Effort,
    ) -> Result<Vec<Vec<u32>>> {
        let all = &outlook.counts.all;
        let sample = self.sample(all, EARLY_DRAWS.min(all.patterns.len()));
        let thinned = (all.patterns.len() > MOST_OFFERED).then(|| self.sample(all, MOST_OFFERED));
        let all = thinned.as_ref().unwrap_or(all);
        let early = Stage { offers: &sample, width: EARLY_WIDTH, likeliest: 600, period: 4 };
        // A wider beam is more varied, and has a use for more offers.
        let likeliest = 1_300 + 8 * effort.width;
        let period = if effort.width > BLOCK { 3 } else { 6 };
        let late = Stage { offers: all, width: effort.width, likeliest, period };
        let mut beam = Beam::new(outlook.cells.len(), self.rng.random());
        let (mut likely, mut may_cover) = (Offers::default(), effort.tries > 0);
        for to_come in (1..=effort.count).rev() {
            self.control.check()?;
            if may_cover
                && (2..=ENDING).contains(&to_come)
                && let Some((branch, left)) = self.whole_remainder(&beam, outlook)
            {
                let start = (beam.households(branch).collect(), &left[..]);
                match self.cover(outlook.counts, (all, room), start, to_come, effort.tries) {
                    Some(households) => return Ok(vec![households]),
                    None => may_cover = false,
                }
            }
            let stage = if to_come <= LAST_STEPS { &late } else { &early };
            if to_come == effort.count || to_come.abs_diff(LAST_STEPS) % stage.period == 0 {
                likely = outlook.rake(stage.offers, &beam.left(outlook), to_come, stage.likeliest);
            }
            let (offers, width) =
                if to_come == 1 { (all, BLOCK / 2) } else { (&likely, stage.width) };
            // Where the likeliest have no room left, others may.
            if ![offers, all]
                .iter()
                .any(|offers| beam.grow(outlook, (offers, room), to_come - 1, width))
            {
                return Ok(Vec::new());
            }
        }
        Ok((0..beam.width()).map(|branch| beam.households(branch).collect()).collect())
    }

    /// The best branch that may yet fit exactly, and what it has left in each cell that is not free.
    fn whole_remainder(
        &self,
        beam: &Beam,
        outlook: &Outlook,
    ) -> Option<(usize, Vec<Option<usize>>)> {
        let left_in = |(cell, supplied): (usize, i16)| {
            if self.state.costs.weights[cell] == 0.0
                || outlook.counts.codes_of_cell[cell].is_empty()
            {
                return Some(None);
            }
            let left = outlook.cells[cell].wanted - f64::from(supplied);
            let whole = (left.round() as usize).min(MOST_UNITS);
            ((left - whole as f64).abs() < 1e-6).then_some(Some(whole))
        };
        (0..beam.width().min(BLOCK)).find_map(|branch| {
            let left: Vec<_> =
                beam.supplied(branch).enumerate().map(left_in).collect::<Option<_>>()?;
            (left.iter().flatten().sum::<usize>() <= MOST_UNITS).then_some((branch, left))
        })
    }

    /// Adds `to_come` households to those `chosen`, which supply what is `left` or all but one unit.
    fn cover(
        &mut self,
        counts: &Counts,
        (offers, room): (&Offers, &[u32]),
        (mut chosen, left): (Vec<u32>, &[Option<usize>]),
        to_come: usize,
        tries: usize,
    ) -> Option<Vec<u32>> {
        let overflow =
            |&(cell, count): &(usize, i16)| left[cell].is_some_and(|left| count as usize > left);
        let overflows: Vec<i32> =
            counts.entries.iter().map(|entry| overflow(entry).into()).collect();
        let uses = |pattern: u32| chosen.iter().filter(|&&other| other == pattern).count();
        let mut fitting = Vec::new();
        offers.each(|place, codes| {
            let pattern = offers.patterns[place];
            if total(&overflows, codes) == 0 && uses(pattern) < room[pattern as usize] as usize {
                fitting.push(pattern);
            }
        });
        let weight = |&pattern: &u32| self.weights[pattern as usize];
        if fitting.len() > MOST_CANDIDATES {
            let weights: Vec<f64> = fitting.iter().map(weight).collect();
            let mut drawn = systematic(&weights, MOST_CANDIDATES, self.rng);
            drawn.dedup();
            fitting = drawn.into_iter().map(|place| fitting[place as usize]).collect();
        }
        fitting.shuffle(self.rng);
        let places = Cover::new(counts, left, &fitting).find(to_come, tries)?;
        chosen.extend(places.into_iter().map(|place| fitting[place]));
        Some(chosen)
    }

    /// The patterns that come up in `draws` systematic draws by weight. Choosing among these, and not
    /// among all, is what keeps the choice true to the survey's weights.
    fn sample(&mut self, offers: &Offers, draws: usize) -> Offers {
        let per_weight = draws as f64 / self.weights.iter().sum::<f64>();
        let mut reached = self.rng.random::<f64>();
        offers.only(|place| {
            let before = reached as i64;
            reached += per_weight * self.weights[offers.patterns[place] as usize];
            reached as i64 > before
        })
    }
}
