//! Whether a node may be sent clients, and a rolling upgrade may go on to the next.

use super::Replication;
use super::state::LinkState;
use crate::store::NodeState;

/// A link is up before the backlog has come. Some lag is usual, as the bus may overtake the stream.
const MAX_LAG_BYTES: u64 = 1 << 20;

impl Replication {
    /// The error says what is missing.
    pub fn readiness(&self) -> Result<(), &'static str> {
        let require = |is_met: bool, otherwise| is_met.then_some(()).ok_or(otherwise);
        let (holds, duty) = (self.store.state(), self.cluster.duty().borrow().clone());
        require(!holds.contains(NodeState::LOADING), "loading")?;
        require(!holds.contains(NodeState::SHUTTING_DOWN), "stopping")?;
        require(self.store.is_cluster_up(), "the cluster is down")?;
        let Some(primary) = duty.primary else {
            return require(
                duty.may_feed_replicas && !holds.contains(NodeState::FOLLOWING),
                "not yet a primary",
            );
        };
        require(self.link.lock().state == LinkState::Up, "no link with the primary")?;
        let announced = self.cluster.view().node(primary.id).map_or(0, |it| it.replication_offset);
        let lag = announced.saturating_sub(self.store.feed.end().0);
        require(lag <= MAX_LAG_BYTES, "behind the primary")
    }
}
