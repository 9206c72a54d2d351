//! The survey's side of a calibration: the records that areas draw on.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use faer::Mat;
use rayon::prelude::*;

use super::curvature::Crossings;
use super::link::{Link, largest};
use super::packs::{Pack, Quad, lane_of};
use super::patterns::Patterns;
use super::shared::InverseCorrelation;
use super::summary::Spread;
use super::tiles::{TILE, Tiles};
use crate::Result;
use crate::error::ensure;
use crate::rows::{Csr, Entry};

/// A preconditioner is worked out from at least this many patterns, if there are so many.
const LEAST_SAMPLED: usize = 12_000;

/// A survey made ready to be calibrated to any number of areas.
pub struct Calibrator {
    pub(super) link: Link,
    pub(crate) pools: Vec<Pool>,
    pub(crate) weights: Vec<f64>,
    /// Whether no record has a negative value in each cell.
    pub(super) non_negative: Vec<bool>,
}

/// The records open to a set of areas. Replicates share all but the weights.
#[derive(Clone)]
pub struct Pool {
    pub records: Arc<Vec<usize>>,
    pub patterns: Arc<Patterns>,
    pub tiles: Arc<Tiles>,
    pub design: Arc<Design>,
    crossings: Arc<OnceLock<Crossings>>,
    /// The design weight of each pattern, and of each slot.
    pub weights: Vec<f64>,
    pub tile_weights: Vec<[f64; TILE]>,
    /// The sum of those weights.
    pub weight: f64,
    starting_totals: OnceLock<Vec<f64>>,
    pub(super) spreads: OnceLock<Vec<[Spread; TILE]>>,
    /// The largest sum of absolute values in a row.
    pub widest_row: f64,
    rough_weights: OnceLock<Vec<[f32; TILE]>>,
    /// Whether the weights are far inside its range, and there are no amounts.
    pub suits_single_precision: bool,
}

/// What the cells come to under the survey's own weights, which guides every search.
pub struct Design {
    weights: Vec<[f64; TILE]>,
    /// The total of each cell's absolute value, and of its square.
    pub reach: Vec<f64>,
    pub squares: Vec<f64>,
    /// Whether the first cell is one for every record, so that its multiplier moves them all alike.
    pub has_intercept: bool,
    tables: Vec<(Range<usize>, f64)>,
    /// By the number of leading cells.
    inverse_correlation: Vec<OnceLock<InverseCorrelation>>,
}

impl Calibrator {
    /// `rows` has a row a record, sorted by cell. A table's cells are adjacent. Sums run over the
    /// records in `order`, so that results do not depend on the order of the rows.
    ///
    /// # Errors
    /// If the lengths disagree.
    pub fn new(
        rows: Csr,
        table_of_cell: &[u32],
        weights: &[f64],
        order: &[u32],
        pool_of_record: &[u32],
        link: Link,
    ) -> Result<Self> {
        let records = rows.count();
        ensure(weights.len() == records && pool_of_record.len() == records, "one value a record")?;
        let is_record = |&record: &u32| (record as usize) < records;
        ensure(order.len() == records && order.iter().all(is_record), "not an order")?;
        let pools = pool_of_record.iter().max().map_or(0, |&last| last as usize + 1);
        ensure(!table_of_cell.is_empty() && table_of_cell.is_sorted(), "tables are interleaved")?;

        let mut sizes = vec![0; pools];
        pool_of_record.chunk_by(|a, b| a == b).for_each(|run| sizes[run[0] as usize] += run.len());
        let mut members: Vec<_> = sizes.into_iter().map(Vec::with_capacity).collect();
        for record in order.iter().map(|&record| record as usize) {
            members[pool_of_record[record] as usize].push(record);
        }
        // An absolute bound treats records differently even if their rows are the same.
        let collapse = link.absolute.is_none();
        let pools: Vec<Pool> = members
            .into_par_iter()
            .map(|records| {
                let row = |at: usize| rows.row(records[at]);
                Pool::new(
                    Patterns::of(records.len(), row, table_of_cell, collapse),
                    records,
                    weights,
                    table_of_cell,
                )
            })
            .collect();
        let mut non_negative = vec![true; table_of_cell.len()];
        for &(cell, value) in pools.iter().flat_map(|pool| pool.patterns.parts.iter().flatten()) {
            non_negative[cell as usize] &= value >= 0.0;
        }
        Ok(Self { link, pools, weights: weights.to_vec(), non_negative })
    }

    /// The same records with other design weights, such as a replicate's.
    ///
    /// # Errors
    /// If there is not one weight a record.
    pub fn reweighted(&self, weights: &[f64]) -> Result<Self> {
        ensure(weights.len() == self.weights.len(), "one value a record")?;
        let reweighted = |pool: &Pool| {
            let weights = by_pattern(&pool.patterns, &pool.records, weights);
            Pool {
                tile_weights: pool.tiles.arrange(&weights, 0.0),
                weight: weights.iter().sum(),
                weights,
                starting_totals: OnceLock::new(),
                spreads: OnceLock::new(),
                rough_weights: OnceLock::new(),
                ..pool.clone()
            }
        };
        Ok(Self {
            link: self.link,
            pools: self.pools.iter().map(reweighted).collect(),
            weights: weights.to_vec(),
            non_negative: self.non_negative.clone(),
        })
    }

    /// Each cell's total under any `weights` of the records.
    ///
    /// # Errors
    /// If there is not one weight a record.
    pub fn totals(&self, weights: &[f64]) -> Result<Vec<f64>> {
        ensure(weights.len() == self.weights.len(), "one value a record")?;
        let mut totals = vec![0.0; self.cells()];
        for Pool { patterns, records, .. } in &self.pools {
            let by_part = by_part(patterns, &by_pattern(patterns, records, weights));
            for (part, weight) in patterns.parts.iter().zip(by_part) {
                part.iter().for_each(|&(cell, value)| totals[cell as usize] += weight * value);
            }
        }
        Ok(totals)
    }

    /// The weighted sum of each cell's absolute values in a `pool`.
    ///
    /// # Errors
    /// If there is no such pool.
    pub fn reach(&self, pool: usize) -> Result<Vec<f64>> {
        ensure(pool < self.pools.len(), "unknown pool")?;
        Ok(self.pools[pool].design.reach.clone())
    }

    pub fn cells(&self) -> usize {
        self.non_negative.len()
    }
}

fn by_pattern(patterns: &Patterns, records: &[usize], weights: &[f64]) -> Vec<f64> {
    let mut sums = vec![0.0; patterns.len()];
    for (&record, &pattern) in records.iter().zip(&patterns.of_record) {
        sums[pattern as usize] += weights[record];
    }
    sums
}

fn by_part(patterns: &Patterns, weights: &[f64]) -> Vec<f64> {
    let mut sums = vec![0.0; patterns.parts.len()];
    for (pattern, weight) in weights.iter().enumerate() {
        patterns.codes_of(pattern).iter().for_each(|&part| sums[part as usize] += weight);
    }
    sums
}

impl Pool {
    fn new(
        patterns: Patterns,
        records: Vec<usize>,
        record_weights: &[f64],
        table_of_cell: &[u32],
    ) -> Self {
        let (weights, tiles) =
            (by_pattern(&patterns, &records, record_weights), Tiles::new(&patterns));
        let widths: Vec<f64> =
            patterns.parts.iter().map(|part| part.iter().map(|e| e.1.abs()).sum()).collect();
        let mut widest_row = 0.0_f64;
        patterns.each_sum(0..weights.len(), &widths, |_, width| widest_row = widest_row.max(width));
        let (mut reach, mut squares) = (vec![0.0; patterns.cells], vec![0.0; patterns.cells]);
        for (part, weight) in patterns.parts.iter().zip(by_part(&patterns, &weights)) {
            for &(cell, value) in part {
                reach[cell as usize] += weight * value.abs();
                squares[cell as usize] += weight * value * value;
            }
        }
        let weight = weights.iter().sum();
        let suits_single_precision = (1e-12..1e12).contains(&weight) && !tiles.has_amounts();
        let tile_weights = tiles.arrange(&weights, 0.0);
        let inverse_correlation = (0..=patterns.cells).map(|_| OnceLock::new()).collect();
        let starts_with_one = |part: usize| patterns.parts.row(part).first() == Some(&(0, 1.0));
        let design = Design {
            weights: tile_weights.clone(),
            has_intercept: patterns.blocks.iter().any(|b| b.parts.clone().all(starts_with_one)),
            tables: table_widths(&patterns, table_of_cell),
            reach,
            squares,
            inverse_correlation,
        };
        Self {
            records: Arc::new(records),
            patterns: Arc::new(patterns),
            tiles: Arc::new(tiles),
            design: Arc::new(design),
            crossings: Arc::default(),
            rough_weights: OnceLock::new(),
            starting_totals: OnceLock::new(),
            spreads: OnceLock::new(),
            weight,
            weights,
            tile_weights,
            widest_row,
            suits_single_precision,
        }
    }

    /// Each cell's total under the design weights.
    pub fn starting_totals(&self) -> &[f64] {
        self.starting_totals.get_or_init(|| {
            lane_of(&self.tiles.scatter(|tile| self.tile_weights[tile].map(Quad::splat)), 0)
        })
    }

    pub fn rough_weights(&self) -> &[[f32; TILE]] {
        self.rough_weights.get_or_init(|| {
            self.tile_weights.iter().map(|tile| tile.map(|weight| weight as f32)).collect()
        })
    }

    /// Each record, and its pattern's slot.
    pub fn slots(&self) -> impl Iterator<Item = (usize, usize)> {
        let slot = |&pattern: &u32| self.tiles.slot_of_pattern[pattern as usize] as usize;
        self.records.iter().copied().zip(self.patterns.of_record.iter().map(slot))
    }

    /// Sums `weight × row × row'` over the slots, for each of the first `lanes` lanes.
    pub fn cross_products(&self, weights: &[Quad], lanes: usize) -> Vec<Mat<f64>> {
        let crossings = self.crossings.get_or_init(|| Crossings::new(&self.patterns, &self.tiles));
        crossings.products(&self.patterns, weights, lanes)
    }

    /// That of the first `cells` cells' design-weighted Hessian. Areas share most of their
    /// curvature, so this preconditions them all.
    pub fn inverse_correlation(&self, cells: usize) -> &InverseCorrelation {
        let Design { weights, squares, inverse_correlation, .. } = &*self.design;
        inverse_correlation[cells].get_or_init(|| {
            let (hessian, squares) = (self.sampled_products(weights, squares), &squares[..cells]);
            InverseCorrelation::new(&hessian, squares)
        })
    }

    /// The cells' cross products under `weights`, whose diagonal is `squares`. A large pool's come
    /// from a sample, as listing its crossings would take longer than a fit that needs no others.
    fn sampled_products(&self, weights: &[[f64; TILE]], squares: &[f64]) -> Mat<f64> {
        let (cells, mut row) = (squares.len(), Vec::new());
        let mut sums = Mat::<f64>::zeros(cells, cells);
        let patterns = self.patterns.len();
        for pattern in (0..patterns).step_by((patterns / LEAST_SAMPLED).max(1)) {
            let weight = weights.as_flattened()[self.tiles.slot_of_pattern[pattern] as usize];
            row.clear();
            self.patterns.each_entry(pattern, 0, |cell, value| row.push((cell, value)));
            for &(cell, value) in &row {
                let column = sums.col_as_slice_mut(cell);
                row.iter().for_each(|&(other, x)| column[other] += weight * value * x);
            }
        }
        let scale =
            |j: usize| if sums[(j, j)] > 0.0 { (squares[j] / sums[(j, j)]).sqrt() } else { 0.0 };
        let scales: Vec<f64> = (0..cells).map(scale).collect();
        let rescaled = |i: usize, j: usize| sums[(i, j)] * scales[i] * scales[j];
        Mat::from_fn(cells, cells, |i, j| if i == j { squares[i] } else { rescaled(i, j) })
    }

    /// No sum of terms of a predictor is larger than this, apart from pins.
    pub fn largest_predictor(&self, multipliers: &[f64]) -> f64 {
        let tables = self.design.tables.iter();
        tables.map(|(cells, width)| width * largest(&multipliers[cells.clone()])).sum()
    }
}

/// Each table's cells, and the largest sum of absolute values that a row has in them.
fn table_widths(patterns: &Patterns, table_of_cell: &[u32]) -> Vec<(Range<usize>, f64)> {
    let mut widths = vec![0.0_f64; table_of_cell.len()];
    let first_cell =
        |cell: u32| table_of_cell.partition_point(|&t| t < table_of_cell[cell as usize]);
    let first_cells: Vec<usize> = (0..widths.len() as u32).map(first_cell).collect();
    let mut note = |row: &mut dyn Iterator<Item = Entry>| {
        let (mut table, mut sum) = (0, 0.0);
        for (cell, value) in row {
            let own = first_cells[cell as usize];
            (table, sum) = (own, value.abs() + if own == table { sum } else { 0.0 });
            widths[table] = widths[table].max(sum);
        }
    };
    let first_loose = patterns.first_loose();
    patterns.parts.iter().take(first_loose).for_each(|part| note(&mut part.iter().copied()));
    for pattern in (0..patterns.len()).filter(|_| !patterns.loose.is_empty()) {
        let loose = &patterns.codes_of(pattern)[patterns.blocks.len()..];
        note(&mut loose.iter().map(|&part| patterns.loose[part as usize - first_loose]));
    }
    let mut end = 0;
    let table = |cells: &[usize]| {
        end += cells.len();
        (cells[0]..end, widths[cells[0]])
    };
    first_cells.chunk_by(|a, b| a == b).map(table).collect()
}
