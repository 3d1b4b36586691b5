//! Host names in `bind` and `cluster-announce-ip`.

use rustix::process::Signal;

use crate::support::{Cluster, Dashboard, Node, admin, assert_contains, moves, wait_until};

const BY_NAME: [&str; 4] = ["--bind", "localhost 127.0.0.1", "--cluster-announce-ip", "localhost"];

#[test]
fn nodes_reach_each_other_by_name_and_send_clients_there() {
    let mut cluster = Cluster::start_with(2, &BY_NAME);
    cluster[0].check("CONFIG GET bind", r#"["bind", "localhost 127.0.0.1"]"#);
    let moved = format!("-MOVED 3300 localhost:{}", cluster[0].port());
    wait_until("it is known by name", || cluster[1].run("GET b").to_string() == moved);
    cluster[0].check("SET b value", "+OK");
    moves::begin(&cluster[0], &cluster[1]);
    assert_eq!(moves::wait_for_end(&cluster[0]), "success");

    let replica = Node::start_with(&BY_NAME);
    replica.check(&format!("CLUSTER MEET localhost {}", cluster[1].port()), "+OK");
    wait_until("they have met", || cluster[1].run("CLUSTER NODES").text().contains(&replica.id()));
    replica.replicate(&cluster[1]);
    assert_eq!(replica.info("master_host"), "localhost");
    cluster.nodes[1].process.signal(Signal::TERM);
    assert_contains(&cluster.nodes[1].process.succeed(), "Handing over to replica localhost:");

    // It now has only the names in nodes.conf.
    cluster.nodes[0].restart();
    let moved = format!("-MOVED 3300 localhost:{}", replica.port());
    wait_until("it finds the new owner", || cluster[0].run("GET b").to_string() == moved);
    replica.check("GET b", r#""value""#);
}

#[test]
fn tools_reach_nodes_by_host_name() {
    let nodes = [(); 3].map(|()| Node::start_with(&BY_NAME));
    let [first, second, third] = &nodes;
    admin::run(&format!("create localhost:{} {second} --yes", first.port()), 0);
    first.check("SET b value", "+OK");
    admin::run(&format!("add-node {first} {third} --yes"), 0);
    admin::wait_until_healthy(first);
    admin::run(&format!("move {first} --slots 3300 --to localhost:{} --yes", third.port()), 0);
    third.check("GET b", r#""value""#);
    let shown = Dashboard::start(second).wait_for("cluster", |it| it["health"] == "ok");
    assert_eq!(shown["nodes"].as_array().unwrap().len(), 3);
}

#[test]
fn a_name_must_fit_the_bus() {
    let node = Node::start();
    for (name, cause) in [
        ("a".repeat(46), "must be less than 46 characters"),
        ("10.0.1".into(), "neither an IP address nor a host name"),
        ("a,b".into(), "neither an IP address nor a host name"),
    ] {
        let reply = node.run(&format!("CONFIG SET cluster-announce-ip {name}"));
        assert_contains(&reply.to_string(), cause);
    }
}
