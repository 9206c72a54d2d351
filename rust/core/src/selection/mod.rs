//! Whole-number populations by combinatorial optimisation.
//!
//! Many selections meet the tables, and most of them distort what the tables do not constrain. So
//! the search starts from a balanced draw on the calibrated weights and repairs it with few swaps,
//! each replacement drawn in proportion to its weight, and with a rebuild of some dozens of households
//! where swaps stall. It moves over patterns, and chooses among a
//! pattern's records only at the end.

mod beam;
mod bits;
mod bytes;
mod columns;
mod counts;
mod cover;
mod draw;
mod genetic;
mod groups;
mod moves;
mod outlook;
mod rebuild;
mod request;
mod search;
mod shortlist;
mod state;
mod supply;
mod tariff;

pub use groups::Selected;
pub use request::{Method, Options, Request, Start};
