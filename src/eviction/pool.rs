//! Choosing the keys to evict: a thread samples keys, and remembers the best in its eviction pool.
//!
//! Keys are evicted by threads that hold no slot, one lock at a time, through the write API.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::config::Victim;
use crate::slot::Slot;
use crate::store::{CacheLine, Census, LANES, Limit, Store, lane};
use crate::util::time::UnixMillis;
use crate::value::Entry;

const POOL_SIZE: usize = 16;
const CENSUS_LIFE: Duration = Duration::from_millis(100);
/// After so many rounds without a catch, it counts the slots again and asks for lent keys back.
const EASY_ROUNDS: usize = 8;

/// So many keys are evicted between two looks at the clock, however short the time.
pub const BATCH_KEYS: usize = 16;

/// The eviction pools of a node. Threads are spread over them, so that they seldom meet.
#[derive(Default)]
pub struct Pools([CacheLine<Mutex<EvictionPool>>; LANES]);

/// How an attempt to get within `maxmemory` ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    Enough,
    /// Keys are being evicted, but the time ran out.
    Coming,
    /// The keys that could go are locked, lent or on the move.
    Blocked,
    Exhausted,
}

impl Pools {
    /// Evicts until the store is within its limit, or for about `timeout`. The caller holds no slot.
    pub fn evict(&self, store: &Store, limit: &Limit, timeout: Duration, now: UnixMillis) -> Room {
        store.settle_used_memory(now);
        let started = Instant::now();
        loop {
            for _ in 0..BATCH_KEYS {
                if !store.is_over(limit) || !limit.applies_under(store.state()) {
                    return Room::Enough;
                }
                if store.evictor.is_exhausted() {
                    return Room::Exhausted;
                }
                match self.0[lane()].0.lock().evict_one(store, limit, now) {
                    Catch::One => {}
                    // Another thread may have taken the last keys, and so have made room.
                    _ if !store.is_over(limit) => return Room::Enough,
                    Catch::NoneLeft => return Room::Exhausted,
                    Catch::OutOfReach => return Room::Blocked,
                }
            }
            if started.elapsed() >= timeout {
                return Room::Coming;
            }
        }
    }
}

/// The best candidates for eviction that one thread has sampled.
#[derive(Default)]
struct EvictionPool {
    /// The best comes last.
    pool: Vec<Candidate>,
    census: Option<Arc<Census>>,
    /// Since that census.
    catches: u64,
}

struct Candidate {
    rank: u64,
    slot: Slot,
    key: Box<[u8]>,
}

enum Catch {
    One,
    /// The policy leaves no key to evict.
    NoneLeft,
    /// There are keys, but they are locked, lent or on the move.
    OutOfReach,
}

impl EvictionPool {
    /// The caller holds no slot.
    fn evict_one(&mut self, store: &Store, limit: &Limit, now: UnixMillis) -> Catch {
        let Some(victim) = limit.policy.victim() else { return Catch::NoneLeft };
        let is_volatile = limit.policy.is_volatile();
        let samples = if victim == Victim::Random { 1 } else { limit.samples };
        let rank = |entry: &Entry| rank(entry, victim, limit.decay_minutes, now);
        let started = Instant::now();
        for round in 0..2 * EASY_ROUNDS {
            let is_worn = |it: &Arc<Census>| {
                it.is_volatile != is_volatile
                    || self.catches >= it.keys() / 4
                    || started.saturating_duration_since(it.taken) > CENSUS_LIFE
            };
            if round == EASY_ROUNDS || self.census.as_ref().is_none_or(is_worn) {
                let is_urgent = round > 0 || self.census.as_ref().is_none_or(|it| it.keys() < 1024);
                let since = if is_urgent { started } else { started - CENSUS_LIFE / 2 };
                (self.census, self.catches) = (Some(store.census(is_volatile, since)), 0);
            }
            for _ in 0..samples {
                let Some(slot) = self.census.as_ref().and_then(|census| census.draw()) else {
                    return Catch::NoneLeft;
                };
                if let Ok(mut db) = store.try_lock(slot, now)
                    && let Some(entry) = db.sample(is_volatile)
                {
                    self.consider(rank(entry), slot, entry.key());
                }
            }
            while let Some(Candidate { rank: sampled_rank, slot, key }) = self.pool.pop() {
                let Ok(mut db) = store.try_lock(slot, now) else { continue };
                // It may have been used, or have lost its deadline, since it was sampled.
                let is_still_fit = db.table().get(&key).is_some_and(|entry| {
                    rank(entry) <= sampled_rank && (!is_volatile || entry.deadline().is_some())
                });
                if is_still_fit && db.may_evict(&key, limit, round >= EASY_ROUNDS) {
                    db.evict(&key);
                    self.catches += 1;
                    return Catch::One;
                }
            }
        }
        Catch::OutOfReach
    }

    fn consider(&mut self, rank: u64, slot: Slot, key: &[u8]) {
        let place = self.pool.partition_point(|other| other.rank > rank);
        let is_full = self.pool.len() == POOL_SIZE;
        if (is_full && place == 0) || self.pool.iter().any(|it| it.slot == slot && *it.key == *key)
        {
            return;
        }
        self.pool.insert(place, Candidate { rank, slot, key: key.into() });
        if is_full {
            self.pool.remove(0);
        }
    }
}

/// The lowest goes first.
fn rank(entry: &Entry, victim: Victim, decay_minutes: u32, now: UnixMillis) -> u64 {
    let usage = entry.usage();
    match victim {
        Victim::LeastRecent => usage.last_use(now).0,
        Victim::LeastFrequent => {
            // Most keys share the lowest counts, so the order among equals decides the hit rate.
            // Without `was_reused`, each decay would put the keys that were used again first in line.
            const MOST_WASTE: u64 = (1 << 55) - 1;
            let idle_seconds = usage.idle_time(now).as_secs() + 1;
            let waste = idle_seconds.saturating_mul(entry.memory_bytes() as u64).min(MOST_WASTE);
            let count = u64::from(usage.lfu_count(now, decay_minutes));
            count << 56 | u64::from(usage.was_reused(now)) << 55 | (MOST_WASTE - waste)
        }
        Victim::SoonestToExpire => entry.deadline().unwrap_or(UnixMillis::NEVER).0,
        Victim::Random => 0,
    }
}
