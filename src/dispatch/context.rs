//! The two contexts that a handler can be given: [`Ctx`] for most commands on keys, and [`NodeCtx`]
//! for the rest.

use super::route::{self, RouteContext};
use super::slow::Path;
use super::{Dispatcher, node_state, waiting};
use crate::clients::{BlockSpec, Permit, Session};
use crate::config::Settings;
use crate::net::Transport;
use crate::node::Node;
use crate::resp::{Arg, Args, CommandSpec, Flags, Reply, Result};
use crate::slot::Slot;
use crate::store::{Locks, SlotGuard};

/// The context of a command on keys of one slot, which is locked and served here.
pub struct Ctx<'a, 's> {
    /// The locked slot, through which the handler reads and writes keys.
    pub db: &'a mut SlotGuard<'s>,
    pub reply: &'a mut Reply,
    /// Where the handler runs. It asks this for the slow path if it has much to do.
    pub path: Path,
    pub settings: &'a Settings,
    pub transport: Transport,
    /// What to wait for. A blocking command sets this when it finds nothing.
    pub block: Option<Box<BlockSpec>>,
}

/// The context of a command about the connection or the node, or of one that does slow work outside
/// its slot's lock.
pub struct NodeCtx<'a, 's> {
    pub dispatcher: &'s Dispatcher,
    pub node: &'s Node,
    pub session: &'a mut Session,
    pub locks: &'a mut Locks<'s>,
    pub reply: &'a mut Reply,
    pub command: &'static CommandSpec,
    /// Whether the command is part of a transaction or a script, or is replayed. If so, its locks
    /// stay held after it, and its keys need no check.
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
        locks.database = session.modes.database;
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

    /// Marks the context as that of a command whose locks are held and whose keys need no check.
    pub(super) fn nested(self) -> Self {
        NodeCtx { nested: true, ..self }
    }

    /// Locks the slot of the command's keys, checks that the command may run here, and returns the
    /// slot. Returns `None` if there are no keys.
    ///
    /// It may fail with `Error::Wait`, so it must come before any change.
    pub fn lock_key_slot(&mut self, args: Args<'_>) -> Result<Option<Slot>> {
        let keys = self.command.keys(args);
        let Some(slot) = keys.clone().next().map(Slot::of_key) else { return Ok(None) };
        if !self.nested {
            let mut routing = RouteContext::new(self.session, self.command.flags);
            if self.command.flags.contains(Flags::RUNS_SCRIPT) {
                routing = routing.for_transaction_or_script();
            }
            route::check(self.locks.try_hold_for_keys(slot)?, keys, routing)?;
        }
        Ok(Some(slot))
    }

    /// Runs `change` as one command on a slot, waiting for the lock if need be. `change` must
    /// propagate its own writes.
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

    /// Gets a permit from the slow pool, for slow work that allocates about `scratch_bytes`. It may
    /// fail with `Error::Wait`. A nested command cannot wait, and gets none.
    pub fn reserve_scratch(&mut self, scratch_bytes: usize) -> Result<Option<Permit>> {
        if self.nested {
            return Ok(None);
        }
        waiting::reserve_scratch(self.node, self.session, scratch_bytes).map(Some)
    }

    /// Releases the command's locks early, unless it is nested.
    pub fn release_locks(&mut self) {
        if !self.nested {
            self.locks.release();
        }
    }

    /// Takes the multi-slot lock for a change to the node as a whole, and checks the node's state.
    /// It may fail with `Error::Wait`.
    pub fn lock_node(&mut self) -> Result {
        self.locks.try_lock_multi_slot()?;
        if self.nested { Ok(()) } else { node_state::check(&self.node.store, self.command.flags) }
    }

    /// Propagates a change that was made after `lock_node`.
    pub fn propagate(&self, command: &[Arg<'_>]) {
        self.locks.propagate(command);
    }

    /// Locks every slot until the command or its transaction ends. It may fail with `Error::Wait`.
    pub fn lock_all_slots(&mut self) -> Result {
        self.lock_node()?;
        Slot::all().try_for_each(|slot| self.with_slot_blocking(slot, |_| ()))
    }

    /// Runs `work` under a slot's lock. Unless the command is nested, this may fail with
    /// `Error::Wait`.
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

    /// Works like `with_slot`, but blocks its thread for any holder but a long script. It is for a
    /// command on all slots, which might never finish if each busy slot sent it back to its start.
    pub fn with_slot_blocking<R>(
        &mut self,
        slot: Slot,
        work: impl FnOnce(&mut SlotGuard<'s>) -> R,
    ) -> Result<R> {
        if self.nested {
            return Ok(self.locks.with(slot, work));
        }
        Ok(self.locks.with_unless_script(slot, work)?)
    }

    /// Advances the replication offset for a change that reaches replicas outside the feed, such as
    /// a cached script. This connection's WAIT then covers that change.
    pub fn ping_replicas(&mut self) {
        self.session.writes.set_last_commit(self.node.store.ping_replicas());
    }

    /// Wakes the feed's readers for the connection's writes now, instead of at the end of the
    /// turn.
    pub fn announce_writes(&mut self) {
        self.session.writes.set_last_commit(self.locks.take_committed());
        self.session.writes.announce(&self.node.store);
    }
}
