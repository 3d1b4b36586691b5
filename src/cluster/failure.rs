//! Failure detection, and the cluster state (`ok` or `fail`) that follows from it.
//!
//! A node that stays silent for the node timeout is suspected (PFAIL). Suspicion spreads by gossip.
//! The first node to see that most voting primaries share it marks the node as failed (FAIL), and
//! tells all the others.

mod staleness;

use std::time::Duration;

use tracing::Level;

use self::staleness::Staleness;
use super::Cluster;
use super::message::Body;
use super::names::NodeId;
use super::node::{ClusterNode, Health};
use super::restart_guard::RestartGuard;
use crate::slot::Slot;
use crate::util::time::UnixMillis;

/// The longest that a restarted primary waits to hear whether its slots are still its own.
const RESTART_DELAY: Duration = Duration::from_secs(2);
/// The bounds on the same wait after a partition, which is otherwise the node timeout.
const MIN_REJOIN_DELAY: Duration = Duration::from_millis(500);
const MAX_REJOIN_DELAY: Duration = Duration::from_secs(5);
/// A gap between ticks above this means that the process itself was stalled.
const STALL_THRESHOLD: Duration = Duration::from_millis(300);

/// Whether this node may serve keys, and the waits that decide it.
#[derive(Default)]
pub(super) struct ClusterState {
    is_up: bool,
    /// After a restart, the cluster is down until this time, or until every peer has answered.
    restart_ends: UnixMillis,
    /// After this node was cut off from the majority, the cluster is down until this time.
    rejoin_ends: UnixMillis,
    staleness: Staleness,
}

impl Cluster {
    /// Returns whether this node may serve keys, which is `cluster_state:ok`.
    pub fn is_up(&self) -> bool {
        self.state.is_up
    }

    /// Starts the waits that follow a restart.
    pub(super) fn start_restart_waits(&mut self) {
        if !self.me().is_replica() {
            self.restart_guard = Some(RestartGuard::new(self.now));
        }
        if self.me().is_voter() {
            self.state.restart_ends = self.now + RESTART_DELAY;
        }
    }

    /// Recomputes the cluster state, and logs any change.
    pub(super) fn update_cluster_state(&mut self) {
        let obstacle = self.reason_cluster_is_down();
        if self.state.is_up != obstacle.is_none() {
            self.state.is_up = obstacle.is_none();
            match obstacle {
                None => self.log(Level::INFO, "Cluster state changed: ok".into()),
                Some(why) => self.log(Level::WARN, format!("Cluster state changed: fail ({why})")),
            }
        }
    }

    /// Returns the reason why the cluster is down, if it is. Also extends or ends the waits.
    fn reason_cluster_is_down(&mut self) -> Option<&'static str> {
        let is_reachable = |node: &&ClusterNode| {
            node.health == Health::Up
                || node.announced_own_failure && self.silence_of(node) <= self.config.node_timeout
        };
        let reachable = self.voters().filter(is_reachable).count();
        let working = self.voters().filter(|node| !node.has_failed());
        let is_covered = working.map(|node| node.slots.len()).sum::<usize>() == Slot::COUNT;
        if self.voters().next().is_none() {
            return Some("no slot has an owner");
        }
        if reachable < self.quorum() {
            let delay = self.config.node_timeout.clamp(MIN_REJOIN_DELAY, MAX_REJOIN_DELAY);
            self.state.rejoin_ends = self.now + delay;
            return Some("most primaries are out of reach");
        }
        if self.config.require_full_coverage && !is_covered {
            return Some("some slots have no working owner");
        }
        let is_unfound = |node: &ClusterNode| {
            node.health == Health::Up
                && self.has_unknown_address(node)
                && !node.is_address_confirmed
        };
        if self.voters().any(is_unfound) {
            return Some("some primaries have not been found yet");
        }
        if self.restart_guard.is_some() {
            return Some("this node may have less data than its replicas");
        }
        let has_answered = |node: &ClusterNode| node.pong_at != UnixMillis(0);
        if self.now < self.state.restart_ends && self.peers().all(has_answered) {
            self.state.restart_ends = self.now;
        }
        self.is_out_of_touch().then_some("waiting for news of the slots")
    }

    /// Returns whether we are cut off from most primaries, or have only just rejoined them or
    /// restarted.
    pub(super) fn is_out_of_touch(&self) -> bool {
        self.now < self.state.restart_ends.max(self.state.rejoin_ends)
    }

    /// Returns whether a replica may have replaced us, or be about to, without our knowing. A new
    /// epoch would then win our slots back from it, and undo the writes that it has taken.
    pub(super) fn may_be_replaced(&self) -> bool {
        let is_in_doubt =
            self.is_out_of_touch() || self.write_pause.is_some() || self.restart_guard.is_some();
        self.replicas_of(self.my_id).any(|replica| is_in_doubt || self.is_candidate(replica))
    }

    /// Returns the primaries that own slots.
    pub(super) fn voters(&self) -> impl Iterator<Item = &ClusterNode> {
        self.nodes.values().filter(|node| node.is_voter())
    }

    /// Returns the number of voters that make a majority.
    pub(super) fn quorum(&self) -> usize {
        self.voters().count() / 2 + 1
    }

    /// Extends every wait for a PONG by the time for which this process was stalled, since it could
    /// not have read an answer then.
    pub(super) fn discount_own_stall(&mut self, since_last_tick: Duration) {
        if since_last_tick > STALL_THRESHOLD {
            for since in self.nodes.values_mut().filter_map(|node| node.pong_awaited_since.as_mut())
            {
                *since = self.now.min(*since + (since_last_tick - Cluster::TICK));
            }
        }
    }

    /// Returns the time since the node last sent us anything.
    pub(super) fn silence_of(&self, node: &ClusterNode) -> Duration {
        node.heard_at.map_or(Duration::MAX, |at| self.now - at)
    }

    /// Marks as PFAIL the nodes that have timed out, and drops old failure reports.
    pub(super) fn suspect_silent_nodes(&mut self) {
        let now = self.now;
        let timeout = self.config.node_timeout;
        for node in self.nodes.values_mut() {
            node.failure_reports.retain(|_, at| (now - *at) / 2 <= timeout);
        }
        let is_silent = |node: &ClusterNode| {
            let is_overdue = node.pong_awaited_since.is_some_and(|since| now - since > timeout);
            is_overdue && self.silence_of(node) > timeout
        };
        for id in self.peers_where(|node| node.is_member() && is_silent(node)) {
            if self.nodes[&id].health == Health::Up {
                self.node_mut(id).health = Health::Suspected;
                self.log(Level::INFO, format!("Node {} does not answer", self.nodes[&id]));
                // A voter must spread its suspicion, and the node's replica its final offset.
                self.broadcast_pending |= self.me().is_voter() || self.me().primary() == Some(id);
            }
            self.declare_failure_if_agreed(id);
        }
    }

    /// Adds or withdraws the reporter's failure report about the node `id`.
    pub(super) fn handle_failure_report(
        &mut self,
        reporter: NodeId,
        id: NodeId,
        is_reachable: bool,
    ) {
        let now = self.now;
        if is_reachable {
            self.node_mut(id).failure_reports.remove(&reporter);
        } else if self.nodes[&reporter].is_voter() {
            self.node_mut(id).failure_reports.insert(reporter, now);
            self.declare_failure_if_agreed(id);
        }
    }

    /// Marks a suspected node as failed, and broadcasts FAIL, if a majority suspects it.
    fn declare_failure_if_agreed(&mut self, id: NodeId) {
        let node = &self.nodes[&id];
        let agrees = |voter: &&ClusterNode| {
            voter.id == self.my_id || node.failure_reports.contains_key(&voter.id)
        };
        if node.health != Health::Suspected {
            return;
        }
        if self.voters().filter(agrees).count() < self.quorum() {
            return;
        }
        self.log(Level::WARN, format!("Node {node} has failed: most primaries cannot reach it"));
        self.set_health(id, Health::Failed(self.now));
        self.broadcast(&Body::Fail(id));
    }

    /// Handles a FAIL message about the node `id`.
    pub(super) fn handle_fail(&mut self, sender: NodeId, id: NodeId) {
        let Some(node) = self.nodes.get(&id) else { return };
        if id == self.my_id {
            return self.handle_own_fail();
        }
        if node.is_member() && !node.has_failed() {
            self.log(Level::WARN, format!("Node {node} has failed, says {}", self.nodes[&sender]));
            self.set_health(id, Health::Failed(self.now));
        }
        if sender == id {
            self.node_mut(id).announced_own_failure = true;
        }
    }

    /// Handles the answer to our PING, which may clear the node's PFAIL or FAIL.
    pub(super) fn handle_pong(&mut self, id: NodeId) {
        let now = self.now;
        let timeout = self.config.node_timeout;
        let node = self.node_mut(id);
        node.pong_awaited_since = None;
        node.pong_at = now;
        let has_recovered = match node.health {
            Health::Up => false,
            Health::Suspected => true,
            // A primary stays failed for long enough that its replicas can finish an election.
            Health::Failed(since) => !node.is_voter() || (now - since) / 2 > timeout,
        };
        if let Some(link) = node.outbound {
            self.send_fail_to_failed_node(id, link);
            self.record_primary_offset(id, link);
        }
        if has_recovered {
            self.log(Level::INFO, format!("Node {} is reachable again", self.nodes[&id]));
            self.set_health(id, Health::Up);
        }
    }

    fn set_health(&mut self, id: NodeId, health: Health) {
        let node = self.node_mut(id);
        node.health = health;
        node.announced_own_failure = false;
        self.request_save();
    }
}
