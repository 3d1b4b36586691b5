//! The string commands.

mod conditions;
mod incr;
mod increx;
mod lcs;
mod refills;
mod set;

pub use self::set::set_and_propagate;
use crate::dispatch::{Command, Ctx};
use crate::resp::{Args, Error, Flags, Group, Parse, Result};
use crate::store::{EventClass, WrongType};
use crate::util::paged_bytes::PagedBytes;
use crate::value::Entry;

/// The length that no string may grow past, whatever `proto-max-bulk-len` says. A huge offset is
/// cheap to ask for, but each page of the gap is added to the string's list under the slot's lock.
pub const MAX_STRING_BYTES: usize = 4 << 30;

/// The most bytes that MGET copies on the fast path.
const QUICK_MGET_BYTES: usize = 8 << 20;

pub fn commands() -> Vec<Command> {
    let read = Flags::READONLY;
    let write = Flags::WRITE | Flags::DENYOOM;
    let range = |name| {
        Command::on_slot(name, 4, getrange)
            .flags(read)
            .key(1, "RO access")
            .doc("key start end", "Returns part of a string.")
    };
    let in_this_file = [
        Command::on_slot("get", 2, get)
            .flags(read | Flags::FAST)
            .key(1, "RO access")
            .doc("key", "Returns a key's string."),
        Command::on_slot("mget", -2, mget)
            .flags(read | Flags::FAST)
            .keys(1, -1, 1, "RO access")
            .tips("request_policy:multi_shard")
            .doc("key...", "Returns the strings of several keys."),
        Command::on_slot("getdel", 2, getdel)
            .flags(Flags::WRITE | Flags::FAST)
            .key(1, "RW access delete")
            .doc("key", "Returns a key's string and deletes the key."),
        Command::on_slot("strlen", 2, strlen)
            .flags(read | Flags::FAST)
            .key(1, "RO")
            .doc("key", "Returns a string's length."),
        range("getrange"),
        range("substr"),
        Command::on_slot("append", 3, append)
            .flags(write | Flags::FAST)
            .key(1, "RW insert")
            .doc("key value", "Adds to the end of a string."),
        Command::on_slot("setrange", 4, setrange).flags(write).key(1, "RW update").doc(
            "key offset value",
            "Overwrites part of a string, padding it with zeros if need be.",
        ),
        Command::on_slot("lcs", -3, lcs::lcs).flags(read).keys(1, 1, 1, "RO access").doc(
            "key1 key2 [LEN] [IDX] [MINMATCHLEN length] [WITHMATCHLEN]",
            "Finds the longest common subsequence of two strings.",
        ),
    ];
    let others = set::commands().into_iter().chain(incr::commands()).chain(refills::commands());
    let others = others.chain(conditions::commands()).chain([increx::command()]);
    Group::String.of(in_this_file.into_iter().chain(others))
}

/// Returns the string in an entry, or `None` for a missing key. It fails for any other type.
#[inline]
pub fn string_of(entry: Option<&Entry>) -> Result<Option<PagedBytes<'_>>> {
    Ok(entry.map(|entry| entry.string().ok_or(WrongType)).transpose()?)
}

/// GET key
fn get(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.bulk_paged_or_null(string_of(ctx.db.read(&args[1]))?);
    Ok(())
}

/// MGET key...
fn mget(ctx: &mut Ctx, args: Args) -> Result {
    let keys = args.from(1);
    let mut copied_bytes = 0;
    ctx.reply.array(keys.len());
    for (count, key) in (1..).zip(keys.iter()) {
        let string = ctx.db.read(key).and_then(Entry::string);
        // A string that is in pages is streamed, not copied.
        copied_bytes += string.and_then(PagedBytes::flat).map_or(0, <[u8]>::len);
        if copied_bytes > QUICK_MGET_BYTES {
            ctx.path.slow_read(copied_bytes / count * keys.len())?;
            ctx.reply.seal_if_full();
        }
        ctx.reply.bulk_paged_or_null(string);
    }
    Ok(())
}

/// GETDEL key
fn getdel(ctx: &mut Ctx, args: Args) -> Result {
    get(ctx, args)?;
    ctx.db.delete(&args[1]);
    Ok(())
}

/// STRLEN key
fn strlen(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.integer(string_of(ctx.db.read(&args[1]))?.map_or(0, PagedBytes::len));
    Ok(())
}

/// GETRANGE key start end
///
/// SUBSTR is its old name.
fn getrange(ctx: &mut Ctx, args: Args) -> Result {
    let (start, end) = (args.integer(2)?, args.integer(3)?);
    let string = string_of(ctx.db.read(&args[1]))?.unwrap_or(PagedBytes::EMPTY);
    ctx.reply.bulk_paged_range(string, clamp_range(start, end, string.len()));
    Ok(())
}

/// Returns the part of `0..len` from `start` to `end`. Both are inclusive, and a negative one
/// counts from the back. As in Redis, an `end` before the string means its first byte.
pub fn clamp_range(start: i64, end: i64, len: usize) -> std::ops::Range<usize> {
    let resolve = |index: i64| if index < 0 { (index + len as i64).max(0) } else { index } as usize;
    let range = resolve(start)..resolve(end).saturating_add(1).min(len);
    if range.is_empty() || (end < start && start < 0) { 0..0 } else { range }
}

/// APPEND key value
fn append(ctx: &mut Ctx, args: Args) -> Result {
    let len = string_of(ctx.db.peek(&args[1]))?.map_or(0, PagedBytes::len);
    write_at(ctx, &args[1], len, len, args.paged(2), "append")
}

/// SETRANGE key offset value
fn setrange(ctx: &mut Ctx, args: Args) -> Result {
    let offset =
        usize::try_from(args.integer(2)?).map_err(|_| Error::new("offset is out of range"))?;
    let len = string_of(ctx.db.peek(&args[1]))?.map_or(0, PagedBytes::len);
    if args.paged(3).is_empty() {
        ctx.reply.integer(len);
        return Ok(());
    }
    write_at(ctx, &args[1], len, offset, args.paged(3), "setrange")
}

/// Writes `string` at `offset` in a key's string, whose length is `len`, and replies with the new
/// length.
fn write_at(
    ctx: &mut Ctx,
    key: &[u8],
    len: usize,
    offset: usize,
    string: PagedBytes,
    event: &'static str,
) -> Result {
    let end = offset + string.len();
    if end > ctx.settings.proto_max_bulk_len {
        return Err(Error::new("string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    if end > MAX_STRING_BYTES {
        return Err(Error::new("string exceeds maximum allowed size (4 GB)"));
    }
    ctx.db.write_string(key, offset, string, EventClass::STRING.event(event));
    ctx.reply.integer(len.max(end));
    Ok(())
}
