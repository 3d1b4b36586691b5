//! GETLEASE and SETLEASE.

use std::sync::Barrier;

use crate::clients::blocking::{blocked, count_blocked};
use crate::support::{
    Client, Cluster, Node, Reply, ServerBinary, assert_contains, moves, wait_until,
};

/// A GETLEASE whose lease no test outlasts.
const GET: &str = "GETLEASE b 600000";

#[track_caller]
fn token_in(reply: Reply) -> String {
    assert_eq!(reply[0].to_string(), "nil", "{reply}");
    reply[1].text()
}

#[test]
fn two_hundred_clients_that_miss_at_once_cause_one_refill() {
    const CLIENTS: usize = 200;
    let node = Node::solo_with(&["--workers", "3"]);
    let start = Barrier::new(CLIENTS);
    let read_through = |mut client: Client| {
        start.wait();
        let reply = client.run(GET);
        if reply.to_string() == r#"["fresh", nil]"# {
            return 0;
        }
        wait_until("all the others wait", || count_blocked(&node) == CLIENTS - 1);
        client.check(&format!("SETLEASE b {} fresh EX 600", token_in(reply)), "+OK");
        1
    };
    let refills: usize = std::thread::scope(|threads| {
        let readers = [(); CLIENTS].map(|()| node.client());
        let readers = readers.map(|client| threads.spawn(move || read_through(client)));
        readers.into_iter().map(|reader| reader.join().unwrap()).sum()
    });
    assert_eq!(refills, 1);
}

#[test]
fn a_value_and_a_token_have_their_own_places() {
    let node = Node::solo();
    for (mut client, null) in [(node.client(), "$-1"), (node.client().resp3(), "_")] {
        let token = token_in(client.run(GET));
        client.check("SETLEASE b wrong v", "nil");
        client.check(&format!("SETLEASE {{b}}other {token} v"), "nil");
        client.check("DBSIZE", ":0");
        client.check(&format!("SETLEASE b {token} '' PXAT 9000000000000"), "+OK");
        client.check(&format!("SETLEASE b {token} again"), "nil");
        client.send(GET);
        assert_eq!(client.receive_raw(), format!("*2\r\n$0\r\n\r\n{null}\r\n").as_bytes());
        client.check("PEXPIRETIME b", ":9000000000000");
        client.check("DEL b", ":1");
    }
}

#[test]
fn bad_arguments_leave_the_token_good() {
    let node = Node::solo();
    let token = token_in(node.run(GET));
    for millis in ["0", "-1", "86400001"] {
        let error = "-ERR value is out of range, value must between 1 and 86400000";
        node.check(&format!("GETLEASE b {millis}"), error);
    }
    for (options, error) in [
        ("EX", "syntax error"),
        ("KEEP 1", "syntax error"),
        ("EX 1 PX 1", "syntax error"),
        ("PX soon", "value is not an integer or out of range"),
        ("EX 0", "invalid expire time in 'setlease' command"),
        ("EX 9223372036854775807", "invalid expire time in 'setlease' command"),
    ] {
        node.check(&format!("SETLEASE b {token} v {options}"), &format!("-ERR {error}"));
    }
    node.check(&format!("SETLEASE b {token} v"), "+OK");
    node.check("TTL b", ":-1");
}

#[test]
fn any_write_serves_the_waiters_and_voids_the_token() {
    let node = Node::solo();
    let wrong_type = "-WRONGTYPE Operation against a key holding the wrong kind of value";
    node.check("SET {b}from 1", "+OK");
    for write in ["SET b 1", "INCR b", "APPEND b 1", "RENAME {b}from b", "RPUSH b 1"] {
        let token = token_in(node.run(GET));
        let mut waiters = [blocked(&node, GET), blocked(&node, GET)];
        node.run(write);
        let served = if write.starts_with("RPUSH") { wrong_type } else { r#"["1", nil]"# };
        for waiter in waiters.iter_mut() {
            waiter.expect(served);
        }
        node.check(GET, served);
        node.check(&format!("SETLEASE b {token} stale"), "nil");
        node.check("DEL b", ":1");
    }
}

#[test]
fn deleting_the_missing_key_passes_a_new_token_to_the_first_waiter() {
    let node = Node::solo();
    let mut token = token_in(node.run(GET));
    let deletes = [
        "DEL b",
        "UNLINK {b}x b",
        "GETDEL b",
        "PEXPIRE b 0",
        "SUNIONSTORE b {b}none",
        "SET b v PXAT 1",
        "EVAL \"redis.call('set', 'b', 1) redis.call('del', 'b')\" 1 b",
        "FLUSHALL",
        "FLUSHDB ASYNC",
    ];
    let waiters = deletes.map(|_| blocked(&node, GET));
    for (done, (delete, mut waiter)) in deletes.into_iter().zip(waiters).enumerate() {
        node.run(delete);
        assert_eq!(count_blocked(&node), deletes.len() - done - 1, "{delete}");
        node.check(&format!("SETLEASE b {token} stale"), "nil");
        token = token_in(waiter.receive());
    }
    node.check(&format!("SETLEASE b {token} fresh"), "+OK");
}

#[test]
fn removing_a_key_that_had_expired_voids_nothing() {
    let node = Node::solo_with(&["--enable-debug-command", "yes"]);
    node.check("DEBUG SET-ACTIVE-EXPIRE 0", "+OK");
    node.check("SET b old PXAT 1", "+OK");
    let token = token_in(node.run(GET));
    node.check(&format!("SETLEASE b {token} new"), "+OK");
}

#[test]
fn a_late_refill_is_given_to_one_waiter() {
    let node = Node::solo();
    node.run(GET);
    // The second must learn that the token which it now waits for lapses sooner.
    let [mut hasty, mut second] = ["GETLEASE b 20", GET].map(|command| blocked(&node, command));
    node.check("DEL b", ":0");
    let lapsed = token_in(hasty.receive());
    let token = token_in(second.receive());
    let mut third = blocked(&node, GET);
    node.check(&format!("SETLEASE b {lapsed} late"), "nil");
    node.check(&format!("SETLEASE b {token} v"), "+OK");
    third.expect(r#"["v", nil]"#);
}

#[test]
fn a_client_that_caches_hears_when_the_value_that_it_waited_for_changes() {
    let node = Node::solo();
    let token = token_in(node.run(GET));
    let mut waiter = node.client().resp3();
    waiter.check("CLIENT TRACKING ON", "+OK");
    waiter.send(GET);
    wait_until("it waits", || count_blocked(&node) == 1);
    node.check(&format!("SETLEASE b {token} v"), "+OK");
    // It has seen the miss too, so the refill is news as well.
    wait_until("it is served", || waiter.receive().to_string() == r#"["v", nil]"#);
    node.check("DEL b", ":1");
    assert_contains(&waiter.receive().to_string(), r#""invalidate", ["b"]"#);
}

#[test]
fn transactions_and_scripts_do_not_wait() {
    let node = Node::solo();
    let script = "EVAL \"return redis.call('getlease', 'b', 600000)\" 1 b";
    let token = token_in(node.run(script));
    node.check(script, "[nil, nil]");
    let mut client = node.client();
    client.send_raw(format!("MULTI\r\n{GET}\r\nSETLEASE b {token} v\r\n{GET}\r\nEXEC\r\n"));
    for _ in 0..4 {
        client.receive();
    }
    client.expect(r#"[[nil, nil], +OK, ["v", nil]]"#);
}

#[test]
fn a_waiter_that_is_gone_gets_no_token() {
    let node = Node::solo();
    node.run(GET);
    drop(blocked(&node, GET));
    wait_until("its leaving is noticed", || count_blocked(&node) == 0);
    for (command, reply) in [
        ("UNBLOCK ?", Some("[nil, nil]")),
        ("UNBLOCK ? ERROR", Some("-UNBLOCKED client unblocked via CLIENT UNBLOCK")),
        ("KILL ID ?", None),
    ] {
        let mut waiter = node.client();
        let id = waiter.run("CLIENT ID").integer().to_string();
        waiter.send(GET);
        wait_until("it waits", || count_blocked(&node) == 1);
        node.check(&format!("CLIENT {}", command.replace('?', &id)), ":1");
        match reply {
            Some(reply) => waiter.expect(reply),
            None => waiter.expect_closed(),
        }
    }
    node.check("DEL b", ":0");
    token_in(node.run(GET));
}

#[test]
fn the_feed_gets_a_plain_set_and_no_token_outlives_a_restart() {
    let mut node = Node::solo_with(&["--appendonly", "yes", "--appendfsync", "always"]);
    let open = token_in(node.run(GET));
    let used = token_in(node.run("GETLEASE a 600000"));
    node.check(&format!("SETLEASE a {used} v EX 600"), "+OK");
    let deadline = node.run("PEXPIRETIME a").integer().to_string();
    let file = std::fs::read(node.dir().join("appendonlydir/appendonly.aof.1.incr.aof")).unwrap();
    assert!(file.ends_with(&Client::encode(&["SET", "a", "v", "PXAT", &deadline])));
    assert!(!String::from_utf8_lossy(&file).contains("LEASE"));
    node.restart();
    node.wait_until_ok();
    assert_ne!(token_in(node.run_once_loaded(GET)), open);
    node.check(&format!("SETLEASE b {open} stale"), "nil");
    node.check("GET a", r#""v""#);
}

#[test]
fn a_move_redirects_the_waiters_and_voids_the_token_for_good() {
    let cluster = Cluster::start(2);
    let source = &cluster[0];
    let target = &cluster[1];
    // While the slot is open, a delete of the missing key goes to the target.
    let token = token_in(source.run(GET));
    let mut waiter = blocked(source, GET);
    target.check(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", source.id()), "+OK");
    source.check(&format!("CLUSTER SETSLOT 3300 MIGRATING {}", target.id()), "+OK");
    waiter.expect(&format!("-ASK 3300 {}", target.address()));
    for node in [source, target] {
        node.check("CLUSTER SETSLOT 3300 STABLE", "+OK");
    }
    source.check(&format!("SETLEASE b {token} stale"), "nil");

    let token = token_in(source.run(GET));
    let mut waiter = blocked(source, GET);
    moves::begin(source, target);
    waiter.expect(&format!("-MOVED 3300 {}", target.address()));
    assert_eq!(moves::wait_for_end(source), "success");
    cluster.settle();
    token_in(target.run(GET));
    target.check(&format!("SETLEASE b {token} stale"), "nil");
}

#[test]
fn a_replica_serves_hits_only_and_a_failover_voids_the_token() {
    let cluster = Cluster::replicated([&ServerBinary::evenkeel(); 6]);
    let primary = &cluster[0];
    let replica = &cluster[3];
    replica.readonly_client().check(GET, r#"["1", nil]"#);
    primary.check("DEL b", ":1");
    replica.catch_up_with(primary);
    replica.readonly_client().check(GET, &format!("-MOVED 3300 {}", primary.address()));

    let token = token_in(primary.run(GET));
    let mut waiter = blocked(primary, GET);
    replica.check("CLUSTER FAILOVER", "+OK");
    waiter.expect(&format!("-MOVED 3300 {}", replica.address()));
    cluster.wait_until_all_see(0, Some(3));
    token_in(replica.run(GET));
    replica.check(&format!("SETLEASE b {token} stale"), "nil");
}
