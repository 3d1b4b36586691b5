//! `rename-command`.

use std::fs;

use crate::support::{Client, Node, admin, assert_contains};

const RENAMES: [&str; 9] = [
    "--rename-command",
    "FLUSHALL",
    "",
    "--rename-command",
    "set",
    "hush-Set",
    "--rename-command",
    "CONFIG",
    "hush-config",
];

#[track_caller]
fn assert_unknown(client: &mut Client, request: &str) {
    assert_contains(&client.run(request).to_string(), "-ERR unknown command");
}

#[test]
fn clients_and_scripts_know_only_the_new_names() {
    let node = Node::solo_with(&RENAMES);
    let mut client = node.client();
    for request in ["FLUSHALL", "SET k 1", "CONFIG GET port", "CONFIG HELP", "''"] {
        assert_unknown(&mut client, request);
    }
    client.check("HUSH-SET k 1", "+OK");
    client.check("hush-config GET timeout", r#"["timeout", "0"]"#);
    client.check("hush-config nope", "-ERR unknown subcommand 'nope'. Try CONFIG HELP.");
    assert_contains(&client.run("hush-config HELP").to_string(), "CONFIG <subcommand>");

    client.check(r#"EVAL "return redis.call('hush-set', KEYS[1], 2)" 1 k"#, "+OK");
    for call in ["'set', KEYS[1], 3", "'flushall'"] {
        let reply = client.run(&format!(r#"EVAL "return redis.call({call})" 1 k"#));
        assert_contains(&reply.to_string(), "Unknown");
    }
    client.check("GET k", r#""2""#);
}

#[test]
fn acl_rules_and_reports_use_the_own_names() {
    let node = Node::solo_with(&[&RENAMES[..], &["--slowlog-log-slower-than", "0"]].concat());
    let mut client = node.client();
    client.check("hush-set k 1", "+OK");
    assert_contains(&client.run("SLOWLOG GET").to_string(), r#"["SET", "k", "1"]"#);
    for report in ["SLOWLOG GET", "INFO everything", "COMMAND", "COMMAND DOCS", "CLIENT LIST"] {
        assert!(!client.run(report).to_string().contains("hush"), "{report}");
    }
    client.check("COMMAND LIST FILTERBY PATTERN flush*", r#"["flushdb"]"#);
    client.check("COMMAND INFO set flushall", "[nil, nil]");
    client.check("COMMAND GETKEYS hush-set k 1", r#"["k"]"#);

    client.check("ACL SETUSER app on nopass ~* +@all -set -flushall", "+OK");
    client.check("AUTH app any", "+OK");
    client.check("hush-set k 2", "-NOPERM User app has no permissions to run the 'set' command");
}

#[test]
fn replicas_and_files_do_not_depend_on_the_names() {
    let mut primary = Node::solo_with(&[&RENAMES[..], &["--appendonly", "yes"]].concat());
    let replica = Node::start_with(&["--rename-command", "SET", ""]);
    replica.replicate(&primary);
    let mut client = primary.client();
    client.check("hush-set {k}1 1", "+OK");
    client.check("MULTI", "+OK");
    client.check("hush-set {k}2 2", "+QUEUED");
    client.check(r#"EVAL "return redis.call('hush-set', KEYS[1], 3)" 1 {k}3"#, "+QUEUED");
    client.check("EXEC", "[+OK, +OK]");
    replica.catch_up_with(&primary);
    replica.readonly_client().check("MGET {k}1 {k}2 {k}3", r#"["1", "2", "3"]"#);

    drop(replica);
    primary.kill();
    let path = primary.dir().join("appendonlydir/appendonly.aof.1.incr.aof");
    let mut log = fs::read(&path).unwrap();
    assert!(!String::from_utf8_lossy(&log).contains("hush"));
    // Redis writes the new name.
    log.extend(Client::encode(&["hush-set", "{k}4", "4"]));
    fs::write(&path, log).unwrap();
    primary.restart_until_ok(&[]);
    primary.check("MGET {k}1 {k}2 {k}3 {k}4", r#"["1", "2", "3", "4"]"#);
}

#[test]
fn the_tools_do_without_config() {
    let node = Node::solo_with(&RENAMES);
    admin::run(&format!("check {node}"), 0);
    admin::run(&format!("skew {node}"), 0);
}

#[test]
fn a_bad_line_stops_the_start_and_shows_no_new_name() {
    for (lines, cause) in [
        (&[["nope", "hush"]][..], "there is no command 'nope'"),
        (&[["keys", "hush"], ["KEYS", ""]], "'keys' is renamed twice"),
        (&[["keys", "hush"], ["scan", "HUSH"]], "the new name of 'scan' is already"),
        (&[["keys", "get"]], "the new name of 'keys' is already"),
        (&[["psync", "hush"]], "nodes send 'psync' to each other"),
    ] {
        let mut node = Node::start();
        let args: Vec<_> = lines.iter().flat_map(|[a, b]| ["--rename-command", a, b]).collect();
        node.respawn(&args);
        let output = node.process.fail();
        assert_contains(&output, cause);
        assert!(!output.to_lowercase().contains("hush"), "{output}");
    }
}
