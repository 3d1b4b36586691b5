//! LOLWUT, which draws a picture and names the server's version.

use crate::dispatch::{Command, NodeCtx};
use crate::resp::{Args, Flags, Parse, Result};

const BOAT: &str = r"     |\
    /| \
   /_|__\
 ____|_____
~\________/~
";

pub fn command() -> Command {
    Command::on_node("lolwut", -1, lolwut)
        .flags(Flags::READONLY | Flags::FAST | Flags::ONE_SLOT)
        .doc("[VERSION version]", "Returns a picture and the node's version.")
}

/// LOLWUT [VERSION version]
///
/// Every version has the same picture. Clients look for the words `Redis ver.`.
fn lolwut(ctx: &mut NodeCtx, args: Args) -> Result {
    if args.len() >= 3 && args.is(1, "VERSION") {
        args.integer(2)?;
    }
    let own = env!("CARGO_PKG_VERSION");
    ctx.reply.verbatim(format!("{BOAT}\nEvenkeel {own}, as Redis ver. {}\n", crate::REDIS_VERSION));
    Ok(())
}
