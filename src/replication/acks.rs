//! Waits until replicas have acknowledged a replication offset.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Replication;
use super::state::Replica;
use crate::cluster::{ClusterNode, NodeId};
use crate::resp::cmd;
use crate::store::ReplOffset;

/// How soon a wait on the electable replicas asks and looks again. A replica may have missed the
/// GETACK, or have been declared failed meanwhile.
pub(super) const RETRY_INTERVAL: Duration = Duration::from_millis(50);
/// A replica sends its offset every second, so one that has been silent for this long is
/// unresponsive.
const MAX_SILENCE: Duration = Duration::from_secs(2);

/// The replicas that must acknowledge an offset.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Quorum {
    /// This many replicas have applied it, as for WAIT.
    Applied(usize),
    /// This many replicas have it on disk, as for WAITAOF.
    Fsynced(usize),
    /// All replicas that are connected.
    Connected,
    /// All replicas that are online and have been heard from lately.
    Responsive,
    /// All replicas that could be promoted.
    Electable,
    /// All replicas that could be promoted, except for those in a full sync.
    ElectableOrSyncing,
}

impl Replication {
    /// Waits until `quorum` has acknowledged `offset`. Replicas send their offsets once a second,
    /// and when asked.
    pub async fn wait_for_acks(&self, offset: ReplOffset, quorum: Quorum) {
        let mut replicas = self.replicas.subscribe();
        let depends_on_cluster = matches!(quorum, Quorum::Electable | Quorum::ElectableOrSyncing);
        while !self.has_acked(offset, quorum) {
            if !depends_on_cluster {
                _ = replicas.changed().await;
            } else if tokio::time::timeout(RETRY_INTERVAL, replicas.changed()).await.is_err() {
                self.send_getack();
            }
        }
    }

    fn has_acked(&self, offset: ReplOffset, quorum: Quorum) -> bool {
        match quorum {
            Quorum::Applied(count) => self.count_applied(offset) >= count,
            Quorum::Fsynced(count) => self.count_fsynced(offset) >= count,
            Quorum::Connected => {
                self.replicas.borrow().values().all(|replica| replica.applied >= offset)
            }
            Quorum::Responsive => self
                .replicas
                .borrow()
                .values()
                .filter(|replica| replica.is_online() && replica.last_heard.elapsed() < MAX_SILENCE)
                .all(|replica| replica.applied >= offset),
            Quorum::Electable => self.lagging_replicas(Some(offset)).is_empty(),
            Quorum::ElectableOrSyncing => {
                self.lagging_replicas(Some(offset)).into_iter().all(|id| self.is_syncing(id))
            }
        }
    }

    /// Returns how many replicas have applied the stream up to `offset`.
    pub fn count_applied(&self, offset: ReplOffset) -> usize {
        let has_applied = |replica: &&Replica| replica.is_online() && replica.applied >= offset;
        self.replicas.borrow().values().filter(has_applied).count()
    }

    /// Returns how many replicas have the stream up to `offset` on disk.
    pub fn count_fsynced(&self, offset: ReplOffset) -> usize {
        let has_fsynced =
            |replica: &&Replica| replica.is_online() && replica.fsynced >= Some(offset);
        self.replicas.borrow().values().filter(has_fsynced).count()
    }

    /// Asks the replicas to acknowledge `offset` once they reach it, unless they have been asked.
    pub fn ask_for_acks(&self, offset: ReplOffset) {
        if !self.replicas.borrow().is_empty() && self.getack_offset.load(Relaxed) < offset.0 {
            let end = self.store.feed.repl_offset();
            if self.send_getack().is_some() {
                self.getack_offset.store(end.0, Relaxed);
            }
        }
    }

    /// Forgets the last GETACK, because the offsets may have started anew.
    pub(super) fn forget_getack(&self) {
        self.getack_offset.store(0, Relaxed);
    }

    /// Adds `REPLCONF GETACK` to the stream, and returns the offset after it. Returns `None` if
    /// there is no backlog, or if the node may not add to the feed now.
    pub(super) fn send_getack(&self) -> Option<ReplOffset> {
        self.store.tell_replicas(&cmd!["REPLCONF", "GETACK", "*"])
    }

    fn is_syncing(&self, id: NodeId) -> bool {
        self.replicas
            .borrow()
            .values()
            .any(|replica| replica.node == Some(id) && !replica.is_online())
    }

    /// Returns the replicas that could be promoted and are not known to have `offset`. With `None`,
    /// no replica counts as having it.
    pub(super) fn lagging_replicas(&self, offset: Option<ReplOffset>) -> Vec<NodeId> {
        let links: Vec<Replica> = self.replicas.borrow().values().cloned().collect();
        let node_timeout = self.settings.borrow().cluster_node_timeout;
        let machine = self.cluster.view();
        let links_of = |id| links.iter().filter(move |link| link.node == Some(id));
        // Connected replicas count too, since the bus may be slow to say that one has data, or has
        // recovered.
        let connected = machine.replicas_of(machine.me().id).filter(|node| {
            links_of(node.id)
                .any(|link| !node.has_failed() || link.last_heard.elapsed() < node_timeout)
        });
        let has_offset =
            |id| offset.is_some_and(|offset| links_of(id).any(|link| link.has_with_notes(offset)));
        // A Redis or Valkey replica may have joined since `check_replicas_are_evenkeel`. It can
        // never be sent notes, so a wait for it would not end.
        let is_foreign = |node: &ClusterNode| {
            foreign_link(node, &links).is_some_and(|link| link.host == node.address.ip_text())
        };
        let all = machine.electable_replicas().chain(connected);
        all.filter(|node| !has_offset(node.id) && !is_foreign(node)).map(|node| node.id).collect()
    }

    /// Fails if this shard has a replica that cannot be told of a slot move. Tools that only read
    /// the stream do not count, since they are not members and cannot be promoted.
    pub fn check_replicas_are_evenkeel(&self) -> Result<(), String> {
        let links: Vec<Replica> = self.replicas.borrow().values().cloned().collect();
        let machine = self.cluster.view();
        match machine.replicas_of(machine.me().id).find_map(|node| foreign_link(node, &links)) {
            Some(link) => {
                Err(format!("replica {}:{} is not an Evenkeel node", link.host, link.port))
            }
            None => Ok(()),
        }
    }

    /// Returns the reason to give when a wait for durability has timed out.
    pub fn why_not_durable(&self) -> String {
        match self.lagging_replicas(Some(ReplOffset(0))).first() {
            Some(id) => format!("replica {id} is not in sync"),
            None => "a replica or the disk is too far behind".into(),
        }
    }
}

/// Returns the connection of a member that runs another server, such as Redis. Only Evenkeel gives
/// its node id when it connects, so such a connection is recognized by its listening port.
fn foreign_link<'l>(node: &ClusterNode, links: &'l [Replica]) -> Option<&'l Replica> {
    if links.iter().any(|link| link.node == Some(node.id)) {
        return None;
    }
    let is_its_port =
        |port| port != 0 && [node.address.port, node.address.other_port].contains(&port);
    links.iter().find(|link| link.node.is_none() && is_its_port(link.port))
}
