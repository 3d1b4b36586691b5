//! Keyspace events. Each write names one, to say what it did.

use bitflags::bitflags;

use crate::slot::Database;

/// A keyspace event, as `notify-keyspace-events` publishes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    pub class: EventClass,
    pub name: &'static str,
    /// Whether the change is hidden from WATCH and from blocked clients.
    pub(super) is_quiet: bool,
    pub(super) breaks_watch: bool,
    /// Whether the change only removes what had expired, and so is not the running command's own.
    pub(super) is_expiry: bool,
}

bitflags! {
    /// The classes of event that `notify-keyspace-events` chooses from.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct EventClass: u32 {
        const GENERIC = 1;
        const STRING = 1 << 1;
        const LIST = 1 << 2;
        const SET = 1 << 3;
        const HASH = 1 << 4;
        const ZSET = 1 << 5;
        const EXPIRED = 1 << 6;
        const EVICTED = 1 << 7;
        const STREAM = 1 << 8;
        const KEY_MISS = 1 << 9;
        const NEW = 1 << 10;
        const OVERWRITTEN = 1 << 11;
        const TYPE_CHANGED = 1 << 12;
        /// The events that name the fields of a hash. In place of a key they have the text of
        /// [`ChangedFields`](super::ChangedFields).
        const FIELDS = 1 << 13;
    }
}

impl EventClass {
    pub const fn event(self, name: &'static str) -> Event {
        Event { class: self, name, is_quiet: false, breaks_watch: true, is_expiry: false }
    }
}

impl Event {
    pub const DEL: Event = EventClass::GENERIC.event("del");
    /// The event for a string that replaces a key's value, instead of being computed from it.
    pub const SET: Event = EventClass::STRING.event("set");
    /// The event for a change that Redis does not publish.
    pub const UNANNOUNCED: Event = EventClass::empty().event("");
    pub(super) const EXPIRE: Event = EventClass::GENERIC.event("expire");
    pub(super) const PERSIST: Event = EventClass::GENERIC.event("persist");
    pub(super) const EXPIRED: Event = EventClass::EXPIRED.event("expired").by_expiry();
    pub(super) const FIELDS_EXPIRED: Event = EventClass::HASH.event("hexpired").by_expiry();
    pub(super) const EVICTED: Event = EventClass::EVICTED.event("evicted");
    pub(super) const KEY_MISS: Event = EventClass::KEY_MISS.event("keymiss");
    pub(super) const NEW: Event = EventClass::NEW.event("new");
    pub(super) const OVERWRITTEN: Event = EventClass::OVERWRITTEN.event("overwritten");
    pub(super) const TYPE_CHANGED: Event = EventClass::TYPE_CHANGED.event("type_changed");

    /// Returns the event for a change to a stream's bookkeeping, which breaks no WATCH and wakes no
    /// blocked client.
    pub const fn quiet(self) -> Event {
        Event { is_quiet: true, ..self }
    }

    /// Returns the event for a change that wakes blocked clients but, as in Redis, breaks no WATCH.
    pub const fn unwatched(self) -> Event {
        Event { breaks_watch: false, ..self }
    }

    /// Returns the event for a change that removes what had expired.
    pub(super) const fn by_expiry(self) -> Event {
        Event { is_expiry: true, ..self }
    }

    /// Returns the event if `happened`, for an edit that may have changed nothing.
    pub fn when(self, happened: bool) -> Option<Event> {
        happened.then_some(self)
    }
}

/// The receiver of events. It is called under the slot's lock, so it gets each key's events in
/// order.
pub type Listener = Box<dyn Fn(Event, Database, &[u8]) + Send + Sync>;
