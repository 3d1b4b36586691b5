//! COMMAND, which describes the command table. Cluster clients read it to route requests.

use super::syntax;
use crate::commands::fields::{integer_field, text_field};
use crate::dispatch::{Command, NodeCtx};
use crate::resp::{
    Args, BeginSearch, Categories, CommandSpec, Error, FindKeys, Flags, KeyRange, KeySpec, Parse,
    Reply, Result,
};
use crate::util::glob::Glob;

pub fn command() -> Command {
    let unordered = "nondeterministic_output_order";
    let subcommands = [
        Command::on_node("command|count", 2, count).doc("", "Counts the commands."),
        Command::on_node("command|info", -2, info)
            .tips(unordered)
            .doc("[name...]", "Describes commands to a client."),
        Command::on_node("command|docs", -2, docs)
            .tips(unordered)
            .doc("[name...]", "Describes commands to a person."),
        Command::on_node("command|list", -2, list).tips(unordered).doc(
            "[FILTERBY <MODULE name | ACLCAT category | PATTERN pattern>]",
            "Lists the commands' names.",
        ),
        Command::on_node("command|getkeys", -3, |ctx, args| getkeys(ctx, args, false))
            .doc("command [argument...]", "Picks the keys out of a request."),
        Command::on_node("command|getkeysandflags", -3, |ctx, args| getkeys(ctx, args, true)).doc(
            "command [argument...]",
            "Picks the keys out of a request, with what it does to each.",
        ),
    ];
    let bare = Command::on_node("command", -1, info)
        .tips(unordered)
        .doc("", "Describes every command to a client.");
    let everyday = |command: Command| {
        command.flags(Flags::LOADING | Flags::STALE).categories(Categories::CONNECTION)
    };
    let subcommands =
        Command::container("command", subcommands).subcommands.into_iter().map(everyday).collect();
    let mut command = everyday(bare);
    command.subcommands = subcommands;
    command
}

/// COMMAND COUNT
fn count(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.reply.integer(enabled_commands(ctx).len());
    Ok(())
}

/// Returns the commands that `rename-command` has not disabled. As in Redis, one with a new name is
/// still described by its own.
fn enabled_commands(ctx: &NodeCtx) -> Vec<&'static CommandSpec> {
    let table = &ctx.node.client_commands;
    table.all().iter().filter(|command| !table.is_disabled(command)).collect()
}

/// Returns the commands that the request names, or all if it names none. An unknown name gives
/// `None`.
fn named_commands(ctx: &NodeCtx, args: Args) -> Vec<Option<&'static CommandSpec>> {
    match args.from(2) {
        names if names.is_empty() => enabled_commands(ctx).into_iter().map(Some).collect(),
        names => names.iter().map(|name| ctx.node.client_commands.named(name)).collect(),
    }
}

/// COMMAND, and COMMAND INFO [name...]
fn info(ctx: &mut NodeCtx, args: Args) -> Result {
    let commands = named_commands(ctx, args);
    ctx.reply.array(commands.len());
    ctx.reply.stream_items(commands, |reply, command| match command {
        Some(command) => write_info(reply, command),
        None => reply.null(),
    });
    Ok(())
}

/// Writes one entry of COMMAND INFO, with those of its subcommands.
fn write_info(reply: &mut Reply, command: &CommandSpec) {
    reply.array(10);
    reply.bulk(command.name);
    reply.integer(command.arity);
    // The flags after `ALLOW_BUSY` are Evenkeel's own.
    let flags =
        command.flags.iter_names().filter(|(_, flag)| flag.bits() <= Flags::ALLOW_BUSY.bits());
    write_statuses(reply, flags.map(|(name, _)| name.to_lowercase()));
    let keys = command.key_range.unwrap_or(KeyRange { first: 0, last: 0, step: 0 });
    reply.integer(keys.first);
    reply.integer(keys.last);
    reply.integer(keys.step);
    write_statuses(
        reply,
        command.all_categories().iter_names().map(|(name, _)| format!("@{}", name.to_lowercase())),
    );
    reply.set(command.tips.split_whitespace().count());
    command.tips.split_whitespace().for_each(|tip| reply.bulk(tip));
    reply.set(command.key_specs.len());
    command.key_specs.iter().for_each(|spec| write_key_spec(reply, spec));
    if command.subcommands.is_empty() {
        reply.set(0)
    } else {
        reply.array(command.subcommands.len())
    }
    command.subcommands.iter().for_each(|subcommand| write_info(reply, subcommand));
}

fn write_key_spec(reply: &mut Reply, spec: &KeySpec) {
    reply.map(3);
    reply.bulk("flags");
    write_statuses(reply, spec.flags.split_whitespace());
    match spec.begin {
        BeginSearch::At(position) => {
            write_step(reply, "begin_search", "index", None, &[("index", position as i32)])
        }
        BeginSearch::After(word, from) => {
            write_step(reply, "begin_search", "keyword", Some(word), &[("startfrom", from)])
        }
        BeginSearch::Unknown => write_step(reply, "begin_search", "unknown", None, &[]),
    }
    let (kind, numbers): (_, &[_]) = match spec.find {
        FindKeys::Range { last, step, limit } => {
            ("range", &[("lastkey", last), ("keystep", step as i32), ("limit", limit as i32)])
        }
        FindKeys::Counted { step } => {
            ("keynum", &[("keynumidx", 0), ("firstkey", 1), ("keystep", step as i32)])
        }
        FindKeys::Unknown => ("unknown", &[]),
    };
    write_step(reply, "find_keys", kind, None, numbers);
}

/// Writes the `begin_search` or `find_keys` step of a key specification.
fn write_step(
    reply: &mut Reply,
    step: &str,
    kind: &str,
    keyword: Option<&str>,
    numbers: &[(&str, i32)],
) {
    reply.bulk(step);
    reply.map(2);
    text_field(reply, "type", kind);
    reply.bulk("spec");
    reply.map(usize::from(keyword.is_some()) + numbers.len());
    if let Some(keyword) = keyword {
        text_field(reply, "keyword", keyword);
    }
    for &(name, number) in numbers {
        integer_field(reply, name, number);
    }
}

/// Writes a set of simple strings.
fn write_statuses(reply: &mut Reply, words: impl Iterator<Item: AsRef<str>>) {
    let words: Vec<_> = words.collect();
    reply.set(words.len());
    words.iter().for_each(|word| reply.status(word.as_ref()));
}

/// COMMAND DOCS [name...]
fn docs(ctx: &mut NodeCtx, args: Args) -> Result {
    let commands: Vec<_> = named_commands(ctx, args).into_iter().flatten().collect();
    ctx.reply.map(commands.len());
    ctx.reply.stream_items(commands, write_docs);
    Ok(())
}

fn write_docs(reply: &mut Reply, command: &CommandSpec) {
    let arguments = syntax::parse(command.syntax);
    reply.bulk(command.name);
    let optional_fields =
        usize::from(!arguments.is_empty()) + usize::from(!command.subcommands.is_empty());
    reply.map(2 + optional_fields);
    text_field(reply, "summary", command.summary);
    text_field(reply, "group", command.group.name());
    if !arguments.is_empty() {
        reply.bulk("arguments");
        syntax::write(reply, &arguments);
    }
    if !command.subcommands.is_empty() {
        reply.bulk("subcommands");
        reply.map(command.subcommands.len());
        command.subcommands.iter().for_each(|subcommand| write_docs(reply, subcommand));
    }
}

/// COMMAND LIST [FILTERBY <MODULE name | ACLCAT category | PATTERN pattern>]
fn list(ctx: &mut NodeCtx, args: Args) -> Result {
    let mut commands: Vec<_> = ctx.node.commands.with_subcommands().collect();
    commands.retain(|command| !ctx.node.client_commands.is_disabled(command));
    if args.len() > 2 {
        if args.len() != 5 || !args.is(2, "FILTERBY") {
            return Err(Error::Syntax);
        }
        type Filter = fn(&CommandSpec, &Glob) -> bool;
        let filters: [(&str, Filter); 3] = [
            ("MODULE", |_, _| false),
            ("ACLCAT", |command, wanted| {
                command
                    .all_categories()
                    .iter_names()
                    .any(|(name, _)| name.as_bytes().eq_ignore_ascii_case(wanted.source()))
            }),
            ("PATTERN", |command, pattern| pattern.matches(command.name.as_bytes())),
        ];
        let filter = args.choice(3, &filters)?;
        let wanted = Glob::new(&args[4].to_ascii_lowercase());
        commands.retain(|command| filter(command, &wanted));
    }
    ctx.reply.bulks(commands.iter().map(|command| command.name));
    Ok(())
}

/// COMMAND GETKEYS command [argument...], and COMMAND GETKEYSANDFLAGS
fn getkeys(ctx: &mut NodeCtx, args: Args, with_flags: bool) -> Result {
    let request = args.from(2);
    let command =
        ctx.node.client_commands.find(request).ok_or(Error::new("Invalid command specified"))?;
    if !command.has_keys() {
        return Err(Error::new("The command has no key arguments"));
    }
    if !command.accepts(request.len()) {
        return Err(Error::new("Invalid number of arguments specified for command"));
    }
    let positions: Vec<_> = command.key_positions(request).collect();
    if positions.is_empty() && !command.flags.contains(Flags::NO_MANDATORY_KEYS) {
        return Err(Error::new("Invalid arguments specified for command"));
    }
    ctx.reply.array(positions.len());
    for (number, position) in positions.into_iter().enumerate() {
        if with_flags {
            ctx.reply.array(2);
        }
        ctx.reply.bulk(&request[position]);
        if with_flags {
            write_statuses(
                ctx.reply,
                command.key_flags(request, number).split(' ').filter(|&flag| flag != "incomplete"),
            );
        }
    }
    Ok(())
}
