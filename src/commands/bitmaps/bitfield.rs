//! BITFIELD and BITFIELD_RO, which treat a string as an array of integers of any width.

use std::ops::Range;

use super::{SETBIT, parse_offset};
use crate::commands::strings::string_of;
use crate::dispatch::Ctx;
use crate::resp::{Args, Error, Parse, Reply, Result};
use crate::util::number::parse_integer;
use crate::util::paged_bytes::PagedBytes;
use crate::value::{Entry, bitmap};

/// One GET, SET or INCRBY, with the OVERFLOW mode that is in force for it.
struct Operation {
    field: Field,
    action: Action,
    overflow: Overflow,
}

/// An integer within the string.
struct Field {
    bits: Range<usize>,
    is_signed: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Get,
    Set(i64),
    IncrBy(i64),
}

/// What to do with a number that does not fit in its field.
#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

/// BITFIELD key [GET type offset | SET type offset value | INCRBY type offset increment |
///   OVERFLOW <WRAP | SAT | FAIL>]...
pub fn bitfield(ctx: &mut Ctx, args: Args) -> Result {
    let operations = parse(ctx, args)?;
    let writes = operations.iter().filter(|operation| operation.action != Action::Get);
    let Some(len) = writes.map(|write| write.field.bits.end.div_ceil(8)).max() else {
        return read_all(ctx, &args[1], &operations);
    };
    ctx.db.edit_string(&args[1], |entry| {
        let Some(string) = entry.string() else { return (Err(Error::WrongType), None) };
        // As in Redis, the string grows even for a write that then fails.
        let mut changed = string.len() < len;
        if changed {
            entry.write_string(len - 1, PagedBytes::Flat(&[0]));
        }
        ctx.reply.array(operations.len());
        for operation in &operations {
            changed |= operation.run(entry, ctx.reply);
        }
        (Ok(()), SETBIT.when(changed))
    })
}

/// BITFIELD_RO key [GET type offset]...
pub fn bitfield_ro(ctx: &mut Ctx, args: Args) -> Result {
    let operations = parse(ctx, args)?;
    if operations.iter().any(|operation| operation.action != Action::Get) {
        return Err(Error::new("BITFIELD_RO only supports the GET subcommand"));
    }
    read_all(ctx, &args[1], &operations)
}

/// Replies to operations that are all GETs.
fn read_all(ctx: &mut Ctx, key: &[u8], operations: &[Operation]) -> Result {
    let string = string_of(ctx.db.read(key))?.unwrap_or(PagedBytes::EMPTY);
    ctx.reply.array(operations.len());
    operations.iter().for_each(|operation| ctx.reply.integer(operation.field.read(string)));
    Ok(())
}

fn parse(ctx: &Ctx, args: Args) -> Result<Vec<Operation>> {
    let mut operations = Vec::new();
    let mut overflow = Overflow::Wrap;
    let mut rest = args.from(2);
    while !rest.is_empty() {
        let value_count =
            rest.choice(0, &[("OVERFLOW", 1), ("GET", 2), ("SET", 3), ("INCRBY", 3)])?;
        rest.required(value_count)?;
        if rest.is(0, "OVERFLOW") {
            let modes =
                [("WRAP", Overflow::Wrap), ("SAT", Overflow::Saturate), ("FAIL", Overflow::Fail)];
            overflow = rest
                .choice(1, &modes)
                .map_err(|_| Error::new("Invalid OVERFLOW type specified"))?;
        } else {
            let field = Field::parse(ctx, &rest[1], &rest[2])?;
            let action = if rest.is(0, "GET") {
                Action::Get
            } else if rest.is(0, "SET") {
                Action::Set(rest.integer(3)?)
            } else {
                Action::IncrBy(rest.integer(3)?)
            };
            operations.push(Operation { field, action, overflow });
        }
        rest = rest.from(1 + value_count);
    }
    Ok(operations)
}

impl Operation {
    /// Applies the operation, writes its reply, and returns whether the string changed.
    fn run(&self, entry: &mut Entry, reply: &mut Reply) -> bool {
        let old = self.field.read(entry.string().expect("the caller checked the type"));
        let wanted = match self.action {
            Action::Get => old,
            Action::Set(number) if self.field.is_signed => number.into(),
            Action::Set(number) => (number as u64).into(),
            Action::IncrBy(increment) => old + i128::from(increment),
        };
        let Some(new) = self.field.apply_overflow(wanted, self.overflow) else {
            reply.null();
            return false;
        };
        reply.integer(if matches!(self.action, Action::Set(_)) { old } else { new });
        if new != old {
            bitmap::write(entry, self.field.bits.clone(), new as u64);
        }
        new != old
    }
}

impl Field {
    /// Parses a type such as `i16` or `u8`, and an offset. The offset counts bits, or fields of
    /// this width if it starts with `#`.
    fn parse(ctx: &Ctx, encoding: &[u8], offset: &[u8]) -> Result<Field> {
        let (is_signed, width) = match (encoding.first(), encoding.get(1..).and_then(parse_integer))
        {
            (Some(b'i'), Some(width @ 1..=64)) => (true, width as usize),
            (Some(b'u'), Some(width @ 1..=63)) => (false, width as usize),
            _ => {
                return Err(Error::new(
                    "Invalid bitfield type. Use something like i16 u8. Note that u64 is not \
                     supported but i64 is.",
                ));
            }
        };
        let start = match offset.strip_prefix(b"#") {
            Some(fields) => parse_offset(ctx, fields, width)?,
            None => parse_offset(ctx, offset, 1)?,
        };
        Ok(Field { bits: start..start + width, is_signed })
    }

    fn read(&self, string: PagedBytes) -> i128 {
        self.wrap(bitmap::read(string, self.bits.clone()).into())
    }

    /// Returns the value to store for `number`, or `None` if it overflows in the FAIL mode.
    fn apply_overflow(&self, number: i128, overflow: Overflow) -> Option<i128> {
        let values = self.values();
        match overflow {
            Overflow::Wrap => Some(self.wrap(number)),
            Overflow::Saturate => Some(number.clamp(values.start, values.end - 1)),
            Overflow::Fail => values.contains(&number).then_some(number),
        }
    }

    /// Reduces `number` to the field's range, as two's complement arithmetic would.
    fn wrap(&self, number: i128) -> i128 {
        let Range { start, end } = self.values();
        let mask = end - start - 1;
        start + ((number - start) & mask)
    }

    /// Returns the range of numbers that the field can hold.
    fn values(&self) -> Range<i128> {
        let count = 1 << self.bits.len();
        if self.is_signed { -count / 2..count / 2 } else { 0..count }
    }
}
