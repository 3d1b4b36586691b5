//! What `maxmemory` means for a request, and for the node between requests.

use std::time::{Duration, Instant};

use crate::command::error::{Error, Result};
use crate::command::server::Server;
use crate::command::session::Session;
use crate::command::spec::{Command, Flags, Handler};
use crate::latency::{Event, SPIKES};
use crate::store::{Limit, Room};
use crate::util::time::UnixMillis;
use crate::util::worker::{RETRY_PAUSE, block_in_place};

pub const OUT_OF_MEMORY: Error =
    Error::Held("OOM", "command not allowed when used memory > 'maxmemory'.");

/// How long a worker evicts before it steps aside, and the evictor before it rests.
const STINT: Duration = Duration::from_millis(1);
const REVIEW_INTERVAL: Duration = Duration::from_millis(100);

/// Evicts before a request takes any lock, and returns whether the node is out of memory even so.
pub fn make_room(server: &Server, session: &Session, command: &Command) -> Result<bool> {
    let (store, limit) = (&server.store, Limit::of(&session.settings));
    let only_reads =
        command.flags.contains(Flags::READONLY) && matches!(command.handler, Handler::Slot(_));
    if (only_reads && session.transaction.is_none()) || !store.needs_room(&limit) {
        return Ok(false);
    }
    match evict_for(server, session, &limit) {
        Room::Blocked if command.flags.contains(Flags::DENYOOM) => Err(Error::Busy),
        room => Ok(room == Room::Exhausted),
    }
}

/// Comes before any request of a tracking client, which as in Redis hears of the evictions first.
pub fn make_room_early(server: &Server, session: &Session) {
    let limit = Limit::of(&session.settings);
    if server.store.is_over(&limit) {
        evict_for(server, session, &limit);
    }
}

fn evict_for(server: &Server, session: &Session, limit: &Limit) -> Room {
    let patience = patience(session.settings.maxmemory_eviction_tenacity);
    match evict(server, limit, patience.min(STINT), session.now) {
        Room::Coming if patience > STINT => {
            block_in_place(|| evict(server, limit, patience - STINT, session.now))
        }
        room => room,
    }
}

/// For a request with `flags`.
pub fn check(session: &Session, flags: Flags) -> Result {
    if session.is_out_of_memory && flags.contains(Flags::DENYOOM) {
        return Err(OUT_OF_MEMORY);
    }
    Ok(())
}

/// Measures the overhead, and evicts what no request does: after the limit is lowered, while only
/// reads arrive, or during an import.
pub fn keep_to_limit(server: &Server) -> ! {
    let mut measured = Instant::now();
    loop {
        let settings = server.settings.borrow().clone();
        let limit = Limit::of(&settings);
        if settings.maxmemory != 0 && measured.elapsed() >= REVIEW_INTERVAL {
            server.measure_overhead();
            measured = Instant::now();
        }
        let room = evict(server, &limit, 4 * STINT, UnixMillis::now());
        server.store.feed.announce_commits();
        server.memory.excess.note(server.store.is_over(&limit));
        std::thread::sleep(if room == Room::Coming { RETRY_PAUSE } else { REVIEW_INTERVAL });
    }
}

fn evict(server: &Server, limit: &Limit, patience: Duration, now: UnixMillis) -> Room {
    SPIKES.time(Event::EvictionCycle, || server.store.make_room(limit, patience, now))
}

/// The scale is Redis's: half a millisecond at 10, and 15% more for each step above that.
fn patience(tenacity: u8) -> Duration {
    match tenacity {
        ..=10 => Duration::from_micros(50) * tenacity.into(),
        11..100 => Duration::from_micros(500).mul_f64(1.15f64.powi(i32::from(tenacity) - 10)),
        100.. => Duration::MAX,
    }
}
