//! Keyspace notifications. They are published only on the node that has the key.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::registry::SubscriberRegistry;
use crate::slot::Database;
use crate::store::{ChangedFields, Event, EventClass, Store};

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

/// The letters of the channels `__subkeyspace`, `__subkeyevent`, `__subkeyspaceitem` and
/// `__subkeyspaceevent`.
const SUBKEY_LETTERS: [char; 4] = ['S', 'T', 'I', 'V'];

/// Publishes the store's events on the `__keyspace@<db>__` and `__keyevent@<db>__` channels, and
/// those that name a hash's fields on the four `__subkey` channels.
#[derive(Default)]
pub struct KeyspaceNotifier {
    /// Whether the setting has `K`.
    to_keyspace: AtomicBool,
    /// Whether the setting has `E`.
    to_keyevent: AtomicBool,
    /// Whether the setting has each of [`SUBKEY_LETTERS`].
    to_subkey_channels: [AtomicBool; 4],
}

impl KeyspaceNotifier {
    /// Applies `notify-keyspace-events`. `letters` is its value, with `A` expanded.
    pub fn configure(&self, letters: &str, store: &Store) {
        self.to_keyspace.store(letters.contains('K'), Relaxed);
        self.to_keyevent.store(letters.contains('E'), Relaxed);
        let is_wanted = |letter| letters.contains(letter) && letters.contains(['K', 'E']);
        let wanted = CLASSES.into_iter().filter(|&(letter, _)| is_wanted(letter));
        let mut classes: EventClass = wanted.map(|(_, class)| class).collect();
        for (is_on, letter) in self.to_subkey_channels.iter().zip(SUBKEY_LETTERS) {
            is_on.store(letters.contains(letter), Relaxed);
        }
        classes.set(EventClass::FIELDS, letters.contains('h') && letters.contains(SUBKEY_LETTERS));
        store.set_event_classes(classes);
    }

    pub fn notify(
        &self,
        registry: &SubscriberRegistry,
        event: Event,
        database: Database,
        key: &[u8],
    ) {
        let name = event.name.as_bytes();
        if event.class == EventClass::FIELDS {
            return self.notify_fields(registry, name, database, key);
        }
        if self.to_keyspace.load(Relaxed) {
            let prefix = format!("__keyspace@{database}__:");
            registry.deliver_event(database, &[prefix.as_bytes(), key].concat(), name);
        }
        if self.to_keyevent.load(Relaxed) {
            let prefix = format!("__keyevent@{database}__:");
            registry.deliver_event(database, &[prefix.as_bytes(), name].concat(), key);
        }
    }

    /// Publishes an event with the fields that it concerns. `text` is that of [`ChangedFields`].
    fn notify_fields(
        &self,
        registry: &SubscriberRegistry,
        event: &[u8],
        database: Database,
        text: &[u8],
    ) {
        let Some((key, list)) = ChangedFields::split(text) else { return };
        let publish = |kind: &str, subject: &[&[u8]], message: &[u8]| {
            let channel = [format!("__{kind}@{database}__:").into_bytes(), subject.concat()];
            registry.deliver_event(database, &channel.concat(), message);
        };
        let [by_key, by_event, by_field, by_both] =
            self.to_subkey_channels.each_ref().map(|is_on| is_on.load(Relaxed));
        if by_key {
            publish("subkeyspace", &[key], &[event, b"|", list].concat());
        }
        if by_event {
            publish("subkeyevent", &[event], text);
        }
        // A line feed ends the key in the channel's name, so Redis leaves out keys that have one.
        if by_field && !key.contains(&b'\n') {
            for name in ChangedFields::names(list) {
                publish("subkeyspaceitem", &[key, b"\n", name], event);
            }
        }
        if by_both {
            publish("subkeyspaceevent", &[event, b"|", key], list);
        }
    }
}
