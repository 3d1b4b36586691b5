//! The path of a request: admission, the slot's lock, routing, and the call of its handler.
//!
//! It also runs the commands inside transactions and scripts, serves blocked requests, and replays
//! writes that were accepted elsewhere. It is given the handlers, and knows none of them by name.

mod admission;
mod atomic;
mod batch;
mod blocking;
mod call;
mod command;
mod context;
pub mod copies;
mod durability;
mod execute;
mod held_slot;
pub mod node_state;
mod order;
mod replay;
mod requests;
pub mod route;
mod script;
mod session;
mod slow;
mod transaction;
mod translate;

use std::sync::Arc;

pub use self::admission::log_denial;
use self::command::Handler;
pub use self::command::{Command, Handlers, NodeHandler, SlotHandler};
pub use self::context::{Ctx, NodeCtx};
pub use self::replay::Replayer;
pub use self::requests::Flow;
pub use self::script::Script;
pub use self::session::{OpenSession, collect_mail, stop_pushes};
pub use self::slow::{QUICK_ELEMENTS, is_slow};
pub use self::transaction::exec;
use crate::clients::{Client, Executor};
use crate::node::Node;
use crate::resp::CommandSpec;

/// Runs commands on a node.
#[derive(Clone)]
pub struct Dispatcher {
    pub node: Arc<Node>,
    handlers: &'static [Handler],
}

impl Dispatcher {
    /// `handlers` are those of the node's commands.
    pub fn new(node: Arc<Node>, handlers: &'static Handlers) -> Dispatcher {
        Dispatcher { node, handlers: &handlers.by_number }
    }

    /// Returns an executor for writes that were accepted elsewhere, which `client` is shown to send.
    pub fn executor(&self, client: Arc<Client>) -> Box<dyn Executor> {
        Box::new(Replayer::new(self.clone(), client))
    }

    #[inline]
    fn handler(&self, command: &CommandSpec) -> Handler {
        self.handlers[command.number]
    }
}
