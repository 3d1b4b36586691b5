//! Whether a request may run at all: the checks that come before any look at its keys.

use super::error::{Error, Result};
use super::holds;
use super::memory;
use super::server::Server;
use super::session::{ReplyMode, Session};
use super::spec::{Command, Flags, Handler};
use super::streak::Streak;
use super::trace::Call;
use crate::config::Permission;
use crate::resp::{Args, Protocol};
use crate::store::{Limit, Locks};

#[inline]
pub fn admit(
    server: &Server,
    session: &mut Session,
    command: Option<&'static Command>,
    args: Args<'_>,
    protocol: Protocol,
    streak: &mut Streak,
) -> Result<&'static Command> {
    let command = match command {
        Some(command)
            if command.accepts(args.len())
                && !command.flags.contains(Flags::PROTECTED)
                && session.login.is_unchecked
                && !session.listens() =>
        {
            command
        }
        _ => admit_slowly(server, session, command, args)
            .and_then(|command| session.authorize_request(server, command, args).map(|()| command))
            .and_then(|command| admit_listener(session, command, protocol))
            .map_err(|error| refuse(server, session, command, args, error))?,
    };
    if session.transaction.is_some() || matches!(command.handler, Handler::Node(_)) {
        admit_beside_scripts(server, session, command, args)?;
        // One with keys meets the holds after its route, under its slot's lock.
        if !server.store.state().is_empty() && command.key_positions(args).next().is_none() {
            holds::check(&server.store, command.flags)
                .map_err(|error| refuse(server, session, Some(command), args, error))?;
        }
    }
    session.is_out_of_memory = false;
    if server.store.needs_room(&Limit::of(&session.settings)) {
        streak.end();
        session.is_out_of_memory = make_room(server, session, command, args)?;
    }
    Ok(command)
}

/// Returns whether the node is out of memory. A command with keys meets that after its route.
#[inline(never)]
fn make_room(
    server: &Server,
    session: &mut Session,
    command: &'static Command,
    args: Args<'_>,
) -> Result<bool> {
    let is_out = memory::make_room(server, session, command)?;
    if is_out
        && command.flags.contains(Flags::DENYOOM)
        && command.key_positions(args).next().is_none()
    {
        return Err(refuse(server, session, Some(command), args, memory::OUT_OF_MEMORY));
    }
    Ok(is_out)
}

#[cold]
fn admit_slowly(
    server: &Server,
    session: &mut Session,
    command: Option<&'static Command>,
    args: Args<'_>,
) -> Result<&'static Command> {
    let Some(command) = command else {
        // A web page can make a browser post lines here that would otherwise run as commands.
        if args.is(0, "POST") || args.is(0, "Host:") {
            tracing::warn!("Closed a connection from {} that spoke HTTP", session.client.address);
            (session.closing, session.reply_mode) = (true, ReplyMode::Off);
        }
        return server.commands.unknown(args);
    };
    if !command.accepts(args.len()) {
        return Err(Error::Arity);
    }
    match session.settings.enable_debug_command {
        _ if !command.flags.contains(Flags::PROTECTED) => Ok(command),
        Permission::Yes => Ok(command),
        Permission::Local if session.client.is_local() => Ok(command),
        _ => Err(Error::new(
            "DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can run it \
             from a local connection, otherwise you need to set this option in the configuration file, and then \
             restart the server.",
        )),
    }
}

/// What a subscriber or a monitor may not do.
fn admit_listener(
    session: &Session,
    command: &'static Command,
    protocol: Protocol,
) -> Result<&'static Command> {
    let Command { name, flags, .. } = *command;
    if session.is_in_subscribed_mode(protocol)
        && !flags.contains(Flags::PUSHES)
        && !matches!(name, "ping" | "quit" | "reset")
    {
        return Err(Error::new(format!(
            "Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET \
             are allowed in this context"
        )));
    }
    let uses_data = flags.intersects(Flags::READONLY | Flags::WRITE)
        || matches!(name, "publish" | "spublish" | "eval" | "evalsha" | "fcall");
    if session.monitoring && uses_data {
        return Err(Error::new("Replica can't interact with the keyspace"));
    }
    Ok(command)
}

/// A script without keys is taken to be about the node as a whole. Once overdue, it is in the way of
/// all else that is: commands without keys, and transactions.
fn admit_beside_scripts(
    server: &Server,
    session: &mut Session,
    command: &'static Command,
    args: Args<'_>,
) -> Result {
    let admitted = server.scripts.running.refuse_if_overdue(|script| {
        script.is_keyless
            && !command.flags.contains(Flags::ALLOW_BUSY)
            && (session.transaction.is_some() || command.key_positions(args).next().is_none())
    });
    admitted.map_err(|error| refuse(server, session, Some(command), args, error))
}

/// A request that is refused before it runs spoils the transaction that it was meant for.
#[cold]
fn refuse(
    server: &Server,
    session: &mut Session,
    command: Option<&'static Command>,
    args: Args<'_>,
    error: Error,
) -> Error {
    if matches!(error, Error::Busy) {
        return error;
    }
    command.inspect(|command| session.calls.reject(command));
    if let Some(exec) = command.filter(|command| command.name == "exec") {
        // Monitors have seen the MULTI, and should see that it is over.
        server.monitors.show(Call { command: exec, args }, session);
        session.end_transaction(&mut Locks::new(&server.store, session.now));
        return Error::discarded(&error.text_for(exec.name, args));
    }
    session.spoil_transaction(error)
}
