//! Under `appendfsync always`, no reply tells of a change that a power cut could still undo.
//!
//! A batch's replies wait together, for the last change to any slot that they are about. All who
//! wait meanwhile share the next fsync.

use crate::command::server::Server;
use crate::command::session::Session;
use crate::command::spec::{Command, Flags, Group};
use crate::config::Fsync;
use crate::slot::Slot;

/// What the unsent replies may show.
#[derive(Default)]
pub struct Exposure {
    slots: Vec<Slot>,
    is_total: bool,
}

impl Exposure {
    /// INFO, CONFIG and their like show no data, and so still answer when the disk is stuck.
    pub fn add(&mut self, command: &Command, slot: Option<Slot>) {
        let Command { flags, group, name, .. } = *command;
        match slot {
            _ if flags.contains(Flags::PUBSUB) => {}
            Some(slot) => self.slots.push(slot),
            None => {
                self.is_total |= flags.intersects(Flags::READONLY | Flags::WRITE)
                    || group == Group::Scripting
                    || name == "exec"
            }
        }
    }
}

impl Session {
    /// For a command that shows a key which the command table does not know of.
    pub(in crate::command) fn expose(&mut self, slot: Slot) {
        if self.settings.appendonly {
            self.exposure.slots.push(slot);
        }
    }

    /// Comes after a batch, while the append-only file is on.
    pub(in crate::command) fn mind_the_disk(&mut self, server: &Server, has_written: bool) {
        let (store, exposure) = (&server.store, &mut self.exposure);
        server.persistence.check_lag(store);
        let last_change = exposure.slots.drain(..).map(|slot| store.journal_place(slot)).max();
        let needed = match std::mem::take(&mut exposure.is_total) || has_written {
            true => store.feed.journal_end(),
            false => last_change.unwrap_or(0),
        };
        if self.settings.appendfsync == Fsync::Always && *server.persistence.kept.borrow() < needed
        {
            self.gates.push(Box::pin(server.persistence.keeping(needed)));
        }
    }
}
