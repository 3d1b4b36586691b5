//! COMMANDLOG.

use crate::support::{Client, InProcessNode, assert_contains, wait_until};

/// Returns the amount and the command's name of each entry in a log, newest first.
fn entries(client: &mut Client, log: &str) -> Vec<(i64, String)> {
    let entries = client.run(&format!("COMMANDLOG GET -1 {log}"));
    entries.items().iter().map(|entry| (entry[2].integer(), entry[3][0].text())).collect()
}

#[test]
fn a_megabyte_is_large_by_default() {
    let node = InProcessNode::solo();
    let client = &mut node.client();
    for len in [1_000_000, 2_000_000] {
        client.call(&["SET", "k", &"x".repeat(len)]);
        client.run("GET k");
    }
    client.check(r#"EVAL "return #redis.call('get', KEYS[1])" 1 k"#, ":2000000");
    assert_eq!(entries(client, "large-request"), [(2_000_032, "SET".into())]);
    let replies = entries(client, "large-reply");
    assert!(matches!(&replies[..], [(2_000_000..2_000_100, name)] if name == "GET"), "{replies:?}");

    client.check("COMMANDLOG RESET large-request", "+OK");
    client.check("COMMANDLOG LEN large-request", ":0");
    client.check("COMMANDLOG LEN large-reply", ":1");
}

#[test]
fn the_settings_choose_what_is_logged_and_how_much_is_kept() {
    let node = InProcessNode::solo();
    let client = &mut node.client();
    let settings = "commandlog-request-larger-than 0 commandlog-large-request-max-len 2";
    client.check(&format!("CONFIG SET {settings} commandlog-reply-larger-than -1"), "+OK");
    client.check("PING", "+PONG");
    client.check("AUTH default secret", "+OK");
    let logged = client.run("COMMANDLOG GET 5 large-request");
    assert_eq!(logged.items().len(), 2);
    assert_eq!(logged[0][3].to_string(), r#"["AUTH", "(redacted)", "(redacted)"]"#);
    client.check("COMMANDLOG LEN large-reply", ":0");

    client.check("CONFIG SET commandlog-execution-slower-than 0", "+OK");
    client.check("CONFIG SET slowlog-log-slower-than -1", "+OK");
    let slow = client.run("COMMANDLOG GET -1 slow").to_string();
    assert_contains(&slow, "commandlog-execution-slower-than");
    client.check("SLOWLOG GET -1", &slow);
    client.check("SLOWLOG RESET", "+OK");
    client.check("COMMANDLOG LEN slow", ":0");
}

#[test]
fn a_blocked_command_is_logged_with_the_reply_that_ends_its_wait() {
    let node = InProcessNode::solo_with(&["--commandlog-reply-larger-than", "5000"]);
    let client = &mut node.client();
    let mut waiter = node.client();
    waiter.send("BLPOP k 0");
    wait_until("it blocks", || client.run("INFO clients").field("blocked_clients") == "1");
    client.call(&["RPUSH", "k", &"x".repeat(5000)]);
    waiter.receive();
    assert_eq!(entries(client, "large-reply"), [(5020, "BLPOP".into())]);
}
