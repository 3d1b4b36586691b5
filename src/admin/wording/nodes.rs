//! The nodes of a survey, as `evenkeel status` lists them.

use serde_json::{Value, json};

use crate::admin::survey::{Node, Survey};

/// Shards in order of their first slot, and each primary before its replicas.
pub fn by_shard(survey: &Survey) -> Vec<&Node> {
    let mut nodes: Vec<_> = survey.nodes.iter().collect();
    nodes.sort_by_cached_key(|&node| {
        let head = survey.primary_of(node).unwrap_or(node);
        let first = head.slots.iter().next();
        (first.is_none(), first, head.peer.address, head.id(), node.row.is_replica)
    });
    nodes
}

pub fn role(node: &Node) -> &'static str {
    if node.row.is_replica { "replica" } else { "primary" }
}

pub fn state(node: &Node) -> &'static str {
    match node.info("cluster_state") {
        _ if !node.is_reachable() => "unreachable",
        Some("fail") => "down",
        _ if node.row.is_replica && !node.is_linked() => "unlinked",
        _ if !node.write_refusals().is_empty() => "unwritable",
        _ => "ok",
    }
}

pub fn node_json(node: &Node) -> Value {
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
