//! KEYS, SCAN and RANDOMKEY, which go through the slots one at a time.

use crate::command::context::NodeCtx;
use crate::command::error::{Error, Result};
use crate::command::parse::Parse;
use crate::command::spec::{Categories, Command, Flags};
use crate::glob;
use crate::resp::{Args, Reply};
use crate::slot::Slot;
use crate::value::{CURSOR_BITS, Entry};
use crate::worker::{step_aside, step_aside_if};

/// Looking at more keys than this would be felt by the worker's other connections.
const QUICK_KEYS: usize = 5000;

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

struct Search<'a> {
    pattern: &'a [u8],
    type_name: Option<&'a [u8]>,
    count: usize,
}

fn keys(ctx: &mut NodeCtx, args: Args) -> Result {
    let (_, found) =
        search(ctx, 0, Search { pattern: &args[1], type_name: None, count: usize::MAX });
    write_keys(ctx.reply, found);
    Ok(())
}

fn scan(ctx: &mut NodeCtx, args: Args) -> Result {
    let cursor = str::from_utf8(&args[1]).ok().and_then(|text| text.parse::<i128>().ok());
    let cursor = cursor.filter(|cursor| cursor.unsigned_abs() <= u64::MAX.into());
    let cursor = cursor.ok_or(Error::new("invalid cursor"))? as u64;
    let mut wanted = Search { pattern: b"*", type_name: None, count: 10 };
    for position in (2..args.len()).step_by(2) {
        let value = args.required(position + 1)?;
        if args.is(position, "COUNT") {
            let count = usize::try_from(args.integer(position + 1)?);
            wanted.count = count.ok().filter(|&count| count > 0).ok_or(Error::Syntax)?;
        } else if args.choice(position, &[("MATCH", true), ("TYPE", false)])? {
            wanted.pattern = value;
        } else {
            wanted.type_name = Some(value);
        }
    }
    let (next, found) = search(ctx, cursor, wanted);
    ctx.reply.array(2);
    ctx.reply.bulk(next.to_string());
    write_keys(ctx.reply, found);
    Ok(())
}

/// A cursor is a slot followed by a place in its table, 52 bits in all. Each slot is locked just
/// long enough to take a frozen view.
fn search(ctx: &mut NodeCtx, cursor: u64, search: Search) -> (u64, Vec<Entry>) {
    let (store, now, mut found) = (&ctx.server.store, ctx.locks.now(), Vec::new());
    let Some(first) = Slot::new(cursor >> CURSOR_BITS) else { return (0, found) };
    let cursor_at = |slot: Slot, place: u64| (slot.index() as u64) << CURSOR_BITS | place;
    let is_wanted = |entry: &Entry| {
        !entry.is_expired(now)
            && glob::matches(search.pattern, entry.key())
            && search
                .type_name
                .is_none_or(|name| name.eq_ignore_ascii_case(entry.type_name().as_bytes()))
    };
    let slow = search.count > QUICK_KEYS && store.totals().keys > QUICK_KEYS as u64;
    let next = step_aside_if(slow, || {
        let mut budget = search.count;
        for slot in Slot::all().skip(first.index()).filter(|&slot| store.slot_totals(slot).keys > 0)
        {
            if budget == 0 {
                return cursor_at(slot, 0);
            }
            let place = if slot == first { cursor % (1 << CURSOR_BITS) } else { 0 };
            let view = ctx.locks.with(slot, |db| db.table().clone());
            let rest = view.scan(place, budget, |entry| {
                budget = budget.saturating_sub(1);
                found.extend(is_wanted(entry).then(|| entry.clone()));
            });
            if let Some(place) = rest {
                return cursor_at(slot, place);
            }
        }
        0
    });
    (next, found)
}

fn write_keys(reply: &mut Reply, entries: Vec<Entry>) {
    reply.array(entries.len());
    reply.stream_items(entries, |reply, entry| reply.bulk(entry.key()));
}

fn randomkey(ctx: &mut NodeCtx, _: Args) -> Result {
    // Each failed try removes expired keys, so the tries come to an end.
    let key = try_random_key(ctx).unwrap_or_else(|| {
        step_aside(|| std::iter::repeat_with(|| try_random_key(ctx)).flatten().next().flatten())
    });
    match key {
        Some(key) => ctx.reply.bulk(key),
        None => ctx.reply.null(),
    }
    Ok(())
}

/// `None` if the slot that it picked gave only expired keys.
fn try_random_key(ctx: &mut NodeCtx) -> Option<Option<Vec<u8>>> {
    let store = &ctx.server.store;
    let mut rank = match store.totals().keys {
        0 => return Some(None),
        keys => fastrand::u64(..keys),
    };
    let slot = Slot::all().find(|&slot| {
        let left = rank.checked_sub(store.slot_totals(slot).keys);
        left.map(|left| rank = left).is_none()
    })?;
    ctx.locks.with(slot, |db| {
        let live = (0..64).find_map(|_| db.table().random().filter(|entry| db.is_live(entry)));
        let key = live.map(|entry| Some(entry.key().to_vec()));
        db.end_command();
        key
    })
}
