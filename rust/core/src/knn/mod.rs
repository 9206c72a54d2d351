//! Exact nearest-neighbour search, and the least-distance pairing of two weighted files.

mod basis;
mod index;
mod metric;
mod nearest;
mod sieve;
mod transport;
mod tree;

pub use index::{Index, Neighborhoods};
pub use metric::Term;
pub use transport::{Flow, transport};
