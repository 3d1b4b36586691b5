//! What a handler is given.

use std::sync::atomic::Ordering::Relaxed;

use super::blocking::Block;
use super::error::Result;
use super::holds;
use super::route::{self, Claim};
use super::server::Server;
use super::session::Session;
use super::spec::{Command, Group};
use crate::config::Settings;
use crate::net::Transport;
use crate::resp::{Arg, Args, Reply};
use crate::slot::Slot;
use crate::store::{Locks, SlotGuard};

/// For a command on keys of one slot, which is locked and served here.
pub struct Ctx<'a, 's> {
    pub db: &'a mut SlotGuard<'s>,
    pub reply: &'a mut Reply,
    pub settings: &'a Settings,
    pub transport: Transport,
    /// Set by a blocking command that found nothing.
    pub block: Option<Box<Block>>,
}

/// For a command about the connection or the node, or one that does slow work outside the lock.
pub struct NodeCtx<'a, 's> {
    pub server: &'s Server,
    pub session: &'a mut Session,
    pub locks: &'a mut Locks<'s>,
    pub reply: &'a mut Reply,
    pub command: &'static Command,
    /// Part of a transaction, whose locks stay held and whose keys are checked already.
    pub nested: bool,
}

impl<'s> NodeCtx<'_, 's> {
    /// Holds the slot of the command's keys, if it has any, and checks that it may run here.
    /// As this may fail with `Busy`, it comes before any change.
    pub fn enter_slot(&mut self, args: Args<'_>) -> Result<Option<Slot>> {
        let keys = self.command.key_positions(args).map(|position| args.bytes(position));
        let Some(slot) = keys.clone().next().map(Slot::of_key) else { return Ok(None) };
        if !self.nested {
            let mut claim = Claim::new(self.session, self.command.flags);
            if self.command.group == Group::Scripting {
                claim = claim.compound();
            }
            route::check(self.locks.try_hold(slot)?, keys, claim)?;
        }
        Ok(Some(slot))
    }

    /// Runs `change` as one command on a slot, waiting for its lock if need be. It must record what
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

    /// Takes the token, for a change to the node as a whole. May fail with `Busy`.
    pub fn enter_node(&mut self) -> Result {
        self.locks.try_take_token()?;
        if self.nested { Ok(()) } else { holds::check(&self.server.store, self.command.flags) }
    }

    /// Records a change that was made under the token.
    pub fn record(&self, words: &[Arg<'_>]) {
        self.server.store.node_changes.0.fetch_add(1, Relaxed);
        self.server.store.feed.record(|tape| tape.push_command(words));
    }

    /// Stops every slot until the command or its transaction ends. May fail with `Busy`.
    pub fn hold_all_slots(&mut self) -> Result {
        self.enter_node()?;
        Slot::all().try_for_each(|slot| self.with_slot(slot, |_| ()))
    }

    /// Runs `work` under a slot's lock. Fails rather than wait for a long script, unless nested.
    pub fn with_slot<R>(
        &mut self,
        slot: Slot,
        work: impl FnOnce(&mut SlotGuard<'s>) -> R,
    ) -> Result<R> {
        Ok(if self.nested {
            self.locks.with(slot, work)
        } else {
            self.locks.try_with(slot, work)?
        })
    }
}
