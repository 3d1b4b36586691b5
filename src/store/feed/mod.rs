//! The change feed: every write, as commands that Redis 7.0 can apply, in one order.
//!
//! Commands are committed while their slots are locked, so every prefix of the feed respects the
//! order of each slot and of each connection. They go to the *AOF buffer*, which the append-only
//! file drains, and to the replication *backlog*, which replicas read. On a replica, the backlog
//! and the replication offset follow the primary's bytes instead. If there is neither an AOF buffer
//! nor a backlog to write to, nothing is propagated.
//!
//! A commit starts with SELECT unless all its readers are known to have its database selected. It
//! then goes to both buffers, so that a primary's AOF and backlog still get the same bytes.

mod annotation;
mod backlog;
mod commit;
mod position;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::watch;

use self::annotation::Annotation;
pub use self::annotation::{OffsetReader, StoredOffset};
use self::backlog::Backlog;
pub use self::backlog::{BacklogCursor, FeedMemory, FeedSummary};
pub use self::commit::Uncommitted;
pub use self::position::{ReplId, ReplOffset, ReplPosition};
use crate::resp::RespBuf;
use crate::slot::Database;
use crate::util::stripes::{CacheLine, STRIPES};

/// The stream of a node's writes, for its replicas and its AOF.
pub struct Feed {
    has_readers: AtomicBool,
    /// The buffers and offsets. This and `progress` are on the heap, to keep what every commit
    /// writes away from `has_readers`, which every write reads.
    state: Arc<Mutex<State>>,
    progress: Box<Progress>,
    /// Wakes the feed's readers.
    announced: watch::Sender<()>,
    replay_lock: Box<Mutex<()>>,
}

/// The values that each commit writes under the feed's lock, and that others read without it.
#[derive(Default)]
struct Progress {
    /// The number of bytes that have ever been added to the AOF buffer.
    aof_offset: AtomicU64,
    /// Whether each thread has committed since it last woke the readers. With one flag for all, a
    /// worker that only reads would wake them in the middle of another worker's turn.
    has_unannounced: [CacheLine<AtomicBool>; STRIPES],
}

struct State {
    /// The replication offset: Redis's `master_repl_offset`. It advances in `State::add`,
    /// `Feed::relay` and `Feed::tell_replicas`.
    repl_offset: ReplOffset,
    /// The commands that the AOF has yet to take. It is `None` while the AOF is off.
    aof_buffer: Option<RespBuf>,
    backlog: Backlog,
    /// The database that is selected at the end of the replication stream.
    stream_database: Database,
    /// The database of this node's latest commit. It is `None` if some reader may have another one
    /// selected.
    committed_database: Option<Database>,
    /// Whether the backlog takes a primary's bytes instead of this node's own commands.
    is_relaying: bool,
    /// The latest annotation in the current AOF file.
    last_annotation: Option<Annotation>,
}

impl Feed {
    pub fn new() -> Feed {
        let state = State {
            repl_offset: ReplOffset(0),
            aof_buffer: None,
            backlog: Backlog::new(),
            stream_database: Database::ZERO,
            committed_database: Some(Database::ZERO),
            is_relaying: false,
            last_annotation: None,
        };
        Feed {
            has_readers: AtomicBool::new(false),
            state: Arc::new(Mutex::new(state)),
            progress: Box::default(),
            announced: watch::Sender::default(),
            replay_lock: Box::default(),
        }
    }

    /// Returns whether writes must be propagated. It becomes true only while all slots are locked,
    /// so no transaction is ever propagated in part.
    #[inline]
    pub fn has_readers(&self) -> bool {
        self.has_readers.load(Relaxed)
    }

    /// Returns the current replication offset.
    pub fn repl_offset(&self) -> ReplOffset {
        self.state.lock().repl_offset
    }

    /// Returns a receiver that is notified when there may be more to read.
    pub fn subscribe(&self) -> watch::Receiver<()> {
        self.announced.subscribe()
    }

    /// Trims the backlog and wakes the feed's readers.
    pub fn announce(&self) {
        let mut state = self.state.lock();
        let end = state.repl_offset;
        state.backlog.trim(end);
        drop(state);
        self.announced.send_replace(());
    }

    /// Starts buffering writes for the AOF. The caller must hold all slots, unless nothing is
    /// writing yet.
    pub fn start_aof_buffer(&self) {
        self.change_readers(|state| {
            state.aof_buffer.get_or_insert_with(|| self.next_aof_buffer());
        });
    }

    /// Makes the next commit start with SELECT, since its reader may have any database selected.
    pub fn forget_selected_database(&self) {
        self.state.lock().committed_database = None;
    }

    pub fn stop_aof_buffer(&self) {
        self.change_readers(|state| state.aof_buffer = None);
    }

    /// Takes the commits since the last call. Returns them with a replication offset up to which
    /// none is missing.
    pub fn drain_aof_buffer(&self) -> (RespBuf, ReplOffset) {
        let mut state = self.state.lock();
        let mut buffer = self.next_aof_buffer();
        if let Some(aof_buffer) = &mut state.aof_buffer {
            std::mem::swap(aof_buffer, &mut buffer);
        }
        (buffer, state.repl_offset)
    }

    /// Returns the AOF offset: the number of bytes that have ever been added to the AOF buffer.
    /// Unlike the replication offset it never goes back, and on a replica it moves with each
    /// commit.
    #[inline]
    pub fn aof_offset(&self) -> u64 {
        self.progress.aof_offset.load(Relaxed)
    }

    fn next_aof_buffer(&self) -> RespBuf {
        RespBuf::starting_at(self.aof_offset())
    }

    /// Takes the lock that a replica holds from applying its primary's bytes until it has relayed
    /// them. A slot import holds it too, and so does whoever needs the data and the replication
    /// offset to agree. It must be taken before the multi-slot lock.
    pub fn lock_replay(&self) -> MutexGuard<'_, ()> {
        self.replay_lock.lock()
    }

    /// Makes a change that may start or stop propagation.
    fn change_readers<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state.lock();
        let result = change(&mut state);
        self.has_readers.store(state.has_readers(), Relaxed);
        result
    }
}

impl State {
    fn has_readers(&self) -> bool {
        self.aof_buffer.is_some() || (self.backlog.buffer.is_some() && !self.is_relaying)
    }

    /// Notes that a commit starts in database `first` and ends in `last`. Returns whether a SELECT
    /// must precede it.
    #[inline]
    fn select(&mut self, first: Database, last: Database) -> bool {
        if !self.is_relaying {
            self.stream_database = last;
        }
        self.committed_database.replace(last) != Some(first)
    }

    /// Prepares for a new reader, which starts in database 0.
    fn admit_reader(&mut self) {
        self.committed_database.take_if(|database| *database != Database::ZERO);
    }

    /// Adds a commit of this node's own, and returns the replication offset after it.
    #[inline]
    fn add(&mut self, write: impl Fn(&mut RespBuf)) -> ReplOffset {
        let backlog = if self.is_relaying { None } else { self.backlog.buffer.as_mut() };
        let mut added = 0;
        for buffer in self.aof_buffer.iter_mut().chain(backlog) {
            let before = buffer.end();
            write(buffer);
            added = buffer.end() - before;
        }
        if !self.is_relaying {
            self.repl_offset.0 += added;
        }
        self.repl_offset
    }
}
