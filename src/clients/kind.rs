//! What a connection is used for. Most belong to clients, but other nodes and the admin commands
//! use the client port too.

use std::sync::Arc;

use super::chunked_restore::ChunkedRestore;
use crate::cluster::{Host, NodeId, SlotMoveId};
use crate::rdb::Format;
use crate::slot::SlotSet;
use crate::store::{CopyHolder, ReplPosition};
use crate::value::Changes;

/// The use of a connection, with the state that this use needs.
pub enum ClientKind {
    Normal,
    /// A replica, which has sent REPLCONF, SYNC or PSYNC.
    Replica(Box<SyncRequest>),
    /// The source of a whole-slot move, which has sent SLOTMOVE IMPORT.
    SlotImport(Box<ImportRequest>),
    /// A node whose MIGRATE is sending a huge value in chunks.
    ChunkedRestore(Box<ChunkedRestore>),
    /// A node that holds copies of this node's hot keys.
    CopyHolder(Arc<CopyHolder>),
    /// An admin command that follows the changes to a key while it splits that key.
    KeyFollower(Box<FollowedKey>),
}

impl ClientKind {
    /// Returns whether the connection is internal to the cluster, and so may be silent for long.
    #[inline]
    pub fn is_internal(&self) -> bool {
        !matches!(self, ClientKind::Normal)
    }

    /// Returns whether it has asked for the replication stream.
    #[inline]
    pub fn is_replica(&self) -> bool {
        matches!(self, ClientKind::Replica(request) if request.command.is_some())
    }

    #[inline]
    pub fn is_copy_holder(&self) -> bool {
        matches!(self, ClientKind::CopyHolder(_))
    }

    /// Marks the connection as a replica's, and returns its handshake so far.
    pub fn mark_as_replica(&mut self) -> &mut SyncRequest {
        if !matches!(self, ClientKind::Replica(_)) {
            *self = ClientKind::Replica(Box::default());
        }
        let ClientKind::Replica(request) = self else { unreachable!("it has just been made one") };
        request
    }

    /// Takes the value that is arriving, if there is one, and makes the connection normal again.
    pub fn take_chunked_restore(&mut self) -> Option<Box<ChunkedRestore>> {
        match std::mem::replace(self, ClientKind::Normal) {
            ClientKind::ChunkedRestore(restore) => Some(restore),
            other => {
                *self = other;
                None
            }
        }
    }

    /// Takes the followed key, if there is one, and makes the connection normal again.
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

/// A replica's handshake: its REPLCONF options, and then its SYNC or PSYNC.
#[derive(Clone, Default)]
pub struct SyncRequest {
    pub host: Option<Host>,
    pub port: u16,
    /// The replica's node id, which only an Evenkeel node announces.
    pub node: Option<NodeId>,
    /// Whether it accepts a snapshot that ends with a marker, rather than starting with its length.
    pub capa_eof: bool,
    /// Whether it accepts a new replid in `+CONTINUE`.
    pub capa_psync2: bool,
    /// Whether it accepts Evenkeel's notes about scripts and slot moves.
    pub capa_notes: bool,
    /// Whether those notes may tell which scripts came by EVAL, and when they are evicted.
    pub capa_eval_notes: bool,
    /// The newest format of the release that it has announced, as Valkey and Evenkeel do.
    pub format_of_version: Option<Format>,
    /// Whether it wants the snapshot without the stream that follows.
    pub rdb_only: bool,
    /// The command that ended the handshake, once it has been sent.
    pub command: Option<SyncCommand>,
}

impl SyncRequest {
    /// Returns the newest format that the replica reads, if its handshake tells.
    pub fn newest_format(&self) -> Option<Format> {
        // Evenkeel announces the release of Valkey that it can follow, and holds more than that.
        match (self.node, self.format_of_version) {
            (Some(_), Some(Format::Valkey80)) => Some(Format::NEWEST),
            (_, format) => format,
        }
    }
}

/// The command by which a replica has asked for the stream.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SyncCommand {
    /// The old form, whose sender never acknowledges anything.
    Sync,
    /// PSYNC, with the replid and the offset from which the replica would like to continue.
    Psync(Option<ReplPosition>),
}

/// The arguments of SLOTMOVE IMPORT.
pub struct ImportRequest {
    pub id: SlotMoveId,
    pub source: NodeId,
    pub slots: SlotSet,
    /// The memory that the slots take on the source.
    pub bytes: u64,
    /// Whether the operator has allowed this node to evict keys so that the slots fit.
    pub may_evict: bool,
}

/// The frozen views from which SKEW CHANGES works out what has changed in a key.
pub struct FollowedKey {
    pub key: Box<[u8]>,
    pub changes: Changes,
}
