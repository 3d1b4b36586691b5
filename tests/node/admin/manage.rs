//! `evenkeel status`, `check`, `move`, `add-node`, `remove-node` and `failover`.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{
    Cluster, NODE_TIMEOUT, Node, Process, admin, assert_contains, moves, wait_until,
};

/// Begins a move of slot 3300 that is too slow to end, and waits until data arrives.
fn move_slowly(source: &Node, target: &Node) -> Process {
    let script = "for i = 1, 20000 do redis.call('set', '{b}' .. i, string.rep('x', 100)) end";
    source.client().call(&["EVAL", script, "1", "{b}"]);
    source.check("CONFIG SET slot-migration-max-bandwidth 20kb", "+OK");
    let mover = admin::spawn(&format!("move {source} --slots 3300 --to {target} --yes"));
    wait_until("data arrives", || {
        let moves = target.run("SLOTMOVE STATUS");
        moves.items().first().is_some_and(|it| it.get("moved_bytes").integer() > 0)
    });
    mover
}

/// Runs a tool, and answers its question with yes, but only after `meanwhile`. Returns its exit
/// code and its JSON.
fn confirm(args: &str, meanwhile: impl FnOnce()) -> (Option<i32>, Value) {
    let mut command = admin::command(args);
    command.arg("--json").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut shown = Vec::new();
    BufReader::new(child.stderr.as_mut().unwrap()).read_until(b'?', &mut shown).unwrap();
    assert!(shown.ends_with(b"?"), "{}", shown.escape_ascii());
    meanwhile();
    child.stdin.take().unwrap().write_all(b"y\n").unwrap();
    let output = child.wait_with_output().unwrap();
    (output.status.code(), serde_json::from_slice(&output.stdout).unwrap())
}

#[test]
fn status_describes_each_shard_and_exits_with_the_health_of_the_cluster() {
    let mut cluster = Cluster::start(2);
    cluster.add_replica(Node::start(), 0);
    cluster[1].check("SET a 1", "+OK");
    let status = format!("status {}", cluster[1]);
    let id = cluster[1].id();
    let table = admin::run(&status, 0);
    let rows: Vec<Vec<_>> = table.lines().map(|line| line.split_whitespace().collect()).collect();
    assert_eq!([rows[1][2], rows[2][2]], ["primary", "replica"]);
    let version = env!("CARGO_PKG_VERSION");
    let expected = format!("{} {} primary ok Evenkeel {version} 1", cluster[1], &id[..8]);
    assert_eq!(rows[3][..7].join(" "), expected);
    assert_eq!(rows[3][9..], ["8192", "8192-16383"]);

    let nodes = &admin::json(&status, 0)["nodes"];
    assert_eq!(nodes[0]["slots"], json!([[0, 8191]]));
    assert_eq!(nodes[1]["primary_id"], cluster[0].id());
    assert_eq!(nodes[2]["keys"], 1);

    cluster.nodes[2].kill();
    assert_eq!(admin::json(&status, 4)["nodes"][1]["state"], "unreachable");
    assert_eq!(admin::json(&format!("status {}", cluster[2]), 3)["outcome"], "unreachable");
}

#[test]
fn move_asks_first_and_takes_whole_slots_from_several_owners() {
    let cluster = Cluster::start(3);
    let [first, second, third] = [0, 1, 2].map(|index| &cluster[index]);
    first.check("SET b 1", "+OK");
    let args = format!("move {second} --slots 3300,5000-6000 --to {}", &third.id()[..10]);
    assert_contains(&admin::run(&args, 1), "462  3300,5000-5460  whole slots");
    first.check("GET b", r#""1""#);

    let (code, report) = confirm(&args, || ());
    assert_eq!((code, &report["outcome"]), (Some(0), &json!("done")));
    let moved = report["moved"].as_array().unwrap();
    let from_first = moved.iter().find(|it| it["source"]["id"] == first.id()).unwrap();
    assert_eq!((moved.len(), &from_first["slots"]), (2, &json!([[3300, 3300], [5000, 5460]])));
    assert!(from_first["bytes"].as_u64() > Some(0));
    second.check("GET b", &format!("-MOVED 3300 {third}"));
    third.check("GET b", r#""1""#);
    assert_eq!(admin::json(&args, 0)["outcome"], "unchanged");
    assert_contains(&admin::run(&format!("check {first}"), 0), "No problems");
}

#[test]
fn a_yes_does_not_count_for_a_plan_that_has_changed() {
    let cluster = Cluster::start(2);
    let args = |slots| format!("move {} --slots {slots} --to {}", cluster[0], cluster[1]);
    let (code, report) = confirm(&args("3300-3301"), || _ = admin::run(&args("3301 --yes"), 0));
    assert_eq!((code, &report["outcome"]), (Some(1), &json!("refused")));
    cluster[0].check("GET b", "nil");
}

#[test]
fn bad_input_is_refused_with_the_reason_and_changes_nothing() {
    let mut cluster = Cluster::start(2);
    cluster.add_replica(Node::start(), 0);
    let a = &cluster[0];
    let b = &cluster[1];
    let replica = &cluster[2];
    let other = Node::solo();
    let before = admin::json(&format!("status {a}"), 0);
    for (args, code, reason) in [
        (format!("move {a} --slots 9-8 --to {b}"), 2, "the range 9-8 runs backwards"),
        (format!("move {a} --slots 1,16384 --to {b}"), 2, "'16384' is not a slot"),
        (format!("move {a} --slots 1 --to {other}"), 1, "is neither the address of a node"),
        (format!("move {a} --slots 1 --to \x1b[2J"), 1, r"'\u{1b}[2J' is neither"),
        (format!("move {a} --slots 1 --to {replica}"), 1, "is a replica"),
        (format!("move 7000 --slots 1 --to {b}"), 1, "expected HOST:PORT"),
        (format!("add-node {a} {other}"), 1, "is not empty"),
        (format!("add-node {other} {a}"), 1, "belongs to another cluster"),
        (format!("remove-node {a} {b} --to {replica}"), 1, "only another primary"),
        (format!("remove-node {other} {other}"), 1, "is the only primary"),
        (format!("failover {a} --from {b}"), 1, "has no replica"),
    ] {
        assert_contains(&admin::run(&format!("{args} --yes"), code), reason);
    }
    let after = admin::json(&format!("status {a}"), 0);
    for (index, field) in (0..3).flat_map(|index| ["id", "role", "slots"].map(|it| (index, it))) {
        assert_eq!(after["nodes"][index][field], before["nodes"][index][field]);
    }
}

#[test]
fn a_running_move_is_shown_is_not_begun_twice_and_is_cancelled_by_ctrl_c() {
    let cluster = Cluster::start(2);
    let source = &cluster[0];
    let target = &cluster[1];
    let mut mover = move_slowly(source, target);
    let status = admin::run(&format!("status {target}"), 0);
    assert_contains(&status, &format!("{source} is moving slot 3300 to {target}"));
    let again = admin::run(&format!("move {source} --slots 3000-4000 --to {target} --yes"), 1);
    assert_contains(&again, "is already moving slot 3300");

    mover.signal(Signal::INT);
    assert_eq!(mover.wait().code(), Some(130));
    assert_contains(&mover.output(), &format!("cancelled; {source} still owns slot 3300"));
    source.check("DBSIZE", ":20000");
    admin::wait_until_healthy(source);
}

#[test]
fn a_move_whose_target_dies_says_so_and_leaves_the_source_as_owner() {
    let mut cluster = Cluster::start(2);
    let mut mover = move_slowly(&cluster[0], &cluster[1]);
    cluster.nodes[1].kill();
    assert_eq!(mover.wait().code(), Some(5));
    let why = cluster[0].run("SLOTMOVE STATUS")[0].get("message").text();
    assert_contains(&mover.output(), &format!("failed: {why}; {} still owns", cluster[0]));
    cluster[0].check("DBSIZE", ":20000");
}

#[test]
fn an_interrupted_classic_move_is_finished_as_check_advises() {
    let cluster = Cluster::start(3);
    let [source, target, third] = [0, 1, 2].map(|index| &cluster[index]);
    admin::move_halfway(source, target);
    let elsewhere = admin::run(&format!("move {source} --slots 3300 --to {third} --yes"), 1);
    let advice = elsewhere.split_once("finish that first").unwrap().1;

    let moved = &admin::run_remedy(third, "open_slots")["moved"][0];
    assert_eq!((&moved["method"], &moved["keys"]), (&json!("classic"), &json!(1)));
    target.check("MGET {b}1 {b}2", r#"["1", "2"]"#);
    admin::run(&format!("check {source}"), 0);

    admin::run(&format!("move {source} --slots 3300 --to {source} --yes"), 0);
    admin::move_halfway(source, target);
    admin::run_advice(advice);
    target.check("MGET {b}1 {b}2", r#"["1", "2"]"#);
}

#[test]
fn added_nodes_get_the_functions_and_the_data() {
    let seed = Node::solo();
    let primary = Node::start();
    let replica = Node::start();
    let library = "#!lua name=lib\nredis.register_function('f', function() return 3 end)";
    seed.client().call(&["FUNCTION", "LOAD", library]);
    seed.check("SET b 1", "+OK");
    admin::run(&format!("add-node {seed} {primary} --yes"), 0);
    primary.check("FCALL f 0", ":3");
    primary.check("GET b", &format!("-MOVED 3300 {seed}"));

    let add_replica = format!("add-node {primary} {replica} --replica-of {seed} --yes");
    admin::run(&add_replica, 0);
    replica.readonly_client().check("GET b", r#""1""#);
    assert_eq!(admin::json(&add_replica, 0)["outcome"], "unchanged");
    admin::run(&format!("check {replica}"), 0);
}

#[test]
fn a_removed_primary_leaves_its_slots_and_its_replica_to_others_and_can_join_again() {
    let mut cluster = Cluster::start(3);
    cluster.add_replica(Node::start(), 0);
    cluster[0].check("MSET b 1 {b}2 2", "+OK");
    let removed = cluster.nodes.remove(0);
    let report = admin::json(&format!("remove-node {removed} {removed} --yes"), 0);
    assert_eq!(report["moved"].as_array().unwrap().len(), 2);
    cluster.settle();
    cluster.owner_of("b").check("MGET b {b}2", r#"["1", "2"]"#);
    admin::wait_until_healthy(&cluster[0]);
    removed.check("DBSIZE", ":0");
    removed.check("CLUSTER SLOTS", "[]");

    admin::run(&format!("add-node {} {removed} --yes", cluster[0]), 0);
    cluster.nodes.push(removed);
    cluster.settle();
}

#[test]
fn failover_promotes_a_replica_and_a_dead_primary_is_replaced_and_removed_as_check_advises() {
    let mut cluster = Cluster::start_with(3, &NODE_TIMEOUT);
    cluster.add_replica(Node::start_with(&NODE_TIMEOUT), 0);
    cluster[0].check("SET b 1", "+OK");
    let args = format!("failover {} --to {}", cluster[1], cluster[3]);
    admin::run(&format!("{args} --yes"), 0);
    cluster[3].check("GET b", r#""1""#);
    assert_eq!(admin::json(&args, 0)["outcome"], "unchanged");

    cluster[0].check("CONFIG SET cluster-replica-no-failover yes", "+OK");
    cluster.check_replication(0, 3, 2);
    let dead = cluster.nodes.pop().unwrap().to_string();
    let refusal = |args: String| admin::run(&format!("{args} {dead} --yes"), 3);
    assert_contains(&refusal(format!("failover {} --from", cluster[1])), "--force does without it");
    assert_contains(&refusal(format!("remove-node {}", cluster[1])), "or fail over first");
    assert_eq!(admin::run_remedy(&cluster[1], "unreachable")["plan"]["mode"], "force");
    assert_eq!(admin::run_remedy(&cluster[1], "unreachable")["plan"]["reachable"], false);
    cluster.settle();
    cluster[0].check("GET b", r#""2""#);
}

#[test]
fn a_move_stops_at_once_if_its_next_source_has_been_replaced() {
    // The tool takes its sources in the order of their addresses.
    let mut nodes: Vec<_> = (0..3).map(|_| Node::start()).collect();
    nodes.sort_by_key(Node::address);
    let mut cluster = Cluster::form(nodes);
    cluster.add_replica(Node::start(), 1);
    moves::fill(&cluster[0], 20_000);
    cluster[0].check("CONFIG SET slot-migration-max-bandwidth 20kb", "+OK");
    let args = format!("move {} --slots 3300,6000 --to {} --yes", cluster[0], cluster[2]);
    let mut mover = admin::spawn(&args);
    wait_until("it has begun", || !cluster[0].run("SLOTMOVE STATUS").items().is_empty());
    admin::run(&format!("failover {} --to {} --yes", cluster[0], cluster[3]), 0);
    cluster[0].check("CONFIG SET slot-migration-max-bandwidth 0", "+OK");
    assert_eq!(mover.wait().code(), Some(5));
    let reason = format!("{} has become a replica, so slot 6000 did not move", cluster[1]);
    assert_contains(&mover.output(), &reason);
    admin::run(&args, 0);
}

#[test]
fn a_move_is_done_even_if_its_target_is_replaced_before_all_have_heard() {
    let mut cluster = Cluster::start(3);
    cluster.add_replica(Node::start(), 1);
    let mut mover = move_slowly(&cluster[0], &cluster[1]);
    mover.signal(Signal::STOP);
    cluster[0].check("CONFIG SET slot-migration-max-bandwidth 0", "+OK");
    assert_eq!(moves::wait_for_end(&cluster[0]), "success");
    admin::wait_until_healthy(&cluster[0]);
    admin::run(&format!("failover {} --to {} --yes", cluster[0], cluster[3]), 0);
    mover.signal(Signal::CONT);
    mover.succeed();
}
