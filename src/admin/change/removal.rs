//! Takes a node out of its cluster: drains it, gives its replicas other primaries, resets it and
//! has every node forget it.

use std::time::Duration;

use serde::Serialize;
use tokio::sync::OnceCell;
use tokio::time::{Instant, sleep};

use super::{ChangeControl, ChangeEvent, Eviction, Moves, Plan, ProgressUnit};
use crate::admin::connection::RETRY_PAUSE;
use crate::admin::slots::describe_slots;
use crate::admin::topology::{ClusterView, NodeInfo, Peer, Topology};
use crate::admin::weights::ClusterWeights;
use crate::admin::{Result, fail};
use crate::config::Goal;
use crate::skew::plan::drain;
use crate::slot::SlotSet;

/// How long a drained node may take to drop the keys that it gave away.
const EMPTYING_TIMEOUT: Duration = Duration::from_secs(30);

/// A plan to remove a node.
#[derive(Serialize)]
pub struct Removal {
    pub node: Peer,
    /// Whether the node answers. If it does not, the others only forget it.
    pub reachable: bool,
    /// The moves that take its slots away.
    #[serde(flatten)]
    pub drain: Moves,
    pub replicas: Vec<ReplicaAssignment>,
    /// The nodes that are told to forget it.
    #[serde(skip)]
    others: Vec<Peer>,
}

/// One of the node's replicas, with its new primary.
#[derive(Serialize)]
pub struct ReplicaAssignment {
    pub node: Peer,
    pub replica_of: Peer,
}

/// The user's choices for a removal.
pub struct RemovalOptions<'a> {
    /// The primary that gets all the slots, and the replicas that are not on its host.
    pub successor: Option<&'a NodeInfo>,
    pub eviction: Eviction,
    /// Holds the slots' sizes once they are measured, so that planning again comes out the same.
    pub weights: &'a OnceCell<ClusterWeights>,
}

impl Removal {
    pub async fn plan(
        topology: &Topology,
        node: &NodeInfo,
        options: RemovalOptions<'_>,
    ) -> Result<Removal> {
        let RemovalOptions { successor, eviction, weights } = options;
        if !node.slots.is_empty() {
            node.report()
                .map_err(|it| it.with_note("it owns slots, so start it, or fail over first"))?;
        }
        let is_other = |other: &&NodeInfo| other.id() != node.id();
        for other in topology.nodes.iter().filter(is_other).filter(|it| !it.row.has_failed) {
            other
                .report()
                .map_err(|it| it.with_note("every node that has not failed must be told"))?;
        }
        if let Some(successor) =
            successor.filter(|successor| successor.row.is_replica || !is_other(successor))
        {
            fail!("only another primary can take over from {}, not {}", node.peer, successor.peer);
        }
        let primaries: Vec<_> =
            topology.primaries().filter(is_other).filter(|it| it.is_reachable()).collect();
        if primaries.is_empty() && !node.row.is_replica {
            fail!("{} is the only primary; add another, or fail over to a replica", node.peer);
        }

        let (mut assignments, rest) = finish_open_moves(topology, node)?;
        if let Some(successor) = successor {
            assignments.push((successor, rest));
        } else if !rest.is_empty() {
            topology.require_owners()?;
            let weigh = || ClusterWeights::fetch(topology, Goal::Memory, 0, |_| ());
            let weights = weights.get_or_try_init(weigh).await?;
            let shares = share_out(topology, node, &rest, weights, eviction)?;
            assignments.extend(shares);
        }
        let replicas = reassign_replicas(topology, node, &primaries, successor, &assignments)?;
        let reassigned: Vec<_> = replicas.iter().map(|it| &it.node).collect();
        topology.require_protected(&reassigned).await?;
        let mut others = topology.reachable();
        others.retain(|other| *other != node.peer);
        Ok(Removal {
            node: node.peer.clone(),
            reachable: node.is_reachable(),
            replicas,
            drain: Moves::plan(topology, &assignments, eviction).await?,
            others,
        })
    }
}

/// Each primary with the slots that it is to get.
type SlotAssignments<'a> = Vec<(&'a NodeInfo, SlotSet)>;

/// Assigns the node's open slots to the targets of their moves. It also returns the node's other
/// slots.
fn finish_open_moves<'a>(
    topology: &'a Topology,
    node: &NodeInfo,
) -> Result<(SlotAssignments<'a>, SlotSet)> {
    let open = topology.open_moves();
    let running = topology.running_moves();
    if let Some(arriving) = open.iter().chain(&running).find(|it| it.target == node.peer) {
        fail!("{} is importing {}; see evenkeel check", node.peer, describe_slots(&arriving.slots));
    }
    let mut assignments = Vec::new();
    let mut rest = node.slots.clone();
    for open in open.into_iter().filter(|open| open.source == node.peer) {
        rest -= &open.slots;
        let Some(target) = topology.node(&open.target.id) else {
            fail!("{} has {} open; see evenkeel check", node.peer, describe_slots(&open.slots))
        };
        assignments.push((target, open.slots));
    }
    Ok((assignments, rest))
}

/// Shares `slots` out among the other primaries by their bytes. Only those that fit nowhere go
/// where they cause eviction.
fn share_out<'a>(
    topology: &'a Topology,
    node: &NodeInfo,
    slots: &SlotSet,
    weights: &ClusterWeights,
    eviction: Eviction,
) -> Result<SlotAssignments<'a>> {
    let primaries: Option<Vec<_>> =
        weights.primaries.iter().map(|it| topology.node(&it.id)).collect();
    let (Some(primaries), Some(leaving)) = (primaries, weights.index_of(node.id())) else {
        fail!("the primaries have changed since their slots were measured")
    };
    let mut before = weights.layout.clone();
    before.members[leaving].weight = 0.0;
    if before.members.iter().all(|member| member.weight == 0.0) {
        fail!("every other primary has rebalance-weight 0; name one with --to");
    }

    let mut after = before.clone();
    let mut stranded = drain(&mut after, slots);
    if !stranded.is_empty() && eviction == Eviction::Allowed {
        let unbounded = weights.layout_with_eviction(topology).members;
        for (member, unbounded) in after.members.iter_mut().zip(unbounded) {
            member.capacity = unbounded.capacity;
        }
        stranded = drain(&mut after, &stranded);
    }
    if !stranded.is_empty() {
        return Err(weights.lack_of_room(&before, leaving));
    }

    let mut assignments: SlotAssignments =
        primaries.into_iter().map(|it| (it, SlotSet::default())).collect();
    for holding in after.owned_slots.iter().filter(|it| slots.contains(it.slot)) {
        assignments[holding.owner].1.insert(holding.slot);
    }
    assignments.retain(|(_, slots)| !slots.is_empty());
    Ok(assignments)
}

/// Gives each replica to a primary that will have slots. One on another host comes first, then
/// `successor`, and then the one with the fewest replicas.
fn reassign_replicas(
    topology: &Topology,
    node: &NodeInfo,
    primaries: &[&NodeInfo],
    successor: Option<&NodeInfo>,
    assignments: &SlotAssignments,
) -> Result<Vec<ReplicaAssignment>> {
    let mut counts: Vec<_> = primaries.iter().map(|it| topology.replicas_of(it).count()).collect();
    let mut reassigned = Vec::new();
    for replica in topology.replicas_of(node).filter(|it| it.is_reachable()) {
        let drawbacks = |&index: &usize| {
            let primary = primaries[index];
            let gets_slots = assignments.iter().any(|(target, _)| target.peer == primary.peer);
            let stays_empty = primary.slots.is_empty() && !gets_slots;
            let shares_host = primary.peer.host() == replica.peer.host();
            let is_passed_over = successor.is_some_and(|successor| successor.peer != primary.peer);
            (stays_empty, shares_host, is_passed_over, counts[index])
        };
        let Some(index) = (0..primaries.len()).min_by_key(drawbacks) else {
            fail!("no primary can take {}", replica.peer)
        };
        counts[index] += 1;
        let replica_of = primaries[index].peer.clone();
        reassigned.push(ReplicaAssignment { node: replica.peer.clone(), replica_of });
    }
    Ok(reassigned)
}

impl Plan for Removal {
    fn is_empty(&self) -> bool {
        false
    }

    async fn execute(self, control: &ChangeControl) -> Result {
        let Removal { node, reachable, drain, replicas, others } = self;
        let release = async {
            // Its replicas guard its data until the last slot has left.
            drain.execute(control).await?;
            control.check_stop()?;
            for ReplicaAssignment { node: replica, replica_of } in &replicas {
                control.step(format!("Making {replica} a replica of {replica_of}"));
                let mut connection = replica.await_loaded(&control.access).await?;
                connection.call(&["CLUSTER", "REPLICATE", &replica_of.id]).await?;
            }
            if reachable { reset(&node, control).await } else { Ok(()) }
        };
        let state = format!("{node} is still a member: repeat the command to go on");
        release.await.map_err(|error| error.with_note(state))?;
        let state =
            format!("repeat the command, naming the node {}, to have all forget it", node.id);
        forget(&node, &others, control).await.map_err(|error| error.with_note(state))
    }
}

/// Sends CLUSTER RESET HARD. That gives the node a new id, so that it can join again while the old
/// one is banned.
async fn reset(node: &Peer, control: &ChangeControl) -> Result {
    control.step(format!("Resetting {node}"));
    let deadline = Instant::now() + EMPTYING_TIMEOUT;
    loop {
        let attempt = async {
            let mut connection = node.await_loaded(&control.access).await?;
            let view = ClusterView::fetch(&mut connection).await?;
            if view.me().has_slots() {
                fail!("{node} has been given {} meanwhile", describe_slots(&view.me().slots()));
            }
            // A primary refuses this for as long as it holds a key.
            connection.call(&["CLUSTER", "RESET", "HARD"]).await
        };
        match attempt.await {
            Ok(_) => return Ok(()),
            Err(error) if Instant::now() > deadline => return Err(error),
            Err(_) => control.check_stop()?,
        }
        sleep(RETRY_PAUSE).await;
    }
}

/// Sends every other node CLUSTER FORGET. It does not stop halfway, since those that remember the
/// node would tell the rest about it again.
async fn forget(node: &Peer, others: &[Peer], control: &ChangeControl) -> Result {
    control.step(format!("Telling every node to forget {node}"));
    let total = others.len() as u64;
    let mut outcome = Ok(());
    for (other, done) in others.iter().zip(1..) {
        outcome = outcome.and(tell_to_forget(other, node, control).await);
        control.emit(ChangeEvent::Progress { done, total, unit: ProgressUnit::Nodes });
    }
    outcome
}

async fn tell_to_forget(other: &Peer, node: &Peer, control: &ChangeControl) -> Result {
    let mut connection = other.await_loaded(&control.access).await?;
    match connection.call(&["CLUSTER", "FORGET", &node.id]).await {
        Err(error) if !error.to_string().contains("Unknown node") => Err(error),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::admin::slots::format_slots;
    use crate::admin::topology::fixture::topology;

    #[test]
    fn open_slots_go_on_and_a_node_that_imports_is_refused() {
        let topology = topology(&["a redis - 0-10 [0->-b]", "b redis - 20-23"]);
        let (assignments, rest) = finish_open_moves(&topology, &topology.nodes[0]).unwrap();
        assert_eq!(
            [assignments[0].0.id(), &format_slots(&assignments[0].1), &format_slots(&rest)],
            ["b", "0", "1-10"]
        );
        let refusal = finish_open_moves(&topology, &topology.nodes[1]).err().unwrap();
        assert!(refusal.to_string().contains("is importing slot 0"));
    }

    #[test]
    fn a_replica_goes_to_another_host_then_to_the_heir_and_then_to_the_primary_with_fewest() {
        let mut topology = topology(&[
            "a redis - 0",
            "b redis - 1",
            "c redis - 2",
            "d redis -",
            "e redis a",
            "f redis b",
        ]);
        let new_primary = |topology: &Topology, successor: Option<usize>| {
            let primaries: Vec<_> = topology.primaries().skip(1).collect();
            let successor = successor.map(|index| &topology.nodes[index]);
            let reassigned =
                reassign_replicas(topology, &topology.nodes[0], &primaries, successor, &Vec::new());
            reassigned.unwrap().remove(0).replica_of.id
        };
        assert_eq!([new_primary(&topology, None), new_primary(&topology, Some(1))], ["c", "b"]);
        topology.nodes[1].peer.address = "10.0.0.2:7000".parse().ok();
        assert_eq!([new_primary(&topology, None), new_primary(&topology, Some(2))], ["b", "b"]);
    }
}
