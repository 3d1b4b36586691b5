//! Failovers between Evenkeel and each peer, with one voter of each kind.

use crate::support::{Cluster, Server};
use crate::tools::wait_until_check_passes;

/// The first shard starts with a primary of one kind and a replica of the other.
fn start(primary: &Server, replica: &Server) -> Cluster {
    Cluster::replicated([primary, primary, replica, replica, replica, primary])
}

fn replace(primary: &Server, replica: &Server) {
    let mut cluster = start(primary, replica);
    cluster.check_replication(3, 0, 2);
    cluster.nodes[0].kill();
    cluster.wait_for_promotion(3, 2);
    cluster.nodes[0].restart();
    cluster.check_replication(0, 3, 3);
    wait_until_check_passes(&cluster);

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

/// After a crash, on request, and after a restart without data.
fn each_replaces_the_other(peer: &str) {
    let (ours, theirs) = (Server::evenkeel(), Server::peer(peer));
    replace(&ours, &theirs);
    replace(&theirs, &ours);
}

#[test]
#[ignore = "needs redis-cli and Redis 7.0"]
fn with_redis_7() {
    each_replaces_the_other("redis7");
}

#[test]
#[ignore = "needs redis-cli and Redis 8.2"]
fn with_redis_8() {
    each_replaces_the_other("redis8");
}

#[test]
#[ignore = "needs redis-cli and Valkey 9.1"]
fn with_valkey_9() {
    each_replaces_the_other("valkey9");
}
