use crate::support::{Client, InProcessNode, Node, wait_until};

fn transact(client: &mut Client, commands: &[&str]) -> String {
    client.check("MULTI", "+OK");
    for command in commands {
        client.check(command, "+QUEUED");
    }
    client.run("EXEC").to_string()
}

#[test]
fn a_failing_command_does_not_stop_the_others() {
    let node = InProcessNode::solo();
    let commands = ["SET k a", "INCR k", "DBSIZE", "KEYS *", "FLUSHALL", "GET k", "PING"];
    let replies =
        r#"[+OK, -ERR value is not an integer or out of range, :1, ["k"], +OK, nil, +PONG]"#;
    assert_eq!(transact(&mut node.client(), &commands), replies);
}

#[test]
fn a_command_that_cannot_be_queued_aborts_the_transaction() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    for refused in ["NOSUCH", "GET", "MGET a b", "SHUTDOWN"] {
        client.send_raw(format!("MULTI\r\nSET k v\r\n{refused}\r\nEXEC\r\nEXISTS k\r\n"));
        client.expect("+OK");
        client.expect("+QUEUED");
        assert!(client.receive().to_string().starts_with('-'));
        client.expect("-EXECABORT Transaction discarded because of previous errors.");
        client.expect(":0");
    }
    let replies = transact(&mut client, &["SET a 1", "SET b 1"]);
    assert_eq!(replies, "-CROSSSLOT Keys in request don't hash to the same slot");
    client.check("EXEC", "-ERR EXEC without MULTI");
}

#[test]
fn any_change_to_a_watched_key_aborts_and_nothing_else_does() {
    let node = InProcessNode::solo();
    let mut watcher = node.client();
    let mut other = node.client();
    let changes = ["SET k v", "DEL k", "EXPIRE k 100", "RENAME k {k}2", "APPEND k x", "FLUSHALL"];
    let harmless = ["GET k", "SET {k}3 v", "SETNX k v", "PERSIST k", "INCR k"];
    for command in changes.iter().chain(&harmless) {
        other.check("SET k v", "+OK");
        watcher.check("WATCH k", "+OK");
        other.run(command);
        let expected = if changes.contains(command) { "nil" } else { "[+OK]" };
        assert_eq!(transact(&mut watcher, &["SET elsewhere v"]), expected, "{command}");
    }
}

#[test]
fn a_watched_key_that_expires_has_changed_unless_it_had_expired_before() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("DEBUG SET-ACTIVE-EXPIRE 0", "+OK");
    client.check("SET k v PXAT 1", "+OK");
    client.check("WATCH k", "+OK");
    assert_eq!(transact(&mut client, &["PING"]), "[+PONG]");
    wait_until("a key is watched before it expires", || {
        client.check("SET k v PX 100", "+OK");
        client.check("WATCH k", "+OK");
        client.run("EXISTS k").integer() == 1
    });
    wait_until("it has expired", || client.run("KEYS k").items().is_empty());
    assert_eq!(transact(&mut client, &["PING"]), "nil");
}

#[test]
fn transactions_on_several_workers_are_serial() {
    let node = InProcessNode::solo_with(&["--workers", "4"]);
    node.check("MSET {n}a 0 {n}b 0", "+OK");
    let increment = |client: &mut Client| {
        client.check("WATCH {n}a", "+OK");
        let next = client.run("GET {n}a").text().parse::<u32>().unwrap() + 1;
        let replies = transact(client, &[&format!("SET {{n}}a {next}"), "INCR {n}b"]);
        assert!(replies == "nil" || replies == format!("[+OK, :{next}]"), "{replies}");
        replies != "nil"
    };
    std::thread::scope(|threads| {
        for mut client in std::iter::repeat_with(|| node.client()).take(4) {
            threads.spawn(move || {
                assert_eq!((0..100_000).filter(|_| increment(&mut client)).take(150).count(), 150)
            });
        }
    });
    node.check("MGET {n}a {n}b", r#"["600", "600"]"#);
}

#[test]
fn a_connection_that_waits_for_a_slot_does_not_hold_up_its_worker() {
    // Only a process can be stopped in the middle of DEBUG SLEEP.
    let node = Node::solo_with(&["--workers", "1"]);
    let mut sleeper = node.client();
    let mut bystander = node.client();
    sleeper.send("DEBUG SLEEP 1000");
    let mut waiter = node.client();
    // Its GETs are answered until the sleeper has every slot.
    wait_until("a GET is parked", || {
        waiter.send("GET k");
        waiter.socket().set_read_timeout(Some(std::time::Duration::from_millis(300))).unwrap();
        let answered = waiter.socket().peek(&mut [0]).is_ok();
        answered.then(|| waiter.expect("nil")).is_none()
    });
    bystander.check("PING", "+PONG");
    assert!(bystander.run("CLIENT LIST").text().contains("cmd=get"));
}

#[test]
fn a_watch_that_begins_after_a_change_is_broken_only_by_the_next() {
    let node = InProcessNode::solo();
    let [mut early, mut late, mut last] = [(); 3].map(|()| node.client());
    let exec = |client: &mut Client, expected| {
        client.check("MULTI", "+OK");
        client.check("EXEC", expected);
    };
    early.check("WATCH k", "+OK");
    node.check("SET k 1", "+OK");
    for client in [&mut early, &mut late, &mut last] {
        client.check("WATCH k", "+OK");
    }
    exec(&mut early, "nil");
    exec(&mut late, "[]");
    node.check("SET k 2", "+OK");
    exec(&mut last, "nil");
}
