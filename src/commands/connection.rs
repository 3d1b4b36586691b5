//! Commands about the connection itself.

use super::fields::{integer_field, text_field};
use crate::acl::{DEFAULT_USER, DenialContext, Login};
use crate::clients::Modes;
use crate::dispatch::{self, Command, NodeCtx, NodeHandler, node_state};
use crate::resp::{
    Args, Categories, Denial, DenialReason, Error, Flags, Group, Parse, Protocol, Result, shown,
};

pub fn commands() -> Vec<Command> {
    let anytime = Flags::LOADING | Flags::STALE | Flags::FAST | Flags::ONE_SLOT;
    let basic = anytime | Flags::NOSCRIPT | Flags::NO_AUTH | Flags::ALLOW_BUSY;
    let mut commands = Group::Connection.of([
        Command::on_node("ping", -1, ping)
            .flags(Flags::FAST | Flags::ONE_SLOT | Flags::ALLOW_SUBSCRIBED | Flags::KEEPALIVE)
            .tips("request_policy:all_shards response_policy:all_succeeded")
            .doc("[message]", "Returns PONG, or the message."),
        Command::on_node("echo", 2, echo).flags(anytime).doc("message", "Returns the message."),
        super::keys::databases::select_command(),
        Command::on_node("hello", -1, hello).flags(basic).doc(
            "[version [AUTH username password] [SETNAME name]]",
            "Chooses the protocol and describes the node.",
        ),
        Command::on_node("auth", -2, auth).flags(basic).doc("[username] password", "Logs in."),
        Command::on_node("quit", -1, quit)
            .flags(basic | Flags::UNQUEUED | Flags::ALLOW_SUBSCRIBED)
            .doc("", "Closes the connection."),
        Command::on_node("reset", 1, reset)
            .flags(basic | Flags::UNQUEUED | Flags::ALLOW_SUBSCRIBED | Flags::SETS_REPLY_MODE)
            .doc("", "Makes the connection as new."),
        super::client::command(),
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
            Flags::FAST | Flags::ONE_SLOT | Flags::SETS_ASKING,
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

/// PING [message]
fn ping(ctx: &mut NodeCtx, args: Args) -> Result {
    // As in Redis, PING fails while the disk does, so that health checks notice.
    if !ctx.nested {
        node_state::check_disk(&ctx.node.store)?;
    }
    match args.len() {
        // A RESP2 subscriber expects nothing but arrays.
        1 | 2 if ctx.session.is_in_subscribed_mode(ctx.reply.protocol) => {
            ctx.reply.bulks([b"pong", args.get(1).unwrap_or_default()]);
        }
        1 => ctx.reply.status("PONG"),
        2 => ctx.reply.bulk_paged(args.paged(1)),
        _ => return Err(Error::Arity),
    }
    Ok(())
}

/// ECHO message
fn echo(ctx: &mut NodeCtx, args: Args) -> Result {
    ctx.reply.bulk_paged(args.paged(1));
    Ok(())
}

/// HELLO [version [AUTH username password] [SETNAME name]]
fn hello(ctx: &mut NodeCtx, args: Args) -> Result {
    let protocol = if args.len() == 1 {
        ctx.reply.protocol
    } else {
        match args.integer(1) {
            Ok(2) => Protocol::Resp2,
            Ok(3) => Protocol::Resp3,
            Ok(_) => return Err(Error::coded("NOPROTO", "unsupported protocol version")),
            Err(_) => return Err(Error::new("Protocol version is not an integer or out of range")),
        }
    };
    let mut credentials = None;
    let mut name = None;
    let mut position = 2;
    while position < args.len() {
        if args.is(position, "AUTH") && position + 2 < args.len() {
            credentials = Some((args.bytes(position + 1), args.bytes(position + 2)));
            position += 3;
        } else if args.is(position, "SETNAME") && position + 1 < args.len() {
            name = Some(super::client::client_name(&args[position + 1])?);
            position += 2;
        } else {
            return Err(Error::new(format!(
                "Syntax error in HELLO option '{}'",
                shown(&args[position])
            )));
        }
    }
    if let Some((user, password)) = credentials {
        log_in(ctx, args, user, password)?;
    }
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
    text_field(reply, "server", "redis");
    text_field(reply, "version", crate::REDIS_VERSION);
    integer_field(reply, "proto", protocol as u8);
    integer_field(reply, "id", ctx.session.client.id.0);
    text_field(reply, "mode", "cluster");
    text_field(reply, "role", if ctx.node.cluster.is_replica() { "replica" } else { "master" });
    reply.bulk("modules");
    reply.array(0);
    Ok(())
}

/// QUIT
fn quit(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.session.output.ends_requests = true;
    ctx.reply.ok();
    Ok(())
}

/// RESET
fn reset(ctx: &mut NodeCtx, _: Args) -> Result {
    let session = &mut *ctx.session;
    session.multi.end(ctx.locks);
    dispatch::stop_pushes(ctx.node, session);
    dispatch::collect_mail(ctx.node, session, ctx.reply);
    session.modes = Modes::default();
    session.kind.take_chunked_restore();
    session.kind.take_followed_key();
    session.client.details.lock().name.clear();
    session.set_login(session.login.after_reset(&ctx.node.users));
    ctx.reply.protocol = Protocol::Resp2;
    ctx.reply.status("RESET");
    Ok(())
}

/// ASKING
///
/// As in Redis, a script goes by its caller's ASKING and READONLY, and can change neither.
fn asking(ctx: &mut NodeCtx, _: Args) -> Result {
    if !ctx.session.request.in_script {
        ctx.session.modes.asking = true;
    }
    ctx.reply.ok();
    Ok(())
}

/// READONLY and READWRITE
fn set_readonly(ctx: &mut NodeCtx, readonly: bool) -> Result {
    if !ctx.session.request.in_script {
        ctx.session.modes.readonly = readonly;
    }
    ctx.reply.ok();
    Ok(())
}

/// AUTH [username] password
fn auth(ctx: &mut NodeCtx, args: Args) -> Result {
    match args.len() {
        2 if ctx.node.users.default_handle().borrow().is_nopass() => Err(Error::new(
            "AUTH <password> called without any password configured for the default user. Are you \
             sure your configuration is correct?",
        )),
        2 => log_in(ctx, args, DEFAULT_USER, &args[1]),
        3 => log_in(ctx, args, &args[1], &args[2]),
        _ => Err(Error::Syntax),
    }?;
    ctx.reply.ok();
    Ok(())
}

/// Logs the connection in. A failure leaves it as it was.
fn log_in(ctx: &mut NodeCtx, request: Args, name: &[u8], password: &[u8]) -> Result {
    let Some(login) = Login::with_password(&ctx.node.users, name, password) else {
        let context = if ctx.nested { DenialContext::Transaction } else { DenialContext::TopLevel };
        let denial = Denial::new(DenialReason::Auth, name, &request[0]);
        dispatch::log_denial(ctx.node, ctx.session, &denial, context);
        let text = "invalid username-password pair or user is disabled.";
        return Err(Error::coded("WRONGPASS", text));
    };
    ctx.session.set_login(login);
    Ok(())
}
