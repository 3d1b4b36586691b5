//! `evenkeel split` on other servers, and through moves that go key by key.

use crate::support::split::{Splitter, end, move_away};
use crate::support::{Cluster, Server};

#[test]
#[ignore = "needs Redis 7 and Valkey 9"]
fn a_split_follows_its_key_from_server_to_server() {
    let servers = [Server::peer("redis7"), Server::evenkeel(), Server::peer("valkey9")];
    let cluster = Cluster::form(servers.iter().map(|server| server.start(&[])).collect());
    let (key, fields) = ("{b}big", 10_000);
    let mut splitter = Splitter::new(&cluster[1], key, 6);
    splitter.fill(fields);
    let process = splitter.under_writes(fields, |splitter| {
        let process = splitter.follow();
        splitter.call(&["HSET", &splitter.part_of("direct"), "direct", "1"]);
        for round in ["to Evenkeel", "back to Redis"] {
            move_away(&cluster, key);
            splitter.see_carried("probe", round);
        }
        process
    });
    assert_eq!(end(process)["examples"], serde_json::json!(["direct"]));
    splitter.call(&["HDEL", &splitter.part_of("direct"), "direct"]);
    splitter.check_equal();
}

#[test]
#[ignore = "needs Redis 7"]
fn scores_from_redis_are_exact() {
    let node = Server::peer("redis7").solo(&[]);
    let mut splitter = Splitter::new(&node, "ranks", 4);
    let script =
        "for i = 1, 300 do redis.call('zadd', KEYS[1], (i - 9) / 7 * 10 ^ (i - 150), i) end";
    node.client().call(&["EVAL", script, "1", "ranks"]);
    splitter.preview();
    splitter.spawn("--yes").succeed();
    splitter.check_equal();
}
