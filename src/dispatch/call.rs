//! What each call of a command leaves behind: statistics, samples, the slow log, and lines for monitors.
//!
//! A call costs one reading of the processor's counter, as its end is the next one's start, and
//! writes to no memory that another thread uses unless it is slow or somebody monitors.

use crate::clients::Session;
use crate::node::Node;
use crate::observe::Call;
use crate::resp::{Error, Flags, Reply, Result};
use crate::util::time::Ticks;

/// After a call that took longer, the batch's reading of the clock is too old to set deadlines by.
const STALE_CLOCK_NANOS: u64 = 1_000_000;

/// The readings when a call began.
#[derive(Clone, Copy)]
pub struct Start {
    ticks: Ticks,
    reply_bytes: u64,
}

impl Start {
    #[inline]
    pub fn now(session: &Session, reply: &Reply) -> Start {
        Start { ticks: session.request.ticks, reply_bytes: reply.bytes_written() }
    }
}

/// Counts a call that has ended. This comes before its slots are unlocked, so that monitors see each
/// slot's true order.
#[inline]
pub fn count(
    node: &Node,
    session: &mut Session,
    call: Call<'_>,
    start: Start,
    reply: &Reply,
    result: &Result,
) {
    session.request.ticks = Ticks::now();
    match result {
        Err(Error::Wait(_)) => return,
        Err(error) if error.is_about_routing() => return session.stats.calls.reject(call.command),
        _ => {}
    }
    if node.monitors.any() && !call.command.flags.contains(Flags::SKIP_MONITOR) {
        node.monitors.show(call, session);
    }
    let nanos = session.request.ticks.nanos_since(start.ticks);
    if session.settings.skew_tracking
        && let Some(sampling) = &mut session.stats.sampling
    {
        let reply_bytes = reply.bytes_written().wrapping_sub(start.reply_bytes);
        sampling.offer(&call, nanos, reply_bytes, session.request.in_script);
    }
    // One that blocks is counted when its wait ends.
    if session.wait.blocked().is_none() {
        session.stats.calls.count(call.command, nanos, result.is_err(), &session.settings);
        node.stats.log_if_slow(call, nanos, &session.settings, || session.client.as_slow_caller());
        if nanos > STALE_CLOCK_NANOS {
            session.refresh();
        }
    }
}
