//! The store's part of eviction: the memory that the keys use, their LRU and LFU data, and which
//! slots have keys to evict. `src/eviction/` chooses the keys.
//!
//! What counts toward `maxmemory` is what the slots hold, plus an overhead that is measured outside
//! the store. Bytes that only frozen views hold, or that wait for the lazyfree thread, do not
//! count: evicting would not free them sooner.

mod growth;
mod key_distribution;
mod reservation;
#[cfg(test)]
mod tests;
mod used_memory;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};
use std::time::Instant;

use parking_lot::Mutex;

use self::growth::Growth;
pub use self::key_distribution::KeyDistribution;
pub use self::reservation::Reservation;
use self::used_memory::UsedMemory;
use super::guard::SlotGuard;
use super::slots::Store;
use super::state::NodeState;
use crate::config::{Policy, Settings, Victim};
use crate::slot::{Database, Slot};
use crate::util::stripes::{CacheLine, STRIPES, stripe};
use crate::util::time::UnixMillis;
use crate::value::{Entry, KeyUsage};

// The values of `usage_form`.
/// Keys keep the time of their last use in whole seconds, which is enough without LRU eviction.
const LRU_SECONDS: u8 = 0;
/// Keys keep the time of their last use more finely, for LRU eviction.
const LRU_TICKS: u8 = 1;
/// Keys keep an LFU counter.
const LFU_COUNTER: u8 = 2;
/// Keys keep the time of their last change, for LRM eviction.
const LRM_TICKS: u8 = 3;

// The values of `evictable`.
/// There may be keys to evict. Any change to a slot's size or deadlines leads back to this.
const UNKNOWN: u8 = 0;
/// A thread is counting the evictable keys.
const COUNTING: u8 = 1;
/// The last count found none.
const EXHAUSTED: u8 = 2;

/// The state that writes keep up to date for eviction.
#[derive(Default)]
pub struct EvictionState {
    used_memory: UsedMemory,
    pub growth: Growth,
    /// Whether `maxmemory` is set. The used memory is counted only while it is.
    is_counted: AtomicBool,
    /// Whether `maxmemory` was set or unset, and some slots' bytes have yet to be added to or
    /// subtracted from `used_memory`.
    is_unsettled: AtomicBool,
    /// Held by the thread that adds or subtracts them.
    settling: Mutex<()>,
    /// The memory besides the keys that counts toward `maxmemory`, as last measured.
    overhead_bytes: AtomicU64,
    /// The part of `used_memory` that is reserved for values which are being decoded.
    reserved_bytes: Mutex<u64>,
    /// What a key records of each use.
    usage_form: AtomicU8,
    decay_minutes: AtomicU32,
    log_factor: AtomicU32,
    /// Whether there are keys to evict. It spares each refused write a count of all slots.
    evictable: AtomicU8,
    /// Whether the node has evicted as a replica, and so lacks keys that its primary has.
    pub has_evicted_as_replica: AtomicBool,
    /// The latest count, which threads share.
    key_distribution: CacheLine<Mutex<Option<Arc<KeyDistribution>>>>,
    evicted_keys: [CacheLine<AtomicU64>; STRIPES],
}

/// `maxmemory` and the other settings that concern eviction.
#[derive(Clone, Copy)]
pub struct EvictionConfig {
    /// The limit. 0 means that there is none.
    bytes: u64,
    pub policy: Policy,
    pub samples: usize,
    pub decay_minutes: u32,
    applies_to_replica: bool,
}

impl EvictionConfig {
    #[inline]
    pub fn of(settings: &Settings) -> EvictionConfig {
        EvictionConfig {
            bytes: settings.maxmemory as u64,
            policy: settings.eviction_policy(),
            samples: settings.maxmemory_samples,
            decay_minutes: settings.lfu_decay_time,
            applies_to_replica: !settings.replica_ignore_maxmemory,
        }
    }

    /// Returns whether the node may evict keys in this state.
    pub fn applies_under(&self, state: NodeState) -> bool {
        if state.contains(NodeState::REPLICA) {
            self.applies_to_replica
                && !state.intersects(NodeState::NO_OWN_WRITES - NodeState::FOLLOWING)
        } else {
            !state.intersects(NodeState::NO_OWN_WRITES)
        }
    }
}

impl EvictionState {
    pub fn configure(&self, settings: &Settings) {
        let has_limit = settings.maxmemory != 0;
        let form = match settings.maxmemory_policy.victim() {
            Some(Victim::LeastFrequent) => LFU_COUNTER,
            Some(Victim::LeastRecentlyModified) => LRM_TICKS,
            Some(Victim::LeastRecent) if settings.eviction_policy() != Policy::NoEviction => {
                LRU_TICKS
            }
            _ => LRU_SECONDS,
        };
        self.usage_form.store(form, Relaxed);
        self.decay_minutes.store(settings.lfu_decay_time, Relaxed);
        self.log_factor.store(settings.lfu_log_factor, Relaxed);
        self.used_memory.set_limit(settings.maxmemory as u64);
        self.growth.check_again_after(0);
        self.note_change();
        if self.is_counted.swap(has_limit, SeqCst) != has_limit {
            self.is_unsettled.store(true, SeqCst);
        }
    }

    /// Sets the memory besides the keys that counts toward `maxmemory`.
    pub fn set_overhead(&self, bytes: u64) {
        self.overhead_bytes.store(bytes, Relaxed);
        self.used_memory.flush_all();
        // A slot's keys can also become evictable without any change to them.
        self.note_change();
    }

    /// Returns whether the last count found no key to evict, and nothing has changed since.
    pub fn is_exhausted(&self) -> bool {
        self.evictable.load(Relaxed) == EXHAUSTED
    }

    pub fn evicted_keys(&self) -> u64 {
        self.evicted_keys.iter().map(|count| count.0.load(Relaxed)).sum()
    }

    pub fn reset_counts(&self) {
        self.evicted_keys.iter().for_each(|count| count.0.store(0, Relaxed));
    }

    pub(super) fn count_eviction(&self, state: NodeState) {
        self.evicted_keys[stripe()].0.fetch_add(1, Relaxed);
        if state.contains(NodeState::REPLICA) {
            self.has_evicted_as_replica.store(true, Relaxed);
        }
    }

    /// Adds to the used memory. `bytes` is negative if a slot shrank.
    #[inline]
    pub(super) fn note_growth(&self, bytes: i64) {
        if bytes != 0 {
            self.used_memory.add(bytes);
        }
        if bytes > 0 {
            self.growth.add(bytes as u64);
        }
        self.note_change();
    }

    /// Records that there may be keys to evict again.
    #[inline]
    pub(super) fn note_change(&self) {
        if self.evictable.load(Relaxed) != UNKNOWN {
            self.evictable.store(UNKNOWN, Relaxed);
        }
    }
}

impl Store {
    /// Returns whether a write has work to do before it runs: the node is over `maxmemory`, some
    /// slots' bytes have yet to be counted, expiry is behind, or the resident memory is to be checked.
    #[inline]
    pub fn needs_eviction(&self, config: &EvictionConfig) -> bool {
        self.eviction.is_unsettled.load(Relaxed)
            || self.eviction.growth.is_check_due()
            || self.expiry.has_debt()
            || self.is_over_maxmemory(config)
    }

    #[inline]
    pub fn is_over_maxmemory(&self, config: &EvictionConfig) -> bool {
        self.bytes_over_maxmemory(config) > 0
    }

    #[inline]
    pub fn bytes_over_maxmemory(&self, config: &EvictionConfig) -> u64 {
        if config.bytes == 0 {
            return 0;
        }
        let EvictionState { used_memory, overhead_bytes, .. } = &self.eviction;
        (used_memory.read() + overhead_bytes.load(Relaxed)).saturating_sub(config.bytes)
    }

    /// Returns whether `bytes` more fit under the limit without evicting.
    pub fn has_room_for(&self, bytes: u64, config: &EvictionConfig) -> bool {
        let EvictionState { used_memory, overhead_bytes, .. } = &self.eviction;
        let used_bytes = used_memory.read() + overhead_bytes.load(Relaxed);
        config.bytes == 0 || used_bytes.saturating_add(bytes) <= config.bytes
    }

    /// Adds the slots to the used memory after `maxmemory` was set, or takes them out after it was
    /// unset. Each joins or leaves under its lock, so that no write is missed or counted twice. A
    /// busy slot is left for the next call.
    pub fn settle_used_memory(&self, now: UnixMillis) {
        let eviction = &self.eviction;
        if !eviction.is_unsettled.load(SeqCst) {
            return;
        }
        let _settling = eviction.settling.lock();
        let wanted = eviction.is_counted.load(SeqCst);
        let mut is_done = true;
        for slot in Slot::all().filter(|&slot| self.counters[slot].is_counted() != wanted) {
            match self.try_lock(slot, now) {
                Ok(_db) => self.counters[slot].set_counted(wanted, eviction),
                Err(_) => is_done = false,
            }
        }
        eviction.used_memory.flush_all();
        eviction.is_unsettled.store(!is_done, SeqCst);
        if eviction.is_counted.load(SeqCst) != wanted {
            eviction.is_unsettled.store(true, SeqCst);
        }
    }

    /// Returns a count of the evictable keys that was taken no earlier than `since`.
    pub fn key_distribution(&self, is_volatile: bool, since: Instant) -> Arc<KeyDistribution> {
        let EvictionState { key_distribution, evictable, .. } = &self.eviction;
        let is_recent = |latest: &Arc<KeyDistribution>| {
            latest.is_volatile == is_volatile && latest.taken >= since && latest.keys() > 0
        };
        if let Some(latest) = key_distribution.0.lock().clone().filter(is_recent) {
            return latest;
        }
        // A change during the count resets the state, so that a stale `EXHAUSTED` is never stored.
        let is_counter = evictable.compare_exchange(UNKNOWN, COUNTING, SeqCst, SeqCst).is_ok();
        let fresh = Arc::new(KeyDistribution::take(self, is_volatile));
        if is_counter {
            let found = if fresh.keys() == 0 { EXHAUSTED } else { UNKNOWN };
            _ = evictable.compare_exchange(COUNTING, found, SeqCst, SeqCst);
        }
        key_distribution.0.lock().insert(fresh).clone()
    }
}

impl SlotGuard<'_> {
    /// Returns what a key's LRU or LFU data becomes when the key is read now.
    #[inline]
    pub(super) fn usage_after_read(&self, usage: KeyUsage) -> KeyUsage {
        match self.store.eviction.usage_form.load(Relaxed) {
            LRU_SECONDS => KeyUsage::lru_whole_seconds(self.now()),
            LRM_TICKS => usage,
            form => self.usage_under_policy(usage, form),
        }
    }

    /// Returns what a key's LRU or LFU data becomes when the key is written now.
    #[inline]
    pub(super) fn usage_after_write(&self, usage: KeyUsage) -> KeyUsage {
        match self.store.eviction.usage_form.load(Relaxed) {
            LRU_SECONDS => KeyUsage::lru_whole_seconds(self.now()),
            form => self.usage_under_policy(usage, form),
        }
    }

    #[inline(never)]
    fn usage_under_policy(&self, usage: KeyUsage, form: u8) -> KeyUsage {
        let EvictionState { decay_minutes, log_factor, .. } = &self.store.eviction;
        match form {
            LRU_TICKS | LRM_TICKS => KeyUsage::lru(self.now()),
            _ if usage == KeyUsage::NONE => KeyUsage::lfu(KeyUsage::INITIAL_LFU_COUNT, self.now()),
            _ => usage.after_use(self.now(), decay_minutes.load(Relaxed), log_factor.load(Relaxed)),
        }
    }

    /// Returns a key at random from any database. If `is_volatile`, it is one with a TTL.
    pub fn sample(&mut self, is_volatile: bool) -> Option<(Database, &Entry)> {
        let mut database = Database::ZERO;
        if self.tables().has_other_databases() {
            database = self.draw_database(is_volatile)?;
        }
        let keys = self.contents.tables.get_mut(database);
        let entry = if is_volatile { keys.random_expiring() } else { keys.random() };
        Some((database, entry?))
    }

    /// Picks a database in proportion to the keys that may be evicted from it in this slot.
    fn draw_database(&self, is_volatile: bool) -> Option<Database> {
        let mut picked = None;
        let mut sum = 0;
        for (database, _) in self.tables().iter() {
            let totals = self.store.slot_totals_in(self.slot, database);
            let keys = if is_volatile { totals.expiring } else { totals.keys };
            sum += keys;
            if keys > 0 && fastrand::u64(..sum) < keys {
                picked = Some(database);
            }
        }
        picked
    }

    /// Returns whether `key` can be evicted now, without waiting. With `may_recall`, the leases on
    /// a leased key are recalled, so that a later attempt can succeed.
    pub fn may_evict(&self, key: &[u8], config: &EvictionConfig, may_recall: bool) -> bool {
        config.applies_under(self.store.state())
            && !self.store.is_concealed(self.slot)
            && !self.store.is_withheld(self.slot)
            && !self.is_paused()
            && !self.is_locked(key)
            && (!self.is_leased(key) || (may_recall && self.recall(key)))
    }
}
