//! The nodes of a topology, as `evenkeel status` lists them.

use serde_json::{Value, json};

use crate::admin::topology::{NodeInfo, Topology};

/// Returns the nodes shard by shard, in order of their first slot, with each primary before its
/// replicas.
pub fn by_shard(topology: &Topology) -> Vec<&NodeInfo> {
    let mut nodes: Vec<_> = topology.nodes.iter().collect();
    nodes.sort_by_cached_key(|&node| {
        let head = topology.primary_of(node).unwrap_or(node);
        let first = head.slots.iter().next();
        (first.is_none(), first, head.peer.address, head.id(), node.row.is_replica)
    });
    nodes
}

pub fn role(node: &NodeInfo) -> &'static str {
    if node.row.is_replica { "replica" } else { "primary" }
}

/// Returns the word for a node's health.
pub fn state(node: &NodeInfo) -> &'static str {
    if !node.is_reachable() {
        "unreachable"
    } else if node.info("cluster_state") == Some("fail") {
        "down"
    } else if node.row.is_replica && !node.is_linked() {
        "unlinked"
    } else if !node.write_refusals().is_empty() {
        "unwritable"
    } else {
        "ok"
    }
}

pub fn node_json(node: &NodeInfo) -> Value {
    let report = node.report.as_ref().ok();
    json!({
        "id": node.id(),
        "address": node.peer.address,
        "role": role(node),
        "primary_id": node.row.primary,
        "state": state(node),
        "epoch": node.row.epoch,
        "slots": node.slots,
        "server": report.map(|it| &it.server),
        "keys": report.map(|it| it.keys),
        "memory_bytes": node.number("used_memory"),
    })
}
