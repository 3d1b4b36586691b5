//! What a connection waits for, before it runs its next request.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::blocking::Blocked;
use super::client::BlockedGuard;
use crate::resp::{Reply, Result, WaitReason};
use crate::store::Waiter;
use crate::util::time::Moment;

/// The reason why a connection is not running requests.
pub enum Wait {
    None,
    /// A blocking command waits for a key.
    Key {
        blocked: Arc<Blocked>,
        waiter: Arc<dyn Waiter>,
        /// What keeps it from checking its slot or taking its reply just now, and since when.
        held_up: Option<(WaitReason, Moment)>,
    },
    /// A command has run, and its reply waits for something else, such as replicas or a shutdown.
    Reply(PendingReply),
    /// The next request could not run, and will be tried again.
    Parked {
        reason: WaitReason,
        /// The time at which it was first parked for this reason.
        since: Moment,
        /// It is set if clients were paused at its last try.
        paused: Option<BlockedGuard>,
    },
}

/// A reply that a future produces after its command has run.
pub enum PendingReply {
    Waiting(Pin<Box<dyn Future<Output = Result<Reply>> + Send>>),
    Done(Result<Reply>),
}

impl Wait {
    /// Returns a wait for `reply`.
    pub fn for_reply(reply: impl Future<Output = Result<Reply>> + Send + 'static) -> Wait {
        Wait::Reply(PendingReply::Waiting(Box::pin(reply)))
    }

    /// Returns whether a command has run and has yet to reply.
    #[inline]
    pub fn owes_reply(&self) -> bool {
        matches!(self, Wait::Key { .. } | Wait::Reply(_))
    }

    /// Returns the request that is blocked on keys, if there is one.
    #[inline]
    pub fn blocked(&self) -> Option<&Arc<Blocked>> {
        match self {
            Wait::Key { blocked, .. } => Some(blocked),
            _ => None,
        }
    }

    /// Returns for how long a blocked request may sleep before its time is up or it runs again.
    pub fn time_left(&self) -> Option<Duration> {
        match self {
            Wait::Key { blocked, held_up, .. } => blocked.time_left(held_up.is_some()),
            _ => None,
        }
    }

    /// Returns whether the next request waits for a pause to end.
    pub fn is_paused(&self) -> bool {
        matches!(self, Wait::Parked { paused: Some(_), .. })
    }

    /// Returns since when the next request has been parked for `wanted`, if it is.
    pub fn parked_since(&self, wanted: WaitReason) -> Option<Moment> {
        match *self {
            Wait::Parked { reason, since, .. } if reason == wanted => Some(since),
            _ => None,
        }
    }

    /// Returns what a parked request, or a blocked one that is held up, waits for, and since when.
    pub fn held_up(&self) -> Option<(WaitReason, Moment)> {
        match *self {
            Wait::Parked { reason, since, .. } => Some((reason, since)),
            Wait::Key { held_up, .. } => held_up,
            Wait::None | Wait::Reply(_) => None,
        }
    }

    /// Is ready when the reply that is owed needs the connection's attention. It stays pending if
    /// no reply is owed.
    pub fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match self {
            Wait::Key { blocked, .. } => blocked.poll_ready(cx),
            Wait::Reply(pending) => {
                if let PendingReply::Waiting(reply) = pending {
                    *pending = PendingReply::Done(std::task::ready!(reply.as_mut().poll(cx)));
                }
                Poll::Ready(())
            }
            Wait::None | Wait::Parked { .. } => Poll::Pending,
        }
    }

    /// Takes a pending reply that is done, which ends the wait.
    pub fn take_reply(&mut self) -> Option<Result<Reply>> {
        match std::mem::replace(self, Wait::None) {
            Wait::Reply(PendingReply::Done(reply)) => Some(reply),
            other => {
                *self = other;
                None
            }
        }
    }
}
