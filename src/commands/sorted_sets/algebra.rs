//! Unions, intersections and differences of sorted sets. The inputs may be plain sets too.

use super::output::{ReplyFormat, store};
use super::storing;
use crate::commands::common::operands::{Operand, Operator, difference};
use crate::commands::common::propagate::propagate_value;
use crate::dispatch::{Command, Ctx, SlotHandler};
use crate::resp::{Args, Error, Flags, Parse, Result, shown};
use crate::util::number::{is_decimal, parse_double};
use crate::value::{Scored, SortedSet};

pub fn commands() -> Vec<Command> {
    let reading = |name, handler: SlotHandler| {
        Command::on_slot(name, -3, handler).flags(Flags::READONLY).counted_keys(1, "RO access")
    };
    let storing =
        |name, handler: SlotHandler| storing(name, -4, handler).counted_keys(2, "RO access");
    let listed =
        "numkeys key... [WEIGHTS weight...] [AGGREGATE <SUM | MIN | MAX | COUNT>] [WITHSCORES]";
    let stored =
        "destination numkeys key... [WEIGHTS weight...] [AGGREGATE <SUM | MIN | MAX | COUNT>]";
    vec![
        reading("zunion", |ctx, args| reply_with_result(ctx, args, Operator::Union))
            .doc(listed, "Returns the members that are in any of the sets."),
        reading("zinter", |ctx, args| reply_with_result(ctx, args, Operator::Intersection))
            .doc(listed, "Returns the members that are in all of the sets."),
        reading("zdiff", |ctx, args| reply_with_result(ctx, args, Operator::Difference)).doc(
            "numkeys key... [WITHSCORES]",
            "Returns the members that are in the first set alone.",
        ),
        reading("zintercard", zintercard)
            .doc("numkeys key... [LIMIT limit]", "Counts the members that are in all of the sets."),
        storing("zunionstore", |ctx, args| store_result(ctx, args, Operator::Union, "zunionstore"))
            .doc(stored, "Stores the members that are in any of the sets."),
        storing("zinterstore", |ctx, args| {
            store_result(ctx, args, Operator::Intersection, "zinterstore")
        })
        .doc(stored, "Stores the members that are in all of the sets."),
        storing("zdiffstore", |ctx, args| {
            store_result(ctx, args, Operator::Difference, "zdiffstore")
        })
        .doc("destination numkeys key...", "Stores the members that are in the first set alone."),
    ]
}

/// ZUNION numkeys key... [WEIGHTS weight...] [AGGREGATE <SUM | MIN | MAX | COUNT>] [WITHSCORES]
/// ZINTER numkeys key... [WEIGHTS weight...] [AGGREGATE <SUM | MIN | MAX | COUNT>] [WITHSCORES]
/// ZDIFF numkeys key... [WITHSCORES]
fn reply_with_result(ctx: &mut Ctx, args: Args, operator: Operator) -> Result {
    let operation = SortedSetOperation::parse(ctx, args, operator, Output::Members)?;
    if operation.is_slow() {
        ctx.path.slow_read(operation.max_result_bytes())?;
    }
    let result = operation.result();
    let format = ReplyFormat::for_protocol(operation.with_scores, ctx.reply);
    format.write(ctx.reply, &result, 0..result.len(), false);
    Ok(())
}

/// ZINTERCARD numkeys key... [LIMIT limit]
fn zintercard(ctx: &mut Ctx, args: Args) -> Result {
    let operation = SortedSetOperation::parse(ctx, args, Operator::Intersection, Output::Count)?;
    if operation.is_slow() {
        ctx.path.slow_read(0)?;
    }
    ctx.reply.integer(operation.intersection().take(operation.limit).count());
    Ok(())
}

/// ZUNIONSTORE destination numkeys key... [WEIGHTS weight...] [AGGREGATE <SUM | MIN | MAX | COUNT>]
/// ZINTERSTORE destination numkeys key... [WEIGHTS weight...] [AGGREGATE <SUM | MIN | MAX | COUNT>]
/// ZDIFFSTORE destination numkeys key...
fn store_result(ctx: &mut Ctx, args: Args, operator: Operator, event: &'static str) -> Result {
    let operation = SortedSetOperation::parse(ctx, args, operator, Output::Store)?;
    if operation.is_slow() {
        ctx.path.slow_write(operation.max_result_bytes())?;
    }
    store(ctx, &args[1], operation.result(), event);
    if ctx.db.is_propagating()
        && (operation.counts
            || operation.has_non_decimal_weight
            || operation.may_differ_on_replica())
    {
        propagate_value(ctx.db, &args[1]);
    }
    Ok(())
}

/// What a command does with the result, which decides the options that it takes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Output {
    Members,
    Count,
    Store,
}

/// A function that combines a member's score so far with its score in one more input.
type Aggregate = fn(f64, f64) -> f64;

const SUM: Aggregate = |total, score| zero_if_nan(total + score);
const AGGREGATES: &[(&str, Aggregate)] = &[
    ("SUM", SUM),
    ("COUNT", SUM),
    ("MIN", |least, score| if score < least { score } else { least }),
    ("MAX", |most, score| if score > most { score } else { most }),
];

/// Replaces NaN by 0. It comes from infinities that cancel, or from one that has the weight 0.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

/// A union, intersection or difference of frozen views, with its options.
struct SortedSetOperation {
    operator: Operator,
    /// The inputs, smallest first except in a difference. Sums are taken in this order, as in
    /// Redis.
    sources: Vec<Operand>,
    aggregate: Aggregate,
    /// Whether every score is taken as 1, for AGGREGATE COUNT, which only Redis 8.8 has.
    counts: bool,
    /// Whether a weight is spelled in a way that newer versions of Redis and Valkey refuse.
    has_non_decimal_weight: bool,
    with_scores: bool,
    limit: usize,
}

impl SortedSetOperation {
    fn parse(
        ctx: &Ctx,
        args: Args,
        operator: Operator,
        output: Output,
    ) -> Result<SortedSetOperation> {
        let rest = args.from(if output == Output::Store { 2 } else { 1 });
        let count = usize::try_from(rest.integer(0)?).unwrap_or(0);
        if count == 0 {
            let name = shown(&args[0]).to_lowercase();
            return Err(Error::new(format!("at least 1 input key is needed for '{name}' command")));
        }
        if count >= rest.len() {
            return Err(Error::Syntax);
        }
        let mut operation = SortedSetOperation {
            operator,
            sources: Operand::read_all(ctx.db, rest.from(1).iter().take(count), true)?,
            aggregate: SUM,
            counts: false,
            has_non_decimal_weight: false,
            with_scores: false,
            limit: usize::MAX,
        };
        let mut options = rest.from(count + 1);
        while !options.is_empty() {
            options = options.from(operation.read_option(options, output)?);
        }
        if operator == Operator::Difference || output == Output::Count {
            operator.drop_repeats(&mut operation.sources);
        }
        if operator != Operator::Difference {
            operation.sources.sort_by_key(Operand::len);
        }
        Ok(operation)
    }

    /// Parses the first of `options`, and returns how many arguments it takes up.
    fn read_option(&mut self, options: Args, output: Output) -> Result<usize> {
        let combines_scores = self.operator != Operator::Difference && output != Output::Count;
        if combines_scores && options.is(0, "WEIGHTS") && options.len() > self.sources.len() {
            for (source, weight) in self.sources.iter_mut().zip(options.from(1).iter()) {
                source.weight =
                    parse_double(weight).ok_or(Error::new("weight value is not a float"))?;
                self.has_non_decimal_weight |= !is_decimal(weight);
            }
            Ok(1 + self.sources.len())
        } else if combines_scores && options.is(0, "AGGREGATE") {
            self.aggregate = options.choice(1, AGGREGATES)?;
            self.counts = options.is(1, "COUNT");
            Ok(2)
        } else if output == Output::Members && options.is(0, "WITHSCORES") {
            self.with_scores = true;
            Ok(1)
        } else if output == Output::Count && options.is(0, "LIMIT") {
            let limit = options.count(1, 0, "LIMIT can't be negative")?;
            self.limit = if limit == 0 { usize::MAX } else { limit };
            Ok(2)
        } else {
            Err(Error::Syntax)
        }
    }

    /// Returns whether a replica that runs Redis could get other scores. Its C library may sort
    /// inputs of equal size into another order. That shows in how a sum of three is rounded, and in
    /// what becomes of an infinity that is multiplied by 0.
    fn may_differ_on_replica(&self) -> bool {
        let sources = &self.sources;
        if self.operator == Operator::Difference {
            return false;
        }
        let has_equal_sizes =
            sources.windows(2).any(|pair| pair[0].len() == pair[1].len() && pair[0].len() > 0);
        let may_give_nan = |source: &Operand| source.weight == 0.0 || source.weight.is_infinite();
        has_equal_sizes && (sources.len() > 2 || sources.iter().any(may_give_nan))
    }

    fn is_slow(&self) -> bool {
        self.operator.is_slow(&self.sources)
    }

    fn max_result_bytes(&self) -> usize {
        self.operator.max_result_bytes(&self.sources)
    }

    fn result(&self) -> SortedSet {
        match self.operator {
            Operator::Union => self.union(),
            Operator::Intersection => self.intersection().collect(),
            Operator::Difference => difference(&self.sources).collect(),
        }
    }

    fn union(&self) -> SortedSet {
        let members = self.sources.iter().flat_map(|source| self.weighted_members(source));
        SortedSet::from_merged(members, self.aggregate)
    }

    fn intersection(&self) -> impl Iterator<Item = Scored<'_>> {
        self.weighted_members(&self.sources[0]).filter_map(|(name, score)| {
            let bytes = name.bytes();
            let score = self.sources[1..].iter().try_fold(score, |total, other| {
                Some((self.aggregate)(total, self.weighted(other, other.score(&bytes)?)))
            })?;
            Some((name, score))
        })
    }

    fn weighted_members<'a>(&'a self, source: &'a Operand) -> impl Iterator<Item = Scored<'a>> {
        source.members().map(|(name, score)| (name, zero_if_nan(self.weighted(source, score))))
    }

    fn weighted(&self, source: &Operand, score: f64) -> f64 {
        if self.counts { source.weight } else { source.weight * score }
    }
}
