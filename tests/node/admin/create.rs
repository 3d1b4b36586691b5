//! `evenkeel create`.

use crate::support::{Cluster, Node, Ports, Process, ServerBinary, assert_contains};

fn create<'a>(nodes: impl IntoIterator<Item = &'a Node>, flags: &[&str]) -> Process {
    let addresses = nodes.into_iter().map(|node| node.address().to_string());
    Process::spawn(ServerBinary::evenkeel().command().arg("create").args(addresses).args(flags))
}

#[test]
fn create_asks_first_and_can_be_repeated() {
    let bus = Ports::reserve(1);
    let own_bus_port = Node::start_with(&["--cluster-port", &bus.first.to_string()]);
    let cluster = Cluster { nodes: vec![own_bus_port, Node::start(), Node::start()] };
    let plan = create(&cluster.nodes, &[]).fail();
    assert_contains(&plan, &format!("{}  slots 5461-10921", cluster[1].address()));
    cluster[1].check("CLUSTER SLOTS", "[]");

    create(&cluster.nodes, &["--yes"]).succeed();
    cluster.settle();
    assert_contains(&create(cluster.nodes.iter().rev(), &[]).succeed(), "already form a cluster");
}

#[test]
fn create_finishes_a_run_that_was_cut_off() {
    let cluster = Cluster { nodes: vec![Node::start(), Node::start(), Node::start()] };
    cluster[0].check("CLUSTER SET-CONFIG-EPOCH 1", "+OK");
    cluster[0].check("CLUSTER ADDSLOTSRANGE 0 5460", "+OK");
    cluster[1].check("CLUSTER SET-CONFIG-EPOCH 2", "+OK");
    create(&cluster.nodes, &["--yes"]).succeed();
    cluster.settle();
}

#[test]
fn create_refuses_nodes_that_are_in_use_and_changes_nothing() {
    let fresh = Node::start();
    let solo = Node::solo();
    let other = Cluster::start(2);
    let refusal = |second| create([&fresh, second], &["--yes"]).fail();
    assert_contains(&refusal(&solo), "already owns slots 0-16383");
    assert_contains(&refusal(&other[1]), "belongs to another cluster");
    assert_contains(&refusal(&fresh), "is the same node as");
    fresh.check("CLUSTER SLOTS", "[]");
}

#[test]
fn create_attaches_the_replicas_that_a_run_left_out() {
    let primary = Node::solo();
    let replica = Node::start();
    let refusal = create([&primary], &["--yes", "--replicas", "1"]).fail();
    assert_contains(&refusal, "the number of nodes must be a multiple of 2");
    replica.meet(&primary);
    let cluster = Cluster { nodes: vec![primary, replica] };
    cluster.settle();
    let output = create(&cluster.nodes, &["--yes", "--replicas", "1"]).succeed();
    assert_contains(&output, &format!("replica of {}", cluster[0].address()));
    assert_eq!(cluster[1].info("master_link_status"), "up");
}
