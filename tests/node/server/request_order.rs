//! Requests on different connections, sent one after the other without waiting for a reply.
//!
//! The node is stopped while they are sent, so it finds them all at once, as on a busy machine.

use std::net::Shutdown;

use rustix::process::Signal;

use crate::clients::blocking::blocked;
use crate::support::{Client, Node};

/// Runs many rounds with one worker and with three. Connections go to the workers in turn, so the
/// two of a round are on different ones, if there are several.
fn for_each_round(mut round: impl FnMut(&mut Node, [Client; 2])) {
    for workers in ["1", "3"] {
        let mut node = Node::solo_with(&["--workers", workers]);
        for _ in 0..20 {
            let mut clients = [node.client(), node.client()];
            for client in clients.iter_mut() {
                client.check("PING", "+PONG");
            }
            round(&mut node, clients);
        }
    }
}

fn while_stopped(node: &mut Node, send: impl FnOnce()) {
    node.process.signal(Signal::STOP);
    send();
    node.process.signal(Signal::CONT);
}

/// Sends `earlier` and then `later`, and compares the last reply to `later`. Each round has its own `$n`.
fn check_order(earlier: &str, later: &[&str], expected: &str) {
    let mut number = 0;
    for_each_round(|node, [mut first, mut second]| {
        number += 1;
        let id = first.run("CLIENT ID").integer().to_string();
        let fill = |text: &str| text.replace("$n", &number.to_string()).replace("$id", &id);
        while_stopped(node, || {
            first.send(&fill(earlier));
            for command in later {
                second.send(&fill(command));
            }
        });
        let replies: Vec<_> = later.iter().map(|_| second.receive().to_string()).collect();
        assert_eq!(replies[later.len() - 1], fill(expected), "{later:?} after {earlier}");
    });
}

#[test]
fn a_message_does_not_overtake_a_subscription() {
    check_order("SUBSCRIBE c$n", &["PUBLISH c$n m"], ":1");
    check_order("PSUBSCRIBE c$n:*", &["PUBLISH c$n:x m"], ":1");
    check_order("SSUBSCRIBE c$n", &["SPUBLISH c$n m"], ":1");
    check_order("SUBSCRIBE c$n", &["MULTI", "PUBLISH c$n m", "EXEC"], "[:1]");
    check_order("SUBSCRIBE c$n", &[r#"EVAL "return redis.call('Publish', 'c$n', 'm')" 0"#], ":1");
}

#[test]
fn commands_about_other_connections_see_what_those_have_sent() {
    check_order("SUBSCRIBE c$n", &["PUBSUB NUMSUB c$n"], r#"["c$n", :1]"#);
    check_order("BLPOP q 0", &["CLIENT UNBLOCK $id"], ":1");
}

#[test]
fn a_notification_does_not_overtake_a_subscription() {
    for_each_round(|node, [mut subscriber, mut writer]| {
        writer.check("CONFIG SET notify-keyspace-events K$", "+OK");
        while_stopped(node, || {
            subscriber.send("SUBSCRIBE __keyspace@0__:k");
            writer.send("SET k v");
        });
        subscriber.receive();
        writer.expect("+OK");
        subscriber.check("PING", r#"["message", "__keyspace@0__:k", "set"]"#);
    });
}

#[test]
fn an_entry_does_not_overtake_a_reader_of_new_entries() {
    for_each_round(|node, [mut reader, mut writer]| {
        while_stopped(node, || {
            reader.send("XREAD BLOCK 0 STREAMS s $");
            writer.send("XADD s * f v");
        });
        assert_eq!(reader.receive()[0][1][0][0].text(), writer.receive().text());
    });
}

#[test]
fn a_write_does_not_fail_an_exec_that_was_sent_before_it() {
    for_each_round(|node, [mut watcher, mut writer]| {
        watcher.check("WATCH k", "+OK");
        watcher.check("MULTI", "+OK");
        watcher.check("PING", "+QUEUED");
        while_stopped(node, || {
            watcher.send("EXEC");
            writer.send("SET k v");
        });
        watcher.expect("[+PONG]");
        writer.expect("+OK");
    });
}

#[test]
fn one_worker_runs_its_connections_in_the_order_of_arrival() {
    let mut node = Node::solo_with(&["--workers", "1"]);
    let mut clients: Vec<_> = (0..10).map(|_| node.client()).collect();
    for client in clients.iter_mut() {
        client.check("PING", "+PONG");
    }
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..30 {
        random.shuffle(&mut clients);
        while_stopped(&mut node, || {
            for client in clients.iter_mut() {
                client.send(&format!("INCR n{round}"));
            }
        });
        let places: Vec<_> = clients.iter_mut().map(|client| client.receive().integer()).collect();
        assert_eq!(places, Vec::from_iter(1..=10), "round {round}");
    }
}

#[test]
fn nothing_is_popped_for_a_waiter_that_has_hung_up_unnoticed() {
    let cases = [
        ("BLPOP {q} 0", "RPUSH {q} job", "LLEN {q}", ":1"),
        ("BLMOVE {q} {q}2 LEFT LEFT 0", "RPUSH {q} job", "LLEN {q}", ":1"),
        ("BZPOPMIN {q} 0", "ZADD {q} 1 job", "ZCARD {q}", ":1"),
        ("XREADGROUP GROUP g c BLOCK 0 STREAMS s >", "XADD s * f job", "XPENDING s g - + 9", "[]"),
    ];
    let mut node = Node::solo_with(&["--workers", "1"]);
    let mut writer = node.client();
    writer.check("XGROUP CREATE s g 0 MKSTREAM", "+OK");
    for (wait, push, count, expected) in cases {
        writer.run("DEL {q}");
        let waiter = blocked(&node, wait);
        while_stopped(&mut node, || {
            writer.send(push);
            // Dropping would not close it while a process that another test is starting shares it.
            waiter.socket().shutdown(Shutdown::Both).unwrap();
        });
        writer.receive();
        writer.check(count, expected);
    }
}
