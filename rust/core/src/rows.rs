//! A sparse matrix, stored by row.

use crate::Result;
use crate::error::ensure;

/// A column and its value.
pub type Entry = (u32, f64);

#[derive(Clone, Debug)]
pub struct Rows {
    offsets: Vec<usize>,
    entries: Vec<Entry>,
}

impl Default for Rows {
    fn default() -> Self {
        Self { offsets: vec![0], entries: Vec::new() }
    }
}

/// SciPy's three CSR arrays, borrowed. With no values, every entry is a one.
#[derive(Clone, Copy)]
pub struct Csr<'a> {
    offsets: &'a [u32],
    columns: &'a [u32],
    values: &'a [f64],
}

impl<'a> Csr<'a> {
    /// # Errors
    /// If they do not describe a matrix of `width` columns.
    pub fn new(
        offsets: &'a [u32],
        columns: &'a [u32],
        values: &'a [f64],
        width: usize,
    ) -> Result<Self> {
        let whole = offsets.first() == Some(&0)
            && offsets.is_sorted()
            && offsets.last().is_some_and(|&end| end as usize == columns.len())
            && (values.is_empty() || columns.len() == values.len())
            && columns.iter().copied().max().is_none_or(|last| (last as usize) < width);
        ensure(whole, "the arrays are not a CSR matrix")?;
        Ok(Self { offsets, columns, values })
    }

    pub fn count(self) -> usize {
        self.offsets.len() - 1
    }

    #[inline(always)]
    pub fn row(self, index: usize) -> impl Iterator<Item = Entry> + 'a {
        let span = self.offsets[index] as usize..self.offsets[index + 1] as usize;
        // One of the two parts is empty, and each makes a tight loop.
        let values = self.values.get(span.clone()).unwrap_or(&[]);
        let (valued, ones) = self.columns[span].split_at(values.len());
        valued.iter().copied().zip(values.iter().copied()).chain(ones.iter().map(|&at| (at, 1.0)))
    }
}

impl Rows {
    pub fn push(&mut self, row: impl IntoIterator<Item = Entry>) {
        self.entries.extend(row);
        self.offsets.push(self.entries.len());
    }

    pub fn len(&self) -> usize {
        self.offsets.len() - 1
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline(always)]
    pub fn row(&self, index: usize) -> &[Entry] {
        &self.entries[self.offsets[index]..self.offsets[index + 1]]
    }

    #[inline(always)]
    pub fn iter(&self) -> impl Iterator<Item = &[Entry]> {
        self.offsets.windows(2).map(|ends| &self.entries[ends[0]..ends[1]])
    }
}
