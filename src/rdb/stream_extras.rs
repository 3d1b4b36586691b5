//! Encodes a stream's *extras*: its nacked entries, and its records of idempotent XADDs.
//!
//! Only the RDB type of Redis 8.8 has a place for them, and no other peer reads that. So unless the
//! reader is known to be Redis 8.8, a stream is written in the old type, in which the consumer with
//! the empty name has the nacked entries. The extras then go where the peers do not look: in a
//! snapshot into an AUX field before the key, and in a payload after the value.
//!
//! ```text
//! extras       | count | group... | 0, or 1 and idempotency |
//! group        | name | 1 if the empty consumer is only a stand-in | count | nacked ID... |
//! idempotency  | seconds | max size | count | producer... | added | duplicates |  as in Redis
//! producer     | name | count | < iid | ID >... |
//! ```

use std::borrow::Cow;
use std::io::BufRead;

use super::read::{DecompressionLimit, RdbError, Reader};
use super::stream::{ensure, is_stream};
use super::write::{Sink, Writer};
use super::{Family, Format};
use crate::config::EncodingLimits;
use crate::util::paged_bytes::{PagedBuf, PagedBytes};
use crate::util::time::UnixMillis;
use crate::value::stream::{Group, Idempotency, IdempotencyLimits, Stream, StreamId};
use crate::value::{Collection, Entry};

/// The byte that starts the extras in a payload. No version starts with it.
pub const PAYLOAD_MARK: u8 = 250;
/// The name of the consumer that stands in as the owner of nacked entries.
const STAND_IN: &[u8] = b"";

/// Extras that have been read.
pub struct Extras {
    groups: Vec<NackedEntries>,
    idempotency: Option<Idempotency>,
}

struct NackedEntries {
    group: PagedBuf,
    has_stand_in: bool,
    ids: Vec<StreamId>,
}

/// Returns the entry's value if it is a stream that has extras.
#[inline]
pub fn stream_with_extras(entry: &Entry) -> Option<&Stream> {
    let stream = entry.collection::<Stream>()?;
    (stream.idempotency().is_some() || stream.has_nacked_entries()).then_some(stream)
}

fn groups_with_nacked(stream: &Stream) -> impl Iterator<Item = (&[u8], &Group)> {
    let groups = stream.groups().iter().map(|(name, group)| (&**name, &**group));
    groups.filter(|(_, group)| group.nacked_count() > 0)
}

/// Returns the stream as the old RDB types can hold it, with a consumer for every pending entry.
pub fn without_nacked(stream: &Stream) -> Cow<'_, Stream> {
    let mut portable = Cow::Borrowed(stream);
    for (name, original) in groups_with_nacked(stream) {
        portable.to_mut().edit_group(name, |group, _| {
            group.add_consumer(STAND_IN, UnixMillis(0));
            let consumer = group.consumer_key(STAND_IN);
            for (id, pending) in original.nacked() {
                group.assign(id, consumer, pending.delivered_at, pending.deliveries);
            }
        });
    }
    portable
}

/// Splits a payload's value from the extras that follow it, if any do. What cannot be decoded is left
/// whole, for its reader to refuse.
pub fn split_off_extras(kind: u8, value: &[u8]) -> Option<(&[u8], &[u8])> {
    if !is_stream(kind, Family::Redis) {
        return None;
    }
    let mut reader = Reader::new(value, EncodingLimits::default(), DecompressionLimit::UNLIMITED);
    reader.value_of_kind(kind, b"").ok()?;
    let (stream, rest) = value.split_at(value.len() - reader.input.len());
    Some((stream, rest.strip_prefix(&[PAYLOAD_MARK])?))
}

impl Extras {
    /// Returns the value of the AUX field for a stream.
    pub fn encode(stream: &Stream) -> Vec<u8> {
        let mut bytes = Vec::new();
        let sink = |piece: &[u8]| bytes.extend_from_slice(piece);
        Writer { sink, format: Format::Redis10 }.extras(stream);
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Extras, RdbError> {
        Reader::new(bytes, EncodingLimits::default(), DecompressionLimit::UNLIMITED).extras()
    }

    /// Adds the extras to the stream that they came with. What does not fit it is passed over.
    pub fn add_to(self, entry: &mut Entry) {
        let Some(stream) = entry.object_mut().and_then(Stream::of_mut) else { return };
        for NackedEntries { group, has_stand_in, ids } in self.groups {
            stream.edit_group(&group.as_paged().contiguous(), |group, _| {
                for id in ids {
                    if let Some(pending) = group.pending().get(&id) {
                        group.nack(id, pending.deliveries);
                    }
                }
                if has_stand_in {
                    group.remove_consumer(STAND_IN);
                }
            });
        }
        stream.set_idempotency(self.idempotency);
    }
}

impl<S: Sink> Writer<S> {
    pub(super) fn extras(&mut self, stream: &Stream) {
        self.length(groups_with_nacked(stream).count() as u64);
        for (name, group) in groups_with_nacked(stream) {
            self.string(PagedBytes::Flat(name));
            self.length(group.consumers().get(STAND_IN).is_none().into());
            self.length(group.nacked_count() as u64);
            group.nacked().for_each(|(id, _)| self.id(id));
        }
        self.length(stream.idempotency().is_some().into());
        if let Some(records) = stream.idempotency() {
            self.idempotency(records);
        }
    }

    pub(super) fn idempotency(&mut self, records: &Idempotency) {
        self.length(records.limits().seconds);
        self.length(records.limits().max_size as u64);
        self.length(records.producers().len() as u64);
        for (name, producer) in records.producers().iter() {
            self.string(PagedBytes::Flat(name));
            self.length(producer.len() as u64);
            for (id, iid) in producer.records() {
                self.string(PagedBytes::Flat(iid));
                self.id(*id);
            }
        }
        self.length(records.added);
        self.length(records.duplicates);
    }
}

impl<R: BufRead> Reader<R> {
    /// Reads the mark that starts a payload's extras, and returns whether it is there.
    pub(super) fn extras_follow(&mut self) -> bool {
        let follows = self.input.fill_buf().is_ok_and(|rest| rest.first() == Some(&PAYLOAD_MARK));
        follows && self.byte().is_ok()
    }

    pub(super) fn extras(&mut self) -> Result<Extras, RdbError> {
        let mut groups = Vec::new();
        for _ in 0..self.length()? {
            let group = self.string()?;
            let has_stand_in = self.length()? != 0;
            let ids = (0..self.length()?).map(|_| self.id()).collect::<Result<_, _>>()?;
            groups.push(NackedEntries { group, has_stand_in, ids });
        }
        let idempotency = if self.length()? != 0 { Some(self.idempotency()?) } else { None };
        Ok(Extras { groups, idempotency })
    }

    pub(super) fn idempotency(&mut self) -> Result<Idempotency, RdbError> {
        let seconds = self.length()?;
        let max_size = self.length()?;
        let in_range = IdempotencyLimits::SECONDS.contains(&seconds)
            && IdempotencyLimits::MAX_SIZES.contains(&max_size);
        ensure(in_range, "a stream's limits for IDMP are out of range")?;
        let mut records =
            Idempotency::new(IdempotencyLimits { seconds, max_size: max_size as usize });
        for _ in 0..self.length()? {
            let producer = self.string()?;
            let producer = producer.as_paged().contiguous();
            for _ in 0..self.length()? {
                let iid = self.string()?;
                let iid = iid.as_paged().contiguous();
                ensure(!producer.is_empty() && !iid.is_empty(), "a record of IDMP has no name")?;
                records.record(&producer, &iid, self.id()?);
            }
        }
        records.added = self.length()?;
        records.duplicates = self.length()?;
        Ok(records)
    }
}
