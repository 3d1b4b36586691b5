//! XGROUP and XACK, and the functions by which all stream commands find and change a group.

use std::sync::Arc;

use super::propagate::{self, Progress};
use super::{ConsumerNames, SLOW_ENTRIES, ids};
use crate::dispatch::Ctx;
use crate::resp::{Args, Error, Parse, Result, cmd, shown};
use crate::store::{Event, EventClass, SlotGuard};
use crate::value::stream::{ConsumerKey, Group, Log, Stream, StreamId};

const NEW_CONSUMER: Event = EventClass::STREAM.event("xgroup-createconsumer").quiet();
/// The event for a read, claim or acknowledgement, of which Redis sends no notification.
pub const GROUP_UPDATE: Event = Event::UNANNOUNCED.quiet();

/// Returns a group of the stream at `key`, or a NOGROUP error that ends in `error_suffix`.
pub fn find<'a>(
    db: &'a SlotGuard,
    key: &[u8],
    name: &[u8],
    error_suffix: &str,
) -> Result<&'a Arc<Group>> {
    db.read_as::<Stream>(key)?.and_then(|stream| stream.group(name)).ok_or_else(|| {
        let (key, name) = (shown(key), shown(name));
        Error::coded(
            "NOGROUP",
            format!("No such key '{key}' or consumer group '{name}'{error_suffix}"),
        )
    })
}

/// Returns the group that an XGROUP or XINFO subcommand names after its key.
pub fn find_for_subcommand<'a>(stream: &'a Stream, args: Args) -> Result<&'a Arc<Group>> {
    stream.group(&args[3]).ok_or_else(|| {
        let (key, name) = (shown(&args[2]), shown(&args[3]));
        Error::coded("NOGROUP", format!("No such consumer group '{name}' for key name '{key}'"))
    })
}

/// Runs `change` on a group, which must exist, on behalf of a consumer, which it creates if need
/// be.
///
/// It propagates a new consumer and the group's progress. The caller must propagate what `change`
/// does to pending entries.
pub fn as_consumer<R>(
    db: &mut SlotGuard,
    names: ConsumerNames,
    change: impl FnOnce(&mut Group, &Log, ConsumerKey) -> R,
) -> Result<R> {
    let now = db.now();
    let (result, is_new, new_progress) = edit(db, names.key, names.group, |group, log| {
        let is_new = group.add_consumer(names.consumer, now);
        let before = Progress::of(group);
        let consumer = group.consumer_key(names.consumer);
        group.consumer_mut(consumer).seen_at = now;
        let result = change(group, log, consumer);
        let after = Progress::of(group);
        let new_progress = if after == before { None } else { Some(after) };
        let event = if is_new { NEW_CONSUMER } else { GROUP_UPDATE };
        ((result, is_new, new_progress), Some(event))
    })?;
    propagate::consumer_and_progress(db, names, is_new, new_progress);
    Ok(result)
}

/// Runs `change` on a group that exists, through the store's write API.
pub fn edit<R>(
    db: &mut SlotGuard,
    key: &[u8],
    name: &[u8],
    change: impl FnOnce(&mut Group, &Log) -> (R, Option<Event>),
) -> Result<R> {
    Ok(db.edit(key, |stream: &mut Stream| {
        stream.edit_group(name, change).expect("the caller found the group")
    })?)
}

/// XACK key group id...
pub fn xack(ctx: &mut Ctx, args: Args) -> Result {
    let mut count = 0;
    if ctx.db.read_as::<Stream>(&args[1])?.is_some_and(|stream| stream.group(&args[2]).is_some()) {
        let ids = ids::all_exact(args.from(3))?;
        edit(ctx.db, &args[1], &args[2], |group, _| {
            count = ids.filter(|&id| group.acknowledge(id)).count();
            ((), GROUP_UPDATE.when(count > 0))
        })?;
    }
    ctx.reply.integer(count);
    Ok(())
}

/// XGROUP CREATE key group <id | $> [MKSTREAM] [ENTRIESREAD count]
pub fn create(ctx: &mut Ctx, args: Args) -> Result {
    let (may_create, given_count) = parse_options(args, true)?;
    let last_id = if may_create {
        ctx.db.peek_as::<Stream>(&args[2])?.map(|stream| stream.log().last_id)
    } else {
        Some(existing_stream(ctx.db, args)?.log().last_id)
    };
    if args.len() > 8 {
        return Err(Error::SubcommandSyntax);
    }
    let id = match &args[4] {
        b"$" => last_id.unwrap_or(StreamId::ZERO),
        id => ids::exact(id)?,
    };
    let entries_read = possible_entries_read(ctx.db, &args[2], given_count)?;
    let event = EventClass::STREAM.event("xgroup-create");
    // Watchers and blocked clients hear of it only if it creates the key.
    let event = if last_id.is_some() { event.quiet() } else { event };
    let is_new = ctx.db.edit(&args[2], |stream: &mut Stream| {
        let is_new = stream.add_group(&args[3], Group::new(id, entries_read));
        (is_new, event.when(is_new))
    })?;
    if !is_new {
        return Err(Error::coded("BUSYGROUP", "Consumer Group name already exists"));
    }
    if entries_read != given_count
        && let Some(read) = entries_read
    {
        let (key, group) = (&args[2], &args[3]);
        ctx.db.propagate(|| {
            cmd!["XGROUP", "CREATE", key, group, id, "MKSTREAM", "ENTRIESREAD", read]
        });
    }
    ctx.reply.ok();
    Ok(())
}

/// XGROUP SETID key group <id | $> [ENTRIESREAD count]
pub fn set_id(ctx: &mut Ctx, args: Args) -> Result {
    let (_, given_count) = parse_options(args, false)?;
    let stream = existing_stream(ctx.db, args)?;
    find_for_subcommand(stream, args)?;
    if args.len() > 7 {
        return Err(Error::SubcommandSyntax);
    }
    let id = match &args[4] {
        b"$" => stream.log().last_id,
        id => ids::exact_or_extreme(id, 0)?,
    };
    let entries_read = possible_entries_read(ctx.db, &args[2], given_count)?;
    edit(ctx.db, &args[2], &args[3], |group, _| {
        group.last_delivered_id = id;
        group.entries_read = entries_read;
        ((), Some(EventClass::STREAM.event("xgroup-setid").quiet()))
    })?;
    if entries_read != given_count
        && let Some(read) = entries_read
    {
        ctx.db.propagate(|| cmd!["XGROUP", "SETID", &args[2], &args[3], id, "ENTRIESREAD", read]);
    }
    ctx.reply.ok();
    Ok(())
}

/// Limits the count of ENTRIESREAD to the entries that the stream has ever had, as Redis does. A
/// replayed count is the sender's own state, and stays as it is.
fn possible_entries_read(db: &SlotGuard, key: &[u8], given: Option<u64>) -> Result<Option<u64>> {
    if db.is_replaying() {
        return Ok(given);
    }
    let added = db.peek_as::<Stream>(key)?.map_or(0, |stream| stream.log().entries_added);
    Ok(given.map(|count| count.min(added)))
}

/// XGROUP DESTROY key group
///
/// Its event is not a quiet one, since the group's blocked readers must wake and get an error.
pub fn destroy(ctx: &mut Ctx, args: Args) -> Result {
    existing_stream(ctx.db, args)?;
    let existed = ctx.db.edit(&args[2], |stream: &mut Stream| {
        let existed = stream.remove_group(&args[3]);
        (existed, EventClass::STREAM.event("xgroup-destroy").unwatched().when(existed))
    })?;
    ctx.reply.flag(existed);
    Ok(())
}

/// XGROUP CREATECONSUMER key group consumer
pub fn create_consumer(ctx: &mut Ctx, args: Args) -> Result {
    find_for_subcommand(existing_stream(ctx.db, args)?, args)?;
    let now = ctx.db.now();
    let is_new = edit(ctx.db, &args[2], &args[3], |group, _| {
        let is_new = group.add_consumer(&args[4], now);
        (is_new, NEW_CONSUMER.when(is_new))
    })?;
    ctx.reply.flag(is_new);
    Ok(())
}

/// XGROUP DELCONSUMER key group consumer
pub fn delete_consumer(ctx: &mut Ctx, args: Args) -> Result {
    let group = find_for_subcommand(existing_stream(ctx.db, args)?, args)?;
    if group
        .consumers()
        .get(&args[4])
        .is_some_and(|consumer| consumer.pending_ids().len() > SLOW_ENTRIES)
    {
        ctx.path.slow_write(0)?;
    }
    let dropped = edit(ctx.db, &args[2], &args[3], |group, _| {
        let dropped = group.remove_consumer(&args[4]);
        (dropped, EventClass::STREAM.event("xgroup-delconsumer").quiet().when(dropped.is_some()))
    })?;
    ctx.reply.integer(dropped.unwrap_or(0));
    Ok(())
}

/// Returns the stream that an XGROUP subcommand names, or the error for a missing one.
fn existing_stream<'a>(db: &'a SlotGuard, args: Args) -> Result<&'a Stream> {
    db.peek_as(&args[2])?.ok_or(Error::new(
        "The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use \
         the MKSTREAM option to create an empty stream automatically.",
    ))
}

/// Returns whether MKSTREAM is given, and the count of ENTRIESREAD unless it is absent or -1.
fn parse_options(args: Args, is_create: bool) -> Result<(bool, Option<u64>)> {
    let mut may_create = false;
    let mut entries_read = None;
    let mut at = 5;
    while at < args.len() {
        if is_create && args.is(at, "MKSTREAM") {
            may_create = true;
        } else if args.is(at, "ENTRIESREAD") && at + 1 < args.len() {
            at += 1;
            entries_read = match args.integer(at)? {
                ..-1 => return Err(Error::new("value for ENTRIESREAD must be positive or -1")),
                count => u64::try_from(count).ok(),
            };
        } else {
            return Err(Error::SubcommandSyntax);
        }
        at += 1;
    }
    Ok((may_create, entries_read))
}
