//! Evenkeel's tools on other servers' nodes, and on mixed clusters.

use tempfile::TempDir;

use crate::keys;
use crate::support::{
    Cluster, Dashboard, Node, Ports, Process, ServerBinary, admin, assert_contains, run, wait_until,
};

/// Settings with a short node timeout, which makes gossip quicker.
const SETTINGS: [&str; 4] = ["--cluster-node-timeout", "5000", "--repl-diskless-sync-delay", "0"];

fn pair(source: &str, target: &ServerBinary) -> Cluster {
    Cluster::form(vec![ServerBinary::peer(source).start(&SETTINGS), target.start(&SETTINGS)])
}

/// Runs each tool on a cluster of a peer. `method` is how slots move between two of its nodes.
fn manages_a_cluster(peer: &str, name: &str, method: &str) {
    let start = || ServerBinary::peer(peer).start(&SETTINGS);
    let mut cluster = Cluster { nodes: vec![start(), start(), start()] };
    admin::run(&format!("create {} {} {} --yes", cluster[0], cluster[1], cluster[2]), 0);
    keys::write(&cluster);
    let seed = cluster[1].to_string();
    assert_eq!(admin::json(&format!("status {seed}"), 0)["nodes"][0]["server"]["name"], name);

    cluster.nodes.push(Node::start_with(&SETTINGS));
    admin::run(&format!("add-node {seed} {} --yes", cluster[3]), 0);
    cluster.settle();
    // The second move to node 1 must not be taken for the first, which its source still lists.
    for (slots, to, method) in [
        ("100-199,300", 1, method),
        ("100-199,300", 0, method),
        ("100-199,300", 1, method),
        ("200-499", 3, "classic"),
        ("200-249", 2, "classic"),
    ] {
        let args = format!("move {seed} --slots {slots} --to {} --yes", cluster[to]);
        assert_eq!(admin::json(&args, 0)["moved"][0]["method"], method);
    }
    admin::move_halfway(&cluster[0], &cluster[1]);
    admin::run_remedy(&cluster[2], "open_slots");
    cluster[1].check("DEL {b}1 {b}2", ":2");

    let replica = start();
    admin::run(&format!("add-node {seed} {replica} --replica-of {} --yes", cluster[2]), 0);
    admin::run(&format!("failover {seed} --from {} --yes", cluster[2]), 0);
    let replaced = std::mem::replace(&mut cluster.nodes[2], replica);
    for removed in [replaced, cluster.nodes.remove(0)] {
        admin::run(&format!("remove-node {seed} {removed} --yes"), 0);
        removed.check("CLUSTER SLOTS", "[]");
    }
    cluster.settle();
    admin::wait_until_healthy(&cluster[0]);
    keys::assert_intact(&cluster);
}

#[test]
#[ignore = "needs Redis 7.0"]
fn manages_a_redis_7_cluster() {
    manages_a_cluster("redis7", "Redis", "classic");
}

#[test]
#[ignore = "needs Redis 8.8"]
fn manages_a_redis_8_cluster() {
    manages_a_cluster("redis8", "Redis", "classic");
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn manages_a_valkey_9_cluster() {
    manages_a_cluster("valkey9", "Valkey", "whole");
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn a_redis_8_node_is_reached_though_valkey_lists_no_address_for_it() {
    let valkey = ServerBinary::peer("valkey9").solo(&SETTINGS);
    let redis = ServerBinary::peer("redis8").start(&SETTINGS);
    redis.meet(&valkey);
    wait_until("Valkey has lost the address", || {
        let nodes = valkey.run("CLUSTER NODES").text();
        nodes.contains(&redis.id()) && !nodes.contains(&format!(" {redis}@"))
    });
    assert_contains(&admin::run(&format!("check {valkey}"), 4), "give this command that node's");

    let node = Node::start_with(&SETTINGS);
    node.meet(&valkey);
    node.meet(&redis);
    admin::wait_until_healthy(&valkey);
    Dashboard::start(&valkey).wait_for("cluster", |it| {
        let nodes = it["nodes"].as_array().unwrap();
        nodes.iter().any(|node| node["address"] == redis.to_string())
    });
}

#[test]
#[ignore = "needs Redis 7.0"]
fn a_replica_of_another_server_has_slots_move_key_by_key() {
    let mut cluster = Cluster::start_with(2, &SETTINGS);
    cluster.add_replica(ServerBinary::peer("redis7").start(&SETTINGS), 1);
    cluster[0].check("SET b 1", "+OK");
    let args = format!("move {} --slots 3300 --to {} --yes", cluster[0], cluster[1]);
    let reason = format!("key by key: replica {} runs Redis 7.0", cluster[2]);
    assert_contains(&admin::run(&args, 0), &reason);
    wait_until("the replica has the key", || cluster[2].run("DBSIZE").integer() == 1);
}

#[test]
#[ignore = "needs Redis 7.0 and Valkey 9.1"]
fn a_target_that_cannot_read_the_keys_is_found_before_a_slot_is_open() {
    let cluster = pair("valkey9", &ServerBinary::peer("redis7"));
    let source = &cluster[0];
    let target = &cluster[1];
    source.check("SET b 1", "+OK");
    let failure = admin::run(&format!("move {source} --slots 3300 --to {target} --yes"), 5);
    assert_contains(&failure, "cannot read keys from Valkey");
    source.check("GET b", r#""1""#);
    admin::run(&format!("check {source}"), 0);
}

#[test]
#[ignore = "needs Redis 8.8"]
fn a_key_that_the_target_refuses_stays_on_the_source_until_it_is_mended() {
    let cluster = pair("redis8", &ServerBinary::evenkeel());
    let source = &cluster[0];
    let target = &cluster[1];
    source.check("ARSET b 0 element", ":1");
    let args = format!("move {source} --slots 3300 --to {target} --yes");
    let failure = admin::run(&args, 5);
    assert_contains(&failure, &format!("left no slot open; {source} still owns slot 3300"));
    admin::run(&format!("check {source}"), 0);

    source.check("DEL b", ":1");
    source.check("HSET b f 2", ":1");
    admin::run(&args, 0);
    target.check("HGET b f", r#""2""#);
}

#[test]
#[ignore = "needs Redis 7.0 and Valkey 9.1"]
fn a_move_to_another_server_evicts_only_when_allowed() {
    for (from, to) in
        [(ServerBinary::evenkeel(), "redis7"), (ServerBinary::peer("valkey9"), "valkey9")]
    {
        let cluster =
            Cluster::form(vec![from.start(&SETTINGS), ServerBinary::peer(to).start(&SETTINGS)]);
        let source = &cluster[0];
        let target = &cluster[1];
        cluster.fill((0..2000).map(|it| format!("{{a}}{it}")), 4000);
        // A small sample of the slot's keys would miss the big one.
        cluster.fill((0..500).map(|it| format!("{{b}}{it}")), 10);
        source.check("SETRANGE {b}big 2999999 x", ":3000000");
        let limit = target.info("used_memory").parse::<u64>().unwrap() + 2_000_000;
        target.check(&format!("CONFIG SET maxmemory {limit} maxmemory-policy allkeys-lru"), "+OK");

        let args = format!("move {source} --slots 3300 --to {target} --yes");
        assert_contains(&admin::run(&args, 1), "has room for");
        assert_contains(
            &admin::run(&format!("remove-node {source} {source} --yes"), 1),
            "room for",
        );
        assert_eq!(cluster.key_count(), 2501);
        admin::run(&format!("{args} --allow-eviction"), 0);
        wait_until("it has made room", || target.info("evicted_keys") != "0");
    }
}

#[test]
#[ignore = "needs Redis 7.0"]
fn a_move_by_keys_stops_before_a_key_that_would_make_redis_evict() {
    let cluster = pair("redis7", &ServerBinary::peer("redis7"));
    let source = &cluster[0];
    let target = &cluster[1];
    cluster.fill((0..1000).map(|it| format!("{{a}}{it}")), 4000);
    // The value fits, but not together with the payload that it arrives in.
    source.client().call(&["SET", "b", &"x".repeat(3_000_000)]);
    let limit = target.info("used_memory").parse::<u64>().unwrap() + 5_000_000;
    target.check(&format!("CONFIG SET maxmemory {limit} maxmemory-policy allkeys-lru"), "+OK");
    let failure = admin::run(&format!("move {source} --slots 3300 --to {target} --yes"), 5);
    assert_contains(&failure, "would evict");
    assert_eq!(cluster.key_count(), 1001);
    admin::run(&format!("check {source}"), 0);
}

#[test]
#[ignore = "needs Redis 7.0 and Valkey 9.1"]
fn other_servers_join_and_are_joined_with_a_password() {
    let settings =
        [&SETTINGS[..], &["--requirepass", "made-up", "--masterauth", "made-up"]].concat();
    let [ours, redis, valkey] =
        [ServerBinary::evenkeel(), ServerBinary::peer("redis7"), ServerBinary::peer("valkey9")];
    let [a, b, c, d, e] = [&ours, &redis, &ours, &valkey, &ours].map(|it| it.start(&settings));
    admin::run(&format!("create {a} {b} {c} --yes --pass made-up"), 0);
    admin::run(&format!("add-node {b} {d} --replica-of {a} --yes --pass made-up"), 0);
    admin::run(&format!("add-node {d} {e} --replica-of {b} --yes --pass made-up"), 0);
    let check = format!("check {e} --pass made-up");
    wait_until("the check passes", || admin::spawn(&check).wait().success());

    let open = redis.start(&SETTINGS);
    let refusal = admin::run(&format!("add-node {a} {open} --yes --pass made-up"), 1);
    assert_contains(&refusal, "has no password");
}

#[test]
#[ignore = "needs Redis 7.0"]
fn a_redis_primary_that_refuses_writes_is_not_healthy() {
    let node = ServerBinary::peer("redis7").solo(&[]);
    for (setting, code) in [("min-replicas-to-write", "NOREPLICAS"), ("maxmemory", "OOM")] {
        node.check(&format!("CONFIG SET {setting} 1"), "+OK");
        assert_contains(&node.run("SET b 1").to_string(), code);
        assert_contains(admin::problem(&node, "refuses_writes")["message"].as_str().unwrap(), code);
        node.check(&format!("CONFIG SET {setting} 0"), "+OK");
        admin::run(&format!("check {node}"), 0);
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_node_that_asks_for_no_certificate_is_kept_out_of_a_cluster_that_does() {
    let folder = TempDir::new().unwrap();
    let script = "openssl req -x509 -newkey rsa:2048 -nodes -keyout ca.key -out ca.crt -subj /CN=ca
        openssl req -newkey rsa:2048 -nodes -keyout node.key -subj /CN=node |
            openssl x509 -req -CA ca.crt -CAkey ca.key -CAcreateserial -out node.crt";
    run(admin::shell(script).current_dir(&folder));
    let command = |args: &str| Process::spawn(admin::command(args).current_dir(&folder));
    let start = |ports: &Ports, name: &str, settings: &str| {
        command(&format!(
            "--bind 127.0.0.1 --tls-port {} --tls-cluster yes --tls-cert-file node.crt \
             --tls-key-file node.key --tls-ca-cert-file ca.crt --tls-replication yes --appendonly no \
             --cluster-config-file {name}.conf --dbfilename {name}.rdb --port 0 {settings}",
            ports.first
        ))
    };
    let ports = [(); 2].map(|()| Ports::reserve(1));
    let create = format!(
        "create 127.0.0.1:{} 127.0.0.1:{} --yes --tls --cacert ca.crt --cert node.crt --key node.key",
        ports[0].first, ports[1].first
    );
    let _strict = start(&ports[0], "strict", "--tls-auth-clients yes");
    let lax = start(&ports[1], "lax", "--tls-auth-clients optional");
    let refusal = command(&create).fail();
    assert_contains(&refusal, &format!("{} serves clients without a certificate", ports[1].first));

    drop(lax);
    let _mended = start(&ports[1], "lax", refusal.split_once("Start it with ").unwrap().1.trim());
    command(&create).succeed();
}

#[test]
#[ignore = "needs Redis"]
fn a_removal_that_did_not_reach_every_node_is_finished_as_advised() {
    // Redis 7.0 does not hear of CLUSTER FORGET from other nodes.
    let mut cluster = pair("redis7", &ServerBinary::evenkeel());
    cluster.nodes.push(Node::start_with(&SETTINGS));
    cluster[2].meet(&cluster[1]);
    cluster.settle();
    let gone = cluster[2].id();
    drop(cluster.nodes.pop());
    cluster[1].check(&format!("CLUSTER FORGET {gone}"), "+OK");
    admin::run_remedy(&cluster[1], "unknown_nodes");
    admin::wait_until_healthy(&cluster[1]);
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs Redis 7.0"]
fn a_node_that_calls_from_another_address_is_added_once_check_is_obeyed() {
    const PROTECTED: [&str; 4] = ["--requirepass", "made-up", "--masterauth", "made-up"];
    let send = |node: &Node, command: &str| {
        let mut client = node.client();
        client.check("AUTH made-up", "+OK");
        client.check(command, "+OK");
    };
    let member = Node::start_with(&PROTECTED);
    let mut new = ServerBinary::peer("redis7").start(&PROTECTED);
    // Redis still calls from 127.0.0.1.
    new.restart_at([127, 0, 0, 42].into(), &[]);
    admin::run(&format!("create {member} --yes --pass made-up"), 0);
    let add = format!("add-node {member} {new} --yes --pass made-up");
    let failure = admin::run(&add, 5);
    assert!(failure.contains("it calls from 127.0.0.1, which is not its address"), "{failure}");

    let remedy = admin::remedy(format!("{member} --pass made-up"), "bus_refusal");
    let (_, first_step) = remedy.split_once("send it ").expect(&remedy);
    send(&new, first_step.split(',').next().unwrap());
    send(&member, remedy.split_once(&format!("send {member}: ")).expect(&remedy).1);
    admin::run(&add, 0);
    let check = format!("check {member} --pass made-up");
    wait_until("the check passes", || admin::spawn(&check).wait().success());
}
