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
/// group's.
#[pyfunction]
#[pyo3(signature = (statistic, values, weights, offsets, linearize=false))]
fn ordered_statistic<'py>(
    py: Python<'py>,
    statistic: (String, f64),
    values: Vector<'py>,
    weights: Vector<'py>,
    offsets: Codes<'py>,
    linearize: bool,
) -> PyResult<(Array<'py>, Array<'py>)> {
    let statistic = parse(&statistic)?;
    let (values, weights, offsets) = (values.as_slice()?, weights.as_slice()?, offsets.as_slice()?);
    let inside = offsets.is_sorted() && offsets.iter().all(|&end| end as usize <= values.len());
    ensure(inside && weights.len() == values.len(), "bad groups").map_err(to_python)?;
    let mut influence = vec![0.0; if linearize { values.len() } else { 0 }];
    let results: Vec<f64> = py.detach(|| {
        let groups = offsets.windows(2).map(|ends| ends[0] as usize..ends[1] as usize);
        groups
            .map(|group| {
                let (values, weights) = (&values[group.clone()], &weights[group.clone()]);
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
