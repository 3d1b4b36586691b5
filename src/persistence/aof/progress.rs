//! How far the append-only file has come, for those who wait for it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::{Notify, watch};

use crate::store::{NodeState, ReplOffset, Store};

/// With more than this waiting for the append-only file, writes wait too.
const MAX_UNWRITTEN_BYTES: u64 = 64 << 20;

/// The offsets up to which the append-only file has been written and flushed.
#[derive(Default)]
pub struct AofProgress {
    /// How much of the feed the file has on disk, if there is a file.
    pub fsynced: watch::Sender<Option<ReplOffset>>,
    /// The place in the journal up to which it is as safe as `appendfsync` asks.
    pub kept: watch::Sender<u64>,
    /// The place in the journal up to which it has left memory.
    pub written: AtomicU64,
    /// Tells the thread that writes the file that somebody is waiting for it.
    pub awaited: Notify,
    /// One more than `written` was when a read last gave up waiting for it to move.
    stalled_before: AtomicU64,
}

impl AofProgress {
    /// Ends once the journal is `kept` up to `place`, and so outlasts this process.
    pub fn wait_until_kept(&self, place: u64) -> impl Future<Output = ()> + use<> {
        let mut kept = self.kept.subscribe();
        if *kept.borrow() < place {
            self.awaited.notify_one();
        }
        async move { _ = kept.wait_for(|&kept| kept >= place).await }
    }

    /// Notes that the file has not grown past `written` for too long.
    pub fn note_stall(&self, written: u64) {
        self.stalled_before.store(written + 1, Relaxed);
    }

    /// Returns whether nothing has been written since such a stall.
    pub fn is_stalled(&self) -> bool {
        self.written.load(Relaxed) < self.stalled_before.load(Relaxed)
    }

    /// Holds writes while the disk is too far behind them, and returns whether it is.
    pub fn check_lag(&self, store: &Store) -> bool {
        let is_behind = self.unwritten_bytes(store) > MAX_UNWRITTEN_BYTES;
        store.set_state(NodeState::DISK_BEHIND, is_behind);
        is_behind
    }

    pub fn unwritten_bytes(&self, store: &Store) -> u64 {
        store.feed.aof_offset().saturating_sub(self.written.load(Relaxed))
    }
}
