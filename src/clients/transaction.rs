//! What a connection has queued with MULTI, and which keys it watches.

use std::sync::Arc;

use crate::resp::{Args, CommandSpec, Error, Flags, Group, OwnedArgs, Parse};
use crate::slot::{Database, Slot};
use crate::store::{Locks, Watch};

/// A connection's state of MULTI and WATCH.
#[derive(Default)]
pub struct Multi {
    /// The open transaction, from MULTI until EXEC or DISCARD.
    pub transaction: Option<Transaction>,
    /// The flag that the store sets when a watched key changes.
    pub watch: Arc<Watch>,
    pub watched: Vec<(Slot, Database, Box<[u8]>)>,
}

/// The commands that MULTI has queued.
pub struct Transaction {
    pub queued: Vec<(&'static CommandSpec, OwnedArgs)>,
    /// The flags of all the queued commands.
    pub flags: Flags,
    /// Whether a command was refused instead of being queued, so that EXEC will fail.
    pub is_dirty: bool,
    /// The database of the last queued SELECT.
    pub selected: Option<Database>,
    memory_bytes: usize,
}

impl Multi {
    /// Returns whether commands are being queued.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.transaction.is_some()
    }

    /// Makes the coming EXEC fail, unless `error` only asks for a wait. Returns `error`.
    pub fn fail(&mut self, error: Error) -> Error {
        if let Some(transaction) = &mut self.transaction
            && !matches!(error, Error::Wait(_))
        {
            *transaction = Transaction { is_dirty: true, ..Transaction::new() };
        }
        error
    }

    /// Stops queueing and watching, and returns what was queued.
    pub fn end(&mut self, locks: &mut Locks<'_>) -> Option<Transaction> {
        self.unwatch(locks);
        self.transaction.take()
    }

    pub fn unwatch(&mut self, locks: &mut Locks<'_>) {
        if self.watched.is_empty() {
            return;
        }
        let watch = std::mem::take(&mut self.watch);
        for (slot, database, key) in self.watched.drain(..) {
            let watch = watch.clone();
            locks.clean_up(slot, move |db| db.unwatch(database, &key, &watch));
        }
    }
}

impl Transaction {
    pub fn new() -> Transaction {
        Transaction {
            queued: Vec::new(),
            flags: Flags::empty(),
            is_dirty: false,
            selected: None,
            memory_bytes: 0,
        }
    }

    /// Returns whether any queued command belongs to the scripting group.
    pub fn has_script(&self) -> bool {
        self.queued.iter().any(|(command, _)| command.group == Group::Scripting)
    }

    /// Returns whether any queued command may use another database than the connection's.
    pub fn may_leave_database(&self) -> bool {
        self.queued.iter().any(|(command, args)| command.may_leave_database(args.args()))
    }

    /// Queues a command, and returns the memory that the transaction now takes.
    pub fn push(&mut self, command: &'static CommandSpec, args: Args<'_>) -> usize {
        // Nothing of a dirty transaction will run.
        if !self.is_dirty {
            if command.flags.contains(Flags::SELECTS_DB) {
                self.selected = args.integer(1).ok().and_then(Database::new).or(self.selected);
            }
            let args = args.to_owned();
            self.memory_bytes += args.memory_bytes();
            self.flags |= command.flags;
            self.queued.push((command, args));
        }
        self.memory_bytes
    }

    /// Returns how many commands are queued, and in how many bytes.
    pub fn size(&self) -> (usize, usize) {
        (self.queued.len(), self.memory_bytes)
    }
}
