//! Each remedy that `check` prints, carried out as it is printed.

use std::fs;

use serde_json::json;

use crate::support::{
    Cluster, NODE_TIMEOUT, Node, Ports, admin, assert_contains, moves, wait_until,
};

/// Returns the part of a remedy from `start` up to `end`, or up to its own end.
#[track_caller]
fn command_in<'a>(remedy: &'a str, start: &str, end: &str) -> &'a str {
    let rest = &remedy[remedy.find(start).expect(remedy)..];
    rest.split_once(end).map_or(rest, |(command, _)| command)
}

#[test]
fn without_a_majority_a_takeover_is_advised_and_an_election_is_refused() {
    let mut cluster = Cluster::start_with(2, &NODE_TIMEOUT);
    cluster[0].check("SET b 1", "+OK");
    cluster.add_replica(Node::start_with(&NODE_TIMEOUT), 0);
    cluster.nodes[0].kill();
    for flags in ["--yes", "--force --yes"] {
        let refusal =
            admin::run(&format!("failover {} --to {} {flags}", cluster[1], cluster[2]), 3);
        assert_contains(&refusal, "--takeover does without votes");
    }
    assert_eq!(admin::run_remedy(&cluster[1], "unreachable")["plan"]["mode"], "takeover");
    admin::run_remedy(&cluster[1], "unreachable");
    admin::wait_until_healthy(&cluster[1]);
    cluster[2].check("GET b", r#""1""#);
}

#[test]
fn a_takeover_from_a_lost_primary_that_has_been_replaced_meanwhile_needs_nothing() {
    let mut cluster = Cluster::start_with(2, &NODE_TIMEOUT);
    cluster.add_replica(Node::start_with(&NODE_TIMEOUT), 0);
    cluster.nodes[0].kill();
    let remedy = admin::remedy(&cluster[1], "unreachable");
    cluster[2].check("CLUSTER FAILOVER TAKEOVER", "+OK");
    assert_eq!(admin::run_advice(&remedy)["outcome"], "unchanged");
}

#[test]
fn a_lone_primary_is_replaced_by_a_takeover() {
    let mut primary = Node::solo();
    let replica = Node::start();
    primary.check("SET b 1", "+OK");
    replica.replicate(&primary);
    primary.kill();
    admin::run_remedy(&replica, "unreachable");
    replica.wait_until_ok();
    replica.check("GET b", r#""1""#);
}

#[test]
fn a_lost_shard_is_given_up_and_its_slots_get_a_new_owner() {
    let mut cluster = Cluster::start_with(3, &NODE_TIMEOUT);
    drop(cluster.nodes.remove(0));
    admin::problem(&cluster[0], "cluster_down");
    let remedy = admin::remedy(&cluster[0], "unreachable");
    for node in &cluster.nodes {
        // The second may have heard of it from the first.
        node.run(command_in(&remedy, "CLUSTER FORGET", ","));
    }
    let remedy = admin::remedy(&cluster[0], "no_owner");
    cluster[0].check(command_in(&remedy, "CLUSTER ADDSLOTSRANGE", " ("), "+OK");
    cluster[0].run(command_in(&remedy, "CLUSTER BUMPEPOCH", "."));
    admin::wait_until_healthy(&cluster[0]);
    cluster[0].check("SET b 1", "+OK");
}

#[test]
fn slots_with_two_owners_or_none_and_nodes_that_disagree_are_mended() {
    // Each is given a wrong bus port for the other, so that gossip mends nothing.
    let mut cluster = Cluster::start(2);
    let deaf = Ports::reserve(1);
    let rewire = |cluster: &mut Cluster, is_mending: bool| {
        // What a node learns from others reaches its file a little later.
        for node in &cluster.nodes {
            node.check("CLUSTER SAVECONFIG", "+OK");
        }
        for node in &mut cluster.nodes {
            node.kill();
        }
        for (node, other) in [(0, 1), (1, 0)] {
            let file = cluster[node].dir().join("nodes.conf");
            let [right, wrong] = [cluster[other].bus_port(), deaf.first].map(|it| format!("@{it}"));
            let (from, to) = if is_mending { (wrong, right) } else { (right, wrong) };
            fs::write(&file, fs::read_to_string(&file).unwrap().replace(&from, &to)).unwrap();
            cluster.nodes[node].restart();
        }
    };
    rewire(&mut cluster, false);
    let a = &cluster[0];
    let b = &cluster[1];
    a.check("CLUSTER DELSLOTS 5 9000", "+OK");
    b.check("CLUSTER DELSLOTS 7", "+OK");
    b.check("CLUSTER ADDSLOTS 7", "+OK");

    for (kind, slot) in [("no_owner", 5), ("two_owners", 7), ("disagreement", 9000)] {
        assert_eq!(admin::problem(a, kind)["slots"], json!([[slot, slot]]));
    }
    let refusal = admin::run(&format!("move {a} --slots 7 --to {b} --yes"), 1);
    assert_contains(&refusal, "two nodes claim slot 7");

    a.check(command_in(&admin::remedy(a, "no_owner"), "CLUSTER ADDSLOTSRANGE", " ("), "+OK");
    a.run(command_in(&admin::remedy(a, "two_owners"), "CLUSTER BUMPEPOCH", " to"));
    rewire(&mut cluster, true);
    admin::wait_until_healthy(&cluster[0]);
    let status = admin::json(&format!("status {}", cluster[1]), 0);
    assert_eq!(status["nodes"][0]["slots"], json!([[0, 8191]]));
}

#[test]
fn keys_in_a_slot_that_their_node_does_not_own_are_sent_home_or_deleted() {
    let cluster = Cluster::start(2);
    let owner = &cluster[0];
    let mut holder = cluster[1].client();
    holder.check(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", owner.id()), "+OK");
    for command in ["ASKING", "SET b 1", "ASKING", "SET {b}2 2", "CLUSTER SETSLOT 3300 STABLE"] {
        holder.check(command, "+OK");
    }
    let report = admin::run(&format!("check {owner}"), 4);
    assert_contains(&report, &format!("{} holds 2 keys in slot 3300", cluster[1]));
    assert_contains(&report, "1 problem.");

    let remedy = admin::remedy(owner, "stray_keys").replace("<slot>", "3300");
    let remedy = remedy.replace("<owner's id>", &owner.id());
    holder.check(command_in(&remedy, "CLUSTER SETSLOT 3300 IMPORTING", ";"), "+OK");
    assert_eq!(holder.run("CLUSTER GETKEYSINSLOT 3300 10").items().len(), 2);
    holder.check(&format!("MIGRATE 127.0.0.1 {} b 0 60000", owner.port()), "+OK");
    holder.check("ASKING", "+OK");
    holder.check("DEL {b}2", ":1");
    holder.check(command_in(&remedy, "CLUSTER SETSLOT 3300 STABLE", ";"), "+OK");
    admin::run(&format!("check {owner}"), 0);
    owner.check("GET b", r#""1""#);
}

#[test]
fn a_member_that_has_forgotten_the_others_is_introduced_again() {
    let mut cluster = Cluster::start(2);
    cluster.add_replica(Node::start(), 0);
    cluster[2].check("CLUSTER RESET SOFT", "+OK");
    admin::run_remedy(&cluster[0], "unknown_nodes");
    admin::wait_until_healthy(&cluster[0]);
}

#[test]
fn a_move_that_is_in_the_way_is_cancelled_as_advised() {
    let cluster = Cluster::start_with(2, &["--slot-migration-max-bandwidth", "1000"]);
    moves::fill(&cluster[0], 10_000);
    moves::begin(&cluster[0], &cluster[1]);
    let args = format!("move {} --slots 3300 --to {} --dry-run", cluster[0], cluster[1]);
    let refusal = admin::run(&args, 1);
    cluster[0].check(command_in(&refusal, "CLUSTER", "\n"), "+OK");
    moves::wait_for_end(&cluster[0]);
    admin::run(&args, 0);
}

#[test]
fn a_move_to_a_node_that_is_gone_is_given_up() {
    let mut cluster = Cluster::start_with(2, &NODE_TIMEOUT);
    cluster.nodes.push(Node::start_with(&NODE_TIMEOUT));
    cluster[2].meet(&cluster[0]);
    cluster.settle();
    admin::move_halfway(&cluster[0], &cluster[2]);
    drop(cluster.nodes.pop());
    let remedy = admin::remedy(&cluster[0], "open_slots").replace("<slot>", "3300");
    assert_contains(&remedy, &format!("send {} CLUSTER", cluster[0]));
    cluster[0].check(command_in(&remedy, "CLUSTER SETSLOT", "."), "+OK");
    admin::run_remedy(&cluster[0], "unreachable");
    admin::wait_until_healthy(&cluster[0]);
    cluster[0].check("GET {b}2", r#""2""#);
}

#[test]
fn a_primary_that_cannot_save_is_not_healthy() {
    let node = Node::solo_with(&["--save", "3600 1", "--appendonly", "no"]);
    let obstacle = node.dir().join("dump.rdb");
    _ = fs::remove_file(&obstacle);
    fs::create_dir(&obstacle).unwrap();
    node.run("BGSAVE");
    wait_until("writes are refused", || node.run("SET b 1").to_string().starts_with("-MISCONF"));
    let remedy = admin::remedy(&node, "refuses_writes");
    assert_eq!(admin::json(&format!("status {node}"), 4)["nodes"][0]["state"], "unwritable");

    node.check("CONFIG SET stop-writes-on-bgsave-error no", "+OK");
    admin::run(&format!("check {node}"), 0);
    node.check("CONFIG SET stop-writes-on-bgsave-error yes", "+OK");
    fs::remove_dir(&obstacle).unwrap();
    node.run(command_in(&remedy, "BGSAVE", "."));
    admin::wait_until_healthy(&node);
    wait_until("writes are accepted", || node.run("SET b 1").to_string() == "+OK");
}

#[test]
#[cfg(target_os = "linux")]
fn a_primary_that_cannot_write_its_append_only_file_is_not_healthy() {
    let node = Node::solo_with(&["--appendonly", "yes"]);
    node.limit_file_size(Some(100_000));
    // Its reply may wait for the disk.
    let mut writer = node.client();
    writer.send_args(&["SET", "b", &"x".repeat(200_000)]);
    assert_contains(&admin::remedy(&node, "refuses_writes"), "Make room on its disk");
    node.limit_file_size(None);
    admin::wait_until_healthy(&node);
    node.check("SET b 1", "+OK");
}

#[test]
fn a_primary_with_too_few_replicas_is_not_healthy() {
    let node = Node::solo_with(&["--min-replicas-to-write", "1"]);
    let spare = Node::start();
    assert_contains(&node.run("SET b 1").to_string(), "-NOREPLICAS");
    admin::run_advice(&admin::remedy(&node, "refuses_writes").replace("<new>", &spare.to_string()));
    admin::wait_until_healthy(&node);
    wait_until("writes are accepted", || node.run("SET b 1").to_string() == "+OK");
}

#[test]
fn a_full_primary_is_not_healthy_until_it_has_a_higher_limit_or_fewer_slots() {
    let cluster = Cluster::start(2);
    cluster.fill((0..4000).map(|it| format!("k{it}")), 2000);
    let full = &cluster[0];
    let limit = full.info("used_memory").parse::<u64>().unwrap() - 500_000;
    let lower_limit = || full.check(&format!("CONFIG SET maxmemory {limit}"), "+OK");
    lower_limit();
    let remedy = admin::remedy(full, "refuses_writes");
    assert_contains(&full.run("SET b 1").to_string(), "-OOM");
    full.check(&command_in(&remedy, "CONFIG SET", ".").replace("<size>", "1gb"), "+OK");
    admin::run(&format!("check {full}"), 0);

    lower_limit();
    admin::run_advice(&remedy);
    admin::wait_until_healthy(full);
    assert_eq!(cluster.key_count(), 4000);
}

#[test]
fn a_replica_without_keys_is_not_offered_as_if_it_had_them() {
    let mut primary = Node::solo();
    let replica = Node::start();
    replica.replicate(&primary);
    primary.kill();
    assert_contains(&admin::remedy(&replica, "unreachable"), "which holds none of its keys");
    let plan = admin::run(&format!("failover {replica} --to {replica} --takeover --dry-run"), 0);
    assert_contains(&plan, "every key of the shard will be lost");
}
