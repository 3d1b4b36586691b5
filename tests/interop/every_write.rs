//! Every write command leaves equal data, between Evenkeel and each peer in either role.

use crate::support::writes::{Contents, Writes};
use crate::support::{Node, ServerBinary};

const QUICK_SYNC: &[&str] = &["--repl-diskless-sync-delay", "0"];

/// Returns all the writes that a peer can take part in.
fn writes_for<'a>(peer: &str, primary: &'a Node, neighbour: &'a Node) -> Writes<'a> {
    let writes = Writes::new(primary, neighbour);
    if peer == "redis7" { writes.for_redis_7() } else { writes }
}

fn peer_follows_evenkeel(peer: &str) {
    let primary = Node::solo_with(QUICK_SYNC);
    let replica = ServerBinary::peer(peer).start(&[]);
    replica.replicate(&primary);
    // Its payloads are too new for Redis.
    let neighbour = ServerBinary::peer("valkey9").solo(&[]);
    writes_for(peer, &primary, &neighbour).with_arbitrary_results().run(|context| {
        let contents = Contents::of_shard(&primary, &[&replica]);
        assert!(!replica.log().contains("CRITICAL"), "a command failed, after {context}");
        contents[1].assert_equals(&contents[0], context);
    });
    assert_eq!(primary.run("INFO stats").field("sync_full"), "1");
}

/// Checks that an Evenkeel replica stays equal to a peer. A peer does not replicate all that
/// happens to a group, such as a second delivery, so groups are compared with those of a replica of
/// its own make.
fn evenkeel_follows_peer(name: &str) {
    let peer = ServerBinary::peer(name);
    let neighbour = Node::solo();
    let primary = peer.solo(QUICK_SYNC);
    let peer_replica = peer.start(&[]);
    let replica = Node::start();
    peer_replica.replicate(&primary);
    replica.replicate(&primary);
    writes_for(name, &primary, &neighbour).run(|context| {
        let contents = Contents::of_shard(&primary, &[&peer_replica, &replica]);
        contents[2].without_groups().assert_equals(&contents[0].without_groups(), context);
        contents[2].assert_equals(&contents[1], context);
    });
    assert_eq!(primary.run("INFO stats").field("sync_full"), "2");
}

#[test]
#[ignore = "needs Redis 7.0 and Valkey 9.1"]
fn redis_7_follows_evenkeel() {
    peer_follows_evenkeel("redis7");
}

#[test]
#[ignore = "needs Redis 7.0"]
fn evenkeel_follows_redis_7() {
    evenkeel_follows_peer("redis7");
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn redis_8_follows_evenkeel() {
    peer_follows_evenkeel("redis8");
}

#[test]
#[ignore = "needs Redis 8.8"]
fn evenkeel_follows_redis_8() {
    evenkeel_follows_peer("redis8");
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn valkey_9_follows_evenkeel() {
    peer_follows_evenkeel("valkey9");
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn evenkeel_follows_valkey_9() {
    evenkeel_follows_peer("valkey9");
}
