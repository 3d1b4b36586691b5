//! Valkey's CLUSTERSCAN, a SCAN whose cursor leads a client through all the shards.
//!
//! A cursor is `fingerprint-{tag}-position`. The hash tag names the slot, so clients route the
//! cursor as they would a key. The position is a place in that slot's table, whose order differs
//! from process to process. So a node that meets another's fingerprint starts the slot again.

use super::slot_at;
use crate::commands::common::large_replies::KeyList;
use crate::commands::common::scan::ScanOptions;
use crate::commands::keys::scan::scan_slots;
use crate::dispatch::route::{self, RouteContext};
use crate::dispatch::{Command, NodeCtx};
use crate::resp::{Args, Categories, Error, Flags, OwnedArgs, Result, shown};
use crate::slot::Slot;
use crate::store::{Route, Store};
use crate::value::{CURSOR_BITS, hash_key};

const TYPE_NAMES: [&str; 6] = ["string", "list", "set", "zset", "hash", "stream"];

pub fn command() -> Command {
    Command::on_node("clusterscan", -2, clusterscan)
        .flags(Flags::READONLY)
        .categories(Categories::KEYSPACE)
        .routed_by(1)
        .tips("nondeterministic_output request_policy:special response_policy:special")
        .doc(
            "cursor [MATCH pattern] [COUNT count] [TYPE type] [SLOT slot]",
            "Lists the whole cluster's keys, some at a time.",
        )
}

/// A place in the cluster's keys.
#[derive(Clone, Copy)]
struct Cursor {
    slot: Slot,
    /// The cursor into the slot's table on this node.
    position: u64,
}

/// CLUSTERSCAN cursor [MATCH pattern] [COUNT count] [TYPE type] [SLOT slot]
fn clusterscan(ctx: &mut NodeCtx, args: Args) -> Result {
    let (options, named_slot) = parse_options(args.from(2))?;
    let pattern_slot = Slot::of_pattern(options.pattern.source());
    let only_slot = named_slot.or(pattern_slot);
    let cursor = if args.is(1, "0") { None } else { Some(Cursor::parse(&args[1])?) };
    if let (Some(cursor), Some(slot)) = (cursor, named_slot)
        && cursor.slot != slot
    {
        return Err(Error::new("Cursor slot mismatch with SLOT argument"));
    }
    let first = only_slot.unwrap_or(Slot::FIRST);
    let (next, found) = match cursor {
        _ if pattern_slot.is_some_and(|slot| slot != first) => (None, KeyList::default()),
        Some(cursor) if only_slot.is_some_and(|slot| cursor.slot > slot) => {
            (None, KeyList::default())
        }
        Some(cursor) if cursor.slot >= first => scan(ctx, cursor, only_slot.is_some(), options)?,
        // Any node may be asked to begin, so it only says where.
        _ => (Some(Cursor::start_of(first)), KeyList::default()),
    };
    ctx.reply.array(2);
    ctx.reply.bulk(next.map_or("0".into(), Cursor::text));
    found.write(ctx.reply);
    Ok(())
}

/// Parses SCAN's options, and SLOT.
fn parse_options(args: Args) -> Result<(ScanOptions, Option<Slot>)> {
    let mut slot = None;
    let mut others = OwnedArgs::default();
    for position in (0..args.len()).step_by(2) {
        if position + 1 == args.len() {
            return Err(Error::Syntax);
        }
        if !args.is(position, "SLOT") {
            others.push(args.paged(position));
            others.push(args.paged(position + 1));
        } else if slot.replace(slot_at(args, position + 1)?).is_some() {
            return Err(Error::new("SLOT option can only be specified once"));
        }
    }
    let options = ScanOptions::parse(others.args(), true)?;
    if let Some(name) = &options.type_name
        && !TYPE_NAMES.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
    {
        return Err(Error::new(format!("unknown type name '{}'", shown(name))));
    }
    Ok((options, slot))
}

/// Scans from `cursor` on, up to the next slot that is elsewhere. Returns the next cursor, unless
/// the scan is over, and the matches.
fn scan(
    ctx: &mut NodeCtx,
    cursor: Cursor,
    is_one_slot: bool,
    options: ScanOptions,
) -> Result<(Option<Cursor>, KeyList)> {
    check_route(ctx, cursor.slot)?;
    let last = if is_one_slot { cursor.slot } else { end_of_own_range(ctx, cursor.slot) };
    let from = (cursor.slot.index() as u64) << CURSOR_BITS | cursor.position;
    let (next, found) = scan_slots(ctx, from, last, options)?;
    let (reached, next) = match Slot::new(next >> CURSOR_BITS) {
        Some(slot) if next != 0 => {
            (slot, Some(Cursor { slot, position: next % (1 << CURSOR_BITS) }))
        }
        _ if is_one_slot => (last, None),
        _ => (last, Slot::new(last.index() + 1).map(Cursor::start_of)),
    };
    // A slot that has left meanwhile may have looked empty, so the client is sent after it.
    let store = &ctx.node.store;
    let moved = cursor.slot.through(reached).find(|&slot| !is_here(store, slot));
    Ok((moved.map(Cursor::start_of).or(next), found))
}

/// Redirects the client unless this node serves the slot.
fn check_route(ctx: &mut NodeCtx, slot: Slot) -> Result {
    let routing = RouteContext::new(ctx.session, ctx.command.flags);
    match ctx.with_slot(slot, |db| route::check_redirection(db, std::iter::empty(), routing))? {
        Err(Error::Wait(_)) if ctx.nested => Err(Error::TryAgain),
        routed => routed,
    }
}

/// Returns the last of the shard's slots that follow `first` without a gap.
fn end_of_own_range(ctx: &NodeCtx, first: Slot) -> Slot {
    let cluster = ctx.node.cluster.view();
    let range = cluster.shard_slots().ranges().find(|range| range.contains(&first));
    range.map_or(first, |range| *range.end())
}

/// Returns whether this node has the slot's keys, as its owner or as a replica.
fn is_here(store: &Store, slot: Slot) -> bool {
    store.is_owned_and_up(slot)
        || matches!(
            store.route(slot),
            Route::Owned | Route::Migrating { .. } | Route::Replicated { .. }
        )
}

impl Cursor {
    fn start_of(slot: Slot) -> Cursor {
        Cursor { slot, position: 0 }
    }

    fn parse(text: &[u8]) -> Result<Cursor> {
        let parts = str::from_utf8(text).ok().and_then(|text| {
            let (given_fingerprint, rest) = text.split_once("-{")?;
            let (_tag, position) = rest.split_once("}-")?;
            Some((given_fingerprint, position.parse::<u64>().ok()?))
        });
        let (given_fingerprint, position) = parts.ok_or(Error::new("Invalid cursor"))?;
        let slot = Slot::of_key(text);
        if given_fingerprint != fingerprint() {
            return Ok(Cursor::start_of(slot));
        }
        Ok(Cursor { slot, position: position % (1 << CURSOR_BITS) })
    }

    fn text(self) -> String {
        let tag = self.slot.shortest_tag();
        match self.position {
            0 => format!("0-{{{tag}}}-0"),
            position => format!("{}-{{{tag}}}-{position}", fingerprint()),
        }
    }
}

/// Returns a name for the order of this process's tables.
fn fingerprint() -> String {
    format!("{:08x}", hash_key(b"clusterscan") as u32)
}
