//! How long a primary is sure not to be replaced, which bounds the leases that it grants on copies.
//!
//! Silence is no guide to that: a voter may answer a primary and still vote against it, on older
//! news of a failure. So a primary that lends marks its PINGs, and a voter marks its PONG to
//! *promise* that it will vote for none of that primary's replicas for a second. Promises from a
//! majority leave no majority to elect one. Forced votes ignore them.
//!
//! A voter that has voted for a replica promises nothing until it knows that the replica lost.
//! Promises and leases are not saved. A node saves only that it has ever dealt in them, and then
//! waits after each restart for its own to run out.

use std::time::Duration;

use super::message::Header;
use super::names::NodeId;
use super::node::{ClusterNode, Health};
use super::{Cluster, Revision};
use crate::store::lease::{TERM, allow_for_drift};
use crate::util::time::UnixMillis;

const PROMISE: Duration = Duration::from_secs(1);
const RENEWAL_INTERVAL: Duration = Duration::from_millis(300);
/// For how long after a borrower's last ask the promises are kept fresh.
const LINGER: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct LeaderLease {
    wanted_until: UnixMillis,
    restarted_at: UnixMillis,
    mark: Mark,
}

/// Whether `nodes.conf` says that this node deals in leases.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Mark {
    #[default]
    Absent,
    Due(Revision),
    OnDisk,
}

/// What this node and one other have told each other.
#[derive(Default)]
pub(super) struct Promises {
    /// When we sent the last PING that it answered with a promise.
    got_at: UnixMillis,
    given_at: UnixMillis,
    /// When we voted for it, if it may yet turn out to have won.
    pub backed_at: Option<UnixMillis>,
}

impl Cluster {
    /// How much longer no election can end against this node. Asking sets it to gather promises.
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
        let left = |voter: &ClusterNode| match voter.id == self.my_id {
            true if self.has_open_vote_against(self.my_id) => Duration::ZERO,
            true => PROMISE,
            false => voter.promises.got_at + allow_for_drift(PROMISE) - now,
        };
        let mut spans: Vec<_> = self.voters().map(left).collect();
        spans.sort_unstable();
        spans.into_iter().nth_back(self.quorum() - 1).unwrap_or_default()
    }

    /// Whether enough voters run a server that can promise.
    pub fn can_have_tenure(&self) -> bool {
        self.voters().filter(|node| self.keeps_copies(node)).count() >= self.quorum()
    }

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

    /// By the next tick, the driver has written what it was given.
    pub(super) fn confirm_mark(&mut self) {
        if matches!(self.tenure.mark, Mark::Due(revision) if revision <= self.saved_revision) {
            self.tenure.mark = Mark::OnDisk;
        }
    }

    pub(super) fn resume_tenure(&mut self, is_marked: bool) {
        if is_marked {
            (self.tenure.mark, self.tenure.restarted_at) = (Mark::OnDisk, self.now);
        }
        for node in self.nodes.values_mut() {
            node.promises.backed_at = node.promises.backed_at.map(|_| self.now);
        }
    }

    /// Whether leases from before a restart may still be running.
    pub(super) fn may_have_lent(&self) -> bool {
        self.me().has_vote() && self.now <= self.tenure.restarted_at + TERM
    }

    pub(super) fn wants_promises(&self) -> bool {
        self.now < self.tenure.wanted_until && !self.me().is_replica()
    }

    /// Whether a PING should ask the node for a promise, or how its election ended.
    pub(super) fn has_question_for(&self, node: &ClusterNode) -> bool {
        let is_due = self.now - node.promises.got_at >= RENEWAL_INTERVAL;
        self.wants_promises() && node.has_vote() && node.keeps_copies && is_due
            || self.had_time_to_win(node, self.now)
    }

    /// Whether our answer to a PING with this header is a promise.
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

    /// Takes in the answer to the PING that we sent at `asked_at`.
    pub(super) fn hear_promise(&mut self, pong: &Header, asked_at: UnixMillis) {
        if pong.is_about_promise {
            self.node_mut(pong.sender).promises.got_at = asked_at;
        }
        if pong.primary.is_some() && self.had_time_to_win(&self.nodes[&pong.sender], asked_at) {
            self.node_mut(pong.sender).promises.backed_at = None;
            self.file_lags = true;
        }
    }

    /// Whether a vote against the primary could break a promise.
    pub(super) fn is_bound_to(&self, primary: &ClusterNode) -> bool {
        let span = if primary.id == self.my_id { TERM } else { PROMISE };
        self.now <= primary.promises.given_at.max(self.tenure.restarted_at) + span
    }

    fn has_open_vote_against(&self, primary: NodeId) -> bool {
        self.replicas_of(primary).any(|replica| replica.promises.backed_at.is_some())
    }

    fn had_time_to_win(&self, replica: &ClusterNode, by: UnixMillis) -> bool {
        replica.promises.backed_at.is_some_and(|at| by - at > self.ballot_lifetime())
    }
}
