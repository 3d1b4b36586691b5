//! Real replicas replacing real primaries. The simulation covers the rules in depth.

use std::io::Read;
use std::thread;

use rustix::process::Signal;

use crate::support::{
    Cluster, NODE_TIMEOUT, Node, Reply, ServerBinary, assert_contains, wait_until,
};

fn start() -> Cluster {
    Cluster::replicated([&ServerBinary::evenkeel(); 6])
}

#[test]
fn a_killed_primary_is_replaced_and_comes_back_as_a_replica() {
    let mut cluster = start();
    cluster.nodes[0].kill();
    cluster.wait_for_promotion(3, 1);
    cluster.nodes[0].restart();
    cluster.check_replication(0, 3, 2);
}

#[test]
fn manual_failovers_lose_no_acknowledged_write() {
    let cluster = start();
    let mut last = 1;
    for (old, new) in [(0, 3), (3, 0), (0, 3)] {
        let mut writer = cluster[old].client();
        thread::scope(|scope| {
            scope.spawn(|| cluster[new].check("CLUSTER FAILOVER", "+OK"));
            wait_until("the writer is redirected", || {
                (0..100).any(|_| match writer.run("INCR b") {
                    Reply::Error(text) => {
                        assert_eq!(text, format!("MOVED 3300 {}", cluster[new].address()));
                        true
                    }
                    count => {
                        last = count.integer();
                        false
                    }
                })
            });
        });
        cluster.wait_for_promotion(new, last);
        cluster.check_replication(old, new, last);
    }
    assert_eq!(cluster[3].info("sync_full"), "0");
}

#[test]
fn force_needs_no_primary_and_takeover_no_majority() {
    let mut cluster = start();
    for replica in [0, 3] {
        cluster[replica].check("CONFIG SET cluster-replica-no-failover yes", "+OK");
    }
    cluster[3].check("CLUSTER FAILOVER FORCE", "+OK");
    cluster.wait_for_promotion(3, 1);
    cluster.check_replication(0, 3, 2);

    for primary in [3, 1] {
        cluster.nodes[primary].kill();
    }
    wait_until("the link is down", || cluster[0].run("CLUSTER FAILOVER").to_string() != "+OK");
    let refusal = "-ERR Master is down or failed, please use CLUSTER FAILOVER FORCE";
    cluster[0].check("CLUSTER FAILOVER", refusal);
    cluster[0].check("CLUSTER FAILOVER TAKEOVER", "+OK");
    cluster.wait_until_all_see(4, None);
    cluster.wait_for_promotion(0, 2);
}

#[test]
fn a_primary_that_restarts_empty_gets_its_data_back_from_its_replica() {
    let mut cluster = Cluster::start(1);
    cluster[0].check("SET b 1", "+OK");
    cluster.add_replica(Node::start(), 0);
    wait_until("the primary has saved its replica", || {
        std::fs::read_to_string(cluster[0].dir().join("nodes.conf")).unwrap().contains(" slave ")
    });
    cluster.nodes[0].restart();
    assert_ne!(cluster[0].run("GET b").to_string(), "nil");
    cluster.wait_for_promotion(1, 1);
    cluster[0].catch_up_with(&cluster[1]);
    cluster[0].readonly_client().check("GET b", "\"1\"");
}

#[test]
fn a_replica_that_never_synced_is_promoted_only_by_force() {
    let mut cluster = Cluster::start_with(3, &NODE_TIMEOUT);
    cluster.add_replica(Node::start_with(&NODE_TIMEOUT), 0);
    for node in [3, 0] {
        cluster.nodes[node].kill();
    }
    std::fs::remove_file(cluster[3].dir().join("dump.rdb")).unwrap();
    cluster.nodes[3].restart();
    cluster.nodes[3].process.wait_for_output("it has never synced");
    assert_contains(&cluster[3].run("CLUSTER NODES").text(), "myself,slave");
    cluster[3].check("CLUSTER FAILOVER FORCE", "+OK");
    cluster.wait_until_all_see(3, None);
    cluster[3].wait_until_ok();
    cluster[3].check("SET b 1", "+OK");
}

#[test]
fn a_replica_that_missed_a_move_because_it_had_failed_is_not_elected() {
    let mut cluster = start();
    let id = cluster[4].id();
    cluster.nodes[4].process.signal(Signal::STOP);
    for voter in 0..3 {
        wait_until("the replica has failed", || {
            let nodes = cluster[voter].run("CLUSTER NODES").text();
            nodes.lines().any(|line| line.starts_with(&id) && line.contains("slave,fail "))
        });
    }
    cluster[1].run("CLIENT KILL TYPE replica");
    let migrate = format!("CLUSTER MIGRATESLOTS SLOTSRANGE 3300 3300 NODE {}", cluster[1].id());
    cluster[0].check(&migrate, "+OK");
    wait_until("the key has moved", || cluster[1].run("GET b").to_string() == r#""1""#);
    cluster.nodes[1].kill();
    cluster.nodes[4].process.signal(Signal::CONT);
    cluster.nodes[4].process.wait_for_output("it was declared failed, and has not caught up");
    assert_eq!(cluster[4].info("role"), "slave");
}

/// Kills one side of a move of slot 3300 from node 0 to node 1, and ends the move with its successor.
fn fail_in_the_middle_of_a_move(victim: usize) {
    let mut cluster = start();
    cluster[0].check("SET {b}moved 2", "+OK");
    cluster[1].check(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", cluster[0].id()), "+OK");
    cluster[0].check(&format!("CLUSTER SETSLOT 3300 MIGRATING {}", cluster[1].id()), "+OK");
    cluster[0].check(&format!("MIGRATE 127.0.0.1 {} {{b}}moved 0 60000", cluster[1].port()), "+OK");
    cluster[victim + 3].catch_up_with(&cluster[victim]);
    assert!(!cluster[victim + 3].run("CLUSTER NODES").text().contains('['));

    cluster.nodes[victim].kill();
    cluster.wait_until_all_see(victim + 3, None);
    let [source, target] = [0, 1].map(|it| &cluster[if it == victim { it + 3 } else { it }]);
    for node in [source, target] {
        node.wait_until_ok();
    }
    assert_contains(&source.run("CLUSTER NODES").text(), &format!("[3300->-{}]", target.id()));
    assert_contains(&target.run("CLUSTER NODES").text(), &format!("[3300-<-{}]", source.id()));
    source.check("GET b", "\"1\"");
    source.check("GET {b}moved", &format!("-ASK 3300 {}", target.address()));
    let mut asker = target.client();
    asker.check("ASKING", "+OK");
    asker.check("GET {b}moved", "\"2\"");

    source.check(&format!("MIGRATE 127.0.0.1 {} b 0 60000", target.port()), "+OK");
    for node in [target, source] {
        node.check(&format!("CLUSTER SETSLOT 3300 NODE {}", target.id()), "+OK");
    }
    target.check("MGET b {b}moved", r#"["1", "2"]"#);
}

#[test]
fn a_move_survives_the_failure_of_its_source() {
    fail_in_the_middle_of_a_move(0);
}

#[test]
fn a_move_survives_the_failure_of_its_target() {
    fail_in_the_middle_of_a_move(1);
}

#[test]
fn a_target_that_was_replaced_while_it_stood_still_confirms_no_key() {
    let mut cluster = start();
    cluster[1].check(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", cluster[0].id()), "+OK");
    cluster[0].check(&format!("CLUSTER SETSLOT 3300 MIGRATING {}", cluster[1].id()), "+OK");
    cluster[4].catch_up_with(&cluster[1]);
    let payload = cluster[0].run("DUMP b");
    let mut source = cluster[1].client();
    source.check("PING", "+PONG");
    cluster.nodes[1].process.signal(Signal::STOP);
    source.send_args(&[&b"RESTORE-ASKING"[..], b"b", b"0", payload.bytes()]);
    wait_until("it is replaced", || cluster[4].info("role") == "master");
    cluster.nodes[1].process.signal(Signal::CONT);
    let mut answer = [0];
    _ = source.socket().read(&mut answer);
    assert_ne!(&answer, b"+");
}

#[test]
fn a_key_stays_on_its_source_while_a_replica_that_could_be_promoted_lacks_it() {
    let mut cluster = Cluster::start(2);
    cluster.add_replica(Node::start(), 1);
    cluster[0].check("MSET b 1 {b}other 2", "+OK");
    cluster[1].check("SET a 1", "+OK");
    cluster[1].check(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", cluster[0].id()), "+OK");
    cluster[0].check(&format!("CLUSTER SETSLOT 3300 MIGRATING {}", cluster[1].id()), "+OK");
    let port = cluster[1].port();
    let migrate = |key, millis| format!("MIGRATE 127.0.0.1 {port} {key} 0 {millis} REPLACE");
    cluster[0].check(&migrate("{b}other", 60000), "+OK");
    cluster.nodes[2].process.signal(Signal::STOP);
    assert_contains(&cluster[0].run(&migrate("b", 1000)).to_string(), "-IOERR");
    cluster[0].check("GET b", r#""1""#);
    cluster.nodes[2].process.signal(Signal::CONT);
    cluster[0].check(&migrate("b", 60000), "+OK");
}

#[test]
fn nobody_is_sent_after_a_moved_key_while_a_replica_of_the_source_still_has_it() {
    let mut cluster = Cluster::start(2);
    cluster.add_replica(Node::start(), 0);
    let [mut mover, mut reader, mut consumer] = [(); 3].map(|()| cluster[0].client());
    consumer.check("XGROUP CREATE b g 0 MKSTREAM", "+OK");
    consumer.send("XREADGROUP GROUP g c BLOCK 0 STREAMS b >");
    wait_until("it is blocked", || cluster[0].info("blocked_clients") == "1");
    cluster[1].check(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", cluster[0].id()), "+OK");
    cluster[0].check(&format!("CLUSTER SETSLOT 3300 MIGRATING {}", cluster[1].id()), "+OK");
    cluster[2].catch_up_with(&cluster[0]);
    cluster.nodes[2].process.signal(Signal::STOP);
    mover.send(&format!("MIGRATE 127.0.0.1 {} b 0 60000", cluster[1].port()));
    wait_until("the source has deleted it", || cluster[0].run("DBSIZE").integer() == 0);
    reader.send("XLEN b");
    reader.send("INFO replication");
    cluster[0].check("BLPOP {f} 0.1", "nil");
    let before: u64 = cluster[0].info("master_repl_offset").parse().unwrap();
    cluster[0].check("SET {f} later", "+OK");

    cluster.nodes[2].process.signal(Signal::CONT);
    mover.expect("+OK");
    for client in [&mut reader, &mut consumer] {
        client.expect(&format!("-ASK 3300 {}", cluster[1]));
    }
    let answered_at: u64 = reader.receive().field("master_repl_offset").parse().unwrap();
    assert!(answered_at > before, "XLEN did not wait for the replica");
}

#[test]
fn a_spare_replica_moves_to_a_primary_that_lost_its_own() {
    let mut cluster = start();
    cluster.add_replica(Node::start_with(&NODE_TIMEOUT), 1);
    cluster.nodes[3].kill();
    let first = if cluster[4].id() < cluster[6].id() { 4 } else { 6 };
    cluster.check_replication(first, 0, 2);
    cluster.wait_until_all_see(10 - first, Some(1));
}

#[test]
fn a_replica_serves_reads_on_request_and_refuses_a_primarys_work() {
    let mut cluster = Cluster::start(2);
    cluster[0].check("SET b 1", "+OK");
    cluster.add_replica(Node::start(), 0);
    let primary = &cluster[0];
    let replica = &cluster[2];
    let moved = format!("-MOVED 3300 {}", primary.address());
    replica.check("GET b", &moved);
    replica.check("SSUBSCRIBE b", r#"["ssubscribe", "b", :1]"#);
    let mut reader = replica.readonly_client();
    reader.check("GET b", "\"1\"");
    reader.check("SET b 2", &moved);
    reader.check("GET foo", &format!("-MOVED 12182 {}", cluster[1].address()));
    reader.check("EVAL \"return redis.call('GET', KEYS[1])\" 1 b", "\"1\"");
    reader.check("EVAL \"#!lua\\nreturn 1\" 1 b", &moved);
    let write = reader.run("EVAL \"return redis.call('DEL', KEYS[1])\" 1 b");
    assert_contains(&write.to_string(), "-READONLY You can't write against a read only replica.");
    reader.check("EVAL \"return redis.call('READWRITE')\" 0", "+OK");
    reader.check("EXISTS b", ":1");

    assert_contains(&primary.run("FAILOVER").to_string(), "Use CLUSTER FAILOVER command instead.");
    let id = primary.id();
    let own = replica.id();
    for (node, command, refusal) in [
        (replica, format!("FORGET {id}"), "Can't forget my master!"),
        (replica, format!("REPLICATE {own}"), "Can't replicate myself"),
        (replica, "REPLICATE x".into(), "Unknown node x"),
        (replica, "SETSLOT 1 STABLE".into(), "Please use SETSLOT only with masters."),
        (replica, "SETSLOT x STABLE".into(), "Please use SETSLOT only with masters."),
        (replica, "FAILOVER NOW".into(), "syntax error"),
        (primary, "FAILOVER".into(), "You should send CLUSTER FAILOVER to a replica"),
        (primary, format!("REPLICATE {own}"), "I can only replicate a master, not a replica."),
        (
            &cluster[1],
            format!("REPLICATE {id}"),
            "To set a master the node must be empty and without assigned slots.",
        ),
    ] {
        node.check(&format!("CLUSTER {command}"), &format!("-ERR {refusal}"));
    }
    wait_until("clients are told of the replica", || {
        cluster[1].run("CLUSTER SLOTS")[0].items().get(3).is_some_and(|it| it[2].text() == own)
    });
    assert_eq!(replica.run("CLUSTER MYSHARDID").text(), primary.run("CLUSTER MYSHARDID").text());

    replica.check("CLUSTER RESET", "+OK");
    replica.check("KEYS *", "[]");
    wait_until("it is a primary", || replica.info("role") == "master");
}
