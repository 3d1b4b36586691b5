//! What a stream remembers of its producers' recent XADDs, in order to recognise a repeated one.
//!
//! A record maps a producer's idempotent ID (iid) to the entry that was added for it. It expires by
//! the time in that entry's ID, so every node agrees on when, and no expiry is propagated.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::group::Name;
use super::id::StreamId;
use super::sorted_map::SortedMap;
use crate::util::time::UnixMillis;

/// A stream's limits on its records, the records themselves, and its counts of them.
#[derive(Clone)]
pub struct Idempotency {
    limits: IdempotencyLimits,
    producers: SortedMap<Name, Arc<Producer>>,
    /// The entry of each producer's oldest record, with the producer's name.
    oldest: SortedMap<(StreamId, Name), ()>,
    len: usize,
    bytes: usize,
    /// The number of records ever added.
    pub added: u64,
    /// The number of XADDs that were recognised as repeats.
    pub duplicates: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IdempotencyLimits {
    /// How long a record is kept.
    pub seconds: u64,
    /// The most records of one producer.
    pub max_size: usize,
}

impl IdempotencyLimits {
    pub const SECONDS: RangeInclusive<u64> = 1..=86_400;
    pub const MAX_SIZES: RangeInclusive<u64> = 1..=10_000;
}

/// The records of one producer, which has at least one.
#[derive(Clone, Default)]
pub struct Producer {
    by_iid: SortedMap<Name, StreamId>,
    by_age: SortedMap<(StreamId, Name), ()>,
}

impl Producer {
    pub fn len(&self) -> usize {
        self.by_iid.len()
    }

    /// Returns each record's entry and iid, oldest first.
    pub fn records(&self) -> impl Iterator<Item = &(StreamId, Name)> {
        self.by_age.iter().map(|(record, ())| record)
    }

    fn remove_oldest(&mut self) -> Option<Name> {
        let oldest = self.records().next()?.clone();
        self.by_age.remove(&oldest);
        self.by_iid.remove(&oldest.1);
        Some(oldest.1)
    }
}

impl Idempotency {
    /// About the memory that a record takes besides its iid.
    pub const RECORD_BYTES: usize = 2 * size_of::<(Name, StreamId)>() + 16;
    /// About the memory that a producer takes besides its name and its records.
    pub const PRODUCER_BYTES: usize = size_of::<Producer>() + 256;

    pub fn new(limits: IdempotencyLimits) -> Idempotency {
        Idempotency {
            limits,
            producers: SortedMap::default(),
            oldest: SortedMap::default(),
            len: 0,
            bytes: 0,
            added: 0,
            duplicates: 0,
        }
    }

    pub fn limits(&self) -> IdempotencyLimits {
        self.limits
    }

    /// Changes the limits. As in Redis, that forgets all records.
    pub fn set_limits(&mut self, limits: IdempotencyLimits) {
        if limits != self.limits {
            let Idempotency { added, duplicates, .. } = *self;
            *self = Idempotency { added, duplicates, ..Idempotency::new(limits) };
        }
    }

    /// Returns the number of records, including those that have expired and are not yet removed.
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn producers(&self) -> &SortedMap<Name, Arc<Producer>> {
        &self.producers
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of::<Idempotency>() + self.bytes
    }

    /// Returns the entry that was added for an iid, unless its record has expired.
    pub fn find(&self, producer: &[u8], iid: &[u8], now: UnixMillis) -> Option<StreamId> {
        let id = *self.producers.get(producer)?.by_iid.get(iid)?;
        (self.deadline_of(id) > now).then_some(id)
    }

    /// Records an entry for an iid, in place of any other. A producer that is over its limit loses
    /// its oldest record.
    pub fn record(&mut self, producer: &[u8], iid: &[u8], id: StreamId) {
        let max_size = self.limits.max_size;
        let iid = Name::from(iid);
        self.len += 1;
        self.bytes += Self::RECORD_BYTES + iid.len();
        self.added = self.added.wrapping_add(1);
        self.edit_producer(producer.into(), |producer| {
            let replaced = producer.by_iid.insert(iid.clone(), id);
            if let Some(replaced) = replaced {
                producer.by_age.remove(&(replaced, iid.clone()));
            }
            producer.by_age.insert((id, iid.clone()), ());
            match replaced {
                Some(_) => Some(iid.clone()),
                None if producer.len() > max_size => producer.remove_oldest(),
                None => None,
            }
        });
    }

    /// Returns when the oldest record expires.
    pub fn earliest_deadline(&self) -> Option<UnixMillis> {
        self.oldest.first().map(|((id, _), ())| self.deadline_of(*id))
    }

    /// Removes up to `limit` of the records that have expired.
    pub fn expire(&mut self, now: UnixMillis, limit: usize) {
        for _ in 0..limit {
            match self.oldest.first() {
                Some(((id, name), ())) if self.deadline_of(*id) <= now => {
                    self.edit_producer(name.clone(), Producer::remove_oldest)
                }
                _ => break,
            }
        }
    }

    /// Returns when the record of an entry expires.
    pub fn deadline_of(&self, id: StreamId) -> UnixMillis {
        UnixMillis(id.millis.saturating_add(self.limits.seconds * 1000))
    }

    /// Runs `change` on a producer, which is created or removed as needed. `change` returns the iid
    /// of the record that it has removed, if any.
    fn edit_producer(&mut self, name: Name, change: impl FnOnce(&mut Producer) -> Option<Name>) {
        let oldest_of = |producer: &Producer| producer.records().next().map(|(id, _)| *id);
        if self.producers.get(&name).is_none() {
            self.producers.insert(name.clone(), Arc::default());
            self.bytes += Self::PRODUCER_BYTES + 2 * name.len();
        }
        let producer = Arc::make_mut(self.producers.get_mut(&name).expect("it was just added"));
        if let Some(id) = oldest_of(producer) {
            self.oldest.remove(&(id, name.clone()));
        }
        let removed = change(producer);
        match oldest_of(producer) {
            Some(id) => {
                self.oldest.insert((id, name), ());
            }
            None => {
                self.producers.remove(&name);
                self.bytes -= Self::PRODUCER_BYTES + 2 * name.len();
            }
        }
        if let Some(iid) = removed {
            self.len -= 1;
            self.bytes -= Self::RECORD_BYTES + iid.len();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_act_as_a_short_queue_for_each_producer() {
        let limits = IdempotencyLimits { seconds: 1, max_size: 8 };
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut records = Idempotency::new(limits);
            let mut model: Vec<([u8; 1], [u8; 1], StreamId)> = Vec::new();
            let mut now = 0;
            for sequence in 0..1000 {
                now += random.u64(..2 + 10 * seed);
                model.retain(|(.., id)| id.millis + 1000 > now);
                let producer = [random.u8(..9)];
                let iid = [random.u8(..12)];
                let expected = model.iter().find(|it| (it.0, it.1) == (producer, iid));
                let found = records.find(&producer, &iid, UnixMillis(now));
                assert_eq!(found, expected.map(|it| it.2), "seed {seed}");
                records.expire(UnixMillis(now), random.usize(..2));
                if found.is_none() {
                    let id = StreamId { millis: now, sequence };
                    records.record(&producer, &iid, id);
                    model.push((producer, iid, id));
                    if model.iter().filter(|it| it.0 == producer).count() > limits.max_size {
                        model.remove(model.iter().position(|it| it.0 == producer).unwrap());
                    }
                }
                let mut view = records.clone();
                view.expire(UnixMillis(now), usize::MAX);
                assert_eq!(view.len(), model.len(), "seed {seed}");
            }
            records.expire(UnixMillis::NEVER, usize::MAX);
            assert_eq!((records.bytes, records.producers().len()), (0, 0));
        }
    }
}
