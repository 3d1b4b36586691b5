//! DUMP and RESTORE. A large value is encoded and decoded outside its slot's lock.

use crate::commands::common::TimeForm;
use crate::dispatch::{Command, Ctx, NodeCtx, route};
use crate::rdb::{self, DecompressionLimit, RdbError};
use crate::resp::{Args, Categories, Error, Flags, Parse, Result, cmd};
use crate::slot::Slot;
use crate::store::{EventClass, Limit, SlotGuard};
use crate::util::paged_bytes::{PagedBuf, PagedBytes};
use crate::util::time::UnixMillis;
use crate::util::worker::{block_in_place, block_in_place_if};
use crate::value::{Entry, KeyUsage};

/// Encoding more than this would be felt by the worker's other connections.
const QUICK_BYTES: usize = 256 * 1024;
/// Likewise for decoding, where every two bytes may be an element to insert.
const QUICK_DECODED_BYTES: usize = 32 * 1024;

pub fn commands() -> [Command; 3] {
    let restoring = |name, summary| {
        Command::on_node(name, -4, restore)
            .flags(Flags::WRITE | Flags::DENYOOM)
            .key(1, "OW update")
            .categories(Categories::DANGEROUS)
            .doc("key ttl payload [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]", summary)
    };
    [
        Command::on_slot("dump", 2, dump)
            .flags(Flags::READONLY)
            .key(1, "RO access")
            .tips("nondeterministic_output")
            .doc("key", "Returns a key's value as a payload for RESTORE."),
        restoring("restore", "Creates a key from a payload that DUMP gave.")
            .flags(Flags::DECODES_FIRST),
        restoring("restore-asking", "Is RESTORE after ASKING, as MIGRATE sends it.")
            .flags(Flags::ASKING),
    ]
}

fn dump(ctx: &mut Ctx, args: Args) -> Result {
    match ctx.db.read(&args[1]) {
        None => ctx.reply.null(),
        Some(entry) if entry.memory_bytes() <= QUICK_BYTES => {
            ctx.reply.bulk_paged(rdb::dump(entry).as_paged())
        }
        Some(entry) => {
            let view = entry.clone();
            ctx.reply.defer(view.memory_bytes(), move |reply| {
                reply.bulk_paged(block_in_place(|| rdb::dump(&view)).as_paged())
            });
        }
    }
    Ok(())
}

#[derive(Default)]
pub(super) struct Options {
    pub replace: bool,
    pub absolute: bool,
    pub idle_seconds: Option<u64>,
    pub frequency: Option<u8>,
}

fn restore(ctx: &mut NodeCtx, args: Args) -> Result {
    let (payload, decoded) = (Some(args.paged(3)), decode(ctx, args)?);
    let portable = match &decoded {
        Ok(entry) if ctx.node.store.feed.has_readers() => dump_if_needed(payload, entry),
        _ => None,
    };
    let slot = ctx.enter_slot(args)?.expect("RESTORE has a key");
    let payload = portable.as_ref().map(PagedBuf::as_paged).or(payload);
    store(ctx, slot, args, parse_options(args)?, decoded, payload)
}

/// Ends a RESTORE in a slot that it has entered. `args` has the key and the time to live in their
/// places, and `payload` is what the value was decoded from, if that was kept.
pub(super) fn store(
    ctx: &mut NodeCtx,
    slot: Slot,
    args: Args,
    options: Options,
    decoded: std::result::Result<Entry, RdbError>,
    payload: Option<PagedBytes>,
) -> Result {
    let (key, by_frequency) = (&args[1], ctx.session.settings.maxmemory_policy.is_by_frequency());
    let is_moving = ctx.command.flags.contains(Flags::ASKING);
    let limit = Limit::of(&ctx.session.settings);
    let client = ctx.session.client.clone();
    let put = |db: &mut SlotGuard| -> Result {
        let is_import = is_moving && !db.is_replaying() && route::is_importing(db);
        // A source that has given up keeps the key, so this would be a stale copy.
        if is_import && client.has_hung_up() {
            return Err(Error::new("the source of the key has left"));
        }
        check_vacant(db, key, options.replace)?;
        let form = if options.absolute { TimeForm::PxAt } else { TimeForm::Px };
        let deadline = match args.integer(2)? {
            ..0 => return Err(Error::new("Invalid TTL value, must be >= 0")),
            0 => None,
            // A key that was to live "for ever" must still be able to move.
            ttl => Some(form.deadline(ttl, db.now()).unwrap_or(UnixMillis(i64::MAX as u64))),
        };
        let mut entry = decoded?;
        if deadline.is_some_and(|deadline| db.is_past(deadline)) {
            db.delete(key);
            db.propagate(|| cmd!["UNLINK", key]);
        } else {
            if is_import && !db.store().has_room_for(entry.memory_bytes() as u64, &limit) {
                let text = "the key does not fit under 'maxmemory', and a move evicts nothing";
                return Err(Error::coded("OOM", text));
            }
            entry.set_deadline(deadline);
            db.insert(entry, EventClass::GENERIC.event("restore"));
            // As in Redis, only what the eviction policy goes by is kept.
            let usage = match by_frequency {
                true => KeyUsage::lfu(
                    options.frequency.unwrap_or(KeyUsage::INITIAL_LFU_COUNT),
                    db.now(),
                ),
                false => KeyUsage::idle_for(options.idle_seconds.unwrap_or(0), db.now()),
            };
            db.peek(key).inspect(|entry| entry.set_usage(usage));
            db.propagate_each(|db, record| {
                // The feed may have got its first reader only after the decoding.
                let portable = db.peek(key).and_then(|entry| dump_if_needed(payload, entry));
                let payload = portable.as_ref().map(PagedBuf::as_paged).or(payload);
                let Some(payload) = payload else { return record(&cmd!["UNLINK", key]) };
                let time = deadline.map_or(0, |it| it.0);
                let (option, usage) = match options.frequency {
                    Some(count) => ("FREQ", count.into()),
                    None => ("IDLETIME", options.idle_seconds.unwrap_or(0)),
                };
                record(&cmd!["RESTORE", key, time, payload, "REPLACE", "ABSTTL", option, usage]);
            });
        }
        Ok(())
    };
    ctx.change_slot(slot, put)?;
    ctx.session.writes.has_moved_keys |= is_moving;
    ctx.reply.ok();
    Ok(())
}

pub(super) fn check_vacant(db: &SlotGuard, key: &[u8], replace: bool) -> Result {
    if !replace && db.peek(key).is_some() {
        return Err(Error::coded("BUSYKEY", "Target key name already exists."));
    }
    Ok(())
}

/// A decoding error is kept for later, since a request's other faults are told first.
fn decode(ctx: &mut NodeCtx, args: Args) -> Result<std::result::Result<Entry, RdbError>> {
    let (key, payload) = (&args[1], args.paged(3));
    let allowed = DecompressionLimit::for_clients(ctx.session.settings.max_string_bytes());
    if payload.len() <= QUICK_DECODED_BYTES {
        let quick = DecompressionLimit { total: QUICK_DECODED_BYTES, ..allowed };
        match rdb::restore(payload, key, ctx.session.settings.encoding_limits(), quick) {
            Err(RdbError::DecompressionLimit) => {}
            decoded => return Ok(decoded),
        }
    }
    // Not worth decoding if it would only be redirected, or parked and decoded again.
    ctx.enter_slot(args)?;
    ctx.leave_slots();
    Ok(block_in_place(|| {
        rdb::restore(payload, key, ctx.session.settings.encoding_limits(), allowed)
    }))
}

/// A payload for the feed, unless Redis 7.0 can read the one that `entry` came from.
pub(super) fn dump_if_needed(payload: Option<PagedBytes>, entry: &Entry) -> Option<PagedBuf> {
    let is_slow = entry.memory_bytes() > QUICK_BYTES;
    (!payload.is_some_and(rdb::is_portable))
        .then(|| block_in_place_if(is_slow, || rdb::dump(entry)))
}

fn parse_options(args: Args) -> Result<Options> {
    let (mut options, mut position) = (Options::default(), 4);
    while position < args.len() {
        if args.is(position, "REPLACE") {
            options.replace = true;
        } else if args.is(position, "ABSTTL") {
            options.absolute = true;
        } else if args.is(position, "IDLETIME") && options.frequency.is_none() {
            position += 1;
            let seconds = args.integer(position)?.try_into();
            options.idle_seconds =
                Some(seconds.map_err(|_| Error::new("Invalid IDLETIME value, must be >= 0"))?);
        } else if args.is(position, "FREQ") && options.idle_seconds.is_none() {
            position += 1;
            let count = args.integer(position)?.try_into();
            options.frequency =
                Some(count.map_err(|_| Error::new("Invalid FREQ value, must be >= 0 and <= 255"))?);
        } else {
            return Err(Error::Syntax);
        }
        position += 1;
    }
    Ok(options)
}
