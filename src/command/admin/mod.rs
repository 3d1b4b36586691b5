//! Commands about the node as a whole.

mod config;
mod debug;
mod info;
mod introspection;
mod shutdown;
mod syntax;

pub use self::info::{Report, usual_info};
pub use self::shutdown::{Order, Shutdown};
use super::context::NodeCtx;
use super::error::{Error, Result};
use super::parse::Parse;
use super::spec::{Categories, Command, Flags};
use crate::memory::lazyfree;
use crate::resp::{Args, cmd};
use crate::util::time;
use crate::util::worker::block_in_place;

pub fn commands() -> Vec<Command> {
    let anytime = Flags::LOADING | Flags::STALE;
    let destructive = Categories::KEYSPACE | Categories::DANGEROUS;
    let flushing = |name| {
        Command::on_node(name, -1, flush)
            .flags(Flags::WRITE)
            .categories(destructive)
            .tips("request_policy:all_shards response_policy:all_succeeded")
            .doc("[ASYNC | SYNC]", "Deletes all of this node's keys.")
    };
    let module_list = Command::on_node("module|list", 2, module_list)
        .flags(Flags::ADMIN | Flags::NOSCRIPT)
        .tips("nondeterministic_output_order")
        .doc("", "Returns an empty list, since a node loads no modules.");
    vec![
        Command::on_node("dbsize", 1, dbsize)
            .flags(Flags::READONLY | Flags::FAST)
            .categories(Categories::KEYSPACE)
            .tips("request_policy:all_shards response_policy:agg_sum")
            .doc("", "Counts this node's keys."),
        flushing("flushall"),
        flushing("flushdb"),
        Command::on_node("swapdb", 3, |_, _| {
            Err(Error::new("SWAPDB is not allowed in cluster mode"))
        })
        .flags(Flags::WRITE | Flags::FAST)
        .categories(destructive)
        .doc("database1 database2", "Is refused, since a cluster has one database."),
        Command::on_node("time", 1, time)
            .flags(anytime | Flags::FAST)
            .tips("nondeterministic_output")
            .doc("", "Returns the node's clock, in seconds and microseconds."),
        shutdown::command(),
        config::command(),
        debug::command(),
        info::command(),
        introspection::command(),
        super::memory::command(),
        Command::container("module", [module_list]).doc("", "Describes the modules."),
    ]
}

fn module_list(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.reply.array(0);
    Ok(())
}

fn dbsize(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.reply.integer(ctx.server.store.totals().keys);
    Ok(())
}

fn flush(ctx: &mut NodeCtx, args: Args) -> Result {
    let waits = match args.len() {
        1 => true,
        2 => args.choice(1, &[("SYNC", true), ("ASYNC", false)])?,
        _ => return Err(Error::Syntax),
    };
    ctx.hold_all_slots()?;
    ctx.server.cluster.change(|machine| machine.spoil_imports("the target was flushed"));
    ctx.locks.clear_all();
    ctx.record(&cmd!["FLUSHALL", "ASYNC"]);
    ctx.leave_slots();
    if ctx.command.name == "flushall" {
        super::persistence::save_after_flush(ctx);
    }
    if waits && !ctx.nested && lazyfree::pending_keys() > 0 {
        block_in_place(lazyfree::wait);
    }
    ctx.reply.ok();
    Ok(())
}

fn time(ctx: &mut NodeCtx, _: Args) -> Result {
    let now = time::since_epoch();
    ctx.reply.bulks([now.as_secs().to_string(), now.subsec_micros().to_string()]);
    Ok(())
}
