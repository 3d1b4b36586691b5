//! MEMORY.

use crate::dispatch::{Command, Ctx, NodeCtx};
use crate::memory::{allocator, system};
use crate::resp::{Args, Error, Flags, Parse, Result};
use crate::store::Store;
use crate::util::worker::block_in_place;
use crate::value::Entry;

const MB: u64 = 1 << 20;

pub fn command() -> Command {
    let report = |name, handler, summary| {
        Command::on_node(name, 2, handler)
            .tips("nondeterministic_output request_policy:all_shards response_policy:special")
            .doc("", summary)
    };
    let subcommands = [
        report("memory|doctor", doctor, "Says what, if anything, is wrong with the use of memory."),
        report("memory|malloc-stats", malloc_stats, "Returns the allocator's own report."),
        report("memory|stats", stats, "Returns what the memory is used for."),
        Command::on_node("memory|purge", 2, purge)
            .tips("request_policy:all_shards response_policy:all_succeeded")
            .doc("", "Returns the allocator's free pages to the system."),
        Command::on_slot("memory|usage", -3, usage).flags(Flags::READONLY).key(2, "RO").doc(
            "key [SAMPLES count]",
            "Returns the bytes that a key takes. They are known, so it needs no samples.",
        ),
    ];
    Command::container("memory", subcommands).doc("", "Reports on memory.")
}

/// MEMORY USAGE key [SAMPLES count]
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

/// MEMORY STATS
fn stats(ctx: &mut NodeCtx, _: Args) -> Result {
    let footprint = ctx.node.eviction.footprint();
    let keys = ctx.node.store.totals().keys;
    let used = footprint.used();
    let overhead = &footprint.overhead;
    let resident = system::resident_bytes().unwrap_or(0);
    let sizes = [
        ("peak.allocated", footprint.peak),
        ("total.allocated", used),
        ("startup.allocated", Store::FIXED_BYTES as u64),
        ("replication.backlog", overhead.backlog),
        ("clients.slaves", overhead.replicas),
        ("clients.normal", overhead.clients),
        ("aof.buffer", overhead.aof_buffer),
        ("lua.caches", overhead.scripts),
        ("functions.caches", overhead.functions),
        ("overhead.total", overhead.total()),
        ("keys.count", keys),
        ("keys.bytes-per-key", footprint.net().checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", footprint.dataset),
    ];
    let ratios = [
        ("dataset.percentage", footprint.dataset_percent()),
        ("peak.percentage", footprint.peak_percent()),
        ("fragmentation", resident as f64 / used as f64),
    ];
    ctx.reply.map(sizes.len() + ratios.len() + 1);
    for (name, size) in sizes {
        ctx.reply.bulk(name);
        ctx.reply.integer(size);
    }
    for (name, ratio) in ratios {
        ctx.reply.bulk(name);
        ctx.reply.double(ratio);
    }
    ctx.reply.bulk("fragmentation.bytes");
    ctx.reply.integer(resident as i64 - used as i64);
    Ok(())
}

/// MEMORY DOCTOR
fn doctor(ctx: &mut NodeCtx, _: Args) -> Result {
    let footprint = ctx.node.eviction.footprint();
    let used = footprint.used();
    let overhead = &footprint.overhead;
    let waste = system::resident_bytes().unwrap_or(0).saturating_sub(used);
    // Each has the bytes that are used for something, the most that is normal, and the advice, which
    // follows "N MB " in the reply.
    let signs = [
        (
            waste,
            used * 2 / 5,
            "are resident but not in use. A snapshot, a move or a script may hold them for now. If \
             not, try MEMORY PURGE, and then activedefrag.",
        ),
        (
            footprint.peak - used,
            used / 2,
            "more were in use at the peak. Leave room for that, or set maxmemory.",
        ),
        (
            overhead.clients,
            used / 5,
            "are in clients' buffers. See CLIENT LIST, and set maxmemory-clients.",
        ),
        (overhead.replicas, 0, "wait to be sent to replicas. See their lag in INFO replication."),
        (overhead.aof_buffer, 0, "wait for the append-only file. The disk is too slow."),
        (overhead.tracking, used / 5, "track what clients cache. Lower tracking-table-max-keys."),
        (overhead.refills, used / 5, "are refill tokens. Ask for shorter ones."),
        (
            overhead.scripts,
            0,
            "are cached scripts. Pass values as arguments, and run SCRIPT FLUSH.",
        ),
    ];
    let findings = signs.iter().filter(|(bytes, normal, _)| *bytes > (16 * MB).max(*normal));
    let text: String =
        findings.map(|(bytes, _, advice)| format!("{} MB {advice}\n", bytes / MB)).collect();
    ctx.reply.verbatim(if text.is_empty() { "No problem with memory was found.\n" } else { &text });
    Ok(())
}

/// MEMORY MALLOC-STATS
fn malloc_stats(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.reply.verbatim(allocator::report());
    Ok(())
}

/// MEMORY PURGE
fn purge(ctx: &mut NodeCtx, _: Args) -> Result {
    block_in_place(|| {
        allocator::collect();
        ctx.node.eviction.purge()
    });
    ctx.reply.ok();
    Ok(())
}
