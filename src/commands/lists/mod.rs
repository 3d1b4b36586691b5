//! The list commands.

mod push_pop;

use std::ops::Range;

use either::Either;

use super::common::index_range;
use super::common::large_replies::{self, STEP_ELEMENTS};
use crate::dispatch::{Command, Ctx, QUICK_ELEMENTS, SlotHandler, is_slow};
use crate::resp::{Args, Error, Flags, Group, Parse, Reply, Result};
use crate::store::EventClass;
use crate::util::worker::block_in_place_if;
use crate::value::{Item, List};

/// Searching a longer list would hold up the worker's other connections.
const QUICK_SEARCH_ELEMENTS: usize = 100_000;
/// The same limit in bytes, for searching a list or removing a range of it.
const QUICK_LIST_BYTES: usize = 16 << 20;

pub fn commands() -> Vec<Command> {
    let reading = |name, arity, handler: SlotHandler, key_flags| {
        Command::on_slot(name, arity, handler).flags(Flags::READONLY).key(1, key_flags)
    };
    let writing = |name, arity, handler: SlotHandler, key_flags| {
        Command::on_slot(name, arity, handler).flags(Flags::WRITE).key(1, key_flags)
    };
    let in_this_file = [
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
    Group::List.of(in_this_file.into_iter().chain(push_pop::commands()))
}

/// Writes an array of the elements in `range`.
fn write_range(reply: &mut Reply, list: &List, range: Range<usize>, reversed: bool) {
    reply.array(range.len());
    write_elements(reply, list, range, reversed);
}

/// Writes the one element in `range`, or null if the range is empty.
fn write_one(reply: &mut Reply, list: &List, range: Range<usize>) {
    let Some(element) = range.clone().next().and_then(|index| list.get(index)) else {
        return reply.null();
    };
    if reply.attempt(|reply| reply.bulk(element.bytes())).is_err() {
        write_elements(reply, list, range, false)
    }
}

/// Writes the elements in `range`, and streams them if they are many or large. The frozen view has
/// only the chunks in `range`, so that a pop need not copy the list's directory of chunks.
fn write_elements(reply: &mut Reply, list: &List, range: Range<usize>, reversed: bool) {
    let write_now = |reply: &mut Reply| {
        in_direction(list.range(range.clone()), reversed)
            .for_each(|element| reply.bulk(element.bytes()))
    };
    if range.len() <= STEP_ELEMENTS && reply.attempt(write_now).is_ok() {
        return;
    }
    let slices = list.slices(range);
    let sizes = slices.iter().map(|slice| slice.packed_bytes());
    let bytes = sizes.clone().sum();
    let has_huge = sizes.clone().any(|size| is_slow(1, size));
    let mut slices = in_direction(slices.into_iter(), reversed);
    let more = move |reply: &mut Reply| {
        let Some(slice) = slices.next() else { return false };
        block_in_place_if(is_slow(1, slice.packed_bytes()), || {
            in_direction(slice.iter(), reversed).for_each(|element| reply.bulk(element.bytes()));
        });
        true
    };
    if has_huge { reply.stream_later(bytes, more) } else { reply.stream(bytes, more) }
}

/// Returns whether it is slow to find `matches` elements that equal `wanted`. In a long list it is
/// not if they are near the end at which the search starts, as they are in a queue.
fn is_slow_to_search(list: &List, wanted: &[u8], matches: usize, from_tail: bool) -> bool {
    if list.len() <= QUICK_SEARCH_ELEMENTS && list.heap_bytes() <= QUICK_LIST_BYTES {
        return false;
    }
    let wanted = Item::packed(wanted);
    let nearest = in_direction(list.iter(), from_tail).take(QUICK_ELEMENTS);
    nearest.filter(|element| *element == wanted).take(matches).count() < matches
}

/// Returns whether removing a range of `count` elements is slow. Whole chunks are dropped at once,
/// so only the bytes count, and not the number of elements.
fn is_slow_to_remove(list: &List, count: usize) -> bool {
    large_replies::estimate_bytes(list, count, list.len()) > QUICK_LIST_BYTES
}

fn in_direction<I: DoubleEndedIterator>(items: I, reversed: bool) -> impl Iterator<Item = I::Item> {
    if reversed { Either::Left(items.rev()) } else { Either::Right(items) }
}

/// LLEN key
fn llen(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.integer(ctx.db.read_as::<List>(&args[1])?.map_or(0, List::len));
    Ok(())
}

/// Returns the range of just the element at `index`, if there is one.
fn range_at(list: &List, index: i64) -> Option<Range<usize>> {
    let range = index_range(index, index, list.len());
    if range.is_empty() { None } else { Some(range) }
}

/// LINDEX key index
fn lindex(ctx: &mut Ctx, args: Args) -> Result {
    match ctx.db.read_as::<List>(&args[1])? {
        Some(list) => {
            let range = range_at(list, args.integer(2)?).unwrap_or(0..0);
            write_one(ctx.reply, list, range);
        }
        None => ctx.reply.null(),
    }
    Ok(())
}

/// LRANGE key start stop
fn lrange(ctx: &mut Ctx, args: Args) -> Result {
    let (start, stop) = (args.integer(2)?, args.integer(3)?);
    match ctx.db.read_as::<List>(&args[1])? {
        Some(list) => write_range(ctx.reply, list, index_range(start, stop, list.len()), false),
        None => ctx.reply.array(0),
    }
    Ok(())
}

/// LPOS key element [RANK rank] [COUNT matches] [MAXLEN length]
fn lpos(ctx: &mut Ctx, args: Args) -> Result {
    let mut rank = 1;
    let mut count = None;
    let mut max_len = 0;
    for position in (3..args.len()).step_by(2) {
        if args.is(position, "RANK") {
            rank = args.integer_within(position + 1, -i64::MAX..=i64::MAX)?;
            if rank == 0 {
                return Err(Error::new(
                    "RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative \
                     to start from the end of the list",
                ));
            }
        } else if args.is(position, "COUNT") {
            count = Some(args.count(position + 1, 0, "COUNT can't be negative")?);
        } else if args.is(position, "MAXLEN") {
            max_len = args.count(position + 1, 0, "MAXLEN can't be negative")?;
        } else {
            return Err(Error::Syntax);
        }
    }
    let unlimited_if_zero = |limit| if limit == 0 { usize::MAX } else { limit };
    let skipped = rank.unsigned_abs() as usize - 1;
    let most_matches = count.map_or(1, unlimited_if_zero);
    let search = |list: &List| {
        let wanted = Item::packed(&args[2]);
        let examined = in_direction(0..list.len(), rank < 0)
            .zip(in_direction(list.iter(), rank < 0))
            .take(unlimited_if_zero(max_len));
        let matches = examined.filter(|(_, element)| *element == wanted).map(|(index, _)| index);
        matches.skip(skipped).take(most_matches).collect::<Vec<_>>()
    };
    let list = ctx.db.read_as::<List>(&args[1])?;
    if let Some(list) = list
        && unlimited_if_zero(max_len) > QUICK_SEARCH_ELEMENTS
        && is_slow_to_search(list, &args[2], most_matches.saturating_add(skipped), rank < 0)
    {
        ctx.path.slow_read(most_matches.min(list.len()) * size_of::<usize>())?;
    }
    let indexes = list.map(search).unwrap_or_default();
    match count {
        Some(_) => ctx.reply.array(indexes.len()),
        None if indexes.is_empty() => ctx.reply.null(),
        None => {}
    }
    indexes.into_iter().for_each(|index| ctx.reply.integer(index));
    Ok(())
}

/// LSET key index element
fn lset(ctx: &mut Ctx, args: Args) -> Result {
    let list = ctx.db.peek_as::<List>(&args[1])?.ok_or(Error::NoSuchKey)?;
    let range = range_at(list, args.integer(2)?).ok_or(Error::new("index out of range"))?;
    ctx.db.edit(&args[1], |list: &mut List| {
        list.remove(range.clone(), ctx.settings.list_limits());
        list.insert(range.start, &args[3], ctx.settings.list_limits());
        ((), Some(EventClass::LIST.event("lset")))
    })?;
    ctx.reply.ok();
    Ok(())
}

/// LINSERT key <BEFORE | AFTER> pivot element
fn linsert(ctx: &mut Ctx, args: Args) -> Result {
    let offset = args.choice(2, &[("BEFORE", 0), ("AFTER", 1)])?;
    let pivot = Item::packed(&args[3]);
    if ctx.db.peek_as(&args[1])?.is_some_and(|list| is_slow_to_search(list, &args[3], 1, false)) {
        ctx.path.slow_write(0)?;
    }
    let answer = ctx.db.edit(&args[1], |list: &mut List| {
        let found = list.iter().position(|element| element == pivot);
        match found {
            Some(index) => {
                list.insert(index + offset, &args[4], ctx.settings.list_limits());
                (list.len() as i64, Some(EventClass::LIST.event("linsert")))
            }
            // The key is missing.
            None if list.len() == 0 => (0, None),
            None => (-1, None),
        }
    })?;
    ctx.reply.integer(answer);
    Ok(())
}

/// LREM key count element
fn lrem(ctx: &mut Ctx, args: Args) -> Result {
    let count = args.integer(2)?;
    let limit = if count == 0 { usize::MAX } else { count.unsigned_abs() as usize };
    if ctx
        .db
        .peek_as(&args[1])?
        .is_some_and(|list| is_slow_to_search(list, &args[3], limit, count < 0))
    {
        ctx.path.slow_write(0)?;
    }
    let removed = ctx.db.edit(&args[1], |list: &mut List| {
        let removed = list.remove_equal(&args[3], limit, count < 0, ctx.settings.list_limits());
        (removed, EventClass::LIST.event("lrem").when(removed > 0))
    })?;
    ctx.reply.integer(removed);
    Ok(())
}

/// LTRIM key start stop
fn ltrim(ctx: &mut Ctx, args: Args) -> Result {
    let (start, stop) = (args.integer(2)?, args.integer(3)?);
    ctx.db.edit(&args[1], |list: &mut List| {
        let kept = index_range(start, stop, list.len());
        if is_slow_to_remove(list, list.len() - kept.len())
            && let Err(slow) = ctx.path.slow_write(0)
        {
            return (Err(slow), None);
        }
        list.remove(kept.end..list.len(), ctx.settings.list_limits());
        list.remove(0..kept.start, ctx.settings.list_limits());
        // As in Redis, it counts as a change even if it removes nothing.
        (Ok(()), Some(EventClass::LIST.event("ltrim")))
    })??;
    ctx.reply.ok();
    Ok(())
}
