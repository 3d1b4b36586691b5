//! Keyspace notifications. They are published only on the node that has the key.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::registry::SubscriberRegistry;
use crate::slot::Database;
use crate::store::{Event, EventClass, Store};
use crate::util::paged_bytes::PagedBytes;

/// The letter of each class of events in `notify-keyspace-events`.
const CLASSES: [(char, EventClass); 13] = [
    ('g', EventClass::GENERIC),
    ('$', EventClass::STRING),
    ('l', EventClass::LIST),
    ('s', EventClass::SET),
    ('h', EventClass::HASH),
    ('z', EventClass::ZSET),
    ('x', EventClass::EXPIRED),
    ('e', EventClass::EVICTED),
    ('t', EventClass::STREAM),
    ('m', EventClass::KEY_MISS),
    ('n', EventClass::NEW),
    ('o', EventClass::OVERWRITTEN),
    ('c', EventClass::TYPE_CHANGED),
];

/// Publishes the store's events on the `__keyspace@<db>__` and `__keyevent@<db>__` channels.
#[derive(Default)]
pub struct KeyspaceNotifier {
    /// Whether the setting has `K`.
    to_keyspace: AtomicBool,
    /// Whether the setting has `E`.
    to_keyevent: AtomicBool,
}

impl KeyspaceNotifier {
    /// Applies `notify-keyspace-events`. `letters` is its value, with `A` expanded.
    pub fn configure(&self, letters: &str, store: &Store) {
        self.to_keyspace.store(letters.contains('K'), Relaxed);
        self.to_keyevent.store(letters.contains('E'), Relaxed);
        let is_wanted = |letter| letters.contains(letter) && letters.contains(['K', 'E']);
        let wanted = CLASSES.into_iter().filter(|&(letter, _)| is_wanted(letter));
        store.set_event_classes(wanted.map(|(_, class)| class).collect());
    }

    pub fn notify(
        &self,
        registry: &SubscriberRegistry,
        event: Event,
        database: Database,
        key: &[u8],
    ) {
        let name = event.name.as_bytes();
        if self.to_keyspace.load(Relaxed) {
            let prefix = format!("__keyspace@{database}__:");
            registry.deliver(false, &[prefix.as_bytes(), key].concat(), PagedBytes::Flat(name));
        }
        if self.to_keyevent.load(Relaxed) {
            let prefix = format!("__keyevent@{database}__:");
            registry.deliver(false, &[prefix.as_bytes(), name].concat(), PagedBytes::Flat(key));
        }
    }
}
