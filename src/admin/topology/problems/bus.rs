//! Members that other members do not let onto the bus.

use super::{Problem, ProblemKind, list};
use crate::admin::topology::{BusRefusal, Peer, Topology};
use crate::slot::SlotSet;

impl Topology {
    /// Returns a problem for each member that is refused, with that member as its first node. A
    /// refused node that no member knows is left out, since it does the cluster no harm.
    pub(super) fn refused_members(&self) -> Vec<Problem> {
        let mut groups: Vec<(BusRefusal, Vec<&Peer>)> = Vec::new();
        for node in &self.nodes {
            for refusal in node.bus_refusals() {
                match groups.iter_mut().find(|(known, _)| known.is_of_same_caller(&refusal)) {
                    Some((_, refusers)) => refusers.push(&node.peer),
                    None => groups.push((refusal, vec![&node.peer])),
                }
            }
        }
        let mut problems = Vec::new();
        for (refusal, mut nodes) in groups {
            let Some(refused) = self.node(&refusal.id) else { continue };
            let refusers = list(nodes.iter().copied());
            let message = refusal.message(&refused.peer, &refusers);
            let remedy = refusal.remedy(&refused.peer, refused.is_reachable(), &refusers);
            nodes.insert(0, &refused.peer);
            problems.push(Problem::new(
                ProblemKind::BusRefusal,
                &nodes,
                SlotSet::default(),
                message,
                remedy,
            ));
        }
        problems
    }
}

/// Replaces the remedy of each problem that a refusal would explain.
pub(super) fn defer_to_refusals(problems: &mut [Problem], refusals: &[Problem]) {
    for problem in problems {
        let may_follow = matches!(
            problem.kind,
            ProblemKind::Disagreement
                | ProblemKind::UnknownNodes
                | ProblemKind::ClusterDown
                | ProblemKind::ReplicaNotLinked
        );
        let mut refused = refusals.iter().map(|refusal| &refusal.nodes[0]);
        let Some(node) = refused.find(|node| problem.nodes.contains(node)) else { continue };
        let advice = format!("{node} is refused on the bus, so see to that first");
        if may_follow {
            problem.remedy = advice;
        } else if problem.kind == ProblemKind::Unreachable {
            // Anyone can call under a lost member's id, which must not hide how to replace it.
            problem.remedy = format!("{advice}. Otherwise: {}", problem.remedy);
        }
    }
}
