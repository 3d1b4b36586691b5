//! Commands that remove and return the lowest or highest members.

use std::ops::Range;

use super::output::{Listing, take};
use super::range::remove_range;
use crate::clients::Block;
use crate::commands::common::large_replies::write_from;
use crate::commands::common::{MultiPop, NOT_POSITIVE, choose_key, deadline_in_seconds};
use crate::dispatch::{Command, Ctx, SlotHandler};
use crate::resp::{Args, Error, Flags, Parse, Reply, Result, cmd};
use crate::store::EventClass;
use crate::value::SortedSet;

#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Min,
    Max,
}

const ENDS: &[(&str, End)] = &[("MIN", End::Min), ("MAX", End::Max)];

pub fn commands() -> Vec<Command> {
    const POPPED: &str = "RW access delete";
    let popping = |name, arity, handler: SlotHandler, flags| {
        Command::on_slot(name, arity, handler).flags(Flags::WRITE | flags)
    };
    let (fast, blocking) = (Flags::FAST | Flags::PREFETCH_MEMBER, Flags::BLOCKING);
    vec![
        popping("zpopmin", -2, |ctx, args| zpop(ctx, args, End::Min), fast)
            .key(1, POPPED)
            .doc("key [count]", "Removes and returns the lowest members."),
        popping("zpopmax", -2, |ctx, args| zpop(ctx, args, End::Max), fast)
            .key(1, POPPED)
            .doc("key [count]", "Removes and returns the highest members."),
        popping("bzpopmin", -3, |ctx, args| bzpop(ctx, args, End::Min), fast | blocking)
            .keys(1, -2, 1, POPPED)
            .doc("key... timeout", "Waits for one of the sets, and pops its lowest member."),
        popping("bzpopmax", -3, |ctx, args| bzpop(ctx, args, End::Max), fast | blocking)
            .keys(1, -2, 1, POPPED)
            .doc("key... timeout", "Waits for one of the sets, and pops its highest member."),
        popping("zmpop", -4, |ctx, args| zmpop(ctx, args, false), Flags::empty())
            .counted_keys(1, POPPED)
            .doc(
                "numkeys key... <MIN | MAX> [COUNT count]",
                "Pops members from the first of the sets that exists.",
            ),
        popping("bzmpop", -5, |ctx, args| zmpop(ctx, args, true), blocking)
            .counted_keys(2, POPPED)
            .doc(
                "timeout numkeys key... <MIN | MAX> [COUNT count]",
                "Waits for one of the sets, and pops members from it.",
            ),
    ]
}

fn zpop(ctx: &mut Ctx, args: Args, end: End) -> Result {
    let (count, listing) = match args.len() {
        2 => (1, Listing::Flat),
        3 => (args.count(2, 0, NOT_POSITIVE)?, Listing::usual(true, ctx.reply)),
        _ => return Err(Error::Syntax),
    };
    pop(ctx, &args[1], end, count, |reply, set, ranks| {
        listing.write(reply, set, ranks, end == End::Max)
    })
}

fn bzpop(ctx: &mut Ctx, args: Args, end: End) -> Result {
    let (keys, deadline) = (1..args.len() - 1, deadline_in_seconds(ctx, args, args.len() - 1)?);
    let Some(key) = choose_key(ctx, args, keys.clone(), 3) else {
        ctx.block = Some(Block::on::<SortedSet>(keys, deadline));
        return Ok(());
    };
    pop(ctx, key, end, 1, |reply, set, ranks| {
        write_from(reply, set, move |reply, set| {
            set.range(ranks.clone(), false)
                .for_each(|member| Listing::Flat.write_one(reply, member));
        });
    })
}

fn zmpop(ctx: &mut Ctx, args: Args, blocks: bool) -> Result {
    let request = MultiPop::parse(args, 1 + usize::from(blocks), ENDS)?;
    let deadline = blocks.then(|| deadline_in_seconds(ctx, args, 1)).transpose()?;
    let Some(key) = choose_key(ctx, args, request.keys.clone(), 2) else {
        ctx.block = deadline.map(|deadline| Block::on::<SortedSet>(request.keys, deadline));
        return Ok(());
    };
    pop(ctx, key, request.end, request.count, |reply, set, ranks| {
        Listing::Pairs.write(reply, set, ranks, request.end == End::Max)
    })
}

/// `write` is shown the ranks that are about to go.
fn pop(
    ctx: &mut Ctx,
    key: &[u8],
    end: End,
    count: usize,
    write: impl FnOnce(&mut Reply, &SortedSet, Range<usize>),
) -> Result {
    let event = EventClass::ZSET.event(if end == End::Max { "zpopmax" } else { "zpopmin" });
    ctx.db.edit(key, |set: &mut SortedSet| {
        let ranks = take(&mut (0..set.len()), count, end == End::Max);
        write(ctx.reply, set, ranks.clone());
        ((), event.when(remove_range(set, ranks) > 0))
    })?;
    ctx.db.propagate(|| cmd![if end == End::Max { "ZPOPMAX" } else { "ZPOPMIN" }, key, count]);
    Ok(())
}
