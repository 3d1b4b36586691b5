//! CLUSTER.

use super::context::NodeCtx;
use super::error::{Error, Result};
use super::parse::Parse;
use super::spec::{Command, Flags, Group};
use crate::resp::Args;
use crate::slot::Slot;
use crate::store::Route;

pub fn commands() -> Vec<Command> {
    let subcommands = [
        Command::on_node("cluster|addslotsrange", 4, addslotsrange)
            .flags(Flags::ADMIN)
            .doc("first last", "Takes slots."),
        Command::on_node("cluster|info", 2, info).doc("", "Tells whether the cluster is up."),
    ];
    Group::Cluster.of([Command::container("cluster", subcommands).doc("", "Manages the cluster.")])
}

fn addslotsrange(ctx: &mut NodeCtx, args: Args) -> Result {
    let slot = |position| {
        Slot::new(args.integer(position)?).ok_or(Error::new("Invalid or out of range slot"))
    };
    slot(2)?.through(slot(3)?).for_each(|slot| ctx.server.store.set_route(slot, Route::Owned));
    ctx.server.store.set_cluster_up(true);
    ctx.reply.ok();
    Ok(())
}

fn info(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.reply.verbatim(format!(
        "cluster_state:{}\r\n",
        if ctx.server.store.is_cluster_up() { "ok" } else { "fail" }
    ));
    Ok(())
}
