//! Valkey's CLUSTER SLOT-STATS.

use super::manage::slot_at;
use crate::dispatch::{Command, NodeCtx};
use crate::resp::{Args, Error, Flags, Parse, Result};
use crate::slot::Slot;
use crate::util::worker::block_in_place;

const METRICS: [&str; 4] = ["key-count", "cpu-usec", "network-bytes-in", "network-bytes-out"];

type Stats = (Slot, [u64; METRICS.len()]);

pub fn command() -> Command {
    Command::on_node("cluster|slot-stats", -4, slot_stats)
        .flags(Flags::LOADING)
        .tips("nondeterministic_output request_policy:all_shards")
        .doc(
            "<SLOTSRANGE first last | ORDERBY metric [LIMIT limit] [ASC | DESC]>",
            "Gives the keys and the traffic of this shard's slots.",
        )
}

fn slot_stats(ctx: &mut NodeCtx, args: Args) -> Result {
    let settings = &ctx.session.settings;
    let has_traffic = settings.cluster_slot_stats_enabled && settings.skew_tracking;
    let metrics = &METRICS[..if has_traffic { METRICS.len() } else { 1 }];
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
        let (limit, ascends) = parse_order(args.from(4))?;
        stats.sort_by_key(|(_, amounts)| if ascends { amounts[metric] } else { !amounts[metric] });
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

fn gather(NodeCtx { node, .. }: &NodeCtx) -> Vec<Stats> {
    let slots = node.cluster.view().shard_slots().clone();
    let usage = node.skew.usage();
    let stats = slots.iter().map(|slot| {
        let [cpu, bytes_in, bytes_out] = usage[slot.index()].map(|it| it.round() as u64);
        (slot, [node.store.slot_totals(slot).keys, cpu, bytes_in, bytes_out])
    });
    stats.collect()
}

/// The limit, and whether the order ascends.
fn parse_order(args: Args) -> Result<(usize, bool)> {
    const RANGE: &str = "Limit has to lie in between 1 and 16384 (maximum number of slots).";
    let (mut limit, mut ascends, mut at) = (None, None, 0);
    while at < args.len() {
        let is_repeated = if args.is(at, "LIMIT") && at + 1 < args.len() {
            at += 1;
            let count = Some(args.count(at, 1, RANGE)?).filter(|&count| count <= Slot::COUNT);
            limit.replace(count.ok_or(Error::new(RANGE))?).is_some()
        } else {
            ascends.replace(args.choice(at, &[("ASC", true), ("DESC", false)])?).is_some()
        };
        if is_repeated {
            return Err(Error::new("Multiple filters of the same type are disallowed."));
        }
        at += 1;
    }
    Ok((limit.unwrap_or(Slot::COUNT), ascends.unwrap_or(false)))
}
