//! The list commands.

mod ends;

use std::ops::Range;

use either::Either;

use super::common::index_range;
use super::common::large_replies::{self, STEP_ELEMENTS};
use crate::dispatch::{Command, Ctx, SlotHandler, is_slow};
use crate::resp::{Args, Error, Flags, Group, Parse, Reply, Result};
use crate::store::EventClass;
use crate::util::worker::block_in_place_if;
use crate::value::{Item, List};

/// Searching a longer list could be felt by the worker's other connections.
const QUICK_SEARCH: usize = 100_000;
/// Nor is a list of more bytes quick to search, or to cut by whole chunks.
const QUICK_LIST_BYTES: usize = 16 << 20;

pub fn commands() -> Vec<Command> {
    let reading = |name, arity, handler: SlotHandler, key_flags| {
        Command::on_slot(name, arity, handler).flags(Flags::READONLY).key(1, key_flags)
    };
    let writing = |name, arity, handler: SlotHandler, key_flags| {
        Command::on_slot(name, arity, handler).flags(Flags::WRITE).key(1, key_flags)
    };
    let own = [
        reading("llen", 2, llen, "RO").flags(Flags::FAST).doc("key", "Counts the elements."),
        reading("lindex", 3, lindex, "RO access").doc("key index", "Returns an element."),
        reading("lrange", 4, lrange, "RO access")
            .doc("key start stop", "Returns a range of elements."),
        reading("lpos", -3, lpos, "RO access").doc(
            "key element [RANK rank] [COUNT matches] [MAXLEN length]",
            "Finds an element's indexes.",
        ),
        writing("lset", 4, lset, "RW update")
            .flags(Flags::DENYOOM)
            .doc("key index element", "Replaces an element."),
        writing("linsert", 5, linsert, "RW insert")
            .flags(Flags::DENYOOM)
            .doc("key <BEFORE | AFTER> pivot element", "Adds an element next to another."),
        writing("lrem", 4, lrem, "RW delete")
            .doc("key count element", "Removes elements equal to one."),
        writing("ltrim", 4, ltrim, "RW delete")
            .doc("key start stop", "Keeps only a range of elements."),
    ];
    Group::List.of(own.into_iter().chain(ends::commands()))
}

/// Writes an array of the elements in `range`.
pub fn write_range(reply: &mut Reply, list: &List, range: Range<usize>, reversed: bool) {
    reply.array(range.len());
    write_elements(reply, list, range, reversed);
}

/// Writes the element at `place`, or null if that is empty.
fn write_one(reply: &mut Reply, list: &List, place: Range<usize>) {
    let Some(element) = place.clone().next().and_then(|index| list.get(index)) else {
        return reply.null();
    };
    if reply.attempt(|reply| reply.bulk(element.bytes())).is_err() {
        write_elements(reply, list, place, false)
    }
}

/// The view is of just the chunks in `range`, so that a pop need not copy the list's directory.
fn write_elements(reply: &mut Reply, list: &List, range: Range<usize>, reversed: bool) {
    let write_now = |reply: &mut Reply| {
        directed(list.range(range.clone()), reversed)
            .for_each(|element| reply.bulk(element.bytes()))
    };
    if range.len() <= STEP_ELEMENTS && reply.attempt(write_now).is_ok() {
        return;
    }
    let pieces = list.slices(range);
    let sizes = pieces.iter().map(|piece| piece.packed_bytes());
    let (bytes, has_huge) = (sizes.clone().sum(), sizes.clone().any(|it| is_slow(1, it)));
    let mut pieces = directed(pieces.into_iter(), reversed);
    let more = move |reply: &mut Reply| {
        let Some(piece) = pieces.next() else { return false };
        block_in_place_if(is_slow(1, piece.packed_bytes()), || {
            directed(piece.iter(), reversed).for_each(|element| reply.bulk(element.bytes()));
        });
        true
    };
    if has_huge { reply.stream_later(bytes, more) } else { reply.stream(bytes, more) }
}

fn is_slow_to_search(list: &List) -> bool {
    list.len() > QUICK_SEARCH || list.heap_bytes() > QUICK_LIST_BYTES
}

/// Whole chunks go at once, so only their number counts.
fn is_slow_to_cut(list: &List, count: usize) -> bool {
    large_replies::share(list, count, list.len()) > QUICK_LIST_BYTES
}

fn directed<I: DoubleEndedIterator>(items: I, reversed: bool) -> impl Iterator<Item = I::Item> {
    if reversed { Either::Left(items.rev()) } else { Either::Right(items) }
}

fn llen(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.integer(ctx.db.get::<List>(&args[1])?.map_or(0, List::len));
    Ok(())
}

/// The place of the one element at `index`, if there is one.
fn place(list: &List, index: i64) -> Option<Range<usize>> {
    Some(index_range(index, index, list.len())).filter(|place| !place.is_empty())
}

fn lindex(ctx: &mut Ctx, args: Args) -> Result {
    match ctx.db.get::<List>(&args[1])? {
        Some(list) => write_one(ctx.reply, list, place(list, args.integer(2)?).unwrap_or(0..0)),
        None => ctx.reply.null(),
    }
    Ok(())
}

fn lrange(ctx: &mut Ctx, args: Args) -> Result {
    let (start, stop) = (args.integer(2)?, args.integer(3)?);
    match ctx.db.get::<List>(&args[1])? {
        Some(list) => write_range(ctx.reply, list, index_range(start, stop, list.len()), false),
        None => ctx.reply.array(0),
    }
    Ok(())
}

fn lpos(ctx: &mut Ctx, args: Args) -> Result {
    let (mut rank, mut count, mut max_len) = (1, None, 0);
    for position in (3..args.len()).step_by(2) {
        if args.is(position, "RANK") {
            rank = args.integer_within(position + 1, -i64::MAX..=i64::MAX)?;
            if rank == 0 {
                return Err(Error::new(
                    "RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative \
                     to start from the end of the list",
                ));
            }
        } else if args.choice(position, &[("COUNT", true), ("MAXLEN", false)])? {
            count = Some(args.count(position + 1, 0, "COUNT can't be negative")?);
        } else {
            max_len = args.count(position + 1, 0, "MAXLEN can't be negative")?;
        }
    }
    let unless_zero = |limit| if limit == 0 { usize::MAX } else { limit };
    let search = |list: &List| {
        let wanted = Item::packed(&args[2]);
        let examined = directed(0..list.len(), rank < 0)
            .zip(directed(list.iter(), rank < 0))
            .take(unless_zero(max_len));
        let matches = examined.filter(|(_, element)| *element == wanted).map(|(index, _)| index);
        let matches =
            matches.skip(rank.unsigned_abs() as usize - 1).take(count.map_or(1, unless_zero));
        block_in_place_if(is_slow_to_search(list), || matches.collect::<Vec<_>>())
    };
    let indexes = ctx.db.get::<List>(&args[1])?.map(search).unwrap_or_default();
    match count {
        Some(_) => ctx.reply.array(indexes.len()),
        None if indexes.is_empty() => ctx.reply.null(),
        None => {}
    }
    indexes.into_iter().for_each(|index| ctx.reply.integer(index));
    Ok(())
}

fn lset(ctx: &mut Ctx, args: Args) -> Result {
    let list = ctx.db.peek_at::<List>(&args[1])?.ok_or(Error::NoSuchKey)?;
    let place = place(list, args.integer(2)?).ok_or(Error::new("index out of range"))?;
    ctx.db.edit(&args[1], |list: &mut List| {
        list.remove(place.clone(), ctx.settings.list_limits());
        (
            list.insert(place.start, &args[3], ctx.settings.list_limits()),
            Some(EventClass::LIST.event("lset")),
        )
    })?;
    ctx.reply.ok();
    Ok(())
}

fn linsert(ctx: &mut Ctx, args: Args) -> Result {
    let (offset, pivot) = (args.choice(2, &[("BEFORE", 0), ("AFTER", 1)])?, Item::packed(&args[3]));
    let answer = ctx.db.edit(&args[1], |list: &mut List| {
        match block_in_place_if(is_slow_to_search(list), || {
            list.iter().position(|element| element == pivot)
        }) {
            Some(index) => {
                list.insert(index + offset, &args[4], ctx.settings.list_limits());
                (list.len() as i64, Some(EventClass::LIST.event("linsert")))
            }
            None => (if list.len() == 0 { 0 } else { -1 }, None),
        }
    })?;
    ctx.reply.integer(answer);
    Ok(())
}

fn lrem(ctx: &mut Ctx, args: Args) -> Result {
    let count = args.integer(2)?;
    let most = if count == 0 { usize::MAX } else { count.unsigned_abs() as usize };
    let removed = ctx.db.edit(&args[1], |list: &mut List| {
        let is_slow = is_slow_to_search(list);
        let removed = block_in_place_if(is_slow, || {
            list.remove_equal(&args[3], most, count < 0, ctx.settings.list_limits())
        });
        (removed, EventClass::LIST.event("lrem").when(removed > 0))
    })?;
    ctx.reply.integer(removed);
    Ok(())
}

fn ltrim(ctx: &mut Ctx, args: Args) -> Result {
    let (start, stop) = (args.integer(2)?, args.integer(3)?);
    ctx.db.edit(&args[1], |list: &mut List| {
        let kept = index_range(start, stop, list.len());
        block_in_place_if(is_slow_to_cut(list, list.len() - kept.len()), || {
            list.remove(kept.end..list.len(), ctx.settings.list_limits());
            list.remove(0..kept.start, ctx.settings.list_limits());
        });
        // As in Redis, it counts as a change even if it removes nothing.
        ((), Some(EventClass::LIST.event("ltrim")))
    })?;
    ctx.reply.ok();
    Ok(())
}
