//! The last few households: a search for rows that add up to just what is left.
//!
//! Some household must go in the open cell that has the fewest candidates, so each of those is tried.
//! It closes cells, which rules other candidates out, and the endings that keep the most are followed
//! first. All of that is logic on bits, and far cheaper than a step of the beam.

use std::cmp::Reverse;
use std::ops::Range;

use super::counts::Counts;
use super::outlook::ticks;
use crate::lanes::vectorized;

/// A bit for each unit that is left to supply. A cell's units are adjacent, and go from the top.
type Units = u128;
pub const MOST_UNITS: usize = Units::BITS as usize;
/// A bit for each candidate.
type Bits = super::bits::Bits<{ MOST_CANDIDATES / 64 }>;
pub const MOST_CANDIDATES: usize = 1_024;
/// The open cells that are compared, to find the one with the fewest candidates.
const COMPARED: usize = 6;

/// What is left after one more household.
#[derive(Clone, Copy, Default)]
struct Ending {
    left: Units,
    /// How rare the cells supplied so far are, in ticks.
    rarity: i32,
    /// About the logarithm of the ways to finish, in ticks.
    value: i32,
    parent: u32,
    candidate: u32,
}

struct Candidate {
    /// Its entries of [`Cover::layers`].
    layers: Range<usize>,
    rarity: i32,
}

pub struct Cover {
    all: Units,
    /// The lowest and the highest unit of every cell. The scarcest cells come first.
    firsts: Units,
    lasts: Units,
    /// For each unit, the candidates that need it, and so do not fit once it has gone.
    needed_by: Vec<Bits>,
    everyone: Bits,
    candidates: Vec<Candidate>,
    /// The units of the cells where a candidate has at least one, at least two, and so on.
    layers: Vec<Units>,
}

impl Cover {
    /// `left` has at most [`MOST_UNITS`] in all, and is `None` for a cell that may take any number.
    /// Each of `patterns` fits in it.
    pub fn new(counts: &Counts, left: &[Option<usize>], patterns: &[u32]) -> Self {
        let mut offered = vec![0_u32; left.len()];
        for (cell, _) in patterns.iter().flat_map(|&pattern| counts.row(pattern)) {
            offered[cell] += 1;
        }
        let units = |(cell, left): (usize, &Option<usize>)| Some((cell, left.filter(|&n| n > 0)?));
        let mut open: Vec<(usize, usize)> = left.iter().enumerate().filter_map(units).collect();
        open.sort_by_key(|&(cell, _)| offered[cell]);
        let mut cover = Self {
            all: 0,
            firsts: 0,
            lasts: 0,
            needed_by: vec![Bits::default(); MOST_UNITS],
            everyone: Bits::default(),
            candidates: Vec::new(),
            layers: Vec::new(),
        };
        let (mut units_of, mut first) = (vec![0; left.len()], 0);
        for (cell, units) in open {
            units_of[cell] = (Units::MAX >> (MOST_UNITS - units)) << first;
            cover.all |= units_of[cell];
            cover.firsts |= 1 << first;
            first += units;
            cover.lasts |= 1 << (first - 1);
        }
        let rarities: Vec<i32> =
            offered.iter().map(|&n| -i32::from(ticks(f64::from(n + 1)))).collect();
        for (place, &pattern) in patterns.iter().enumerate() {
            let (start, mut rarity) = (cover.layers.len(), 0);
            for (cell, count) in counts.row(pattern).filter(|entry| units_of[entry.0] != 0) {
                rarity += rarities[cell] * i32::from(count);
                let (units, count) = (units_of[cell], count as usize);
                cover.layers.resize(cover.layers.len().max(start + count), 0);
                cover.layers[start..start + count].iter_mut().for_each(|layer| *layer |= units);
                let needed_by = &mut cover.needed_by[units.trailing_zeros() as usize..][..count];
                needed_by.iter_mut().for_each(|needed_by| needed_by.set(place));
            }
            cover.candidates.push(Candidate { layers: start..cover.layers.len(), rarity });
            cover.everyone.set(place);
        }
        cover
    }

    /// The places of `count` different candidates that supply every unit, or else all but one. About
    /// `tries` candidates are tried for each place.
    pub fn find(&self, count: usize, tries: usize) -> Option<Vec<usize>> {
        vectorized(
            #[inline(always)]
            || {
                let mut steps = vec![vec![Ending { left: self.all, ..Ending::default() }]];
                let mut fitting = vec![self.everyone];
                for to_come in (2..count).rev() {
                    let (endings, parents) =
                        (self.grow(steps.last()?, &fitting, to_come, tries), steps.last()?);
                    let mut next = Vec::with_capacity(endings.len());
                    for ending in &endings {
                        let parent = ending.parent as usize;
                        next.push(
                            self.still_fitting(
                                &fitting[parent],
                                parents[parent].left & !ending.left,
                            ),
                        );
                        next.last_mut()?.clear(ending.candidate as usize);
                    }
                    steps.push(endings);
                    fitting = next;
                }
                let lineage = |mut at: usize| {
                    steps[1..].iter().rev().map(move |step| {
                        let ending = step[at];
                        at = ending.parent as usize;
                        ending.candidate as usize
                    })
                };
                let mut near = None;
                for (at, (ending, fitting)) in steps.last()?.iter().zip(&fitting).enumerate() {
                    let unused = |place: usize| lineage(at).all(|other| other != place);
                    match self.last_two(ending.left, fitting, near.is_none()) {
                        Some((pair, true)) => return Some(lineage(at).chain(pair).collect()),
                        Some((pair, false)) if unused(pair[1]) => near = Some((at, pair)),
                        _ => {}
                    }
                }
                near.map(|(at, pair)| lineage(at).chain(pair).collect())
            },
        )
    }

    /// The most promising endings that follow `parents`, the best first.
    #[inline(always)]
    fn grow(
        &self,
        parents: &[Ending],
        fitting: &[Bits],
        to_come: usize,
        tries: usize,
    ) -> Vec<Ending> {
        let (mut endings, mut tried, mut grown) = (Vec::new(), 0, 0);
        for (parent, (before, fitting)) in (0..).zip(parents.iter().zip(fitting)) {
            self.in_scarcest(fitting, before.left).each(
                #[inline(always)]
                |place| {
                    let left = self.after(before.left, place);
                    let kept = self.still_fitting(fitting, before.left & !left).count();
                    let rarity = before.rarity + self.candidates[place].rarity;
                    let value = rarity + to_come as i32 * i32::from(ticks(f64::from(kept + 1)));
                    if kept > 0 && left != 0 {
                        endings.push(Ending {
                            left,
                            rarity,
                            value,
                            parent,
                            candidate: place as u32,
                        });
                    }
                    tried += 1;
                },
            );
            (tried, grown) = (tried + COMPARED / 2, grown + 1);
            if tried >= tries {
                break;
            }
        }
        // The next step has somewhat fewer tries for each parent.
        let wanted = 3 * tries * grown / (2 * tried.max(1)) + 1;
        if endings.len() > wanted {
            endings.select_nth_unstable_by_key(wanted, |ending| Reverse(ending.value));
            endings.truncate(wanted);
        }
        endings.sort_unstable_by_key(|ending| (Reverse(ending.value), ending.left as u64));
        endings.dedup_by_key(|ending| ending.left);
        endings
    }

    /// Two candidates that supply what is `left`, and whether exactly. With `may_miss`, the second may
    /// have one unit in the wrong cell.
    #[inline(always)]
    fn last_two(&self, left: Units, fitting: &Bits, may_miss: bool) -> Option<([usize; 2], bool)> {
        let mut found = None;
        (if may_miss { *fitting } else { self.in_scarcest(fitting, left) }).each(
            #[inline(always)]
            |first| {
                let left = self.after(left, first);
                let [mut whole, mut nearly] = [*fitting, self.everyone];
                let mut all = self.everyone;
                each_unit(
                    left,
                    #[inline(always)]
                    |unit| {
                        if may_miss {
                            nearly = nearly.and(&self.needed_by[unit]).or(&all);
                        }
                        all = all.and(&self.needed_by[unit]);
                    },
                );
                whole = whole.and(&all);
                let seconds = if may_miss { nearly } else { whole };
                if seconds.count() > 0 {
                    seconds.each(|second| {
                        if second != first && self.mass(second) == left.count_ones() {
                            let is_exact = whole.has(second);
                            if is_exact || found.is_none() {
                                found = Some(([first, second], is_exact));
                            }
                        }
                    });
                }
            },
        );
        found
    }

    /// How many units a candidate supplies.
    fn mass(&self, place: usize) -> u32 {
        let layers = &self.layers[self.candidates[place].layers.clone()];
        layers.iter().map(|layer| (layer & self.firsts).count_ones()).sum()
    }

    #[inline(always)]
    fn after(&self, mut left: Units, place: usize) -> Units {
        for &cells in &self.layers[self.candidates[place].layers.clone()] {
            left &= !cells | ((left >> 1) & !self.lasts);
        }
        left
    }

    #[inline(always)]
    fn still_fitting(&self, fitting: &Bits, gone: Units) -> Bits {
        let mut fitting = *fitting;
        each_unit(
            gone,
            #[inline(always)]
            |unit| fitting.remove(&self.needed_by[unit]),
        );
        fitting
    }

    /// The candidates in the open cell that has the fewest, among those that began with the fewest.
    #[inline(always)]
    fn in_scarcest(&self, fitting: &Bits, left: Units) -> Bits {
        let (mut open, mut scarcest) = (left & self.firsts, (u32::MAX, 0));
        for _ in 0..COMPARED.min(open.count_ones() as usize) {
            let unit = open.trailing_zeros() as usize;
            scarcest = scarcest.min((fitting.and(&self.needed_by[unit]).count(), unit));
            open &= open - 1;
        }
        fitting.and(&self.needed_by[scarcest.1])
    }
}

#[inline(always)]
fn each_unit(units: Units, mut visit: impl FnMut(usize)) {
    for first in [0, 64] {
        let mut word = (units >> first) as u64;
        while word != 0 {
            visit(first + word.trailing_zeros() as usize);
            word &= word - 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::calibration::{Patterns, households};

    #[test]
    fn an_ending_that_exists_is_found_and_none_misses_by_more_than_one_unit() {
        let (rows, tables) = households(40);
        let rows: Vec<_> = rows.iter().map(Vec::as_slice).collect();
        let counts = Counts::new(&Patterns::new(&rows, &tables, true), &[1.0; 40]).unwrap();
        let sum = |patterns: &[u32]| {
            let mut totals = vec![0; tables.len()];
            let entries = patterns.iter().flat_map(|&pattern| counts.row(pattern));
            entries.for_each(|(cell, count)| totals[cell] += count as usize);
            totals
        };
        // The first cell stands for the size here, so some patterns have no count at all.
        let counted = counts.all.patterns.iter().filter(|&&p| !counts.codes(p).is_empty());
        let counted: Vec<u32> = counted.copied().collect();
        for (planted, is_offered) in counted.chunks_exact(5).flat_map(|p| [(p, true), (p, false)]) {
            let wanted = sum(planted);
            let fits = |&pattern: &u32| sum(&[pattern]).iter().zip(&wanted).all(|(a, b)| a <= b);
            let mut offered: Vec<u32> = counted.iter().copied().filter(fits).collect();
            offered.retain(|&pattern| is_offered || pattern != planted[0]);
            let left: Vec<_> = wanted.iter().copied().map(Some).collect();
            let found = Cover::new(&counts, &left, &offered).find(5, 1_000_000);
            let error = found.map(|places| {
                let totals = sum(&places.iter().map(|&place| offered[place]).collect::<Vec<_>>());
                totals.iter().zip(&wanted).map(|(a, b)| a.abs_diff(*b)).sum::<usize>()
            });
            assert!(if is_offered { error == Some(0) } else { error.unwrap_or(0) <= 2 });
        }
    }
}
