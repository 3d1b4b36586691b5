//! Consumer groups: how far each has read, and its pending entries list (PEL).
//!
//! An ID is among a consumer's pending IDs if, and only if, the group's pending entry names that
//! consumer. An entry that XNACK has released is *nacked*: it is pending, and has no consumer.

use std::sync::Arc;

use either::Either;

use super::id::{IdRange, StreamId};
use super::log::Log;
use super::sorted_map::SortedMap;
use crate::memory::defrag::Defragger;
use crate::util::time::UnixMillis;
use crate::value::DefragCursor;

/// The name of a group or a consumer.
pub type Name = Arc<[u8]>;

/// A consumer group.
#[derive(Clone, Default)]
pub struct Group {
    pub last_delivered_id: StreamId,
    /// The number of entries ever added up to `last_delivered_id`, if that is known.
    pub entries_read: Option<u64>,
    /// The entries that were delivered and are not yet acknowledged.
    pending: SortedMap<StreamId, Pending>,
    consumer_keys: SortedMap<Name, ConsumerKey>,
    consumers: SortedMap<ConsumerKey, Arc<Consumer>>,
    consumers_bytes: usize,
    /// The nacked entries, by their places in the order of their release.
    nacked: SortedMap<u64, StreamId>,
    /// The other pending entries, by the time of their delivery. Only XREADGROUP with CLAIM needs
    /// this index, so it is absent until that is used.
    by_delivery: Option<SortedMap<(UnixMillis, StreamId), ()>>,
}

/// A handle that finds a consumer without comparing names, which may be huge. It is the address of
/// the name that the consumer shares with its pending entries, and is valid while the consumer
/// exists.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConsumerKey(usize);

impl ConsumerKey {
    fn of(name: &Name) -> ConsumerKey {
        ConsumerKey(name.as_ptr().addr())
    }
}

/// A view of a group's consumers, ordered by name.
#[derive(Clone, Copy)]
pub struct Consumers<'a>(&'a Group);

impl<'a> Consumers<'a> {
    pub fn len(self) -> usize {
        self.0.consumers.len()
    }

    pub fn get(self, name: &[u8]) -> Option<&'a Arc<Consumer>> {
        self.0.consumers.get(self.0.consumer_keys.get(name)?)
    }

    pub fn iter(self) -> impl Iterator<Item = (&'a Name, &'a Arc<Consumer>)> + Clone {
        let Group { consumer_keys, consumers, .. } = self.0;
        consumer_keys.iter().filter_map(|(name, key)| Some((name, consumers.get(key)?)))
    }
}

/// The delivery record of an entry that is not yet acknowledged.
#[derive(Clone, PartialEq)]
pub struct Pending {
    owner: Owner,
    /// The time of the last delivery, or zero if the entry is nacked.
    pub delivered_at: UnixMillis,
    pub deliveries: u64,
}

#[derive(Clone, PartialEq)]
enum Owner {
    Consumer(Name),
    /// The entry is nacked, and has this place among those that are.
    Nobody(u64),
}

impl Pending {
    /// The greatest count of deliveries, which XNACK FATAL sets.
    pub const MAX_DELIVERIES: u64 = i64::MAX as u64;

    /// Returns the consumer's name, which is empty for a nacked entry.
    pub fn consumer(&self) -> &[u8] {
        match &self.owner {
            Owner::Consumer(name) => name,
            Owner::Nobody(_) => b"",
        }
    }

    pub fn is_nacked(&self) -> bool {
        matches!(self.owner, Owner::Nobody(_))
    }

    /// Returns whether the entry has been idle for `millis`. A nacked one always has.
    pub fn has_been_idle(&self, millis: u64, now: UnixMillis) -> bool {
        self.is_nacked() || now.0.saturating_sub(self.delivered_at.0) >= millis
    }

    /// Returns the count that follows `deliveries`.
    pub fn one_more(deliveries: u64) -> u64 {
        deliveries.saturating_add(1).min(Pending::MAX_DELIVERIES)
    }
}

#[derive(Clone, Default)]
pub struct Consumer {
    name: Name,
    /// When the consumer last tried to read or claim entries.
    pub seen_at: UnixMillis,
    /// When an entry last became pending for the consumer.
    pub active_at: Option<UnixMillis>,
    pending_ids: SortedMap<StreamId, ()>,
}

impl Group {
    pub fn new(last_delivered_id: StreamId, entries_read: Option<u64>) -> Group {
        Group { last_delivered_id, entries_read, ..Group::default() }
    }

    pub fn pending(&self) -> &SortedMap<StreamId, Pending> {
        &self.pending
    }

    pub fn consumers(&self) -> Consumers<'_> {
        Consumers(self)
    }

    /// Returns the pending entries in `ids`, either of one consumer or of the whole group.
    pub fn pending_in<'a>(
        &'a self,
        consumer: Option<&'a Consumer>,
        ids: IdRange,
    ) -> impl Iterator<Item = (StreamId, &'a Pending)> {
        match consumer {
            None => Either::Left(self.pending.range(ids).map(|(id, pending)| (*id, pending))),
            Some(Consumer { pending_ids, .. }) => Either::Right(
                pending_ids.range(ids).filter_map(|(id, ())| Some((*id, self.pending.get(id)?))),
            ),
        }
    }

    /// Returns those of `ids`, which must be sorted, that are pending.
    pub(super) fn pending_among(&self, ids: &[StreamId]) -> Vec<StreamId> {
        if ids.len() <= self.pending.len() {
            return ids.iter().copied().filter(|id| self.pending.get(id).is_some()).collect();
        }
        self.pending.iter().map(|(id, _)| *id).filter(|id| ids.binary_search(id).is_ok()).collect()
    }

    pub fn nacked_count(&self) -> usize {
        self.nacked.len()
    }

    /// Returns the nacked entries, in the order of their release.
    pub fn nacked(&self) -> impl Iterator<Item = (StreamId, &Pending)> {
        self.nacked.iter().filter_map(|(_, id)| Some((*id, self.pending.get(id)?)))
    }

    pub fn has_delivery_index(&self) -> bool {
        self.by_delivery.is_some()
    }

    /// Builds the index that `longest_idle` and `first_delivery_after` need, unless it exists.
    pub fn index_deliveries(&mut self) {
        if self.by_delivery.is_some() {
            return;
        }
        let owned = self.pending.iter().filter(|(_, pending)| !pending.is_nacked());
        let mut deliveries: Vec<_> =
            owned.map(|(id, pending)| (pending.delivered_at, *id)).collect();
        deliveries.sort_unstable();
        let index = self.by_delivery.insert(SortedMap::default());
        for delivery in deliveries {
            index.insert(delivery, ());
        }
    }

    /// Returns the nacked entries, and then the other pending ones from the longest idle on.
    pub fn longest_idle(&self) -> impl Iterator<Item = (StreamId, &Pending)> {
        let owned = self.by_delivery.iter().flat_map(SortedMap::iter);
        self.nacked().chain(owned.filter_map(|((_, id), ())| Some((*id, self.pending.get(id)?))))
    }

    /// Returns the earliest time after `time` at which a pending entry was delivered.
    pub fn first_delivery_after(&self, time: UnixMillis) -> Option<UnixMillis> {
        let later = (time, StreamId::MAX)..=(UnixMillis::NEVER, StreamId::MAX);
        self.by_delivery.as_ref()?.range(later).next().map(|((at, _), ())| *at)
    }

    /// Returns the number of entries that are yet to be delivered, if that is known without
    /// counting them.
    pub fn lag(&self, log: &Log) -> Option<i64> {
        let first_unread = self.last_delivered_id.next();
        if first_unread.is_none_or(|id| log.range(id.greater_ids()).next().is_none()) {
            return Some(0);
        }
        let read = match self.entries_read {
            Some(read) if !self.has_gaps_ahead(log) => read,
            _ => log.entries_added_until(self.last_delivered_id)?,
        };
        Some(log.entries_added.wrapping_sub(read) as i64)
    }

    /// Returns whether entries that the group has yet to read may have been trimmed or deleted.
    /// `entries_read` has to count those too, so it then cannot be incremented, or subtracted from
    /// the total.
    fn has_gaps_ahead(&self, log: &Log) -> bool {
        self.last_delivered_id < log.first_id()
            || self.last_delivered_id.next().is_some_and(|next| log.has_holes_from(next))
    }

    pub(super) fn memory_bytes(&self) -> usize {
        let mut each_pending = size_of::<(StreamId, Pending)>() + size_of::<StreamId>();
        if self.has_delivery_index() {
            each_pending += size_of::<(UnixMillis, StreamId)>();
        }
        let overhead_bytes = self.pending.overhead_bytes()
            + self.consumer_keys.overhead_bytes()
            + self.consumers.overhead_bytes();
        size_of::<Group>()
            + overhead_bytes
            + self.pending.len() * each_pending
            + self.consumers_bytes
    }

    /// Adds a consumer. Returns false if it exists already.
    pub fn add_consumer(&mut self, name: &[u8], now: UnixMillis) -> bool {
        if self.consumer_keys.get(name).is_some() {
            return false;
        }
        let name = Name::from(name);
        let consumer = Consumer {
            name: name.clone(),
            seen_at: now,
            active_at: None,
            pending_ids: SortedMap::default(),
        };
        self.consumers_bytes += consumer.memory_bytes();
        let key = ConsumerKey::of(&name);
        self.consumers.insert(key, Arc::new(consumer));
        self.consumer_keys.insert(name, key);
        true
    }

    /// Removes a consumer and its pending entries, and returns how many of those it had.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let key = self.consumer_keys.remove(name)?;
        let consumer = self.consumers.remove(&key)?;
        self.consumers_bytes -= consumer.memory_bytes();
        for (id, ()) in consumer.pending_ids.iter() {
            let pending = self.pending.remove(id);
            if let (Some(pending), Some(index)) = (pending, &mut self.by_delivery) {
                index.remove(&(pending.delivered_at, *id));
            }
        }
        Some(consumer.pending_ids.len())
    }

    /// Returns the key of a consumer, which must exist.
    pub fn consumer_key(&self, name: &[u8]) -> ConsumerKey {
        *self.consumer_keys.get(name).expect("the consumer exists")
    }

    pub fn consumer_mut(&mut self, key: ConsumerKey) -> &mut Consumer {
        Arc::make_mut(self.consumers.get_mut(&key).expect("the consumer exists"))
    }

    /// Records the delivery of the group's next entry in `log`, which has this ID.
    pub fn advance(&mut self, id: StreamId, log: &Log) {
        self.entries_read = match self.entries_read {
            Some(read) if !self.has_gaps_ahead(log) => Some(read.wrapping_add(1)),
            _ => log.entries_added_until(id),
        };
        self.last_delivered_id = id;
    }

    /// Makes an entry pending for a consumer, and takes it from any other that had it.
    pub fn assign(
        &mut self,
        id: StreamId,
        key: ConsumerKey,
        delivered_at: UnixMillis,
        deliveries: u64,
    ) {
        let owner = Owner::Consumer(self.consumer_mut(key).name.clone());
        self.set_pending(id, Pending { owner, delivered_at, deliveries });
        self.consumer_mut(key).pending_ids.insert(id, ());
        if let Some(index) = &mut self.by_delivery {
            index.insert((delivered_at, id), ());
        }
    }

    /// Makes an entry the last of the nacked ones, and takes it from any consumer that had it.
    pub fn nack(&mut self, id: StreamId, deliveries: u64) {
        let place = self.nacked.last().map_or(0, |(last, _)| last + 1);
        let owner = Owner::Nobody(place);
        self.set_pending(id, Pending { owner, delivered_at: UnixMillis(0), deliveries });
        self.nacked.insert(place, id);
    }

    /// Removes an entry from the pending ones, and returns whether it was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        let Some(pending) = self.pending.remove(&id) else { return false };
        self.disown(id, &pending);
        true
    }

    fn set_pending(&mut self, id: StreamId, pending: Pending) {
        if let Some(old) = self.pending.insert(id, pending) {
            self.disown(id, &old);
        }
    }

    /// Removes an entry from the lists that its former record had put it in.
    fn disown(&mut self, id: StreamId, old: &Pending) {
        match &old.owner {
            Owner::Nobody(place) => {
                self.nacked.remove(place);
            }
            Owner::Consumer(name) => {
                self.consumer_mut(ConsumerKey::of(name)).pending_ids.remove(&id);
                if let Some(index) = &mut self.by_delivery {
                    index.remove(&(old.delivered_at, id));
                }
            }
        }
    }

    /// Defragments one chunk of the group, and returns the cursor of the next. The subparts are the
    /// group's five maps, and then each consumer's pending IDs. Names stay, since their addresses
    /// are keys.
    pub(super) fn relocate(
        &mut self,
        cursor: DefragCursor,
        defragger: &mut Defragger,
    ) -> Option<DefragCursor> {
        let number = cursor.chunk();
        let has_more = match cursor.subpart {
            0 => self.pending.relocate(number, defragger, |_, _| ()),
            1 => self.consumer_keys.relocate(number, defragger, |_, _| ()),
            2 => self.consumers.relocate(number, defragger, |it, defragger| defragger.visit(it)),
            3 => self.nacked.relocate(number, defragger, |_, _| ()),
            4 => self
                .by_delivery
                .as_mut()
                .is_some_and(|it| it.relocate(number, defragger, |_, _| ())),
            subpart if subpart - 5 < self.consumers.len() => {
                let consumer = self.consumers.nth_unshared(subpart - 5).and_then(Arc::get_mut);
                consumer.is_some_and(|it| it.pending_ids.relocate(number, defragger, |_, _| ()))
            }
            _ => return None,
        };
        Some(if has_more { cursor.next_chunk() } else { cursor.next_subpart() })
    }
}

impl Consumer {
    /// Returns the IDs of the consumer's pending entries.
    pub fn pending_ids(&self) -> &SortedMap<StreamId, ()> {
        &self.pending_ids
    }

    fn memory_bytes(&self) -> usize {
        size_of::<(Name, [ConsumerKey; 2], Arc<Consumer>, Consumer)>() + self.name.len()
    }
}
