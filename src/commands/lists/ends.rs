//! Pushes, pops and moves, at once or blocking.

use std::ops::Range;

use End::{Left, Right};

use super::{is_slow_to_cut, write_one, write_range};
use crate::clients::Block;
use crate::commands::common::{MultiPop, NOT_POSITIVE, choose_key, deadline_in_seconds};
use crate::dispatch::{Command, Ctx, SlotHandler, is_slow};
use crate::resp::{Args, Error, Flags, Parse, Reply, Result, cmd};
use crate::store::EventClass;
use crate::util::worker::block_in_place_if;
use crate::value::List;

pub fn commands() -> [Command; 14] {
    let (write, growing, blocking) = (Flags::WRITE, Flags::WRITE | Flags::DENYOOM, Flags::BLOCKING);
    let taken = "RW access delete";
    let pushing = |name, handler: SlotHandler, summary| {
        Command::on_slot(name, -3, handler)
            .flags(growing | Flags::FAST)
            .key(1, "RW insert")
            .doc("key element...", summary)
    };
    let popping = |name, handler: SlotHandler, summary| {
        Command::on_slot(name, -2, handler)
            .flags(write | Flags::FAST)
            .key(1, taken)
            .doc("key [count]", summary)
    };
    let waiting = |name, handler: SlotHandler, summary| {
        Command::on_slot(name, -3, handler)
            .flags(write | blocking)
            .keys(1, -2, 1, taken)
            .doc("key... timeout", summary)
    };
    let moving = |name, arity, handler: SlotHandler| {
        Command::on_slot(name, arity, handler).flags(growing).key(1, taken).key(2, "RW insert")
    };
    [
        pushing("lpush", |ctx, args| push(ctx, args, Left, true), "Adds elements at the head."),
        pushing("rpush", |ctx, args| push(ctx, args, Right, true), "Adds elements at the tail."),
        pushing(
            "lpushx",
            |ctx, args| push(ctx, args, Left, false),
            "Adds elements at the head of a list that exists.",
        ),
        pushing(
            "rpushx",
            |ctx, args| push(ctx, args, Right, false),
            "Adds elements at the tail of a list that exists.",
        ),
        popping("lpop", |ctx, args| pop(ctx, args, Left), "Takes elements from the head."),
        popping("rpop", |ctx, args| pop(ctx, args, Right), "Takes elements from the tail."),
        waiting(
            "blpop",
            |ctx, args| blocking_pop(ctx, args, Left),
            "Waits for an element at the head of a list.",
        ),
        waiting(
            "brpop",
            |ctx, args| blocking_pop(ctx, args, Right),
            "Waits for an element at the tail of a list.",
        ),
        Command::on_slot("lmpop", -4, |ctx, args| multi_pop(ctx, args, 1))
            .flags(write)
            .counted_keys(1, taken)
            .doc(
                "numkeys key... <LEFT | RIGHT> [COUNT count]",
                "Takes elements from the first list that has any.",
            ),
        Command::on_slot("blmpop", -5, |ctx, args| multi_pop(ctx, args, 2))
            .flags(write | blocking)
            .counted_keys(2, taken)
            .doc(
                "timeout numkeys key... <LEFT | RIGHT> [COUNT count]",
                "Is LMPOP, but waits for an element.",
            ),
        moving("rpoplpush", 3, |ctx, args| move_element(ctx, args, [Right, Left], None))
            .doc("source destination", "Moves an element from one list's tail to another's head."),
        moving("brpoplpush", 4, |ctx, args| move_element(ctx, args, [Right, Left], Some(3)))
            .flags(blocking)
            .doc("source destination timeout", "Is RPOPLPUSH, but waits for an element."),
        moving("lmove", 5, |ctx, args| move_element(ctx, args, named_ends(args)?, None)).doc(
            "source destination <LEFT | RIGHT> <LEFT | RIGHT>",
            "Moves an element between the ends of lists.",
        ),
        moving("blmove", 6, |ctx, args| move_element(ctx, args, named_ends(args)?, Some(5)))
            .flags(blocking)
            .doc(
                "source destination <LEFT | RIGHT> <LEFT | RIGHT> timeout",
                "Is LMOVE, but waits for an element.",
            ),
    ]
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Left,
    Right,
}

const ENDS: &[(&str, End)] = &[("LEFT", Left), ("RIGHT", Right)];

impl End {
    fn word(self) -> &'static str {
        if self == Left { "LEFT" } else { "RIGHT" }
    }

    fn pop_command(self) -> &'static str {
        if self == Left { "LPOP" } else { "RPOP" }
    }

    /// The place of up to `count` elements at this end.
    fn of(self, list: &List, count: usize) -> Range<usize> {
        match self {
            Left => 0..count.min(list.len()),
            Right => list.len().saturating_sub(count)..list.len(),
        }
    }
}

/// Returns the list's new length.
fn push_all<'e>(
    ctx: &mut Ctx,
    key: &[u8],
    end: End,
    elements: impl Iterator<Item = &'e [u8]>,
) -> Result<usize> {
    Ok(ctx.db.edit(key, |list: &mut List| {
        elements.for_each(|element| {
            list.insert(end.of(list, 0).start, element, ctx.settings.list_limits())
        });
        (list.len(), Some(EventClass::LIST.event(if end == Left { "lpush" } else { "rpush" })))
    })?)
}

/// Shows up to `count` elements to `write`, even if there are none, and then removes them.
fn take(
    ctx: &mut Ctx,
    key: &[u8],
    end: End,
    count: usize,
    write: impl FnOnce(&mut Reply, &List, Range<usize>),
) -> Result {
    Ok(ctx.db.edit(key, |list: &mut List| {
        let place = end.of(list, count);
        let event = EventClass::LIST
            .event(if end == Left { "lpop" } else { "rpop" })
            .when(!place.is_empty());
        block_in_place_if(count > 1 && is_slow_to_cut(list, place.len()), || {
            write(ctx.reply, list, place.clone());
            list.remove(place, ctx.settings.list_limits());
        });
        ((), event)
    })?)
}

fn push(ctx: &mut Ctx, args: Args, end: End, creates: bool) -> Result {
    let allowed = creates || ctx.db.peek_at::<List>(&args[1])?.is_some();
    let len = if allowed { push_all(ctx, &args[1], end, args.from(2).iter())? } else { 0 };
    ctx.reply.integer(len);
    Ok(())
}

fn pop(ctx: &mut Ctx, args: Args, end: End) -> Result {
    match args.len() {
        2 => take(ctx, &args[1], end, 1, write_one),
        3 => take(ctx, &args[1], end, args.count(2, 0, NOT_POSITIVE)?, |reply, list, place| {
            match list.len() {
                0 => reply.null_array(),
                _ => write_range(reply, list, place, end == Right),
            }
        }),
        _ => Err(Error::Arity),
    }
}

fn blocking_pop(ctx: &mut Ctx, args: Args, end: End) -> Result {
    let keys = 1..args.len() - 1;
    let deadline = deadline_in_seconds(ctx, args, keys.end)?;
    match choose_key(ctx, args, keys.clone(), 2) {
        Some(key) => {
            take(ctx, key, end, 1, write_one)?;
            ctx.db.propagate(|| cmd![end.pop_command(), key]);
        }
        None => ctx.block = Some(Block::on::<List>(keys, deadline)),
    }
    Ok(())
}

/// A timeout, if any, comes before `numkeys_at`.
fn multi_pop(ctx: &mut Ctx, args: Args, numkeys_at: usize) -> Result {
    let MultiPop { keys, end, count } = MultiPop::parse(args, numkeys_at, ENDS)?;
    let deadline = (numkeys_at > 1).then(|| deadline_in_seconds(ctx, args, 1)).transpose()?;
    match choose_key(ctx, args, keys.clone(), 2) {
        Some(key) => {
            take(ctx, key, end, count, |reply, list, place| {
                write_range(reply, list, place, end == Right)
            })?;
            ctx.db.propagate(|| cmd![end.pop_command(), key, count]);
        }
        None => ctx.block = deadline.map(|deadline| Block::on::<List>(keys, deadline)),
    }
    Ok(())
}

fn named_ends(args: Args) -> Result<[End; 2]> {
    Ok([args.choice(3, ENDS)?, args.choice(4, ENDS)?])
}

fn move_element(
    ctx: &mut Ctx,
    args: Args,
    [from, to]: [End; 2],
    timeout_at: Option<usize>,
) -> Result {
    let deadline =
        timeout_at.map(|position| deadline_in_seconds(ctx, args, position)).transpose()?;
    let source = ctx.db.peek_at::<List>(&args[1])?;
    let Some(element) = source.and_then(|list| list.range(from.of(list, 1)).next()) else {
        ctx.reply.null();
        ctx.block = deadline.map(|deadline| Block::on::<List>(1..2, deadline));
        return Ok(());
    };
    let element = element.bytes();
    let is_slow = is_slow(1, element.len());
    let element = block_in_place_if(is_slow, || element.to_vec());
    block_in_place_if(is_slow, || {
        ctx.reply.bulk(&element);
        // Pushing first checks the destination's type, and keeps a list that rotates from being deleted.
        push_all(ctx, &args[2], to, [element.as_slice()].into_iter())?;
        take(ctx, &args[1], from, 1, |_, _, _| {})
    })?;
    ctx.db.propagate(|| cmd!["LMOVE", &args[1], &args[2], from.word(), to.word()]);
    Ok(())
}
