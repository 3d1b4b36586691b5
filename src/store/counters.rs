//! A slot's sizes and counters, which are written under its lock and read without it.

use std::ops::Add;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize};

use super::eviction::EvictionState;
use super::guard::SlotGuard;
use super::slots::{PerSlot, Store};
use crate::slot::{Database, Slot};
use crate::util::time::UnixMillis;

/// The counters of one slot. Only the holder of the slot's lock changes the counts, so a load and a
/// store do the job of an atomic addition.
#[derive(Default)]
#[repr(align(64))]
pub struct SlotCounters {
    /// The counts of database 0.
    zero: KeyCounts,
    /// The bytes of all databases.
    bytes: AtomicU64,
    changes: AtomicU64,
    /// An estimate of all the bytes that were ever copied or dropped while a frozen view shared
    /// them.
    pub total_cow_bytes: AtomicU64,
    /// The AOF offset just after the slot's last change, or a later one.
    pub aof_offset_of_last_change: AtomicU64,
    /// How many of every 256 writes are delayed while a snapshot is behind.
    pub write_throttle: AtomicU8,
    /// Whether `bytes` is part of the used memory that is compared with `maxmemory`.
    is_counted: AtomicBool,
    /// Whether there are keys outside database 0. If not, no other database's counts need be read.
    has_other_databases: AtomicBool,
}

const _: () = assert!(size_of::<SlotCounters>() == 64);

/// The counts of one database in one slot.
#[derive(Default)]
pub struct KeyCounts {
    keys: AtomicU64,
    /// The number of keys that have a deadline.
    expiring: AtomicU32,
    /// The number of hashes in which some field has a deadline.
    hashes_with_deadlines: AtomicU32,
    /// The sum of those deadlines, for `avg_ttl`.
    deadline_seconds: AtomicU64,
}

/// The counts of the databases other than 0. Those of each are allocated at its first key.
pub(super) struct OtherDatabases {
    counts: Box<[OnceLock<PerSlot<KeyCounts>>]>,
    /// The number after that of the highest database that has had a key.
    end: AtomicUsize,
}

/// The sizes of one slot, or the sum for several.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub keys: u64,
    pub bytes: u64,
    /// The number of keys that have a deadline.
    pub expiring: u64,
    /// The number of hashes in which some field has a deadline.
    pub hashes_with_deadlines: u64,
    deadline_seconds: u64,
}

impl Default for OtherDatabases {
    fn default() -> OtherDatabases {
        let counts = (0..Database::MAX_COUNT).map(|_| OnceLock::new()).collect();
        OtherDatabases { counts, end: AtomicUsize::new(0) }
    }
}

impl OtherDatabases {
    /// Returns the databases that have had a key, with their counts.
    fn used(&self) -> impl Iterator<Item = (Database, &PerSlot<KeyCounts>)> {
        let all = self.counts[..self.end.load(Relaxed)].iter().enumerate();
        all.filter_map(|(index, counts)| Some((Database::new(index)?, counts.get()?)))
    }

    #[inline(never)]
    fn get_or_allocate(&self, database: Database) -> &PerSlot<KeyCounts> {
        self.counts[database.index()].get_or_init(|| {
            self.end.fetch_max(database.index() + 1, Relaxed);
            PerSlot::new(KeyCounts::default)
        })
    }
}

impl Store {
    /// Returns a slot's sizes without locking it. Of a concealed slot only the bytes count.
    pub fn slot_totals(&self, slot: Slot) -> Totals {
        let counters = &self.counters[slot];
        let mut totals = Totals::default();
        if !self.flags[slot].must_discard.load(Relaxed) {
            totals.bytes = counters.bytes.load(Relaxed);
        }
        if totals.bytes > 0 && !self.is_concealed(slot) {
            totals = totals + counters.zero.read();
            if counters.has_other_databases.load(Relaxed) {
                for (_, counts) in self.other_databases.used() {
                    totals = totals + counts[slot].read();
                }
            }
        }
        totals
    }

    /// Returns the counts of one database in a slot, without locking it. They include no bytes.
    pub fn slot_totals_in(&self, slot: Slot, database: Database) -> Totals {
        if self.flags[slot].must_discard.load(Relaxed) || self.is_concealed(slot) {
            return Totals::default();
        }
        if database == Database::ZERO {
            return self.counters[slot].zero.read();
        }
        let counts = self.other_databases.counts[database.index()].get();
        counts.map_or(Totals::default(), |counts| counts[slot].read())
    }

    pub fn totals(&self) -> Totals {
        Slot::all().fold(Totals::default(), |sum, slot| sum + self.slot_totals(slot))
    }

    /// Returns the counts of one database. They include no bytes.
    pub fn totals_in(&self, database: Database) -> Totals {
        Slot::all().fold(Totals::default(), |sum, slot| sum + self.slot_totals_in(slot, database))
    }

    /// Returns the databases that have keys, in order, with their counts.
    pub fn databases(&self) -> impl Iterator<Item = (Database, Totals)> {
        let has_others = |slot: &Slot| self.counters[*slot].has_other_databases.load(Relaxed);
        let slots: Vec<_> = Slot::all().filter(has_others).collect();
        let others = self.other_databases.used().map(move |(database, _)| {
            let in_slots = slots.iter().map(|&slot| self.slot_totals_in(slot, database));
            (database, in_slots.fold(Totals::default(), Totals::add))
        });
        let zero = (Database::ZERO, self.totals_in(Database::ZERO));
        [zero].into_iter().chain(others).filter(|(_, totals)| totals.keys > 0)
    }
}

impl<'s> SlotGuard<'s> {
    /// Returns the counts of the selected database in this slot.
    #[inline]
    pub(super) fn key_counts(&self) -> &'s KeyCounts {
        if self.database == Database::ZERO {
            return &self.store.counters[self.slot].zero;
        }
        &self.store.other_databases.get_or_allocate(self.database)[self.slot]
    }

    /// Copies the tables' sizes to the slot's counters, after a change to the selected database.
    #[inline]
    pub(super) fn update_size_counters(&self) {
        self.key_counts().keys.store(self.table().len() as u64, Relaxed);
        let bytes = self.tables().memory_bytes() as u64;
        let counters = &self.store.counters[self.slot];
        counters.set_bytes(bytes, &self.store.eviction);
        if self.database != Database::ZERO {
            counters.has_other_databases.store(self.tables().has_other_databases(), Relaxed);
        }
    }
}

impl KeyCounts {
    fn read(&self) -> Totals {
        Totals {
            keys: self.keys.load(Relaxed),
            bytes: 0,
            expiring: self.expiring.load(Relaxed).into(),
            hashes_with_deadlines: self.hashes_with_deadlines.load(Relaxed).into(),
            deadline_seconds: self.deadline_seconds.load(Relaxed),
        }
    }

    /// Accounts for a change of one key's deadline.
    pub fn record_deadline(&self, old: Option<UnixMillis>, new: Option<UnixMillis>) {
        // Capped at the year 2106, so that the sum cannot overflow.
        let seconds = |at: Option<UnixMillis>| at.map_or(0, |at| at.seconds().min(u32::MAX.into()));
        let sum = self.deadline_seconds.load(Relaxed) + seconds(new) - seconds(old);
        self.deadline_seconds.store(sum, Relaxed);
        if old.is_some() != new.is_some() {
            step(&self.expiring, new.is_some());
        }
    }

    /// Accounts for a key that has become, or has ceased to be, a hash with deadlines.
    pub fn record_field_deadlines(&self, has_any: bool) {
        step(&self.hashes_with_deadlines, has_any);
    }

    /// Accounts for the removal of all the keys.
    pub fn reset(&self) {
        self.keys.store(0, Relaxed);
        self.expiring.store(0, Relaxed);
        self.hashes_with_deadlines.store(0, Relaxed);
        self.deadline_seconds.store(0, Relaxed);
    }
}

/// Raises or lowers a count by one.
fn step(count: &AtomicU32, is_up: bool) {
    count.store(count.load(Relaxed).wrapping_add_signed(if is_up { 1 } else { -1 }), Relaxed);
}

impl SlotCounters {
    #[inline]
    fn set_bytes(&self, bytes: u64, eviction: &EvictionState) {
        let old = self.bytes.load(Relaxed);
        self.bytes.store(bytes, Relaxed);
        if self.is_counted() {
            eviction.note_growth(bytes as i64 - old as i64);
        }
    }

    #[inline]
    pub fn is_counted(&self) -> bool {
        self.is_counted.load(Relaxed)
    }

    /// Adds the slot's bytes to the used memory, or takes them out of it.
    pub fn set_counted(&self, is_counted: bool, eviction: &EvictionState) {
        let was_counted = self.is_counted.swap(is_counted, Relaxed);
        let sign = i64::from(is_counted) - i64::from(was_counted);
        eviction.note_growth(sign * self.bytes.load(Relaxed) as i64);
    }

    #[inline]
    pub fn record_changes(&self, count: u64) {
        self.changes.store(self.changes() + count, Relaxed);
    }

    #[inline]
    pub fn changes(&self) -> u64 {
        self.changes.load(Relaxed)
    }

    #[inline]
    pub fn record_cow_bytes(&self, bytes: u64) {
        self.total_cow_bytes.store(self.total_cow_bytes.load(Relaxed) + bytes, Relaxed);
    }
}

impl Totals {
    /// Estimates the bytes of the keys without a deadline, from the mean size of all.
    pub fn persistent_bytes(self) -> u64 {
        self.bytes.saturating_sub(self.bytes / self.keys.max(1) * self.expiring)
    }

    /// Returns the mean of the keys' deadlines, to within a second.
    pub fn mean_deadline(self) -> Option<UnixMillis> {
        self.deadline_seconds
            .checked_div(self.expiring)
            .map(|seconds| UnixMillis(seconds * 1000 + 500))
    }
}

impl Add for Totals {
    type Output = Totals;

    fn add(self, other: Totals) -> Totals {
        Totals {
            keys: self.keys + other.keys,
            bytes: self.bytes + other.bytes,
            expiring: self.expiring + other.expiring,
            hashes_with_deadlines: self.hashes_with_deadlines + other.hashes_with_deadlines,
            deadline_seconds: self.deadline_seconds + other.deadline_seconds,
        }
    }
}
