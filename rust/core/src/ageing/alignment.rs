//! Events that meet totals exactly, by sequential Poisson sampling (Ohlsson, 1998).
//!
//! Persons are ranked by their draw over their rate, and the first of them are taken. That scales
//! every rate by one factor, so relative risks are kept. A rate of zero is never taken, and a rate
//! of one comes before all others.

use std::collections::BTreeMap;

use rayon::prelude::*;
use rustc_hash::FxHashSet;

use super::area::Area;
use super::model::{Lookup, Model, Refusal};
use super::screen::uniform;

/// A person's rank, area and position there.
type Candidate = (f64, u32, u32);
/// Areas whose candidates are ranked at one time, before they are sorted by total.
const BATCH: usize = 256;
/// Totals seldom need rates to be scaled by more than this, so higher ranks are left out at first.
const LIKELY_RANK: f64 = 3.0;

pub(super) fn decide(
    model: &Model,
    areas: &mut [Area],
    number: usize,
    step: usize,
) -> Result<(), Refusal> {
    let event = &model.events[number];
    let Some((rows, totals)) = &event.alignment else { return Ok(()) };
    // A total that covers nobody has to be noticed too.
    let (mut by_row, mut seen) = (BTreeMap::<usize, Vec<Candidate>>::new(), FxHashSet::default());
    for area in areas.iter().filter(|area| seen.insert(rows.first(step, area.position))) {
        for &row in rows.block(step, area.position).iter().filter(|row| !row.is_nan()) {
            by_row.entry(row as usize).or_default();
        }
    }
    for limit in [LIKELY_RANK, f64::INFINITY] {
        by_row.values_mut().for_each(Vec::clear);
        for (batch, some) in areas.chunks_mut(BATCH).enumerate() {
            let ranked: Vec<_> = some
                .par_iter_mut()
                .map(|area| rank(model, area, rows, number, step, limit))
                .collect();
            for (at, candidates) in (batch * BATCH..).zip(ranked) {
                for (rank, row, person) in candidates? {
                    by_row.entry(row as usize).or_default().push((rank, at as u32, person));
                }
            }
        }
        if by_row.iter().all(|(&row, candidates)| candidates.len() >= totals[row] as usize) {
            break;
        }
    }
    for (row, mut candidates) in by_row {
        let (wanted, at_risk) = (totals[row] as usize, candidates.len());
        if wanted > at_risk {
            return Err(Refusal::Unmet { event: number, step, row, at_risk });
        }
        if wanted < at_risk {
            candidates.select_nth_unstable_by(wanted, |a, b| a.0.total_cmp(&b.0));
        }
        for &(_, area, person) in &candidates[..wanted] {
            areas[area as usize].chosen[number].push(person);
        }
    }
    for area in areas {
        area.chosen[number].sort_unstable();
        for &at in &area.chosen[number] {
            area.persons[at as usize].marks |= event.mark;
        }
    }
    Ok(())
}

/// The rank, total and position of each person at risk whose rank is under `limit`.
///
/// Those under no total get their own rate.
fn rank(
    model: &Model,
    area: &mut Area,
    rows: &Lookup,
    number: usize,
    step: usize,
    limit: f64,
) -> Result<Vec<Candidate>, Refusal> {
    let event = &model.events[number];
    let (rates, salt) = (event.rates.block(step, area.position), area.salt(event, step));
    let (block, mut candidates) = (rows.block(step, area.position), Vec::new());
    area.chosen[number].clear();
    for (at, person) in area.persons.iter().enumerate() {
        let rate = rates[event.rates.cell(person.age, person.kind)];
        let draw = uniform(salt, person.id);
        if draw >= rate * limit || rate == 0.0 || person.marks & event.excluded != 0 {
            continue;
        }
        if rate.is_nan() {
            return Err(area.uncovered(number, step, person));
        }
        let row = block[rows.cell(person.age, person.kind)];
        if !row.is_nan() {
            let rank = if rate < 1.0 { draw / rate } else { draw - 1.0 };
            candidates.push((rank, row as u32, at as u32));
        } else if draw < rate {
            area.chosen[number].push(at as u32);
        }
    }
    Ok(candidates)
}
