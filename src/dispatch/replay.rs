//! Applies writes that were accepted elsewhere: by the primary, by the source of a slot move, or by
//! this node before a restart.
//!
//! They run through the same handlers as a client's commands. But they skip the checks of slot
//! ownership, ACL rules and the node's state, and no key expires for them. The commands between
//! MULTI and EXEC are collected, and then applied as one step.
//!
//! A command that cannot be applied is an error, since skipping it would leave the data different
//! from the sender's. The exception is a replica that has evicted keys, whose data differs already.

use std::cell::LazyCell;
use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Dispatcher;
use super::across_slots::{self, may_span_slots};
use super::batch::{self, Batch};
use super::context::NodeCtx;
use super::execute::try_run_nested;
use super::session::close_session;
use super::slow::is_large_request;
use crate::acl::Login;
use crate::clients::{Client, Executor, REPLAY_LIMITS, ReplayError, Session};
use crate::config::Settings;
use crate::resp::{
    Args, CommandSpec, Flags, Group, OwnedArgs, QueryBuffer, Reply, shown, why_unsupported,
    without_fallback,
};
use crate::slot::{Database, SlotSet};
use crate::store::{KeyLock, LockBusy, Locks, NodeState, Store};
use crate::util::number::parse_integer;
use crate::util::time::Ticks;

/// The [`Executor`] of replayed writes. It is like a connection without a socket, whose replies are
/// dropped.
pub struct Replayer {
    dispatcher: Dispatcher,
    session: Session,
    reply: Reply,
    /// The commands since MULTI, until EXEC comes.
    transaction: Option<Vec<(&'static CommandSpec, OwnedArgs)>>,
}

impl Executor for Replayer {
    fn begin_batch(&mut self, requests: &QueryBuffer) -> usize {
        let mut batch = Batch::new();
        batch::prepare(&self.dispatcher.node, self.database(), requests, &mut batch);
        self.session.refresh();
        self.session.request.ticks = Ticks::now();
        batch.len()
    }

    fn publish_stats(&mut self) {
        self.session.update_client_info(&self.dispatcher.node.stats, self.reply.protocol);
    }

    fn apply(&mut self, args: Args<'_>) -> Result<(), ReplayError> {
        let unwrapped = without_fallback(args);
        let args = unwrapped.as_ref().map_or(args, OwnedArgs::args);
        // Redis propagates a renamed command by its new name.
        let renamed = self.dispatcher.node.client_commands.with_own_name(args);
        let args = renamed.as_ref().map_or(args, OwnedArgs::args);
        let refuse = |reason| Err(ReplayError::new(args, reason));
        let Some(command) = self.dispatcher.node.commands.find(args) else {
            return Err(refuse_unknown(args, self.database()));
        };
        self.session.request.command = Some(command);
        if !command.accepts(args.len()) {
            return refuse("wrong number of arguments");
        }

        // PING, MULTI and EXEC belong to the stream, and their handlers do not run.
        let flags = command.flags;
        if flags.contains(Flags::KEEPALIVE) {
            return Ok(());
        }
        if flags.contains(Flags::SELECTS_DB) {
            let count = self.session.settings.cluster_databases;
            let Some(database) = parse_integer(&args[1]).and_then(|it| Database::among(count, it))
            else {
                return Err(refuse_database(args, shown(&args[1])));
            };
            // A replica passes this on to its own replicas.
            self.dispatcher.node.store.formats.record_database(database);
            match &mut self.transaction {
                Some(queued) => queued.push((command, args.to_owned())),
                None => self.select(database),
            }
            return Ok(());
        }
        if flags.contains(Flags::BEGINS_TRANSACTION) && self.transaction.is_none() {
            self.transaction = Some(Vec::new());
            return Ok(());
        }
        if flags.contains(Flags::RUNS_TRANSACTION)
            && let Some(queued) = self.transaction.take()
        {
            let calls: Vec<_> =
                queued.iter().map(|(command, args)| (*command, args.args())).collect();
            return self.run(&calls);
        }

        // Anything else must be a write.
        if !flags.intersects(Flags::WRITE | Flags::MAY_WRITE) || flags.contains(Flags::NO_REPLAY) {
            return refuse("it is not expected here");
        }
        match &mut self.transaction {
            Some(queued) => {
                queued.push((command, args.to_owned()));
                Ok(())
            }
            None => self.run(&[(command, args)]),
        }
    }

    fn apply_within(&mut self, args: Args<'_>, slots: &SlotSet) -> Result<(), ReplayError> {
        let unwrapped = without_fallback(args);
        let args = unwrapped.as_ref().map_or(args, OwnedArgs::args);
        if let Some(command) = self.dispatcher.node.commands.find(args)
            && command.accepts(args.len())
            && command.group != Group::Scripting
            && !may_span_slots(command, args)
            && (command.flags.contains(Flags::SELECTS_DB)
                || command.first_slot(args).is_some_and(|slot| slots.contains(slot)))
        {
            return self.apply(args);
        }
        Err(ReplayError::new(args, "it is no write to a slot that is being moved"))
    }

    fn database(&self) -> Database {
        self.session.modes.database
    }

    fn select(&mut self, database: Database) {
        self.session.modes.database = database;
    }

    fn is_in_transaction(&self) -> bool {
        self.transaction.is_some()
    }
}

impl Replayer {
    pub fn new(dispatcher: Dispatcher, client: Arc<Client>) -> Replayer {
        let node = &dispatcher.node;
        let mut session = Session::new(client, Login::of_superuser(&node.users), &node.settings);
        session.is_replaying = true;
        Replayer { dispatcher, session, reply: Reply::default(), transaction: None }
    }

    /// Locks what the commands need, and applies them as one atomic step.
    fn run(&mut self, calls: &[(&'static CommandSpec, Args<'_>)]) -> Result<(), ReplayError> {
        // A stream may resume in a database that this node lacks, with no SELECT to be refused.
        if self.database().index() >= self.session.settings.cluster_databases
            && let Some((command, args)) = calls.first()
            && !command.flags.contains(Flags::SELECTS_DB)
        {
            return Err(refuse_database(*args, self.database()));
        }
        let Replayer { dispatcher, session, reply, .. } = self;
        let store = &dispatcher.node.store;
        let locks = &mut Locks::replaying(store, session.request.now);
        if !decodes_before_locking(calls) {
            lock(store, locks, calls);
        }
        let all_keys = LazyCell::new(|| {
            KeyLock::from_iter(calls.iter().flat_map(|(command, args)| command.keys(*args)))
        });
        let all_keys = || all_keys.clone();
        for (number, &(command, args)) in calls.iter().enumerate() {
            lift_bulk_limit(session);
            let mark = reply.mark();
            let mut ctx = NodeCtx::new(dispatcher, session, locks, reply, command).nested();
            let outcome = if ctx.locks.has_multi_slot_lock() && may_span_slots(command, args) {
                across_slots::run(&mut ctx, args)
            } else {
                try_run_nested(&mut ctx, args, Some(&all_keys))
            };
            if let Err(error) = outcome
                && !has_evicted_as_replica(store)
            {
                let mut failure = ReplayError::new(args, &error.text_for(command.name, args))
                    .about(command.keys(args).next(), locks.database);
                failure.is_partly_applied = number > 0;
                return Err(failure);
            }
            reply.rewind(mark);
        }
        Ok(())
    }
}

impl Drop for Replayer {
    fn drop(&mut self) {
        close_session(&self.dispatcher.node, &mut self.session);
    }
}

/// Returns the error for a command that needs a database beyond `cluster-databases`.
fn refuse_database(args: Args<'_>, number: impl Display) -> ReplayError {
    let why = format!("there is no database {number}: raise cluster-databases on every node");
    ReplayError::new(args, &why)
}

/// Returns the error for a command that this node lacks.
fn refuse_unknown(args: Args<'_>, database: Database) -> ReplayError {
    let reason = why_unsupported(&args[0]);
    // The commands of other types start with their key, and those of modules have a dot in the name.
    let has_key = reason.is_some() || args[0].contains(&b'.');
    let key = if has_key { args.get(1) } else { None };
    ReplayError::new(args, reason.unwrap_or("unknown command")).about(key, database)
}

/// Returns whether `calls` is one huge RESTORE, which locks its slot only once it has decoded its
/// value.
fn decodes_before_locking(calls: &[(&'static CommandSpec, Args<'_>)]) -> bool {
    let [(command, args)] = calls else { return false };
    command.flags.contains(Flags::DECODES_FIRST) && is_large_request(*args)
}

/// Returns whether this replica lacks keys that its primary has, so that a command may well fail.
fn has_evicted_as_replica(store: &Store) -> bool {
    store.eviction.has_evicted_as_replica.load(Relaxed)
        && store.state().contains(NodeState::REPLICA)
}

/// Raises `proto-max-bulk-len` in the session's settings, since a write that was accepted once must
/// be accepted again. Any command may have refreshed the settings, so this comes before each.
fn lift_bulk_limit(session: &mut Session) {
    let proto_max_bulk_len = REPLAY_LIMITS.argument_bytes;
    if session.settings.proto_max_bulk_len != proto_max_bulk_len {
        session.settings = Arc::new(Settings { proto_max_bulk_len, ..(*session.settings).clone() });
    }
}

/// Blocks until it has the locks that the commands need.
fn lock(store: &Store, locks: &mut Locks<'_>, calls: &[(&'static CommandSpec, Args<'_>)]) {
    loop {
        let tried_at = store.waits.version();
        let Err(busy) = try_lock(locks, calls) else { return };
        locks.block_on(&busy, tried_at, Duration::MAX);
    }
}

/// Locks the one slot that all the commands use, or else takes the multi-slot lock.
fn try_lock(
    locks: &mut Locks<'_>,
    calls: &[(&'static CommandSpec, Args<'_>)],
) -> Result<(), LockBusy> {
    let writes = calls.iter().filter(|(command, _)| !command.flags.contains(Flags::SELECTS_DB));
    let mut slots = writes.map(|(command, args)| command.first_slot(*args));
    if let Some(Some(first)) = slots.next()
        && slots.all(|slot| slot == Some(first))
        && !calls.iter().any(|(command, args)| may_span_slots(command, *args))
    {
        return locks.try_hold(first).map(|_| ());
    }
    locks.try_lock_multi_slot()
}
