//! Locks on keys, for work that goes on while the slot is unlocked: MIGRATE and slow writes.
//!
//! Requests that name a locked key wait, and eviction leaves it alone. All other keys are served.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use ahash::HashSet;

use super::guard::SlotGuard;
use crate::resp::WaitReason;

/// Some keys of one slot that are locked together. The set is built beforehand, so that locking
/// even a million keys holds the slot for only a moment.
#[derive(Clone)]
pub struct KeyLock(Arc<HashSet<Box<[u8]>>>);

impl<'k> FromIterator<&'k [u8]> for KeyLock {
    fn from_iter<I: IntoIterator<Item = &'k [u8]>>(keys: I) -> KeyLock {
        KeyLock(Arc::new(keys.into_iter().map(Box::from).collect()))
    }
}

impl KeyLock {
    /// Returns each of the keys once.
    pub fn keys(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.0.iter().map(|key| &**key)
    }
}

impl SlotGuard<'_> {
    /// Locks keys until `unlock_keys`. None of them may be locked already.
    pub fn lock_keys(&mut self, lock: &KeyLock) {
        self.change_side_tables(|tables| tables.key_locks.push(lock.clone()));
    }

    /// Unlocks keys, and wakes the requests that wait for them.
    pub fn unlock_keys(&mut self, lock: &KeyLock) {
        self.change_side_tables(|tables| {
            tables.key_locks.retain(|other| !Arc::ptr_eq(&other.0, &lock.0));
        });
        self.offer_held_up_keys();
        self.store.waits.wake(WaitReason::Keys(self.slot));
        self.store.waits.wake(WaitReason::WholeSlot(self.slot));
    }

    #[inline]
    pub fn has_locked_keys(&self) -> bool {
        self.side_tables().is_some_and(|tables| !tables.key_locks.is_empty())
    }

    pub fn is_locked(&self, key: &[u8]) -> bool {
        let Some(tables) = self.side_tables() else { return false };
        // The keys of a slot that has left are dropped only once its slow writes have ended, and
        // nobody may see them meanwhile.
        if tables.slow_writes > 0 && self.store.flags[self.slot].must_discard.load(SeqCst) {
            return true;
        }
        tables.key_locks.iter().any(|lock| lock.0.contains(key))
    }
}
