//! Statistics of a weighted distribution.

use numpy::IntoPyArray;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use smallarea_core::error::ensure;
use smallarea_core::statistics::Statistic;

use crate::doorway::{Array, Codes, Vector, to_python};

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(ordered_statistic, module)?)
}

/// Reads `smallarea.indicators.measures.Statistic`.
pub fn parse((name, parameter): &(String, f64)) -> PyResult<Statistic> {
    match name.as_str() {
        "quantile" => Ok(Statistic::Quantile(*parameter)),
        "gini" => Ok(Statistic::Gini),
        "quintile_means" => Ok(Statistic::QuintileRatio { totals: false }),
        "quintile_totals" => Ok(Statistic::QuintileRatio { totals: true }),
        _ => Err(PyValueError::new_err(format!("unknown statistic {name}"))),
    }
}

/// The statistic of each group of sorted values, and if `linearize` every unit's influence on its
/// group's. With `units`, a value's weight is that of its record, times its size.
#[pyfunction]
#[pyo3(signature = (statistic, values, weights, offsets, linearize=false, units=None))]
fn ordered_statistic<'py>(
    py: Python<'py>,
    statistic: (String, f64),
    values: Vector<'py>,
    weights: Vector<'py>,
    offsets: Codes<'py>,
    linearize: bool,
    units: Option<(Codes<'py>, Vector<'py>)>,
) -> PyResult<(Array<'py>, Array<'py>)> {
    let statistic = parse(&statistic)?;
    let (values, weights, offsets) = (values.as_slice()?, weights.as_slice()?, offsets.as_slice()?);
    let inside = offsets.is_sorted() && offsets.iter().all(|&end| end as usize <= values.len());
    let units = match &units {
        Some((records, sizes)) => Some((records.as_slice()?, sizes.as_slice()?)),
        None => None,
    };
    let weighed = units.map_or(weights.len() == values.len(), |(records, sizes)| {
        [records.len(), sizes.len()] == [values.len(); 2]
    });
    ensure(inside && weighed, "bad groups").map_err(to_python)?;
    let mut gathered = Vec::new();
    let mut influence = vec![0.0; if linearize { values.len() } else { 0 }];
    let results: Vec<f64> = py.detach(|| {
        let groups = offsets.windows(2).map(|ends| ends[0] as usize..ends[1] as usize);
        groups
            .map(|group| {
                let values = &values[group.clone()];
                let weights = match units {
                    None => &weights[group.clone()],
                    Some((records, sizes)) => {
                        let weight = |&at: &u32| weights.get(at as usize).map_or(f64::NAN, |&w| w);
                        let units = records[group.clone()].iter().zip(&sizes[group.clone()]);
                        gathered.clear();
                        gathered.extend(units.map(|(record, size)| weight(record) * size));
                        &gathered
                    }
                };
                if linearize {
                    statistic.linearize(values, weights, &mut influence[group])
                } else {
                    statistic.value(values, weights)
                }
            })
            .collect()
    });
    Ok((results.into_pyarray(py), influence.into_pyarray(py)))
}
