//! XINFO and XPENDING, which describe streams, groups, consumers and pending entries.

use std::sync::Arc;

use super::replies::{EntryRange, PendingRange, write_entry};
use super::{SLOW_ENTRIES, groups, idempotency, ids};
use crate::commands::common::large_replies::write_whole;
use crate::dispatch::Ctx;
use crate::resp::{Args, Error, Parse, Reply, Result};
use crate::util::time::UnixMillis;
use crate::value::stream::{Consumer, Group, Idempotency, Log, Stream, StreamId};

/// XPENDING key group [[IDLE milliseconds] start end count [consumer]]
pub fn xpending(ctx: &mut Ctx, args: Args) -> Result {
    if args.len() == 3 {
        let group = groups::find(ctx.db, &args[1], &args[2], "")?;
        return write_whole(ctx.reply, ctx.path, |reply| write_summary(reply, group));
    }
    if !(6..=9).contains(&args.len()) {
        return Err(Error::Syntax);
    }
    let (min_idle, rest) =
        if args.is(3, "IDLE") { (args.integer(4)?, args.from(5)) } else { (0, args.from(3)) };
    let limit = rest.integer(2)?.max(0) as usize;
    let ids = ids::range(&rest[0], &rest[1])?;
    let group = groups::find(ctx.db, &args[1], &args[2], "")?.clone();
    let now = ctx.db.now();
    let consumer = rest.get(3).map(|name| group.consumers().get(name).cloned());
    let is_unknown_consumer = matches!(consumer, Some(None));
    if is_unknown_consumer {
        ctx.reply.array(0);
        return Ok(());
    }
    let consumer = consumer.flatten();
    let min_idle = if min_idle > 0 { Some((min_idle as u64, now)) } else { None };
    let range = PendingRange { group, consumer, ids, min_idle, limit };
    if range.is_slow_to_count() {
        ctx.path.slow_read(0)?;
    }
    range.write(ctx.reply, move |reply, id, pending| {
        reply.array(4);
        reply.bulk(id.text());
        reply.bulk(pending.consumer());
        let idle_millis = (now - pending.delivered_at).as_millis() as i64;
        reply.integer(if pending.is_nacked() { -1 } else { idle_millis });
        reply.integer(pending.deliveries as i64);
    });
    Ok(())
}

/// Writes XPENDING's summary: the count, the least and greatest ID, and each consumer's count.
fn write_summary(reply: &mut Reply, group: &Group) {
    let pending = group.pending();
    reply.array(4);
    reply.integer(pending.len());
    reply.bulk_or_null(pending.first().map(|(id, _)| id.text()));
    reply.bulk_or_null(pending.last().map(|(id, _)| id.text()));
    let owners = group.consumers().iter().filter(|(_, consumer)| consumer.pending_ids().len() > 0);
    match pending.len() {
        0 => reply.null_array(),
        _ => reply.array(owners.clone().count()),
    }
    for (name, consumer) in owners {
        reply.bulks([name, itoa::Buffer::new().format(consumer.pending_ids().len()).as_bytes()]);
    }
}

/// XINFO CONSUMERS key group
pub fn consumers(ctx: &mut Ctx, args: Args) -> Result {
    let group =
        groups::find_for_subcommand(ctx.db.read_as(&args[2])?.ok_or(Error::NoSuchKey)?, args)?;
    let now = ctx.db.now();
    write_whole(ctx.reply, ctx.path, |reply| write_consumers(reply, group, now))
}

fn write_consumers(reply: &mut Reply, group: &Group, now: UnixMillis) {
    let since = |time: UnixMillis| (now - time).as_millis() as i64;
    reply.array(group.consumers().len());
    for (name, consumer) in group.consumers().iter() {
        reply.map(4);
        field(reply, "name").bulk(name);
        field(reply, "pending").integer(consumer.pending_ids().len());
        field(reply, "idle").integer(since(consumer.seen_at));
        field(reply, "inactive").integer(consumer.active_at.map_or(-1, since));
    }
}

/// XINFO GROUPS key
pub fn groups(ctx: &mut Ctx, args: Args) -> Result {
    let stream = ctx.db.read_as::<Stream>(&args[2])?.ok_or(Error::NoSuchKey)?;
    write_whole(ctx.reply, ctx.path, |reply| write_groups(reply, stream))
}

fn write_groups(reply: &mut Reply, stream: &Stream) {
    reply.array(stream.groups().len());
    for (name, group) in stream.groups().iter() {
        reply.map(6);
        field(reply, "name").bulk(name);
        field(reply, "consumers").integer(group.consumers().len());
        field(reply, "pending").integer(group.pending().len());
        write_progress(reply, group, stream.log());
    }
}

/// XINFO STREAM key [FULL [COUNT count]]
pub fn stream(ctx: &mut Ctx, args: Args) -> Result {
    let stream = ctx.db.read_as::<Stream>(&args[2])?.ok_or(Error::NoSuchKey)?;
    let limit = parse_full_limit(args.from(3))?;
    // The expired records must not be counted, so they are removed from a view.
    let unused = || Idempotency::new(idempotency::limits_of(stream, ctx.settings));
    let mut records = stream.idempotency().cloned().unwrap_or_else(unused);
    let now = ctx.db.now();
    records.expire(now, SLOW_ENTRIES);
    if records.earliest_deadline().is_some_and(|deadline| deadline <= now) {
        ctx.path.slow_read(0)?;
        records.expire(now, usize::MAX);
    }
    write_whole(ctx.reply, ctx.path, |reply| write_stream(reply, stream, &records, limit))
}

/// Writes the reply to XINFO STREAM, in the FULL form if there is a `limit` for its lists.
fn write_stream(reply: &mut Reply, stream: &Stream, records: &Idempotency, limit: Option<usize>) {
    let log = stream.log();
    reply.map(if limit.is_some() { 15 } else { 16 });
    field(reply, "length").integer(log.len());
    // Redis finds its nodes through a radix tree. The nearest thing here is a directory of chunks.
    field(reply, "radix-tree-keys").integer(log.nodes().len());
    field(reply, "radix-tree-nodes").integer(1 + log.nodes().chunk_count());
    field(reply, "last-generated-id").bulk(log.last_id.text());
    field(reply, "max-deleted-entry-id").bulk(log.max_deleted_id.text());
    field(reply, "entries-added").integer(log.entries_added as i64);
    field(reply, "recorded-first-entry-id").bulk(log.first_id().text());
    field(reply, "idmp-duration").integer(records.limits().seconds);
    field(reply, "idmp-maxsize").integer(records.limits().max_size);
    field(reply, "pids-tracked").integer(records.producers().len());
    field(reply, "iids-tracked").integer(records.len());
    field(reply, "iids-added").integer(records.added as i64);
    field(reply, "iids-duplicates").integer(records.duplicates as i64);
    if let Some(limit) = limit {
        EntryRange::forward(StreamId::ALL, limit).write(field(reply, "entries"), stream);
        field(reply, "groups").array(stream.groups().len());
        for (name, group) in stream.groups().iter() {
            write_full_group(reply, name, group, log, limit);
        }
        return;
    }
    field(reply, "groups").integer(stream.groups().len());
    let first = log.range(StreamId::ALL).next();
    let last = log.range(StreamId::ALL).next_back();
    for (name, entry) in [("first-entry", first), ("last-entry", last)] {
        reply.bulk(name);
        match entry {
            Some(entry) => write_entry(reply, &entry),
            None => reply.null(),
        }
    }
}

/// Parses `[FULL [COUNT count]]`. With FULL, it returns the most items that each list may have.
fn parse_full_limit(options: Args) -> Result<Option<usize>> {
    const DEFAULT: usize = 10;
    match (options.len(), options.is(0, "FULL"), options.is(1, "COUNT")) {
        (0, ..) => Ok(None),
        (1, true, _) => Ok(Some(DEFAULT)),
        (3, true, true) => Ok(Some(match options.integer(2)? {
            ..0 => DEFAULT,
            0 => usize::MAX,
            count => count as usize,
        })),
        _ => Err(Error::SubcommandSyntax),
    }
}

fn write_full_group(reply: &mut Reply, name: &[u8], group: &Arc<Group>, log: &Log, limit: usize) {
    reply.map(8);
    field(reply, "name").bulk(name);
    write_progress(reply, group, log);
    field(reply, "pel-count").integer(group.pending().len());
    field(reply, "nacked-count").integer(group.nacked_count());
    write_pending(field(reply, "pending"), group, None, limit);
    field(reply, "consumers").array(group.consumers().len());
    for (name, consumer) in group.consumers().iter() {
        reply.map(5);
        field(reply, "name").bulk(name);
        field(reply, "seen-time").integer(consumer.seen_at.0 as i64);
        field(reply, "active-time").integer(consumer.active_at.map_or(-1, |at| at.0 as i64));
        field(reply, "pel-count").integer(consumer.pending_ids().len());
        write_pending(field(reply, "pending"), group, Some(consumer.clone()), limit);
    }
}

/// Writes the pending entries of one consumer, or those of the whole group with their consumers.
fn write_pending(
    reply: &mut Reply,
    group: &Arc<Group>,
    consumer: Option<Arc<Consumer>>,
    limit: usize,
) {
    let group = group.clone();
    let with_consumer = consumer.is_none();
    let range = PendingRange { group, consumer, ids: StreamId::ALL, min_idle: None, limit };
    range.write(reply, move |reply, id, pending| {
        reply.array(3 + usize::from(with_consumer));
        reply.bulk(id.text());
        if with_consumer {
            reply.bulk(pending.consumer());
        }
        reply.integer(pending.delivered_at.0 as i64);
        reply.integer(pending.deliveries as i64);
    });
}

/// Writes the three fields that tell how far a group has read.
fn write_progress(reply: &mut Reply, group: &Group, log: &Log) {
    field(reply, "last-delivered-id").bulk(group.last_delivered_id.text());
    let entries_read = group.entries_read.map(|read| read as i64);
    for (name, number) in [("entries-read", entries_read), ("lag", group.lag(log))] {
        reply.bulk(name);
        match number {
            Some(number) => reply.integer(number),
            None => reply.null(),
        }
    }
}

/// Writes a field's name, and returns the reply for the caller to write the value.
fn field<'a>(reply: &'a mut Reply, name: &str) -> &'a mut Reply {
    reply.bulk(name);
    reply
}
