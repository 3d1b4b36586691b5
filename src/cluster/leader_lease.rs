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
use crate::store::lease::{TERM, allow_for_drift};
use crate::util::time::UnixMillis;

/// How long a promise binds the voter.
const PROMISE: Duration = Duration::from_secs(1);
const RENEWAL_INTERVAL: Duration = Duration::from_millis(300);
/// How long promises keep being renewed after the last request for a lease on a copy.
const LINGER: Duration = Duration::from_secs(10);

/// This node's own part of the leader lease. The promises are kept with each peer.
#[derive(Default)]
pub(super) struct LeaderLease {
    /// Until this time, our PINGs ask for promises.
    wanted_until: UnixMillis,
    /// When this node started, if it may have given leases or promises before that.
    restarted_at: UnixMillis,
    mark: Mark,
}

/// Whether `nodes.conf` says `leases yes`, which means that this node has given leases or promises.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Mark {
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
    got_at: UnixMillis,
    /// When we last gave it a promise.
    given_at: UnixMillis,
    /// When we voted for it, if it may yet turn out to have won.
    pub backed_at: Option<UnixMillis>,
}

impl Cluster {
    /// Returns for how much longer no election can replace this node. Calling it also makes the
    /// node gather promises for a while.
    pub fn tenure(&mut self, now: UnixMillis) -> Duration {
        let was_wanted = self.wants_promises();
        self.tenure.wanted_until = now + LINGER;
        if !was_wanted {
            self.mark_leases();
            self.send_due_pings();
        }
        let is_serving = !self.me().is_replica() && self.is_up() && self.pause.is_none();
        if !is_serving || self.tenure.mark != Mark::OnDisk {
            return Duration::ZERO;
        }
        let remaining = |voter: &ClusterNode| {
            if voter.id != self.my_id {
                voter.promises.got_at + allow_for_drift(PROMISE) - now
            } else if self.has_open_vote_against(self.my_id) {
                Duration::ZERO
            } else {
                PROMISE
            }
        };
        // The lease lasts for as long as a majority of the promises do.
        let mut spans: Vec<_> = self.voters().map(remaining).collect();
        spans.sort_unstable();
        spans.into_iter().nth_back(self.quorum() - 1).unwrap_or_default()
    }

    /// Returns whether enough voters run a server that can promise.
    pub fn can_have_tenure(&self) -> bool {
        self.voters().filter(|node| self.keeps_copies(node)).count() >= self.quorum()
    }

    /// Returns whether the node serves copies of hot keys, as only Evenkeel does.
    pub fn keeps_copies(&self, node: &ClusterNode) -> bool {
        node.keeps_copies || node.id == self.my_id
    }

    pub(super) fn deals_in_leases(&self) -> bool {
        self.tenure.mark != Mark::Absent
    }

    fn mark_leases(&mut self) {
        if !self.deals_in_leases() {
            self.request_save();
            self.tenure.mark = Mark::Due(self.revision);
        }
    }

    /// Records that the flag is on disk. By the next tick, the driver has written what it was
    /// given.
    pub(super) fn confirm_mark(&mut self) {
        if matches!(self.tenure.mark, Mark::Due(revision) if revision <= self.saved_revision) {
            self.tenure.mark = Mark::OnDisk;
        }
    }

    /// Restarts the waits for any promise, lease or vote that this node may have given before it
    /// restarted.
    pub(super) fn resume_tenure(&mut self, is_marked: bool) {
        if is_marked {
            self.tenure.mark = Mark::OnDisk;
            self.tenure.restarted_at = self.now;
        }
        for node in self.nodes.values_mut() {
            if node.promises.backed_at.is_some() {
                node.promises.backed_at = Some(self.now);
            }
        }
    }

    /// Returns whether leases from before a restart may still be running.
    pub(super) fn may_have_lent(&self) -> bool {
        self.me().has_vote() && self.now <= self.tenure.restarted_at + TERM
    }

    pub(super) fn wants_promises(&self) -> bool {
        self.now < self.tenure.wanted_until && !self.me().is_replica()
    }

    /// Returns whether a PING is due, to renew the node's promise or to learn how its election
    /// ended.
    pub(super) fn has_question_for(&self, node: &ClusterNode) -> bool {
        let is_due = self.now - node.promises.got_at >= RENEWAL_INTERVAL;
        let needs_renewal = self.wants_promises() && node.has_vote() && node.keeps_copies && is_due;
        needs_renewal || self.had_time_to_win(node, self.now)
    }

    /// Gives a promise, if this PING asks for one and we may. Returns whether it did.
    pub(super) fn promise(&mut self, ping: &Header) -> bool {
        let is_sound = |node: &ClusterNode| node.health == Health::Up && !node.is_replica();
        let is_given = ping.is_about_promise
            && self.nodes.get(&ping.sender).is_some_and(is_sound)
            && self.outranking_owner(&ping.claim).is_none()
            && !self.has_open_vote_against(ping.sender);
        if is_given {
            self.mark_leases();
            self.node_mut(ping.sender).promises.given_at = self.now;
        }
        is_given
    }

    /// Records what the answer to a PING sent at `asked_at` shows: a promise, or a lost election.
    pub(super) fn hear_promise(&mut self, pong: &Header, asked_at: UnixMillis) {
        if pong.is_about_promise {
            self.node_mut(pong.sender).promises.got_at = asked_at;
        }
        if pong.primary.is_some() && self.had_time_to_win(&self.nodes[&pong.sender], asked_at) {
            self.node_mut(pong.sender).promises.backed_at = None;
            self.file_lags = true;
        }
    }

    /// Returns whether a vote against the primary could break a promise.
    pub(super) fn is_bound_to(&self, primary: &ClusterNode) -> bool {
        let span = if primary.id == self.my_id { TERM } else { PROMISE };
        self.now <= primary.promises.given_at.max(self.tenure.restarted_at) + span
    }

    /// Returns whether we have voted for a replica of this primary that may yet have won.
    fn has_open_vote_against(&self, primary: NodeId) -> bool {
        self.replicas_of(primary).any(|replica| replica.promises.backed_at.is_some())
    }

    fn had_time_to_win(&self, replica: &ClusterNode, by: UnixMillis) -> bool {
        replica.promises.backed_at.is_some_and(|at| by - at > self.ballot_lifetime())
    }
}
