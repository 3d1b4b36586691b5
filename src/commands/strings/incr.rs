//! INCR and its variants, which treat a string as a number.

use super::set::set_and_propagate;
use super::string_of;
use crate::dispatch::{Command, Ctx};
use crate::resp::{Args, Error, Flags, Parse, Result};
use crate::store::{EventClass, Expiry};
use crate::util::number::{LongDouble, parse_integer};
use crate::util::paged_bytes::PagedBytes;

pub fn commands() -> [Command; 5] {
    [
        Command::on_slot("incr", 2, |ctx, args| add(ctx, &args[1], 1))
            .doc("key", "Adds one to an integer."),
        Command::on_slot("decr", 2, |ctx, args| add(ctx, &args[1], -1))
            .doc("key", "Takes one from an integer."),
        Command::on_slot("incrby", 3, |ctx, args| add(ctx, &args[1], args.integer(2)?))
            .doc("key increment", "Adds to an integer."),
        Command::on_slot("decrby", 3, decrby).doc("key decrement", "Takes from an integer."),
        Command::on_slot("incrbyfloat", 3, incrbyfloat)
            .doc("key increment", "Adds to a decimal number."),
    ]
    .map(|command| {
        command.flags(Flags::WRITE | Flags::DENYOOM | Flags::FAST).key(1, "RW access update")
    })
}

/// DECRBY key decrement
fn decrby(ctx: &mut Ctx, args: Args) -> Result {
    let delta = args.integer(2)?.checked_neg().ok_or(Error::new("decrement would overflow"))?;
    add(ctx, &args[1], delta)
}

/// INCR key
/// DECR key
/// INCRBY key increment
fn add(ctx: &mut Ctx, key: &[u8], delta: i64) -> Result {
    let old = match string_of(ctx.db.peek(key))? {
        Some(string) => string.flat().and_then(parse_integer).ok_or(Error::NotInteger)?,
        None => 0,
    };
    let new = old.checked_add(delta).ok_or(Error::Overflow)?;
    ctx.db.set_string(
        key,
        PagedBytes::Flat(itoa::Buffer::new().format(new).as_bytes()),
        Expiry::Keep,
        EventClass::STRING.event("incrby"),
    );
    ctx.reply.integer(new);
    Ok(())
}

/// INCRBYFLOAT key increment
///
/// It is propagated as SET, since a replica might round the sum differently.
fn incrbyfloat(ctx: &mut Ctx, args: Args) -> Result {
    let parse =
        |string: PagedBytes| string.flat().and_then(LongDouble::parse).ok_or(Error::NotFloat);
    let old = parse(string_of(ctx.db.peek(&args[1]))?.unwrap_or(PagedBytes::Flat(b"0")))?;
    let new = old
        .finite_sum(parse(args.paged(2))?)
        .ok_or(Error::new("increment would produce NaN or Infinity"))?;
    let new = new.to_string();
    let event = EventClass::STRING.event("incrbyfloat");
    set_and_propagate(ctx.db, &args[1], PagedBytes::Flat(new.as_bytes()), Expiry::Keep, event);
    ctx.reply.bulk(new);
    Ok(())
}
