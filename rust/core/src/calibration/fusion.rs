//! Deciding which tables share a block.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::rows::Entry;

/// Sums over patterns are unrolled for up to this many blocks.
pub const MOST_BLOCKS: usize = 6;
/// Blocks with more parts than this would crowd each other out of the first-level cache.
const MOST_PARTS: usize = 256;
/// Pairs of codes are looked up in an array if there can be no more than this many.
const MOST_LISTED: usize = 1 << 16;
/// Records are coded this many at a time, inside the cache.
const STRETCH: usize = 240;

/// Some tables, and which of their distinct rows each record has.
pub struct Fusion {
    pub tables: Vec<u32>,
    pub codes: Vec<u32>,
    /// No code reaches this. Some below it may be unused.
    pub span: usize,
    distinct: usize,
}

impl Fusion {
    /// Both together, unless that makes more than `most` distinct rows.
    fn with(&self, other: &Self, most: usize) -> Option<Self> {
        let is_listed = self.span * other.span <= MOST_LISTED;
        let mut listed = vec![u32::MAX; if is_listed { self.span * other.span } else { 0 }];
        let (mut hashed, mut distinct) = (FxHashMap::default(), 0);
        let mut codes = Vec::with_capacity(self.codes.len());
        for (&a, &b) in self.codes.iter().zip(&other.codes) {
            let pair = a as usize * other.span + b as usize;
            let code =
                if is_listed { &mut listed[pair] } else { hashed.entry(pair).or_insert(u32::MAX) };
            if *code == u32::MAX {
                if distinct == most {
                    return None;
                }
                (*code, distinct) = (distinct as u32, distinct + 1);
            }
            codes.push(*code);
        }
        let tables = [&self.tables[..], &other.tables].concat();
        Some(Self { tables, codes, span: distinct, distinct })
    }

    /// Each code in use, and a record that has it.
    pub fn examples(&self) -> Vec<(usize, usize)> {
        let (mut examples, mut missing) = (vec![usize::MAX; self.span], self.span);
        // The first records mostly show every code, once it is known whether any has nothing.
        missing -= usize::from(!self.codes.chunks(1_024).any(|codes| codes.contains(&0)));
        for (record, &code) in self.codes.iter().enumerate() {
            if examples[code as usize] == usize::MAX {
                (examples[code as usize], missing) = (record, missing - 1);
                if missing == 0 {
                    break;
                }
            }
        }
        examples.into_iter().enumerate().filter(|pair| pair.1 != usize::MAX).collect()
    }
}

/// An entry as whole numbers, to hash or sort by.
pub fn key(&(cell, value): &Entry) -> (u32, u64) {
    (cell, value.to_bits())
}

/// Each table on its own. A piece of row is coded an entry at a time: zero is nothing, a lone one
/// has its cell's place, and only other pieces are hashed.
fn single_tables<R: Iterator<Item = Entry>>(
    records: usize,
    row: &impl Fn(usize) -> R,
    table_of_cell: &[u32],
) -> Vec<Fusion> {
    let (mut tables, mut places) = (Vec::new(), Vec::new());
    for cells in table_of_cell.chunk_by(|a, b| a == b) {
        places.extend((1..=cells.len() as u32).map(|code| ((tables.len() * STRETCH) as u32, code)));
        let (codes, span) = (Vec::with_capacity(records), cells.len() + 1);
        tables.push(Fusion { tables: vec![cells[0]], codes, span, distinct: 0 });
    }
    let (mut longer, mut stretch) = (FxHashMap::default(), vec![[0; STRETCH]; tables.len()]);
    for first in (0..records).step_by(STRETCH) {
        let count = STRETCH.min(records - first);
        let (places, codes) = (&places[..], stretch.as_flattened_mut());
        for (at, record) in (first..first + count).enumerate() {
            row(record).for_each(|entry| {
                let (start, lone) = places[entry.0 as usize];
                let code = &mut codes[start as usize + at];
                *code = match *code == 0 && entry.1 == 1.0 {
                    true => lone,
                    false => longer_code(
                        &mut longer,
                        (*code, entry),
                        &mut tables[start as usize / STRETCH],
                    ),
                };
            });
        }
        for (table, codes) in tables.iter_mut().zip(&mut stretch) {
            table.codes.extend_from_slice(&codes[..count]);
            codes.fill(0);
        }
    }
    tables.iter_mut().for_each(|table| table.distinct = table.examples().len());
    tables
}

/// The code of a piece of `table`'s row, from that of its start and one more entry.
#[inline(never)]
fn longer_code(
    known: &mut FxHashMap<(u32, (u32, u64)), u32>,
    (start, entry): (u32, Entry),
    table: &mut Fusion,
) -> u32 {
    *known.entry((start, key(&entry))).or_insert_with(|| {
        table.span += 1;
        table.span as u32 - 1
    })
}

/// Packs the tables into few blocks, largest first. Tables with a distinct row for most records,
/// such as incomes, gain nothing from fusing, and share the last block. Those whose many rows are
/// made of few distinct entries, as counts of a household's persons are, are left out as loose.
pub fn fuse<R: Iterator<Item = Entry>>(
    records: usize,
    row: &impl Fn(usize) -> R,
    table_of_cell: &[u32],
) -> Vec<Fusion> {
    let room = (records / 16).clamp(16, MOST_PARTS);
    let mut tables = single_tables(records, row, table_of_cell);
    tables.retain(|table| {
        let entries = || {
            let all = table.examples().into_iter().flat_map(|(_, record)| row(record));
            let own = all.filter(|entry| table_of_cell[entry.0 as usize] == table.tables[0]);
            own.map(|entry| key(&entry)).collect::<FxHashSet<_>>().len()
        };
        table.distinct <= room.max(records / 16) || table.distinct <= 2 * entries()
    });
    tables.sort_by_key(|table| std::cmp::Reverse(table.distinct));

    let (varied, tables): (Vec<_>, Vec<_>) =
        tables.into_iter().partition(|table| table.distinct > room.max(records / 4));
    let mut fusions: Vec<Fusion> = Vec::new();
    for table in tables {
        let fits = fusions.iter().enumerate().find_map(|(index, fusion)| {
            Some((index, fusion.with(&table, room.max(fusion.distinct))?))
        });
        match fits {
            Some((index, fused)) => fusions[index] = fused,
            None => fusions.push(table),
        }
    }
    fusions.extend(varied.into_iter().reduce(|a, b| a.with(&b, usize::MAX).unwrap_or(a)));
    if fusions.is_empty() {
        fusions.push(Fusion { tables: Vec::new(), codes: vec![0; records], span: 1, distinct: 1 });
    }
    fusions
}
