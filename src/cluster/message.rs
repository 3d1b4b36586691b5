//! The messages of the cluster bus. `codec` encodes and decodes them.

use std::time::Duration;

use super::endpoints::ClientAddress;
use super::names::{Epoch, Host, NodeId, NodeName, ShardId};
use super::node::Address;
use super::proof::{Challenge, Nonce, Proof};
use crate::slot::SlotSet;
use crate::util::time::UnixMillis;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// One of Redis's messages, read in full.
    Read(Box<Header>, Body),
    /// A message that the state machine has no use for, and that only shows the link to be alive.
    Skipped(MessageType),
    Login(Login),
}

/// A step of the exchange in `login`. Only Evenkeel sends these.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Login {
    Hello {
        made_up_id: NodeId,
        nonce: Nonce,
    },
    Challenge(Challenge),
    /// The caller's id, and a proof by each of its keys.
    Offer(NodeId, Vec<Proof>),
    /// The callee's id, and its proof by one of those keys.
    Acceptance(NodeId, Proof),
    NoMatch,
}

/// The sender's description of itself, which starts every message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub sender: NodeId,
    /// The sender's ports, and its IP only if it was configured to announce one.
    pub address: Address,
    pub flags: NodeFlags,
    /// The node that the sender replicates.
    pub primary: Option<NodeId>,
    pub current_epoch: Epoch,
    /// The sender's slots and config epoch. A replica gives its primary's, as far as it knows them.
    pub claim: Claim,
    pub replication_offset: u64,
    pub cluster_is_up: bool,
    /// Whether the sender has stopped writes for a manual failover, so that its offset is final.
    pub is_paused: bool,
    /// Whether the sender is loading, and so does not know its offset yet. Only Evenkeel sets this.
    pub is_loading: bool,
    /// Whether the sender serves copies of hot keys. Only Evenkeel does.
    pub serves_copies: bool,
    /// In a PING this asks for a promise, and in a PONG it gives one. See `leader_lease`.
    pub promise_flag: bool,
}

/// A primary's claim to own these slots, and the config epoch at which it made it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    pub epoch: Epoch,
    pub slots: SlotSet,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Ping(Heartbeat),
    Pong(Heartbeat),
    /// A PING that also tells an unknown node to accept the sender into its cluster.
    Meet(Heartbeat),
    /// FAIL: most primaries cannot reach this node.
    Fail(NodeId),
    /// UPDATE: this node's claim beats the one that the receiver made.
    Update(NodeId, Claim),
    /// FAILOVER_AUTH_REQUEST: a replica asks to replace its primary; if forced, even one that has
    /// not failed.
    VoteRequest {
        forced: bool,
    },
    /// FAILOVER_AUTH_ACK: the sender votes for the receiver.
    Vote,
    /// MFSTART: a replica asks its primary to stop writes, so that it can take over.
    PauseRequest,
}

/// The body of a PING, a PONG or a MEET.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Heartbeat {
    pub gossip: Vec<Gossip>,
    /// The extensions, or `None` if the sender does not even signal that it knows of them.
    pub extensions: Option<Extensions>,
}

/// The sender's view of a third node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gossip {
    pub id: NodeId,
    pub address: Address,
    pub flags: NodeFlags,
    pub pong_awaited_since: UnixMillis,
    pub pong_at: UnixMillis,
    /// Whether an administrator has told the sender to admit this node without proof. Only Evenkeel
    /// sets this.
    pub is_readmitted: bool,
}

/// The optional fields that follow the gossip in a heartbeat.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Extensions {
    pub hostname: Option<Host>,
    pub name: Option<NodeName>,
    pub shard: Option<ShardId>,
    pub client_address: ClientAddress,
    /// Whether the sender uses the extension numbers of `client_address` for something else, as
    /// Redis 8 does.
    pub has_conflicting_extensions: bool,
    /// The forgotten nodes, each with the rest of its ban.
    pub bans: Vec<(NodeId, Duration)>,
}

bitflags::bitflags! {
    /// The node flags that we know. Others are dropped on arrival, so none is ever passed on.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct NodeFlags: u16 {
        const PRIMARY = 1;
        const REPLICA = 1 << 1;
        const SUSPECTED = 1 << 2;
        const FAILED = 1 << 3;
        const MYSELF = 1 << 4;
        const HANDSHAKE = 1 << 5;
        const NO_ADDRESS = 1 << 6;
        const NO_FAILOVER = 1 << 9;
        const EXTENSIONS = 1 << 10;
    }
}

/// A message's type number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct MessageType(pub(super) u16);

impl MessageType {
    pub(super) const PING: MessageType = MessageType(0);
    pub(super) const PONG: MessageType = MessageType(1);
    pub(super) const MEET: MessageType = MessageType(2);
    pub(super) const FAIL: MessageType = MessageType(3);
    pub(super) const PUBLISH: MessageType = MessageType(4);
    pub(super) const VOTE_REQUEST: MessageType = MessageType(5);
    pub(super) const VOTE: MessageType = MessageType(6);
    pub(super) const UPDATE: MessageType = MessageType(7);
    pub(super) const PAUSE_REQUEST: MessageType = MessageType(8);
    pub(super) const PUBLISH_SHARD: MessageType = MessageType(10);
    /// The types for logins are Evenkeel's own, and go only to a node that has shown that it knows
    /// them.
    pub(super) const CHALLENGE: MessageType = MessageType(0x4500);
    pub(super) const OFFER: MessageType = MessageType(0x4501);
    pub(super) const ACCEPTANCE: MessageType = MessageType(0x4502);
    pub(super) const NO_MATCH: MessageType = MessageType(0x4503);

    /// The names in `CLUSTER INFO`, by number.
    pub(super) const NAMES: [&str; 11] = [
        "ping",
        "pong",
        "meet",
        "fail",
        "publish",
        "auth-req",
        "auth-ack",
        "update",
        "mfstart",
        "module",
        "publishshard",
    ];
}

impl Body {
    pub(super) fn kind(&self) -> MessageType {
        match self {
            Body::Ping(_) => MessageType::PING,
            Body::Pong(_) => MessageType::PONG,
            Body::Meet(_) => MessageType::MEET,
            Body::Fail(_) => MessageType::FAIL,
            Body::Update(..) => MessageType::UPDATE,
            Body::VoteRequest { .. } => MessageType::VOTE_REQUEST,
            Body::Vote => MessageType::VOTE,
            Body::PauseRequest => MessageType::PAUSE_REQUEST,
        }
    }

    pub(super) fn heartbeat(&self) -> Option<&Heartbeat> {
        match self {
            Body::Ping(heartbeat) | Body::Pong(heartbeat) | Body::Meet(heartbeat) => {
                Some(heartbeat)
            }
            _ => None,
        }
    }
}
