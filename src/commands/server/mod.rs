//! Commands about the node as a whole.

mod command_info;
mod command_log;
mod config;
mod debug;
mod info;
mod latency;
mod lolwut;
mod memory;
mod monitor;
mod shutdown;
mod syntax;

pub use self::info::default_info;
use crate::dispatch::{Command, NodeCtx, NodeHandler};
use crate::memory::lazyfree;
use crate::resp::{Args, Categories, Error, Flags, Parse, Result, cmd};
use crate::slot::Database;
use crate::util::time;
use crate::util::worker::block_in_place;

pub fn commands() -> Vec<Command> {
    let anytime = Flags::LOADING | Flags::STALE;
    let destructive = Categories::KEYSPACE | Categories::DANGEROUS;
    let flushing = |name, handler: NodeHandler, summary| {
        Command::on_node(name, -1, handler)
            .flags(Flags::WRITE)
            .categories(destructive)
            .tips("request_policy:all_shards response_policy:all_succeeded")
            .doc("[ASYNC | SYNC]", summary)
    };
    let module_list = Command::on_node("module|list", 2, module_list)
        .flags(Flags::ADMIN | Flags::NOSCRIPT)
        .tips("nondeterministic_output_order")
        .doc("", "Returns an empty list, since a node loads no modules.");
    let [slowlog, commandlog] = command_log::commands();
    vec![
        Command::on_node("dbsize", 1, dbsize)
            .flags(Flags::READONLY | Flags::FAST | Flags::ONE_SLOT)
            .categories(Categories::KEYSPACE)
            .tips("request_policy:all_shards response_policy:agg_sum")
            .doc("", "Counts this node's keys in the selected database."),
        flushing(
            "flushall",
            |ctx, args| flush(ctx, args, None),
            "Deletes all of this node's keys.",
        ),
        flushing(
            "flushdb",
            |ctx, args| flush(ctx, args, Some(ctx.session.modes.database)),
            "Deletes this node's keys in the selected database.",
        ),
        super::keys::databases::swapdb_command(),
        Command::on_node("time", 1, time)
            .flags(anytime | Flags::FAST | Flags::ONE_SLOT)
            .tips("nondeterministic_output")
            .doc("", "Returns the node's clock, in seconds and microseconds."),
        shutdown::command(),
        config::command(),
        debug::command(),
        info::command(),
        command_info::command(),
        memory::command(),
        latency::command(),
        lolwut::command(),
        monitor::command(),
        slowlog,
        commandlog,
        Command::container("module", [module_list]).doc("", "Describes the modules."),
    ]
}

/// MODULE LIST
fn module_list(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.reply.array(0);
    Ok(())
}

/// DBSIZE
fn dbsize(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.reply.integer(ctx.node.store.totals_in(ctx.session.modes.database).keys);
    Ok(())
}

/// FLUSHALL [ASYNC | SYNC] and FLUSHDB [ASYNC | SYNC]
///
/// As in Redis, only FLUSHALL, which has no `database`, saves a snapshot.
fn flush(ctx: &mut NodeCtx, args: Args, database: Option<Database>) -> Result {
    let is_sync = match args.len() {
        1 => true,
        2 => args.choice(1, &[("SYNC", true), ("ASYNC", false)])?,
        _ => return Err(Error::Syntax),
    };
    ctx.lock_all_slots()?;
    ctx.node.cluster.change(|cluster| cluster.abort_imports("the target was flushed"));
    ctx.locks.clear_all(database);
    ctx.propagate(&cmd![if database.is_some() { "FLUSHDB" } else { "FLUSHALL" }, "ASYNC"]);
    ctx.release_locks();
    if database.is_none() {
        super::persistence::save_after_flush(ctx);
    }
    if is_sync && !ctx.nested && ctx.node.store.lazyfree.pending_keys() > 0 {
        block_in_place(lazyfree::wait);
    }
    ctx.reply.ok();
    Ok(())
}

/// TIME
fn time(ctx: &mut NodeCtx, _: Args) -> Result {
    let now = time::since_epoch();
    ctx.reply.bulks([now.as_secs().to_string(), now.subsec_micros().to_string()]);
    Ok(())
}
