//! One area's persons, and what a year does to them.

use super::model::{Effect, Event, Model, Refusal, Start};
use super::screen::{LANES, Screen, escapes, hash, suspects, uniform};
use crate::random::mix;

/// Persons and households are numbered within their area, in the order that they appeared.
#[derive(Clone, Copy)]
pub struct Person {
    pub id: u32,
    pub household: u32,
    /// The survey person whose other columns it has.
    pub record: u32,
    pub kind: u32,
    pub age: u16,
    pub(super) marks: u16,
}

/// The mark of those who are gone by the end of the year.
const GONE: u16 = 1;

/// An area's persons by household, and the survey household behind each household's number.
pub struct Snapshot {
    pub persons: Vec<Person>,
    pub homes: Vec<u32>,
}

pub(super) struct Area {
    pub position: usize,
    key: u64,
    pub persons: Vec<Person>,
    next_id: u32,
    /// For each household there has been: its survey household, and its number of members.
    homes: Vec<u32>,
    sizes: Vec<u32>,
    /// For each event, the positions of those it happens to this year.
    pub chosen: Vec<Vec<u32>>,
    /// And of those it may happen to, with the first bits of their draws.
    suspected: Vec<Vec<(u32, u8)>>,
    pub counts: Vec<u32>,
    pub snapshots: Vec<Snapshot>,
}

impl Area {
    pub fn new(model: &Model, start: &Start, at: usize) -> Self {
        let span = start.rows[at] as usize..start.rows[at + 1] as usize;
        let mut held: Vec<_> = span.map(|i| (model.rank[start.homes[i] as usize], i)).collect();
        held.sort_unstable_by_key(|&(rank, _)| rank);
        let (mut households, mut count) = (0, 0);
        for &(_, entry) in &held {
            let (ends, copies) =
                (&model.first_member[start.homes[entry] as usize..], start.copies[entry] as usize);
            households += copies;
            count += copies * (ends[1] - ends[0]) as usize;
        }
        // A nation may be held at once, so it gets room to grow but not to double.
        let mut persons = Vec::with_capacity(count + count / 8);
        let (mut homes, mut sizes) =
            (Vec::with_capacity(households), Vec::with_capacity(households));
        for (_, entry) in held {
            let home = start.homes[entry];
            let ends = &model.first_member[home as usize..];
            let members = &model.members[ends[0] as usize..ends[1] as usize];
            for _ in 0..start.copies[entry] {
                for &record in members {
                    let (id, household) = (persons.len() as u32, homes.len() as u32);
                    let (age, kind) = (model.age[record as usize], model.kind[record as usize]);
                    persons.push(Person { id, household, record, kind, age: age as u16, marks: 0 });
                }
                homes.push(home);
                sizes.push(members.len() as u32);
            }
        }
        Self {
            position: start.areas[at] as usize,
            key: mix([model.seed, model.run, start.keys[at]]),
            next_id: persons.len() as u32,
            persons,
            homes,
            sizes,
            chosen: vec![Vec::new(); model.events.len()],
            suspected: vec![Vec::new(); model.events.len()],
            counts: Vec::with_capacity(model.years * (model.events.len() + 2)),
            snapshots: Vec::new(),
        }
    }

    pub fn salt(&self, event: &Event, step: usize) -> u64 {
        mix([self.key, step as u64, event.key])
    }

    pub fn uncovered(&self, event: usize, step: usize, person: &Person) -> Refusal {
        Refusal::Uncovered { event, step, area: self.position, age: person.age, kind: person.kind }
    }

    /// Finds those whom each of the year's events may happen to.
    pub fn screen(&mut self, screen: &Screen, step: usize) {
        const BLOCK: usize = 256;
        let mut found = [(0_u32, 0_u64, 0_u64); BLOCK];
        let groups = screen.bounds.iter().zip(self.suspected.chunks_mut(LANES));
        for (group, (bounds, suspected)) in groups.enumerate() {
            let salt = mix([self.key, step as u64, group as u64]);
            for (block, persons) in self.persons.chunks(BLOCK).enumerate() {
                // Without a branch for each person, which could not be predicted.
                let mut count = 0;
                for (at, person) in persons.iter().enumerate() {
                    let cell = person.kind as usize * screen.stride + usize::from(person.age);
                    let draws = hash(salt, person.id);
                    let lanes = suspects(draws, bounds[cell]);
                    found[count % BLOCK] = ((block * BLOCK + at) as u32, draws, lanes);
                    count += usize::from(lanes != 0);
                }
                for &(at, draws, mut lanes) in &found[..count] {
                    while lanes != 0 {
                        let lane = lanes.trailing_zeros() as usize / 8;
                        suspected[lane].push((at, (draws >> (8 * lane)) as u8));
                        lanes &= lanes - 1;
                    }
                }
            }
        }
    }

    /// Gives each person the event at their own rate.
    pub fn decide(&mut self, model: &Model, number: usize, step: usize) -> Result<(), Refusal> {
        let event = &model.events[number];
        let (rates, salt) = (event.rates.block(step, self.position), self.salt(event, step));
        let (suspected, chosen) = (&self.suspected[number], &mut self.chosen[number]);
        chosen.resize(suspected.len(), 0);
        let mut count = 0;
        for &(at, first_bits) in suspected {
            let person = &mut self.persons[at as usize];
            let rate = rates[event.rates.cell(person.age, person.kind)];
            let happens = !escapes(first_bits, uniform(salt, person.id), rate)
                & (person.marks & event.excluded == 0);
            if rate.is_nan() && happens {
                let person = *person;
                return Err(self.uncovered(number, step, &person));
            }
            person.marks |= event.mark * u16::from(happens);
            chosen[count] = at;
            count += usize::from(happens);
        }
        chosen.truncate(count);
        self.suspected[number].clear();
        Ok(())
    }

    /// Applies the year's events, and makes everyone who was alive at its start a year older.
    pub fn advance(&mut self, model: &Model, step: usize) {
        let (mut chosen, mut newcomers) = (std::mem::take(&mut self.chosen), Vec::new());
        // Newcomers take after persons as they were before any change.
        for (event, positions) in model.events.iter().zip(&mut chosen) {
            self.counts.push(positions.len() as u32);
            match event.effect {
                Effect::Birth => {
                    self.bear(model, self.salt(event, step), positions, &mut newcomers)
                }
                Effect::Arrival => self.receive(positions, &mut newcomers),
                Effect::Leave | Effect::Change(_) => {}
            }
        }
        for (event, positions) in model.events.iter().zip(&mut chosen) {
            for at in positions.drain(..) {
                let person = &mut self.persons[at as usize];
                match event.effect {
                    Effect::Leave => {
                        person.marks |= GONE;
                        self.sizes[person.household as usize] -= 1;
                    }
                    Effect::Change(kinds) => person.kind = kinds[person.kind as usize],
                    Effect::Birth | Effect::Arrival => {}
                }
            }
        }
        let (persons, mut staying) = (self.persons.as_mut_slice(), 0);
        for at in 0..persons.len() {
            let person = persons[at];
            persons[staying] = Person { age: person.age + 1, marks: 0, ..person };
            staying += usize::from(person.marks & GONE == 0);
        }
        self.persons.truncate(staying);
        if self.persons.capacity() < staying + newcomers.len() {
            self.persons.reserve_exact(newcomers.len() + staying / 8);
        }
        for person in newcomers {
            self.sizes[person.household as usize] += 1;
            self.persons.push(Person { id: self.next_id, marks: 0, ..person });
            self.next_id += 1;
        }
        let households = self.sizes.iter().filter(|&&size| size > 0).count();
        self.counts.extend([self.persons.len() as u32, households as u32]);
        self.chosen = chosen;
    }

    fn bear(&self, model: &Model, salt: u64, mothers: &[u32], newcomers: &mut Vec<Person>) {
        let (babies, salts) = (&model.newborns, [1, 2].map(|draw| mix([salt, draw])));
        newcomers.extend(mothers.iter().map(|&at| {
            let mother = self.persons[at as usize];
            let donor = (uniform(salts[0], mother.id) * babies.donors.len() as f64) as usize;
            let sex = babies.of_sex[usize::from(uniform(salts[1], mother.id) >= babies.girls)];
            let kind = babies.of_donor[donor] + babies.of_mother[mother.kind as usize] + sex;
            Person { record: babies.donors[donor], kind, age: 0, ..mother }
        }));
    }

    /// Arrivals mirror departures: a household is added only where a whole one is copied.
    fn receive(&mut self, originals: &[u32], newcomers: &mut Vec<Person>) {
        let first = newcomers.len();
        let copies = originals.iter().map(|&at| self.persons[at as usize]);
        newcomers.extend(copies.map(|person| Person { age: person.age + 1, ..person }));
        newcomers[first..].sort_unstable_by_key(|person| (person.household, person.id));
        for members in newcomers[first..].chunk_by_mut(|a, b| a.household == b.household) {
            let original = members[0].household as usize;
            if members.len() == self.sizes[original] as usize {
                members.iter_mut().for_each(|person| person.household = self.homes.len() as u32);
                self.homes.push(self.homes[original]);
                self.sizes.push(0);
            }
        }
    }

    pub fn tally(&self, model: &Model, pyramid: &mut [u64]) {
        for person in &self.persons {
            let sex = model.sex_of_kind[person.kind as usize] as usize;
            pyramid[sex * model.ages + usize::from(person.age)] += 1;
        }
    }

    pub fn keep(&mut self) {
        let mut persons = self.persons.clone();
        persons.sort_by_key(|person| person.household);
        self.snapshots.push(Snapshot { persons, homes: self.homes.clone() });
    }
}
