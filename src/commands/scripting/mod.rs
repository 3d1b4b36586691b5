//! EVAL, SCRIPT, FCALL and FUNCTION.

mod eval;
mod function;

use crate::dispatch::{Command, NodeCtx, NodeHandler};
use crate::resp::{Args, Error, Flags, Group, Parse, Result, ScriptKind};

pub fn commands() -> Vec<Command> {
    Group::Scripting.of(eval::commands().into_iter().chain(function::commands()))
}

/// Defines a command that runs a script, and its `_RO` form.
fn with_read_only_form(
    name: &'static str,
    handler: NodeHandler,
    syntax: &'static str,
    summary: &'static str,
) -> [Command; 2] {
    let flags = Flags::NOSCRIPT
        | Flags::STALE
        | Flags::SKIP_MONITOR
        | Flags::NO_MANDATORY_KEYS
        | Flags::RUNS_SCRIPT;
    let command = |name| Command::on_node(name, -3, handler).flags(flags);
    [
        command(name).counted_keys(2, "RW access update").doc(syntax, summary),
        command(format!("{name}_ro").leak())
            .flags(Flags::READONLY)
            .counted_keys(2, "RO access")
            .doc(syntax, format!("{summary} It may not write.").leak()),
    ]
}

/// Parses `numkeys`. The error `not_integer` differs between EVAL and FCALL.
fn key_count(args: Args, not_integer: Error) -> Result<usize> {
    match args.integer(2).map_err(|_| not_integer)? {
        ..0 => Err(Error::new("Number of keys can't be negative")),
        count if count as usize > args.len() - 3 => {
            Err(Error::new("Number of keys can't be greater than number of args"))
        }
        count => Ok(count as usize),
    }
}

/// Fails a script that cannot run with `error`, unless its keys call for a redirection.
fn refuse(ctx: &mut NodeCtx, args: Args, error: Error) -> Result {
    ctx.lock_key_slot(args)?;
    Err(error)
}

/// Returns whether the arguments after FLUSH are `[ASYNC | SYNC]`. Either way, memory is freed in
/// the background.
fn has_flush_mode(args: Args) -> bool {
    args.len() == 2 || (args.len() == 3 && (args.is(2, "SYNC") || args.is(2, "ASYNC")))
}

/// SCRIPT KILL and FUNCTION KILL
fn kill(ctx: &mut NodeCtx, kind: ScriptKind) -> Result {
    ctx.node.scripts.running.kill(kind)?;
    ctx.reply.ok();
    Ok(())
}
