//! What is wrong with a single node: it is silent, out of sync, refuses writes or has no password.

use indicatif::HumanBytes;

use super::{Problem, ProblemKind};
use crate::admin::Result;
use crate::admin::topology::{MemoryLimit, NodeInfo, Topology, WriteRefusal};
use crate::slot::SlotSet;

impl Topology {
    pub(super) fn unreachable(&self, node: &NodeInfo) -> Option<Problem> {
        let cause = node.report.as_ref().err()?.to_string();
        let says = |words: &[&str]| words.iter().any(|it| cause.contains(it));
        // A node that answers with a refusal is alive, and must not be replaced.
        let remedy = if says(&["LOADING"]) {
            "Wait until it has loaded its data".into()
        } else if says(&["NOAUTH", "NOPERM", "WRONGPASS"]) {
            "Give it the same users and passwords as the other nodes, and check with a login that \
             has admin rights"
                .into()
        } else {
            format!(
                "Start it or mend the network. If it is gone for good, {}",
                self.replacement_advice(node)
            )
        };
        let message = format!("{} is unreachable: {cause}", node.peer);
        Some(Problem::new(
            ProblemKind::Unreachable,
            &[&node.peer],
            node.slots.clone(),
            message,
            remedy,
        ))
    }

    /// Says how to go on without a node that is gone for good.
    fn replacement_advice(&self, node: &NodeInfo) -> String {
        let seed = &self.seed_args;
        let id = node.id();
        if node.slots.is_empty() {
            let is_in_the_way = |other: &NodeInfo| {
                let is_needed = !other.slots.is_empty() || !other.row.has_failed;
                other.id() != id && !other.is_reachable() && is_needed
            };
            let when = if self.nodes.iter().any(is_in_the_way) {
                " once every slot has an owner that answers, and the cluster has marked the other \
                 unreachable nodes as failed"
            } else if self.open_moves().iter().any(|unprotected| unprotected.target == node.peer) {
                " once no slot is being moved to it"
            } else {
                ""
            };
            return format!("remove it{when}: evenkeel remove-node {seed} {id}");
        }
        if !self.replicas_of(node).any(NodeInfo::is_reachable) {
            return format!(
                "give up its keys: send every node CLUSTER FORGET {id}, and check again"
            );
        }
        let has_keys = |replica: &NodeInfo| replica.report().is_ok_and(|report| report.keys > 0);
        let successor = if self.replicas_of(node).any(has_keys) {
            "a replica"
        } else {
            "a replica, which holds none of its keys"
        };
        if self.has_majority() {
            return format!("promote {successor}: evenkeel failover {seed} --from {id} --force");
        }
        format!(
            "make sure that no client can reach it. No majority of the primaries is left to vote, so \
             do without votes and promote {successor}: evenkeel failover {seed} --from {id} --takeover"
        )
    }

    pub(super) fn not_linked(&self, node: &NodeInfo) -> Option<Problem> {
        if !node.row.is_replica || !node.is_reachable() || node.is_linked() {
            return None;
        }
        let cause = node.info("master_link_error");
        let remedy = if self.primary_of(node).is_some_and(|primary| !primary.is_reachable()) {
            "Its primary is unreachable, so see to that first"
        } else if cause.is_some_and(|cause| cause.contains("masterauth")) {
            "Give it the primary's password, in its settings too: send it CONFIG SET masterauth <password>"
        } else if node.info("master_sync_in_progress") == Some("1") {
            "It is syncing, so wait"
        } else if cause.is_some() {
            "Mend that cause. It keeps trying by itself"
        } else {
            "Check again in a few seconds. If it lasts, its log tells why"
        };
        let cause = cause.map(|it| format!(": {it}")).unwrap_or_default();
        let message = format!("replica {} is not in step with its primary{cause}", node.peer);
        let slots = SlotSet::default();
        Some(Problem::new(
            ProblemKind::ReplicaNotLinked,
            &[&node.peer],
            slots,
            message,
            remedy.into(),
        ))
    }

    pub(super) fn refused_writes(&self, node: &NodeInfo) -> Vec<Problem> {
        let describe = |refusal| {
            let (cause, remedy) = self.explain(node, refusal);
            let message = format!("{} refuses writes with {cause}", node.peer);
            Problem::new(
                ProblemKind::RefusesWrites,
                &[&node.peer],
                node.slots.clone(),
                message,
                remedy,
            )
        };
        node.write_refusals().iter().map(describe).collect()
    }

    /// Returns the cause of a refusal, and its remedy.
    fn explain(&self, node: &NodeInfo, refusal: &WriteRefusal) -> (String, String) {
        const MEND_DISK: &str = "Its log tells why. Make room on its disk, or mend its folder";
        match refusal {
            WriteRefusal::SnapshotFails => (
                "MISCONF, as it cannot save a snapshot".into(),
                format!("{MEND_DISK}, and then send it BGSAVE"),
            ),
            WriteRefusal::AppendOnlyFileFails => (
                "MISCONF, as it cannot write its append-only file".into(),
                format!("{MEND_DISK}. It then goes on by itself"),
            ),
            WriteRefusal::TooFewReplicas { good, wanted } => (
                format!("NOREPLICAS, as it has {good} of the {wanted} good replicas that it needs"),
                format!(
                    "Mend its replicas, or start an empty node and add it: evenkeel add-node {} <new> --replica-of {}",
                    self.seed_args, node.peer
                ),
            ),
            WriteRefusal::OutOfMemory(limit) => (
                format!(
                    "OOM, as it uses {} of its maxmemory of {} and has nothing to evict",
                    HumanBytes(limit.used_bytes),
                    HumanBytes(limit.max_bytes)
                ),
                self.out_of_memory_advice(node, limit),
            ),
        }
    }

    /// Says what to do about a node that is over its `maxmemory`.
    fn out_of_memory_advice(&self, node: &NodeInfo, limit: &MemoryLimit) -> String {
        let on_its_own =
            "Delete keys or, if its machine has the memory, send it CONFIG SET maxmemory <size>";
        // A plan keeps a margin on both sides, so a little room elsewhere is of no use.
        let needed = limit.used_bytes - limit.max_bytes + limit.max_bytes / 4;
        let has_room = |other: &NodeInfo| {
            other.is_reachable() && other.memory_limit().is_none_or(|it| it.free_bytes() > needed)
        };
        // Only Evenkeel tells a plan that it holds more than it should.
        if !node.is_evenkeel() || !self.primaries().any(has_room) {
            return on_its_own.into();
        }
        format!(
            "{on_its_own}. Unless one slot holds most of its data, other primaries can take some: \
             evenkeel rebalance {} --by memory",
            self.seed_args
        )
    }

    /// Finds the nodes that serve keys without a login or a certificate, where others ask for one.
    pub async fn missing_passwords(&self) -> Result<Vec<Problem>> {
        let unprotected = self.unprotected_nodes().await?;
        let describe = |node: &NodeInfo| {
            let unprotected = unprotected
                .iter()
                .find(|unprotected| node.peer.contact == Some(unprotected.address))?;
            let message = format!("{} {}", node.peer, unprotected.fault());
            let slots = node.slots.clone();
            Some(Problem::new(
                ProblemKind::NoPassword,
                &[&node.peer],
                slots,
                message,
                unprotected.remedy().into(),
            ))
        };
        Ok(self.nodes.iter().filter_map(describe).collect())
    }
}
