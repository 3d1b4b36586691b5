//! Nacked entries and the records of idempotent XADDs, between Evenkeel and the peers.

use crate::support::streams::{describe, write_random_streams_with_extras};
use crate::support::{Node, ServerBinary};

const QUICK_SYNC: &[&str] = &["--repl-diskless-sync-delay", "0"];
const SEEDS: u64 = 12;

/// Writes to the primary, and returns the keys once the replica has them.
fn write(primary: &Node, replica: &Node) -> Vec<String> {
    let keys = write_random_streams_with_extras(&mut primary.client(), SEEDS);
    replica.catch_up_with(primary);
    assert!(!replica.log().contains("CRITICAL"), "a command failed");
    keys
}

/// Describes a stream without what the peers do not pass on or count alike.
fn comparable(node: &Node, key: &str) -> String {
    let text = describe(&mut node.readonly_client(), key);
    let mut words = text.split(", ").collect::<Vec<_>>();
    for name in [r#""lag""#, r#""entries-read""#, r#""iids-duplicates""#] {
        while let Some(at) = words.iter().position(|word| *word == name) {
            words.drain(at..at + 2);
        }
    }
    words.join(", ").replace(&"x".repeat(70_000), "")
}

#[test]
#[ignore = "needs Redis 8.8"]
fn they_come_from_redis_by_its_stream_its_snapshot_and_its_payloads() {
    let primary = ServerBinary::peer("redis8").solo(QUICK_SYNC);
    let [early, late] = [(); 2].map(|()| Node::start());
    let restored = Node::solo();
    // Redis does not propagate a consumer that has claimed nothing, so its own replica lacks that too.
    let peer_replica = ServerBinary::peer("redis8").start(&[]);
    peer_replica.replicate(&primary);
    early.replicate(&primary);
    let keys = write(&primary, &early);
    peer_replica.catch_up_with(&primary);
    late.replicate(&primary);
    for key in keys {
        let payload = primary.run(&format!("DUMP {key}"));
        restored.client().call(&[b"RESTORE", key.as_bytes(), b"0", payload.bytes()]);
        assert_eq!(comparable(&early, &key), comparable(&peer_replica, &key));
        for node in [&late, &restored] {
            assert_eq!(comparable(node, &key), comparable(&primary, &key));
        }
    }
}

#[test]
#[ignore = "needs Redis 8.8"]
fn they_go_to_redis_by_the_stream_a_snapshot_and_migrate() {
    let primary = Node::solo_with(QUICK_SYNC);
    let redis = ServerBinary::peer("redis8");
    let [early, late] = [(); 2].map(|()| redis.start(&[]));
    let target = redis.solo(&[]);
    early.replicate(&primary);
    let keys = write(&primary, &early);
    late.replicate(&primary);
    for key in keys {
        primary.check(&format!("MIGRATE 127.0.0.1 {} {key} 0 60000 COPY", target.port()), "+OK");
        for node in [&early, &late, &target] {
            assert_eq!(comparable(node, &key), comparable(&primary, &key));
        }
    }
}

#[test]
#[ignore = "needs Redis 7.0 and Valkey 9.1"]
fn other_peers_get_every_entry_and_can_claim_the_nacked_ones() {
    for peer in ["redis7", "valkey9"].map(ServerBinary::peer) {
        let primary = Node::solo_with(QUICK_SYNC);
        let [early, late] = [(); 2].map(|()| peer.start(&[]));
        let restored = peer.solo(&[]);
        early.replicate(&primary);
        for command in [
            "XADD s 1 f v",
            "XGROUP CREATE s g 0",
            "XREADGROUP GROUP g ann STREAMS s >",
            "XNACK s g FAIL IDS 1 1 RETRYCOUNT 7",
            "XADD s IDMP p i * f v",
        ] {
            primary.run(command);
        }
        early.catch_up_with(&primary);
        late.replicate(&primary);
        let payload = primary.run("DUMP s");
        restored.client().call(&[b"RESTORE", &b"s"[..], b"0", payload.bytes()]);
        for node in [&early, &late, &restored] {
            let mut client = node.readonly_client();
            client.check("XLEN s", ":2");
            let pending = &client.run("XPENDING s g IDLE 99999999 - + 9")[0];
            assert_eq!((pending[1].text(), pending[3].integer()), (String::new(), 7));
        }
        write(&primary, &early);
    }
}
