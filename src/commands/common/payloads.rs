//! Holds the payloads of RESTORE and FUNCTION RESTORE to `maxmemory`.

use crate::dispatch::NodeCtx;
use crate::store::{EvictionConfig, Reservation};

/// Reserves the memory that a payload is about to be decoded into, and returns whether it fits. It
/// may block. The command must have released its locks.
pub fn reserve_for_payload(ctx: &NodeCtx, reservation: &Reservation, bytes: u64) -> bool {
    let config = EvictionConfig::of(&ctx.session.settings);
    // The request itself takes room too. If that were found out only later, every key might be
    // evicted for a value that then does not fit. Measuring visits all clients, so it is left out
    // while there is room for both.
    if !ctx.node.store.has_room_for(bytes.saturating_mul(2), &config) {
        ctx.node.eviction.update_overhead();
    }
    if ctx.nested {
        // A transaction or a script keeps its locks, so it leaves the evicting to others.
        return reservation.try_grow(bytes, &config);
    }
    ctx.node.eviction.reserve(reservation, bytes)
}
