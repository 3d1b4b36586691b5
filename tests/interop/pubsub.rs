//! Messages cross the bus to and from other servers.

use crate::support::{Cluster, Node, ServerBinary, wait_until};

/// Sends a short message and one of many pages.
#[track_caller]
fn assert_crosses(prefix: &str, from: &Node, to: &Node) {
    let mut subscriber = to.client();
    assert_eq!(subscriber.run(&format!("{prefix}SUBSCRIBE b"))[2].integer(), 1);
    for message in [String::new(), "0123456789".repeat(50_000)] {
        from.client().call(&[&format!("{prefix}PUBLISH"), "b", &message]).integer();
        assert!(subscriber.receive()[2].text() == message);
    }
}

fn exchanges_messages(peer: &str) {
    let mut cluster = Cluster::form(vec![Node::start(), ServerBinary::peer(peer).start(&[])]);
    assert_crosses("", &cluster[0], &cluster[1]);
    assert_crosses("", &cluster[1], &cluster[0]);

    // Sharded messages stay within a shard, so the peer must be our replica, if only in name.
    let replica = ServerBinary::peer(peer).start(&[]);
    replica.meet(&cluster[0]);
    cluster.nodes.push(replica);
    cluster.settle();
    cluster[2].check(&format!("CLUSTER REPLICATE {}", cluster[0].id()), "+OK");
    let replicas = format!("CLUSTER REPLICAS {}", cluster[0].id());
    wait_until("the replica is known", || cluster[0].run(&replicas).items().len() == 1);
    assert_crosses("S", &cluster[0], &cluster[2]);
    assert_crosses("S", &cluster[2], &cluster[0]);
}

#[test]
#[ignore = "needs Redis 7.0"]
fn exchanges_messages_with_redis_7() {
    exchanges_messages("redis7");
}

#[test]
#[ignore = "needs Redis 8.8"]
fn exchanges_messages_with_redis_8() {
    exchanges_messages("redis8");
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn exchanges_messages_with_valkey_9() {
    exchanges_messages("valkey9");
}
