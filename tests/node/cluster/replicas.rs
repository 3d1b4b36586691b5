//! Valkey's CLUSTER subcommands and options that concern a shard's replicas.

use rustix::process::Signal;

use crate::support::{Cluster, Node, assert_contains, moves, wait_until};

#[test]
fn flushslot_empties_one_slot_on_the_replica_and_in_the_log_too() {
    let mut primary = Node::solo_with(&["--appendonly", "yes"]);
    let replica = Node::start();
    replica.replicate(&primary);
    moves::fill(&primary, 6000);
    primary.check("SET other 1", "+OK");
    primary.check("COPY {b}1 {b}1 DB 2", ":1");
    let mut watcher = primary.client();
    watcher.check("WATCH {b}1", "+OK");

    primary.check("CLUSTER FLUSHSLOT 3300 ASYNC", "+OK");
    primary.check("KEYS *", r#"["other"]"#);
    watcher.check("MULTI", "+OK");
    watcher.check("EXEC", "nil");
    replica.catch_up_with(&primary);
    replica.check("KEYS *", r#"["other"]"#);
    for node in [&primary, &replica] {
        assert!(!node.run("INFO keyspace").text().contains("db2"));
    }
    replica.check("CLUSTER FLUSHSLOT 1", "-READONLY You can't write against a read only replica.");

    drop(replica);
    primary.restart();
    assert_eq!(primary.run_once_loaded("KEYS *").to_string(), r#"["other"]"#);
}

#[test]
fn flushslot_leaves_a_slot_alone_while_it_moves_whole() {
    let cluster = Cluster::start(2);
    moves::fill(&cluster[0], 10);
    cluster[0].check("DEBUG HOLD-MOVES announcing", "+OK");
    moves::begin(&cluster[0], &cluster[1]);
    cluster[0].check("CLUSTER FLUSHSLOT 3300", "-ERR Slot export in progress.");
    cluster[1].check("CLUSTER FLUSHSLOT 3300", "-ERR Slot import in progress.");
}

#[test]
fn replicate_no_one_makes_an_empty_primary_of_a_new_shard() {
    let primary = Node::solo();
    let mut replica = Node::start_with(&["--appendonly", "yes"]);
    primary.check("SET k v", "+OK");
    replica.replicate(&primary);
    primary.check("CLUSTER REPLICATE NO ONE", "+OK");
    primary.check("DBSIZE", ":1");

    replica.check("CLUSTER REPLICATE NO ONE", "+OK");
    replica.check("DBSIZE", ":0");
    assert_ne!(replica.run("CLUSTER MYSHARDID").text(), primary.run("CLUSTER MYSHARDID").text());
    let replicas = format!("CLUSTER REPLICAS {}", primary.id());
    wait_until("the primary knows", || primary.run(&replicas).items().is_empty());
    replica.restart();
    assert_eq!(replica.run_once_loaded("DBSIZE").integer(), 0);
    assert_eq!(replica.info("role"), "master");
    replica.replicate(&primary);
    replica.check("DBSIZE", ":1");
}

#[test]
fn setslot_with_a_timeout_waits_for_the_replicas() {
    let cluster = Cluster::start(2);
    let mut replica = Node::start();
    replica.replicate(&cluster[0]);
    let open = format!("CLUSTER SETSLOT 3300 MIGRATING {} TIMEOUT 60000", cluster[1].id());
    cluster[0].check(&open, "+OK");
    replica.readonly_client().check("GET b", &format!("-ASK 3300 {}", cluster[1]));

    replica.process.signal(Signal::STOP);
    // The signal takes a moment to stop every thread.
    let mut client = cluster[0].client();
    wait_until("the replica has stopped", || {
        client.check("SET {06S} 1", "+OK");
        client.run("WAIT 1 100").integer() == 0
    });
    let refusal = client.run("CLUSTER SETSLOT 3300 STABLE TIMEOUT 50").to_string();
    assert_contains(&refusal, "-NOREPLICAS");
    client.check("GET b", "nil");
}
