//! Unit-level models: a census under any of them, and the fits that NumPy is too slow for.
//!
//! A unit's value is `transform.inverse(x'beta + effects + error)`. Nothing here holds a matrix of
//! draws by units, unless [`values`] is asked for one.

mod bins;
mod draws;
mod expectation;
mod histogram;
pub mod logit;
mod normals;
mod population;
mod quadrature;
mod quantile_lines;
pub mod quantile_model;
mod smearing;
mod sorting;
mod special;
mod summary;
mod sums;
mod transform;
mod units;

pub use bins::{Bins, bins};
pub use draws::{Draws, Pool, RandomTerm, Spread, keyed_normals};
pub use expectation::{Form, expectations};
pub use population::Population;
pub use quadrature::Rule;
pub use summary::{Domains, Observed, Summary, Wanted, summaries};
pub use transform::Scale;
pub use units::{Values, values};
