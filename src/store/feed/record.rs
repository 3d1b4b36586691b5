//! The record that a thread is writing.
//!
//! A command, a transaction or a script runs on one thread from its first lock to its last, so its
//! changes gather here in order, whichever slots they touch, in a buffer that is used again.

use std::cell::{Cell, RefCell};
use std::sync::atomic::Ordering::Relaxed;

use super::Feed;
use super::history::ReplOffset;
use crate::resp::RespBuf;

#[derive(Default)]
struct Record {
    tape: RespBuf,
    commands: usize,
}

thread_local! {
    static RECORD: RefCell<Record> = RefCell::default();
    static COMMITTED: Cell<Option<ReplOffset>> = const { Cell::new(None) };
}

impl Feed {
    /// Adds the one command that `write` writes to this thread's record, if anybody reads the feed.
    /// The caller holds a slot or the token, and commits before it lets go.
    #[inline]
    pub fn record(&self, write: impl FnOnce(&mut RespBuf)) {
        if self.has_readers() {
            RECORD.with_borrow_mut(|record| {
                write(&mut record.tape);
                record.commands += 1;
            });
        }
    }

    /// Gives this thread's record its place in the feed, as one atomic step.
    pub fn commit(&self) -> Option<ReplOffset> {
        RECORD.with_borrow_mut(|Record { tape, commands }| {
            let is_transaction = match std::mem::take(commands) {
                0 => return None,
                count => count > 1,
            };
            let mut state = self.state.lock();
            let end = state.add(|log| {
                if is_transaction {
                    log.write(b"*1\r\n$5\r\nMULTI\r\n");
                }
                log.append(tape);
                if is_transaction {
                    log.write(b"*1\r\n$4\r\nEXEC\r\n");
                }
            });
            state.journal.iter().for_each(|journal| self.journal_end.store(journal.end(), Relaxed));
            drop(state);
            tape.clear();
            self.count_as_committed(end);
            Some(end)
        })
    }

    /// Has WAIT, on this thread's connection, wait for `position`.
    pub fn count_as_committed(&self, position: ReplOffset) {
        COMMITTED.set(Some(position));
    }

    /// If this thread has committed since it last asked, wakes the readers and says how far it got.
    /// That may take a syscall, so it comes once for a batch, when no lock is held.
    #[inline]
    pub fn announce_commits(&self) -> Option<ReplOffset> {
        COMMITTED.take().inspect(|_| self.announce())
    }
}
