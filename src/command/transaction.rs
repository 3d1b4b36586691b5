//! MULTI, EXEC and WATCH.

use super::acl::Context;
use super::context::NodeCtx;
use super::dispatch::run_nested;
use super::error::{Error, Result};
use super::route::{self, Claim};
use super::session::Transaction;
use super::spec::{Command, Flags, Group};
use super::{copies, holds, memory, scripting};
use crate::resp::{Args, OwnedArgs};
use crate::slot::Slot;

pub fn commands() -> Vec<Command> {
    let anytime = Flags::NOSCRIPT | Flags::LOADING | Flags::STALE;
    let quick = anytime | Flags::FAST | Flags::ALLOW_BUSY;
    Group::Transactions.of([
        Command::on_node("multi", 1, multi)
            .flags(quick | Flags::UNQUEUED)
            .doc("", "Starts queueing a transaction."),
        Command::on_node("exec", 1, exec)
            .flags(anytime | Flags::SKIP_SLOWLOG | Flags::UNQUEUED)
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

fn multi(ctx: &mut NodeCtx, _: Args) -> Result {
    if ctx.session.transaction.is_some() {
        return Err(Error::new("MULTI calls can not be nested"));
    }
    ctx.session.transaction = Some(Transaction::new());
    ctx.reply.ok();
    Ok(())
}

fn discard(ctx: &mut NodeCtx, _: Args) -> Result {
    if ctx.session.transaction.is_none() {
        return Err(Error::new("DISCARD without MULTI"));
    }
    ctx.session.end_transaction(ctx.locks);
    ctx.reply.ok();
    Ok(())
}

fn watch(ctx: &mut NodeCtx, args: Args) -> Result {
    let slot = ctx.enter_slot(args).map_err(|error| ctx.session.spoil_transaction(error))?;
    let slot = slot.expect("WATCH has a key");
    if ctx.session.transaction.is_some() {
        return Err(Error::new("WATCH inside MULTI is not allowed"));
    }
    for key in args.from(1).iter() {
        if ctx.locks.with(slot, |db| db.watch(key, &ctx.session.watch)) {
            ctx.session.watched.push((slot, key.into()));
        }
    }
    ctx.reply.ok();
    Ok(())
}

fn unwatch(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.session.unwatch(ctx.locks);
    ctx.reply.ok();
    Ok(())
}

fn exec(ctx: &mut NodeCtx, _: Args) -> Result {
    let Some(transaction) = &ctx.session.transaction else {
        return Err(Error::new("EXEC without MULTI"));
    };
    if transaction.flags.contains(Flags::ORDERED)
        || transaction.has_script()
        || ctx.server.store.announces_writes()
    {
        ctx.session.catch_up(ctx.server)?;
    }
    match lock_and_check(ctx) {
        Ok(()) => {}
        Err(Error::Busy) => return Err(Error::Busy),
        Err(error) => {
            ctx.locks.release();
            ctx.session.end_transaction(ctx.locks);
            return Err(match error {
                Error::Overdue(_) | Error::Held(..) => Error::discarded(&error.to_string()),
                _ => error,
            });
        }
    }
    for (slot, key) in &ctx.session.watched {
        // A watched key that has expired has changed, though nobody may have removed it yet.
        ctx.locks.with(*slot, |db| db.expire_if_due(key));
    }
    let is_broken = ctx.session.watch.is_broken();
    let transaction = ctx.session.end_transaction(ctx.locks).expect("checked above");
    if is_broken {
        ctx.reply.null_array();
        return Ok(());
    }
    let mut outcome = Ok(());
    if transaction.has_script() {
        outcome = ctx.run_atomically(false, |ctx| run_queued(ctx, &transaction));
    } else {
        run_queued(ctx, &transaction);
    }
    // One that was queued ends with its transaction too.
    ctx.session.asking = false;
    outcome
}

fn run_queued(ctx: &mut NodeCtx, transaction: &Transaction) {
    ctx.reply.array(transaction.queued.len());
    for (command, args) in &transaction.queued {
        match ctx.session.authorize(ctx.server, command, args.args(), Context::Transaction) {
            Ok(()) => run_nested(ctx, command, args.args()),
            Err(denial) => {
                let text = denial.since_queueing();
                ctx.session.count_error(ctx.server, text.as_bytes());
                ctx.reply.error(text.as_bytes());
            }
        }
        if ctx.session.has_attempt_failed() {
            return;
        }
    }
}

/// Holds every slot that the transaction uses or watches, and checks its keys as one request's.
fn lock_and_check(ctx: &mut NodeCtx) -> Result {
    let transaction = ctx.session.transaction.as_ref().expect("inside MULTI");
    if transaction.spoiled {
        return Err(Error::coded("EXECABORT", "Transaction discarded because of previous errors."));
    }
    let keys = transaction.queued.iter().flat_map(|(command, args)| {
        command.key_positions(args.args()).map(|position| args.args().bytes(position))
    });
    let home = keys.clone().next().map(Slot::of_key);
    let mut slots = home.into_iter().chain(ctx.session.watched.iter().map(|(slot, _)| *slot));
    let first = slots.clone().next();
    let may_span = transaction.queued.iter().any(|(command, _)| command.may_span_slots());
    if may_span || slots.clone().any(|slot| Some(slot) != first) {
        ctx.locks.try_take_token()?;
    }
    slots.try_for_each(|slot| ctx.locks.try_hold(slot).map(drop))?;
    // It may run while loading, or on stale data, only if each of its commands may.
    let tolerance = Flags::LOADING | Flags::STALE;
    let lacking = transaction.queued.iter().map(|(command, _)| tolerance - command.flags).collect();
    let may_write = |(command, args): &(&Command, OwnedArgs)| {
        command.group == Group::Scripting && !scripting::only_reads(command, args.args())
    };
    let mut flags = (transaction.flags | tolerance)
        - lacking
        - Flags::MOVES_KEYS
        - Flags::ASKING
        - Flags::PUBSUB;
    if transaction.queued.iter().any(may_write) {
        flags |= Flags::MAY_WRITE;
    }
    let Some(home) = home else {
        return memory::check(ctx.session, flags).and(holds::check(&ctx.server.store, flags));
    };
    let claim = Claim::new(ctx.session, flags).compound();
    let has_token = ctx.locks.has_token();
    let db = ctx.locks.try_hold(home)?;
    // A script may name any key of the slot.
    if db.has_keys_in_flight() && transaction.has_script() {
        return Err(Error::Busy);
    }
    route::check(db, keys.clone(), claim)?;
    if db.shows_copies() && flags.intersects(Flags::WRITE | Flags::MAY_WRITE) {
        copies::refuse_own_writes(keys, has_token)?;
        // One of these names may have been a real key's when its command was queued.
        for (command, args) in
            transaction.queued.iter().filter(|it| it.0.flags.contains(Flags::WRITE))
        {
            let args = args.args();
            copies::refuse_changes(db, command.key_positions(args).map(|at| args.bytes(at)))?;
        }
    }
    Ok(())
}
