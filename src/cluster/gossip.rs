//! Heartbeats (PING, PONG and MEET): when they are sent, what gossip they carry and what is learned
//! from it.

use std::time::Duration;

use tracing::Level;

use super::Cluster;
use super::links::LinkId;
use super::message::{Body, Extensions, Gossip, Header, Heartbeat, NodeFlags};
use super::names::{Epoch, NodeId};
use super::node::{ClusterNode, Health, Role};
use crate::util::time::UnixMillis;

/// The interval at which one random peer is pinged, which keeps gossip moving under a long node
/// timeout.
const RANDOM_PING_INTERVAL: Duration = Duration::from_secs(1);
/// For this long after a MEET or a change of address, the new node is told about every node, and
/// every node about it.
const INTRODUCTION_PERIOD: Duration = Duration::from_secs(2);
/// How far ahead of our clock a time in gossip may be and still be believed.
const CLOCK_TOLERANCE: Duration = Duration::from_millis(500);

impl Cluster {
    /// Pings each peer whose last PONG is too old or whose answer we need, and now and then a
    /// random one.
    pub(super) fn send_due_pings(&mut self) {
        let is_due = |node: &ClusterNode| {
            self.now - node.pong_at > self.config.node_timeout / 2
                || node.defended.is_some()
                || self.needs_lease_ping(node)
                || self.must_confirm_closed_slots(node)
        };
        for id in self.peers_where(is_due) {
            self.ping(id);
        }
        if self.now >= self.next_random_ping {
            self.next_random_ping = self.now + RANDOM_PING_INTERVAL;
            let idle = self.peers_where(|node| node.pong_awaited_since.is_none());
            let sample = self.rng.choose_multiple(idle, 5);
            if let Some(id) = sample.into_iter().min_by_key(|id| self.nodes[id].pong_at) {
                self.ping(id);
            }
        }
    }

    /// Sends a heartbeat to every member at once.
    pub(super) fn broadcast_heartbeat(&mut self) {
        for id in self.peers_where(ClusterNode::is_member) {
            self.send_heartbeat(id);
        }
    }

    /// Sends a PING, or a PONG if a PING is already awaiting its answer.
    pub(super) fn send_heartbeat(&mut self, id: NodeId) {
        if !self.ping(id)
            && let Some(link) = self.nodes[&id].outbound
        {
            let heartbeat = self.heartbeat_for(id);
            self.send(link, Body::Pong(heartbeat));
        }
    }

    /// Builds the gossip and the extensions of a heartbeat. The receiver may be an unknown node.
    pub(super) fn heartbeat_for(&mut self, receiver: NodeId) -> Heartbeat {
        let is_newcomer =
            |node: &ClusterNode| node.met_at.is_some_and(|at| self.now - at < INTRODUCTION_PERIOD);
        let tell_all = self.nodes.get(&receiver).is_some_and(is_newcomer);
        let third_nodes = self
            .nodes
            .values()
            .filter(|node| node.is_member() && node.id != self.my_id && node.id != receiver);
        let (mut subjects, others): (Vec<&ClusterNode>, Vec<&ClusterNode>) = third_nodes
            .partition(|node| tell_all || is_newcomer(node) || node.health != Health::Up);
        // A tenth is Redis's share, at which a node hears of every other several times per node
        // timeout.
        subjects.extend(self.rng.choose_multiple(others, (self.nodes.len() / 10).max(3)));
        let gossip = subjects.into_iter().map(|node| Gossip {
            id: node.id,
            address: node.address.clone(),
            flags: self.flags_of(node),
            pong_awaited_since: node.pong_awaited_since.unwrap_or_default(),
            pong_at: node.pong_at,
            is_readmitted: self.vouches_for(node, receiver),
        });
        Heartbeat { gossip: gossip.collect(), extensions: Some(self.extensions_for(receiver)) }
    }

    fn extensions_for(&self, receiver: NodeId) -> Extensions {
        let me = self.me();
        let mut extensions = Extensions { hostname: me.hostname.clone(), ..Extensions::default() };
        if self.nodes.get(&receiver).is_some_and(|node| node.reads_all_extensions) {
            extensions.name = me.name.clone();
            extensions.shard = Some(me.shard);
            if self.nodes[&receiver].reads_client_address {
                extensions.client_address = me.client_address.clone();
            }
            extensions.bans = self.bans.iter().map(|(&id, &end)| (id, end - self.now)).collect();
        }
        extensions
    }

    /// Handles a PING, PONG or MEET from a member. If it answers our PING, `ping_epoch` is the
    /// sender's epoch as we knew it when we sent that.
    pub(super) fn handle_heartbeat(
        &mut self,
        link: LinkId,
        header: &Header,
        heartbeat: &Heartbeat,
        ping_epoch: Option<Epoch>,
    ) {
        let sender = header.sender;
        self.handle_role_and_claim(link, header, ping_epoch);
        if ping_epoch.is_some() {
            self.handle_pong(sender);
            if self.nodes[&sender].has_moved {
                self.node_mut(sender).has_moved = false;
                self.node_mut(sender).met_at = Some(self.now);
                self.broadcast_pending = true;
            }
        } else if self.nodes[&sender].has_failed() && !self.nodes[&sender].is_voter() {
            // Its answer will clear the FAIL.
            self.ping(sender);
        }
        self.handle_extensions(header, heartbeat.extensions.as_ref());
        for gossip in &heartbeat.gossip {
            if gossip.id != sender && gossip.id != self.my_id {
                self.handle_gossip(sender, gossip);
                if gossip.is_readmitted {
                    self.handle_readmission(link, sender, gossip.id);
                }
            }
        }
    }

    fn handle_extensions(&mut self, header: &Header, extensions: Option<&Extensions>) {
        let sender = header.sender;
        let none = Extensions::default();
        let node = self.node_mut(sender);
        // Later versions signal extensions even while they hold them back from a node that they
        // have not heard yet. Redis 7.0 signals them only to send a hostname, and sends no more.
        let is_holding_back = extensions == Some(&none);
        let Extensions { hostname, name, shard, client_address, has_conflicting_extensions, bans } =
            extensions.unwrap_or(&none);
        node.reads_all_extensions =
            is_holding_back || shard.is_some() || header.flags.contains(NodeFlags::EXTENSIONS);
        node.reads_client_address =
            header.serves_copies || shard.is_some() && !has_conflicting_extensions;
        if let Some(shard) = *shard
            && (node.shard != shard || node.name != *name)
        {
            node.shard = shard;
            node.name = name.clone();
            self.request_save();
        }
        if !is_holding_back && self.nodes[&sender].hostname != *hostname {
            self.node_mut(sender).hostname = hostname.clone();
            self.reroute_to(sender);
        }
        if shard.is_some() && self.nodes[&sender].client_address != *client_address {
            self.node_mut(sender).client_address = client_address.clone();
            self.reroute_to(sender);
        }
        for &(id, span) in bans {
            let is_kept = [sender, self.my_id, self.primary_of(self.me()).id].contains(&id);
            if !is_kept && self.nodes.contains_key(&id) {
                self.ban(id, span);
            }
        }
    }

    /// Handles what the sender says about a third node.
    fn handle_gossip(&mut self, sender: NodeId, gossip: &Gossip) {
        let has_address =
            gossip.address.ip.is_some() && !gossip.flags.contains(NodeFlags::NO_ADDRESS);
        let is_reachable = !gossip.flags.intersects(NodeFlags::SUSPECTED | NodeFlags::FAILED);
        let Some(node) = self.nodes.get_mut(&gossip.id) else {
            if has_address && !self.bans.contains_key(&gossip.id) {
                self.discover(gossip);
            }
            return;
        };
        if !node.is_member() {
            return;
        }
        // A recent PONG to another node saves us a PING, as long as nobody suspects the node.
        let is_undoubted = node.pong_awaited_since.is_none() && node.failure_reports.is_empty();
        if is_reachable && is_undoubted && gossip.pong_at <= self.now + CLOCK_TOLERANCE {
            node.pong_at = node.pong_at.max(gossip.pong_at);
        }
        // A sender that has had no PONG since it started knows only the address in its
        // `nodes.conf`.
        let is_vouched_for = is_reachable && has_address && gossip.pong_at != UnixMillis(0);
        if is_vouched_for
            && (node.health != Health::Up
                || !node.is_address_confirmed
                || node.address.ip.is_none())
        {
            self.set_address(gossip.id, gossip.address.clone());
            self.confirm_address(gossip.id);
        }
        self.handle_failure_report(sender, gossip.id, is_reachable);
    }

    /// Adds a node that we first hear of in gossip, and connects to it.
    fn discover(&mut self, gossip: &Gossip) {
        let node = self.add_node(gossip.id, gossip.address.clone());
        if gossip.flags.contains(NodeFlags::REPLICA) {
            node.role = Role::Replica(None);
        }
        let text = format!("Learned of node {node}");
        self.log(Level::INFO, text);
        self.reroute_to(gossip.id);
        self.dial(gossip.id);
    }

    pub(super) fn flags_of(&self, node: &ClusterNode) -> NodeFlags {
        let mut flags = match node.role {
            Role::Handshake => NodeFlags::HANDSHAKE,
            Role::Primary => NodeFlags::PRIMARY,
            Role::Replica(_) => NodeFlags::REPLICA,
        };
        flags.set(NodeFlags::MYSELF, node.id == self.my_id);
        flags.set(NodeFlags::SUSPECTED, node.health == Health::Suspected);
        flags.set(NodeFlags::FAILED, node.has_failed());
        flags.set(NodeFlags::NO_ADDRESS, node.id != self.my_id && node.address.ip.is_none());
        flags.set(NodeFlags::NO_FAILOVER, node.no_failover);
        flags
    }
}
