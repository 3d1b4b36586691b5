//! How a slot's changes reach the feed.
//!
//! A command that changed something is recorded as it was sent, unless it has recorded other words,
//! as it must when time or chance had a part. Keys that it found expired are deleted before it.

use super::feed::Uncommitted;
use super::guard::SlotGuard;
use super::migration_buffer::MigrationBuffer;
use super::state::NodeState;
use crate::resp::{Arg, Args, RespBuf, cmd};

impl SlotGuard<'_> {
    /// Whether anybody reads the feed, for a handler that must gather what it will record.
    #[inline]
    pub fn is_propagating(&self) -> bool {
        self.store.feed.has_readers() || self.tapped().is_some()
    }

    /// Records a command in place of the running one, after the change that it stands for. If the
    /// running one has changed nothing, it does nothing.
    #[inline]
    pub fn propagate<'w, W: AsRef<[Arg<'w>]>>(&mut self, words: impl FnOnce() -> W) {
        self.propagate_each(|_, record| record(words().as_ref()));
    }

    /// `record`, for any number of commands, which `describe` may work out from the changed slot.
    #[inline]
    pub fn propagate_each(&mut self, describe: impl FnOnce(&SlotGuard, &dyn Fn(&[Arg]))) {
        if self.start_propagating() {
            describe(self, &|words| self.write(|tape| tape.push_command(words)));
        }
    }

    /// Comes after a handler.
    #[inline]
    pub fn propagate_if_changed(&mut self, request: Args<'_>) {
        if !self.is_rewritten && self.start_propagating() {
            self.write(|tape| tape.push_request(request));
        }
    }

    /// Returns whether there is a change to record, and a reader for it.
    #[inline]
    fn start_propagating(&mut self) -> bool {
        let is_wanted = self.is_propagating() && self.has_changed.get();
        if is_wanted {
            self.finish_loss();
            // Even under a hold, since whoever replays the command would see those keys.
            self.remove_seen_expired();
            (self.is_rewritten, self.has_propagated) = (true, true);
        }
        is_wanted
    }

    /// Catches a handler that changed a slot and left the feed without it. Data that is being
    /// loaded is not meant for the feed.
    #[inline]
    pub(super) fn assert_propagated(&self) {
        debug_assert!(
            self.is_rewritten
                || !self.has_changed.get()
                || !self.is_propagating()
                || self.is_replaying
                || self.store.state().intersects(NodeState::LOADING | NodeState::FOLLOWING),
            "a change to slot {} was not recorded",
            self.slot
        );
    }

    pub(super) fn propagate_removal(&mut self, key: &[u8]) {
        self.write(|tape| tape.push_command(&cmd!["UNLINK", key]));
        self.has_propagated |= self.is_propagating();
    }

    /// The feed hears of that in other ways.
    pub(super) fn propagate_emptying(&self) {
        let ([order, clear], slot) = (MigrationBuffer::CLEAR, self.slot.index() as u64);
        self.tapped()
            .inspect(|it| it.tap.write(|tape| tape.push_command(&cmd![order, clear, slot])));
    }

    #[inline]
    pub(super) fn write(&self, command: impl Fn(&mut RespBuf)) {
        if let Some(undo) = &self.undo {
            let mut held = RespBuf::default();
            command(&mut held);
            undo.borrow_mut().commands.push(held);
            return;
        }
        self.add_uncommitted(&command);
        self.tapped().inspect(|tapped| tapped.tap.write(command));
    }

    /// Adds a command to those that will be committed before the unlock, if anybody reads the feed.
    #[inline]
    pub(super) fn add_uncommitted(&self, command: impl FnOnce(&mut RespBuf)) {
        if !self.store.feed.has_readers() {
            return;
        }
        if self.is_one_of_many {
            self.store.multi_slot.0.uncommitted.lock().push(command);
        } else {
            let mut uncommitted = self.uncommitted.take().unwrap_or_else(Uncommitted::reuse);
            uncommitted.push(command);
            self.uncommitted.set(Some(uncommitted));
        }
    }
}
