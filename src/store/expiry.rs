//! Active expiry: removes the expired keys and hash fields that no command comes across.
//!
//! Each slot and each chunk knows its earliest deadline, so a round visits only chunks in which
//! something is due, and the index costs no memory per key.
//!
//! One thread cannot remove keys as fast as all workers can add them. So while its rounds are late,
//! each new deadline adds to a debt of sweeping, which the next writes pay before they run.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicI64, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::contention::LockBusy;
use super::fields::FIELDS_PER_STEP;
use super::guard::SlotGuard;
use super::slots::Store;
use super::state::NodeState;
use crate::resp::WaitReason;
use crate::slot::{Database, Slot};
use crate::util::stripes::{CacheLine, STRIPES, stripe};
use crate::util::threads::StopSignal;
use crate::util::time::UnixMillis;

const ROUND_INTERVAL: Duration = Duration::from_millis(100);
/// How long a round works before it rests.
const TIME_SLICE: Duration = Duration::from_millis(2);
/// The thread is late once its last complete round began this long ago.
const MAX_ROUND_AGE: Duration = Duration::from_millis(250);
/// How long one request works off the debt.
const REQUEST_TIME_SLICE: Duration = Duration::from_millis(1);
/// The number of removals that a new deadline owes. It is more than one, so that a backlog shrinks.
const DEBT_PER_DEADLINE: i64 = 2;
/// Examining this many keys pays as much as removing one. That bounds what a write costs where few
/// keys have expired.
const EXAMINED_PER_REMOVAL: usize = 4;
/// The debt above which writes wait. It also bounds what can be paid in advance.
const MAX_DEBT: i64 = 10_000;

/// The state of the sweeping that threads other than the expiry thread do.
pub struct ExpiryState {
    /// The Unix time in milliseconds after which the expiry thread is late.
    late_after: AtomicU64,
    /// The number of removals that writes owe. It is negative if some were paid in advance.
    debt: CacheLine<AtomicI64>,
    /// The last millisecond in which a search of all slots found nothing to sweep.
    swept_clean_at: CacheLine<AtomicU64>,
    /// The last millisecond in which a write could not pay, since the slots that are due were busy.
    found_busy_at: CacheLine<AtomicU64>,
    /// The index of the slot at which the next search starts.
    next_slot: CacheLine<AtomicUsize>,
    /// Each thread's place in the slot that it is sweeping.
    cursors: [CacheLine<Mutex<Option<Cursor>>>; STRIPES],
}

/// The place at which a sweep goes on.
#[derive(Clone, Copy)]
struct Cursor {
    slot: Slot,
    database: Database,
    chunk: usize,
}

impl Cursor {
    fn start_of(slot: Slot) -> Cursor {
        Cursor { slot, database: Database::ZERO, chunk: 0 }
    }
}

/// The outcome of one step of active expiry in one slot.
pub struct SweepStep {
    next: Cursor,
    pub removed: usize,
    /// The number of keys that were examined and have not expired yet.
    pub kept: usize,
}

impl Default for ExpiryState {
    fn default() -> ExpiryState {
        ExpiryState {
            late_after: AtomicU64::new(UnixMillis::NEVER.0),
            debt: CacheLine::default(),
            swept_clean_at: CacheLine::default(),
            found_busy_at: CacheLine::default(),
            next_slot: CacheLine::default(),
            cursors: Default::default(),
        }
    }
}

impl ExpiryState {
    /// Records that a client has given deadlines to `count` keys or fields that had none.
    #[inline]
    pub(super) fn note_new_deadlines(&self, count: usize, now: UnixMillis) {
        if now.0 > self.late_after.load(Relaxed) {
            self.debt.0.fetch_add(DEBT_PER_DEADLINE * count as i64, Relaxed);
        }
    }

    #[inline]
    pub(super) fn has_debt(&self) -> bool {
        self.debt.0.load(Relaxed) > 0
    }

    /// Returns whether so much is owed that writes must wait. It takes scripts or transactions to
    /// get there, since they set many deadlines for each time that they pay.
    fn is_far_behind(&self) -> bool {
        self.debt.0.load(Relaxed) > MAX_DEBT
    }

    fn pay(&self, step: &SweepStep) {
        let paid = step.removed.max((step.removed + step.kept) / EXAMINED_PER_REMOVAL);
        let reduce = |debt: i64| Some((debt - paid as i64).max(-MAX_DEBT));
        _ = self.debt.0.fetch_update(Relaxed, Relaxed, reduce);
    }
}

impl Store {
    /// Runs rounds of active expiry until the node stops. `note_step` is told how long each step
    /// took.
    pub fn run_active_expiry(&self, stop: &StopSignal, note_step: impl Fn(Duration)) {
        self.expiry.late_after.store((UnixMillis::now() + MAX_ROUND_AGE).0, Relaxed);
        while stop.sleep(ROUND_INTERVAL) {
            self.trim_tracked_keys(UnixMillis::now());
            if self.active_expiry.load(Relaxed) {
                self.expiry_round(UnixMillis::now(), std::thread::sleep, &note_step);
                self.feed.announce_commits();
            }
        }
    }

    /// Visits each slot in which something is due. It calls `rest` so as to use a quarter of a core
    /// while a tenth of the keys that it examines have expired, and a thirtieth when they are fewer
    /// and there is little to gain. It does not rest while writes wait for it.
    pub(super) fn expiry_round(
        &self,
        now: UnixMillis,
        rest: impl Fn(Duration),
        note_step: impl Fn(Duration),
    ) {
        let mut started = Instant::now();
        let mut removed = 0;
        let mut kept = 0;
        let mut is_complete = true;
        for slot in Slot::all().filter(|&slot| self.is_due(slot, now)) {
            let mut cursor = Cursor::start_of(slot);
            loop {
                // The lock is held for one chunk at a time. A busy slot is left for the next round.
                let swept = self.sweep_chunk(cursor, now, &note_step);
                is_complete &= swept.is_ok();
                let Ok(Some(step)) = swept else { break };
                self.feed.announce_commits();
                cursor = step.next;
                removed += step.removed;
                kept += step.kept;
                if started.elapsed() > TIME_SLICE && !self.expiry.is_far_behind() {
                    let is_productive = 10 * removed >= removed + kept;
                    let slices_to_rest = if is_productive { 3 } else { 30 };
                    rest(TIME_SLICE * slices_to_rest);
                    started = Instant::now();
                    removed = 0;
                    kept = 0;
                }
            }
        }
        if is_complete {
            self.expiry.late_after.store((now + MAX_ROUND_AGE).0, Relaxed);
        }
    }

    /// Sweeps until the debt is paid, or for about a millisecond. Returns whether writes must wait,
    /// since much is still owed. The caller must hold no slot.
    ///
    /// While the slots that are due are busy, the debt stays, but no write waits for it. It could
    /// take as long as a script in another slot.
    pub fn pay_expiry_debt(&self, now: UnixMillis) -> bool {
        let ExpiryState { debt, found_busy_at, .. } = &self.expiry;
        if !self.expiry.has_debt() || found_busy_at.0.load(Relaxed) == now.0 {
            return false;
        }
        let started = Instant::now();
        while self.expiry.has_debt() && started.elapsed() < REQUEST_TIME_SLICE {
            match self.sweep_next(now) {
                Ok(Some(_)) => {}
                // With nothing to sweep, the next search is put off for a number of writes.
                Ok(None) => debt.0.store(-MAX_DEBT, Relaxed),
                Err(_) => {
                    found_busy_at.0.store(now.0, Relaxed);
                    return false;
                }
            }
        }
        self.expiry.is_far_behind()
    }

    /// Makes one step in any slot in which something is due, taking the slots in turn. Returns
    /// `None` if there is no such slot, and an error if there are only busy ones. The caller must
    /// hold no slot.
    pub fn sweep_next(&self, now: UnixMillis) -> Result<Option<SweepStep>, LockBusy> {
        let ExpiryState { swept_clean_at, next_slot, cursors, .. } = &self.expiry;
        if swept_clean_at.0.load(Relaxed) == now.0
            || !self.active_expiry.load(Relaxed)
            || self.state().intersects(NodeState::KEEPS_EXPIRED)
        {
            return Ok(None);
        }
        let mut own_cursor = cursors[stripe()].0.lock();
        let first = next_slot.0.load(Relaxed);
        let due_slots = (first..first + Slot::COUNT)
            .filter_map(|index| Slot::new(index % Slot::COUNT))
            .filter(|&slot| self.is_due(slot, now) && !self.is_concealed(slot))
            .inspect(|slot| next_slot.0.store(slot.index() + 1, Relaxed))
            .map(Cursor::start_of);
        let mut outcome = Ok(None);
        for cursor in own_cursor.take().into_iter().chain(due_slots) {
            match self.sweep_chunk(cursor, now, drop) {
                Ok(Some(step)) => {
                    *own_cursor = Some(step.next);
                    return Ok(Some(step));
                }
                Ok(None) => {}
                Err(busy) => {
                    own_cursor.get_or_insert(cursor);
                    outcome = Err(busy);
                }
            }
        }
        if outcome.is_ok() {
            swept_clean_at.0.store(now.0, Relaxed);
        }
        outcome
    }

    fn is_due(&self, slot: Slot, now: UnixMillis) -> bool {
        self.next_deadlines[slot].load(SeqCst) < now.0
    }

    /// Makes one step in a slot. Returns `None` if the slot is finished.
    fn sweep_chunk(
        &self,
        cursor: Cursor,
        now: UnixMillis,
        note_step: impl Fn(Duration),
    ) -> Result<Option<SweepStep>, LockBusy> {
        let mut db = self.try_lock_for_keys(cursor.slot, now)?;
        // A key that loses expired elements has not been used, and must not escape eviction by it.
        db.touches_keys = false;
        let started = Instant::now();
        let swept = db.sweep(cursor)?;
        note_step(started.elapsed());
        Ok(swept.inspect(|step| self.expiry.pay(step)))
    }
}

impl SlotGuard<'_> {
    /// Removes `key` if it has expired and this node may remove it, like Redis's `expireIfNeeded`.
    /// Of a hash that lives on, it removes a batch of the expired fields.
    pub fn expire_if_due(&mut self, key: &[u8]) {
        if self.may_remove_expired() {
            self.remove_expired(key, FIELDS_PER_STEP);
        }
    }

    /// Returns whether this node may remove expired keys now. In a slot that is being imported,
    /// that is left to the source.
    fn may_remove_expired(&self) -> bool {
        !self.store.state().intersects(NodeState::KEEPS_EXPIRED)
            && !self.store.is_concealed(self.slot)
    }

    /// Does one bounded step of the slot's cleanup: a batch of discarded keys, a batch of expired
    /// refills, or a batch of the expired keys and fields of one chunk from `from` on. Returns
    /// `None` if nothing is left to do, and fails at a chunk in which a slow write has locked an
    /// expired key.
    fn sweep(&mut self, from: Cursor) -> Result<Option<SweepStep>, LockBusy> {
        if self.has_discarded_keys() && !self.store.state().intersects(NodeState::NO_OWN_WRITES) {
            let removed = self.unlink_discarded_batch();
            return Ok(Some(SweepStep { next: from, removed, kept: 0 }));
        }
        let removed = self.sweep_refills();
        if removed > 0 {
            return Ok(Some(SweepStep { next: from, removed, kept: 0 }));
        }
        if self.may_remove_expired() {
            let mut next = self.tables().first_database_from(from.database);
            while let Some(database) = next {
                let chunk = if database == from.database { from.chunk } else { 0 };
                if let Some(step) = self.in_database(database, |db| db.sweep_table(chunk))? {
                    return Ok(Some(step));
                }
                next = self.tables().next_database(database);
            }
        }
        self.schedule_next_sweep();
        Ok(None)
    }

    /// Removes expired keys and fields of the selected database's first chunk from number `from` on in which
    /// something is due. Returns `None` if there is no such chunk.
    fn sweep_table(&mut self, from: usize) -> Result<Option<SweepStep>, LockBusy> {
        let now = self.now();
        let Some(sweep) = self.table_mut().sweep(from, now) else { return Ok(None) };
        let kept = sweep.examined - sweep.expired.len();
        let mut removed = 0;
        let mut has_skipped = false;
        let mut key = Vec::new();
        for entry in sweep.expired {
            // A hash that is shared with `entry` would be copied when its fields are removed.
            entry.key().clone_into(&mut key);
            drop(entry);
            let is_locked = self.has_slow_writes() && self.is_locked(&key);
            has_skipped |= is_locked;
            if is_locked || removed >= FIELDS_PER_STEP {
                self.table_mut().keep_due(&key);
            } else {
                removed += self.sweep_key(&key, FIELDS_PER_STEP - removed);
            }
        }
        if has_skipped {
            return Err(WaitReason::Keys(self.slot).into());
        }
        // After a full batch, the same chunk may have more.
        let chunk = if removed >= FIELDS_PER_STEP { sweep.next - 1 } else { sweep.next };
        let next = Cursor { slot: self.slot, database: self.database, chunk };
        Ok(Some(SweepStep { next, removed, kept }))
    }

    /// Sets the time at which active expiry must visit the slot again.
    fn schedule_next_sweep(&self) {
        let next_deadline = &self.store.next_deadlines[self.slot];
        let of_keys = self.tables().iter().map(|(_, table)| table.earliest_deadline());
        let earliest = of_keys.fold(self.earliest_refill_deadline(), UnixMillis::min);
        next_deadline.store(earliest.0, SeqCst);
        // That may have overwritten a request for a sweep, which is made without the lock.
        if self.store.flags[self.slot].needs_catch_up() || self.has_discarded_keys() {
            next_deadline.store(0, SeqCst);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::{Event, Expiry};
    use crate::util::paged_bytes::PagedBytes;

    const KEYS_PER_MILLISECOND: u64 = 100;

    /// Writes keys that live 200 ms, for 3 s in which the expiry thread never runs. Returns the
    /// most that the store has held.
    fn most_keys_held(name: impl Fn(u64) -> String) -> u64 {
        let store = Store::new();
        store.expiry_round(UnixMillis(1), drop, drop);
        let mut most = 0;
        for number in 0..3000 * KEYS_PER_MILLISECOND {
            let now = UnixMillis(1 + number / KEYS_PER_MILLISECOND);
            let key = name(number).into_bytes();
            let expiry = Expiry::At(now + Duration::from_millis(200));
            store.pay_expiry_debt(now);
            let mut db = store.lock(Slot::of_key(&key), now);
            db.set_string(&key, PagedBytes::EMPTY, expiry, Event::UNANNOUNCED);
            if number % 5000 == 0 {
                most = most.max(store.totals().keys);
            }
        }
        most
    }

    #[test]
    fn writers_keep_up_with_expiry_wherever_their_keys_are() {
        let spread = most_keys_held(|number| number.to_string());
        let in_one_slot = most_keys_held(|number| format!("{{a}}{number}"));
        let slot_by_slot = most_keys_held(|number| format!("{{{}}}{number}", number / 7000));
        for most in [spread, in_one_slot, slot_by_slot] {
            assert!(most < 2 * 200 * KEYS_PER_MILLISECOND, "{spread} {in_one_slot} {slot_by_slot}");
        }
    }

    #[test]
    fn a_busy_slot_puts_the_debt_off_without_forgiving_it() {
        let store = Store::new();
        store.expiry_round(UnixMillis(1), drop, drop);
        let mut db = store.lock(Slot::of_key(b"a"), UnixMillis(1000));
        for number in 0..20_000 {
            let key = format!("{{a}}{number}").into_bytes();
            db.set_string(
                &key,
                PagedBytes::EMPTY,
                Expiry::At(UnixMillis(1200)),
                Event::UNANNOUNCED,
            );
        }
        assert!(!store.pay_expiry_debt(UnixMillis(1300)));
        drop(db);
        while store.expiry.has_debt() {
            store.pay_expiry_debt(UnixMillis(1301));
        }
        assert_eq!(store.totals().keys, 0);
    }

    #[test]
    fn writers_owe_nothing_while_the_rounds_are_on_time() {
        let store = Store::new();
        let set_at = |now: UnixMillis| {
            let key = now.0.to_string().into_bytes();
            let expiry = Expiry::At(now + Duration::from_secs(9));
            let mut db = store.lock(Slot::of_key(&key), now);
            db.set_string(&key, PagedBytes::EMPTY, expiry, Event::UNANNOUNCED);
        };
        store.expiry_round(UnixMillis(1000), drop, drop);
        set_at(UnixMillis(1200));
        assert!(!store.expiry.has_debt());
        set_at(UnixMillis(1300));
        assert!(store.expiry.has_debt());
    }
}
