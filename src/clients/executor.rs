//! The interface by which a replica, the AOF loader and a slot import run commands. `dispatch`
//! implements it.

use std::sync::Arc;

use super::client::Client;
use crate::resp::{Args, Limits, QueryBuffer, quoted_key, shown};
use crate::slot::{Database, SlotSet};

/// The limits on replayed input. Whatever was accepted once is accepted again.
pub const REPLAY_LIMITS: Limits = Limits { argument_bytes: 3 << 30, buffered_bytes: usize::MAX };

/// Makes an executor. Monitors and the slow log show the given client as the commands' sender.
pub type NewExecutor<'a> = &'a (dyn Fn(Arc<Client>) -> Box<dyn Executor> + Sync);

/// Applies writes that were accepted elsewhere: by the primary, by the source of a move, or before
/// a restart. It blocks while it waits for locks, so it must not run on a worker.
pub trait Executor {
    /// Prefetches the keys of the first requests in `requests`, and returns the size of that batch.
    fn begin_batch(&mut self, requests: &QueryBuffer) -> usize;
    /// Makes what has been applied visible to INFO and CLIENT LIST.
    fn publish_stats(&mut self);
    /// Applies a command, or queues it if it is part of a transaction.
    fn apply(&mut self, args: Args<'_>) -> Result<(), ReplayError>;
    /// Applies a SELECT, or a single write that may touch only `slots`.
    fn apply_within(&mut self, args: Args<'_>, slots: &SlotSet) -> Result<(), ReplayError>;
    /// Returns the database of the next command. A SELECT in a transaction counts only after EXEC.
    fn database(&self) -> Database;
    fn select(&mut self, database: Database);
    /// Returns whether a MULTI still lacks its EXEC. Nothing of it has been applied.
    fn is_in_transaction(&self) -> bool;
}

impl dyn Executor {
    /// Passes each complete request in `requests` to `handle`, which normally calls `apply`.
    pub fn drain<E>(
        &mut self,
        requests: &mut QueryBuffer,
        mut handle: impl FnMut(&mut dyn Executor, Args<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        while requests.request_count() > 0 {
            let count = self.begin_batch(requests);
            for number in 0..count {
                handle(self, requests.request(number))?;
            }
            requests.consume(count);
        }
        self.publish_stats();
        Ok(())
    }
}

/// A command that cannot be applied.
#[derive(Debug, thiserror::Error)]
#[error("cannot apply '{}': {reason}{remedy}", .name.escape_debug())]
pub struct ReplayError {
    name: String,
    reason: String,
    /// The sentences about its key, if it has one.
    remedy: String,
    /// Whether some of it was applied. The data then matches no offset in the stream.
    pub is_partly_applied: bool,
}

impl ReplayError {
    pub fn new(args: Args<'_>, reason: &str) -> ReplayError {
        ReplayError {
            name: shown(&args[0]).to_uppercase(),
            reason: reason.escape_debug().to_string(),
            remedy: String::new(),
            is_partly_applied: false,
        }
    }

    /// Names the command's key, if it has one, and says how to get past the command.
    pub fn about(mut self, key: Option<&[u8]>, database: Database) -> ReplayError {
        if let Some(key) = key {
            self.remedy = format!(
                ". Its key is {} in database {database}. Delete that on the server that it comes \
                 from, and then rewrite that server's append-only file or add this replica anew",
                quoted_key(key)
            );
        }
        self
    }
}
