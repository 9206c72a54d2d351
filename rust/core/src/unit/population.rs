//! The rows of some areas, with their model matrix.

use std::borrow::Cow;
use std::ops::Range;

use faer::Mat;

use crate::Result;
use crate::dense::{add_scaled, dot};
use crate::error::ensure;
use crate::lanes::{exp, vectorized};

/// Rows of a census or a survey, grouped by area.
#[derive(Clone, Copy, Debug)]
pub struct Population<'a> {
    /// The model matrix, term by term.
    pub x: &'a [f64],
    pub terms: usize,
    pub offsets: &'a [u32],
    /// How many units each row stands for.
    pub counts: &'a [f64],
    /// The population weight of each of those units.
    pub sizes: &'a [f64],
    /// The key of each area's random streams.
    pub keys: &'a [u64],
}

impl<'a> Population<'a> {
    /// # Errors
    /// If the arrays' lengths disagree, or a count is negative.
    pub fn checked(self) -> Result<Self> {
        let fits = self.terms > 0
            && self.x.len() == self.counts.len() * self.terms
            && self.sizes.len() == self.counts.len()
            && self.counts.iter().all(|count| (0.0..f64::INFINITY).contains(count))
            && self.offsets.len() == self.keys.len() + 1
            && groups(self.offsets, self.counts.len());
        ensure(fits, "the population's arrays do not fit").map(|()| self)
    }

    pub fn areas(&self) -> usize {
        self.keys.len()
    }

    pub fn rows(&self, area: usize) -> Range<usize> {
        span(self.offsets, area)
    }

    pub(super) fn columns(&self, rows: Range<usize>) -> Columns<'a> {
        Columns::of(self.x, self.counts.len(), self.terms, rows)
    }

    /// The population weight of each of an area's rows.
    pub(super) fn masses(&self, area: usize) -> Vec<f64> {
        self.rows(area).map(|row| self.counts[row] * self.sizes[row]).collect()
    }
}

#[inline(always)]
pub(super) fn span(offsets: &[u32], index: usize) -> Range<usize> {
    offsets[index] as usize..offsets[index + 1] as usize
}

/// Whether `offsets` cut `len` items into runs.
pub(super) fn groups(offsets: &[u32], len: usize) -> bool {
    offsets.first() == Some(&0)
        && offsets.is_sorted()
        && offsets.last().is_some_and(|&end| end as usize == len)
}

/// A model matrix by column, which is the shape that vectorizes.
pub struct Columns<'a>(pub Vec<Cow<'a, [f64]>>);

impl<'a> Columns<'a> {
    /// Rows taken together, so that their sums stay in the nearest cache.
    const RUN: usize = 1_024;

    /// Some `rows` of a matrix that is stored term by term.
    pub fn of(matrix: &'a [f64], height: usize, terms: usize, rows: Range<usize>) -> Self {
        Self((0..terms).map(|term| matrix[term * height..][rows.clone()].into()).collect())
    }

    pub fn take(&self, rows: &[u32]) -> Self {
        let take = |column: &Cow<[f64]>| rows.iter().map(|&row| column[row as usize]).collect();
        Self(self.0.iter().map(take).collect())
    }

    /// Sets `out` to `offset + X beta`.
    pub fn predict(&self, beta: &[f64], offset: f64, out: &mut Vec<f64>) {
        out.resize(self.0[0].len(), 0.0);
        vectorized(
            #[inline(always)]
            || {
                for (run, out) in out.chunks_mut(Self::RUN).enumerate() {
                    out.fill(offset);
                    for (column, &coefficient) in self.0.iter().zip(beta) {
                        add_scaled(coefficient, &column[run * Self::RUN..], out);
                    }
                }
            },
        );
    }

    pub fn fitted(&self, beta: &[f64]) -> Vec<f64> {
        let mut out = Vec::new();
        self.predict(beta, 0.0, &mut out);
        out
    }

    /// `X' values`.
    pub fn project(&self, values: &[f64]) -> Vec<f64> {
        self.0.iter().map(|column| inner(column, values)).collect()
    }

    /// `X' diag(weights) X`, in the top left corner of a matrix of `size` rows.
    pub fn gram(&self, weights: &[f64], size: usize) -> Mat<f64> {
        let mut gram = Mat::zeros(size, size);
        for (j, column) in self.0.iter().enumerate() {
            let weighted: Vec<f64> = column.iter().zip(weights).map(|(x, w)| x * w).collect();
            for (i, other) in self.0.iter().enumerate().skip(j) {
                gram[(i, j)] = inner(other, &weighted);
                gram[(j, i)] = gram[(i, j)];
            }
        }
        gram
    }
}

pub fn inner(a: &[f64], b: &[f64]) -> f64 {
    vectorized(
        #[inline(always)]
        || dot(a, b),
    )
}

pub fn exponentiate(values: &mut [f64]) {
    vectorized(
        #[inline(always)]
        || {
            for value in values {
                *value = exp(*value);
            }
        },
    );
}
