//! The offsets of a connection's writes, and the data that its unsent replies depend on.

use crate::resp::{CommandSpec, Flags, Group};
use crate::slot::Slot;
use crate::store::{ReplOffset, Store};

/// What WAIT, WAITAOF and the append-only file need to know of a connection.
#[derive(Default)]
pub struct Writes {
    /// The replication offset after its last write.
    pub repl_offset: ReplOffset,
    /// An offset in the append-only file at or after its last write.
    pub aof_offset: u64,
    /// The offset after a commit that the two offsets above do not cover yet.
    last_commit: Option<ReplOffset>,
    /// Whether its unsent replies confirm that keys have arrived or left in a move. If so, they
    /// wait until that is durable.
    pub has_moved_keys: bool,
    pub dependencies: ReplyDependencies,
}

/// The data that the unsent replies may reveal. They wait until the AOF has that data.
#[derive(Default)]
pub struct ReplyDependencies {
    pub slots: Vec<Slot>,
    pub has_all_slots: bool,
    /// Whether a reply may confirm a write. A change in the feed does not tell, since a read that
    /// finds a key expired propagates its deletion.
    pub may_confirm_write: bool,
}

impl Writes {
    /// Remembers the offset after the connection's latest commit. `None` changes nothing.
    #[inline]
    pub fn set_last_commit(&mut self, end: Option<ReplOffset>) {
        if end.is_some() {
            self.last_commit = end;
        }
    }

    /// Wakes the feed's readers, and moves the offsets past the last commit. No lock may be held.
    #[inline]
    pub fn announce(&mut self, store: &Store) {
        store.feed.announce_commits();
        if let Some(end) = self.last_commit.take() {
            self.repl_offset = end;
            self.aof_offset = store.feed.aof_offset();
        }
    }
}

impl ReplyDependencies {
    /// Adds the data that a request's reply may reveal. INFO, CONFIG and their like reveal none,
    /// and so still answer when the disk is stuck.
    #[inline]
    pub fn add(&mut self, command: &CommandSpec, slot: Option<Slot>) {
        let flags = command.flags;
        if flags.contains(Flags::PUBSUB) {
            return;
        }
        self.may_confirm_write |= !flags.contains(Flags::READONLY);
        if let Some(slot) = slot {
            self.slots.push(slot);
        } else if flags.intersects(Flags::READONLY | Flags::WRITE | Flags::RUNS_TRANSACTION)
            || command.group == Group::Scripting
        {
            self.has_all_slots = true;
        }
    }
}
