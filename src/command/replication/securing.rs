//! Waiting until something is on this node's disk and on each replica that could be promoted.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::state::Replica;
use crate::cluster::{ClusterNode, NodeId};
use crate::command::client::Client;
use crate::command::error::Error;
use crate::command::pending::Pending;
use crate::command::server::Server;
use crate::resp::cmd;
use crate::slot::Slot;
use crate::store::{ReplOffset, Route};
use crate::util::time::UnixMillis;

/// A replica may have missed the question, or have been declared failed meanwhile.
const RETRY: Duration = Duration::from_millis(50);
const REPLACED: &str = "this node has been replaced";

/// Ends once `nodes.conf`, the notes and the data, as they are now, are secured.
pub async fn secure(server: &Server) {
    // A node that has restarted may yet find that a replica has more, and give way to it.
    _ = server.cluster.duty().wait_for(|duty| duty.may_feed).await;
    let (store, saved) = (&server.store, server.cluster.all_saved());
    let kept = server.persistence.keeping(store.feed.journal_end());
    // The question's own position is behind every note that was made before it.
    let ask = || store.tell_replicas(&cmd!["REPLCONF", "GETACK", "*"]);
    let (mut replicas, mut asked_at) = (server.replication.replicas.subscribe(), ask());
    while !laggards(server, asked_at).is_empty() {
        if timeout(RETRY, replicas.changed()).await.is_err() {
            asked_at = asked_at.or(ask());
        }
    }
    saved.await;
    if server.settings.borrow().appendonly {
        kept.await;
    }
}

/// Holds back replies that confirm a move of keys, since the client acts on them: a source deletes its
/// keys, and a tool hands the slot over. If they cannot be secured, the connection is closed instead.
pub async fn secure_keys(server: &Server, client: Arc<Client>) {
    if let Err(why) = secure_writes(server).await {
        tracing::warn!("Not confirming the keys that {} has moved: {why}", client.address);
        server.clients.kill(&client);
    }
}

impl Server {
    /// Holds back an ASK until the key's absence and the open slot are secured. A successor that lacked
    /// either would serve the key itself, and so undo what the client goes on to write on the target.
    pub fn secure_redirection(&'static self, ask: Error) -> Pending {
        let Error::Ask(slot, _) = ask else { return Pending::Done(Err(ask)) };
        Pending::new(async move {
            match self.secure_deletions(slot).await {
                Ok(()) => Err(ask),
                Err(why) => Err(Error::coded("TRYAGAIN", format!("The slot is moving, and {why}"))),
            }
        })
    }

    /// Waits until it is secured that the slot is migrating, and which keys it has lost so far.
    pub async fn secure_deletions(&self, slot: Slot) -> Result<(), String> {
        let store = &self.store;
        let Some(secured) = store.secured_count(slot) else {
            // The move has ended, or this is a replica of its source, which redirects only reads.
            // Otherwise this node was the source, and has just become a replica.
            return match store.route(slot) {
                Route::Replicated { migrating_to: None, .. } => Err(REPLACED.into()),
                _ => Ok(()),
            };
        };
        if store.slot_totals(slot).keys == secured.load(Relaxed) {
            return Ok(());
        }
        // Under the lock the count is never ahead of the feed.
        let count = store.try_lock(slot, UnixMillis::now()).map(|db| db.table().len() as u64);
        let saved = self.cluster.all_saved();
        secure_writes(self).await?;
        saved.await;
        if let Ok(count) = count {
            secured.fetch_min(count, Relaxed);
        }
        Ok(())
    }
}

/// Waits until the writes so far would outlast a restart or a failover, or says why they may not.
async fn secure_writes(server: &Server) -> Result<(), String> {
    let (store, end) = (&server.store, server.store.feed.end());
    let (mut replicas, mut duty) = (server.replication.replicas.subscribe(), server.cluster.duty());
    // One that syncs knows that it is our replica, and may take longer than any MIGRATE waits.
    let is_syncing = |&id: &NodeId| {
        let links = server.replication.replicas.borrow();
        links.values().any(|link| link.node == Some(id) && !link.is_online())
    };
    let kept = server.persistence.keeping(store.feed.journal_end());
    let secured = async {
        server.replication.replicated(store, end).await;
        while !laggards(server, Some(end)).iter().all(is_syncing) {
            if timeout(RETRY, replicas.changed()).await.is_err() {
                store.tell_replicas(&cmd!["REPLCONF", "GETACK", "*"]);
            }
        }
        kept.await
    };
    // By then a replica that has died no longer counts, and a node that is cut off knows it. Time in
    // which the process stands still does not count, since it hears nothing then.
    let patience = server.settings.borrow().cluster_node_timeout.saturating_mul(2);
    let lapsed = async {
        for _ in 0..patience.as_millis().div_ceil(RETRY.as_millis()) {
            sleep(RETRY).await;
        }
    };
    let demoted = async { duty.wait_for(|duty| duty.primary.is_some()).await.is_ok() };
    tokio::select! {
        () = secured => if server.cluster.is_replica() { Err(REPLACED.into()) } else { Ok(()) },
        () = lapsed => Err(hindrance(server)),
        true = demoted => Err(REPLACED.into()),
    }
}

/// The replicas that are not known to have `position`.
fn laggards(server: &Server, position: Option<ReplOffset>) -> Vec<NodeId> {
    let links: Vec<Replica> = server.replication.replicas.borrow().values().cloned().collect();
    let patience = server.settings.borrow().cluster_node_timeout;
    let machine = server.cluster.view();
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
pub fn check_replicas(server: &Server) -> Result<(), String> {
    let links: Vec<Replica> = server.replication.replicas.borrow().values().cloned().collect();
    let machine = server.cluster.view();
    match machine.replicas_of(machine.me().id).find_map(|node| peer_link(node, &links)) {
        Some(it) => Err(format!("replica {}:{} is not an Evenkeel node", it.host, it.port)),
        None => Ok(()),
    }
}

/// The link of a member that has not given its id, as an Evenkeel node would.
fn peer_link<'l>(node: &ClusterNode, links: &'l [Replica]) -> Option<&'l Replica> {
    let is_named = links.iter().any(|link| link.node == Some(node.id));
    let is_its = |port| port != 0 && [node.address.port, node.address.other_port].contains(&port);
    links.iter().find(|link| !is_named && link.node.is_none() && is_its(link.port))
}

/// Why securing is taking too long.
pub fn hindrance(server: &Server) -> String {
    match laggards(server, Some(ReplOffset(0))).first() {
        Some(id) => format!("replica {id} is not in sync"),
        None => "a replica or the disk is too far behind".into(),
    }
}
