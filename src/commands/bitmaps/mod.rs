//! The commands on a string's bits.

mod fields;

use std::ops::Range;

use super::strings::{MAX_STRING_BYTES, clamp_range, string_of};
use crate::dispatch::{Command, Ctx};
use crate::resp::{Args, Error, Flags, Group, Parse, Reply, Result};
use crate::store::{Event, EventClass, Expiry};
use crate::util::number::parse_integer;
use crate::util::paged_bytes::PagedBytes;
use crate::util::worker::{block_in_place, block_in_place_if};
use crate::value::bitmap::{self, Operator};

const SETBIT: Event = EventClass::STRING.event("setbit");
/// Going through more than this is slow work.
const SLOW_BYTES: usize = 512 * 1024;
/// With the bits in each.
const UNITS: &[(&str, usize)] = &[("BYTE", 8), ("BIT", 1)];

pub fn commands() -> Vec<Command> {
    let (read, write, fast) = (Flags::READONLY, Flags::WRITE | Flags::DENYOOM, Flags::FAST);
    Group::Bitmap.of([
        Command::on_slot("setbit", 4, setbit)
            .flags(write)
            .key(1, "RW access update")
            .doc("key offset value", "Sets or clears a bit, and returns what it was."),
        Command::on_slot("getbit", 3, getbit)
            .flags(read | fast)
            .key(1, "RO access")
            .doc("key offset", "Returns a bit."),
        Command::on_slot("bitcount", -2, bitcount)
            .flags(read)
            .key(1, "RO access")
            .doc("key [start end [BYTE | BIT]]", "Counts the bits that are set."),
        Command::on_slot("bitpos", -3, bitpos).flags(read).key(1, "RO access").doc(
            "key bit [start [end [BYTE | BIT]]]",
            "Finds the first bit that is set, or clear.",
        ),
        Command::on_slot("bitop", -4, bitop)
            .flags(write)
            .key(2, "OW update")
            .keys(3, -1, 1, "RO access")
            .doc("<AND | OR | XOR | NOT> destination key...", "Combines strings bit by bit."),
        Command::on_slot("bitfield", -2, fields::bitfield)
            .flags(write)
            .key(1, "RW access update variable_flags")
            .doc(
                "key [GET type offset | SET type offset value | INCRBY type offset increment | \
                 OVERFLOW <WRAP | SAT | FAIL>]...",
                "Reads and changes integers of any width in a string.",
            ),
        Command::on_slot("bitfield_ro", -2, fields::bitfield_ro)
            .flags(read | fast)
            .key(1, "RO access")
            .doc("key [GET type offset]...", "Reads integers of any width in a string."),
    ])
}

/// The position of a bit, from a number of steps of `step` bits.
fn offset(ctx: &Ctx, steps: &[u8], step: usize) -> Result<usize> {
    let offset = parse_integer(steps).and_then(|steps| steps.checked_mul(step as i64));
    offset
        .and_then(|offset| usize::try_from(offset).ok())
        .filter(|offset| offset / 8 < ctx.settings.proto_max_bulk_len.min(MAX_STRING_BYTES))
        .ok_or(Error::new("bit offset is not an integer or out of range"))
}

fn setbit(ctx: &mut Ctx, args: Args) -> Result {
    let at = offset(ctx, &args[2], 1)?;
    let new = args
        .choice(3, &[("0", false), ("1", true)])
        .map_err(|_| Error::new("bit is not an integer or out of range"))?;
    let old = ctx.db.edit_string(&args[1], |entry| {
        let Some(text) = entry.string() else { return (Err(Error::WrongType), None) };
        let old = bitmap::is_set(text, at);
        let changes = old != new || at / 8 >= text.len();
        if changes {
            bitmap::write(entry, at..at + 1, new.into());
        }
        (Ok(old), SETBIT.when(changes))
    })?;
    ctx.reply.flag(old);
    Ok(())
}

fn getbit(ctx: &mut Ctx, args: Args) -> Result {
    let at = offset(ctx, &args[2], 1)?;
    let text = string_of(ctx.db.read(&args[1]))?;
    ctx.reply.flag(text.is_some_and(|text| bitmap::is_set(text, at)));
    Ok(())
}

fn bitcount(ctx: &mut Ctx, args: Args) -> Result {
    let Some(text) = string_of(ctx.db.read(&args[1]))? else {
        ctx.reply.integer(0);
        return Ok(());
    };
    let bits = match args.len() {
        2 => 0..8 * text.len(),
        4 | 5 => match (args.integer(2)?, args.integer(3)?) {
            (start @ ..0, end) if end < start => 0..0,
            (start, end) => bit_range(text, start, end, unit(args, 4)?),
        },
        _ => return Err(Error::Syntax),
    };
    survey(ctx.reply, text, bits, |text, bits| bitmap::count_ones(text, bits) as i64);
    Ok(())
}

fn bitpos(ctx: &mut Ctx, args: Args) -> Result {
    let wanted = match args.integer(2)? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(Error::new("The bit argument must be 1 or 0.")),
    };
    let Some(text) = string_of(ctx.db.read(&args[1]))? else {
        ctx.reply.integer(if wanted { -1 } else { 0 });
        return Ok(());
    };
    if args.len() > 6 {
        return Err(Error::Syntax);
    }
    let index = |at, default| if at < args.len() { args.integer(at) } else { Ok(default) };
    let (start, unit, end) = (index(3, 0)?, unit(args, 5)?, index(4, -1)?);
    let bits = bit_range(text, start, end, unit);
    // Without an end, the search goes on into the zeros that follow the string.
    let padding = Some(bits.end).filter(|_| !wanted && args.len() < 5 && !bits.is_empty());
    survey(ctx.reply, text, bits, move |text, bits| {
        bitmap::find(text, bits, wanted).or(padding).map_or(-1, |at| at as i64)
    });
    Ok(())
}

fn unit(args: Args, position: usize) -> Result<usize> {
    if position < args.len() { args.choice(position, UNITS) } else { Ok(8) }
}

fn bit_range(text: PagedBytes, start: i64, end: i64, unit: usize) -> Range<usize> {
    let len = 8 * text.len() / unit;
    let range = clamp_range(start.max(-(len as i64)), end.max(-(len as i64)), len);
    unit * range.start..unit * range.end
}

/// Replies with the result of `work`, which gets a frozen view and no lock if the range is long.
fn survey(
    reply: &mut Reply,
    text: PagedBytes,
    bits: Range<usize>,
    work: impl FnOnce(PagedBytes, Range<usize>) -> i64 + Send + 'static,
) {
    if bits.len() / 8 <= SLOW_BYTES {
        return reply.integer(work(text, bits));
    }
    let view = text.to_pages();
    reply.defer(0, move |reply| {
        reply.integer(block_in_place(|| work(PagedBytes::Paged(&view), bits)))
    });
}

fn bitop(ctx: &mut Ctx, args: Args) -> Result {
    use Operator::*;
    let operator = args.choice(1, &[("AND", And), ("OR", Or), ("XOR", Xor), ("NOT", Not)])?;
    if operator == Not && args.len() != 4 {
        return Err(Error::new("BITOP NOT must be called with a single source key."));
    }
    let source = |key| Ok(string_of(ctx.db.read(key))?.unwrap_or(PagedBytes::EMPTY));
    let sources = args.from(3).iter().map(source).collect::<Result<Vec<_>>>()?;
    let is_slow = sources.iter().any(|source| source.len() > SLOW_BYTES / sources.len());
    let result = block_in_place_if(is_slow, || bitmap::combine(operator, &sources));
    if result.as_paged().is_empty() {
        ctx.db.delete(&args[2]);
    } else {
        ctx.db.set_string(
            &args[2],
            result.as_paged(),
            Expiry::Never,
            EventClass::STRING.event("set"),
        );
    }
    ctx.reply.integer(result.as_paged().len());
    Ok(())
}
