//! A replica's side of a failover election. `vote` has the voters' side.
//!
//! The best-ranked replica asks for votes at once. It asks again in a new epoch, at growing
//! intervals, until most primaries have voted for it in one epoch. Votes for an earlier attempt
//! still count for that attempt, so asking again costs nothing when the voters were only slow.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tracing::Level;

use super::Cluster;
use super::desired_role::DataState;
use super::message::{Body, Header};
use super::names::{Epoch, NodeId};
use super::node::{ClusterNode, Health};
use crate::util::time::UnixMillis;

/// The head start given to each sibling replica that has more data.
const DELAY_PER_BETTER_REPLICA: Duration = Duration::from_secs(1);
/// The further head start if such a replica runs Redis or Valkey, or if one that does has not sent
/// its final offset. Those wait up to a second before they ask, and act only ten times a second.
const DELAY_FOR_REDIS: Duration = Duration::from_secs(2);
/// The time that Valkey adds to that wait for each other shard that has failed.
const DELAY_FOR_REDIS_PER_FAILED_SHARD: Duration = Duration::from_millis(500);
/// The head start given to each sibling that has as much data and a lower id, or has not sent its
/// final offset.
const DELAY_PER_EQUAL_REPLICA: Duration = Duration::from_millis(300);
/// The wait for each other failed shard, which keeps simultaneous elections out of each other's
/// epochs.
const DELAY_PER_FAILED_SHARD: Duration = Duration::from_millis(100);
const FIRST_RETRY: Duration = Duration::from_millis(200);
/// The interval between a primary's pings, which Redis adds to the age that a replica's data may
/// have.
const PING_PERIOD: Duration = Duration::from_secs(10);

/// An election that this replica is running, or is waiting to start.
pub(super) struct Election {
    since: UnixMillis,
    /// The next request for votes. It is absent until the first has been sent.
    retry: Option<Retry>,
    /// The requests that have been sent, by epoch.
    ballots: BTreeMap<Epoch, Ballot>,
    /// The last reason not to ask, so that each reason is logged once.
    last_obstacle: Option<&'static str>,
}

#[derive(Clone, Copy)]
struct Retry {
    at: UnixMillis,
    /// The interval that led to `at`, without its random part.
    interval: Duration,
}

/// One request for votes, and the primaries that have granted it.
struct Ballot {
    asked_at: UnixMillis,
    voters: BTreeSet<NodeId>,
}

impl Cluster {
    /// Starts, continues or ends this replica's election, as its primary's health requires.
    pub(super) fn update_election(&mut self) {
        self.update_staleness();
        let is_forced = self.is_forcing_election();
        let is_needed = |primary: &ClusterNode| {
            let has_data =
                primary.is_voter() || primary.announced_own_failure || self.is_importing();
            is_forced || primary.has_failed() && has_data
        };
        let Some(primary) = self.my_primary().filter(|primary| is_needed(primary)) else {
            self.election = None;
            return;
        };
        let now = self.now;
        let obstacle = self.obstacle_to_election(primary);
        let Some(election) = &self.election else { return self.open_election() };
        let is_due = match election.retry {
            None if self.is_requested_by_operator() => true,
            None => now >= election.since + self.election_delay(primary, election.since),
            Some(retry) => now >= retry.at,
        };
        let must_ask =
            is_due && (self.is_requested_by_operator() || !self.must_defer_to_sibling(election));
        let Some(election) = &mut self.election else { return };
        let is_new = election.last_obstacle != obstacle;
        election.last_obstacle = obstacle;
        match obstacle {
            Some(why) if is_new => {
                election.ballots.clear();
                self.log(Level::WARN, format!("This replica cannot replace its primary: {why}"));
            }
            None if must_ask => self.ask_for_votes(is_forced),
            _ => {}
        }
    }

    fn open_election(&mut self) {
        self.election = Some(Election {
            since: self.now,
            retry: None,
            ballots: BTreeMap::new(),
            last_obstacle: None,
        });
        // Replicas can rank each other only by their final offsets.
        for id in self.sibling_replicas().map(|sibling| sibling.id).collect::<Vec<_>>() {
            self.send_heartbeat(id);
        }
        self.update_election();
    }

    /// Returns the reason why this replica may not ask for votes, if there is one.
    fn obstacle_to_election(&self, primary: &ClusterNode) -> Option<&'static str> {
        let timeout = self.config.node_timeout;
        let factor = self.config.replica_validity_factor;
        // Noticing the failure took one timeout.
        let max_age = timeout.saturating_mul(factor.saturating_add(1)).saturating_add(PING_PERIOD);
        // A primary that restarted with less data has no better replacement, however old our data
        // is.
        let is_last_resort = primary.announced_own_failure || self.is_forcing_election();
        match self.data_status.data {
            DataState::Loading => Some("it is loading"),
            _ if self.is_requested_by_operator() => None,
            _ if self.config.replica_no_failover => Some("cluster-replica-no-failover is set"),
            DataState::Empty => {
                Some("it has never synced. CLUSTER FAILOVER FORCE promotes it, empty")
            }
            _ if is_last_resort => None,
            DataState::SyncStopped => {
                Some("its sync has stopped. CLUSTER FAILOVER FORCE promotes it anyway")
            }
            _ if factor == 0 => None,
            _ if self.is_stale() => Some(
                "it was declared failed, and has not caught up since. CLUSTER FAILOVER FORCE \
                 promotes it anyway",
            ),
            DataState::LinkUp => None,
            DataState::LinkDown(at) if self.now - at <= max_age => None,
            DataState::LinkDown(_) | DataState::Snapshot | DataState::AppendOnlyFile => Some(
                "its data may be older than cluster-replica-validity-factor allows. CLUSTER \
                 FAILOVER FORCE promotes it anyway",
            ),
        }
    }

    /// Returns the other working replicas of our primary.
    fn sibling_replicas(&self) -> impl Iterator<Item = &ClusterNode> {
        let primary = self.me().primary();
        self.peers().filter(move |node| node.primary() == primary && node.health == Health::Up)
    }

    /// Returns whether the sibling ranks above us: by a greater offset, or else by a lower id.
    fn is_behind(&self, sibling: &ClusterNode) -> bool {
        (sibling.replication_offset, self.my_id) > (self.me().replication_offset, sibling.id)
    }

    /// Returns whether the replica has asked for votes so recently that they may still arrive.
    pub(super) fn is_candidate(&self, replica: &ClusterNode) -> bool {
        replica.requested_votes_at.is_some_and(|at| self.now - at <= self.ballot_lifetime())
    }

    /// Returns whether we must leave the election to a sibling that is asking already. Voters stay
    /// with the replica that they last voted for, so two that both kept asking could split them for
    /// ever.
    fn must_defer_to_sibling(&self, election: &Election) -> bool {
        let goes_first =
            |sibling: &ClusterNode| election.retry.is_none() || self.is_behind(sibling);
        self.sibling_replicas().any(|sibling| self.is_candidate(sibling) && goes_first(sibling))
    }

    /// Returns how long after `since` we first ask for votes, so that better replicas go first.
    fn election_delay(&self, primary: &ClusterNode, since: UnixMillis) -> Duration {
        let mut election_delay = Duration::ZERO;
        let mut waits_for_redis = false;
        for sibling in self.sibling_replicas().filter(|sibling| !sibling.no_failover) {
            let has_more = sibling.replication_offset > self.me().replication_offset;
            let offset_is_stale = sibling.heard_at < Some(since);
            if has_more {
                election_delay += DELAY_PER_BETTER_REPLICA;
            } else if self.is_behind(sibling) || offset_is_stale {
                election_delay += DELAY_PER_EQUAL_REPLICA;
            }
            // Only Evenkeel serves copies, so any other sibling runs Redis or Valkey.
            waits_for_redis |= !sibling.serves_copies && (has_more || offset_is_stale);
        }
        if waits_for_redis {
            election_delay += DELAY_FOR_REDIS;
        }
        for other in self.voters().filter(|node| node.id < primary.id && node.health != Health::Up)
        {
            election_delay += DELAY_PER_FAILED_SHARD;
            if waits_for_redis && other.has_failed() {
                election_delay += DELAY_FOR_REDIS_PER_FAILED_SHARD;
            }
        }
        election_delay
    }

    /// Broadcasts FAILOVER_AUTH_REQUEST in a new epoch, and schedules the next attempt.
    fn ask_for_votes(&mut self, forced: bool) {
        let Some(epoch) = self.current_epoch.next() else { return };
        let now = self.now;
        let lifetime = self.ballot_lifetime();
        let Some(election) = &mut self.election else { return };
        // The longest interval outlasts every voter's memory of its last vote.
        let interval = election.retry.map_or(FIRST_RETRY, |last| lifetime.min(last.interval * 2));
        let at = now + interval.mul_f64(1.0 + self.rng.f64());
        election.retry = Some(Retry { at, interval });
        election.ballots.retain(|_, ballot| now - ballot.asked_at <= lifetime);
        election.ballots.insert(epoch, Ballot { asked_at: now, voters: BTreeSet::new() });
        self.observe_epoch(epoch);
        self.log(Level::INFO, format!("Asking for votes in epoch {epoch}"));
        // A recent FAIL may not have reached every voter, so it is sent ahead of the request on
        // each link.
        let primary = self.primary_of(self.me());
        if matches!(primary.health, Health::Failed(at) if now - at < self.config.node_timeout) {
            self.broadcast(&Body::Fail(primary.id));
        }
        self.broadcast(&Body::VoteRequest { forced });
    }

    /// Returns for how long after a request its votes count.
    pub(super) fn ballot_lifetime(&self) -> Duration {
        self.config.node_timeout.max(Duration::from_secs(1)).saturating_mul(2)
    }

    /// Counts a FAILOVER_AUTH_ACK, and promotes this node once it has a majority. The voter's
    /// current epoch is the one that it voted in.
    pub(super) fn handle_vote(&mut self, vote: &Header) {
        self.update_manual_failover();
        self.update_election();
        let epoch = vote.current_epoch;
        let quorum = self.quorum();
        let lifetime = self.ballot_lifetime();
        let ballot = self.election.as_mut().and_then(|election| election.ballots.get_mut(&epoch));
        let Some(Ballot { asked_at, voters }) = ballot else { return };
        if self.now - *asked_at <= lifetime && self.nodes[&vote.sender].is_voter() {
            voters.insert(vote.sender);
            if voters.len() >= quorum && epoch > self.primary_of(self.me()).epoch {
                self.replace_primary(epoch);
            }
        }
    }
}
