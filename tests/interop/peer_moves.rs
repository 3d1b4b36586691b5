//! Evenkeel replicas follow the whole-slot moves that Redis and Valkey make among themselves.

use std::fs;
use std::path::Path;

use crate::files::copy;
use crate::support::moves::SLOT;
use crate::support::writes::Contents;
use crate::support::{Cluster, Node, ServerBinary, assert_contains, wait_until};
use crate::tools::key_count;

const PEERS: [&str; 2] = ["redis8", "valkey9"];
const SETTINGS: &[&str] = &["--repl-diskless-sync-delay", "0", "--appendonly", "yes"];
const KEYS: i64 = 150;

/// Begins to move whole slots by the command that the source's server has for that.
#[track_caller]
pub fn begin_move(source: &Node, target: &Node, first: u16, last: u16) {
    let info = source.run("INFO server").text();
    let reply = if info.contains("valkey_version") || info.contains("evenkeel_version") {
        source.run(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE {first} {last} NODE {}", target.id()))
    } else {
        target.run(&format!("CLUSTER MIGRATION IMPORT {first} {last}"))
    };
    assert!(!reply.to_string().starts_with('-'), "{reply}");
}

/// Starts two shards of a peer. Node 0 has the keys of `{b}`, and 2 and 3 are Evenkeel replicas of
/// nodes 0 and 1.
fn start(peer: &str) -> Cluster {
    let peer = ServerBinary::peer(peer);
    let mut cluster = Cluster::form(vec![peer.start(SETTINGS), peer.start(SETTINGS)]);
    let script = "for i = 5, ARGV[1] do redis.call('set', '{b}' .. i, string.rep('x', 16000) .. i) end \
        redis.call('hsetex', '{b}1', 'ex', 9000, 'fields', 1, 'f', 'v') \
        redis.call('xadd', '{b}2', '*', 'f', 'v') redis.call('xgroup', 'create', '{b}2', 'g', 0)";
    cluster[0].client().call(&["EVAL", script, "1", "{b}", &KEYS.to_string()]);
    cluster[0].run("XREADGROUP GROUP g c STREAMS {b}2 >");
    // Redis sends a large value as commands, and a small one as a payload.
    let large = "for i = 1, 2000 do redis.call('hsetex', '{b}3', 'ex', 9000 + i, 'fields', 1, i, i) \
        redis.call('xadd', '{b}4', i, 'f', i) end redis.call('xgroup', 'create', '{b}4', 'g', 0)";
    cluster[0].client().call(&["EVAL", large, "1", "{b}"]);
    cluster[0].run("XREADGROUP GROUP g c COUNT 9 STREAMS {b}4 >");
    // Valkey lacks these.
    for stream in ["{b}2", "{b}4"] {
        cluster[0].run(&format!("XADD {stream} IDMP producer 1 * f v"));
        cluster[0].run(&format!("XNACK {stream} g FAIL IDS 1 1-0"));
    }
    for primary in 0..2 {
        cluster.add_replica(Node::start_with(SETTINGS), primary);
    }
    cluster
}

/// Begins a move that takes a minute, and waits until the target's replica has some of its keys.
fn begin_slow_move(cluster: &Cluster) {
    cluster[0].check("CONFIG SET rdb-key-save-delay 400000 rdbcompression no", "+OK");
    begin_move(&cluster[0], &cluster[1], SLOT, SLOT);
    wait_until("keys arrive", || has_data(&cluster[3]));
    assert_eq!(key_count(&cluster[3]), 0, "they are hidden until the move ends");
}

fn has_data(node: &Node) -> bool {
    node.run_once_loaded("INFO memory").field("used_memory_dataset") != "0"
}

fn file_has(path: &Path, text: &str) -> bool {
    String::from_utf8_lossy(&fs::read(path).unwrap()).contains(text)
}

fn has_saved_move(node: &Node) -> bool {
    node.check("CONFIG SET rdbcompression no", "+OK");
    node.check("SAVE", "+OK");
    file_has(&node.dir().join("dump.rdb"), "peer-import")
}

/// Lets the move run at full speed, and checks that every replica then equals its primary.
fn finish_move(cluster: &Cluster, replicas: &[(usize, usize)]) {
    cluster[0].check("CONFIG SET rdb-key-save-delay 0", "+OK");
    begin_move(&cluster[0], &cluster[1], SLOT, SLOT);
    wait_until("the slot has moved", || key_count(&cluster[1]) == KEYS);
    wait_until("the source has dropped it", || !has_data(&cluster[2]));
    cluster.settle();
    for &(replica, primary) in replicas {
        cluster[replica].catch_up_with(&cluster[primary]);
        Contents::of(&cluster[replica]).assert_equals(&Contents::of(&cluster[primary]), "a move");
        assert!(!cluster[replica].log().contains("has stopped"));
    }
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn replicas_follow_a_move_and_the_files_of_both_sides_open() {
    for peer in PEERS {
        let mut cluster = start(peer);
        finish_move(&cluster, &[(2, 0), (3, 1)]);
        for (node, keys) in cluster.nodes.iter_mut().zip([0, KEYS, 0, KEYS]) {
            node.client().send("SHUTDOWN NOW");
            node.process.succeed();
            let mut reader = Node::start();
            reader.kill();
            copy(&node.dir().join("appendonlydir"), &reader.dir().join("appendonlydir"));
            reader.restart_with(SETTINGS);
            assert_eq!(reader.run_once_loaded("DBSIZE").integer(), keys, "{peer}");
        }
    }
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn replicas_that_synced_before_and_during_a_cancelled_move_follow_the_next() {
    for (peer, cancel) in
        [("redis8", "CLUSTER MIGRATION CANCEL ALL"), ("valkey9", "CLUSTER CANCELSLOTMIGRATIONS")]
    {
        let mut cluster = start(peer);
        begin_slow_move(&cluster);
        cluster.add_replica(Node::start_with(SETTINGS), 1);
        assert!(has_data(&cluster[4]) && key_count(&cluster[4]) == 0);
        cluster[usize::from(peer == "redis8")].run(cancel);
        wait_until("the keys are dropped", || !has_data(&cluster[3]) && !has_data(&cluster[4]));
        wait_until("the source is ready", || cluster[0].info("current_cow_size") == "0");
        finish_move(&cluster, &[(2, 0), (3, 1), (4, 1)]);
        if peer == "valkey9" {
            cluster[1].check(&format!("CLUSTER FLUSHSLOT {SLOT}"), "+OK");
            wait_until("the replica has flushed it", || !has_data(&cluster[3]));
        }
    }
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn a_replica_that_is_promoted_during_a_move_drops_its_keys_and_ends_it_for_its_siblings() {
    for peer in PEERS {
        let mut cluster = start(peer);
        cluster.add_replica(ServerBinary::peer(peer).start(SETTINGS), 1);
        begin_slow_move(&cluster);
        cluster.nodes[1].kill();
        cluster[3].check("CLUSTER FAILOVER TAKEOVER", "+OK");
        cluster.wait_until_all_see(4, Some(3));
        cluster[4].catch_up_with(&cluster[3]);
        wait_until("the keys are dropped", || !has_data(&cluster[3]));
        assert_eq!(key_count(&cluster[0]), KEYS);

        // The sibling would hide this key if it still took the slot for one that is being imported.
        cluster[3].check(&format!("CLUSTER SETSLOT {SLOT} IMPORTING {}", cluster[0].id()), "+OK");
        cluster[3].check(&format!("CLUSTER SETSLOT {SLOT} NODE {}", cluster[3].id()), "+OK");
        cluster[3].check("SET b 1", "+OK");
        wait_until("the sibling has that key alone", || key_count(&cluster[4]) == 1);
    }
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn a_replica_that_restarts_during_a_move_still_hides_its_keys_and_drops_them_if_promoted() {
    for (peer, rewrites) in [("redis8", true), ("valkey9", true), ("valkey9", false)] {
        let mut cluster = start(peer);
        begin_slow_move(&cluster);
        cluster.nodes[1].kill();
        let replica = &mut cluster.nodes[3];
        assert!(has_saved_move(replica));
        if rewrites {
            replica.rewrite_aof("BGREWRITEAOF");
        }
        replica.client().send("SHUTDOWN NOW");
        replica.process.succeed();
        replica.restart_with(SETTINGS);
        replica.wait_for_persistence("loading", "0");
        assert!(has_data(replica));
        assert_eq!(key_count(replica), 0, "{peer}");
        replica.check("CLUSTER FAILOVER TAKEOVER", "+OK");
        wait_until("the keys are dropped", || !has_data(replica));

        // A backup that still had the move would be imported without the keys of its slots.
        wait_until("the move has ended", || !has_saved_move(replica));
        replica.client().send("SHUTDOWN NOW");
        replica.process.succeed();
        let mut parts = fs::read_dir(replica.dir().join("appendonlydir")).unwrap();
        let end = if peer == "redis8" { ":import:failed:" } else { "FAILED" };
        assert!(parts.any(|part| file_has(&part.unwrap().path(), end)));
    }
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn a_peer_cannot_move_whole_slots_to_or_from_evenkeel_and_nothing_is_lost() {
    let valkey = Cluster::form(vec![ServerBinary::peer("valkey9").start(&[]), Node::start()]);
    valkey[0].check("SET b 1", "+OK");
    begin_move(&valkey[0], &valkey[1], SLOT, SLOT);
    assert_contains(&crate::support::moves::wait_for_end(&valkey[0]), "Evenkeel takes no part");
    valkey[0].check("GET b", r#""1""#);

    let redis = Cluster::form(vec![Node::start(), ServerBinary::peer("redis8").start(&[])]);
    redis[0].check("SET b 1", "+OK");
    redis[1].run(&format!("CLUSTER MIGRATION IMPORT {SLOT} {SLOT}"));
    wait_until("it has failed", || redis[1].log().contains("failed"));
    redis[0].check("GET b", r#""1""#);
}
