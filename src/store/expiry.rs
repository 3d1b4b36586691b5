//! Active expiry: removes the expired keys that no command comes across.
//!
//! Each slot and each chunk knows its earliest deadline, so a round visits only chunks in which
//! something is due, and the index costs no memory per key.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::slots::Store;
use crate::latency::{Event, SPIKES};
use crate::slot::Slot;
use crate::util::time::UnixMillis;

const ROUND_INTERVAL: Duration = Duration::from_millis(100);
/// How long a round works before it rests.
const STINT: Duration = Duration::from_millis(2);

impl Store {
    /// Runs rounds for ever, skipping them while `enabled` says no.
    pub fn expire_keys(&self, enabled: impl Fn() -> bool) -> ! {
        loop {
            std::thread::sleep(ROUND_INTERVAL);
            self.trim_tracked_keys(UnixMillis::now());
            if enabled() {
                self.expiry_round(UnixMillis::now(), std::thread::sleep);
                self.feed.announce_commits();
            }
        }
    }

    /// Uses a quarter of a core while a tenth of the keys that it examines have expired, and a
    /// thirtieth when they are fewer and there is little to gain.
    pub(super) fn expiry_round(&self, now: UnixMillis, rest: impl Fn(Duration)) {
        let (mut started, mut expired, mut alive) = (Instant::now(), 0, 0);
        for slot in Slot::all().filter(|&slot| self.next_deadlines[slot].load(SeqCst) < now.0) {
            let mut chunk = 0;
            // The lock is held for one chunk at a time. A busy slot is left for the next round.
            while let Some((next, swept)) = self
                .try_lock(slot, now)
                .ok()
                .and_then(|mut db| SPIKES.time(Event::ExpireCycle, || db.sweep(chunk)))
            {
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
