//! One area's persons, and what a year does to them.

use rustc_hash::FxHashMap;

use super::model::{Effect, Event, Model, Refusal, Start};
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
    pub counts: Vec<u32>,
    pub snapshots: Vec<Snapshot>,
}

/// Uniform on [0, 1).
#[inline]
pub(super) fn uniform(salt: u64, id: u32) -> f64 {
    let bits = mix([salt.wrapping_add(u64::from(id).wrapping_mul(0x9e37_79b9_7f4a_7c15))]);
    ((bits >> 11) as i64) as f64 / (1_u64 << 53) as f64
}

impl Area {
    pub fn new(model: &Model, start: &Start, at: usize) -> Self {
        let span = start.rows[at] as usize..start.rows[at + 1] as usize;
        let mut held: Vec<_> = span.map(|i| (model.rank[start.homes[i] as usize], i)).collect();
        held.sort_unstable_by_key(|&(rank, _)| rank);
        let (mut persons, mut homes, mut sizes) = (Vec::new(), Vec::new(), Vec::new());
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
        // A nation may be held at once, so it gets room to grow but not to double.
        persons.shrink_to(persons.len() + persons.len() / 8);
        Self {
            position: start.areas[at] as usize,
            key: mix([model.seed, model.run, start.keys[at]]),
            next_id: persons.len() as u32,
            persons,
            homes,
            sizes,
            chosen: vec![Vec::new(); model.events.len()],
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

    /// Gives each person the event at their own rate.
    pub fn decide(&mut self, model: &Model, number: usize, step: usize) -> Result<(), Refusal> {
        let event = &model.events[number];
        let (rates, salt) = (event.rates.block(step, self.position), self.salt(event, step));
        let mut chosen = std::mem::take(&mut self.chosen[number]);
        for (at, person) in self.persons.iter_mut().enumerate() {
            let rate = rates[event.rates.cell(person.age, person.kind)];
            // A missing rate fails this test too, so the usual case takes one comparison.
            if uniform(salt, person.id) >= rate || person.marks & event.excluded != 0 {
                continue;
            }
            if rate.is_nan() {
                let person = *person;
                return Err(self.uncovered(number, step, &person));
            }
            person.marks |= event.mark;
            chosen.push(at as u32);
        }
        self.chosen[number] = chosen;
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
                Effect::Arrival => self.receive(model, positions, &mut newcomers),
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

    /// Copies of one household's members live together, in a new household if any is an adult.
    fn receive(&mut self, model: &Model, originals: &[u32], newcomers: &mut Vec<Person>) {
        let mut moved_to = FxHashMap::default();
        let copies = originals.iter().map(|&at| self.persons[at as usize]);
        for adult in copies.clone().filter(|person| person.age >= model.adult) {
            moved_to.entry(adult.household).or_insert_with(|| {
                self.homes.push(self.homes[adult.household as usize]);
                self.sizes.push(0);
                self.homes.len() as u32 - 1
            });
        }
        newcomers.extend(copies.map(|person| {
            let household = moved_to.get(&person.household).copied().unwrap_or(person.household);
            Person { household, age: person.age + 1, ..person }
        }));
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
