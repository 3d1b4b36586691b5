//! Unions, intersections and differences, of sorted sets and plain ones.

use super::output::{Listing, store};
use super::storing;
use crate::commands::common::operands::{Operand, Operator, difference};
use crate::commands::common::outcome::propagate_outcome;
use crate::dispatch::{Command, Ctx, SlotHandler};
use crate::resp::{Args, Error, Flags, Parse, Reply, Result, shown};
use crate::util::number::{is_decimal, parse_double};
use crate::util::worker::{block_in_place, block_in_place_if};
use crate::value::{Scored, SortedSet};

pub fn commands() -> Vec<Command> {
    let reading = |name, handler: SlotHandler| {
        Command::on_slot(name, -3, handler).flags(Flags::READONLY).counted_keys(1, "RO access")
    };
    let storing =
        |name, handler: SlotHandler| storing(name, -4, handler).counted_keys(2, "RO access");
    let listed = "numkeys key... [WEIGHTS weight...] [AGGREGATE <SUM | MIN | MAX>] [WITHSCORES]";
    let stored = "destination numkeys key... [WEIGHTS weight...] [AGGREGATE <SUM | MIN | MAX>]";
    vec![
        reading("zunion", |ctx, args| list(ctx, args, Operator::Union))
            .doc(listed, "Returns the members that are in any of the sets."),
        reading("zinter", |ctx, args| list(ctx, args, Operator::Intersection))
            .doc(listed, "Returns the members that are in all of the sets."),
        reading("zdiff", |ctx, args| list(ctx, args, Operator::Difference)).doc(
            "numkeys key... [WITHSCORES]",
            "Returns the members that are in the first set alone.",
        ),
        reading("zintercard", zintercard)
            .doc("numkeys key... [LIMIT limit]", "Counts the members that are in all of the sets."),
        storing("zunionstore", |ctx, args| save(ctx, args, Operator::Union, "zunionstore"))
            .doc(stored, "Stores the members that are in any of the sets."),
        storing("zinterstore", |ctx, args| save(ctx, args, Operator::Intersection, "zinterstore"))
            .doc(stored, "Stores the members that are in all of the sets."),
        storing("zdiffstore", |ctx, args| save(ctx, args, Operator::Difference, "zdiffstore")).doc(
            "destination numkeys key...",
            "Stores the members that are in the first set alone.",
        ),
    ]
}

fn list(ctx: &mut Ctx, args: Args, operator: Operator) -> Result {
    let query = Query::parse(ctx, args, operator, Goal::List)?;
    query.answer(ctx.reply, |query, reply| {
        let result = query.result();
        Listing::usual(query.with_scores, reply).write(reply, &result, 0..result.len(), false);
    });
    Ok(())
}

fn zintercard(ctx: &mut Ctx, args: Args) -> Result {
    let query = Query::parse(ctx, args, Operator::Intersection, Goal::Count)?;
    query.answer(ctx.reply, |query, reply| {
        reply.integer(query.intersection().take(query.limit).count())
    });
    Ok(())
}

fn save(ctx: &mut Ctx, args: Args, operator: Operator, event: &'static str) -> Result {
    let query = Query::parse(ctx, args, operator, Goal::Store)?;
    let result = block_in_place_if(query.is_slow(), || query.result());
    store(ctx, &args[1], result, event);
    if ctx.db.is_propagating() && (query.has_odd_weight || query.may_vary()) {
        propagate_outcome(ctx.db, &args[1]);
    }
    Ok(())
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Goal {
    List,
    Count,
    Store,
}

type Aggregate = fn(f64, f64) -> f64;

const AGGREGATES: &[(&str, Aggregate)] = &[
    ("SUM", |total, score| zero_if_nan(total + score)),
    ("MIN", |least, score| if score < least { score } else { least }),
    ("MAX", |most, score| if score > most { score } else { most }),
];

/// Infinities that cancel, or that are weighed by 0, give 0.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

struct Query {
    operator: Operator,
    /// The smallest first, except for a difference. Sums are taken in this order, as in Redis.
    sources: Vec<Operand>,
    aggregate: Aggregate,
    /// One that a peer may not be able to read.
    has_odd_weight: bool,
    with_scores: bool,
    limit: usize,
}

impl Query {
    fn parse(ctx: &Ctx, args: Args, operator: Operator, goal: Goal) -> Result<Query> {
        let rest = args.from(if goal == Goal::Store { 2 } else { 1 });
        let count = usize::try_from(rest.integer(0)?).unwrap_or(0);
        if count == 0 {
            let name = shown(&args[0]).to_lowercase();
            return Err(Error::new(format!("at least 1 input key is needed for '{name}' command")));
        }
        if count >= rest.len() {
            return Err(Error::Syntax);
        }
        let mut query = Query {
            operator,
            sources: Operand::read_all(ctx.db, rest.from(1).iter().take(count), true)?,
            aggregate: AGGREGATES[0].1,
            has_odd_weight: false,
            with_scores: false,
            limit: usize::MAX,
        };
        let mut options = rest.from(count + 1);
        while !options.is_empty() {
            options = options.from(query.read_option(options, goal)?);
        }
        if operator == Operator::Difference || goal == Goal::Count {
            operator.drop_repeats(&mut query.sources);
        }
        if operator != Operator::Difference {
            query.sources.sort_by_key(Operand::len);
        }
        Ok(query)
    }

    /// Returns how many words it took.
    fn read_option(&mut self, words: Args, goal: Goal) -> Result<usize> {
        let weighs = self.operator != Operator::Difference && goal != Goal::Count;
        if weighs && words.is(0, "WEIGHTS") && words.len() > self.sources.len() {
            for (source, weight) in self.sources.iter_mut().zip(words.from(1).iter()) {
                source.weight =
                    parse_double(weight).ok_or(Error::new("weight value is not a float"))?;
                self.has_odd_weight |= !is_decimal(weight);
            }
            Ok(1 + self.sources.len())
        } else if weighs && words.is(0, "AGGREGATE") {
            self.aggregate = words.choice(1, AGGREGATES)?;
            Ok(2)
        } else if goal == Goal::List && words.is(0, "WITHSCORES") {
            self.with_scores = true;
            Ok(1)
        } else if goal == Goal::Count && words.is(0, "LIMIT") {
            let limit = words.count(1, 0, "LIMIT can't be negative")?;
            self.limit = if limit == 0 { usize::MAX } else { limit };
            Ok(2)
        } else {
            Err(Error::Syntax)
        }
    }

    /// A peer's C library may put sources of equal size in another order. That shows in how a sum
    /// of three is rounded, and in what becomes of an infinity that is weighed by 0.
    fn may_vary(&self) -> bool {
        let sources = &self.sources;
        self.operator != Operator::Difference
            && sources.windows(2).any(|pair| pair[0].len() == pair[1].len() && pair[0].len() > 0)
            && (sources.len() > 2
                || sources.iter().any(|it| it.weight == 0.0 || it.weight.is_infinite()))
    }

    fn is_slow(&self) -> bool {
        self.operator.is_slow(&self.sources)
    }

    /// Lets `write` reply: at once or, if that is slow, after the slot is unlocked.
    fn answer(self, reply: &mut Reply, write: fn(&Query, &mut Reply)) {
        if self.is_slow() {
            let bytes = self.operator.least_bytes(&self.sources);
            reply.defer(bytes, move |reply| block_in_place(|| write(&self, reply)));
        } else {
            write(&self, reply);
        }
    }

    fn result(&self) -> SortedSet {
        match self.operator {
            Operator::Union => self.union(),
            Operator::Intersection => self.intersection().collect(),
            Operator::Difference => difference(&self.sources).collect(),
        }
    }

    fn union(&self) -> SortedSet {
        let members = self.sources.iter().flat_map(weighed);
        SortedSet::from_merged(members, self.aggregate)
    }

    fn intersection(&self) -> impl Iterator<Item = Scored<'_>> {
        weighed(&self.sources[0]).filter_map(|(name, score)| {
            let bytes = name.bytes();
            let score = self.sources[1..].iter().try_fold(score, |total, other| {
                Some((self.aggregate)(total, other.weight * other.score(&bytes)?))
            })?;
            Some((name, score))
        })
    }
}

fn weighed(source: &Operand) -> impl Iterator<Item = Scored<'_>> {
    source.members().map(|(name, score)| (name, zero_if_nan(source.weight * score)))
}
