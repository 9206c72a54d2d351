//! What the survey offers one area: its first draw, and the records behind the final patterns.

use std::sync::OnceLock;

use super::columns::Columns;
use super::counts::Counts;
use super::draw::{fit_into, independent, systematic};
use super::request::{Options, Start};
use super::state::VACANT;
use crate::calibration::{Patterns, Pool};
use crate::random::Stream;

/// A weight this close to a whole number is that number.
const WHOLE: f64 = 1e-6;
/// The most parts that are worth pricing at every step.
const MOST_PRICED: usize = 1_200;

/// A pool's records, listed pattern by pattern.
pub struct Members {
    offsets: Vec<usize>,
    records: Vec<u32>,
    weights: Vec<f64>,
    /// What each pattern adds to an area's size.
    sizes: Vec<f64>,
    /// Whether some add more or less than one.
    pub resizes: bool,
    /// Only where the patterns have loose parts, or too many to price them all at every step.
    pub columns: Option<Columns>,
    counts: OnceLock<Option<Counts>>,
}

impl Members {
    pub fn new(pool: &Pool, weights: &[f64]) -> Self {
        let mut listed: Vec<(u32, usize)> =
            pool.patterns.of_record.iter().copied().zip(pool.records.iter().copied()).collect();
        listed.retain(|&(_, record)| weights[record] > 0.0);
        listed.sort_by_key(|&(pattern, _)| pattern);
        let patterns = 0..pool.weights.len();
        let size = |pattern| pool.patterns.row(pattern).find(|e| e.0 == 0).map_or(0.0, |e| e.1);
        let sizes: Vec<f64> = patterns.clone().map(size).collect();
        let resizes = sizes.iter().any(|&size| size != 1.0);
        let is_varied = pool.patterns.parts.len() > MOST_PRICED || pool.patterns.width().is_none();
        Self {
            columns: if is_varied && !resizes { Columns::new(&pool.patterns) } else { None },
            offsets: (0..=patterns.end)
                .map(|pattern| listed.partition_point(|member| (member.0 as usize) < pattern))
                .collect(),
            records: listed.iter().map(|&(_, record)| record as u32).collect(),
            weights: listed.iter().map(|&(_, record)| weights[record]).collect(),
            resizes,
            sizes,
            counts: OnceLock::new(),
        }
    }

    /// What a rebuild needs, if one can be made. Most pools are never asked.
    pub fn counts(&self, patterns: &Patterns) -> Option<&Counts> {
        let of_pattern = |at: usize| self.weights[self.of(at)].iter().sum();
        let weights = || (0..patterns.len()).map(of_pattern).collect::<Vec<f64>>();
        let counts = || if self.resizes { None } else { Counts::new(patterns, &weights()) };
        self.counts.get_or_init(counts).as_ref()
    }

    fn of(&self, pattern: usize) -> std::ops::Range<usize> {
        self.offsets[pattern]..self.offsets[pattern + 1]
    }
}

pub struct Supply<'a> {
    members: &'a Members,
    start: Start,
    /// Each pattern's calibrated weight over its design weight.
    factors: Vec<f64>,
    /// The households of each pattern that are in for good. Empty unless weights are being rounded.
    pub kept: Vec<u32>,
    /// How likely each pattern is to fill a slot, and how many slots it can fill.
    pub weights: Vec<f64>,
    pub room: Vec<u32>,
    slots: usize,
}

impl<'a> Supply<'a> {
    pub fn new(
        pool: &Pool,
        members: &'a Members,
        factors: Vec<f64>,
        size: f64,
        options: &Options,
    ) -> Self {
        let mut weights = pool.weights.clone();
        let uses = options.max_uses.unwrap_or(u32::MAX);
        let ends = members.offsets.windows(2);
        let mut room: Vec<u32> =
            ends.map(|at| uses.saturating_mul((at[1] - at[0]) as u32)).collect();
        let (mut kept, mut unfilled) = (Vec::new(), size);
        match options.start {
            Start::Random => {}
            Start::Calibrated => weights.iter_mut().zip(&factors).for_each(|(w, f)| *w *= f),
            Start::Rounded => {
                kept.resize(weights.len(), 0);
                for (pattern, factor) in factors.iter().enumerate() {
                    (weights[pattern], room[pattern]) = (0.0, 0);
                    for weight in &members.weights[members.of(pattern)] {
                        let (whole, rest) = split(weight * factor);
                        kept[pattern] += whole;
                        weights[pattern] += rest;
                        room[pattern] += u32::from(rest > 0.0);
                    }
                    unfilled -= f64::from(kept[pattern]) * members.sizes[pattern];
                }
            }
        }
        let mut slots = unfilled.max(0.0);
        if members.resizes && slots > 0.0 {
            let mass = crate::dense::dot(&weights, &members.sizes).max(f64::MIN_POSITIVE);
            slots = (slots * weights.iter().sum::<f64>() / mass).max(1.0);
        }
        Self {
            members,
            start: options.start,
            factors,
            kept,
            weights,
            room,
            slots: slots.round() as usize,
        }
    }

    /// A first selection. Every call gives the same number of slots.
    pub fn draw(&self, rng: &mut Stream) -> Vec<u32> {
        let draw = if self.start == Start::Random { independent } else { systematic };
        let mut households = draw(&self.weights, self.slots, rng);
        fit_into(&mut households, self.slots, &self.weights, &self.room, rng);
        let spare = if self.members.resizes { 4 + self.slots / 8 } else { 0 };
        households.resize(self.slots + spare, VACANT);
        households
    }

    /// Shares each pattern's households among its records: `(record, count)`, by record.
    pub fn records(&self, households: &mut [u32], rng: &mut Stream) -> Vec<(u32, u32)> {
        let Members { records, weights, .. } = self.members;
        let mut chosen = Vec::with_capacity(households.len());
        for pattern in (0..self.kept.len()).filter(|&pattern| self.kept[pattern] > 0) {
            let whole = |at: usize| (records[at], split(weights[at] * self.factors[pattern]).0);
            chosen.extend(self.members.of(pattern).map(whole).filter(|record| record.1 > 0));
        }
        households.sort_unstable();
        for alike in households.chunk_by(|a, b| a == b).filter(|alike| alike[0] != VACANT) {
            let (pattern, count) = (alike[0] as usize, alike.len());
            let span = self.members.of(pattern);
            if span.len() == 1 {
                chosen.push((records[span.start], count as u32));
                continue;
            }
            let mut shares = weights[span.clone()].to_vec();
            let mut room = vec![self.room[pattern] / span.len() as u32; span.len()];
            if self.start == Start::Rounded {
                shares
                    .iter_mut()
                    .for_each(|share| *share = split(*share * self.factors[pattern]).1);
                room = shares.iter().map(|&rest| u32::from(rest > 0.0)).collect();
            }
            let mut drawn = systematic(&shares, count, rng);
            fit_into(&mut drawn, count, &shares, &room, rng);
            let runs = drawn.chunk_by(|a, b| a == b);
            chosen
                .extend(runs.map(|run| (records[span.start + run[0] as usize], run.len() as u32)));
        }
        chosen.sort_unstable();
        let runs = chosen.chunk_by(|a, b| a.0 == b.0);
        runs.map(|run| (run[0].0, run.iter().map(|record| record.1).sum())).collect()
    }
}

/// A weight's whole part, and the rest.
fn split(weight: f64) -> (u32, f64) {
    let whole = (weight + WHOLE) as u32;
    let rest = weight - f64::from(whole);
    (whole, if rest < WHOLE { 0.0 } else { rest })
}
