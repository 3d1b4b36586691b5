//! Keys of a migrating slot that its target may have too.
//!
//! The source answers ASK for a key that it lacks. If it deleted a key of which the target has a
//! stale copy, that copy would come back. A copy can be left by a MIGRATE that got no answer, and
//! by one that was under way when the source died. So such a key is *in doubt*: it can be read but
//! not changed, until `migration/cleanup.rs` has made sure that the target does not have it.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use ahash::HashSet;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::slot::Slot;

/// All of a node's keys that are in doubt. Only requests to a migrating slot look them up.
#[derive(Default)]
pub struct InDoubtList {
    all: Mutex<Vec<Arc<InDoubtKeys>>>,
    /// Notified when keys are added.
    pub added: Notify,
}

/// Some keys of one slot that are in doubt for the same cause.
pub struct InDoubtKeys {
    pub slot: Slot,
    pub cause: InDoubtCause,
    /// Whether the cleanup is taking so long that writes get an error instead of waiting.
    pub is_overdue: AtomicBool,
}

/// The reason why keys are in doubt.
pub enum InDoubtCause {
    Unanswered(UnansweredMigrate),
    /// The slot was open when this node started or was promoted, so any key that it has may have
    /// been on its way.
    FoundOpen,
}

/// A MIGRATE whose connection failed after it had sent keys.
pub struct UnansweredMigrate {
    /// The database on the target.
    pub database: i64,
    /// The keys. They are in doubt in all databases here, which does no harm.
    pub keys: HashSet<Box<[u8]>>,
    /// The arguments of AUTH, if MIGRATE was given any.
    pub credentials: Vec<Vec<u8>>,
    /// The wait for the connection's end, until the cleanup takes it.
    pub closed: Mutex<Option<ConnectionClosed>>,
}

/// A future that is ready once the target can run nothing more from a connection that has failed.
pub type ConnectionClosed = Pin<Box<dyn Future<Output = ()> + Send>>;

impl InDoubtList {
    pub fn add(&self, slot: Slot, cause: InDoubtCause) {
        self.all.lock().push(Arc::new(InDoubtKeys { slot, cause, is_overdue: false.into() }));
        self.added.notify_one();
    }

    pub fn list(&self) -> Vec<Arc<InDoubtKeys>> {
        self.all.lock().clone()
    }

    pub fn contains(&self, group: &Arc<InDoubtKeys>) -> bool {
        self.all.lock().iter().any(|other| Arc::ptr_eq(other, group))
    }

    pub fn remove(&self, group: &Arc<InDoubtKeys>) {
        self.all.lock().retain(|other| !Arc::ptr_eq(other, group));
    }

    /// Forgets the keys of a slot that is no longer migrating.
    pub(super) fn remove_slot(&self, slot: Slot) {
        self.all.lock().retain(|group| group.slot != slot);
    }

    /// Returns some keys of the slot that are in doubt, if there are any.
    pub fn find_slot(&self, slot: Slot) -> Option<Arc<InDoubtKeys>> {
        self.all.lock().iter().find(|group| group.slot == slot).cloned()
    }

    /// Returns the group that puts `key` in doubt, if there is one. `exists` says whether this node
    /// still has the key, which may have been evicted or have expired.
    pub fn find_key(&self, slot: Slot, key: &[u8], exists: bool) -> Option<Arc<InDoubtKeys>> {
        let covers_key = |group: &InDoubtKeys| match &group.cause {
            InDoubtCause::Unanswered(migrate) => migrate.keys.contains(key),
            InDoubtCause::FoundOpen => exists,
        };
        self.all.lock().iter().find(|group| group.slot == slot && covers_key(group)).cloned()
    }
}
