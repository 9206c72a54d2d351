//! Calibration of survey weights to many areas' tables (Deville and Särndal, 1992).
//!
//! A record's weight in an area is `scale × design weight × link(x·multipliers)`, so an area is
//! described by one multiplier a cell. The multipliers minimise the convex dual, whose gradient is
//! the misfit of each cell. Holding them in a box makes the problem always solvable; as the box
//! grows, the fit tends to the least total absolute error.

mod aim;
mod anchor;
mod areas;
mod barrier;
mod bound;
mod cohort;
mod curvature;
mod descent;
mod estimate;
mod fit;
mod fusion;
mod interior;
mod link;
mod memory;
mod nested;
mod newton;
mod packs;
mod pass;
mod patterns;
mod pool;
mod prices;
mod problem;
mod regression;
mod shared;
mod states;
mod summary;
mod sweep;
mod terms;
mod tiles;
mod variance;
mod view;
mod walls;

pub use estimate::{Domains, Estimate, Measure, Sample};
pub use fit::Fit;
pub use link::{Distance, Link};
pub(crate) use patterns::Patterns;
#[cfg(test)]
pub(crate) use patterns::tests::households;
pub use pool::Calibrator;
pub(crate) use pool::Pool;
pub use problem::{Level, Targets};
pub use summary::{Solution, Summary};
