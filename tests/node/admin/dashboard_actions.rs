//! The dashboard's actions.

use serde_json::{Value, json};

use crate::support::skew::{info_values, peak_to_mean};
use crate::support::{Cluster, Dashboard, Node, admin, assert_contains, moves};

fn move_to(target: &Node) -> Value {
    json!({ "action": "move", "slots": "3300", "to": target.id() })
}

#[test]
fn a_rebalance_does_what_its_preview_shows() {
    let cluster = Cluster::start(3);
    cluster.fill_unevenly(9000);
    let dashboard = Dashboard::start(&cluster[0]);
    let unevenness = || peak_to_mean(&info_values(&cluster.nodes, "used_memory_dataset"));

    let preview = dashboard.preview(json!({ "action": "rebalance", "by": "memory" }));
    assert_contains(preview["text"].as_str().unwrap(), "To level the memory");
    assert!(unevenness() > 2.0);
    let run = dashboard.run_to_end(&preview);
    assert_eq!(run["moved"][0]["slots"], preview["plan"]["transfers"][0]["slots"]);
    let promised = preview["plan"]["after"].as_array().unwrap();
    assert!(promised.iter().all(|it| it["bytes_ratio"].as_f64().unwrap() < 1.1));
    dashboard.wait_for("cluster", |it| {
        let is_level = |node: &Value| node["bytes_ratio"].as_f64().is_some_and(|it| it < 1.1);
        it["nodes"].as_array().unwrap().iter().all(is_level)
    });
    assert_eq!(cluster.key_count(), 9000);
    dashboard.run(&preview).check_error(409, "has run or has expired");
}

#[test]
fn a_preview_that_no_longer_fits_is_refused() {
    let cluster = Cluster::start(3);
    cluster[0].check("SET b 1", "+OK");
    let dashboard = Dashboard::start(&cluster[0]);
    let preview = dashboard.preview(move_to(&cluster[1]));
    admin::run(&format!("move {} --slots 3300 --to {} --yes", cluster[0], cluster[2]), 0);
    dashboard.run(&preview).check_error(409, "the cluster has changed");
    cluster[2].check("GET b", r#""1""#);
    dashboard.run_to_end(&dashboard.preview(move_to(&cluster[1])));
    cluster[1].check("GET b", r#""1""#);

    for (action, status, error) in [
        (json!({ "action": "move", "slots": "9-1", "to": cluster[1].id() }), 409, "runs backwards"),
        (json!({ "action": "drain", "node": "nobody" }), 409, "neither the address"),
        (json!({ "action": "rebalance", "bye": "load" }), 400, "unknown field"),
        (json!({ "action": "flush" }), 400, "unknown variant"),
    ] {
        dashboard.post("preview", action).check_error(status, error);
    }
}

#[test]
fn one_action_runs_at_a_time_and_any_move_can_be_stopped() {
    let cluster = Cluster::start_with(2, &["--slot-migration-max-bandwidth", "1000"]);
    moves::fill(&cluster[0], 10_000);
    let dashboard = Dashboard::start(&cluster[0]);
    let slow = dashboard.preview(move_to(&cluster[1]));
    let other = dashboard.preview(json!({ "action": "auto", "mode": "paused" }));

    assert_eq!(dashboard.run(&slow).json(200)["state"], "running");
    let seen = dashboard.wait_for("cluster", |it| {
        it["moving"][0]["total_bytes"].is_u64() && it["run"]["progress"]["unit"] == "bytes"
    });
    assert_eq!(seen["moving"][0]["slots"], json!([[3300, 3300]]));
    dashboard.run(&other).check_error(409, "another action is running");
    dashboard.post("stop", json!({ "id": other["id"] })).check_error(409, "not the latest");
    dashboard.post("stop", json!({ "id": slow["id"] })).json(200);
    dashboard.wait_for("run", |it| it["state"] == "interrupted");

    dashboard.run_to_end(&other);
    assert_eq!(cluster[1].run("CONFIG GET rebalance-auto")[1].text(), "paused");
    dashboard.wait_for("cluster", |it| it["auto"] == "paused");

    moves::begin(&cluster[0], &cluster[1]);
    let cancel = json!({ "action": "cancel", "node": cluster[0].to_string() });
    dashboard.run_to_end(&dashboard.preview(cancel.clone()));
    assert_contains(&moves::state(&cluster[0]), "cancelled");
    cluster[0].check("DBSIZE", ":10000");
    assert_eq!(dashboard.preview(cancel)["empty"], true);
}

#[test]
fn nodes_are_added_promoted_drained_and_removed() {
    let cluster = Cluster::start(3);
    let new = Node::start();
    cluster[0].check("SET b 1", "+OK");
    let dashboard = Dashboard::start(&cluster[0]);
    let act = |action, nodes| {
        dashboard.run_to_end(&dashboard.preview(action));
        dashboard.wait_for("cluster", |it| {
            it["health"] == "ok" && it["nodes"].as_array().unwrap().len() == nodes
        });
    };

    act(json!({ "action": "add", "address": new.to_string(), "replica_of": cluster[0].id() }), 4);
    act(json!({ "action": "failover", "node": cluster[0].id() }), 4);
    new.check("GET b", r#""1""#);
    // It is the seed.
    act(json!({ "action": "drain", "node": cluster[0].id(), "remove": true }), 3);
    act(json!({ "action": "drain", "node": new.id() }), 3);
    assert_eq!(cluster[1].run("DBSIZE").integer() + cluster[2].run("DBSIZE").integer(), 1);
    dashboard.wait_for("cluster", |it| {
        it["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .any(|it| it["id"] == new.id() && it["slots"] == json!([]))
    });
}
