//! What the store keeps for eviction: the memory that the keys use, how each key has been used, and
//! which slots have keys to evict. `eviction/` chooses the keys.
//!
//! What counts toward `maxmemory` is what the slots hold, and an overhead that is measured above the
//! store. Bytes that only frozen views hold, or that wait to be freed lazily, do not: evicting would not
//! free them sooner.

mod census;
#[cfg(test)]
mod tests;
mod used_memory;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};
use std::time::Instant;

use parking_lot::Mutex;

pub use self::census::Census;
use self::used_memory::UsedMemory;
pub use self::used_memory::{LANES, lane};
use super::guard::SlotGuard;
use super::slots::{CacheLine, Store};
use super::state::NodeState;
use crate::config::{Policy, Settings, Victim};
use crate::slot::Slot;
use crate::util::time::UnixMillis;
use crate::value::{Entry, KeyUsage};

/// What is kept of each use of a key.
const SECONDS: u8 = 0;
const TICKS: u8 = 1;
const COUNTS: u8 = 2;

/// What is known of keys to evict. Any change to a slot makes it `UNKNOWN`.
const UNKNOWN: u8 = 0;
const COUNTING: u8 = 1;
const EXHAUSTED: u8 = 2;

#[derive(Default)]
pub struct Evictor {
    gauge: UsedMemory,
    /// Whether there is a limit, and whether some slots have yet to join or leave the gauge.
    is_gauged: AtomicBool,
    is_unsettled: AtomicBool,
    settling: Mutex<()>,
    overhead_bytes: AtomicU64,
    usage_form: AtomicU8,
    decay_minutes: AtomicU32,
    log_factor: AtomicU32,
    /// Spares each refused write a census.
    supply: AtomicU8,
    /// It has evicted as a replica, so it lacks keys that its primary has.
    pub has_diverged: AtomicBool,
    census: CacheLine<Mutex<Option<Arc<Census>>>>,

    evicted_keys: [CacheLine<AtomicU64>; LANES],
}

/// The settings that bear on eviction.
#[derive(Clone, Copy)]
pub struct Limit {
    bytes: u64,
    pub policy: Policy,
    pub samples: usize,
    pub decay_minutes: u32,
    binds_replica: bool,
}

impl Limit {
    #[inline]
    pub fn of(settings: &Settings) -> Limit {
        Limit {
            bytes: settings.maxmemory as u64,
            policy: settings.eviction_policy(),
            samples: settings.maxmemory_samples,
            decay_minutes: settings.lfu_decay_time,
            binds_replica: !settings.replica_ignore_maxmemory,
        }
    }

    pub fn applies_under(&self, holds: NodeState) -> bool {
        match holds.contains(NodeState::REPLICA) {
            true => {
                self.binds_replica
                    && !holds.intersects(NodeState::NO_OWN_WRITES - NodeState::FOLLOWING)
            }
            false => !holds.intersects(NodeState::NO_OWN_WRITES),
        }
    }
}

impl Evictor {
    pub fn configure(&self, settings: &Settings) {
        let has_limit = settings.maxmemory != 0;
        let form = match settings.maxmemory_policy.victim() {
            Some(Victim::LeastFrequent) => COUNTS,
            Some(Victim::LeastRecent) if settings.eviction_policy() != Policy::NoEviction => TICKS,
            _ => SECONDS,
        };
        self.usage_form.store(form, Relaxed);
        self.decay_minutes.store(settings.lfu_decay_time, Relaxed);
        self.log_factor.store(settings.lfu_log_factor, Relaxed);
        self.gauge.suit(settings.maxmemory as u64);
        self.note_change();
        if self.is_gauged.swap(has_limit, SeqCst) != has_limit {
            self.is_unsettled.store(true, SeqCst);
        }
    }

    /// Takes a new measure of what counts toward the limit besides the keys.
    pub fn set_overhead(&self, bytes: u64) {
        self.overhead_bytes.store(bytes, Relaxed);
        self.gauge.gather();
        // Slots also come within reach without any change to them.
        self.note_change();
    }

    /// Returns whether the last census found no key to evict, and nothing has changed since.
    pub fn is_exhausted(&self) -> bool {
        self.supply.load(Relaxed) == EXHAUSTED
    }

    pub fn evicted_keys(&self) -> u64 {
        self.evicted_keys.iter().map(|count| count.0.load(Relaxed)).sum()
    }

    pub fn reset_counts(&self) {
        self.evicted_keys.iter().for_each(|count| count.0.store(0, Relaxed));
    }

    pub(super) fn count_eviction(&self, holds: NodeState) {
        self.evicted_keys[lane()].0.fetch_add(1, Relaxed);
        if holds.contains(NodeState::REPLICA) {
            self.has_diverged.store(true, Relaxed);
        }
    }

    #[inline]
    pub(super) fn note_growth(&self, bytes: i64) {
        if bytes != 0 {
            self.gauge.add(bytes);
        }
        self.note_change();
    }

    #[inline]
    pub(super) fn note_change(&self) {
        if self.supply.load(Relaxed) != UNKNOWN {
            self.supply.store(UNKNOWN, Relaxed);
        }
    }
}

impl Store {
    /// Returns whether there are keys to evict, or slots whose bytes have yet to be counted.
    #[inline]
    pub fn needs_eviction(&self, limit: &Limit) -> bool {
        self.evictor.is_unsettled.load(Relaxed) || self.is_over(limit)
    }

    #[inline]
    pub fn is_over(&self, limit: &Limit) -> bool {
        let Evictor { gauge, overhead_bytes, .. } = &self.evictor;
        limit.bytes != 0 && gauge.read() + overhead_bytes.load(Relaxed) > limit.bytes
    }

    /// Returns whether `bytes` more fit under the limit without evicting.
    pub fn has_room_for(&self, bytes: u64, limit: &Limit) -> bool {
        let Evictor { gauge, overhead_bytes, .. } = &self.evictor;
        let used_bytes = gauge.read() + overhead_bytes.load(Relaxed);
        limit.bytes == 0 || used_bytes.saturating_add(bytes) <= limit.bytes
    }

    /// A slot joins or leaves the gauge under its lock, so that no write is missed or counted twice.
    pub fn settle_used_memory(&self, now: UnixMillis) {
        let evictor = &self.evictor;
        if !evictor.is_unsettled.load(SeqCst) {
            return;
        }
        let _turn = evictor.settling.lock();
        let (wanted, mut is_done) = (evictor.is_gauged.load(SeqCst), true);
        for slot in Slot::all().filter(|&slot| self.tallies[slot].is_gauged() != wanted) {
            match self.try_lock(slot, now) {
                Ok(_db) => self.tallies[slot].set_gauged(wanted, evictor),
                Err(_) => is_done = false,
            }
        }
        evictor.gauge.gather();
        evictor.is_unsettled.store(!is_done, SeqCst);
        if evictor.is_gauged.load(SeqCst) != wanted {
            evictor.is_unsettled.store(true, SeqCst);
        }
    }

    /// One that was taken no earlier than `since`.
    pub fn census(&self, is_volatile: bool, since: Instant) -> Arc<Census> {
        let Evictor { census, supply, .. } = &self.evictor;
        let is_good =
            |it: &Arc<Census>| it.is_volatile == is_volatile && it.taken >= since && it.keys() > 0;
        if let Some(latest) = census.0.lock().clone().filter(is_good) {
            return latest;
        }
        let is_counter = supply.compare_exchange(UNKNOWN, COUNTING, SeqCst, SeqCst).is_ok();
        let fresh = Arc::new(Census::take(self, is_volatile));
        if is_counter {
            let found = if fresh.keys() == 0 { EXHAUSTED } else { UNKNOWN };
            _ = supply.compare_exchange(COUNTING, found, SeqCst, SeqCst);
        }
        census.0.lock().insert(fresh).clone()
    }
}

impl SlotGuard<'_> {
    /// What a key's usage becomes when it is used now.
    #[inline]
    pub(super) fn used(&self, usage: KeyUsage) -> KeyUsage {
        match self.store.evictor.usage_form.load(Relaxed) {
            SECONDS => KeyUsage::lru_whole_seconds(self.now()),
            form => self.used_under_policy(usage, form),
        }
    }

    #[inline(never)]
    fn used_under_policy(&self, usage: KeyUsage, form: u8) -> KeyUsage {
        let Evictor { decay_minutes, log_factor, .. } = &self.store.evictor;
        match form {
            TICKS => KeyUsage::lru(self.now()),
            _ if usage == KeyUsage::NONE => KeyUsage::lfu(KeyUsage::INITIAL_LFU_COUNT, self.now()),
            _ => usage.after_use(self.now(), decay_minutes.load(Relaxed), log_factor.load(Relaxed)),
        }
    }
}

impl SlotGuard<'_> {
    /// Returns a key at random. If `is_volatile`, it is one with a TTL.
    pub fn sample(&mut self, is_volatile: bool) -> Option<&Entry> {
        let keys = &mut self.contents.keys;
        if is_volatile { keys.random_expiring() } else { keys.random() }
    }

    /// Never waits. With `recalls`, a key that is lent will be back for a later attempt.
    pub fn may_evict(&self, key: &[u8], limit: &Limit, recalls: bool) -> bool {
        limit.applies_under(self.store.state())
            && !self.store.is_concealed(self.slot)
            && !self.store.is_withheld(self.slot)
            && !self.is_paused()
            && !self.is_in_flight(key)
            && (!self.is_lent(key) || recalls && self.recall(key))
    }
}
