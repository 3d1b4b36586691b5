//! Saving and loading `dump.rdb`.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::process::Command;

use rustix::process::Signal;

use crate::support::{Client, Cluster, Node, assert_contains, run, wait_until};

const LOAD_LIBRARY: &str =
    r##"FUNCTION LOAD "#!lua name=lib\nredis.register_function('f', function() return 7 end)""##;

/// Writes keys in many slots, and returns their value, which does not compress.
fn fill(client: &mut Client, count: usize, seed: u64) -> Vec<u8> {
    let mut value = vec![0; 2000];
    fastrand::Rng::with_seed(seed).fill(&mut value);
    for batch in (0..count).collect::<Vec<_>>().chunks(100) {
        for key in batch {
            client.send_args(&[b"SET", key.to_string().as_bytes(), &value]);
        }
        for _ in batch {
            client.expect("+OK");
        }
    }
    value
}

fn persistence(node: &Node, field: &str) -> String {
    node.run("INFO persistence").field(field)
}

#[test]
fn keys_deadlines_and_functions_outlast_a_restart() {
    let mut node = Node::solo();
    let mut client = node.client();
    client.check("SET lasting v PXAT 9000000000000", "+OK");
    client.check("DEBUG SET-ACTIVE-EXPIRE 0", "+OK");
    client.check("SET brief v PX 1", "+OK");
    client.check("XGROUP CREATE s g 0 MKSTREAM", "+OK");
    client.check("XGROUP CREATECONSUMER s g c", ":1");
    client.check(LOAD_LIBRARY, r#""lib""#);
    assert_eq!(persistence(&node, "rdb_changes_since_last_save"), "5");
    client.check("SAVE", "+OK");
    assert_eq!(persistence(&node, "rdb_changes_since_last_save"), "0");
    client.check("SET unsaved v", "+OK");

    node.restart_until_ok(&[]);
    assert_eq!(persistence(&node, "rdb_last_load_keys_loaded"), "3");
    wait_until("the expired key goes", || node.run("DBSIZE").integer() == 2);
    for _ in 0..2 {
        node.check("PEXPIRETIME lasting", ":9000000000000");
        node.check("FCALL f 0", ":7");
        assert_eq!(node.run("XINFO CONSUMERS s g")[0].get("inactive").integer(), -1);
        assert_contains(&node.run("INFO keyspace").text(), "keys=2,expires=1");
        node.check("DEBUG RELOAD", "+OK");
    }
}

#[test]
fn rules_flushall_and_shutdown_save() {
    let mut node = Node::solo_with(&["--save", "1 2", "--appendonly", "no"]);
    node.check("MSET {a}1 v {a}2 v", "+OK");
    node.check("SET b v", "+OK");
    node.wait_for_persistence("rdb_saves", "1");
    node.restart_until_ok(&["--save", "", "--save", "9999 1"]);
    node.check("DBSIZE", ":3");

    node.check("FLUSHALL", "+OK");
    node.restart_until_ok(&[]);
    node.check("DBSIZE", ":0");

    node.check("SET k kept", "+OK");
    node.process.signal(Signal::TERM);
    node.process.succeed();
    node.restart_until_ok(&[]);
    node.check("SET k dropped GET", r#""kept""#);
    node.client().send("SHUTDOWN NOSAVE");
    node.process.succeed();
    node.restart_until_ok(&[]);
    node.check("GET k", r#""kept""#);
}

#[test]
fn a_replica_goes_on_from_its_snapshot() {
    let primary = Node::solo();
    let mut replica = Node::start();
    replica.replicate(&primary);
    primary.check("INCR n", ":1");
    replica.catch_up_with(&primary);
    replica.client().send("SHUTDOWN SAVE");
    replica.process.succeed();
    primary.check("INCR n", ":2");
    replica.restart_until_ok(&[]);
    replica.catch_up_with(&primary);
    replica.readonly_client().check("GET n", r#""2""#);
    assert_eq!(["sync_full", "sync_partial_ok"].map(|name| primary.info(name)), ["1", "1"]);
}

#[test]
fn a_save_that_is_stuck_keeps_its_instant_and_only_slows_writers() {
    let mut node = Node::solo();
    let mut client = node.client();
    let draft = node.dir().join("temp-dump.rdb");
    let old = fill(&mut client, 6000, 1);
    run(Command::new("mkfifo").arg(&draft));
    client.check("BGSAVE", "+Background saving started");
    let mut pipe = File::open(&draft).unwrap();
    client.check("BGSAVE", "-ERR Background save already in progress");
    client.check("SAVE", "-ERR Background save already in progress");
    client.check("BGREWRITEAOF", "+Background append only file rewriting scheduled");

    fill(&mut client, 6000, 2);
    wait_until("what the views retain is counted", || {
        (11_000_000..13_000_000).contains(&persistence(&node, "current_cow_size").parse().unwrap())
    });
    fill(&mut client, 200, 3);
    let mut snapshot = Vec::new();
    pipe.read_to_end(&mut snapshot).unwrap();
    node.wait_for_persistence("aof_rewrites", "1");

    node.kill();
    fs::write(node.dir().join("dump.rdb"), snapshot).unwrap();
    node.restart_until_ok(&[]);
    let mut client = node.client();
    client.check("DBSIZE", ":6000");
    assert!((0..6000).all(|key| client.run(&format!("GET {key}")).bytes() == old));
}

#[test]
fn bgsave_cancel_stops_a_save_and_leaves_no_snapshot() {
    let node = Node::solo();
    let mut client = node.client();
    let draft = node.dir().join("temp-dump.rdb");
    fill(&mut client, 6000, 1);
    run(Command::new("mkfifo").arg(&draft));
    client.check("BGSAVE", "+Background saving started");
    let mut pipe = File::open(&draft).unwrap();
    client.check("BGSAVE CANCEL", "+Background saving cancelled");
    let written = pipe.read_to_end(&mut Vec::new()).unwrap();
    assert!(written < 11_000_000, "{written}");
    node.wait_for_persistence("rdb_bgsave_in_progress", "0");
    assert_eq!(persistence(&node, "rdb_last_bgsave_status"), "ok");
    assert!(!node.dir().join("dump.rdb").exists());

    for command in ["MULTI", "BGSAVE", "BGSAVE CANCEL"] {
        client.run(command);
    }
    assert_contains(&client.run("EXEC").to_string(), "saving cancelled");
}

#[test]
fn a_loading_node_says_so_and_saves_nothing() {
    let mut node = Node::solo_with(&["--save", "1 0", "--appendonly", "no"]);
    fill(&mut node.client(), 2000, 1);
    node.client().send("SHUTDOWN");
    node.process.succeed();
    let path = node.dir().join("dump.rdb");
    let snapshot = fs::read(&path).unwrap();
    fs::remove_file(&path).unwrap();
    run(Command::new("mkfifo").arg(&path));
    let _pipe = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut pipe = File::options().write(true).open(&path).unwrap();
            pipe.write_all(&snapshot[..3_000_000]).map(|()| pipe).unwrap()
        });
        node.restart();
        writer.join().unwrap()
    });
    node.check("DBSIZE", "-LOADING Redis is loading the dataset in memory");
    node.wait_for_persistence("loading_loaded_bytes", "3000000");
    node.client().send("SHUTDOWN SAVE");
    node.process.succeed();
    assert!(!path.is_file());
}

#[test]
fn damage_stops_the_start_and_is_left_as_it_is() {
    let mut node = Node::solo();
    node.check("SET k value", "+OK");
    node.check("SAVE", "+OK");
    let path = node.dir().join("dump.rdb");
    let sound = fs::read(&path).unwrap();
    let mut changed = sound.clone();
    changed[sound.len() - 10] ^= 1;
    for (bytes, why) in [(&changed[..], "the checksum is wrong"), (&sound[..60], "cut off")] {
        fs::write(&path, bytes).unwrap();
        let refusal = node.fail_to_restart();
        assert_contains(&refusal, &format!("cannot load 'dump.rdb' at offset {}", bytes.len()));
        assert_contains(&refusal, why);
        assert_eq!(fs::read(&path).unwrap(), bytes);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_failed_save_keeps_the_old_file_and_refuses_writes_until_there_is_room() {
    let node = Node::solo_with(&["--save", "9999 1", "--appendonly", "no"]);
    node.check("SAVE", "+OK");
    let old = fs::read(node.dir().join("dump.rdb")).unwrap();
    fill(&mut node.client(), 100, 1);
    node.limit_file_size(Some(100_000));
    assert_contains(&node.run("SAVE").to_string(), "temp-dump.rdb': File too");
    node.check("BGSAVE", "+Background saving started");
    wait_until("writes are refused", || {
        node.run("SET k v").to_string().starts_with("-MISCONF Redis is configured to save RDB")
    });
    node.check("STRLEN 1", ":2000");
    assert_eq!(fs::read(node.dir().join("dump.rdb")).unwrap(), old);
    node.check("CONFIG SET stop-writes-on-bgsave-error no", "+OK");
    node.check("SET k v", "+OK");
    node.check("CONFIG SET stop-writes-on-bgsave-error yes", "+OK");
    assert_contains(&node.run("PING").to_string(), "-MISCONF");

    node.limit_file_size(None);
    wait_until("writes are accepted", || node.run("SET k v").to_string() == "+OK");
    assert_eq!(persistence(&node, "rdb_last_bgsave_status"), "ok");
}

#[test]
fn a_snapshot_from_elsewhere_claims_free_slots_and_loses_the_keys_of_others() {
    let source = Node::solo();
    // In slots 3300 and 15495.
    for command in ["SET b 1", "SET a 1", "SAVE"] {
        source.check(command, "+OK");
    }
    let restore = |node: &mut Node| {
        fs::copy(source.dir().join("dump.rdb"), node.dir().join("dump.rdb")).unwrap();
        node.restart();
    };
    let mut alone = Node::start();
    restore(&mut alone);
    assert_contains(&alone.run("CLUSTER NODES").text(), "connected 3300 15495");

    let mut cluster = Cluster::start(2);
    cluster[0].check("CLUSTER SAVECONFIG", "+OK");
    restore(&mut cluster.nodes[0]);
    cluster[0].check("KEYS *", r#"["b"]"#);
    assert_contains(&cluster[0].log(), "Dropped the keys of slots that other nodes own");
}
