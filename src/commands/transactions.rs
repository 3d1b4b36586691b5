//! MULTI, EXEC, DISCARD, WATCH and UNWATCH. `dispatch/transaction.rs` queues and runs the commands.

use crate::clients::Transaction;
use crate::dispatch::{self, Command, NodeCtx};
use crate::resp::{Args, Error, Flags, Group, Result};

pub fn commands() -> Vec<Command> {
    let anytime = Flags::NOSCRIPT | Flags::LOADING | Flags::STALE;
    let quick = anytime | Flags::FAST | Flags::ONE_SLOT | Flags::ALLOW_BUSY;
    Group::Transactions.of([
        Command::on_node("multi", 1, multi)
            .flags(quick | Flags::UNQUEUED | Flags::BEGINS_TRANSACTION)
            .doc("", "Starts queueing a transaction."),
        Command::on_node("exec", 1, |ctx, _| dispatch::exec(ctx))
            .flags(anytime | Flags::SKIP_SLOWLOG | Flags::UNQUEUED | Flags::RUNS_TRANSACTION)
            .doc("", "Runs the queued commands as one step."),
        Command::on_node("discard", 1, discard)
            .flags(quick | Flags::UNQUEUED)
            .doc("", "Drops the queued commands."),
        Command::on_node("watch", -2, watch)
            .flags(quick | Flags::UNQUEUED)
            .keys(1, -1, 1, "RO")
            .doc("key...", "Makes the next EXEC fail if any of the keys changes."),
        Command::on_node("unwatch", 1, unwatch).flags(quick).doc("", "Stops watching all keys."),
    ])
}

/// MULTI
fn multi(ctx: &mut NodeCtx, _: Args) -> Result {
    if ctx.session.multi.transaction.is_some() {
        return Err(Error::new("MULTI calls can not be nested"));
    }
    ctx.session.multi.transaction = Some(Transaction::new());
    ctx.reply.ok();
    Ok(())
}

/// DISCARD
fn discard(ctx: &mut NodeCtx, _: Args) -> Result {
    if ctx.session.multi.transaction.is_none() {
        return Err(Error::new("DISCARD without MULTI"));
    }
    ctx.session.multi.end(ctx.locks);
    ctx.reply.ok();
    Ok(())
}

/// WATCH key...
fn watch(ctx: &mut NodeCtx, args: Args) -> Result {
    let slot = ctx.lock_key_slot(args).map_err(|error| ctx.session.multi.fail(error))?;
    let slot = slot.expect("WATCH has a key");
    if ctx.session.multi.transaction.is_some() {
        return Err(Error::new("WATCH inside MULTI is not allowed"));
    }
    for key in args.from(1).iter() {
        if ctx.locks.with(slot, |db| db.watch(key, &ctx.session.multi.watch)) {
            ctx.session.multi.watched.push((slot, ctx.session.modes.database, key.into()));
        }
    }
    ctx.reply.ok();
    Ok(())
}

/// UNWATCH
fn unwatch(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.session.multi.unwatch(ctx.locks);
    ctx.reply.ok();
    Ok(())
}
