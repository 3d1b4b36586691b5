//! Consumer groups: how far each has read, and its pending entries list (PEL).
//!
//! An ID is among a consumer's pending IDs if, and only if, the group's pending entry names that
//! consumer.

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
    pub consumer: Name,
    pub delivered_at: UnixMillis,
    pub deliveries: u64,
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
        let each_pending = size_of::<(StreamId, Pending)>() + size_of::<StreamId>();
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
            self.pending.remove(id);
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
        let consumer = self.consumer_mut(key);
        consumer.pending_ids.insert(id, ());
        let pending = Pending { consumer: consumer.name.clone(), delivered_at, deliveries };
        let old = self.pending.insert(id, pending).map(|old| ConsumerKey::of(&old.consumer));
        if let Some(old) = old
            && old != key
        {
            self.consumer_mut(old).pending_ids.remove(&id);
        }
    }

    /// Removes an entry from the pending ones, and returns whether it was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        let Some(pending) = self.pending.remove(&id) else { return false };
        let consumer = self.consumer_mut(ConsumerKey::of(&pending.consumer));
        consumer.pending_ids.remove(&id).is_some()
    }

    /// Defragments one chunk of the group, and returns the cursor of the next. The subparts are the
    /// group's three maps, and then each consumer's pending IDs. Names stay, since their addresses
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
            subpart if subpart - 3 < self.consumers.len() => {
                let consumer = self.consumers.nth_unshared(subpart - 3).and_then(Arc::get_mut);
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
