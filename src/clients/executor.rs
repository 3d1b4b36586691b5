//! The one interface by which a replica, the loader and an import run commands. `dispatch/` implements it.

use std::sync::Arc;

use super::client::Client;
use crate::resp::{Args, Limits, QueryBuffer, shown};
use crate::slot::SlotSet;

/// The limits on replayed input. Whatever was accepted once is accepted again.
pub const REPLAY_LIMITS: Limits = Limits { argument_bytes: 3 << 30, buffered_bytes: usize::MAX };

/// Makes an executor. The client is whom monitors and the slow log show as the sender.
pub type NewExecutor<'a> = &'a (dyn Fn(Arc<Client>) -> Box<dyn Executor> + Sync);

/// Applies writes that were accepted elsewhere: by the primary, by the source of a move, or before a
/// restart. It blocks while it waits for locks, so it is not for workers.
pub trait Executor {
    /// Prefetches for the first requests in `requests`, and returns for how many.
    fn begin_batch(&mut self, requests: &QueryBuffer) -> usize;
    /// Makes what has been applied visible to INFO and CLIENT LIST.
    fn publish_stats(&mut self);
    /// Applies a command, or queues it if it is part of a transaction.
    fn apply(&mut self, args: Args<'_>) -> Result<(), ReplayError>;
    /// Applies a single write that may touch only `slots`.
    fn apply_within(&mut self, args: Args<'_>, slots: &SlotSet) -> Result<(), ReplayError>;
    /// Returns whether a MULTI still lacks its EXEC. Nothing of it has been applied.
    fn is_in_transaction(&self) -> bool;
}

impl dyn Executor {
    /// Hands each request that waits in `requests` to `take`, which will want to `apply` it.
    pub fn drain<E>(
        &mut self,
        requests: &mut QueryBuffer,
        mut take: impl FnMut(&mut dyn Executor, Args<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        while requests.waiting() > 0 {
            let count = self.begin_batch(requests);
            for number in 0..count {
                take(self, requests.request(number))?;
            }
            requests.finish(count);
        }
        self.publish_stats();
        Ok(())
    }
}

/// A command that cannot be applied.
#[derive(Debug, thiserror::Error)]
#[error("cannot apply '{}': {reason}", .name.escape_debug())]
pub struct ReplayError {
    name: String,
    reason: String,
    /// The data is then in a state that no offset in the stream names.
    pub is_partly_applied: bool,
}

impl ReplayError {
    pub fn new(args: Args<'_>, reason: &str) -> ReplayError {
        ReplayError {
            name: shown(&args[0]).to_uppercase(),
            reason: reason.escape_debug().to_string(),
            is_partly_applied: false,
        }
    }
}
