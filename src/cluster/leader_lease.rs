//! The leader lease: the time for which a primary is sure not to be replaced. It bounds the leases
//! that the primary grants on copies of hot keys.
//!
//! Being reachable is no guide to that: a voter may answer a primary and still vote against it, on
//! older news of a failure. So a primary that grants leases sets a flag in its PINGs, and a voter
//! sets it in its PONG to *promise* that it will vote for none of that primary's replicas for a
//! second. Promises from a majority leave no majority to elect one. Forced votes ignore them.
//!
//! A voter that has voted for a replica promises nothing until it knows that the replica lost.
//! Promises and leases are not saved. A node saves only that it has ever given any, and then waits
//! after each restart for its own to run out.

use std::time::Duration;

use super::message::Header;
use super::names::NodeId;
use super::node::{ClusterNode, Health};
use super::{Cluster, Revision};
use crate::store::lease::{MAX_LEASE_TERM, allow_for_drift};
use crate::util::time::UnixMillis;

/// How long a promise binds the voter.
const PROMISE_DURATION: Duration = Duration::from_secs(1);
const RENEWAL_INTERVAL: Duration = Duration::from_millis(300);
/// How long promises keep being renewed after the last request for a lease on a copy.
const RENEWAL_LINGER: Duration = Duration::from_secs(10);

/// This node's own part of the leader lease. The promises are kept with each peer.
#[derive(Default)]
pub(super) struct LeaderLease {
    /// Until this time, our PINGs ask for promises.
    wanted_until: UnixMillis,
    /// When this node started, if it may have given leases or promises before that.
    restarted_at: UnixMillis,
    flag: LeaseFlag,
}

/// Whether `nodes.conf` says `leases yes`, which means that this node has given leases or promises.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum LeaseFlag {
    #[default]
    Absent,
    /// It will once this revision is written.
    Due(Revision),
    OnDisk,
}

/// The promises between this node and one peer.
#[derive(Default)]
pub(super) struct Promises {
    /// When we sent the last PING that it answered with a promise.
    received_at: UnixMillis,
    /// When we last gave it a promise.
    given_at: UnixMillis,
    /// When we voted for it, if it may yet turn out to have won.
    pub voted_for_at: Option<UnixMillis>,
}

impl Cluster {
    /// Returns for how much longer no election can replace this node. Calling it also makes the
    /// node gather promises for a while.
    pub fn remaining_leader_lease(&mut self, now: UnixMillis) -> Duration {
        let was_wanted = self.wants_promises();
        self.leader_lease.wanted_until = now + RENEWAL_LINGER;
        if !was_wanted {
            self.save_lease_flag();
            self.send_due_pings();
        }
        let is_serving = !self.me().is_replica() && self.is_up() && self.write_pause.is_none();
        if !is_serving || self.leader_lease.flag != LeaseFlag::OnDisk {
            return Duration::ZERO;
        }
        let remaining = |voter: &ClusterNode| {
            if voter.id != self.my_id {
                voter.promises.received_at + allow_for_drift(PROMISE_DURATION) - now
            } else if self.has_open_vote_against(self.my_id) {
                Duration::ZERO
            } else {
                PROMISE_DURATION
            }
        };
        // The lease lasts for as long as a majority of the promises do.
        let mut spans: Vec<_> = self.voters().map(remaining).collect();
        spans.sort_unstable();
        spans.into_iter().nth_back(self.quorum() - 1).unwrap_or_default()
    }

    /// Returns whether enough voters run a server that can promise.
    pub fn can_have_leader_lease(&self) -> bool {
        self.voters().filter(|node| self.serves_copies(node)).count() >= self.quorum()
    }

    /// Returns whether the node serves copies of hot keys, as only Evenkeel does.
    pub fn serves_copies(&self, node: &ClusterNode) -> bool {
        node.serves_copies || node.id == self.my_id
    }

    pub(super) fn uses_leases(&self) -> bool {
        self.leader_lease.flag != LeaseFlag::Absent
    }

    fn save_lease_flag(&mut self) {
        if !self.uses_leases() {
            self.request_save();
            self.leader_lease.flag = LeaseFlag::Due(self.revision);
        }
    }

    /// Records that the flag is on disk. By the next tick, the driver has written what it was
    /// given.
    pub(super) fn confirm_lease_flag_saved(&mut self) {
        if let LeaseFlag::Due(revision) = self.leader_lease.flag
            && revision <= self.saved_revision
        {
            self.leader_lease.flag = LeaseFlag::OnDisk;
        }
    }

    /// Restarts the waits for any promise, lease or vote that this node may have given before it
    /// restarted.
    pub(super) fn resume_leader_lease(&mut self, used_leases: bool) {
        if used_leases {
            self.leader_lease.flag = LeaseFlag::OnDisk;
            self.leader_lease.restarted_at = self.now;
        }
        for node in self.nodes.values_mut() {
            if node.promises.voted_for_at.is_some() {
                node.promises.voted_for_at = Some(self.now);
            }
        }
    }

    /// Returns whether leases from before a restart may still be running.
    pub(super) fn may_have_unexpired_leases(&self) -> bool {
        self.me().is_voter() && self.now <= self.leader_lease.restarted_at + MAX_LEASE_TERM
    }

    pub(super) fn wants_promises(&self) -> bool {
        self.now < self.leader_lease.wanted_until && !self.me().is_replica()
    }

    /// Returns whether a PING is due, to renew the node's promise or to learn how its election
    /// ended.
    pub(super) fn needs_lease_ping(&self, node: &ClusterNode) -> bool {
        let is_due = self.now - node.promises.received_at >= RENEWAL_INTERVAL;
        let needs_renewal =
            self.wants_promises() && node.is_voter() && node.serves_copies && is_due;
        needs_renewal || self.had_time_to_win(node, self.now)
    }

    /// Gives a promise, if this PING asks for one and we may. Returns whether it did.
    pub(super) fn give_promise_if_asked(&mut self, ping: &Header) -> bool {
        let is_working_primary =
            |node: &ClusterNode| node.health == Health::Up && !node.is_replica();
        let is_given = ping.promise_flag
            && self.nodes.get(&ping.sender).is_some_and(is_working_primary)
            && self.outranking_owner(&ping.claim).is_none()
            && !self.has_open_vote_against(ping.sender);
        if is_given {
            self.save_lease_flag();
            self.node_mut(ping.sender).promises.given_at = self.now;
        }
        is_given
    }

    /// Records what the answer to a PING sent at `asked_at` shows: a promise, or a lost election.
    pub(super) fn handle_promise(&mut self, pong: &Header, asked_at: UnixMillis) {
        if pong.promise_flag {
            self.node_mut(pong.sender).promises.received_at = asked_at;
        }
        if pong.primary.is_some() && self.had_time_to_win(&self.nodes[&pong.sender], asked_at) {
            self.node_mut(pong.sender).promises.voted_for_at = None;
            self.save_deferred = true;
        }
    }

    /// Returns whether a vote against the primary could break a promise.
    pub(super) fn has_promised(&self, primary: &ClusterNode) -> bool {
        let span = if primary.id == self.my_id { MAX_LEASE_TERM } else { PROMISE_DURATION };
        self.now <= primary.promises.given_at.max(self.leader_lease.restarted_at) + span
    }

    /// Returns whether we have voted for a replica of this primary that may yet have won.
    fn has_open_vote_against(&self, primary: NodeId) -> bool {
        self.replicas_of(primary).any(|replica| replica.promises.voted_for_at.is_some())
    }

    fn had_time_to_win(&self, replica: &ClusterNode, by: UnixMillis) -> bool {
        replica.promises.voted_for_at.is_some_and(|at| by - at > self.ballot_lifetime())
    }
}
