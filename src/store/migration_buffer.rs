//! The buffer for writes to slots that are in a whole-slot move to another node.
//!
//! The buffer is attached to a slot at the instant at which the slot's frozen view is taken, so the
//! view and the buffer together hold all its data. The target shows nothing until it has all of
//! both, so the buffer need not mark transactions.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::guard::SlotGuard;
use crate::resp::RespBuf;

/// The size above which each further megabyte in the buffer delays another write in 256, until all
/// are delayed.
const SOFT_LIMIT_BYTES: u64 = 64 << 20;

/// The commands that the source of a slot move has yet to send to the target.
#[derive(Default)]
pub struct MigrationBuffer {
    commands: Mutex<RespBuf>,
    /// The size above which all writes are delayed, so that the move can catch up. 0 means no
    /// limit.
    pub allowance_bytes: AtomicU64,
}

/// A slot's part in a whole-slot move.
pub(super) struct SlotMigration {
    pub buffer: Arc<MigrationBuffer>,
    /// Whether the slot is being handed over, so that no command may use it.
    is_paused: bool,
}

impl MigrationBuffer {
    /// The command that tells the target that one of the slots was emptied.
    pub const CLEAR: [&str; 2] = ["EVENKEEL", "CLEAR"];

    pub fn drain(&self) -> RespBuf {
        std::mem::take(&mut self.commands.lock())
    }

    pub fn buffered_bytes(&self) -> u64 {
        self.commands.lock().len()
    }

    pub(super) fn write(&self, write: impl FnOnce(&mut RespBuf)) {
        write(&mut self.commands.lock());
    }
}

impl SlotGuard<'_> {
    /// Starts buffering this slot's writes for a move, in place of any earlier buffer.
    pub fn attach_migration_buffer(&mut self, buffer: &Arc<MigrationBuffer>) {
        let migration = SlotMigration { buffer: buffer.clone(), is_paused: false };
        self.change_side_tables(|tables| tables.migration = Some(migration));
    }

    /// Stops buffering this slot's writes, unless another buffer has replaced this one.
    pub fn detach_migration_buffer(&mut self, buffer: &Arc<MigrationBuffer>) {
        self.change_side_tables(|tables| {
            tables.migration.take_if(|migration| Arc::ptr_eq(&migration.buffer, buffer))
        });
    }

    /// Pauses the slot for its handover, or resumes it. That takes the slot's lock, so it never
    /// happens in the middle of a script.
    pub fn set_paused(&mut self, buffer: &Arc<MigrationBuffer>, is_paused: bool) {
        let migration =
            self.contents.side_tables.as_mut().and_then(|tables| tables.migration.as_mut());
        if let Some(migration) = migration
            && Arc::ptr_eq(&migration.buffer, buffer)
        {
            migration.is_paused = is_paused;
        }
    }

    #[inline]
    pub fn is_paused(&self) -> bool {
        self.migration().is_some_and(|migration| migration.is_paused)
    }

    /// Returns whether this write should be delayed, because the slot changes faster than the move
    /// can send the changes.
    pub fn outruns_migration_buffer(&self) -> bool {
        let Some(SlotMigration { buffer, .. }) = self.migration() else { return false };
        let buffered = buffer.buffered_bytes();
        let allowance = buffer.allowance_bytes.load(Relaxed);
        if allowance != 0 && buffered > allowance {
            return true;
        }
        let excess_mb = buffered.saturating_sub(SOFT_LIMIT_BYTES) >> 20;
        u64::from(fastrand::u8(..)) < excess_mb
    }

    #[inline]
    pub(super) fn migration(&self) -> Option<&SlotMigration> {
        self.side_tables()?.migration.as_ref()
    }
}
