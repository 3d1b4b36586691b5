//! The pause that CLIENT PAUSE begins, and that its timeout or CLIENT UNPAUSE ends.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::AbortHandle;

use crate::store::{NodeState, Store};
use crate::util::time::UnixMillis;

/// The pause under way, if any: the time of its end, and the task that will end it.
#[derive(Clone, Default)]
pub struct Pause(Arc<Mutex<Option<(UnixMillis, AbortHandle)>>>);

impl Pause {
    /// Starts a pause, or extends the current one. Of two pauses, the later end and the stricter
    /// mode apply. `mode` has the flags of the node state to set.
    pub fn extend(&self, store: &Arc<Store>, mode: NodeState, until: UnixMillis) {
        let mut current = self.0.lock();
        store.set_state(mode, true);
        if current.as_ref().is_some_and(|(end, _)| *end >= until) {
            return;
        }
        let pause = self.clone();
        let store = store.clone();
        let timer = tokio::spawn(async move {
            tokio::time::sleep(until + Duration::from_millis(1) - UnixMillis::now()).await;
            pause.end_if(&store, |end| end == until);
        });
        if let Some((_, old_timer)) = current.replace((until, timer.abort_handle())) {
            old_timer.abort();
        }
    }

    pub fn end(&self, store: &Store) {
        self.end_if(store, |_| true);
    }

    fn end_if(&self, store: &Store, is_due: impl FnOnce(UnixMillis) -> bool) {
        let mut current = self.0.lock();
        if let Some((_, timer)) = current.take_if(|(end, _)| is_due(*end)) {
            store.set_state(NodeState::WRITES_PAUSED | NodeState::ALL_PAUSED, false);
            timer.abort();
        }
    }
}
