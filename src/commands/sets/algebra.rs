//! Unions, intersections and differences of sets.

use either::Either;

use super::write_members;
use crate::commands::common::operands::{Operand, Operator, difference};
use crate::config::Settings;
use crate::dispatch::{Command, Ctx, SlotHandler};
use crate::resp::{Args, Error, Flags, Parse, Reply, Result};
use crate::store::EventClass;
use crate::util::worker::{block_in_place, block_in_place_if};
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
            |ctx, args| list(ctx, args, Union),
            "Returns the members of any of the sets.",
        ),
        reading(
            "sinter",
            |ctx, args| list(ctx, args, Intersection),
            "Returns the members of all the sets.",
        ),
        reading(
            "sdiff",
            |ctx, args| list(ctx, args, Difference),
            "Returns the members of the first set alone.",
        ),
        storing(
            "sunionstore",
            |ctx, args| store(ctx, args, Union),
            "OW update",
            "Stores what SUNION returns.",
        ),
        storing(
            "sinterstore",
            |ctx, args| store(ctx, args, Intersection),
            "RW update",
            "Stores what SINTER returns.",
        ),
        storing(
            "sdiffstore",
            |ctx, args| store(ctx, args, Difference),
            "OW update",
            "Stores what SDIFF returns.",
        ),
        Command::on_slot("sintercard", -3, sintercard)
            .flags(Flags::READONLY)
            .counted_keys(1, "RO access")
            .doc("numkeys key... [LIMIT limit]", "Counts the members of all the sets."),
    ]
}

/// An operation on frozen views, of which there is at least one.
struct Expression {
    operation: Operator,
    sets: Vec<Operand>,
}

impl Expression {
    fn read<'k>(
        ctx: &Ctx,
        operation: Operator,
        keys: impl Iterator<Item = &'k [u8]>,
    ) -> Result<Expression> {
        let mut sets = Operand::read_all(ctx.db, keys, false)?;
        operation.drop_repeats(&mut sets);
        if operation == Operator::Intersection {
            sets.sort_by_key(Operand::len);
        }
        Ok(Expression { operation, sets })
    }

    fn is_slow(&self) -> bool {
        self.operation.is_slow(&self.sets)
    }

    /// Those of a union come with repeats.
    fn members(&self) -> impl Iterator<Item = Item<'_>> {
        let is_in_all = |(member, _): &(Item, f64)| {
            self.sets[1..].iter().all(|set| set.score(&member.bytes()).is_some())
        };
        let members = match self.operation {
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
        self.members().for_each(|member| _ = result.insert(&member.bytes(), settings.set_limits()));
        result
    }

    /// A slow answer is worked out after the slot's lock is released.
    fn answer(
        self,
        ctx: &mut Ctx,
        write: impl FnOnce(&mut Reply, &Expression, &Settings) + Send + 'static,
    ) {
        if self.is_slow() {
            let settings = ctx.settings.clone();
            let bytes = self.operation.least_bytes(&self.sets);
            ctx.reply.defer(bytes, move |reply| block_in_place(|| write(reply, &self, &settings)));
        } else {
            write(ctx.reply, &self, ctx.settings);
        }
    }
}

fn list(ctx: &mut Ctx, args: Args, operation: Operator) -> Result {
    let expression = Expression::read(ctx, operation, args.from(1).iter())?;
    expression.answer(ctx, |reply, expression, settings| {
        write_members(reply, &expression.evaluate(settings))
    });
    Ok(())
}

fn store(ctx: &mut Ctx, args: Args, operation: Operator) -> Result {
    let expression = Expression::read(ctx, operation, args.from(2).iter())?;
    let result = block_in_place_if(expression.is_slow(), || expression.evaluate(ctx.settings));
    let event = match operation {
        Operator::Union => "sunionstore",
        Operator::Intersection => "sinterstore",
        Operator::Difference => "sdiffstore",
    };
    ctx.reply.integer(result.len());
    ctx.db.set_collection(&args[1], result, EventClass::SET.event(event));
    Ok(())
}

fn sintercard(ctx: &mut Ctx, args: Args) -> Result {
    let keys = args.count(1, 1, "numkeys should be greater than 0")?;
    if keys > args.len() - 2 {
        return Err(Error::new("Number of keys can't be greater than number of args"));
    }
    let mut limit = 0;
    for position in (2 + keys..args.len()).step_by(2) {
        args.choice(position, &[("LIMIT", ())])?;
        limit = args.count(position + 1, 0, "LIMIT can't be negative")?;
    }
    let limit = if limit == 0 { usize::MAX } else { limit };
    let expression = Expression::read(ctx, Operator::Intersection, args.from(2).iter().take(keys))?;
    expression.answer(ctx, move |reply, expression, _| {
        reply.integer(expression.members().take(limit).count())
    });
    Ok(())
}
