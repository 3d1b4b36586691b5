//! `evenkeel skew`, `evenkeel rebalance` and the automatic mode.

use serde_json::Value;

use crate::support::skew::{Router, Traffic, info_values, keys_below, peak_to_mean};
use crate::support::{Cluster, Node, admin, assert_contains, run, wait_for, wait_until};

const BYTES: &str = "used_memory_dataset";

fn even_cluster() -> Cluster {
    let cluster = Cluster::start(3);
    cluster.fill(keys_below(16_384, "even:").take(9000), 100);
    cluster
}

/// Waits until `evenkeel skew` has exactly this finding, since rates take a moment to follow the
/// traffic.
#[track_caller]
fn diagnosis(cluster: &Cluster, cause: &str) -> Value {
    wait_for(cause, || {
        let report = admin::json(&format!("skew {}", cluster[1]), 0);
        matches!(&report["findings"].as_array().unwrap()[..], [only] if only["cause"] == cause)
            .then(|| report["findings"][0].clone())
    })
}

#[track_caller]
fn assert_level(cluster: &Cluster) {
    wait_until("it is level", || {
        admin::run(&format!("skew {}", cluster[0]), 0).contains("Nothing is wrong")
    });
}

#[test]
fn a_big_key_a_heavy_tag_and_uneven_slots_are_told_apart() {
    let cluster = even_cluster();
    assert_level(&cluster);

    let name = b"{b}\x1b[2J\xff";
    cluster[0].client().call(&[b"SETRANGE", &name[..], b"6000000", b"x"]);
    let finding = diagnosis(&cluster, "big_key");
    assert_eq!(
        (&finding["key_hex"], &finding["beyond_moves"]),
        (&"7b627d1b5b324aff".into(), &true.into())
    );
    let page = admin::run(&format!("skew {}", cluster[0]), 0);
    assert_contains(
        &page,
        &format!(r#"Big key: "{{b}}\x1b[2J\xff" in slot 3300 on {}"#, cluster[0]),
    );
    assert_contains(&page, "No slot move can level this");
    assert!(!page.contains('\x1b'));
    for node in &cluster.nodes {
        node.check("CONFIG SET skew-big-key-bytes 7m", "+OK");
    }
    assert!(!admin::run(&format!("skew {}", cluster[1]), 0).contains("Big key"));
    cluster[0].client().call(&[b"DEL", &name[..]]);

    cluster.fill((0..9000).map(|it| format!("{{b}}{it}")), 200);
    let finding = diagnosis(&cluster, "heavy_tag");
    assert_eq!((&finding["tag"], &finding["slot"]), (&"b".into(), &3300.into()));
    assert_contains(finding["remedy"].as_str().unwrap(), "transactions");
    Router::new(&cluster.nodes).run((0..9000).map(|it| format!("DEL {{b}}{it}")));

    cluster.fill(keys_below(5000, "more:").take(9000), 200);
    let finding = diagnosis(&cluster, "uneven_slots");
    assert_eq!(finding["node"]["address"], cluster[0].to_string());
    let (_, advice) = finding["remedy"].as_str().unwrap().split_once(": evenkeel ").unwrap();
    wait_until("the writes are forgotten", || {
        cluster[0].run("SKEW SLOTS BY load").items().is_empty()
    });
    admin::run(&format!("{} --yes", advice.replace("load", "memory")), 0);
    assert_level(&cluster);
}

#[test]
fn the_printed_command_splits_a_big_key_of_any_name() {
    let cluster = Cluster::start(3);
    let folder = tempfile::tempdir().unwrap();
    for node in &cluster.nodes {
        node.check("CONFIG SET skew-big-key-elements 200", "+OK");
    }
    for name in [&b"b"[..], b"{b} $(exit 1) *", b"-{b}'\"\\\n\0\xff"] {
        let members: Vec<_> = (0..450).map(|it| format!("member{it}").into_bytes()).collect();
        cluster[0].client().call(&[vec![b"SADD".into(), name.into()], members].concat());
        let command = diagnosis(&cluster, "big_key")["command"].as_str().unwrap().to_owned();
        let page = admin::run(&format!("skew {}", cluster[1]), 0);
        assert_contains(&page, &format!("\n    {command}\n"));
        run(admin::shell(&format!("{command} --yes")).current_dir(&folder));
        assert_eq!(cluster[0].client().call(&[b"DEL", name]).integer(), 1);
        for node in &cluster.nodes {
            node.check("DBSIZE", ":2");
        }
        assert!(!admin::run(&format!("skew {}", cluster[1]), 0).contains("Big key"));
        for node in &cluster.nodes {
            node.check("FLUSHALL", "+OK");
        }
    }
    let refusal = admin::run(&format!("split {} --quoted-input \"b --parts 2", cluster[0]), 1);
    assert_contains(&refusal, "one quoted string");
}

#[test]
fn a_hot_key_gets_the_remedy_for_reads_or_for_writes() {
    let cluster = even_cluster();
    for (command, cause, remedy) in
        [("GET b", "hot_reads", "copies"), ("INCR b", "hot_writes", "a node of its own")]
    {
        let _traffic = Traffic::start(&cluster.nodes, move |random| match random.u32(..18_000) {
            cold @ ..9000 => format!("GET even:{cold}"),
            _ => command.into(),
        });
        let finding = diagnosis(&cluster, cause);
        assert_eq!(finding["key"], "b");
        assert_contains(finding["remedy"].as_str().unwrap(), remedy);
    }
}

#[test]
fn memory_is_levelled_once_with_few_bytes() {
    let cluster = Cluster::start(3);
    cluster.fill_unevenly(24_000);
    let before = info_values(&cluster.nodes, BYTES);
    let command = format!("rebalance {} --by memory", cluster[2]);
    assert!(peak_to_mean(&before) > 2.0, "{before:?}");
    assert_contains(&admin::run(&format!("{command} --dry-run"), 0), "x -> 1.00x");
    admin::run(&command, 1);
    assert_eq!(info_values(&cluster.nodes, BYTES), before);

    let report = admin::json(&format!("{command} --yes"), 0);
    assert!(peak_to_mean(&info_values(&cluster.nodes, BYTES)) < 1.05);
    let least = before[0] - 1.05 * before.iter().sum::<f64>() / 3.0;
    let moved: f64 =
        report["moved"].as_array().unwrap().iter().map(|it| it["bytes"].as_f64().unwrap()).sum();
    assert!((least..1.25 * least).contains(&moved), "{moved} for {least}");
    assert_eq!(admin::json(&command, 0)["outcome"], "unchanged");
    assert_eq!(cluster.key_count(), 24_000);
}

#[test]
fn load_is_levelled_under_traffic() {
    let cluster = even_cluster();
    let busy: Vec<_> = keys_below(5000, "even:").take(2500).collect();
    let _traffic = Traffic::start(&cluster.nodes, move |random| {
        format!("GET {}", busy[random.usize(..busy.len())])
    });
    diagnosis(&cluster, "uneven_slots");
    admin::run(&format!("rebalance {} --by load --seconds 3 --yes", cluster[0]), 0);
    let hits = || info_values(&cluster.nodes, "keyspace_hits");
    let before = hits();
    let since = || hits().iter().zip(&before).map(|(now, then)| now - then).collect::<Vec<_>>();
    wait_until("there are enough to count", || since().iter().sum::<f64>() > 20_000.0);
    assert!(peak_to_mean(&since()) < 1.25, "{:?}", since());
}

#[test]
fn weights_and_capacities_count_and_a_missing_node_stops_the_plan() {
    let mut cluster = even_cluster();
    let [a, b, c] = [0, 1, 2].map(|index| cluster[index].to_string());
    let after = |flags: &str, field: &str| {
        let plan = &admin::json(&format!("rebalance {a} --dry-run {flags}"), 0)["plan"];
        let of = |node: &String| {
            plan["after"]
                .as_array()
                .unwrap()
                .iter()
                .find(|it| it["node"]["address"] == **node)
                .unwrap()
        };
        [&a, &b, &c].map(|node| of(node)[field].as_u64().unwrap())
    };
    let slots = after(&format!("--by slots --weight {a}=0 --weight {b}=3"), "slots");
    assert!(slots[0] == 0 && slots[1].abs_diff(12_288) < 100, "{slots:?}");
    assert!(
        after(&format!("--by memory --weight {b}=9 --capacity {b}=500k"), "bytes")[1] <= 500_000
    );
    assert_contains(&admin::run(&format!("rebalance {a} --weight {a}=-1"), 2), "a weight is 0, or");
    assert_contains(&admin::run(&format!("rebalance {a} --weight nobody=1"), 1), "'nobody'");

    cluster[1].check("CONFIG SET skew-tracking no", "+OK");
    assert_contains(
        &admin::run(&format!("rebalance {a} --by load --seconds 1"), 1),
        "its load is unknown",
    );

    cluster.nodes[2].kill();
    assert_contains(&admin::run(&format!("rebalance {a} --yes"), 3), &c);
    assert_contains(&admin::run(&format!("skew {a}"), 3), &format!("{c} is unreachable"));
}

#[test]
fn watching_goes_on_and_follows_the_cluster() {
    let node = Node::solo();
    let mut watcher = admin::spawn(&format!("skew {node} --watch"));
    watcher.wait_for_output("Nothing is wrong");
    node.check("SETRANGE huge 6000000 x", ":6000001");
    watcher.wait_for_output("Big key: \"huge\"");
}

#[test]
fn the_automatic_mode_can_be_paused_fills_a_new_node_and_outlives_its_coordinator() {
    let settings =
        ["--rebalance-after", "1", "--rebalance-by", "memory", "--cluster-node-timeout", "2000"];
    let mut cluster = Cluster::start_with(3, &settings);
    cluster.fill_unevenly(12_000);
    let first = (0..3).min_by_key(|&index| cluster[index].id()).unwrap();
    cluster[(first + 1) % 3].check("CONFIG SET rebalance-auto paused", "+OK");
    cluster[first].check("CONFIG SET rebalance-auto on", "+OK");
    wait_until("it holds back", || {
        cluster[first].info("rebalance_decision").contains("it is paused on")
    });
    assert!(peak_to_mean(&info_values(&cluster.nodes, BYTES)) > 2.0);

    cluster.add_replica(Node::start_with(&settings), first);
    admin::run(&format!("rebalance {} --auto on --yes", cluster[0]), 0);
    wait_until("it is level", || {
        cluster[first].info("rebalance_decision").contains("the cluster is level")
    });
    assert!(peak_to_mean(&info_values(&cluster.nodes[..3], BYTES)) < 1.05);
    assert_contains(
        &cluster[first].log(),
        "has too much of the memory; the fullest node should go from 2.",
    );
    assert_eq!(info_values(&cluster.nodes, "rebalance_coordinator").iter().sum::<f64>(), 1.0);

    cluster[3].catch_up_with(&cluster[first]);
    cluster.nodes.swap(first, 3);
    let dead = cluster.nodes.pop().unwrap();
    drop(dead);
    wait_until("the replica has taken over", || cluster[first].info("role") == "master");
    let joiner = Node::start();
    joiner.meet(&cluster[0]);
    cluster.nodes.push(joiner);
    wait_until("the new node is filled", || {
        peak_to_mean(&info_values(&cluster.nodes, BYTES)) < 1.1 && cluster.key_count() == 12_000
    });
}
