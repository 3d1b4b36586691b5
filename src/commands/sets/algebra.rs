//! Unions, intersections and differences of sets.

use either::Either;

use super::write_members;
use crate::commands::common::operands::{Operand, Operator, difference};
use crate::config::Settings;
use crate::dispatch::{Command, Ctx, SlotHandler};
use crate::resp::{Args, Error, Flags, Parse, Result};
use crate::store::EventClass;
use crate::value::{Item, Set};

pub fn commands() -> [Command; 7] {
    let reading = |name, handler: SlotHandler, summary| {
        Command::on_slot(name, -2, handler)
            .flags(Flags::READONLY)
            .keys(1, -1, 1, "RO access")
            .tips("nondeterministic_output_order")
            .doc("key...", summary)
    };
    let storing = |name, handler: SlotHandler, key_flags, summary| {
        Command::on_slot(name, -3, handler)
            .flags(Flags::WRITE | Flags::DENYOOM)
            .key(1, key_flags)
            .keys(2, -1, 1, "RO access")
            .doc("destination key...", summary)
    };
    use Operator::{Difference, Intersection, Union};
    [
        reading(
            "sunion",
            |ctx, args| reply_with_result(ctx, args, Union),
            "Returns the members of any of the sets.",
        ),
        reading(
            "sinter",
            |ctx, args| reply_with_result(ctx, args, Intersection),
            "Returns the members of all the sets.",
        ),
        reading(
            "sdiff",
            |ctx, args| reply_with_result(ctx, args, Difference),
            "Returns the members of the first set alone.",
        ),
        storing(
            "sunionstore",
            |ctx, args| store_result(ctx, args, Union),
            "OW update",
            "Stores what SUNION returns.",
        ),
        storing(
            "sinterstore",
            |ctx, args| store_result(ctx, args, Intersection),
            "RW update",
            "Stores what SINTER returns.",
        ),
        storing(
            "sdiffstore",
            |ctx, args| store_result(ctx, args, Difference),
            "OW update",
            "Stores what SDIFF returns.",
        ),
        Command::on_slot("sintercard", -3, sintercard)
            .flags(Flags::READONLY)
            .counted_keys(1, "RO access")
            .doc("numkeys key... [LIMIT limit]", "Counts the members of all the sets."),
    ]
}

/// A union, intersection or difference of frozen views, of which there is at least one.
struct SetOperation {
    operator: Operator,
    sets: Vec<Operand>,
}

impl SetOperation {
    fn read<'k>(
        ctx: &Ctx,
        operator: Operator,
        keys: impl Iterator<Item = &'k [u8]>,
    ) -> Result<SetOperation> {
        let mut sets = Operand::read_all(ctx.db, keys, false)?;
        operator.drop_repeats(&mut sets);
        if operator == Operator::Intersection {
            sets.sort_by_key(Operand::len);
        }
        Ok(SetOperation { operator, sets })
    }

    fn is_slow(&self) -> bool {
        self.operator.is_slow(&self.sets)
    }

    /// Returns the members of the result. Those of a union may repeat.
    fn members(&self) -> impl Iterator<Item = Item<'_>> {
        let is_in_all = |(member, _): &(Item, f64)| {
            self.sets[1..].iter().all(|set| set.score(&member.bytes()).is_some())
        };
        let members = match self.operator {
            Operator::Union => Either::Left(self.sets.iter().flat_map(Operand::members)),
            Operator::Intersection => {
                Either::Right(Either::Left(self.sets[0].members().filter(is_in_all)))
            }
            Operator::Difference => Either::Right(Either::Right(difference(&self.sets))),
        };
        members.map(|(member, _)| member)
    }

    fn evaluate(&self, settings: &Settings) -> Set {
        let mut result = Set::default();
        self.members().for_each(|member| {
            result.insert(&member.bytes(), settings.set_limits());
        });
        result
    }

    fn max_result_bytes(&self) -> usize {
        self.operator.max_result_bytes(&self.sets)
    }
}

/// SUNION key...
/// SINTER key...
/// SDIFF key...
fn reply_with_result(ctx: &mut Ctx, args: Args, operator: Operator) -> Result {
    let operation = SetOperation::read(ctx, operator, args.from(1).iter())?;
    if operation.is_slow() {
        ctx.path.slow_read(operation.max_result_bytes())?;
    }
    write_members(ctx.reply, &operation.evaluate(ctx.settings));
    Ok(())
}

/// SUNIONSTORE destination key...
/// SINTERSTORE destination key...
/// SDIFFSTORE destination key...
fn store_result(ctx: &mut Ctx, args: Args, operator: Operator) -> Result {
    let operation = SetOperation::read(ctx, operator, args.from(2).iter())?;
    if operation.is_slow() {
        ctx.path.slow_write(operation.max_result_bytes())?;
    }
    let result = operation.evaluate(ctx.settings);
    let event = match operator {
        Operator::Union => "sunionstore",
        Operator::Intersection => "sinterstore",
        Operator::Difference => "sdiffstore",
    };
    ctx.reply.integer(result.len());
    ctx.db.set_collection(&args[1], result, EventClass::SET.event(event));
    Ok(())
}

/// SINTERCARD numkeys key... [LIMIT limit]
fn sintercard(ctx: &mut Ctx, args: Args) -> Result {
    let numkeys = args.count(1, 1, "numkeys should be greater than 0")?;
    if numkeys > args.len() - 2 {
        return Err(Error::new("Number of keys can't be greater than number of args"));
    }
    let mut limit = 0;
    for position in (2 + numkeys..args.len()).step_by(2) {
        if !args.is(position, "LIMIT") {
            return Err(Error::Syntax);
        }
        limit = args.count(position + 1, 0, "LIMIT can't be negative")?;
    }
    let limit = if limit == 0 { usize::MAX } else { limit };
    let operation =
        SetOperation::read(ctx, Operator::Intersection, args.from(2).iter().take(numkeys))?;
    if operation.is_slow() {
        ctx.path.slow_read(0)?;
    }
    ctx.reply.integer(operation.members().take(limit).count());
    Ok(())
}
