//! Decides, under a slot's lock, whether a request may run here now, or which redirection or error
//! it gets.

use std::sync::atomic::Ordering::Relaxed;

use super::{admission, copies, node_state};
use crate::clients::Session;
use crate::eviction::OUT_OF_MEMORY;
use crate::net::{Endpoints, Transport};
use crate::resp::{CommandSpec, Error, Flags, Result, WaitReason};
use crate::slot::Slot;
use crate::store::{InDoubtKeys, NodeState, Route, SlotGuard};
use crate::util::time::Moment;

/// What decides where a request may run, besides its keys.
#[derive(Clone, Copy)]
pub struct RouteContext {
    /// The command's flags, with `ASKING` added if the client has sent that.
    flags: Flags,
    /// The command that the client sent, which is EXEC or EVAL for those that it runs.
    request: Option<&'static CommandSpec>,
    /// Whether the request gets the OOM error if it is not redirected.
    lacks_memory: bool,
    /// Whether it may run while the cluster is down, as by `cluster-allow-reads-when-down`.
    runs_when_down: bool,
    /// Whether it may even write then.
    writes_when_down: bool,
    /// Whether a replica may serve it, as after READONLY.
    accepts_replica: bool,
    /// Whether it is a whole transaction or script. Each of its commands is checked later for what
    /// it does to a copy.
    is_transaction_or_script: bool,
    /// Whether it is a blocked request that is being served. It has its turn in the key's queue,
    /// and the write throttle has been applied to the key's writer instead.
    is_blocked: bool,
    /// When it first had to wait for a lease on a copy.
    lease_wait_since: Option<Moment>,
    /// The kind of the client's connection, which decides the address in a redirection.
    pub transport: Transport,
}

impl RouteContext {
    /// Returns the context for a request of `session`. For a transaction, `flags` are those of all
    /// its commands.
    pub fn new(session: &Session, mut flags: Flags) -> RouteContext {
        if session.modes.asking {
            flags |= Flags::ASKING;
        }
        let runs_when_down = if flags.contains(Flags::PUBSUB) {
            session.settings.cluster_allow_pubsubshard_when_down
        } else {
            session.settings.cluster_allow_reads_when_down
        };
        let accepts_replica = (session.modes.readonly || flags.contains(Flags::PUBSUB))
            && !flags.contains(Flags::WRITE);
        RouteContext {
            flags,
            request: session.request.command,
            lacks_memory: admission::check_memory(session, flags).is_err(),
            runs_when_down,
            writes_when_down: false,
            accepts_replica,
            is_transaction_or_script: false,
            is_blocked: false,
            lease_wait_since: session.wait.parked_since(WaitReason::CopyLease),
            transport: session.transport,
        }
    }

    pub fn for_transaction_or_script(self) -> RouteContext {
        RouteContext { is_transaction_or_script: true, ..self }
    }

    /// Adapts the context to a command that a script calls. A script that has written runs to its
    /// end, even if the cluster has gone down meanwhile.
    pub fn for_script_command(self, has_written: bool) -> RouteContext {
        let runs_when_down = self.runs_when_down || has_written;
        RouteContext { runs_when_down, writes_when_down: has_written, ..self }
    }

    pub fn for_blocked_request(self) -> RouteContext {
        RouteContext { is_blocked: true, ..self }
    }
}

/// Checks that a request may run here now. `db` is the slot of the first of `keys`. When several
/// errors apply, it returns the one that Redis would.
pub fn check<'k>(
    db: &mut SlotGuard<'_>,
    keys: impl Iterator<Item = &'k [u8]> + Clone,
    routing: RouteContext,
) -> Result {
    check_redirection(db, keys.clone(), routing)?;
    if routing.lacks_memory {
        return Err(OUT_OF_MEMORY);
    }

    if !routing.flags.contains(Flags::IN_SCRIPT)
        && let Some(reason) = reason_to_wait(db, keys.clone(), routing)
    {
        return Err(Error::Wait(reason));
    }
    node_state::check(db.store(), routing.flags)?;
    check_leases(db, keys, routing)
}

/// Returns why a request must wait a moment although its keys are served here, if it must.
fn reason_to_wait<'k>(
    db: &SlotGuard<'_>,
    mut keys: impl Iterator<Item = &'k [u8]>,
    routing: RouteContext,
) -> Option<WaitReason> {
    // The node has become a replica since the route was read: the next attempt is redirected.
    if db.store().state().contains(NodeState::REPLICA) && !routing.accepts_replica {
        return Some(WaitReason::RoleChange);
    }
    if routing.is_blocked {
        return None;
    }
    if routing.is_transaction_or_script && db.is_draining() {
        return Some(WaitReason::SlotMove(db.slot()));
    }
    let may_write = routing.flags.intersects(Flags::WRITE | Flags::MAY_WRITE);
    if may_write
        && (db.store().throttles_write(db.slot()) || db.outruns_migration_buffer(routing.request))
    {
        return Some(WaitReason::WriteThrottle);
    }
    if routing.flags.contains(Flags::BLOCKING) && keys.any(|key| db.is_held_up(key)) {
        return Some(WaitReason::EarlierWaiter(db.slot()));
    }
    None
}

/// Loads the copies that the request reads, and recalls the leases on the keys that it may write.
fn check_leases<'k>(
    db: &mut SlotGuard<'_>,
    keys: impl Iterator<Item = &'k [u8]> + Clone,
    RouteContext { flags, is_transaction_or_script, lease_wait_since, .. }: RouteContext,
) -> Result {
    if !flags.contains(Flags::PUBSUB) {
        if is_transaction_or_script || flags.contains(Flags::READONLY) {
            copies::load(db, keys.clone(), lease_wait_since)?;
        } else if !flags.contains(Flags::ASKING | Flags::WRITE) || !is_importing(db) {
            // A write with ASKING to an importing slot is exempt, so that a real key that is named
            // like a copy can be moved here.
            copies::refuse_changes(db, keys.clone())?;
        }
    }
    let may_write = flags.contains(Flags::WRITE)
        || (is_transaction_or_script && flags.contains(Flags::MAY_WRITE));
    if db.has_leases() && may_write && !flags.contains(Flags::IN_SCRIPT) {
        // Every key is recalled before the request waits, so that the recalls overlap.
        let mut have_all_ended = true;
        for key in keys.clone() {
            have_all_ended &= db.recall(key);
        }
        if !have_all_ended {
            return Err(Error::Wait(WaitReason::CopyRecall));
        }
        keys.for_each(|key| db.end_recall(key));
    }
    Ok(())
}

/// Returns whether this node is the target of a key-by-key move of the slot.
pub fn is_importing(db: &SlotGuard<'_>) -> bool {
    matches!(db.store().route(db.slot()), Route::Importing { .. })
}

/// Checks that this node serves the keys, as Redis's `getNodeByQuery` does. It fails with MOVED,
/// ASK, TRYAGAIN, CROSSSLOT or CLUSTERDOWN, or with `Error::Wait` while a move decides where they
/// are.
pub fn check_redirection<'k>(
    db: &SlotGuard<'_>,
    keys: impl Iterator<Item = &'k [u8]> + Clone,
    routing: RouteContext,
) -> Result {
    let store = db.store();
    let slot = db.slot();
    let route = if store.is_owned_and_up(slot) { Route::Owned } else { store.route(slot) };
    if route == Route::Unassigned {
        return Err(Error::SlotNotServed);
    }
    if keys.clone().skip(1).any(|key| Slot::of_key(key) != slot) {
        return Err(Error::CrossSlot);
    }
    if !store.is_cluster_up() {
        if !routing.runs_when_down {
            return Err(Error::ClusterDown);
        }
        if routing.flags.contains(Flags::WRITE) && !routing.writes_when_down {
            return Err(Error::ClusterReadOnly);
        }
    }
    // It is not known yet what becomes of such a key, or on which node MIGRATE leaves it.
    if db.has_locked_keys() && keys.clone().any(|key| db.is_locked(key)) {
        return Err(Error::Wait(WaitReason::Keys(slot)));
    }
    if db.is_paused() {
        return Err(Error::Wait(WaitReason::SlotMove(slot)));
    }
    // A shard channel stays with the slot's owner until the move is over, and a script judges the
    // keys of its commands by itself.
    let checks_keys = !routing.flags.intersects(Flags::PUBSUB | Flags::IN_SCRIPT);
    if checks_keys && matches!(route, Route::Migrating { .. }) {
        keys.clone().try_for_each(|key| check_doubt(db, key, routing.flags))?;
    }
    // Any node can serve a copy, so a copy is never missing.
    let is_missing = |key| db.peek(key).is_none() && db.original_of(key).is_none();
    let any_missing = || checks_keys && keys.clone().any(is_missing);
    // If only some of the keys have left, neither node can serve the request.
    let ask = |target: &Endpoints| {
        if keys.clone().any(|key| db.peek(key).is_some()) {
            return Error::TryAgain;
        }
        Error::Ask(slot, target.seen_from(routing.transport))
    };
    // Before its first sync a replica would say that no key exists.
    let lacks_keys =
        store.state().contains(NodeState::UNSYNCED) && !routing.flags.contains(Flags::PUBSUB);
    match route {
        Route::Migrating { .. } | Route::Importing { .. }
            if routing.flags.contains(Flags::MOVES_KEYS) =>
        {
            Ok(())
        }
        Route::Migrating { to } if any_missing() => Err(ask(&to)),
        Route::Importing { .. } if routing.flags.contains(Flags::ASKING) => {
            let first = keys.clone().next();
            let several = keys.clone().any(|key| Some(key) != first);
            if several && any_missing() { Err(Error::TryAgain) } else { Ok(()) }
        }
        Route::Withheld => Err(Error::Wait(WaitReason::SlotMove(slot))),
        Route::Replicated { migrating_to, .. } if routing.accepts_replica && !lacks_keys => {
            match migrating_to {
                Some(to) if any_missing() => Err(ask(&to)),
                _ => Ok(()),
            }
        }
        Route::Importing { owner }
        | Route::Replicated { owner, .. }
        | Route::Elsewhere { owner } => Err(Error::Moved(slot, owner.seen_from(routing.transport))),
        Route::Unassigned | Route::Owned | Route::Migrating { .. } => Ok(()),
    }
}

/// Fails if the key is in doubt, which means that the target of a move may have a stale copy of it.
/// Until that is settled the key may be read here, but nothing changes it, and nobody is redirected
/// for it.
pub fn check_doubt(db: &SlotGuard<'_>, key: &[u8], flags: Flags) -> Result {
    let is_here = db.peek(key).is_some();
    if is_here && !flags.intersects(Flags::WRITE | Flags::MAY_WRITE) {
        return Ok(());
    }
    match db.store().open_slots.in_doubt.find_key(db.slot(), key, is_here) {
        Some(doubt) => Err(refusal_for(&doubt)),
        None => Ok(()),
    }
}

/// Returns the error for a request that needs a key in doubt. The request waits at first, and gets
/// TRYAGAIN once the target is overdue.
pub fn refusal_for(doubt: &InDoubtKeys) -> Error {
    if !doubt.is_overdue.load(Relaxed) {
        return Error::Wait(WaitReason::SlotMove(doubt.slot));
    }
    Error::coded(
        "TRYAGAIN",
        "Keys may have reached the slot's target, which has not answered since",
    )
}
