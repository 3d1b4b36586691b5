//! Redis's stock tools. `rebalance` is in `under_load.rs`.

use std::process::Command;

use crate::keys;
use crate::support::{Cluster, ServerBinary, assert_contains, run, wait_until};
use crate::tools::{add_node, cluster_tool, create, key_count, reshard, wait_until_check_passes};

#[test]
#[ignore = "needs redis-cli"]
fn create_check_info_and_call() {
    let cluster = create(&ServerBinary::evenkeel());
    let seed = cluster[1].address();
    keys::write(&cluster);

    let check = cluster_tool(&format!("check {seed} --cluster-search-multiple-owners")).succeed();
    assert_contains(&check, "All nodes agree about slots configuration");
    assert_contains(&check, "All 16384 slots covered");
    let info = cluster_tool(&format!("info {seed}")).succeed();
    assert_contains(&info, &format!("{} keys in 3 masters", keys::COUNT));
    let call = cluster_tool(&format!("call {seed} DBSIZE")).succeed();
    for node in &cluster.nodes {
        assert_contains(&call, &format!("{}: {}", node.address(), key_count(node)));
    }
}

#[test]
#[ignore = "needs redis-cli"]
fn add_node_reshard_and_del_node() {
    let mut cluster = Cluster::start(3);
    keys::write(&cluster);
    add_node(&mut cluster);
    reshard(&cluster, 0, 3, 100);
    assert!(key_count(&cluster[3]) > 0);
    keys::assert_intact(&cluster);

    let del_node = format!("del-node {} {}", cluster[0].address(), cluster[3].id());
    assert_contains(&cluster_tool(&del_node).fail(), "is not empty");
    reshard(&cluster, 3, 1, 100);
    // As in Redis, a drained primary follows its last slot.
    cluster[3].catch_up_with(&cluster[1]);
    cluster_tool(&del_node).succeed();
    let removed = cluster.nodes.pop().unwrap();
    assert_eq!(removed.run("CLUSTER INFO").field("cluster_known_nodes"), "1");
    wait_until_check_passes(&cluster);
    keys::assert_intact(&cluster);
}

#[test]
#[ignore = "needs redis-cli"]
fn rebalance_drains_several_nodes() {
    let mut cluster = Cluster::start(2);
    keys::write(&cluster);
    let mut weights = String::new();
    for drained in 2..5 {
        add_node(&mut cluster);
        reshard(&cluster, 0, drained, 3);
        weights += &format!(" {}=0", cluster[drained].id());
    }
    cluster_tool(&format!("rebalance {} --cluster-weight{weights}", cluster[0])).succeed();
    for drained in &cluster.nodes[2..] {
        wait_until("it is a replica", || drained.info("role") == "slave");
    }
    wait_until_check_passes(&cluster);
    cluster.nodes.truncate(2);
    keys::assert_intact(&cluster);
}

#[test]
#[ignore = "needs redis-cli"]
fn fix_gathers_the_keys_of_an_open_slot_on_one_node() {
    let cluster = Cluster::start(3);
    let source = &cluster[0];
    let target = &cluster[1];
    source.check("MSET {b}1 one {b}2 two", "+OK");
    target.check(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", source.id()), "+OK");
    source.check(&format!("CLUSTER SETSLOT 3300 MIGRATING {}", target.id()), "+OK");
    source.check(&format!("MIGRATE 127.0.0.1 {} {{b}}1 0 60000", target.port()), "+OK");
    let check = cluster_tool(&format!("check {}", source.address())).fail();
    assert_contains(&check, "The following slots are open: 3300");

    cluster_tool(&format!("fix {}", source.address())).succeed();
    wait_until_check_passes(&cluster);
    cluster.owner_of("b").check("MGET {b}1 {b}2", r#"["one", "two"]"#);
}

#[test]
#[ignore = "needs redis-cli"]
fn fix_covers_a_slot_that_has_no_owner() {
    let cluster = Cluster::start(3);
    let seed = cluster[0].address();
    // A heartbeat that was under way can bring the slot back.
    wait_until("all agree that the slot has no owner", || {
        for node in &cluster.nodes {
            node.run("CLUSTER DELSLOTS 3300");
        }
        let check = cluster_tool(&format!("check {seed}")).fail();
        check.contains("All nodes agree") && check.contains("Not all 16384 slots are covered")
    });

    cluster_tool(&format!("fix {seed}")).succeed();
    wait_until_check_passes(&cluster);
    cluster.owner_of("b").check("SET b 1", "+OK");
}

#[test]
#[ignore = "needs redis-benchmark"]
fn redis_benchmark_runs_without_a_warning() {
    let cluster = Cluster::start(3);
    let output = run(Command::new("redis-benchmark")
        .args(["--cluster", "-t", "ping,set,get,incr,mset", "-n", "10000"])
        .args(["-p", &cluster[0].port().to_string()]));
    for test in ["PING_INLINE", "PING_MBULK", "SET", "GET", "INCR", "MSET (10 keys)"] {
        assert_contains(&output, &format!("====== {test} ======"));
    }
    let output = output.to_lowercase();
    assert!(!["warn", "error", "fail"].iter().any(|word| output.contains(word)), "{output}");
}
