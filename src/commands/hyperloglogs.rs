//! The HyperLogLog commands.

use super::strings::string_of;
use crate::dispatch::{Command, Ctx, NodeCtx};
use crate::resp::{Args, Error, Flags, Group, Result, shown};
use crate::store::{Event, EventClass, Expiry};
use crate::util::paged_bytes::PagedBytes;
use crate::util::worker::{block_in_place, block_in_place_if};
use crate::value::Entry;
use crate::value::hyperloglog::{Corrupt, HyperLogLog, Ranks, estimate, self_test};

const PFADD: Event = EventClass::STRING.event("pfadd");
/// Merging more values than this is slow work.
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

fn log_of(entry: Option<&Entry>) -> Result<Option<HyperLogLog<'_>>> {
    let invalid = || Error::coded("WRONGTYPE", "Key is not a valid HyperLogLog string value.");
    string_of(entry)?.map(|text| HyperLogLog::parse(text).ok_or_else(invalid)).transpose()
}

fn pfadd(ctx: &mut Ctx, args: Args) -> Result {
    let (key, elements) = (&args[1], args.from(2).iter());
    let added_in_place = ctx.db.edit_string(key, |entry| {
        let bytes = entry.unshared_bytes();
        let changed = bytes.and_then(|bytes| HyperLogLog::add_in_place(bytes, elements.clone()));
        (changed, PFADD.when(changed == Some(true)))
    });
    if let Some(changed) = added_in_place {
        ctx.reply.flag(changed);
        return Ok(());
    }
    let log = log_of(ctx.db.peek(key))?;
    let (mut changed, mut log) = (log.is_none(), log.unwrap_or_default());
    for element in elements {
        changed |= log.add(element, ctx.settings.hll_sparse_max_bytes)?;
    }
    if changed {
        let bytes = log.into_bytes();
        ctx.db.set_string(key, PagedBytes::Flat(&bytes), Expiry::Keep, PFADD);
    }
    ctx.reply.flag(changed);
    Ok(())
}

fn pfcount(ctx: &mut Ctx, args: Args) -> Result {
    let count = match args.len() {
        2 => count_and_cache(ctx, &args[1])?,
        _ => estimate(&union(ctx, args.from(1))?.0),
    };
    ctx.reply.integer(count);
    Ok(())
}

fn count_and_cache(ctx: &mut Ctx, key: &[u8]) -> Result<i64> {
    let Some(log) = log_of(ctx.db.read(key))? else { return Ok(0) };
    if let Some(count) = log.cached_count() {
        return Ok(count);
    }
    let count = log.count()?;
    if ctx.db.may_cache() {
        let (offset, bytes) = HyperLogLog::cached_count_patch(count);
        ctx.db.write_string(key, offset, PagedBytes::Flat(&bytes), Event::UNANNOUNCED);
    }
    Ok(count)
}

fn pfmerge(ctx: &mut Ctx, args: Args) -> Result {
    let (ranks, any_dense) = union(ctx, args.from(1))?;
    let mut log = log_of(ctx.db.peek(&args[1]))?.unwrap_or_default();
    if any_dense {
        log.make_dense()?;
    }
    log.merge_from(&ranks, ctx.settings.hll_sparse_max_bytes)?;
    let bytes = log.into_bytes();
    ctx.db.set_string(&args[1], PagedBytes::Flat(&bytes), Expiry::Keep, PFADD);
    ctx.reply.ok();
    Ok(())
}

/// The highest ranks, and whether any of the values is dense.
fn union(ctx: &Ctx, keys: Args) -> Result<(Ranks, bool)> {
    block_in_place_if(keys.len() > SLOW_KEYS, || {
        let (mut ranks, mut any_dense) = (Ranks::default(), false);
        for key in keys.iter() {
            if let Some(log) = log_of(ctx.db.read(key))? {
                log.merge_into(&mut ranks)?;
                any_dense |= log.is_dense();
            }
        }
        Ok((ranks, any_dense))
    })
}

fn pfdebug(ctx: &mut Ctx, args: Args) -> Result {
    let log = log_of(ctx.db.peek(&args[2]))?;
    let mut log = log.ok_or(Error::new("The specified key does not exist"))?;
    if args.is(1, "ENCODING") {
        ctx.reply.status(if log.is_dense() { "dense" } else { "sparse" });
    } else if args.is(1, "DECODE") {
        ctx.reply.bulk(log.describe_runs().ok_or(Error::new("HLL encoding is not sparse"))?);
    } else if args.is(1, "TODENSE") || args.is(1, "GETREG") {
        let was_sparse = log.make_dense()?;
        if args.is(1, "TODENSE") {
            ctx.reply.flag(was_sparse);
        } else {
            let mut ranks = Ranks::default();
            log.merge_into(&mut ranks)?;
            ctx.reply.array(ranks.0.len());
            ranks.0.iter().for_each(|&rank| ctx.reply.integer(rank));
        }
        if was_sparse {
            let bytes = log.into_bytes();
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

fn pfselftest(ctx: &mut NodeCtx, _: Args) -> Result {
    block_in_place(|| self_test(ctx.session.settings.hll_sparse_max_bytes))
        .map_err(|failure| Error::new(format!("TESTFAILED {failure}")))?;
    ctx.reply.ok();
    Ok(())
}
