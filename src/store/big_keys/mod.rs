//! The names of the largest keys, which the write API keeps up to date.
//!
//! Sizes fall into classes, eight to each doubling, and a write matters only if its key changes
//! class. A leaderboard lists a bounded number of keys. When it overflows, its floor rises to the
//! class that it drops, so it always has every key above its floor. Only if most of those keys then
//! shrink or go must the slots be searched for the next largest.

mod search;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use parking_lot::Mutex;

pub use self::search::BigKeySearch;
use crate::slot::{Database, Slot};
use crate::value::Entry;

/// The longest key or hash tag that is tracked by name, which bounds the memory for names. A longer
/// one counts only toward its slot.
pub const MAX_NAME_BYTES: usize = 1024;
/// The number of pairs of leaderboards. Slots are spread over them, so that writers seldom contend.
const GROUPS: usize = 16;
/// The number of keys that one leaderboard holds.
const CAPACITY: usize = 128;
/// The smallest size that is listed. Reaching either amount is enough.
const MIN_SIZE: Size = Size { bytes: 4096, elements: 128, has_field_deadlines: false };
/// The floor of a leaderboard that takes no keys.
const CLOSED: u32 = u32::MAX;

/// The largest keys of a node, by bytes and by elements.
#[derive(Default)]
pub struct BigKeys {
    /// For each group of slots, one leaderboard for bytes and one for elements.
    groups: [[Leaderboard; 2]; GROUPS],
    is_off: AtomicBool,
}

/// The size of one key. A missing key has the default size.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Size {
    pub bytes: usize,
    pub elements: usize,
    /// Whether the key counts among its slot's hashes that have fields with deadlines.
    pub has_field_deadlines: bool,
}

#[derive(Default)]
#[repr(align(64))]
struct Leaderboard {
    /// The size class above which every key is listed.
    floor: AtomicU32,
    listed: Mutex<Vec<BigKey>>,
}

struct BigKey {
    class: u32,
    name: BigKeyName,
}

/// Says which key a listed one is.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct BigKeyName {
    pub slot: Slot,
    pub database: Database,
    pub key: Box<[u8]>,
}

impl BigKeys {
    #[inline]
    pub fn is_on(&self) -> bool {
        !self.is_off.load(Relaxed)
    }

    /// Turns the tracking on or off. After it is turned on, `reopen` asks for a search of all
    /// slots.
    pub fn switch(&self, on: bool) {
        self.is_off.store(!on, Relaxed);
        if on {
            return;
        }
        for board in self.groups.iter().flatten() {
            let mut listed = board.listed.lock();
            listed.clear();
            board.floor.store(CLOSED, Relaxed);
        }
    }

    /// Records a change of a key's size. The caller must hold the slot's lock.
    #[inline]
    pub fn note<'k>(
        &self,
        slot: Slot,
        database: Database,
        key: impl FnOnce() -> &'k [u8],
        old: Size,
        new: Size,
    ) {
        if (old.is_listable() || new.is_listable()) && old.classes() != new.classes() {
            self.reclassify(slot, database, key(), old, new);
        }
    }

    fn reclassify(&self, slot: Slot, database: Database, key: &[u8], old: Size, new: Size) {
        let changes = old.classes().into_iter().zip(new.classes());
        for (board, (old, new)) in self.boards(slot).iter().zip(changes) {
            if old != new && old.max(new) >= board.floor.load(Relaxed) {
                board.update(slot, database, key, new);
            }
        }
    }

    /// Removes all keys that a database has in a slot.
    pub fn forget(&self, slot: Slot, database: Database) {
        for board in self.boards(slot) {
            board.listed.lock().retain(|big_key| !big_key.name.is_in(slot, database));
        }
    }

    /// Returns the listed keys, sorted by slot.
    pub fn names(&self) -> Vec<BigKeyName> {
        let mut names = Vec::new();
        for board in self.groups.iter().flatten() {
            names.extend(board.listed.lock().iter().map(|big_key| big_key.name.clone()));
        }
        names.sort_unstable();
        names.dedup();
        names
    }

    /// Resets the floor of each leaderboard that has lost most of its keys, and returns their slots
    /// in order. The caller must `note` each key of those slots as new.
    pub fn reopen(&self) -> Vec<Slot> {
        let mut needs_search = [false; GROUPS];
        for (group, boards) in self.groups.iter().enumerate() {
            for board in boards {
                let listed = board.listed.lock();
                if self.is_on() && listed.len() < CAPACITY / 4 {
                    let old_floor = board.floor.swap(0, Relaxed);
                    needs_search[group] |= old_floor > 0;
                }
            }
        }
        Slot::all().filter(|slot| needs_search[slot.index() % GROUPS]).collect()
    }

    fn boards(&self, slot: Slot) -> &[Leaderboard; 2] {
        &self.groups[slot.index() % GROUPS]
    }
}

impl BigKeyName {
    fn is_in(&self, slot: Slot, database: Database) -> bool {
        self.slot == slot && self.database == database
    }
}

impl Leaderboard {
    /// Adds, updates or removes a key whose size class is now `class`.
    fn update(&self, slot: Slot, database: Database, key: &[u8], class: u32) {
        let mut listed = self.listed.lock();
        let floor = self.floor.load(Relaxed);
        let belongs = class > 0 && class >= floor && key.len() <= MAX_NAME_BYTES;
        let is_same = |other: &BigKey| other.name.is_in(slot, database) && *other.name.key == *key;
        match listed.iter().position(is_same) {
            Some(at) if belongs => listed[at].class = class,
            Some(at) => {
                listed.swap_remove(at);
            }
            None if belongs && (class > floor || listed.len() < CAPACITY) => {
                listed.push(BigKey { class, name: BigKeyName { slot, database, key: key.into() } });
            }
            None => {}
        }
        if listed.len() > CAPACITY {
            let least = (0..listed.len()).min_by_key(|&at| listed[at].class).unwrap_or(0);
            self.floor.store(listed.swap_remove(least).class, Relaxed);
        }
    }
}

impl Size {
    #[inline]
    pub fn of(entry: &Entry) -> Size {
        Size {
            bytes: entry.memory_bytes(),
            elements: entry.elements(),
            has_field_deadlines: entry.has_field_deadlines(),
        }
    }

    #[inline]
    fn is_listable(self) -> bool {
        self.bytes >= MIN_SIZE.bytes || self.elements >= MIN_SIZE.elements
    }

    /// Returns the size classes for bytes and for elements. A class is the exponent and the first
    /// three bits of the amount as a float, or 0 for an amount that is too small to list.
    #[inline]
    fn classes(self) -> [u32; 2] {
        [(self.bytes, MIN_SIZE.bytes), (self.elements, MIN_SIZE.elements)].map(|(amount, least)| {
            if amount < least { 0 } else { (amount as isize as f32).to_bits() >> 20 }
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn the_largest_keys_are_listed_whatever_grows_shrinks_and_goes() {
        for seed in 0..12 {
            let mut random = fastrand::Rng::with_seed(seed);
            let big_keys = BigKeys::default();
            let slots = [1, 40][seed as usize % 2];
            let slot = |key: u16| Slot::new(key % slots).unwrap();
            let mut model = BTreeMap::<u16, Size>::new();
            for round in 0..30 {
                let greatest = 1 << random.u32(11..26);
                for _ in 0..2000 {
                    let key = random.u16(..3000);
                    let bytes = random.usize(..greatest);
                    let new =
                        Size { bytes, elements: random.usize(..=bytes / 50), ..Size::default() };
                    let old = model.insert(key, new).unwrap_or_default();
                    let name = key.to_le_bytes();
                    big_keys.note(slot(key), Database::ZERO, || &name, old, new);
                }
                if round % 7 == 3 {
                    model.retain(|&key, _| slot(key) != Slot::FIRST);
                    big_keys.forget(Slot::FIRST, Database::ZERO);
                }
                big_keys.switch(round % 11 != 5);
                big_keys.switch(true);
                let discarded = big_keys.reopen();
                for (key, &size) in
                    model.iter().filter(|(key, _)| discarded.binary_search(&slot(**key)).is_ok())
                {
                    let name = key.to_le_bytes();
                    big_keys.note(slot(*key), Database::ZERO, || &name, Size::default(), size);
                }

                let names = big_keys.names();
                assert!(names.len() <= 2 * GROUPS * CAPACITY);
                let listed = names
                    .iter()
                    .map(|BigKeyName { key, .. }| model[&u16::from_le_bytes([key[0], key[1]])]);
                for board in 0..2 {
                    let top = |sizes: Vec<Size>| {
                        let mut classes: Vec<_> =
                            sizes.iter().map(|size| size.classes()[board]).collect();
                        classes.sort_unstable();
                        classes
                            .into_iter()
                            .rev()
                            .take(CAPACITY / 4)
                            .filter(|&class| class > 0)
                            .collect::<Vec<_>>()
                    };
                    assert_eq!(
                        top(listed.clone().collect()),
                        top(model.values().copied().collect()),
                        "seed {seed}"
                    );
                }
            }
        }
    }
}
