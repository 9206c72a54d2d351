//! Most persons meet no event in a year. One hash shows that for eight events at once.
//!
//! An event's draw has two parts: its first seven bits are a byte of that hash, and the rest are
//! only made if those bits leave the draw below a bound on the person's rate.

use rustc_hash::FxHashSet;

use super::model::{Event, Model, Start};
use crate::random::mix;

/// Events to a hash.
pub(super) const LANES: usize = 8;
const LEVELS: f64 = 128.0;
const HIGH_BITS: u64 = 0x8080_8080_8080_8080;
/// With more ages and kinds than this, bounds are kept by age alone.
const MOST_CELLS: usize = 1 << 16;

#[inline]
pub(super) fn hash(salt: u64, id: u32) -> u64 {
    mix([salt.wrapping_add(u64::from(id).wrapping_mul(0x9e37_79b9_7f4a_7c15))])
}

/// Uniform on [0, 1).
#[inline]
pub(super) fn uniform(salt: u64, id: u32) -> f64 {
    ((hash(salt, id) >> 11) as i64) as f64 / (1_u64 << 53) as f64
}

/// Whether the whole draw is at least `rate`, which it is not if the rate is missing.
#[inline]
pub(super) fn escapes(first_bits: u8, rest: f64, rate: f64) -> bool {
    rest >= rate * LEVELS - f64::from(first_bits & 0x7f)
}

/// The high bit of each byte whose draw may be below its bound.
#[inline]
pub(super) fn suspects(draws: u64, bounds: u64) -> u64 {
    !((draws | HIGH_BITS) - bounds) & HIGH_BITS
}

/// For each eight events, a byte each by kind and age: the highest rate in any year and area.
pub(super) struct Screen {
    pub bounds: Vec<Vec<u64>>,
    /// How far apart two kinds are.
    pub stride: usize,
}

impl Screen {
    pub fn new(model: &Model, start: &Start) -> Self {
        let kinds = model.sex_of_kind.len();
        let stride = if kinds * model.ages <= MOST_CELLS { model.ages } else { 0 };
        let bounds = model.events.chunks(LANES).map(|events| {
            let mut bounds = vec![0; (kinds - 1) * stride + model.ages];
            // An aligned event ranks everybody, so it is not screened.
            for (lane, event) in events.iter().enumerate().filter(|(_, e)| e.alignment.is_none()) {
                let (levels, rates) = (levels(event, model, start), &event.rates);
                let distinct: FxHashSet<u32> = rates.by_kind.iter().copied().collect();
                for (at, bound) in bounds.iter_mut().enumerate() {
                    let by_age = &levels[rates.by_age[at % model.ages] as usize..];
                    let level = if stride == 0 {
                        distinct.iter().map(|&kind| by_age[kind as usize]).max().unwrap_or(0)
                    } else {
                        by_age[rates.by_kind[at / model.ages] as usize]
                    };
                    *bound |= u64::from(level) << (8 * lane);
                }
            }
            bounds
        });
        Self { bounds: bounds.collect(), stride }
    }
}

/// For each cell of an event's rates, how many values of the first bits can lead to it.
fn levels(event: &Event, model: &Model, start: &Start) -> Vec<u8> {
    let (rates, mut seen) = (&event.rates, FxHashSet::default());
    let mut highest = vec![0.0_f64; rates.width];
    for &area in start.areas {
        for step in (0..model.years).filter(|&step| seen.insert(rates.first(step, area as usize))) {
            for (most, &rate) in highest.iter_mut().zip(rates.block(step, area as usize)) {
                // A missing rate has to be noticed, so it lets everyone through.
                *most = most.max(if rate.is_nan() { 1.0 } else { rate });
            }
        }
    }
    highest.iter().map(|rate| (rate.min(1.0) * LEVELS).ceil() as u8).collect()
}
