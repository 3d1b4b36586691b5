//! Decides, under a slot's lock, whether a request may run here or which redirection it gets.

use std::sync::atomic::Ordering::Relaxed;

use super::{admission, copies, node_state};
use crate::clients::Session;
use crate::eviction::OUT_OF_MEMORY;
use crate::net::{Endpoints, Transport};
use crate::resp::{Error, Flags, Result, WaitReason};
use crate::slot::Slot;
use crate::store::{Doubt, NodeState, Route, SlotGuard};
use crate::util::time::Moment;

/// What besides its keys bears on where a request may run.
#[derive(Clone, Copy)]
pub struct Claim {
    flags: Flags,
    lacks_memory: bool,
    runs_when_down: bool,
    writes_when_down: bool,
    accepts_replica: bool,
    /// A transaction or a script, whose commands each answer for what they do to a copy.
    is_compound: bool,
    /// A blocked request, which has its place in a queue. Its key's writer was throttled in its stead.
    is_waiter: bool,
    parked_at: Option<Moment>,
    pub transport: Transport,
}

impl Claim {
    /// For a transaction, `flags` are those of all its commands.
    pub fn new(session: &Session, mut flags: Flags) -> Claim {
        if session.modes.asking {
            flags |= Flags::ASKING;
        }
        let runs_when_down = match flags.contains(Flags::PUBSUB) {
            true => session.settings.cluster_allow_pubsubshard_when_down,
            false => session.settings.cluster_allow_reads_when_down,
        };
        let accepts_replica = (session.modes.readonly || flags.contains(Flags::PUBSUB))
            && !flags.contains(Flags::WRITE);
        let (is_compound, parked_at) = (false, session.wait.parked_since(WaitReason::CopyLease));
        let lacks_memory = admission::check_memory(session, flags).is_err();
        Claim {
            flags,
            lacks_memory,
            runs_when_down,
            writes_when_down: false,
            accepts_replica,
            is_compound,
            is_waiter: false,
            parked_at,
            transport: session.transport,
        }
    }

    pub fn compound(self) -> Claim {
        Claim { is_compound: true, ..self }
    }

    /// For a command of a script. Once that has written it goes on to its end, even if the cluster
    /// has gone down meanwhile.
    pub fn of_script(self, has_written: bool) -> Claim {
        let runs_when_down = self.runs_when_down || has_written;
        Claim { runs_when_down, writes_when_down: has_written, ..self }
    }

    pub fn of_waiter(self) -> Claim {
        Claim { is_waiter: true, ..self }
    }
}

/// `db` is the slot of the first of `keys`. When several errors apply, the order is Redis's.
pub fn check<'k>(
    db: &mut SlotGuard<'_>,
    keys: impl Iterator<Item = &'k [u8]> + Clone,
    claim: Claim,
) -> Result {
    check_place(db, keys.clone(), claim)?;
    if claim.lacks_memory {
        return Err(OUT_OF_MEMORY);
    }

    if !claim.flags.contains(Flags::IN_SCRIPT)
        && let Some(reason) = reason_to_wait(db, keys.clone(), claim)
    {
        return Err(Error::Wait(reason));
    }
    node_state::check(db.store(), claim.flags)?;
    check_leases(db, keys, claim)
}

/// Returns why a request whose keys are served here must wait a moment even so, if it must.
fn reason_to_wait<'k>(
    db: &SlotGuard<'_>,
    mut keys: impl Iterator<Item = &'k [u8]>,
    claim: Claim,
) -> Option<WaitReason> {
    // The node has become a replica since the route was read: the next attempt is redirected.
    if db.store().state().contains(NodeState::REPLICA) && !claim.accepts_replica {
        return Some(WaitReason::RoleChange);
    }
    if claim.is_waiter {
        return None;
    }
    let may_write = claim.flags.intersects(Flags::WRITE | Flags::MAY_WRITE);
    if may_write && (db.store().throttles_write(db.slot()) || db.outruns_migration_buffer()) {
        return Some(WaitReason::WriteThrottle);
    }
    if claim.flags.contains(Flags::BLOCKING) && keys.any(|key| db.is_held_up(key)) {
        return Some(WaitReason::EarlierWaiter);
    }
    None
}

/// Gets back the keys that it may write, and fetches the copies that it reads.
fn check_leases<'k>(
    db: &mut SlotGuard<'_>,
    keys: impl Iterator<Item = &'k [u8]> + Clone,
    Claim { flags, is_compound, parked_at, .. }: Claim,
) -> Result {
    if !flags.contains(Flags::PUBSUB) {
        if is_compound || flags.contains(Flags::READONLY) {
            copies::show(db, keys.clone(), parked_at)?;
        } else if !flags.contains(Flags::ASKING | Flags::WRITE) || !is_importing(db) {
            // A key that has such a name from elsewhere may still be moved.
            copies::refuse_changes(db, keys.clone())?;
        }
    }
    let recalls = db.has_lent()
        && (flags.contains(Flags::WRITE) || is_compound && flags.contains(Flags::MAY_WRITE))
        && !flags.contains(Flags::IN_SCRIPT);
    if recalls {
        if keys.clone().filter(|key| !db.recall(key)).count() > 0 {
            return Err(Error::Wait(WaitReason::CopyRecall));
        }
        keys.for_each(|key| db.end_recall(key));
    }
    Ok(())
}

pub fn is_importing(db: &SlotGuard<'_>) -> bool {
    matches!(db.store().route(db.slot()), Route::Importing { .. })
}

pub fn check_place<'k>(
    db: &SlotGuard<'_>,
    keys: impl Iterator<Item = &'k [u8]> + Clone,
    claim: Claim,
) -> Result {
    let (store, slot) = (db.store(), db.slot());
    let route = if store.serves_plainly(slot) { Route::Owned } else { store.route(slot) };
    if route == Route::Unassigned {
        return Err(Error::SlotNotServed);
    }
    if keys.clone().skip(1).any(|key| Slot::of_key(key) != slot) {
        return Err(Error::CrossSlot);
    }
    if !store.is_cluster_up() {
        if !claim.runs_when_down {
            return Err(Error::ClusterDown);
        }
        if claim.flags.contains(Flags::WRITE) && !claim.writes_when_down {
            return Err(Error::ClusterReadOnly);
        }
    }
    // Whether such a key ends up here or there is not known yet.
    if db.has_keys_in_flight() && keys.clone().any(|key| db.is_in_flight(key)) {
        return Err(Error::Wait(WaitReason::SlotMove));
    }
    if db.is_paused() {
        return Err(Error::Wait(WaitReason::SlotMove));
    }
    // A shard channel stays with the slot's owner until the move is over, and a script judges the keys
    // of its commands by itself.
    let checks_keys = !claim.flags.intersects(Flags::PUBSUB | Flags::IN_SCRIPT);
    if checks_keys && matches!(route, Route::Migrating { .. }) {
        keys.clone().try_for_each(|key| check_doubt(db, key, claim.flags))?;
    }
    // Any node can show a copy.
    let is_missing = |key| db.peek(key).is_none() && db.original_of(key).is_none();
    let any_missing = || checks_keys && keys.clone().any(is_missing);
    let ask = |target: &Endpoints| {
        if keys.clone().any(|key| db.peek(key).is_some()) {
            return Error::TryAgain;
        }
        Error::Ask(slot, target.seen_from(claim.transport))
    };
    // Before its first sync a replica would say that no key exists.
    let lacks_keys =
        store.state().contains(NodeState::UNSYNCED) && !claim.flags.contains(Flags::PUBSUB);
    match route {
        Route::Migrating { .. } | Route::Importing { .. }
            if claim.flags.contains(Flags::MOVES_KEYS) =>
        {
            Ok(())
        }
        Route::Migrating { to } if any_missing() => Err(ask(&to)),
        Route::Importing { .. } if claim.flags.contains(Flags::ASKING) => {
            let first = keys.clone().next();
            let several = keys.clone().any(|key| Some(key) != first);
            if several && any_missing() { Err(Error::TryAgain) } else { Ok(()) }
        }
        Route::Withheld => Err(Error::Wait(WaitReason::SlotMove)),
        Route::Replicated { migrating_to, .. } if claim.accepts_replica && !lacks_keys => {
            match migrating_to {
                Some(to) if any_missing() => Err(ask(&to)),
                _ => Ok(()),
            }
        }
        Route::Importing { owner }
        | Route::Replicated { owner, .. }
        | Route::Elsewhere { owner } => Err(Error::Moved(slot, owner.seen_from(claim.transport))),
        Route::Unassigned | Route::Owned | Route::Migrating { .. } => Ok(()),
    }
}

/// While the target of a move may have a stale copy of a key, nothing changes the key here, and nobody
/// is sent there for it.
pub fn check_doubt(db: &SlotGuard<'_>, key: &[u8], flags: Flags) -> Result {
    let is_here = db.peek(key).is_some();
    if is_here && !flags.intersects(Flags::WRITE | Flags::MAY_WRITE) {
        return Ok(());
    }
    match db.store().open_slots.doubts.about(db.slot(), key, is_here) {
        Some(doubt) => Err(refusal_for(&doubt)),
        None => Ok(()),
    }
}

/// A request that a doubt is in the way of waits at first, and then gets an error.
pub fn refusal_for(doubt: &Doubt) -> Error {
    if !doubt.is_overdue.load(Relaxed) {
        return Error::Wait(WaitReason::SlotMove);
    }
    Error::coded(
        "TRYAGAIN",
        "Keys may have reached the slot's target, which has not answered since",
    )
}
