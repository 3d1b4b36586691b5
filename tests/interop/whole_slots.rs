//! Whole slots move only between Evenkeel nodes, and leave files that any peer can open.

use crate::files::copy;
use crate::support::moves::{begin, fill, migrateslots, wait_for_end};
use crate::support::writes::{Contents, Repeatable};
use crate::support::{Cluster, Node, ServerBinary, assert_contains, run, wait_until};

const PEERS: [&str; 3] = ["redis7", "redis8", "valkey9"];

#[track_caller]
fn check_refusal(source: &Node, target: &Node, reason: &str) {
    assert_contains(&source.run(&migrateslots(target)).to_string(), reason);
    source.check("SET b 1", "+OK");
    target.check("DBSIZE", ":0");
}

#[test]
#[ignore = "needs Redis 7.0, Redis 8.8 and Valkey 9.1"]
fn a_target_that_is_not_evenkeel_is_refused_by_name() {
    for peer in PEERS {
        let cluster = Cluster::form(vec![Node::start(), ServerBinary::peer(peer).start(&[])]);
        let reason = format!("the target {} is not an Evenkeel node", cluster[1].id());
        check_refusal(&cluster[0], &cluster[1], &reason);
    }
}

#[test]
#[ignore = "needs Redis 7.0, Redis 8.8 and Valkey 9.1"]
fn a_shard_with_a_replica_that_is_not_evenkeel_is_refused_by_name() {
    for (peer, side) in PEERS.into_iter().flat_map(|peer| [(peer, 0), (peer, 1)]) {
        let cluster = Cluster::start(2);
        let replica = ServerBinary::peer(peer).start(&[]);
        replica.replicate(&cluster[side]);
        let reason = format!("replica {} is not an Evenkeel node", replica.address());
        check_refusal(&cluster[0], &cluster[1], &reason);
    }
}

#[test]
#[ignore = "needs Redis 7.0, Redis 8.8 and Valkey 9.1"]
fn a_peer_opens_the_append_only_folders_of_both_sides() {
    let logged = ["--appendonly", "yes"];
    let mut cluster = Cluster::start_with(2, &logged);
    let mut writes = Repeatable::new(1);
    let mut client = cluster[0].client();
    fill(&cluster[0], 3000);
    for _ in 0..2000 {
        client.call(&writes.request());
    }
    client.run("DEL {b}brief1 {b}brief2 {b}brief3");
    let large = "for i = 1, 20000 do redis.call('hset', KEYS[1], i, i) redis.call('xadd', KEYS[2], i, 'f', i) end";
    client.call(&["EVAL", large, "2", "{b}large hash", "{b}large stream"]);
    client.call(&[
        "FUNCTION",
        "LOAD",
        "#!lua name=lib\nredis.register_function('f', function() end)",
    ]);
    begin(&cluster[0], &cluster[1]);
    assert_eq!(wait_for_end(&cluster[0]), "success");
    wait_until("the slot is dropped", || cluster[0].info("used_memory_dataset") == "0");
    let contents: Vec<_> = cluster.nodes.iter().map(Contents::of).collect();
    for (node, expected) in cluster.nodes.iter_mut().zip(contents) {
        node.client().send("SHUTDOWN");
        node.process.succeed();
        for peer in PEERS {
            let mut reader = ServerBinary::peer(peer).solo(&[]);
            reader.check("CLUSTER SAVECONFIG", "+OK");
            reader.kill();
            copy(&node.dir().join("appendonlydir"), &reader.dir().join("appendonlydir"));
            reader.restart_until_ok(&logged);
            Contents::of(&reader).assert_equals(&expected, peer);
        }
    }
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn valkey_cli_reshards_and_rebalances_by_whole_slots() {
    let cluster = Cluster::start(3);
    cluster.fill((0..2000).map(|number| format!("key{number}")), 10);
    let valkey_cli = |args: &str| {
        let args = format!("--cluster {args} --cluster-yes --cluster-use-atomic-slot-migration");
        let output = run(ServerBinary::peer("valkey9-cli").command().args(args.split(' ')));
        assert!(!output.contains("failed"), "{output}");
        cluster.settle();
        assert_eq!(cluster.key_count(), 2000);
    };
    let (from, to) = (cluster[0].id(), cluster[1].id());
    valkey_cli(&format!(
        "reshard {} --cluster-from {from} --cluster-to {to} --cluster-slots 4000",
        cluster[0]
    ));
    assert_eq!(cluster.owner_of("b").id(), to);
    // Now the second node has two ranges, of which it must give away more than the first.
    valkey_cli(&format!("rebalance {} --cluster-weight {to}=0.2", cluster[0]));
    assert!(cluster[1].run("DBSIZE").integer() < 400);
    assert_eq!(cluster[1].run("CLUSTER GETSLOTMIGRATIONS").items().len(), 3);
}
