//! The request path: lock the slot, check the route, run.

use super::acl::Context;
use super::admission::admit;
use super::blocking::{Block, Blocked, Request};
use super::context::{Ctx, NodeCtx};
use super::copies;
use super::error::{Error, Result};
use super::memory::{OUT_OF_MEMORY, make_room_early};
use super::order::Earlier;
use super::pace::is_long;
use super::pending::Pending;
use super::replication::secure_keys;
use super::route::{self, Claim};
use super::server::Server;
use super::session::{ReplyMode, Session};
use super::spec::{Command, Flags, Handler, SlotHandler};
use super::stats::Counter;
use super::streak::Streak;
use super::trace::{Call, Start};
use super::window::{self, Plan, Plans, WINDOW};
use crate::resp::{Args, QueryBuffer, Reply};
use crate::slot::Slot;
use crate::store::{Author, Locks, NodeState, SlotGuard};
use crate::util::time::{Moment, Ticks};
use crate::util::worker::block_in_place_if;

/// How many windows a connection gets before the worker's other connections have their turn.
const WINDOWS_PER_TURN: usize = 2048 / WINDOW;

/// What the connection does next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    /// Every request has run.
    Drained,
    /// More requests wait: send what there is and come back.
    Yield,
    /// The next request needs something that is held for long: come back later.
    Park,
    /// The next request waits for other workers: come back once the gates have opened.
    CatchUp,
    /// A request waits, as for a key: come back when the session has news of it.
    Blocked,
    /// Send what there is and close.
    Close,
}

/// Runs the requests that wait in `query_buffer`, and collects the connection's mail.
pub fn run_requests(
    server: &'static Server,
    session: &mut Session,
    query_buffer: &mut QueryBuffer,
    reply: &mut Reply,
) -> Flow {
    let written = session.written;
    let flow = run_turn(server, session, query_buffer, reply);
    session.announce_writes(server);
    if std::mem::take(&mut session.has_moved_keys) {
        session.gates.push(Box::pin(secure_keys(server, session.client.clone())));
    }
    if session.settings.appendonly {
        session.mind_the_disk(server, session.written != written);
    }
    session.is_paused = flow == Flow::Park && server.store.state().intersects(NodeState::PAUSES);
    if session.tracking.is_some() {
        server.store.trim_tracked_keys(session.now);
    }
    match flow {
        Flow::Close => session.client.mark_gone(),
        _ => session.collect_mail(server, reply),
    }
    flow
}

fn run_turn(
    server: &'static Server,
    session: &mut Session,
    query_buffer: &mut QueryBuffer,
    reply: &mut Reply,
) -> Flow {
    if let Some(flow) =
        session.blocked.clone().and_then(|blocked| resume(server, session, &blocked, reply))
    {
        return flow;
    }
    if session.pending.is_some() && !finish_pending(server, session, reply) {
        return Flow::Blocked;
    }
    reply.cut_if_full();
    let mut plans = Plans::new();
    for _ in 0..WINDOWS_PER_TURN {
        if query_buffer.waiting() == 0 {
            return Flow::Drained;
        }
        window::plan(server, query_buffer, &mut plans);
        session.refresh();
        if session.settings.appendonly {
            let known = plans.iter().filter_map(|plan| Some((plan.command?, plan.slot)));
            known.for_each(|(command, slot)| session.exposure.add(command, slot));
        }
        session.ticks = Ticks::now();
        let mut streak = Streak::default();
        for (number, plan) in plans.iter().enumerate() {
            let (args, plan) = (query_buffer.request(number), (*plan, plans.get(number + 1)));
            if let Some((flow, ran)) = run_request(server, session, plan, &mut streak, args, reply)
            {
                query_buffer.finish(number + usize::from(ran));
                return flow;
            }
            if reply.is_full() && number + 1 < query_buffer.waiting() {
                query_buffer.finish(number + 1);
                return Flow::Yield;
            }
        }
        query_buffer.finish(plans.len());
    }
    Flow::Yield
}

/// Writes the reply of a request that has been waiting, or else says why there is none yet.
fn resume(
    server: &'static Server,
    session: &mut Session,
    blocked: &Blocked,
    reply: &mut Reply,
) -> Option<Flow> {
    session.refresh();
    blocked.recheck_if_needed(&server.store, session.now);
    let Some(outcome) = blocked.take_outcome(session.now) else { return Some(Flow::Blocked) };
    session.stop_waiting(server);
    // Whoever served it has committed, since that has had to wait for the slot.
    session.note_write(server, server.store.feed.end());
    if let Err(Error::Denied(denial)) = &outcome {
        session.calls.reject(blocked.request.command);
        session.log_denial(server, denial, Context::TopLevel);
    }
    match outcome {
        _ if session.silences(session.reply_mode) => {}
        Ok(served) => reply.append(served),
        Err(ask @ Error::Ask(..)) => session.pending = Some(server.secure_redirection(ask)),
        Err(error) => write_error(
            server,
            session,
            Some(blocked.request.command),
            blocked.request.args.args(),
            &error,
            reply,
        ),
    }
    None
}

/// Writes the reply that the connection has been waiting for, if it is there.
#[cold]
fn finish_pending(server: &Server, session: &mut Session, reply: &mut Reply) -> bool {
    let is_done = |pending: &mut Pending| matches!(pending, Pending::Done(_));
    let Some(Pending::Done(outcome)) = session.pending.take_if(is_done) else { return false };
    match outcome {
        _ if session.silences(session.reply_mode) => {}
        Ok(done) => reply.append(done),
        Err(error) => {
            let text = error.to_string();
            session.count_error(server, text.as_bytes());
            reply.error(text.as_bytes());
        }
    }
    true
}

/// Gives a reason to stop, if there is one, and whether this request ran before it.
#[inline]
fn run_request(
    server: &'static Server,
    session: &mut Session,
    (plan, next): (Plan, Option<&Plan>),
    streak: &mut Streak,
    args: Args<'_>,
    reply: &mut Reply,
) -> Option<(Flow, bool)> {
    if session.expects_mail() {
        if session.tracking.is_some() {
            make_room_early(server, session);
        }
        session.collect_mail(server, reply);
    }
    let signature = session.tracking.as_ref().map(|tracking| Author::sign(tracking.author()));
    let (mut mark, asked, mode) = (reply.mark(), session.asking, session.reply_mode);
    session.last_command = plan.command;
    let outcome = execute(server, session, plan, streak, args, reply);
    streak.end_unless_it_suits(next.filter(|_| outcome.is_ok()), session);
    match outcome {
        Ok(())
            if mode != ReplyMode::On
                && plan.command.is_some_and(|it| it.flags.contains(Flags::PUSHES)) =>
        {
            mark = reply.mark()
        }
        Ok(()) => {}
        Err(Error::Busy) if session.earlier == Earlier::Awaited => {
            session.earlier = Earlier::Done;
            return Some((Flow::CatchUp, false));
        }
        Err(Error::Busy) => {
            let since = || session.parked_at.unwrap_or_else(Moment::now);
            session.parked_at = copies::is_awaited().then(since);
            return Some((Flow::Park, false));
        }
        Err(ask @ Error::Ask(..)) => session.pending = Some(server.secure_redirection(ask)),
        Err(error) => {
            reply.rewind(mark);
            write_error(server, session, plan.command, args, &error, reply);
        }
    }
    session.parked_at = None;
    if signature.is_some() {
        session.end_caching_exception();
    }
    // ASKING lasts for one command, or one transaction.
    if asked
        && session.transaction.is_none()
        && plan.command.is_none_or(|command| command.name != "asking")
    {
        session.asking = false;
    }
    if session.blocked.is_some() || session.pending.is_some() {
        reply.rewind(mark);
        return Some((Flow::Blocked, true));
    }
    if (mode, session.reply_mode) != (ReplyMode::On, ReplyMode::On) && session.silences(mode) {
        reply.rewind(mark);
    }

    session.closing.then_some((Flow::Close, true))
}

#[inline]
fn execute(
    server: &'static Server,
    session: &mut Session,
    plan: Plan,
    streak: &mut Streak,
    args: Args<'_>,
    reply: &mut Reply,
) -> Result {
    let command = admit(server, session, plan.command, args, reply.protocol, streak)?;
    if session.transaction.is_some() && !command.flags.contains(Flags::UNQUEUED) {
        return queue(server, session, command, args, reply).inspect_err(|error| {
            if !matches!(error, Error::Busy) {
                session.calls.reject(command);
            }
        });
    }
    let (call, started) = (Call { command, args }, Start::now(session, reply));
    match command.handler {
        Handler::Slot(handler) => {
            let keys = || command.key_positions(args).map(|position| args.bytes(position));
            let slot = plan.slot.or_else(|| keys().next().map(Slot::of_key));
            // A request whose keys cannot be told is malformed, as its handler will say.
            let db = streak.lock(server, session, slot.unwrap_or(Slot::FIRST))?;
            session.catch_up_before_write(server, command, db)?;
            let one_key = plan.slot.is_some()
                && command.key_range.is_some_and(|keys| keys.first as i32 == keys.last);
            let plain = one_key
                && !session.is_out_of_memory
                && server.store.serves_plainly(db.slot())
                && db.is_staying()
                && server.store.state().is_empty();
            if !plain && slot.is_some() {
                let routed = route::check(db, keys(), Claim::new(session, command.flags));
                if routed.is_err() {
                    session.count_lookups(db);
                    call.record(server, session, started, reply, &routed);
                    return routed;
                }
            }
            let result =
                run_on_slot(command, handler, db, session, args, reply).and_then(|block| {
                    let Some(block) = block else { return Ok(()) };
                    if db.shows_copies() {
                        return Err(Error::new("A copy cannot be waited for. Use the original"));
                    }
                    let (claim, settings) =
                        (Claim::new(session, command.flags), session.settings.clone());
                    let request = Request {
                        server,
                        client: session.client.clone(),
                        account: session.login.account.clone(),
                        command,
                        handler,
                        args: args.to_owned(),
                        claim,
                        protocol: reply.protocol,
                        caching: session.caching(),
                        settings,
                    };
                    session.start_waiting(Blocked::start(db, *block, request));
                    Ok(())
                });
            call.record(server, session, started, reply, &result);
            result
        }
        Handler::Node(handler) => {
            if command.flags.contains(Flags::ORDERED) {
                session.catch_up(server)?;
            }
            let locks = &mut Locks::new(&server.store, session.now);
            let result = handler(
                &mut NodeCtx { server, session, locks, reply, command, nested: false },
                args,
            );
            session.counts.add(Counter::Commands, u64::from(!matches!(result, Err(Error::Busy))));
            // It may have taken long, or changed a setting.
            session.refresh();
            call.record(server, session, started, reply, &result);
            result
        }
    }
}

fn queue(
    server: &Server,
    session: &mut Session,
    command: &'static Command,
    args: Args<'_>,
    reply: &mut Reply,
) -> Result {
    if command.flags.contains(Flags::NO_MULTI) {
        return Err(
            session.spoil_transaction(Error::new("Command not allowed inside a transaction"))
        );
    }
    let locks = &mut Locks::new(&server.store, session.now);
    let routed = NodeCtx { server, session, locks, reply, command, nested: false }.enter_slot(args);
    routed.map_err(|error| session.spoil_transaction(error))?;
    // Queueing takes memory, whatever the command.
    if session.is_out_of_memory {
        return Err(session.spoil_transaction(OUT_OF_MEMORY));
    }
    let limit = session.settings.client_query_buffer_limit;
    let transaction = session.transaction.as_mut().expect("only called inside MULTI");
    // Nothing will run once a watched key has changed.
    if !session.watch.is_broken() && transaction.push(command, args) > limit {
        return Err(
            session.spoil_transaction(Error::new("transaction exceeds client-query-buffer-limit"))
        );
    }
    reply.status("QUEUED");
    Ok(())
}

/// Runs one command of a transaction, whose locks `ctx` holds and whose keys it has checked.
pub fn run_nested(ctx: &mut NodeCtx<'_, '_>, command: &'static Command, args: Args<'_>) {
    let NodeCtx { server, session, locks, reply, .. } = ctx;
    let mark = reply.mark();
    let result =
        run_held(&mut NodeCtx { server, session, locks, reply, command, nested: true }, args);
    if let Err(error) = result {
        reply.rewind(mark);
        write_error(server, session, Some(command), args, &error, reply);
    }
}

/// `run_nested` for the command of `ctx`, but leaves an error to the caller.
pub fn run_held(ctx: &mut NodeCtx<'_, '_>, args: Args<'_>) -> Result {
    let (command, started) = (ctx.command, Start::now(ctx.session, ctx.reply));
    let result = match command.handler {
        Handler::Slot(handler) => {
            let slot =
                command.key_positions(args).next().map(|position| Slot::of_key(&args[position]));
            let slot = slot.or(ctx.locks.home()).unwrap_or(Slot::FIRST);
            ctx.locks
                .with(slot, |db| run_on_slot(command, handler, db, ctx.session, args, ctx.reply))
                .map(drop)
        }
        Handler::Node(handler) => {
            if command.is_irreversible() {
                ctx.keep_attempt();
            }
            ctx.session.counts.add(Counter::Commands, 1);
            let result = handler(ctx, args);
            ctx.session.refresh();
            result
        }
    };
    Call { command, args }.record(ctx.server, ctx.session, started, ctx.reply, &result);
    result
}

#[inline(always)]
fn run_on_slot(
    command: &Command,
    handler: SlotHandler,
    db: &mut SlotGuard<'_>,
    session: &mut Session,
    args: Args<'_>,
    reply: &mut Reply,
) -> Result<Option<Box<Block>>> {
    db.touching = !session.no_touch;
    let mut ctx =
        Ctx { db, reply, settings: &session.settings, transport: session.transport, block: None };
    let result = block_in_place_if(is_long(args), || handler(&mut ctx, args)).map(|()| ctx.block);
    db.record_if_changed(args);
    session.counts.add(Counter::Commands, 1);
    session.count_lookups(db);
    if session.tracking.is_some() {
        session.caching().note_reads(db, command, args);
        // No write on this node would tell of a change to a copy.
        let keys = command.key_positions(args).map(|position| args.bytes(position));
        for name in keys.filter(|key| db.original_of(key).is_some()) {
            session.invalidate_after_reply(name);
        }
    }
    result
}

#[cold]
fn write_error(
    server: &Server,
    session: &mut Session,
    command: Option<&Command>,
    args: Args<'_>,
    error: &Error,
    reply: &mut Reply,
) {
    let text = error.text_for(command.map_or("", |it| it.name), args);
    session.count_error(server, text.as_bytes());
    reply.error(text.as_bytes());
}
