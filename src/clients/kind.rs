//! What a connection is for. Most are clients', but nodes and admin commands use the client port too.

use std::sync::Arc;

use super::chunked_restore::ChunkedRestore;
use crate::cluster::{Host, NodeId, SlotMoveId};
use crate::slot::SlotSet;
use crate::store::{Lessee, ReplPosition};
use crate::value::Changes;

/// What a connection carries, with the state that this needs.
pub enum ClientKind {
    Normal,
    /// It has sent REPLCONF, SYNC or PSYNC.
    Replica(Box<SyncRequest>),
    /// It has sent SLOTMOVE IMPORT, and carries whole slots from here on.
    SlotImport(Box<ImportRequest>),
    /// MIGRATE is sending a huge value over it in chunks.
    ChunkedRestore(Box<ChunkedRestore>),
    /// It is another node's, which holds copies of this node's hot keys.
    CopyHolder(Arc<Lessee>),
    /// It follows the changes of a key that is being split.
    KeyFollower(Box<FollowedKey>),
}

impl ClientKind {
    /// Returns whether it is a link of the cluster's own, which may be silent for long.
    #[inline]
    pub fn is_link(&self) -> bool {
        !matches!(self, ClientKind::Normal)
    }

    /// Returns whether it has asked for the replication stream.
    #[inline]
    pub fn is_replica(&self) -> bool {
        matches!(self, ClientKind::Replica(request) if request.ask.is_some())
    }

    #[inline]
    pub fn is_copy_holder(&self) -> bool {
        matches!(self, ClientKind::CopyHolder(_))
    }

    /// Makes it a replica's, and returns what that has said so far.
    pub fn sync_request(&mut self) -> &mut SyncRequest {
        if !matches!(self, ClientKind::Replica(_)) {
            *self = ClientKind::Replica(Box::default());
        }
        let ClientKind::Replica(request) = self else { unreachable!("it has just been made one") };
        request
    }

    /// Takes the value that is arriving, if one is, which leaves a normal connection.
    pub fn take_chunked_restore(&mut self) -> Option<Box<ChunkedRestore>> {
        match std::mem::replace(self, ClientKind::Normal) {
            ClientKind::ChunkedRestore(restore) => Some(restore),
            other => {
                *self = other;
                None
            }
        }
    }

    /// Takes the key that it follows, if there is one, which leaves a normal connection.
    pub fn take_followed_key(&mut self) -> Option<Box<FollowedKey>> {
        match std::mem::replace(self, ClientKind::Normal) {
            ClientKind::KeyFollower(followed) => Some(followed),
            other => {
                *self = other;
                None
            }
        }
    }
}

/// What a connection has said with REPLCONF, and then asked for.
#[derive(Clone, Default)]
pub struct SyncRequest {
    pub host: Option<Host>,
    pub port: u16,
    pub node: Option<NodeId>,
    pub takes_end_mark: bool,
    pub takes_new_history: bool,
    pub takes_notes: bool,
    pub wants_only_snapshot: bool,
    pub ask: Option<SyncCommand>,
}

/// How a replica has asked for the stream.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SyncCommand {
    /// The old form, whose sender never acknowledges anything.
    Sync,
    /// With where it would like to go on from.
    Psync(Option<ReplPosition>),
}

/// What a connection that sent SLOTMOVE IMPORT is to carry.
pub struct ImportRequest {
    pub id: SlotMoveId,
    pub source: NodeId,
    pub slots: SlotSet,
    pub bytes: u64,
    /// The user has allowed this node to evict keys to make room for the slots.
    pub may_evict: bool,
}

/// The frozen views from which SKEW CHANGES works out what has changed in a key.
pub struct FollowedKey {
    pub key: Box<[u8]>,
    pub changes: Changes,
}
