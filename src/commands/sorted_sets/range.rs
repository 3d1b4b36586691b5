//! The commands on a range of a sorted set, by rank, by score or lexicographic. Each range is first
//! converted to ranks.

use std::ops::Range;

use super::output::{ReplyFormat, store, take_ranks};
use super::{reading, storing};
use crate::commands::common::index_range;
use crate::commands::common::large_replies::{estimate_bytes, is_slow_to_visit};
use crate::dispatch::{Command, Ctx, Path, SlotHandler};
use crate::resp::{Arg, Args, Error, Flags, Parse, Result, cmd};
use crate::store::EventClass;
use crate::util::number::parse_double;
use crate::value::{Boundary, SortedSet};

pub fn commands() -> Vec<Command> {
    let removing = |name, handler: SlotHandler| {
        Command::on_slot(name, 4, handler).flags(Flags::WRITE).key(1, "RW delete")
    };
    vec![
        reading("zrange", -4, |ctx, args| zrange(ctx, args, None)).doc(
            "key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
            "Returns the members in a range of ranks, scores or names.",
        ),
        reading("zrevrange", -4, |ctx, args| zrange(ctx, args, Some((RangeBy::Rank, true))))
            .doc("key start stop [WITHSCORES]", "Returns a range of ranks, from the highest."),
        reading("zrangebyscore", -4, |ctx, args| zrange(ctx, args, Some((RangeBy::Score, false))))
            .doc("key min max [WITHSCORES] [LIMIT offset count]", "Returns a range of scores."),
        reading("zrevrangebyscore", -4, |ctx, args| {
            zrange(ctx, args, Some((RangeBy::Score, true)))
        })
        .doc(
            "key max min [WITHSCORES] [LIMIT offset count]",
            "Returns a range of scores, from the highest.",
        ),
        reading("zrangebylex", -4, |ctx, args| zrange(ctx, args, Some((RangeBy::Lex, false))))
            .doc("key min max [LIMIT offset count]", "Returns a range of names."),
        reading("zrevrangebylex", -4, |ctx, args| zrange(ctx, args, Some((RangeBy::Lex, true))))
            .doc("key max min [LIMIT offset count]", "Returns a range of names, from the last."),
        storing("zrangestore", -5, zrangestore).key(2, "RO access").doc(
            "destination source min max [BYSCORE | BYLEX] [REV] [LIMIT offset count]",
            "Stores the members in a range of ranks, scores or names.",
        ),
        reading("zcount", 4, |ctx, args| count(ctx, args, RangeBy::Score))
            .flags(Flags::FAST | Flags::PREFETCH_MEMBER)
            .doc("key min max", "Counts the members in a range of scores."),
        reading("zlexcount", 4, |ctx, args| count(ctx, args, RangeBy::Lex))
            .flags(Flags::FAST | Flags::PREFETCH_MEMBER)
            .doc("key min max", "Counts the members in a range of names."),
        removing("zremrangebyrank", |ctx, args| {
            remove(ctx, args, RangeBy::Rank, "zremrangebyrank")
        })
        .doc("key start stop", "Removes a range of ranks."),
        removing("zremrangebyscore", |ctx, args| {
            remove(ctx, args, RangeBy::Score, "zremrangebyscore")
        })
        .doc("key min max", "Removes a range of scores."),
        removing("zremrangebylex", |ctx, args| remove(ctx, args, RangeBy::Lex, "zremrangebylex"))
            .doc("key min max", "Removes a range of names."),
    ]
}

/// ZRANGE key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count] [WITHSCORES]
/// ZREVRANGE key start stop [WITHSCORES]
/// ZRANGEBYSCORE key min max [WITHSCORES] [LIMIT offset count]
/// ZREVRANGEBYSCORE key max min [WITHSCORES] [LIMIT offset count]
/// ZRANGEBYLEX key min max [LIMIT offset count]
/// ZREVRANGEBYLEX key max min [LIMIT offset count]
///
/// For all but ZRANGE, `fixed` gives the kind of range and whether it is reversed.
fn zrange(ctx: &mut Ctx, args: Args, fixed: Option<(RangeBy, bool)>) -> Result {
    let query = RangeQuery::parse(args.from(2), fixed, true)?;
    let format = ReplyFormat::for_protocol(query.with_scores, ctx.reply);
    match ctx.db.read_as::<SortedSet>(&args[1])? {
        Some(set) => format.write(ctx.reply, set, query.ranks(set), query.reverse),
        None => ctx.reply.array(0),
    }
    Ok(())
}

/// ZRANGESTORE destination source min max [BYSCORE | BYLEX] [REV] [LIMIT offset count]
fn zrangestore(ctx: &mut Ctx, args: Args) -> Result {
    let query = RangeQuery::parse(args.from(3), None, false)?;
    let mut result = SortedSet::default();
    let mut stored_ranks = 0..0;
    if let Some(set) = ctx.db.read_as::<SortedSet>(&args[2])? {
        let ranks = query.ranks(set);
        if is_slow_to_visit(set, ranks.len(), set.len()) {
            ctx.path.slow_write(estimate_bytes(set, ranks.len(), set.len()))?;
        }
        stored_ranks = ranks.clone();
        // Redis chooses the encoding beforehand only for a range of ranks. The choice shows in
        // whether a score of -0 keeps its sign.
        if matches!(query.spec, RangeSpec::Indexes(..)) {
            result.reserve(ranks.len(), ctx.settings.sorted_set_limits());
        }
        for (name, score) in set.range(ranks, query.reverse) {
            result.update(&name.bytes(), ctx.settings.sorted_set_limits(), |_| Some(score));
        }
    }
    store(ctx, &args[1], result, "zrangestore");
    propagate_by_rank(ctx, &["ZRANGESTORE".as_bytes(), &args[1], &args[2]], stored_ranks);
    Ok(())
}

/// Propagates `command` followed by the first and last of `ranks`, in place of the range as given.
///
/// Among unequal scores, the members in a lexicographic range depend on how the set is laid out.
/// And newer versions of Redis and Valkey refuse some spellings of a score.
fn propagate_by_rank(ctx: &mut Ctx, command: &[&[u8]], ranks: Range<usize>) {
    let (first, last) = if ranks.is_empty() { (1, 0) } else { (ranks.start, ranks.end - 1) };
    let command = command.iter().copied().map(Arg::from);
    ctx.db.propagate(|| command.chain(cmd![first, last]).collect::<Vec<_>>());
}

/// ZCOUNT key min max
/// ZLEXCOUNT key min max
fn count(ctx: &mut Ctx, args: Args, by: RangeBy) -> Result {
    let spec = RangeSpec::parse(args.from(2), by, false)?;
    ctx.reply.integer(ctx.db.read_as(&args[1])?.map_or(0, |set| spec.ranks(set).len()));
    Ok(())
}

/// ZREMRANGEBYRANK key start stop
/// ZREMRANGEBYSCORE key min max
/// ZREMRANGEBYLEX key min max
fn remove(ctx: &mut Ctx, args: Args, by: RangeBy, event: &'static str) -> Result {
    let spec = RangeSpec::parse(args.from(2), by, false)?;
    let ranks = ctx.db.edit(&args[1], |set: &mut SortedSet| {
        let ranks = spec.ranks(set);
        if let Err(slow) = check_removal(ctx.path, set, ranks.len()) {
            return (Err(slow), None);
        }
        set.remove_range(ranks.clone());
        let event = EventClass::ZSET.event(event).when(!ranks.is_empty());
        (Ok(ranks), event)
    })??;
    ctx.reply.integer(ranks.len());
    propagate_by_rank(ctx, &["ZREMRANGEBYRANK".as_bytes(), &args[1]], ranks);
    Ok(())
}

/// Asks for the slow path if removing `count` members needs it. When most go, the rest are copied
/// instead.
pub fn check_removal(path: Path, set: &SortedSet, count: usize) -> Result {
    let visited = count.min(set.len() - count);
    if is_slow_to_visit(set, visited, set.len()) {
        return path.slow_write(estimate_bytes(set, visited, set.len()));
    }
    Ok(())
}

/// What the two ends of a range are compared with.
#[derive(Clone, Copy, PartialEq, Eq)]
enum RangeBy {
    Rank,
    Score,
    Lex,
}

/// A range with the options of ZRANGE.
struct RangeQuery<'a> {
    spec: RangeSpec<'a>,
    reverse: bool,
    with_scores: bool,
    offset: usize,
    limit: usize,
}

impl<'a> RangeQuery<'a> {
    /// Parses `args`, which start with the two ends of the range.
    fn parse(
        args: Args<'a>,
        fixed: Option<(RangeBy, bool)>,
        allows_scores: bool,
    ) -> Result<RangeQuery<'a>> {
        let (mut by, mut reverse) = fixed.unzip();
        let mut with_scores = false;
        let mut offset = 0;
        let mut limit = -1;
        let mut at = 2;
        while at < args.len() {
            if allows_scores && args.is(at, "WITHSCORES") {
                with_scores = true;
            } else if args.is(at, "LIMIT") && at + 2 < args.len() {
                offset = args.integer(at + 1)?;
                limit = args.integer(at + 2)?;
                at += 2;
            } else if reverse.is_none() && args.is(at, "REV") {
                reverse = Some(true);
            } else if by.is_none() {
                by =
                    Some(args.choice(at, &[("BYSCORE", RangeBy::Score), ("BYLEX", RangeBy::Lex)])?);
            } else {
                return Err(Error::Syntax);
            }
            at += 1;
        }
        let by = by.unwrap_or(RangeBy::Rank);
        let reverse = reverse.unwrap_or(false);
        match by {
            RangeBy::Rank if limit != -1 => {
                return Err(Error::new(
                    "syntax error, LIMIT is only supported in combination with either BYSCORE or \
                     BYLEX",
                ));
            }
            RangeBy::Rank => offset = 0,
            RangeBy::Lex if with_scores => {
                return Err(Error::new(
                    "syntax error, WITHSCORES not supported in combination with BYLEX",
                ));
            }
            RangeBy::Lex | RangeBy::Score => {}
        }
        // A negative offset skips everything, and a negative limit takes everything.
        let [offset, limit] = [offset, limit].map(|count| count.try_into().unwrap_or(usize::MAX));
        Ok(RangeQuery {
            spec: RangeSpec::parse(args, by, reverse)?,
            reverse,
            with_scores,
            offset,
            limit,
        })
    }

    /// Returns the ranks of the members in the range, after LIMIT.
    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let mut ranks = self.spec.ranks(set);
        take_ranks(&mut ranks, self.offset, self.reverse);
        take_ranks(&mut ranks, self.limit, self.reverse)
    }
}

/// The two ends of a range, the low one first.
#[derive(Clone, Copy)]
enum RangeSpec<'a> {
    Indexes(i64, i64),
    Between([Boundary<'a>; 2]),
}

impl<'a> RangeSpec<'a> {
    /// Parses the first two of `args`. The high end comes first if `reverse`.
    fn parse(args: Args<'a>, by: RangeBy, reverse: bool) -> Result<RangeSpec<'a>> {
        let (parse, error): (fn(&'a [u8], bool) -> _, _) = match by {
            RangeBy::Score => (score_boundary, "min or max is not a float"),
            RangeBy::Lex => (lex_boundary, "min or max not valid string range item"),
            RangeBy::Rank => {
                let (start, stop) = (args.integer(0)?, args.integer(1)?);
                // `!index` is `-1 - index`, which is the same index counted from the other end.
                let (start, stop) = if reverse { (!stop, !start) } else { (start, stop) };
                return Ok(RangeSpec::Indexes(start, stop));
            }
        };
        let (low_at, high_at) = if reverse { (1, 0) } else { (0, 1) };
        match (parse(args.bytes(low_at), false), parse(args.bytes(high_at), true)) {
            (Some(low), Some(high)) => Ok(RangeSpec::Between([low, high])),
            _ => Err(Error::new(error)),
        }
    }

    fn ranks(self, set: &SortedSet) -> Range<usize> {
        match self {
            RangeSpec::Indexes(start, stop) => index_range(start, stop, set.len()),
            RangeSpec::Between(ends) => set.between(ends),
        }
    }
}

/// Parses one end of a range of scores, which a leading `(` makes exclusive. Redis is laxer here
/// than with a score: it accepts leading spaces and any magnitude, and reads an empty string as 0.
fn score_boundary(text: &[u8], is_high: bool) -> Option<Boundary<'_>> {
    let (is_exclusive, text) = text.strip_prefix(b"(").map_or((false, text), |text| (true, text));
    let text = if text.is_empty() { b"0" } else { text.trim_ascii_start() };
    let lax = || str::from_utf8(text).ok()?.parse().ok().filter(|score: &f64| !score.is_nan());
    let score = parse_double(text).or_else(lax)?;
    Some(Boundary { score: Some(score), name: None, after_equals: is_exclusive != is_high })
}

/// Parses one end of a lexicographic range: `-`, `+`, `(exclusive` or `[inclusive`.
fn lex_boundary(text: &[u8], is_high: bool) -> Option<Boundary<'_>> {
    let (is_exclusive, name) = match text {
        b"-" => return Some(Boundary::START),
        b"+" => return Some(Boundary::END),
        [b'(', name @ ..] => (true, name),
        [b'[', name @ ..] => (false, name),
        _ => return None,
    };
    Some(Boundary { score: None, name: Some(name), after_equals: is_exclusive != is_high })
}
