//! The commands of whole-slot moves: Valkey's CLUSTER subcommands, and SLOTMOVE, which is
//! Evenkeel's own.
//!
//! These only change the cluster's state machine. `migration/` watches that, and carries the data.

use std::sync::atomic::Ordering::Relaxed;

use super::manage::slot_at;
use crate::clients::{ClientKind, ImportRequest, Wait};
use crate::cluster::{AdminError, Cluster, MoveOutcome, MoveStage, NodeId, SlotMove, SlotMoveId};
use crate::commands::fields::{integer_field, text_field};
use crate::commands::keys::chunked_restore;
use crate::dispatch::{Command, NodeCtx};
use crate::migration::STREAM_VERSION;
use crate::resp::{Args, Error, Flags, Parse, Reply, Result};
use crate::slot::{SlotRanges, SlotSet};

const ADMIN: Flags = Flags::ADMIN.union(Flags::STALE).union(Flags::NO_ASYNC_LOADING);

pub fn cluster_commands() -> Vec<Command> {
    vec![
        Command::on_node("cluster|migrateslots", -4, migrateslots).flags(ADMIN).doc(
            "<SLOTSRANGE <first last>... NODE node-id>... [EVICT]",
            "Begins to move whole slots to other nodes.",
        ),
        Command::on_node("cluster|getslotmigrations", 2, |ctx, _| list(ctx, usize::MAX, false))
            .flags(ADMIN)
            .doc("", "Lists the moves of whole slots, newest first."),
        Command::on_node("cluster|cancelslotmigrations", 2, cancel)
            .flags(ADMIN)
            .doc("", "Cancels this node's moves of whole slots to others."),
    ]
}

pub fn slotmove() -> Command {
    let internal = ADMIN | Flags::NOSCRIPT | Flags::NO_MULTI;
    let subcommands = [
        Command::on_node("slotmove|status", -2, status)
            .flags(ADMIN)
            .doc("[ended]", "Lists the moves of whole slots, with their bytes and their pauses."),
        Command::on_node("slotmove|import", -7, import)
            .flags(internal)
            .doc("version name source slots bytes [EVICT]", "Is how a source begins a move."),
        Command::on_node("slotmove|outcome", 5, outcome)
            .flags(internal)
            .doc("name source slots", "Is how a source learns whether a move took place."),
    ];
    let subcommands = subcommands.into_iter().chain(chunked_restore::commands());
    Command::container("slotmove", subcommands).doc("", "Concerns moves of slots and huge keys.")
}

/// CLUSTER MIGRATESLOTS <SLOTSRANGE <first last>... NODE node-id>... [EVICT]
///
/// The reply waits until each target has accepted, so that a refusal reaches the caller.
fn migrateslots(ctx: &mut NodeCtx, args: Args) -> Result {
    let mut exports = Vec::new();
    let mut position = 2;
    let may_evict = args.is(args.len() - 1, "EVICT");
    while position < args.len() - usize::from(may_evict) {
        // valkey-cli 9.1 sends the word with a NUL at its end.
        if !args.is(position, "SLOTSRANGE") && !args.is(position, "SLOTSRANGE\0") {
            return Err(Error::Syntax);
        }
        let slots = slot_ranges(args, &mut position)?;
        if !args.is(position, "NODE") {
            return Err(Error::Syntax);
        }
        exports.push((slots, args.required(position + 1)?));
        position += 2;
    }
    let ids = ctx.node.cluster.change(|cluster| {
        let ids = cluster.begin_exports(exports)?;
        if may_evict {
            cluster.allow_eviction(&ids);
        }
        Ok::<_, AdminError>(ids)
    })?;
    if ctx.nested {
        ctx.reply.ok();
        return Ok(());
    }
    let mut reply = Reply::new(ctx.reply.protocol);
    let shared = ctx.node.cluster.clone();
    ctx.session.wait = Wait::for_reply(async move {
        for &id in &ids {
            let stage = shared.stage_after(id, |stage| *stage != MoveStage::Connecting).await;
            if let MoveStage::Failed(why) = stage {
                shared.change(|cluster| cluster.cancel_exports(|id| ids.contains(&id)));
                return Err(Error::new(format!("The move cannot begin: {why}")));
            }
        }
        reply.ok();
        Ok(reply)
    });
    Ok(())
}

/// Parses the pairs of slots after the SLOTSRANGE at `position`, and moves `position` past them.
pub(super) fn slot_ranges(args: Args, position: &mut usize) -> Result<SlotSet> {
    let mut slots = SlotSet::default();
    let mut ranges = Vec::new();
    *position += 1;
    while args.integer(*position).is_ok() {
        if *position + 1 == args.len() {
            return Err(Error::new("No end slot for final slot range"));
        }
        let first = slot_at(args, *position)?;
        let last = slot_at(args, *position + 1)?;
        if first > last {
            let text = format!("Start slot number {first} is greater than end slot number {last}.");
            return Err(Error::new(text));
        }
        let are_all_new = first.through(last).all(|slot| slots.insert(slot));
        if !are_all_new
            && let Some((start, end)) =
                ranges.iter().find(|(start, end)| first <= *end && *start <= last)
        {
            let text =
                format!("Slot range {first}-{last} overlaps with previous range {start}-{end}.");
            return Err(Error::new(text));
        }
        ranges.push((first, last));
        *position += 2;
    }
    if slots.is_empty() { Err(Error::new("No slot ranges specified")) } else { Ok(slots) }
}

/// CLUSTER CANCELSLOTMIGRATIONS
fn cancel(ctx: &mut NodeCtx, _: Args) -> Result {
    ctx.node.cluster.change(|cluster| {
        if cluster.cancel_exports(|_| true) {
            Ok(())
        } else if cluster.active_slot_moves().iter().any(|active| active.stage.awaits_outcome()) {
            Err(Error::new("The slots have been offered, and only their target can decide now"))
        } else {
            Err(Error::new("No migrations ongoing"))
        }
    })?;
    ctx.reply.ok();
    Ok(())
}

/// SLOTMOVE STATUS [ended]
fn status(ctx: &mut NodeCtx, args: Args) -> Result {
    let ended = match args.len() {
        2 => usize::MAX,
        3 => args.count(2, 0, "the number of ended moves must not be negative")?,
        _ => return Err(Error::Syntax),
    };
    list(ctx, ended, true)
}

/// Replies with the active moves, and at most `ended` of those that have ended.
fn list(ctx: &mut NodeCtx, ended: usize, with_progress: bool) -> Result {
    let cluster = ctx.node.cluster.view();
    let moves = cluster.recent_slot_moves(ended);
    ctx.reply.array(moves.len());
    for slot_move in &moves {
        write_move(ctx.reply, &cluster, slot_move, with_progress);
    }
    Ok(())
}

/// Writes one move with Valkey's fields. `with_progress` replaces the last two by Evenkeel's own.
fn write_move(
    reply: &mut Reply,
    cluster: &Cluster,
    slot_move: &SlotMove<SlotRanges>,
    with_progress: bool,
) {
    let SlotMove { id, is_export, partner, slots, stage, created, updated, stats, .. } = slot_move;
    let me = &cluster.me().id;
    let (operation, source, target) =
        if *is_export { ("EXPORT", me, partner) } else { ("IMPORT", partner, me) };
    let (state, message) = state(stage);
    let amounts = if with_progress {
        vec![
            ("total_bytes", stats.total_bytes.load(Relaxed)),
            ("moved_bytes", stats.moved_bytes.load(Relaxed)),
            ("pause_microseconds", stats.pause_micros.load(Relaxed)),
        ]
    } else {
        vec![("cow_size", 0), ("remaining_repl_size", stats.waiting_bytes.load(Relaxed))]
    };
    reply.map(10 + amounts.len());
    text_field(reply, "name", id.to_string());
    text_field(reply, "operation", operation);
    text_field(reply, "slot_ranges", SlotSet::from(slots).format_ranges(' '));
    text_field(reply, "target_node", target.to_string());
    text_field(reply, "source_node", source.to_string());
    integer_field(reply, "create_time", created.seconds());
    integer_field(reply, "last_update_time", updated.seconds());
    integer_field(reply, "last_ack_time", updated.seconds());
    text_field(reply, "state", state);
    text_field(reply, "message", message);
    for (name, amount) in amounts {
        integer_field(reply, name, amount);
    }
}

/// Returns Valkey's nearest name for a stage, and a message.
fn state(stage: &MoveStage) -> (&'static str, &str) {
    match stage {
        MoveStage::Connecting => ("connecting", ""),
        MoveStage::Sending => ("snapshotting", ""),
        MoveStage::Settling | MoveStage::Announcing | MoveStage::Announced => {
            ("waiting-to-pause", "")
        }
        MoveStage::Offered => ("failover-paused", ""),
        MoveStage::InDoubt => {
            ("failover-paused", "waiting to hear whether the target has taken the slots")
        }
        MoveStage::Given => ("failover-granted", ""),
        MoveStage::Receiving => ("receiving-snapshot", ""),
        MoveStage::Flushing => ("failover-requested", "securing the data"),
        MoveStage::Taking => ("failover-requested", "securing the decision"),
        MoveStage::Taken | MoveStage::Kept | MoveStage::Succeeded => ("success", ""),
        MoveStage::Cancelled => ("cancelled", ""),
        MoveStage::Dropping(why) | MoveStage::Revoking(why) | MoveStage::Failed(why) => {
            ("failed", why)
        }
    }
}

/// SLOTMOVE IMPORT version name source slots bytes [EVICT]
///
/// It only records the request and ends the connection's commands. `migration/` then takes the
/// socket over, and replies.
fn import(ctx: &mut NodeCtx, args: Args) -> Result {
    if !args.is(2, STREAM_VERSION) {
        return Err(Error::new(format!(
            "only version {STREAM_VERSION} of the stream is known here"
        )));
    }
    let (id, source, slots) = parse_move(args.from(3))?;
    let bytes = args.count(6, 0, "the size must not be negative")? as u64;
    let may_evict = args.is(7, "EVICT");
    if args.len() != 7 + usize::from(may_evict) {
        return Err(Error::Syntax);
    }
    ctx.session.kind =
        ClientKind::SlotImport(Box::new(ImportRequest { id, source, slots, bytes, may_evict }));
    ctx.session.output.ends_requests = true;
    Ok(())
}

/// SLOTMOVE OUTCOME name source slots
fn outcome(ctx: &mut NodeCtx, args: Args) -> Result {
    let (id, asker, slots) = parse_move(args.from(2))?;
    let verdict =
        ctx.node.cluster.change(|cluster| cluster.answer_outcome_query(id, asker, &slots));
    ctx.reply.status(verdict.map_or("UNDECIDED", MoveOutcome::word));
    Ok(())
}

/// Parses the arguments `name source slots`, which identify a move.
fn parse_move(args: Args) -> Result<(SlotMoveId, NodeId, SlotSet)> {
    let slots = str::from_utf8(&args[2]).ok().and_then(|text| SlotSet::parse(text, ','));
    match (SlotMoveId::parse(&args[0]), NodeId::parse(&args[1]), slots) {
        (Some(id), Some(source), Some(slots)) => Ok((id, source, slots)),
        _ => Err(Error::new("expected a move's name, a node's id and ranges of slots")),
    }
}
