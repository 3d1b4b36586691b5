//! Records each call of a command: in the command statistics, the traffic samples, the command logs
//! and MONITOR.
//!
//! A call costs one reading of the processor's cycle counter, since its end is the next call's
//! start. It writes to no memory that another thread uses, unless it is slow or a monitor is
//! connected.

use crate::clients::Session;
use crate::node::Node;
use crate::observe::Call;
use crate::resp::{Error, Flags, Reply, Result};
use crate::util::time::Ticks;

/// After a call that took longer than this, the clock is read again. The batch's reading would be
/// too old to compute TTLs from.
const STALE_CLOCK_NANOS: u64 = 1_000_000;

/// The cycle counter and the size of the output when a call began.
#[derive(Clone, Copy)]
pub struct CallStart {
    ticks: Ticks,
    reply_bytes: u64,
}

impl CallStart {
    #[inline]
    pub fn now(session: &Session, reply: &Reply) -> CallStart {
        CallStart { ticks: session.request.ticks, reply_bytes: reply.bytes_written() }
    }
}

/// Records a call that has ended. Its slots must still be locked, so that monitors see the commands
/// of each slot in their true order.
#[inline]
pub fn count(
    node: &Node,
    session: &mut Session,
    call: Call<'_>,
    start: CallStart,
    reply: &Reply,
    result: &Result,
) {
    measure(node, session, call, start, reply, result);
    show_to_monitors(node, session, call, result);
}

/// Does the part of `count` that needs the call's slots to be locked.
#[inline]
pub fn show_to_monitors(node: &Node, session: &Session, call: Call<'_>, result: &Result) {
    if node.monitors.any() && !call.command.flags.contains(Flags::SKIP_MONITOR) && has_run(result) {
        node.monitors.show(call, session);
    }
}

/// Returns whether a call has run, and so was neither put off nor sent elsewhere.
#[inline]
fn has_run(result: &Result) -> bool {
    match result {
        Ok(()) => true,
        Err(Error::Wait(_) | Error::Slow(_)) => false,
        Err(error) => !error.is_about_routing(),
    }
}

/// Does the rest of `count`.
#[inline]
pub fn measure(
    node: &Node,
    session: &mut Session,
    call: Call<'_>,
    start: CallStart,
    reply: &Reply,
    result: &Result,
) {
    session.request.ticks = Ticks::now();
    if !has_run(result) {
        if result.as_ref().is_err_and(Error::is_about_routing) {
            session.stats.calls.reject(call.command);
        }
        return;
    }
    if call.command.flags.contains(Flags::WRITE) && !node.store.other_writes.has_any() {
        record_other_write(node, session, call, result);
    }
    let nanos = session.request.ticks.nanos_since(start.ticks);
    session.request.turn_nanos += nanos;
    let reply_bytes = reply.bytes_written().wrapping_sub(start.reply_bytes);
    if session.settings.skew_tracking
        && let Some(sampling) = &mut session.stats.sampling
    {
        let database = session.modes.database;
        sampling.offer(&call, database, nanos, reply_bytes, session.request.in_script);
    }
    // A call that has blocked is counted when its wait ends.
    if session.wait.blocked().is_none() {
        session.stats.calls.count(call.command, nanos, result.is_err(), &session.settings);
        let sender = || session.client.as_logged_caller();
        node.stats.log_if_slow(call, nanos, &session.settings, sender);
        // Nothing of a script's command crosses the network.
        if !session.request.in_script {
            node.stats.log_if_large(call, reply_bytes, &session.settings, sender);
        }
        if nanos > STALE_CLOCK_NANOS {
            session.refresh();
        }
    }
}

/// Records a write if it is an application's, and so belongs to no import, replay or slot move.
#[cold]
fn record_other_write(node: &Node, session: &Session, call: Call<'_>, result: &Result) {
    let is_move = call.command.flags.intersects(Flags::MOVES_KEYS | Flags::ASKING);
    if session.is_replaying || session.is_import_source() || is_move || result.is_err() {
        return;
    }
    if call.command.keys(call.args).next().is_some() {
        node.store.other_writes.record();
    }
}
