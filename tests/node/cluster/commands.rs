//! The replies and errors of CLUSTER.

use crate::support::{Cluster, Node, assert_contains, wait_until};

const NOBODY: &str = "0123456789012345678901234567890123456789";

#[test]
fn a_lone_node_gives_the_address_that_the_client_reached() {
    let node = Node::start();
    assert_contains(&node.log(), "CLUSTER ADDSLOTSRANGE 0 16383");
    let id = node.id();
    let port = node.port();
    let bus_port = node.bus_port();
    let mut client = node.client();
    client.check("CLUSTER ADDSLOTS 7 9 8 300", "+OK");
    client.check(
        "CLUSTER NODES",
        &format!(r#""{id} 127.0.0.1:{port}@{bus_port} myself,master - 0 0 0 connected 7-9 300\n""#),
    );
    client.check("CLUSTER DELSLOTS 300", "+OK");
    client.check("CLUSTER SLOTS", &format!(r#"[[:7, :9, ["127.0.0.1", :{port}, "{id}", []]]]"#));

    let mut client = client.resp3();
    client.check("CLUSTER SLOTS", &format!(r#"[[:7, :9, ["127.0.0.1", :{port}, "{id}", {{}}]]]"#));
    let member = format!(
        r#"{{"id": "{id}", "port": :{port}, "ip": "127.0.0.1", "endpoint": "127.0.0.1", "role": "master", "replication-offset": :0, "health": "online"}}"#
    );
    client.check("CLUSTER SHARDS", &format!(r#"[{{"slots": [:7, :9], "nodes": [{member}]}}]"#));
    assert_eq!(client.run("CLUSTER MYSHARDID").text().len(), 40);
    assert_contains(
        &client.run("CLUSTER INFO").to_string(),
        r#"="cluster_state:fail\r\ncluster_slots_assigned:3\r\ncluster_slots_ok:3\r\n"#,
    );
}

#[test]
fn slots_are_added_and_deleted_all_or_none() {
    let node = Node::start();
    let mut client = node.client();
    client.check("CLUSTER ADDSLOTSRANGE 0 9 20 29", "+OK");
    client.check("CLUSTER ADDSLOTS 10 9", "-ERR Slot 9 is already busy");
    client.check("CLUSTER ADDSLOTS 10 10", "-ERR Slot 10 specified multiple times");
    client.check("CLUSTER ADDSLOTS 10 16384", "-ERR Invalid or out of range slot");
    client.check("CLUSTER DELSLOTSRANGE 5 10", "-ERR Slot 10 is already unassigned");
    client.check(
        "CLUSTER ADDSLOTSRANGE 12 11",
        "-ERR start slot number 12 is greater than end slot number 11",
    );
    client.check(
        "CLUSTER ADDSLOTSRANGE 10 11 12",
        "-ERR wrong number of arguments for 'cluster|addslotsrange' command",
    );
    assert!(client.run("CLUSTER NODES").text().ends_with("connected 0-9 20-29\n"));
    client.check("CLUSTER FLUSHSLOTS", "+OK");
    client.check("CLUSTER SLOTS", "[]");
}

#[test]
fn the_keys_of_a_slot_are_counted_and_listed() {
    let node = Node::solo();
    let mut client = node.client();
    client.check("CLUSTER KEYSLOT {foo}1", ":12182");
    client.check("MSET {foo}1 a {foo}2 b {foo}3 c", "+OK");
    client.check("CLUSTER COUNTKEYSINSLOT 12182", ":3");
    assert_eq!(client.run("CLUSTER GETKEYSINSLOT 12182 2").items().len(), 2);
    client.check("DEL {foo}1 {foo}3", ":2");
    client.check("CLUSTER GETKEYSINSLOT 12182 9223372036854775807", r#"["{foo}2"]"#);
    client.check("CLUSTER COUNTKEYSINSLOT 16384", "-ERR Invalid slot");
    client.check("CLUSTER GETKEYSINSLOT 1 -1", "-ERR Invalid slot or number of keys");
    client.check("CLUSTER FLUSHSLOTS", "-ERR DB must be empty to perform CLUSTER FLUSHSLOTS.");
    client.check(
        "CLUSTER RESET",
        "-ERR CLUSTER RESET can't be called with master nodes containing keys",
    );
}

#[test]
fn epochs_are_set_once_and_reset_hard() {
    let node = Node::start();
    let id = node.id();
    let mut client = node.client();
    client.check("CLUSTER SET-CONFIG-EPOCH -1", "-ERR Invalid config epoch specified: -1");
    client.check("CLUSTER BUMPEPOCH", "+BUMPED 1");
    client.check("CLUSTER BUMPEPOCH", "+STILL 1");
    client.check("CLUSTER SET-CONFIG-EPOCH 5", "-ERR Node config epoch is already non-zero");
    client.check("CLUSTER RESET", "+OK");
    assert_eq!(node.id(), id);
    client.check("CLUSTER RESET firm", "-ERR syntax error");
    client.check("CLUSTER RESET hard", "+OK");
    assert_ne!(node.id(), id);
    client.check("CLUSTER SET-CONFIG-EPOCH 5", "+OK");
    assert_eq!(client.run("CLUSTER INFO").field("cluster_current_epoch"), "5");
}

#[test]
fn nodes_and_addresses_are_checked() {
    let cluster = Cluster::start(2);
    let me = cluster[0].id();
    let other = cluster[1].id();
    let mut client = cluster[0].client();
    for (command, error) in [
        ("MEET localhost 1", "Invalid node address specified: localhost:1"),
        ("MEET 127.0.0.1 60000", "Invalid node address specified: 127.0.0.1:60000"),
        ("MEET 127.0.0.1 x", "Invalid base port specified: x"),
        ("MEET 127.0.0.1 1 y", "Invalid bus port specified: y"),
        (&format!("FORGET {me}"), "I tried hard but I can't forget myself..."),
        (&format!("FORGET {NOBODY}"), &format!("Unknown node {NOBODY}")),
        ("REPLICAS x", "Unknown node x"),
        ("SETSLOT 0 NODE x", "Unknown node x"),
        ("SETSLOT 0 MIGRATING x", "I don't know about node x"),
        (&format!("SETSLOT 0 IMPORTING {other}"), "I'm already the owner of hash slot 0"),
        (&format!("SETSLOT 9000 MIGRATING {other}"), "I'm not the owner of hash slot 9000"),
        (
            "SETSLOT 0 STABLE now",
            "Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP",
        ),
        (
            "SET-CONFIG-EPOCH 9",
            "The user can assign a config epoch only when the node does not know any other node.",
        ),
    ] {
        client.check(&format!("CLUSTER {command}"), &format!("-ERR {error}"));
    }
    client.check(&format!("CLUSTER REPLICAS {other}"), "[]");
    wait_until("both links are up", || client.run("CLUSTER LINKS").items().len() == 2);
    let links = client.run("CLUSTER LINKS");
    assert_eq!([0, 1].map(|at| links[at].get("direction").text()), ["to", "from"]);
    assert_eq!(links[1].get("node").text(), other);
}

#[test]
fn a_move_shows_in_nodes_and_ends_only_when_the_source_is_empty() {
    let cluster = Cluster::start(2);
    let target = &cluster[0];
    let source = &cluster[1];
    let to = target.id();
    let from = source.id();
    source.check("SET foo 1", "+OK");
    target.check(&format!("CLUSTER SETSLOT 12182 IMPORTING {from}"), "+OK");
    source.check(&format!("CLUSTER SETSLOT 12182 MIGRATING {to}"), "+OK");
    assert_contains(&target.run("CLUSTER NODES").text(), &format!(" 0-8191 [12182-<-{from}]\n"));
    assert_contains(&source.run("CLUSTER NODES").text(), &format!("-16383 [12182->-{to}]\n"));
    source.check(
        &format!("CLUSTER SETSLOT 12182 NODE {to}"),
        "-ERR Can't assign hashslot 12182 to a different node while I still hold keys for this hash slot.",
    );

    // The target's word is enough, and the source drops what the move left behind.
    target.check(&format!("CLUSTER SETSLOT 12182 NODE {to}"), "+OK");
    cluster.settle();
    source.check("GET foo", &format!("-MOVED 12182 {}", target.address()));
    source.check("DBSIZE", ":0");
    assert!(!source.run("CLUSTER NODES").text().contains('['));
}

#[test]
fn changes_inside_multi_take_effect_at_once() {
    let node = Node::start();
    let mut client = node.client();
    client.check("MULTI", "+OK");
    for command in ["ADDSLOTS 1 2", "SETSLOT 1 STABLE", "ADDSLOTS 2", "COUNTKEYSINSLOT 2"] {
        client.check(&format!("CLUSTER {command}"), "+QUEUED");
    }
    for command in ["FLUSHSLOTS", "SLOTS", "ADDSLOTSRANGE 0 16383"] {
        client.check(&format!("CLUSTER {command}"), "+QUEUED");
    }
    client.check("EXEC", "[+OK, +OK, -ERR Slot 2 is already busy, :0, +OK, [], +OK]");
    client.check("SET foo 1", "+OK");
}

#[test]
fn clients_are_sent_to_the_preferred_kind_of_endpoint() {
    let cluster = Cluster::start(2);
    let id = cluster[1].id();
    let port = cluster[1].port();
    let mut client = cluster[0].client();
    let mut check = |kind: &str, moved: &str, listed: &str, others: &str| {
        client.check(&format!("CONFIG SET cluster-preferred-endpoint-type {kind}"), "+OK");
        client.check("GET foo", &format!("-MOVED 12182 {moved}:{port}"));
        let expected = format!(r#"[{listed}, :{port}, "{id}", [{others}]]"#);
        assert_eq!(client.run("CLUSTER SLOTS")[1][2].to_string(), expected);
    };
    check("hostname", "?", r#""?""#, r#""ip", "127.0.0.1""#);

    cluster[1].check("CONFIG SET cluster-announce-hostname localhost", "+OK");
    wait_until("the name spreads", || {
        cluster[0].run("CLUSTER NODES").text().contains(",localhost master ")
    });
    check("hostname", "localhost", r#""localhost""#, r#""ip", "127.0.0.1""#);
    check("ip", "127.0.0.1", r#""127.0.0.1""#, r#""hostname", "localhost""#);
    check("unknown-endpoint", "", "nil", r#""ip", "127.0.0.1", "hostname", "localhost""#);
}

#[test]
fn a_drained_primary_acknowledges_the_moves_that_follow() {
    let cluster = Cluster::start(2);
    let small = Node::start();
    let replica = Node::start();
    let target = cluster[0].id();
    let other = cluster[1].id();
    small.meet(&cluster[0]);
    replica.replicate(&cluster[0]);
    small.wait_until_ok();
    for (from, to) in [(&cluster[0], &small), (&small, &cluster[0])] {
        to.check(&format!("CLUSTER SETSLOT 0 IMPORTING {}", from.id()), "+OK");
        from.check(&format!("CLUSTER SETSLOT 0 MIGRATING {}", to.id()), "+OK");
        for node in [to, from] {
            node.check(&format!("CLUSTER SETSLOT 0 NODE {}", to.id()), "+OK");
        }
    }
    let news = format!("CLUSTER SETSLOT 9000 NODE {other}");
    wait_until("it has synced, and answered all along", || {
        small.check(&news, "+OK");
        small.run("INFO replication").text().contains("master_link_status:up")
    });
    let refusal = "-ERR Please use SETSLOT only with masters.";
    small.check(&format!("CLUSTER SETSLOT 9000 IMPORTING {other}"), refusal);
    small.check(
        &format!("CLUSTER SETSLOT 1 NODE {}", small.id()),
        "-ERR Target node is not a master",
    );
    replica.check(&news, refusal);
    small.check(&format!("CLUSTER REPLICATE {target}"), "+OK");
    small.check(&news, refusal);
}
