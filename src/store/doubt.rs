//! Keys of a migrating slot that its target may have too.
//!
//! The source answers ASK for a key that it lacks. If it deleted a key of which the target has a stale
//! copy, that copy would come back. A copy can be left by a MIGRATE that got no answer, and by one that
//! was under way when the source died. So such a key is *in doubt*: it can be read but not changed,
//! until `migration/cleanup.rs` has made sure that the target does not have it.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use ahash::HashSet;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::slot::Slot;

/// All of a node's keys that are in doubt. Only requests to a migrating slot look here.
#[derive(Default)]
pub struct Doubts {
    all: Mutex<Vec<Arc<Doubt>>>,
    /// There is a new one.
    pub news: Notify,
}

/// Some keys of one slot that are in doubt for the same cause.
pub struct Doubt {
    pub slot: Slot,
    pub cause: Cause,
    /// The target is taking long, so writes get an error instead of waiting.
    pub is_overdue: AtomicBool,
}

pub enum Cause {
    Unanswered(Unanswered),
    /// The slot was open when this node started or was promoted, so any key that it has may have been
    /// on its way.
    FoundOpen,
}

/// A MIGRATE whose connection failed after it had sent keys.
pub struct Unanswered {
    pub keys: HashSet<Box<[u8]>>,
    /// The arguments of AUTH, if MIGRATE was given any.
    pub credentials: Vec<Vec<u8>>,
    pub closed: Mutex<Option<Closed>>,
}

/// A wait that ends once the target can run nothing more from a connection that has failed.
pub type Closed = Pin<Box<dyn Future<Output = ()> + Send>>;

impl Doubts {
    pub fn add(&self, slot: Slot, cause: Cause) {
        self.all.lock().push(Arc::new(Doubt { slot, cause, is_overdue: false.into() }));
        self.news.notify_one();
    }

    pub fn list(&self) -> Vec<Arc<Doubt>> {
        self.all.lock().clone()
    }

    pub fn contains(&self, doubt: &Arc<Doubt>) -> bool {
        self.all.lock().iter().any(|other| Arc::ptr_eq(other, doubt))
    }

    pub fn remove(&self, doubt: &Arc<Doubt>) {
        self.all.lock().retain(|other| !Arc::ptr_eq(other, doubt));
    }

    /// Forgets those of a slot that is migrating no longer.
    pub(super) fn remove_slot(&self, slot: Slot) {
        self.all.lock().retain(|doubt| doubt.slot != slot);
    }

    pub fn about_slot(&self, slot: Slot) -> Option<Arc<Doubt>> {
        self.all.lock().iter().find(|doubt| doubt.slot == slot).cloned()
    }

    /// Finds a doubt about a key, which `is_here` or else has been evicted or has expired.
    pub fn about(&self, slot: Slot, key: &[u8], is_here: bool) -> Option<Arc<Doubt>> {
        let covers = |doubt: &&Arc<Doubt>| match &doubt.cause {
            _ if doubt.slot != slot => false,
            Cause::Unanswered(migrate) => migrate.keys.contains(key),
            Cause::FoundOpen => is_here,
        };
        self.all.lock().iter().find(covers).cloned()
    }
}
