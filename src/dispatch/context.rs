//! What a handler is given.

use super::route::{self, Claim};
use super::{Dispatcher, node_state};
use crate::clients::{Block, Session};
use crate::config::Settings;
use crate::net::Transport;
use crate::node::Node;
use crate::resp::{Arg, Args, CommandSpec, Flags, Reply, Result};
use crate::slot::Slot;
use crate::store::{Locks, SlotGuard};

/// The context of a command on keys of one slot, which is locked and served here.
pub struct Ctx<'a, 's> {
    pub db: &'a mut SlotGuard<'s>,
    pub reply: &'a mut Reply,
    pub settings: &'a Settings,
    pub transport: Transport,
    /// A blocking command that finds nothing sets this.
    pub block: Option<Box<Block>>,
}

/// The context of a command about the connection or the node, or of one that does slow work outside its
/// slot's lock.
pub struct NodeCtx<'a, 's> {
    pub dispatcher: &'s Dispatcher,
    pub node: &'s Node,
    pub session: &'a mut Session,
    pub locks: &'a mut Locks<'s>,
    pub reply: &'a mut Reply,
    pub command: &'static CommandSpec,
    /// It is part of a transaction or a script, whose locks stay held and whose keys have been checked.
    pub nested: bool,
}

impl<'a, 's> NodeCtx<'a, 's> {
    /// Returns the context of a request that comes straight from the client.
    pub(super) fn new(
        dispatcher: &'s Dispatcher,
        session: &'a mut Session,
        locks: &'a mut Locks<'s>,
        reply: &'a mut Reply,
        command: &'static CommandSpec,
    ) -> Self {
        NodeCtx {
            dispatcher,
            node: &dispatcher.node,
            session,
            locks,
            reply,
            command,
            nested: false,
        }
    }

    /// Makes it the context of a command whose locks are held and whose keys have been checked.
    pub(super) fn nested(self) -> Self {
        NodeCtx { nested: true, ..self }
    }

    /// Holds the slot of the command's keys, if it has any, and checks that it may run here. As this may
    /// fail with `Error::Wait`, it comes before any change.
    pub fn enter_slot(&mut self, args: Args<'_>) -> Result<Option<Slot>> {
        let keys = self.command.keys(args);
        let Some(slot) = keys.clone().next().map(Slot::of_key) else { return Ok(None) };
        if !self.nested {
            let mut claim = Claim::new(self.session, self.command.flags);
            if self.command.flags.contains(Flags::RUNS_SCRIPT) {
                claim = claim.compound();
            }
            route::check(self.locks.try_hold(slot)?, keys, claim)?;
        }
        Ok(Some(slot))
    }

    /// Runs `change` as one command on a slot, waiting for its lock if need be. It must propagate what
    /// it does.
    pub fn change_slot<R>(
        &mut self,
        slot: Slot,
        change: impl FnOnce(&mut SlotGuard<'s>) -> R,
    ) -> R {
        self.locks.with(slot, |db| {
            let result = change(db);
            db.end_command();
            result
        })
    }

    /// Lets other connections at the slots, unless a transaction needs them.
    pub fn leave_slots(&mut self) {
        if !self.nested {
            self.locks.release();
        }
    }

    /// Takes the multi-slot lock, for a change to the node as a whole. It may fail with `Error::Wait`.
    pub fn enter_node(&mut self) -> Result {
        self.locks.try_lock_multi_slot()?;
        if self.nested { Ok(()) } else { node_state::check(&self.node.store, self.command.flags) }
    }

    /// Propagates a change that was made after `enter_node`.
    pub fn propagate(&self, command: &[Arg<'_>]) {
        self.locks.propagate(command);
    }

    /// Stops every slot until the command or its transaction ends. It may fail with `Error::Wait`.
    pub fn hold_all_slots(&mut self) -> Result {
        self.enter_node()?;
        Slot::all().try_for_each(|slot| self.with_slot(slot, |_| ()))
    }

    /// Runs `work` under a slot's lock. Unless nested, it fails rather than wait for a long script.
    pub fn with_slot<R>(
        &mut self,
        slot: Slot,
        work: impl FnOnce(&mut SlotGuard<'s>) -> R,
    ) -> Result<R> {
        if self.nested {
            return Ok(self.locks.with(slot, work));
        }
        Ok(self.locks.try_with(slot, work)?)
    }

    /// Gives a change that replicas hear of beside the feed an offset, which this connection's WAIT
    /// waits for.
    pub fn mark_note(&mut self) {
        self.session.writes.note_commit(self.node.store.mark_note());
    }

    /// Tells the feed's readers of the connection's writes now, instead of at the end of the batch.
    pub fn announce_writes(&mut self) {
        self.session.writes.note_commit(self.locks.take_committed());
        self.session.writes.announce(&self.node.store);
    }
}
