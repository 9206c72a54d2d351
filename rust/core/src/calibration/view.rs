//! The records of some pools, in the order in which estimates sum them.

use std::ops::Range;

use super::estimate::{Measure, Sample};
use super::pool::{Calibrator, Pool};
use super::tiles::TILE;

/// A record, placed in the order in which variances are summed.
pub struct Row {
    pub record: u32,
    /// Among the slots of all the view's pools.
    pub slot: u32,
    pub weight: f64,
    pub ends_cluster: bool,
    pub ends_stratum: Option<u32>,
}

/// The records of some pools.
pub struct View<'a> {
    /// Each pool, and its tiles among the view's.
    pub pools: Vec<(&'a Pool, Range<usize>)>,
    pub numbers: &'a [u32],
    pub tiles: usize,
    pub rows: Vec<Row>,
    /// If no variance is wanted: each ratio's weighted numerator and denominator, by slot.
    pub sums: Vec<Option<Vec<[[f64; TILE]; 2]>>>,
    /// For each measure without those: its numerator, denominator and count, by row. A pool's
    /// records are scattered through the survey, and these are read many times.
    pub columns: Vec<Vec<[f64; 3]>>,
}

impl Calibrator {
    /// The rows are in no useful order unless there is a `sample` to find variances for.
    pub(super) fn view<'a>(
        &'a self,
        numbers: &'a [u32],
        sample: Option<&Sample>,
        measures: &[Measure],
    ) -> View<'a> {
        let (mut pools, mut rows, mut tiles) = (Vec::new(), Vec::new(), 0);
        for pool in numbers.iter().map(|&pool| &self.pools[pool as usize]) {
            rows.extend(pool.slots().map(|(record, slot)| Row {
                record: record as u32,
                slot: (tiles * TILE + slot) as u32,
                weight: self.weights[record],
                ends_cluster: true,
                ends_stratum: None,
            }));
            pools.push((pool, tiles..tiles + pool.tiles.count));
            tiles += pool.tiles.count;
        }
        let Some(sample) = sample else {
            let by_slot = |measure: &Measure| {
                let Measure::Ratio { numerator, denominator, .. } = measure else { return None };
                let mut sums = vec![[[0.0; TILE]; 2]; tiles];
                for row in &rows {
                    let (slot, record) = (row.slot as usize, row.record as usize);
                    let (sums, at) = (&mut sums[slot / TILE], slot % TILE);
                    sums[0][at] += row.weight * numerator[record];
                    sums[1][at] += row.weight * denominator.map_or(0.0, |values| values[record]);
                }
                Some(sums)
            };
            let sums: Vec<_> = measures.iter().map(by_slot).collect();
            let unless_summed = |(measure, sums): (&Measure, &Option<_>)| {
                columns(if sums.is_some() { &[] } else { &rows }, measure)
            };
            let columns = measures.iter().zip(&sums).map(unless_summed).collect();
            return View { pools, numbers, tiles, rows, sums, columns };
        };
        let cluster = |row: &Row| sample.cluster[row.record as usize];
        let stratum = |row: &Row| sample.stratum[cluster(row) as usize];
        // Without clusters any order will do, and slot order reads memory in sequence.
        let has_clusters = sample.stratum.len() != sample.cluster.len();
        rows.sort_by_cached_key(|row| {
            (if has_clusters { cluster(row) } else { stratum(row) }, row.slot)
        });
        for index in 0..rows.len() {
            let (row, next) = (&rows[index], rows.get(index + 1));
            let ends_cluster = next.is_none_or(|next| cluster(next) != cluster(row));
            let ends_stratum =
                next.is_none_or(|next| stratum(next) != stratum(row)).then(|| stratum(row));
            (rows[index].ends_cluster, rows[index].ends_stratum) = (ends_cluster, ends_stratum);
        }
        let columns = measures.iter().map(|measure| columns(&rows, measure)).collect();
        View { pools, numbers, tiles, rows, sums: Vec::new(), columns }
    }
}

fn columns(rows: &[Row], measure: &Measure) -> Vec<[f64; 3]> {
    let (numerator, denominator, count) = match *measure {
        Measure::Ratio { numerator, denominator, count } => (numerator, denominator, count),
        Measure::Ordered { count, .. } => (count, None, count),
    };
    let of_record = |at: usize| [numerator[at], denominator.map_or(0.0, |of| of[at]), count[at]];
    rows.iter().map(|row| of_record(row.record as usize)).collect()
}
