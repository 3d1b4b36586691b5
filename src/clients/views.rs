//! Counts the memory that replies keep alive while they are streamed from frozen views.
//!
//! A view costs nothing while the store still has the same value. It comes to cost what writes
//! replace or copy meanwhile, up to the value's size. The store counts such bytes for each slot, and
//! they are charged to the slot's views from the newest back. So a hundred readers of one value are
//! charged for it once, and only if it changes.

use std::collections::HashMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::client::Client;
use crate::slot::Slot;
use crate::store::Store;

/// The views of all replies, oldest first.
#[derive(Default)]
pub struct Views(Mutex<Vec<Weak<View>>>);

/// What a reply is streamed from.
pub struct ViewSource {
    pub slot: Slot,
    /// The size of the values that it shares with the store.
    pub shared_bytes: usize,
    /// The size of what the store never had or no longer has, such as a union or popped elements.
    pub own_bytes: usize,
    /// The slot's `total_cow_bytes` when the view was taken.
    pub cow_bytes_before: u64,
}

/// The charge for one reply's view. The reply keeps it until it has been sent.
pub struct View {
    client: Arc<Client>,
    source: ViewSource,
    charged_bytes: AtomicUsize,
}

impl Views {
    /// Starts charging `client` for a streamed reply.
    pub fn add(&self, client: &Arc<Client>, source: ViewSource) -> Arc<View> {
        let view =
            Arc::new(View { client: client.clone(), source, charged_bytes: AtomicUsize::new(0) });
        view.charge(view.source.own_bytes);
        self.0.lock().push(Arc::downgrade(&view));
        view
    }

    /// Brings each client's charge up to date.
    pub(super) fn measure(&self, store: &Store) {
        let mut views = self.0.lock();
        views.retain(|view| view.strong_count() > 0);
        let mut charged_by_slot = HashMap::<Slot, usize>::new();
        for view in views.iter().rev().filter_map(Weak::upgrade) {
            let ViewSource { slot, shared_bytes, own_bytes, cow_bytes_before } = view.source;
            let charged_to_newer = charged_by_slot.entry(slot).or_default();
            let cow_bytes = (store.total_cow_bytes(slot) - cow_bytes_before) as usize;
            let kept_alive = cow_bytes.saturating_sub(*charged_to_newer).min(shared_bytes);
            *charged_to_newer += kept_alive;
            view.charge(kept_alive.max(own_bytes));
        }
    }
}

impl View {
    fn charge(&self, bytes: usize) {
        self.client.record_view(self.charged_bytes.swap(bytes, Relaxed), bytes);
    }
}

impl Drop for View {
    fn drop(&mut self) {
        self.charge(0);
    }
}
