//! The check behind `/readyz`: whether the node may be sent clients, and a rolling upgrade may go
//! on to the next node.

use super::Replication;
use super::state::LinkState;
use crate::store::NodeState;

/// How far a ready replica may be behind the offset that its primary announces. The link is up
/// before the backlog has arrived, and some lag is usual, as the bus may overtake the stream.
const MAX_LAG_BYTES: u64 = 1 << 20;

impl Replication {
    /// Returns `Ok` if the node is ready, or else the reason why it is not.
    pub fn readiness(&self) -> Result<(), &'static str> {
        let state = self.store.state();
        let role = self.cluster.desired_role().borrow().clone();
        if state.contains(NodeState::LOADING) {
            return Err("loading");
        }
        if state.contains(NodeState::SHUTTING_DOWN) {
            return Err("stopping");
        }
        if !self.store.is_cluster_up() {
            return Err("the cluster is down");
        }
        let Some(primary) = role.primary else {
            let is_serving = role.may_feed_replicas && !state.contains(NodeState::FOLLOWING);
            return if is_serving { Ok(()) } else { Err("not yet a primary") };
        };
        if self.link.lock().state != LinkState::Up {
            return Err("no link with the primary");
        }
        let announced =
            self.cluster.view().node(primary.id).map_or(0, |node| node.replication_offset);
        let lag = announced.saturating_sub(self.store.feed.repl_offset().0);
        if lag > MAX_LAG_BYTES {
            return Err("behind the primary");
        }
        Ok(())
    }
}
