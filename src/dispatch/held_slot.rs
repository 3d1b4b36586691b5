//! Keeps a slot locked from one request to the next, while a pipeline stays in that slot.
//!
//! Otherwise workers that share a hot slot would pass its lock, and all that it guards, from core to
//! core at every request.

use super::batch::Plan;
use crate::clients::Session;
use crate::resp::Flags;
use crate::slot::Slot;
use crate::store::{Busy, SlotGuard, Store};
use crate::util::time::Ticks;

/// This is well within what other workers spin for, before they sleep.
const LONGEST_NANOS: u64 = 15_000;

/// The slot of the last request, and when it was locked.
#[derive(Default)]
pub struct HeldSlot<'s>(Option<(SlotGuard<'s>, Ticks)>);

impl<'s> HeldSlot<'s> {
    /// Returns the slot that is held, or else locks `slot`.
    #[inline(always)]
    pub fn lock(
        &mut self,
        store: &'s Store,
        session: &Session,
        slot: Slot,
    ) -> std::result::Result<&mut SlotGuard<'s>, Busy> {
        match &mut self.0 {
            Some((db, _)) => Ok(db),
            none => {
                let db = store.try_lock(slot, session.request.now)?;
                Ok(&mut none.insert((db, session.request.ticks)).0)
            }
        }
    }

    /// Commits what a request has changed, and unlocks unless the next one needs this lock and no other.
    #[inline]
    pub fn end_request(&mut self, next: Option<&Plan>, session: &mut Session) {
        let Some((db, since)) = &mut self.0 else { return };
        session.writes.note_commit(db.commit());
        let next_needs_it = next.is_some_and(|plan| {
            plan.slot == Some(db.slot())
                && plan.command.is_some_and(|command| !command.flags.contains(Flags::LOCKS_ITSELF))
        });
        if next_needs_it
            && !session.expects_mail()
            && session.request.ticks.nanos_since(*since) < LONGEST_NANOS
        {
            db.renew();
        } else {
            self.0 = None;
        }
    }

    /// Unlocks between two requests, as for eviction, which needs other slots.
    pub fn unlock(&mut self) {
        self.0 = None;
    }
}
