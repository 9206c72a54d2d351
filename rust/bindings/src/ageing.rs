//! Dynamic ageing of a whole-number population.

use numpy::{IntoPyArray, PyReadonlyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use smallarea_core::ageing::{
    self, Effect, Event, Lookup, Model, Newborns, Refusal, Snapshot, Start,
};

use crate::doorway::{Array, Codes, Vector, Work, run};

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(age, module)?)
}

#[derive(FromPyObject)]
struct PyLookup<'py> {
    values: Vector<'py>,
    by_step: Codes<'py>,
    by_area: Codes<'py>,
    by_age: Codes<'py>,
    by_kind: Codes<'py>,
    width: usize,
}

impl PyLookup<'_> {
    fn borrow(&self) -> PyResult<Lookup<'_>> {
        Ok(Lookup {
            values: self.values.as_slice()?,
            by_step: self.by_step.as_slice()?,
            by_area: self.by_area.as_slice()?,
            by_age: self.by_age.as_slice()?,
            by_kind: self.by_kind.as_slice()?,
            width: self.width,
        })
    }
}

#[derive(FromPyObject)]
struct PyEvent<'py> {
    effect: String,
    rates: PyLookup<'py>,
    alignment: Option<(PyLookup<'py>, Vector<'py>)>,
    becomes: Option<Codes<'py>>,
    mark: u16,
    excluded: u16,
    key: u64,
}

impl PyEvent<'_> {
    fn borrow(&self) -> PyResult<Event<'_>> {
        let effect = match (self.effect.as_str(), &self.becomes) {
            ("leave", _) => Effect::Leave,
            ("birth", _) => Effect::Birth,
            ("arrival", _) => Effect::Arrival,
            ("change", Some(kinds)) => Effect::Change(kinds.as_slice()?),
            (other, _) => return Err(PyValueError::new_err(format!("unknown effect {other}"))),
        };
        let alignment = match &self.alignment {
            Some((rows, totals)) => Some((rows.borrow()?, totals.as_slice()?)),
            None => None,
        };
        let &Self { mark, excluded, key, .. } = self;
        Ok(Event { effect, rates: self.rates.borrow()?, alignment, mark, excluded, key })
    }
}

#[derive(FromPyObject)]
struct PyNewborns<'py> {
    donors: Codes<'py>,
    of_donor: Codes<'py>,
    of_mother: Codes<'py>,
    of_sex: [u32; 2],
    girls: f64,
}

#[derive(FromPyObject)]
struct PyPersons<'py> {
    ages: usize,
    sexes: usize,
    sex_of_kind: Codes<'py>,
    rank: Codes<'py>,
    first_member: Codes<'py>,
    members: Codes<'py>,
    age: Codes<'py>,
    kind: Codes<'py>,
}

#[derive(FromPyObject)]
struct PyModel<'py> {
    events: Vec<PyEvent<'py>>,
    newborns: PyNewborns<'py>,
    persons: PyPersons<'py>,
    years: usize,
    seed: u64,
}

impl PyModel<'_> {
    fn borrow(&self, run: u64) -> PyResult<Model<'_>> {
        let (babies, persons) = (&self.newborns, &self.persons);
        Ok(Model {
            events: self.events.iter().map(PyEvent::borrow).collect::<PyResult<_>>()?,
            newborns: Newborns {
                donors: babies.donors.as_slice()?,
                of_donor: babies.of_donor.as_slice()?,
                of_mother: babies.of_mother.as_slice()?,
                of_sex: babies.of_sex,
                girls: babies.girls,
            },
            years: self.years,
            ages: persons.ages,
            sexes: persons.sexes,
            sex_of_kind: persons.sex_of_kind.as_slice()?,
            seed: self.seed,
            run,
            rank: persons.rank.as_slice()?,
            first_member: persons.first_member.as_slice()?,
            members: persons.members.as_slice()?,
            age: persons.age.as_slice()?,
            kind: persons.kind.as_slice()?,
        })
    }
}

#[derive(FromPyObject)]
struct PyStart<'py> {
    areas: Codes<'py>,
    keys: PyReadonlyArray1<'py, u64>,
    groups: Codes<'py>,
    rows: Codes<'py>,
    homes: Codes<'py>,
    copies: Codes<'py>,
}

/// The counts, the pyramids, the persons at each kept step, and any refusal.
type Aged<'py> = (Array<'py, u32>, Array<'py, u64>, Vec<Array<'py, u32>>, Vec<usize>);

/// A person is a row of area, id, household, survey household, survey person, kind and age.
///
/// A refusal is the event and the step, then a total's row and those at risk, or else a person's
/// area, age and kind.
#[pyfunction]
fn age<'py>(
    py: Python<'py>,
    model: PyModel<'py>,
    start: PyStart<'py>,
    number: u64,
    kept: Vec<u32>,
    work: Work<'py>,
) -> PyResult<Aged<'py>> {
    let model = model.borrow(number)?;
    let start = Start {
        areas: start.areas.as_slice()?,
        keys: start.keys.as_slice()?,
        groups: start.groups.as_slice()?,
        rows: start.rows.as_slice()?,
        homes: start.homes.as_slice()?,
        copies: start.copies.as_slice()?,
    };
    let (history, persons) = run(&work, |control| {
        let mut history = ageing::age(&model, &start, &kept, control)?;
        let mut persons = vec![Vec::new(); kept.len()];
        for (at, Snapshot { persons: own, homes }) in history.snapshots.drain(..).enumerate() {
            let area = start.areas[at / kept.len()];
            persons[at % kept.len()].extend(own.iter().flat_map(|p| {
                let home = homes[p.household as usize];
                [area, p.id, p.household, home, p.record, p.kind, p.age.into()]
            }));
        }
        Ok((history, persons))
    })?;
    let refusal = match history.refusal {
        None => vec![],
        Some(Refusal::Unmet { event, step, row, at_risk }) => vec![event, step, row, at_risk],
        Some(Refusal::Uncovered { event, step, area, age, kind }) => {
            vec![event, step, area, age.into(), kind as usize]
        }
    };
    let persons = persons.into_iter().map(|rows| rows.into_pyarray(py)).collect();
    Ok((history.counts.into_pyarray(py), history.pyramids.into_pyarray(py), persons, refusal))
}
