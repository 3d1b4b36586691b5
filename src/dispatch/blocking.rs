//! Serves blocking commands, such as BLPOP.
//!
//! A handler that finds nothing writes the reply for that case and sets `Ctx::block`. Inside a
//! transaction or script, that reply stands. Otherwise the reply is taken back and the request
//! joins the queue of each of its keys. Whoever writes such a key runs the handler again before
//! unlocking the slot. Once the handler finds something, its reply is handed to the blocked
//! connection.

use std::sync::Arc;

use super::command::SlotHandler;
use super::handler::{Caller, Outcome, SlotCall};
use super::route::{self, RouteContext};
use crate::acl::UserHandle;
use crate::clients::{BlockSpec, Blocked, BlockedRequest, Caching, Session};
use crate::config::Settings;
use crate::node::Node;
use crate::observe::Call;
use crate::resp::{Error, Flags, Protocol, Reply, Result, WaitReason};
use crate::slot::Database;
use crate::store::{Offer, SlotGuard, Waiter};
use crate::util::time::UnixMillis;

/// A blocked request, with all that it takes to run it without its connection.
struct BlockedCall {
    blocked: Arc<Blocked>,
    node: Arc<Node>,
    handler: SlotHandler,
    account: UserHandle,
    routing: RouteContext,
    caching: Caching,
    settings: Arc<Settings>,
}

/// Returns a handler's result, after blocking its request if it has asked for that.
#[inline]
pub(super) fn start_if_asked(
    slot_call: SlotCall<'_>,
    outcome: Outcome,
    session: &mut Session,
    db: &mut SlotGuard<'_>,
    protocol: Protocol,
) -> Result {
    match outcome? {
        Some(block) => start(slot_call, session, db, *block, protocol),
        None => Ok(()),
    }
}

/// Blocks a request that found nothing, on the keys and until the deadline that `block` gives.
#[inline(never)]
fn start(
    SlotCall { node, handler, call: Call { command, args } }: SlotCall<'_>,
    session: &mut Session,
    db: &mut SlotGuard<'_>,
    block: BlockSpec,
    protocol: Protocol,
) -> Result {
    if db.has_pinned_copies() {
        return Err(Error::new("A copy cannot be waited for. Use the original"));
    }
    let request = BlockedRequest {
        client: session.client.clone(),
        database: db.database,
        command,
        args: args.to_owned(),
        protocol,
        settings: node.settings.clone(),
        stats: node.stats.clone(),
    };
    let blocked = Arc::new(Blocked::new(db.slot(), block, request));
    let waiter = Arc::new(BlockedCall {
        blocked: blocked.clone(),
        node: node.clone(),
        handler,
        account: session.login.handle.clone(),
        routing: RouteContext::new(session, command.flags).for_blocked_request(),
        caching: session.caching(),
        settings: session.settings.clone(),
    });
    db.add_waiter(waiter.clone());
    session.start_blocking(blocked, waiter);
    Ok(())
}

impl Waiter for BlockedCall {
    fn database(&self) -> Database {
        self.blocked.request.database
    }

    fn keys(&self) -> Vec<&[u8]> {
        self.blocked.keys()
    }

    fn wakes_on_deletion(&self) -> bool {
        self.blocked.unblocks_on_nokey()
    }

    fn offer(&self, db: &mut SlotGuard, key: &[u8]) -> Offer {
        let block = &self.blocked.block;
        let has_wanted_type =
            || db.peek(key).is_some_and(|entry| entry.type_name() == block.type_name);
        if !block.on_any_change && !has_wanted_type() {
            return Offer::Declined;
        }
        self.close_if_hung_up();
        let mut if_unserved = Offer::Declined;
        let attempt = || match self.check_acl().and_then(|()| self.check_route(db)) {
            Ok(()) => self.run_again(db),
            Err(Error::Wait(_)) => {
                self.blocked.request_recheck();
                if_unserved = Offer::HeldUp;
                None
            }
            Err(error) => Some(Err(error)),
        };
        match self.blocked.serve(attempt) {
            Some(false) => if_unserved,
            Some(true) | None => Offer::Ended,
        }
    }

    fn recheck(&self, db: &mut SlotGuard) -> Option<WaitReason> {
        // While the slot is open, the key may yet be written here, so a request keeps waiting in
        // spite of ASK or TRYAGAIN. One that has a time for a retry, or that must hear of its key's
        // deletion, is redirected at once.
        let outlasts_move =
            || self.blocked.retry_after() == UnixMillis::NEVER && !self.wakes_on_deletion();
        match self.check_route(db) {
            Ok(()) => {
                let is_held_up = self.keys().iter().any(|key| db.offer_again(self, key));
                is_held_up.then_some(WaitReason::EarlierWaiter(db.slot()))
            }
            Err(Error::Wait(reason)) => Some(reason),
            Err(Error::Ask(..) | Error::TryAgain) if outlasts_move() => None,
            Err(error) => {
                self.blocked.interrupt(Some(error));
                None
            }
        }
    }

    fn nudge(&self) {
        self.blocked.request_recheck();
    }
}

impl BlockedCall {
    /// Runs the handler again. Returns its outcome, or `None` if it still finds nothing.
    fn run_again(&self, db: &mut SlotGuard) -> Option<Result<Reply>> {
        let BlockedRequest { client, command, args, protocol, .. } = &self.blocked.request;
        let call = Call { command, args: args.args() };
        let caller = Caller {
            client,
            settings: &self.settings,
            transport: self.routing.transport,
            request: Some(command),
        };
        let writer = std::mem::replace(&mut db.author, self.caching.author);
        let mut reply = Reply::new(*protocol);
        let slot_call = SlotCall { node: &self.node, handler: self.handler, call };
        let outcome = slot_call.run_in(db, None, caller, &mut reply);
        self.caching.track_reads(db, command, call.args);
        db.author = writer;
        match outcome {
            Ok(Some(block)) => {
                self.blocked.set_retry_after(block.retry_after);
                None
            }
            Ok(None) => Some(Ok(reply)),
            Err(error) => Some(Err(error)),
        }
    }

    /// Closes the connection if its client has hung up. Its own worker may not have noticed yet,
    /// and an element that was popped for it would be lost.
    fn close_if_hung_up(&self) {
        let BlockedRequest { client, command, .. } = &self.blocked.request;
        // The socket stays open for as long as the request waits.
        if !command.flags.contains(Flags::READONLY)
            && self.blocked.while_waiting(|| client.has_hung_up()) == Some(true)
        {
            self.node.clients.kill(client);
        }
    }

    fn check_route(&self, db: &mut SlotGuard) -> Result {
        let BlockedRequest { command, args, .. } = &self.blocked.request;
        route::check(db, command.keys(args.args()), self.routing)
    }

    /// Checks the user's permissions again, since it may have lost them while it waited.
    fn check_acl(&self) -> Result {
        let BlockedRequest { command, args, database, .. } = &self.blocked.request;
        let user = self.account.borrow().clone();
        user.check(command, args.args(), *database).map_err(Error::Denied)
    }
}
