//! Access control for the cluster bus. A link that is not admitted changes nothing and gets no
//! reply.
//!
//! The bus asks as much of a caller as the client port does. Where that port needs a login, or is
//! closed by protected mode, a caller must prove the secret (see `login`) or have been introduced:
//! by `nodes.conf`, by a member's gossip or by CLUSTER MEET. An introduction is good only for the
//! member's own address, and only until the member first gives proof. After that it must always
//! give proof, unless an administrator sends CLUSTER MEET for it again.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use tracing::Level;

use super::Cluster;
use super::links::{BusLink, LinkId};
use super::message::{Body, Header};
use super::names::{Host, NodeId};
use super::node::{Address, ClusterNode, Trust};
use crate::util::time::UnixMillis;

/// The number of accepted links that may belong to no member, beyond one for each known node.
const SPARE_LINKS: usize = 32;
/// How long refusals are left out of the log. A new member is normally refused for a moment, until
/// gossip about it has arrived.
const REFUSAL_GRACE: Duration = Duration::from_secs(1);
const REFUSAL_LOG_INTERVAL: Duration = Duration::from_secs(60);
/// How long a refusal is remembered. A refused node calls again several times a second, so one that
/// has not called for this long has given up.
const REFUSAL_MEMORY: Duration = Duration::from_secs(5);
/// The number of refused nodes that are tracked at a time. Further ones are refused without a log
/// line.
const MAX_REFUSALS: usize = 64;

/// The callers that are admitted without proof or introduction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BusAccess {
    Anyone,
    /// Only callers on this host, as in protected mode.
    Loopback,
    Nobody,
}

/// The nodes that were refused lately, by IP and bus port.
pub(super) type Refusals = BTreeMap<(IpAddr, u16), RefusalRecord>;

pub(super) struct RefusalRecord {
    refusal: BusRefusal,
    /// When the current run of refusals began, or `None` if the node has been admitted since.
    first_at: Option<UnixMillis>,
    last_at: UnixMillis,
    /// The earliest time at which the log may mention the node again.
    log_at: UnixMillis,
}

/// A node that was refused on the bus. Everything but its IP is the node's own claim.
#[derive(Clone, Copy)]
pub struct BusRefusal {
    pub id: NodeId,
    pub ip: IpAddr,
    pub port: u16,
    pub bus_port: u16,
    /// Whether it announces an IP. If not, it is taken to be at the one that it calls from.
    pub announces_ip: bool,
    pub reason: RefusalReason,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RefusalReason {
    StoppedProving,
    OtherAddress,
    ProtectedMode,
    NoProof,
}

impl RefusalReason {
    /// Returns its name in INFO.
    pub fn name(self) -> &'static str {
        match self {
            RefusalReason::StoppedProving => "stopped_proving",
            RefusalReason::OtherAddress => "other_address",
            RefusalReason::ProtectedMode => "protected_mode",
            RefusalReason::NoProof => "no_proof",
        }
    }

    fn explanation(self) -> &'static str {
        match self {
            RefusalReason::StoppedProving => "it used to prove the secret, and now does not",
            RefusalReason::OtherAddress => {
                "it gave no proof of the secret, and that is not its address"
            }
            RefusalReason::ProtectedMode => "this node is in protected mode",
            RefusalReason::NoProof => {
                "it gave no proof of the secret (masterauth, or else requirepass)"
            }
        }
    }
}

impl Cluster {
    /// Returns the nodes that keep being refused.
    pub fn refusals(&self) -> Vec<BusRefusal> {
        let is_ongoing = |record: &&RefusalRecord| {
            let is_past_grace =
                record.first_at.is_some_and(|at| at + REFUSAL_GRACE <= record.last_at);
            is_past_grace && self.now < record.last_at + REFUSAL_MEMORY
        };
        self.refusals.values().filter(is_ongoing).map(|record| record.refusal).collect()
    }

    /// Sets who is admitted without proof. Links that are already admitted stay so.
    pub fn set_access(&mut self, access: BusAccess) {
        self.access = access;
    }

    /// Returns whether a Pub/Sub message that `sender` sends on this link may be delivered.
    pub fn may_publish(&self, link: LinkId, sender: NodeId) -> bool {
        self.is_peer(sender) && self.links.get(&link).is_some_and(|link| self.admits(link, sender))
    }

    /// Returns whether a member has been admitted on this link.
    pub fn is_member_link(&self, link: LinkId) -> bool {
        self.links.get(&link).is_some_and(|link| link.peer.is_some() && !link.is_logging_in())
    }

    fn admits(&self, link: &BusLink, sender: NodeId) -> bool {
        if link.is_logging_in() {
            return false;
        }
        if let Some(peer) = link.peer {
            return peer == sender;
        }
        if link.key_of(sender).is_some() {
            return true;
        }
        let member = if self.is_peer(sender) { self.nodes.get(&sender) } else { None };
        if member.is_some_and(|node| node.key().is_some()) {
            return false;
        }
        let Some(remote) = link.remote else { return false };
        self.is_open_to(remote) || member.is_some_and(|node| node.is_at(remote))
    }

    fn is_open_to(&self, remote: IpAddr) -> bool {
        match self.access {
            BusAccess::Anyone => true,
            BusAccess::Loopback => remote.is_loopback(),
            BusAccess::Nobody => false,
        }
    }

    /// Returns whether a message on an accepted link may be acted on, and closes the link if not.
    pub(super) fn admit_caller(&mut self, id: LinkId, header: &Header, body: &Body) -> bool {
        let link = &self.links[&id];
        if self.admits(link, header.sender) {
            return true;
        }
        if let (None, Some(remote)) = (link.peer, link.remote) {
            if self.is_being_met(remote, header.address.bus_port) {
                self.readmit(header.sender);
                return true;
            }
            let is_urgent = matches!(body, Body::Meet(_));
            self.record_refusal(header.sender, remote, &header.address, is_urgent);
        }
        self.close(id);
        false
    }

    /// Returns whether an outbound link may be used now that its login is over, and closes it if
    /// not.
    pub(super) fn admit_callee(&mut self, id: LinkId, callee: Option<NodeId>) -> bool {
        let link = &self.links[&id];
        let Some(node) = callee.and_then(|callee| self.nodes.get(&callee)) else { return true };
        let is_handshake = link.peer.is_some_and(|peer| !self.nodes[&peer].is_member());
        if is_handshake || node.key().is_none() || link.key_of(node.id).is_some() {
            return true;
        }
        if let Some(remote) = link.remote {
            self.record_refusal(node.id, remote, &node.address.clone(), false);
        }
        self.close(id);
        false
    }

    /// Returns whether an administrator has just named this address in CLUSTER MEET.
    fn is_being_met(&self, ip: IpAddr, bus_port: u16) -> bool {
        // For a host name, the link that we dialled tells the IP.
        let is_dialled = |link: LinkId| self.links[&link].remote == Some(ip);
        let is_named = |node: &ClusterNode| {
            node.address.bus_port == bus_port
                && (node.address.ip == Some(Host::from(ip))
                    || node.outbound.is_some_and(is_dialled))
        };
        self.peers().any(|node| !node.is_member() && is_named(node))
    }

    /// Stops requiring proof from a member, on an administrator's word. Gossip tells the other
    /// nodes.
    pub(super) fn readmit(&mut self, id: NodeId) {
        if self.is_peer(id) && self.nodes[&id].key().is_some() {
            self.stop_asking_for_proof(id, Trust::Readmitted);
        }
    }

    /// Returns whether our gossip to the receiver should say that this node has been readmitted.
    pub(super) fn vouches_for(&self, node: &ClusterNode, receiver: NodeId) -> bool {
        let has_answered = node.outbound.is_some_and(|link| self.links[&link].has_answered);
        let is_understood = self.nodes.get(&receiver).is_some_and(|peer| peer.key().is_some());
        node.trust == Trust::Readmitted && has_answered && is_understood
    }

    /// Handles gossip that the node `id` was readmitted. It is believed only from a member that has
    /// given proof, and not about a node that still gives proof.
    pub(super) fn handle_readmission(&mut self, link: LinkId, sender: NodeId, id: NodeId) {
        let has_proof =
            |link: LinkId, id| self.links.get(&link).is_some_and(|link| link.key_of(id).is_some());
        let Some(node) = self.nodes.get(&id) else { return };
        let still_proves = node.outbound.is_some_and(|link| has_proof(link, id));
        if node.key().is_some() && has_proof(link, sender) && !still_proves {
            self.stop_asking_for_proof(id, Trust::Address);
        }
    }

    fn stop_asking_for_proof(&mut self, id: NodeId, trust: Trust) {
        let node = self.node_mut(id);
        node.trust = trust;
        // This makes us gossip about the node to everyone once it answers.
        node.has_moved = true;
        let text = format!("Node {node} is readmitted, and is trusted by its address alone");
        self.log(Level::WARN, text);
        self.request_save();
    }

    /// Records what an admitted link has shown of a member: its key, or else the IP that it calls
    /// from.
    pub(super) fn remember_caller(&mut self, link: LinkId, id: NodeId) {
        let link = &self.links[&link];
        let node = &self.nodes[&id];
        if let Some(ip) = link.remote
            && let Some(record) = self.refusals.get_mut(&(ip, node.address.bus_port))
        {
            record.first_at = None;
        }
        if node.key().is_some() {
            return;
        }
        if let Some(key) = link.key_of(id) {
            return self.remember_key(id, key);
        }
        let source = link.remote.filter(|&ip| node.address.ip != Some(ip.into()));
        if node.calls_from != source {
            self.node_mut(id).calls_from = source;
            self.save_deferred = true;
        }
    }

    /// Closes one link if too many belong to no member, so that they cannot use up file
    /// descriptors. It picks the oldest link from the IP that has the most, so that one host cannot
    /// crowd out the others.
    pub(super) fn limit_unidentified_links(&mut self) {
        let mut by_ip: BTreeMap<_, Vec<LinkId>> = BTreeMap::new();
        for (&id, link) in &self.links {
            if link.is_accepted() && link.peer.is_none() {
                by_ip.entry(link.remote).or_default().push(id);
            }
        }
        if by_ip.values().map(Vec::len).sum::<usize>() > SPARE_LINKS + self.nodes.len()
            && let Some(links) = by_ip.values().max_by_key(|links| (links.len(), Reverse(links[0])))
        {
            self.close(links[0]);
        }
    }

    /// Tracks a refusal for INFO, and logs it at a limited rate. An urgent one skips the grace
    /// period.
    fn record_refusal(&mut self, id: NodeId, ip: IpAddr, address: &Address, is_urgent: bool) {
        let now = self.now;
        let Address { port, bus_port, .. } = *address;
        let reason = match self.nodes.get(&id) {
            Some(node) if node.key().is_some() => RefusalReason::StoppedProving,
            Some(_) => RefusalReason::OtherAddress,
            None if self.access == BusAccess::Loopback => RefusalReason::ProtectedMode,
            None => RefusalReason::NoProof,
        };
        let announces_ip = address.ip.is_some();
        let refusal = BusRefusal { id, ip, port, bus_port, announces_ip, reason };

        self.refusals.retain(|_, record| now < record.log_at + REFUSAL_GRACE * 2);
        if self.refusals.len() == MAX_REFUSALS && !self.refusals.contains_key(&(ip, bus_port)) {
            return;
        }
        let log_at = if is_urgent { now } else { now + REFUSAL_GRACE };
        let first = RefusalRecord { refusal, first_at: None, last_at: now, log_at };
        let record = self.refusals.entry((ip, bus_port)).or_insert(first);
        if record.first_at.is_none() || now >= record.last_at + REFUSAL_MEMORY {
            record.first_at = Some(now);
        }
        record.refusal = refusal;
        record.last_at = now;
        if now >= record.log_at {
            record.log_at = now + REFUSAL_LOG_INTERVAL;
            self.log_refusal(refusal);
        }
    }

    fn log_refusal(&mut self, refusal: BusRefusal) {
        let BusRefusal { id, ip, port, bus_port, reason, .. } = refusal;
        // Meeting a node that has no password would let it serve the cluster's keys to anyone.
        let first_step = if self.access == BusAccess::Nobody {
            "first give it the cluster's password, as requirepass and masterauth. If it is still \
             refused, "
        } else {
            ""
        };
        let text = format!(
            "Refused node {id} at {ip} on the bus: {}. If it belongs to this cluster, \
             {first_step}send this node: CLUSTER MEET {ip} {port} {bus_port}",
            reason.explanation()
        );
        self.log(Level::WARN, text);
    }
}

impl ClusterNode {
    /// Returns whether a call from this IP comes from the node's own address.
    fn is_at(&self, ip: IpAddr) -> bool {
        self.address.ip == Some(ip.into())
            || [self.answered_at, self.calls_from].contains(&Some(ip))
    }
}
