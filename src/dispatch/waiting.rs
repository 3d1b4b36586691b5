//! What a request that cannot run yet waits on, for each [`WaitReason`].
//!
//! Most stand in one of the store's queues (`store/wait_queues.rs`), or in line for a permit. The
//! rest wait for something that time itself ends, such as a throttle or a lease, and sleep.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use super::Dispatcher;
use crate::clients::{Permit, Session, check_scratch_fits};
use crate::node::Node;
use crate::resp::{Result, WaitReason};
use crate::util::time::Moment;

/// The shortest sleep before a request that waits for time to pass is tried again.
const SHORTEST_SLEEP: Duration = Duration::from_micros(500);
/// The longest sleep before such a request is tried again.
const LONGEST_SLEEP: Duration = Duration::from_millis(50);
/// For this long, a request that waits for a lease is also tried again whenever any lease changes.
const EAGER_FOR: Duration = Duration::from_millis(10);

/// A wait that ends when a request should try again, with the permit that it has waited for, if
/// any. Others may queue behind it, so it must be awaited at once or dropped.
pub type Retry = Pin<Box<dyn Future<Output = Option<Permit>> + Send>>;

impl Dispatcher {
    /// Returns the wait of a request that is parked, or that is blocked and held up.
    pub fn retry(&self, session: &Session) -> Option<Retry> {
        let node = &self.node;
        let (reason, since) = session.wait.held_up()?;
        Some(match reason {
            _ if reason.is_for_permit() => {
                let permit = node.slow_pool.acquire(
                    reason,
                    session.client.worker,
                    budget_now(node, session),
                );
                Box::pin(async { Some(permit.await) })
            }
            WaitReason::WriteThrottle
            | WaitReason::Eviction
            | WaitReason::Bus
            | WaitReason::CopyLease
            | WaitReason::CopyRecall => Box::pin(sleep(node.clone(), reason, since)),
            _ => {
                let place =
                    node.store.waits.join(reason, session.request.ticket, session.request.tried_at);
                Box::pin(async {
                    place.await;
                    None
                })
            }
        })
    }
}

/// Sleeps for a quarter of the wait so far. That lengthens the wait by at most as much, and costs
/// little however many requests sleep.
async fn sleep(node: Arc<Node>, reason: WaitReason, since: Moment) -> Option<Permit> {
    let waited = Moment::now() - since;
    let awaits_lease = matches!(reason, WaitReason::CopyLease | WaitReason::CopyRecall);
    tokio::select! {
        () = tokio::time::sleep((waited / 4).clamp(SHORTEST_SLEEP, LONGEST_SLEEP)) => {}
        // A lease is usually granted or given back sooner than any timer fires.
        () = node.store.copies.changed.notified(), if awaits_lease && waited < EAGER_FOR => {}
    }
    None
}

/// Returns a permit to run a slow command with `scratch_bytes`, or fails with `Error::Wait`.
pub(super) fn reserve_scratch(
    node: &Node,
    session: &mut Session,
    scratch_bytes: usize,
) -> Result<Permit> {
    check_scratch_fits(scratch_bytes, session.settings.scratch_budget())?;
    let granted = session.request.permit.take_if(|permit| permit.covers(scratch_bytes));
    match granted {
        Some(permit) => Ok(permit),
        None => try_acquire(node, session, WaitReason::SlowPool { scratch_bytes }),
    }
}

/// Returns a permit to hand the worker to a spare thread, or fails with `Error::Wait`.
pub(super) fn reserve_spare_thread(node: &Node, session: &mut Session) -> Result<Permit> {
    let granted = session.request.permit.take_if(|permit| permit.reason == WaitReason::SpareThread);
    match granted {
        Some(permit) => Ok(permit),
        None => try_acquire(node, session, WaitReason::SpareThread),
    }
}

fn try_acquire(node: &Node, session: &Session, reason: WaitReason) -> Result<Permit> {
    node.slow_pool.try_acquire(reason, session.client.worker, budget_now(node, session))
}

/// Returns the scratch memory that slow commands may have together. It is less while clients leave
/// too many replies unread, or the system has little memory left.
fn budget_now(node: &Node, session: &Session) -> usize {
    let budget = session.settings.scratch_budget();
    if node.clients.are_over_reply_limit(&session.settings) || node.eviction.is_short_of_memory() {
        return budget / 4;
    }
    budget
}
