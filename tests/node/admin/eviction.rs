//! No move evicts unless the user allows it.

use serde_json::json;

use crate::support::{Cluster, Dashboard, Node, admin, assert_contains, wait_until};

const MB: u64 = 1 << 20;

/// Lets the node grow by so much, and evict beyond that.
fn leave_room(node: &Node, bytes: u64) {
    let limit = node.info("used_memory").parse::<u64>().unwrap() + bytes;
    node.check(&format!("CONFIG SET maxmemory {limit} maxmemory-policy allkeys-lru"), "+OK");
}

/// Gives each of the nodes about 4 MB, spread over its slots.
fn filled_cluster(size: usize) -> Cluster {
    let cluster = Cluster::start(size);
    cluster.fill((0..1000 * size).map(|it| format!("k{it}")), 4000);
    cluster
}

#[test]
fn remove_node_drains_by_bytes_and_spares_the_fullest_node() {
    let mut cluster = filled_cluster(4);
    cluster.fill((0..2500).map(|it| format!("{{b}}{it}")), 4000);
    admin::run(&format!("rebalance {} --by memory --yes", cluster[0]), 0);
    let leaver = cluster.nodes.remove(1);
    leave_room(&cluster[0], MB / 2);
    for node in &cluster.nodes[1..] {
        leave_room(node, 5 * MB);
    }

    admin::run(&format!("remove-node {} {leaver} --yes", cluster[0]), 0);
    assert_eq!(cluster.key_count(), 6500);
    assert!(cluster.nodes.iter().all(|node| node.info("evicted_keys") == "0"));
}

#[test]
fn what_does_not_fit_is_refused_with_the_figures_before_anything_moves() {
    let cluster = filled_cluster(2);
    let source = &cluster[0];
    let target = &cluster[1];
    leave_room(target, 2 * MB);
    let map = source.run("CLUSTER SLOTS");
    for action in [
        format!("move {source} --slots 0-8000 --to {target}"),
        format!("remove-node {source} {source}"),
        format!("remove-node {source} {source} --to {target}"),
        format!("rebalance {source} --by memory --weight {source}=0"),
    ] {
        let refusal = admin::run(&format!("{action} --yes"), 1);
        for part in [&target.to_string(), "has room for", "MiB", "--allow-eviction"] {
            assert_contains(&refusal, part);
        }
    }
    let dashboard = Dashboard::start(source);
    for action in [
        json!({ "action": "move", "slots": "0-8000", "to": target.id() }),
        json!({ "action": "drain", "node": source.id() }),
    ] {
        dashboard.post("preview", action).check_error(409, "has room for");
    }
    assert_eq!(source.run("CLUSTER SLOTS"), map);

    admin::run(&format!("rebalance {source} --by memory --weight {target}=9 --yes"), 0);
    assert_ne!(source.run("CLUSTER SLOTS"), map);
    assert_eq!((cluster.key_count(), target.info("evicted_keys")), (2000, "0".into()));
}

#[test]
fn eviction_is_refused_by_name_where_it_cannot_make_the_room() {
    let cluster = filled_cluster(2);
    let source = &cluster[0];
    let target = &cluster[1];
    cluster.fill((0..500).map(|it| format!("{{b}}big{it}")), 4000);
    admin::move_halfway(source, target);
    leave_room(target, MB);
    let action = format!("move {source} --slots 3300 --to {target} --allow-eviction --yes");
    assert_contains(
        &admin::run(&action, 1),
        "--allow-eviction cannot help, as Evenkeel evicts only",
    );
    target.check("CONFIG SET maxmemory-policy noeviction", "+OK");
    assert_contains(&admin::run(&action, 1), "its maxmemory-policy is noeviction");
}

#[test]
fn with_eviction_allowed_a_node_is_drained_into_a_full_cache() {
    let cluster = filled_cluster(2);
    let source = &cluster[0];
    let target = &cluster[1];
    leave_room(target, 2 * MB);
    let action = format!("remove-node {source} {source} --allow-eviction --yes");
    assert_contains(&admin::run(&action, 0), "Keys will be evicted");
    wait_until("it has made room", || target.info("evicted_keys") != "0");
    admin::wait_until_healthy(target);
}
