//! The conditions that keep the whole node from running some commands, and ways to stop all writes.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bitflags::bitflags;

use super::feed::ReplOffset;
use super::locks::Locks;
use super::slots::Store;
use crate::resp::{Arg, WaitReason, cmd};
use crate::slot::Slot;
use crate::util::time::UnixMillis;
use crate::util::worker::RETRY_PAUSE;

bitflags! {
    /// The node-wide conditions under which commands are refused or must wait. A write reads them
    /// under its slot's lock, or under the multi-slot lock.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct NodeState: u32 {
        /// The node is loading its data.
        const LOADING = 1;
        const REPLICA = 1 << 1;
        /// The node is a replica whose link is down, and `replica-serve-stale-data` is off.
        const STALE = 1 << 2;
        /// The node is a replica that has not synced yet, and so redirects reads to its primary.
        const UNSYNCED = 1 << 13;
        /// The node has fewer good replicas than `min-replicas-to-write`.
        const TOO_FEW_REPLICAS = 1 << 3;
        /// The last save failed, and `stop-writes-on-bgsave-error` is on.
        const SAVE_FAILING = 1 << 4;
        /// The AOF cannot be written.
        const AOF_FAILING = 1 << 5;
        /// Too much is waiting to be written to the AOF.
        const DISK_BEHIND = 1 << 6;
        /// A snapshot retains too much memory, so the writes to some slots are throttled.
        const SNAPSHOT_BEHIND = 1 << 7;

        /// The feed is not this node's own yet. Either a primary's stream may still be applied,
        /// even if the node is no longer a replica, or the replid is still the one that was loaded.
        const FOLLOWING = 1 << 8;
        /// Writes are paused for a failover.
        const FAILING_OVER = 1 << 9;
        /// Writes are paused for a shutdown.
        const SHUTTING_DOWN = 1 << 10;
        /// CLIENT PAUSE has paused writes.
        const WRITES_PAUSED = 1 << 11;
        /// CLIENT PAUSE has paused all commands.
        const ALL_PAUSED = 1 << 12;
        /// The node is in import mode, so it neither expires nor evicts keys by itself.
        const IMPORT_MODE = 1 << 16;
    }
}

impl NodeState {
    /// The states in which writes wait instead of failing.
    pub const PAUSES: NodeState = NodeState::FAILING_OVER
        .union(NodeState::SHUTTING_DOWN)
        .union(NodeState::WRITES_PAUSED)
        .union(NodeState::ALL_PAUSED);
    /// The states in which the node adds nothing to the feed of its own accord, not even for
    /// expiry.
    pub const NO_OWN_WRITES: NodeState =
        NodeState::PAUSES.union(NodeState::LOADING).union(NodeState::FOLLOWING);
    /// The states in which the node only hides an expired key, unless a write needs its place.
    pub const KEEPS_EXPIRED: NodeState = NodeState::NO_OWN_WRITES.union(NodeState::IMPORT_MODE);
}

impl Store {
    #[inline]
    pub fn state(&self) -> NodeState {
        NodeState::from_bits_retain(self.state.load(SeqCst))
    }

    /// Sets or clears some flags of the node's state.
    pub fn set_state(&self, flags: NodeState, on: bool) {
        // Every request reads the state, so its cache line is written only when it changes.
        if on && !self.state().contains(flags) {
            self.state.fetch_or(flags.bits(), SeqCst);
            self.waits.wake_all();
        } else if !on && self.state().intersects(flags) {
            self.state.fetch_and(!flags.bits(), SeqCst);
            self.waits.wake_all();
        }
    }

    /// Waits for a condition on the node's state, the cluster's state or the routes.
    pub async fn wait_until(&self, condition: impl Fn() -> bool) {
        loop {
            let changed = self.waits.next_change();
            if condition() {
                return;
            }
            changed.await;
        }
    }

    /// Sends replicas a command that changes no data, unless the state is one of `NO_OWN_WRITES`.
    /// Returns the replication offset after it, if it was sent.
    pub fn tell_replicas(&self, args: &[Arg<'_>]) -> Option<ReplOffset> {
        self.tell_replicas_unless(NodeState::NO_OWN_WRITES, args)
    }

    /// Asks the replicas for their offsets. That is all that a shutdown may add to the feed, since
    /// anything after its snapshot would put the replicas ahead of the snapshot, and cost a full
    /// sync.
    pub fn ask_replicas_before_stopping(&self) {
        let forbidding = NodeState::NO_OWN_WRITES - NodeState::SHUTTING_DOWN;
        self.tell_replicas_unless(forbidding, &cmd!["REPLCONF", "GETACK", "*"]);
    }

    fn tell_replicas_unless(&self, forbidding: NodeState, args: &[Arg<'_>]) -> Option<ReplOffset> {
        let end = self.feed.tell_replicas(args, || !self.state().intersects(forbidding));
        self.feed.announce();
        end
    }

    /// Advances the replication offset with a PING, for a change that reaches replicas outside the
    /// feed, such as SCRIPT LOAD. WAIT and a manual failover then wait for that change too.
    pub fn ping_replicas(&self) -> Option<ReplOffset> {
        self.tell_replicas(&cmd!["PING"])
    }

    /// Blocks until all writes that began before a call of `set_state` have ended, including
    /// MIGRATE.
    pub fn wait_for_writers(&self) {
        drop(self.feed.lock_replay());
        Locks::new(self, UnixMillis::now()).lock_multi_slot();
        for slot in Slot::all() {
            self.waits.block_until(Duration::MAX, || {
                if self.lock(slot, UnixMillis::now()).has_locked_keys() {
                    return Err(WaitReason::WholeSlot(slot));
                }
                Ok(())
            });
        }
    }

    /// Runs `work` with all slots locked, at an instant at which the data matches the feed's end
    /// exactly. It blocks, so workers must not call it, and the caller must hold no lock.
    pub fn with_all_slots_locked<R>(&self, work: impl FnOnce(&mut Locks<'_>) -> R) -> R {
        let _replay = self.feed.lock_replay();
        let mut locks = Locks::new(self, UnixMillis::now());
        // A failed attempt releases its locks, so that one slow slot does not stop all the others.
        // The next one waits longer, so that slow slots cannot take turns to defeat it for ever.
        let mut timeout = 5 * RETRY_PAUSE;
        while let Err(slow) = locks.try_hold_all(timeout) {
            locks.release();
            drop(self.lock(slow, locks.now()));
            timeout *= 2;
        }
        // Locking a slot may have dropped its keys.
        locks.commit_all();
        work(&mut locks)
    }
}
