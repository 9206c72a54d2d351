//! Which variables each record touches, and the records' sufficient statistics.

use rustc_hash::FxHashMap;

use super::crossed::{Crossed, Prior};
use super::small::{inner, product, row, row_mut, unrolled, view};
use crate::Result;
use crate::dense::add_scaled;
use crate::error::ensure;

/// Records whose products are formed at once, which keeps them in the cache.
pub(super) const BLOCK: usize = 512;

/// The distinct tails of the paths from one position on. Each tail is a node of a forest.
pub(super) struct Level {
    pub width: usize,
    /// Each node's own tail, as a node of the next level.
    pub parents: Vec<u32>,
    pub paths: Vec<u32>,
}

impl Level {
    pub fn len(&self) -> usize {
        self.parents.len()
    }
}

/// All of a model that does not depend on its outcomes or its variances.
pub struct Layout {
    /// One for each position of a path, and then a root. The first level's nodes are the cells.
    pub(super) levels: Vec<Level>,
    /// The positions whose variable fixes the rest of its path.
    pub(super) nested: usize,
    pub(super) crossed: Option<Crossed>,
    /// For each variable, how many groups like its own it stands for.
    pub(super) copies: Vec<f64>,
    pub(super) cell: Vec<u32>,
    pub(super) z: Vec<f64>,
    pub(super) x: Vec<f64>,
    pub(super) terms: usize,
}

/// Each record's log likelihood as `linear * eta - precision * eta^2 / 2`.
#[derive(Clone)]
pub struct Sites {
    pub precision: Vec<f64>,
    pub linear: Vec<f64>,
}

/// With `C = [W X, linear]`: each cell's `Z'WZ` and `Z'C`, and the whole of `X'C`.
pub struct Sums {
    /// The columns of `X`, which are none if the coefficients are held in the offset.
    pub(super) terms: usize,
    pub(super) zz: Vec<f64>,
    pub(super) zc: Vec<f64>,
    pub(super) xc: Vec<f64>,
}

impl Layout {
    /// `x`, `z` and `paths` have a row for each of the `records`. The variables in the first
    /// `nested` positions are independent. The others come last, and have the `prior`.
    ///
    /// # Errors
    /// [`crate::Error::Invalid`] if the shapes disagree, or those positions are not nested.
    pub fn new(
        records: usize,
        x: &[f64],
        z: &[f64],
        paths: &[u32],
        nested: usize,
        copies: &[f64],
        prior: &Prior<'_>,
    ) -> Result<Self> {
        let whole = records > 0 && x.len().is_multiple_of(records);
        ensure(whole && z.len().is_multiple_of(records), "bad design")?;
        let width = z.len() / records;
        ensure(paths.len() == z.len() && nested <= width, "bad paths")?;
        ensure(prior.components.len() <= copies.len(), "bad prior")?;
        let first = copies.len() - prior.components.len();
        let mut levels = vec![Level { width: 0, parents: vec![0], paths: Vec::new() }];
        let (mut cell, mut seen) = (vec![0; records], vec![false; first]);
        for position in (0..width).rev() {
            let above = &levels[levels.len() - 1];
            let mut level = Level { width: above.width + 1, parents: vec![], paths: vec![] };
            let mut nodes = FxHashMap::default();
            for (record, node) in cell.iter_mut().enumerate() {
                let (variable, parent) = (paths[record * width + position], *node);
                *node = *nodes.entry((variable, parent)).or_insert_with(|| {
                    level.parents.push(parent);
                    level.paths.push(variable);
                    level.paths.extend(row(&above.paths, parent as usize, above.width));
                    level.len() as u32 - 1
                });
            }
            for variable in level.paths.iter().step_by(level.width).map(|&at| at as usize) {
                let fits = if position < nested {
                    variable < first && !std::mem::replace(&mut seen[variable], true)
                } else {
                    (first..copies.len()).contains(&variable)
                };
                ensure(fits, "the paths are not nested as stated")?;
            }
            levels.push(level);
        }
        levels.reverse();
        let crossed = (nested < width).then(|| Crossed::new(first, &levels[nested], prior));
        let (crossed, terms) = (crossed.transpose()?, x.len() / records);
        Ok(Self {
            levels,
            nested,
            crossed,
            copies: copies.into(),
            cell,
            z: z.into(),
            x: x.into(),
            terms,
        })
    }

    pub fn records(&self) -> usize {
        self.cell.len()
    }

    pub fn variables(&self) -> usize {
        self.copies.len()
    }

    pub fn width(&self) -> usize {
        self.levels[0].width
    }

    /// Each record's cell.
    pub fn cells(&self) -> &[u32] {
        &self.cell
    }

    /// The sums for `eta - offset`. They leave out `X` unless the coefficients are `free`.
    ///
    /// # Errors
    /// [`crate::Error::Invalid`] unless there is a site and an offset for each record.
    pub fn sums(&self, sites: &Sites, offset: &[f64], free: bool) -> Result<Sums> {
        let lengths = [sites.precision.len(), sites.linear.len(), offset.len()];
        ensure(lengths == [self.records(); 3], "the sites do not fit the records")?;
        let (width, terms) = (self.width(), if free { self.terms } else { 0 });
        let (cells, sides) = (self.levels[0].len(), terms + 1);
        let (mut zz, mut zc) = (vec![0.0; cells * width * width], vec![0.0; cells * width * sides]);
        let (mut xc, mut block) = (vec![0.0; terms * sides], vec![0.0; BLOCK * sides]);
        for start in (0..self.records()).step_by(BLOCK) {
            let count = BLOCK.min(self.records() - start);
            unrolled!(
                sides,
                unrolled!(
                    width,
                    for (record, offset) in (start..).zip(&offset[start..][..count]) {
                        let (precision, cell) =
                            (sites.precision[record], self.cell[record] as usize);
                        let (c, z) = (
                            row_mut(&mut block, record - start, sides),
                            row(&self.z, record, width),
                        );
                        for (c, x) in c.iter_mut().zip(row(&self.x, record, sides - 1)) {
                            *c = precision * x;
                        }
                        c[sides - 1] = sites.linear[record] - precision * offset;
                        for (at, &value) in z.iter().enumerate() {
                            add_scaled(
                                value * precision,
                                z,
                                row_mut(&mut zz, cell * width + at, width),
                            );
                            add_scaled(value, c, row_mut(&mut zc, cell * width + at, sides));
                        }
                    }
                ),
                1
            );
            if terms > 0 {
                let x = view(&self.x[start * terms..][..count * terms], count, terms);
                let c = view(&block[..count * sides], count, sides);
                add_scaled(1.0, &product(x.transpose(), c), &mut xc);
            }
        }
        Ok(Sums { terms, zz, zc, xc })
    }

    /// `Z' values` within each cell.
    pub(super) fn cell_totals(&self, values: &[f64]) -> Vec<f64> {
        let width = self.width();
        let mut totals = vec![0.0; self.levels[0].len() * width];
        unrolled!(
            width,
            for (record, (&cell, &value)) in self.cell.iter().zip(values).enumerate() {
                add_scaled(
                    value,
                    row(&self.z, record, width),
                    row_mut(&mut totals, cell as usize, width),
                );
            }
        );
        totals
    }

    /// Adds `Lambda'` times each cell's rows to the rows of its variables.
    pub(super) fn scatter(&self, lambda: &[f64], by_cell: &[f64], sides: usize) -> Vec<f64> {
        let (width, cells) = (self.width(), &self.levels[0]);
        let mut out = vec![0.0; self.variables() * sides];
        for (at, &scale) in lambda.iter().enumerate().filter(|(_, scale)| **scale != 0.0) {
            let (from, to) = (at / width, at % width);
            unrolled!(
                sides,
                for cell in 0..cells.len() {
                    let target = row_mut(&mut out, cells.paths[cell * width + to] as usize, sides);
                    add_scaled(scale, row(by_cell, cell * width + from, sides), target);
                },
                1
            );
        }
        out
    }

    /// `Lambda` times the rows of each cell's variables.
    pub(super) fn gather(&self, lambda: &[f64], by_variable: &[f64], sides: usize) -> Vec<f64> {
        let (width, cells) = (self.width(), &self.levels[0]);
        let mut out = vec![0.0; cells.len() * width * sides];
        for (at, &scale) in lambda.iter().enumerate().filter(|(_, scale)| **scale != 0.0) {
            let (to, from) = (at / width, at % width);
            unrolled!(
                sides,
                for cell in 0..cells.len() {
                    let source = row(by_variable, cells.paths[cell * width + from] as usize, sides);
                    add_scaled(scale, source, row_mut(&mut out, cell * width + to, sides));
                },
                1
            );
        }
        out
    }

    /// `Z Lambda u`.
    pub(super) fn spread(&self, lambda: &[f64], u: &[f64]) -> Vec<f64> {
        let (width, effects) = (self.width(), self.gather(lambda, u, 1));
        let cells = self.cell.iter().enumerate();
        unrolled!(
            width,
            cells
                .map(|(at, &cell)| inner(
                    row(&self.z, at, width),
                    row(&effects, cell as usize, width)
                ))
                .collect()
        )
    }
}
