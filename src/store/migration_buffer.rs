//! The buffer for writes to slots that are in a whole-slot move to another node.
//!
//! The buffer is attached to a slot at the instant at which the slot's frozen view is taken, so the
//! view and the buffer together hold all its data. The target shows nothing until it has all of
//! both, so the buffer need not mark transactions.

use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::guard::SlotGuard;
use super::migration_throttle::{Pace, Throttle, WriteVolume, Writer};
use crate::resp::{CommandSpec, RespBuf, WaitReason};
use crate::slot::Database;
use crate::util::time::Ticks;

/// The size above which each further megabyte in the buffer delays another of the heavy writers'
/// writes in 256.
const SOFT_LIMIT_BYTES: u64 = 64 << 20;
/// The size at which all writes wait.
const HARD_LIMIT_BYTES: u64 = SOFT_LIMIT_BYTES + (256 << 20);

/// The commands that the source of a slot move has yet to send to the target.
#[derive(Default)]
pub struct MigrationBuffer {
    state: Mutex<BufferState>,
}

#[derive(Default)]
struct BufferState {
    commands: RespBuf,
    /// The database that is selected at the end of the commands. They start in database 0.
    database: Database,
    /// How long the commands ran on this node.
    run_time: Duration,
    /// The run time above which the heavy writers wait.
    max_run_time: Duration,
    throttle: Option<Throttle>,
}

/// A slot's part in a whole-slot move.
#[derive(Clone)]
pub(super) struct SlotMigration {
    buffer: Arc<MigrationBuffer>,
    /// Whether the slot is being handed over, so that no command may use it.
    is_paused: bool,
    /// Whether scripts, transactions and slow writes must wait, so that the slot can be paused.
    is_draining: bool,
    /// The bytes that the slot has added to the buffer since a writer was last charged.
    uncharged_bytes: Cell<u64>,
}

impl MigrationBuffer {
    /// The command that tells the target that one of the slots was emptied, in all databases or in
    /// the one that it names.
    pub const CLEAR: [&str; 2] = ["EVENKEEL", "CLEAR"];

    /// Takes the commands out, and returns them with their volume. They leave database 0 selected.
    pub fn drain(&self) -> (RespBuf, WriteVolume) {
        let mut state = self.state.lock();
        state.select(Database::ZERO);
        let volume = state.volume();
        state.run_time = Duration::ZERO;
        (std::mem::take(&mut state.commands), volume)
    }

    pub fn volume(&self) -> WriteVolume {
        self.state.lock().volume()
    }

    /// Throttles the writers from now on, whatever they have cost so far. Whatever the pace, the
    /// heavy ones wait while the buffer has more than `max_run_time` of writes.
    pub fn restart_throttle(&self, pace: Pace, max_run_time: Duration) {
        let throttle = Throttle::new(pace, Instant::now());
        let mut state = self.state.lock();
        state.throttle = Some(throttle);
        state.max_run_time = max_run_time;
    }

    pub fn set_pace(&self, pace: Pace) {
        if let Some(throttle) = &mut self.state.lock().throttle {
            throttle.set_pace(pace, Instant::now());
        }
    }
}

impl BufferState {
    fn select(&mut self, database: Database) {
        if std::mem::replace(&mut self.database, database) != database {
            self.commands.push_select(database);
        }
    }

    fn volume(&self) -> WriteVolume {
        WriteVolume { bytes: self.commands.len(), run_time: self.run_time }
    }

    fn delays(&self, writer: Writer) -> bool {
        let Some(throttle) = &self.throttle else { return false };
        let bytes = self.commands.len();
        if bytes >= HARD_LIMIT_BYTES || throttle.delays(writer, Instant::now()) {
            return true;
        }
        let excess_mb = bytes.saturating_sub(SOFT_LIMIT_BYTES) >> 20;
        let is_full = self.run_time > self.max_run_time || u64::from(fastrand::u8(..)) < excess_mb;
        is_full && throttle.is_heavy(writer)
    }
}

impl SlotMigration {
    /// Adds a command to the buffer.
    pub fn write(&self, database: Database, write: impl FnOnce(&mut RespBuf)) {
        let mut state = self.buffer.state.lock();
        let before = state.commands.len();
        state.select(database);
        write(&mut state.commands);
        self.uncharged_bytes.update(|bytes| bytes + state.commands.len() - before);
    }
}

impl SlotGuard<'_> {
    /// Starts buffering this slot's writes for a move, in place of any earlier buffer.
    pub fn attach_migration_buffer(&mut self, buffer: &Arc<MigrationBuffer>) {
        let migration = SlotMigration {
            buffer: buffer.clone(),
            is_paused: false,
            is_draining: false,
            uncharged_bytes: 0.into(),
        };
        self.wake_if_paused();
        self.change_side_tables(|tables| tables.migration = Some(migration));
    }

    /// Stops buffering this slot's writes, unless another buffer has replaced this one.
    pub fn detach_migration_buffer(&mut self, buffer: &Arc<MigrationBuffer>) {
        self.wake_if_paused();
        self.change_side_tables(|tables| {
            tables.migration.take_if(|migration| Arc::ptr_eq(&migration.buffer, buffer))
        });
    }

    /// Pauses the slot for its handover, or resumes it. That takes the slot's lock, so it never
    /// happens in the middle of a script.
    pub fn set_paused(&mut self, buffer: &Arc<MigrationBuffer>, is_paused: bool) {
        self.wake_if_paused();
        if let Some(migration) = self.migration_with(buffer) {
            migration.is_paused = is_paused;
        }
    }

    /// Makes the requests that may hold the slot for long wait, until the move is over.
    pub fn start_draining(&mut self, buffer: &Arc<MigrationBuffer>) {
        if let Some(migration) = self.migration_with(buffer) {
            migration.is_draining = true;
        }
    }

    pub fn is_draining(&self) -> bool {
        self.migration().is_some_and(|migration| migration.is_draining)
    }

    /// Wakes the requests that wait for a paused or draining slot. They try again once it is
    /// unlocked.
    fn wake_if_paused(&self) {
        if self.is_paused() || self.is_draining() {
            self.store.waits.wake(WaitReason::SlotMove(self.slot));
        }
    }

    #[inline]
    pub fn is_paused(&self) -> bool {
        self.migration().is_some_and(|migration| migration.is_paused)
    }

    /// Returns whether a write should be delayed, because such writes change the slot faster than
    /// the move can carry them. `request` is what the client sent, so EVAL for a script's write.
    pub fn outruns_migration_buffer(&self, request: Option<&CommandSpec>) -> bool {
        let Some(migration) = self.migration() else { return false };
        migration.buffer.state.lock().delays(self.writer(request))
    }

    /// Starts timing a command for `charge_migration`, if the slot is being moved.
    #[inline]
    pub fn start_migration_timer(&self) -> Option<Ticks> {
        self.migration().map(|_| Ticks::now())
    }

    /// Tells the slot's move what a command has cost, if it was a write. It must be called after
    /// the command was propagated, and before the unlock. `started` is when its work began.
    #[cold]
    pub fn charge_migration(&self, request: Option<&CommandSpec>, started: Ticks) {
        let Some(migration) = self.migration() else { return };
        if !self.is_command_propagated {
            return;
        }
        let run_time = Duration::from_nanos(Ticks::now().nanos_since(started));
        let write = WriteVolume { bytes: migration.uncharged_bytes.take(), run_time };
        let mut state = migration.buffer.state.lock();
        state.run_time += run_time;
        if let Some(throttle) = &mut state.throttle {
            throttle.charge(self.writer(request), write);
        }
    }

    fn writer(&self, request: Option<&CommandSpec>) -> Writer {
        Writer::new(self.slot, request.map_or(0, |command| command.id))
    }

    /// Returns the slot's part in a move, unless another buffer has replaced `buffer`.
    fn migration_with(&mut self, buffer: &Arc<MigrationBuffer>) -> Option<&mut SlotMigration> {
        let migration = self.contents.side_tables.as_mut()?.migration.as_mut();
        migration.filter(|migration| Arc::ptr_eq(&migration.buffer, buffer))
    }

    #[inline]
    pub(super) fn migration(&self) -> Option<&SlotMigration> {
        self.side_tables()?.migration.as_ref()
    }
}
