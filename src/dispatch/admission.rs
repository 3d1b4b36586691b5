//! Checks whether a request may run at all, before any look at its keys. This is the first half of
//! Redis's `processCommand`, and `route` is the second.

use super::held_slot::HeldSlot;
use super::node_state;
use crate::acl::DenialContext;
use crate::clients::{ReplyMode, Session};
use crate::config::Permission;
use crate::eviction::{EvictionOutcome, OUT_OF_MEMORY};
use crate::node::Node;
use crate::observe::Call;
use crate::resp::{Args, CommandSpec, Denial, Error, Flags, Protocol, Result, WaitReason};
use crate::store::{EvictionConfig, Locks};

/// Checks a request's arity, its user's permissions and the node's state, and evicts if the node is
/// over `maxmemory`. `command` is `None` if the table has no such command.
#[inline]
pub fn admit(
    node: &Node,
    session: &mut Session,
    command: Option<&'static CommandSpec>,
    args: Args<'_>,
    protocol: Protocol,
    held: &mut HeldSlot<'_>,
) -> Result<&'static CommandSpec> {
    let command = match command {
        Some(command) if needs_no_checks(session, command, args) => command,
        _ => check_allowed(node, session, command, args, protocol)
            .map_err(|error| reject(node, session, command, args, error))?,
    };
    if session.multi.is_open() || command.flags.contains(Flags::LOCKS_ITSELF) {
        check_node(node, session, command, args)
            .map_err(|error| reject(node, session, Some(command), args, error))?;
    }
    session.request.is_out_of_memory = false;
    if node.store.needs_eviction(&EvictionConfig::of(&session.settings)) {
        held.unlock();
        evict(node, session, command, args)?;
    }
    Ok(command)
}

/// Returns whether this is the common case, in which `check_allowed` would find nothing.
#[inline]
fn needs_no_checks(session: &Session, command: &CommandSpec, args: Args<'_>) -> bool {
    command.accepts(args.len())
        && !command.flags.contains(Flags::PROTECTED)
        && session.login.skips_acl_checks
        && !session.is_subscriber_or_monitor()
}

/// Checks that the command exists, has the right arity, and is allowed to this connection.
fn check_allowed(
    node: &Node,
    session: &mut Session,
    command: Option<&'static CommandSpec>,
    args: Args<'_>,
    protocol: Protocol,
) -> Result<&'static CommandSpec> {
    let Some(command) = command else {
        // A web page can make a browser post lines here that would otherwise run as commands.
        if args.is(0, "POST") || args.is(0, "Host:") {
            tracing::warn!("Closed a connection from {} that spoke HTTP", session.client.address);
            session.output.ends_requests = true;
            session.modes.reply = ReplyMode::Off;
        }
        return node.client_commands.unknown(args);
    };
    if !command.accepts(args.len()) {
        return Err(Error::Arity);
    }
    if command.flags.contains(Flags::PROTECTED) {
        check_debug_enabled(session)?;
    }
    if session.login.is_required() && !command.flags.contains(Flags::NO_AUTH) {
        return Err(Error::coded("NOAUTH", "Authentication required."));
    }
    let context =
        if session.multi.is_open() { DenialContext::Transaction } else { DenialContext::TopLevel };
    authorize(node, session, command, args, context).map_err(Error::Denied)?;
    check_subscriber_or_monitor(session, command, protocol)?;
    Ok(command)
}

fn check_debug_enabled(session: &Session) -> Result {
    match session.settings.enable_debug_command {
        Permission::Yes => Ok(()),
        Permission::Local if session.client.is_local() => Ok(()),
        _ => Err(Error::new(
            "DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can run it \
             from a local connection, otherwise you need to set this option in the configuration file, and then \
             restart the server.",
        )),
    }
}

/// Checks a request against the ACL rules of the connection's user, and logs a denial.
#[inline]
pub(super) fn authorize(
    node: &Node,
    session: &mut Session,
    command: &CommandSpec,
    args: Args<'_>,
    context: DenialContext,
) -> std::result::Result<(), Box<Denial>> {
    if session.login.skips_acl_checks {
        return Ok(());
    }
    // A queued command will run in the database that the transaction has selected by then.
    let queued = session.multi.transaction.as_ref().and_then(|transaction| transaction.selected);
    let verdict = session.login.user.check(command, args, queued.unwrap_or(session.modes.database));
    if let Err(denial) = &verdict {
        log_denial(node, session, denial, context);
    }
    verdict
}

/// Adds a denial to ACL LOG, with the connection's current CLIENT INFO.
#[cold]
pub fn log_denial(node: &Node, session: &mut Session, denial: &Denial, context: DenialContext) {
    let protocol = session.client.details.lock().protocol;
    session.update_client_info(&node.stats, protocol);
    let client = session.client.describe(session.request.now);
    node.users.denials.add(denial, context, client, session.settings.acllog_max_len);
}

/// Refuses what a subscriber or a monitor may not do.
fn check_subscriber_or_monitor(
    session: &Session,
    command: &CommandSpec,
    protocol: Protocol,
) -> Result {
    let CommandSpec { name, flags, .. } = *command;
    if session.is_in_subscribed_mode(protocol)
        && !flags.intersects(Flags::PUSHES | Flags::ALLOW_SUBSCRIBED)
    {
        return Err(Error::new(format!(
            "Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET \
             are allowed in this context"
        )));
    }
    let uses_data = Flags::READONLY | Flags::WRITE | Flags::MAY_WRITE | Flags::RUNS_SCRIPT;
    if session.pushes.is_monitor && flags.intersects(uses_data) {
        return Err(Error::new("Replica can't interact with the keyspace"));
    }
    Ok(())
}

/// Checks the state of the node as a whole. For a command with keys, `route` checks that instead,
/// under the slot's lock.
fn check_node(node: &Node, session: &Session, command: &CommandSpec, args: Args<'_>) -> Result {
    let is_keyless = || command.key_positions(args).next().is_none();
    // A script without keys counts as using the whole node. Once it is past `busy-reply-threshold`,
    // commands without keys and commands inside MULTI get BUSY.
    node.scripts.running.refuse_if_overdue(|script| {
        script.is_keyless
            && !command.flags.contains(Flags::ALLOW_BUSY)
            && (session.multi.is_open() || is_keyless())
    })?;
    if !node.store.state().is_empty() && is_keyless() {
        node_state::check(&node.store, command.flags)?;
    }
    Ok(())
}

/// Evicts before a request, and records whether the node is still over `maxmemory`. A command with
/// keys gets its OOM error later, since a redirection takes precedence.
#[inline(never)]
fn evict(
    node: &Node,
    session: &mut Session,
    command: &'static CommandSpec,
    args: Args<'_>,
) -> Result {
    let flags = command.flags;
    let only_reads = flags.contains(Flags::READONLY) && !flags.contains(Flags::LOCKS_ITSELF);
    if only_reads && !session.multi.is_open() {
        return Ok(());
    }
    let needs_memory = flags.contains(Flags::DENYOOM);
    match node.eviction.evict_for_request(&session.settings, session.request.now) {
        EvictionOutcome::Blocked if needs_memory => Err(Error::Wait(WaitReason::Eviction)),
        EvictionOutcome::Throttled if flags.intersects(Flags::DENYOOM | Flags::RUNS_SCRIPT) => {
            Err(Error::Wait(WaitReason::WriteThrottle))
        }
        EvictionOutcome::Exhausted
            if needs_memory && command.key_positions(args).next().is_none() =>
        {
            Err(reject(node, session, Some(command), args, OUT_OF_MEMORY))
        }
        room => {
            session.request.is_out_of_memory = room == EvictionOutcome::Exhausted;
            Ok(())
        }
    }
}

/// Evicts before any request of a client with CLIENT TRACKING. As in Redis, it then gets the
/// invalidations for the evicted keys before the reply.
pub fn evict_for_tracking_client(node: &Node, session: &Session) {
    if node.store.is_over_maxmemory(&EvictionConfig::of(&session.settings)) {
        node.eviction.evict_for_request(&session.settings, session.request.now);
    }
}

/// Returns the OOM error if `flags` has `DENYOOM` and eviction could not free enough memory.
pub fn check_memory(session: &Session, flags: Flags) -> Result {
    if session.request.is_out_of_memory && flags.contains(Flags::DENYOOM) {
        return Err(OUT_OF_MEMORY);
    }
    Ok(())
}

/// Counts a request that is refused before it runs, and fails the transaction that it was meant
/// for. Returns the error for its reply.
#[cold]
fn reject(
    node: &Node,
    session: &mut Session,
    command: Option<&'static CommandSpec>,
    args: Args<'_>,
    error: Error,
) -> Error {
    if matches!(error, Error::Wait(_)) {
        return error;
    }
    let Some(command) = command else { return session.multi.fail(error) };
    session.stats.calls.reject(command);
    if !command.flags.contains(Flags::RUNS_TRANSACTION) {
        return session.multi.fail(error);
    }
    // Monitors have seen the MULTI, and should see that it is over.
    node.monitors.show(Call { command, args }, session);
    session.multi.end(&mut Locks::new(&node.store, session.request.now));
    Error::discarded(&error.text_for(command.name, args))
}
