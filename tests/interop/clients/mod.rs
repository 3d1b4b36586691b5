//! Client libraries work through a live reshard.
//!
//! Each program here is given a port and some hash tags. In every turn it adds one to a key of each
//! type under each tag, fails on an error or a wrong count, and prints the turn's number. It ends
//! once the key `stop` exists. Then it refills the key `{tag}refilled` of each tag, by GETLEASE and
//! SETLEASE, which no library knows by name.

use std::process::Command;

use crate::support::{Cluster, Node, Process, assert_contains, run, wait_until};
use crate::tools::{project_file, python, reshard};

/// The lowest slots move, and all the tags lie in them.
const MOVED_SLOTS: u16 = 32;
/// Each key's name, and a command with any further argument that gives its count.
const KEYS: [(&str, &str, &str); 7] = [
    ("string", "GET", ""),
    ("hash", "HGET", "n"),
    ("list", "LLEN", ""),
    ("set", "SCARD", ""),
    ("zset", "ZSCORE", "n"),
    ("stream", "XLEN", ""),
    ("scripted", "GET", ""),
];

#[test]
#[ignore = "needs redis-cli and redis-py"]
fn redis_py() {
    works_through_a_reshard(python("clients/with_redis_py.py"));
}

#[test]
#[ignore = "needs redis-py"]
fn redis_py_caches_through_writes_and_a_slot_move() {
    let cluster = Cluster::start(2);
    let ports = cluster.nodes.iter().map(|node| node.port().to_string());
    assert_contains(&run(python("clients/redis_py_cache.py").args(ports)), "the cache followed");
}

#[test]
#[ignore = "needs redis-cli and valkey-glide"]
fn valkey_glide() {
    works_through_a_reshard(python("clients/with_glide.py"));
}

#[test]
#[ignore = "needs redis-cli and Debian's node-redis"]
fn node_redis() {
    let mut node = Command::new("node");
    node.arg(project_file("tests/interop/clients/with_node_redis.js"));
    node.env("NODE_PATH", "/usr/share/nodejs");
    works_through_a_reshard(node);
}

#[test]
#[ignore = "needs redis-cli and phpredis"]
fn phpredis() {
    let mut php = Command::new("php");
    php.arg(project_file("tests/interop/clients/with_phpredis.php"));
    works_through_a_reshard(php);
}

#[test]
#[ignore = "needs redis-cli and crates.io"]
fn redis_rs() {
    let target = project_file("target/redis-rs");
    let mut build = Command::new(env!("CARGO"));
    build.args(["build", "--locked", "--target-dir"]).arg(&target);
    Process::spawn(build.current_dir(project_file("tests/interop/clients/redis_rs")))
        .with_long_timeout()
        .succeed();
    works_through_a_reshard(Command::new(target.join("debug/with-redis-rs")));
}

#[test]
#[ignore = "needs BullMQ"]
fn bullmq_completes_a_parent_after_its_children() {
    let cluster = Cluster::start(3);
    let output = run(python("clients/bullmq_flow.py").arg(cluster[0].port().to_string()));
    assert_contains(&output, "the sum is 385");
    cluster.owner_of("flow").check("ZCARD {flow}:squares:completed", ":10");
}

fn works_through_a_reshard(mut program: Command) {
    let cluster = Cluster::start(3);
    let source = &cluster[0];
    let target = &cluster[1];
    let tags = (0..).filter(|number: &u32| slot_of(&number.to_string()) < MOVED_SLOTS);
    let tags: Vec<_> = tags.take(8).map(|number| format!("{{{number}}}")).collect();
    let mut client = Process::spawn(program.arg(source.port().to_string()).args(&tags));
    wait_for_a_whole_turn(&mut client);

    // One slot moves step by step, so that the client is sure to meet ASK as well as MOVED.
    let slot = slot_of(tags[0].trim_matches(['{', '}']));
    target.check(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", source.id()), "+OK");
    source.check(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", target.id()), "+OK");
    for key in source.run(&format!("CLUSTER GETKEYSINSLOT {slot} 100")).items() {
        let migrate = format!("MIGRATE 127.0.0.1 {} {} 0 60000", target.port(), key.text());
        source.check(&migrate, "+OK");
        wait_for_a_whole_turn(&mut client);
    }
    for node in [target, source] {
        node.check(&format!("CLUSTER SETSLOT {slot} NODE {}", target.id()), "+OK");
    }
    cluster.settle();
    reshard(&cluster, 0, 2, (MOVED_SLOTS - 1).into());
    wait_for_a_whole_turn(&mut client);

    cluster.owner_of("stop").check("SET stop 1", "+OK");
    client.succeed();
    for tag in &tags {
        assert_counts(cluster.owner_of(tag), tag, turns_done(&client));
        cluster.owner_of(tag).check(&format!("GET {tag}refilled"), r#""fresh""#);
    }
    source.check("KEYS {*", "[]");
    assert_contains(&source.run("INFO errorstats").text(), "errorstat_ASK");
}

fn slot_of(key: &str) -> u16 {
    crc16::State::<crc16::XMODEM>::calculate(key.as_bytes()) % 16_384
}

fn turns_done(client: &Process) -> u64 {
    client.output().lines().rev().find_map(|line| line.parse().ok()).unwrap_or(0)
}

#[track_caller]
fn wait_for_a_whole_turn(client: &mut Process) {
    let before = turns_done(client);
    wait_until("the client has had a whole turn", || {
        assert!(client.is_running(), "the client failed");
        turns_done(client) > before + 1
    });
}

#[track_caller]
fn assert_counts(node: &Node, tag: &str, turns: u64) {
    for (name, command, argument) in KEYS {
        let count = node.run(&format!("{command} {tag}{name} {argument}")).to_string();
        assert_eq!(count.trim_matches([':', '"']), turns.to_string(), "{tag}{name}");
    }
}
