//! Commands on a range of ranks, scores or names. Each range is first turned into ranks.

use std::ops::Range;

use super::output::{Listing, store, take};
use super::{reading, storing};
use crate::commands::common::index_range;
use crate::commands::common::large_replies::is_slow_share;
use crate::dispatch::{Command, Ctx, SlotHandler};
use crate::resp::{Arg, Args, Error, Flags, Parse, Result, cmd};
use crate::store::EventClass;
use crate::util::number::parse_double;
use crate::util::worker::block_in_place_if;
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
        reading("zrevrange", -4, |ctx, args| zrange(ctx, args, Some((By::Rank, true))))
            .doc("key start stop [WITHSCORES]", "Returns a range of ranks, from the highest."),
        reading("zrangebyscore", -4, |ctx, args| zrange(ctx, args, Some((By::Score, false))))
            .doc("key min max [WITHSCORES] [LIMIT offset count]", "Returns a range of scores."),
        reading("zrevrangebyscore", -4, |ctx, args| zrange(ctx, args, Some((By::Score, true))))
            .doc(
                "key max min [WITHSCORES] [LIMIT offset count]",
                "Returns a range of scores, from the highest.",
            ),
        reading("zrangebylex", -4, |ctx, args| zrange(ctx, args, Some((By::Name, false))))
            .doc("key min max [LIMIT offset count]", "Returns a range of names."),
        reading("zrevrangebylex", -4, |ctx, args| zrange(ctx, args, Some((By::Name, true))))
            .doc("key max min [LIMIT offset count]", "Returns a range of names, from the last."),
        storing("zrangestore", -5, zrangestore).key(2, "RO access").doc(
            "destination source min max [BYSCORE | BYLEX] [REV] [LIMIT offset count]",
            "Stores the members in a range of ranks, scores or names.",
        ),
        reading("zcount", 4, |ctx, args| count(ctx, args, By::Score))
            .flags(Flags::FAST | Flags::PREFETCH_MEMBER)
            .doc("key min max", "Counts the members in a range of scores."),
        reading("zlexcount", 4, |ctx, args| count(ctx, args, By::Name))
            .flags(Flags::FAST | Flags::PREFETCH_MEMBER)
            .doc("key min max", "Counts the members in a range of names."),
        removing("zremrangebyrank", |ctx, args| remove(ctx, args, By::Rank, "zremrangebyrank"))
            .doc("key start stop", "Removes a range of ranks."),
        removing("zremrangebyscore", |ctx, args| remove(ctx, args, By::Score, "zremrangebyscore"))
            .doc("key min max", "Removes a range of scores."),
        removing("zremrangebylex", |ctx, args| remove(ctx, args, By::Name, "zremrangebylex"))
            .doc("key min max", "Removes a range of names."),
    ]
}

/// The older commands have a `form`: what the range is of, and whether it is reversed.
fn zrange(ctx: &mut Ctx, args: Args, form: Option<(By, bool)>) -> Result {
    let query = Query::parse(args.from(2), form, true)?;
    let listing = Listing::usual(query.with_scores, ctx.reply);
    match ctx.db.get::<SortedSet>(&args[1])? {
        Some(set) => listing.write(ctx.reply, set, query.ranks(set), query.reverse),
        None => ctx.reply.array(0),
    }
    Ok(())
}

fn zrangestore(ctx: &mut Ctx, args: Args) -> Result {
    let query = Query::parse(args.from(3), None, false)?;
    let (mut result, mut taken) = (SortedSet::default(), 0..0);
    if let Some(set) = ctx.db.get::<SortedSet>(&args[2])? {
        let ranks = query.ranks(set);
        taken = ranks.clone();
        // Redis knows the size beforehand only for ranks, which shows in whether a -0 keeps its sign.
        if matches!(query.span, Span::Indexes(..)) {
            result.reserve(ranks.len(), ctx.settings.sorted_set_limits());
        }
        block_in_place_if(is_slow_share(set, ranks.len(), set.len()), || {
            for (name, score) in set.range(ranks, query.reverse) {
                result.update(&name.bytes(), ctx.settings.sorted_set_limits(), |_| Some(score));
            }
        });
    }
    store(ctx, &args[1], result, "zrangestore");
    record_by_rank(ctx, &["ZRANGESTORE".as_bytes(), &args[1], &args[2]], taken);
    Ok(())
}

/// Which members a range of names has, among unequal scores, depends on how the set is laid out.
/// And newer servers refuse some spellings of a score.
fn record_by_rank(ctx: &mut Ctx, start: &[&[u8]], ranks: Range<usize>) {
    let (first, last) = if ranks.is_empty() { (1, 0) } else { (ranks.start, ranks.end - 1) };
    let start = start.iter().copied().map(Arg::from);
    ctx.db.propagate(|| start.chain(cmd![first, last]).collect::<Vec<_>>());
}

fn count(ctx: &mut Ctx, args: Args, by: By) -> Result {
    let span = Span::parse(args.from(2), by, false)?;
    ctx.reply.integer(ctx.db.get(&args[1])?.map_or(0, |set| span.ranks(set).len()));
    Ok(())
}

fn remove(ctx: &mut Ctx, args: Args, by: By, event: &'static str) -> Result {
    let span = Span::parse(args.from(2), by, false)?;
    let ranks = ctx.db.edit(&args[1], |set: &mut SortedSet| {
        let ranks = span.ranks(set);
        let removed = remove_range(set, ranks.clone());
        (ranks, EventClass::ZSET.event(event).when(removed > 0))
    })?;
    ctx.reply.integer(ranks.len());
    record_by_rank(ctx, &["ZREMRANGEBYRANK".as_bytes(), &args[1]], ranks);
    Ok(())
}

/// Returns how many members went.
pub fn remove_range(set: &mut SortedSet, ranks: Range<usize>) -> usize {
    let count = ranks.len();
    block_in_place_if(is_slow_share(set, count.min(set.len() - count), set.len()), || {
        set.remove_range(ranks)
    });
    count
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum By {
    Rank,
    Score,
    Name,
}

/// A range with its options.
struct Query<'a> {
    span: Span<'a>,
    reverse: bool,
    with_scores: bool,
    offset: usize,
    limit: usize,
}

impl<'a> Query<'a> {
    /// `args` start with the two ends.
    fn parse(args: Args<'a>, form: Option<(By, bool)>, replies: bool) -> Result<Query<'a>> {
        let (mut by, mut reverse) = form.unzip();
        let (mut with_scores, mut offset, mut limit, mut at) = (false, 0, -1, 2);
        while at < args.len() {
            if replies && args.is(at, "WITHSCORES") {
                with_scores = true;
            } else if args.is(at, "LIMIT") && at + 2 < args.len() {
                (offset, limit) = (args.integer(at + 1)?, args.integer(at + 2)?);
                at += 2;
            } else if reverse.is_none() && args.is(at, "REV") {
                reverse = Some(true);
            } else if by.is_none() {
                by = Some(args.choice(at, &[("BYSCORE", By::Score), ("BYLEX", By::Name)])?);
            } else {
                return Err(Error::Syntax);
            }
            at += 1;
        }
        let (by, reverse) = (by.unwrap_or(By::Rank), reverse.unwrap_or(false));
        match by {
            By::Rank if limit != -1 => {
                return Err(Error::new(
                    "syntax error, LIMIT is only supported in combination with either BYSCORE or \
                     BYLEX",
                ));
            }
            By::Rank => offset = 0,
            By::Name if with_scores => {
                return Err(Error::new(
                    "syntax error, WITHSCORES not supported in combination with BYLEX",
                ));
            }
            By::Name | By::Score => {}
        }
        // A negative offset skips everything, and a negative limit takes everything.
        let [offset, limit] = [offset, limit].map(|count| count.try_into().unwrap_or(usize::MAX));
        Ok(Query { span: Span::parse(args, by, reverse)?, reverse, with_scores, offset, limit })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let mut ranks = self.span.ranks(set);
        take(&mut ranks, self.offset, self.reverse);
        take(&mut ranks, self.limit, self.reverse)
    }
}

/// A range, from its low end to its high one.
#[derive(Clone, Copy)]
enum Span<'a> {
    Indexes(i64, i64),
    Between([Boundary<'a>; 2]),
}

impl<'a> Span<'a> {
    /// Reads the first two of `args`, of which the high end comes first if `reverse`.
    fn parse(args: Args<'a>, by: By, reverse: bool) -> Result<Span<'a>> {
        let (parse, error): (fn(&'a [u8], bool) -> _, _) = match by {
            By::Score => (score_boundary, "min or max is not a float"),
            By::Name => (name_boundary, "min or max not valid string range item"),
            By::Rank => {
                let (start, stop) = (args.integer(0)?, args.integer(1)?);
                // The complement of an index is the same place counted from the other end.
                let (start, stop) = if reverse { (!stop, !start) } else { (start, stop) };
                return Ok(Span::Indexes(start, stop));
            }
        };
        let [low, high] = [reverse, !reverse].map(|second| args.bytes(second.into()));
        let ends = parse(low, false).zip(parse(high, true));
        ends.map(|ends| Span::Between(ends.into())).ok_or(Error::new(error))
    }

    fn ranks(self, set: &SortedSet) -> Range<usize> {
        match self {
            Span::Indexes(start, stop) => index_range(start, stop, set.len()),
            Span::Between(ends) => set.between(ends),
        }
    }
}

/// Redis is laxer here than with a score: it takes leading spaces, any magnitude, and nothing for 0.
fn score_boundary(text: &[u8], is_high: bool) -> Option<Boundary<'_>> {
    let (is_open, text) = text.strip_prefix(b"(").map_or((false, text), |text| (true, text));
    let text = if text.is_empty() { b"0" } else { text.trim_ascii_start() };
    let lax = || str::from_utf8(text).ok()?.parse().ok().filter(|score: &f64| !score.is_nan());
    let score = parse_double(text).or_else(lax)?;
    Some(Boundary { score: Some(score), name: None, after_equals: is_open != is_high })
}

fn name_boundary(text: &[u8], is_high: bool) -> Option<Boundary<'_>> {
    let (is_open, name) = match text {
        b"-" => return Some(Boundary::START),
        b"+" => return Some(Boundary::END),
        [b'(', name @ ..] => (true, name),
        [b'[', name @ ..] => (false, name),
        _ => return None,
    };
    Some(Boundary { score: None, name: Some(name), after_equals: is_open != is_high })
}
