//! Deciding which tables share a block.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::rows::Entry;

/// Sums over patterns are unrolled for up to this many blocks.
pub const MOST_BLOCKS: usize = 6;
/// Blocks with more parts than this would crowd each other out of the first-level cache.
const MOST_PARTS: usize = 256;
/// Pairs of codes are looked up in an array if there can be no more than this many.
const MOST_LISTED: usize = 1 << 16;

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
        let mut examples = vec![usize::MAX; self.span];
        for (record, &code) in self.codes.iter().enumerate() {
            examples[code as usize] = record;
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
        places.extend((1..=cells.len() as u32).map(|code| (tables.len(), code)));
        tables.push(Fusion {
            tables: vec![cells[0]],
            codes: vec![0; records],
            span: cells.len() + 1,
            distinct: 0,
        });
    }
    let mut longer = FxHashMap::default();
    for record in 0..records {
        for entry in row(record) {
            let (table, lone) = places[entry.0 as usize];
            let Fusion { codes, span, .. } = &mut tables[table];
            let code = &mut codes[record];
            *code = match *code == 0 && entry.1 == 1.0 {
                true => lone,
                false => *longer.entry((*code, key(&entry))).or_insert_with(|| {
                    *span += 1;
                    *span as u32 - 1
                }),
            };
        }
    }
    tables.iter_mut().for_each(|table| table.distinct = table.examples().len());
    tables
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
