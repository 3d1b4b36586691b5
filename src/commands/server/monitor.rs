//! MONITOR.

use crate::dispatch::{Command, NodeCtx};
use crate::resp::{Args, Error, Flags, Result};

pub fn command() -> Command {
    Command::on_node("monitor", 1, monitor)
        .flags(Flags::ADMIN | Flags::NOSCRIPT | Flags::LOADING | Flags::STALE)
        .doc("", "Shows the commands that this node runs, as it runs them.")
}

/// MONITOR
fn monitor(ctx: &mut NodeCtx, _: Args) -> Result {
    if ctx.nested {
        return Err(Error::new("MONITOR isn't allowed for DENY BLOCKING client"));
    }
    // As in Redis, asking again gets no reply.
    if !std::mem::replace(&mut ctx.session.pushes.is_monitor, true) {
        ctx.node.monitors.add(ctx.session.client.clone());
        ctx.reply.ok();
    }
    Ok(())
}
