//! `evenkeel import` from each peer.

use std::time::Instant;

use crate::support::import::{
    ACROSS_SLOTS, NEWER, ONE_KEY, Writer, assert_equal, fill, finish, follow,
};
use crate::support::{Cluster, Node, ServerBinary, admin, assert_contains, wait_until};

const NO_DELAY: [&str; 2] = ["--repl-diskless-sync-delay", "0"];
const DATABASES: u8 = 4;

fn standalone(peer: &str) -> Node {
    ServerBinary::peer(peer).start(&[&NO_DELAY[..], &["--cluster-enabled", "no"]].concat())
}

/// `$IMPORT_KEYS` sets the size of the source.
fn a_standalone_server_is_imported_under_writes(peer: &str) {
    let keys = std::env::var("IMPORT_KEYS").map_or(5000, |keys| keys.parse().unwrap());
    let source = [standalone(peer)];
    let target = Cluster::start(3);
    fill(&source[0], keys, DATABASES.into());
    let mut writer = Writer::new(&source, &[ONE_KEY, ACROSS_SLOTS, NEWER], DATABASES);
    writer.write(1000);

    let started = Instant::now();
    let args = format!("import {} {} --follow --yes", source[0], target[0]);
    let mut import = admin::spawn(&args).with_long_timeout();
    wait_until("the snapshot is copied", || {
        writer.write(40);
        assert!(import.is_running());
        import.output().contains("Following")
    });
    println!("copied {keys} keys in {:.1?}", started.elapsed());
    writer.write(2000);
    assert!(!finish(import).contains("starts over"));
    println!("verified after {:.1?}", started.elapsed());
    assert_equal(&source, &target.nodes);
}

#[test]
#[ignore = "needs Redis 7.0"]
fn a_standalone_redis_7_is_imported_under_writes() {
    a_standalone_server_is_imported_under_writes("redis7");
}

#[test]
#[ignore = "needs Redis 8.8"]
fn a_standalone_redis_8_is_imported_under_writes() {
    a_standalone_server_is_imported_under_writes("redis8");
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn a_standalone_valkey_9_is_imported_under_writes() {
    a_standalone_server_is_imported_under_writes("valkey9");
}

#[test]
#[ignore = "needs Redis 8.8"]
fn flushes_swaps_and_functions_are_followed_and_verified_while_writes_go_on() {
    let source = [standalone("redis8")];
    let target = Cluster::start(2);
    let mut writer = Writer::new(&source, &[ONE_KEY, ACROSS_SLOTS, NEWER], DATABASES);
    let mut import = follow(&source[0], &target[0]);
    let load = |name: &str| {
        format!(
            "FUNCTION LOAD \"#!lua name={name}\\nredis.register_function('{name}', function() end)\""
        )
    };
    writer.write(200);
    source[0].check("SWAPDB 0 1", "+OK");
    wait_until("it follows again", || import.output().matches("Following").count() == 2);
    for command in ["FLUSHALL", &load("a"), &load("b"), "FUNCTION DELETE a", "FLUSHDB"] {
        writer.write(200);
        assert!(!source[0].run(command).to_string().starts_with('-'), "{command}");
    }
    source[0].check("MSETEX 2 m1 1 m2 2 NX EX 900", ":1");
    import.signal(rustix::process::Signal::INT);
    let mut writer = Writer::new(&source, &[ONE_KEY], DATABASES);
    wait_until("the import ends", || {
        writer.write(4);
        !import.is_running()
    });
    assert_contains(&import.succeed(), "Verified: the cluster is equal");
    assert!(target.owner_of("m2").run("TTL m2").integer() > 0);
    target[1].check("FCALL b 0", "nil");
}

#[test]
#[ignore = "needs Redis 7.0"]
fn a_replica_of_a_standalone_server_can_be_the_source() {
    let primary = [standalone("redis7")];
    let replica = standalone("redis7");
    let target = [Node::solo()];
    replica.check(&format!("REPLICAOF 127.0.0.1 {}", primary[0].port()), "+OK");
    wait_until("the replica has synced", || replica.info("master_link_status") == "up");
    let mut client = primary[0].client();
    client.check("SELECT 3", "+OK");
    client.check("INCR n", ":1");
    client.check("WAIT 1 0", ":1");
    let import = follow(&replica, &target[0]);
    client.check("INCR n", ":2");
    client.check("WAIT 1 0", ":1");
    finish(import);
    assert_equal(&primary, &target);
}

fn a_cluster_is_imported_through_a_failover(peer: &str, databases: u8) {
    let server = ServerBinary::peer(peer);
    let count = databases.to_string();
    let mut args = NO_DELAY.to_vec();
    if databases > 1 {
        args.extend(["--cluster-databases", &count]);
    }
    let mut source = Cluster::form((0..3).map(|_| server.start(&args)).collect());
    source.add_replica(server.start(&args), 0);
    let target = Cluster::start(2);
    let mut writer = Writer::new(&source.nodes, &[ONE_KEY, NEWER], databases);
    writer.write(400);
    let import = follow(&source[1], &target[0]);
    writer.write(400);
    source[3].check("CLUSTER FAILOVER", "+OK");
    wait_until("it follows again", || import.output().matches("Following").count() == 2);
    Writer::new(&source.nodes[1..], &[ONE_KEY, NEWER], databases).write(400);
    finish(import);
    assert_equal(&source.nodes, &target.nodes);
}

#[test]
#[ignore = "needs Redis 7.0"]
fn a_redis_7_cluster_is_imported_through_a_failover() {
    a_cluster_is_imported_through_a_failover("redis7", 1);
}

#[test]
#[ignore = "needs Redis 8.8"]
fn a_redis_8_cluster_is_imported_through_a_failover() {
    a_cluster_is_imported_through_a_failover("redis8", 1);
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn a_valkey_9_cluster_is_imported_through_a_failover() {
    a_cluster_is_imported_through_a_failover("valkey9", DATABASES);
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn a_cluster_is_imported_while_it_moves_whole_slots() {
    for peer in ["redis8", "valkey9"] {
        let server = ServerBinary::peer(peer);
        let source = Cluster::form((0..2).map(|_| server.start(&NO_DELAY)).collect());
        let target = [Node::solo()];
        let mut writer = Writer::new(&source.nodes, &[ONE_KEY, NEWER], 1);
        writer.write(200);
        let import = follow(&source[0], &target[0]);
        if peer == "redis8" {
            source[1].run("CLUSTER MIGRATION IMPORT 0 6000");
        } else {
            let id = source[1].id();
            source[0].check(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE 0 6000 NODE {id}"), "+OK");
        }
        wait_until("it follows again", || {
            writer.write(4);
            import.output().matches("Following").count() >= 2
        });
        writer.write(200);
        finish(import);
        assert_equal(&source.nodes, &target);
    }
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn a_peer_that_refuses_psync_is_scanned() {
    for peer in ["redis8", "valkey9"] {
        let source = [standalone(peer)];
        let target = [Node::solo()];
        Writer::new(&source, &[ONE_KEY, NEWER], DATABASES).write(1000);
        source[0].check("ACL SETUSER default -psync", "+OK");
        let output = admin::run(&format!("import {} {} --yes", source[0], target[0]), 0);
        assert_contains(&output, "read by SCAN");
        assert_equal(&source, &target);
    }
}

#[test]
#[ignore = "needs Redis 8.8"]
fn an_array_is_refused_by_name_unless_it_may_be_skipped() {
    let source = standalone("redis8");
    let target = Node::solo();
    let mut import = follow(&source, &target);
    let mut client = source.client();
    client.check("SELECT 2", "+OK");
    client.check("ARSET first 0 a", ":1");
    client.check("ARSET second 0 a", ":1");
    assert_eq!(import.wait().code(), Some(5));
    assert_contains(&import.output(), "the source ran ARSET on key 'first' in database 2");

    let report = admin::json(&format!("import {source} {target} --dry-run"), 1);
    let listed = report["import"]["obstacles"]["listed"].as_array().unwrap();
    let mut keys: Vec<_> = listed.iter().map(|it| it["key"].as_str().unwrap()).collect();
    keys.sort();
    assert_eq!(keys, ["first", "second"]);
    assert!(listed.iter().all(|it| it["database"] == 2 && it["reason"] == "it has an array"));

    let mut import =
        admin::spawn(&format!("import {source} {target} --follow --skip-unsupported --yes"));
    import.wait_for_output("Following");
    client.check("ARSET third 0 a", ":1");
    source.check("SET plain 1", "+OK");
    assert_contains(&finish(import), "key 'third' in database 2: it has an array");
    target.check("KEYS *", r#"["plain"]"#);
}
