//! Redis's HOTKEYS, which lists the keys that took most time or traffic during a session.

use std::time::Duration;

use crate::acl::User;
use crate::commands::cluster::slot_at;
use crate::commands::fields::integer_field;
use crate::dispatch::{Command, NodeCtx};
use crate::resp::{Args, Error, Flags, Parse, Reply, Result};
use crate::skew::{Cost, HotkeysOptions, HotkeysSession};
use crate::slot::{Slot, SlotSet};

/// A function that picks the amount by which keys are ranked.
type Metric = fn(&Cost) -> f64;

pub fn command() -> Command {
    let special = "request_policy:special";
    let subcommands = [
        Command::on_node("hotkeys|start", -2, start).tips(special).doc(
            "METRICS count [CPU] [NET] [COUNT count] [DURATION seconds] [SAMPLE ratio] [SLOTS count slot...]",
            "Begins to add up the time and the traffic of each key.",
        ),
        Command::on_node("hotkeys|stop", 2, stop)
            .tips(special)
            .doc("", "Ends the session, and keeps its results."),
        Command::on_node("hotkeys|get", 2, get)
            .tips("nondeterministic_output request_policy:special response_policy:special")
            .doc("", "Returns the results of the latest session."),
        Command::on_node("hotkeys|reset", 2, reset)
            .tips(special)
            .doc("", "Forgets the results of a session that has ended."),
    ];
    let admin = |command: Command| command.flags(Flags::ADMIN | Flags::NOSCRIPT);
    Command::container("hotkeys", subcommands.map(admin))
        .doc("", "Finds the keys that take most time or traffic.")
}

/// HOTKEYS START METRICS count [CPU] [NET] [COUNT count] [DURATION seconds] [SAMPLE ratio]
/// [SLOTS count slot...]
fn start(ctx: &mut NodeCtx, args: Args) -> Result {
    let options = parse_options(args.from(2))?;
    if let Some(slots) = &options.slots
        && let Some(slot) = (slots - ctx.node.cluster.view().shard_slots()).iter().next()
    {
        return Err(Error::new(format!("slot {slot} not handled by this node")));
    }
    if !ctx.session.settings.skew_tracking {
        return Err(Error::new("skew-tracking is off"));
    }
    if !ctx.node.skew.start_hotkeys(options) {
        return Err(Error::new("hotkey tracking session already in progress"));
    }
    ctx.reply.ok();
    Ok(())
}

fn parse_options(args: Args) -> Result<HotkeysOptions> {
    if args.len() < 2 || !args.is(0, "METRICS") {
        return Err(Error::new("METRICS parameter is required"));
    }
    let metrics = counted(args, 2, "METRICS count must be > 0 and <= 2")?
        .ok_or(Error::new("METRICS count does not match number of metric types provided"))?;
    let mut options = HotkeysOptions {
        tracks_cpu: has_metric(metrics, "CPU")?,
        tracks_net: has_metric(metrics, "NET")?,
        count: 10,
        duration: None,
        sample_ratio: 1,
        slots: None,
    };
    if !options.tracks_cpu && !options.tracks_net {
        return Err(Error::new("METRICS no valid metrics passed. Supported: CPU|NET"));
    }
    let mut rest = args.from(2 + metrics.len());
    while !rest.is_empty() {
        rest.required(1)?;
        if rest.is(0, "COUNT") {
            options.count = positive(rest, 64, "COUNT must be between 1 and 64")?;
        } else if rest.is(0, "DURATION") {
            let seconds = positive(rest, 1_000_000, "DURATION must be between 1 and 1000000")?;
            options.duration = Some(Duration::from_secs(seconds as u64));
        } else if rest.is(0, "SAMPLE") {
            let ratio = positive(rest, i32::MAX as usize, "SAMPLE ratio must be positive")?;
            options.sample_ratio = ratio as u32;
        } else if rest.is(0, "SLOTS") {
            if options.slots.is_some() {
                return Err(Error::new("SLOTS parameter already specified"));
            }
            let slots = parse_slots(rest)?;
            rest = rest.from(slots.len());
            options.slots = Some(slots);
        } else {
            return Err(Error::Syntax);
        }
        rest = rest.from(2);
    }
    Ok(options)
}

fn has_metric(metrics: Args, name: &str) -> Result<bool> {
    match (0..metrics.len()).filter(|&position| metrics.is(position, name)).count() {
        0 => Ok(false),
        1 => Ok(true),
        _ => Err(Error::new(format!("METRICS {name} defined more than once!"))),
    }
}

/// Parses `SLOTS count slot...`.
fn parse_slots(args: Args) -> Result<SlotSet> {
    let numbers = counted(args, Slot::COUNT, "SLOTS count must be between 1 and 16384")?
        .ok_or(Error::new("not enough slot numbers provided"))?;
    let mut slots = SlotSet::default();
    for position in 0..numbers.len() {
        if !slots.insert(slot_at(numbers, position)?) {
            return Err(Error::new("duplicate slot number"));
        }
    }
    Ok(slots)
}

/// Parses the value of the option that `args` starts with, which must be from 1 to `most`.
fn positive(args: Args, most: usize, error: &'static str) -> Result<usize> {
    match args.count(1, 1, error)? {
        value if value <= most => Ok(value),
        _ => Err(Error::new(error)),
    }
}

/// Returns the values of an option `NAME count value...`, or `None` if there are too few.
fn counted<'a>(args: Args<'a>, most: usize, error: &'static str) -> Result<Option<Args<'a>>> {
    let count = positive(args, most, error)?;
    let values = args.from(2);
    Ok((count <= values.len()).then(|| values.before(count)))
}

/// HOTKEYS STOP
fn stop(ctx: &mut NodeCtx, _: Args) -> Result {
    match &mut *ctx.node.skew.hotkeys() {
        Some(session) if session.is_active() => {
            session.stop();
            ctx.reply.ok();
        }
        _ => ctx.reply.null(),
    }
    Ok(())
}

/// HOTKEYS RESET
fn reset(ctx: &mut NodeCtx, _: Args) -> Result {
    let mut hotkeys = ctx.node.skew.hotkeys();
    if hotkeys.as_ref().is_some_and(HotkeysSession::is_active) {
        return Err(Error::new("hotkey tracking session in progress, stop tracking first"));
    }
    *hotkeys = None;
    ctx.reply.ok();
    Ok(())
}

/// HOTKEYS GET
fn get(ctx: &mut NodeCtx, _: Args) -> Result {
    let own_slots = ctx.node.cluster.view().shard_slots().clone();
    match &*ctx.node.skew.hotkeys() {
        Some(session) => write_session(ctx.reply, session, &own_slots, &ctx.session.login.user),
        None => ctx.reply.null(),
    }
    Ok(())
}

fn write_session(reply: &mut Reply, session: &HotkeysSession, own_slots: &SlotSet, user: &User) {
    let options = &session.options;
    let totals = totals(session);
    let lists: [(_, _, Metric); 2] = [
        (options.tracks_cpu, "by-cpu-time-us", |cost| cost.micros),
        (options.tracks_net, "by-net-bytes", |cost| cost.bytes),
    ];
    let lists = lists.iter().filter(|(is_tracked, ..)| *is_tracked);
    reply.array(1);
    reply.map(3 + totals.len() + lists.clone().count());
    integer_field(reply, "tracking-active", u8::from(session.is_active()));
    integer_field(reply, "sample-ratio", options.sample_ratio);
    reply.bulk("selected-slots");
    write_ranges(reply, options.slots.as_ref().unwrap_or(own_slots));
    for (name, amount) in totals {
        integer_field(reply, name, amount.round() as i64);
    }
    for &(_, name, metric) in lists {
        let readable = session.ranked(metric).into_iter().filter(|(key, _)| user.may_read(key));
        let keys: Vec<_> = readable.take(options.count).collect();
        reply.bulk(name);
        reply.array(2 * keys.len());
        for (key, amount) in keys {
            reply.bulk(key);
            reply.integer(amount.round() as i64);
        }
    }
}

/// Returns the totals that Redis gives for a session with these options, in its order.
fn totals(session: &HotkeysSession) -> Vec<(&'static str, f64)> {
    let HotkeysSession { options, sampled, selected_slots, all_slots, .. } = session;
    let has_slots = options.slots.is_some();
    let has_sampled_slots = has_slots && options.sample_ratio > 1;
    let [user_seconds, system_seconds] = session.cpu_seconds();
    let all = [
        (has_sampled_slots, "sampled-commands-selected-slots-us", sampled.micros),
        (has_slots, "all-commands-selected-slots-us", selected_slots.micros),
        (true, "all-commands-all-slots-us", all_slots.micros),
        (has_sampled_slots, "net-bytes-sampled-commands-selected-slots", sampled.bytes),
        (has_slots, "net-bytes-all-commands-selected-slots", selected_slots.bytes),
        (true, "net-bytes-all-commands-all-slots", all_slots.bytes),
        (true, "collection-start-time-unix-ms", session.started.0 as f64),
        (true, "collection-duration-ms", session.elapsed().as_millis() as f64),
        (options.tracks_cpu, "total-cpu-time-user-ms", user_seconds * 1000.0),
        (options.tracks_cpu, "total-cpu-time-sys-ms", system_seconds * 1000.0),
        (options.tracks_net, "total-net-bytes", selected_slots.bytes),
    ];
    let given = all.into_iter().filter(|(is_given, ..)| *is_given);
    given.map(|(_, name, amount)| (name, amount)).collect()
}

/// Writes each range as its first and last slot, or as its only one.
fn write_ranges(reply: &mut Reply, slots: &SlotSet) {
    reply.array(slots.ranges().count());
    for range in slots.ranges() {
        let (first, last) = range.into_inner();
        reply.array(if first == last { 1 } else { 2 });
        reply.integer(first.index());
        if first != last {
            reply.integer(last.index());
        }
    }
}
