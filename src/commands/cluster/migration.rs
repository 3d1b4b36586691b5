//! CLUSTER MIGRATION, which is Redis's spelling of whole-slot moves.
//!
//! Redis starts a move at its target, and Evenkeel at its source. So the target passes the request
//! on, as CLUSTER MIGRATESLOTS.

use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::manage::slots_in_ranges;
use crate::clients::Wait;
use crate::cluster::{AdminError, Cluster, MoveStage, NodeId, Peers, SlotMove, SlotMoveId};
use crate::commands::fields::{integer_field, text_field};
use crate::dispatch::{Command, NodeCtx};
use crate::resp::{Arg, Args, Error, Flags, Reply, Result};
use crate::slot::{SlotRanges, SlotSet};

/// How long the source may take to answer. It first connects to this node in turn.
const SOURCE_TIMEOUT: Duration = Duration::from_secs(30);
/// The reason with which a move fails when it is cancelled on its target.
const CANCELLED: &str = "it was cancelled on the target";

pub fn command() -> Command {
    Command::on_node("cluster|migration", -4, migration)
        .flags(Flags::ADMIN | Flags::NO_ASYNC_LOADING)
        .doc(
            "<IMPORT <first last>... | CANCEL <ID task-id | ALL> | STATUS <ID task-id | ALL>>",
            "Begins to move whole slots to this node, or cancels or lists such moves.",
        )
}

/// CLUSTER MIGRATION <IMPORT ... | CANCEL ... | STATUS ...>
fn migration(ctx: &mut NodeCtx, args: Args) -> Result {
    if args.is(2, "IMPORT") {
        import(ctx, args)
    } else if args.is(2, "CANCEL") {
        cancel(ctx, args)
    } else if args.is(2, "STATUS") {
        status(ctx, args)
    } else {
        Err(Error::new("unknown argument"))
    }
}

/// CLUSTER MIGRATION IMPORT <first last>...
fn import(ctx: &mut NodeCtx, args: Args) -> Result {
    let mut slots = SlotSet::default();
    for slot in slots_in_ranges(args.from(1))? {
        if !slots.insert(slot) {
            return Err(AdminError::SlotRepeated(slot).into());
        }
    }
    if ctx.nested {
        return Err(Error::new("an import cannot begin inside a transaction or a script"));
    }
    let source = find_source(&ctx.node.cluster.view(), &slots)?;
    let peers = ctx.node.peers.clone();
    let mut reply = Reply::new(ctx.reply.protocol);
    ctx.session.wait = Wait::for_reply(async move {
        let begun = ask_for_slots(&peers, source, &slots).await;
        let id = begun.map_err(|why| {
            Error::new(format!("the source {source} has not begun the move: {why}"))
        })?;
        reply.bulk(id.to_string());
        Ok(reply)
    });
    Ok(())
}

/// Returns the node from which this one can import all the slots.
fn find_source(cluster: &Cluster, slots: &SlotSet) -> Result<NodeId> {
    if cluster.me().is_replica() {
        return Err(AdminError::MoveOnReplica.into());
    }
    let mut source = None;
    for slot in slots.iter() {
        let owner = cluster.owner(slot).map(|node| node.id);
        let owner = owner.ok_or_else(|| Error::new(format!("slot has no owner: {slot}")))?;
        if *source.get_or_insert(owner) != owner {
            return Err(Error::new("slots belong to different source nodes"));
        }
    }
    let source = source.expect("the arity asks for a range");
    if source == cluster.me().id {
        return Err(Error::new("this node is already the owner of the slot range"));
    }
    for (first, last) in slots.ranges().map(RangeInclusive::into_inner) {
        if first.through(last).any(|slot| cluster.is_receiving(slot)) {
            let text = format!("overlapping import exists for slot range: {first}-{last}");
            return Err(Error::new(text));
        }
    }
    Ok(source)
}

/// Asks the source to move the slots here. Returns the move's id, or the reason why there is none.
async fn ask_for_slots(
    peers: &Peers,
    source: NodeId,
    slots: &SlotSet,
) -> std::result::Result<SlotMoveId, String> {
    let earlier = latest_import(&peers.cluster.view(), slots);
    let me = peers.cluster.view().me().id.to_string();
    let mut request: Vec<Arg> = vec!["CLUSTER".into(), "MIGRATESLOTS".into(), "SLOTSRANGE".into()];
    for range in slots.ranges() {
        request.extend([range.start(), range.end()].map(|slot| Arg::from(slot.index() as u64)));
    }
    request.extend(["NODE", me.as_str()].map(Arg::from));
    let ask = async { peers.connect_to_member(source, SOURCE_TIMEOUT).await?.call(&request).await };
    ask.await.map_err(|error| error.to_string())??;
    // An Evenkeel source answers only once this node has accepted the move.
    let id = latest_import(&peers.cluster.view(), slots).filter(|&id| Some(id) != earlier);
    id.ok_or_else(|| "it is not an Evenkeel node".into())
}

/// Returns the id of the newest import of just these slots.
fn latest_import(cluster: &Cluster, slots: &SlotSet) -> Option<SlotMoveId> {
    let mut imports = cluster.all_slot_moves().into_iter().filter(|slot_move| !slot_move.is_export);
    imports.find(|import| SlotSet::from(&import.slots) == *slots).map(|import| import.id)
}

/// Parses `<ID task-id | ALL>` into a test of a move's id.
fn parse_selection(args: Args) -> Result<impl Fn(SlotMoveId) -> bool> {
    let is_all = args.is(3, "ALL");
    if !is_all && !args.is(3, "ID") {
        return Err(Error::new("unknown argument"));
    }
    if args.len() != if is_all { 4 } else { 5 } {
        return Err(Error::Arity);
    }
    let named = args.get(4).and_then(SlotMoveId::parse);
    Ok(move |id| is_all || Some(id) == named)
}

/// CLUSTER MIGRATION CANCEL <ID task-id | ALL>
///
/// It counts the moves that it has cancelled. For one that is being handed over it is too late.
fn cancel(ctx: &mut NodeCtx, args: Args) -> Result {
    let is_selected = parse_selection(args)?;
    let count = ctx.node.cluster.change(|cluster| {
        let mut count = 0;
        for SlotMove { id, stage, .. } in cluster.active_slot_moves().to_vec() {
            if !is_selected(id) {
                continue;
            }
            if stage == MoveStage::Receiving {
                cluster.abandon_slot_move(id, CANCELLED.into());
                count += 1;
            } else if cluster.cancel_exports(|export| export == id) {
                count += 1;
            }
        }
        count
    });
    ctx.reply.integer(count);
    Ok(())
}

/// CLUSTER MIGRATION STATUS <ID task-id | ALL>
fn status(ctx: &mut NodeCtx, args: Args) -> Result {
    let is_selected = parse_selection(args)?;
    let cluster = ctx.node.cluster.view();
    let mut moves = cluster.all_slot_moves();
    moves.retain(|slot_move| is_selected(slot_move.id));
    ctx.reply.array(moves.len());
    for slot_move in &moves {
        write_task(ctx.reply, cluster.me().id, slot_move);
    }
    Ok(())
}

/// Writes one move with Redis's fields.
fn write_task(reply: &mut Reply, me: NodeId, slot_move: &SlotMove<SlotRanges>) {
    let SlotMove { id, is_export, partner, slots, stage, created, updated, stats, .. } = slot_move;
    let (operation, source, target) =
        if *is_export { ("migrate", me, *partner) } else { ("import", *partner, me) };
    let state = state(stage);
    let has_ended = matches!(state, "completed" | "canceled" | "failed");
    reply.map(12);
    text_field(reply, "id", id.to_string());
    text_field(reply, "slots", SlotSet::from(slots).format_ranges(' '));
    text_field(reply, "source", source.to_string());
    text_field(reply, "dest", target.to_string());
    text_field(reply, "operation", operation);
    text_field(reply, "state", state);
    text_field(reply, "last_error", stage.failure().unwrap_or_default());
    // A move that has failed is not tried again.
    integer_field(reply, "retries", 0);
    integer_field(reply, "create_time", created.0);
    integer_field(reply, "start_time", created.0);
    integer_field(reply, "end_time", if has_ended { updated.0 as i64 } else { -1 });
    integer_field(reply, "write_pause_ms", stats.pause_micros.load(Relaxed) / 1000);
}

/// Returns Redis's nearest name for a stage.
fn state(stage: &MoveStage) -> &'static str {
    match stage {
        MoveStage::Connecting => "connecting",
        MoveStage::Sending => "send-stream",
        MoveStage::Settling | MoveStage::Announcing | MoveStage::Announced => "handoff-prep",
        MoveStage::Offered | MoveStage::InDoubt | MoveStage::Given => "handoff",
        MoveStage::Receiving => "wait-stream-eof",
        MoveStage::Flushing | MoveStage::Taking => "takeover",
        MoveStage::Taken | MoveStage::Kept | MoveStage::Succeeded => "completed",
        MoveStage::Cancelled => "canceled",
        _ if stage.failure() == Some(CANCELLED) => "canceled",
        MoveStage::Dropping(_) | MoveStage::Revoking(_) | MoveStage::Failed(_) => "failed",
    }
}
