//! A replica keeps to the database that its primary's stream has selected.

use crate::support::writes::Contents;
use crate::support::{Node, wait_until};

fn increment(node: &Node, database: u8) {
    let mut client = node.client();
    client.check(&format!("SELECT {database}"), "+OK");
    client.run("INCR n").integer();
}

#[track_caller]
fn assert_equal(primary: &Node, replica: &Node) {
    replica.catch_up_with(primary);
    Contents::of(replica).assert_equals(&Contents::of(primary), "a sync");
}

#[test]
fn a_partial_sync_goes_on_in_the_same_database() {
    for persistence in [["--appendonly", "yes"], ["--save", "3600 1"]] {
        let primary = Node::solo();
        increment(&primary, 3);
        let mut replica = Node::start_with(&persistence);
        replica.replicate(&primary);
        increment(&primary, 3);
        assert_equal(&primary, &replica);

        primary.check("CLIENT KILL TYPE replica", ":1");
        increment(&primary, 3);
        assert_equal(&primary, &replica);

        replica.client().send("SHUTDOWN");
        wait_until("it has stopped", || !replica.is_listening());
        increment(&primary, 3);
        replica.kill();
        replica.restart_until_ok(&persistence);
        assert_equal(&primary, &replica);
        assert_eq!(primary.info("sync_full"), "1");
    }
}

#[test]
fn a_promoted_replica_selects_its_first_writes_database() {
    let primary = Node::solo();
    let replica = Node::start();
    replica.replicate(&primary);
    for (old, new, before, after) in [(&primary, &replica, 3, 0), (&replica, &primary, 5, 5)] {
        increment(old, before);
        assert_equal(old, new);
        new.check("CLUSTER FAILOVER", "+OK");
        wait_until("they have swapped", || old.info("role") == "slave");
        new.wait_until_ok();
        increment(new, after);
        assert_equal(new, old);
    }
}

#[test]
fn a_replica_with_too_few_databases_stops_and_names_the_setting() {
    let primary = Node::solo();
    let mut replica = Node::start_with(&["--cluster-databases", "2"]);
    replica.replicate(&primary);
    increment(&primary, 2);
    replica.process.wait_for_output("there is no database 2: raise cluster-databases");
    replica.check("DBSIZE", ":0");
}

#[test]
fn nodes_need_not_have_a_database_that_the_stream_left_empty() {
    let fewer = ["--cluster-databases", "2"];
    let mut primary = Node::solo();
    let first = Node::start();
    first.replicate(&primary);
    increment(&primary, 1);
    let mut client = primary.client();
    for command in ["SELECT 7", "SET k v", "FLUSHDB", "SAVE"] {
        client.check(command, "+OK");
    }
    let replica = Node::start_with(&fewer);
    replica.replicate(&primary);
    increment(&primary, 0);
    assert_equal(&primary, &replica);

    drop((first, replica));
    primary.kill();
    primary.restart_until_ok(&fewer);
    assert!(primary.run("INFO keyspace").field("db1").starts_with("keys=1,"));
}

#[test]
fn a_partial_sync_does_not_go_on_in_a_database_that_the_replica_has_lost() {
    let primary = Node::solo();
    let mut replica = Node::start();
    replica.replicate(&primary);
    let mut client = primary.client();
    for command in ["SELECT 7", "SET k v", "FLUSHDB"] {
        client.check(command, "+OK");
    }
    replica.catch_up_with(&primary);
    replica.check("SAVE", "+OK");
    replica.kill();
    client.check("SET k again", "+OK");
    replica.respawn(&["--cluster-databases", "2"]);
    replica.process.wait_for_output("there is no database 7: raise cluster-databases");
    assert!(!replica.run("INFO keyspace").text().contains("db7"));
}
