//! Active expiry: removes the expired keys that no command comes across.
//!
//! Each slot and each chunk knows its earliest deadline, so a round visits only chunks in which
//! something is due, and the index costs no memory per key.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use super::slots::Store;
use crate::slot::Slot;
use crate::util::threads::StopSignal;
use crate::util::time::UnixMillis;

const ROUND_INTERVAL: Duration = Duration::from_millis(100);
/// How long a round works before it rests.
const STINT: Duration = Duration::from_millis(2);

impl Store {
    /// Runs rounds of active expiry until the node stops. `note_step` is told how long each lock was held.
    pub fn run_active_expiry(&self, stop: &StopSignal, note_step: impl Fn(Duration)) {
        while stop.sleep(ROUND_INTERVAL) {
            self.trim_tracked_keys(UnixMillis::now());
            if self.active_expiry.load(Relaxed) {
                self.expiry_round(UnixMillis::now(), std::thread::sleep, &note_step);
                self.feed.announce_commits();
            }
        }
    }

    /// Removes the expired keys of one chunk of a slot, unless the slot is busy. Returns what
    /// `SlotGuard::sweep` does.
    fn sweep_chunk(
        &self,
        slot: Slot,
        chunk: usize,
        now: UnixMillis,
        note_step: impl Fn(Duration),
    ) -> Option<(usize, (usize, usize))> {
        let mut db = self.try_lock(slot, now).ok()?;
        let started = Instant::now();
        let swept = db.sweep(chunk);
        note_step(started.elapsed());
        swept
    }

    /// Uses a quarter of a core while a tenth of the keys that it examines have expired, and a
    /// thirtieth when they are fewer and there is little to gain.
    pub(super) fn expiry_round(
        &self,
        now: UnixMillis,
        rest: impl Fn(Duration),
        note_step: impl Fn(Duration),
    ) {
        let (mut started, mut expired, mut alive) = (Instant::now(), 0, 0);
        for slot in Slot::all().filter(|&slot| self.next_deadlines[slot].load(SeqCst) < now.0) {
            let mut chunk = 0;
            // The lock is held for one chunk at a time. A busy slot is left for the next round.
            while let Some((next, swept)) = self.sweep_chunk(slot, chunk, now, &note_step) {
                self.feed.announce_commits();
                (chunk, expired, alive) = (next, expired + swept.0, alive + swept.1);
                if started.elapsed() > STINT {
                    rest(STINT * if 9 * expired >= alive { 3 } else { 30 });
                    (started, expired, alive) = (Instant::now(), 0, 0);
                }
            }
        }
    }
}
