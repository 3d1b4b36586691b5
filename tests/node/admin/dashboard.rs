//! The dashboard's read-only routes.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::skew::Traffic;
use crate::support::{Cluster, Dashboard, Node, admin, assert_contains, moves, wait_until};

fn node<'a>(cluster: &'a Value, node: &Node) -> &'a Value {
    let mut nodes = cluster["nodes"].as_array().unwrap().iter();
    nodes.find(|it| it["address"] == node.to_string()).unwrap_or(&Value::Null)
}

#[test]
fn it_shows_shards_weights_and_every_slot() {
    let mut cluster = Cluster::start(2);
    cluster.add_replica(Node::start(), 0);
    moves::fill(&cluster[0], 500);
    let dashboard = Dashboard::start(&cluster[2]);

    let seen = dashboard.wait_for("cluster", |it| it["health"] == "ok");
    let order: Vec<_> =
        seen["nodes"].as_array().unwrap().iter().map(|it| it["id"].clone()).collect();
    assert_eq!(order, [0, 2, 1].map(|it| cluster[it].id()));
    assert_eq!(
        [&seen["auto"], &seen["read_only"], &seen["run"]],
        [&json!("off"), &json!(false), &Value::Null]
    );
    let first = node(&seen, &cluster[0]);
    let replica = node(&seen, &cluster[2]);
    assert_eq!(first["keys"], 500);
    assert_eq!(first["bytes_ratio"], 2.0);
    assert_eq!((&replica["primary_id"], &replica["bytes"]), (&first["id"], &Value::Null));

    let slots = dashboard.wait_for("slots", |it| it["bytes"][3300] == first["bytes"]);
    for (slot, owner) in [(0, 0), (16_383, 1)] {
        let index = slots["owner"][slot].as_u64().unwrap() as usize;
        assert_eq!(slots["nodes"][index]["id"], cluster[owner].id());
    }
    assert_eq!(
        ["owner", "bytes", "load"].map(|it| slots[it].as_array().unwrap().len()),
        [16_384; 3]
    );

    cluster[0].check("SETRANGE {b}big 100000 x", ":100001");
    cluster[0].check("SETRANGE {f}elsewhere 200000 x", ":200001");
    let slot = dashboard.wait_for("slots/3300", |_| true);
    assert_eq!([&slot["keys"], &slot["tags"][0]["keys"]], [501, 501]);
    assert_eq!(
        (&slot["big_keys"][0]["key"], &slot["big_keys"][1]),
        (&json!("{b}big"), &Value::Null)
    );
    assert_eq!((&slot["tags"][0]["tag"], &slot["tags"][1]), (&json!("b"), &Value::Null));
    assert_contains(slot["sample"][0]["key"].as_str().unwrap(), "{b}");
    assert_eq!(cluster[0].run("SKEW SLOTS SLOT 3300")[0].get("keys").integer(), 501);
    cluster[0].check("SKEW TAGS SLOT 16384", "-ERR Invalid or out of range slot");

    for route in ["slots/16384", "slots/x", "timeline?node=x", "nothing"] {
        dashboard.send(&format!("GET /api/{route}"), &[], "").check_error(404, "");
    }
}

#[test]
fn it_finds_hot_and_big_keys_whatever_their_names() {
    let cluster = Cluster::start(2);
    cluster[0].client().call(&[b"SETRANGE", &b"{b}<script>\\\n\xff"[..], b"6000000", b"x"]);
    let _traffic = Traffic::start(&cluster.nodes, |_| "GET hot".into());
    let dashboard = Dashboard::start(&cluster[1]);

    let finding = |skew: &Value, cause| {
        skew["findings"].as_array().unwrap().iter().find(|it| it["cause"] == cause).cloned()
    };
    let skew = dashboard.wait_for("skew", |it| {
        finding(it, "hot_reads").is_some()
            && it["history"]["hot_keys"][0]["key"] == "hot"
            && it["history"]["big_keys"][0]["time"].is_u64()
    });
    assert_eq!(skew["hot_keys"][0]["node"]["id"], cluster.owner_of("hot").id());
    assert_contains(
        finding(&skew, "hot_reads").unwrap()["command"].as_str().unwrap(),
        "SKEW COPIES hot",
    );
    for row in [&skew["big_keys"][0], &finding(&skew, "big_key").unwrap()] {
        assert_eq!(row["key"], r"{b}<script>\\\x0a\xff");
        assert_eq!(row["key_hex"], "7b627d3c7363726970743e5c0aff");
    }

    let is_busy = |it: &Value| it["requests"].as_u64() > Some(100) && it["p99_us"].is_u64();
    let samples = |it: &Value| it["samples"].as_array().unwrap().clone();
    dashboard.wait_for("timeline", |it| samples(it).iter().any(is_busy));
    // The dashboard's own questions do not count.
    let idle = cluster.nodes.iter().find(|it| it.port() != cluster.owner_of("hot").port()).unwrap();
    dashboard.wait_for(&format!("timeline?node={}", idle.id()), |it| {
        samples(it)
            .iter()
            .any(|it| it["requests"] == 0 && it["p50_us"].is_null() && it["memory_bytes"] != 0)
    });
}

#[test]
fn it_outlives_a_hung_seed_and_tells_when_nothing_answers() {
    let mut cluster = Cluster::start(2);
    let dashboard = Dashboard::start(&cluster[0]);
    dashboard.wait_for("cluster", |it| it["health"] == "ok");

    cluster.nodes[0].process.signal(Signal::STOP);
    let seen = dashboard.wait_for("cluster", |it| {
        node(it, &cluster[0])["state"] == "unreachable" && it["stale"] == false
    });
    assert_eq!([&seen["health"], &seen["problems"][0]["kind"]], ["down", "unreachable"]);
    assert!(node(&seen, &cluster[1])["bytes"].is_u64());
    dashboard.wait_for("skew", |it| it["unreachable"][0]["address"] == cluster[0].to_string());
    cluster.nodes[0].process.signal(Signal::CONT);
    dashboard.wait_for("cluster", |it| it["health"] == "ok");

    for node in &mut cluster.nodes {
        node.kill();
    }
    let seen = dashboard.wait_for("cluster", |it| it["error"] == "no node answers");
    assert_eq!(seen["stale"], true);
    dashboard.wait_for("skew", |it| it["unreachable"][1].is_object());
    dashboard.wait_for("slots", |it| it["owner"][0] != -1);
    cluster.nodes[1].restart();
    dashboard.wait_for("cluster", |it| it["stale"] == false);
}

#[test]
fn it_waits_for_a_seed_that_is_down() {
    let mut seed = Node::solo();
    seed.kill();
    let dashboard = Dashboard::start(&seed);
    dashboard.send("GET /api/cluster", &[], "").check_error(503, &seed.to_string());
    seed.restart();
    dashboard.wait_for("cluster", |it| it["health"] == "ok");
}

#[test]
fn viewers_share_one_connection_which_closes_when_they_leave() {
    let seed = Node::solo();
    admin::wait_until_healthy(&seed);
    let dashboard = Dashboard::start(&seed);
    let mut client = seed.client();
    dashboard.wait_for("timeline", |it| it["samples"][0].is_object());
    let mut stat = |name: &str| client.run("INFO").field(name);
    let connections = stat("total_connections_received");
    for route in ["cluster", "skew", "slots"].repeat(5) {
        dashboard.wait_for(route, |_| true);
    }
    dashboard.wait_for("timeline", |it| it["samples"][2].is_object());
    assert_eq!(stat("total_connections_received"), connections);
    wait_until("the dashboard hangs up", || stat("connected_clients") == "1");
    dashboard.wait_for("cluster", |it| it["stale"] == false && it["health"] == "ok");
}
