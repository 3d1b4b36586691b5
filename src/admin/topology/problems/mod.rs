//! What is wrong with a cluster, and what to do about it.

mod bus;
mod hosts;
mod nodes;

use serde::Serialize;

use super::{ClusterView, NodeInfo, Peer, SlotMove, Topology};
use crate::admin::Result;
use crate::admin::slots::{describe_slots, format_slots};
use crate::slot::{Slot, SlotSet};

/// One finding of `evenkeel check`, with the nodes and slots that it concerns.
#[derive(Serialize)]
pub struct Problem {
    pub kind: ProblemKind,
    pub nodes: Vec<Peer>,
    pub slots: SlotSet,
    pub message: String,
    pub remedy: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum ProblemKind {
    Unreachable,
    NoOwner,
    TwoOwners,
    OpenSlots,
    Disagreement,
    UnknownNodes,
    ClusterDown,
    ReplicaNotLinked,
    StrayKeys,
    RefusesWrites,
    SharedHost,
    NoPassword,
    BusRefusal,
}

impl ProblemKind {
    /// Returns whether a rebalance should wait until this is mended. A rebalance may itself be the
    /// cure for a full node.
    pub fn blocks_rebalance(self) -> bool {
        !matches!(
            self,
            ProblemKind::RefusesWrites | ProblemKind::SharedHost | ProblemKind::NoPassword
        )
    }
}

impl Problem {
    fn new(
        kind: ProblemKind,
        nodes: &[&Peer],
        slots: SlotSet,
        message: String,
        remedy: String,
    ) -> Problem {
        Problem { kind, nodes: nodes.iter().copied().cloned().collect(), slots, message, remedy }
    }
}

impl Topology {
    /// Returns all problems except stray keys and missing passwords, which take more questions to
    /// find.
    pub fn problems(&self) -> Vec<Problem> {
        let mut found: Vec<_> = self.nodes.iter().filter_map(|it| self.unreachable(it)).collect();
        let mut owned = SlotSet::default();
        let mut contested = SlotSet::default();
        for node in self.primaries() {
            contested |= &(&owned & &node.slots);
            owned |= &node.slots;
        }
        found.extend(no_owner(&Slot::all().collect::<SlotSet>() - &owned));
        found.extend(self.two_owners(&contested));
        found.extend(self.open_moves().into_iter().map(|open| self.open_slots(open)));
        for node in &self.nodes {
            found.extend(self.disagreement(node, &contested));
            found.extend(self.unknown_nodes(node));
            found.extend(self.not_linked(node));
            found.extend(self.refused_writes(node));
        }
        found.extend(self.cluster_down());
        found.extend(self.shared_hosts());
        let mut problems = self.refused_members();
        bus::defer_to_refusals(&mut found, &problems);
        problems.extend(found);
        problems
    }

    /// Returns a problem for each pair of primaries that claim the same slots.
    fn two_owners(&self, contested: &SlotSet) -> Vec<Problem> {
        let claims = self.primaries().map(|node| (&node.peer, &node.slots & contested));
        let claims: Vec<_> = claims.filter(|(_, slots)| !slots.is_empty()).collect();
        let mut found = Vec::new();
        for (index, (one, claim)) in claims.iter().enumerate() {
            for (other, rival_claim) in &claims[index + 1..] {
                let slots = claim & rival_claim;
                if slots.is_empty() {
                    continue;
                }
                let message = format!("{one} and {other} both claim {}", describe_slots(&slots));
                let remedy = "Once they hear each other, the greater epoch wins and the other node \
                    drops its keys there. Save those that you need, send CLUSTER BUMPEPOCH to the \
                    rightful owner, and see that each reaches the other's bus port";
                found.push(Problem::new(
                    ProblemKind::TwoOwners,
                    &[one, other],
                    slots,
                    message,
                    remedy.into(),
                ));
            }
        }
        found
    }

    /// Describes a classic move that is unfinished.
    fn open_slots(&self, SlotMove { source, target, slots }: SlotMove) -> Problem {
        let message = format!(
            "the move of {} from {source} to {target} is unfinished",
            describe_slots(&slots)
        );
        let cancel = |survivor| format!("send {survivor} CLUSTER SETSLOT <slot> STABLE");
        let finish = format!(
            "evenkeel move {} --slots {} --to {target}",
            self.seed_args,
            format_slots(&slots)
        );
        let remedy = match (self.node(&source.id), self.node(&target.id)) {
            (None, _) => format!("Its source has left the cluster, so {}", cancel(&target)),
            (_, None) => format!("Its target has left the cluster, so {}", cancel(&source)),
            (_, Some(node)) if !node.is_reachable() && self.replicas_of(node).next().is_none() => {
                format!(
                    "If {target} is gone for good, so are the keys that have reached it: {}. \
                     Otherwise, once it answers, finish the move: {finish}",
                    cancel(&source)
                )
            }
            (_, Some(node)) if node.is_reachable() && self.require_owners().is_ok() => {
                format!("Unless it is still running, finish it: {finish}")
            }
            _ => format!("Once every primary answers, finish it: {finish}"),
        };
        Problem::new(ProblemKind::OpenSlots, &[&source, &target], slots, message, remedy)
    }

    /// Finds the slots to which a node gives another owner than the one that claims them.
    fn disagreement(&self, node: &NodeInfo, contested: &SlotSet) -> Option<Problem> {
        let view = &node.report.as_ref().ok()?.view;
        let mut slots = SlotSet::default();
        for owner in self.primaries() {
            slots |= &(&owner.slots - &view.slots_of(owner.id()));
        }
        slots -= contested;
        if slots.is_empty() {
            return None;
        }
        let message = format!("{} disagrees about who owns {}", node.peer, describe_slots(&slots));
        let remedy = "Check again in a few seconds. If it lasts, see that it reaches the owner's bus \
            port, and send the owner CLUSTER BUMPEPOCH";
        Some(Problem::new(ProblemKind::Disagreement, &[&node.peer], slots, message, remedy.into()))
    }

    /// Finds the members that a node does not know.
    fn unknown_nodes(&self, node: &NodeInfo) -> Option<Problem> {
        let view = &node.report.as_ref().ok()?.view;
        let unknown: Vec<_> = self.nodes.iter().filter(|it| !view.knows(it.id())).collect();
        let first = unknown.first()?;
        let peers = unknown.iter().map(|it| &it.peer);
        let message = format!("{} does not know {}", node.peer, list(peers.clone()));
        let seed = &self.seed_args;
        let remedy = if first.is_reachable() {
            let role = first.row.primary.as_ref().map(|id| format!(" --replica-of {id}"));
            format!(
                "Check again in a few seconds. If it lasts, introduce them: evenkeel add-node {seed} {}{}",
                first.peer.contact.map_or(first.peer.to_string(), |it| it.to_string()),
                role.unwrap_or_default()
            )
        } else {
            format!("Finish the removal: evenkeel remove-node {seed} {}", first.id())
        };
        let nodes: Vec<_> = [&node.peer].into_iter().chain(peers).collect();
        Some(Problem::new(ProblemKind::UnknownNodes, &nodes, SlotSet::default(), message, remedy))
    }

    fn cluster_down(&self) -> Option<Problem> {
        let down = self.nodes.iter().filter(|node| node.info("cluster_state") == Some("fail"));
        let down: Vec<_> = down.map(|node| &node.peer).collect();
        if down.is_empty() {
            return None;
        }
        let message = format!("the cluster is down for clients of {}", list(down.iter().copied()));
        let remedy = "Give every slot a working owner, and see that the primaries reach each \
            other's bus ports";
        Some(Problem::new(
            ProblemKind::ClusterDown,
            &down,
            SlotSet::default(),
            message,
            remedy.into(),
        ))
    }

    /// Counts a primary's keys in every slot that it neither owns nor imports.
    pub async fn stray_keys(&self, node: &NodeInfo) -> Result<Option<Problem>> {
        if node.row.is_replica || !node.report.as_ref().is_ok_and(|report| report.keys > 0) {
            return Ok(None);
        }
        let mut connection = node.peer.connect(&self.access).await?;
        let mut counts =
            connection.count_keys(&(&Slot::all().collect::<SlotSet>() - &node.slots)).await?;
        // A slot may have begun to arrive since the topology was read.
        let view = ClusterView::fetch(&mut connection).await?;
        let mut expected = view.me().slots();
        expected |= &view.me().marks.iter().map(|mark| mark.slot).collect();
        for arriving in self.running_moves().iter().filter(|it| it.target == node.peer) {
            expected |= &arriving.slots;
        }
        counts.retain(|&(slot, keys)| keys > 0 && !expected.contains(slot));
        let slots: SlotSet = counts.iter().map(|(slot, _)| *slot).collect();
        let keys: u64 = counts.iter().map(|(_, keys)| keys).sum();
        if keys == 0 {
            return Ok(None);
        }
        let message = format!(
            "{} holds {keys} key{} in {}, which it does not own",
            node.peer,
            if keys == 1 { "" } else { "s" },
            describe_slots(&slots)
        );
        let remedy = "No client can reach them. For each slot, send this node CLUSTER SETSLOT <slot> \
            IMPORTING <owner's id>; list them with CLUSTER GETKEYSINSLOT, in each database that \
            INFO keyspace names; MIGRATE them to the same database of the owner, or delete each \
            with ASKING and DEL; then send CLUSTER SETSLOT <slot> STABLE";
        Ok(Some(Problem::new(ProblemKind::StrayKeys, &[&node.peer], slots, message, remedy.into())))
    }
}

fn no_owner(slots: SlotSet) -> Option<Problem> {
    if slots.is_empty() {
        return None;
    }
    let message = format!("no node owns {}", describe_slots(&slots));
    let ranges = slots.ranges().map(|range| format!("{} {}", range.start(), range.end()));
    let ranges = ranges.collect::<Vec<_>>().join(" ");
    let remedy = format!(
        "Finish any open move first. Then pick a primary, one with keys there if there is one, and \
         send it CLUSTER ADDSLOTSRANGE {ranges} (after DELSLOTSRANGE, if it calls a slot busy) and \
         CLUSTER BUMPEPOCH"
    );
    Some(Problem::new(ProblemKind::NoOwner, &[], slots, message, remedy))
}

/// Joins the peers' addresses with commas.
fn list<'a>(peers: impl Iterator<Item = &'a Peer>) -> String {
    peers.map(Peer::to_string).collect::<Vec<_>>().join(", ")
}

#[cfg(test)]
mod tests {
    use super::super::fixture::topology;
    use super::*;

    fn messages(topology: &Topology) -> Vec<String> {
        topology.problems().into_iter().map(|problem| problem.message).collect()
    }

    #[test]
    fn each_slot_needs_exactly_one_owner() {
        assert!(
            messages(&topology(&["a redis - 0-9", "b redis - 10-16383", "c redis a"])).is_empty()
        );
        assert_eq!(
            messages(&topology(&["a redis - 0-9", "b redis - 8-16000"])),
            ["no node owns slots 16001-16383", "[::1]:7000 and [::1]:7001 both claim slots 8-9"]
        );
    }

    #[test]
    fn a_node_with_another_map_or_fewer_members_is_named() {
        let mut topology = topology(&["a redis - 0-9", "b redis - 10-16383", "c redis a"]);
        let stale = "a :1@2 myself,master - 0 0 1 up 0-9\nb :3@4 master - 0 0 2 up 11-16383";
        topology.nodes[0].report.as_mut().unwrap().view = ClusterView::parse(stale).unwrap();
        assert_eq!(
            messages(&topology),
            ["[::1]:7000 disagrees about who owns slot 10", "[::1]:7000 does not know [::1]:7002"]
        );
    }

    #[test]
    fn both_marks_of_a_move_are_one_problem_even_after_a_failover() {
        let topology =
            topology(&["a redis - 0-9 [5->-c]", "b redis - 10-16383 [5-<-a]", "c redis b"]);
        let [problem] = &topology.problems()[..] else { panic!("{:?}", messages(&topology)) };
        assert!(problem.remedy.ends_with("evenkeel move seed:1 --slots 5 --to [::1]:7001"));
    }
}
