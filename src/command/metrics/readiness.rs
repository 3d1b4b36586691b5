//! Whether a node may be sent clients, and a rolling upgrade may go on to the next.

use crate::command::replication::LinkState;
use crate::command::server::Server;
use crate::store::NodeState;

/// A link is up before the backlog has come. Some lag is usual, as the bus may overtake the stream.
const MAX_LAG_BYTES: u64 = 1 << 20;

/// The error says what is missing.
pub fn readiness(server: &Server) -> Result<(), &'static str> {
    let require = |is_met: bool, otherwise| is_met.then_some(()).ok_or(otherwise);
    let (holds, duty) = (server.store.state(), server.cluster.duty().borrow().clone());
    require(!holds.contains(NodeState::LOADING), "loading")?;
    require(!holds.contains(NodeState::SHUTTING_DOWN), "stopping")?;
    require(server.store.is_cluster_up(), "the cluster is down")?;
    let Some(primary) = duty.primary else {
        return require(
            duty.may_feed && !holds.contains(NodeState::FOLLOWING),
            "not yet a primary",
        );
    };
    require(server.replication.link.lock().state == LinkState::Up, "no link with the primary")?;
    let announced = server.cluster.view().node(primary.id).map_or(0, |it| it.replication_offset);
    let lag = announced.saturating_sub(server.store.feed.end().0);
    require(lag <= MAX_LAG_BYTES, "behind the primary")
}
