//! Grants a lease on a key to the node that holds a copy of it. The key is checked as for a read.

use std::sync::Arc;
use std::time::Duration;

use super::context::NodeCtx;
use super::node_state;
use super::route::{self, RouteContext};
use crate::resp::{Error, Flags, Result};
use crate::slot::Slot;
use crate::store::CopyHolder;
use crate::store::lease::{LeaseGrant, MAX_LEASE_TERM};
use crate::util::time::{Moment, UnixMillis};
use crate::value::Entry;

/// The answer to a request for a lease that was not denied.
pub enum LeaseOutcome {
    Granted(LeaseGrant, Entry),
    Missing,
    TooLarge,
}

/// Grants a lease on a key, if this node serves it and it takes at most `room_bytes`. The lease
/// outlasts neither the key's TTL nor this node's leader lease.
pub fn grant_lease(
    ctx: &mut NodeCtx,
    key: &[u8],
    holder: &Arc<CopyHolder>,
    room_bytes: usize,
    is_asking: bool,
) -> Result<LeaseOutcome> {
    let store = &ctx.node.store;
    let slot = Slot::of_key(key);
    // The lease's start is read before the clocks that limit it, so that it never ends too late.
    let began = Moment::now();
    let mut db = store.try_lock_for_keys(slot, UnixMillis::now())?;
    // This is read under the slot's lock, so that a handover either prevents this lease or finds
    // it.
    let leader_lease =
        ctx.node.cluster.change(|cluster| cluster.remaining_leader_lease(UnixMillis::steady()));
    ctx.session.modes.asking = is_asking;
    let routed = route::check_redirection(
        &db,
        [key].into_iter(),
        RouteContext::new(ctx.session, Flags::READONLY),
    );
    ctx.session.modes.asking = false;
    if leader_lease.is_zero() && matches!(routed, Ok(()) | Err(Error::Ask(..))) {
        let why = "The owner is handing over, or has not heard from most primaries";
        return Err(Error::coded("TRYAGAIN", why));
    }
    routed?;
    node_state::check(store, Flags::READONLY)?;
    // The reply must wait for the append-only file, and the command table does not declare its key.
    if ctx.session.settings.appendonly {
        ctx.session.writes.dependencies.slots.push(slot);
    }
    let entry = db.read(key).cloned();
    db.end_command();
    let Some(entry) = entry else { return Ok(LeaseOutcome::Missing) };
    if entry.memory_bytes() > room_bytes {
        return Ok(LeaseOutcome::TooLarge);
    }
    let ttl = entry.earliest_deadline().map_or(Duration::MAX, |deadline| deadline - db.now());
    // Whether an import ends here is not for this node alone to say.
    let term = if route::is_importing(&db) {
        Duration::ZERO
    } else {
        MAX_LEASE_TERM.min(leader_lease).min(ttl)
    };
    Ok(LeaseOutcome::Granted(db.grant_lease(key, holder, term, began), entry))
}
