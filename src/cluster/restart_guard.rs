//! Keeps a primary that restarts with less data than a replica from wiping that replica.
//!
//! It serves neither clients nor replicas until it has heard each replica's offset, or the replica
//! has timed out. If one is ahead, the primary announces its own failure, and votes for its
//! replacement. That takes only standard messages, so the replica may be Redis.

use std::time::Duration;

use tracing::Level;

use super::Cluster;
use super::desired_role::DataState;
use super::message::Body;
use super::node::ClusterNode;
use crate::util::time::UnixMillis;

/// How often the failure is announced again. Peers clear a failure when the node answers, and some
/// may have started late.
const ANNOUNCEMENT_INTERVAL: Duration = Duration::from_millis(500);
/// The wait for a replica that had failed before the restart.
const FAILED_REPLICA_WAIT: Duration = Duration::from_millis(500);
/// The least time that a primary with some data waits to be replaced.
const MIN_TIMEOUT: Duration = Duration::from_secs(5);

/// The wait of a restarted primary to learn whether a replica has more data.
pub(super) struct RestartGuard {
    started_at: UnixMillis,
    /// Since when only the replicas have kept us waiting.
    waiting_since: UnixMillis,
    /// When this node last broadcast a FAIL about itself.
    announced_at: Option<UnixMillis>,
}

impl RestartGuard {
    pub(super) fn new(now: UnixMillis) -> RestartGuard {
        RestartGuard { started_at: now, waiting_since: now, announced_at: None }
    }
}

impl Cluster {
    /// Returns whether this node has announced its own failure, and waits to be replaced.
    pub(super) fn awaits_replacement(&self) -> bool {
        self.restart_guard
            .as_ref()
            .is_some_and(|restart_guard| restart_guard.announced_at.is_some())
    }

    /// Drops the guard once this node may serve.
    pub(super) fn update_restart_guard(&mut self) {
        let Some(mut restart_guard) = self.restart_guard.take() else { return };
        if self.must_wait(&mut restart_guard) {
            self.restart_guard = Some(restart_guard);
        }
    }

    /// Returns whether this node must go on waiting, and announces its failure if a replica is
    /// ahead.
    fn must_wait(&mut self, restart_guard: &mut RestartGuard) -> bool {
        let now = self.now;
        let timeout = self.config.node_timeout;
        let data = self.data_status.data;
        let is_answering =
            |node: &&ClusterNode| node.id == self.my_id || self.silence_of(node) <= timeout;
        if data == DataState::Loading || self.voters().filter(is_answering).count() < self.quorum()
        {
            restart_guard.waiting_since = now;
        }
        match data {
            DataState::Loading => return true,
            DataState::Empty | DataState::Snapshot
                if self.me().is_voter() || self.is_importing() => {}
            _ => return false,
        }
        let is_alive = |node: &&ClusterNode| match node.heard_at {
            None if node.has_failed() => now - restart_guard.started_at <= FAILED_REPLICA_WAIT,
            heard_at => now - heard_at.unwrap_or(restart_guard.started_at) <= timeout,
        };
        let replicas = || self.replicas_of(self.my_id).filter(is_alive);
        // A replica that has data announces an offset of 1 instead of 0, so we do the same.
        let least_offset = if self.data_status.tracks_offset { 1 } else { 0 };
        let my_offset =
            if data == DataState::Empty { 0 } else { self.data_status.offset.max(least_offset) };
        let is_ahead = |node: &&ClusterNode| {
            node.replication_offset > my_offset && (data == DataState::Empty || !node.no_failover)
        };
        let best = replicas().filter(is_ahead).max_by_key(|node| node.replication_offset);
        if best.is_none() && replicas().all(|node| node.has_loaded) {
            return false;
        }
        // A replica that is loading its files will soon tell its offset, which may be greater.
        if replicas().any(|node| node.heard_at.is_some() && !node.has_loaded) {
            restart_guard.waiting_since = now;
        }
        // Peers hold a failure against a primary for this long in any case.
        let max_wait = timeout.saturating_mul(2).max(MIN_TIMEOUT);
        if data == DataState::Snapshot && now - restart_guard.waiting_since > max_wait {
            let text = "No replica has taken over, so this node serves what its files held";
            self.log(Level::WARN, text.into());
            return false;
        }
        let Some(best) = best else { return true };
        if restart_guard.announced_at.is_none() {
            let text = format!(
                "Replica {best} has data that this node lost in its restart, so this node waits to \
                 be replaced. If no election follows, send the replica CLUSTER FAILOVER TAKEOVER, \
                 or CLUSTER RESET to give up its data"
            );
            self.log(Level::WARN, text);
        }
        if restart_guard.announced_at.is_none_or(|at| now - at >= ANNOUNCEMENT_INTERVAL) {
            restart_guard.announced_at = Some(now);
            self.broadcast(&Body::Fail(self.my_id));
        }
        true
    }
}
