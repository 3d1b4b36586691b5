//! SLOWLOG.

use crate::dispatch::{Command, NodeCtx};
use crate::resp::{Args, Error, Flags, Parse, Result};

pub fn command() -> Command {
    let subcommands = [
        Command::on_node("slowlog|get", -2, get)
            .tips("request_policy:all_nodes nondeterministic_output")
            .doc("[count]", "Returns the latest slow commands: 10, or so many, or all for -1."),
        Command::on_node("slowlog|len", 2, len)
            .tips("request_policy:all_nodes response_policy:agg_sum nondeterministic_output")
            .doc("", "Counts the entries."),
        Command::on_node("slowlog|reset", 2, reset)
            .tips("request_policy:all_nodes response_policy:all_succeeded")
            .doc("", "Deletes the entries."),
    ];
    let flags = Flags::ADMIN | Flags::LOADING | Flags::STALE;
    Command::container("slowlog", subcommands.map(|command| command.flags(flags)))
        .doc("", "Shows the commands that took long.")
}

/// SLOWLOG GET [count]
fn get(ctx: &mut NodeCtx, args: Args) -> Result {
    let count = match args.len() {
        2 => 10,
        3 => match args.integer(2) {
            Ok(count @ -1..) => count.try_into().unwrap_or(usize::MAX),
            _ => return Err(Error::new("count should be greater than or equal to -1")),
        },
        _ => return Err(Error::SubcommandSyntax),
    };
    let entries = ctx.node.stats.slowlog.latest(count);
    ctx.reply.array(entries.len());
    ctx.reply.stream_items(entries, |reply, (id, entry)| {
        reply.array(6);
        reply.integer(id);
        reply.integer(entry.time.seconds());
        reply.integer(entry.micros);
        reply.bulks(&entry.args);
        reply.bulk(entry.caller.address.to_string());
        reply.bulk(&entry.caller.name);
    });
    Ok(())
}

/// SLOWLOG LEN
fn len(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.reply.integer(ctx.node.stats.slowlog.len());
    Ok(())
}

/// SLOWLOG RESET
fn reset(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.node.stats.slowlog.clear();
    ctx.reply.ok();
    Ok(())
}
