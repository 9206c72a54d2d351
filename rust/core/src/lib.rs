//! The numerical kernels of `smallarea`. They work on codes and contiguous arrays, and know
//! nothing of Python or of labels.

pub mod ageing;
pub mod calibration;
pub mod control;
pub mod dense;
pub mod error;
pub mod ipf;
pub mod knn;
pub mod lanes;
pub mod latent;
pub mod random;
pub mod rows;
pub mod selection;
pub mod sparse;
pub mod statistics;
pub mod unit;

pub use control::Control;
pub use error::{Error, Result};
