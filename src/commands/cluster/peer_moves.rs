//! The commands by which Redis and Valkey replicate their own whole-slot moves. A node follows such
//! a move as a replica, and cannot be its source or its target.

use super::manage::slots_in_ranges;
use super::slot_moves::slot_ranges;
use crate::cluster::AdminError;
use crate::dispatch::{Command, NodeCtx};
use crate::rdb::{Family, PeerImport};
use crate::resp::{Arg, Args, Categories, Error, Flags, Group, Parse, Result};
use crate::slot::SlotSet;
use crate::store::Store;

pub fn syncslots_command() -> Command {
    Command::on_node("cluster|syncslots", -3, syncslots)
        .flags(Flags::ADMIN | Flags::MAY_WRITE | Flags::NOSCRIPT | Flags::NO_ASYNC_LOADING)
        .doc("step [argument...]", "Is how Redis and Valkey tell a replica of a whole-slot move.")
}

pub fn trimslots_command() -> Command {
    Command::on_node("trimslots", -5, trimslots)
        .flags(Flags::WRITE)
        .categories(Categories::KEYSPACE | Categories::DANGEROUS)
        .in_group(Group::Server)
        .doc("RANGES count <first last>...", "Deletes the keys of slots that are not served here.")
}

/// CLUSTER SYNCSLOTS step [argument...]
///
/// Both families pass on all that the source says to the target, but only the start and the end of a
/// move concern a replica.
fn syncslots(ctx: &mut NodeCtx, args: Args) -> Result {
    if !ctx.locks.is_replaying() {
        return Err(Error::new(
            "Evenkeel takes no part in the whole-slot moves of Redis and Valkey. Move the slots key \
             by key, as 'evenkeel rebalance' does between different servers",
        ));
    }
    ctx.lock_node()?;
    let store = &ctx.node.store;
    if args.is(2, "ESTABLISH") {
        let name = args.required(position_of(args, "NAME")? + 1)?.into();
        let slots = slot_ranges(args, &mut position_of(args, "SLOTSRANGE")?)?;
        store.begin_peer_import(PeerImport { family: Family::Valkey, name, slots });
    } else if args.is(2, "FINISH") {
        let name = args.required(position_of(args, "NAME")? + 1)?;
        store.end_peer_imports(|import| import.name == name);
    } else if args.is(2, "CONF")
        && let Ok(position) = position_of(args, "ASM-TASK")
    {
        follow_task(store, args.required(position + 1)?);
    } else {
        ctx.reply.ok();
        return Ok(());
    }
    // The append-only file has the move's keys, so it must have its start and its end too.
    ctx.propagate(&args.iter().map(Arg::from).collect::<Vec<_>>());
    ctx.reply.ok();
    Ok(())
}

fn position_of(args: Args, keyword: &str) -> Result<usize> {
    (3..args.len()).find(|&position| args.is(position, keyword)).ok_or(Error::Syntax)
}

/// Applies the state of Redis's task. It has only one at a time, so any earlier one has ended.
fn follow_task(store: &Store, task: &[u8]) {
    store.end_peer_imports(|import| import.family == Family::Redis);
    if let Some((import, false)) = PeerImport::parse_task(task) {
        store.begin_peer_import(import);
    }
}

/// TRIMSLOTS RANGES count <first last>...
fn trimslots(ctx: &mut NodeCtx, args: Args) -> Result {
    if !args.is(1, "RANGES") {
        return Err(Error::new("missing ranges argument"));
    }
    if args.integer(2)?.checked_mul(2) != Some(args.len() as i64 - 3) {
        return Err(Error::new("invalid number of ranges"));
    }
    let mut slots = SlotSet::default();
    for slot in slots_in_ranges(args.from(1))? {
        if !slots.insert(slot) {
            return Err(AdminError::SlotRepeated(slot).into());
        }
    }
    ctx.lock_node()?;
    for slot in slots.iter() {
        ctx.with_slot_blocking(slot, |_| ())?;
        // A slot that is being moved here counts as served, or its move would lose keys.
        let is_served =
            || !ctx.node.store.route(slot).is_away() || ctx.node.cluster.view().is_receiving(slot);
        if !ctx.locks.is_replaying() && is_served() {
            return Err(Error::new(format!("the slot {slot} is served by this node")));
        }
    }
    for slot in slots.iter() {
        // The deletions are propagated as UNLINK, which every replica knows.
        ctx.change_slot(slot, |db| {
            db.discard_keys(None);
            db.propagate_discards();
        });
    }
    ctx.reply.ok();
    Ok(())
}
