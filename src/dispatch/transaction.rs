//! Queues the commands of a transaction, and runs them as one step at EXEC.

use std::cell::LazyCell;

use super::context::NodeCtx;
use super::execute::run_nested;
use super::route::{self, RouteContext};
use super::slow_path::TransactionKeys;
use super::{admission, arrival_order, copies, node_state, script};
use crate::acl::DenialContext;
use crate::clients::Transaction;
use crate::eviction::OUT_OF_MEMORY;
use crate::resp::{Args, Error, Flags, Group, Result, WaitReason};
use crate::slot::Slot;
use crate::store::KeyLock;

/// Checks a request inside MULTI, and queues it.
pub fn queue(ctx: &mut NodeCtx, args: Args<'_>) -> Result {
    match try_queue(ctx, args) {
        Ok(()) => {
            ctx.reply.status("QUEUED");
            Ok(())
        }
        Err(wait @ Error::Wait(_)) => Err(wait),
        Err(error) => {
            ctx.session.stats.calls.reject(ctx.command);
            Err(ctx.session.multi.fail(error))
        }
    }
}

fn try_queue(ctx: &mut NodeCtx, args: Args<'_>) -> Result {
    if ctx.command.flags.contains(Flags::NO_MULTI) {
        return Err(Error::new("Command not allowed inside a transaction"));
    }
    ctx.lock_key_slot(args)?;
    // Queueing takes memory, whatever the command.
    if ctx.session.request.is_out_of_memory {
        return Err(OUT_OF_MEMORY);
    }
    let multi = &mut ctx.session.multi;
    // Nothing will run once a watched key has changed.
    if multi.watch.is_broken() {
        return Ok(());
    }
    let transaction = multi.transaction.as_mut().expect("only called inside MULTI");
    if transaction.push(ctx.command, args) > ctx.session.settings.client_query_buffer_limit {
        return Err(Error::new("transaction exceeds client-query-buffer-limit"));
    }
    Ok(())
}

/// Runs the queued commands, unless a watched key has changed.
pub fn exec(ctx: &mut NodeCtx) -> Result {
    let Some(transaction) = &ctx.session.multi.transaction else {
        return Err(Error::new("EXEC without MULTI"));
    };
    if transaction.flags.contains(Flags::ORDERED)
        || transaction.has_script()
        || ctx.node.store.notifies_writes()
    {
        arrival_order::catch_up(ctx.node, ctx.session)?;
    }
    match lock_and_check(ctx) {
        Ok(()) => {}
        Err(wait @ Error::Wait(_)) => return Err(wait),
        Err(error) => {
            ctx.locks.release();
            ctx.session.multi.end(ctx.locks);
            return Err(match error {
                Error::BusyScript(_) | Error::Unavailable(..) => {
                    Error::discarded(&error.to_string())
                }
                _ => error,
            });
        }
    }
    for (slot, database, key) in &ctx.session.multi.watched {
        // A watched key that has expired has changed, though nobody may have removed it yet.
        ctx.locks.with(*slot, |db| db.in_database(*database, |db| db.expire_if_due(key)));
    }
    let is_broken = ctx.session.multi.watch.is_broken();
    let watched = ctx.session.multi.watched.clone();
    let transaction = ctx.session.multi.end(ctx.locks).expect("checked above");
    if is_broken {
        ctx.reply.null_array();
        return Ok(());
    }
    let outcome = if transaction.has_script() {
        ctx.run_atomically(false, |ctx| run_queued(ctx, &transaction, None))
    } else {
        let all_keys = LazyCell::new(|| {
            let named =
                transaction.queued.iter().flat_map(|(command, args)| command.keys(args.args()));
            KeyLock::from_iter(named.chain(watched.iter().map(|(.., key)| &**key)))
        });
        run_queued(ctx, &transaction, Some(&|| all_keys.clone()));
        Ok(())
    };
    // An ASKING that was queued ends with its transaction too.
    ctx.session.modes.asking = false;
    outcome
}

/// Runs each queued command, and writes EXEC's array. The ACL rules are checked again, since they
/// may have changed after the command was queued.
fn run_queued(ctx: &mut NodeCtx, transaction: &Transaction, all_keys: Option<TransactionKeys>) {
    ctx.reply.array(transaction.queued.len());
    for (command, args) in &transaction.queued {
        let args = args.args();
        match admission::authorize(ctx.node, ctx.session, command, args, DenialContext::Transaction)
        {
            Ok(()) => {
                let inner =
                    NodeCtx::new(ctx.dispatcher, ctx.session, ctx.locks, ctx.reply, command);
                run_nested(&mut inner.nested(), args, all_keys);
            }
            Err(denial) => {
                let text = denial.text_for_exec();
                ctx.session.count_error(&ctx.node.stats, text.as_bytes());
                ctx.reply.error(text.as_bytes());
            }
        }
        if ctx.session.request.has_attempt_failed() {
            return;
        }
    }
}

/// Locks every slot that the transaction uses or watches, and checks all its keys as if they were
/// one request's.
fn lock_and_check(ctx: &mut NodeCtx) -> Result {
    let multi = &ctx.session.multi;
    let transaction = multi.transaction.as_ref().expect("inside MULTI");
    if transaction.is_dirty {
        return Err(Error::coded("EXECABORT", "Transaction discarded because of previous errors."));
    }
    let keys = transaction.queued.iter().flat_map(|(command, args)| command.keys(args.args()));
    let key_slot = keys.clone().next().map(Slot::of_key);
    let slots = key_slot.into_iter().chain(multi.watched.iter().map(|(slot, ..)| *slot));
    let first = slots.clone().next();
    let may_span = transaction.queued.iter().any(|(command, _)| command.may_span_slots());
    if may_span || slots.clone().any(|slot| Some(slot) != first) {
        ctx.locks.try_lock_multi_slot()?;
    }
    for slot in slots {
        ctx.locks.try_hold_for_keys(slot)?;
    }
    for (slot, _, key) in &multi.watched {
        if ctx.locks.with(*slot, |db| db.is_locked(key)) {
            return Err(Error::Wait(WaitReason::Keys(*slot)));
        }
    }

    let flags = combined_flags(transaction);
    let Some(key_slot) = key_slot else {
        admission::check_memory(ctx.session, flags)?;
        return node_state::check(&ctx.node.store, flags);
    };
    let routing = RouteContext::new(ctx.session, flags).for_transaction_or_script();
    let has_multi_slot_lock = ctx.locks.has_multi_slot_lock();
    let db = ctx.locks.try_hold_for_keys(key_slot)?;
    // A script may name any key of the slot.
    if db.has_locked_keys() && transaction.has_script() {
        return Err(Error::Wait(WaitReason::WholeSlot(key_slot)));
    }
    route::check(db, keys.clone(), routing)?;
    // That has not shown on which node the keys of another database are.
    if db.store().open_slots.any()
        && db.store().route(key_slot).is_open()
        && transaction.may_leave_database()
    {
        return Err(Error::TryAgain);
    }
    if db.has_pinned_copies() && flags.intersects(Flags::WRITE | Flags::MAY_WRITE) {
        copies::refuse_own_writes(keys, has_multi_slot_lock)?;
        // One of these names may have been a real key's when its command was queued.
        for (command, args) in &transaction.queued {
            if command.flags.contains(Flags::WRITE) {
                copies::refuse_changes(db, command.keys(args.args()))?;
            }
        }
    }
    Ok(())
}

/// Returns the flags by which the transaction is checked as one request.
fn combined_flags(transaction: &Transaction) -> Flags {
    // It may run while loading, or on stale data, only if each of its commands may.
    let needed_by_all = Flags::LOADING | Flags::STALE;
    let mut flags = transaction.flags | needed_by_all;
    for (command, args) in &transaction.queued {
        flags -= needed_by_all - command.flags;
        if command.group == Group::Scripting && !script::only_reads(command, args.args()) {
            flags |= Flags::MAY_WRITE;
        }
    }
    // One command with any of these flags would exempt all the transaction's keys from a check.
    flags - Flags::MOVES_KEYS - Flags::ASKING - Flags::PUBSUB
}
