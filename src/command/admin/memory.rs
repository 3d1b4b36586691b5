//! MEMORY.

use crate::command::context::Ctx;
use crate::command::error::{Error, Result};
use crate::command::parse::Parse;
use crate::command::spec::{Command, Flags};
use crate::resp::Args;
use crate::value::Entry;

pub fn command() -> Command {
    let usage =
        Command::on_slot("memory|usage", -3, usage).flags(Flags::READONLY).key(2, "RO").doc(
            "key [SAMPLES count]",
            "Returns the bytes that a key takes. They are known, so it needs no samples.",
        );
    Command::container("memory", [usage]).doc("", "Reports on memory.")
}

fn usage(ctx: &mut Ctx, args: Args) -> Result {
    for position in (3..args.len()).step_by(2) {
        if !args.is(position, "SAMPLES") || args.integer(position + 1)? < 0 {
            return Err(Error::Syntax);
        }
    }
    match ctx.db.peek(&args[2]) {
        Some(entry) => ctx.reply.integer(size_of::<Entry>() + entry.memory_bytes()),
        None => ctx.reply.null(),
    }
    Ok(())
}
