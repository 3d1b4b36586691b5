//! The change feed: every write, as commands that Redis 7.0 can apply, in one order.
//!
//! A record takes its place while its slots are locked, so every prefix of the feed respects the
//! order of each slot and of each connection. It goes to the *journal*, which the append-only file
//! drains, and to the *backlog*, which replicas read. On a replica the backlog and the position
//! follow the primary's bytes instead. With neither of the two, nothing is recorded.

mod annotation;
mod backlog;
mod commit;
mod history;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::watch;

use self::annotation::Annotated;
pub use self::annotation::{OffsetReader, StoredOffset};
use self::backlog::Backlog;
pub use self::backlog::{Cursor, Summary};
pub use self::commit::Uncommitted;
pub use self::history::{ReplId, ReplOffset, ReplPosition};
use crate::resp::RespBuf;

pub struct Feed {
    has_readers: AtomicBool,
    /// These two are on the heap, to keep what every commit writes away from the flag that every write
    /// reads.
    state: Arc<Mutex<State>>,
    progress: Box<Progress>,
    announced: watch::Sender<()>,
    lock_replay: Box<Mutex<()>>,
}

/// What each commit writes under the feed's lock, for those who read it without.
#[derive(Default)]
struct Progress {
    /// How many bytes the journal has ever taken.
    aof_offset: AtomicU64,
    /// There have been commits since the readers were last woken.
    has_unannounced: AtomicBool,
}

struct State {
    end: ReplOffset,
    journal: Option<RespBuf>,
    backlog: Backlog,
    is_relaying: bool,
    annotated: Option<Annotated>,
}

impl Feed {
    pub fn new() -> Feed {
        let state = State {
            end: ReplOffset(0),
            journal: None,
            backlog: Backlog::new(),
            is_relaying: false,
            annotated: None,
        };
        Feed {
            has_readers: AtomicBool::new(false),
            state: Arc::new(Mutex::new(state)),
            progress: Box::default(),
            announced: watch::Sender::default(),
            lock_replay: Box::default(),
        }
    }

    /// It becomes true only while all slots are held, so no record is ever partly there.
    #[inline]
    pub fn has_readers(&self) -> bool {
        self.has_readers.load(Relaxed)
    }

    pub fn end(&self) -> ReplOffset {
        self.state.lock().end
    }

    /// Changes when there may be more to read.
    pub fn news(&self) -> watch::Receiver<()> {
        self.announced.subscribe()
    }

    pub fn announce(&self) {
        let mut state = self.state.lock();
        let end = state.end;
        state.backlog.trim(end);
        drop(state);
        self.announced.send_replace(());
    }

    /// The caller holds all slots, or else nothing is writing yet.
    pub fn start_aof_buffer(&self) {
        self.change_readers(|state| {
            _ = state.journal.get_or_insert_with(|| self.next_aof_buffer())
        });
    }

    pub fn stop_aof_buffer(&self) {
        self.change_readers(|state| state.journal = None);
    }

    /// The whole records since the last call, and a position up to which none is missing.
    pub fn drain_aof_buffer(&self) -> (RespBuf, ReplOffset) {
        let mut state = self.state.lock();
        let mut tape = self.next_aof_buffer();
        state.journal.iter_mut().for_each(|journal| std::mem::swap(journal, &mut tape));
        (tape, state.end)
    }

    /// The journal's places count on from drain to drain. Unlike positions, they never go back, and
    /// on a replica they move with each record.
    #[inline]
    pub fn aof_offset(&self) -> u64 {
        self.progress.aof_offset.load(Relaxed)
    }

    fn next_aof_buffer(&self) -> RespBuf {
        RespBuf::starting_at(self.aof_offset())
    }

    /// Held by a replica from applying its primary's bytes until it has relayed them, and so by
    /// whoever needs the data and the position to agree. It comes before the token.
    pub fn lock_replay(&self) -> MutexGuard<'_, ()> {
        self.lock_replay.lock()
    }

    fn change_readers<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state.lock();
        let result = change(&mut state);
        self.has_readers.store(state.has_readers(), Relaxed);
        result
    }
}

impl State {
    fn has_readers(&self) -> bool {
        self.journal.is_some() || (self.backlog.tape.is_some() && !self.is_relaying)
    }

    /// Adds a record of this node's own, and returns the position after it.
    #[inline]
    fn add(&mut self, write: impl Fn(&mut RespBuf)) -> ReplOffset {
        let backlog = self.backlog.tape.as_mut().filter(|_| !self.is_relaying);
        let mut added = 0;
        for tape in self.journal.iter_mut().chain(backlog) {
            let before = tape.end();
            write(tape);
            added = tape.end() - before;
        }
        if !self.is_relaying {
            self.end.0 += added;
        }
        self.end
    }
}
