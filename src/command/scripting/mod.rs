//! EVAL, SCRIPT, FCALL and FUNCTION, and what a script may lock and call.

mod eval;
mod function;
mod run;
mod running;

use parking_lot::RwLock;

use self::running::Running;
use super::context::NodeCtx;
use super::error::{Error, Result};
use super::parse::Parse;
use super::spec::{Command, Flags, Group, NodeHandler};
use crate::resp::Args;
use crate::scripting::{Cache, Catalog, ScriptFlags, read_script};

pub fn commands() -> Vec<Command> {
    Group::Scripting.of(eval::commands().into_iter().chain(function::commands()))
}

pub struct Scripts {
    pub cache: Cache,
    pub catalog: RwLock<Catalog>,
    pub running: Running,
}

impl Scripts {
    pub fn new(workers: usize) -> Scripts {
        Scripts {
            cache: Cache::new(workers),
            catalog: RwLock::default(),
            running: Running::default(),
        }
    }
}

/// As far as the request itself shows.
pub fn only_reads(command: &Command, args: Args) -> bool {
    let declared = || read_script(&args[1]).ok()?.0;
    command.flags.contains(Flags::READONLY)
        || (command.name == "eval"
            && declared().is_some_and(|it| it.contains(ScriptFlags::NO_WRITES)))
}

/// A command that runs a script, and its read-only form.
fn runners(
    name: &'static str,
    handler: NodeHandler,
    syntax: &'static str,
    summary: &'static str,
) -> [Command; 2] {
    let flags = Flags::NOSCRIPT | Flags::STALE | Flags::SKIP_MONITOR | Flags::NO_MANDATORY_KEYS;
    let command = |name| Command::on_node(name, -3, handler).flags(flags);
    [
        command(name).counted_keys(2, "RW access update").doc(syntax, summary),
        command(format!("{name}_ro").leak())
            .flags(Flags::READONLY)
            .counted_keys(2, "RO access")
            .doc(syntax, format!("{summary} It may not write.").leak()),
    ]
}

/// `not_integer` differs between EVAL and FCALL.
fn key_count(args: Args, not_integer: Error) -> Result<usize> {
    match args.integer(2).map_err(|_| not_integer)? {
        ..0 => Err(Error::new("Number of keys can't be negative")),
        count if count as usize > args.len() - 3 => {
            Err(Error::new("Number of keys can't be greater than number of args"))
        }
        count => Ok(count as usize),
    }
}

/// For a script that cannot run: a redirection comes before `error`.
fn refuse(ctx: &mut NodeCtx, args: Args, error: Error) -> Result {
    ctx.enter_slot(args).and(Err(error))
}

/// Whether the words after FLUSH are good. Either way, freeing happens in the background.
fn has_flush_mode(args: Args) -> bool {
    args.len() == 2 || (args.len() == 3 && (args.is(2, "SYNC") || args.is(2, "ASYNC")))
}
