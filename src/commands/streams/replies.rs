//! Writes lists of entries and of pending entries, of any length.

use std::sync::Arc;

use either::Either;

use super::SLOW_ENTRIES;
use crate::commands::common::large_replies::{STEP_ELEMENTS, attempt, write_in_steps};
use crate::resp::Reply;
use crate::util::time::UnixMillis;
use crate::value::stream::{Consumer, Group, IdRange, Log, Pending, Stream, StreamEntry, StreamId};

/// The rough size of a pending entry in a reply.
const PENDING_BYTES: usize = 48;

/// Writes an entry as its ID and an array of its fields and values.
pub fn write_entry(reply: &mut Reply, entry: &StreamEntry) {
    reply.array(2);
    write_id_and_fields(reply, entry);
}

fn write_id_and_fields(reply: &mut Reply, entry: &StreamEntry) {
    reply.bulk(entry.id.text());
    reply.array(entry.item_count());
    entry.fields_and_values().for_each(|item| reply.bulk(item.bytes()));
}

/// A selection of up to `limit` of the entries in `ids`.
#[derive(Clone)]
pub struct EntryRange {
    pub ids: IdRange,
    pub limit: usize,
    pub newest_first: bool,
}

impl EntryRange {
    pub fn forward(ids: IdRange, limit: usize) -> EntryRange {
        EntryRange { ids, limit, newest_first: false }
    }

    /// Writes the entries as an array, and returns its length. The entries are counted in advance
    /// only if they do not fit in the first step.
    pub fn write(mut self, reply: &mut Reply, stream: &Stream) -> usize {
        let mark = reply.mark();
        let log = stream.log();
        let first =
            attempt(reply, &mut self, |reply, range| range.write_some(reply, log, STEP_ELEMENTS));
        let mut len = first.unwrap_or(0);
        if (first.is_err() || len == STEP_ELEMENTS) && self.limit > 0 {
            let remaining = log.count(self.ids.clone(), self.limit);
            len += remaining;
            write_in_steps(
                reply,
                stream,
                entries_bytes(log, remaining),
                self,
                |reply, stream, range, count| range.write_some(reply, stream.log(), count) == count,
            );
        }
        reply.insert(mark, |reply| reply.array(len));
        len
    }

    /// Writes up to `max_count` entries, narrows the range to the rest, and returns how many it
    /// wrote.
    fn write_some(&mut self, reply: &mut Reply, log: &Log, max_count: usize) -> usize {
        let entries = log.range(self.ids.clone());
        let entries =
            if self.newest_first { Either::Left(entries.rev()) } else { Either::Right(entries) };
        let mut count = 0;
        let mut last = StreamId::ZERO;
        for entry in entries.take(self.limit.min(max_count)) {
            write_entry(reply, &entry);
            count += 1;
            last = entry.id;
        }
        self.limit -= count;
        let next = if self.newest_first { last.previous() } else { last.next() };
        match next {
            Some(end) if self.newest_first => self.ids = *self.ids.start()..=end,
            Some(start) => self.ids = start..=*self.ids.end(),
            None => self.limit = 0,
        }
        count
    }
}

/// Estimates the bytes in `count` entries, from their mean size.
fn entries_bytes(log: &Log, count: usize) -> usize {
    log.heap_bytes().div_ceil(log.len().max(1)) * count
}

pub fn write_ids(reply: &mut Reply, ids: Vec<StreamId>) {
    reply.array(ids.len());
    reply.stream_items(ids, |reply, id| reply.bulk(id.text()));
}

/// Writes an array of the entries with these IDs. A deleted entry has null for its fields.
pub fn write_entries(reply: &mut Reply, stream: &Stream, ids: Vec<StreamId>) {
    reply.array(ids.len());
    let bytes = entries_bytes(stream.log(), ids.len());
    write_in_steps(reply, stream, bytes, 0, move |reply, stream, at, count| {
        for &id in ids[*at..].iter().take(count) {
            match stream.log().get(id) {
                Some(entry) => write_entry(reply, &entry),
                None => {
                    reply.array(2);
                    reply.bulk(id.text());
                    reply.null_array();
                }
            }
        }
        *at += count;
        *at < ids.len()
    });
}

/// An entry that XREADGROUP with CLAIM delivers, with how it stood before that. The numbers are zero
/// for a new entry.
pub struct Delivery {
    pub id: StreamId,
    pub idle_millis: u64,
    pub earlier_deliveries: u64,
}

/// Writes an array of entries that the stream has, each with its idle time and count of deliveries.
pub fn write_deliveries(reply: &mut Reply, stream: &Stream, deliveries: Vec<Delivery>) {
    reply.array(deliveries.len());
    let bytes = entries_bytes(stream.log(), deliveries.len());
    write_in_steps(reply, stream, bytes, 0, move |reply, stream, at, count| {
        for delivery in deliveries[*at..].iter().take(count) {
            reply.array(4);
            write_id_and_fields(reply, &stream.log().get(delivery.id).expect("it was delivered"));
            reply.integer(delivery.idle_millis);
            reply.integer(delivery.earlier_deliveries as i64);
        }
        *at += count;
        *at < deliveries.len()
    });
}

/// A selection of up to `limit` of a group's pending entries.
#[derive(Clone)]
pub struct PendingRange {
    pub group: Arc<Group>,
    /// If set, only this consumer's entries are selected.
    pub consumer: Option<Arc<Consumer>>,
    pub ids: IdRange,
    /// If set, only the entries that have been idle for so many milliseconds at that time are
    /// selected.
    pub min_idle: Option<(u64, UnixMillis)>,
    pub limit: usize,
}

impl PendingRange {
    pub fn is_slow_to_count(&self) -> bool {
        let candidates = self
            .consumer
            .as_ref()
            .map_or(self.group.pending().len(), |consumer| consumer.pending_ids().len());
        candidates > SLOW_ENTRIES && (self.limit > SLOW_ENTRIES || self.min_idle.is_some())
    }

    /// Writes an array, calling `write` for each entry. It counts the entries for the array's
    /// header, and then writes them in steps.
    pub fn write(
        mut self,
        reply: &mut Reply,
        write: impl Fn(&mut Reply, StreamId, &Pending) + Send + 'static,
    ) {
        self.limit =
            self.candidates().filter(|(_, pending)| self.is_idle(pending)).take(self.limit).count();
        reply.array(self.limit);
        write_in_steps(
            reply,
            &(),
            self.limit * PENDING_BYTES,
            self,
            move |reply, (), range, count| {
                let mut remaining = range.limit;
                let mut last = *range.ids.end();
                for (id, pending) in range.candidates().take(count) {
                    if remaining == 0 {
                        break;
                    }
                    if range.is_idle(pending) {
                        write(reply, id, pending);
                        remaining -= 1;
                    }
                    last = id;
                }
                range.limit = remaining;
                range.ids = last.next().unwrap_or(last)..=*range.ids.end();
                remaining > 0
            },
        );
    }

    /// Returns the pending entries in the range, whether or not they are idle for long enough.
    fn candidates(&self) -> impl Iterator<Item = (StreamId, &Pending)> {
        self.group.pending_in(self.consumer.as_deref(), self.ids.clone())
    }

    fn is_idle(&self, pending: &Pending) -> bool {
        self.min_idle.is_none_or(|(millis, now)| pending.has_been_idle(millis, now))
    }
}
