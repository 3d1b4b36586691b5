//! Lets a script or a transaction be undone, so that it runs whole or not at all.
//!
//! Before a key is first changed, its entry is kept as a frozen view, which costs a reference
//! count. Undoing puts those views back. Whatever would tell others of the changes for good is held
//! back until they are kept: the feed, keyspace events and broken WATCHes. Clients' caches, copies
//! and refill tokens are invalidated at once, since a needless invalidation does no harm.

use std::cell::RefCell;

use super::event::Event;
use super::guard::SlotGuard;
use super::key_map::KeyMap;
use super::write::LAZYFREE_BYTES;
use crate::memory::lazyfree;
use crate::resp::RespBuf;
use crate::slot::Database;
use crate::value::Entry;

/// The state that is needed to undo or to keep the changes to one locked slot.
#[derive(Default)]
pub(super) struct UndoLog {
    /// Each key that may have changed, with its entry before that, if it had one.
    before: KeyMap<Option<Entry>>,
    /// The commands to propagate, one in each buffer.
    pub commands: Vec<(Database, RespBuf)>,
    /// The keyspace events to publish.
    pub events: Vec<(Database, Box<[u8]>, Event)>,
    /// The keys whose WATCHes have yet to be broken.
    pub touched: KeyMap<()>,
}

impl SlotGuard<'_> {
    /// Makes the further changes undoable. `keep_changes` or `undo_changes` must be called before
    /// the unlock.
    pub(super) fn start_undo_log(&mut self) {
        self.undo = Some(Box::new(RefCell::default()));
    }

    /// Saves a frozen view of a key that is about to change, unless one is saved already.
    #[cold]
    pub(super) fn save_for_undo(&self, key: &[u8]) {
        let Some(undo) = &self.undo else { return };
        let before = &mut undo.borrow_mut().before;
        if before.get(self.database, key).is_none() {
            before.insert(self.database, key, self.table().get(key).cloned());
        }
    }

    /// Returns whether a key that has changed since the undo log was started existed at that time.
    pub fn existed_before_changes(&self, key: &[u8]) -> bool {
        let Some(undo) = &self.undo else { return false };
        match undo.borrow().before.get(self.database, key) {
            Some(Some(entry)) => !self.has_expired(entry),
            _ => false,
        }
    }

    /// Ends the undo log, and tells others of the changes.
    pub(super) fn keep_changes(&mut self) {
        let Some(undo) = self.undo.take() else { return };
        let UndoLog { before, commands, events, touched } = undo.into_inner();

        for (database, command) in commands {
            self.in_database(database, |db| db.emit(|buffer| buffer.append(&command)));
        }
        for (database, key, event) in events {
            self.in_database(database, |db| db.notify(&key, event));
        }
        for (database, key, ()) in touched.into_items() {
            self.in_database(database, |db| db.break_watches(&key));
        }
        for entry in before.into_items().filter_map(|(.., entry)| entry) {
            if entry.memory_bytes() > LAZYFREE_BYTES {
                lazyfree::free(entry);
            }
        }
    }

    /// Ends the undo log, and gives each key the value and the deadline that it had at its start.
    pub(super) fn undo_changes(&mut self) {
        let Some(undo) = &mut self.undo else { return };
        // These writes keep the sizes and indexes right. What they hold back is dropped with the
        // log.
        for (database, key, entry) in std::mem::take(&mut undo.get_mut().before).into_items() {
            self.in_database(database, |db| match entry {
                Some(entry) => db.insert(entry, Event::UNANNOUNCED),
                None => {
                    db.delete_as(&key, Event::UNANNOUNCED);
                }
            });
        }
        self.undo = None;
        self.has_changed.set(false);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::sync::Arc;

    use super::*;
    use crate::resp::cmd;
    use crate::slot::Slot;
    use crate::store::locks::Locks;
    use crate::store::slots::Store;
    use crate::store::watch::Watch;
    use crate::store::write::Expiry;
    use crate::util::paged_bytes::PagedBytes;
    use crate::util::time::UnixMillis;

    const NOW: UnixMillis = UnixMillis(1000);

    /// The length of each key's string, and its deadline.
    type Model = BTreeMap<Vec<u8>, (usize, Option<UnixMillis>)>;

    /// Makes one change to a key of one of three slots, and returns that key.
    fn change(locks: &mut Locks, model: &mut Model, random: &mut fastrand::Rng) -> Vec<u8> {
        let key = format!("{{{}}}{}", random.u8(..3), random.u8(..8)).into_bytes();
        let len = [1, 50, 100_000][random.usize(..3)];
        locks.with(Slot::of_key(&key), |db| {
            if random.bool() && model.remove(&key).is_some() {
                db.delete(&key);
            } else if let Some((old_len, _)) = model.get_mut(&key) {
                db.write_string(&key, len - 1, PagedBytes::Flat(b"y"), Event::UNANNOUNCED);
                *old_len = len.max(*old_len);
            } else {
                let deadline = random.bool().then_some(UnixMillis(9000));
                let expiry = deadline.map_or(Expiry::Never, Expiry::At);
                db.set_string(&key, PagedBytes::Flat(&vec![b'x'; len]), expiry, Event::UNANNOUNCED);
                model.insert(key.clone(), (len, deadline));
            }
            db.propagate(|| cmd!["TOUCH", &key[..]]);
            db.end_command();
        });
        key
    }

    fn contents(store: &Store) -> Model {
        let mut found = Model::new();
        for tag in ["0", "1", "2"] {
            for entry in store.lock(Slot::of_key(tag.as_bytes()), NOW).table().iter() {
                let len = entry.string().expect("it is a string").len();
                found.insert(entry.key().to_vec(), (len, entry.deadline()));
            }
        }
        found
    }

    #[test]
    fn changes_are_kept_or_undone_as_a_model_says() {
        let watched = b"{0}0";
        for seed in 0..6 {
            let mut random = fastrand::Rng::with_seed(seed);
            let store = Store::new();
            let mut model = Model::new();
            store.feed.start_aof_buffer();
            for _ in 0..60 {
                let watch = Arc::<Watch>::default();
                store.lock(Slot::of_key(watched), NOW).watch(watched, &watch);
                let mut locks = Locks::new(&store, NOW);
                assert!(locks.try_lock_multi_slot().is_ok());
                locks.start_undo_log();
                let mut key_changed = model.clone();
                let keys: Vec<_> =
                    (0..8).map(|_| change(&mut locks, &mut key_changed, &mut random)).collect();
                let is_kept = random.bool();
                if is_kept {
                    model = key_changed;
                } else {
                    locks.undo_changes();
                }
                drop(locks);

                assert_eq!(contents(&store), model, "seed {seed}");
                let totals = store.totals();
                let expiring = model.values().filter(|(_, deadline)| deadline.is_some()).count();
                assert_eq!(totals.keys, model.len() as u64, "seed {seed}");
                assert_eq!(totals.expiring, expiring as u64, "seed {seed}");
                assert_eq!(store.feed.drain_aof_buffer().0.is_empty(), !is_kept, "seed {seed}");
                let is_touched = is_kept && keys.contains(&watched.to_vec());
                assert_eq!(watch.is_broken(), is_touched, "seed {seed}");
            }
        }
    }
}
