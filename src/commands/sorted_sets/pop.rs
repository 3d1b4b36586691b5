//! Commands that remove and return the lowest or highest members.

use std::ops::Range;

use super::output::{ReplyFormat, take_ranks};
use super::range::check_removal;
use crate::clients::BlockSpec;
use crate::commands::common::{MultiPop, NOT_POSITIVE, choose_key, deadline_in_seconds};
use crate::dispatch::{Command, Ctx, SlotHandler, is_slow};
use crate::resp::{Args, Error, Flags, Parse, Reply, Result, cmd};
use crate::store::EventClass;
use crate::value::SortedSet;

/// The end of a sorted set that has the lowest scores, or the one that has the highest.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ScoreEnd {
    Min,
    Max,
}

const ENDS: &[(&str, ScoreEnd)] = &[("MIN", ScoreEnd::Min), ("MAX", ScoreEnd::Max)];

pub fn commands() -> Vec<Command> {
    const POPPED: &str = "RW access delete";
    let popping = |name, arity, handler: SlotHandler, flags| {
        Command::on_slot(name, arity, handler).flags(Flags::WRITE | flags)
    };
    let fast = Flags::FAST | Flags::PREFETCH_MEMBER;
    vec![
        popping("zpopmin", -2, |ctx, args| zpop(ctx, args, ScoreEnd::Min), fast)
            .key(1, POPPED)
            .doc("key [count]", "Removes and returns the lowest members."),
        popping("zpopmax", -2, |ctx, args| zpop(ctx, args, ScoreEnd::Max), fast)
            .key(1, POPPED)
            .doc("key [count]", "Removes and returns the highest members."),
        popping(
            "bzpopmin",
            -3,
            |ctx, args| bzpop(ctx, args, ScoreEnd::Min),
            fast | Flags::BLOCKING,
        )
        .keys(1, -2, 1, POPPED)
        .doc("key... timeout", "Waits for one of the sets, and pops its lowest member."),
        popping(
            "bzpopmax",
            -3,
            |ctx, args| bzpop(ctx, args, ScoreEnd::Max),
            fast | Flags::BLOCKING,
        )
        .keys(1, -2, 1, POPPED)
        .doc("key... timeout", "Waits for one of the sets, and pops its highest member."),
        popping("zmpop", -4, |ctx, args| zmpop(ctx, args, false), Flags::empty())
            .counted_keys(1, POPPED)
            .doc(
                "numkeys key... <MIN | MAX> [COUNT count]",
                "Pops members from the first of the sets that exists.",
            ),
        popping("bzmpop", -5, |ctx, args| zmpop(ctx, args, true), Flags::BLOCKING)
            .counted_keys(2, POPPED)
            .doc(
                "timeout numkeys key... <MIN | MAX> [COUNT count]",
                "Waits for one of the sets, and pops members from it.",
            ),
    ]
}

/// ZPOPMIN key [count]
/// ZPOPMAX key [count]
fn zpop(ctx: &mut Ctx, args: Args, end: ScoreEnd) -> Result {
    let (count, format) = match args.len() {
        2 => (1, ReplyFormat::Flat),
        3 => (args.count(2, 0, NOT_POSITIVE)?, ReplyFormat::for_protocol(true, ctx.reply)),
        _ => return Err(Error::Syntax),
    };
    pop(ctx, &args[1], end, count, |reply, set, ranks| {
        format.write(reply, set, ranks, end == ScoreEnd::Max)
    })
}

/// BZPOPMIN key... timeout
/// BZPOPMAX key... timeout
fn bzpop(ctx: &mut Ctx, args: Args, end: ScoreEnd) -> Result {
    let keys = 1..args.len() - 1;
    let deadline = deadline_in_seconds(ctx, args, keys.end)?;
    let Some(key) = choose_key(ctx, args, keys.clone(), 3) else {
        ctx.block = Some(BlockSpec::on::<SortedSet>(keys, deadline));
        return Ok(());
    };
    if let Some(set) = ctx.db.peek_as::<SortedSet>(key)? {
        let ranks = take_ranks(&mut (0..set.len()), 1, end == ScoreEnd::Max);
        let bytes = set.range(ranks, false).map(|(name, _)| name.bytes().len()).sum();
        if is_slow(1, bytes) {
            ctx.path.slow_write(bytes)?;
        }
    }
    pop(ctx, key, end, 1, |reply, set, ranks| {
        set.range(ranks, false).for_each(|member| ReplyFormat::Flat.write_one(reply, member));
    })
}

/// ZMPOP numkeys key... <MIN | MAX> [COUNT count]
/// BZMPOP timeout numkeys key... <MIN | MAX> [COUNT count]
fn zmpop(ctx: &mut Ctx, args: Args, blocks: bool) -> Result {
    let numkeys_at = if blocks { 2 } else { 1 };
    let request = MultiPop::parse(args, numkeys_at, ENDS)?;
    let deadline = if blocks { Some(deadline_in_seconds(ctx, args, 1)?) } else { None };
    let Some(key) = choose_key(ctx, args, request.keys.clone(), 2) else {
        ctx.block = deadline.map(|deadline| BlockSpec::on::<SortedSet>(request.keys, deadline));
        return Ok(());
    };
    pop(ctx, key, request.end, request.count, |reply, set, ranks| {
        ReplyFormat::Pairs.write(reply, set, ranks, request.end == ScoreEnd::Max)
    })
}

/// Calls `write` with the ranks of up to `count` members at one end, and then removes them.
fn pop(
    ctx: &mut Ctx,
    key: &[u8],
    end: ScoreEnd,
    count: usize,
    write: impl FnOnce(&mut Reply, &SortedSet, Range<usize>),
) -> Result {
    let event = EventClass::ZSET.event(if end == ScoreEnd::Max { "zpopmax" } else { "zpopmin" });
    ctx.db.edit(key, |set: &mut SortedSet| {
        let ranks = take_ranks(&mut (0..set.len()), count, end == ScoreEnd::Max);
        if let Err(slow) = check_removal(ctx.path, set, ranks.len()) {
            return (Err(slow), None);
        }
        write(ctx.reply, set, ranks.clone());
        set.remove_range(ranks.clone());
        (Ok(()), event.when(!ranks.is_empty()))
    })??;
    ctx.db.propagate(|| cmd![if end == ScoreEnd::Max { "ZPOPMAX" } else { "ZPOPMIN" }, key, count]);
    Ok(())
}
