//! Runs one turn of a connection: its requests run in batches, until one has to wait, the output is
//! full, or the turn is used up.

use super::admission::{self, log_denial};
use super::batch::{self, BATCH_SIZE, Batch, Lookup};
use super::execute::write_error;
use super::held_slot::HeldSlot;
use super::{Dispatcher, durability, session};
use crate::acl::DenialContext;
use crate::clients::{BlockedRequest, ReplyMode, Session, Wait};
use crate::node::Node;
use crate::resp::{Args, Error, Flags, QueryBuffer, Reply, WaitReason};
use crate::store::{NodeState, Ticket};
use crate::util::time::{Moment, Ticks};

/// How many batches a connection gets before the worker's other connections have their turn.
const BATCHES_PER_TURN: usize = 2048 / BATCH_SIZE;
/// How long a turn of costly requests, such as scripts, may go on.
const TURN_NANOS: u64 = 2_000_000;

/// What the connection must do after a turn.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    /// Read more input, since every request has run.
    Drained,
    /// Send the replies so far and come back, since more requests are waiting.
    Yield,
    /// Come back after [`Dispatcher::retry`], since the next request failed with `Error::Wait`.
    Park,
    /// Come back once the other workers have caught up, which the next request waits for.
    CatchUp,
    /// Come back when the session's wait has news. A request has run, and its reply waits for a key
    /// or for something else.
    Blocked,
    /// Send the replies so far, and run no more requests. The connection then closes, or is handed
    /// to replication or a slot import.
    End,
}

/// The outcome of one request.
enum Step {
    /// It has run, and the next may follow.
    Next,
    /// It has run, and the turn ends.
    EndAfter(Flow),
    /// It has not run, and is tried again in a later turn.
    EndBefore(Flow),
}

impl Dispatcher {
    /// Runs one turn of a connection's `requests`, and writes their replies and any pending pushes
    /// to `reply`.
    pub fn run_requests(
        &self,
        session: &mut Session,
        requests: &mut QueryBuffer,
        reply: &mut Reply,
    ) -> Flow {
        let node = &*self.node;
        let offset_before = session.writes.repl_offset;
        let flow = self.run_turn(session, requests, reply);
        session.request.permit = None;
        session.writes.announce(&node.store);
        if std::mem::take(&mut session.writes.has_moved_keys) {
            durability::hold_for_moved_keys(node, session);
        }
        if session.settings.appendonly {
            let has_written = session.writes.repl_offset != offset_before;
            durability::hold_for_aof(node, session, has_written);
        }
        if session.pushes.tracking.is_some() {
            node.store.trim_tracked_keys(session.request.now);
        }
        if flow == Flow::End {
            session.client.mark_gone();
        } else {
            session::collect_mail(node, session, reply);
        }
        flow
    }

    /// Runs batches of requests, and removes those that have run from `requests`.
    fn run_turn(
        &self,
        session: &mut Session,
        requests: &mut QueryBuffer,
        reply: &mut Reply,
    ) -> Flow {
        if session.wait.owes_reply() && !self.write_owed_reply(session, reply) {
            return Flow::Blocked;
        }
        reply.seal_if_full();
        let mut batch = Batch::new();
        session.request.turn_nanos = 0;
        for _ in 0..BATCHES_PER_TURN {
            if requests.request_count() == 0 {
                return Flow::Drained;
            }
            batch::prepare(&self.node, session.modes.database, requests, &mut batch);
            session.refresh();
            if session.settings.appendonly {
                for lookup in &batch {
                    if let Some(command) = lookup.command {
                        session.writes.dependencies.add(command, lookup.slot);
                    }
                }
            }
            session.request.tried_at = self.node.store.waits.version();
            session.request.ticks = Ticks::now();
            let mut held = HeldSlot::default();
            for (number, &lookup) in batch.iter().enumerate() {
                let args = requests.request(number);
                let renamed = self.node.client_commands.with_own_name(args);
                let args = renamed.as_ref().map_or(args, |request| request.args());
                let next = batch.get(number + 1);
                match self.run_request(session, lookup, next, &mut held, args, reply) {
                    Step::Next => {}
                    Step::EndAfter(flow) => {
                        requests.consume(number + 1);
                        return flow;
                    }
                    Step::EndBefore(flow) => {
                        requests.consume(number);
                        return flow;
                    }
                }
                let is_time_up = session.request.turn_nanos > TURN_NANOS
                    && !session.request.has_flag(Flags::FAST);
                if (reply.is_full() || is_time_up) && number + 1 < requests.request_count() {
                    requests.consume(number + 1);
                    return Flow::Yield;
                }
            }
            requests.consume(batch.len());
        }
        Flow::Yield
    }

    /// Runs one request and writes its error, if any. It then applies CLIENT REPLY, and ends the
    /// modes that last for one command.
    #[inline]
    fn run_request<'s>(
        &'s self,
        session: &mut Session,
        lookup: Lookup,
        next: Option<&Lookup>,
        held: &mut HeldSlot<'s>,
        args: Args<'_>,
        reply: &mut Reply,
    ) -> Step {
        let node = &*self.node;
        if session.expects_mail() {
            if session.pushes.tracking.is_some() {
                admission::evict_for_tracking_client(node, session);
            }
            session::collect_mail(node, session, reply);
        }
        // Rewinding to this mark takes the request's reply back.
        let mut mark = reply.mark();
        let was_asking = session.modes.asking;
        let reply_mode = session.modes.reply;
        session.request.command = lookup.command;

        let outcome = self.execute(session, lookup, held, args, reply);
        let next_in_slot = if outcome.is_ok() { next } else { None };
        held.end_request(next_in_slot, session);
        match outcome {
            Ok(()) => {
                // CLIENT REPLY does not silence pushes.
                if reply_mode != ReplyMode::On && session.request.has_flag(Flags::PUSHES) {
                    mark = reply.mark();
                }
            }
            Err(Error::Wait(reason)) => return Step::EndBefore(park(node, session, reason)),
            Err(ask @ Error::Ask(..)) => session.wait = durability::hold_redirection(node, ask),
            Err(error) => {
                reply.rewind(mark);
                write_error(node, session, lookup.command, args, &error, reply);
            }
        }

        if session.pushes.tracking.is_some() {
            session.clear_caching_override();
        }
        // ASKING lasts for one command, or one transaction.
        if was_asking && !session.multi.is_open() && !session.request.has_flag(Flags::SETS_ASKING) {
            session.modes.asking = false;
        }
        match session.wait {
            Wait::None => {}
            Wait::Parked { .. } => {
                session.wait = Wait::None;
                session.request.ticket = Ticket::NEWEST;
                session.request.permit = None;
            }
            Wait::Key { .. } | Wait::Reply(_) => {
                session.request.ticket = Ticket::NEWEST;
                reply.rewind(mark);
                return Step::EndAfter(Flow::Blocked);
            }
        }
        let may_be_silent = reply_mode != ReplyMode::On || session.modes.reply != ReplyMode::On;
        if may_be_silent && session.suppresses_reply(reply_mode) {
            reply.rewind(mark);
        }
        if session.output.ends_requests { Step::EndAfter(Flow::End) } else { Step::Next }
    }

    /// Writes the reply of the request that has been waiting, if there is one by now. Returns
    /// whether the wait is over.
    fn write_owed_reply(&self, session: &mut Session, reply: &mut Reply) -> bool {
        if session.wait.blocked().is_some() {
            self.resume_blocked(session, reply);
        }
        match session.wait.take_reply() {
            None => {}
            Some(_) if session.suppresses_reply(session.modes.reply) => {}
            Some(Ok(done)) => reply.append(done),
            Some(Err(error)) => {
                let text = error.to_string();
                session.count_error(&self.node.stats, text.as_bytes());
                reply.error(text.as_bytes());
            }
        }
        !session.wait.owes_reply()
    }

    /// Ends the wait of a blocked request that has been served or has timed out.
    fn resume_blocked(&self, session: &mut Session, reply: &mut Reply) {
        let node = &*self.node;
        session.refresh();
        session.request.tried_at = node.store.waits.version();
        let Wait::Key { blocked, waiter, held_up } = &mut session.wait else { return };
        let now = session.request.now;
        let reason = blocked.recheck_if_needed(&**waiter, &node.store, held_up.is_some(), now);
        let since = held_up.map(|(_, since)| since);
        *held_up = reason.map(|reason| (reason, since.unwrap_or_else(Moment::now)));
        if reason.is_some() {
            session.request.ticket.or_new(&node.store.waits);
        }
        let Some(outcome) = blocked.take_outcome(now) else { return };
        let blocked = blocked.clone();
        let BlockedRequest { command, args, .. } = &blocked.request;

        session.stop_blocking(&node.store);
        // The writer that served the request has committed by now.
        session.writes.set_last_commit(Some(node.store.feed.repl_offset()));
        if let Err(Error::Denied(denial)) = &outcome {
            session.stats.calls.reject(command);
            log_denial(node, session, denial, DenialContext::TopLevel);
        }
        if session.suppresses_reply(session.modes.reply) {
            return;
        }
        match outcome {
            Ok(served) => reply.append(served),
            Err(ask @ Error::Ask(..)) => session.wait = durability::hold_redirection(node, ask),
            Err(error) => write_error(node, session, Some(command), args.args(), &error, reply),
        }
    }
}

/// Records why the next request cannot run yet, and returns how the connection is to wait.
#[cold]
fn park(node: &Node, session: &mut Session, reason: WaitReason) -> Flow {
    let flow = if reason == WaitReason::OtherWorkers { Flow::CatchUp } else { Flow::Park };
    session.request.ticket.or_new(&node.store.waits);
    let since = session.wait.parked_since(reason).unwrap_or_else(Moment::now);
    let is_paused = flow == Flow::Park && node.store.state().intersects(NodeState::PAUSES);
    // It must not be counted twice, even for a moment.
    let paused = match std::mem::replace(&mut session.wait, Wait::None) {
        _ if !is_paused => None,
        Wait::Parked { paused: Some(counted), .. } => Some(counted),
        _ => Some(session.client.count_as_blocked()),
    };
    session.wait = Wait::Parked { reason, since, paused };
    flow
}
