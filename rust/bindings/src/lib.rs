//! `smallarea._core`: each binding borrows arrays, calls one kernel and converts the answer.

use pyo3::prelude::*;

mod ageing;
mod calibration;
mod doorway;
mod ipf;
mod knn;
mod latent;
mod selection;
mod sparse;
mod statistics;
mod unit;

/// With the system's, a job on a million records spends a fifth of its time on fresh pages.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[pymodule]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    ageing::register(module)?;
    calibration::register(module)?;
    ipf::register(module)?;
    knn::register(module)?;
    latent::register(module)?;
    selection::register(module)?;
    sparse::register(module)?;
    statistics::register(module)?;
    unit::register(module)?;
    Ok(())
}
