//! Serving the commands that wait for a key.
//!
//! A handler that finds nothing writes the reply for that case and sets [`Ctx::block`]. Inside a
//! transaction or script, that is the end of it. Otherwise the reply is taken back and the request
//! joins its keys' queues. Each writer runs it again before unlocking the slot, until it finds
//! something, and posts the finished reply.

use std::sync::Arc;

use super::command::SlotHandler;
use super::context::Ctx;
use super::route::{self, Claim};
use crate::acl::Account;
use crate::clients::{Block, Blocked, BlockedRequest, Caching, Session};
use crate::config::Settings;
use crate::node::Node;
use crate::observe::Call;
use crate::resp::{Error, Flags, Protocol, Reply, Result};
use crate::store::{Offer, SlotGuard, Waiter};
use crate::util::time::UnixMillis;

/// A blocked request, with all that it takes to run it without its connection.
struct BlockedCall {
    blocked: Arc<Blocked>,
    node: Arc<Node>,
    handler: SlotHandler,
    account: Account,
    claim: Claim,
    caching: Caching,
    settings: Arc<Settings>,
}

/// Makes a request that found nothing wait for what `block` says.
#[inline(never)]
pub fn start(
    node: &Arc<Node>,
    session: &mut Session,
    db: &mut SlotGuard<'_>,
    block: Block,
    handler: SlotHandler,
    Call { command, args }: Call<'_>,
    protocol: Protocol,
) -> Result {
    if db.shows_copies() {
        return Err(Error::new("A copy cannot be waited for. Use the original"));
    }
    let request = BlockedRequest {
        client: session.client.clone(),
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
        account: session.login.account.clone(),
        claim: Claim::new(session, command.flags).of_waiter(),
        caching: session.caching(),
        settings: session.settings.clone(),
    });
    db.add_waiter(waiter.clone());
    session.start_blocking(blocked, waiter);
    Ok(())
}

impl Waiter for BlockedCall {
    fn keys(&self) -> Vec<&[u8]> {
        self.blocked.keys()
    }

    fn minds_deletion(&self) -> bool {
        self.blocked.minds_deletion()
    }

    fn offer(&self, db: &mut SlotGuard, key: &[u8]) -> Offer {
        let block = &self.blocked.block;
        let has_wanted_type =
            || db.peek(key).is_some_and(|entry| entry.type_name() == block.type_name);
        if !block.on_any_change && !has_wanted_type() {
            return Offer::Declined;
        }
        self.close_if_hung_up();
        let mut unserved = Offer::Declined;
        let attempt = || match self.check_rights().and_then(|()| self.check_route(db)) {
            Ok(()) => self.run_again(db),
            Err(Error::Wait(_)) => {
                self.blocked.nudge();
                unserved = Offer::HeldUp;
                None
            }
            Err(error) => Some(Err(error)),
        };
        match self.blocked.decide(attempt) {
            Some(false) => unserved,
            Some(true) | None => Offer::Ended,
        }
    }

    fn recheck(&self, db: &mut SlotGuard) -> bool {
        // While the slot is only on its way, the key may yet turn up here. A request that is to be
        // retried, or that minds its key's leaving, cannot wait for that.
        let outlasts_move =
            || self.blocked.retry_after() == UnixMillis::NEVER && !self.minds_deletion();
        match self.check_route(db) {
            Ok(()) => !self.keys().iter().any(|key| db.offer_again(self, key)),
            Err(Error::Wait(_)) => false,
            Err(Error::Ask(..) | Error::TryAgain) if outlasts_move() => true,
            Err(error) => {
                self.blocked.interrupt(Some(error));
                true
            }
        }
    }

    fn nudge(&self) {
        self.blocked.nudge();
    }
}

impl BlockedCall {
    /// Runs the handler again, and returns its outcome unless it still finds nothing.
    fn run_again(&self, db: &mut SlotGuard) -> Option<Result<Reply>> {
        let BlockedRequest { command, args, protocol, .. } = &self.blocked.request;
        let writer = std::mem::replace(&mut db.author, self.caching.author);
        let mut reply = Reply::new(*protocol);
        let mut ctx = Ctx {
            db,
            reply: &mut reply,
            settings: &self.settings,
            transport: self.claim.transport,
            block: None,
        };
        let result = (self.handler)(&mut ctx, args.args());
        let block = ctx.block;
        db.propagate_if_changed(args.args());
        self.caching.note_reads(db, command, args.args());
        db.author = writer;
        match block {
            Some(block) => {
                self.blocked.set_retry_after(block.retry_after);
                None
            }
            None => Some(result.map(|()| reply)),
        }
    }

    /// Closes the connection if its client has left. Its own worker may not have noticed yet, and what
    /// was popped for it would be lost.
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
        route::check(db, command.keys(args.args()), self.claim)
    }

    /// Checks the user's rights again, since it may have lost them while it waited.
    fn check_rights(&self) -> Result {
        let BlockedRequest { command, args, .. } = &self.blocked.request;
        let user = self.account.borrow().clone();
        user.check(command, args.args()).map_err(Error::Denied)
    }
}
