//! CLUSTERSCAN.

use std::collections::BTreeSet;

use crate::support::{Cluster, moves};

/// Runs one CLUSTERSCAN on the node that its cursor leads to. Adds the keys to `found`, and returns
/// the next cursor.
fn step(cluster: &Cluster, cursor: &str, options: &str, found: &mut Vec<String>) -> String {
    let page = cluster.owner_of(cursor).run(&format!("CLUSTERSCAN {cursor} {options}"));
    found.extend(page[1].items().iter().map(|key| key.text()));
    page[0].text()
}

/// Returns the sorted keys of a scan that goes on from `cursor`.
fn scan(cluster: &Cluster, cursor: &str, options: &str) -> Vec<String> {
    let mut found = Vec::new();
    let mut cursor = step(cluster, cursor, options, &mut found);
    while cursor != "0" {
        cursor = step(cluster, &cursor, options, &mut found);
    }
    found.sort();
    found
}

fn sorted(keys: impl Iterator<Item = String>) -> Vec<String> {
    BTreeSet::from_iter(keys).into_iter().collect()
}

#[test]
fn one_cursor_goes_through_every_shard() {
    let cluster = Cluster::start(3);
    let plain = || (0..300).map(|number| format!("key{number}"));
    let tagged = || (0..100).map(|number| format!("{{a}}{number}"));
    cluster.fill(plain().chain(tagged()), 1);
    cluster.owner_of("hash").check("HSET hash f v", ":1");

    assert_eq!(scan(&cluster, "0", "TYPE string COUNT 30"), sorted(plain().chain(tagged())));
    assert_eq!(scan(&cluster, "0", "MATCH key* COUNT 1000"), sorted(plain()));
    assert_eq!(scan(&cluster, "0", "MATCH {a}*"), sorted(tagged()));
    assert_eq!(scan(&cluster, "0", "SLOT 15495 MATCH *}7"), ["{a}7"]);
    assert_eq!(scan(&cluster, "0", "TYPE hash COUNT 1000"), ["hash"]);
    let mut in_other_database = cluster[0].client();
    in_other_database.check("SELECT 1", "+OK");
    in_other_database.check("SET b 1", "+OK");
    assert_eq!(in_other_database.run("CLUSTERSCAN 0-{06S}-0")[1].to_string(), r#"["b"]"#);
    cluster[1].check("CLUSTERSCAN 0", r#"["0-{06S}-0", []]"#);
    cluster[1].check("CLUSTERSCAN 0-{06S}-0", &format!("-MOVED 0 {}", cluster[0]));
}

#[test]
fn a_slot_that_moves_during_the_scan_is_started_again() {
    let cluster = Cluster::start(2);
    moves::fill(&cluster[0], 500);
    let mut found = Vec::new();
    let cursor = step(&cluster, "0-{06S}-0", "COUNT 200", &mut found);
    assert!((200..500).contains(&found.len()), "{}", found.len());
    moves::begin(&cluster[0], &cluster[1]);
    assert_eq!(moves::wait_for_end(&cluster[0]), "success");
    cluster.settle();
    let all = sorted((1..=500).map(|number| format!("{{b}}{number}")));
    assert_eq!(scan(&cluster, &cursor, "COUNT 200"), all);
}
