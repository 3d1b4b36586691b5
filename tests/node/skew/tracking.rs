//! What a node sees: SKEW and CLUSTER SLOT-STATS.

use std::slice;

use crate::support::skew::{Router, Traffic};
use crate::support::{Cluster, Node, Reply, assert_contains, wait_for, wait_until};

fn names(node: &Node, query: &str, field: &str) -> Vec<String> {
    node.run(&format!("SKEW {query}")).items().iter().map(|row| row.get(field).text()).collect()
}

fn run_all(node: &Node, commands: impl IntoIterator<Item = String>) {
    Router::new(slice::from_ref(node)).run(commands);
}

#[track_caller]
fn assert_near(reply: &Reply, truth: i64) {
    assert!(reply.integer().abs_diff(truth) <= truth as u64 / 10, "{reply} is not about {truth}");
}

#[test]
fn hot_keys_come_by_each_measure_and_go_into_the_history() {
    let node = Node::solo();
    run_all(&node, (0..3000).map(|it| format!("HSET wide field{it} {it:050}")));
    let mut turn = 0;
    let traffic = Traffic::start(slice::from_ref(&node), move |random| {
        turn += 1;
        match turn % 200 {
            0 => "HGETALL wide".into(),
            1..60 => "GET read".into(),
            60..80 => "INCR written".into(),
            _ => format!("GET cold{}", random.u32(..50_000)),
        }
    });
    wait_until("all three show", || names(&node, "HOTKEYS", "key") == ["read", "written", "wide"]);
    wait_until("the writes that built the hash are forgotten", || {
        names(&node, "HOTKEYS BY writes", "key") == ["written"]
    });
    for by in ["bytes", "cpu"] {
        wait_until("the hash leads", || {
            names(&node, &format!("hotkeys count 1 by {by}"), "key") == ["wide"]
        });
    }
    let hottest = &node.client().resp3().run("SKEW HOTKEYS COUNT 1")[0];
    assert_eq!(hottest.get("slot"), &node.run("CLUSTER KEYSLOT read"));
    assert_eq!(
        (hottest.get("reads"), hottest.get("writes").integer()),
        (hottest.get("requests"), 0)
    );
    assert_eq!(
        node.run("SKEW SLOTS BY writes")[0].get("slot"),
        &node.run("CLUSTER KEYSLOT written")
    );

    drop(traffic);
    wait_until("they have cooled", || names(&node, "HOTKEYS", "key").is_empty());
    assert_eq!(names(&node, "HISTORY HOTKEYS BY reads COUNT 2", "key"), ["read", "wide"]);
    let time = node.run("SKEW HISTORY HOTKEYS BY bytes")[0].get("time").integer();
    assert_eq!(
        names(&node, &format!("HISTORY HOTKEYS BY bytes FROM {time} TO {time}"), "key")[0],
        "wide"
    );
    node.check("SKEW HISTORY HOTKEYS TO 1000", "[]");
}

#[test]
fn keys_count_in_scripts_and_transactions_but_not_on_a_replica() {
    let node = Node::solo();
    let replica = Node::start();
    replica.replicate(&node);
    let mut client = node.client();
    wait_until("all show", || {
        for _ in 0..20 {
            client.run("EVAL 'return redis.call(\"INCR\", \"{a}inner\")' 1 {a}declared");
            for it in ["MULTI", "INCR {a}queued", "MGET {a}1 {a}2", "EXEC"] {
                client.run(it);
            }
        }
        names(&node, "HOTKEYS", "key").len() == 4
    });
    let mut written = names(&node, "HOTKEYS BY writes", "key");
    written.sort();
    assert_eq!(written, ["{a}inner", "{a}queued"]);
    assert_eq!(names(&node, "TAGS BY requests", "tag"), ["a"]);
    replica.check("SKEW HOTKEYS", "[]");
}

#[test]
fn big_keys_follow_growth_deletion_expiry_loading_and_moves() {
    let cluster = Cluster::start(2);
    let node = &cluster[0];
    let by_elements = "BIGKEYS BY elements";
    node.check("SETRANGE {b}string 2999999 x", ":3000000");
    run_all(
        node,
        (0..9000).flat_map(|it| [format!("RPUSH {{b}}list {it}"), format!("SET {{b}}{it} small")]),
    );
    run_all(node, (0..2000).map(|it| format!("HSET {{b}}hash {it} {it:0100}")));
    assert_eq!(names(node, "BIGKEYS", "key"), ["{b}string", "{b}hash", "{b}list"]);
    let bytes = node.run("MEMORY USAGE {b}string");
    assert_near(&bytes, 3_000_000);
    let string =
        format!(r#"[["key", "{{b}}string", "slot", :3300, "type", "string", "bytes", {bytes}]]"#);
    node.check("SKEW BIGKEYS COUNT 1", &string);
    assert_eq!(names(node, by_elements, "type"), ["list", "hash"]);
    assert_eq!(node.run("SKEW BIGKEYS BY elements")[0].get("elements").integer(), 9000);

    node.check("LTRIM {b}list 0 999", "+OK");
    node.check("RENAME {b}hash {b}renamed", "+OK");
    assert_eq!(names(node, by_elements, "key"), ["{b}renamed", "{b}list"]);
    wait_until("the history has it", || {
        names(node, "HISTORY BIGKEYS COUNT 1", "key") == ["{b}string"]
    });
    node.check("PEXPIRE {b}string 1", ":1");
    node.check("DEL {b}list", ":1");
    wait_until("one is left", || names(node, "BIGKEYS", "key") == ["{b}renamed"]);
    node.check("DEBUG RELOAD", "+OK");
    assert_eq!(names(node, "BIGKEYS", "key"), ["{b}renamed"]);

    node.check("CONFIG SET skew-tracking no", "+OK");
    node.check("SKEW BIGKEYS", "-ERR skew-tracking is off");
    node.check("RENAME {b}renamed {b}unseen", "+OK");
    node.check("CONFIG SET skew-tracking yes", "+OK");
    wait_until("it is found again", || names(node, "BIGKEYS", "key") == ["{b}unseen"]);

    node.check(
        &format!("CLUSTER MIGRATESLOTS SLOTSRANGE 3300 3300 NODE {}", cluster[1].id()),
        "+OK",
    );
    wait_until("it has arrived", || names(&cluster[1], "BIGKEYS", "key") == ["{b}unseen"]);
    wait_until("it has left", || names(node, "BIGKEYS", "key").is_empty());
    cluster[1].check("FLUSHALL", "+OK");
    cluster[1].check("SKEW BIGKEYS", "[]");
}

#[test]
fn heavy_tags_come_first_and_slots_are_exact() {
    let node = Node::solo();
    let set = |key: String, len: usize| format!("SET {key} {}", "x".repeat(len));
    run_all(&node, (0..10_000).map(|it| set(format!("user{{{}}}{it}", it % 2000), 20)));
    run_all(&node, (0..20_000).map(|it| set(format!("{{many}}{it}"), 10)));
    run_all(&node, (0..3000).map(|it| set(format!("{{heavy}}{it}"), 1000)));
    assert_eq!(names(&node, "TAGS COUNT 2", "tag"), ["heavy", "many"]);
    assert_eq!(names(&node, "TAGS BY keys COUNT 2", "tag"), ["many", "heavy"]);
    let tags = node.run("SKEW TAGS");
    let slots = node.run("SKEW SLOTS COUNT 16384");
    assert_near(tags[0].get("bytes"), 3000 * node.run("MEMORY USAGE {heavy}1000").integer());
    assert_near(tags[1].get("keys"), 20_000);
    assert_eq!(tags[0].get("slot"), slots[0].get("slot"));

    let sum = |field| slots.items().iter().map(|row| row.get(field).integer()).sum::<i64>();
    assert_eq!((sum("keys"), sum("bytes").to_string()), (33_000, node.info("used_memory_dataset")));
}

#[test]
fn slot_stats_count_light_traffic_exactly() {
    let cluster = Cluster::start(2);
    let node = &cluster[0];
    let mut client = cluster[0].client();
    client.call(&["SET", "b", "1"]);
    client.call(&["GET", "b"]);
    let amounts = || node.run("CLUSTER SLOT-STATS ORDERBY network-bytes-in LIMIT 1")[0][1].clone();
    let figures = || {
        ["key-count", "network-bytes-in", "network-bytes-out"].map(|it| amounts().get(it).integer())
    };
    assert_eq!(figures(), [1, 47, 12]);
    wait_for("they are added up", || node.run("SKEW SLOTS BY traffic").items().first().cloned());
    assert_eq!(figures(), [1, 47, 12]);
    node.check("CONFIG RESETSTAT", "+OK");
    assert_eq!(figures()[1..], [0, 0]);

    node.check("CONFIG SET cluster-slot-stats-enabled no", "+OK");
    node.check(
        "CLUSTER SLOT-STATS SLOTSRANGE 3300 3301",
        r#"[[:3300, ["key-count", :1]], [:3301, ["key-count", :0]]]"#,
    );
    node.check("CLUSTER SLOT-STATS SLOTSRANGE 16000 16001", "[]");
}

#[test]
fn a_bad_query_says_what_is_wrong() {
    let node = Node::solo();
    for (query, error) in [
        ("HOTKEYS BY elements", "BY must be one of requests, reads, writes, bytes, cpu, load"),
        ("BIGKEYS COUNT 0", "COUNT must be a positive integer"),
        ("TAGS COUNT", "syntax error"),
        ("SLOTS FROM 1", "syntax error"),
        ("HISTORY KEYS", "syntax error"),
        ("HISTORY TAGS TO never", "take a Unix time"),
        ("WEIGHTS 2", "only version 1"),
    ] {
        assert_contains(&node.run(&format!("SKEW {query}")).to_string(), error);
    }
    node.check("SKEW TAGS COUNT 9223372036854775807", "[]");
}
