//! The large move: take some households out, and choose their successors together.
//!
//! With many tables, no record is close enough to another for a single swap to mend the last errors.
//! A rebuild chooses one household after another so as to leave the most ways to finish, which uses
//! up rare cells and large households first, and leaves common ones for the end.

use std::ops::RangeInclusive;

use rand::RngExt;
use rand::seq::SliceRandom;

use super::beam::{BLOCK, Beam, NARROW};
use super::counts::{Counts, Offers};
use super::cover::{Cover, MOST_CANDIDATES, MOST_UNITS};
use super::draw::systematic;
use super::moves::Search;
use super::outlook::{Outlook, TICKS, ticks, total};
use crate::Result;

/// The most households that are compared, to choose which to take out.
const MOST_COMPARED: usize = 256;
/// What each unit in a household multiplies its odds of being taken out by.
const SMALL_FIRST: f64 = 0.65;
/// The most patterns that the last steps choose among.
const MOST_OFFERED: usize = 32_768;
/// The first steps choose among this many draws by weight, with this width.
const EARLY_DRAWS: usize = 5_000;
const EARLY_WIDTH: usize = 12;
/// The patterns that rates are raked on in the last steps, and the steps that they serve for.
const PLAUSIBLE: (usize, usize) = (5_500, 10);
/// The households to come while the beam is at its full width: that is where it loses most ways.
const WIDEST: RangeInclusive<usize> = 4..=11;
/// The least of [`Effort::horizon`].
const HORIZON: f64 = 10.0;
/// How many households are left to the exact search.
const ENDING: usize = 8;

#[derive(Clone, Copy)]
pub struct Effort {
    /// The households to take out, or up to twice as many while a cell is overfull.
    count: usize,
    /// The steps that choose among all patterns, and the partial selections that they keep at most.
    last_steps: usize,
    width: usize,
    /// With more households to come than this, good ones are plentiful.
    horizon: f64,
    /// The candidates to try for each household of an exact ending. With none, it is not looked for.
    tries: usize,
}

impl Effort {
    /// For an area that may come close to its tables.
    pub fn quick(may_be_exact: bool) -> Self {
        let tries = if may_be_exact { 10_000 } else { 0 };
        Self { count: 30, last_steps: *WIDEST.end(), width: NARROW, horizon: HORIZON, tries }
    }

    /// For one that is left many `miscounts` away. To replace more households would fit a little
    /// better, but it sorts rare values into the same households.
    pub fn thorough(width: usize, miscounts: f64) -> Self {
        Self { count: 54, last_steps: 32, width, horizon: HORIZON.max(0.7 * miscounts), tries: 0 }
    }

    /// The partial selections to keep when one more is chosen of those `to_come`.
    fn width(&self, to_come: usize) -> usize {
        let share = libm::pow(0.84, to_come.saturating_sub(*WIDEST.end()) as f64)
            * libm::pow(0.7, WIDEST.start().saturating_sub(to_come) as f64);
        match (self.width as f64 * share) as usize {
            _ if to_come == 1 => NARROW / 2,
            _ if to_come > self.last_steps => EARLY_WIDTH,
            ..=NARROW => NARROW,
            width => width.next_multiple_of(BLOCK),
        }
    }

    /// How many of the likeliest patterns are tried for it.
    fn offers(&self, to_come: usize) -> usize {
        if to_come > self.last_steps { 400 } else { (5_500.0 / (to_come as f64).sqrt()) as usize }
    }
}

impl Search<'_> {
    /// Replaces some households by the best that a beam finds, unless those fit worse.
    pub fn rebuild(&mut self, counts: &Counts, effort: Effort) -> Result<()> {
        let mut outlook =
            Outlook::new(counts, &self.state.errors, &self.state.costs, effort.horizon);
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
                ticks(SMALL_FIRST / cell.odds(cell.wanted + before + 1.0, to_come)).into()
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
        let mut beam = Beam::new(outlook.cells.len(), self.rng.random());
        let (mut plausible, mut likely) = (Offers::default(), Offers::default());
        let (mut may_cover, mut stale_at) = (effort.tries > 0, effort.last_steps);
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
            // A narrow beam's step costs less than finding its offers does.
            let is_due = to_come == effort.count || to_come.abs_diff(effort.last_steps) % 3 == 0;
            if is_due || beam.width() > BLOCK {
                let left = beam.left(outlook);
                if to_come <= stale_at {
                    plausible = outlook.likeliest(all, &left, to_come, PLAUSIBLE.0);
                    stale_at = to_come.saturating_sub(PLAUSIBLE.1);
                }
                let offers = if to_come > effort.last_steps { &sample } else { &plausible };
                outlook.rake(offers, &left, to_come);
                likely = outlook.likeliest(offers, &left, to_come, effort.offers(to_come));
            }
            let offers = if to_come == 1 && effort.width <= NARROW { all } else { &likely };
            let width = effort.width(to_come);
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
        let left_in = |(cell, supplied): (usize, i32)| {
            if self.state.costs.weights[cell] == 0.0
                || outlook.counts.codes_of_cell[cell].is_empty()
            {
                return Some(None);
            }
            let left = outlook.cells[cell].wanted - f64::from(supplied);
            let whole = (left.round() as usize).min(MOST_UNITS);
            ((left - whole as f64).abs() < 1e-6).then_some(Some(whole))
        };
        (0..beam.width().min(NARROW)).find_map(|branch| {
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
        let mut sample = offers.only(|place| {
            let before = reached as i64;
            reached += per_weight * self.weights[offers.patterns[place] as usize];
            reached as i64 > before
        });
        sample.priors.fill(0);
        sample
    }
}
