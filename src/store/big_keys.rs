//! The names of the largest keys, kept up to date by the write door.
//!
//! Sizes fall into classes, eight to a doubling, and a write matters only if its key changes class.
//! A *board* lists a bounded number of keys. When it overflows, its floor rises to the class that
//! it drops, so it always has every key above its floor. Only if most of those then go must the
//! slots be searched for the next largest.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use parking_lot::Mutex;

use crate::slot::Slot;
use crate::value::Entry;

/// A key or a tag with a longer name counts only toward its slot, which bounds the memory for names.
pub const MAX_NAME_BYTES: usize = 1024;
/// Slots are spread over so many pairs of boards, so that writers seldom meet.
const GROUPS: usize = 16;
const CAPACITY: usize = 128;
/// A key is listed from either of these on.
const LEAST: Size = Size { bytes: 4096, elements: 128 };
/// The floor of a board that takes no keys.
const CLOSED: u32 = u32::MAX;

#[derive(Default)]
pub struct BigKeys {
    /// One for bytes, and one for elements.
    groups: [[Board; 2]; GROUPS],
    is_off: AtomicBool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Size {
    pub bytes: usize,
    pub elements: usize,
}

#[derive(Default)]
#[repr(align(64))]
struct Board {
    floor: AtomicU32,
    listed: Mutex<Vec<Listed>>,
}

struct Listed {
    class: u32,
    slot: Slot,
    key: Box<[u8]>,
}

impl BigKeys {
    #[inline]
    pub fn is_on(&self) -> bool {
        !self.is_off.load(Relaxed)
    }

    pub fn switch(&self, on: bool) {
        self.is_off.store(!on, Relaxed);
        for board in self.groups.iter().flatten().filter(|_| !on) {
            let mut listed = board.listed.lock();
            listed.clear();
            board.floor.store(CLOSED, Relaxed);
        }
    }

    /// Comes under the slot's lock. A missing key has the default size.
    #[inline]
    pub fn note<'k>(&self, slot: Slot, key: impl FnOnce() -> &'k [u8], old: Size, new: Size) {
        if (old.is_listable() || new.is_listable()) && old.classes() != new.classes() {
            self.reclassify(slot, key(), old, new);
        }
    }

    fn reclassify(&self, slot: Slot, key: &[u8], old: Size, new: Size) {
        let changes = old.classes().into_iter().zip(new.classes());
        for (board, (old, new)) in self.boards(slot).iter().zip(changes) {
            if old != new && old.max(new) >= board.floor.load(Relaxed) {
                board.place(slot, key, new);
            }
        }
    }

    pub fn forget(&self, slot: Slot) {
        self.boards(slot).iter().for_each(|it| it.listed.lock().retain(|it| it.slot != slot));
    }

    /// In order of slots.
    pub fn names(&self) -> Vec<(Slot, Box<[u8]>)> {
        let mut names = Vec::new();
        for board in self.groups.iter().flatten() {
            names.extend(board.listed.lock().iter().map(|it| (it.slot, it.key.clone())));
        }
        names.sort_unstable();
        names.dedup();
        names
    }

    /// Opens the boards that have lost track. The caller must `note` each key of these slots as new.
    pub fn reopen(&self) -> Vec<Slot> {
        let reopen = |board: &Board| {
            let listed = board.listed.lock();
            self.is_on() && listed.len() < CAPACITY / 4 && board.floor.swap(0, Relaxed) > 0
        };
        let lost = self.groups.each_ref().map(|pair| pair.each_ref().map(reopen).contains(&true));
        Slot::all().filter(|slot| lost[slot.index() % GROUPS]).collect()
    }

    fn boards(&self, slot: Slot) -> &[Board; 2] {
        &self.groups[slot.index() % GROUPS]
    }
}

impl Board {
    fn place(&self, slot: Slot, key: &[u8], class: u32) {
        let mut listed = self.listed.lock();
        let floor = self.floor.load(Relaxed);
        let belongs = class > 0 && class >= floor && key.len() <= MAX_NAME_BYTES;
        match listed.iter().position(|it| it.slot == slot && *it.key == *key) {
            Some(at) if belongs => listed[at].class = class,
            Some(at) => drop(listed.swap_remove(at)),
            None if belongs && (class > floor || listed.len() < CAPACITY) => {
                listed.push(Listed { class, slot, key: key.into() });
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
        Size { bytes: entry.memory_bytes(), elements: entry.elements() }
    }

    #[inline]
    fn is_listable(self) -> bool {
        self.bytes >= LEAST.bytes || self.elements >= LEAST.elements
    }

    /// The exponent and the first three bits of each amount, or 0 for too little.
    #[inline]
    fn classes(self) -> [u32; 2] {
        [(self.bytes, LEAST.bytes), (self.elements, LEAST.elements)].map(|(amount, least)| {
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
            let (mut random, big_keys) = (fastrand::Rng::with_seed(seed), BigKeys::default());
            let slots = [1, 40][seed as usize % 2];
            let slot = |key: u16| Slot::new(key % slots).unwrap();
            let mut model = BTreeMap::<u16, Size>::new();
            for round in 0..30 {
                let greatest = 1 << random.u32(11..26);
                for _ in 0..2000 {
                    let (key, bytes) = (random.u16(..3000), random.usize(..greatest));
                    let new = Size { bytes, elements: random.usize(..=bytes / 50) };
                    let old = model.insert(key, new).unwrap_or_default();
                    let name = key.to_le_bytes();
                    big_keys.note(slot(key), || &name, old, new);
                }
                if round % 7 == 3 {
                    model.retain(|&key, _| slot(key) != Slot::FIRST);
                    big_keys.forget(Slot::FIRST);
                }
                big_keys.switch(round % 11 != 5);
                big_keys.switch(true);
                let lost = big_keys.reopen();
                for (key, &size) in
                    model.iter().filter(|(key, _)| lost.binary_search(&slot(**key)).is_ok())
                {
                    let name = key.to_le_bytes();
                    big_keys.note(slot(*key), || &name, Size::default(), size);
                }

                let names = big_keys.names();
                assert!(names.len() <= 2 * GROUPS * CAPACITY);
                let listed =
                    names.iter().map(|(_, key)| model[&u16::from_le_bytes([key[0], key[1]])]);
                for board in 0..2 {
                    let top = |sizes: Vec<Size>| {
                        let mut classes: Vec<_> =
                            sizes.iter().map(|it| it.classes()[board]).collect();
                        classes.sort_unstable();
                        classes
                            .into_iter()
                            .rev()
                            .take(CAPACITY / 4)
                            .filter(|&it| it > 0)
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
