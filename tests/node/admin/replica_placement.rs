//! Replicas are kept off their primary's host. Each loopback address stands for a host.
#![cfg(target_os = "linux")]

use std::net::Ipv4Addr;

use crate::support::{Node, admin, assert_contains};

fn start_on(host: u8) -> Node {
    let ip = Ipv4Addr::new(127, 0, 0, host);
    let mut node = Node::start();
    node.restart_at(ip, &["--cluster-announce-ip", &ip.to_string()]);
    node
}

/// Runs `evenkeel create`, and returns what it printed.
fn create(nodes: &[Node], replicas: usize) -> String {
    let addresses: Vec<_> = nodes.iter().map(Node::to_string).collect();
    admin::run(&format!("create {} --replicas {replicas} --yes", addresses.join(" ")), 0)
}

#[track_caller]
fn check_is_on_another_host(replica: &Node) {
    assert_ne!(replica.info("master_host"), replica.address().ip().to_string());
}

#[test]
fn create_and_remove_node_part_replicas_from_their_primaries() {
    let nodes = [11, 12, 13, 11, 12, 13].map(start_on);
    create(&nodes, 1);
    nodes[3..].iter().for_each(check_is_on_another_host);
    admin::wait_until_healthy(&nodes[0]);

    // The successor is on the host of the replica that needs a new primary.
    let port = nodes[3].info("master_port");
    let leaver = nodes.iter().find(|node| node.port().to_string() == port).unwrap();
    admin::run(&format!("remove-node {} {leaver} --to {} --yes", nodes[0], nodes[0]), 0);
    admin::wait_until_healthy(&nodes[0]);
    nodes[3..].iter().for_each(check_is_on_another_host);
}

#[test]
fn shards_that_are_each_on_one_host_trade_replicas_as_check_advises() {
    let nodes = [11, 12, 11, 12].map(start_on);
    create(&nodes[..2], 0);
    for (primary, replica) in nodes.iter().zip(&nodes[2..]) {
        let add = format!("add-node {primary} {replica} --replica-of {primary} --yes");
        assert_contains(&admin::run(&add, 0), "It is on its primary's host");
    }
    admin::run(&format!("rebalance {} --dry-run", nodes[0]), 0);

    let remedy = admin::remedy(&nodes[0], "shared_host");
    for order in remedy.split("send ").skip(1) {
        let (address, command) = order.trim_end_matches("; ").split_once(' ').unwrap();
        nodes.iter().find(|node| node.to_string() == address).unwrap().check(command, "+OK");
    }
    admin::wait_until_healthy(&nodes[0]);
    nodes[2..].iter().for_each(check_is_on_another_host);
}

#[test]
fn a_shard_that_no_trade_helps_gets_a_replica_elsewhere_as_check_advises() {
    let nodes = [11, 12, 11, 11].map(start_on);
    let plan = create(&nodes, 1);
    assert_contains(&plan, "has to share a host with its primary");
    let spare = start_on(12);
    admin::run_advice(
        &admin::remedy(&nodes[0], "shared_host").replace("<new>", &spare.to_string()),
    );
    admin::wait_until_healthy(&nodes[0]);
}
