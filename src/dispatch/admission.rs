//! Whether a request may run at all: the checks that come before any look at its keys.

use super::held_slot::HeldSlot;
use super::node_state;
use crate::acl::DenialContext;
use crate::clients::{ReplyMode, Session};
use crate::config::Permission;
use crate::eviction::{OUT_OF_MEMORY, Room};
use crate::node::Node;
use crate::observe::Call;
use crate::resp::{Args, CommandSpec, Denial, Error, Flags, Protocol, Result, WaitReason};
use crate::store::{Limit, Locks};

/// Checks a request's arity, its user's rights and the node's state, and evicts if need be. `command` is
/// what the table has for it.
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
        Some(command) if is_plainly_allowed(session, command, args) => command,
        _ => check_allowed(node, session, command, args, protocol)
            .map_err(|error| refuse(node, session, command, args, error))?,
    };
    if session.multi.is_open() || command.flags.contains(Flags::LOCKS_ITSELF) {
        check_node(node, session, command, args)
            .map_err(|error| refuse(node, session, Some(command), args, error))?;
    }
    session.request.is_out_of_memory = false;
    if node.store.needs_eviction(&Limit::of(&session.settings)) {
        held.unlock();
        evict(node, session, command, args)?;
    }
    Ok(command)
}

/// Returns whether this is the common case, in which `check_allowed` would find nothing.
#[inline]
fn is_plainly_allowed(session: &Session, command: &CommandSpec, args: Args<'_>) -> bool {
    command.accepts(args.len())
        && !command.flags.contains(Flags::PROTECTED)
        && session.login.is_unchecked
        && !session.listens()
}

/// Checks that the command exists, has its arguments, and is allowed to this connection.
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
            session.output.is_closing = true;
            session.modes.reply = ReplyMode::Off;
        }
        return node.commands.unknown(args);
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
    check_listener(session, command, protocol)?;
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
    if session.login.is_unchecked {
        return Ok(());
    }
    let verdict = session.login.user.check(command, args);
    if let Err(denial) = &verdict {
        log_denial(node, session, denial, context);
    }
    verdict
}

/// Adds a denial to ACL LOG, with the connection as it is now.
#[cold]
pub fn log_denial(node: &Node, session: &mut Session, denial: &Denial, context: DenialContext) {
    let protocol = session.client.details.lock().protocol;
    session.publish(&node.stats, protocol);
    let client = session.client.describe(session.request.now);
    node.users.denials.add(denial, context, client, session.settings.acllog_max_len);
}

/// Refuses what a subscriber or a monitor may not do.
fn check_listener(session: &Session, command: &CommandSpec, protocol: Protocol) -> Result {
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

/// Checks what concerns the node as a whole. A command with keys meets that under its slot's lock.
fn check_node(node: &Node, session: &Session, command: &CommandSpec, args: Args<'_>) -> Result {
    let is_keyless = || command.key_positions(args).next().is_none();
    // A script without keys is taken to be about the node as a whole. Once overdue, it is in the way of
    // all else that is: commands without keys, and transactions.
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

/// Evicts for a request, and notes whether the node is over `maxmemory` even so. A command with keys is
/// refused for that only after its route has been checked.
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
        Room::Blocked if needs_memory => Err(Error::Wait(WaitReason::Eviction)),
        Room::Exhausted if needs_memory && command.key_positions(args).next().is_none() => {
            Err(refuse(node, session, Some(command), args, OUT_OF_MEMORY))
        }
        room => {
            session.request.is_out_of_memory = room == Room::Exhausted;
            Ok(())
        }
    }
}

/// Evicts before any request of a tracking client, which as in Redis hears of the evictions first.
pub fn evict_early(node: &Node, session: &Session) {
    if node.store.is_over(&Limit::of(&session.settings)) {
        node.eviction.evict_for_request(&session.settings, session.request.now);
    }
}

/// Refuses a request with `flags` that needs memory, if eviction could not make room for it.
pub fn check_memory(session: &Session, flags: Flags) -> Result {
    if session.request.is_out_of_memory && flags.contains(Flags::DENYOOM) {
        return Err(OUT_OF_MEMORY);
    }
    Ok(())
}

/// Counts a request that is refused before it runs, and fails the transaction that it was meant for.
/// Returns the error for its reply.
#[cold]
fn refuse(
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
