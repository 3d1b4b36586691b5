//! What the node knows of its replicas, and of its link to its primary.

use std::collections::BTreeMap;
use std::time::Instant;

use crate::clients::ClientId;
use crate::cluster::NodeId;
use crate::store::ReplOffset;

pub type Replicas = BTreeMap<ClientId, Replica>;

/// A connected replica, as its primary sees it.
#[derive(Clone)]
pub struct Replica {
    pub host: String,
    /// The port on which it serves clients, or 0 if it has not said.
    pub port: u16,
    /// Its node id, which only an Evenkeel node gives.
    pub node: Option<NodeId>,
    pub stage: SyncStage,
    /// The offset at which its stream began. The first notes are sent there.
    pub joined_at: ReplOffset,
    /// The highest offset that it has acknowledged.
    pub applied: ReplOffset,
    /// The offset up to which it has fsynced its AOF, if it keeps one.
    pub fsynced: Option<ReplOffset>,
    pub last_heard: Instant,
}

/// How far a replica's sync has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SyncStage {
    /// The snapshot has not started to flow. INFO calls this `wait_bgsave`.
    AwaitingSnapshot,
    /// The replica is receiving or loading the snapshot. INFO calls this `send_bulk`.
    Receiving,
    /// The replica is being sent the stream.
    Online,
}

/// A replica's link to its primary.
#[derive(Clone, Default)]
pub struct PrimaryLink {
    pub state: LinkState,
    pub last_heard: Option<Instant>,
    pub down_since: Option<Instant>,
    /// The reason why the last attempt ended, until one succeeds.
    pub last_error: Option<String>,
}

/// The state of a replica's link to its primary.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum LinkState {
    #[default]
    Down,
    Handshake,
    /// A snapshot is being received or loaded. In a diskless sync its size is unknown.
    Syncing {
        read_bytes: u64,
        total_bytes: Option<u64>,
    },
    Up,
}

impl Replica {
    /// Returns whether it has the stream up to `offset`, and the notes from before that. Only an
    /// acknowledgement beyond `joined_at` shows that the first notes have arrived.
    pub fn has_with_notes(&self, offset: ReplOffset) -> bool {
        self.is_online() && self.applied >= offset && self.applied > self.joined_at
    }

    pub fn is_online(&self) -> bool {
        self.stage == SyncStage::Online
    }
}
