//! The changes to slots that are on their way to another node.
//!
//! A slot is tapped at the instant at which its frozen view is taken, so the view and the tap
//! together are the slot. The target shows nothing until it has all of both, so the tap need not
//! mark transactions.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::guard::SlotGuard;
use crate::resp::RespBuf;

/// Past this, each further megabyte that waits puts off another write in 256, until all wait.
const ROOMY_BYTES: u64 = 64 << 20;

#[derive(Default)]
pub struct MigrationBuffer {
    tape: Mutex<RespBuf>,
    /// Writes are put off while more than this waits, so that the stream can catch up. 0 means never.
    pub allowance_bytes: AtomicU64,
}

/// A slot's place on a tap.
pub(super) struct Tapped {
    pub tap: Arc<MigrationBuffer>,
    /// The slot is being handed over, and no command may use it.
    is_paused: bool,
}

impl MigrationBuffer {
    /// The command by which a tap says that one of its slots was emptied.
    pub const CLEAR: [&str; 2] = ["EVENKEEL", "CLEAR"];

    pub fn drain(&self) -> RespBuf {
        std::mem::take(&mut self.tape.lock())
    }

    pub fn waiting_bytes(&self) -> u64 {
        self.tape.lock().len()
    }

    pub(super) fn write(&self, write: impl FnOnce(&mut RespBuf)) {
        write(&mut self.tape.lock());
    }
}

impl SlotGuard<'_> {
    /// In place of any other.
    pub fn attach(&mut self, tap: &Arc<MigrationBuffer>) {
        let tapped = Tapped { tap: tap.clone(), is_paused: false };
        self.change_interests(|interests| interests.tapped = Some(tapped));
    }

    pub fn detach(&mut self, tap: &Arc<MigrationBuffer>) {
        self.change_interests(|it| it.tapped.take_if(|tapped| Arc::ptr_eq(&tapped.tap, tap)));
    }

    /// It is set under the lock, so it never changes in the middle of a script.
    pub fn set_paused(&mut self, tap: &Arc<MigrationBuffer>, is_paused: bool) {
        let tapped = self.contents.interests.as_mut().and_then(|it| it.tapped.as_mut());
        if let Some(tapped) = tapped.filter(|tapped| Arc::ptr_eq(&tapped.tap, tap)) {
            tapped.is_paused = is_paused;
        }
    }

    #[inline]
    pub fn is_paused(&self) -> bool {
        self.tapped().is_some_and(|tapped| tapped.is_paused)
    }

    /// Whether this write should wait a moment, because the slot's changes outrun their stream.
    pub fn outruns_migration_buffer(&self) -> bool {
        self.tapped().is_some_and(|Tapped { tap, .. }| {
            let waiting = tap.waiting_bytes();
            (1..waiting).contains(&tap.allowance_bytes.load(Relaxed))
                || u64::from(fastrand::u8(..)) < waiting.saturating_sub(ROOMY_BYTES) >> 20
        })
    }

    #[inline]
    pub(super) fn tapped(&self) -> Option<&Tapped> {
        self.contents.interests.as_ref()?.tapped.as_ref()
    }
}
