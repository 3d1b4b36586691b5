//! XREAD and XREADGROUP.

use std::ops::Range;

use super::read_claiming::ClaimingRead;
use super::replies::{EntryRange, write_entries};
use super::{ConsumerNames, PENDING_ENTRY_BYTES, SLOW_ENTRIES, groups, ids, propagate};
use crate::clients::BlockSpec;
use crate::commands::common::deadline_in_millis;
use crate::dispatch::Ctx;
use crate::resp::{Args, Error, OwnedArgs, Parse, Protocol, Result};
use crate::store::SlotGuard;
use crate::util::paged_bytes::PagedBytes;
use crate::util::time::UnixMillis;
use crate::value::stream::{Group, Log, Pending, Stream, StreamId};

/// The ID that stands for `>`, which asks for entries that the group has not yet delivered.
const NEW_ENTRIES: StreamId = StreamId::MAX;

/// Returns the positions of the keys, which follow the options and STREAMS.
pub fn key_positions(args: Args) -> Vec<usize> {
    // The number of arguments that each option takes up, or 0 for the end of the options.
    let widths =
        [("STREAMS", 0), ("NOACK", 1), ("COUNT", 2), ("BLOCK", 2), ("CLAIM", 2), ("GROUP", 3)];
    let mut at = 1;
    loop {
        match args.choice(at, &widths) {
            Ok(0) => return key_range(args, at + 1).unwrap_or_default().collect(),
            Ok(width) => at += width,
            Err(_) => return Vec::new(),
        }
    }
}

/// Returns the positions of the keys, which are the first half of the arguments from `first` on.
/// The IDs are the second half, so an odd number gives `None`.
fn key_range(args: Args, first: usize) -> Option<Range<usize>> {
    let remaining = args.len() - first;
    remaining.is_multiple_of(2).then_some(first..first + remaining / 2)
}

/// XREAD [COUNT count] [BLOCK milliseconds] STREAMS key... id...
pub fn xread(ctx: &mut Ctx, args: Args) -> Result {
    let read = ReadRequest::parse(ctx, args, false)?;
    // Check every key and ID before the reply starts.
    for (key, id) in read.streams() {
        last_seen(ctx.db.read_as(key)?, id)?;
    }
    let mut block = read.serve(ctx, |ctx, key, id| {
        let Some(stream) = ctx.db.peek_as(key)? else { return Ok(false) };
        let range = EntryRange::forward(last_seen(Some(stream), id)?.greater_ids(), read.limit);
        Ok(range.write(ctx.reply, stream) > 0)
    })?;
    if let Some(block) = &mut block
        && read.streams().any(|(_, id)| matches!(id, b"$" | b"+"))
    {
        block.rewritten = Some(read.with_resolved_ids(ctx.db)?);
    }
    ctx.block = block;
    Ok(())
}

/// Parses an ID of XREAD, after which entries are returned. `$` is the stream's last ID, and `+`
/// is the one before that of its last entry.
fn last_seen(stream: Option<&Stream>, id: &[u8]) -> Result<StreamId> {
    match id {
        b"$" => Ok(stream.map_or(StreamId::ZERO, |stream| stream.log().last_id)),
        b"+" => match stream.and_then(|stream| stream.log().range(StreamId::ALL).next_back()) {
            Some(last) => Ok(last.id.previous().unwrap_or(StreamId::ZERO)),
            None => last_seen(stream, b"$"),
        },
        b">" => Err(Error::new(
            "The > ID can be specified only when calling XREADGROUP using the GROUP <group> \
             <consumer> option.",
        )),
        _ => ids::exact(id),
    }
}

/// XREADGROUP GROUP group consumer [COUNT count] [BLOCK milliseconds] [CLAIM min-idle-time] [NOACK]
///   STREAMS key... id...
pub fn xreadgroup(ctx: &mut Ctx, args: Args) -> Result {
    let read = ReadRequest::parse(ctx, args, true)?;
    let (group, consumer) =
        read.group_and_consumer.ok_or(Error::new("Missing GROUP option for XREADGROUP"))?;
    let now = ctx.db.now();
    let mut deliveries = 0;
    for (key, id) in read.streams() {
        let found = groups::find(ctx.db, key, group, " in XREADGROUP with GROUP option")?;
        let is_new = last_seen_in_group(id)? == NEW_ENTRIES;
        if read.limit > SLOW_ENTRIES {
            let log = ctx.db.peek_as::<Stream>(key)?.expect("it has the group").log();
            deliveries += max_deliveries(log, found, consumer, is_new).min(read.limit);
        }
        if let Some(claiming) = read.claiming
            && is_new
        {
            let log = ctx.db.peek_as::<Stream>(key)?.expect("it has the group").log();
            deliveries += claiming.max_examined(found, log, now);
        }
    }
    if deliveries > SLOW_ENTRIES {
        ctx.path.slow_write(deliveries * PENDING_ENTRY_BYTES)?;
    }
    ctx.block = read.serve(ctx, |ctx, key, id| {
        let names = ConsumerNames { key, group, consumer };
        match (last_seen_in_group(id)?, read.claiming) {
            (NEW_ENTRIES, None) => deliver_new(ctx, names, &read),
            (NEW_ENTRIES, Some(claiming)) => claiming.deliver(ctx, names),
            (id, _) => {
                // A stream whose history is asked for is in the reply even if that is empty.
                deliver_pending(ctx, names, id, read.limit)?;
                Ok(true)
            }
        }
    })?;
    if let Some(block) = &mut ctx.block {
        block.on_any_change = true;
        if let Some(claiming) = read.claiming {
            let streams =
                read.streams().filter_map(|(key, _)| ctx.db.peek_as::<Stream>(key).ok()?);
            let groups = streams.filter_map(|stream| stream.group(group));
            let chances = groups.map(|group| claiming.next_chance(group, now));
            block.retry_after = chances.min().unwrap_or(UnixMillis::NEVER);
        }
    }
    Ok(())
}

/// Returns an upper bound on the new or the pending entries that a consumer can be given. It is
/// exact if they are few.
fn max_deliveries(log: &Log, group: &Group, consumer: &[u8], is_new: bool) -> usize {
    if !is_new {
        return group.consumers().get(consumer).map_or(0, |consumer| consumer.pending_ids().len());
    }
    match log.count(group.last_delivered_id.greater_ids(), SLOW_ENTRIES) {
        SLOW_ENTRIES => log.len(),
        count => count,
    }
}

/// Parses an ID of XREADGROUP.
fn last_seen_in_group(id: &[u8]) -> Result<StreamId> {
    match id {
        b">" => Ok(NEW_ENTRIES),
        [symbol @ (b'$' | b'+')] => {
            let symbol = char::from(*symbol);
            Err(Error::new(format!(
                "The {symbol} ID is meaningless in the context of XREADGROUP: you want to read the \
                 history of this consumer by specifying a proper ID, or use the > ID to get new \
                 messages. The {symbol} ID would just return an empty result set."
            )))
        }
        _ => ids::exact(id),
    }
}

/// Delivers entries that the group has not yet delivered, and returns whether there were any.
fn deliver_new(ctx: &mut Ctx, names: ConsumerNames, read: &ReadRequest) -> Result<bool> {
    let now = ctx.db.now();
    let range = groups::as_consumer(ctx.db, names, |group, log, consumer| {
        let ids = group.last_delivered_id.greater_ids();
        let mut count = 0;
        for entry in log.range(ids.clone()).take(read.limit) {
            group.advance(entry.id, log);
            if read.awaits_ack {
                group.assign(entry.id, consumer, now, 1);
            }
            count += 1;
        }
        if read.awaits_ack && count > 0 {
            group.consumer_mut(consumer).active_at = Some(now);
        }
        EntryRange::forward(ids, count)
    })?;
    if read.awaits_ack {
        propagate::claims(ctx.db, names, |log| {
            log.range(range.ids.clone()).take(range.limit).map(|entry| entry.id).collect()
        });
    }
    let stream = ctx.db.peek_as(names.key)?.expect("just changed");
    Ok(range.write(ctx.reply, stream) > 0)
}

/// Delivers a consumer's own pending entries again, starting after the ID `after`.
fn deliver_pending(ctx: &mut Ctx, names: ConsumerNames, after: StreamId, limit: usize) -> Result {
    let now = ctx.db.now();
    let ids = groups::as_consumer(ctx.db, names, |group, log, consumer| {
        let pending = group.consumer_mut(consumer).pending_ids().range(after.greater_ids());
        let ids: Vec<_> = pending.take(limit).map(|(id, ())| *id).collect();
        for &id in ids.iter().filter(|&&id| log.get(id).is_some()) {
            let deliveries = group.pending().get(&id).map_or(0, |entry| entry.deliveries);
            group.assign(id, consumer, now, Pending::one_more(deliveries));
        }
        ids
    })?;
    // Deleted entries are left out, since XCLAIM would drop them from a replica's pending list.
    propagate::claims(ctx.db, names, |log| {
        ids.iter().copied().filter(|&id| log.get(id).is_some()).collect()
    });
    write_entries(ctx.reply, ctx.db.peek_as(names.key)?.expect("just changed"), ids);
    Ok(())
}

/// The parsed arguments of XREAD or XREADGROUP.
struct ReadRequest<'a> {
    args: Args<'a>,
    /// The positions of the keys.
    keys: Range<usize>,
    /// The most entries to return from each stream.
    limit: usize,
    /// The end of the wait, if BLOCK is given.
    deadline: Option<UnixMillis>,
    /// The arguments of GROUP.
    group_and_consumer: Option<(&'a [u8], &'a [u8])>,
    /// Whether delivered entries become pending, as they do unless NOACK is given.
    awaits_ack: bool,
    /// What to deliver for `>`, if CLAIM is given.
    claiming: Option<ClaimingRead>,
}

impl<'a> ReadRequest<'a> {
    fn parse(ctx: &Ctx, args: Args<'a>, in_group: bool) -> Result<ReadRequest<'a>> {
        let only_in_group = |option| {
            if in_group {
                return Ok(());
            }
            Err(Error::new(format!(
                "The {option} option is only supported by XREADGROUP. You called XREAD instead."
            )))
        };
        let mut limit = usize::MAX;
        let mut deadline = None;
        let mut group_and_consumer = None;
        let mut awaits_ack = true;
        let mut min_idle_millis = None;
        let mut at = 1;
        while !(args.is(at, "STREAMS") && at + 1 < args.len()) {
            if args.is(at, "BLOCK") {
                args.required(at + 1)?;
                let not_integer = |_| Error::new("timeout is not an integer or out of range");
                let millis = args.integer(at + 1).map_err(not_integer)?;
                deadline = Some(deadline_in_millis(ctx, millis)?);
                at += 2;
            } else if args.is(at, "COUNT") {
                let count = args.integer(at + 1)?;
                limit = if count > 0 { count as usize } else { usize::MAX };
                at += 2;
            } else if args.is(at, "GROUP") {
                group_and_consumer = Some((args.required(at + 1)?, args.required(at + 2)?));
                only_in_group("GROUP")?;
                at += 3;
            } else if args.is(at, "CLAIM") {
                args.required(at + 1)?;
                only_in_group("CLAIM")?;
                let not_integer = |_| Error::new("min-idle-time is not an integer or out of range");
                let negative = |_| Error::new("min-idle-time must be a positive integer");
                let millis = args.integer(at + 1).map_err(not_integer)?;
                min_idle_millis = Some(u64::try_from(millis).map_err(negative)?);
                at += 2;
            } else if args.is(at, "NOACK") {
                only_in_group("NOACK")?;
                awaits_ack = false;
                at += 1;
            } else {
                return Err(Error::Syntax);
            }
        }
        let keys = key_range(args, at + 1).ok_or_else(|| {
            let (name, others) =
                if in_group { ("xreadgroup", " or '>'") } else { ("xread", ", '+', or '$'") };
            Error::new(format!(
                "Unbalanced '{name}' list of streams: for each stream key an ID{others} must \
                 be specified."
            ))
        })?;
        let claiming = min_idle_millis.map(|min_idle_millis| ClaimingRead {
            min_idle_millis,
            limit,
            awaits_ack,
        });
        Ok(ReadRequest { args, keys, limit, deadline, group_and_consumer, awaits_ack, claiming })
    }

    /// Returns each key with its ID.
    fn streams(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        self.args.from(self.keys.start).iter().zip(self.args.from(self.keys.end).iter())
    }

    /// Replies with the streams for which `write` returns true. If there are none, it replies with
    /// null and, with BLOCK, returns what to wait for.
    fn serve(
        &self,
        ctx: &mut Ctx,
        mut write: impl FnMut(&mut Ctx, &[u8], &[u8]) -> Result<bool>,
    ) -> Result<Option<Box<BlockSpec>>> {
        let start = ctx.reply.mark();
        let is_map = ctx.reply.protocol == Protocol::Resp3;
        let mut served = 0;
        for (key, id) in self.streams() {
            let mark = ctx.reply.mark();
            if !is_map {
                ctx.reply.array(2);
            }
            ctx.reply.bulk(key);
            if write(ctx, key, id)? {
                served += 1;
            } else {
                ctx.reply.rewind(mark);
            }
        }
        if served == 0 {
            ctx.reply.null_array();
            return Ok(self
                .deadline
                .map(|until| BlockSpec::on::<Stream>(self.keys.clone(), until)));
        }
        ctx.reply
            .insert(start, |reply| if is_map { reply.map(served) } else { reply.array(served) });
        Ok(None)
    }

    /// Returns the request with each `$` or `+` replaced by the stream's last ID. A blocked request
    /// is run again later, and they must still mean the entry that is the last one now.
    fn with_resolved_ids(&self, db: &SlotGuard) -> Result<OwnedArgs> {
        let mut request = OwnedArgs::default();
        (0..self.keys.end).for_each(|position| request.push(self.args.paged(position)));
        for (key, id) in self.streams() {
            request.push(PagedBytes::Flat(last_seen(db.peek_as(key)?, id)?.text().as_ref()));
        }
        Ok(request)
    }
}
