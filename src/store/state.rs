//! What keeps the node as a whole from running some commands.

use std::sync::atomic::Ordering::SeqCst;

use bitflags::bitflags;

use super::feed::ReplOffset;
use super::locks::Locks;
use super::slots::Store;
use crate::resp::{Arg, cmd};
use crate::slot::Slot;
use crate::util::time::UnixMillis;
use crate::util::worker::RETRY_PAUSE;

bitflags! {
    /// A write reads these under its slot's lock, or under the token.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct NodeState: u32 {
        const LOADING = 1;
        const REPLICA = 1 << 1;
        /// A replica without its link, that is not to serve stale data.
        const STALE = 1 << 2;
        /// A replica that has not synced yet, and so sends reads to its primary.
        const UNSYNCED = 1 << 13;
        const TOO_FEW_REPLICAS = 1 << 3;
        const SAVE_FAILING = 1 << 4;
        const AOF_FAILING = 1 << 5;
        /// Too much waits for the append-only file.
        const DISK_BEHIND = 1 << 6;
        /// A snapshot retains too much memory, so some slots have a drag on their writes.
        const SNAPSHOT_BEHIND = 1 << 7;

        /// The feed is not this node's own yet: a primary's stream may still be applied, even if the
        /// node is no replica any more, or the history is still that of the files.
        const FOLLOWING = 1 << 8;
        const FAILING_OVER = 1 << 9;
        const SHUTTING_DOWN = 1 << 10;
        const WRITES_PAUSED = 1 << 11;
        const ALL_PAUSED = 1 << 12;
    }
}

impl NodeState {
    pub const PAUSES: NodeState = NodeState::FAILING_OVER
        .union(NodeState::SHUTTING_DOWN)
        .union(NodeState::WRITES_PAUSED)
        .union(NodeState::ALL_PAUSED);
    /// Under any of these the node adds nothing to the feed of its own accord, not even for expiry.
    pub const NO_OWN_WRITES: NodeState =
        NodeState::PAUSES.union(NodeState::LOADING).union(NodeState::FOLLOWING);
}

impl Store {
    #[inline]
    pub fn state(&self) -> NodeState {
        NodeState::from_bits_retain(self.holds.load(SeqCst))
    }

    pub fn set_state(&self, holds: NodeState, on: bool) {
        // Every request reads them, so their cache line is written only when they change.
        match on {
            true if !self.state().contains(holds) => self.holds.fetch_or(holds.bits(), SeqCst),
            false if self.state().intersects(holds) => self.holds.fetch_and(!holds.bits(), SeqCst),
            _ => 0,
        };
    }

    /// Sends replicas a command that changes no data, unless the feed must stand still.
    pub fn tell_replicas(&self, words: &[Arg<'_>]) -> Option<ReplOffset> {
        self.tell_replicas_unless(NodeState::NO_OWN_WRITES, words)
    }

    /// Asks them where they are. It is all that a shutdown may add, since anything after its
    /// snapshot would put the replicas ahead of that, and cost a full sync.
    pub fn ask_replicas_before_stopping(&self) {
        let holds = NodeState::NO_OWN_WRITES - NodeState::SHUTTING_DOWN;
        self.tell_replicas_unless(holds, &cmd!["REPLCONF", "GETACK", "*"]);
    }

    fn tell_replicas_unless(&self, holds: NodeState, words: &[Arg<'_>]) -> Option<ReplOffset> {
        let end = self.feed.tell_replicas(words, || !self.state().intersects(holds));
        self.feed.announce();
        end
    }

    /// For a change that reaches replicas beside the feed. It is given a place in the feed too, so
    /// that WAIT and a manual failover wait for it.
    pub fn mark_note(&self) -> Option<ReplOffset> {
        self.tell_replicas(&cmd!["PING"])
    }

    /// Blocks until the writes that began before a hold was set have ended, MIGRATE's included.
    pub fn wait_for_writers(&self) {
        drop(self.feed.lock_replay());
        drop(self.multi_slot.0.mutex.lock());
        for slot in Slot::all() {
            while self.lock(slot, UnixMillis::now()).has_keys_in_flight() {
                std::thread::sleep(RETRY_PAUSE);
            }
        }
    }

    /// Runs `work` at an instant at which the data is exactly what the feed's end says. Blocks, so
    /// it is not for workers, and the caller holds nothing.
    pub fn stop_all<R>(&self, work: impl FnOnce(&mut Locks<'_>) -> R) -> R {
        let _turn = self.feed.lock_replay();
        let mut locks = Locks::new(self, UnixMillis::now());
        // Each attempt lets go again, so that one slow slot does not stop all the others, and the
        // next is more patient, so that slow slots cannot take turns in its way for ever.
        let mut patience = 5 * RETRY_PAUSE;
        while let Err(slow) = locks.try_hold_all(patience) {
            locks.release();
            drop(self.lock(slow, locks.now()));
            patience *= 2;
        }
        // Locking a slot may have dropped its keys.
        locks.commit_all();
        work(&mut locks)
    }
}
