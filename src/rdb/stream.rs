//! Encodes, decodes and checks streams. Each of their five RDB types adds fields to the one
//! before.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::BufRead;

use super::check::{Checked, DuplicateCheck};
use super::read::{RdbError, Reader};
use super::stream_extras::without_nacked;
use super::write::{Sink, Writer};
use super::{Family, Format, kind};
use crate::util::paged_bytes::PagedBytes;
use crate::util::time::UnixMillis;
use crate::value::stream::{
    Consumer, Group, Idempotency, IdempotencyLimits, Log, Node, Stream, StreamId,
};
use crate::value::{Collection, Entry};

/// The stored form of a number or a time that is not known.
const UNKNOWN: u64 = u64::MAX;
const BAD_NODE: &str = "a stream's node is damaged";
pub const BAD_TIMES: RdbError = RdbError::Format("active times do not fit their stream");

/// The limits that Redis saves with a stream if neither its settings nor XCFGSET have changed them.
const REDIS_DEFAULT_LIMITS: IdempotencyLimits = IdempotencyLimits { seconds: 100, max_size: 100 };

/// Returns whether an RDB type of this family is one of a stream.
pub(super) fn is_stream(kind: u8, family: Family) -> bool {
    match kind {
        kind::STREAM | kind::STREAM_WITH_COUNTERS | kind::STREAM_WITH_ACTIVITY => true,
        kind::STREAM_WITH_IDEMPOTENCY | kind::STREAM_WITH_NACKS => family == Family::Redis,
        _ => false,
    }
}

/// Returns the RDB type with which a stream is written in this format.
pub(super) fn stream_kind(format: Format) -> u8 {
    if format == Format::Redis14 { kind::STREAM_WITH_NACKS } else { kind::STREAM_WITH_COUNTERS }
}

impl<S: Sink> Writer<S> {
    /// Writes a stream. Only the type of `Redis14` has its consumers' active times and its extras.
    pub(super) fn stream(&mut self, stream: &Stream) {
        let is_whole = stream_kind(self.format) == kind::STREAM_WITH_NACKS;
        let stream = if is_whole { Cow::Borrowed(stream) } else { without_nacked(stream) };
        let log = stream.log();
        self.length(log.nodes().len() as u64);
        for (base, node) in log.nodes().iter() {
            self.string(PagedBytes::Flat(&id_to_bytes(*base)));
            self.string(PagedBytes::Flat(&node.to_listpack()));
        }
        self.length(log.len() as u64);
        self.id(log.last_id);
        self.id(log.first_id());
        self.id(log.max_deleted_id);
        self.length(log.entries_added);
        self.length(stream.groups().len() as u64);
        for (name, group) in stream.groups().iter() {
            self.string(PagedBytes::Flat(name));
            self.group(group, is_whole);
        }
        if is_whole {
            let unused = Idempotency::new(REDIS_DEFAULT_LIMITS);
            self.idempotency(stream.idempotency().unwrap_or(&unused));
        }
    }

    fn group(&mut self, group: &Group, is_whole: bool) {
        self.id(group.last_delivered_id);
        self.length(group.entries_read.unwrap_or(UNKNOWN));
        self.length(group.pending().len() as u64);
        for (id, pending) in group.pending().iter() {
            self.bytes(&id_to_bytes(*id));
            self.bytes(&pending.delivered_at.0.to_le_bytes());
            self.length(pending.deliveries);
        }
        self.length(group.consumers().len() as u64);
        for (name, consumer) in group.consumers().iter() {
            self.string(PagedBytes::Flat(name));
            self.bytes(&consumer.seen_at.0.to_le_bytes());
            if is_whole {
                self.bytes(&consumer.active_at.map_or(UNKNOWN, |at| at.0).to_le_bytes());
            }
            self.length(consumer.pending_ids().len() as u64);
            for (id, ()) in consumer.pending_ids().iter() {
                self.bytes(&id_to_bytes(*id));
            }
        }
        if is_whole {
            self.length(group.nacked_count() as u64);
            group.nacked().for_each(|(id, _)| self.bytes(&id_to_bytes(id)));
        }
    }

    pub(super) fn id(&mut self, id: StreamId) {
        self.length(id.millis);
        self.length(id.sequence);
    }
}

impl<R: BufRead> Reader<R> {
    pub(super) fn stream(&mut self, kind: u8) -> Result<Stream, RdbError> {
        let mut stream = Stream::default();
        *stream.log_mut() = self.log(kind)?;
        for _ in 0..self.length()? {
            let name = self.string()?;
            let group = self.group(kind, stream.log())?;
            ensure(stream.add_group(&name.as_paged().contiguous(), group), "a group is repeated")?;
        }
        if kind >= kind::STREAM_WITH_IDEMPOTENCY {
            let records = self.idempotency()?;
            let is_unused = records.limits() == REDIS_DEFAULT_LIMITS
                && records.added == 0
                && records.len() == 0;
            stream.set_idempotency(if is_unused { None } else { Some(records) });
        }
        Ok(stream)
    }

    fn log(&mut self, kind: u8) -> Result<Log, RdbError> {
        let mut log = Log::default();
        for _ in 0..self.length()? {
            for node in self.nodes()? {
                ensure(log.push_node(node), BAD_NODE)?;
            }
        }
        ensure(self.length()? == log.len() as u64, "a stream's length is wrong")?;
        log.last_id = self.id()?;
        log.entries_added = log.len() as u64;
        let in_range = log.count(StreamId::ZERO.greater_ids(), usize::MAX) == log.len()
            && log.count(log.last_id.greater_ids(), 1) == 0;
        ensure(in_range, "an entry's ID is out of its stream's range")?;
        if kind >= kind::STREAM_WITH_COUNTERS {
            // Skip the first ID, which is known from the entries.
            self.id()?;
            log.max_deleted_id = self.id()?;
            log.entries_added = self.length()?;
        }
        Ok(log)
    }

    fn group(&mut self, kind: u8, log: &Log) -> Result<Group, RdbError> {
        let last_delivered_id = self.id()?;
        let entries_read = match kind {
            kind::STREAM => log.entries_added_until(last_delivered_id),
            _ => Some(self.length()?).filter(|&read| read != UNKNOWN),
        };
        let mut group = Group::new(last_delivered_id, entries_read);
        // The pending entries come first, and then each consumer lists the IDs of its own.
        let mut unassigned = BTreeMap::new();
        for _ in 0..self.length()? {
            let id = id_from_bytes(self.array()?);
            let delivered_at = self.time()?;
            let deliveries = self.length()?;
            let earlier = unassigned.insert(id, (delivered_at, deliveries));
            ensure(earlier.is_none(), "a pending entry is repeated")?;
        }
        for _ in 0..self.length()? {
            let name = self.string()?;
            let seen_at = self.time()?;
            let name = name.as_paged().contiguous();
            ensure(group.add_consumer(&name, seen_at), "a consumer is repeated")?;
            let active_at = if kind >= kind::STREAM_WITH_ACTIVITY { self.time()? } else { seen_at };
            let consumer = group.consumer_key(&name);
            group.consumer_mut(consumer).active_at = known_time(active_at.0);
            for _ in 0..self.length()? {
                let id = id_from_bytes(self.array()?);
                let not_pending = RdbError::Format("a consumer holds an entry that is not its own");
                let (delivered_at, deliveries) = unassigned.remove(&id).ok_or(not_pending)?;
                group.assign(id, consumer, delivered_at, deliveries);
            }
        }
        if kind >= kind::STREAM_WITH_NACKS {
            for _ in 0..self.length()? {
                let id = id_from_bytes(self.array()?);
                let not_pending =
                    RdbError::Format("a nacked entry is not pending, or has a consumer");
                let (_, deliveries) = unassigned.remove(&id).ok_or(not_pending)?;
                group.nack(id, deliveries);
            }
        }
        ensure(unassigned.is_empty(), "a pending entry has no consumer")?;
        Ok(group)
    }

    /// Reads one stored node, which gives several if it is large and none if it has no live entry.
    fn nodes(&mut self) -> Result<Vec<Node>, RdbError> {
        let base = self.string()?;
        let listpack = self.string()?;
        let base =
            base.as_paged().flat().and_then(|bytes| bytes.try_into().ok()).map(id_from_bytes);
        let nodes = base.and_then(|base| Node::read(base, &listpack.as_paged().contiguous()));
        nodes.ok_or(RdbError::Format(BAD_NODE))
    }

    pub(super) fn check_stream(
        &mut self,
        kind: u8,
        names: &mut DuplicateCheck,
    ) -> Result<Checked, RdbError> {
        let mut len = 0;
        let mut greatest_id = StreamId::ZERO;
        for _ in 0..self.length()? {
            for node in self.nodes()? {
                ensure(node.base() > greatest_id, BAD_NODE)?;
                greatest_id = node.last_id();
                len += node.len() as u64;
            }
        }
        ensure(self.length()? == len, "a stream's length is wrong")?;
        ensure(self.id()? >= greatest_id, "an entry's ID is out of its stream's range")?;
        if kind >= kind::STREAM_WITH_COUNTERS {
            // The first ID, the greatest deleted ID and the count of added entries.
            self.id()?;
            self.id()?;
            self.length()?;
        }
        let groups = names.new_scope();
        let mut consumers = 0;
        for _ in 0..self.length()? {
            names.add(groups, &self.string()?.as_paged().contiguous());
            consumers += self.check_group(kind, names)?;
        }
        if kind >= kind::STREAM_WITH_IDEMPOTENCY {
            self.idempotency()?;
        }
        Ok(Checked::Stream { consumers })
    }

    /// Checks a group, and returns how many consumers it has.
    fn check_group(&mut self, kind: u8, names: &mut DuplicateCheck) -> Result<u64, RdbError> {
        self.id()?;
        if kind != kind::STREAM {
            self.length()?;
        }
        let pending = names.new_scope();
        let consumers = names.new_scope();
        // This is the sum of the pending entries' fingerprints, less those that a consumer lists.
        let mut unassigned = 0u128;
        for _ in 0..self.length()? {
            let id = self.array::<16>()?;
            names.add(pending, &id);
            unassigned = unassigned.wrapping_add(names.fingerprint(pending, &id));
            self.time()?;
            self.length()?;
        }
        let count = self.length()?;
        for _ in 0..count {
            names.add(consumers, &self.string()?.as_paged().contiguous());
            self.time()?;
            if kind >= kind::STREAM_WITH_ACTIVITY {
                self.time()?;
            }
            for _ in 0..self.length()? {
                unassigned =
                    unassigned.wrapping_sub(names.fingerprint(pending, &self.array::<16>()?));
            }
        }
        if kind >= kind::STREAM_WITH_NACKS {
            for _ in 0..self.length()? {
                unassigned =
                    unassigned.wrapping_sub(names.fingerprint(pending, &self.array::<16>()?));
            }
        }
        ensure(unassigned == 0, "a group's consumers do not hold its pending entries")?;
        Ok(count)
    }

    pub(super) fn id(&mut self) -> Result<StreamId, RdbError> {
        Ok(StreamId { millis: self.length()?, sequence: self.length()? })
    }

    fn time(&mut self) -> Result<UnixMillis, RdbError> {
        self.array().map(u64::from_le_bytes).map(UnixMillis)
    }
}

/// Encodes each consumer's active time in eight bytes. Returns `None` unless the entry is a stream
/// with consumers.
pub fn active_times(entry: &Entry) -> Option<Vec<u8>> {
    times(&without_nacked(entry.collection()?), |consumer| {
        [consumer.active_at.map_or(UNKNOWN, |at| at.0)]
    })
}

/// Restores the times that [`active_times`] returned.
pub fn set_active_times(entry: &mut Entry, times: &[u8]) -> Result<(), RdbError> {
    set_times(entry, times, |consumer, [active_at]| consumer.active_at = known_time(active_at))
}

/// Encodes each consumer's seen time and active time, in eight bytes each. Returns `None` unless
/// the entry is a stream with consumers.
pub fn consumer_times(entry: &Entry) -> Option<Vec<u8>> {
    times(entry.collection()?, |consumer| {
        [consumer.seen_at.0, consumer.active_at.map_or(UNKNOWN, |at| at.0)]
    })
}

/// Restores the times that [`consumer_times`] returned.
pub fn set_consumer_times(entry: &mut Entry, times: &[u8]) -> Result<(), RdbError> {
    set_times(entry, times, |consumer, [seen_at, active_at]| {
        consumer.seen_at = UnixMillis(seen_at);
        consumer.active_at = known_time(active_at);
    })
}

/// Encodes `N` times for each consumer, in the order of the groups' and the consumers' names.
fn times<const N: usize>(stream: &Stream, of: fn(&Consumer) -> [u64; N]) -> Option<Vec<u8>> {
    let groups = stream.groups().iter();
    let consumers = groups.flat_map(|(_, group)| group.consumers().iter());
    let times = consumers.flat_map(|(_, consumer)| of(consumer)).flat_map(u64::to_le_bytes);
    let bytes: Vec<u8> = times.collect();
    if bytes.is_empty() { None } else { Some(bytes) }
}

fn set_times<const N: usize>(
    entry: &mut Entry,
    bytes: &[u8],
    set: fn(&mut Consumer, [u64; N]),
) -> Result<(), RdbError> {
    let stream = entry.object_mut().and_then(Stream::of_mut).ok_or(BAD_TIMES)?;
    let fits = times(stream, |_| [0; N]).is_some_and(|own| own.len() == bytes.len());
    if !fits {
        return Err(BAD_TIMES);
    }
    let mut times = bytes.as_chunks().0.iter().map(|time| u64::from_le_bytes(*time));
    let group_names: Vec<_> = stream.groups().iter().map(|(name, _)| name.clone()).collect();
    for name in group_names {
        stream.edit_group(&name, |group, _| {
            let keys: Vec<_> =
                group.consumers().iter().map(|(name, _)| group.consumer_key(name)).collect();
            for key in keys {
                let own_times = std::array::from_fn(|_| times.next().unwrap_or(UNKNOWN));
                set(group.consumer_mut(key), own_times);
            }
        });
    }
    Ok(())
}

fn known_time(time: u64) -> Option<UnixMillis> {
    (time != UNKNOWN).then_some(UnixMillis(time))
}

pub(super) fn ensure(is_valid: bool, message: &'static str) -> Result<(), RdbError> {
    if is_valid { Ok(()) } else { Err(RdbError::Format(message)) }
}

/// Encodes an ID in 16 big-endian bytes.
fn id_to_bytes(id: StreamId) -> [u8; 16] {
    u128::from(id).to_be_bytes()
}

fn id_from_bytes(bytes: [u8; 16]) -> StreamId {
    u128::from_be_bytes(bytes).into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{EncodingLimits, Settings};

    fn written(stream: &Stream) -> Vec<u8> {
        let mut bytes = vec![kind::STREAM_WITH_COUNTERS];
        let sink = |piece: &[u8]| bytes.extend_from_slice(piece);
        Writer { sink, format: Format::Redis10 }.stream(stream);
        bytes
    }

    fn read(bytes: &[u8]) -> Result<Stream, RdbError> {
        Reader::new(
            &bytes[1..],
            EncodingLimits::default(),
            crate::rdb::DecompressionLimit::UNLIMITED,
        )
        .stream(bytes[0])
    }

    #[test]
    fn the_estimate_walks_to_the_end_of_a_stream() {
        let bytes = written(&sample());
        let mut input = &bytes[..];
        let unlimited = crate::rdb::DecompressionLimit::UNLIMITED;
        let reader = Reader::new(&mut input, EncodingLimits::default(), unlimited);
        assert!(crate::rdb::estimate::Estimate::new(reader).of_value().is_ok());
        assert!(input.is_empty());
    }

    /// Returns a stream with two nodes, a deleted entry, and two consumers with a pending entry
    /// each.
    fn sample() -> Stream {
        let settings = Settings { stream_node_max_entries: 2, ..Settings::default() };
        let mut stream = Stream::default();
        let ids = [1, 2, 3].map(StreamId::from);
        for id in ids {
            stream.log_mut().append(id, [&b"f"[..], b"v"].into_iter(), settings.stream_limits());
        }
        stream.log_mut().delete(ids[1]);
        let mut group = Group::new(ids[1], None);
        for (id, name) in ids.into_iter().zip([b"a", b"b"]) {
            group.add_consumer(name, UnixMillis(7));
            group.assign(id, group.consumer_key(name), UnixMillis(7), 1);
        }
        stream.add_group(b"g", group);
        stream
    }

    #[test]
    fn whatever_damage_passes_leaves_a_stream_that_agrees_with_itself() {
        let valid = written(&sample());
        let without_deleted = written(&read(&valid).unwrap());
        assert!(without_deleted.len() < valid.len());
        assert_eq!(written(&read(&without_deleted).unwrap()), without_deleted);
        for at in 1..valid.len() {
            assert!(read(&valid[..at]).is_err());
            for byte in [0, 1, 2, 3, b'a', 0x7f, 0x81, 0xc0, 0xff] {
                let mut damaged = valid.clone();
                damaged[at] = byte;
                let Ok(stream) = read(&damaged) else { continue };
                let log = stream.log();
                let ids: Vec<_> = log.range(StreamId::ALL).map(|entry| entry.id).collect();
                assert!(ids.len() == log.len() && ids.is_sorted_by(|a, b| a < b));
                assert!(ids.iter().all(|&id| id <= log.last_id && log.get(id).is_some()));
                for (_, group) in stream.groups().iter() {
                    let pending_ids =
                        group.consumers().iter().map(|(_, consumer)| consumer.pending_ids().len());
                    assert_eq!(pending_ids.sum::<usize>(), group.pending().len());
                }
            }
        }
    }

    #[test]
    fn the_oldest_kind_gets_its_counters_from_its_entries() {
        let listpack = sample().log().nodes().last().unwrap().1.to_listpack();
        let node = [&[16][..], &id_to_bytes(3.into()), &[listpack.len() as u8], &listpack].concat();
        let length_and_last_id = [1, 0, 3];
        let groups = [1, 1, b'g', 0, 0, 0, 0];
        let bytes = [&[kind::STREAM, 1][..], &node, &length_and_last_id, &groups].concat();
        let stream = read(&bytes).unwrap();
        let log = stream.log();
        let group = stream.group(b"g").unwrap();
        assert_eq!((log.first_id(), log.entries_added), (3.into(), 1));
        assert_eq!((group.entries_read, group.lag(log)), (Some(0), Some(1)));
    }
}
