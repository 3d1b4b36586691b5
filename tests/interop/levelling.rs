//! Slot statistics against Valkey's, and a rebalance of other servers.

use crate::support::skew::peak_to_mean;
use crate::support::{Cluster, ServerBinary, admin, assert_contains};

#[test]
#[ignore = "needs Valkey 9.1"]
fn slot_stats_are_valkeys() {
    let settings = ["--cluster-slot-stats-enabled", "no"];
    let nodes =
        [ServerBinary::evenkeel(), ServerBinary::peer("valkey9")].map(|it| it.solo(&settings));
    let queries = "SLOTSRANGE 3299 3301|SLOTSRANGE 5 1|SLOTSRANGE 1|SLOTSRANGE 1 99999|ORDERBY key-count|ORDERBY cpu-usec|\
        ORDERBY KEY-COUNT limit 3 ASC|ORDERBY key-count DESC LIMIT 2|ORDERBY key-count LIMIT 0|ORDERBY key-count LIMIT 16385|\
        ORDERBY key-count LIMIT|ORDERBY key-count ASC DESC|ORDERBY key-count LIMIT 1 LIMIT 2|ORDERBY key-count x|x y|x";
    let [ours, theirs] = nodes.each_ref().map(|node| {
        let mut client = node.client().resp3();
        for it in ["MSET {b}1 1 {b}2 2", "SET c 3"] {
            client.check(it, "+OK");
        }
        let ask = |query| {
            client.send(&format!("CLUSTER SLOT-STATS {query}"));
            (query, String::from_utf8(client.receive_raw()).unwrap())
        };
        queries.split('|').map(ask).collect::<Vec<_>>()
    });
    assert_eq!(ours, theirs);
}

fn is_levelled_by_sampling(peer: &str) {
    let servers = [ServerBinary::peer(peer), ServerBinary::peer(peer), ServerBinary::evenkeel()];
    let cluster = Cluster::form(servers.iter().map(|it| it.start(&[])).collect());
    cluster.fill((0..150).flat_map(|tag| (0..20).map(move |it| format!("{{{tag}}}{it}"))), 200);
    let crowded = crate::support::skew::keys_below(400, "t").take(300);
    cluster.fill(crowded.flat_map(|tag| (0..20).map(move |it| format!("{{{tag}}}{it}"))), 200);
    let keys =
        || cluster.nodes.iter().map(|it| it.run("DBSIZE").integer() as f64).collect::<Vec<_>>();
    assert!(peak_to_mean(&keys()) > 2.0);

    let page = admin::run(&format!("skew {}", cluster[2]), 0);
    assert_contains(&page, &format!("Uneven slots on {}", cluster[0]));
    let page = admin::run(&format!("rebalance {} --by memory --yes", cluster[0]), 0);
    assert_contains(&page, "its slots' bytes are estimated from up to 8 keys each");
    admin::wait_until_healthy(&cluster[0]);
    assert!(peak_to_mean(&keys()) < 1.2, "{:?}", keys());
    assert_eq!(cluster.key_count(), 9000);
    assert_contains(
        &admin::run(&format!("rebalance {} --auto on --yes", cluster[0]), 1),
        "needs Evenkeel",
    );
}

#[test]
#[ignore = "needs Redis 7.0"]
fn redis_7_nodes_are_levelled_by_sampling() {
    is_levelled_by_sampling("redis7");
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn valkey_9_nodes_are_levelled_by_sampling() {
    is_levelled_by_sampling("valkey9");
}
