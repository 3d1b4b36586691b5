//! Builds the slots' key tables from the keys of a snapshot.
//!
//! Most snapshots list a slot's keys together. Its table is then built once, at its size, rather
//! than grown a step at a time.

use crate::slot::{Database, Slot};
use crate::store::SlotTables;
use crate::value::{Entry, KeyTable};

/// The lengths of a run from which a table is built at once. A shorter run is not worth it, and a
/// longer one would not fit one chunk.
const RUN_KEYS: std::ops::RangeInclusive<usize> = 8..=384;

/// The key tables of all slots, while a snapshot is read into them.
pub struct TableBuilder {
    by_slot: Vec<SlotTables>,
    /// The latest keys, which all belong to `slot` and `database`, and are not in their table yet.
    run: Vec<Entry>,
    slot: Slot,
    database: Database,
}

#[derive(Debug, thiserror::Error)]
#[error("a key is repeated")]
pub struct DuplicateKey;

impl TableBuilder {
    pub fn new() -> TableBuilder {
        let by_slot = Slot::all().map(|_| SlotTables::default()).collect();
        TableBuilder { by_slot, run: Vec::new(), slot: Slot::FIRST, database: Database::ZERO }
    }

    /// Adds a key. A duplicate may be reported only by a later call, or by `finish`.
    pub fn add(&mut self, database: Database, entry: Entry) -> Result<(), DuplicateKey> {
        let slot = Slot::of_key(entry.key());
        if slot != self.slot || database != self.database || self.run.len() == *RUN_KEYS.end() {
            self.end_run()?;
            self.slot = slot;
            self.database = database;
        }
        self.run.push(entry);
        Ok(())
    }

    /// Returns the tables of each slot.
    pub fn finish(mut self) -> Result<Vec<SlotTables>, DuplicateKey> {
        self.end_run()?;
        Ok(self.by_slot)
    }

    /// Moves the keys of the current run into their slot's table.
    fn end_run(&mut self) -> Result<(), DuplicateKey> {
        let table = self.by_slot[self.slot.index()].get_mut(self.database);
        let mut run = self.run.drain(..);
        if RUN_KEYS.contains(&run.len()) && table.is_empty() {
            *table = KeyTable::from_distinct(run.collect()).ok_or(DuplicateKey)?;
        } else if run.any(|entry| table.put(entry).is_some()) {
            return Err(DuplicateKey);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::util::time::UnixMillis;

    #[test]
    fn runs_of_any_length_give_each_key_once_or_the_repeat() {
        for seed in 0..100 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut keys = Vec::new();
            for _ in 0..random.u8(1..8) {
                let tag = random.u8(..4);
                let len = random.usize(1..1000) >> random.u8(..8);
                keys.extend(
                    (keys.len()..=keys.len() + len).map(|number| format!("{{{tag}}}{number}")),
                );
            }
            let is_sound = random.bool();
            if !is_sound {
                let at = random.usize(..keys.len());
                keys.insert(random.usize(at..=keys.len().min(at + 20)), keys[at].clone());
            }
            let deadline = |key: &str| Some(UnixMillis(key.len() as u64));
            let entry = |key: &String| Entry::with_bytes(key.as_bytes(), b"v", deadline(key));
            let mut tables = TableBuilder::new();
            let added = keys.iter().try_for_each(|key| tables.add(Database::ZERO, entry(key)));
            let tables = added.and_then(|()| tables.finish());
            assert_eq!(tables.is_ok(), is_sound, "seed {seed}");
            let Ok(tables) = tables else { continue };

            let mut model = BTreeMap::<_, Vec<_>>::new();
            for key in &keys {
                model.entry(Slot::of_key(key.as_bytes()).index()).or_default().push(key);
            }
            assert_eq!(tables.iter().map(SlotTables::len).sum::<usize>(), keys.len());
            for (slot, keys) in model {
                let table = tables[slot].get(Database::ZERO);
                assert!(keys.iter().all(|key| table.get(key.as_bytes()).is_some()), "seed {seed}");
                let earliest = keys.iter().filter_map(|key| deadline(key)).min();
                assert_eq!(Some(table.earliest_deadline()), earliest, "seed {seed}");
            }
        }
    }
}
