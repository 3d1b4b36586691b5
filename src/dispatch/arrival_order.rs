//! Decides which requests must let the other workers catch up first, because they depend on what
//! other connections have sent. [`crate::net::arrival`] has the mechanism.

use crate::clients::Session;
use crate::node::Node;
use crate::resp::{CommandSpec, Error, Flags, Result, WaitReason};
use crate::store::SlotGuard;

/// Fails with `Error::Wait` if the request must wait for other workers. That happens at most once
/// for each read from the socket, however many requests it brought.
pub fn catch_up(node: &Node, session: &mut Session) -> Result {
    if std::mem::replace(&mut session.request.has_caught_up, true) {
        return Ok(());
    }
    let worker = session.client.worker;
    let mut waits = Vec::from_iter(node.arrival_order.catch_up(worker));
    // A TLS connection reads out of turn, so it may also be ahead of others on its own worker.
    if session.transport.is_secure {
        waits.push(node.arrival_order.round_of(worker));
    }
    if waits.is_empty() {
        return Ok(());
    }
    for wait in waits {
        session.output.hold_until(wait);
    }
    Err(Error::Wait(WaitReason::OtherWorkers))
}

/// Catches up before a write that other clients may be waiting for, as with XREAD or keyspace
/// notifications, or that may fail their EXEC. A client that watches keys itself does not wait for
/// other watchers.
#[inline]
pub fn catch_up_before_write(
    node: &Node,
    session: &mut Session,
    command: &CommandSpec,
    db: &SlotGuard<'_>,
) -> Result {
    if !command.flags.contains(Flags::WRITE) {
        return Ok(());
    }
    let may_break_watch = db.has_watches() && session.multi.watched.is_empty();
    if command.flags.contains(Flags::ORDERED) || may_break_watch || node.store.notifies_writes() {
        return catch_up(node, session);
    }
    Ok(())
}
