//! Bounds the memory that only a snapshot's views keep alive.
//!
//! The write door counts what each slot copies or drops while a view shares it. Past the cap, the
//! slots that retain most for their size are written next, and writes to slots that retain
//! anything are put off at random, more often the further past it is, but never always.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use parking_lot::Mutex;

use super::snapshot::Progress;
use crate::slot::Slot;
use crate::store::{NodeState, Store};

const REVIEW_INTERVAL: Duration = Duration::from_millis(10);
const LEAST_CAP_BYTES: u64 = 8 << 20;
/// The cap is this part of the data.
const CAP_DIVISOR: u64 = 16;
/// In 256ths: the least and the most of the writes that are put off.
const DRAG: (u64, u64) = (4, 224);

/// Shared by the thread that writes the snapshot and the one that watches it, since the first may
/// be stuck on a disk or a socket.
pub struct Pace {
    unwritten_bytes: Vec<AtomicU64>,
    /// The most urgent is last.
    urgent: Mutex<Vec<Slot>>,
}

/// What the watcher knew of a slot at its last review.
#[derive(Clone, Copy)]
pub struct Account {
    slot: Slot,
    diverged_bytes: u64,
    unwritten_bytes: u64,
    retained_bytes: u64,
}

impl Account {
    /// At the instant of the snapshot.
    pub fn open(store: &Store, slot: Slot) -> Account {
        let (diverged_bytes, unwritten_bytes) =
            (store.diverged_bytes(slot), store.slot_totals(slot).bytes);
        Account { slot, diverged_bytes, unwritten_bytes, retained_bytes: 0 }
    }

    /// Takes it that the part which was written had its fair share of the changes.
    fn update(&mut self, diverged_bytes: u64, unwritten_bytes: u64) {
        let retained = self.retained_bytes + (diverged_bytes - self.diverged_bytes);
        let share = unwritten_bytes as f64 / self.unwritten_bytes.max(1) as f64;
        self.retained_bytes = ((retained as f64 * share) as u64).min(unwritten_bytes);
        (self.diverged_bytes, self.unwritten_bytes) = (diverged_bytes, unwritten_bytes);
    }
}

impl Pace {
    pub fn new(accounts: &[Account]) -> Pace {
        let unwritten_bytes = accounts.iter().map(|it| it.unwritten_bytes.into()).collect();
        Pace { unwritten_bytes, urgent: Mutex::default() }
    }

    /// It may have been written already.
    pub fn next_urgent(&self) -> Option<Slot> {
        self.urgent.lock().pop()
    }

    pub fn count_written(&self, slot: Slot, bytes: u64) {
        let unwritten = &self.unwritten_bytes[slot.index()];
        unwritten.store(unwritten.load(Relaxed).saturating_sub(bytes), Relaxed);
    }

    /// Returns when `ended` closes.
    pub fn watch(
        &self,
        store: &Store,
        mut accounts: Vec<Account>,
        progress: &Progress,
        ended: Receiver<()>,
    ) {
        let total_bytes: u64 = accounts.iter().map(|it| it.unwritten_bytes).sum();
        let (cap, mut slowed) = ((total_bytes / CAP_DIVISOR).max(LEAST_CAP_BYTES), Vec::new());
        while ended.recv_timeout(REVIEW_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            accounts.retain_mut(|account| {
                let unwritten = self.unwritten_bytes[account.slot.index()].load(Relaxed);
                account.update(store.diverged_bytes(account.slot), unwritten);
                unwritten > 0
            });
            let retained = accounts.iter().map(|it| it.retained_bytes).sum();
            progress.retained_bytes.store(retained, Relaxed);
            progress.peak_retained_bytes.fetch_max(retained, Relaxed);
            let urgent = if retained > cap { by_urgency(&accounts) } else { Vec::new() };
            let drag = (retained.saturating_sub(cap) * 256 / cap).clamp(DRAG.0, DRAG.1);
            slow_down(store, &slowed, &urgent, drag as u8);
            slowed.clone_from(&urgent);
            *self.urgent.lock() = urgent;
        }
        slow_down(store, &slowed, &[], 0);
    }
}

fn by_urgency(accounts: &[Account]) -> Vec<Slot> {
    let changed = accounts.iter().filter(|it| it.retained_bytes > 0);
    let mut ranked: Vec<_> =
        changed.map(|it| (it.retained_bytes * 256 / it.unwritten_bytes, it.slot)).collect();
    ranked.sort_unstable();
    ranked.into_iter().map(|(_, slot)| slot).collect()
}

/// If this undoes what another snapshot asked for, that one asks again at its next review.
fn slow_down(store: &Store, before: &[Slot], now: &[Slot], drag: u8) {
    if !before.is_empty() || !now.is_empty() {
        before.iter().for_each(|&slot| store.set_write_throttle(slot, 0));
        now.iter().for_each(|&slot| store.set_write_throttle(slot, drag));
        store.set_state(NodeState::SNAPSHOT_BEHIND, !now.is_empty());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_retains_what_diverged_less_what_was_written() {
        let mut account = Account {
            slot: Slot::FIRST,
            diverged_bytes: 50,
            unwritten_bytes: 1000,
            retained_bytes: 0,
        };
        for (diverged, unwritten, retained) in
            [(250, 1000, 200), (250, 500, 100), (9999, 500, 500), (9999, 0, 0)]
        {
            account.update(diverged, unwritten);
            assert_eq!(account.retained_bytes, retained);
        }
    }
}
