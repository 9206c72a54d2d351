//! The rates, the totals and the population to start from.

use crate::Result;
use crate::error::ensure;

/// A value for each year, area, age and kind of person. The four offsets add up to its position.
pub struct Lookup<'a> {
    /// NaN where no row of the table applies.
    pub values: &'a [f64],
    pub by_step: &'a [u32],
    pub by_area: &'a [u32],
    pub by_age: &'a [u32],
    pub by_kind: &'a [u32],
    /// The values of one year and area lie together, and are this many.
    pub width: usize,
}

impl Lookup<'_> {
    pub(super) fn first(&self, step: usize, area: usize) -> usize {
        self.by_step[step] as usize + self.by_area[area] as usize
    }

    pub(super) fn block(&self, step: usize, area: usize) -> &[f64] {
        &self.values[self.first(step, area)..][..self.width]
    }

    #[inline]
    pub(super) fn cell(&self, age: u16, kind: u32) -> usize {
        (self.by_age[usize::from(age)] + self.by_kind[kind as usize]) as usize
    }

    fn fits(&self, model: &Model, start: &Start) -> bool {
        let most = |offsets: &[u32]| offsets.iter().max().map_or(0, |&offset| offset as usize);
        (self.by_step.len(), self.by_age.len()) == (model.years, model.ages)
            && self.by_kind.len() == model.sex_of_kind.len()
            && most(start.areas) < self.by_area.len()
            && most(self.by_age) + most(self.by_kind) < self.width
            && most(self.by_step) + most(self.by_area) + self.width <= self.values.len()
    }
}

pub enum Effect<'a> {
    /// A death or a departure.
    Leave,
    Birth,
    /// A copy of the person comes to live in the area.
    Arrival,
    /// The new kind of each kind.
    Change(&'a [u32]),
}

/// Something that happens to a person in a year, or does not.
pub struct Event<'a> {
    pub effect: Effect<'a>,
    pub rates: Lookup<'a>,
    /// Each person's row of the totals, and those totals.
    pub alignment: Option<(Lookup<'a>, &'a [f64])>,
    /// It marks a person with these bits for the year, and passes over those with any `excluded`.
    pub mark: u16,
    pub excluded: u16,
    /// Keys its draws.
    pub key: u64,
}

/// A baby's kind is the sum of the parts that it has from a donor, its mother and its sex.
pub struct Newborns<'a> {
    /// Survey persons, each as likely as the next, and their parts.
    pub donors: &'a [u32],
    pub of_donor: &'a [u32],
    /// By the mother's kind.
    pub of_mother: &'a [u32],
    /// A girl's part, and a boy's.
    pub of_sex: [u32; 2],
    pub girls: f64,
}

/// A kind is one combination of the columns that rates depend on, apart from age.
pub struct Model<'a> {
    pub events: Vec<Event<'a>>,
    pub newborns: Newborns<'a>,
    pub years: usize,
    /// One more than any age that can be reached.
    pub ages: usize,
    pub sexes: usize,
    pub sex_of_kind: &'a [u32],
    pub seed: u64,
    pub run: u64,
    /// For each survey household: its place in the order of ids, and where its members begin.
    pub rank: &'a [u32],
    pub first_member: &'a [u32],
    /// The survey's persons by household.
    pub members: &'a [u32],
    /// For each survey person.
    pub age: &'a [u32],
    pub kind: &'a [u32],
}

/// Some areas, and how often each holds each survey household.
pub struct Start<'a> {
    /// Their positions in the lookups, and the keys of their draws.
    pub areas: &'a [u32],
    pub keys: &'a [u64],
    /// Where each run of areas that share totals begins.
    pub groups: &'a [u32],
    /// A sparse matrix, with a row an area.
    pub rows: &'a [u32],
    pub homes: &'a [u32],
    pub copies: &'a [u32],
}

#[derive(Clone, Copy, Debug)]
pub enum Refusal {
    /// No row of the event's rates applies to this person.
    Uncovered { event: usize, step: usize, area: usize, age: u16, kind: u32 },
    /// A total is more than the persons that the event can happen to.
    Unmet { event: usize, step: usize, row: usize, at_risk: usize },
}

impl Model<'_> {
    pub(super) fn validate(&self, start: &Start) -> Result<()> {
        let below = |values: &[u32], end: usize| values.iter().all(|&x| (x as usize) < end);
        let cuts = |ends: &[u32], total: usize| {
            ends.is_sorted() && ends.last().is_some_and(|&end| end as usize == total)
        };
        let (kinds, areas) = (self.sex_of_kind.len(), start.areas.len());
        let survey = kinds > 0
            && self.ages > 0
            && self.ages <= usize::from(u16::MAX)
            && below(self.age, self.ages.saturating_sub(self.years))
            && below(self.kind, kinds)
            && below(self.sex_of_kind, self.sexes)
            && below(self.members, self.age.len().min(self.kind.len()))
            && self.first_member.len() == self.rank.len() + 1
            && cuts(self.first_member, self.members.len());
        ensure(survey, "the survey's persons do not fit the model")?;
        let placed = (start.keys.len(), start.rows.len()) == (areas, areas + 1)
            && start.homes.len() == start.copies.len()
            && cuts(start.groups, areas)
            && cuts(start.rows, start.homes.len())
            && below(start.homes, self.rank.len());
        ensure(placed, "the areas do not fit the survey")?;
        let fits = |event: &Event| {
            event.rates.fits(self, start)
                && event.alignment.as_ref().is_none_or(|(rows, _)| rows.fits(self, start))
        };
        ensure(self.events.iter().all(fits), "a table does not fit the model")
    }
}
