//! Rolls a script back where the node would otherwise have to stop it halfway.
//!
//! A script can name any key as it goes, and in an open slot that key may be on the other node. By
//! then the script may have written. So while a slot is open, a script runs as an *attempt*: its
//! writes go into an undo log (`store/undo.rs`), and the messages that it publishes wait for its
//! end. If it meets such a key it is stopped and undone, and its client gets TRYAGAIN. A
//! transaction that holds a script is undone with it.
//!
//! The same mechanism lets a script start again if it finds halfway that it needs the multi-slot
//! lock, and cannot get it.

use super::context::NodeCtx;
use crate::resp::Result;

impl NodeCtx<'_, '_> {
    /// Runs a script, or a transaction with one, whose locks have been taken. It fails if `work`
    /// had to be undone.
    ///
    /// `may_need_multi_slot_lock` says that `work` starts without that lock, and may come to need
    /// it.
    pub fn run_atomically(
        &mut self,
        may_need_multi_slot_lock: bool,
        work: impl FnOnce(&mut Self),
    ) -> Result {
        if self.nested || !(may_need_multi_slot_lock || self.may_meet_open_slot()) {
            work(self);
            return Ok(());
        }
        let mark = self.reply.mark();
        let database = self.session.modes.database;
        self.locks.start_undo_log();
        self.session.request.attempt = Some(Box::default());
        work(self);
        let attempt = self.session.request.attempt.as_mut();
        if let Some(failure) = attempt.and_then(|attempt| attempt.failure.take()) {
            self.session.request.attempt = None;
            self.locks.undo_changes();
            self.session.modes.database = database;
            self.reply.rewind(mark);
            return Err(failure);
        }
        self.commit_attempt();
        Ok(())
    }

    /// Makes the running attempt's writes final and publishes its messages, if there is an attempt.
    pub fn commit_attempt(&mut self) {
        let Some(attempt) = self.session.request.attempt.take() else { return };
        self.locks.keep_changes();
        for publication in attempt.publications {
            self.node.pubsub.publish_deferred(publication);
        }
    }

    /// Returns whether the held locks can reach an open slot. No slot opens while they are held,
    /// since that takes both the multi-slot lock and the slot's lock.
    fn may_meet_open_slot(&self) -> bool {
        let store = &self.node.store;
        if !store.open_slots.any() {
            return false;
        }
        self.locks.has_multi_slot_lock()
            || self.locks.first_slot().is_some_and(|slot| store.route(slot).is_open())
    }
}
