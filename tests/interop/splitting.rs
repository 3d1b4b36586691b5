//! `evenkeel split` on other servers, and through moves that go key by key.

use crate::support::split::{
    Splitter, check_conflicts_are_found, check_field_deadlines_carry_over, end, move_away,
};
use crate::support::{Cluster, ServerBinary};

#[test]
#[ignore = "needs Redis 7 and Valkey 9"]
fn a_split_follows_its_key_from_server_to_server() {
    let servers =
        [ServerBinary::peer("redis7"), ServerBinary::evenkeel(), ServerBinary::peer("valkey9")];
    let cluster = Cluster::form(servers.iter().map(|server| server.start(&[])).collect());
    let key = "{b}big";
    let fields = 10_000;
    let mut splitter = Splitter::new(&cluster[1], key, 6);
    splitter.fill(fields);
    let process = splitter.under_writes(fields, |splitter| {
        let process = splitter.follow();
        splitter.call(&["HSET", &splitter.part_of("direct"), "direct", "1"]);
        for round in ["to Evenkeel", "back to Redis"] {
            move_away(&cluster, key);
            splitter.set_and_wait_for_part("probe", round);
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
    let node = ServerBinary::peer("redis7").solo(&[]);
    let mut splitter = Splitter::new(&node, "ranks", 4);
    let script =
        "for i = 1, 300 do redis.call('zadd', KEYS[1], (i - 9) / 7 * 10 ^ (i - 150), i) end";
    node.client().call(&["EVAL", script, "1", "ranks"]);
    splitter.preview();
    splitter.spawn("--yes").succeed();
    splitter.check_equal();
}

#[test]
#[ignore = "needs Redis 7 and Valkey 9"]
fn an_element_that_is_written_in_both_places_is_found_on_other_servers() {
    for peer in ["redis7", "valkey9"] {
        check_conflicts_are_found(&ServerBinary::peer(peer).solo(&[]));
    }
}

#[test]
#[ignore = "needs Redis 8 and Valkey 9"]
fn the_deadlines_of_fields_carry_over_on_other_servers() {
    for peer in ["redis8", "valkey9"] {
        check_field_deadlines_carry_over(&ServerBinary::peer(peer).solo(&[]));
    }
}
