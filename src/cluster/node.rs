//! What one node knows about another.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;

use super::endpoints::ClientAddress;
use super::leader_lease::Promises;
use super::links::LinkId;
use super::names::{Epoch, Host, NodeId, NodeName, ShardId};
use super::proof::SecretKey;
use super::slot_defence::DefendedSlots;
use crate::slot::SlotSet;
use crate::util::time::UnixMillis;

/// A node of the cluster, which may be this one, as this node sees it.
pub struct ClusterNode {
    pub id: NodeId,
    pub address: Address,
    /// Whether the bus has confirmed the address. It is false while only `nodes.conf` gives it.
    pub(super) is_address_confirmed: bool,
    /// Whether it has yet to answer at a new address, of which the others should then be told.
    pub(super) has_moved: bool,
    pub(super) trust: Trust,
    /// The IP at which it last answered our call, which may have gone to a name.
    pub(super) answered_at: Option<IpAddr>,
    /// The source IP of its connections, if that differs from its address (as under NAT) and it
    /// does not prove the secret.
    pub(super) calls_from: Option<IpAddr>,
    pub hostname: Option<Host>,
    pub(super) client_address: ClientAddress,
    pub(super) name: Option<NodeName>,
    pub shard: ShardId,
    pub(super) role: Role,
    /// The config epoch of its latest claim. For a replica, it is the greatest config epoch that
    /// the replica has announced.
    pub epoch: Epoch,
    /// The slots that it owns in this view, which may differ from those that it claims.
    pub slots: SlotSet,
    pub replication_offset: u64,
    /// Whether it has finished loading, so that its offset tells what data it has.
    pub(super) has_loaded: bool,
    /// Whether it has `cluster-replica-no-failover` set.
    pub(super) no_failover: bool,
    /// Whether it announced its own failure, having lost data in a restart.
    pub(super) announced_own_failure: bool,
    /// Whether a spare replica should migrate to it when it has none. Redis calls this MIGRATE_TO.
    pub(super) may_receive_replica: bool,
    /// Whether it knows the extensions that came after hostnames. Redis 7.0 warns of each.
    pub(super) reads_all_extensions: bool,
    /// Whether it is known not to misread the extensions that carry addresses for clients.
    pub(super) reads_client_address: bool,
    /// When a MEET, sent or received, made it known, or it was found at a new address.
    pub(super) met_at: Option<UnixMillis>,
    /// The slots that we defend against it.
    pub(super) defended: Option<DefendedSlots>,
    /// The replica that we last voted for to replace it, and when.
    pub(super) last_vote: Option<(NodeId, UnixMillis)>,
    /// When it last asked for votes.
    pub(super) requested_votes_at: Option<UnixMillis>,
    /// Whether it serves copies of hot keys, and gives the promises that they rest on. Only
    /// Evenkeel does.
    pub(super) serves_copies: bool,
    pub(super) promises: Promises,

    pub(super) health: Health,
    /// The primaries that cannot reach it, and when each last said so.
    pub failure_reports: BTreeMap<NodeId, UnixMillis>,
    /// Since when we have been waiting for its PONG, over however many links.
    pub(super) pong_awaited_since: Option<UnixMillis>,
    /// The time of its latest PONG, to us or, by their gossip, to others.
    pub(super) pong_at: UnixMillis,
    /// The time of its latest message to us, of any kind.
    pub(super) heard_at: Option<UnixMillis>,
    /// The link that we dialled.
    pub(super) outbound: Option<LinkId>,
    /// The link that it dialled.
    pub(super) inbound: Option<LinkId>,
}

/// The address at which other nodes reach a node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Address {
    /// The IP. It is absent for this node until a peer reaches it, and for a peer whose address
    /// another node has taken.
    pub ip: Option<Host>,
    /// The client port that uses TLS if the bus does, and that nodes use among themselves.
    pub port: u16,
    /// The client port of the other kind, or 0.
    pub other_port: u16,
    pub bus_port: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// An address named in CLUSTER MEET, under a made-up id until it answers.
    Handshake,
    Primary,
    /// A replica of the given node, if we know which.
    Replica(Option<NodeId>),
}

/// How we tell a member from another node that only gives the member's id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Trust {
    /// It has given no proof, and must call from its own address.
    Address,
    /// It has proved this key, and must prove that or our present secret.
    SecretKey(SecretKey),
    /// Like `Address`, because an administrator has told this node to waive the proof.
    Readmitted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Health {
    Up,
    /// PFAIL: it has not answered us for the node timeout.
    Suspected,
    /// FAIL: most primaries agreed, at the given time.
    Failed(UnixMillis),
}

impl ClusterNode {
    pub(super) fn new(id: NodeId, shard: ShardId, address: Address) -> ClusterNode {
        ClusterNode {
            id,
            address,
            is_address_confirmed: true,
            has_moved: false,
            trust: Trust::Address,
            answered_at: None,
            calls_from: None,
            hostname: None,
            client_address: ClientAddress::default(),
            name: None,
            shard,
            role: Role::Primary,
            epoch: Epoch(0),
            slots: SlotSet::default(),
            replication_offset: 0,
            has_loaded: false,
            no_failover: false,
            announced_own_failure: false,
            may_receive_replica: false,
            reads_all_extensions: false,
            reads_client_address: false,
            met_at: None,
            defended: None,
            last_vote: None,
            requested_votes_at: None,
            serves_copies: false,
            promises: Promises::default(),
            health: Health::Up,
            failure_reports: BTreeMap::new(),
            pong_awaited_since: None,
            pong_at: UnixMillis(0),
            heard_at: None,
            outbound: None,
            inbound: None,
        }
    }

    pub fn is_replica(&self) -> bool {
        matches!(self.role, Role::Replica(_))
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.health, Health::Failed(_))
    }

    /// Returns whether the node's handshake is over.
    pub(super) fn is_member(&self) -> bool {
        self.role != Role::Handshake
    }

    /// Returns the key that the node last proved.
    pub(super) fn key(&self) -> Option<SecretKey> {
        match self.trust {
            Trust::SecretKey(key) => Some(key),
            Trust::Address | Trust::Readmitted => None,
        }
    }

    /// Returns whether the node counts toward a majority, as only primaries that own slots do.
    pub(super) fn is_voter(&self) -> bool {
        !self.slots.is_empty()
    }

    pub(super) fn primary(&self) -> Option<NodeId> {
        match self.role {
            Role::Replica(primary) => primary,
            Role::Primary | Role::Handshake => None,
        }
    }
}

/// Names the node as the log does.
impl fmt::Display for ClusterNode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name {
            Some(name) => write!(f, "{} ({})", self.id, name.as_str()),
            None => write!(f, "{} ({})", self.id, self.address),
        }
    }
}

impl Address {
    pub fn ip_text(&self) -> &str {
        self.ip.as_ref().map_or("", Host::as_str)
    }
}

/// Formats the address as in `CLUSTER NODES`, where an IPv6 address has no brackets.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}@{}", self.ip_text(), self.port, self.bus_port)
    }
}
