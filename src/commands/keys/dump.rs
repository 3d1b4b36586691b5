//! DUMP and RESTORE. A large value is encoded and decoded outside its slot's lock.

use crate::commands::common::{ExpireFormat, reserve_for_payload};
use crate::dispatch::{Command, Ctx, NodeCtx, route};
use crate::rdb::{self, DecompressionLimit, Format, RdbError, Refusal, as_commands};
use crate::resp::{Args, Categories, Error, Flags, Parse, RespBuf, Result, cmd};
use crate::slot::Slot;
use crate::store::{EventClass, EvictionConfig, Reservation, SlotGuard};
use crate::util::paged_bytes::{PagedBuf, PagedBytes};
use crate::util::time::UnixMillis;
use crate::util::worker::{block_in_place, block_in_place_if};
use crate::value::{Entry, KeyUsage};

/// Encoding more bytes than this would hold up the worker's other connections.
const QUICK_BYTES: usize = 256 * 1024;
/// The same limit for decoding. It is lower, since every two bytes may be an element to insert.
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

/// DUMP key
fn dump(ctx: &mut Ctx, args: Args) -> Result {
    match ctx.db.read(&args[1]) {
        None => ctx.reply.null(),
        Some(entry) => {
            if entry.memory_bytes() > QUICK_BYTES {
                ctx.path.slow_read(entry.memory_bytes())?;
            }
            let format = Format::needed_by(entry).in_family(ctx.settings.rdb_format);
            ctx.reply.bulk_paged(rdb::dump_as(entry, format).as_paged());
        }
    }
    Ok(())
}

/// A decoded value, or the error that is reported if its request has no other fault.
type Decoded = std::result::Result<Entry, RdbError>;

/// The options of RESTORE.
#[derive(Default)]
pub(super) struct RestoreOptions {
    pub replace: bool,
    pub absolute_ttl: bool,
    pub idle_seconds: Option<u64>,
    pub frequency: Option<u8>,
}

/// RESTORE key ttl payload [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]
///
/// RESTORE-ASKING has the same syntax.
fn restore(ctx: &mut NodeCtx, args: Args) -> Result {
    let payload = Some(args.paged(3));
    let (decoded, reservation) = decode(ctx, args)?;
    let portable = match &decoded {
        Ok(entry) if ctx.node.store.feed.has_readers() => dump_if_needed(payload, entry),
        _ => None,
    };
    let deadlines = encode_deadlines(ctx, &decoded);
    let slot = ctx.lock_key_slot(args)?.expect("RESTORE has a key");
    let payload = portable.as_ref().map(PagedBuf::as_paged).or(payload);
    // The key is about to be counted in its place.
    drop(reservation);
    finish_restore(ctx, slot, args, parse_options(args)?, decoded, payload, deadlines)
}

/// Stores a decoded value and replies, once the command has entered the key's slot. `args` has the
/// key at position 1 and the TTL at 2. `payload` is what the value was decoded from, if it was
/// kept, and `field_deadlines` is from [`encode_deadlines`].
pub(super) fn finish_restore(
    ctx: &mut NodeCtx,
    slot: Slot,
    args: Args,
    options: RestoreOptions,
    decoded: Decoded,
    payload: Option<PagedBytes>,
    field_deadlines: Option<RespBuf>,
) -> Result {
    let key = &args[1];
    let is_lfu = ctx.session.settings.maxmemory_policy.is_by_frequency();
    let is_moving = ctx.command.flags.contains(Flags::ASKING);
    let limit = EvictionConfig::of(&ctx.session.settings);
    let client = ctx.session.client.clone();
    // The time that a move is charged for includes the decoding.
    let request = ctx.session.request.command;
    let started = ctx.session.request.ticks;
    let put = |db: &mut SlotGuard| -> Result {
        let is_import = is_moving && !db.is_replaying() && route::is_importing(db);
        // A source that has given up on the MIGRATE keeps the key, so this would be a stale copy.
        if is_import && client.has_hung_up() {
            return Err(Error::new("the source of the key has left"));
        }
        check_vacant(db, key, options.replace)?;
        let deadline = parse_deadline(args, &options, db.now())?;
        let mut entry = decoded.map_err(|error| name_key(error, key, db))?;
        if deadline.is_some_and(|deadline| db.is_past(deadline)) || db.has_expired(&entry) {
            db.delete(key);
            db.propagate(|| cmd!["UNLINK", key]);
            return Ok(());
        }
        if is_import && !db.store().has_room_for(entry.memory_bytes() as u64, &limit) {
            let text = "the key does not fit under 'maxmemory', and a move evicts nothing";
            return Err(Error::coded("OOM", text));
        }
        entry.set_deadline(deadline);
        db.insert(entry, EventClass::GENERIC.event("restore"));
        // As in Redis, only the one of FREQ and IDLETIME that the eviction policy uses is kept.
        let usage = if is_lfu {
            KeyUsage::lfu(options.frequency.unwrap_or(KeyUsage::INITIAL_LFU_COUNT), db.now())
        } else {
            KeyUsage::idle_for(options.idle_seconds.unwrap_or(0), db.now())
        };
        if let Some(entry) = db.peek(key) {
            entry.set_usage(usage);
        }
        propagate_restore(db, key, deadline, payload, &options);
        if db.is_propagating() {
            let encode = || db.table().get(key).map(as_commands::field_deadlines);
            db.propagate_encoded(&field_deadlines.or_else(encode).unwrap_or_default());
        }
        db.charge_migration(request, started);
        Ok(())
    };
    ctx.change_slot(slot, put)?;
    ctx.session.writes.has_moved_keys |= is_moving;
    ctx.reply.ok();
    Ok(())
}

/// Returns the reply for a payload that is refused. One that cannot be stored is named by its key,
/// since the sender of a MIGRATE with many keys could not tell which it is.
fn name_key(error: RdbError, key: &[u8], db: &SlotGuard) -> Error {
    match error {
        // Whoever replays a command names its key anyway.
        RdbError::Foreign(what) if !db.is_replaying() => {
            let refusal =
                Refusal { key: Some(key.into()), database: db.database.index() as u64, what };
            Error::new(format!("Bad data format: {refusal}"))
        }
        _ => error.into(),
    }
}

/// Propagates a RESTORE that has no relative time or condition, and that every replica can read.
fn propagate_restore(
    db: &mut SlotGuard,
    key: &[u8],
    deadline: Option<UnixMillis>,
    payload: Option<PagedBytes>,
    options: &RestoreOptions,
) {
    db.propagate_each(|db, emit| {
        // The feed may have got its first reader only after the decoding.
        let portable = db.table().get(key).and_then(|entry| dump_if_needed(payload, entry));
        let payload = portable.as_ref().map(PagedBuf::as_paged).or(payload);
        let Some(payload) = payload else { return emit(&cmd!["UNLINK", key]) };
        let time = deadline.map_or(0, |deadline| deadline.0);
        let (option, usage) = match options.frequency {
            Some(count) => ("FREQ", count.into()),
            None => ("IDLETIME", options.idle_seconds.unwrap_or(0)),
        };
        emit(&cmd!["RESTORE", key, time, payload, "REPLACE", "ABSTTL", option, usage]);
    });
}

/// Fails with BUSYKEY if the key exists and may not be replaced.
fn check_vacant(db: &SlotGuard, key: &[u8], replace: bool) -> Result {
    if !replace && db.peek(key).is_some() {
        return Err(Error::coded("BUSYKEY", "Target key name already exists."));
    }
    Ok(())
}

/// Checks that a value may be stored at `key` before any work on it, and unlocks its slot. Returns an
/// empty reservation for its memory, which may evict unless the value is part of a key-by-key move.
pub(super) fn admit_value(
    ctx: &mut NodeCtx,
    slot: Slot,
    key: &[u8],
    replace: bool,
) -> Result<Reservation> {
    let is_moving = ctx.command.flags.contains(Flags::ASKING);
    let is_import = ctx.change_slot(slot, |db| {
        check_vacant(db, key, replace).map(|()| is_moving && route::is_importing(db))
    })?;
    ctx.release_locks();
    Ok(Reservation::new(ctx.node.store.clone(), !is_import))
}

/// Decodes the payload. Unless the value is small or is replayed, its memory is reserved first.
fn decode(ctx: &mut NodeCtx, args: Args) -> Result<(Decoded, Option<Reservation>)> {
    let key = &args[1];
    let payload = args.paged(3);
    let limits = ctx.session.settings.encoding_limits();
    let allowed = DecompressionLimit::for_clients(ctx.session.settings.max_string_bytes());
    if payload.len() <= QUICK_DECODED_BYTES {
        let quick = DecompressionLimit { total: QUICK_DECODED_BYTES, ..allowed };
        match rdb::restore(payload, key, limits, quick) {
            Err(RdbError::DecompressionLimit) => {}
            decoded => return Ok((decoded, None)),
        }
    }
    if ctx.locks.is_replaying() {
        return Ok((rdb::restore(payload, key, limits, allowed), None));
    }
    // Evicting and slow decoding would be wasted on a request that is then refused or redirected,
    // or that must wait and run again.
    let slot = ctx.lock_key_slot(args)?.expect("RESTORE has a key");
    let options = parse_options(args)?;
    let reservation = admit_value(ctx, slot, key, options.replace)?;
    let deadline = parse_deadline(args, &options, ctx.locks.now())?;
    let size = match block_in_place(|| rdb::estimate_value(payload, allowed)) {
        Ok(size) => size,
        Err(damage) => return Ok((Err(damage), None)),
    };
    let has_expired = deadline.is_some_and(|deadline| deadline <= ctx.locks.now());
    if has_expired && !ctx.session.is_import_source() {
        // The value will not be stored, so an empty one stands in for it.
        return Ok((Ok(Entry::with_string(key, PagedBytes::EMPTY, None)), None));
    }
    // What cannot fit is refused before it waits for its turn.
    if !reservation.can_grow(size.value_bytes, &EvictionConfig::of(&ctx.session.settings)) {
        return Ok((Err(RdbError::OutOfMemory), None));
    }
    let _permit = ctx.reserve_scratch(size.peak_bytes() as usize)?;
    let decoded = block_in_place(|| {
        if !reserve_for_payload(ctx, &reservation, size.value_bytes) {
            return Err(RdbError::OutOfMemory);
        }
        rdb::restore(payload, key, limits, allowed)
    });
    Ok((decoded, Some(reservation)))
}

/// Encodes `entry` anew for the feed. Returns `None` if `payload`, which it was decoded from, will
/// do because Redis 7.0 can read it.
pub(super) fn dump_if_needed(payload: Option<PagedBytes>, entry: &Entry) -> Option<PagedBuf> {
    if payload.is_some_and(rdb::is_portable) {
        return None;
    }
    let is_slow = entry.memory_bytes() > QUICK_BYTES;
    // Deadlines of fields have no encoding that both families read, so they follow as commands.
    Some(block_in_place_if(is_slow, || rdb::dump_as(entry, Format::Redis10)))
}

/// Returns the commands that follow RESTORE in the feed to give a hash's fields their deadlines, if
/// the feed has readers. It is called before the slot is locked, since they may be many.
pub(super) fn encode_deadlines(ctx: &NodeCtx, decoded: &Decoded) -> Option<RespBuf> {
    let entry = decoded.as_ref().ok()?;
    if !entry.has_field_deadlines() || !ctx.node.store.feed.has_readers() {
        return None;
    }
    let is_slow = entry.memory_bytes() > QUICK_BYTES;
    Some(block_in_place_if(is_slow, || as_commands::field_deadlines(entry)))
}

/// Returns the deadline that the TTL at position 2 gives.
fn parse_deadline(
    args: Args,
    options: &RestoreOptions,
    now: UnixMillis,
) -> Result<Option<UnixMillis>> {
    let format = if options.absolute_ttl { ExpireFormat::PxAt } else { ExpireFormat::Px };
    match args.integer(2)? {
        ..0 => Err(Error::new("Invalid TTL value, must be >= 0")),
        0 => Ok(None),
        // A TTL that overflows is capped, so that a key with a far deadline can still move.
        ttl => Ok(Some(format.deadline(ttl, now).unwrap_or(UnixMillis(i64::MAX as u64)))),
    }
}

fn parse_options(args: Args) -> Result<RestoreOptions> {
    let mut options = RestoreOptions::default();
    let mut position = 4;
    while position < args.len() {
        if args.is(position, "REPLACE") {
            options.replace = true;
        } else if args.is(position, "ABSTTL") {
            options.absolute_ttl = true;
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
