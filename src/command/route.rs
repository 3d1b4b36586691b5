//! Decides, under a slot's lock, whether a request may run here or which redirection it gets.

use super::error::{Error, Result};
use super::memory;
use super::session::Session;
use super::spec::Flags;
use super::{copies, holds};
use crate::entrance::Entrance;
use crate::slot::Slot;
use crate::store::{Db, Holds, Route};
use crate::time::Moment;

/// What besides its keys bears on where a request may run.
#[derive(Clone, Copy)]
pub struct Claim {
    flags: Flags,
    lacks_memory: bool,
    runs_when_down: bool,
    accepts_replica: bool,
    /// A transaction or a script, whose commands each answer for what they do to a copy.
    is_compound: bool,
    parked_at: Option<Moment>,
    pub entrance: Entrance,
}

impl Claim {
    /// For a transaction, `flags` are those of all its commands.
    pub fn new(session: &Session, mut flags: Flags) -> Claim {
        if session.asking {
            flags |= Flags::ASKING;
        }
        let runs_when_down = match flags.contains(Flags::PUBSUB) {
            true => session.settings.cluster_allow_pubsubshard_when_down,
            false => session.settings.cluster_allow_reads_when_down,
        };
        let accepts_replica =
            (session.readonly || flags.contains(Flags::PUBSUB)) && !flags.contains(Flags::WRITE);
        let (is_compound, parked_at) = (false, session.parked_at);
        let lacks_memory = memory::check(session, flags).is_err();
        Claim {
            flags,
            lacks_memory,
            runs_when_down,
            accepts_replica,
            is_compound,
            parked_at,
            entrance: session.entrance,
        }
    }

    pub fn compound(self) -> Claim {
        Claim { is_compound: true, ..self }
    }
}

/// `db` is the slot of the first of `keys`. When several errors apply, the order is Redis's.
pub fn check<'k>(
    db: &mut Db<'_>,
    keys: impl Iterator<Item = &'k [u8]> + Clone,
    claim: Claim,
) -> Result {
    check_place(db, keys.clone(), claim)?;
    if claim.lacks_memory {
        return Err(memory::OUT_OF_MEMORY);
    }
    let held = holds::check(db.store(), claim.flags);
    // The node has become a replica since the route was read: the next attempt is redirected.
    let is_demoted = db.store().holds().contains(Holds::REPLICA) && !claim.accepts_replica;
    let is_put_off = claim.flags.intersects(Flags::WRITE | Flags::MAY_WRITE)
        && (db.store().puts_off_write(db.slot()) || db.outruns_tap());
    let waits = (is_demoted || is_put_off) && !claim.flags.contains(Flags::UNDER_WAY);
    if waits { Err(Error::Busy) } else { held.and_then(|()| check_leases(db, keys, claim)) }
}

/// Gets back the keys that it may write, and fetches the copies that it reads.
fn check_leases<'k>(
    db: &mut Db<'_>,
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
        && !flags.contains(Flags::UNDER_WAY);
    if recalls {
        if keys.clone().filter(|key| !db.recall(key)).count() > 0 {
            return Err(Error::Busy);
        }
        keys.for_each(|key| db.end_recall(key));
    }
    Ok(())
}

pub fn is_importing(db: &Db<'_>) -> bool {
    matches!(db.store().route(db.slot()), Route::Importing { .. })
}

pub fn check_place<'k>(
    db: &Db<'_>,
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
        if claim.flags.contains(Flags::WRITE) {
            return Err(Error::ClusterReadOnly);
        }
    }
    // Whether such a key ends up here or there is not known yet.
    if db.has_keys_in_flight() && keys.clone().any(|key| db.is_in_flight(key)) {
        return Err(Error::Busy);
    }
    if db.is_paused() {
        return Err(Error::Busy);
    }
    // A shard channel stays with the slot's owner until the move is over.
    let are_keys = !claim.flags.contains(Flags::PUBSUB);
    // Any node can show a copy.
    let is_missing = |key| db.peek(key).is_none() && db.original_of(key).is_none();
    let any_missing = || are_keys && keys.clone().any(is_missing);
    match route {
        Route::Migrating { .. } | Route::Importing { .. }
            if claim.flags.contains(Flags::MOVES_KEYS) =>
        {
            Ok(())
        }
        Route::Migrating { to } if any_missing() => {
            let any_here = keys.clone().any(|key| db.peek(key).is_some());
            Err(if any_here {
                Error::TryAgain
            } else {
                Error::Ask(slot, to.seen_from(claim.entrance))
            })
        }
        Route::Importing { .. } if claim.flags.contains(Flags::ASKING) => {
            let first = keys.clone().next();
            let several = keys.clone().any(|key| Some(key) != first);
            if several && any_missing() { Err(Error::TryAgain) } else { Ok(()) }
        }
        Route::Withheld => Err(Error::Busy),
        Route::Replicated { .. } if claim.accepts_replica => Ok(()),
        Route::Importing { owner }
        | Route::Replicated { owner, .. }
        | Route::Elsewhere { owner } => Err(Error::Moved(slot, owner.seen_from(claim.entrance))),
        Route::Unassigned | Route::Owned | Route::Migrating { .. } => Ok(()),
    }
}
