//! An Evenkeel node as a member of another server's cluster.

use crate::keys;
use crate::support::ServerBinary;
use crate::tools::{add_node, create, key_count, reshard};

fn joins_takes_slots_and_gives_some_back(peer: &str) {
    let mut cluster = create(&ServerBinary::peer(peer));
    keys::write(&cluster);
    add_node(&mut cluster);

    reshard(&cluster, 0, 3, 300);
    let taken = key_count(&cluster[3]);
    keys::assert_intact(&cluster);

    reshard(&cluster, 3, 1, 150);
    assert!((1..taken).contains(&key_count(&cluster[3])));
    keys::assert_intact(&cluster);
}

#[test]
#[ignore = "needs redis-cli and Redis 7.0"]
fn joins_a_redis_7_cluster() {
    joins_takes_slots_and_gives_some_back("redis7");
}

#[test]
#[ignore = "needs redis-cli and Redis 8.8"]
fn joins_a_redis_8_cluster() {
    joins_takes_slots_and_gives_some_back("redis8");
}

#[test]
#[ignore = "needs redis-cli and Valkey 9.1"]
fn joins_a_valkey_9_cluster() {
    joins_takes_slots_and_gives_some_back("valkey9");
}
