//! Whether a replica has the databases that it is sent.
//!
//! When SELECT fails on a replica that runs Redis or Valkey, it goes on, and applies the following
//! writes to the wrong database. So such a replica is treated as one that is
//! [too old for a value](super::formats).

use std::sync::atomic::Ordering::Relaxed;

use super::ReplicaConnection;
use super::formats::ASK_TIMEOUT;
use crate::cluster::NodeId;
use crate::resp::cmd;
use crate::slot::Database;

impl ReplicaConnection<'_> {
    /// Returns whether the replica has all databases up to `highest`. An Evenkeel node stops by
    /// itself if it does not, and what is no member of the cluster is a tool or a standalone server.
    pub(super) async fn has_databases_up_to(&self, highest: Database) -> bool {
        if highest.index() <= self.highest_database.load(Relaxed) || self.request.capa_notes {
            return true;
        }
        let has_all = match self.member() {
            None => true,
            // Redis, which announces no version, has only database 0 in a cluster.
            Some(_) if self.request.format_of_version.is_none() => false,
            Some(member) => !self.refuses_select(member, highest).await,
        };
        if has_all {
            self.highest_database.store(highest.index(), Relaxed);
        }
        has_all
    }

    /// Returns whether a member says that it lacks a database. One that cannot be asked gets the
    /// benefit of the doubt.
    async fn refuses_select(&self, member: NodeId, database: Database) -> bool {
        let connected = self.replication.peers.connect_to_member(member, ASK_TIMEOUT).await;
        let Ok(mut client) = connected else { return false };
        let reply = client.call(&cmd!["SELECT", database]).await;
        matches!(reply, Ok(Err(refusal)) if refusal.starts_with("ERR"))
    }
}
