//! A request that is blocked on keys, such as BLPOP, as its own connection and other clients see
//! it.
//!
//! One lock decides whether it is served, times out or is abandoned. `dispatch/blocking.rs` runs
//! the request again when a key changes.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use atomic_waker::AtomicWaker;
use parking_lot::Mutex;

use super::client::{BlockedGuard, Client};
use crate::config::SharedSettings;
use crate::observe::{Call, CallCounts, Stats};
use crate::resp::{CommandSpec, Error, OwnedArgs, Protocol, Reply, Result, WaitReason};
use crate::slot::{Database, Slot};
use crate::store::{Store, Waiter};
use crate::util::time::{Ticks, UnixMillis};
use crate::value::Collection;

/// A handler's description of what its request is to block on.
pub struct BlockSpec {
    /// The positions of the keys among the arguments.
    keys: Range<usize>,
    deadline: UnixMillis,
    /// The type that a key must have for the request to run again.
    pub type_name: &'static str,
    /// Whether the request also runs again when a key is deleted or gets another type.
    pub on_any_change: bool,
    /// The request to run again, if not the same one. Its keys are in the same positions.
    pub rewritten: Option<OwnedArgs>,
    /// The time after which it runs again even if nothing has changed.
    pub retry_after: UnixMillis,
    /// Writes the reply for a timeout.
    write_timeout_reply: fn(&mut Reply),
}

impl BlockSpec {
    /// Blocks until one of the keys at the positions `keys` holds a `T`, or until `deadline`.
    pub fn on<T: Collection>(keys: Range<usize>, deadline: UnixMillis) -> Box<BlockSpec> {
        Box::new(BlockSpec {
            keys,
            deadline,
            type_name: T::NAME,
            on_any_change: false,
            rewritten: None,
            retry_after: UnixMillis::NEVER,
            write_timeout_reply: Reply::null_array,
        })
    }

    /// Blocks until the handler stops asking to. It runs again at any change to the keys, and after
    /// `retry_after`.
    pub fn on_any(
        keys: Range<usize>,
        retry_after: UnixMillis,
        write_timeout_reply: fn(&mut Reply),
    ) -> Box<BlockSpec> {
        Box::new(BlockSpec {
            keys,
            deadline: UnixMillis::NEVER,
            type_name: "",
            on_any_change: true,
            rewritten: None,
            retry_after,
            write_timeout_reply,
        })
    }
}

/// A request that is blocked on keys. Its connection shares it with the threads that may serve it.
pub struct Blocked {
    pub slot: Slot,
    pub request: BlockedRequest,
    pub block: BlockSpec,
    state: Mutex<State>,
    /// Whether the connection should recheck the slot itself, because its route has changed or the
    /// request was held up.
    needs_recheck: AtomicBool,
    /// The time after which the request runs again in any case, as set by its latest run. It
    /// changes under the slot's lock.
    retry_after: AtomicU64,
    waker: AtomicWaker,
}

/// The request itself, and what is needed to count it in the statistics on whichever thread ends
/// its wait.
pub struct BlockedRequest {
    pub client: Arc<Client>,
    pub database: Database,
    pub command: &'static CommandSpec,
    pub args: OwnedArgs,
    pub protocol: Protocol,
    pub settings: Arc<SharedSettings>,
    pub stats: Arc<Stats>,
}

enum State {
    Waiting {
        _counted: BlockedGuard,
    },
    /// The request has run under the slot's lock, and its reply must wait for the unlock, since
    /// only then has the write that served it been committed.
    Served(Result<Reply>),
    /// The wait has ended, and the connection has yet to take the reply.
    Decided(Result<Reply>),
    /// The reply has been taken, or the client will read none.
    Over,
}

impl Blocked {
    pub fn new(slot: Slot, mut block: BlockSpec, mut request: BlockedRequest) -> Blocked {
        if let Some(rewritten) = block.rewritten.take() {
            request.args = rewritten;
        }
        Blocked {
            slot,
            state: Mutex::new(State::Waiting { _counted: request.client.count_as_blocked() }),
            request,
            retry_after: AtomicU64::new(block.retry_after.0),
            block,
            needs_recheck: AtomicBool::new(false),
            waker: AtomicWaker::new(),
        }
    }

    pub fn keys(&self) -> Vec<&[u8]> {
        let args = self.request.args.args();
        self.block.keys.clone().map(|position| args.bytes(position)).collect()
    }

    /// Returns whether the request also runs again when a key is deleted, as XREADGROUP does.
    pub fn unblocks_on_nokey(&self) -> bool {
        self.block.on_any_change
    }

    pub fn is_waiting(&self) -> bool {
        matches!(*self.state.lock(), State::Waiting { .. })
    }

    /// Runs `work` unless the wait has ended, and keeps it from ending meanwhile.
    pub fn while_waiting<R>(&self, work: impl FnOnce() -> R) -> Option<R> {
        let state = self.state.lock();
        matches!(*state, State::Waiting { .. }).then(work)
    }

    /// Returns for how long the connection may sleep, unless it is woken. A request that
    /// `is_held_up` is woken for its next check.
    pub fn time_left(&self, is_held_up: bool) -> Option<Duration> {
        let next_check = if is_held_up { UnixMillis::NEVER } else { self.retry_after() };
        let time_left =
            self.block.deadline.min(next_check) + Duration::from_millis(1) - UnixMillis::now();
        if is_held_up && !self.is_waiting() { None } else { Some(time_left) }
    }

    pub fn retry_after(&self) -> UnixMillis {
        UnixMillis(self.retry_after.load(Ordering::Relaxed))
    }

    pub fn set_retry_after(&self, time: UnixMillis) {
        // The connection's timer may be set for too late now.
        if time.0 < self.retry_after.swap(time.0, Ordering::Relaxed) {
            self.request_recheck();
        }
    }

    /// Wakes the connection, so that it rechecks the slot itself.
    pub fn request_recheck(&self) {
        self.needs_recheck.store(true, Ordering::Release);
        self.waker.wake();
    }

    /// Is ready when `take_outcome` or `recheck_if_needed` has something to do.
    pub fn poll_ready(&self, cx: &mut Context) -> Poll<()> {
        self.waker.register(cx.waker());
        let is_over = matches!(*self.state.lock(), State::Decided(_) | State::Over);
        if is_over || self.needs_recheck.load(Ordering::Acquire) {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }

    /// Has `waiter` check the slot again, if that is needed. The connection calls this whenever it
    /// wakes. Returns what holds the request up, if anything does.
    pub fn recheck_if_needed(
        &self,
        waiter: &dyn Waiter,
        store: &Store,
        was_held_up: bool,
        now: UnixMillis,
    ) -> Option<WaitReason> {
        let is_requested = self.needs_recheck.swap(false, Ordering::AcqRel);
        if !(is_requested || was_held_up || self.retry_after() < now) {
            return None;
        }
        let mut db = match store.try_lock_for_keys(self.slot, now) {
            Ok(db) => db,
            Err(busy) => return Some(busy.reason),
        };
        db.database = self.request.database;
        let held_up = if self.is_waiting() { waiter.recheck(&mut db) } else { None };
        db.commit();
        let mut state = self.state.lock();
        *state = match std::mem::replace(&mut *state, State::Over) {
            State::Served(outcome) => State::Decided(outcome),
            other => other,
        };
        held_up
    }

    /// Ends the wait with `error`, or as if it had timed out. Returns whether it was still waiting.
    pub fn interrupt(&self, error: Option<Error>) -> bool {
        let outcome = match error {
            Some(error) => Err(error),
            None => {
                let mut timed_out = Reply::new(self.request.protocol);
                (self.block.write_timeout_reply)(&mut timed_out);
                Ok(timed_out)
            }
        };
        self.end_wait(State::Decided, || Some(outcome)) == Some(true)
    }

    /// Ends the wait of a client that will read no reply.
    pub fn abandon(&self) {
        *self.state.lock() = State::Over;
    }

    /// Returns the reply, if the request has been served or its time is up.
    pub fn take_outcome(&self, now: UnixMillis) -> Option<Result<Reply>> {
        if self.block.deadline < now {
            self.interrupt(None);
        }
        let mut state = self.state.lock();
        match std::mem::replace(&mut *state, State::Over) {
            State::Decided(outcome) => Some(outcome),
            undecided => {
                *state = undecided;
                None
            }
        }
    }

    /// Runs `attempt` under the slot's lock, which ends the wait if it returns an outcome. Returns
    /// whether it did, or `None` if the wait had already ended.
    pub fn serve(&self, attempt: impl FnOnce() -> Option<Result<Reply>>) -> Option<bool> {
        self.end_wait(State::Served, attempt)
    }

    fn end_wait(
        &self,
        ended: fn(Result<Reply>) -> State,
        attempt: impl FnOnce() -> Option<Result<Reply>>,
    ) -> Option<bool> {
        let mut state = self.state.lock();
        if !matches!(*state, State::Waiting { .. }) {
            return None;
        }
        let started = Ticks::now();
        let Some(outcome) = attempt() else { return Some(false) };
        let nanos = Ticks::now().nanos_since(started);
        let has_failed = outcome.is_err();
        let reply_bytes = outcome.as_ref().map_or(0, Reply::bytes_written);
        let has_run = !matches!(outcome, Err(Error::Denied(_)));
        *state = ended(outcome);
        drop(state);
        if has_run {
            self.request.count(nanos, reply_bytes, has_failed);
        }
        self.request_recheck();
        Some(true)
    }
}

impl BlockedRequest {
    /// Counts the call, now that its wait has ended.
    fn count(&self, nanos: u64, reply_bytes: u64, has_failed: bool) {
        let settings = self.settings.get();
        let mut calls = CallCounts::default();
        calls.count(self.command, nanos, has_failed, &settings);
        self.stats.commands.flush(self.client.worker, &mut calls);
        let call = Call { command: self.command, args: self.args.args() };
        let sender = || self.client.as_logged_caller();
        self.stats.log_if_slow(call, nanos, &settings, sender);
        self.stats.log_if_large(call, reply_bytes, &settings, sender);
    }
}
