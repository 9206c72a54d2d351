//! A census under a unit-level model, and the logit and M-quantile fits.
//!
//! The arguments are the classes of `smallarea.unit.kernel`, read by attribute.

use numpy::{IntoPyArray, PyReadonlyArray1, PyReadonlyArrayDyn, PyUntypedArrayMethods};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use rayon::prelude::*;
use smallarea_core::unit as kernel;
use smallarea_core::{Control, Result};

use crate::doorway::{Array, Codes, Matrix, Vector, Work, run, to_python};
use crate::statistics::parse;

type Keys<'py> = PyReadonlyArray1<'py, u64>;
type Tensor<'py> = PyReadonlyArrayDyn<'py, f64>;
type Dicts<'py> = PyResult<Vec<Bound<'py, PyDict>>>;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(census_bins, module)?)?;
    module.add_function(wrap_pyfunction!(census_expectations, module)?)?;
    module.add_function(wrap_pyfunction!(census_summaries, module)?)?;
    module.add_function(wrap_pyfunction!(census_values, module)?)?;
    module.add_function(wrap_pyfunction!(keyed_normals, module)?)?;
    module.add_function(wrap_pyfunction!(logit_fits, module)?)?;
    module.add_function(wrap_pyfunction!(m_quantile_fits, module)?)
}

#[derive(FromPyObject)]
struct Population<'py> {
    columns: Matrix<'py>,
    offsets: Codes<'py>,
    counts: Vector<'py>,
    sizes: Vector<'py>,
    keys: Keys<'py>,
}

impl Population<'_> {
    fn view(&self) -> PyResult<kernel::Population<'_>> {
        let population = kernel::Population {
            x: self.columns.as_slice()?,
            terms: self.columns.shape()[0],
            offsets: self.offsets.as_slice()?,
            counts: self.counts.as_slice()?,
            sizes: self.sizes.as_slice()?,
            keys: self.keys.as_slice()?,
        };
        population.checked().map_err(to_python)
    }
}

#[derive(FromPyObject)]
struct Transform<'py> {
    kind: String,
    shift: f64,
    ceiling: f64,
    knots: Option<Vector<'py>>,
}

#[derive(FromPyObject)]
struct Draws<'py> {
    transform: Transform<'py>,
    powers: Vector<'py>,
    beta: Tensor<'py>,
    effects: Matrix<'py>,
    deviations: Tensor<'py>,
    seed: u64,
    streams: Keys<'py>,
    pool: Option<(Matrix<'py>, Codes<'py>, Codes<'py>, Codes<'py>)>,
    terms: Vec<(Codes<'py>, Matrix<'py>, Vector<'py>, Vector<'py>, Vector<'py>)>,
    nonzero: Vec<Draws<'py>>,
    spread: Option<(Matrix<'py>, Matrix<'py>, f64, f64)>,
}

impl Draws<'_> {
    fn view(&self) -> PyResult<kernel::Draws<'_>> {
        let Transform { ref kind, shift, ceiling, ref knots } = self.transform;
        let mut draws = kernel::Draws {
            scale: match (kind.as_str(), knots) {
                (_, Some(knots)) => kernel::Scale::Ranks(knots.as_slice()?),
                ("none", _) => kernel::Scale::Identity,
                ("logit", _) => kernel::Scale::Logit,
                ("poisson", _) => kernel::Scale::Poisson,
                _ => kernel::Scale::BoxCox { shift, ceiling },
            },
            nonzero: self.nonzero.first().map(Self::view).transpose()?.map(Box::new),
            powers: self.powers.as_slice()?,
            beta: self.beta.as_slice()?,
            effects: self.effects.as_slice()?,
            deviations: self.deviations.as_slice()?,
            seed: self.seed,
            streams: self.streams.as_slice()?,
            ..Default::default()
        };
        if let Some((values, offsets, strata, pairs)) = &self.pool {
            draws.pool = Some(kernel::Pool {
                values: values.as_slice()?,
                offsets: offsets.as_slice()?,
                strata: strata.as_slice()?,
                pairs: pairs.as_slice()?,
            });
        }
        for (groups, given, deviations, pool, slope) in &self.terms {
            draws.terms.push(kernel::RandomTerm {
                groups: groups.as_slice()?,
                given: given.as_slice()?,
                deviations: deviations.as_slice()?,
                pool: pool.as_slice()?,
                slope: slope.as_slice()?,
            });
        }
        if let Some((ref z, ref alpha, bound, residual_variance)) = self.spread {
            let (z, alpha) = (z.as_slice()?, alpha.as_slice()?);
            draws.spread = Some(kernel::Spread { z, alpha, bound, residual_variance });
        }
        Ok(draws)
    }
}

/// Each area's number of bins, then the bins' terms, weights and squared weights, and each area's
/// covariance within them.
#[pyfunction]
fn census_bins<'py>(
    population: Population<'py>,
    beta: Vec<f64>,
    width: f64,
    work: Work<'py>,
) -> PyResult<(Vec<usize>, [Array<'py>; 4])> {
    let (py, population) = (population.counts.py(), population.view()?);
    let areas = run(&work, |control| kernel::bins(&population, &beta, width, control))?;
    let joined = |part: &dyn Fn(&kernel::Bins) -> &[f64]| -> Vec<f64> {
        areas.iter().flat_map(part).copied().collect()
    };
    let x = (0..beta.len()).flat_map(|term| joined(&|bins| &bins.x[term])).collect();
    let arrays = [x, joined(&|b| &b.weights), joined(&|b| &b.squares), joined(&|b| &b.covariance)];
    Ok((areas.iter().map(|bins| bins.weights.len()).collect(), arrays.map(|a| a.into_pyarray(py))))
}

/// A form is a poverty line and its power, or None for the value itself.
#[pyfunction]
fn census_expectations<'py>(
    population: Population<'py>,
    draws: Draws<'py>,
    forms: Vec<Option<(f64, usize)>>,
    with_variance: bool,
    work: Work<'py>,
) -> PyResult<Array<'py>> {
    let (py, population, draws) = (population.counts.py(), population.view()?, draws.view()?);
    let poverty = |(line, alpha)| kernel::Form::Poverty { line, alpha };
    let forms: Vec<_> = forms.iter().map(|f| f.map_or(kernel::Form::Value, poverty)).collect();
    let totals =
        |control: &_| kernel::expectations(&population, &draws, &forms, with_variance, control);
    Ok(run(&work, totals)?.into_pyarray(py))
}

/// A summary is ("total", _, _), ("poverty", line, alpha), or a statistic and whether to
/// interpolate. `observed` is offsets, sizes and values, `domains` is offsets and areas, and
/// `wanted` has the fields of `Wanted`.
#[pyfunction]
fn census_summaries<'py>(
    population: Population<'py>,
    draws: Draws<'py>,
    observed: (Codes<'py>, Vector<'py>, Matrix<'py>),
    domains: (Codes<'py>, Codes<'py>),
    wanted: (Vec<(String, f64, f64)>, Vector<'py>, bool),
    work: Work<'py>,
) -> PyResult<Array<'py>> {
    let (py, population, draws) = (population.counts.py(), population.view()?, draws.view()?);
    let observed = kernel::Observed {
        offsets: observed.0.as_slice()?,
        sizes: observed.1.as_slice()?,
        values: observed.2.as_slice()?,
    };
    let domains = kernel::Domains { offsets: domains.0.as_slice()?, areas: domains.1.as_slice()? };
    let summary = |(name, first, second): (String, f64, f64)| match name.as_str() {
        "total" => Ok(kernel::Summary::Total),
        "poverty" => Ok(kernel::Summary::Poverty { line: first, alpha: second }),
        _ => parse(&(name, first))
            .map(|statistic| kernel::Summary::Ordered { statistic, interpolate: second != 0.0 }),
    };
    let summaries = &wanted.0.into_iter().map(summary).collect::<PyResult<Vec<_>>>()?;
    let wanted = kernel::Wanted { summaries, divisors: wanted.1.as_slice()?, binned: wanted.2 };
    let found = run(&work, |control| {
        kernel::summaries(&population, &draws, &observed, domains, wanted, control)
    })?;
    Ok(found.into_pyarray(py))
}

/// Each unit's row and weight, and its values draw by draw.
#[pyfunction]
fn census_values<'py>(
    population: Population<'py>,
    draws: Draws<'py>,
    work: Work<'py>,
) -> PyResult<(Array<'py, u32>, Array<'py>, Array<'py>)> {
    let (py, population, draws) = (population.counts.py(), population.view()?, draws.view()?);
    let units = run(&work, |control| kernel::values(&population, &draws, control))?;
    Ok((units.rows.into_pyarray(py), units.weights.into_pyarray(py), units.values.into_pyarray(py)))
}

#[pyfunction]
fn keyed_normals(seed: u64, purpose: u64, keys: Keys<'_>, count: usize) -> PyResult<Array<'_>> {
    let (py, keys) = (keys.py(), keys.as_slice()?);
    Ok(py.detach(|| kernel::keyed_normals(seed, purpose, keys, count)).into_pyarray(py))
}

/// Fits each row of `responses`, in parallel.
fn fit_each<T: Send>(
    responses: &Matrix<'_>,
    work: &Work<'_>,
    fit: impl Fn(&[f64], &Control) -> Result<T> + Sync,
) -> PyResult<Vec<T>> {
    let rows = responses.as_slice()?.par_chunks(responses.shape()[1].max(1));
    run(work, |control| rows.map(|y| fit(y, control)).collect())
}

fn arrays<'py>(py: Python<'py>, named: Vec<(&str, Vec<f64>)>) -> PyResult<Bound<'py, PyDict>> {
    let found = PyDict::new(py);
    named
        .into_iter()
        .try_for_each(|(name, values)| found.set_item(name, values.into_pyarray(py)))?;
    Ok(found)
}

/// `rule` is Gauss-Hermite nodes and their weights.
#[pyfunction]
fn logit_fits<'py>(
    sample: Population<'py>,
    responses: Matrix<'py>,
    start: Vec<f64>,
    rule: (Vec<f64>, Vec<f64>),
    adjusted: bool,
    tolerance: f64,
    work: Work<'py>,
) -> Dicts<'py> {
    let rule = kernel::Rule::new(&rule.0, &rule.1).map_err(to_python)?;
    let likelihood = kernel::logit::Likelihood::new(sample.view()?, &rule, adjusted);
    let describe = |fit: kernel::logit::Fit| {
        let matrix = fit.information(1.0);
        let named = vec![
            (
                "information",
                (0..start.len()).flat_map(|j| matrix.col_as_slice(j).to_vec()).collect(),
            ),
            ("heights", vec![fit.objective, fit.log_likelihood, fit.decrement]),
            ("parameters", fit.parameters),
            ("effects", fit.effects),
            ("nodes", fit.nodes),
        ];
        arrays(responses.py(), named)
    };
    let fits = fit_each(&responses, &work, |y, c| likelihood.fit(y, &start, tolerance, c))?;
    fits.into_iter().map(describe).collect()
}

#[pyfunction]
fn m_quantile_fits<'py>(
    sample: Population<'py>,
    responses: Matrix<'py>,
    tuning: f64,
    rough: bool,
    work: Work<'py>,
) -> Dicts<'py> {
    let fitter = kernel::quantile_model::Fitter::new(sample.view()?, tuning);
    let describe = |model: kernel::quantile_model::Model| {
        let named = vec![
            ("knots", model.knots),
            ("coefficients", model.coefficients),
            ("orders", model.area_orders),
            ("scale", vec![model.scale]),
            ("converged", vec![f64::from(u8::from(model.converged))]),
        ];
        arrays(responses.py(), named)
    };
    let models = fit_each(&responses, &work, |y, control| fitter.fit(y, rough, control))?;
    models.into_iter().map(describe).collect()
}
