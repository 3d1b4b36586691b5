//! The bitmap commands, which work on the bits of a string.

mod bitfield;

use std::ops::Range;

use super::strings::{MAX_STRING_BYTES, clamp_range, set_and_propagate, string_of};
use crate::dispatch::{Command, Ctx};
use crate::resp::{Args, Error, Flags, Group, Parse, Result, cmd, shown};
use crate::store::{Event, EventClass, Expiry};
use crate::util::number::parse_integer;
use crate::util::paged_bytes::PagedBytes;
use crate::value::bitmap::{self, Operator};

const SETBIT: Event = EventClass::STRING.event("setbit");
/// Going through more bytes than this would hold up the worker's other connections.
const SLOW_BYTES: usize = 512 * 1024;
/// The units of a range, with the number of bits in each.
const UNITS: &[(&str, usize)] = &[("BYTE", 8), ("BIT", 1)];

pub fn commands() -> Vec<Command> {
    let read = Flags::READONLY;
    let write = Flags::WRITE | Flags::DENYOOM;
    Group::Bitmap.of([
        Command::on_slot("setbit", 4, setbit)
            .flags(write)
            .key(1, "RW access update")
            .doc("key offset value", "Sets or clears a bit, and returns what it was."),
        Command::on_slot("getbit", 3, getbit)
            .flags(read | Flags::FAST)
            .key(1, "RO access")
            .doc("key offset", "Returns a bit."),
        Command::on_slot("bitcount", -2, bitcount)
            .flags(read)
            .key(1, "RO access")
            .doc("key [start [end [BYTE | BIT]]]", "Counts the bits that are set."),
        Command::on_slot("bitpos", -3, bitpos).flags(read).key(1, "RO access").doc(
            "key bit [start [end [BYTE | BIT]]]",
            "Finds the first bit that is set, or clear.",
        ),
        Command::on_slot("bitop", -4, bitop)
            .flags(write)
            .key(2, "OW update")
            .keys(3, -1, 1, "RO access")
            .doc(
                "<AND | OR | XOR | NOT | DIFF | DIFF1 | ANDOR | ONE> destination key...",
                "Combines strings bit by bit.",
            ),
        Command::on_slot("bitfield", -2, bitfield::bitfield)
            .flags(write)
            .key(1, "RW access update variable_flags")
            .doc(
                "key [GET type offset | SET type offset value | INCRBY type offset increment | \
                 OVERFLOW <WRAP | SAT | FAIL>]...",
                "Reads and changes integers of any width in a string.",
            ),
        Command::on_slot("bitfield_ro", -2, bitfield::bitfield_ro)
            .flags(read | Flags::FAST)
            .key(1, "RO access")
            .doc("key [GET type offset]...", "Reads integers of any width in a string."),
    ])
}

/// Parses an offset that counts units of `unit_bits` bits, and returns the position of that bit.
fn parse_offset(ctx: &Ctx, text: &[u8], unit_bits: usize) -> Result<usize> {
    let max_bytes = ctx.settings.proto_max_bulk_len.min(MAX_STRING_BYTES);
    parse_integer(text)
        .and_then(|units| units.checked_mul(unit_bits as i64))
        .and_then(|offset| usize::try_from(offset).ok())
        .filter(|offset| offset / 8 < max_bytes)
        .ok_or(Error::new("bit offset is not an integer or out of range"))
}

/// SETBIT key offset value
fn setbit(ctx: &mut Ctx, args: Args) -> Result {
    let at = parse_offset(ctx, &args[2], 1)?;
    let new = args
        .choice(3, &[("0", false), ("1", true)])
        .map_err(|_| Error::new("bit is not an integer or out of range"))?;
    let old = ctx.db.edit_string(&args[1], |entry| {
        let Some(string) = entry.string() else { return (Err(Error::WrongType), None) };
        let old = bitmap::is_set(string, at);
        let changes = old != new || at / 8 >= string.len();
        if changes {
            bitmap::write(entry, at..at + 1, new.into());
        }
        (Ok(old), SETBIT.when(changes))
    })?;
    ctx.reply.flag(old);
    Ok(())
}

/// GETBIT key offset
fn getbit(ctx: &mut Ctx, args: Args) -> Result {
    let at = parse_offset(ctx, &args[2], 1)?;
    let string = string_of(ctx.db.read(&args[1]))?;
    ctx.reply.flag(string.is_some_and(|string| bitmap::is_set(string, at)));
    Ok(())
}

/// BITCOUNT key [start [end [BYTE | BIT]]]
fn bitcount(ctx: &mut Ctx, args: Args) -> Result {
    if args.len() > 5 {
        return Err(Error::Syntax);
    }
    let start = if args.len() > 2 { args.integer(2)? } else { 0 };
    let end = if args.len() > 3 { args.integer(3)? } else { -1 };
    let unit = parse_unit(args, 4)?;
    let string = string_of(ctx.db.read(&args[1]))?.unwrap_or(PagedBytes::EMPTY);
    let bits = if start < 0 && end < start { 0..0 } else { bit_range(string, start, end, unit) };
    if bits.len() / 8 > SLOW_BYTES {
        ctx.path.slow_read(0)?;
    }
    ctx.reply.integer(bitmap::count_ones(string, bits));
    Ok(())
}

/// BITPOS key bit [start [end [BYTE | BIT]]]
fn bitpos(ctx: &mut Ctx, args: Args) -> Result {
    let wanted = match args.integer(2)? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(Error::new("The bit argument must be 1 or 0.")),
    };
    if args.len() > 6 {
        return Err(Error::Syntax);
    }
    let start = if args.len() > 3 { args.integer(3)? } else { 0 };
    let unit = parse_unit(args, 5)?;
    let has_end = args.len() > 4;
    let end = if has_end { args.integer(4)? } else { -1 };
    let Some(string) = string_of(ctx.db.read(&args[1]))? else {
        ctx.reply.integer(if wanted { -1 } else { 0 });
        return Ok(());
    };
    let bits = bit_range(string, start, end, unit);
    // Without an end, the string counts as padded with zeros, so a clear bit is always found.
    let finds_padding = !wanted && !has_end && !bits.is_empty();
    let if_not_found = if finds_padding { bits.end as i64 } else { -1 };
    let quick_end = bits.end.min(bits.start + 8 * SLOW_BYTES);
    let mut found = bitmap::find(string, bits.start..quick_end, wanted);
    if found.is_none() && quick_end < bits.end {
        ctx.path.slow_read(0)?;
        found = bitmap::find(string, quick_end..bits.end, wanted);
    }
    ctx.reply.integer(found.map_or(if_not_found, |at| at as i64));
    Ok(())
}

/// Parses an optional BYTE or BIT into the number of bits in that unit.
fn parse_unit(args: Args, position: usize) -> Result<usize> {
    if position < args.len() { args.choice(position, UNITS) } else { Ok(8) }
}

/// Converts an inclusive range, in units of `unit` bits, to the positions of the bits in it.
fn bit_range(string: PagedBytes, start: i64, end: i64, unit: usize) -> Range<usize> {
    let len = 8 * string.len() / unit;
    let range = clamp_range(start.max(-(len as i64)), end.max(-(len as i64)), len);
    unit * range.start..unit * range.end
}

/// BITOP <AND | OR | XOR | NOT | DIFF | DIFF1 | ANDOR | ONE> destination key...
fn bitop(ctx: &mut Ctx, args: Args) -> Result {
    use Operator::*;
    const OPERATORS: &[(&str, Operator)] = &[
        ("AND", And),
        ("OR", Or),
        ("XOR", Xor),
        ("NOT", Not),
        ("DIFF", Diff),
        ("DIFF1", Diff1),
        ("ANDOR", AndOr),
        ("ONE", One),
    ];
    let operator = args.choice(1, OPERATORS)?;
    if matches!(operator, Diff | Diff1 | AndOr) && args.len() < 5 {
        let name = shown(&args[1]).to_uppercase();
        return Err(Error::new(format!(
            "BITOP {name} must be called with at least two source keys."
        )));
    }
    if operator == Not && args.len() != 4 {
        return Err(Error::new("BITOP NOT must be called with a single source key."));
    }
    let source = |key| Ok(string_of(ctx.db.read(key))?.unwrap_or(PagedBytes::EMPTY));
    let sources = args.from(3).iter().map(source).collect::<Result<Vec<_>>>()?;
    let longest = sources.iter().map(|source| source.len()).max().unwrap_or(0);
    if longest > SLOW_BYTES / sources.len() {
        ctx.path.slow_write(longest)?;
    }
    let result = bitmap::combine(operator, &sources);
    let result = result.as_paged();
    let destination = &args[2];
    if result.is_empty() {
        ctx.db.delete(destination);
        ctx.db.propagate(|| cmd!["UNLINK", destination]);
    } else if matches!(operator, And | Or | Xor | Not) {
        ctx.db.set_string(destination, result, Expiry::Never, Event::SET);
    } else {
        // Only Redis 8 has the other operators.
        set_and_propagate(ctx.db, destination, result, Expiry::Never, Event::SET);
    }
    ctx.reply.integer(result.len());
    Ok(())
}
