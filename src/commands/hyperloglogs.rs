//! The HyperLogLog commands. As in Redis, a HyperLogLog is stored as a string.

use super::strings::string_of;
use crate::dispatch::{Command, Ctx, NodeCtx};
use crate::resp::{Args, Error, Flags, Group, Result, shown};
use crate::store::{Event, EventClass, Expiry};
use crate::util::paged_bytes::PagedBytes;
use crate::util::worker::block_in_place;
use crate::value::Entry;
use crate::value::hyperloglog::{Corrupt, HyperLogLog, Ranks, estimate, self_test};

const PFADD: Event = EventClass::STRING.event("pfadd");
/// Merging more keys than this would hold up the worker's other connections.
const SLOW_KEYS: usize = 32;

pub fn commands() -> Vec<Command> {
    let write = Flags::WRITE | Flags::DENYOOM;
    Group::HyperLogLog.of([
        Command::on_slot("pfadd", -2, pfadd)
            .flags(write | Flags::FAST)
            .key(1, "RW insert")
            .doc("key [element...]", "Adds elements to a HyperLogLog."),
        Command::on_slot("pfcount", -2, pfcount)
            .flags(Flags::READONLY | Flags::MAY_WRITE)
            .keys(1, -1, 1, "RW access")
            .doc("key...", "Estimates the number of distinct elements in HyperLogLogs."),
        Command::on_slot("pfmerge", -2, pfmerge)
            .flags(write)
            .key(1, "RW access insert")
            .keys(2, -1, 1, "RO access")
            .doc("destination [source...]", "Adds the elements of HyperLogLogs to another."),
        Command::on_slot("pfdebug", 3, pfdebug)
            .flags(write | Flags::ADMIN)
            .key(2, "RW access")
            .doc(
                "<ENCODING | DECODE | TODENSE | GETREG> key",
                "Shows a HyperLogLog's encoding, runs or registers, or makes it dense.",
            ),
        Command::on_node("pfselftest", 1, pfselftest)
            .flags(Flags::ADMIN)
            .doc("", "Checks that HyperLogLogs keep their registers and estimate well."),
    ])
}

impl From<Corrupt> for Error {
    fn from(_: Corrupt) -> Error {
        Error::coded("INVALIDOBJ", "Corrupted HLL object detected")
    }
}

/// Returns the HyperLogLog in an entry, or `None` for a missing key. It fails for any other value.
fn hll_of(entry: Option<&Entry>) -> Result<Option<HyperLogLog<'_>>> {
    let invalid = || Error::coded("WRONGTYPE", "Key is not a valid HyperLogLog string value.");
    string_of(entry)?.map(|string| HyperLogLog::parse(string).ok_or_else(invalid)).transpose()
}

/// PFADD key [element...]
fn pfadd(ctx: &mut Ctx, args: Args) -> Result {
    let key = &args[1];
    let elements = args.from(2).iter();
    // A dense value that no frozen view shares is changed in place. Any other is rewritten.
    let added_in_place = ctx.db.edit_string(key, |entry| {
        let bytes = entry.unshared_bytes();
        let changed = bytes.and_then(|bytes| HyperLogLog::add_in_place(bytes, elements.clone()));
        (changed, PFADD.when(changed == Some(true)))
    });
    if let Some(changed) = added_in_place {
        ctx.reply.flag(changed);
        return Ok(());
    }
    let hll = hll_of(ctx.db.peek(key))?;
    let mut changed = hll.is_none();
    let mut hll = hll.unwrap_or_default();
    for element in elements {
        changed |= hll.add(element, ctx.settings.hll_sparse_max_bytes)?;
    }
    if changed {
        let bytes = hll.into_bytes();
        ctx.db.set_string(key, PagedBytes::Flat(&bytes), Expiry::Keep, PFADD);
    }
    ctx.reply.flag(changed);
    Ok(())
}

/// PFCOUNT key...
fn pfcount(ctx: &mut Ctx, args: Args) -> Result {
    if args.len() > SLOW_KEYS {
        ctx.path.slow_read(0)?;
    }
    let count = if args.len() == 2 {
        count_and_cache(ctx, &args[1])?
    } else {
        let (ranks, _) = union(ctx, args.from(1))?;
        estimate(&ranks)
    };
    ctx.reply.integer(count);
    Ok(())
}

/// Returns the estimate for one key, and caches it in the value's header if a read may change that.
fn count_and_cache(ctx: &mut Ctx, key: &[u8]) -> Result<i64> {
    let Some(hll) = hll_of(ctx.db.read(key))? else { return Ok(0) };
    if let Some(count) = hll.cached_count() {
        return Ok(count);
    }
    let count = hll.count()?;
    if ctx.db.may_cache() {
        let (offset, bytes) = HyperLogLog::cached_count_patch(count);
        ctx.db.write_string(key, offset, PagedBytes::Flat(&bytes), Event::UNANNOUNCED);
    }
    Ok(count)
}

/// PFMERGE destination [source...]
fn pfmerge(ctx: &mut Ctx, args: Args) -> Result {
    if args.len() > SLOW_KEYS {
        ctx.path.slow_write(0)?;
    }
    let (ranks, any_dense) = union(ctx, args.from(1))?;
    let mut hll = hll_of(ctx.db.peek(&args[1]))?.unwrap_or_default();
    if any_dense {
        hll.make_dense()?;
    }
    hll.merge_from(&ranks, ctx.settings.hll_sparse_max_bytes)?;
    let bytes = hll.into_bytes();
    ctx.db.set_string(&args[1], PagedBytes::Flat(&bytes), Expiry::Keep, PFADD);
    ctx.reply.ok();
    Ok(())
}

/// Returns the highest rank of each register over all `keys`, and whether any of them is dense.
fn union(ctx: &Ctx, keys: Args) -> Result<(Ranks, bool)> {
    let mut ranks = Ranks::default();
    let mut any_dense = false;
    for key in keys.iter() {
        if let Some(hll) = hll_of(ctx.db.read(key))? {
            hll.merge_into(&mut ranks)?;
            any_dense |= hll.is_dense();
        }
    }
    Ok((ranks, any_dense))
}

/// PFDEBUG <ENCODING | DECODE | TODENSE | GETREG> key
fn pfdebug(ctx: &mut Ctx, args: Args) -> Result {
    let hll = hll_of(ctx.db.peek(&args[2]))?;
    let mut hll = hll.ok_or(Error::new("The specified key does not exist"))?;
    if args.is(1, "ENCODING") {
        ctx.reply.status(if hll.is_dense() { "dense" } else { "sparse" });
    } else if args.is(1, "DECODE") {
        ctx.reply.bulk(hll.describe_runs().ok_or(Error::new("HLL encoding is not sparse"))?);
    } else if args.is(1, "TODENSE") || args.is(1, "GETREG") {
        let was_sparse = hll.make_dense()?;
        if args.is(1, "TODENSE") {
            ctx.reply.flag(was_sparse);
        } else {
            let mut ranks = Ranks::default();
            hll.merge_into(&mut ranks)?;
            ctx.reply.array(ranks.0.len());
            ranks.0.iter().for_each(|&rank| ctx.reply.integer(rank));
        }
        if was_sparse {
            let bytes = hll.into_bytes();
            ctx.db.set_string(
                &args[2],
                PagedBytes::Flat(&bytes),
                Expiry::Keep,
                Event::UNANNOUNCED.unwatched(),
            );
        }
    } else {
        return Err(Error::new(format!("Unknown PFDEBUG subcommand '{}'", shown(&args[1]))));
    }
    Ok(())
}

/// PFSELFTEST
fn pfselftest(ctx: &mut NodeCtx, _: Args) -> Result {
    block_in_place(|| self_test(ctx.session.settings.hll_sparse_max_bytes))
        .map_err(|failure| Error::new(format!("TESTFAILED {failure}")))?;
    ctx.reply.ok();
    Ok(())
}
