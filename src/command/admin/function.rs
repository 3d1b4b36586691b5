//! FUNCTION, for the empty set of libraries: `redis-cli --cluster add-node` copies that set.

use crate::command::context::NodeCtx;
use crate::command::error::{Error, Result, shown};
use crate::command::spec::{Command, Flags};
use crate::rdb;
use crate::resp::Args;

pub fn command() -> Command {
    let subcommands = [
        Command::on_node("function|list", -2, list)
            .tips("nondeterministic_output_order")
            .doc("[LIBRARYNAME pattern] [WITHCODE]", "Lists the libraries."),
        Command::on_node("function|flush", -2, |ctx, _| {
            ctx.reply.ok();
            Ok(())
        })
        .flags(Flags::WRITE)
        .doc("[ASYNC | SYNC]", "Deletes the libraries."),
        Command::on_node("function|dump", 2, dump)
            .doc("", "Returns the libraries as a payload for FUNCTION RESTORE."),
        Command::on_node("function|restore", -3, restore)
            .flags(Flags::WRITE | Flags::DENYOOM)
            .tips("request_policy:all_shards response_policy:all_succeeded")
            .doc("payload [FLUSH | APPEND | REPLACE]", "Accepts a payload that holds no library."),
    ];
    Command::container("function", subcommands.map(|command| command.flags(Flags::NOSCRIPT)))
        .doc("", "Manages libraries of functions.")
}

fn list(ctx: &mut NodeCtx, args: Args) -> Result {
    let mut position = 2;
    while position < args.len() {
        if args.is(position, "LIBRARYNAME") {
            position += 1;
            args.get(position).ok_or(Error::new("library name argument was not given"))?;
        } else if !args.is(position, "WITHCODE") {
            return Err(Error::new(format!("Unknown argument {}", shown(&args[position]))));
        }
        position += 1;
    }
    ctx.reply.array(0);
    Ok(())
}

fn dump(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.reply.text(rdb::dump_no_functions().text());
    Ok(())
}

fn restore(ctx: &mut NodeCtx, args: Args) -> Result {
    if args.len() > 4 {
        return Err(Error::SubcommandSyntax);
    }
    if args.len() == 4 && !["FLUSH", "APPEND", "REPLACE"].iter().any(|policy| args.is(3, policy)) {
        return Err(Error::new(
            "Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
        ));
    }
    if let Some(name) = rdb::first_library_name(args.text(2))? {
        let name = shown(name.as_bytes());
        return Err(Error::new(format!(
            "library '{name}' cannot be restored: this node does not run functions"
        )));
    }
    ctx.reply.ok();
    Ok(())
}
