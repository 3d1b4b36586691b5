//! Makes the node what the cluster says it is, a primary or a replica.
//!
//! At the instant of a change, the cluster sets the node state that stops writes. This thread then
//! waits for the writes that were under way, switches the feed between propagating the node's own
//! writes and relaying a primary's, and lets a new primary write.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::role_state::RoleState;
use super::{Replication, replica};
use crate::clients::NewExecutor;
use crate::cluster::{DataState, DesiredRole};
use crate::resp::cmd;
use crate::slot::Slot;
use crate::store::{NodeState, ReplId};
use crate::util::time::UnixMillis;

/// How often a changing offset is reported to the cluster.
const REPORT_INTERVAL: Duration = Duration::from_millis(10);
/// How often the replicas are checked for lag, and for a PING being due.
const REPLICA_CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// Carries out the node's role for as long as it runs. It starts once the files are loaded, and
/// `data` says what they held.
pub async fn run_role(replication: &Replication, data: DataState, new_executor: NewExecutor<'_>) {
    let role = RoleState::new(replication, data, new_executor);
    tokio::select! {
        biased;
        never = follow_desired_role(&role) => match never {},
        never = report_offsets(&role) => match never {},
        never = ping_replicas(replication) => match never {},
    }
}

/// Acts on each role that the cluster publishes. On a replica, this also runs the link.
async fn follow_desired_role(role: &RoleState<'_>) -> Infallible {
    let mut desired_roles = role.replication.cluster.desired_role();
    let mut was_primary = false;
    loop {
        let desired = desired_roles.borrow_and_update().clone();
        let is_promoted = !was_primary && desired.primary.is_none();
        enter_data_generation(role, desired.data_generation, is_promoted);
        let Some(primary) = &desired.primary else {
            act_as_primary(role, &desired, was_primary);
            was_primary = true;
            _ = desired_roles.changed().await;
            continue;
        };
        become_replica(role, was_primary);
        was_primary = false;
        tokio::select! {
            biased;
            () = wait_for_other_primary(&mut desired_roles, &desired) => {}
            never = replica::follow(role, primary) => return never,
        }
        role.set_link_down(false);
        role.set_link_error(None);
    }
}

/// Gives up the replid and the offset, and reports having no data, if the cluster has started a new
/// generation of data. It does that when the node joins another shard or is reset.
fn enter_data_generation(role: &RoleState<'_>, generation: u64, is_promoted: bool) {
    if generation == role.data_generation() {
        return;
    }
    let store = &role.replication.store;
    store.wait_for_writers();
    store.feed.restart_at(None);
    // A full sync may have ended after CLUSTER RESET dropped the keys.
    if is_promoted {
        for slot in Slot::all() {
            store.discard_keys(slot);
        }
        store.propagate_all_discards();
    }
    role.synced_with.set(None);
    role.loaded_offset.set(None);
    role.report(|status| {
        status.data = DataState::Empty;
        status.data_generation = generation;
    });
}

/// Makes the node a primary if it was not one, and stops or resumes its writes as `desired` says.
fn act_as_primary(role: &RoleState<'_>, desired: &DesiredRole, was_primary: bool) {
    let replication = role.replication;
    let store = &replication.store;
    if !was_primary {
        // Other nodes may have later writes under the old replid, so this node's need a new one.
        store.feed.shift_replid(ReplId::random());
        store.feed.set_relaying(false);
        replication.forget_getack();
        role.synced_with.set(None);
    }
    if desired.may_feed_replicas {
        role.loaded_offset.set(None);
    }
    // A restarted node that may yet step down must change nothing, or expiry alone could put its
    // files ahead of its replicas.
    replication.cluster.change(|machine| {
        let may_not_write = machine.me().is_replica() || !desired.may_feed_replicas;
        store.set_state(NodeState::FOLLOWING, may_not_write)
    });
    replication.cluster.discard_stray_keys();
    if desired.may_feed_replicas {
        store.give_up_peer_imports();
    }
    replication.update_node_state();
    if desired.stop_writes {
        store.wait_for_writers();
        store.recall_all_leases();
    }
    role.report(|status| status.writes_stopped = desired.stop_writes);
}

/// Prepares the node to follow a primary.
fn become_replica(role: &RoleState<'_>, was_primary: bool) {
    let store = &role.replication.store;
    if was_primary {
        store.wait_for_writers();
        role.replication.link.lock().down_since = Some(Instant::now());
    }
    store.feed.set_relaying(true);
    role.replication.update_node_state();
    // The data of a primary that restarted and never served is as old as its files.
    let has_served = role.loaded_offset.take().is_none();
    role.report(|status| {
        status.writes_stopped = false;
        if was_primary && has_served && store.feed.position().is_some() {
            status.data = DataState::LinkDown(UnixMillis::steady());
        }
    });
}

/// Waits until the node is to follow another primary or none, or its data's generation changes.
async fn wait_for_other_primary(
    desired_roles: &mut watch::Receiver<DesiredRole>,
    old: &DesiredRole,
) {
    let differs = |new: &DesiredRole| {
        new.primary != old.primary || new.data_generation != old.data_generation
    };
    _ = desired_roles.wait_for(differs).await;
}

/// Keeps the cluster informed of the replication offset.
async fn report_offsets(role: &RoleState<'_>) -> Infallible {
    let mut feed_changes = role.replication.store.feed.subscribe();
    loop {
        _ = feed_changes.changed().await;
        role.report(|_| {});
        tokio::time::sleep(REPORT_INTERVAL).await;
    }
}

/// Sends the replicas a PING every `repl-ping-replica-period`, and notices when too few of them are
/// left for `min-replicas-to-write`.
async fn ping_replicas(replication: &Replication) -> Infallible {
    let mut last_ping = Instant::now();
    loop {
        tokio::time::sleep(REPLICA_CHECK_INTERVAL).await;
        replication.update_node_state();
        let period = replication.settings.borrow().repl_ping_replica_period;
        let has_replicas = !replication.replicas.borrow().is_empty();
        let is_due = has_replicas && last_ping.elapsed() >= period;
        let has_pinged = is_due && replication.store.tell_replicas(&cmd!["PING"]).is_some();
        if has_pinged || !has_replicas {
            last_ping = Instant::now();
        }
    }
}
