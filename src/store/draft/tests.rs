use std::sync::Arc;

use parking_lot::Mutex;

use crate::resp::{WaitReason, cmd};
use crate::slot::Slot;
use crate::store::{Event, EventClass, Expiry, KeyLock, SlotGuard, Store, Watch};
use crate::util::paged_bytes::{PAGE_BYTES, PagedBytes};
use crate::util::time::UnixMillis;

const SET: Event = EventClass::STRING.event("set");
const NOW: UnixMillis = UnixMillis(1000);

fn slot() -> Slot {
    Slot::of_key(b"b")
}

fn lock_on(keys: &[Vec<u8>]) -> KeyLock {
    keys.iter().map(Vec::as_slice).collect()
}

fn set(db: &mut SlotGuard, key: &[u8], len: usize) {
    db.set_string(key, PagedBytes::Flat(&vec![b'x'; len]), Expiry::Never, SET);
}

/// The name and the key of each event.
type Events = Vec<(&'static str, Vec<u8>)>;

/// A store, and the events that it has published.
struct Observed {
    store: Store,
    events: Arc<Mutex<Events>>,
}

impl Observed {
    fn new() -> Observed {
        let store = Store::new();
        let events = Arc::<Mutex<Vec<_>>>::default();
        let published = events.clone();
        let listener =
            move |event: Event, _, key: &[u8]| published.lock().push((event.name, key.to_vec()));
        assert!(store.listener.set(Box::new(listener)).is_ok());
        store.set_event_classes(EventClass::all());
        store.feed.start_aof_buffer();
        Observed { store, events }
    }

    /// Runs a command that makes random changes to `keys`, and returns all that can be seen of it.
    fn run(
        &self,
        keys: &[Vec<u8>],
        seed: u64,
        now: UnixMillis,
        on_draft: bool,
    ) -> impl PartialEq + use<> {
        let command = |db: &mut SlotGuard| {
            let mut random = fastrand::Rng::with_seed(seed);
            for key in keys {
                let len = if random.u8(..20) == 0 { 2 * PAGE_BYTES } else { 3 };
                let bytes = vec![random.u8(..); len];
                let deadline = Expiry::At(UnixMillis(now.0 + random.u64(1..20)));
                match random.u8(..5) {
                    0 => _ = db.delete(key),
                    1 => db.set_string(key, PagedBytes::Flat(&bytes), deadline, SET),
                    2 => db.set_string(key, PagedBytes::Flat(&bytes), Expiry::Keep, SET),
                    3 => db.write_string(key, 2, PagedBytes::Flat(&bytes), SET),
                    _ => {}
                }
            }
            db.propagate(|| cmd!["CHANGE", seed]);
        };
        let mut db = self.store.lock(slot(), now);
        for key in keys {
            db.expire_if_due(key);
        }
        if on_draft {
            db.run_unlocked(&lock_on(keys), &lock_on(keys), true, command);
        } else {
            command(&mut db);
        }
        db.end_command();
        let table = db.table().clone();
        drop(db);

        let totals = self.store.totals();
        assert_eq!(totals.bytes, table.memory_bytes() as u64);
        let describe = |entry: &crate::value::Entry| {
            (
                entry.key().to_vec(),
                entry.string().unwrap().contiguous().into_owned(),
                entry.deadline(),
            )
        };
        let mut contents: Vec<_> = table.iter().map(describe).collect();
        contents.sort();
        let feed = self.store.feed.drain_aof_buffer().0.slices().collect::<Vec<_>>().concat();
        // A key that a draft creates and deletes again never exists in the slot.
        let mut events = std::mem::take(&mut *self.events.lock());
        events.retain(|(name, _)| *name != "new");
        (contents, totals.keys, totals.expiring, feed, events)
    }
}

#[test]
fn a_command_has_the_same_effects_on_a_draft_as_on_its_slot() {
    for seed in 0..4 {
        let mut random = fastrand::Rng::with_seed(seed);
        let direct = Observed::new();
        let drafted = Observed::new();
        for now in (1..60).map(UnixMillis) {
            let count = if now.0 % 20 == 0 { 3000 } else { random.usize(1..8) };
            let key = |_| format!("{{b}}{}", random.usize(..count.max(6))).into_bytes();
            let keys: Vec<_> = (0..count).map(key).collect();
            let command = random.u64(..);
            let is_same =
                direct.run(&keys, command, now, false) == drafted.run(&keys, command, now, true);
            assert!(is_same, "seed {seed}");
        }
        let mut db = drafted.store.lock(slot(), NOW);
        let keys: Vec<_> = db.table().iter().map(|entry| entry.key().to_vec()).collect();
        for key in &keys {
            db.delete(key);
        }
        db.propagate(|| cmd!["FLUSHALL"]);
        assert!(drafted.store.totals().bytes < 1000, "seed {seed}");
    }
}

#[test]
fn meanwhile_other_keys_are_served_and_the_whole_slot_is_not() {
    let store = Store::new();
    let lock = lock_on(&[b"{b}big".to_vec()]);
    let watch = Arc::<Watch>::default();
    let mut db = store.lock(slot(), NOW);
    set(&mut db, b"{b}big", 9 * PAGE_BYTES);
    db.watch(b"{b}big", &watch);
    let bytes = store.totals().bytes;

    db.run_unlocked(&lock, &lock, true, |draft| {
        assert!(!draft.peek(b"{b}big").unwrap().is_shared(), "it would be copied");
        draft.delete(b"{b}big");
        let refusal = store.try_lock(slot(), NOW).err().unwrap();
        assert_eq!(refusal.reason, WaitReason::WholeSlot(slot()));
        let mut other = store.try_lock_for_keys(slot(), NOW).unwrap();
        assert!(other.is_locked(b"{b}big") && !other.is_locked(b"{b}small"));
        set(&mut other, b"{b}small", 1);
        assert!(store.totals().bytes > bytes && !watch.is_broken());
    });
    assert!(watch.is_broken() && !db.has_locked_keys());
    assert_eq!(store.totals().keys, 1);
}

#[test]
fn a_slot_that_leaves_meanwhile_is_emptied_afterwards() {
    let store = Store::new();
    let lock = lock_on(&[b"{b}new".to_vec()]);
    let mut db = store.lock(slot(), NOW);
    set(&mut db, b"{b}old", 1);
    db.run_unlocked(&lock, &lock, true, |draft| {
        store.discard_keys(slot());
        assert!(store.try_lock_for_keys(slot(), NOW).unwrap().is_locked(b"{b}old"));
        set(draft, b"{b}new", 1);
    });
    drop(db);
    assert!(store.lock(slot(), NOW).table().is_empty());
}

#[test]
fn other_keys_expire_meanwhile_and_a_locked_one_afterwards() {
    let store = Store::new();
    let lock = lock_on(&[b"{b}locked".to_vec()]);
    let later = UnixMillis(3000);
    let mut db = store.lock(slot(), NOW);
    for key in [b"{b}locked", b"{b}others"] {
        db.set_string(key, PagedBytes::EMPTY, Expiry::At(UnixMillis(2000)), SET);
    }
    db.run_unlocked(&lock, &lock, true, |_| store.expiry_round(later, drop, drop));
    assert!(db.table().get(b"{b}locked").is_some() && db.table().get(b"{b}others").is_none());
    drop(db);
    store.expiry_round(later, drop, drop);
    assert_eq!(store.totals().keys, 0);
}

#[test]
fn the_deletions_of_discarded_keys_come_before_any_write_meanwhile() {
    let store = Store::new();
    store.feed.start_aof_buffer();
    let write = |db: &mut SlotGuard, key: &[u8]| {
        set(db, key, 1);
        db.propagate(|| cmd!["SET", key]);
    };
    write(&mut store.lock(slot(), NOW), b"{b}old");
    store.discard_keys(slot());
    let lock = lock_on(&[b"{b}new".to_vec()]);
    store.lock(slot(), NOW).run_unlocked(&lock, &lock, true, |_| {
        write(&mut store.try_lock_for_keys(slot(), NOW).unwrap(), b"{b}old");
    });
    let feed = store.feed.drain_aof_buffer().0.slices().collect::<Vec<_>>().concat();
    let feed = String::from_utf8(feed).unwrap();
    let commands: Vec<_> = feed.lines().filter(|line| ["SET", "UNLINK"].contains(line)).collect();
    assert_eq!(commands, ["SET", "UNLINK", "SET"]);
}
