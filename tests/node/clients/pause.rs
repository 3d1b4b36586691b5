//! CLIENT PAUSE, and the pause and hand-over with which a primary stops.

use rustix::process::Signal;

use crate::support::{Node, assert_contains, wait_until};

#[track_caller]
fn wait_for_blocked(node: &Node, count: usize) {
    wait_until("clients wait", || node.info("blocked_clients") == count.to_string());
}

#[test]
fn a_pause_of_writes_lets_reads_through_and_expires_nothing() {
    let node = Node::solo();
    let mut client = node.client();
    client.send_raw("MULTI\r\nSET brief v PX 1\r\nCLIENT PAUSE 600000 WRITE\r\nEXEC\r\n");
    for reply in ["+OK", "+QUEUED", "+QUEUED", "[+OK, +OK]"] {
        client.expect(reply);
    }
    let writes = [
        ("SET k v", "+OK"),
        ("EVAL 'return 1' 0", ":1"),
        ("PUBLISH c m", ":0"),
        ("FUNCTION FLUSH", "+OK"),
    ];
    let mut writers = writes.map(|(command, _)| {
        let mut writer = node.client();
        writer.send(command);
        writer
    });
    wait_for_blocked(&node, writes.len());
    client.check("GET k", "nil");
    client.check("EVAL_RO 'return 1' 0", ":1");
    wait_until("the key is hidden", || client.run("GET brief").to_string() == "nil");
    client.check("DBSIZE", ":1");
    client.check("RANDOMKEY", r#""brief""#);
    client.check("CLIENT UNPAUSE", "+OK");
    for (writer, (_, reply)) in writers.iter_mut().zip(writes) {
        writer.expect(reply);
    }
    wait_until("the key is removed", || node.info("expired_keys") == "1");
}

#[test]
fn the_paused_write_of_a_client_that_left_is_dropped() {
    let node = Node::solo();
    node.check("CLIENT PAUSE 600000 WRITE", "+OK");
    let mut writer = node.client();
    writer.send("SET k old");
    wait_for_blocked(&node, 1);
    writer.send("SET k unread");
    drop(writer);
    wait_for_blocked(&node, 0);
    node.check("CLIENT UNPAUSE", "+OK");
    node.check("GET k", "nil");
}

#[test]
fn sighup_is_ignored() {
    let mut node = Node::solo();
    node.check("SET k v", "+OK");
    node.process.signal(Signal::HUP);
    node.check("GET k", r#""v""#);
}

#[test]
fn a_pause_of_everything_ends_by_itself() {
    let node = Node::solo();
    let mut client = node.client();
    let millis = |time: &crate::support::Reply| {
        time[0].text().parse::<u64>().unwrap() * 1000
            + time[1].text().parse::<u64>().unwrap() / 1000
    };
    let before = millis(&client.run("TIME"));
    client.check("CLIENT PAUSE 200", "+OK");
    assert!(millis(&client.run("TIME")) >= before + 200);
    client.check("CLIENT PAUSE 0", "+OK");
    client.check("CLIENT PAUSE 1 READ", "-ERR CLIENT PAUSE mode must be WRITE or ALL");
    client.check("CLIENT PAUSE -1", "-ERR timeout is negative");
}

#[test]
fn sigterm_hands_over_to_a_replica_and_loses_no_write() {
    let mut primary = Node::solo();
    let replica = Node::start();
    replica.replicate(&primary);
    let mut client = primary.client();
    let counter = std::thread::spawn(move || {
        let mut acknowledged = 0;
        loop {
            match client.try_run("INCR n").map(|reply| reply.to_string()) {
                Ok(reply) if reply.starts_with(':') => acknowledged += 1,
                _ => return acknowledged,
            }
        }
    });
    wait_until("it counts", || primary.run("EXISTS n").integer() == 1);
    primary.process.signal(Signal::TERM);
    primary.process.succeed();
    replica.check("INCR n", &format!(":{}", counter.join().unwrap() + 1));
}

#[test]
fn a_safe_shutdown_stops_a_primary_only_once_it_has_failed_over() {
    let mut primary = Node::solo();
    let refusal = "-ERR Errors trying to SHUTDOWN. Check logs.";
    primary.check("SHUTDOWN SAFE FAILOVER", refusal);
    let mut replica = Node::start();
    replica.replicate(&primary);
    primary.check("SHUTDOWN SAFE", refusal);
    primary.check("SET a 1", "+OK");
    primary.client().send("SHUTDOWN SAFE FAILOVER NOW");
    assert_contains(&primary.process.succeed(), "Handing over to replica");
    replica.check("GET a", r#""1""#);
    replica.client().send("SHUTDOWN SAFE FORCE");
    replica.process.succeed();
}

#[test]
fn shutdown_waits_for_a_lagging_replica_and_can_be_aborted() {
    let mut primary = Node::solo_with(&["--shutdown-timeout", "600"]);
    let mut replica = Node::start();
    replica.replicate(&primary);
    replica.process.signal(Signal::STOP);
    primary.check("SET a 1", "+OK");
    primary.check("SHUTDOWN ABORT", "-ERR No shutdown in progress.");
    let mut stopper = primary.client();
    stopper.send("SHUTDOWN");
    wait_until("it is aborted", || primary.run("SHUTDOWN ABORT").to_string() == "+OK");
    stopper.expect("-ERR Errors trying to SHUTDOWN. Check logs.");

    primary.client().call(&["SET", "b", &"x".repeat(20 << 20)]);
    stopper.send("SHUTDOWN");
    wait_until("it is stopping", || primary.log().matches("Stopping on SHUTDOWN").count() == 2);
    replica.process.signal(Signal::CONT);
    primary.process.succeed();
    replica.check("DBSIZE", ":2");
    assert_eq!(replica.info("role"), "slave");
}

#[test]
fn a_shutdown_lets_a_write_under_way_reach_the_file() {
    let mut node = Node::solo_with(&["--appendonly", "yes", "--busy-reply-threshold", "10"]);
    let script = "redis.call('SET', KEYS[1], 'v') \
                  repeat until redis.call('PUBSUB', 'NUMSUB', 'go')[2] > 0";
    let mut writer = node.client();
    let mut signaller = node.client();
    writer.send_args(&["EVAL", script, "1", "k"]);
    wait_until("it runs", || node.log().contains("is still running"));
    node.process.signal(Signal::TERM);
    wait_until("it is stopping", || node.log().contains("Stopping on SIGTERM"));
    _ = signaller.try_run("SUBSCRIBE go");
    let has_ended = writer.try_run("PING").is_ok();
    node.process.succeed();
    node.restart_until_ok(&[]);
    assert!(node.run("EXISTS k").integer() == 1 || !has_ended);
}

#[test]
fn shutdown_nosave_ends_a_replica_whose_stream_waits_for_a_script() {
    let primary = Node::solo();
    let mut replica = Node::start_with(&["--busy-reply-threshold", "10"]);
    replica.replicate(&primary);
    let mut reader = replica.readonly_client();
    reader.send("EVAL_RO 'while true do end' 1 k");
    wait_until("it runs", || replica.log().contains("is still running"));
    let mut writer = primary.client();
    writer.check("SET k v", "+OK");
    writer.check("WAIT 1 100", ":0");
    let mut stopper = replica.client();
    stopper.send("SHUTDOWN NOSAVE");
    replica.process.succeed();
}

#[test]
fn a_transaction_of_scripts_that_declare_no_writes_runs_during_a_pause_of_writes() {
    let node = Node::solo();
    let mut client = node.client();
    client.check("CLIENT PAUSE 1000000 WRITE", "+OK");
    client.check("MULTI", "+OK");
    client.check(r##"EVAL "#!lua flags=no-writes\nreturn 1" 0"##, "+QUEUED");
    client.check("EXEC", "[:1]");
}
