//! Latent Gaussian models: `eta = offset + X beta + Z Lambda u`, where `u` has a sparse precision.
//!
//! Each record touches the same number of variables of `u`, its *path*, and `Lambda` is one small
//! matrix that scales every path. A variance of zero is therefore an ordinary point. Records with
//! the same path form a *cell*.
//!
//! Every likelihood is replaced by Gaussian [`Sites`], which makes the posterior a [`Normal`]:
//! exactly for the Gaussian family, at the mode in [`laplace`], and by matching moments in
//! [`propagate`]. The search over `Lambda` is the caller's.

mod approximate;
mod crossed;
mod elimination;
mod family;
mod layout;
mod normal;
mod small;

pub use approximate::{Laplace, Propagation, Rule, laplace, propagate};
pub use crossed::Prior;
pub use family::{Family, Outcomes};
pub use layout::{Layout, Sites, Sums};
pub use normal::Normal;
