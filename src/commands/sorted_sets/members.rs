//! The commands that look up or remove given members, and those that count, sample or scan them.

use super::reading;
use crate::commands::common::elements::sample;
use crate::commands::common::scan::scan_collection;
use crate::dispatch::{Command, Ctx};
use crate::resp::{Args, Error, Flags, Reply, Result};
use crate::store::EventClass;
use crate::util::number::Double;
use crate::value::SortedSet;

pub fn commands() -> Vec<Command> {
    let fast = Flags::FAST | Flags::PREFETCH_MEMBER;
    let varying = "nondeterministic_output";
    vec![
        Command::on_slot("zcard", 2, zcard)
            .flags(Flags::READONLY | fast)
            .key(1, "RO")
            .doc("key", "Counts the members."),
        Command::on_slot("zrem", -3, zrem)
            .flags(Flags::WRITE | fast)
            .key(1, "RW delete")
            .doc("key member...", "Removes members."),
        reading("zscore", 3, zscore).flags(fast).doc("key member", "Returns a member's score."),
        reading("zmscore", -3, zmscore)
            .flags(fast)
            .doc("key member...", "Returns several members' scores."),
        reading("zrank", -3, |ctx, args| zrank(ctx, args, false))
            .flags(fast)
            .doc("key member [WITHSCORE]", "Counts the members below one."),
        reading("zrevrank", -3, |ctx, args| zrank(ctx, args, true))
            .flags(fast)
            .doc("key member [WITHSCORE]", "Counts the members above one."),
        reading("zrandmember", -2, zrandmember)
            .tips(varying)
            .doc("key [count [WITHSCORES]]", "Returns members at random."),
        reading("zscan", -3, zscan).tips(varying).doc(
            "key cursor [MATCH pattern] [COUNT count] [NOSCORES]",
            "Lists members and scores, some at a time.",
        ),
    ]
}

/// ZCARD key
fn zcard(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.integer(ctx.db.read_as::<SortedSet>(&args[1])?.map_or(0, SortedSet::len));
    Ok(())
}

/// ZREM key member...
fn zrem(ctx: &mut Ctx, args: Args) -> Result {
    let removed = ctx.db.edit(&args[1], |set: &mut SortedSet| {
        let removed = args.from(2).iter().filter(|member| set.remove(member)).count();
        (removed, EventClass::ZSET.event("zrem").when(removed > 0))
    })?;
    ctx.reply.integer(removed);
    Ok(())
}

/// ZSCORE key member
fn zscore(ctx: &mut Ctx, args: Args) -> Result {
    write_score(ctx.reply, ctx.db.read_as(&args[1])?, &args[2]);
    Ok(())
}

/// ZMSCORE key member...
fn zmscore(ctx: &mut Ctx, args: Args) -> Result {
    let set = ctx.db.read_as(&args[1])?;
    ctx.reply.array(args.len() - 2);
    args.from(2).iter().for_each(|member| write_score(ctx.reply, set, member));
    Ok(())
}

fn write_score(reply: &mut Reply, set: Option<&SortedSet>, member: &[u8]) {
    match set.and_then(|set| set.score(member)) {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

/// ZRANK key member [WITHSCORE]
/// ZREVRANK key member [WITHSCORE]
fn zrank(ctx: &mut Ctx, args: Args, reverse: bool) -> Result {
    let with_score = match args.len() {
        3 => false,
        4 if args.is(3, "WITHSCORE") => true,
        4 => return Err(Error::Syntax),
        _ => return Err(Error::Arity),
    };
    let found = ctx.db.read_as::<SortedSet>(&args[1])?.and_then(|set| {
        let (rank, score) = set.rank_and_score(&args[2])?;
        Some((if reverse { set.len() - 1 - rank } else { rank }, score))
    });
    match found {
        Some((rank, score)) if with_score => {
            ctx.reply.array(2);
            ctx.reply.integer(rank);
            ctx.reply.double(score);
        }
        Some((rank, _)) => ctx.reply.integer(rank),
        None if with_score => ctx.reply.null_array(),
        None => ctx.reply.null(),
    }
    Ok(())
}

/// ZRANDMEMBER key [count [WITHSCORES]]
fn zrandmember(ctx: &mut Ctx, args: Args) -> Result {
    sample::<SortedSet>(ctx, args, Some("WITHSCORES"))
}

/// ZSCAN key cursor [MATCH pattern] [COUNT count] [NOSCORES]
fn zscan(ctx: &mut Ctx, args: Args) -> Result {
    scan_collection(ctx, args, |set: &SortedSet, cursor, count, visit| {
        // Only in ZSCAN, Redis formats the scores of a set that is not a listpack with 17 digits.
        let format =
            if matches!(set, SortedSet::Packed(_)) { Double::text } else { Double::precise_text };
        set.scan(cursor, count, |(member, score)| {
            visit(&member.bytes(), Some(format(Double(score)).as_bytes()))
        })
    })
}
