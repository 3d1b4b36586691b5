//! Propagation: how a slot's changes reach the feed, and so replicas and the AOF.
//!
//! A command that changed something is propagated as it was sent, unless its handler has propagated
//! other commands in its place, as it must when time or chance had a part. The deletions of keys
//! that it found expired are propagated before it.

use super::feed::Uncommitted;
use super::guard::SlotGuard;
use super::migration_buffer::MigrationBuffer;
use super::state::NodeState;
use crate::resp::{Arg, Args, RespBuf, cmd};
use crate::slot::Database;

impl SlotGuard<'_> {
    /// Returns whether anything reads this slot's changes. If not, a handler need not gather what
    /// it would propagate.
    #[inline]
    pub fn is_propagating(&self) -> bool {
        self.store.feed.has_readers() || self.migration().is_some()
    }

    /// Propagates a command in place of the running one. It must be called after the change that it
    /// stands for, and does nothing if the running command has changed nothing.
    #[inline]
    pub fn propagate<'w, W: AsRef<[Arg<'w>]>>(&mut self, args: impl FnOnce() -> W) {
        self.propagate_each(|_, emit| emit(args().as_ref()));
    }

    /// Like `propagate`, for any number of commands, which `describe` may work out from the changed
    /// slot.
    #[inline]
    pub fn propagate_each(&mut self, describe: impl FnOnce(&SlotGuard, &dyn Fn(&[Arg]))) {
        if self.start_propagating() {
            describe(self, &|args| self.emit(|buffer| buffer.push_command(args)));
        }
    }

    /// Propagates commands that are encoded already, after another that the running command has
    /// propagated. They may be none.
    pub fn propagate_encoded(&mut self, commands: &RespBuf) {
        if !commands.is_empty() && self.start_propagating() {
            self.emit(|buffer| buffer.append(commands));
        }
    }

    /// Propagates the request as it was sent, if its handler changed something and propagated
    /// nothing.
    #[inline]
    pub fn propagate_if_changed(&mut self, request: Args<'_>) {
        if !self.is_command_propagated && self.start_propagating() {
            self.emit(|buffer| buffer.push_request(request));
        }
    }

    /// Returns whether there is a change to propagate, and a reader for it. If so, it first
    /// propagates the deletions that must come before.
    #[inline]
    fn start_propagating(&mut self) -> bool {
        let is_wanted = self.is_propagating() && self.has_changed.get();
        if is_wanted {
            self.propagate_discards();
            // This is done even under `NO_OWN_WRITES`, or whoever replays the command would see
            // those keys.
            self.remove_seen_expired();
            self.is_command_propagated = true;
            self.needs_commit = true;
        }
        is_wanted
    }

    /// Catches a handler that changed a slot without propagating that. Data that is being loaded is
    /// not meant for the feed.
    #[inline]
    pub(super) fn assert_propagated(&self) {
        debug_assert!(
            self.is_command_propagated
                || !self.has_changed.get()
                || !self.is_propagating()
                || self.is_replaying
                || self.store.state().intersects(NodeState::LOADING | NodeState::FOLLOWING),
            "a change to slot {} was not propagated",
            self.slot
        );
    }

    /// Propagates the deletion of an expired key, in addition to the running command.
    pub(super) fn propagate_removal(&mut self, key: &[u8]) {
        self.emit(|buffer| buffer.push_command(&cmd!["UNLINK", key]));
        self.needs_commit |= self.is_propagating();
    }

    /// Tells the slot's migration buffer, if it has one, that one database of the slot was emptied,
    /// or with `None` all. The feed learns of that in other ways.
    pub(super) fn propagate_emptying(&self, only: Option<Database>) {
        let Some(migration) = self.migration() else { return };
        let [command, subcommand] = MigrationBuffer::CLEAR;
        let mut args = Vec::from(cmd![command, subcommand, self.slot.index() as u64]);
        if let Some(database) = only
            && self.tables().iter().any(|(other, _)| other != database)
        {
            args.push(database.into());
        }
        migration.write(Database::ZERO, |buffer| buffer.push_command(&args));
    }

    /// Sends one command to the feed and to the migration buffer. While there is an undo log, the
    /// command is held back in that instead.
    #[inline]
    pub(super) fn emit(&self, command: impl Fn(&mut RespBuf)) {
        if let Some(undo) = &self.undo {
            let mut held = RespBuf::default();
            command(&mut held);
            undo.borrow_mut().commands.push((self.database, held));
            return;
        }
        self.add_uncommitted(self.database, &command);
        if let Some(migration) = self.migration() {
            migration.write(self.database, command);
        }
    }

    /// Adds a command to those that will be committed before the unlock, if anybody reads the feed.
    #[inline]
    pub(super) fn add_uncommitted(&self, database: Database, command: impl FnOnce(&mut RespBuf)) {
        if !self.store.feed.has_readers() {
            return;
        }
        self.store.formats.record_database(database);
        if self.is_multi_slot {
            self.store.multi_slot.0.uncommitted.lock().push(database, command);
        } else {
            let mut uncommitted = self.uncommitted.take().unwrap_or_else(Uncommitted::reuse);
            uncommitted.push(database, command);
            self.uncommitted.set(Some(uncommitted));
        }
    }
}
