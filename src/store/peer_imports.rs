//! The whole-slot moves that a Redis or Valkey primary is receiving, as its replica knows them.
//!
//! The keys arrive in the primary's stream long before the shard owns their slots, so those slots are
//! concealed until the move ends. If the replica is promoted first, the source still has every key,
//! and the concealed ones are dropped like those of any import that has failed.

use super::slots::Store;
use crate::rdb::PeerImport;

impl Store {
    /// Returns the moves that are under way.
    pub fn peer_imports(&self) -> Vec<PeerImport> {
        self.peer_imports.lock().clone()
    }

    /// Records that a move has begun, in place of any earlier one with its name or with one of its
    /// slots.
    pub fn begin_peer_import(&self, import: PeerImport) {
        self.end_peer_imports(|old| {
            old.name == import.name || !(&old.slots & &import.slots).is_empty()
        });
        for slot in import.slots.iter() {
            // The bus may be ahead of the stream, and have given this shard the slot already.
            self.conceal_if_away(slot);
        }
        self.peer_imports.lock().push(import);
    }

    /// Ends the moves that pass `test`. The primary deletes the keys of one that has failed.
    pub fn end_peer_imports(&self, test: impl Fn(&PeerImport) -> bool) {
        for import in self.peer_imports.lock().extract_if(.., |import| test(import)) {
            for slot in import.slots.iter() {
                self.set_concealed(slot, false);
            }
        }
    }

    /// Ends all moves on a node that has become a primary, and has discarded their keys. That is
    /// propagated, or its replicas and its append-only file would go on hiding the slots. It blocks.
    pub fn give_up_peer_imports(&self) {
        let imports = std::mem::take(&mut *self.peer_imports.lock());
        if imports.is_empty() {
            return;
        }
        self.propagate_all_discards();
        for import in imports {
            let has_succeeded = import.slots.iter().all(|slot| !self.route(slot).is_away());
            self.with_all_slots_locked(|locks| {
                import.end_with(has_succeeded, |command| locks.propagate(command))
            });
        }
        self.feed.announce_commits();
    }
}
