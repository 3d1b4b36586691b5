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
