//! A consumer group: how far it has read, and who holds each entry that is not acknowledged.
//!
//! An ID is in a consumer's set if, and only if, the group's pending entry names that consumer.

use std::sync::Arc;

use either::Either;

use super::id::{IdRange, StreamId};
use super::log::Log;
use super::sorted_map::SortedMap;
use crate::util::time::UnixMillis;

pub type Name = Arc<[u8]>;

#[derive(Clone, Default)]
pub struct Group {
    pub last_delivered_id: StreamId,
    /// How many of the entries ever added come up to that ID, if known.
    pub entries_read: Option<u64>,
    pending: SortedMap<StreamId, Pending>,
    consumer_keys: SortedMap<Name, ConsumerKey>,
    consumers: SortedMap<ConsumerKey, Arc<Consumer>>,
    consumers_bytes: usize,
}

/// Finds a consumer without comparing names, which may be huge. It is the address of the name that
/// the consumer shares with its pending entries, and is good while the consumer exists.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConsumerKey(usize);

impl ConsumerKey {
    fn of(name: &Name) -> ConsumerKey {
        ConsumerKey(name.as_ptr().addr())
    }
}

/// A group's consumers, by name.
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

#[derive(Clone, PartialEq)]
pub struct Pending {
    pub consumer: Name,
    pub delivered_at: UnixMillis,
    pub deliveries: u64,
}

#[derive(Clone)]
pub struct Consumer {
    name: Name,
    /// When it last asked for entries.
    pub seen_at: UnixMillis,
    /// When it last got one to hold.
    pub active_at: Option<UnixMillis>,
    held: SortedMap<StreamId, ()>,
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

    /// The pending entries in `ids`: those of one consumer, or else all.
    pub fn pending_in<'a>(
        &'a self,
        consumer: Option<&'a Consumer>,
        ids: IdRange,
    ) -> impl Iterator<Item = (StreamId, &'a Pending)> {
        match consumer {
            None => Either::Left(self.pending.range(ids).map(|(id, pending)| (*id, pending))),
            Some(Consumer { held, .. }) => Either::Right(
                held.range(ids).filter_map(|(id, ())| Some((*id, self.pending.get(id)?))),
            ),
        }
    }

    /// How many entries are yet to be delivered, if that can be told without counting.
    pub fn lag(&self, log: &Log) -> Option<i64> {
        let first_unread = self.last_delivered_id.next();
        if first_unread.is_none_or(|id| log.range(id.onward()).next().is_none()) {
            return Some(0);
        }
        let read = match self.entries_read {
            Some(read) if !self.has_gaps_ahead(log) => read,
            _ => log.entries_added_until(self.last_delivered_id)?,
        };
        Some(log.entries_added.wrapping_sub(read) as i64)
    }

    /// Whether entries that it has yet to read may have been trimmed or deleted. `entries_read` must
    /// count those too, so it cannot then be counted on or taken from the total.
    fn has_gaps_ahead(&self, log: &Log) -> bool {
        self.last_delivered_id < log.first_id()
            || self.last_delivered_id.next().is_some_and(|next| log.has_holes_from(next))
    }

    pub(super) fn memory_bytes(&self) -> usize {
        let each_pending = size_of::<(StreamId, Pending)>() + size_of::<StreamId>();
        size_of::<Group>() + self.pending.len() * each_pending + self.consumers_bytes
    }

    /// Returns false if it exists.
    pub fn add_consumer(&mut self, name: &[u8], now: UnixMillis) -> bool {
        let is_new = self.consumer_keys.get(name).is_none();
        if is_new {
            let (name, held) = (Name::from(name), SortedMap::default());
            let consumer = Consumer { name: name.clone(), seen_at: now, active_at: None, held };
            self.consumers_bytes += consumer.memory_bytes();
            let key = ConsumerKey::of(&name);
            self.consumers.insert(key, Arc::new(consumer));
            self.consumer_keys.insert(name, key);
        }
        is_new
    }

    /// Returns how many pending entries went with it.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(&self.consumer_keys.remove(name)?)?;
        self.consumers_bytes -= consumer.memory_bytes();
        consumer.held.iter().for_each(|(id, ())| drop(self.pending.remove(id)));
        Some(consumer.held.len())
    }

    /// Of a consumer that exists.
    pub fn consumer_key(&self, name: &[u8]) -> ConsumerKey {
        *self.consumer_keys.get(name).expect("the consumer exists")
    }

    pub fn consumer_mut(&mut self, key: ConsumerKey) -> &mut Consumer {
        Arc::make_mut(self.consumers.get_mut(&key).expect("the consumer exists"))
    }

    /// Moves past the next entry of `log`, which has this ID.
    pub fn advance(&mut self, id: StreamId, log: &Log) {
        self.entries_read = match self.entries_read {
            Some(read) if !self.has_gaps_ahead(log) => Some(read.wrapping_add(1)),
            _ => log.entries_added_until(id),
        };
        self.last_delivered_id = id;
    }

    /// Makes an entry pending for a consumer that exists, whoever held it.
    pub fn assign(
        &mut self,
        id: StreamId,
        key: ConsumerKey,
        delivered_at: UnixMillis,
        deliveries: u64,
    ) {
        let holder = self.consumer_mut(key);
        holder.held.insert(id, ());
        let pending = Pending { consumer: holder.name.clone(), delivered_at, deliveries };
        let old = self.pending.insert(id, pending).map(|old| ConsumerKey::of(&old.consumer));
        if let Some(old) = old.filter(|&old| old != key) {
            self.consumer_mut(old).held.remove(&id);
        }
    }

    /// Returns whether the entry was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        let old = self.pending.remove(&id);
        old.and_then(|old| self.consumer_mut(ConsumerKey::of(&old.consumer)).held.remove(&id))
            .is_some()
    }
}

impl Consumer {
    /// The IDs of its pending entries.
    pub fn held(&self) -> &SortedMap<StreamId, ()> {
        &self.held
    }

    fn memory_bytes(&self) -> usize {
        size_of::<(Name, [ConsumerKey; 2], Arc<Consumer>, Consumer)>() + self.name.len()
    }
}
