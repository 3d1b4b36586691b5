//! A replica's bid to replace its primary. `vote` is the other side.
//!
//! The best-placed replica asks at once, and asks again in a new epoch, at growing intervals, until
//! most primaries have voted for it in one epoch. Votes for an earlier try still count for that try,
//! so that asking again costs nothing when the voters were only slow.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tracing::Level;

use super::Cluster;
use super::desired_role::Data;
use super::message::{Body, Header};
use super::names::{Epoch, NodeId};
use super::node::{ClusterNode, Health};
use crate::util::time::UnixMillis;

/// The head start of a replica with more data.
const DELAY_PER_BETTER_REPLICA: Duration = Duration::from_secs(1);
/// The further head start if such a replica runs Redis or Valkey, or if one that does has yet to
/// say. They wait up to a second before they ask, and act only ten times a second.
const DELAY_FOR_REDIS: Duration = Duration::from_secs(2);
/// What Valkey adds to that wait for each other shard that has failed.
const DELAY_FOR_REDIS_PER_FAILED_SHARD: Duration = Duration::from_millis(500);
/// The head start of one with as much data and a lower id, or of one that has yet to say.
const DELAY_PER_EQUAL_REPLICA: Duration = Duration::from_millis(300);
/// Keeps the elections of shards that failed together out of each other's epochs.
const DELAY_PER_FAILED_SHARD: Duration = Duration::from_millis(100);
const FIRST_RETRY: Duration = Duration::from_millis(200);
/// Redis's allowance, in the age of a replica's data, for the interval between its primary's pings.
const PING_PERIOD: Duration = Duration::from_secs(10);

pub(super) struct Election {
    since: UnixMillis,
    /// When to ask again, and the interval that led there.
    retry: Option<(UnixMillis, Duration)>,
    /// For each epoch in which we asked: when, and who has voted for us.
    ballots: BTreeMap<Epoch, (UnixMillis, BTreeSet<NodeId>)>,
    last_obstacle: Option<&'static str>,
}

impl Cluster {
    pub(super) fn review_election(&mut self) {
        self.review_staleness();
        let is_forced = self.is_forcing_election();
        let is_needed = |primary: &ClusterNode| {
            let has_data = primary.has_vote() || primary.has_yielded || self.is_importing();
            is_forced || primary.has_failed() && has_data
        };
        let Some(primary) = self.my_primary().filter(|primary| is_needed(primary)) else {
            self.election = None;
            return;
        };
        let (now, obstacle) = (self.now, self.obstacle_to_election(primary));
        let Some(election) = &self.election else { return self.open_election() };
        let is_due = match election.retry {
            None if self.is_operators_choice() => true,
            None => now >= election.since + self.delay(primary, election.since),
            Some((at, _)) => now >= at,
        };
        let must_ask = is_due && (self.is_operators_choice() || !self.must_stand_aside(election));
        let Some(election) = &mut self.election else { return };
        let is_news = std::mem::replace(&mut election.last_obstacle, obstacle) != obstacle;
        match obstacle {
            Some(why) if is_news => {
                election.ballots.clear();
                self.note(Level::WARN, format!("This replica cannot replace its primary: {why}"));
            }
            None if must_ask => self.ask_for_votes(is_forced),
            _ => {}
        }
    }

    fn open_election(&mut self) {
        let (since, ballots) = (self.now, BTreeMap::new());
        self.election = Some(Election { since, retry: None, ballots, last_obstacle: None });
        // Replicas can rank each other only by their final offsets.
        for id in self.rivals().map(|rival| rival.id).collect::<Vec<_>>() {
            self.send_heartbeat(id);
        }
        self.review_election();
    }

    fn obstacle_to_election(&self, primary: &ClusterNode) -> Option<&'static str> {
        let (timeout, factor) = (self.config.node_timeout, self.config.replica_validity_factor);
        // Noticing the failure took one timeout.
        let max_age = timeout.saturating_mul(factor.saturating_add(1)).saturating_add(PING_PERIOD);
        // A primary that came back with less has no better heir, however old our data is.
        let is_last_resort = primary.has_yielded || self.is_forcing_election();
        match self.progress.data {
            Data::Loading => Some("it is loading"),
            _ if self.is_operators_choice() => None,
            _ if self.config.replica_no_failover => Some("cluster-replica-no-failover is set"),
            Data::Empty => Some("it has never synced. CLUSTER FAILOVER FORCE promotes it, empty"),
            _ if is_last_resort => None,
            Data::Stuck => Some("its sync has stopped. CLUSTER FAILOVER FORCE promotes it anyway"),
            _ if factor == 0 => None,
            _ if self.is_stale() => Some(
                "it was declared failed, and has not caught up since. CLUSTER FAILOVER FORCE \
                 promotes it anyway",
            ),
            Data::Following => None,
            Data::CutOff(at) if self.now - at <= max_age => None,
            Data::CutOff(_) | Data::Snapshot | Data::Logged => Some(
                "its data may be older than cluster-replica-validity-factor allows. CLUSTER \
                 FAILOVER FORCE promotes it anyway",
            ),
        }
    }

    fn rivals(&self) -> impl Iterator<Item = &ClusterNode> {
        let primary = self.me().primary();
        self.peers().filter(move |node| node.primary() == primary && node.health == Health::Up)
    }

    fn is_behind(&self, rival: &ClusterNode) -> bool {
        (rival.replication_offset, self.my_id) > (self.me().replication_offset, rival.id)
    }

    /// Whether votes for the replica may be on their way.
    pub(super) fn is_standing(&self, replica: &ClusterNode) -> bool {
        replica.stood_at.is_some_and(|at| self.now - at <= self.ballot_lifetime())
    }

    /// Voters stay with the replica that they last voted for, so two that both went on asking could
    /// split them for ever.
    fn must_stand_aside(&self, election: &Election) -> bool {
        let goes_first = |rival: &ClusterNode| election.retry.is_none() || self.is_behind(rival);
        self.rivals().any(|rival| self.is_standing(rival) && goes_first(rival))
    }

    fn delay(&self, primary: &ClusterNode, since: UnixMillis) -> Duration {
        let mut delay = Duration::ZERO;
        let mut waits_for_redis = false;
        for rival in self.rivals().filter(|rival| !rival.never_fails_over) {
            let has_more = rival.replication_offset > self.me().replication_offset;
            let has_yet_to_say = rival.heard_at < Some(since);
            if has_more {
                delay += DELAY_PER_BETTER_REPLICA;
            } else if self.is_behind(rival) || has_yet_to_say {
                delay += DELAY_PER_EQUAL_REPLICA;
            }
            // Only Evenkeel keeps copies.
            waits_for_redis |= !rival.keeps_copies && (has_more || has_yet_to_say);
        }
        if waits_for_redis {
            delay += DELAY_FOR_REDIS;
        }
        for other in self.voters().filter(|it| it.id < primary.id && it.health != Health::Up) {
            delay += DELAY_PER_FAILED_SHARD;
            if waits_for_redis && other.has_failed() {
                delay += DELAY_FOR_REDIS_PER_FAILED_SHARD;
            }
        }
        delay
    }

    fn ask_for_votes(&mut self, forced: bool) {
        let Some(epoch) = self.current_epoch.next() else { return };
        let (now, lifetime) = (self.now, self.ballot_lifetime());
        let Some(election) = &mut self.election else { return };
        // The longest interval outlasts every voter's memory of its last vote.
        let interval = election.retry.map_or(FIRST_RETRY, |(_, last)| lifetime.min(last * 2));
        election.retry = Some((now + interval.mul_f64(1.0 + self.rng.f64()), interval));
        election.ballots.retain(|_, (at, _)| now - *at <= lifetime);
        election.ballots.insert(epoch, (now, BTreeSet::new()));
        self.observe_epoch(epoch);
        self.note(Level::INFO, format!("Asking for votes in epoch {epoch}"));
        // Fresh news of the failure may not have reached every voter, so it goes ahead on each link.
        let primary = self.primary_of(self.me());
        if matches!(primary.health, Health::Failed(at) if now - at < self.config.node_timeout) {
            self.broadcast(&Body::Fail(primary.id));
        }
        self.broadcast(&Body::VoteRequest { forced });
    }

    pub(super) fn ballot_lifetime(&self) -> Duration {
        self.config.node_timeout.max(Duration::from_secs(1)).saturating_mul(2)
    }

    /// A voter's current epoch is the one that it voted in.
    pub(super) fn hear_vote(&mut self, vote: &Header) {
        self.review_manual_failover();
        self.review_election();
        let (epoch, quorum, lifetime) = (vote.current_epoch, self.quorum(), self.ballot_lifetime());
        let ballot = self.election.as_mut().and_then(|election| election.ballots.get_mut(&epoch));
        let Some((asked_at, voters)) = ballot else { return };
        if self.now - *asked_at <= lifetime && self.nodes[&vote.sender].has_vote() {
            voters.insert(vote.sender);
            if voters.len() >= quorum && epoch > self.primary_of(self.me()).epoch {
                self.replace_primary(epoch);
            }
        }
    }
}
