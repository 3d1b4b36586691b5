//! SHUTDOWN, which the main thread carries out.

use crate::clients::{ShutdownRequest, Wait};
use crate::config::ShutdownOptions;
use crate::dispatch::{Command, NodeCtx};
use crate::resp::{Args, Error, Flags, Result};

pub fn command() -> Command {
    let anytime = Flags::LOADING | Flags::STALE | Flags::ALLOW_BUSY;
    Command::on_node("shutdown", -1, shutdown)
        .flags(anytime | Flags::ADMIN | Flags::NOSCRIPT | Flags::NO_MULTI)
        .doc("[NOSAVE | SAVE] [NOW] [FORCE] [SAFE] [FAILOVER] [ABORT]", "Stops the node.")
}

/// SHUTDOWN [NOSAVE | SAVE] [NOW] [FORCE] [SAFE] [FAILOVER] [ABORT]
fn shutdown(ctx: &mut NodeCtx, args: Args) -> Result {
    if args.len() == 2 && args.is(1, "ABORT") {
        ctx.node.shutdown.submit(ShutdownRequest::Abort)?;
        ctx.reply.ok();
        return Ok(());
    }
    let options = ShutdownOptions::parse(args.from(1).iter()).ok_or(Error::Syntax)?;
    if options.save != Some(false) {
        ctx.node.scripts.running.refuse_if_overdue(|_| true)?;
    }
    let mut failures = ctx.node.shutdown.watch_failures();
    ctx.node.shutdown.submit(ShutdownRequest::Stop(options))?;
    // Only a failure gets a reply. Otherwise the connection closes with the process, so that a
    // client can rely on the ports being free.
    ctx.session.wait = Wait::for_reply(async move {
        _ = failures.changed().await;
        Err(Error::new("Errors trying to SHUTDOWN. Check logs."))
    });
    Ok(())
}
