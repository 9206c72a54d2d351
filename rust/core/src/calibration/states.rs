//! What a pass reads and writes for each term: its value and its sum, on one cache line.
//!
//! A term's *code* is where its line starts. The first lines are an array so long that no 16-bit
//! code needs a bounds check, which halves the instructions of a look-up.

use std::cell::Cell;

use super::packs::{Instructions, Pack};

/// The words in a line.
pub const LINE: usize = 8;
/// The terms that have 16-bit codes.
pub const NEAR_TERMS: usize = (1 << 16) / LINE;
const NEAR_WORDS: usize = (NEAR_TERMS + 1) * LINE;

thread_local! {
    static SPARE: Cell<Vec<u64>> = const { Cell::new(Vec::new()) };
}

pub struct States<'a>(&'a mut [u64]);

/// Room for [`States`], which is kept for the thread's next pass unless it is large.
pub struct Room(Vec<u64>);

impl Room {
    pub fn new(terms: usize) -> Self {
        let (spare, words) = (SPARE.take(), NEAR_WORDS.max(terms * LINE) + LINE);
        Self(if spare.len() >= words { spare } else { vec![0; words] })
    }

    /// They hold whatever an earlier pass left.
    #[inline(always)]
    pub fn states(&mut self) -> States<'_> {
        let unaligned = self.0.as_ptr().addr().wrapping_neg() / size_of::<u64>() % LINE;
        States(&mut self.0[unaligned..])
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        if self.0.len() == NEAR_WORDS + LINE {
            SPARE.set(std::mem::take(&mut self.0));
        }
    }
}

impl States<'_> {
    #[inline(always)]
    pub fn all(&mut self) -> States<'_> {
        States(self.0)
    }

    /// Those with 16-bit codes.
    #[inline(always)]
    pub fn near(&mut self) -> States<'_> {
        States(&mut self.0[..NEAR_WORDS])
    }

    #[inline(always)]
    pub fn value<P: Pack>(&self, code: usize) -> P {
        P::read(&self.0[code..code + LINE][..LINE / 2])
    }

    #[inline(always)]
    pub fn sum<P: Pack>(&self, code: usize) -> P {
        P::read(&self.0[code..code + LINE][LINE / 2..])
    }

    /// Gives a term its value, and no sum.
    #[inline(always)]
    pub fn start<P: Pack>(&mut self, code: usize, value: P) {
        let (first, second) = self.0[code..code + LINE].split_at_mut(LINE / 2);
        value.write(first);
        P::zero().write(second);
    }

    #[inline(always)]
    pub fn add<P: Pack>(&mut self, with: impl Instructions<P>, code: usize, weight: P) {
        let sum = &mut self.0[code..code + LINE][LINE / 2..];
        with.add(P::read(sum), weight).write(sum);
    }
}
