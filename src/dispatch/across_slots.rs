//! Replays a command whose keys are in several slots, which only a standalone server accepts.

use super::command::Handler;
use super::context::NodeCtx;
use super::handler::{Caller, SlotCall};
use crate::observe::Call;
use crate::resp::{Args, CommandSpec, Error, Result};
use crate::slot::Slot;
use crate::store::KeyLock;

/// Returns whether a request names keys of several slots, or may read some by a pattern.
pub fn may_span_slots(command: &CommandSpec, args: Args<'_>) -> bool {
    let mut slots = command.keys(args).map(Slot::of_key);
    let Some(first) = slots.next() else { return false };
    slots.any(|slot| slot != first) || command.reads_unnamed_keys(args)
}

/// Runs the command of a replaying context, which has the multi-slot lock, on the keys of any slots.
pub fn run(ctx: &mut NodeCtx<'_, '_>, args: Args<'_>) -> Result {
    let command = ctx.command;
    let Handler::Slot(handler) = ctx.dispatcher.handler(command) else {
        return Err(Error::CrossSlot);
    };
    let mut matched = Vec::new();
    if command.reads_unnamed_keys(args)
        && let Some(expand) = ctx.dispatcher.expanders[command.id]
        && let Some(slot) = command.first_slot(args)
    {
        matched = ctx.locks.with(slot, |db| expand(db, args));
    }
    let named = command.keys(args);
    let keys: KeyLock =
        matched.iter().map(Vec::as_slice).chain(named.map(|key| key as _)).collect();
    let call = SlotCall { node: &ctx.dispatcher.node, handler, call: Call { command, args } };
    let caller = Caller::of(ctx.session);
    ctx.locks.run_across_slots(&keys, |draft| call.run_in(draft, None, caller, ctx.reply))?;
    Ok(())
}
