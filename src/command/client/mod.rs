//! Commands about the connection itself.

mod limits;
mod mailbox;
mod output;
mod pause;
mod registry;
mod subcommands;
mod tracking;

pub use limits::keep_within_limits;
pub use mailbox::Mail;
pub use output::Backlog;
pub use pause::Pause;
pub use registry::{Client, ClientId, Clients};
pub use tracking::{Caching, Tracking};

use super::acl::{auth, log_in};
use super::context::NodeCtx;
use super::error::{Error, Result, shown};
use super::parse::Parse;
use super::session::ReplyMode;
use super::spec::{Categories, Command, Flags, Group, NodeHandler};
use crate::resp::{Args, Protocol};

pub fn commands() -> Vec<Command> {
    let anytime = Flags::LOADING | Flags::STALE | Flags::FAST;
    let basic = anytime | Flags::NOSCRIPT | Flags::NO_AUTH | Flags::ALLOW_BUSY;
    let mut commands = Group::Connection.of([
        Command::on_node("ping", -1, ping)
            .flags(Flags::FAST)
            .tips("request_policy:all_shards response_policy:all_succeeded")
            .doc("[message]", "Returns PONG, or the message."),
        Command::on_node("echo", 2, echo).flags(anytime).doc("message", "Returns the message."),
        Command::on_node("select", 2, select)
            .flags(anytime)
            .doc("database", "Selects database 0, the only one."),
        Command::on_node("hello", -1, hello).flags(basic).doc(
            "[version [AUTH username password] [SETNAME name]]",
            "Chooses the protocol and describes the node.",
        ),
        Command::on_node("auth", -2, auth).flags(basic).doc("[username] password", "Logs in."),
        Command::on_node("quit", -1, quit)
            .flags(basic | Flags::UNQUEUED)
            .doc("", "Closes the connection."),
        Command::on_node("reset", 1, reset)
            .flags(basic | Flags::UNQUEUED)
            .doc("", "Makes the connection as new."),
        subcommands::command(),
    ]);
    let routing = |name, handler: NodeHandler, flags, summary| {
        Command::on_node(name, 1, handler)
            .flags(flags)
            .categories(Categories::CONNECTION)
            .doc("", summary)
    };
    commands.extend(Group::Cluster.of([
        routing(
            "asking",
            asking,
            Flags::FAST,
            "Lets the next command use a slot that is being imported.",
        ),
        routing(
            "readonly",
            |ctx, _| set_readonly(ctx, true),
            anytime,
            "Accepts reads from a replica.",
        ),
        routing("readwrite", |ctx, _| set_readonly(ctx, false), anytime, "Undoes READONLY."),
    ]));
    commands
}

fn ping(ctx: &mut NodeCtx, args: Args) -> Result {
    // As in Redis, so that health checks notice.
    if !ctx.nested {
        super::holds::check_disk(&ctx.server.store)?;
    }
    match args.len() {
        // A client in this mode reads nothing but arrays.
        1 | 2 if ctx.session.is_in_subscribed_mode(ctx.reply.protocol) => {
            ctx.reply.bulks([b"pong", args.get(1).unwrap_or_default()]);
        }
        1 => ctx.reply.status("PONG"),
        2 => ctx.reply.text(args.text(1)),
        _ => return Err(Error::Arity),
    }
    Ok(())
}

fn echo(ctx: &mut NodeCtx, args: Args) -> Result {
    ctx.reply.text(args.text(1));
    Ok(())
}

fn select(ctx: &mut NodeCtx, args: Args) -> Result {
    if args.integer(1)? != 0 {
        return Err(Error::new("SELECT is not allowed in cluster mode"));
    }
    ctx.reply.ok();
    Ok(())
}

fn hello(ctx: &mut NodeCtx, args: Args) -> Result {
    let protocol = match args.get(1).map(|_| args.integer(1)) {
        None => ctx.reply.protocol,
        Some(Ok(2)) => Protocol::Resp2,
        Some(Ok(3)) => Protocol::Resp3,
        Some(Ok(_)) => return Err(Error::coded("NOPROTO", "unsupported protocol version")),
        Some(Err(_)) => {
            return Err(Error::new("Protocol version is not an integer or out of range"));
        }
    };
    let (mut credentials, mut name, mut position) = (None, None, 2);
    while position < args.len() {
        if args.is(position, "AUTH") && position + 2 < args.len() {
            credentials = Some((args.bytes(position + 1), args.bytes(position + 2)));
            position += 3;
        } else if args.is(position, "SETNAME") && position + 1 < args.len() {
            name = Some(subcommands::client_name(&args[position + 1])?);
            position += 2;
        } else {
            return Err(Error::new(format!(
                "Syntax error in HELLO option '{}'",
                shown(&args[position])
            )));
        }
    }
    credentials.map(|(user, password)| log_in(ctx, args, user, password)).transpose()?;
    if ctx.session.login.is_required() {
        return Err(Error::coded(
            "NOAUTH",
            "HELLO must be called with the client already authenticated, otherwise the HELLO <proto> \
             AUTH <user> <pass> option can be used to authenticate the client and select the RESP \
             protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        ctx.session.client.details.lock().name = name;
    }
    let reply = &mut *ctx.reply;
    reply.protocol = protocol;
    reply.map(7);
    let version = ctx.session.settings.hello_version;
    ["server", "redis", "version", version, "proto"].iter().for_each(|word| reply.bulk(word));
    reply.integer(protocol as u8);
    reply.bulk("id");
    reply.integer(ctx.session.client.id.0);
    let role = if ctx.server.cluster.is_replica() { "replica" } else { "master" };
    ["mode", "cluster", "role", role, "modules"].iter().for_each(|word| reply.bulk(word));
    reply.array(0);
    Ok(())
}

fn quit(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.session.closing = true;
    ctx.reply.ok();
    Ok(())
}

fn reset(ctx: &mut NodeCtx, _: Args) -> Result {
    let session = &mut *ctx.session;
    session.end_transaction(ctx.locks);
    session.stop_listening(ctx.server);
    session.collect_mail(ctx.server, ctx.reply);
    (session.asking, session.readonly, session.no_touch, session.no_evict) = Default::default();
    (session.reply_mode, session.parcel, session.following) = (ReplyMode::On, None, None);
    session.client.details.lock().name.clear();
    session.login.end(ctx.server, &session.client);
    ctx.reply.protocol = Protocol::Resp2;
    ctx.reply.status("RESET");
    Ok(())
}

/// As in Redis, a script goes by its caller's ASKING and READONLY, and can change neither.
fn asking(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.session.asking |= !ctx.session.in_script;
    ctx.reply.ok();
    Ok(())
}

fn set_readonly(ctx: &mut NodeCtx, readonly: bool) -> Result {
    if !ctx.session.in_script {
        ctx.session.readonly = readonly;
    }
    ctx.reply.ok();
    Ok(())
}
