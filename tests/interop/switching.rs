//! A running cluster changes servers node by node, as `docs/production.md` describes.

use rustix::process::Signal;

use crate::peer_moves::begin_move;
use crate::support::{Cluster, Node, Process, ServerBinary, assert_contains, wait_until};
use crate::tools::{cluster_tool, create, python, reshard, wait_until_check_passes};

const QUICK_SYNC: &[&str] = &["--repl-diskless-sync-delay", "0"];

/// Gives each of the three primaries a replica of another server, and promotes it. `before_promotion`
/// is given the shard's number, once the replica is the cluster's last node.
fn promote_replicas(
    cluster: &mut Cluster,
    server: &ServerBinary,
    mut before_promotion: impl FnMut(&Cluster, usize),
) {
    for index in 0..3 {
        let old = &cluster[index];
        let new = server.start(QUICK_SYNC);
        old.check("CONFIG SET repl-diskless-sync-delay 0", "+OK");
        let flags = format!("--cluster-slave --cluster-master-id {}", old.id());
        cluster_tool(&format!("add-node {} {} {flags}", new.address(), old.address())).succeed();
        new.catch_up_with(old);
        let is_known = |node: &Node| {
            node.run(&format!("CLUSTER REPLICAS {}", old.id())).to_string().contains(&new.id())
        };
        wait_until("the others know the replica", || cluster.nodes.iter().all(is_known));
        cluster.nodes.push(new);
        before_promotion(cluster, index);
        let old = &cluster[index];
        let new = &cluster[3 + index];
        wait_until("it is promoted", || {
            _ = new.run("CLUSTER FAILOVER");
            (0..100).any(|_| new.info("role") == "master")
        });
        old.catch_up_with(new);
        cluster.settle();
    }
}

/// Removes the three former primaries, and gives them back still running.
fn remove_replicas(cluster: &mut Cluster) -> Vec<Node> {
    // The client must have been redirected by each old node before that goes.
    for new in &cluster.nodes[3..] {
        let writes = || new.run("INFO commandstats").text().matches("cmdstat_incrby").count();
        new.check("CONFIG RESETSTAT", "+OK");
        wait_until("the client writes to the new node", || writes() > 0);
    }
    let old: Vec<_> = cluster.nodes.drain(..3).collect();
    for node in &old {
        cluster_tool(&format!("del-node {} {}", cluster[0].address(), node.id())).succeed();
    }
    wait_until_check_passes(cluster);
    old
}

#[test]
#[ignore = "needs redis-cli, redis-py and Redis 7.0"]
fn a_redis_cluster_under_load_is_replaced_and_put_back_without_losing_a_write() {
    let redis = ServerBinary::peer("redis7");
    let mut cluster = create(&redis);
    let seed = cluster[0].address().to_string();
    let mut load = Process::spawn(python("counters.py").args([&seed, "10000"]));
    load.wait_for_output("incrementing");

    let mut removed = Vec::new();
    for (server, is_evenkeel) in [(ServerBinary::evenkeel(), true), (redis, false)] {
        promote_replicas(&mut cluster, &server, |_, _| {});
        for new in &cluster.nodes[3..] {
            assert_eq!(new.run("INFO server").text().contains("evenkeel_version"), is_evenkeel);
        }
        removed.extend(remove_replicas(&mut cluster));
    }
    load.signal(Signal::TERM);
    assert_contains(&load.succeed(), "10000 counters match");
}

/// Moves the lowest slots of `source` to `target` as a whole, by their server's own command.
fn move_whole_slots(cluster: &Cluster, source: &Node, target: &Node) {
    let lowest_slot = |node: &Node| {
        let ranges = node.run("CLUSTER SLOTS");
        let own = ranges.items().iter().filter(|range| range[2][2].text() == node.id());
        let ranges = own.map(|range| (range[0].integer() as u16, range[1].integer() as u16));
        ranges.min().expect("it has slots")
    };
    let (first, last) = lowest_slot(source);
    begin_move(source, target, first, last.min(first + 400));
    wait_until("the slots have moved", || lowest_slot(source).0 != first);
    cluster.settle();
}

/// Replaces a peer's cluster by Evenkeel and back, while a client writes field deadlines and streams.
/// Slots move in every mixture: as a whole between equal servers, and key by key between others.
fn replace_and_put_back_while_resharding(peer: &str) {
    let peer = ServerBinary::peer(peer);
    let mut cluster = create(&peer);
    let seed = cluster[0].address().to_string();
    let mut load = Process::spawn(python("sessions.py").args([&seed, "500"]));
    load.wait_for_output("writing");

    let mut removed = Vec::new();
    for (server, from_peer) in [(ServerBinary::evenkeel(), true), (peer, false)] {
        promote_replicas(&mut cluster, &server, |cluster, shard| {
            if shard == 0 && from_peer {
                // The new replica follows its primary as a source, and then as a target.
                move_whole_slots(cluster, &cluster[0], &cluster[1]);
                move_whole_slots(cluster, &cluster[2], &cluster[0]);
            } else if shard == 1 {
                reshard(cluster, 1, 3, 60);
                reshard(cluster, 3, 1, 60);
            } else if shard == 2 && !from_peer {
                // Both of these have the Evenkeel node that they replaced as their replica.
                move_whole_slots(cluster, &cluster[3], &cluster[4]);
            }
        });
        for log in cluster.nodes.iter().map(Node::log) {
            assert!(!log.contains("the sync has stopped") && !log.contains("CRITICAL"), "{log}");
        }
        removed.extend(remove_replicas(&mut cluster));
        move_whole_slots(&cluster, &cluster[2], &cluster[1]);
    }
    load.signal(Signal::TERM);
    assert_contains(&load.succeed(), "500 sessions match");
}

#[test]
#[ignore = "needs redis-cli, redis-py and Redis 8.8"]
fn a_redis_8_cluster_that_reshards_under_load_is_replaced_and_put_back() {
    replace_and_put_back_while_resharding("redis8");
}

#[test]
#[ignore = "needs redis-cli, redis-py and Valkey 9.1"]
fn a_valkey_9_cluster_that_reshards_under_load_is_replaced_and_put_back() {
    replace_and_put_back_while_resharding("valkey9");
}

#[test]
#[ignore = "needs the three peers"]
fn a_peer_that_restarts_empty_does_not_wipe_its_evenkeel_replica() {
    for peer in ["redis7", "redis8", "valkey9"] {
        let mut primary = ServerBinary::peer(peer).solo(QUICK_SYNC);
        let replica = Node::start();
        replica.replicate(&primary);
        primary.check("SET k v", "+OK");
        replica.catch_up_with(&primary);
        primary.restart();
        wait_until("the replica takes over", || replica.run("GET k").to_string() == r#""v""#);
        primary.catch_up_with(&replica);
        primary.check("DBSIZE", ":1");
    }
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_fetches_all_databases_from_a_primary_that_has_a_replica() {
    let primary = Node::solo_with(QUICK_SYNC);
    let replica = Node::start();
    replica.replicate(&primary);
    let mut client = primary.client();
    client.check("SELECT 3", "+OK");
    client.check("SET k v", "+OK");

    let mut restored = Node::solo();
    restored.kill();
    let mut fetch = std::process::Command::new("redis-cli");
    fetch.args(["-p", &primary.port().to_string(), "--rdb"]).arg(restored.dir().join("dump.rdb"));
    Process::spawn(&mut fetch).succeed();
    restored.restart_until_ok(&[]);
    assert_contains(&restored.info("db3"), "keys=1");
}

#[test]
#[ignore = "needs redis-cli and Redis 7.0"]
fn redis_cli_fetches_a_snapshot_that_redis_loads() {
    let node = Node::solo();
    let mut redis = ServerBinary::peer("redis7").solo(&[]);
    node.check("SET k v", "+OK");
    redis.kill();
    let mut fetch = std::process::Command::new("redis-cli");
    fetch.args(["-p", &node.port().to_string(), "--rdb"]).arg(redis.dir().join("dump.rdb"));
    Process::spawn(&mut fetch).succeed();
    redis.restart();
    wait_until("it serves the key", || redis.run("GET k").to_string() == r#""v""#);
}
