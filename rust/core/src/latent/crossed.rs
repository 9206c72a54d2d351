//! The crossed and spatial effects, which remain when the nested ones have been eliminated.

use std::sync::Arc;

use faer::Mat;

use super::layout::Level;
use super::small::{inner, inverse_root, product, row, view};
use crate::dense::add_scaled;
use crate::error::ensure;
use crate::sparse::{Factor, Pattern, Sweeps};
use crate::{Control, Result};

/// The precision of the variables that are not nested, as entries of one triangle.
pub struct Prior<'a> {
    pub rows: &'a [u32],
    pub columns: &'a [u32],
    pub values: &'a [f64],
    /// For each variable, its set among those that sum to zero, counted from 1, or else 0.
    pub components: &'a [u32],
}

pub(super) struct Crossed {
    /// The first of its variables.
    pub first: usize,
    pattern: Arc<Pattern>,
    /// The column and row of each entry of the pattern.
    entries: Vec<(u32, u32)>,
    prior: Vec<f64>,
    /// The entry of the pattern for each entry of each node's square.
    slots: Vec<u32>,
    width: usize,
    components: Vec<u32>,
    constraints: usize,
}

impl Crossed {
    pub fn new(first: usize, level: &Level, prior: &Prior<'_>) -> Result<Self> {
        let (size, count) = (prior.components.len() as u32, prior.values.len());
        let inside = prior.rows.iter().chain(prior.columns).all(|&at| at < size);
        ensure(inside && prior.rows.len() == count && prior.columns.len() == count, "bad prior")?;
        let lower = |a: u32, b: u32| (a.min(b), a.max(b));
        let given = || prior.rows.iter().zip(prior.columns).map(|(&a, &b)| lower(a, b));
        let shift = first as u32;
        let squares = || {
            level.paths.chunks_exact(level.width).flat_map(|path| {
                path.iter().flat_map(move |a| path.iter().map(move |b| lower(a - shift, b - shift)))
            })
        };
        let mut entries: Vec<_> = given().chain(squares()).collect();
        entries.sort_unstable();
        entries.dedup();
        let offsets: Vec<u32> =
            (0..=size).map(|column| entries.partition_point(|at| at.0 < column) as u32).collect();
        let rows: Vec<u32> = entries.iter().map(|entry| entry.1).collect();
        let slot = |(column, row): (u32, u32)| {
            let (start, end) = (offsets[column as usize], offsets[column as usize + 1]);
            start + rows[start as usize..end as usize].partition_point(|&at| at < row) as u32
        };
        let mut values = vec![0.0; entries.len()];
        given().zip(prior.values).for_each(|(entry, value)| values[slot(entry) as usize] += value);
        Ok(Self {
            first,
            pattern: Arc::new(Pattern::analyze(&offsets, &rows)?),
            slots: squares().map(slot).collect(),
            entries,
            prior: values,
            width: level.width,
            components: prior.components.into(),
            constraints: prior.components.iter().max().map_or(0, |&count| count as usize),
        })
    }

    /// Factors the prior plus each node's square. `None` if that is not positive definite.
    pub fn factor(&self, squares: &[f64]) -> Result<Option<Constrained>> {
        let (mut entries, width) = (self.prior.clone(), self.width);
        for (slots, square) in
            self.slots.chunks_exact(width * width).zip(squares.chunks_exact(width * width))
        {
            for at in (0..width).flat_map(|i| i * width + i..(i + 1) * width) {
                entries[slots[at] as usize] += square[at];
            }
        }
        let Some(factor) = self.pattern.factor(&entries)? else { return Ok(None) };
        let (size, count) = (factor.size(), self.constraints);
        let (log_determinant, root) = (factor.log_determinant(), Mat::new());
        let mut found = Constrained { factor, log_determinant, root, gains: Vec::new() };
        if count > 0 {
            let mut members = vec![0.0; size * count];
            self.members().for_each(|(variable, set)| members[variable * count + set] = 1.0);
            let solved = found.factor.solve(&members, Sweeps::Both, &Control::default())?;
            let among = view(&self.totals(&solved, count), count, count).to_owned();
            let Some((root, log_determinant)) = inverse_root(among) else { return Ok(None) };
            found.gains = product(view(&solved, size, count), root.transpose());
            found.log_determinant += log_determinant;
            found.root = root;
        }
        Ok(Some(found))
    }

    fn members(&self) -> impl Iterator<Item = (usize, usize)> {
        let sets = self.components.iter().enumerate();
        sets.filter_map(|(variable, &set)| Some((variable, set.checked_sub(1)? as usize)))
    }

    /// The sums that should be zero.
    fn totals(&self, values: &[f64], sides: usize) -> Vec<f64> {
        let mut totals = vec![0.0; self.constraints * sides];
        for (variable, set) in self.members() {
            add_scaled(1.0, row(values, variable, sides), &mut totals[set * sides..]);
        }
        totals
    }
}

/// A factor of `H`, conditioned on the constraints `A u = 0` by kriging.
pub(super) struct Constrained {
    factor: Factor,
    pub log_determinant: f64,
    /// The inverse root of `A H^-1 A'`.
    root: Mat<f64>,
    /// `H^-1 A' root'`. The constraints take its outer product from the covariance.
    gains: Vec<f64>,
}

impl Constrained {
    pub fn solve(&self, of: &Crossed, values: &mut [f64], sweeps: Sweeps) -> Result<()> {
        let (size, count) = (self.factor.size(), of.constraints);
        values.copy_from_slice(&self.factor.solve(values, sweeps, &Control::default())?);
        if count > 0 {
            let sides = values.len() / size;
            let excess = product(self.root.as_ref(), view(&of.totals(values, sides), count, sides));
            let change = product(view(&self.gains, size, count), view(&excess, count, sides));
            add_scaled(-1.0, &change, values);
        }
        Ok(())
    }

    /// The covariance within each node. Each variable's own variance goes into `variances`.
    pub fn covariances(&self, of: &Crossed, variances: &mut [f64]) -> Result<Vec<f64>> {
        let mut inverse = self.factor.selected_inverse(&Control::default())?;
        let gain = |variable: u32| row(&self.gains, variable as usize, of.constraints);
        for (value, &(column, row)) in inverse.iter_mut().zip(&of.entries) {
            *value -= inner(gain(column), gain(row));
            if column == row {
                variances[row as usize] = *value;
            }
        }
        Ok(of.slots.iter().map(|&slot| inverse[slot as usize]).collect())
    }
}
