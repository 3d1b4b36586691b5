//! CLIENT.

mod filters;
mod tracking;

use std::sync::Arc;

use self::filters::{Purpose, is_text, matching_clients};
use super::common::deadline_after;
use crate::clients::{Client, ClientId, ReplyMode};
use crate::dispatch::{Command, NodeCtx};
use crate::resp::{Args, Error, Flags, Parse, Result, shown};
use crate::store::{ImportSource, NodeState};
use crate::util::worker::block_in_place;

/// The syntax of the filters of CLIENT LIST and CLIENT KILL.
const FILTERS: &str = "<ID id... | TYPE type | USER username | ADDR address | LADDR address | IP ip | NAME name | LIB-NAME name | \
    LIB-VER version | DB database | FLAGS letters | CAPA letters | MAXAGE seconds | IDLE seconds | SKIPME <YES | NO> | \
    NOT-ID id... | NOT-TYPE type | NOT-USER username | NOT-ADDR address | NOT-LADDR address | NOT-IP ip | \
    NOT-NAME name | NOT-LIB-NAME name | NOT-LIB-VER version | NOT-DB database | NOT-FLAGS letters | NOT-CAPA letters>...";

pub fn command() -> Command {
    let everywhere = "request_policy:all_nodes response_policy:all_succeeded";
    let about_others = Flags::ADMIN | Flags::ORDERED;
    let subcommands = [
        Command::on_node("client|id", 2, id).doc("", "Returns the connection's id."),
        Command::on_node("client|getname", 2, getname).doc("", "Returns the connection's name."),
        Command::on_node("client|setname", 3, setname)
            .tips(everywhere)
            .doc("name", "Names the connection."),
        Command::on_node("client|setinfo", 4, setinfo)
            .tips(everywhere)
            .doc("<LIB-NAME name | LIB-VER version>", "Records the client's library."),
        Command::on_node("client|info", 2, info)
            .tips("nondeterministic_output")
            .doc("", "Describes the connection."),
        Command::on_node("client|list", -2, list)
            .flags(about_others)
            .tips("nondeterministic_output")
            .doc(format!("[{FILTERS}]").leak(), "Describes the node's connections."),
        Command::on_node("client|kill", -3, kill)
            .flags(about_others)
            .doc(format!("<address | {FILTERS}>").leak(), "Closes connections."),
        Command::on_node("client|capa", -3, capa)
            .flags(Flags::ALLOW_BUSY)
            .doc("capability...", "Records what the client can handle."),
        Command::on_node("client|unblock", -3, unblock)
            .flags(about_others)
            .doc("id [TIMEOUT | ERROR]", "Ends another connection's blocking command."),
        Command::on_node("client|pause", -3, pause).flags(about_others).doc(
            "timeout [WRITE | ALL]",
            "Holds back all commands, or writes, for some milliseconds.",
        ),
        Command::on_node("client|unpause", 2, unpause).flags(about_others).doc("", "Ends a pause."),
        Command::on_node("client|reply", 3, reply)
            .flags(Flags::SETS_REPLY_MODE)
            .doc("<ON | OFF | SKIP>", "Switches replies off or on."),
        Command::on_node("client|no-touch", 3, no_touch).doc(
            "<ON | OFF>",
            "Keeps the connection's commands from counting as use of their keys.",
        ),
        Command::on_node("client|import-source", 3, import_source).doc(
            "<ON | OFF>",
            "Lets the connection use expired keys, and keeps the node in import mode.",
        ),
        Command::on_node("client|no-evict", 3, no_evict)
            .flags(Flags::ADMIN)
            .doc("<ON | OFF>", "Keeps the connection from being closed to save memory."),
    ];
    let anytime = Flags::NOSCRIPT | Flags::LOADING | Flags::STALE;
    let subcommands = subcommands.into_iter().chain(tracking::commands());
    let mut client =
        Command::container("client", subcommands.map(|command| command.flags(anytime)));
    // As in Redis, no CLIENT command, not even HELP, clears the choice of CLIENT CACHING.
    client.subcommands =
        client.subcommands.into_iter().map(|command| command.flags(Flags::KEEPS_CACHING)).collect();
    client.doc("", "Manages connections.")
}

const ON_OR_OFF: &[(&str, bool)] = &[("ON", true), ("OFF", false)];

/// CLIENT ID
fn id(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.reply.integer(ctx.session.client.id.0);
    Ok(())
}

/// CLIENT GETNAME
fn getname(ctx: &mut NodeCtx, _: Args) -> Result {
    match ctx.session.client.details.lock().name.as_str() {
        "" => ctx.reply.null(),
        name => ctx.reply.bulk(name),
    }
    Ok(())
}

/// CLIENT SETNAME name
fn setname(ctx: &mut NodeCtx, args: Args) -> Result {
    ctx.session.client.details.lock().name = client_name(&args[2])?;
    ctx.reply.ok();
    Ok(())
}

/// Validates a name for CLIENT SETNAME or HELLO.
pub fn client_name(name: &[u8]) -> Result<String> {
    printable_word("Client names", name)
}

/// Returns `text` if it is printable and has no spaces, since those separate the fields of CLIENT
/// LIST. `what` names it in the error.
fn printable_word(what: &str, text: &[u8]) -> Result<String> {
    if !text.iter().all(u8::is_ascii_graphic) {
        return Err(Error::new(format!(
            "{what} cannot contain spaces, newlines or special characters."
        )));
    }
    Ok(String::from_utf8_lossy(text).into_owned())
}

/// CLIENT SETINFO <LIB-NAME name | LIB-VER version>
fn setinfo(ctx: &mut NodeCtx, args: Args) -> Result {
    let attribute = shown(&args[2]);
    let mut details = ctx.session.client.details.lock();
    let field = if args.is(2, "LIB-NAME") {
        &mut details.library_name
    } else if args.is(2, "LIB-VER") {
        &mut details.library_version
    } else {
        return Err(Error::new(format!("Unrecognized option '{attribute}'")));
    };
    *field = printable_word(&attribute, &args[3])?;
    ctx.reply.ok();
    Ok(())
}

/// CLIENT CAPA capability...
///
/// As in Valkey, unknown ones are ignored. In a cluster every client is redirected, so `redirect`
/// matters only to the filter CAPA.
fn capa(ctx: &mut NodeCtx, args: Args) -> Result {
    if (2..args.len()).any(|position| args.is(position, "redirect")) {
        ctx.session.client.details.lock().handles_redirects = true;
    }
    ctx.reply.ok();
    Ok(())
}

/// CLIENT INFO
fn info(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.session.update_client_info(&ctx.node.stats, ctx.reply.protocol);
    write_client_list(ctx, &[Arc::clone(&ctx.session.client)])
}

/// CLIENT LIST [<filter value>...]
fn list(ctx: &mut NodeCtx, args: Args) -> Result {
    ctx.session.update_client_info(&ctx.node.stats, ctx.reply.protocol);
    let clients = matching_clients(ctx, args.from(2), Purpose::List)?;
    write_client_list(ctx, &clients)
}

/// Replies with a line of CLIENT LIST for each of the connections.
fn write_client_list(ctx: &mut NodeCtx, clients: &[Arc<Client>]) -> Result {
    let lines = clients.iter().map(|client| client.describe(ctx.session.request.now));
    ctx.reply.verbatim(lines.collect::<String>());
    Ok(())
}

/// CLIENT KILL address, or CLIENT KILL <filter value>...
fn kill(ctx: &mut NodeCtx, args: Args) -> Result {
    if args.len() == 3 {
        let mut victims = ctx.node.clients.list();
        victims.retain(|client| is_text(&client.address, &args[2]));
        if victims.is_empty() {
            return Err(Error::new("No such client"));
        }
        close_clients(ctx, &victims);
        ctx.reply.ok();
    } else {
        ctx.session.update_client_info(&ctx.node.stats, ctx.reply.protocol);
        let victims = matching_clients(ctx, args.from(2), Purpose::Kill)?;
        close_clients(ctx, &victims);
        ctx.reply.integer(victims.len());
    }
    Ok(())
}

/// Closes connections. The caller's own is closed only after its reply.
fn close_clients(ctx: &mut NodeCtx, victims: &[Arc<Client>]) {
    for victim in victims {
        if victim.id == ctx.session.client.id {
            ctx.session.output.ends_requests = true;
        } else {
            ctx.node.clients.kill(victim);
        }
    }
}

/// CLIENT UNBLOCK id [TIMEOUT | ERROR]
fn unblock(ctx: &mut NodeCtx, args: Args) -> Result {
    let with_error = match args.len() {
        3 => false,
        4 => args
            .choice(3, &[("TIMEOUT", false), ("ERROR", true)])
            .map_err(|_| Error::new("CLIENT UNBLOCK reason should be TIMEOUT or ERROR"))?,
        _ => return Err(Error::SubcommandSyntax),
    };
    let client = ctx.node.clients.get(ClientId(args.integer(2)? as u64));
    let waits = client.map(|client| {
        let mut details = client.details.lock();
        (details.blocked.clone(), details.unblock.take())
    });
    let error =
        with_error.then(|| Error::coded("UNBLOCKED", "client unblocked via CLIENT UNBLOCK"));
    let was_unblocked = match waits {
        // It waits for a key.
        Some((Some(blocked), _)) => blocked.interrupt(error),
        // It is in WAIT or WAITAOF.
        Some((None, Some(interrupt))) => interrupt.send(error).is_ok(),
        _ => false,
    };
    ctx.reply.flag(was_unblocked);
    Ok(())
}

/// CLIENT REPLY <ON | OFF | SKIP>
fn reply(ctx: &mut NodeCtx, args: Args) -> Result {
    let modes = [("ON", ReplyMode::On), ("OFF", ReplyMode::Off), ("SKIP", ReplyMode::SkipNext)];
    match (ctx.session.modes.reply, args.choice(2, &modes)?) {
        (ReplyMode::Off, ReplyMode::SkipNext) => {}
        (_, mode) => ctx.session.modes.reply = mode,
    }
    ctx.reply.ok();
    Ok(())
}

/// CLIENT NO-TOUCH <ON | OFF>
fn no_touch(ctx: &mut NodeCtx, args: Args) -> Result {
    ctx.session.modes.no_touch = args.choice(2, ON_OR_OFF)?;
    ctx.reply.ok();
    Ok(())
}

/// CLIENT IMPORT-SOURCE <ON | OFF>
fn import_source(ctx: &mut NodeCtx, args: Args) -> Result {
    let mut source = None;
    if args.choice(2, ON_OR_OFF)? {
        let refusal = || Error::new("Server is not in import mode");
        source = Some(ImportSource::new(&ctx.node.store).ok_or_else(refusal)?);
    }
    ctx.session.modes.import_source = source;
    ctx.reply.ok();
    Ok(())
}

/// CLIENT NO-EVICT <ON | OFF>
fn no_evict(ctx: &mut NodeCtx, args: Args) -> Result {
    ctx.session.modes.no_evict = args.choice(2, ON_OR_OFF)?;
    ctx.reply.ok();
    Ok(())
}

/// CLIENT PAUSE timeout [WRITE | ALL]
fn pause(ctx: &mut NodeCtx, args: Args) -> Result {
    let mode = match args.len() {
        3 => NodeState::ALL_PAUSED,
        4 => args
            .choice(3, &[("WRITE", NodeState::WRITES_PAUSED), ("ALL", NodeState::ALL_PAUSED)])
            .map_err(|_| Error::new("CLIENT PAUSE mode must be WRITE or ALL"))?,
        _ => return Err(Error::SubcommandSyntax),
    };
    let millis =
        args.integer(2).map_err(|_| Error::new("timeout is not an integer or out of range"))?;
    let until = deadline_after(ctx.session.request.now, millis)?;
    if millis > 0 {
        ctx.node.pause.extend(&ctx.node.store, mode, until);
    }
    // Callers rely on the data not changing once they have the reply.
    if !ctx.nested {
        block_in_place(|| ctx.node.store.wait_for_writers());
    }
    ctx.reply.ok();
    Ok(())
}

/// CLIENT UNPAUSE
fn unpause(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.node.pause.end(&ctx.node.store);
    ctx.reply.ok();
    Ok(())
}
