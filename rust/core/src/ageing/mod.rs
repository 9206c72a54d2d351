//! Dynamic ageing of a whole-number population, a year at a time.
//!
//! Every event is decided on the population as it stood at the start of the year, and then all are
//! applied. A year costs O(persons + events that happen). A person's draw is a hash of the seed, the area, the
//! year, the event and the person's number, so it depends neither on how areas are split among
//! threads nor on what happens to anybody else.

mod alignment;
mod area;
mod model;
mod screen;

use rayon::prelude::*;

use crate::{Control, Result};
use area::Area;
pub use area::{Person, Snapshot};
pub use model::{Effect, Event, Lookup, Model, Newborns, Refusal, Start};
use screen::Screen;

/// What became of some areas, in their order.
#[derive(Default)]
pub struct History {
    /// By area and year: the count of each event, then the persons and households at its end.
    pub counts: Vec<u32>,
    /// Persons by step, sex and age, in all the areas together.
    pub pyramids: Vec<u64>,
    /// By area and kept step.
    pub snapshots: Vec<Snapshot>,
    /// The first reason why the model could not be followed. The rest is then incomplete.
    pub refusal: Option<Refusal>,
}

/// Ages the areas of `start`, and keeps the persons after each number of years in `kept`.
///
/// # Errors
/// [`crate::Error::Invalid`] if the arrays do not fit together, and [`crate::Error::Cancelled`].
pub fn age(model: &Model, start: &Start, kept: &[u32], control: &Control) -> Result<History> {
    model.validate(start)?;
    let screen = Screen::new(model, start);
    let empty = || History {
        pyramids: vec![0; (model.years + 1) * model.sexes * model.ages],
        ..History::default()
    };
    let parts: Vec<History> = (start.groups.par_windows(2))
        .try_fold(empty, |mut history, ends| {
            if history.refusal.is_none() {
                let areas = (ends[0]..ends[1]).map(|at| Area::new(model, start, at as usize));
                age_group(model, &screen, areas.collect(), kept, &mut history, control)?;
            }
            Ok(history)
        })
        .collect::<Result<_>>()?;
    let mut whole = empty();
    for part in parts {
        whole.counts.extend(part.counts);
        whole.snapshots.extend(part.snapshots);
        whole.pyramids.iter_mut().zip(part.pyramids).for_each(|(sum, count)| *sum += count);
        whole.refusal = whole.refusal.or(part.refusal);
    }
    Ok(whole)
}

/// Areas that share totals go through the years together.
fn age_group(
    model: &Model,
    screen: &Screen,
    mut areas: Vec<Area>,
    kept: &[u32],
    history: &mut History,
    control: &Control,
) -> Result<()> {
    for (step, pyramid) in history.pyramids.chunks_mut(model.sexes * model.ages).enumerate() {
        for area in &mut areas {
            area.tally(model, pyramid);
            if kept.contains(&(step as u32)) {
                area.keep();
            }
        }
        if step == model.years {
            break;
        }
        each(&mut areas, |area| area.screen(screen, step));
        for event in 0..model.events.len() {
            control.check()?;
            history.refusal = decide(model, &mut areas, event, step);
            if history.refusal.is_some() {
                return Ok(());
            }
        }
        each(&mut areas, |area| area.advance(model, step));
    }
    control.advance(areas.len());
    for area in areas {
        history.counts.extend(area.counts);
        history.snapshots.extend(area.snapshots);
    }
    Ok(())
}

fn each(areas: &mut [Area], work: impl Fn(&mut Area) + Send + Sync) {
    match areas {
        [area] => work(area),
        _ => areas.par_iter_mut().for_each(work),
    }
}

fn decide(model: &Model, areas: &mut [Area], event: usize, step: usize) -> Option<Refusal> {
    if model.events[event].alignment.is_some() {
        return alignment::decide(model, areas, event, step).err();
    }
    match areas {
        [area] => area.decide(model, event, step).err(),
        _ => areas.par_iter_mut().find_map_first(|area| area.decide(model, event, step).err()),
    }
}
