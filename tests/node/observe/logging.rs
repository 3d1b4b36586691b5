//! The log's formats and its file.

use std::fs;

use serde_json::Value;

use crate::support::{Client, Node, assert_contains, wait_until};

const FORGERY: &str = r#"EVAL "redis.log(redis.LOG_WARNING, ARGV[1])" 0 "a\"\n{}\x1b[0m\xff""#;

#[test]
fn users_text_stays_within_its_line_in_each_format() {
    let node = Node::solo_with(&["--log-format", "json"]);
    node.check(FORGERY, "nil");
    let parse = |line| serde_json::from_str::<Value>(line).unwrap();
    let log = node.log();
    let lines: Vec<_> = log.lines().map(parse).collect();
    let line = lines.iter().find(|it| it["message"].to_string().contains("{}")).expect(&log);
    assert_eq!((&line["level"], &line["role"]), (&"warning".into(), &"primary".into()));
    assert_eq!(line["pid"], node.process.id());

    for (format, start) in [("logfmt", "pid="), ("legacy", "20")] {
        node.check(&format!("CONFIG SET log-format {format}"), "+OK");
        node.check(FORGERY, "nil");
        let log = node.log();
        let line = log.lines().rfind(|line| line.contains("{}")).unwrap();
        assert!(line.starts_with(start) && !line.contains('\x1b'), "{line}");
    }
}

#[test]
fn a_rotated_file_is_made_anew_without_a_signal() {
    let node = Node::solo_with(&["--logfile", "log"]);
    let [path, rotated] = ["log", "log.1"].map(|name| node.dir().join(name));
    wait_until("the start is logged", || fs::read_to_string(&path).unwrap().contains("ready"));
    fs::rename(&path, &rotated).unwrap();
    node.check("EVAL \"redis.log(redis.LOG_WARNING, 'afterwards')\" 0", "nil");
    assert_contains(&fs::read_to_string(path).unwrap(), "afterwards");
    assert!(!fs::read_to_string(rotated).unwrap().contains("afterwards"));
}

#[test]
fn keys_and_arguments_stay_out_of_the_log_unless_asked_for() {
    let mut node = Node::solo_with(&["--appendonly", "yes", "--logfile", "log"]);
    node.check("SET k v", "+OK");
    node.kill();
    let path = node.dir().join("appendonlydir/appendonly.aof.1.incr.aof");
    let claim = Client::encode(&["XCLAIM", "private", "secret", "c", "0", "1-1"]);
    fs::write(&path, [fs::read(&path).unwrap(), claim].concat()).unwrap();
    let mut start = |args: &[&str]| {
        node.respawn(args);
        let printed = node.process.fail();
        (printed, fs::read_to_string(node.dir().join("log")).unwrap())
    };

    let (printed, log) = start(&[]);
    assert_contains(&printed, "private");
    assert_contains(&log, "cannot apply 'XCLAIM': NOGROUP No such key *redacted*");
    let (printed, log) = start(&["--hide-user-data-from-log", "yes"]);
    for text in [printed, log] {
        assert!(!text.contains("private") && !text.contains("secret"), "{text}");
    }
    let (_, log) = start(&["--hide-user-data-from-log", "no"]);
    assert_contains(&log, "private");
}
