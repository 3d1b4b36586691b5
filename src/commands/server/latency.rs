//! LATENCY.

use std::collections::BTreeMap;

use crate::dispatch::{Command, NodeCtx};
use crate::observe::{LatencyEvent, LatencySeries};
use crate::resp::{Args, Error, Flags, Result, shown};
use crate::util::time::UnixMillis;

const GRAPH_ROWS: u64 = 4;
const GRAPH_COLUMNS: usize = 80;

pub fn command() -> Command {
    let varying = |name, arity, handler| {
        Command::on_node(name, arity, handler)
            .tips("nondeterministic_output request_policy:all_nodes response_policy:special")
    };
    let subcommands = [
        varying("latency|latest", 2, latest)
            .doc("", "Lists each event with its latest spike and its worst."),
        varying("latency|history", 3, history).doc("event", "Lists an event's latest spikes."),
        varying("latency|graph", 3, graph).doc("event", "Draws an event's latest spikes."),
        varying("latency|doctor", 2, doctor).doc("", "Sums up the spikes, with advice."),
        varying("latency|histogram", -2, histogram)
            .doc("[command...]", "Counts the calls of commands by how long they took."),
        Command::on_node("latency|reset", -2, reset)
            .tips("request_policy:all_nodes response_policy:agg_sum")
            .doc("[event...]", "Forgets the spikes of these events, or of all."),
    ];
    let flags = Flags::ADMIN | Flags::NOSCRIPT | Flags::LOADING | Flags::STALE;
    Command::container("latency", subcommands.map(|command| command.flags(flags)))
        .doc("", "Shows how long things take.")
}

/// LATENCY LATEST
fn latest(ctx: &mut NodeCtx, _: Args) -> Result {
    let events = ctx.node.stats.latency.all();
    ctx.reply.array(events.len());
    for (event, series) in events {
        let (time, millis) = series.latest();
        ctx.reply.array(4);
        ctx.reply.bulk(event.name());
        ctx.reply.integer(time);
        ctx.reply.integer(millis);
        ctx.reply.integer(series.worst_millis);
    }
    Ok(())
}

fn find(ctx: &NodeCtx, name: &[u8]) -> Option<(LatencyEvent, LatencySeries)> {
    ctx.node.stats.latency.all().into_iter().find(|(event, _)| event.name().as_bytes() == name)
}

/// LATENCY HISTORY event
fn history(ctx: &mut NodeCtx, args: Args) -> Result {
    let samples = find(ctx, &args[2]).map(|(_, series)| series.samples).unwrap_or_default();
    ctx.reply.array(samples.len());
    for (time, millis) in samples {
        ctx.reply.array(2);
        ctx.reply.integer(time);
        ctx.reply.integer(millis);
    }
    Ok(())
}

/// LATENCY RESET [event...]
fn reset(ctx: &mut NodeCtx, args: Args) -> Result {
    let is_named =
        |event: LatencyEvent| args.from(2).iter().any(|name| name == event.name().as_bytes());
    ctx.reply.integer(ctx.node.stats.latency.reset(|event| args.len() == 2 || is_named(event)));
    Ok(())
}

/// LATENCY GRAPH event
fn graph(ctx: &mut NodeCtx, args: Args) -> Result {
    let unknown = || Error::new(format!("No samples available for event '{}'", shown(&args[2])));
    let (event, series) = find(ctx, &args[2]).ok_or_else(unknown)?;
    ctx.reply.verbatim(draw(event, &series, UnixMillis::now().seconds()));
    Ok(())
}

/// Draws a bar for each sample, with its age written downwards below it.
fn draw(event: LatencyEvent, series: &LatencySeries, now: u64) -> String {
    let low = series.millis().min().unwrap_or(0);
    let high = series.millis().max().unwrap_or(1);
    let name = event.name();
    let worst = series.worst_millis;
    let mut lines = vec![
        format!("{name} - high {high} ms, low {low} ms (all time high {worst} ms)"),
        "-".repeat(GRAPH_COLUMNS),
    ];
    let column = |&(time, millis): &(u64, u64)| {
        let bar = "#".repeat((millis * GRAPH_ROWS).div_ceil(high) as usize);
        format!("{bar:>rows$} {}", age(now.saturating_sub(time)), rows = GRAPH_ROWS as usize)
    };
    for columns in Vec::from_iter(series.samples.iter().map(column)).chunks(GRAPH_COLUMNS) {
        for row in 0..columns.iter().map(String::len).max().unwrap_or(0) {
            lines.push(columns.iter().map(|column| column.get(row..=row).unwrap_or(" ")).collect());
        }
        lines.push(String::new());
    }
    lines.join("\n")
}

/// Formats a number of seconds in its largest whole unit, such as `2h`.
fn age(seconds: u64) -> String {
    let units = [(86_400, 'd'), (3600, 'h'), (60, 'm')];
    let (size, unit) = units.into_iter().find(|(size, _)| seconds >= *size).unwrap_or((1, 's'));
    format!("{}{unit}", seconds / size)
}

/// LATENCY DOCTOR
fn doctor(ctx: &mut NodeCtx, _: Args) -> Result {
    let events = ctx.node.stats.latency.all();
    let now = UnixMillis::now().seconds();
    let mut text = match ctx.session.settings.latency_monitor_threshold.as_millis() {
        0 => "Spikes are not being recorded. To record those of 100 ms or more: \
              CONFIG SET latency-monitor-threshold 100\n"
            .into(),
        least if events.is_empty() => format!("Nothing has taken {least} ms or more.\n"),
        least => format!("Spikes of {least} ms or more are being recorded.\n"),
    };
    for (event, series) in events {
        let (time, millis) = series.latest();
        let LatencySeries { spikes, worst_millis, .. } = series;
        text += &format!(
            "\n{}: {spikes} in all, the worst of {worst_millis} ms, the latest of {millis} ms {} ago.\n  {}\n",
            event.name(),
            age(now.saturating_sub(time)),
            advice(event),
        );
    }
    ctx.reply.verbatim(text);
    Ok(())
}

fn advice(event: LatencyEvent) -> &'static str {
    match event {
        LatencyEvent::Command => {
            "A slow command holds up its slot. SLOWLOG GET names it, and SKEW BIGKEYS the likely keys."
        }
        LatencyEvent::FastCommand => {
            "A command with little to do was held up. Look for a lack of cores, a CPU quota or swapping."
        }
        LatencyEvent::ExpireCycle => {
            "Removing expired keys held a slot. Look for a lack of cores, a CPU quota or swapping."
        }
        LatencyEvent::EvictionCycle => {
            "Requests wait while room is made for them. Lower maxmemory-eviction-tenacity, or raise maxmemory."
        }
        LatencyEvent::AofWrite => {
            "Replies to writes wait for the append-only file. See what else is using its disk."
        }
        LatencyEvent::AofFsyncAlways => {
            "Replies wait for each fsync. Use a faster disk, or appendfsync everysec if a second may be lost."
        }
        LatencyEvent::AofFsyncEverysec => {
            "No client waits for this fsync, but a power cut loses more while it is slow. Use a faster disk."
        }
        LatencyEvent::SnapshotPause => {
            "Every slot stops when a snapshot begins. Look for frequent saves, rewrites or full syncs."
        }
        LatencyEvent::MovePause => {
            "Moving slots wait for their hand-over. Look at the target's disk and at both shards' replicas."
        }
    }
}

/// LATENCY HISTOGRAM [command...]
fn histogram(ctx: &mut NodeCtx, args: Args) -> Result {
    ctx.session.update_client_info(&ctx.node.stats, ctx.reply.protocol);
    let table = &ctx.node.commands;
    let mut chosen = BTreeMap::new();
    if args.len() == 2 {
        chosen.extend(table.with_subcommands().map(|command| (command.name, command)));
    }
    for command in args.from(2).iter().filter_map(|name| table.named(name)) {
        chosen.insert(command.name, command);
        chosen.extend(command.subcommands.iter().map(|subcommand| (subcommand.name, subcommand)));
    }
    let timed = |(name, command)| Some((name, ctx.node.stats.commands.times(command)?));
    let found: Vec<_> = chosen.into_iter().filter_map(timed).collect();
    ctx.reply.map(found.len());
    for (name, times) in found {
        let steps = times.by_doubling();
        ctx.reply.bulk(name);
        ctx.reply.map(2);
        ctx.reply.bulk("calls");
        ctx.reply.integer(times.count());
        ctx.reply.bulk("histogram_usec");
        ctx.reply.map(steps.len());
        for (micros, calls) in steps {
            ctx.reply.integer(micros);
            ctx.reply.integer(calls);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_graph_has_a_bar_and_an_age_for_each_sample() {
        let samples = [(0, 100), (7080, 400), (7185, 150)].into();
        let text = draw(
            LatencyEvent::Command,
            &LatencySeries { samples, worst_millis: 900, spikes: 9 },
            7200,
        );
        let lines: Vec<_> = text.lines().collect();
        assert_eq!(lines[0], "command - high 400 ms, low 100 ms (all time high 900 ms)");
        assert_eq!(lines[2..], [" # ", " # ", " ##", "###", "   ", "221", "hm5", "  s"]);
    }
}
