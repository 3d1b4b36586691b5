//! A slot's sizes and counters, which are written under its lock and read without it.

use std::ops::Add;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};

use super::eviction::EvictionState;
use crate::util::time::UnixMillis;
use crate::value::KeyTable;

/// The counters of one slot. Only the holder of the slot's lock changes the counts, so a load and a
/// store do the job of an atomic addition.
#[derive(Default)]
#[repr(align(64))]
pub struct SlotCounters {
    keys: AtomicU64,
    bytes: AtomicU64,
    /// The number of keys that have a deadline.
    expiring: AtomicU64,
    /// The sum of those deadlines, for `avg_ttl`.
    deadline_seconds: AtomicU64,
    changes: AtomicU64,
    /// An estimate of all the bytes that were ever copied or dropped while a frozen view shared
    /// them.
    pub total_cow_bytes: AtomicU64,
    /// The AOF offset just after the slot's last change, or a later one.
    pub aof_offset_of_last_change: AtomicU64,
    /// The number of hashes in which some field has a deadline.
    hashes_with_deadlines: AtomicU32,
    /// How many of every 256 writes are delayed while a snapshot is behind.
    pub write_throttle: AtomicU8,
    /// Whether `bytes` is part of the used memory that is compared with `maxmemory`.
    is_counted: AtomicBool,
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

impl SlotCounters {
    pub fn read(&self) -> Totals {
        Totals {
            keys: self.keys.load(Relaxed),
            bytes: self.bytes.load(Relaxed),
            expiring: self.expiring.load(Relaxed),
            hashes_with_deadlines: self.hashes_with_deadlines.load(Relaxed).into(),
            deadline_seconds: self.deadline_seconds.load(Relaxed),
        }
    }

    #[inline]
    pub fn record_size(&self, table: &KeyTable, eviction: &EvictionState) {
        self.keys.store(table.len() as u64, Relaxed);
        self.set_bytes(if table.is_empty() { 0 } else { table.memory_bytes() as u64 }, eviction);
    }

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

    /// Accounts for a change of one key's deadline.
    pub fn record_deadline(&self, old: Option<UnixMillis>, new: Option<UnixMillis>) {
        // Capped at the year 2106, so that the sum cannot overflow.
        let seconds = |at: Option<UnixMillis>| at.map_or(0, |at| at.seconds().min(u32::MAX.into()));
        let shift =
            |total: &AtomicU64, old, new| total.store(total.load(Relaxed) + new - old, Relaxed);
        shift(&self.expiring, u64::from(old.is_some()), u64::from(new.is_some()));
        shift(&self.deadline_seconds, seconds(old), seconds(new));
    }

    /// Accounts for a key that has become, or has ceased to be, a hash with deadlines.
    pub fn record_field_deadlines(&self, has_any: bool) {
        let count = self.hashes_with_deadlines.load(Relaxed);
        self.hashes_with_deadlines.store(if has_any { count + 1 } else { count - 1 }, Relaxed);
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

    /// Accounts for the removal of all the slot's keys.
    pub fn reset(&self, eviction: &EvictionState) {
        self.record_cow_bytes(self.bytes.load(Relaxed));
        self.record_changes(self.keys.load(Relaxed));
        for total in [&self.keys, &self.expiring, &self.deadline_seconds] {
            total.store(0, Relaxed);
        }
        self.hashes_with_deadlines.store(0, Relaxed);
        self.set_bytes(0, eviction);
    }
}

impl Totals {
    /// Estimates the bytes of the keys without a deadline, from the mean size of all.
    pub fn persistent_bytes(self) -> u64 {
        self.bytes.saturating_sub(self.bytes / self.keys.max(1) * self.expiring)
    }

    pub(super) fn only_bytes(self) -> Totals {
        Totals { bytes: self.bytes, ..Totals::default() }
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
