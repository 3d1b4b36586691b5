//! Runs requests: all that happens between a parsed request and its command's handler.
//!
//! A SET takes this path:
//!
//! - `requests` takes the connection's parsed requests a batch at a time. One turn of the
//!   connection is up to 64 batches.
//! - `batch` looks up each one's command and slot, and prefetches its key.
//! - `execute` has `admission` check the arity and the ACL rules, and evict for `maxmemory`. It
//!   locks the key's slot (`held_slot`), and has `route` check that the request may run on this
//!   node now. Then `handler` calls the handler, and propagates the command if it changed anything.
//! - `call_stats` counts the call, and `held_slot` commits it to the feed, from which the replicas
//!   and the append-only file read.
//! - `durability` holds the turn's replies until the append-only file has the write.
//!
//! A request that cannot run yet fails with `Error::Wait` before it has changed anything. It stays
//! in the query buffer, and takes the same path again once its wait is over (`waiting`). One that
//! proves slow is run again outside its slot's lock (`slow_path`).
//!
//! Commands inside a `transaction` or a `script` skip most of that path, since their locks are held
//! already. So do the writes that `replay` applies for a replica, an import or the loader. This
//! module is given the handlers, and knows none of them by name.

mod across_slots;
mod admission;
mod arrival_order;
mod batch;
mod blocking;
mod call_stats;
mod command;
mod context;
pub mod copies;
mod durability;
mod execute;
mod handler;
mod held_slot;
mod lease;
pub mod node_state;
mod replay;
mod requests;
mod rollback;
pub mod route;
mod script;
mod script_host;
mod session;
mod slow;
mod slow_path;
mod transaction;
mod waiting;

use std::sync::Arc;

pub use self::admission::log_denial;
pub use self::command::{Command, Handlers, NodeHandler, SlotHandler};
use self::command::{Handler, PatternExpander};
pub use self::context::{Ctx, NodeCtx};
pub use self::lease::{LeaseOutcome, grant_lease};
pub use self::replay::Replayer;
pub use self::requests::Flow;
pub use self::script::Script;
pub use self::session::{OpenSession, collect_mail, stop_pushes};
pub use self::slow::{Path, QUICK_ELEMENTS, is_slow};
pub use self::transaction::exec;
pub use self::waiting::Retry;
use crate::clients::{Client, Executor};
use crate::node::Node;
use crate::resp::CommandSpec;

/// Runs commands on a node.
#[derive(Clone)]
pub struct Dispatcher {
    pub node: Arc<Node>,
    handlers: &'static [Handler],
    expanders: &'static [Option<PatternExpander>],
}

impl Dispatcher {
    /// Returns a dispatcher for `node`, which must have been built with the table of `handlers`.
    pub fn new(node: Arc<Node>, handlers: &'static Handlers) -> Dispatcher {
        Dispatcher { node, handlers: &handlers.by_id, expanders: &handlers.expanders }
    }

    /// Returns an executor for writes that were accepted elsewhere. MONITOR and the slow log show
    /// `client` as their sender.
    pub fn executor(&self, client: Arc<Client>) -> Box<dyn Executor> {
        Box::new(Replayer::new(self.clone(), client))
    }

    #[inline]
    fn handler(&self, command: &CommandSpec) -> Handler {
        self.handlers[command.id]
    }
}
