//! BITFIELD and BITFIELD_RO.

use std::ops::Range;

use super::{SETBIT, offset};
use crate::commands::strings::string_of;
use crate::dispatch::Ctx;
use crate::resp::{Args, Error, Parse, Reply, Result};
use crate::util::number::parse_integer;
use crate::util::paged_bytes::PagedBytes;
use crate::value::{Entry, bitmap};

struct Operation {
    field: Field,
    action: Action,
    overflow: Overflow,
}

struct Field {
    bits: Range<usize>,
    is_signed: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Get,
    Set(i64),
    Add(i64),
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

pub fn bitfield(ctx: &mut Ctx, args: Args) -> Result {
    let operations = parse(ctx, args)?;
    let writes = operations.iter().filter(|operation| operation.action != Action::Get);
    let Some(len) = writes.map(|write| write.field.bits.end.div_ceil(8)).max() else {
        return read_all(ctx, &args[1], &operations);
    };
    ctx.db.edit_string(&args[1], |entry| {
        let Some(text) = entry.string() else { return (Err(Error::WrongType), None) };
        // As in Redis, the string grows even for a write that then fails.
        let mut changed = text.len() < len;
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

pub fn bitfield_ro(ctx: &mut Ctx, args: Args) -> Result {
    let operations = parse(ctx, args)?;
    if operations.iter().any(|operation| operation.action != Action::Get) {
        return Err(Error::new("BITFIELD_RO only supports the GET subcommand"));
    }
    read_all(ctx, &args[1], &operations)
}

fn read_all(ctx: &mut Ctx, key: &[u8], operations: &[Operation]) -> Result {
    let text = string_of(ctx.db.read(key))?.unwrap_or(PagedBytes::EMPTY);
    ctx.reply.array(operations.len());
    operations.iter().for_each(|operation| ctx.reply.integer(operation.field.read(text)));
    Ok(())
}

fn parse(ctx: &Ctx, args: Args) -> Result<Vec<Operation>> {
    let (mut operations, mut overflow, mut rest) = (Vec::new(), Overflow::Wrap, args.from(2));
    while !rest.is_empty() {
        let values = rest.choice(0, &[("OVERFLOW", 1), ("GET", 2), ("SET", 3), ("INCRBY", 3)])?;
        rest.required(values)?;
        if rest.is(0, "OVERFLOW") {
            let modes =
                [("WRAP", Overflow::Wrap), ("SAT", Overflow::Saturate), ("FAIL", Overflow::Fail)];
            overflow = rest
                .choice(1, &modes)
                .map_err(|_| Error::new("Invalid OVERFLOW type specified"))?;
        } else {
            let field = Field::parse(ctx, &rest[1], &rest[2])?;
            let action = match () {
                _ if rest.is(0, "GET") => Action::Get,
                _ if rest.is(0, "SET") => Action::Set(rest.integer(3)?),
                _ => Action::Add(rest.integer(3)?),
            };
            operations.push(Operation { field, action, overflow });
        }
        rest = rest.from(1 + values);
    }
    Ok(operations)
}

impl Operation {
    /// Returns whether the string changed.
    fn run(&self, entry: &mut Entry, reply: &mut Reply) -> bool {
        let old = self.field.read(entry.string().expect("the caller checked the type"));
        let wanted = match self.action {
            Action::Get => old,
            Action::Set(number) if self.field.is_signed => number.into(),
            Action::Set(number) => (number as u64).into(),
            Action::Add(increment) => old + i128::from(increment),
        };
        let Some(new) = self.field.fit(wanted, self.overflow) else {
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
    /// An offset with `#` in front counts fields of this width.
    fn parse(ctx: &Ctx, kind: &[u8], place: &[u8]) -> Result<Field> {
        let (is_signed, width) = match (kind.first(), kind.get(1..).and_then(parse_integer)) {
            (Some(b'i'), Some(width @ 1..=64)) => (true, width as usize),
            (Some(b'u'), Some(width @ 1..=63)) => (false, width as usize),
            _ => {
                return Err(Error::new(
                    "Invalid bitfield type. Use something like i16 u8. Note that u64 is not \
                     supported but i64 is.",
                ));
            }
        };
        let start = match place.strip_prefix(b"#") {
            Some(fields) => offset(ctx, fields, width)?,
            None => offset(ctx, place, 1)?,
        };
        Ok(Field { bits: start..start + width, is_signed })
    }

    fn read(&self, text: PagedBytes) -> i128 {
        self.wrap(bitmap::read(text, self.bits.clone()).into())
    }

    fn fit(&self, number: i128, overflow: Overflow) -> Option<i128> {
        let values = self.values();
        match overflow {
            Overflow::Wrap => Some(self.wrap(number)),
            Overflow::Saturate => Some(number.clamp(values.start, values.end - 1)),
            Overflow::Fail => values.contains(&number).then_some(number),
        }
    }

    fn wrap(&self, number: i128) -> i128 {
        let Range { start, end } = self.values();
        start + ((number - start) & (end - start - 1))
    }

    fn values(&self) -> Range<i128> {
        let count = 1 << self.bits.len();
        if self.is_signed { -count / 2..count / 2 } else { 0..count }
    }
}
