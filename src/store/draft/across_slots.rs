//! Runs a command on keys of several slots, as the append-only file of a standalone server has them.
//!
//! The keys are gathered into one draft, so every handler works as it is, and each change is then
//! installed in its key's own slot. All those slots stay locked throughout.

use std::collections::HashMap;

use crate::slot::Slot;
use crate::store::event::Event;
use crate::store::guard::SlotGuard;
use crate::store::key_locks::KeyLock;
use crate::store::locks::Locks;
use crate::store::slots::SlotContents;

impl Locks<'_> {
    /// Runs `work` on a draft of `keys`, and installs its changes. The caller must have the
    /// multi-slot lock, and be replaying.
    ///
    /// In other databases than the selected one, `work` may read and set those keys, as COPY does.
    pub fn run_across_slots<R>(
        &mut self,
        keys: &KeyLock,
        work: impl FnOnce(&mut SlotGuard) -> R,
    ) -> R {
        let selected = self.database;
        let mut contents = SlotContents::default();
        let mut lent = HashMap::new();
        for key in keys.keys() {
            self.with(Slot::of_key(key), |db| {
                db.propagate_discards();
                for (database, table) in db.tables().iter() {
                    if database != selected
                        && let Some(entry) = table.get(key)
                    {
                        contents.tables.get_mut(database).put(entry.clone());
                    }
                }
                if let Some(entry) = db.take_for_draft(key, &mut lent) {
                    contents.tables.get_mut(selected).put(entry);
                }
            });
        }

        let origin = self.with(self.first_slot().unwrap_or(Slot::FIRST), |db| db.origin());
        let mut elsewhere = Vec::new();
        let (result, mut finished) = origin.run(contents, |draft| {
            // What it propagates then goes with the changes of all other slots.
            draft.is_multi_slot = true;
            let result = work(draft);
            let others = draft.tables().iter().filter(|(database, _)| *database != selected);
            elsewhere.extend(others.map(|(database, table)| (database, table.clone())));
            result
        });

        for (key, step) in finished.take_steps(lent) {
            self.with(Slot::of_key(&key), |db| {
                db.install(&key, step);
                db.needs_commit |= finished.is_propagated;
                db.end_command();
            });
        }
        // The draft's log does not tell databases apart, so the others are compared.
        for (database, table) in elsewhere {
            for entry in table.iter() {
                self.with(Slot::of_key(entry.key()), |db| {
                    db.in_database(database, |db| {
                        if !db.table().get(entry.key()).is_some_and(|old| old.ptr_eq(entry)) {
                            db.insert(entry.clone(), Event::UNANNOUNCED);
                        }
                    });
                    db.end_command();
                });
            }
        }
        result
    }
}
