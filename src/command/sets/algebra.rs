//! Unions, intersections and differences of sets.

use either::Either;

use super::write_members;
use crate::command::context::Ctx;
use crate::command::error::{Error, Result};
use crate::command::parse::Parse;
use crate::command::scan::QUICK_ELEMENTS;
use crate::command::spec::{Command, Flags, SlotHandler};
use crate::config::Settings;
use crate::resp::{Args, Reply};
use crate::store::EventClass;
use crate::value::{Item, Set};
use crate::worker::{step_aside, step_aside_if};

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
    use Operation::{Difference, Intersection, Union};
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

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

/// An operation on frozen views, of which there is at least one.
struct Expression {
    operation: Operation,
    sets: Vec<Set>,
}

impl Expression {
    fn read<'k>(
        ctx: &Ctx,
        operation: Operation,
        keys: impl Iterator<Item = &'k [u8]>,
    ) -> Result<Expression> {
        let view = |key| Ok(ctx.db.get::<Set>(key)?.cloned().unwrap_or_default());
        let mut sets = keys.map(view).collect::<Result<Vec<_>>>()?;
        if operation == Operation::Intersection {
            sets.sort_by_key(Set::len);
        }
        Ok(Expression { operation, sets })
    }

    fn is_slow(&self) -> bool {
        let steps = match self.operation {
            Operation::Union => self.sets.iter().map(Set::len).sum(),
            _ => self.sets[0].len() * self.sets.len(),
        };
        steps > QUICK_ELEMENTS
    }

    /// Those of a union come with repeats.
    fn members(&self) -> impl Iterator<Item = Item<'_>> {
        if self.operation == Operation::Union {
            return Either::Left(self.sets.iter().flat_map(Set::iter));
        }
        let in_others = self.operation == Operation::Intersection;
        let qualifies = move |member: &Item| {
            self.sets[1..].iter().all(|set| set.contains(&member.bytes()) == in_others)
        };
        Either::Right(self.sets[0].iter().filter(qualifies))
    }

    fn evaluate(&self, settings: &Settings) -> Set {
        let mut result = Set::default();
        self.members().for_each(|member| _ = result.insert(&member.bytes(), settings));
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
            ctx.reply.defer(move |reply| step_aside(|| write(reply, &self, &settings)));
        } else {
            write(ctx.reply, &self, ctx.settings);
        }
    }
}

fn list(ctx: &mut Ctx, args: Args, operation: Operation) -> Result {
    let expression = Expression::read(ctx, operation, args.from(1).iter())?;
    expression.answer(ctx, |reply, expression, settings| {
        write_members(reply, &expression.evaluate(settings))
    });
    Ok(())
}

fn store(ctx: &mut Ctx, args: Args, operation: Operation) -> Result {
    let expression = Expression::read(ctx, operation, args.from(2).iter())?;
    let result = step_aside_if(expression.is_slow(), || expression.evaluate(ctx.settings));
    let event = match operation {
        Operation::Union => "sunionstore",
        Operation::Intersection => "sinterstore",
        Operation::Difference => "sdiffstore",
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
    let expression =
        Expression::read(ctx, Operation::Intersection, args.from(2).iter().take(keys))?;
    expression.answer(ctx, move |reply, expression, _| {
        reply.integer(expression.members().take(limit).count())
    });
    Ok(())
}
