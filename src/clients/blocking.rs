//! A request that waits for a key, as its own connection and other clients see it.
//!
//! One lock decides between served, timed out and gone. `dispatch/blocking.rs` runs the request again.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use atomic_waker::AtomicWaker;
use parking_lot::Mutex;

use super::client::Client;
use crate::config::SharedSettings;
use crate::observe::{Call, Calls, Stats};
use crate::resp::{CommandSpec, Error, OwnedArgs, Protocol, Reply, Result};
use crate::slot::Slot;
use crate::store::{Store, Waiter};
use crate::util::time::{Ticks, UnixMillis};
use crate::value::Collection;

const RECHECK_INTERVAL: Duration = Duration::from_millis(10);

/// What a handler wants to wait for.
pub struct Block {
    /// The positions of the keys.
    keys: Range<usize>,
    deadline: UnixMillis,
    pub type_name: &'static str,
    /// Run again also when a key is deleted or gets another type.
    pub on_any_change: bool,
    /// The request to run again, if not the same one. Its keys are in the same positions.
    pub rewritten: Option<OwnedArgs>,
    /// When to run it again even if nothing has changed.
    pub retry_after: UnixMillis,
    /// Writes the reply for a wait that ends with nothing.
    give_up: fn(&mut Reply),
}

impl Block {
    /// Until one of the keys at `keys` holds a `T`.
    pub fn on<T: Collection>(keys: Range<usize>, deadline: UnixMillis) -> Box<Block> {
        Box::new(Block {
            keys,
            deadline,
            type_name: T::NAME,
            on_any_change: false,
            rewritten: None,
            retry_after: UnixMillis::NEVER,
            give_up: Reply::null_array,
        })
    }

    /// Until the handler is content. It runs again at any change of the keys, and after `retry_after`.
    pub fn on_any(
        keys: Range<usize>,
        retry_after: UnixMillis,
        give_up: fn(&mut Reply),
    ) -> Box<Block> {
        Box::new(Block {
            keys,
            deadline: UnixMillis::NEVER,
            type_name: "",
            on_any_change: true,
            rewritten: None,
            retry_after,
            give_up,
        })
    }
}

/// A request that waits for a key.
pub struct Blocked {
    pub slot: Slot,
    pub request: BlockedRequest,
    pub block: Block,
    state: Mutex<State>,
    /// The connection should look at the slot itself: its route changed, or keys were in flight.
    is_nudged: AtomicBool,
    /// Its last look found the slot busy, so it should look again soon.
    is_stuck: AtomicBool,
    /// When to run the request again in any case, as its latest run said. It changes under the slot's lock.
    retry_after: AtomicU64,
    waker: AtomicWaker,
}

/// The request itself, and what it takes to count it on whichever thread ends its wait.
pub struct BlockedRequest {
    pub client: Arc<Client>,
    pub command: &'static CommandSpec,
    pub args: OwnedArgs,
    pub protocol: Protocol,
    pub settings: Arc<SharedSettings>,
    pub stats: Arc<Stats>,
}

enum State {
    Waiting,
    Decided(Result<Reply>),
    Over,
}

impl Blocked {
    pub fn new(slot: Slot, mut block: Block, mut request: BlockedRequest) -> Blocked {
        if let Some(rewritten) = block.rewritten.take() {
            request.args = rewritten;
        }
        Blocked {
            slot,
            request,
            retry_after: AtomicU64::new(block.retry_after.0),
            block,
            state: Mutex::new(State::Waiting),
            is_nudged: AtomicBool::new(false),
            is_stuck: AtomicBool::new(false),
            waker: AtomicWaker::new(),
        }
    }

    pub fn keys(&self) -> Vec<&[u8]> {
        let args = self.request.args.args();
        self.block.keys.clone().map(|position| args.bytes(position)).collect()
    }

    /// Returns whether it runs again when a key is deleted too.
    pub fn minds_deletion(&self) -> bool {
        self.block.on_any_change
    }

    pub fn is_waiting(&self) -> bool {
        matches!(*self.state.lock(), State::Waiting)
    }

    /// Runs `work` unless the wait has ended, and keeps it from ending meanwhile.
    pub fn while_waiting<R>(&self, work: impl FnOnce() -> R) -> Option<R> {
        let state = self.state.lock();
        matches!(*state, State::Waiting).then(work)
    }

    /// Returns for how long the connection may sleep if there is no news.
    pub fn time_left(&self) -> Duration {
        let now = UnixMillis::now();
        let is_stuck = self.is_stuck.load(Ordering::Relaxed);
        let next_look = if is_stuck { now + RECHECK_INTERVAL } else { self.retry_after() };
        self.block.deadline.min(next_look) + Duration::from_millis(1) - now
    }

    pub fn retry_after(&self) -> UnixMillis {
        UnixMillis(self.retry_after.load(Ordering::Relaxed))
    }

    pub fn set_retry_after(&self, time: UnixMillis) {
        // The connection's timer may be set for too late now.
        if time.0 < self.retry_after.swap(time.0, Ordering::Relaxed) {
            self.nudge();
        }
    }

    /// Has the connection look at the slot itself.
    pub fn nudge(&self) {
        self.is_nudged.store(true, Ordering::Release);
        self.waker.wake();
    }

    /// Is ready when `take_outcome` or `recheck_if_needed` has something to do.
    pub fn poll_news(&self, cx: &mut Context) -> Poll<()> {
        self.waker.register(cx.waker());
        if self.is_waiting() && !self.is_nudged.load(Ordering::Acquire) {
            Poll::Pending
        } else {
            Poll::Ready(())
        }
    }

    /// Has `waiter` look at the slot again, if there is a reason. The connection calls this whenever it wakes.
    pub fn recheck_if_needed(&self, waiter: &dyn Waiter, store: &Store, now: UnixMillis) {
        if self.is_nudged.swap(false, Ordering::AcqRel)
            || self.is_stuck.load(Ordering::Relaxed)
            || self.retry_after() < now
        {
            let has_looked =
                store.try_lock(self.slot, now).is_ok_and(|mut db| waiter.recheck(&mut db));
            self.is_stuck.store(!has_looked, Ordering::Relaxed);
        }
    }

    /// Ends the wait with `error`, or as if it had timed out. Returns whether it was still waiting.
    pub fn interrupt(&self, error: Option<Error>) -> bool {
        let outcome = match error {
            Some(error) => Err(error),
            None => {
                let mut timed_out = Reply::new(self.request.protocol);
                (self.block.give_up)(&mut timed_out);
                Ok(timed_out)
            }
        };
        self.decide(|| Some(outcome)) == Some(true)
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

    /// Lets `attempt` end the wait with an outcome, and returns whether it did. Returns `None` if the
    /// wait was over already.
    pub fn decide(&self, attempt: impl FnOnce() -> Option<Result<Reply>>) -> Option<bool> {
        let mut state = self.state.lock();
        if !matches!(*state, State::Waiting) {
            return None;
        }
        let started = Ticks::now();
        let Some(outcome) = attempt() else { return Some(false) };
        let nanos = Ticks::now().nanos_since(started);
        let has_failed = outcome.is_err();
        let has_run = !matches!(outcome, Err(Error::Denied(_)));
        *state = State::Decided(outcome);
        drop(state);
        if has_run {
            self.request.count(nanos, has_failed);
        }
        self.waker.wake();
        Some(true)
    }
}

impl BlockedRequest {
    /// Counts the call, now that its wait has ended.
    fn count(&self, nanos: u64, has_failed: bool) {
        let settings = self.settings.get();
        let mut calls = Calls::default();
        calls.count(self.command, nanos, has_failed, &settings);
        self.stats.commands.flush(self.client.worker, &mut calls);
        let call = Call { command: self.command, args: self.args.args() };
        self.stats.log_if_slow(call, nanos, &settings, || self.client.as_slow_caller());
    }
}
