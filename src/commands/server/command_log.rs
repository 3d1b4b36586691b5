//! SLOWLOG, and Valkey's COMMANDLOG, whose type `slow` is the same log.

use crate::dispatch::{Command, NodeCtx};
use crate::observe::{CommandLog, Stats};
use crate::resp::{Args, Error, Flags, Parse, Reply, Result};

const GET_TIPS: &str = "request_policy:all_nodes nondeterministic_output";
const LEN_TIPS: &str = "request_policy:all_nodes response_policy:agg_sum nondeterministic_output";
const RESET_TIPS: &str = "request_policy:all_nodes response_policy:all_succeeded";

pub fn commands() -> [Command; 2] {
    let slowlog = [
        Command::on_node("slowlog|get", -2, slowlog_get)
            .tips(GET_TIPS)
            .doc("[count]", "Returns the latest slow commands: 10, or so many, or all for -1."),
        Command::on_node("slowlog|len", 2, len).tips(LEN_TIPS).doc("", "Counts the entries."),
        Command::on_node("slowlog|reset", 2, reset)
            .tips(RESET_TIPS)
            .doc("", "Deletes the entries."),
    ];
    let types = "<SLOW | LARGE-REQUEST | LARGE-REPLY>";
    let commandlog = [
        Command::on_node("commandlog|get", 4, commandlog_get).tips(GET_TIPS).doc(
            "count <SLOW | LARGE-REQUEST | LARGE-REPLY>",
            "Returns so many of a log's latest entries, or all for -1.",
        ),
        Command::on_node("commandlog|len", 3, len)
            .tips(LEN_TIPS)
            .doc(types, "Counts a log's entries."),
        Command::on_node("commandlog|reset", 3, reset)
            .tips(RESET_TIPS)
            .doc(types, "Deletes a log's entries."),
    ];
    let admin = |command: Command| command.flags(Flags::ADMIN | Flags::LOADING | Flags::STALE);
    [
        Command::container("slowlog", slowlog.map(admin))
            .doc("", "Shows the commands that took long."),
        Command::container("commandlog", commandlog.map(admin))
            .doc("", "Shows the commands that took long, or had a large request or reply."),
    ]
}

/// SLOWLOG GET [count]
fn slowlog_get(ctx: &mut NodeCtx, args: Args) -> Result {
    let count = match args.len() {
        2 => 10,
        3 => parse_count(args)?,
        _ => return Err(Error::SubcommandSyntax),
    };
    write_entries(ctx.reply, &ctx.node.stats.slowlog, count);
    Ok(())
}

/// COMMANDLOG GET count type
fn commandlog_get(ctx: &mut NodeCtx, args: Args) -> Result {
    let count = parse_count(args)?;
    write_entries(ctx.reply, chosen_log(&ctx.node.stats, args, 3)?, count);
    Ok(())
}

/// SLOWLOG LEN and COMMANDLOG LEN type
fn len(ctx: &mut NodeCtx, args: Args) -> Result {
    ctx.reply.integer(chosen_log(&ctx.node.stats, args, 2)?.len());
    Ok(())
}

/// SLOWLOG RESET and COMMANDLOG RESET type
fn reset(ctx: &mut NodeCtx, args: Args) -> Result {
    chosen_log(&ctx.node.stats, args, 2)?.clear();
    ctx.reply.ok();
    Ok(())
}

fn parse_count(args: Args) -> Result<usize> {
    match args.integer(2) {
        Ok(count @ -1..) => Ok(count.try_into().unwrap_or(usize::MAX)),
        _ => Err(Error::new("count should be greater than or equal to -1")),
    }
}

/// Returns the log whose type is at `position`, or the slow log if the request ends before that.
fn chosen_log<'s>(stats: &'s Stats, args: Args, position: usize) -> Result<&'s CommandLog> {
    if position == args.len() {
        return Ok(&stats.slowlog);
    }
    let logs = [
        ("slow", &stats.slowlog),
        ("large-request", &stats.large_requests),
        ("large-reply", &stats.large_replies),
    ];
    args.choice(position, &logs).map_err(|_| {
        Error::new("type should be one of the following: slow, large-request, large-reply")
    })
}

fn write_entries(reply: &mut Reply, log: &CommandLog, count: usize) {
    let entries = log.latest(count);
    reply.array(entries.len());
    reply.stream_items(entries, |reply, (id, entry)| {
        reply.array(6);
        reply.integer(id);
        reply.integer(entry.time.seconds());
        reply.integer(entry.amount);
        reply.bulks(&entry.args);
        reply.bulk(entry.caller.address.to_string());
        reply.bulk(&entry.caller.name);
    });
}
