//! Failovers between Evenkeel and each peer, with one voter of each kind.

use crate::support::{Cluster, NODE_TIMEOUT, Node, ServerBinary, assert_contains, wait_until};
use crate::tools::wait_until_check_passes;

/// Starts a cluster whose first shard has a primary of one kind and a replica of the other.
fn start(primary: &ServerBinary, replica: &ServerBinary) -> Cluster {
    Cluster::replicated([primary, primary, replica, replica, replica, primary])
}

fn replace(primary: &ServerBinary, replica: &ServerBinary) {
    let mut cluster = start(primary, replica);
    cluster.check_replication(3, 0, 2);
    cluster.nodes[0].kill();
    cluster.wait_for_promotion(3, 2);
    cluster.nodes[0].restart();
    cluster.check_replication(0, 3, 3);
    wait_until_check_passes(&cluster);

    // A Valkey primary that still holds the crash against its replica would take the shard straight back.
    wait_until("no node is marked as failed", || {
        cluster.nodes.iter().all(|node| !node.run("CLUSTER NODES").text().contains(",fail "))
    });
    cluster[0].check("CLUSTER FAILOVER", "+OK");
    cluster.wait_for_promotion(0, 3);
    cluster.check_replication(3, 0, 4);

    let mut cluster = start(primary, replica);
    cluster.check_replication(3, 0, 2);
    // A full sync may leave a snapshot, which a restart would load.
    cluster.nodes[0].kill();
    drop(std::fs::remove_file(cluster[0].dir().join("dump.rdb")));
    cluster.nodes[0].restart();
    cluster.wait_for_promotion(3, 2);
    cluster.check_replication(0, 3, 3);
}

/// Checks failovers in both directions: after a crash, on request, and after a restart without
/// data.
fn each_replaces_the_other(peer: &str) {
    let ours = ServerBinary::evenkeel();
    let theirs = ServerBinary::peer(peer);
    replace(&ours, &theirs);
    replace(&theirs, &ours);
}

#[test]
#[ignore = "needs redis-cli and Redis 7.0"]
fn with_redis_7() {
    each_replaces_the_other("redis7");
}

#[test]
#[ignore = "needs redis-cli and Redis 8.8"]
fn with_redis_8() {
    each_replaces_the_other("redis8");
}

#[test]
#[ignore = "needs redis-cli and Valkey 9.1"]
fn with_valkey_9() {
    each_replaces_the_other("valkey9");
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn a_replica_whose_sync_has_stopped_is_not_elected() {
    let args =
        [&NODE_TIMEOUT[..], &["--cluster-databases", "2", "--repl-diskless-sync-delay", "0"]];
    let primaries = (0..3).map(|_| ServerBinary::peer("valkey9").start(&args.concat()));
    let mut cluster = Cluster::form(primaries.collect());
    let one_database = [&NODE_TIMEOUT[..], &["--cluster-databases", "1"]].concat();
    cluster.add_replica(Node::start_with(&one_database), 0);
    let mut client = cluster[0].client();
    client.check("SELECT 1", "+OK");
    client.check("SET b 1", "+OK");
    wait_until("it has tried again", || cluster[0].info("sync_partial_ok") != "0");
    assert_contains(&cluster[3].info("master_link_error"), "there is no database 1");
    cluster.nodes[0].kill();
    cluster.nodes[3].process.wait_for_output("cannot replace its primary: its sync has stopped");
    assert_eq!(cluster[3].info("role"), "slave");
}

#[test]
#[ignore = "needs Redis 7.0, Redis 8.8 and Valkey 9.1"]
fn peers_open_append_only_files_that_hold_a_replication_offset() {
    for peer in ["redis7", "redis8", "valkey9"] {
        let args = ["--appendonly", "yes", "--appendfsync", "always"];
        let primary = Node::solo_with(&args);
        let replica = Node::start_with(&args);
        replica.replicate(&primary);
        primary.check("INCR n", ":1");
        primary.rewrite_aof("BGREWRITEAOF");
        let mut client = primary.client();
        client.check("INCR n", ":2");
        client.check("WAITAOF 1 1 0", "[:1, :1]");
        for mut node in [replica, primary] {
            node.kill();
            let dir = node.dir().to_str().unwrap();
            let args = ["--appendonly", "yes", "--cluster-enabled", "no", "--dir", dir];
            let opened = ServerBinary::peer(peer).start(&args);
            assert_eq!(opened.run_once_loaded("GET n").text(), "2", "{peer}");
        }
    }
}
