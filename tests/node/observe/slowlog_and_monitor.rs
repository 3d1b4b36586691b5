//! SLOWLOG, MONITOR and the statistics of commands and errors.

use crate::support::{Client, Cluster, Node, assert_contains, wait_until};

/// Returns a command's calls, rejected calls and failed calls.
#[track_caller]
fn usage(client: &mut Client, command: &str) -> [u64; 3] {
    let line = client.run("INFO commandstats").field(&format!("cmdstat_{command}"));
    let values: Vec<_> = line.split([',', '=']).skip(1).step_by(2).collect();
    [0, 3, 4].map(|index| values[index].parse().unwrap())
}

#[test]
fn calls_are_counted_as_run_rejected_or_failed() {
    let cluster = Cluster::start(2);
    let mut client = cluster[0].client();
    client.check("CONFIG RESETSTAT", "+OK");
    for command in ["SET b x", "INCR b", "INCR", "INCR foo", "MULTI", "INCR b", "INCR {b}n", "EXEC"]
    {
        client.run(command);
    }
    assert_eq!(usage(&mut client, "incr"), [3, 2, 2]);
    assert_eq!(usage(&mut client, "exec"), [1, 0, 0]);
    let info = client.run("INFO");
    assert_eq!(
        [info.field("errorstat_ERR"), info.field("errorstat_MOVED")],
        ["count=3", "count=1"]
    );
    assert_eq!(info.field("rdb_changes_since_last_save"), "2");

    client.check("CONFIG RESETSTAT", "+OK");
    let info = client.run("INFO commandstats errorstats").text();
    assert!(!info.contains("cmdstat_incr") && !info.contains("errorstat_"), "{info}");
}

#[test]
fn a_blocked_command_counts_once_when_its_wait_ends() {
    let node = Node::solo_with(&["--slowlog-log-slower-than", "0"]);
    let mut waiter = node.client();
    let mut client = node.client();
    waiter.send("BLPOP list 0");
    wait_until("it blocks", || client.run("INFO clients").field("blocked_clients") == "1");
    assert!(!client.run("INFO commandstats").text().contains("blpop"));
    client.check("RPUSH list a", ":1");
    assert_eq!(client.run("SLOWLOG GET 1")[0][3].to_string(), r#"["BLPOP", "list", "0"]"#);
    assert_eq!(usage(&mut client, "blpop"), [1, 0, 0]);
}

#[test]
fn the_slow_log_keeps_the_latest_slow_commands_shortened_and_without_secrets() {
    let node = Node::solo_with(&["--slowlog-max-len", "2"]);
    let mut client = node.client();
    client.check("CLIENT SETNAME me", "+OK");
    client.check("DEBUG SLEEP 0.02", "+OK");
    let entry = &client.run("SLOWLOG GET 1")[0];
    assert!(entry[2].integer() > 15_000);
    assert_eq!((entry[3][1].text(), entry[5].text()), ("SLEEP".into(), "me".into()));

    client.check("CONFIG SET slowlog-log-slower-than 0", "+OK");
    client.run(&format!("DEL {}", format!("{} ", "k".repeat(130)).repeat(40)));
    client.check("MIGRATE 127.0.0.1 1 '' 0 1 AUTH2 me secret KEYS {k}1 {k}2", "+NOKEY");
    let log = client.run("SLOWLOG GET -1");
    assert_eq!(log.items().len(), 2);
    assert_contains(
        &log[0][3].to_string(),
        r#""AUTH2", "(redacted)", "(redacted)", "KEYS", "{k}1""#,
    );
    assert_contains(&log[1][3].to_string(), r#"k... (2 more bytes)", "... (10 more arguments)"]"#);
}

#[test]
fn a_monitor_sees_what_runs_but_no_secrets() {
    let node = Node::solo();
    let mut monitor = node.client();
    let mut client = node.client();
    monitor.check("MONITOR", "+OK");
    let commands = [
        "AUTH default pw",
        "HELLO 2 AUTH default pw",
        "HELLO 2 SETNAME auth AUTH default pw",
        "CONFIG GET port",
        "MULTI",
        r#"SET k "\a\"\xff""#,
        "EXEC",
    ];
    for command in commands.iter() {
        client.run(command);
    }
    for words in [
        r#""AUTH" "(redacted)" "(redacted)""#,
        r#""HELLO" "2" "AUTH" "(redacted)" "(redacted)""#,
        r#""HELLO" "2" "SETNAME" "auth" "AUTH" "(redacted)" "(redacted)""#,
        r#""MULTI""#,
        r#""SET" "k" "\a\"\xff""#,
        r#""EXEC""#,
    ] {
        let expected = format!("[0 {}] {words}", client.socket().local_addr().unwrap());
        assert_eq!(monitor.receive().text().split_once(' ').unwrap().1, expected);
    }
    client.run(r#"EVAL "redis.call('ping')" 0"#);
    assert_contains(&monitor.receive().text(), r#"] "EVAL" "redis.call('ping')" "0""#);
    assert_contains(&monitor.receive().text(), r#" [0 lua] "ping""#);
    monitor.check("GET k", "-ERR Replica can't interact with the keyspace");
    monitor.check("RESET", "+RESET");
    monitor.check("EXISTS k", ":1");
}

#[test]
fn settings_say_how_much_of_a_command_the_slow_log_keeps() {
    let node = Node::solo_with(&["--slowlog-log-slower-than", "0"]);
    let mut client = node.client();
    client.check("CONFIG SET slowlog-entry-max-argc 3 slowlog-entry-max-string-len 5", "+OK");
    client.check("RPUSH shopping a b", ":2");
    let kept = r#"["RPUSH", "shopp... (3 more bytes)", "... (2 more arguments)"]"#;
    assert_eq!(client.run("SLOWLOG GET 1")[0][3].to_string(), kept);
}
