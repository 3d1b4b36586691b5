//! Waiting until something is on this node's disk and on each replica that could be promoted.

use std::time::Duration;

use tokio::time::timeout;

use crate::cluster::NodeId;
use crate::command::Server;
use crate::feed::{Position, words};

/// A replica may have missed the question, or have been declared failed meanwhile.
const RETRY: Duration = Duration::from_millis(50);

/// Ends once `nodes.conf`, the notes and the data, as they are now, are secured.
pub async fn secure(server: &Server) {
    let (store, saved) = (&server.store, server.cluster.all_saved());
    let (place, mut kept) = (store.feed.journal_end(), server.persistence.kept.subscribe());
    // The question's own position is behind every note that was made before it.
    let ask = || store.tell_replicas(&words!["REPLCONF", "GETACK", "*"]);
    let (mut replicas, mut asked_at) = (server.replication.replicas.subscribe(), ask());
    while !laggards(server, asked_at).is_empty() {
        if timeout(RETRY, replicas.changed()).await.is_err() {
            asked_at = asked_at.or(ask());
        }
    }
    saved.await;
    if server.settings.borrow().appendonly {
        _ = kept.wait_for(|&kept| kept >= place).await;
    }
}

/// The replicas that are not known to have `position`.
pub fn laggards(server: &Server, position: Option<Position>) -> Vec<NodeId> {
    let mut ids: Vec<_> = server.cluster.view().electable_replicas().map(|node| node.id).collect();
    let replicas = server.replication.replicas.borrow();
    // The bus may not yet say that one which has just synced has data.
    ids.extend(replicas.values().filter(|it| it.is_online()).filter_map(|it| it.node));
    let has_it = |id| {
        replicas
            .values()
            .any(|it| it.node == Some(id) && position.is_some_and(|at| it.has_heard(at)))
    };
    ids.retain(|&id| !has_it(id));
    ids.sort();
    ids.dedup();
    ids
}

/// Fails if this shard has a replica that cannot be told of a move.
pub fn check_replicas(server: &Server) -> Result<(), String> {
    let machine = server.cluster.view();
    let members: Vec<_> = machine.replicas_of(machine.me().id).map(|it| it.address.port).collect();
    drop(machine);
    // Tools that only read the stream are no members, and cannot be promoted.
    let replicas = server.replication.replicas.borrow();
    match replicas.values().find(|it| it.node.is_none() && members.contains(&it.port)) {
        Some(it) => Err(format!("replica {}:{} is not an Evenkeel node", it.host, it.port)),
        None => Ok(()),
    }
}

/// Why securing is taking too long.
pub fn hindrance(server: &Server) -> String {
    match laggards(server, Some(Position(0))).first() {
        Some(id) => format!("replica {id} is not in sync"),
        None => "a replica or the disk is too far behind".into(),
    }
}
