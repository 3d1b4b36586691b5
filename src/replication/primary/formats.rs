//! What a replica can hold, and so which format its snapshot has, and whether it is served at all.
//!
//! A replica that runs Redis or Valkey skips a command that it does not know, and would differ from
//! its primary unnoticed. So the link ends before such a write is sent, and the next sync is refused
//! for as long as the data has such a value. None of this costs anything until there is one.

use std::time::Duration;

use super::ReplicaConnection;
use crate::cluster::{ClusterNode, NodeId};
use crate::rdb::Format;
use crate::resp::cmd;
use crate::store::FormatCounts;

/// How long a replica has to answer a question about itself.
pub(super) const ASK_TIMEOUT: Duration = Duration::from_secs(3);

impl ReplicaConnection<'_> {
    /// Returns the format in which to send data that needs `needed`, or `None` if the replica cannot
    /// hold that.
    async fn format_for(&self, needed: Format) -> Option<Format> {
        if needed == Format::Redis10 {
            return Some(needed);
        }
        match self.newest_format().await {
            Some(newest) => needed.for_reader_of(newest),
            None => Some(needed.in_family(self.replication.settings.borrow().rdb_format)),
        }
    }

    /// Returns the format of a snapshot that needs `needed` and was taken at `counts`, or `None` if
    /// the replica cannot hold it.
    pub(super) async fn snapshot_format(
        &self,
        needed: Format,
        counts: FormatCounts,
    ) -> Option<Format> {
        // Only Redis has to be asked, and here it gets no benefit of the doubt.
        if counts.gains_from_redis_14
            && self.request.newest_format().is_none()
            && self.ask_for_format().await == Some(Format::Redis14)
        {
            return Some(Format::Redis14);
        }
        self.format_for(needed).await
    }

    /// Returns whether the replica can apply every write since the store had these counts.
    pub(super) async fn can_apply_writes_since(&self, counts: FormatCounts) -> bool {
        let counters = &self.replication.store.formats;
        let needed = counters.read().needed_since(counts);
        self.format_for(needed).await.is_some()
            && self.has_databases_up_to(counters.highest_database_since(counts)).await
    }

    /// Returns the newest format that the replica reads, or `None` for a tool that only fetches data.
    pub(super) async fn newest_format(&self) -> Option<Format> {
        let find_out = async || {
            if let Some(announced) = self.request.newest_format() {
                return Some(announced);
            }
            if self.request.port == 0 {
                return None;
            }
            // Redis gives no version in its handshake. One that cannot be asked gets the benefit of
            // the doubt, and refuses a snapshot that is too new by itself.
            Some(self.ask_for_format().await.unwrap_or(Format::NEWEST))
        };
        *self.newest_format.get_or_init(find_out).await
    }

    /// Asks the replica for its version, if it is a member of the cluster.
    async fn ask_for_format(&self) -> Option<Format> {
        let peers = &self.replication.peers;
        let mut client = peers.connect_to_member(self.member()?, ASK_TIMEOUT).await.ok()?;
        let info = client.call(&cmd!["INFO", "server"]).await;
        Format::newest_of_server(&info.ok()?.ok()?)
    }

    /// Returns the member that listens at the replica's address, or else this node's replica with its
    /// port. A tool that only fetches data announces no port, and is no member.
    pub(super) fn member(&self) -> Option<NodeId> {
        if self.request.port == 0 {
            return None;
        }
        let host = self.read(|replica| replica.host.clone());
        let machine = self.replication.cluster.view();
        let has_port = |node: &&ClusterNode| {
            [node.address.port, node.address.other_port].contains(&self.request.port)
        };
        let mut with_port = machine.shards().into_iter().flatten().filter(has_port);
        let at_address = with_port.find(|node| node.address.ip_text() == host);
        let member = at_address.or_else(|| machine.replicas_of(machine.me().id).find(has_port));
        member.map(|node| node.id)
    }
}
