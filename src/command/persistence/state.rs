//! What commands know of the disk, and how they reach whoever keeps the files.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::{Notify, watch};

use crate::store::{NodeState, Store};
use crate::util::time::UnixMillis;

/// With more than this waiting for the append-only file, writes wait too.
const MAX_UNWRITTEN_BYTES: u64 = 64 << 20;

#[derive(Default)]
pub struct Persistence {
    pub keeper: OnceLock<&'static dyn Keeper>,
    /// The place in the journal up to which it is as safe as `appendfsync` asks.
    pub kept: watch::Sender<u64>,
    /// The place in the journal up to which it has left memory.
    pub written: AtomicU64,
    /// Tells the thread that writes the file that somebody is waiting for it.
    pub awaited: Notify,
    /// One more than `written` was when a read last gave up waiting for it to move.
    stalled_before: AtomicU64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Task {
    Save,
    Rewrite,
}

/// The methods that take `&'static self` block, and their caller holds nothing.
pub trait Keeper: Send + Sync {
    /// Takes the place of a save in the background.
    fn save(&'static self) -> Result<(), String>;
    /// Returns once the task has its snapshot, or false at once if another is running.
    fn start(&'static self, task: Task) -> bool;
    /// Starts or stops the append-only file now, which would otherwise happen in a moment.
    fn follow_settings(&'static self);
    /// Replaces the data by the snapshot file's.
    fn reload(&'static self, saves_first: bool) -> Result<(), String>;
    /// Replaces the data by the append-only file's.
    fn replay(&'static self) -> Result<(), String>;

    /// Writes the journal to the append-only file on this thread, unless that might take long.
    fn write_if_quick(&self);
    fn schedule(&self, task: Task);
    fn cancel(&self, task: Task);
    fn background_task(&self) -> Option<Task>;
    fn last_save(&self) -> UnixMillis;
    /// The fields of INFO's section.
    fn report(&self) -> Vec<(&'static str, String)>;
    fn reset_counts(&self);
}

impl Persistence {
    pub fn keeper(&self) -> &'static dyn Keeper {
        *self.keeper.get().expect("set before any command runs")
    }

    /// Ends once the journal is `kept` up to `place`, and so outlasts this process.
    pub fn keeping(&self, place: u64) -> impl Future<Output = ()> + use<> {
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
        store.feed.journal_end().saturating_sub(self.written.load(Relaxed))
    }
}
