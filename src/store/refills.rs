//! Refill tokens: the right of one client to refill a missing key, which GETLEASE gives.
//!
//! A token stands for "nothing has happened to this key since you missed it". So it is void after
//! any write or delete, and after any change of the slot's route, since the key may then have been
//! written on another node. Tokens never leave the node, and no two are alike in any cluster.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::draft::Record;
use super::guard::SlotGuard;
use super::slots::Store;
use crate::memory::lazyfree;
use crate::slot::Database;
use crate::util::time::UnixMillis;

/// The most refills that are freed under one lock.
const BATCH: usize = 256;

/// The memory that a refill takes besides its key: an item in each tree, and the key's reference
/// counts.
const OVERHEAD_BYTES: usize = 128;

/// The counters that the refills of all slots share.
pub(super) struct RefillCounts {
    /// The random start of each token, which tells this node's from any other's.
    token_prefix: u64,
    next_serial: AtomicU64,
    memory_bytes: AtomicUsize,
}

impl RefillCounts {
    pub fn new() -> RefillCounts {
        RefillCounts {
            token_prefix: getrandom::u64().expect("the system has random numbers"),
            next_serial: AtomicU64::new(0),
            memory_bytes: AtomicUsize::new(0),
        }
    }
}

/// One caller's right to refill a key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Refill {
    /// The last millisecond in which it is valid.
    pub deadline: UnixMillis,
    serial: u64,
}

/// The refills of one slot. They are in trees, which neither stall to grow nor keep memory once
/// they shrink.
#[derive(Default)]
pub(super) struct Refills {
    by_key: BTreeMap<Database, BTreeMap<Arc<[u8]>, Refill>>,
    by_deadline: BTreeMap<Refill, (Database, Arc<[u8]>)>,
    /// The node's count of their memory. It is set when the first refill is added.
    counts: Option<Arc<RefillCounts>>,
}

impl Refills {
    pub fn is_empty(&self) -> bool {
        self.by_deadline.is_empty()
    }

    fn insert(
        &mut self,
        database: Database,
        key: Arc<[u8]>,
        refill: Refill,
        counts: &Arc<RefillCounts>,
    ) {
        self.remove(database, &key);
        self.counts.get_or_insert_with(|| counts.clone());
        counts.memory_bytes.fetch_add(key.len() + OVERHEAD_BYTES, Relaxed);
        self.by_key.entry(database).or_default().insert(key.clone(), refill);
        self.by_deadline.insert(refill, (database, key));
    }

    /// Removes a key's refill, and returns whether it had one.
    pub fn remove(&mut self, database: Database, key: &[u8]) -> bool {
        let Some(keys) = self.by_key.get_mut(&database) else { return false };
        let Some(refill) = keys.remove(key) else { return false };
        if let Some(counts) = &self.counts {
            counts.memory_bytes.fetch_sub(key.len() + OVERHEAD_BYTES, Relaxed);
        }
        self.by_deadline.remove(&refill).is_some()
    }

    fn earliest_deadline(&self) -> UnixMillis {
        self.by_deadline.keys().next().map_or(UnixMillis::NEVER, |refill| refill.deadline)
    }

    /// Removes up to one batch of expired refills, and returns their number.
    fn remove_expired(&mut self, now: UnixMillis) -> usize {
        let expired = self.by_deadline.iter().take_while(|(refill, _)| refill.deadline < now);
        let keys: Vec<_> = expired.take(BATCH).map(|(_, key)| key.clone()).collect();
        keys.iter().filter(|(database, key)| self.remove(*database, key)).count()
    }
}

impl Drop for Refills {
    fn drop(&mut self) {
        if let Some(counts) = &self.counts {
            let bytes = self.by_deadline.values().map(|(_, key)| key.len() + OVERHEAD_BYTES).sum();
            counts.memory_bytes.fetch_sub(bytes, Relaxed);
        }
    }
}

impl Store {
    /// Returns the token by which a client names a refill.
    pub fn refill_token(&self, refill: Refill) -> String {
        format!("{:016x}-{:x}", self.refills.token_prefix, refill.serial)
    }

    pub fn refill_bytes(&self) -> usize {
        self.refills.memory_bytes.load(Relaxed)
    }
}

impl SlotGuard<'_> {
    /// Returns the refill that is under way for `key`, if there is one.
    pub fn refill(&self, key: &[u8]) -> Option<Refill> {
        let refills = self.side_tables()?.refills.borrow();
        let refill = refills.by_key.get(&self.database)?.get(key);
        refill.copied().filter(|refill| refill.deadline >= self.now())
    }

    /// Starts a refill of a missing key, in place of any earlier one.
    pub fn start_refill(&mut self, key: &[u8], deadline: UnixMillis) -> Refill {
        let counts = &self.store.refills;
        let serial = counts.next_serial.fetch_add(1, Relaxed);
        let refill = Refill { deadline, serial };
        let database = self.database;
        self.change_side_tables(|tables| {
            tables.refills.get_mut().insert(database, key.into(), refill, counts)
        });
        self.store.next_deadlines[self.slot].fetch_min(deadline.0, SeqCst);
        refill
    }

    /// Cancels a key's refill, as deleting a key that is missing already does. The next client that
    /// waits for the key then gets its turn.
    #[inline]
    pub(super) fn void_refill(&self, key: &[u8]) {
        if self.is_draft() {
            return self.log_in_draft(key, Record::DeletedMissing);
        }
        let Some(tables) = self.side_tables() else { return };
        if tables.refills.borrow_mut().remove(self.database, key) {
            self.mark_ready(self.database, key);
        }
    }

    /// Cancels the refills of one database, or with `None` of all.
    pub(super) fn void_refills(&mut self, only: Option<Database>) {
        let Some(tables) = self.side_tables() else { return };
        let mut refills = tables.refills.borrow_mut();
        for (database, key, _) in tables.queues.iter() {
            if only.is_none_or(|only| only == database) && refills.remove(database, key) {
                self.mark_ready(database, key);
            }
        }
        if let Some(database) = only
            && refills.by_key.keys().any(|&other| other != database)
        {
            let keys = refills.by_key.get(&database).into_iter().flat_map(BTreeMap::keys);
            for key in keys.cloned().collect::<Vec<_>>() {
                refills.remove(database, &key);
            }
            return;
        }
        drop(refills);
        let refills = self.change_side_tables(|tables| tables.refills.take());
        if refills.by_deadline.len() > BATCH {
            lazyfree::free(refills);
        }
    }

    /// Frees some of the refills that have expired, and returns their number. It wakes no waiters,
    /// since those have their own timers.
    pub(super) fn sweep_refills(&mut self) -> usize {
        if self.side_tables().is_none() {
            return 0;
        }
        let now = self.now();
        self.change_side_tables(|tables| tables.refills.get_mut().remove_expired(now))
    }

    pub(super) fn earliest_refill_deadline(&self) -> UnixMillis {
        let Some(tables) = self.side_tables() else { return UnixMillis::NEVER };
        tables.refills.borrow().earliest_deadline()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::slot::Slot;
    use crate::store::event::Event;
    use crate::store::route::Route;
    use crate::store::slots::Store;
    use crate::store::write::Expiry;
    use crate::util::paged_bytes::PagedBytes;

    #[test]
    fn tokens_last_as_a_model_says_and_leave_nothing_behind() {
        let slot = Slot::of_key(b"b");
        for seed in 0..8 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (store, mut model) = (Store::new(), HashMap::<_, Refill>::new());
            for now in (1..3000).map(UnixMillis) {
                model.retain(|_, refill| refill.deadline >= now);
                let key = format!("{{b}}{}", random.u8(..12)).into_bytes();
                let later = UnixMillis(now.0 + random.u64(..60));
                let mut db = store.lock(slot, now);
                assert!(db.refill(&key) == model.get(&key).copied(), "seed {seed} at {now:?}");
                match random.u8(..100) {
                    0 => {
                        db.clear(None);
                        model.clear();
                    }
                    1 => {
                        store.set_route(slot, Route::Owned);
                        model.clear();
                    }
                    2..6 => {
                        drop(db);
                        store.expiry_round(now, drop, drop);
                    }
                    6..20 => {
                        db.delete(&key);
                        model.remove(&key);
                    }
                    20..35 => {
                        db.set_string(
                            &key,
                            PagedBytes::EMPTY,
                            Expiry::At(later),
                            Event::UNANNOUNCED,
                        );
                        model.remove(&key);
                    }
                    // The key may have expired, and then is removed only after this.
                    _ if db.read(&key).is_none() => {
                        model.insert(key.clone(), db.start_refill(&key, later));
                        db.end_command();
                    }
                    _ => {}
                }
            }
            let mut db = store.lock(slot, UnixMillis(3000));
            for number in 0..3 * BATCH as u64 {
                db.start_refill(format!("{{b}}x{number}").as_bytes(), UnixMillis(4000 + number));
            }
            drop(db);
            for (now, is_freed) in [(UnixMillis(4010), false), (UnixMillis(9000), true)] {
                store.expiry_round(now, drop, drop);
                assert_eq!(store.lock(slot, now).contents.side_tables.is_none(), is_freed);
            }
        }
    }
}
