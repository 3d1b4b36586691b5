//! XGROUP and XACK, and how all commands reach a group.

use std::sync::Arc;

use super::propagate::{self, Progress};
use super::{SLOW_ENTRIES, ids};
use crate::dispatch::Ctx;
use crate::resp::{Args, Error, Parse, Result, shown};
use crate::store::{Event, EventClass, SlotGuard};
use crate::util::worker::block_in_place_if;
use crate::value::stream::{ConsumerKey, Group, Log, Stream, StreamId};

const NEW_CONSUMER: Event = EventClass::STREAM.event("xgroup-createconsumer").quiet();
const PROGRESS: Event = Event::UNANNOUNCED.quiet();

/// Looks a group up for a client. `context` ends the error's text.
pub fn find<'a>(
    db: &'a SlotGuard,
    key: &[u8],
    name: &[u8],
    context: &str,
) -> Result<&'a Arc<Group>> {
    db.get::<Stream>(key)?.and_then(|stream| stream.group(name)).ok_or_else(|| {
        let (key, name) = (shown(key), shown(name));
        Error::coded("NOGROUP", format!("No such key '{key}' or consumer group '{name}'{context}"))
    })
}

/// The group that a subcommand names after its key.
pub fn named<'a>(stream: &'a Stream, args: Args) -> Result<&'a Arc<Group>> {
    stream.group(&args[3]).ok_or_else(|| {
        let (key, name) = (shown(&args[2]), shown(&args[3]));
        Error::coded("NOGROUP", format!("No such consumer group '{name}' for key name '{key}'"))
    })
}

/// Changes a group that exists on behalf of a consumer, which it creates if need be. What
/// `change` does to pending entries is for the caller to record.
pub fn as_consumer<R>(
    db: &mut SlotGuard,
    names @ [key, group, consumer]: [&[u8]; 3],
    change: impl FnOnce(&mut Group, &Log, ConsumerKey) -> R,
) -> Result<R> {
    let now = db.now();
    let (result, is_new, moved_to) = edit(db, key, group, |group, log| {
        let (is_new, before) = (group.add_consumer(consumer, now), Progress::of(group));
        let consumer = group.consumer_key(consumer);
        group.consumer_mut(consumer).seen_at = now;
        let result = change(group, log, consumer);
        let moved_to = Some(Progress::of(group)).filter(|after| *after != before);
        ((result, is_new, moved_to), Some(if is_new { NEW_CONSUMER } else { PROGRESS }))
    })?;
    propagate::visit(db, names, is_new, moved_to);
    Ok(result)
}

fn edit<R>(
    db: &mut SlotGuard,
    key: &[u8],
    name: &[u8],
    change: impl FnOnce(&mut Group, &Log) -> (R, Option<Event>),
) -> Result<R> {
    Ok(db.edit(key, |stream: &mut Stream| {
        stream.edit_group(name, change).expect("the caller found the group")
    })?)
}

pub fn xack(ctx: &mut Ctx, args: Args) -> Result {
    let mut count = 0;
    if ctx.db.get::<Stream>(&args[1])?.is_some_and(|stream| stream.group(&args[2]).is_some()) {
        let ids = ids::all_exact(args.from(3))?;
        edit(ctx.db, &args[1], &args[2], |group, _| {
            count = ids.filter(|&id| group.acknowledge(id)).count();
            ((), PROGRESS.when(count > 0))
        })?;
    }
    ctx.reply.integer(count);
    Ok(())
}

pub fn create(ctx: &mut Ctx, args: Args) -> Result {
    let (may_create, entries_read) = options(args, true)?;
    let last_id = match may_create {
        true => ctx.db.peek_at::<Stream>(&args[2])?.map(|stream| stream.log().last_id),
        false => Some(existing(ctx.db, args)?.log().last_id),
    };
    if args.len() > 8 {
        return Err(Error::SubcommandSyntax);
    }
    let id = match &args[4] {
        b"$" => last_id.unwrap_or(StreamId::ZERO),
        id => ids::exact(id)?,
    };
    let event = EventClass::STREAM.event("xgroup-create");
    let event = if last_id.is_some() { event.quiet() } else { event };
    let is_new = ctx.db.edit(&args[2], |stream: &mut Stream| {
        let is_new = stream.add_group(&args[3], Group::new(id, entries_read));
        (is_new, event.when(is_new))
    })?;
    if !is_new {
        return Err(Error::coded("BUSYGROUP", "Consumer Group name already exists"));
    }
    ctx.reply.ok();
    Ok(())
}

pub fn set_id(ctx: &mut Ctx, args: Args) -> Result {
    let (_, entries_read) = options(args, false)?;
    let stream = existing(ctx.db, args)?;
    named(stream, args)?;
    let id = match &args[4] {
        _ if args.len() > 7 => return Err(Error::SubcommandSyntax),
        b"$" => stream.log().last_id,
        id => ids::exact_or_extreme(id, 0)?,
    };
    edit(ctx.db, &args[2], &args[3], |group, _| {
        (group.last_delivered_id, group.entries_read) = (id, entries_read);
        ((), Some(EventClass::STREAM.event("xgroup-setid").quiet()))
    })?;
    ctx.reply.ok();
    Ok(())
}

/// The group's blocked readers must hear of it.
pub fn destroy(ctx: &mut Ctx, args: Args) -> Result {
    existing(ctx.db, args)?;
    let existed = ctx.db.edit(&args[2], |stream: &mut Stream| {
        let existed = stream.remove_group(&args[3]);
        (existed, EventClass::STREAM.event("xgroup-destroy").unwatched().when(existed))
    })?;
    ctx.reply.flag(existed);
    Ok(())
}

pub fn create_consumer(ctx: &mut Ctx, args: Args) -> Result {
    named(existing(ctx.db, args)?, args)?;
    let now = ctx.db.now();
    let is_new = edit(ctx.db, &args[2], &args[3], |group, _| {
        let is_new = group.add_consumer(&args[4], now);
        (is_new, NEW_CONSUMER.when(is_new))
    })?;
    ctx.reply.flag(is_new);
    Ok(())
}

pub fn delete_consumer(ctx: &mut Ctx, args: Args) -> Result {
    let is_slow = named(existing(ctx.db, args)?, args)?.pending().len() > SLOW_ENTRIES;
    let held = edit(ctx.db, &args[2], &args[3], |group, _| {
        let held = block_in_place_if(is_slow, || group.remove_consumer(&args[4]));
        (held, EventClass::STREAM.event("xgroup-delconsumer").quiet().when(held.is_some()))
    })?;
    ctx.reply.integer(held.unwrap_or(0));
    Ok(())
}

fn existing<'a>(db: &'a SlotGuard, args: Args) -> Result<&'a Stream> {
    db.peek_at(&args[2])?.ok_or(Error::new(
        "The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use \
         the MKSTREAM option to create an empty stream automatically.",
    ))
}

/// MKSTREAM and ENTRIESREAD
fn options(args: Args, is_create: bool) -> Result<(bool, Option<u64>)> {
    let (mut may_create, mut entries_read, mut at) = (false, None, 5);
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
