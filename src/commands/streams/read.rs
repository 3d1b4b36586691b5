//! XREAD and XREADGROUP.

use std::ops::Range;

use super::replies::{Span, write_entries};
use super::{SLOW_ENTRIES, groups, ids, propagate};
use crate::clients::Block;
use crate::commands::common::deadline_in_millis;
use crate::dispatch::Ctx;
use crate::resp::{Args, Error, OwnedArgs, Parse, Protocol, Result};
use crate::store::SlotGuard;
use crate::util::paged_bytes::PagedBytes;
use crate::util::time::UnixMillis;
use crate::util::worker::block_in_place_if;
use crate::value::stream::{Stream, StreamId};

/// What `>` stands for.
const UNDELIVERED: StreamId = StreamId::MAX;

pub fn key_positions(args: Args) -> Vec<usize> {
    let words = [("STREAMS", 0), ("NOACK", 1), ("COUNT", 2), ("BLOCK", 2), ("GROUP", 3)];
    let mut at = 1;
    loop {
        match args.choice(at, &words) {
            Ok(0) => return keys_from(args, at + 1).unwrap_or_default().collect(),
            Ok(width) => at += width,
            Err(_) => return Vec::new(),
        }
    }
}

/// Each key has an ID.
fn keys_from(args: Args, first: usize) -> Option<Range<usize>> {
    let left = args.len() - first;
    left.is_multiple_of(2).then_some(first..first + left / 2)
}

pub fn xread(ctx: &mut Ctx, args: Args) -> Result {
    let read = Read::parse(ctx, args, false)?;
    for (key, id) in read.streams() {
        last_seen(ctx.db.get(key)?, id)?;
    }
    let mut block = read.serve(ctx, |ctx, key, id| {
        let Some(stream) = ctx.db.peek_at(key)? else { return Ok(false) };
        let span = Span::forward(last_seen(Some(stream), id)?.greater_ids(), read.limit);
        Ok(span.write(ctx.reply, stream) > 0)
    })?;
    if let Some(block) = block.as_mut().filter(|_| read.streams().any(|(_, id)| id == b"$")) {
        block.rewritten = Some(read.with_plain_ids(ctx.db)?);
    }
    ctx.block = block;
    Ok(())
}

fn last_seen(stream: Option<&Stream>, id: &[u8]) -> Result<StreamId> {
    match id {
        b"$" => Ok(stream.map_or(StreamId::ZERO, |stream| stream.log().last_id)),
        b">" => Err(Error::new(
            "The > ID can be specified only when calling XREADGROUP using the GROUP <group> \
             <consumer> option.",
        )),
        _ => ids::exact(id),
    }
}

pub fn xreadgroup(ctx: &mut Ctx, args: Args) -> Result {
    let read = Read::parse(ctx, args, true)?;
    let (group, consumer) = read.reader.ok_or(Error::new("Missing GROUP option for XREADGROUP"))?;
    for (key, id) in read.streams() {
        groups::find(ctx.db, key, group, " in XREADGROUP with GROUP option")?;
        last_seen_in_group(id)?;
    }
    ctx.block = read.serve(ctx, |ctx, key, id| match last_seen_in_group(id)? {
        UNDELIVERED => deliver(ctx, [key, group, consumer], &read),
        id => deliver_again(ctx, [key, group, consumer], id, read.limit).map(|()| true),
    })?;
    if let Some(block) = &mut ctx.block {
        block.on_any_change = true;
    }
    Ok(())
}

fn last_seen_in_group(id: &[u8]) -> Result<StreamId> {
    match id {
        b">" => Ok(UNDELIVERED),
        b"$" => Err(Error::new(
            "The $ ID is meaningless in the context of XREADGROUP: you want to read the history of \
             this consumer by specifying a proper ID, or use the > ID to get new messages. The $ ID \
             would just return an empty result set.",
        )),
        _ => ids::exact(id),
    }
}

/// Returns whether there were new entries.
fn deliver(ctx: &mut Ctx, names @ [key, ..]: [&[u8]; 3], read: &Read) -> Result<bool> {
    let now = ctx.db.now();
    let span = groups::as_consumer(ctx.db, names, |group, log, consumer| {
        let (ids, mut count) = (group.last_delivered_id.greater_ids(), 0);
        let is_slow =
            read.limit > SLOW_ENTRIES && log.count(ids.clone(), SLOW_ENTRIES) == SLOW_ENTRIES;
        block_in_place_if(is_slow, || {
            for entry in log.range(ids.clone()).take(read.limit) {
                group.advance(entry.id, log);
                if read.awaits_ack {
                    group.assign(entry.id, consumer, now, 1);
                }
                count += 1;
            }
        });
        if read.awaits_ack && count > 0 {
            group.consumer_mut(consumer).active_at = Some(now);
        }
        Span::forward(ids, count)
    })?;
    if read.awaits_ack {
        propagate::claims(ctx.db, names, span.limit, |log| {
            log.range(span.ids.clone()).take(span.limit).map(|entry| entry.id).collect()
        });
    }
    Ok(span.write(ctx.reply, ctx.db.peek_at(key)?.expect("just changed")) > 0)
}

fn deliver_again(
    ctx: &mut Ctx,
    names @ [key, ..]: [&[u8]; 3],
    after: StreamId,
    limit: usize,
) -> Result {
    let now = ctx.db.now();
    let ids = groups::as_consumer(ctx.db, names, |group, log, consumer| {
        block_in_place_if(
            limit.min(group.consumer_mut(consumer).pending_ids().len()) > SLOW_ENTRIES,
            || {
                let held = group.consumer_mut(consumer).pending_ids().range(after.greater_ids());
                let ids: Vec<_> = held.take(limit).map(|(id, ())| *id).collect();
                for &id in ids.iter().filter(|&&id| log.get(id).is_some()) {
                    let deliveries = group.pending().get(&id).map_or(0, |it| it.deliveries);
                    group.assign(id, consumer, now, deliveries.wrapping_add(1));
                }
                ids
            },
        )
    })?;
    // To claim an entry that the stream has lost would be to drop it.
    propagate::claims(ctx.db, names, ids.len(), |log| {
        ids.iter().copied().filter(|&id| log.get(id).is_some()).collect()
    });
    write_entries(ctx.reply, ctx.db.peek_at(key)?.expect("just changed"), ids);
    Ok(())
}

struct Read<'a> {
    args: Args<'a>,
    /// Their positions.
    keys: Range<usize>,
    /// For each stream.
    limit: usize,
    deadline: Option<UnixMillis>,
    /// The group and the consumer.
    reader: Option<(&'a [u8], &'a [u8])>,
    awaits_ack: bool,
}

impl<'a> Read<'a> {
    fn parse(ctx: &Ctx, args: Args<'a>, in_group: bool) -> Result<Read<'a>> {
        let only_in_group = |option| match in_group {
            true => Ok(()),
            false => Err(Error::new(format!(
                "The {option} option is only supported by XREADGROUP. You called XREAD instead."
            ))),
        };
        let (mut limit, mut deadline, mut reader, mut awaits_ack) = (usize::MAX, None, None, true);
        let mut at = 1;
        while !(args.is(at, "STREAMS") && at + 1 < args.len()) {
            if args.is(at, "BLOCK") {
                args.required(at + 1)?;
                let not_integer = |_| Error::new("timeout is not an integer or out of range");
                deadline =
                    Some(deadline_in_millis(ctx, args.integer(at + 1).map_err(not_integer)?)?);
                at += 2;
            } else if args.is(at, "COUNT") {
                let count = args.integer(at + 1)?;
                limit = if count > 0 { count as usize } else { usize::MAX };
                at += 2;
            } else if args.is(at, "GROUP") {
                reader = Some((args.required(at + 1)?, args.required(at + 2)?));
                only_in_group("GROUP")?;
                at += 3;
            } else if args.is(at, "NOACK") {
                only_in_group("NOACK")?;
                awaits_ack = false;
                at += 1;
            } else {
                return Err(Error::Syntax);
            }
        }
        let keys = keys_from(args, at + 1).ok_or_else(|| {
            let (name, symbol) = if in_group { ("xreadgroup", '>') } else { ("xread", '$') };
            Error::new(format!(
                "Unbalanced '{name}' list of streams: for each stream key an ID or '{symbol}' must \
                 be specified."
            ))
        })?;
        Ok(Read { args, keys, limit, deadline, reader, awaits_ack })
    }

    /// Each key with its ID.
    fn streams(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        self.args.from(self.keys.start).iter().zip(self.args.from(self.keys.end).iter())
    }

    /// Replies with the streams for which `write` has something, or else says what to wait for.
    fn serve(
        &self,
        ctx: &mut Ctx,
        mut write: impl FnMut(&mut Ctx, &[u8], &[u8]) -> Result<bool>,
    ) -> Result<Option<Box<Block>>> {
        let (start, is_map, mut served) =
            (ctx.reply.mark(), ctx.reply.protocol == Protocol::Resp3, 0);
        for (key, id) in self.streams() {
            let mark = ctx.reply.mark();
            if !is_map {
                ctx.reply.array(2);
            }
            ctx.reply.bulk(key);
            if write(ctx, key, id)? { served += 1 } else { ctx.reply.rewind(mark) }
        }
        if served == 0 {
            ctx.reply.null_array();
            return Ok(self.deadline.map(|until| Block::on::<Stream>(self.keys.clone(), until)));
        }
        ctx.reply.insert(start, |it| if is_map { it.map(served) } else { it.array(served) });
        Ok(None)
    }

    /// `$` must go on meaning the entry that is the last one now.
    fn with_plain_ids(&self, db: &SlotGuard) -> Result<OwnedArgs> {
        let mut request = OwnedArgs::default();
        (0..self.keys.end).for_each(|position| request.push(self.args.paged(position)));
        for (key, id) in self.streams() {
            request.push(PagedBytes::Flat(last_seen(db.peek_at(key)?, id)?.text().as_ref()));
        }
        Ok(request)
    }
}
