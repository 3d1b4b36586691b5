//! Counts the disks and replicas that have one connection's writes, for WAIT and WAITAOF.

use std::sync::Arc;

use super::{Quorum, Replication};
use crate::store::ReplOffset;

/// The acknowledgements that a request waits for.
#[derive(Clone, Copy)]
pub struct WantedAcks {
    pub replicas: usize,
    /// Whether a replica counts only once it has fsynced the writes, as for WAITAOF.
    pub on_disk: bool,
    /// Whether this node must have fsynced them too.
    pub local: bool,
}

/// One connection's writes, and the acknowledgements that it wants for them.
pub struct WriteAcks {
    pub wanted: WantedAcks,
    /// The replication offset after the connection's last write.
    pub repl_offset: ReplOffset,
    /// The AOF offset after that write. Replicas count only once the append-only file has reached
    /// it. A primary that restarts from that file keeps its role, and its replicas would then lose
    /// whatever the file lacks.
    pub aof_offset: u64,
    pub replication: Arc<Replication>,
}

impl WriteAcks {
    pub fn is_on_local_disk(&self) -> bool {
        *self.replication.persistence.aof.progress.fsynced.borrow() >= Some(self.repl_offset)
    }

    /// Returns the number of replicas that have the writes.
    pub fn on_replicas(&self) -> usize {
        if *self.replication.persistence.aof.progress.persisted.borrow() < self.aof_offset {
            0
        } else if self.wanted.on_disk {
            self.replication.count_fsynced(self.repl_offset)
        } else {
            self.replication.count_applied(self.repl_offset)
        }
    }

    pub fn are_enough(&self) -> bool {
        (!self.wanted.local || self.is_on_local_disk())
            && self.on_replicas() >= self.wanted.replicas
    }

    pub async fn wait_until_enough(&self) {
        let WantedAcks { replicas, on_disk, local } = self.wanted;
        let progress = &self.replication.persistence.aof.progress;
        if local {
            _ = progress.fsynced.subscribe().wait_for(|&at| at >= Some(self.repl_offset)).await;
        }
        if replicas > 0 {
            progress.wait_until_persisted(self.aof_offset).await;
            let quorum =
                if on_disk { Quorum::Fsynced(replicas) } else { Quorum::Applied(replicas) };
            self.replication.wait_for_acks(self.repl_offset, quorum).await;
        }
    }
}
