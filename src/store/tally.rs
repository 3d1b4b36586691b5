//! A slot's sizes and its count of changes: written under its lock, read without it.

use std::ops::Add;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};

use super::eviction::Evictor;
use crate::util::time::UnixMillis;
use crate::value::KeyTable;

#[derive(Default)]
#[repr(align(64))]
pub struct Tally {
    keys: AtomicU64,
    bytes: AtomicU64,
    expiring: AtomicU64,
    deadline_seconds: AtomicU64,
    changes: AtomicU64,
    /// An estimate of all that was ever copied or dropped while a frozen view shared it.
    pub diverged_bytes: AtomicU64,
    /// The journal has the last change before this place.
    pub aof_offset_of_last_change: AtomicU64,
    /// How many writes in 256 are put off.
    pub drag: AtomicU8,
    /// Its bytes are part of the total that `maxmemory` is held against.
    is_gauged: AtomicBool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub keys: u64,
    pub bytes: u64,
    /// How many keys have a deadline.
    pub expiring: u64,
    deadline_seconds: u64,
}

impl Tally {
    pub fn read(&self) -> Totals {
        Totals {
            keys: self.keys.load(Relaxed),
            bytes: self.bytes.load(Relaxed),
            expiring: self.expiring.load(Relaxed),
            deadline_seconds: self.deadline_seconds.load(Relaxed),
        }
    }

    #[inline]
    pub fn record_size(&self, table: &KeyTable, evictor: &Evictor) {
        self.keys.store(table.len() as u64, Relaxed);
        self.set_bytes(if table.is_empty() { 0 } else { table.memory_bytes() as u64 }, evictor);
    }

    #[inline]
    fn set_bytes(&self, bytes: u64, evictor: &Evictor) {
        let old = self.bytes.load(Relaxed);
        self.bytes.store(bytes, Relaxed);
        if self.is_gauged() {
            evictor.note_growth(bytes as i64 - old as i64);
        }
    }

    #[inline]
    pub fn is_gauged(&self) -> bool {
        self.is_gauged.load(Relaxed)
    }

    pub fn set_gauged(&self, is_gauged: bool, evictor: &Evictor) {
        let change = i64::from(is_gauged) - i64::from(self.is_gauged.swap(is_gauged, Relaxed));
        evictor.note_growth(change * self.bytes.load(Relaxed) as i64);
    }

    pub fn record_deadline(&self, old: Option<UnixMillis>, new: Option<UnixMillis>) {
        // Capped at the year 2106, so that the sum cannot overflow.
        let seconds = |at: Option<UnixMillis>| at.map_or(0, |at| at.seconds().min(u32::MAX.into()));
        let shift =
            |total: &AtomicU64, old, new| total.store(total.load(Relaxed) + new - old, Relaxed);
        shift(&self.expiring, u64::from(old.is_some()), u64::from(new.is_some()));
        shift(&self.deadline_seconds, seconds(old), seconds(new));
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
    pub fn record_divergence(&self, bytes: u64) {
        self.diverged_bytes.store(self.diverged_bytes.load(Relaxed) + bytes, Relaxed);
    }

    /// For a slot that has become empty.
    pub fn reset(&self, evictor: &Evictor) {
        self.record_divergence(self.bytes.load(Relaxed));
        self.record_changes(self.keys.load(Relaxed));
        for total in [&self.keys, &self.expiring, &self.deadline_seconds] {
            total.store(0, Relaxed);
        }
        self.set_bytes(0, evictor);
    }
}

impl Totals {
    pub(super) fn only_bytes(self) -> Totals {
        Totals { bytes: self.bytes, ..Totals::default() }
    }

    /// To within a second.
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
            deadline_seconds: self.deadline_seconds + other.deadline_seconds,
        }
    }
}
