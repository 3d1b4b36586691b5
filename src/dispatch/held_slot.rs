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

/// The slot that the last request left locked, if any, and when it was locked.
#[derive(Default)]
pub struct HeldSlot<'s>(Option<(SlotGuard<'s>, Ticks)>);

impl<'s> HeldSlot<'s> {
    /// Locks `slot`, unless it is still held. `end_request` keeps a slot only for a request that
    /// needs the same one.
    #[inline(always)]
    pub fn lock(
        &mut self,
        store: &'s Store,
        session: &Session,
        slot: Slot,
    ) -> std::result::Result<&mut SlotGuard<'s>, LockBusy> {
        match &mut self.0 {
            Some((db, _)) => Ok(db),
            none => {
                let db = store.try_lock(slot, session.request.now)?;
                Ok(&mut none.insert((db, session.request.ticks)).0)
            }
        }
    }

    /// Commits what a request has changed. It then unlocks the slot, unless the `next` request
    /// needs this lock and no other.
    #[inline]
    pub fn end_request(&mut self, next: Option<&Lookup>, session: &mut Session) {
        let Some((db, since)) = &mut self.0 else { return };
        session.writes.set_last_commit(db.commit());
        let next_needs_it = next.is_some_and(|lookup| {
            lookup.slot == Some(db.slot())
                && lookup
                    .command
                    .is_some_and(|command| !command.flags.contains(Flags::LOCKS_ITSELF))
        });
        if next_needs_it
            && !session.expects_mail()
            && session.request.ticks.nanos_since(*since) < MAX_HOLD_NANOS
        {
            db.renew();
        } else {
            self.0 = None;
        }
    }

    /// Unlocks between two requests. Eviction needs this, since it locks other slots.
    pub fn unlock(&mut self) {
        self.0 = None;
    }
}
