//! The replication backlog: the end of the feed that is kept for replicas.
//!
//! It holds whatever any replica has yet to be sent, and at least `repl-backlog-size` bytes for
//! those that reconnect.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::position::{ReplId, ReplOffset, ReplPosition};
use super::{Feed, State};
use crate::resp::{Arg, RespBuf};
use crate::slot::Database;

pub(super) struct Backlog {
    /// The bytes that are kept, indexed by replication offset. While it is `None`, writes are not
    /// counted and the replid means nothing.
    pub buffer: Option<RespBuf>,
    /// The setting `repl-backlog-size`.
    min_bytes: u64,
    replid: ReplId,
    /// The previous replid, and the offset up to which it is valid, like Redis's `replid2`.
    previous: Option<ReplPosition>,
    /// The offset of each open cursor, by its id.
    cursors: BTreeMap<u64, ReplOffset>,
    last_cursor_id: u64,
}

/// A replica's read position in the backlog. Nothing after it is trimmed.
pub struct BacklogCursor {
    state: Arc<Mutex<State>>,
    id: u64,
}

/// The state of the feed, as INFO replication shows it.
pub struct FeedSummary {
    pub end: ReplPosition,
    /// The previous replid, and the offset up to which it is valid.
    pub previous: Option<ReplPosition>,
    pub backlog_start: Option<ReplOffset>,
}

impl Backlog {
    pub fn new() -> Backlog {
        Backlog {
            buffer: None,
            min_bytes: 0,
            replid: ReplId::random(),
            previous: None,
            cursors: BTreeMap::new(),
            last_cursor_id: 0,
        }
    }

    /// Returns the replid, unless writes are not being counted.
    pub fn replid(&self) -> Option<ReplId> {
        self.buffer.is_some().then_some(self.replid)
    }

    /// Drops the bytes that neither `repl-backlog-size` nor any cursor needs.
    pub fn trim(&mut self, end: ReplOffset) {
        let Some(buffer) = &mut self.buffer else { return };
        let mut keep_from = end.0.saturating_sub(self.min_bytes);
        for cursor in self.cursors.values() {
            keep_from = keep_from.min(cursor.0);
        }
        buffer.trim_to(keep_from);
    }
}

/// The bytes that the feed's buffers hold.
pub struct FeedMemory {
    pub backlog: u64,
    /// What is kept beyond the backlog, because a replica has yet to be sent it.
    pub replicas: u64,
    pub aof_buffer: u64,
}

impl Feed {
    pub fn set_backlog_size(&self, bytes: u64) {
        self.state.lock().backlog.min_bytes = bytes;
    }

    pub fn memory_bytes(&self) -> FeedMemory {
        let State { backlog, aof_buffer, .. } = &*self.state.lock();
        let kept = backlog.buffer.as_ref().map_or(0, RespBuf::len);
        let aof_bytes = aof_buffer.as_ref().map_or(0, RespBuf::len);
        let unsent =
            if backlog.cursors.is_empty() { 0 } else { kept.saturating_sub(backlog.min_bytes) };
        FeedMemory { backlog: kept.min(backlog.min_bytes), replicas: unsent, aof_buffer: aof_bytes }
    }

    /// Returns the current replid and offset, if a replica could continue from them.
    pub fn position(&self) -> Option<ReplPosition> {
        let state = self.state.lock();
        state.counted_position()
    }

    pub fn summary(&self) -> FeedSummary {
        let state = self.state.lock();
        let backlog_start = state.backlog.buffer.as_ref().map(|buffer| ReplOffset(buffer.start()));
        FeedSummary { end: state.position(), previous: state.backlog.previous, backlog_start }
    }

    /// Opens a cursor at the feed's end for a full sync, and creates the backlog if there is none.
    /// The caller must hold all slots.
    pub fn open_cursor_at_end(&self) -> (BacklogCursor, ReplPosition) {
        self.change_readers(|state| {
            state.backlog.buffer.get_or_insert_with(|| RespBuf::starting_at(state.repl_offset.0));
            state.admit_reader();
            self.annotate(state);
            (self.open_cursor(state, state.repl_offset), state.position())
        })
    }

    /// Opens a cursor for a partial sync, if `from` is in this feed's past and still in the
    /// backlog. Returns it with the current replid.
    pub fn open_cursor_at(&self, from: ReplPosition) -> Option<(BacklogCursor, ReplId)> {
        let state = &mut *self.state.lock();
        let backlog_start = state.backlog.buffer.as_ref()?.start();
        let leads_to = |end: ReplPosition| from.replid == end.replid && from.offset <= end.offset;
        let is_past = leads_to(state.position()) || state.backlog.previous.is_some_and(leads_to);
        if !is_past || from.offset.0 < backlog_start {
            return None;
        }
        Some((self.open_cursor(state, from.offset), state.backlog.replid))
    }

    /// Starts the feed again after all data was replaced. `start` is the position of the new data,
    /// if that is known. Nothing may be writing.
    pub fn restart_at(&self, start: Option<ReplPosition>) {
        self.change_readers(|state| {
            let backlog = &mut state.backlog;
            backlog.buffer = start.map(|start| RespBuf::starting_at(start.offset.0));
            backlog.replid = start.map_or_else(ReplId::random, |start| start.replid);
            backlog.previous = None;
            backlog.cursors.clear();
            state.repl_offset = start.map_or(ReplOffset(0), |start| start.offset);
            state.stream_database = start.map_or(Database::ZERO, |start| start.database);
            if start.is_some() {
                state.committed_database = None;
            }
            self.annotate(state);
        });
        self.announce();
    }

    /// Continues under a new replid and remembers the old one, like Redis's `shiftReplicationId`.
    /// All cursors are closed, so that replicas reconnect and learn it.
    pub fn shift_replid(&self, replid: ReplId) {
        let mut state = self.state.lock();
        state.backlog.previous = state.counted_position();
        state.backlog.replid = replid;
        // Another server that resumes from here assumes database 0, or the one that it had.
        if state.backlog.buffer.is_some() {
            state.committed_database = None;
        }
        state.backlog.cursors.clear();
        self.annotate(&mut state);
        drop(state);
        self.announce();
    }

    /// Sets whether the backlog takes a primary's bytes or this node's own commands. Nothing may be
    /// writing.
    pub fn set_relaying(&self, is_relaying: bool) {
        self.change_readers(|state| {
            state.is_relaying = is_relaying;
            self.annotate(state);
        });
    }

    /// Adds bytes from the primary that have been applied, and that leave `database` selected.
    pub fn relay(&self, bytes: &RespBuf, database: Database) {
        let state = &mut *self.state.lock();
        state.stream_database = database;
        if let Some(buffer) = &mut state.backlog.buffer {
            buffer.append(bytes);
        }
        state.repl_offset.0 += bytes.len();
        if !bytes.is_empty() {
            self.annotate(state);
        }
    }

    /// Adds a command that changes no data to the backlog alone, and returns the offset after it.
    /// `is_allowed` is asked under the feed's lock.
    pub fn tell_replicas(
        &self,
        args: &[Arg<'_>],
        is_allowed: impl FnOnce() -> bool,
    ) -> Option<ReplOffset> {
        let state = &mut *self.state.lock();
        let buffer = state.backlog.buffer.as_mut()?;
        if state.is_relaying || !is_allowed() {
            return None;
        }
        buffer.push_command(args);
        state.repl_offset = ReplOffset(buffer.end());
        self.annotate(state);
        Some(state.repl_offset)
    }

    fn open_cursor(&self, state: &mut State, offset: ReplOffset) -> BacklogCursor {
        let backlog = &mut state.backlog;
        backlog.last_cursor_id += 1;
        backlog.cursors.insert(backlog.last_cursor_id, offset);
        BacklogCursor { state: self.state.clone(), id: backlog.last_cursor_id }
    }
}

impl State {
    fn position(&self) -> ReplPosition {
        ReplPosition {
            replid: self.backlog.replid,
            offset: self.repl_offset,
            database: self.stream_database,
        }
    }

    /// Returns the position, unless writes are not being counted.
    fn counted_position(&self) -> Option<ReplPosition> {
        self.backlog.buffer.is_some().then(|| self.position())
    }
}

/// Each method returns `None` once the replid has changed or the feed has restarted.
impl BacklogCursor {
    /// Returns some of the next bytes before `until`, and advances. They are empty if the cursor is
    /// there already.
    pub fn read(&self, until: ReplOffset) -> Option<Bytes> {
        let Backlog { buffer, cursors, .. } = &mut self.state.lock().backlog;
        let offset = cursors.get_mut(&self.id)?;
        let mut chunk = buffer.as_ref()?.piece_at(offset.0);
        let wanted = until.0.saturating_sub(offset.0);
        chunk.truncate(wanted.try_into().unwrap_or(usize::MAX));
        offset.0 += chunk.len() as u64;
        Some(chunk)
    }

    pub fn unread_bytes(&self) -> Option<u64> {
        let state = self.state.lock();
        state.backlog.cursors.get(&self.id).map(|offset| state.repl_offset.0 - offset.0)
    }
}

impl Drop for BacklogCursor {
    fn drop(&mut self) {
        let state = &mut *self.state.lock();
        state.backlog.cursors.remove(&self.id);
        // Without this, a replica that was dropped for lagging could resume at the same lag.
        state.backlog.trim(state.repl_offset);
    }
}
