//! Estimates the sizes of a slot's hash tags. That is done on demand, so that writes pay nothing.
//!
//! A slot's keys and bytes are exact, and so are those of its big keys. The rest is shared out by a
//! sample. The table's order is that of a seeded hash, so its first entries are a random one.

use ahash::{HashMap, HashSet};

use super::row::{Measure, Row};
use crate::slot::{Slot, hash_tag};
use crate::store::{BigKeyName, MAX_NAME_BYTES, SlotTables};
use crate::value::{Entry, KeyTable};

const SAMPLED_KEYS: usize = 2048;

#[derive(Default)]
struct TagSize {
    keys: f64,
    bytes: f64,
}

/// Returns a row with the keys and bytes of each hash tag in the slot, and the number of keys
/// examined.
pub fn size_tags<'a>(
    slot: Slot,
    tables: &'a SlotTables,
    big_keys: impl Iterator<Item = &'a BigKeyName> + Clone,
) -> (Vec<Row>, usize) {
    let mut tags = HashMap::default();
    let mut examined = 0;
    for (database, table) in tables.iter() {
        let names = big_keys.clone().filter(|name| name.database == database);
        examined += add_sizes(table, names.map(|name| &*name.key), &mut tags);
    }
    let rows = tags.into_iter().map(|(tag, size)| {
        let mut row = Row::new(tag, slot);
        row[Measure::Keys] = size.keys.round() as u64;
        row[Measure::Bytes] = size.bytes.round() as u64;
        row
    });
    (rows.collect(), examined)
}

/// Adds the tags of one table to `tags`, and returns the number of keys examined.
fn add_sizes<'a>(
    table: &'a KeyTable,
    big_keys: impl Iterator<Item = &'a [u8]>,
    tags: &mut HashMap<&'a [u8], TagSize>,
) -> usize {
    let big: Vec<_> = big_keys.filter_map(|key| table.get(key)).collect();
    let names: HashSet<_> = big.iter().map(|entry| entry.key()).collect();
    let others = table.iter().filter(|entry| !names.contains(entry.key()));
    let sample: Vec<_> = others.take(SAMPLED_KEYS).collect();
    let bytes =
        |entries: &[&Entry]| entries.iter().map(|entry| entry.memory_bytes()).sum::<usize>();
    let key_scale = (table.len() - big.len()) as f64 / sample.len() as f64;
    let byte_scale = (table.memory_bytes() - bytes(&big)) as f64 / bytes(&sample) as f64;

    for (entries, key_scale, byte_scale) in [(&big, 1.0, 1.0), (&sample, key_scale, byte_scale)] {
        for entry in entries {
            if let Some(tag) = hash_tag(entry.key()).filter(|tag| tag.len() <= MAX_NAME_BYTES) {
                let size = tags.entry(tag).or_default();
                size.keys += key_scale;
                size.bytes += byte_scale * entry.memory_bytes() as f64;
            }
        }
    }
    big.len() + sample.len()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::skew::row::rank;
    use crate::slot::Database;

    #[test]
    fn tags_share_a_large_slot_and_a_big_key_counts_exactly() {
        let entry = |key: String, len| Entry::with_bytes(key.as_bytes(), &vec![0; len], None);
        let small = (0..60_000).map(|it| entry(format!("{{{}}}{it:06}", ["a", "b"][it % 2]), 200));
        let table: KeyTable = small.chain([entry("{b}big".into(), 20_000_000)]).collect();
        let mut tables = SlotTables::default();
        *tables.get_mut(Database::ZERO) = table.clone();
        let big_keys = [&b"{b}big"[..], b"gone"].map(|key| BigKeyName {
            slot: Slot::FIRST,
            database: Database::ZERO,
            key: key.into(),
        });
        let (rows, examined) = size_tags(Slot::FIRST, &tables, big_keys.iter());
        assert_eq!(examined, SAMPLED_KEYS + 1);
        let rows = rank(rows, Measure::Bytes, 9);
        let half = (table.memory_bytes() as u64 - 20_000_000) / 2;
        assert_eq!(rows.iter().map(|row| &*row.name).collect::<Vec<_>>(), [b"b", b"a"]);
        assert!(rows[0][Measure::Bytes].abs_diff(20_000_000 + half) < half / 8);
        assert!(rows[1][Measure::Keys].abs_diff(30_000) < 30_000 / 8);
    }
}
