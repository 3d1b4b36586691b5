//! Runs a script whole or not at all, where the node might otherwise have to stop it halfway.
//!
//! A script can name any key as it goes, and in an open slot that key may be on the other node. By then
//! the script may have written. So while a slot is open its writes can be undone (`store/undo.rs`) and
//! its messages wait for its end. If it meets such a key it is stopped and undone, and its client gets
//! TRYAGAIN. A transaction that holds a script is undone with it.
//!
//! The same lets a script start again if it finds halfway that it needs the token, and cannot get it.

use super::context::NodeCtx;
use crate::resp::Result;

impl NodeCtx<'_, '_> {
    /// Runs a script, or a transaction with one, under the locks that it starts with. It fails if
    /// `work` had to be undone. `may_need_multi_slot_lock` says that it may come to need the token, which it lacks.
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
        self.locks.start_undo_log();
        self.session.request.attempt = Some(Box::default());
        work(self);
        if let Some(failure) =
            self.session.request.attempt.as_mut().and_then(|it| it.failure.take())
        {
            self.session.request.attempt = None;
            self.locks.undo_changes();
            self.reply.rewind(mark);
            return Err(failure);
        }
        self.keep_attempt();
        Ok(())
    }

    /// Makes all that the running attempt has done final, if there is one.
    pub fn keep_attempt(&mut self) {
        let Some(attempt) = self.session.request.attempt.take() else { return };
        self.locks.keep_changes();
        for publication in attempt.publications {
            self.node.pubsub.publish_held(publication);
        }
    }

    /// No slot opens meanwhile, since that takes the token and the slot's lock.
    fn may_meet_open_slot(&self) -> bool {
        let store = &self.node.store;
        if !store.open_slots.any() {
            return false;
        }
        self.locks.has_multi_slot_lock()
            || self.locks.home().is_some_and(|slot| store.route(slot).is_open())
    }
}
