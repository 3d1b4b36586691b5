//! KEYS, SCAN and RANDOMKEY, which go through the slots one at a time.

use crate::commands::common::large_replies::KeyList;
use crate::commands::common::scan::{ScanOptions, parse_cursor, write_page};
use crate::dispatch::{Command, NodeCtx, QUICK_ELEMENTS};
use crate::resp::{Args, Categories, Error, Flags, Result};
use crate::slot::Slot;
use crate::store::NodeState;
use crate::util::glob::Glob;
use crate::util::worker::{block_in_place, block_in_place_if};
use crate::value::{CURSOR_BITS, Entry};

/// The number of times that RANDOMKEY looks for a live key while expired ones cannot be removed.
const RANDOM_TRIES: usize = 100;

pub fn commands() -> [Command; 3] {
    [
        Command::on_node("keys", 2, keys)
            .categories(Categories::DANGEROUS)
            .tips("request_policy:all_shards nondeterministic_output_order")
            .doc("pattern", "Lists this node's keys that match a pattern."),
        Command::on_node("scan", -2, scan)
            .tips("nondeterministic_output request_policy:special response_policy:special")
            .doc(
                "cursor [MATCH pattern] [COUNT count] [TYPE type]",
                "Lists this node's keys, some at a time.",
            ),
        Command::on_node("randomkey", 1, randomkey)
            .tips("request_policy:all_shards response_policy:special nondeterministic_output")
            .doc("", "Returns one of this node's keys at random."),
    ]
    .map(|command| command.flags(Flags::READONLY))
}

/// KEYS pattern
fn keys(ctx: &mut NodeCtx, args: Args) -> Result {
    let options =
        ScanOptions { pattern: Glob::new(&args[1]), count: usize::MAX, ..ScanOptions::default() };
    let (_, found) = scan_slots(ctx, 0, Slot::LAST, options)?;
    found.write(ctx.reply);
    Ok(())
}

/// SCAN cursor [MATCH pattern] [COUNT count] [TYPE type]
fn scan(ctx: &mut NodeCtx, args: Args) -> Result {
    let cursor = parse_cursor(&args[1])?;
    let options = ScanOptions::parse(args.from(2), true)?;
    let (next, found) = scan_slots(ctx, cursor, Slot::LAST, options)?;
    write_page(ctx.reply, next, |reply| found.write(reply));
    Ok(())
}

/// Examines about `options.count` keys from `cursor` on, up to the end of the slot `last`. Returns
/// the next cursor and the matches.
///
/// A cursor is a slot number followed by a cursor into that slot's table, 52 bits in all. Each slot
/// is locked just long enough to take a frozen view.
pub fn scan_slots(
    ctx: &mut NodeCtx,
    cursor: u64,
    last: Slot,
    options: ScanOptions,
) -> Result<(u64, KeyList)> {
    let store = &ctx.node.store;
    let database = ctx.session.modes.database;
    let now = ctx.locks.now();
    let mut found = KeyList::default();
    let Some(first) = Slot::new(cursor >> CURSOR_BITS) else { return Ok((0, found)) };
    let cursor_at =
        |slot: Slot, table_cursor: u64| (slot.index() as u64) << CURSOR_BITS | table_cursor;
    let lists_expired = ctx.session.is_import_source();
    let is_wanted = |entry: &Entry| {
        (lists_expired || !entry.is_expired(now))
            && options.matches(entry.key())
            && options
                .type_name
                .as_ref()
                .is_none_or(|name| name.eq_ignore_ascii_case(entry.type_name().as_bytes()))
    };
    let is_slow = options.count > QUICK_ELEMENTS && store.totals().keys > QUICK_ELEMENTS as u64;
    let _permit = if is_slow {
        ctx.reserve_scratch(
            options.count.min(store.totals().keys as usize) * KeyList::BYTES_PER_KEY,
        )?
    } else {
        None
    };
    let is_keys = options.count == usize::MAX;
    // KEYS starts over after a wait, so it is parked only for the first busy slot.
    let has_waited = ctx.session.wait.held_up().is_some_and(|(reason, _)| reason.lock().is_some());
    let next = block_in_place_if(is_slow, || {
        let mut budget = options.count;
        for slot in
            first.through(last).filter(|&slot| store.slot_totals_in(slot, database).keys > 0)
        {
            if budget == 0 {
                return Ok(cursor_at(slot, 0));
            }
            let table_cursor = if slot == first { cursor % (1 << CURSOR_BITS) } else { 0 };
            let listed = if is_keys && has_waited {
                ctx.with_slot_blocking(slot, |db| db.listed_keys())
            } else {
                ctx.with_slot(slot, |db| db.listed_keys())
            };
            let view = match listed {
                // SCAN returns what it has, and its next call waits for the slot.
                Err(Error::Wait(_)) if !is_keys && budget < options.count => {
                    return Ok(cursor_at(slot, 0));
                }
                listed => listed?,
            };
            let rest = view.scan(table_cursor, budget, |entry| {
                budget = budget.saturating_sub(1);
                if is_wanted(entry) {
                    found.push(entry.key());
                }
            });
            if let Some(table_cursor) = rest {
                return Ok(cursor_at(slot, table_cursor));
            }
        }
        Ok(0)
    });
    next.map(|next| (next, found))
}

/// RANDOMKEY
fn randomkey(ctx: &mut NodeCtx, _: Args) -> Result {
    // Each failed try removes expired keys, so the tries come to an end. On a replica, in import
    // mode or during a pause none are removed, so in the end an expired key is returned, as in Redis.
    let key = try_random_key(ctx, false).unwrap_or_else(|| {
        let store = &ctx.node.store;
        let gives_up =
            |tries| tries >= RANDOM_TRIES && store.state().intersects(NodeState::KEEPS_EXPIRED);
        block_in_place(|| {
            (1..).find_map(|tries| try_random_key(ctx, gives_up(tries))).unwrap_or(Ok(None))
        })
    })?;
    ctx.reply.bulk_or_null(key);
    Ok(())
}

/// Picks a slot with a probability in proportion to its keys, and then a key in it. Returns `None`
/// if it found only expired keys there and should be called again, and `Some(Ok(None))` if the node
/// has no keys.
fn try_random_key(ctx: &mut NodeCtx, allows_expired: bool) -> Option<Result<Option<Vec<u8>>>> {
    let store = &ctx.node.store;
    let database = ctx.session.modes.database;
    let mut rank = match store.totals_in(database).keys {
        0 => return Some(Ok(None)),
        keys => fastrand::u64(..keys),
    };
    let slot = Slot::all().find(|&slot| {
        let keys = store.slot_totals_in(slot, database).keys;
        if rank < keys {
            return true;
        }
        rank -= keys;
        false
    })?;
    let picked = ctx.with_slot(slot, |db| {
        let pick = |_| db.table().random().filter(|entry| allows_expired || db.check_live(entry));
        let key = (0..64).find_map(pick).map(|entry| Some(entry.key().to_vec()));
        db.end_command();
        key
    });
    picked.transpose()
}
