//! CLUSTER SLOT-STATS.

use std::cmp::Reverse;

use super::manage::slot_at;
use crate::dispatch::{Command, NodeCtx};
use crate::resp::{Args, Error, Flags, Parse, Result};
use crate::slot::Slot;
use crate::util::worker::block_in_place;

const METRICS: [&str; 5] =
    ["key-count", "memory-bytes", "cpu-usec", "network-bytes-in", "network-bytes-out"];

/// A slot, with its value for each of `METRICS`.
type SlotStats = (Slot, [u64; METRICS.len()]);

pub fn command() -> Command {
    Command::on_node("cluster|slot-stats", -4, slot_stats)
        .flags(Flags::LOADING)
        .tips("nondeterministic_output request_policy:all_shards")
        .doc(
            "<SLOTSRANGE first last | ORDERBY metric [LIMIT limit] [ASC | DESC]>",
            "Gives the keys, memory and traffic of this shard's slots.",
        )
}

/// CLUSTER SLOT-STATS <SLOTSRANGE first last | ORDERBY metric [LIMIT limit] [ASC | DESC]>
fn slot_stats(ctx: &mut NodeCtx, args: Args) -> Result {
    let settings = &ctx.session.settings;
    let metrics = match (settings.cluster_slot_stats_enabled, settings.skew_tracking) {
        (false, _) => &METRICS[..1],
        (true, false) => &METRICS[..2],
        (true, true) => &METRICS[..],
    };
    let mut stats = block_in_place(|| gather(ctx));
    if args.is(2, "SLOTSRANGE") && args.len() == 5 {
        let (first, last) = (slot_at(args, 3)?, slot_at(args, 4)?);
        if first > last {
            return Err(Error::new(format!(
                "Start slot number {first} is greater than end slot number {last}"
            )));
        }
        stats.retain(|(slot, _)| (first..=last).contains(slot));
    } else if args.is(2, "ORDERBY") {
        let metric = metrics.iter().position(|name| args.is(3, name));
        let metric = metric.ok_or(Error::new("Unrecognized sort metric for ORDERBY."))?;
        let (limit, is_ascending) = parse_order(args.from(4))?;
        if is_ascending {
            stats.sort_by_key(|(_, amounts)| amounts[metric]);
        } else {
            stats.sort_by_key(|(_, amounts)| Reverse(amounts[metric]));
        }
        stats.truncate(limit);
    } else {
        return Err(Error::SubcommandSyntax);
    }
    ctx.reply.array(stats.len());
    ctx.reply.stream_items(stats, move |reply, (slot, amounts)| {
        reply.array(2);
        reply.integer(slot.index());
        reply.map(metrics.len());
        for (name, amount) in metrics.iter().zip(amounts) {
            reply.bulk(name);
            reply.integer(amount);
        }
    });
    Ok(())
}

/// Returns the statistics of every slot of this node's shard.
fn gather(NodeCtx { node, .. }: &NodeCtx) -> Vec<SlotStats> {
    let slots = node.cluster.view().shard_slots().clone();
    let usage = node.skew.usage();
    let stats = slots.iter().map(|slot| {
        let [cpu, bytes_in, bytes_out] = usage[slot.index()].map(|amount| amount.round() as u64);
        let totals = node.store.slot_totals(slot);
        (slot, [totals.keys, totals.bytes, cpu, bytes_in, bytes_out])
    });
    stats.collect()
}

/// Parses `[LIMIT limit] [ASC | DESC]`. Returns the limit, and whether the order is ascending.
fn parse_order(args: Args) -> Result<(usize, bool)> {
    const LIMIT_ERROR: &str = "Limit has to lie in between 1 and 16384 (maximum number of slots).";
    let mut limit = None;
    let mut is_ascending = None;
    let mut position = 0;
    while position < args.len() {
        let is_repeated = if args.is(position, "LIMIT") && position + 1 < args.len() {
            position += 1;
            let count = args.count(position, 1, LIMIT_ERROR)?;
            if count > Slot::COUNT {
                return Err(Error::new(LIMIT_ERROR));
            }
            limit.replace(count).is_some()
        } else {
            is_ascending
                .replace(args.choice(position, &[("ASC", true), ("DESC", false)])?)
                .is_some()
        };
        if is_repeated {
            return Err(Error::new("Multiple filters of the same type are disallowed."));
        }
        position += 1;
    }
    Ok((limit.unwrap_or(Slot::COUNT), is_ascending.unwrap_or(false)))
}
