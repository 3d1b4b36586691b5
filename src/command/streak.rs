//! Keeps a slot locked from one request to the next, while a pipeline stays in that slot.
//!
//! Otherwise workers that share a hot slot would pass its lock, and all that it guards, from core to
//! core at every request.

use super::server::Server;
use super::session::Session;
use super::spec::{Command, Handler};
use super::window::Plan;
use crate::slot::Slot;
use crate::store::{Busy, SlotGuard};
use crate::util::time::Ticks;

/// Well within what other workers spin for, before they sleep.
const LONGEST_NANOS: u64 = 15_000;

/// The slot of the last request, and when it was locked.
#[derive(Default)]
pub struct Streak(Option<(SlotGuard<'static>, Ticks)>);

impl Streak {
    /// Comes after each request, and unlocks unless the next one needs this lock and no other.
    #[inline]
    pub fn end_unless_it_suits(&mut self, next: Option<&Plan>, session: &Session) {
        let Some((db, since)) = &mut self.0 else { return };
        let stays_in_slot = |command: &Command| {
            matches!(command.handler, Handler::Slot(_)) && !session.expects_mail()
        };
        if next
            .is_some_and(|it| it.slot == Some(db.slot()) && it.command.is_some_and(stays_in_slot))
            && session.ticks.nanos_since(*since) < LONGEST_NANOS
        {
            db.renew();
        } else {
            self.0 = None;
        }
    }

    /// Unlocks, as for eviction, which needs other slots.
    pub fn end(&mut self) {
        self.0 = None;
    }

    #[inline(always)]
    pub fn lock(
        &mut self,
        server: &'static Server,
        session: &Session,
        slot: Slot,
    ) -> Result<&mut SlotGuard<'static>, Busy> {
        Ok(match &mut self.0 {
            Some((db, _)) => db,
            none => &mut none.insert((server.store.try_lock(slot, session.now)?, session.ticks)).0,
        })
    }
}
