//! Runs one command: admits it, locks its slot, checks its route, and calls its handler.

use super::batch::Lookup;
use super::call_stats::{self, CallStart};
use super::command::{Handler, NodeHandler};
use super::context::NodeCtx;
use super::handler::{Caller, SlotCall};
use super::held_slot::HeldSlot;
use super::route::{self, RouteContext};
use super::slow::{Path, is_large_request};
use super::slow_path::TransactionKeys;
use super::{Dispatcher, admission, arrival_order, blocking, transaction, waiting};
use crate::clients::Session;
use crate::node::Node;
use crate::observe::{Call, Counter};
use crate::resp::{Args, CommandSpec, Error, Flags, Reply, Result};
use crate::slot::Slot;
use crate::store::{Locks, SlotGuard};

impl Dispatcher {
    /// Runs a request that comes straight from the client, or queues it inside MULTI. The caller
    /// writes the reply for an error.
    #[inline]
    pub(super) fn execute<'s>(
        &'s self,
        session: &mut Session,
        lookup: Lookup,
        held: &mut HeldSlot<'s>,
        args: Args<'_>,
        reply: &mut Reply,
    ) -> Result {
        let node = &*self.node;
        let command = admission::admit(node, session, lookup.command, args, reply.protocol, held)?;
        if session.multi.is_open() && !command.flags.contains(Flags::UNQUEUED) {
            let locks = &mut Locks::new(&node.store, session.request.now);
            locks.ticket = session.request.ticket;
            return transaction::queue(
                &mut NodeCtx::new(self, session, locks, reply, command),
                args,
            );
        }
        let call = Call { command, args };
        let start = CallStart::now(session, reply);
        let handler = match self.handler(command) {
            Handler::Slot(handler) => handler,
            Handler::Node(handler) => {
                return self.execute_on_node(handler, call, start, session, reply);
            }
        };

        let slot_call = SlotCall { node: &self.node, handler, call };
        let is_large = is_large_request(args);
        if is_large && !command.flags.contains(Flags::IN_PLACE) {
            held.unlock();
            return slot_call.execute_slowly(slot_call.work_of_large_request(), session, reply);
        }

        let slot = lookup.slot.or_else(|| command.first_slot(args));
        // A request whose keys cannot be found is malformed. Any slot will do for its handler to
        // say so.
        let db = held.lock(&node.store, session, slot.unwrap_or(Slot::FIRST))?;
        arrival_order::catch_up_before_write(node, session, command, db)?;
        if slot.is_some() && !needs_no_routing(session, lookup, command, db) {
            let routed =
                route::check(db, command.keys(args), RouteContext::new(session, command.flags));
            if routed.is_err() {
                session.end_command(db);
                call_stats::count(node, session, call, start, reply, &routed);
                return routed;
            }
        }
        let mark = reply.mark();
        slot_call.begin(db, session);
        let outcome = if is_large {
            slot_call.run_slowly_in(
                db,
                None,
                slot_call.work_of_large_request(),
                Caller::of(session),
                reply,
            )
        } else {
            slot_call.run(db, Path::Fast, Caller::of(session), reply)
        };
        if let Err(Error::Slow(work)) = outcome {
            reply.rewind(mark);
            db.abandon_command();
            held.unlock();
            return slot_call.execute_slowly(work, session, reply);
        }
        slot_call.end(db, session);
        let result = blocking::start_if_asked(slot_call, outcome, session, db, reply.protocol);
        call_stats::count(node, session, call, start, reply, &result);
        result
    }

    /// Calls a handler that takes its own locks, and releases them after it.
    fn execute_on_node(
        &self,
        handler: NodeHandler,
        call: Call<'_>,
        start: CallStart,
        session: &mut Session,
        reply: &mut Reply,
    ) -> Result {
        let node = &*self.node;
        if call.command.flags.contains(Flags::ORDERED) {
            arrival_order::catch_up(node, session)?;
        }
        let _permit = if may_take_long(call.command) {
            Some(waiting::reserve_spare_thread(node, session)?)
        } else {
            None
        };
        let locks = &mut Locks::new(&node.store, session.request.now);
        locks.author = session.author();
        locks.is_import_source = session.is_import_source();
        locks.ticket = session.request.ticket;
        let result =
            handler(&mut NodeCtx::new(self, session, locks, reply, call.command), call.args);
        if !matches!(result, Err(Error::Wait(_))) {
            session.stats.counts.add(Counter::Commands, 1);
        }
        // The handler may have taken long or changed a setting, so the clock and settings are read
        // again.
        session.refresh();
        call_stats::count(node, session, call, start, reply, &result);
        locks.release();
        session.writes.set_last_commit(locks.take_committed());
        result
    }
}

/// Returns whether a command that takes its own locks may come to need a thread of its own, because
/// it works on data. The commands with which an operator looks and intervenes need no permit.
fn may_take_long(command: &CommandSpec) -> bool {
    let uses_data = Flags::READONLY | Flags::WRITE | Flags::RUNS_SCRIPT | Flags::RUNS_TRANSACTION;
    command.flags.intersects(uses_data) && !command.flags.contains(Flags::FAST)
}

/// Returns whether this is the common case, in which `route::check` would find nothing: one key, in
/// a slot that is served here, on a node where nothing else is going on.
#[inline]
fn needs_no_routing(
    session: &Session,
    lookup: Lookup,
    command: &CommandSpec,
    db: &SlotGuard<'_>,
) -> bool {
    lookup.slot.is_some()
        && command.has_one_key()
        && !session.request.is_out_of_memory
        && db.store().is_owned_and_up(db.slot())
        && db.can_skip_key_checks()
        && db.store().state().is_empty()
}

/// Runs the command of a nested context, and writes its reply or its error.
pub(super) fn run_nested(
    ctx: &mut NodeCtx<'_, '_>,
    args: Args<'_>,
    all_keys: Option<TransactionKeys<'_>>,
) {
    let mark = ctx.reply.mark();
    if let Err(error) = try_run_nested(ctx, args, all_keys) {
        ctx.reply.rewind(mark);
        write_error(ctx.node, ctx.session, Some(ctx.command), args, &error, ctx.reply);
    }
}

/// Runs the command of a nested context. The caller writes the reply for an error.
///
/// With `all_keys`, a slow command locks those keys instead of holding the slot.
pub(super) fn try_run_nested(
    ctx: &mut NodeCtx<'_, '_>,
    args: Args<'_>,
    all_keys: Option<TransactionKeys<'_>>,
) -> Result {
    let call = Call { command: ctx.command, args };
    let start = CallStart::now(ctx.session, ctx.reply);
    let result = match ctx.dispatcher.handler(call.command) {
        Handler::Slot(handler) => {
            let slot =
                call.command.first_slot(args).or(ctx.locks.first_slot()).unwrap_or(Slot::FIRST);
            let slot_call = SlotCall { node: &ctx.dispatcher.node, handler, call };
            let outcome = ctx.locks.with(slot, |db| {
                slot_call.begin(db, ctx.session);
                let outcome = slot_call.run_in(db, all_keys, Caller::of(ctx.session), ctx.reply);
                slot_call.end(db, ctx.session);
                outcome
            });
            // A nested command cannot block, so its reply for finding nothing stands.
            outcome.map(|_block| ())
        }
        Handler::Node(handler) => {
            if call.command.is_irreversible() {
                ctx.commit_attempt();
            }
            ctx.session.stats.counts.add(Counter::Commands, 1);
            let result = handler(ctx, args);
            ctx.session.refresh();
            result
        }
    };
    call_stats::count(ctx.node, ctx.session, call, start, ctx.reply, &result);
    result
}

/// Writes and counts an error reply.
#[cold]
pub(super) fn write_error(
    node: &Node,
    session: &mut Session,
    command: Option<&CommandSpec>,
    args: Args<'_>,
    error: &Error,
    reply: &mut Reply,
) {
    let text = error.text_for(command.map_or("", |command| command.name), args);
    session.count_error(&node.stats, text.as_bytes());
    reply.error(text.as_bytes());
}
