//! Commands that wait for a key.
//!
//! A handler that finds nothing writes the reply for that case and sets [`Ctx::block`]. Inside a
//! transaction or script, that is the end of it. Otherwise the reply is taken back and the request
//! joins its keys' queues. Each writer runs it again before unlocking the slot, until it finds
//! something, and posts the finished reply. One lock decides between served, timed out and gone.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use atomic_waker::AtomicWaker;
use parking_lot::Mutex;

use super::acl::Account;
use super::client::{Caching, Client};
use super::context::Ctx;
use super::error::{Error, Result};
use super::parse::Parse;
use super::route::{self, Claim};
use super::server::Server;
use super::spec::{Command, Flags, SlotHandler};
use super::trace::Call;
use crate::config::Settings;
use crate::resp::{Args, OwnedArgs, Protocol, Reply};
use crate::slot::Slot;
use crate::store::{Author, Offer, SlotGuard, Store, Waiter};
use crate::util::number::LongDouble;
use crate::util::time::{Ticks, UnixMillis};
use crate::value::Collection;

const RECHECK_INTERVAL: Duration = Duration::from_millis(10);

/// What a handler wants to wait for.
pub struct Block {
    /// The positions of the keys.
    keys: Range<usize>,
    deadline: UnixMillis,
    type_name: &'static str,
    /// Run again also when a key is deleted or gets another type.
    pub on_any_change: bool,
    /// The request to run again, if not the same one. Its keys are in the same positions.
    pub rewritten: Option<OwnedArgs>,
    /// When to run it again even if nothing has changed.
    retry_after: UnixMillis,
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

/// The deadline for a timeout in seconds, which may have a fraction. Zero means never.
pub fn deadline_in_seconds(ctx: &Ctx, args: Args, position: usize) -> Result<UnixMillis> {
    let seconds = LongDouble::parse(args.required(position)?);
    let millis = seconds
        .ok_or(Error::new("timeout is not a float or out of range"))?
        .thousandths_rounded_up();
    deadline_in_millis(ctx, millis)
}

pub fn deadline_in_millis(ctx: &Ctx, millis: i64) -> Result<UnixMillis> {
    deadline_after(ctx.db.now(), millis)
}

pub fn deadline_after(now: UnixMillis, millis: i64) -> Result<UnixMillis> {
    match millis {
        ..0 => Err(Error::new("timeout is negative")),
        0 => Ok(UnixMillis::NEVER),
        _ => match millis.checked_add(now.0 as i64) {
            Some(deadline) => Ok(UnixMillis(deadline as u64)),
            None => Err(Error::new("timeout is out of range")),
        },
    }
}

/// Starts a pop's reply with the first of `keys` that exists, and returns it.
pub fn choose_key<'a>(
    ctx: &mut Ctx,
    args: Args<'a>,
    keys: Range<usize>,
    reply_len: usize,
) -> Option<&'a [u8]> {
    let key = keys.map(|position| args.bytes(position)).find(|key| ctx.db.peek(key).is_some());
    match key {
        Some(key) => {
            ctx.reply.array(reply_len);
            ctx.reply.bulk(key);
        }
        None => ctx.reply.null_array(),
    }
    key
}

/// A request that waits.
pub struct Blocked {
    pub slot: Slot,
    pub request: Request,
    block: Block,
    state: Mutex<State>,
    /// The connection should look at the slot itself: its route changed, or keys were in flight.
    nudged: AtomicBool,
    /// Its last look found the slot busy, so it should look again soon.
    stuck: AtomicBool,
    /// As the handler's latest run gave it. Changes under the slot's lock.
    retry_after: AtomicU64,
    waker: AtomicWaker,
}

/// All that it takes to run a request without its connection.
pub struct Request {
    pub server: &'static Server,
    pub client: Arc<Client>,
    pub account: Account,
    pub command: &'static Command,
    pub handler: SlotHandler,
    pub args: OwnedArgs,
    pub claim: Claim,
    pub protocol: Protocol,
    pub caching: Caching,
    pub settings: Arc<Settings>,
}

enum State {
    Waiting,
    Decided(Result<Reply>),
    Over,
}

impl Blocked {
    pub fn start(db: &mut SlotGuard, mut block: Block, mut request: Request) -> Arc<Blocked> {
        request.args = block.rewritten.take().unwrap_or(request.args);
        let (nudged, stuck, waker) = Default::default();
        let state = Mutex::new(State::Waiting);
        let (slot, retry_after) = (db.slot(), block.retry_after.0.into());
        let blocked =
            Arc::new(Blocked { slot, request, block, state, nudged, stuck, retry_after, waker });
        db.add_waiter(blocked.clone());
        blocked
    }

    pub fn is_waiting(&self) -> bool {
        matches!(*self.state.lock(), State::Waiting)
    }

    /// Runs `work` unless the wait has ended, and keeps it from ending meanwhile.
    pub fn while_waiting<R>(&self, work: impl FnOnce() -> R) -> Option<R> {
        let state = self.state.lock();
        matches!(*state, State::Waiting).then(work)
    }

    /// Its keys, each with whether it minds that key's deletion.
    pub fn awaited_keys(&self) -> impl Iterator<Item = (&[u8], bool)> {
        self.keys().into_iter().map(|key| (key, self.minds_deletion()))
    }

    pub fn time_left(&self) -> Duration {
        let (now, is_stuck) = (UnixMillis::now(), self.stuck.load(Ordering::Relaxed));
        let next_look = if is_stuck { now + RECHECK_INTERVAL } else { self.retry_after() };
        self.block.deadline.min(next_look) + Duration::from_millis(1) - now
    }

    fn retry_after(&self) -> UnixMillis {
        UnixMillis(self.retry_after.load(Ordering::Relaxed))
    }

    /// Ready when `take_outcome` or `recheck` has something to do.
    pub fn poll_news(&self, cx: &mut Context) -> Poll<()> {
        self.waker.register(cx.waker());
        if self.is_waiting() && !self.nudged.load(Ordering::Acquire) {
            Poll::Pending
        } else {
            Poll::Ready(())
        }
    }

    /// Ends the wait with `error`, or as if it had timed out. Returns whether it was still waiting.
    pub fn interrupt(&self, error: Option<Error>) -> bool {
        let mut timed_out = Reply::new(self.request.protocol);
        (self.block.give_up)(&mut timed_out);
        self.decide(|| Some(error.map_or(Ok(timed_out), Err))) == Some(true)
    }

    /// Ends the wait of a client that will read no reply.
    pub fn abandon(&self) {
        *self.state.lock() = State::Over;
    }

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

    /// Run by the connection whenever it wakes.
    pub fn recheck_if_needed(&self, store: &Store, now: UnixMillis) {
        if self.nudged.swap(false, Ordering::AcqRel)
            || self.stuck.load(Ordering::Relaxed)
            || self.retry_after() < now
        {
            let locked = store.try_lock(self.slot, now);
            self.stuck.store(!locked.is_ok_and(|mut db| self.recheck(&mut db)), Ordering::Relaxed);
        }
    }

    /// Returns false if it is held up, as by keys in flight, and so must look again.
    fn recheck(&self, db: &mut SlotGuard) -> bool {
        match self.check_route(db) {
            Err(Error::Busy) => return false,
            // While the slot is only on its way, the key may yet turn up here. A request
            // that is to be retried, or that minds its key's leaving, cannot wait for that.
            Err(Error::Ask(..) | Error::TryAgain)
                if self.retry_after() == UnixMillis::NEVER && !self.block.on_any_change => {}
            Err(error) => _ = self.interrupt(Some(error)),
            Ok(()) => return !self.keys().iter().any(|key| db.offer_again(self, key)),
        }
        true
    }

    /// Closes the connection if its client has left. Its own worker may not have noticed yet, and what
    /// was popped for it would be lost.
    fn close_if_hung_up(&self) {
        let Request { server, client, command, .. } = &self.request;
        // The socket stays open for as long as the request waits.
        if !command.flags.contains(Flags::READONLY)
            && self.while_waiting(|| client.has_hung_up()) == Some(true)
        {
            server.clients.kill(client);
        }
    }

    fn check_route(&self, db: &mut SlotGuard) -> Result {
        let args = self.request.args.args();
        let keys = self.request.command.key_positions(args).map(|position| args.bytes(position));
        route::check(db, keys, self.request.claim.of_waiter())
    }

    /// Its user may have lost them while it waited.
    fn check_rights(&self) -> Result {
        let Request { account, command, args, .. } = &self.request;
        let user = account.borrow().clone();
        user.check(command, args.args()).map_err(Error::Denied)
    }

    /// Unless the wait is over (`None`), lets `attempt` end it, and says whether it did.
    fn decide(&self, attempt: impl FnOnce() -> Option<Result<Reply>>) -> Option<bool> {
        let mut state = self.state.lock();
        if !matches!(*state, State::Waiting) {
            return None;
        }
        let started = Ticks::now();
        let Some(outcome) = attempt() else { return Some(false) };
        let (nanos, failed) = (Ticks::now().nanos_since(started), outcome.is_err());
        let has_run = !matches!(outcome, Err(Error::Denied(_)));
        *state = State::Decided(outcome);
        drop(state);
        let Request { server, client, command, args, .. } = &self.request;
        if has_run {
            Call { command, args: args.args() }.record_served(server, client, nanos, failed);
        }
        self.waker.wake();
        Some(true)
    }
}

impl Waiter for Blocked {
    fn keys(&self) -> Vec<&[u8]> {
        self.block.keys.clone().map(|position| self.request.args.args().bytes(position)).collect()
    }

    fn minds_deletion(&self) -> bool {
        self.block.on_any_change
    }

    fn offer(&self, db: &mut SlotGuard, key: &[u8]) -> Offer {
        if !self.block.on_any_change
            && db.peek(key).is_none_or(|entry| entry.type_name() != self.block.type_name)
        {
            return Offer::Declined;
        }
        self.close_if_hung_up();
        let mut unserved = Offer::Declined;
        let Request { command, handler, args, protocol, caching, settings, .. } = &self.request;
        let attempt = || match self.check_rights().and_then(|()| self.check_route(db)) {
            Err(Error::Busy) => {
                self.nudge();
                unserved = Offer::HeldUp;
                None
            }
            Err(error) => Some(Err(error)),
            Ok(()) => {
                let _signature = Author::sign(caching.author);
                let mut reply = Reply::new(*protocol);
                let mut ctx = Ctx {
                    db,
                    reply: &mut reply,
                    settings,
                    transport: self.request.claim.transport,
                    block: None,
                };
                let result = handler(&mut ctx, args.args());
                let is_served = ctx.block.is_none();
                // The connection's timer may be set for too late now.
                if let Some(UnixMillis(after)) = ctx.block.map(|block| block.retry_after)
                    && after < self.retry_after.swap(after, Ordering::Relaxed)
                {
                    self.nudge();
                }
                db.record_if_changed(args.args());
                caching.note_reads(db, command, args.args());
                is_served.then(|| result.map(|()| reply))
            }
        };
        match self.decide(attempt) {
            Some(false) => unserved,
            Some(true) | None => Offer::Ended,
        }
    }

    fn nudge(&self) {
        self.nudged.store(true, Ordering::Release);
        self.waker.wake();
    }
}
