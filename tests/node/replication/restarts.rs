//! Where files and replication meet: WAITAOF, and restarts of either side.

use std::fs;
use std::path::PathBuf;

use rustix::process::Signal;

use crate::support::{Node, assert_contains, wait_until};

const ALWAYS: &[&str] = &["--appendonly", "yes", "--appendfsync", "always"];
/// Takes back the harness's `save ""`, so that the node persists as it does by default.
const DEFAULTS: &[&str] = &["--save", "3600 1"];

#[test]
fn waitaof_counts_only_copies_on_disk() {
    let primary = Node::solo_with(ALWAYS);
    let mut replica = Node::start();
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
    replica.restart_until_ok(ALWAYS);
    replica.readonly_client().check("GET k", r#""2""#);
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
    let mut primary = Node::solo();
    let mut replica = Node::start_with(ALWAYS);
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
    let mut primary = Node::solo_with(ALWAYS);
    let mut replica = Node::start();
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
    let mut primary =
        Node::solo_with(&["--shutdown-timeout", "600", "--repl-ping-replica-period", "3600"]);
    let mut replica = Node::start();
    replica.replicate(&primary);
    replica.process.signal(Signal::STOP);
    primary.check("SET k v", "+OK");
    let offset = || primary.info("master_repl_offset");
    let before = offset();
    let mut stopper = primary.client();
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

/// Gives a primary and its replica that keep append-only files, and both have `n` at 1.
fn pair_with_files() -> (Node, Node) {
    let primary = Node::solo_with(DEFAULTS);
    let replica = Node::start_with(DEFAULTS);
    assert_eq!(replica.info("aof_enabled"), "1");
    primary.check("INCR n", ":1");
    replica.replicate(&primary);
    wait_until("the primary has saved its replica", || {
        fs::read_to_string(primary.dir().join("nodes.conf")).unwrap().contains(" slave ")
    });
    (primary, replica)
}

fn increment(node: &Node) -> PathBuf {
    let entries = fs::read_dir(node.dir().join("appendonlydir")).unwrap();
    let mut paths = entries.map(|entry| entry.unwrap().path());
    paths.find(|path| path.to_string_lossy().ends_with(".incr.aof")).unwrap()
}

/// Returns the index of the last `word` in `bytes`.
fn last_index_of(word: &[u8], bytes: &[u8]) -> usize {
    bytes.windows(word.len()).rposition(|window| window == word).unwrap()
}

#[test]
fn a_primary_whose_file_was_cut_short_gives_way_to_its_replica() {
    for (rewrites, keeps_a_part) in [(false, true), (true, true), (true, false)] {
        let (mut primary, replica) = pair_with_files();
        if rewrites {
            primary.rewrite_aof("BGREWRITEAOF");
        }
        primary.check("INCR n", ":2");
        primary.check("INCR n", ":3");
        replica.catch_up_with(&primary);
        primary.kill();
        let bytes = fs::read(increment(&primary)).unwrap();
        let len = if keeps_a_part { last_index_of(b"INCR", &bytes) } else { 0 };
        fs::write(increment(&primary), &bytes[..len]).unwrap();

        primary.restart();
        wait_until("the replica takes over", || replica.run("GET n").to_string() == r#""3""#);
        primary.catch_up_with(&replica);
        primary.readonly_client().check("GET n", r#""3""#);
    }
}

#[test]
fn keys_that_expire_in_a_restart_do_not_put_a_primary_ahead_of_its_replica() {
    let (mut primary, mut replica) = pair_with_files();
    primary.check("DEBUG SET-ACTIVE-EXPIRE 0", "+OK");
    primary.check(&format!("SET {} v PX 1", "k".repeat(1000)), "+OK");
    primary.check("INCR n", ":2");
    replica.catch_up_with(&primary);
    replica.process.signal(Signal::STOP);
    primary.kill();
    let bytes = fs::read(increment(&primary)).unwrap();
    fs::write(increment(&primary), &bytes[..last_index_of(b"INCR", &bytes)]).unwrap();
    primary.restart_with(&["--cluster-node-timeout", "600000"]);
    primary.wait_for_persistence("loading", "0");
    assert_contains(&primary.run("SET k v").to_string(), "-CLUSTERDOWN");
    primary.run("KEYS *");
    primary.run("RANDOMKEY");
    primary.check("DBSIZE", ":2");
    replica.process.signal(Signal::CONT);
    wait_until("the replica takes over", || replica.run("GET n").to_string() == r#""2""#);
}

#[test]
fn a_killed_primary_keeps_its_role_over_a_replica_that_has_less() {
    let (mut primary, mut replica) = pair_with_files();
    replica.kill();
    primary.check("INCR n", ":2");
    primary.kill();
    replica.restart();
    primary.restart_until_ok(&[]);
    primary.check("GET n", r#""2""#);
    replica.catch_up_with(&primary);
    replica.readonly_client().check("GET n", r#""2""#);
}

#[test]
fn a_replica_goes_on_from_its_append_only_file_after_a_stop_or_a_kill() {
    let (primary, mut replica) = pair_with_files();
    // Straight after the full sync, its snapshot must count as the node's own.
    replica.restart();
    replica.catch_up_with(&primary);
    for (count, is_killed) in [(2, false), (4, true)] {
        let mut client = primary.client();
        client.check("INCR n", &format!(":{count}"));
        client.check("WAITAOF 1 1 0", "[:1, :1]");
        if !is_killed {
            replica.client().send("SHUTDOWN");
            replica.process.succeed();
        }
        replica.kill();
        client.check("INCR n", &format!(":{}", count + 1));
        replica.restart();
        replica.catch_up_with(&primary);
        replica.readonly_client().check("GET n", &format!("\"{}\"", count + 1));
    }
    assert_eq!(["sync_full", "sync_partial_ok"].map(|name| primary.info(name)), ["1", "3"]);
}

#[test]
fn a_replica_gets_the_data_anew_from_a_primary_whose_file_was_edited() {
    let (mut primary, replica) = pair_with_files();
    let mut client = primary.client();
    client.check("DEL n", ":1");
    client.check("INCR other", ":1");
    replica.catch_up_with(&primary);
    client.send("SHUTDOWN NOSAVE");
    primary.process.succeed();
    let text = fs::read_to_string(increment(&primary)).unwrap();
    fs::write(increment(&primary), text.replace("*2\r\n$3\r\nDEL\r\n$1\r\nn\r\n", "")).unwrap();
    primary.restart_until_ok(&[]);
    primary.check("DBSIZE", ":2");
    replica.catch_up_with(&primary);
    replica.check("DBSIZE", ":2");
}

#[test]
fn a_restarted_replica_is_not_wiped_by_a_primary_that_lost_its_files_meanwhile() {
    let (mut primary, mut replica) = pair_with_files();
    replica.kill();
    primary.kill();
    fs::remove_dir_all(primary.dir().join("appendonlydir")).unwrap();
    primary.restart_until_ok(&["--cluster-node-timeout", "1000"]);
    replica.restart();
    wait_until("the replica takes over", || replica.run("GET n").to_string() == r#""1""#);
}

#[test]
fn a_restarted_replica_brings_back_no_keys_that_were_deleted_while_it_was_down() {
    let (mut primary, mut replica) = pair_with_files();
    replica.kill();
    primary.check("DEL n", ":1");
    // Two restarts make it forget the history that the replica knows.
    for _ in 0..2 {
        primary.restart_until_ok(&["--cluster-node-timeout", "1000"]);
        primary.client().send("SHUTDOWN");
        primary.process.succeed();
    }
    primary.restart_until_ok(&[]);
    replica.restart();
    replica.catch_up_with(&primary);
    replica.check("DBSIZE", ":0");
    assert_eq!(primary.info("role"), "master");
}

#[test]
fn a_replica_that_was_reset_does_not_get_its_keys_back() {
    for persistence in [["yes", ""], ["no", "3600 1"]] {
        let args = ["--appendonly", persistence[0], "--save", persistence[1]];
        let primary = Node::solo();
        let mut replica = Node::start_with(&args);
        for number in 0..50 {
            primary.check(&format!("SET k{number} v"), "+OK");
        }
        replica.replicate(&primary);
        replica.check("CLUSTER RESET HARD", "+OK");
        replica.restart();
        replica.wait_for_persistence("loading", "0");
        replica.check("DBSIZE", ":0");
        replica.check("CLUSTER SLOTS", "[]");
    }
}
