//! Calibration of a survey to many areas. Matrices come back flat, row by row.

use numpy::{IntoPyArray, PyReadonlyArray2};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use smallarea_core::calibration::{
    self as core, Distance, Domains, Level, Link, Measure, Sample, Solution, Targets,
};
use smallarea_core::rows::Csr;

use crate::doorway::{Array, Codes, Matrix, Vector, Work, run, to_python};
use crate::statistics;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Calibrator>()
}

#[pyclass(frozen, module = "smallarea._core")]
pub struct Calibrator(pub core::Calibrator);

#[derive(FromPyObject)]
struct PyLink {
    distance: String,
    ratio: (f64, f64),
    absolute: Option<(f64, f64)>,
}

#[derive(FromPyObject)]
pub struct PySolution<'py> {
    multipliers: Matrix<'py>,
    pool: Codes<'py>,
    scale: Vector<'py>,
}

impl PySolution<'_> {
    pub fn borrow(&self) -> PyResult<Solution<'_>> {
        let (pool, scale) = (self.pool.as_slice()?, self.scale.as_slice()?);
        Ok(Solution { multipliers: self.multipliers.as_slice()?, pool, scale })
    }
}

/// A level's targets, its units' parents and their tolerances.
pub type PyLevel<'py> = (Matrix<'py>, Codes<'py>, Vector<'py>);

#[derive(FromPyObject)]
pub struct PyTargets<'py> {
    levels: Vec<PyLevel<'py>>,
    importance: Vector<'py>,
    pool: Codes<'py>,
    scale: Vector<'py>,
    size: Vector<'py>,
}

impl PyTargets<'_> {
    pub fn borrow(&self) -> PyResult<Targets<'_>> {
        let (mut levels, mut tolerance, mut start) = (Vec::new(), Vec::new(), 0);
        for (targets, parents, tolerances) in &self.levels {
            let cells = start..start + targets.as_array().ncols();
            start = cells.end;
            levels.push(Level {
                cells,
                targets: targets.as_slice()?,
                parents: parents.as_slice()?,
            });
            tolerance.push(tolerances.as_slice()?);
        }
        Ok(Targets {
            levels,
            tolerance,
            importance: self.importance.as_slice()?,
            pool: self.pool.as_slice()?,
            scale: self.scale.as_slice()?,
            size: self.size.as_slice()?,
        })
    }
}

#[derive(FromPyObject)]
struct PySample<'py> {
    cluster: Codes<'py>,
    stratum: Codes<'py>,
    scale: Vector<'py>,
    centering: Vector<'py>,
}

#[derive(FromPyObject)]
enum PyMeasure<'py> {
    Ratio {
        numerator: Vector<'py>,
        denominator: Option<Vector<'py>>,
        count: Vector<'py>,
    },
    Ordered {
        statistic: (String, f64),
        values: Vector<'py>,
        records: Codes<'py>,
        sizes: Vector<'py>,
        count: Vector<'py>,
    },
}

impl PyMeasure<'_> {
    fn borrow(&self) -> PyResult<Measure<'_>> {
        Ok(match self {
            Self::Ratio { numerator, denominator, count } => Measure::Ratio {
                numerator: numerator.as_slice()?,
                denominator: denominator.as_ref().map(|values| values.as_slice()).transpose()?,
                count: count.as_slice()?,
            },
            Self::Ordered { statistic, values, records, sizes, count } => Measure::Ordered {
                statistic: statistics::parse(statistic)?,
                values: values.as_slice()?,
                records: records.as_slice()?,
                sizes: sizes.as_slice()?,
                count: count.as_slice()?,
            },
        })
    }
}

#[pymethods]
impl Calibrator {
    #[new]
    fn new(
        rows: (Codes<'_>, Codes<'_>, Vector<'_>),
        table_of_cell: Codes<'_>,
        records: (Vector<'_>, Codes<'_>, Codes<'_>),
        link: PyLink,
        work: Work<'_>,
    ) -> PyResult<Self> {
        let distance = match link.distance.as_str() {
            "linear" => Distance::Linear,
            "raking" => Distance::Raking,
            "logit" => Distance::Logit,
            other => return Err(PyValueError::new_err(format!("unknown distance {other}"))),
        };
        let link = Link { distance, ratio: link.ratio, absolute: link.absolute };
        let (tables, weights) = (table_of_cell.as_slice()?, records.0.as_slice()?);
        let (order, pools) = (records.1.as_slice()?, records.2.as_slice()?);
        let rows =
            Csr::new(rows.0.as_slice()?, rows.1.as_slice()?, rows.2.as_slice()?, tables.len());
        let rows = rows.map_err(to_python)?;
        run(&work, |_| core::Calibrator::new(rows, tables, weights, order, pools, link)).map(Self)
    }

    /// The multipliers and the lower bounds.
    fn fit<'py>(
        &self,
        py: Python<'py>,
        targets: PyTargets<'py>,
        work: Work<'py>,
    ) -> PyResult<(Array<'py>, Array<'py>)> {
        let targets = targets.borrow()?;
        let fit = run(&work, |control| self.0.fit(&targets, false, control))?;
        Ok((fit.multipliers.into_pyarray(py), fit.lower_bounds.into_pyarray(py)))
    }

    /// The multipliers, totals, spreads of the weights and lower bounds, and then the passes.
    fn fit_and_summarize<'py>(
        &self,
        py: Python<'py>,
        targets: PyTargets<'py>,
        work: Work<'py>,
    ) -> PyResult<([Array<'py>; 4], Array<'py, u32>)> {
        let targets = targets.borrow()?;
        let (fit, summary) = run(&work, |control| self.0.fit_and_summarize(&targets, control))?;
        let arrays =
            [fit.multipliers, summary.totals, summary.weights.into_flattened(), fit.lower_bounds];
        Ok((arrays.map(|array| array.into_pyarray(py)), fit.passes.into_pyarray(py)))
    }

    fn reach<'py>(&self, py: Python<'py>, pool: usize) -> PyResult<Array<'py>> {
        Ok(self.0.reach(pool).map_err(to_python)?.into_pyarray(py))
    }

    fn totals<'py>(&self, py: Python<'py>, weights: Vector<'py>) -> PyResult<Array<'py>> {
        Ok(self.0.totals(weights.as_slice()?).map_err(to_python)?.into_pyarray(py))
    }

    fn reweighted(&self, weights: Vector<'_>) -> PyResult<Self> {
        self.0.reweighted(weights.as_slice()?).map(Self).map_err(to_python)
    }

    fn refit<'py>(
        &self,
        py: Python<'py>,
        targets: PyTargets<'py>,
        start: Matrix<'py>,
        work: Work<'py>,
    ) -> PyResult<Array<'py>> {
        let (targets, start) = (targets.borrow()?, start.as_slice()?);
        let fit = run(&work, |control| self.0.refit(&targets, start, control))?;
        Ok(fit.multipliers.into_pyarray(py))
    }

    fn trace(&self, targets: PyTargets<'_>, work: Work<'_>) -> PyResult<Vec<Vec<f64>>> {
        let targets = targets.borrow()?;
        Ok(run(&work, |control| self.0.fit(&targets, true, control))?.traces)
    }

    fn weights<'py>(
        &self,
        py: Python<'py>,
        solution: PySolution<'py>,
        areas: Vec<usize>,
    ) -> PyResult<Array<'py>> {
        let solution = solution.borrow()?;
        let weights = py.detach(|| self.0.weights(&solution, &areas));
        Ok(weights.map_err(to_python)?.into_pyarray(py))
    }

    fn estimate<'py>(
        &self,
        py: Python<'py>,
        solution: PySolution<'py>,
        domains: (Codes<'py>, usize, Option<PyReadonlyArray2<'py, bool>>),
        sample: PySample<'py>,
        measures: Vec<PyMeasure<'py>>,
        work: Work<'py>,
    ) -> PyResult<Array<'py>> {
        let solution = solution.borrow()?;
        let fixed = domains.2.as_ref().map(|fixed| fixed.as_slice()).transpose()?;
        let domains = Domains { of_area: domains.0.as_slice()?, count: domains.1, fixed };
        let sample = Sample {
            cluster: sample.cluster.as_slice()?,
            stratum: sample.stratum.as_slice()?,
            scale: sample.scale.as_slice()?,
            centering: sample.centering.as_slice()?,
        };
        let measures: Vec<_> = measures.iter().map(PyMeasure::borrow).collect::<PyResult<_>>()?;
        let estimates = run(&work, |control| {
            self.0.estimate(&solution, &domains, &sample, &measures, control)
        })?;
        let fields = |e: core::Estimate| {
            [e.value, e.variance, e.residual, e.count, e.count_squares, e.denominator]
        };
        Ok(estimates.into_iter().flat_map(fields).collect::<Vec<_>>().into_pyarray(py))
    }
}
