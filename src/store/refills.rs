//! Who may refill a missing key.
//!
//! A token stands for "nothing has happened to this key since you missed it". So it is void after
//! any write or delete, and after any change of the slot's route, since the key may then have been
//! written on another node. Tokens never leave the node, and no two are alike in any cluster.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, LazyLock};

use super::guard::SlotGuard;
use super::slots::Store;
use crate::memory::lazyfree;
use crate::util::time::UnixMillis;

/// How many are freed under one lock.
const BATCH: usize = 256;

/// What one takes besides its key: a place in each tree, and the key's counts.
const OVERHEAD_BYTES: usize = 128;

/// What all of the process's take.
static BYTES: AtomicUsize = AtomicUsize::new(0);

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
}

impl Refill {
    pub fn token(self) -> String {
        static PROCESS: LazyLock<u64> =
            LazyLock::new(|| getrandom::u64().expect("the system has random numbers"));
        format!("{:016x}-{:x}", *PROCESS, self.serial)
    }
}

impl Refills {
    pub fn is_empty(&self) -> bool {
        self.by_key.is_empty()
    }

    fn insert(&mut self, key: Arc<[u8]>, refill: Refill) {
        self.remove(&key);
        BYTES.fetch_add(key.len() + OVERHEAD_BYTES, Relaxed);
        self.by_key.insert(key.clone(), refill);
        self.by_deadline.insert(refill, key);
    }

    /// Returns whether there was one.
    pub fn remove(&mut self, key: &[u8]) -> bool {
        let Some(refill) = self.by_key.remove(key) else { return false };
        BYTES.fetch_sub(key.len() + OVERHEAD_BYTES, Relaxed);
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
        if !self.is_empty() {
            BYTES
                .fetch_sub(self.by_key.keys().map(|key| key.len() + OVERHEAD_BYTES).sum(), Relaxed);
        }
    }
}

impl Store {
    pub fn refill_bytes(&self) -> usize {
        BYTES.load(Relaxed)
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
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let refill = Refill { deadline, serial: SERIAL.fetch_add(1, Relaxed) };
        self.change_interests(|interests| interests.refills.get_mut().insert(key.into(), refill));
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
                        store.expiry_round(now, drop);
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
                store.expiry_round(now, drop);
                assert_eq!(store.lock(slot, now).contents.interests.is_none(), is_freed);
            }
        }
    }
}
