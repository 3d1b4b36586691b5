//! The commands that push, pop and move elements at the ends of lists, and their blocking forms.

use std::ops::Range;

use ListEnd::{Left, Right};

use super::{is_slow_to_remove, write_one, write_range};
use crate::clients::BlockSpec;
use crate::commands::common::{MultiPop, NOT_POSITIVE, choose_key, deadline_in_seconds};
use crate::dispatch::{Command, Ctx, SlotHandler, is_slow};
use crate::resp::{Args, Error, Flags, Parse, Reply, Result, cmd};
use crate::store::EventClass;
use crate::value::List;

pub fn commands() -> [Command; 14] {
    let growing = Flags::WRITE | Flags::DENYOOM;
    let popped = "RW access delete";
    let pushing = |name, handler: SlotHandler, summary| {
        Command::on_slot(name, -3, handler)
            .flags(growing | Flags::FAST)
            .key(1, "RW insert")
            .doc("key element...", summary)
    };
    let popping = |name, handler: SlotHandler, summary| {
        Command::on_slot(name, -2, handler)
            .flags(Flags::WRITE | Flags::FAST)
            .key(1, popped)
            .doc("key [count]", summary)
    };
    let waiting = |name, handler: SlotHandler, summary| {
        Command::on_slot(name, -3, handler)
            .flags(Flags::WRITE | Flags::BLOCKING)
            .keys(1, -2, 1, popped)
            .doc("key... timeout", summary)
    };
    let moving = |name, arity, handler: SlotHandler| {
        Command::on_slot(name, arity, handler).flags(growing).key(1, popped).key(2, "RW insert")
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
        Command::on_slot("lmpop", -4, |ctx, args| multi_pop(ctx, args, false))
            .flags(Flags::WRITE)
            .counted_keys(1, popped)
            .doc(
                "numkeys key... <LEFT | RIGHT> [COUNT count]",
                "Takes elements from the first list that has any.",
            ),
        Command::on_slot("blmpop", -5, |ctx, args| multi_pop(ctx, args, true))
            .flags(Flags::WRITE | Flags::BLOCKING)
            .counted_keys(2, popped)
            .doc(
                "timeout numkeys key... <LEFT | RIGHT> [COUNT count]",
                "Is LMPOP, but waits for an element.",
            ),
        moving("rpoplpush", 3, |ctx, args| move_element(ctx, args, [Right, Left], None))
            .doc("source destination", "Moves an element from one list's tail to another's head."),
        moving("brpoplpush", 4, |ctx, args| move_element(ctx, args, [Right, Left], Some(3)))
            .flags(Flags::BLOCKING)
            .doc("source destination timeout", "Is RPOPLPUSH, but waits for an element."),
        moving("lmove", 5, |ctx, args| move_element(ctx, args, parse_ends(args)?, None)).doc(
            "source destination <LEFT | RIGHT> <LEFT | RIGHT>",
            "Moves an element between the ends of lists.",
        ),
        moving("blmove", 6, |ctx, args| move_element(ctx, args, parse_ends(args)?, Some(5)))
            .flags(Flags::BLOCKING)
            .doc(
                "source destination <LEFT | RIGHT> <LEFT | RIGHT> timeout",
                "Is LMOVE, but waits for an element.",
            ),
    ]
}

/// The head (left) or the tail (right) of a list.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ListEnd {
    Left,
    Right,
}

const ENDS: &[(&str, ListEnd)] = &[("LEFT", Left), ("RIGHT", Right)];

impl ListEnd {
    fn keyword(self) -> &'static str {
        if self == Left { "LEFT" } else { "RIGHT" }
    }

    fn pop_command(self) -> &'static str {
        if self == Left { "LPOP" } else { "RPOP" }
    }

    /// Returns the indexes of up to `count` elements at this end.
    fn range(self, list: &List, count: usize) -> Range<usize> {
        match self {
            Left => 0..count.min(list.len()),
            Right => list.len().saturating_sub(count)..list.len(),
        }
    }
}

/// Pushes the elements one by one, creating the list if need be, and returns its new length.
fn push_all<'e>(
    ctx: &mut Ctx,
    key: &[u8],
    end: ListEnd,
    elements: impl Iterator<Item = &'e [u8]>,
) -> Result<usize> {
    Ok(ctx.db.edit(key, |list: &mut List| {
        for element in elements {
            let index = if end == Left { 0 } else { list.len() };
            list.insert(index, element, ctx.settings.list_limits());
        }
        let event = EventClass::LIST.event(if end == Left { "lpush" } else { "rpush" });
        (list.len(), Some(event))
    })?)
}

/// Calls `write` with the range of up to `count` elements at one end, and then removes them. For a
/// missing key, `write` gets an empty list.
fn pop_with(
    ctx: &mut Ctx,
    key: &[u8],
    end: ListEnd,
    count: usize,
    write: impl FnOnce(&mut Reply, &List, Range<usize>),
) -> Result {
    ctx.db.edit(key, |list: &mut List| {
        let range = end.range(list, count);
        if count > 1
            && is_slow_to_remove(list, range.len())
            && let Err(slow) = ctx.path.slow_write(0)
        {
            return (Err(slow), None);
        }
        let event = EventClass::LIST
            .event(if end == Left { "lpop" } else { "rpop" })
            .when(!range.is_empty());
        write(ctx.reply, list, range.clone());
        list.remove(range, ctx.settings.list_limits());
        (Ok(()), event)
    })?
}

/// LPUSH key element...
/// RPUSH key element...
///
/// LPUSHX and RPUSHX are the same, but do not create the list.
fn push(ctx: &mut Ctx, args: Args, end: ListEnd, may_create: bool) -> Result {
    let allowed = may_create || ctx.db.peek_as::<List>(&args[1])?.is_some();
    let len = if allowed { push_all(ctx, &args[1], end, args.from(2).iter())? } else { 0 };
    ctx.reply.integer(len);
    Ok(())
}

/// LPOP key [count]
/// RPOP key [count]
fn pop(ctx: &mut Ctx, args: Args, end: ListEnd) -> Result {
    match args.len() {
        2 => pop_with(ctx, &args[1], end, 1, write_one),
        3 => {
            let count = args.count(2, 0, NOT_POSITIVE)?;
            pop_with(ctx, &args[1], end, count, |reply, list, range| {
                if list.len() == 0 {
                    reply.null_array();
                } else {
                    write_range(reply, list, range, end == Right);
                }
            })
        }
        _ => Err(Error::Arity),
    }
}

/// BLPOP key... timeout
/// BRPOP key... timeout
fn blocking_pop(ctx: &mut Ctx, args: Args, end: ListEnd) -> Result {
    let keys = 1..args.len() - 1;
    let deadline = deadline_in_seconds(ctx, args, keys.end)?;
    match choose_key(ctx, args, keys.clone(), 2) {
        Some(key) => {
            pop_with(ctx, key, end, 1, write_one)?;
            ctx.db.propagate(|| cmd![end.pop_command(), key]);
        }
        None => ctx.block = Some(BlockSpec::on::<List>(keys, deadline)),
    }
    Ok(())
}

/// LMPOP numkeys key... <LEFT | RIGHT> [COUNT count]
/// BLMPOP timeout numkeys key... <LEFT | RIGHT> [COUNT count]
fn multi_pop(ctx: &mut Ctx, args: Args, blocks: bool) -> Result {
    let numkeys_at = if blocks { 2 } else { 1 };
    let MultiPop { keys, end, count } = MultiPop::parse(args, numkeys_at, ENDS)?;
    let deadline = if blocks { Some(deadline_in_seconds(ctx, args, 1)?) } else { None };
    match choose_key(ctx, args, keys.clone(), 2) {
        Some(key) => {
            pop_with(ctx, key, end, count, |reply, list, range| {
                write_range(reply, list, range, end == Right)
            })?;
            ctx.db.propagate(|| cmd![end.pop_command(), key, count]);
        }
        None => ctx.block = deadline.map(|deadline| BlockSpec::on::<List>(keys, deadline)),
    }
    Ok(())
}

fn parse_ends(args: Args) -> Result<[ListEnd; 2]> {
    Ok([args.choice(3, ENDS)?, args.choice(4, ENDS)?])
}

/// LMOVE source destination <LEFT | RIGHT> <LEFT | RIGHT>
/// RPOPLPUSH source destination
///
/// BLMOVE and BRPOPLPUSH add a timeout, whose position is `timeout_at`.
fn move_element(
    ctx: &mut Ctx,
    args: Args,
    [from, to]: [ListEnd; 2],
    timeout_at: Option<usize>,
) -> Result {
    let deadline =
        timeout_at.map(|position| deadline_in_seconds(ctx, args, position)).transpose()?;
    let source = ctx.db.peek_as::<List>(&args[1])?;
    let Some(element) = source.and_then(|list| list.range(from.range(list, 1)).next()) else {
        ctx.reply.null();
        ctx.block = deadline.map(|deadline| BlockSpec::on::<List>(1..2, deadline));
        return Ok(());
    };
    let element = element.bytes();
    if is_slow(1, element.len()) {
        // It is copied for the move, for the reply and into the destination.
        ctx.path.slow_write(3 * element.len())?;
    }
    let element = element.to_vec();
    ctx.reply.bulk(&element);
    // The push comes first. It checks the destination's type before anything is removed, and keeps
    // a list of one element from being deleted when it is moved onto itself.
    push_all(ctx, &args[2], to, [element.as_slice()].into_iter())?;
    pop_with(ctx, &args[1], from, 1, |_, _, _| {})?;
    ctx.db.propagate(|| cmd!["LMOVE", &args[1], &args[2], from.keyword(), to.keyword()]);
    Ok(())
}
