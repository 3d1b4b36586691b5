//! Waiting until replicas have acknowledged an offset.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Replication;
use super::state::Replica;
use crate::cluster::{ClusterNode, NodeId};
use crate::resp::cmd;
use crate::store::ReplOffset;

/// A replica may have missed the question, or have been declared failed meanwhile.
pub(super) const RETRY: Duration = Duration::from_millis(50);
/// A replica sends its offset every second, so one that has been silent for longer is not in touch.
const IN_TOUCH: Duration = Duration::from_secs(2);

/// Which replicas must have an offset.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Quorum {
    /// So many have applied it, as for WAIT.
    Applied(usize),
    /// So many have it on disk, as for WAITAOF.
    Fsynced(usize),
    /// All that are connected.
    Connected,
    /// All that follow the stream and have been heard from lately.
    InTouch,
    /// All that could be promoted.
    Electable,
    /// The same, but for those that are receiving a snapshot.
    ElectableOrSyncing,
}

impl Replication {
    /// Ends once `quorum` has acknowledged `offset`. Replicas do that once a second, or when asked.
    pub async fn wait_for_acks(&self, offset: ReplOffset, quorum: Quorum) {
        let mut replicas = self.replicas.subscribe();
        let follows_cluster = matches!(quorum, Quorum::Electable | Quorum::ElectableOrSyncing);
        while !self.has_acked(offset, quorum) {
            if !follows_cluster {
                _ = replicas.changed().await;
            } else if tokio::time::timeout(RETRY, replicas.changed()).await.is_err() {
                self.send_getack();
            }
        }
    }

    fn has_acked(&self, offset: ReplOffset, quorum: Quorum) -> bool {
        match quorum {
            Quorum::Applied(count) => self.count_applied(offset) >= count,
            Quorum::Fsynced(count) => self.count_fsynced(offset) >= count,
            Quorum::Connected => self.replicas.borrow().values().all(|it| it.applied >= offset),
            Quorum::InTouch => {
                let is_in_touch =
                    |it: &&Replica| it.is_online() && it.last_heard.elapsed() < IN_TOUCH;
                self.replicas.borrow().values().filter(is_in_touch).all(|it| it.applied >= offset)
            }
            Quorum::Electable => self.laggards(Some(offset)).is_empty(),
            Quorum::ElectableOrSyncing => {
                self.laggards(Some(offset)).into_iter().all(|id| self.is_syncing(id))
            }
        }
    }

    /// Returns how many replicas have applied the stream up to `offset`.
    pub fn count_applied(&self, offset: ReplOffset) -> usize {
        self.replicas.borrow().values().filter(|it| it.is_online() && it.applied >= offset).count()
    }

    /// Returns how many replicas have the stream up to `offset` on disk.
    pub fn count_fsynced(&self, offset: ReplOffset) -> usize {
        let has_it = |it: &&Replica| it.is_online() && it.fsynced >= Some(offset);
        self.replicas.borrow().values().filter(has_it).count()
    }

    /// Asks the replicas to acknowledge `offset` once they reach it, unless they have been asked.
    pub fn ask_for_acks(&self, offset: ReplOffset) {
        if !self.replicas.borrow().is_empty() && self.asked_at.load(Relaxed) < offset.0 {
            let end = self.store.feed.end();
            if self.send_getack().is_some() {
                self.asked_at.store(end.0, Relaxed);
            }
        }
    }

    /// Forgets that they have been asked, for offsets that start anew.
    pub(super) fn forget_questions(&self) {
        self.asked_at.store(0, Relaxed);
    }

    /// Returns the offset after the question, unless the feed must stand still or has no backlog.
    pub(super) fn send_getack(&self) -> Option<ReplOffset> {
        self.store.tell_replicas(&cmd!["REPLCONF", "GETACK", "*"])
    }

    fn is_syncing(&self, id: NodeId) -> bool {
        self.replicas.borrow().values().any(|link| link.node == Some(id) && !link.is_online())
    }

    /// The replicas that are not known to have `position`.
    pub(super) fn laggards(&self, position: Option<ReplOffset>) -> Vec<NodeId> {
        let links: Vec<Replica> = self.replicas.borrow().values().cloned().collect();
        let patience = self.settings.borrow().cluster_node_timeout;
        let machine = self.cluster.view();
        let links_of = |id| links.iter().filter(move |link| link.node == Some(id));
        // The bus may be slow to say that a replica has data, or has recovered.
        let linked = machine.replicas_of(machine.me().id).filter(|node| {
            links_of(node.id).any(|link| !node.has_failed() || link.last_heard.elapsed() < patience)
        });
        let has_it = |id| links_of(id).any(|link| position.is_some_and(|at| link.has_heard(at)));
        // A peer that joins after the last check can never be told, so waiting would not end.
        let is_peer = |node: &ClusterNode| {
            let is_at_its_address = |link: &&Replica| link.host == node.address.ip_text();
            peer_link(node, &links).filter(is_at_its_address).is_some()
        };
        let all = machine.electable_replicas().chain(linked);
        all.filter(|node| !has_it(node.id) && !is_peer(node)).map(|node| node.id).collect()
    }

    /// Fails if this shard has a replica that cannot be told of a move. Tools that only read the stream
    /// are no members, and cannot be promoted.
    pub fn check_replicas_are_evenkeel(&self) -> Result<(), String> {
        let links: Vec<Replica> = self.replicas.borrow().values().cloned().collect();
        let machine = self.cluster.view();
        match machine.replicas_of(machine.me().id).find_map(|node| peer_link(node, &links)) {
            Some(it) => Err(format!("replica {}:{} is not an Evenkeel node", it.host, it.port)),
            None => Ok(()),
        }
    }

    /// Why securing is taking too long.
    pub fn why_not_durable(&self) -> String {
        match self.laggards(Some(ReplOffset(0))).first() {
            Some(id) => format!("replica {id} is not in sync"),
            None => "a replica or the disk is too far behind".into(),
        }
    }
}

/// The link of a member that has not given its id, as an Evenkeel node would.
fn peer_link<'l>(node: &ClusterNode, links: &'l [Replica]) -> Option<&'l Replica> {
    let is_named = links.iter().any(|link| link.node == Some(node.id));
    let is_its = |port| port != 0 && [node.address.port, node.address.other_port].contains(&port);
    links.iter().find(|link| !is_named && link.node.is_none() && is_its(link.port))
}
