//! Runs a slow command without holding up its worker or the other keys of its slot.
//!
//! The request first gets a permit from the slow pool, and holds nothing while it queues for that.
//! Its worker then goes on in a spare thread, and its handler runs on a draft (`store/draft/`).
//! Its connection runs nothing else meanwhile, so a pipeline never has two drafts.

use super::call_stats::{self, CallStart};
use super::handler::{Caller, Outcome, SlotCall};
use super::route::{self, RouteContext};
use super::slow::{Path, QUICK_ELEMENTS, is_large_request};
use super::{arrival_order, blocking, waiting};
use crate::clients::{Session, check_scratch_fits};
use crate::observe::{Call, Counter};
use crate::resp::{Args, Error, Flags, Lock, Reply, Result, SlowWork, WaitReason};
use crate::slot::Slot;
use crate::store::{KeyLock, SlotGuard, lease};
use crate::util::worker::block_in_place;

/// A function that returns all the keys of a transaction.
pub(super) type TransactionKeys<'a> = &'a dyn Fn() -> KeyLock;

impl SlotCall<'_> {
    /// Returns the work of a large request, as far as that shows before its handler runs.
    pub(super) fn work_of_large_request(self) -> SlowWork {
        let Call { command, args } = self.call;
        let copied_bytes =
            if command.flags.contains(Flags::IN_PLACE) { 0 } else { args.large_bytes() };
        SlowWork {
            // A blocking read locks its keys too, or it could miss the write that it waits for.
            writes: command.flags.intersects(Flags::WRITE | Flags::BLOCKING),
            scratch_bytes: copied_bytes + args.len() * Args::BYTES_PER_ARGUMENT,
        }
    }

    /// Runs a slow request that comes straight from the client. The caller must hold no lock.
    #[cold]
    pub(super) fn execute_slowly(
        self,
        mut work: SlowWork,
        session: &mut Session,
        reply: &mut Reply,
    ) -> Result {
        let start = CallStart::now(session, reply);
        let mark = reply.mark();
        // Most requests that must wait find that out here, before the work of getting ready.
        drop(self.lock(work, session)?);
        loop {
            let permit = waiting::reserve_scratch(self.node, session, work.scratch_bytes)?;
            let path = Path::Slow { reserved_bytes: permit.bytes() };
            let result = block_in_place(|| {
                if self.needs_whole_slot() {
                    self.run_under_lock(work, path, start, session, reply)
                } else if work.writes {
                    self.write_slowly(work, path, start, session, reply)
                } else {
                    self.read_slowly(work, path, start, session, reply)
                }
            });
            let Err(Error::Slow(more)) = result else { return result };
            reply.rewind(mark);
            work.scratch_bytes = more.scratch_bytes;
        }
    }

    /// Returns whether the request reads more of its slot than a draft would have.
    fn needs_whole_slot(self) -> bool {
        self.call.command.reads_unnamed_keys(self.call.args)
    }

    fn run_under_lock(
        self,
        work: SlowWork,
        path: Path,
        start: CallStart,
        session: &mut Session,
        reply: &mut Reply,
    ) -> Result {
        let result = self.lock_and_check(work, session).and_then(|mut db| {
            let outcome = self.run(&mut db, path, Caller::of(session), reply);
            if !matches!(outcome, Err(Error::Slow(_))) {
                self.end(&mut db, session);
            }
            session.writes.set_last_commit(db.commit());
            outcome.map(|_| ())
        });
        call_stats::count(self.node, session, self.call, start, reply, &result);
        result
    }

    fn read_slowly(
        self,
        work: SlowWork,
        path: Path,
        start: CallStart,
        session: &mut Session,
        reply: &mut Reply,
    ) -> Result {
        let Call { command, args } = self.call;
        let result = self.lock_and_check(work, session).and_then(|mut db| {
            let view = db.view();
            // The client reads the keys as they are now, so it must hear of any later change.
            session.end_command(&mut db);
            self.track_reads(&mut db, session);
            drop(db);
            let caller = Caller::of(session);
            let (outcome, lookups) =
                view.read(command.keys(args), |draft| self.run(draft, path, caller, reply));
            if !matches!(outcome, Err(Error::Slow(_))) {
                session.stats.counts.add(Counter::Commands, 1);
                session.count_lookups(lookups);
            }
            outcome.map(|_| ())
        });
        call_stats::count(self.node, session, self.call, start, reply, &result);
        result
    }

    fn write_slowly(
        self,
        work: SlowWork,
        path: Path,
        start: CallStart,
        session: &mut Session,
        reply: &mut Reply,
    ) -> Result {
        let Call { command, args } = self.call;
        let keys: KeyLock = command.keys(args).collect();
        let mut db = match self.lock_and_check(work, session) {
            Ok(db) => db,
            Err(error) => {
                let refused = Err(error);
                call_stats::count(self.node, session, self.call, start, reply, &refused);
                return refused;
            }
        };
        let caller = Caller::of(session);
        let is_write = command.flags.contains(Flags::WRITE);
        let outcome =
            db.run_unlocked(&keys, &keys, is_write, |draft| self.run(draft, path, caller, reply));
        if let Err(slow @ Error::Slow(_)) = outcome {
            session.writes.set_last_commit(db.commit());
            return Err(slow);
        }
        self.end(&mut db, session);
        let result = blocking::start_if_asked(self, outcome, session, &mut db, reply.protocol);
        call_stats::show_to_monitors(self.node, session, self.call, &result);
        session.writes.set_last_commit(db.commit());
        // Sampling goes through all the arguments, so it comes after the unlock.
        drop(db);
        call_stats::measure(self.node, session, self.call, start, reply, &result);
        result
    }

    /// Locks the request's slot and checks its route, with as little work under the lock as can be.
    fn lock_and_check<'s>(self, work: SlowWork, session: &mut Session) -> Result<SlotGuard<'s>>
    where
        Self: 's,
    {
        let Call { command, args } = self.call;
        let store = &self.node.store;
        let keys = command.keys(args);
        let slot = command.first_slot(args);
        let count = keys.clone().count();
        let is_plain = |key| Some(Slot::of_key(key)) == slot && lease::original_of(key).is_none();
        let are_plain = keys.clone().all(is_plain);

        let mut db = self.lock(work, session)?;
        db.is_import_source = session.is_import_source();
        arrival_order::catch_up_before_write(self.node, session, command, &db)?;
        if count > 0 {
            let are_all_alike =
                are_plain && store.is_owned_and_up(db.slot()) && db.can_skip_key_checks();
            let checked = keys.take(if are_all_alike { 1 } else { count });
            route::check(&mut db, checked, RouteContext::new(session, command.flags))?;
        }
        self.begin(&mut db, session);
        Ok(db)
    }

    /// Locks the request's slot, unless other requests that lock keys are in its way.
    fn lock<'s>(self, work: SlowWork, session: &Session) -> Result<SlotGuard<'s>>
    where
        Self: 's,
    {
        let Call { command, args } = self.call;
        let store = &self.node.store;
        let first_key = command.keys(args).next();
        // A request whose keys cannot be found is malformed. Any slot will do for its handler to
        // say so.
        let slot = first_key.map_or(Slot::FIRST, Slot::of_key);
        if work.writes {
            store
                .waits
                .check_turn(session.request.ticket, Lock::Slot(slot))
                .map_err(Error::Wait)?;
        }
        // Looking up very many keys in another request's lock would hold up the slot.
        let mut db = if args.len() > QUICK_ELEMENTS {
            store.try_lock(slot, session.request.now)?
        } else {
            store.try_lock_for_keys(slot, session.request.now)?
        };
        db.database = session.modes.database;
        if first_key.is_some_and(|key| db.is_locked(key)) {
            return Err(Error::Wait(WaitReason::Keys(slot)));
        }
        if work.writes && db.is_draining() {
            return Err(Error::Wait(WaitReason::SlotMove(slot)));
        }
        if work.writes && !db.can_run_unlocked() {
            return Err(Error::Wait(WaitReason::WholeSlot(slot)));
        }
        Ok(db)
    }

    /// Runs a command whose slot is held already, because it is part of a transaction or a script,
    /// is replayed, or has been blocked.
    ///
    /// If it is slow and all the keys that go with it are known, it locks those and unlocks the slot
    /// meanwhile.
    #[inline]
    pub(super) fn run_in(
        self,
        db: &mut SlotGuard<'_>,
        all_keys: Option<TransactionKeys<'_>>,
        caller: Caller<'_>,
        reply: &mut Reply,
    ) -> Outcome {
        if is_large_request(self.call.args) {
            return self.run_slowly_in(db, all_keys, self.work_of_large_request(), caller, reply);
        }
        let mark = reply.mark();
        let outcome = self.run(db, Path::Fast, caller, reply);
        let Err(Error::Slow(work)) = outcome else { return outcome };
        reply.rewind(mark);
        db.abandon_command();
        self.run_slowly_in(db, all_keys, work, caller, reply)
    }

    #[cold]
    pub(super) fn run_slowly_in(
        self,
        db: &mut SlotGuard<'_>,
        all_keys: Option<TransactionKeys<'_>>,
        work: SlowWork,
        caller: Caller<'_>,
        reply: &mut Reply,
    ) -> Outcome {
        let Call { command, args } = self.call;
        let budget = caller.settings.scratch_budget();
        let mut run = |db: &mut SlotGuard<'_>| {
            let mark = reply.mark();
            let mut reserved_bytes = work.scratch_bytes;
            loop {
                // A write that has been accepted elsewhere cannot be refused here.
                if !db.is_replaying() {
                    check_scratch_fits(reserved_bytes, budget)?;
                }
                let _alone = self.node.slow_pool.run_alone_if_large(reserved_bytes, budget);
                match self.run(db, Path::Slow { reserved_bytes }, caller, reply) {
                    Err(Error::Slow(more)) => reserved_bytes = more.scratch_bytes,
                    outcome => return outcome,
                }
                db.abandon_command();
                reply.rewind(mark);
            }
        };
        let stays_locked = command.flags.contains(Flags::IN_PLACE) || self.needs_whole_slot();
        block_in_place(|| match all_keys {
            Some(all_keys) if db.can_run_unlocked() && !stays_locked => {
                let is_write = command.flags.contains(Flags::WRITE);
                db.run_unlocked(&all_keys(), &command.keys(args).collect(), is_write, run)
            }
            _ => run(db),
        })
    }
}
