//! The pause that CLIENT PAUSE begins, and that its timeout or CLIENT UNPAUSE ends.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::AbortHandle;

use crate::store::{NodeState, Store};
use crate::util::time::UnixMillis;

/// The pause under way: when it ends, and the task that will end it.
#[derive(Clone, Default)]
pub struct Pause(Arc<Mutex<Option<(UnixMillis, AbortHandle)>>>);

impl Pause {
    /// Of two pauses, the later end and the wider hold apply.
    pub fn extend(&self, store: &Arc<Store>, hold: NodeState, until: UnixMillis) {
        let mut current = self.0.lock();
        store.set_state(hold, true);
        if current.as_ref().is_some_and(|(end, _)| *end >= until) {
            return;
        }
        let (pause, store) = (self.clone(), store.clone());
        let timer = tokio::spawn(async move {
            tokio::time::sleep(until + Duration::from_millis(1) - UnixMillis::now()).await;
            pause.end_if(&store, |end| end == until);
        });
        current.replace((until, timer.abort_handle())).inspect(|(_, timer)| timer.abort());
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
