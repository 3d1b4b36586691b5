//! How far the AOF has been written and fsynced, for those who wait for it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::{Notify, watch};

use crate::store::{NodeState, ReplOffset, Store};

/// While the AOF has more than this left to write, clients' writes wait.
const MAX_UNWRITTEN_BYTES: u64 = 64 << 20;

/// The offsets up to which the AOF has been written and fsynced.
#[derive(Default)]
pub struct AofProgress {
    /// The replication offset up to which the AOF has been fsynced, as WAITAOF needs it. It is
    /// `None` unless there is a complete AOF.
    pub fsynced: watch::Sender<Option<ReplOffset>>,
    /// The AOF offset up to which commands are as durable as `appendfsync` asks: fsynced under
    /// `always`, and otherwise written.
    pub persisted: watch::Sender<u64>,
    /// The AOF offset up to which commands have been written to the file.
    pub written: AtomicU64,
    /// Wakes the `aof` thread, because someone is waiting for it or an increment has been opened.
    pub(super) wake_writer: Notify,
    /// `written + 1` at the last time that a read timed out waiting for the AOF, or 0 if none has.
    /// The AOF is stalled while `written` is below this.
    stalled_before: AtomicU64,
}

impl AofProgress {
    /// Returns a future that ends once `persisted` reaches the AOF offset `offset`, so that
    /// those commands outlast this process.
    pub fn wait_until_persisted(&self, offset: u64) -> impl Future<Output = ()> + use<> {
        let mut persisted = self.persisted.subscribe();
        if *persisted.borrow() < offset {
            self.wake_writer.notify_one();
        }
        async move {
            _ = persisted.wait_for(|&persisted| persisted >= offset).await;
        }
    }

    /// Records that the file has not grown past `written` for too long.
    pub fn record_stall(&self, written: u64) {
        self.stalled_before.store(written + 1, Relaxed);
    }

    /// Returns whether nothing has been written since such a stall.
    pub fn is_stalled(&self) -> bool {
        self.written.load(Relaxed) < self.stalled_before.load(Relaxed)
    }

    /// Returns whether the disk is too far behind, and sets [`NodeState::DISK_BEHIND`] to match,
    /// which makes writes wait.
    pub fn check_lag(&self, store: &Store) -> bool {
        let is_behind = self.unwritten_bytes(store) > MAX_UNWRITTEN_BYTES;
        store.set_state(NodeState::DISK_BEHIND, is_behind);
        is_behind
    }

    /// Returns how many propagated bytes have yet to be written to the file.
    pub fn unwritten_bytes(&self, store: &Store) -> u64 {
        store.feed.aof_offset().saturating_sub(self.written.load(Relaxed))
    }
}
