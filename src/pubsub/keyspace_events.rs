//! Keyspace notifications: the store's events, published on this node alone.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::hub::Hub;
use crate::store::{Event, EventClass, Store};
use crate::util::paged_bytes::PagedBytes;

const CLASSES: [(char, EventClass); 11] = [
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
];

/// Which of its two channels an event goes to.
#[derive(Default)]
pub struct KeyspaceNotifier {
    by_key: AtomicBool,
    by_event: AtomicBool,
}

impl KeyspaceNotifier {
    /// `letters` are those of `notify-keyspace-events`, with `A` spelled out.
    pub fn configure(&self, letters: &str, store: &Store) {
        self.by_key.store(letters.contains('K'), Relaxed);
        self.by_event.store(letters.contains('E'), Relaxed);
        let is_wanted = |letter| letters.contains(letter) && letters.contains(['K', 'E']);
        let wanted = CLASSES.into_iter().filter(|&(letter, _)| is_wanted(letter));
        store.set_event_classes(wanted.map(|(_, class)| class).collect());
    }

    pub fn announce(&self, hub: &Hub, event: Event, key: &[u8]) {
        let name = event.name.as_bytes();
        if self.by_key.load(Relaxed) {
            hub.deliver(false, &[b"__keyspace@0__:", key].concat(), PagedBytes::Flat(name));
        }
        if self.by_event.load(Relaxed) {
            hub.deliver(false, &[b"__keyevent@0__:", name].concat(), PagedBytes::Flat(key));
        }
    }
}
