//! Choosing the keys to evict: a thread samples keys, and remembers the best in its eviction pool.
//!
//! Expired keys go first. Keys are evicted by threads that hold no slot, one lock at a time, through
//! the write API.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::config::Victim;
use crate::slot::{Database, Slot};
use crate::store::{EvictionConfig, KeyDistribution, NodeState, Store};
use crate::util::stripes::{CacheLine, STRIPES, stripe};
use crate::util::time::UnixMillis;
use crate::value::Entry;

const POOL_SIZE: usize = 16;
/// How long a count of the evictable keys is used.
const DISTRIBUTION_MAX_AGE: Duration = Duration::from_millis(100);
/// The number of rounds without an eviction after which the keys are counted again, and leased keys
/// are recalled.
const ROUNDS_BEFORE_RECALL: usize = 8;
/// The most live keys that are examined, on average, in search of an expired key to take the place
/// of an eviction.
const EXAMINED_PER_EVICTION: usize = 32;

/// The number of keys that are evicted between two readings of the clock, however short the
/// timeout.
pub const BATCH_KEYS: usize = 16;

/// The eviction pools of a node. Threads are spread over them, so that they seldom contend.
#[derive(Default)]
pub struct Pools([CacheLine<Mutex<EvictionPool>>; STRIPES]);

/// How an attempt to get within `maxmemory` ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EvictionOutcome {
    /// The node is within the limit, or the limit does not apply just now.
    WithinLimit,
    /// Keys are being evicted, but the time ran out.
    TimedOut,
    /// The keys that could be evicted are locked, leased or being moved.
    Blocked,
    /// The policy leaves no key to evict.
    Exhausted,
    /// Writes have outrun eviction, expiry or defragmentation, and must wait a moment.
    Throttled,
}

impl Pools {
    /// Evicts until the store is within its limit, or for about `timeout`. The caller holds no
    /// slot.
    pub fn evict(
        &self,
        store: &Store,
        config: &EvictionConfig,
        timeout: Duration,
        now: UnixMillis,
    ) -> EvictionOutcome {
        store.settle_used_memory(now);
        let started = Instant::now();
        loop {
            for _ in 0..BATCH_KEYS {
                if !store.is_over_maxmemory(config) || !config.applies_under(store.state()) {
                    return EvictionOutcome::WithinLimit;
                }
                if store.state().contains(NodeState::IMPORT_MODE) {
                    return EvictionOutcome::Exhausted;
                }
                match self.0[stripe()].0.lock().free_memory(store, config, now) {
                    Attempt::Progressed => {}
                    // Another thread may have taken the last keys, and so have freed enough.
                    _ if !store.is_over_maxmemory(config) => return EvictionOutcome::WithinLimit,
                    Attempt::NoneLeft => return EvictionOutcome::Exhausted,
                    Attempt::Blocked => return EvictionOutcome::Blocked,
                }
            }
            if started.elapsed() >= timeout {
                return EvictionOutcome::TimedOut;
            }
        }
    }
}

/// The best candidates for eviction that one thread has sampled.
#[derive(Default)]
struct EvictionPool {
    /// The candidates, with the best one last.
    pool: Vec<Candidate>,
    distribution: Option<Arc<KeyDistribution>>,
    /// The number of keys evicted since `distribution` was fetched.
    evictions: u64,
    /// The number of keys to evict before the next search for expired ones.
    evictions_before_sweep: usize,
}

struct Candidate {
    rank: u64,
    slot: Slot,
    database: Database,
    key: Box<[u8]>,
}

/// The outcome of an attempt to free some memory.
#[derive(PartialEq, Eq)]
enum Attempt {
    /// A key was evicted, or a chunk was swept of expired keys.
    Progressed,
    /// The policy leaves no key to evict.
    NoneLeft,
    /// There are keys, but they are locked, leased or being moved.
    Blocked,
}

impl EvictionPool {
    /// Sweeps one chunk of expired keys, or else evicts one key. The caller must hold no slot.
    fn free_memory(&mut self, store: &Store, config: &EvictionConfig, now: UnixMillis) -> Attempt {
        if self.evictions_before_sweep > 0 {
            self.evictions_before_sweep -= 1;
        } else if self.sweep(store, now) == Attempt::Progressed {
            return Attempt::Progressed;
        }
        match self.evict_one(store, config, now) {
            // However few the expired keys are, no write is refused while they remain.
            Attempt::NoneLeft => self.sweep(store, now),
            attempt => attempt,
        }
    }

    /// Sweeps one chunk of expired keys, and puts off the next sweep if this one gained little.
    fn sweep(&mut self, store: &Store, now: UnixMillis) -> Attempt {
        match store.sweep_next(now) {
            Ok(Some(step)) => {
                let cost = step.kept / EXAMINED_PER_EVICTION;
                self.evictions_before_sweep = cost.saturating_sub(step.removed);
                Attempt::Progressed
            }
            Ok(None) => Attempt::NoneLeft,
            Err(busy) => {
                self.evictions_before_sweep = BATCH_KEYS;
                // A script that is overdue may never end.
                if busy.overdue.is_some() { Attempt::NoneLeft } else { Attempt::Blocked }
            }
        }
    }

    /// Samples keys and evicts the best candidate. The caller must hold no slot.
    fn evict_one(&mut self, store: &Store, config: &EvictionConfig, now: UnixMillis) -> Attempt {
        let Some(victim) = config.policy.victim() else { return Attempt::NoneLeft };
        if store.eviction.is_exhausted() {
            return Attempt::NoneLeft;
        }
        let is_volatile = config.policy.is_volatile();
        let samples = if victim == Victim::Random { 1 } else { config.samples };
        let rank = |entry: &Entry| rank(entry, victim, config.decay_minutes, now);
        let started = Instant::now();
        for round in 0..2 * ROUNDS_BEFORE_RECALL {
            let is_stale = |distribution: &Arc<KeyDistribution>| {
                distribution.is_volatile != is_volatile
                    || self.evictions >= distribution.keys() / 4
                    || started.saturating_duration_since(distribution.taken) > DISTRIBUTION_MAX_AGE
            };
            if round == ROUNDS_BEFORE_RECALL || self.distribution.as_ref().is_none_or(is_stale) {
                let has_few_keys = self
                    .distribution
                    .as_ref()
                    .is_none_or(|distribution| distribution.keys() < 1024);
                let needs_fresh = round > 0 || has_few_keys;
                let since = if needs_fresh { started } else { started - DISTRIBUTION_MAX_AGE / 2 };
                self.distribution = Some(store.key_distribution(is_volatile, since));
                self.evictions = 0;
            }
            for _ in 0..samples {
                let Some(slot) =
                    self.distribution.as_ref().and_then(|distribution| distribution.draw())
                else {
                    return Attempt::NoneLeft;
                };
                if let Ok(mut db) = store.try_lock_for_keys(slot, now)
                    && let Some((database, entry)) = db.sample(is_volatile)
                {
                    self.consider(rank(entry), slot, database, entry.key());
                }
            }
            while let Some(Candidate { rank: sampled_rank, slot, database, key }) = self.pool.pop()
            {
                let Ok(mut db) = store.try_lock_for_keys(slot, now) else { continue };
                db.database = database;
                // It may have been used, or have lost its deadline, since it was sampled.
                let is_still_candidate = db.table().get(&key).is_some_and(|entry| {
                    rank(entry) <= sampled_rank && (!is_volatile || entry.deadline().is_some())
                });
                if is_still_candidate && db.may_evict(&key, config, round >= ROUNDS_BEFORE_RECALL) {
                    db.evict(&key);
                    self.evictions += 1;
                    return Attempt::Progressed;
                }
            }
        }
        Attempt::Blocked
    }

    /// Adds a sampled key, unless it is in the pool already or worse than all in a full pool.
    fn consider(&mut self, rank: u64, slot: Slot, database: Database, key: &[u8]) {
        let index = self.pool.partition_point(|other| other.rank > rank);
        let is_full = self.pool.len() == POOL_SIZE;
        let is_same = |other: &Candidate| {
            other.slot == slot && other.database == database && *other.key == *key
        };
        if (is_full && index == 0) || self.pool.iter().any(is_same) {
            return;
        }
        self.pool.insert(index, Candidate { rank, slot, database, key: key.into() });
        if is_full {
            self.pool.remove(0);
        }
    }
}

/// Returns a key's rank under a policy. The key with the lowest rank is evicted first.
fn rank(entry: &Entry, victim: Victim, decay_minutes: u32, now: UnixMillis) -> u64 {
    if entry.is_expired(now) {
        return 0;
    }
    let usage = entry.usage();
    match victim {
        Victim::LeastRecent | Victim::LeastRecentlyModified => usage.last_use(now).0,
        Victim::LeastFrequent => {
            // Keys are ordered by their LFU count, then by whether they were used again, and then
            // by idle time multiplied by size. Most keys share the lowest counts, so the order
            // among equals decides the hit rate. Without `was_reused`, each decay would put the
            // keys that were used again first in line.
            const MAX_WASTE: u64 = (1 << 55) - 1;
            let idle_seconds = usage.idle_time(now).as_secs() + 1;
            let waste = idle_seconds.saturating_mul(entry.memory_bytes() as u64).min(MAX_WASTE);
            let count = u64::from(usage.lfu_count(now, decay_minutes));
            let was_reused = u64::from(usage.was_reused(now));
            (count << 56) | (was_reused << 55) | (MAX_WASTE - waste)
        }
        Victim::SoonestToExpire => entry.deadline().unwrap_or(UnixMillis::NEVER).0,
        Victim::Random => 0,
    }
}
