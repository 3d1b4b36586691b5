//! Where files and replication meet: WAITAOF, and restarts of either side.

use std::fs;

use rustix::process::Signal;

use crate::support::{Node, assert_contains, wait_until};

const ALWAYS: &[&str] = &["--appendonly", "yes", "--appendfsync", "always"];

#[test]
fn waitaof_counts_only_copies_on_disk() {
    let (primary, mut replica) = (Node::solo_with(ALWAYS), Node::start());
    replica.replicate(&primary);
    let mut client = primary.client();
    client.check("SET k 1", "+OK");
    client.check("WAIT 1 0", ":1");
    client.check("WAITAOF 1 1 20", "[:1, :0]");
    client.send("WAITAOF 1 1 0");
    replica.check("CONFIG SET appendonly yes", "+OK");
    client.expect("[:1, :1]");

    replica.process.signal(Signal::STOP);
    client.check("INCR k", ":2");
    client.check("WAITAOF 1 1 20", "[:1, :0]");
    replica.process.signal(Signal::CONT);
    client.check("WAITAOF 1 1 0", "[:1, :1]");
    assert_contains(&replica.run("WAITAOF 0 0 0").to_string(), "cannot be used with replica");
    primary.check("CONFIG SET repl-diskless-sync-delay 600", "+OK");
    replica.revive(ALWAYS);
    replica.reader().check("GET k", r#""2""#);
}

#[test]
fn waitaof_ends_when_what_it_waits_for_cannot_come() {
    let node = Node::solo_with(ALWAYS);
    let mut client = node.client();
    client.check("SET k 1", "+OK");
    client.check("DEBUG LOADAOF", "+OK");
    client.check("WAITAOF 1 0 0", "[:1, :0]");

    client.send("WAITAOF 1 1 0");
    wait_until("it waits", || node.info("blocked_clients") == "1");
    node.check("CONFIG SET appendonly no", "+OK");
    client.expect("-ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");
}

#[test]
fn a_replicas_append_only_file_is_whole_once_its_link_is_up() {
    let (mut primary, mut replica) = (Node::solo(), Node::start_with(ALWAYS));
    primary.check("SET old 1", "+OK");
    replica.replicate(&primary);
    primary.kill();
    replica.check("CLUSTER FAILOVER TAKEOVER", "+OK");
    wait_until("it takes writes", || replica.run("SET new 2").to_string() == "+OK");
    assert_eq!(replica.info("aof_rewrites"), "0");
    replica.restart();
    replica.wait_for_persistence("loading", "0");
    replica.check("DBSIZE", ":2");
}

#[test]
fn a_primary_that_lost_its_files_does_not_trust_the_ones_that_it_then_made() {
    let (mut primary, mut replica) = (Node::solo_with(ALWAYS), Node::start());
    primary.check("SET k v", "+OK");
    replica.replicate(&primary);
    replica.process.signal(Signal::STOP);
    primary.kill();
    fs::remove_dir_all(primary.dir().join("appendonlydir")).unwrap();
    for _ in 0..2 {
        primary.restart_with(&["--cluster-node-timeout", "600000"]);
        primary.wait_for_persistence("loading", "0");
    }
    replica.process.signal(Signal::CONT);
    wait_until("it gives way", || primary.log().contains("has data that this node lost"));
    replica.check("DBSIZE", ":1");
}

#[test]
fn after_an_orderly_restart_of_both_the_replica_needs_no_snapshot() {
    let (mut primary, mut replica) = (
        Node::solo_with(&["--shutdown-timeout", "600", "--repl-ping-replica-period", "3600"]),
        Node::start(),
    );
    replica.replicate(&primary);
    replica.process.signal(Signal::STOP);
    primary.check("SET k v", "+OK");
    let offset = || primary.info("master_repl_offset");
    let (before, mut stopper) = (offset(), primary.client());
    stopper.send("SHUTDOWN SAVE");
    wait_until("it has asked the replica", || offset() != before);
    let last = offset();
    primary.run("SCRIPT LOAD 'return 1'");
    assert_eq!(offset(), last, "the feed stands still");
    replica.process.signal(Signal::CONT);
    primary.process.succeed();
    replica.client().send("SHUTDOWN SAVE");
    replica.process.succeed();

    primary.restart();
    replica.restart();
    replica.catch_up_with(&primary);
    assert_eq!(["sync_full", "sync_partial_ok"].map(|name| primary.info(name)), ["0", "1"]);
    replica.check("DBSIZE", ":1");
}
