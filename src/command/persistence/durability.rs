//! No reply tells of a change that the append-only file lacks.
//!
//! A batch's replies wait together, for the last change to any slot that they are about. Under
//! `appendfsync always` they wait for the fsync, and all who wait meanwhile share the next one.
//! Otherwise they wait for the write, which a worker does once for all its ready connections.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::command::server::Server;
use crate::command::session::Session;
use crate::command::spec::{Command, Flags, Group};
use crate::config::Fsync;
use crate::slot::Slot;
use crate::util::worker::let_ready_tasks_run;

/// Unless `appendfsync` is `always`, reads stop waiting for a disk that takes nothing for this long.
const READ_TIMEOUT: Duration = Duration::from_secs(1);

/// What the unsent replies may show.
#[derive(Default)]
pub struct Exposure {
    slots: Vec<Slot>,
    is_total: bool,
    /// A reply may confirm a write. A read can add to the feed too, when it finds a key expired.
    may_confirm_write: bool,
}

impl Exposure {
    /// INFO, CONFIG and their like show no data, and so still answer when the disk is stuck.
    #[inline]
    pub fn add(&mut self, command: &Command, slot: Option<Slot>) {
        let Command { flags, group, name, .. } = *command;
        if flags.contains(Flags::PUBSUB) {
            return;
        }
        self.may_confirm_write |= !flags.contains(Flags::READONLY);
        match slot {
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
    pub(in crate::command) fn mind_the_disk(&mut self, server: &'static Server, has_written: bool) {
        let confirms_write = has_written && self.exposure.may_confirm_write;
        // The reply to a request that waits comes in a later batch.
        if self.blocked.is_none() && self.pending.is_none() {
            self.exposure.may_confirm_write = false;
        }
        let is_total = std::mem::take(&mut self.exposure.is_total) || has_written;
        let slots = self.exposure.slots.drain(..);

        let (store, persistence) = (&server.store, &server.persistence);
        let needs_fsync = self.settings.appendfsync == Fsync::Always;
        let safe = if needs_fsync {
            *persistence.kept.borrow()
        } else {
            persistence.written.load(Relaxed)
        };
        let end = store.feed.journal_end();
        if safe >= end {
            return;
        }
        persistence.check_lag(store);
        let last_changes = slots.map(|slot| store.journal_place(slot));
        let needed = if is_total { end } else { last_changes.max().unwrap_or(0) };
        if safe >= needed {
            return;
        }
        if needs_fsync {
            self.gates.push(Box::pin(persistence.keeping(needed)));
        } else if confirms_write || !persistence.is_stalled() {
            self.gates.push(Box::pin(write_up_to(server, needed, confirms_write)));
        }
    }
}

/// Ends once the file has the journal up to `place`, or a read has waited long enough for that.
async fn write_up_to(server: &Server, place: u64, confirms_write: bool) {
    let persistence = &server.persistence;
    let is_written = || persistence.written.load(Relaxed) >= place;
    // The worker's other ready connections add their writes first, so that one syscall takes all.
    let_ready_tasks_run().await;
    if !is_written() {
        persistence.keeper().write_if_quick();
    }
    if is_written() {
        return;
    }
    let before = persistence.written.load(Relaxed);
    let kept = persistence.keeping(place);
    if confirms_write {
        kept.await;
    } else if tokio::time::timeout(READ_TIMEOUT, kept).await.is_err() {
        persistence.note_stall(before);
    }
}
