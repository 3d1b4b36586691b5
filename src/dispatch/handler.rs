//! Calls the handler of a command on keys, with its slot or a draft of it.

use std::sync::Arc;

use super::command::SlotHandler;
use super::context::Ctx;
use super::slow::{Path, QUICK_BYTES};
use crate::clients::{BlockSpec, Client, Session, ViewSource};
use crate::config::Settings;
use crate::net::Transport;
use crate::node::Node;
use crate::observe::{Call, Counter};
use crate::resp::{Args, CommandSpec, Flags, Reply, Result};
use crate::store::SlotGuard;
use crate::value::Entry;

/// A handler's result. `Some` is what a blocking command that has found nothing wants to wait for.
pub(super) type Outcome = Result<Option<Box<BlockSpec>>>;

/// A request, and the handler that runs it.
#[derive(Clone, Copy)]
pub(super) struct SlotCall<'a> {
    pub node: &'a Arc<Node>,
    pub handler: SlotHandler,
    pub call: Call<'a>,
}

/// What a handler needs to know of the connection.
#[derive(Clone, Copy)]
pub(super) struct Caller<'a> {
    pub client: &'a Arc<Client>,
    pub settings: &'a Settings,
    pub transport: Transport,
    /// The command that the client sent, which is EXEC or EVAL for those that it runs.
    pub request: Option<&'static CommandSpec>,
}

/// The memory of a slot's keys, and its count of the bytes that writes have left to views.
#[derive(Clone, Copy)]
struct SlotSize {
    bytes: usize,
    total_cow_bytes: u64,
}

/// Returns whether a request has enough arguments or bytes to change several chunks of a value.
#[inline]
fn is_long(args: Args<'_>) -> bool {
    args.len() > 64 || args.large_bytes() > 0
}

impl SlotSize {
    #[inline]
    fn of(db: &SlotGuard<'_>) -> SlotSize {
        SlotSize {
            bytes: db.tables().memory_bytes(),
            total_cow_bytes: db.store().total_cow_bytes(db.slot()),
        }
    }
}

impl Caller<'_> {
    #[inline]
    pub fn of(session: &Session) -> Caller<'_> {
        Caller {
            client: &session.client,
            settings: &session.settings,
            transport: session.transport,
            request: session.request.command,
        }
    }
}

impl SlotCall<'_> {
    /// Calls the handler, and propagates what it has changed.
    #[inline(always)]
    pub fn run(
        self,
        db: &mut SlotGuard<'_>,
        path: Path,
        caller: Caller<'_>,
        reply: &mut Reply,
    ) -> Outcome {
        let unencoded_before = reply.unencoded_bytes();
        let is_write = self.call.command.flags.contains(Flags::WRITE);
        let before_write = if is_write { Some(SlotSize::of(db)) } else { None };
        let migration_timer = db.start_migration_timer();
        let Caller { settings, transport, .. } = caller;
        let mut ctx = Ctx { db, reply, path, settings, transport, block: None };
        let outcome = (self.handler)(&mut ctx, self.call.args).map(|()| ctx.block);
        db.propagate_if_changed(self.call.args);
        if is_write && !self.call.command.flags.contains(Flags::IN_PLACE) && is_long(self.call.args)
        {
            // The write API counts one chunk for an edit, but this may have overwritten many.
            db.record_cow_bytes(self.call.args.wire_bytes() as usize);
        }
        if let Some(started) = migration_timer {
            db.charge_migration(caller.request, started);
        }
        let streamed_bytes = reply.unencoded_bytes().wrapping_sub(unencoded_before);
        if streamed_bytes > 0 {
            let source = self.source_of_stream(db, path, before_write, streamed_bytes);
            reply.keep_until_sent(self.node.clients.views.add(caller.client, source));
        }
        outcome
    }

    /// Estimates what a reply of `streamed_bytes` keeps alive until it has been sent.
    #[cold]
    fn source_of_stream(
        self,
        db: &SlotGuard<'_>,
        path: Path,
        before_write: Option<SlotSize>,
        streamed_bytes: usize,
    ) -> ViewSource {
        let Call { command, args } = self.call;
        let entries = command.keys(args).filter_map(|key| db.table().get(key));
        let mut shared_bytes = entries.map(Entry::memory_bytes).fold(0, usize::saturating_add);
        // A command on several keys, such as SUNION, streams a result that it has made.
        let mut own_bytes = match path {
            Path::Slow { reserved_bytes } => reserved_bytes,
            Path::Fast if command.has_one_key() => 0,
            Path::Fast => QUICK_BYTES,
        };
        // A write may stream what it has just removed or replaced.
        let after = SlotSize::of(db);
        if let Some(before) = before_write {
            own_bytes += before.bytes.saturating_sub(after.bytes);
            shared_bytes = shared_bytes.max(streamed_bytes);
        }
        ViewSource {
            slot: db.slot(),
            shared_bytes,
            own_bytes: own_bytes.min(streamed_bytes),
            cow_bytes_before: before_write.unwrap_or(after).total_cow_bytes,
        }
    }

    /// Tells the slot whose command is about to run.
    #[inline(always)]
    pub fn begin(self, db: &mut SlotGuard<'_>, session: &Session) {
        db.touches_keys = !session.modes.no_touch;
        if session.pushes.tracking.is_some() {
            db.author = session.author();
        }
    }

    /// Counts a command that has run, and notes the keys that its client may now cache.
    #[inline(always)]
    pub fn end(self, db: &mut SlotGuard<'_>, session: &mut Session) {
        session.stats.counts.add(Counter::Commands, 1);
        session.end_command(db);
        self.track_reads(db, session);
    }

    /// Notes the keys that the client may cache, if it has CLIENT TRACKING on.
    #[inline(always)]
    pub fn track_reads(self, db: &mut SlotGuard<'_>, session: &mut Session) {
        let Call { command, args } = self.call;
        if session.pushes.tracking.is_some() {
            session.caching().track_reads(db, command, args);
            // A copy changes without any write on this node, so the client must not cache it.
            for name in command.keys(args).filter(|key| db.original_of(key).is_some()) {
                session.invalidate_after_reply(name);
            }
        }
    }
}
