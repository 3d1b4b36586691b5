//! What the node knows of its replicas, and of its link to its primary.

use std::collections::BTreeMap;
use std::time::Instant;

use crate::clients::ClientId;
use crate::cluster::NodeId;
use crate::store::ReplOffset;

pub type Replicas = BTreeMap<ClientId, Replica>;

#[derive(Clone)]
pub struct Replica {
    pub host: String,
    pub port: u16,
    /// Known if it is an Evenkeel node.
    pub node: Option<NodeId>,
    pub stage: Stage,
    /// Where the stream began, behind the first notes.
    pub joined_at: ReplOffset,
    pub applied: ReplOffset,
    /// How much it has on disk, if it keeps an append-only file.
    pub fsynced: Option<ReplOffset>,
    pub last_heard: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    AwaitingSnapshot,
    Receiving,
    Online,
}

/// A replica's view of its primary.
#[derive(Clone, Default)]
pub struct Link {
    pub state: LinkState,
    pub last_heard: Option<Instant>,
    pub down_since: Option<Instant>,
    /// Why the last attempt ended, until one succeeds.
    pub last_error: Option<String>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum LinkState {
    #[default]
    Down,
    Handshake,
    /// A snapshot is on its way, whose size may be unknown.
    Syncing {
        read_bytes: u64,
        total_bytes: Option<u64>,
    },
    Up,
}

impl Replica {
    /// Whether it has the feed up to `position`, and the notes that were made before that.
    pub fn has_heard(&self, position: ReplOffset) -> bool {
        self.is_online() && self.applied >= position && self.applied > self.joined_at
    }

    pub fn is_online(&self) -> bool {
        self.stage == Stage::Online
    }
}
