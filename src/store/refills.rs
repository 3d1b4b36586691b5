//! Who may refill a missing key.
//!
//! A token stands for "nothing has happened to this key since you missed it". So it is void after
//! any write or delete, and after any change of the slot's route, since the key may then have been
//! written on another node. Tokens never leave the node, and no two are alike in any cluster.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::guard::SlotGuard;
use super::slots::Store;
use crate::memory::lazyfree;
use crate::util::time::UnixMillis;

/// How many are freed under one lock.
const BATCH: usize = 256;

/// What one takes besides its key: a place in each tree, and the key's counts.
const OVERHEAD_BYTES: usize = 128;

/// What the refills of all a node's slots share.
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
    /// Its last millisecond.
    pub deadline: UnixMillis,
    serial: u64,
}

/// Those of one slot. Trees neither stall to grow nor keep memory once they shrink.
#[derive(Default)]
pub(super) struct Refills {
    by_key: BTreeMap<Arc<[u8]>, Refill>,
    by_deadline: BTreeMap<Refill, Arc<[u8]>>,
    /// Where their memory is counted, from the first of them on.
    counts: Option<Arc<RefillCounts>>,
}

impl Refills {
    pub fn is_empty(&self) -> bool {
        self.by_key.is_empty()
    }

    fn insert(&mut self, key: Arc<[u8]>, refill: Refill, counts: &Arc<RefillCounts>) {
        self.remove(&key);
        self.counts.get_or_insert_with(|| counts.clone());
        counts.memory_bytes.fetch_add(key.len() + OVERHEAD_BYTES, Relaxed);
        self.by_key.insert(key.clone(), refill);
        self.by_deadline.insert(refill, key);
    }

    /// Returns whether there was one.
    pub fn remove(&mut self, key: &[u8]) -> bool {
        let Some(refill) = self.by_key.remove(key) else { return false };
        if let Some(counts) = &self.counts {
            counts.memory_bytes.fetch_sub(key.len() + OVERHEAD_BYTES, Relaxed);
        }
        self.by_deadline.remove(&refill).is_some()
    }

    fn earliest_deadline(&self) -> UnixMillis {
        self.by_deadline.keys().next().map_or(UnixMillis::NEVER, |refill| refill.deadline)
    }

    /// Removes a batch at most, and returns how many.
    fn remove_lapsed(&mut self, now: UnixMillis) -> usize {
        let lapsed = self.by_deadline.iter().take_while(|(refill, _)| refill.deadline < now);
        let keys: Vec<_> = lapsed.take(BATCH).map(|(_, key)| key.clone()).collect();
        keys.iter().filter(|key| self.remove(key)).count()
    }
}

impl Drop for Refills {
    fn drop(&mut self) {
        if let Some(counts) = &self.counts {
            let bytes = self.by_key.keys().map(|key| key.len() + OVERHEAD_BYTES).sum();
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
    /// The one under way for `key`.
    pub fn refill(&self, key: &[u8]) -> Option<Refill> {
        let refills = self.contents.interests.as_ref()?.refills.borrow();
        refills.by_key.get(key).copied().filter(|refill| refill.deadline >= self.now())
    }

    /// For a missing key, in place of any other.
    pub fn start_refill(&mut self, key: &[u8], deadline: UnixMillis) -> Refill {
        let counts = &self.store.refills;
        let serial = counts.next_serial.fetch_add(1, Relaxed);
        let refill = Refill { deadline, serial };
        self.change_interests(|interests| {
            interests.refills.get_mut().insert(key.into(), refill, counts)
        });
        self.store.next_deadlines[self.slot].fetch_min(deadline.0, SeqCst);
        refill
    }

    /// For a delete of a key that is missing already. One of its waiters is next.
    #[inline]
    pub(super) fn void_refill(&self, key: &[u8]) {
        if self.contents.interests.as_ref().is_some_and(|it| it.refills.borrow_mut().remove(key)) {
            self.with_chores(|chores| chores.ready.push_back(key.into()));
        }
    }

    pub(super) fn void_all_refills(&mut self) {
        let Some(interests) = &self.contents.interests else { return };
        interests.queues.keys().for_each(|key| self.void_refill(key));
        let refills = self.change_interests(|interests| interests.refills.take());
        if refills.by_key.len() > BATCH {
            lazyfree::free(refills);
        }
    }

    /// Frees some of those that nobody finished, and returns how many. Waiters keep their own time.
    pub(super) fn sweep_refills(&mut self) -> usize {
        let now = self.now();
        match self.contents.interests {
            Some(_) => self.change_interests(|it| it.refills.get_mut().remove_lapsed(now)),
            None => 0,
        }
    }

    pub(super) fn earliest_refill_deadline(&self) -> UnixMillis {
        let interests = self.contents.interests.as_ref();
        interests.map_or(UnixMillis::NEVER, |it| it.refills.borrow().earliest_deadline())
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
                    0 => _ = (db.clear(), model.clear()),
                    1 => _ = (store.set_route(slot, Route::Owned), model.clear()),
                    2..6 => {
                        drop(db);
                        store.expiry_round(now, drop, drop);
                    }
                    6..20 => _ = (db.delete(&key), model.remove(&key)),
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
                assert_eq!(store.lock(slot, now).contents.interests.is_none(), is_freed);
            }
        }
    }
}
