//! Latent Gaussian models. A fit makes many brief calls, so none of them starts a thread.

use std::sync::Arc;

use numpy::{IntoPyArray, PyArrayMethods, ToPyArray};
use pyo3::prelude::*;
use smallarea_core::latent::{self, Family, Layout, Normal, Outcomes, Prior, Rule, Sites, Sums};

use crate::doorway::{Array, Codes, Vector, to_python};

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<LatentLayout>()?;
    module.add_class::<LatentSums>()?;
    module.add_class::<LatentNormal>()
}

/// Whether the family is binomial, then `y`, `size` and the offset.
type Data<'py> = (bool, Vector<'py>, Vector<'py>, Vector<'py>);
type Pair<'py> = (Array<'py>, Array<'py>);
/// The normal, the log likelihood, the sites, and three arrays that depend on the method.
type Approximation<'py> = (LatentNormal, f64, Pair<'py>, [Array<'py>; 3]);

fn outcomes<'a>(data: &'a Data<'_>) -> PyResult<(Outcomes<'a>, &'a [f64])> {
    let family = if data.0 { Family::Binomial } else { Family::Poisson };
    Ok((Outcomes { family, y: data.1.as_slice()?, size: data.2.as_slice()? }, data.3.as_slice()?))
}

fn sites_of((precision, linear): (Vector<'_>, Vector<'_>)) -> PyResult<Sites> {
    Ok(Sites { precision: precision.to_vec()?, linear: linear.to_vec()? })
}

fn approximation(
    py: Python<'_>,
    normal: Normal,
    value: f64,
    sites: Sites,
    rest: [Vec<f64>; 3],
) -> Approximation<'_> {
    let sites = (sites.precision.into_pyarray(py), sites.linear.into_pyarray(py));
    (LatentNormal(normal), value, sites, rest.map(|values| values.into_pyarray(py)))
}

#[pyclass(frozen, module = "smallarea._core")]
struct LatentLayout(Arc<Layout>);

#[pyclass(frozen, module = "smallarea._core")]
struct LatentSums(Arc<Sums>);

#[pymethods]
impl LatentLayout {
    #[new]
    fn new(
        py: Python<'_>,
        records: usize,
        design: (Vector<'_>, Vector<'_>, Codes<'_>),
        nested: usize,
        copies: Vector<'_>,
        prior: (Codes<'_>, Codes<'_>, Vector<'_>, Codes<'_>),
    ) -> PyResult<Self> {
        let (x, z, paths) = (design.0.as_slice()?, design.1.as_slice()?, design.2.as_slice()?);
        let copies = copies.as_slice()?;
        let prior = Prior {
            rows: prior.0.as_slice()?,
            columns: prior.1.as_slice()?,
            values: prior.2.as_slice()?,
            components: prior.3.as_slice()?,
        };
        let layout = py.detach(|| Layout::new(records, x, z, paths, nested, copies, &prior));
        Ok(Self(Arc::new(layout.map_err(to_python)?)))
    }

    fn cells<'py>(&self, py: Python<'py>) -> Array<'py, u32> {
        self.0.cells().to_pyarray(py)
    }

    fn sums(
        &self,
        py: Python<'_>,
        sites: (Vector<'_>, Vector<'_>),
        offset: Vector<'_>,
    ) -> PyResult<LatentSums> {
        let (sites, offset) = (sites_of(sites)?, offset.as_slice()?);
        let sums = py.detach(|| self.0.sums(&sites, offset, true)).map_err(to_python)?;
        Ok(LatentSums(Arc::new(sums)))
    }

    fn normal(
        &self,
        py: Python<'_>,
        sums: &LatentSums,
        factor: Vector<'_>,
        ridge: Vector<'_>,
    ) -> PyResult<Option<LatentNormal>> {
        let (factor, ridge) = (factor.as_slice()?, ridge.as_slice()?);
        let normal = py.detach(|| Normal::new(&self.0, Arc::clone(&sums.0), factor, ridge));
        Ok(normal.map_err(to_python)?.map(LatentNormal))
    }

    fn laplace<'py>(
        &self,
        py: Python<'py>,
        data: Data<'py>,
        factor: Vector<'py>,
        ridge: Option<Vector<'py>>,
        start: Vector<'py>,
    ) -> PyResult<Option<Approximation<'py>>> {
        let ((outcomes, offset), factor) = (outcomes(&data)?, factor.as_slice()?);
        let (ridge, start) = (ridge.as_ref().map(Vector::as_slice).transpose()?, start.as_slice()?);
        let found = py.detach(|| latent::laplace(&self.0, &outcomes, offset, factor, ridge, start));
        Ok(found.map_err(to_python)?.map(|it| {
            approximation(
                py,
                it.normal,
                it.log_likelihood,
                it.sites,
                [it.eta, it.gradient, it.scores],
            )
        }))
    }

    fn propagate<'py>(
        &self,
        data: Data<'py>,
        factor: Vector<'py>,
        ridge: Vector<'py>,
        sites: (Vector<'py>, Vector<'py>),
        rules: Vec<Rule>,
        tolerance: f64,
    ) -> PyResult<Option<Approximation<'py>>> {
        let (py, (outcomes, offset)) = (factor.py(), outcomes(&data)?);
        let (factor, ridge, sites) = (factor.as_slice()?, ridge.as_slice()?, sites_of(sites)?);
        let found = py.detach(|| {
            latent::propagate(&self.0, &outcomes, offset, factor, ridge, sites, &rules, tolerance)
        });
        let found = found.map_err(to_python)?;
        Ok(found.map(|it| approximation(py, it.normal, it.log_likelihood, it.sites, it.moments)))
    }
}

#[pyclass(frozen, module = "smallarea._core")]
struct LatentNormal(Normal);

#[pymethods]
impl LatentNormal {
    fn totals(&self) -> (f64, f64, f64) {
        (self.0.log_determinant(), self.0.fixed_log_determinant, self.0.explained)
    }

    fn coefficients<'py>(&self, py: Python<'py>) -> Pair<'py> {
        (self.0.beta.to_pyarray(py), self.0.root.to_pyarray(py))
    }

    fn effects<'py>(&self, py: Python<'py>) -> Pair<'py> {
        (self.0.effects.to_pyarray(py), self.0.loadings.to_pyarray(py))
    }

    fn covariances<'py>(&self, py: Python<'py>) -> PyResult<Pair<'py>> {
        let (cells, variances) = py.detach(|| self.0.covariances()).map_err(to_python)?;
        Ok((cells.to_pyarray(py), variances.to_pyarray(py)))
    }

    fn gradients<'py>(&self, py: Python<'py>, restricted: bool) -> PyResult<Pair<'py>> {
        let (first, second) = py.detach(|| self.0.gradients(restricted)).map_err(to_python)?;
        Ok((first.into_pyarray(py), second.into_pyarray(py)))
    }

    fn predictor<'py>(&self, py: Python<'py>) -> Array<'py> {
        py.detach(|| self.0.predictor()).into_pyarray(py)
    }

    fn predictor_variances<'py>(&self, py: Python<'py>) -> PyResult<Array<'py>> {
        Ok(py.detach(|| self.0.predictor_variances()).map_err(to_python)?.into_pyarray(py))
    }

    fn sensitivities<'py>(&self, py: Python<'py>) -> Array<'py> {
        let mut rows = Vec::new();
        py.detach(|| self.0.each_sensitivity(|_, change| rows.extend_from_slice(change)));
        rows.into_pyarray(py)
    }

    fn color<'py>(
        &self,
        py: Python<'py>,
        noise: Vector<'py>,
        draws: usize,
    ) -> PyResult<Array<'py>> {
        let mut noise = noise.to_vec()?;
        py.detach(|| self.0.color(&mut noise, draws)).map_err(to_python)?;
        Ok(noise.into_pyarray(py))
    }
}
