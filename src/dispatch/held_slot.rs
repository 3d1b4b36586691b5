//! Keeps a slot locked from one request to the next, while a pipeline stays in that slot.
//!
//! Otherwise workers that share a hot slot would pass its lock, and all the data under it, from
//! core to core at every request.

use super::batch::Lookup;
use crate::clients::Session;
use crate::resp::Flags;
use crate::slot::Slot;
use crate::store::{LockBusy, SlotGuard, Store};
use crate::util::time::Ticks;

/// The longest that a lock is kept across requests. It is well within the time for which other
/// workers spin before they sleep.
const MAX_HOLD_NANOS: u64 = 15_000;

/// The slot that the last request left locked, if any.
#[derive(Default)]
pub struct HeldSlot<'s> {
    guard: Option<SlotGuard<'s>>,
    locked_at: Ticks,
}

impl<'s> HeldSlot<'s> {
    /// Locks `slot`, unless it is still held. `end_request` keeps a slot only for a request that
    /// needs the same one.
    #[inline(always)]
    pub fn lock(
        &mut self,
        store: &'s Store,
        session: &Session,
        slot: Slot,
    ) -> Result<&mut SlotGuard<'s>, LockBusy> {
        if self.guard.is_none() {
            store.try_lock_in_place(&mut self.guard, slot, session.request.now)?;
            self.locked_at = session.request.ticks;
        }
        let db = self.guard.as_mut().expect("the slot is locked");
        db.database = session.modes.database;
        db.is_import_source = session.is_import_source();
        Ok(db)
    }

    /// Commits what a request has changed. It then unlocks the slot, unless the `next` request
    /// needs this lock and no other.
    #[inline]
    pub fn end_request(&mut self, next: Option<&Lookup>, session: &mut Session) {
        let Some(db) = &mut self.guard else { return };
        session.writes.set_last_commit(db.commit());
        let next_needs_it = next.is_some_and(|lookup| {
            lookup.slot == Some(db.slot())
                && lookup
                    .command
                    .is_some_and(|command| !command.flags.contains(Flags::LOCKS_ITSELF))
        });
        if next_needs_it
            && !session.expects_mail()
            && session.request.ticks.nanos_since(self.locked_at) < MAX_HOLD_NANOS
        {
            db.renew();
        } else {
            self.guard = None;
        }
    }

    /// Unlocks between two requests. Eviction needs this, since it locks other slots.
    pub fn unlock(&mut self) {
        self.guard = None;
    }
}
