//! The end of the feed that is kept for replicas: what any of them has yet to be sent, and at least
//! `repl-backlog-size` bytes, for those that come back.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::history::{ReplId, ReplOffset, ReplPosition};
use super::{Feed, State};
use crate::resp::{Arg, RespBuf};

pub(super) struct Backlog {
    /// Its places are positions. Without it, writes go uncounted and the history means nothing.
    pub tape: Option<RespBuf>,
    least_bytes: u64,
    history: ReplId,
    /// Where this history branched off another.
    branch: Option<ReplPosition>,
    cursors: BTreeMap<u64, ReplOffset>,
    last_cursor: u64,
}

/// A reader's place. Nothing after it is dropped.
pub struct Cursor {
    state: Arc<Mutex<State>>,
    number: u64,
}

/// For INFO.
pub struct Summary {
    pub end: ReplPosition,
    pub branch: Option<ReplPosition>,
    pub backlog_start: Option<ReplOffset>,
}

impl Backlog {
    pub fn new() -> Backlog {
        let (tape, least_bytes, branch, cursors, last_cursor) = Default::default();
        Backlog { tape, least_bytes, history: ReplId::random(), branch, cursors, last_cursor }
    }

    /// The history, unless writes go uncounted.
    pub fn history(&self) -> Option<ReplId> {
        self.tape.as_ref().map(|_| self.history)
    }

    pub fn trim(&mut self, end: ReplOffset) {
        if let Some(tape) = &mut self.tape {
            let unsent = self.cursors.values().map(|position| position.0);
            tape.trim_to(unsent.fold(end.0.saturating_sub(self.least_bytes), u64::min));
        }
    }
}

impl Feed {
    pub fn set_backlog_size(&self, bytes: u64) {
        self.state.lock().backlog.least_bytes = bytes;
    }

    /// What the backlog takes, what is kept beyond it for replicas, and what the journal takes.
    pub fn memory_bytes(&self) -> [u64; 3] {
        let State { backlog, journal, .. } = &*self.state.lock();
        let [kept, journal] =
            [&backlog.tape, journal].map(|it| it.as_ref().map_or(0, RespBuf::len));
        let unsent =
            if backlog.cursors.is_empty() { 0 } else { kept.saturating_sub(backlog.least_bytes) };
        [kept.min(backlog.least_bytes), unsent, journal]
    }

    /// The state of the data, if a replica could go on from it.
    pub fn position(&self) -> Option<ReplPosition> {
        let state = self.state.lock();
        state.backlog.tape.as_ref().map(|_| state.position())
    }

    pub fn summary(&self) -> Summary {
        let state = self.state.lock();
        let backlog_start = state.backlog.tape.as_ref().map(|tape| ReplOffset(tape.start()));
        Summary { end: state.position(), branch: state.backlog.branch, backlog_start }
    }

    /// Reads on from the end. The caller holds all slots.
    pub fn follow(&self) -> (Cursor, ReplPosition) {
        self.change_readers(|state| {
            state.backlog.tape.get_or_insert_with(|| RespBuf::starting_at(state.end.0));
            self.annotate(state);
            (self.open_cursor(state, state.end), state.position())
        })
    }

    /// Reads on from `bookmark`, if that is in this feed's past and still kept.
    pub fn follow_from(&self, bookmark: ReplPosition) -> Option<(Cursor, ReplId)> {
        let state = &mut *self.state.lock();
        let tape = state.backlog.tape.as_ref()?;
        let is_past = [Some(state.position()), state.backlog.branch]
            .iter()
            .flatten()
            .any(|last| last.history == bookmark.history && bookmark.position <= last.position);
        (is_past && tape.start() <= bookmark.position.0)
            .then(|| (self.open_cursor(state, bookmark.position), state.backlog.history))
    }

    /// For data that was replaced as a whole: by the state at `bookmark`, or by one without a name.
    /// Nothing is writing.
    pub fn restart_at(&self, bookmark: Option<ReplPosition>) {
        self.change_readers(|state| {
            let backlog = &mut state.backlog;
            backlog.tape = bookmark.map(|it| RespBuf::starting_at(it.position.0));
            backlog.history = bookmark.map_or_else(ReplId::random, |it| it.history);
            backlog.branch = None;
            backlog.cursors.clear();
            state.end = bookmark.map_or(ReplOffset(0), |it| it.position);
            self.annotate(state);
        });
        self.announce();
    }

    /// Goes on under a new name. Readers are dropped, so that they come back and learn it.
    pub fn branch(&self, history: ReplId) {
        let mut state = self.state.lock();
        state.backlog.branch = state.backlog.tape.as_ref().map(|_| state.position());
        state.backlog.history = history;
        state.backlog.cursors.clear();
        self.annotate(&mut state);
        drop(state);
        self.announce();
    }

    /// Whether the backlog takes a primary's bytes, or this node's own records. Nothing is writing.
    pub fn set_relaying(&self, is_relaying: bool) {
        self.change_readers(|state| {
            state.is_relaying = is_relaying;
            self.annotate(state);
        });
    }

    /// Adds bytes from the primary that have been applied.
    pub fn relay(&self, bytes: &RespBuf) {
        let state = &mut *self.state.lock();
        state.backlog.tape.iter_mut().for_each(|tape| tape.append(bytes));
        state.end.0 += bytes.len();
        if !bytes.is_empty() {
            self.annotate(state);
        }
    }

    /// Adds a command that changes no data to the backlog alone, if `is_allowed` under the lock.
    pub fn tell_replicas(
        &self,
        words: &[Arg<'_>],
        is_allowed: impl FnOnce() -> bool,
    ) -> Option<ReplOffset> {
        let state = &mut *self.state.lock();
        let tape = state.backlog.tape.as_mut().filter(|_| !state.is_relaying && is_allowed())?;
        tape.push_command(words);
        state.end = ReplOffset(tape.end());
        self.annotate(state);
        Some(state.end)
    }

    fn open_cursor(&self, state: &mut State, position: ReplOffset) -> Cursor {
        let backlog = &mut state.backlog;
        backlog.last_cursor += 1;
        backlog.cursors.insert(backlog.last_cursor, position);
        Cursor { state: self.state.clone(), number: backlog.last_cursor }
    }
}

impl State {
    fn position(&self) -> ReplPosition {
        ReplPosition { history: self.backlog.history, position: self.end }
    }
}

/// Each method gives `None` once the history has changed.
impl Cursor {
    /// Takes the next bytes up to `until`, which are none if it is there.
    pub fn read(&self, until: ReplOffset) -> Option<Bytes> {
        let Backlog { tape, cursors, .. } = &mut self.state.lock().backlog;
        let position = cursors.get_mut(&self.number)?;
        let mut piece = tape.as_ref()?.piece_at(position.0);
        piece.truncate(until.0.saturating_sub(position.0).try_into().unwrap_or(usize::MAX));
        position.0 += piece.len() as u64;
        Some(piece)
    }

    pub fn unread_bytes(&self) -> Option<u64> {
        let state = self.state.lock();
        state.backlog.cursors.get(&self.number).map(|position| state.end.0 - position.0)
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        let state = &mut *self.state.lock();
        state.backlog.cursors.remove(&self.number);
        // Or a replica that was dropped for lagging would be let back in at the same lag.
        state.backlog.trim(state.end);
    }
}
