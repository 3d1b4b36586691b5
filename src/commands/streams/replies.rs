//! Lists of entries and of pending entries, of any length.

use std::sync::Arc;

use either::Either;

use super::SLOW_ENTRIES;
use crate::commands::common::large_replies::{STEP_ELEMENTS, attempt, write_in_steps};
use crate::resp::Reply;
use crate::util::time::UnixMillis;
use crate::util::worker::block_in_place_if;
use crate::value::stream::{Consumer, Group, IdRange, Log, Pending, Stream, StreamEntry, StreamId};

/// About what a pending entry takes in a reply.
const PENDING_BYTES: usize = 48;

pub fn write_entry(reply: &mut Reply, entry: &StreamEntry) {
    reply.array(2);
    reply.bulk(entry.id.text());
    reply.array(entry.item_count());
    entry.fields_and_values().for_each(|word| reply.bulk(word.bytes()));
}

/// Up to `limit` of the entries in `ids`.
#[derive(Clone)]
pub struct Span {
    pub ids: IdRange,
    pub limit: usize,
    pub newest_first: bool,
}

impl Span {
    pub fn forward(ids: IdRange, limit: usize) -> Span {
        Span { ids, limit, newest_first: false }
    }

    /// Returns the length of the array that it wrote.
    pub fn write(mut self, reply: &mut Reply, stream: &Stream) -> usize {
        let mark = reply.mark();
        let log = stream.log();
        let first =
            attempt(reply, &mut self, |reply, span| span.write_some(reply, log, STEP_ELEMENTS));
        let mut len = first.unwrap_or(0);
        if (first.is_err() || len == STEP_ELEMENTS) && self.limit > 0 {
            let left = log.count(self.ids.clone(), self.limit);
            len += left;
            write_in_steps(
                reply,
                stream,
                entries_bytes(log, left),
                self,
                |reply, stream, span, count| span.write_some(reply, stream.log(), count) == count,
            );
        }
        reply.insert(mark, |reply| reply.array(len));
        len
    }

    /// Writes the first entries, and becomes the span of the others.
    fn write_some(&mut self, reply: &mut Reply, log: &Log, most: usize) -> usize {
        let entries = log.range(self.ids.clone());
        let entries =
            if self.newest_first { Either::Left(entries.rev()) } else { Either::Right(entries) };
        let (mut count, mut last) = (0, StreamId::ZERO);
        for entry in entries.take(self.limit.min(most)) {
            write_entry(reply, &entry);
            (count, last) = (count + 1, entry.id);
        }
        self.limit -= count;
        match (self.newest_first, last.previous(), last.next()) {
            (true, Some(end), _) => self.ids = *self.ids.start()..=end,
            (false, _, Some(start)) => self.ids = start..=*self.ids.end(),
            _ => self.limit = 0,
        }
        count
    }
}

fn entries_bytes(log: &Log, count: usize) -> usize {
    log.heap_bytes().div_ceil(log.len().max(1)) * count
}

pub fn write_ids(reply: &mut Reply, ids: Vec<StreamId>) {
    reply.array(ids.len());
    reply.stream_items(ids, |reply, id| reply.bulk(id.text()));
}

/// An entry that is deleted has null for its fields.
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

/// Up to `limit` of a group's pending entries.
#[derive(Clone)]
pub struct PendingSpan {
    pub group: Arc<Group>,
    /// Only this one's.
    pub consumer: Option<Arc<Consumer>>,
    pub ids: IdRange,
    /// Only those last delivered by then.
    pub delivered_by: Option<UnixMillis>,
    pub limit: usize,
}

impl PendingSpan {
    pub fn write(
        self,
        reply: &mut Reply,
        write: impl Fn(&mut Reply, StreamId, &Pending) + Send + 'static,
    ) {
        let candidates =
            self.consumer.as_ref().map_or(self.group.pending().len(), |it| it.pending_ids().len());
        if candidates > SLOW_ENTRIES && (self.limit > SLOW_ENTRIES || self.delivered_by.is_some()) {
            let sure = if self.delivered_by.is_none() && self.ids == StreamId::ALL {
                candidates.min(self.limit)
            } else {
                0
            };
            reply.defer(sure * PENDING_BYTES, move |reply| self.write_now(reply, true, write));
        } else {
            self.write_now(reply, false, write);
        }
    }

    fn write_now(
        mut self,
        reply: &mut Reply,
        is_slow: bool,
        write: impl Fn(&mut Reply, StreamId, &Pending) + Send + 'static,
    ) {
        self.limit = block_in_place_if(is_slow, || {
            self.candidates().filter(|(_, it)| self.is_idle(it)).take(self.limit).count()
        });
        reply.array(self.limit);
        write_in_steps(
            reply,
            &(),
            self.limit * PENDING_BYTES,
            self,
            move |reply, (), span, count| {
                let (mut left, mut last) = (span.limit, *span.ids.end());
                for (id, pending) in span.candidates().take(count) {
                    if left == 0 {
                        break;
                    }
                    if span.is_idle(pending) {
                        write(reply, id, pending);
                        left -= 1;
                    }
                    last = id;
                }
                (span.limit, span.ids) = (left, last.next().unwrap_or(last)..=*span.ids.end());
                left > 0
            },
        );
    }

    fn candidates(&self) -> impl Iterator<Item = (StreamId, &Pending)> {
        self.group.pending_in(self.consumer.as_deref(), self.ids.clone())
    }

    fn is_idle(&self, pending: &Pending) -> bool {
        self.delivered_by.is_none_or(|latest| pending.delivered_at <= latest)
    }
}
