//! How the changes of one command, transaction or script enter the feed: all at once.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::Feed;
use super::position::ReplOffset;
use crate::resp::RespBuf;
use crate::slot::Database;
use crate::util::stripes::stripe;

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";

/// Commands that have been propagated under a lock, and are committed before it is released.
#[derive(Default)]
pub struct Uncommitted {
    commands: RespBuf,
    count: usize,
    /// The database of the first command. A SELECT precedes any later one that is in another.
    first_database: Database,
    last_database: Database,
}

thread_local! {
    /// An empty buffer, which is kept so that a write need not allocate one.
    static SPARE: Cell<Option<Box<Uncommitted>>> = const { Cell::new(None) };
}

impl Uncommitted {
    /// Returns an empty buffer, which is this thread's spare if it has one.
    #[inline]
    pub fn reuse() -> Box<Uncommitted> {
        SPARE.take().unwrap_or_default()
    }

    /// Keeps an emptied buffer as this thread's spare.
    #[inline]
    pub fn recycle(self: Box<Self>) {
        debug_assert_eq!(self.count, 0, "a change was not committed");
        SPARE.set(Some(self));
    }

    /// Adds the one command that `write` writes.
    #[inline]
    pub fn push(&mut self, database: Database, write: impl FnOnce(&mut RespBuf)) {
        self.select(database);
        write(&mut self.commands);
        self.count += 1;
    }

    /// Moves the commands of `other` to the end of these.
    pub fn take_from(&mut self, other: &mut Uncommitted) {
        if other.count == 0 {
            return;
        }
        self.select(other.first_database);
        self.commands.append(&other.commands);
        self.last_database = other.last_database;
        self.count += std::mem::take(&mut other.count);
        other.commands.clear();
    }

    #[inline]
    fn select(&mut self, database: Database) {
        if self.count == 0 {
            self.first_database = database;
        } else if database != self.last_database {
            self.commands.push_select(database);
        }
        self.last_database = database;
    }
}

impl Feed {
    /// Appends the commands as one atomic step, and leaves `uncommitted` empty. Returns the offset
    /// after them, if there were any. The caller still holds the locks under which they ran.
    pub fn commit(&self, uncommitted: &mut Uncommitted) -> Option<ReplOffset> {
        let count = std::mem::take(&mut uncommitted.count);
        if count == 0 {
            return None;
        }
        let mut state = self.state.lock();
        let needs_select = state.select(uncommitted.first_database, uncommitted.last_database);
        let end = state.add(|buffer| {
            if needs_select {
                buffer.push_select(uncommitted.first_database);
            }
            if count > 1 {
                buffer.write(MULTI);
            }
            buffer.append(&uncommitted.commands);
            if count > 1 {
                buffer.write(EXEC);
            }
        });
        if let Some(aof_buffer) = &state.aof_buffer {
            self.progress.aof_offset.store(aof_buffer.end(), Relaxed);
        }
        drop(state);
        self.progress.has_unannounced[stripe()].0.store(true, Release);
        uncommitted.commands.clear();
        Some(end)
    }

    /// Wakes the feed's readers, if this thread has committed since it last did. That may
    /// take a system call, so it is done once for a connection's turn, when no lock is held.
    #[inline]
    pub fn announce_commits(&self) {
        let has_unannounced = &self.progress.has_unannounced[stripe()].0;
        if has_unannounced.load(Relaxed) && has_unannounced.swap(false, Acquire) {
            self.announce();
        }
    }
}
