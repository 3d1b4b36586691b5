//! `evenkeel import`, from Evenkeel nodes and from files.

use std::slice;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::support::import::{NEWER, ONE_KEY, Writer, assert_equal, fill, finish, follow};
use crate::support::{
    Client, Cluster, NODE_TIMEOUT, Node, Process, admin, assert_contains, wait_until,
};

const LIBRARY: &str = "#!lua name=lib\nredis.register_function('one', function() return 1 end)";

/// Returns a node that owns every slot, and sends its snapshots without delay.
fn source() -> Node {
    Node::solo_with(&["--repl-diskless-sync-delay", "0"])
}

/// Returns a client whose writes pass for the import's own.
fn import_source(node: &Node) -> Client {
    let mut client = node.client();
    client.check("CONFIG SET import-mode yes", "+OK");
    client.check("CLIENT IMPORT-SOURCE ON", "+OK");
    client.check("CONFIG SET import-mode no", "+OK");
    client
}

#[test]
fn a_file_is_copied_with_its_databases_libraries_and_huge_keys() {
    let source = source();
    fill(&source, 5000, 3);
    Writer::new(slice::from_ref(&source), &[ONE_KEY, NEWER], 3).write(400);
    source.client().call(&["FUNCTION", "LOAD", LIBRARY]);
    source.check("SETRANGE long 3000000 x", ":3000001");
    let grow = "for i = 1, 20000 do redis.call('ZADD', KEYS[1], i, i) end";
    source.client().call(&["EVAL", grow, "1", "big"]);
    let grow = "for i = 1, 9000 do redis.call('XADD', KEYS[1], i, 'f', 'value ' .. i) end";
    source.client().call(&["EVAL", grow, "1", "log"]);
    let once = "XADD log IDMP producer first * f v";
    source.check("XCFGSET log IDMP-DURATION 9000", "+OK");
    let id = source.run(once);
    source.check("XGROUP CREATE log g 0", "+OK");
    source.run("XREADGROUP GROUP g c COUNT 3 STREAMS log >");
    source.check("XNACK log g FAIL IDS 1 2-0", ":1");
    source.check("SAVE", "+OK");
    let target = Cluster::start(3);

    let file = source.dir().join("dump.rdb");
    let report = admin::json(&format!("import {} {} --yes", file.display(), target[0]), 0);
    assert_eq!(report["import"]["differences"]["count"], 0);
    assert_eq!(report["import"]["libraries"], 1);
    assert_equal(&[source], &target.nodes);
    assert_eq!(target.owner_of("log").run(once).text(), id.text());
    for node in &target.nodes {
        node.check("FCALL one 0", ":1");
        node.check("CONFIG GET import-mode", r#"["import-mode", "no"]"#);
    }
}

#[test]
fn writes_are_followed_while_the_target_moves_slots() {
    let source = [source()];
    let target = Cluster::start(2);
    let mut writer = Writer::new(&source, &[ONE_KEY, NEWER], 3);
    writer.write(400);
    let mut import = follow(&source[0], &target[0]);
    let mut mover =
        admin::spawn(&format!("move {} --slots 0-6000 --to {} --yes", target[0], target[1]));
    wait_until("the slots have moved", || {
        writer.write(40);
        !mover.is_running()
    });
    mover.succeed();
    writer.write(400);
    import.wait_for_output("Lag: ");
    assert!(!finish(import).contains("starts over"));
    assert_equal(&source, &target.nodes);
    assert!(target.nodes.iter().all(|node| node.info("import_other_writes") == "no"));
}

#[test]
fn writes_follow_ask_into_a_slot_that_is_open_on_the_target() {
    let source = [source()];
    let target = Cluster::start(2);
    source[0].check("MSET {b}1 1 {b}2 2", "+OK");
    let import = follow(&source[0], &target[0]);
    target[1].check(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", target[0].id()), "+OK");
    target[0].check(&format!("CLUSTER SETSLOT 3300 MIGRATING {}", target[1].id()), "+OK");
    target[0].check(&format!("MIGRATE 127.0.0.1 {} {{b}}1 0 60000", target[1].port()), "+OK");
    for key in ["{b}1", "{b}2", "{b}3"] {
        source[0].run(&format!("INCR {key}"));
    }
    wait_until("the new key arrives", || {
        target[1].run("CLUSTER COUNTKEYSINSLOT 3300").integer() == 2
    });
    admin::run(&format!("move {} --slots 3300 --to {} --yes", target[0], target[1]), 0);
    finish(import);
    assert_equal(&source, &target.nodes);
    assert!(target.nodes.iter().all(|node| node.info("import_other_writes") == "no"));
}

#[test]
fn a_key_whose_deadline_was_lifted_in_time_survives_any_lag() {
    let source = source();
    let target = Node::solo();
    let mut import = follow(&source, &target);
    import.signal(Signal::STOP);
    let script =
        "redis.call('SET', 'n', 1, 'PX', 20) redis.call('INCR', 'n') redis.call('PERSIST', 'n')";
    source.client().call(&["EVAL", script, "1", "n"]);
    let written_at = Instant::now();
    wait_until("the deadline has passed", || written_at.elapsed() > Duration::from_millis(40));
    import.signal(Signal::CONT);
    finish(import);
    target.check("GET n", r#""2""#);
}

#[test]
fn the_link_satisfies_no_wait_and_resumes_after_it_is_cut() {
    let source = source();
    let target = Node::solo();
    let import = follow(&source, &target);
    let mut client = source.client();
    client.check("INCR n", ":1");
    wait_until("the write arrives", || target.run("EXISTS n").integer() == 1);
    client.check("WAIT 1 1200", ":0");
    client.check("CLIENT KILL TYPE replica", ":1");
    client.check("INCR n", ":2");
    assert!(!finish(import).contains("starts over"));
    target.check("GET n", r#""2""#);
}

#[test]
fn a_killed_import_leaves_expiry_on_and_can_be_repeated() {
    let source = [source()];
    let target = Cluster::start(2);
    fill(&source[0], 100, 2);
    let mut import = follow(&source[0], &target[0]);
    let again = format!("import {} {} --yes", source[0], target[0]);
    assert_contains(&admin::run(&again, 1), "another import is writing");
    let mut client = import_source(&target[0]);
    client.check("SET {b}brief 1 PX 1", "+OK");
    drop(client);
    import.kill();
    wait_until("the key expires", || target[0].info("expired_keys") == "1");

    source[0].check("DEL key:0", ":1");
    assert_contains(&admin::run(&again, 0), "has an unfinished import of this source");
    assert_equal(&source, &target.nodes);
    assert_contains(&admin::run(&again, 1), "pass --replace");
}

#[test]
fn the_copy_starts_over_when_the_source_reshards_or_the_target_drops_it() {
    let source = Cluster::start_with(2, &["--repl-diskless-sync-delay", "0"]);
    let target = [Node::solo()];
    let mut writer = Writer::new(&source.nodes, &[ONE_KEY], 2);
    writer.write(400);
    let mut import = follow(&source[0], &target[0]);
    admin::run(&format!("move {} --slots 0-6000 --to {} --yes", source[0], source[1]), 0);
    writer.write(200);
    wait_until("it follows again", || import.output().matches("Following").count() == 2);
    target[0].run("CLIENT KILL TYPE normal");
    writer.write(200);
    import.wait_for_output("no reply from");
    wait_until("it follows again", || import.output().matches("Following").count() == 3);
    finish(import);
    assert_equal(&source.nodes, &target);
}

#[test]
fn the_copy_starts_over_when_a_primary_of_the_target_dies() {
    let source = [source()];
    let mut target = Cluster::start_with(3, &NODE_TIMEOUT);
    target.add_replica(Node::start_with(&NODE_TIMEOUT), 0);
    let mut writer = Writer::new(&source, &[ONE_KEY], 2);
    let import = follow(&source[0], &target[0]);
    writer.write(200);
    target.nodes[0].kill();
    writer.write(200);
    wait_until("it follows again", || import.output().matches("Following").count() == 2);
    finish(import);
    assert_equal(&source, &target.nodes[1..]);
}

#[test]
fn a_source_that_comes_back_empty_does_not_empty_the_target() {
    let mut source = source();
    let target = Node::solo();
    source.check("SET a 1", "+OK");
    let mut import = follow(&source, &target);
    source.kill();
    source.restart();
    assert_eq!(import.wait().code(), Some(5));
    assert_contains(&import.output(), "has restarted");
    let again = format!("import {source} {target} --yes");
    assert_contains(&admin::run(&again, 1), "has restarted or failed over since; pass --replace");
    target.check("GET a", r#""1""#);
}

#[test]
fn an_unfinished_copy_that_has_been_put_to_use_is_not_deleted() {
    let source = source();
    let mut target = Node::solo();
    follow(&source, &target).kill();
    target.check("EVAL \"return redis.call('INCR', 'mine')\" 1 mine", ":1");
    let again = format!("import {source} {target} --yes");
    wait_until("the import has gone", || !target.run("CLIENT LIST").text().contains("-import "));
    assert_contains(&admin::run(&again, 1), "others may have written");

    target.check("SAVE", "+OK");
    target.restart_until_ok(&[]);
    assert_contains(&admin::run(&again, 1), "others may have written");
    target.check("GET mine", r#""1""#);
    admin::run(&format!("{again} --replace"), 0);
    target.check("DBSIZE", ":0");
}

#[test]
fn a_running_import_stops_rather_than_delete_the_writes_of_others() {
    for (is_on_source, command) in
        [(true, "PING"), (true, "FLUSHALL"), (false, "CLIENT KILL TYPE normal")]
    {
        let source = source();
        let target = Node::solo();
        let mut import = follow(&source, &target);
        import.signal(Signal::STOP);
        target.check("SET mine 1", "+OK");
        let node = if is_on_source { &source } else { &target };
        node.run(command);
        import.signal(Signal::CONT);
        assert_eq!(import.wait().code(), Some(5));
        assert_contains(&import.output(), "another client has written");
        target.check("GET mine", r#""1""#);
    }
}

#[test]
fn verification_names_what_differs() {
    let source = source();
    let target = Node::solo();
    source.check("MSET {k}value 1 {k}deadline 1 {k}missing 1", "+OK");
    source.check("HSETEX field EX 900 FIELDS 1 f 1", ":1");
    source.run("XADD limits IDMP producer first * f v");
    let id = source.run("XADD records * f v").text();
    let mut import = follow(&source, &target);
    let mut client = import_source(&target);
    for write in
        ["INCR {k}value", "EXPIRE {k}deadline 900", "DEL {k}missing", "HEXPIRE field 99 FIELDS 1 f"]
    {
        client.run(write);
    }
    client.check("XCFGSET limits IDMP-MAXSIZE 7", "+OK");
    client.check("XCFGSET records IDMP-DURATION 9000", "+OK");
    client.check(&format!("XIDMPRECORD records producer first {id}"), "+OK");
    client.check("SET extra 1", "+OK");
    import.signal(Signal::INT);
    assert_eq!(import.wait().code(), Some(5));
    for line in [
        "key '{k}value' in database 0: its value differs",
        "key '{k}deadline' in database 0: its deadline differs",
        "key '{k}missing' in database 0: it is missing",
        "key 'field' in database 0: the deadline of a field differs",
        "key 'limits' in database 0: its limits for IDMP differ",
        "key 'records' in database 0: its records of idempotent XADDs differ",
        "database 0 has keys that the source lacks: 1",
    ] {
        assert_contains(&import.output(), line);
    }
}

#[test]
fn the_data_of_the_target_is_deleted_only_when_asked() {
    let source = source();
    let target = Node::solo();
    source.check("SET theirs 1", "+OK");
    target.check("SET mine 1", "+OK");
    let import = format!("import {source} {target}");
    assert_contains(&admin::run(&format!("{import} --yes"), 1), "pass --replace");
    assert_eq!(admin::json(&format!("{import} --replace"), 1)["outcome"], "declined");
    assert_eq!(admin::json(&format!("{import} --replace --dry-run"), 0)["outcome"], "planned");
    let itself = format!("import localhost:{} {target} --replace --yes", target.port());
    assert_contains(&admin::run(&itself, 1), "is part of the cluster");
    target.check("KEYS *", r#"["mine"]"#);

    admin::run(&format!("{import} --replace --yes"), 0);
    target.check("KEYS *", r#"["theirs"]"#);
}

#[test]
fn what_cannot_be_held_is_listed_before_anything_is_copied() {
    let source = source();
    fill(&source, 3, 3);
    source.check("SETRANGE long 30000000 x", ":30000001");
    let limits =
        ["--cluster-databases", "2", "--maxmemory", "25mb", "--maxmemory-policy", "allkeys-lru"];
    let target = Node::solo_with(&limits);
    target.check("SET mine 1", "+OK");
    for flag in ["--dry-run", "--yes"] {
        let output = admin::run(&format!("import {source} {target} --replace {flag}"), 1);
        assert_contains(&output, "key 'key:2' in database 2: cluster-databases is 2");
        assert_contains(&output, "under its maxmemory of 25.00 MiB");
        target.check("KEYS *", r#"["mine"]"#);
    }
}

#[test]
fn a_damaged_file_changes_nothing() {
    let source = source();
    let target = Node::solo();
    fill(&source, 5000, 1);
    source.check("SAVE", "+OK");
    let path = source.dir().join("dump.rdb");
    let whole = std::fs::read(&path).unwrap();
    let cases = [
        (whole[..whole.len() - 100].to_vec(), "cut off"),
        ([&whole[..], b"*1\r\n$4\r\nPING\r\n"].concat(), "append-only file"),
        (b"neither magic nor keys".to_vec(), "not an RDB file"),
    ];
    for (bytes, cause) in cases {
        std::fs::write(&path, bytes).unwrap();
        assert_contains(
            &admin::run(&format!("import {} {target} --yes", path.display()), 1),
            cause,
        );
        target.check("DBSIZE", ":0");
    }
}

#[test]
fn a_source_that_refuses_psync_is_scanned_under_its_own_login() {
    let source = [source()];
    let target = Cluster::start(2);
    fill(&source[0], 1000, 3);
    Writer::new(&source, &[ONE_KEY, NEWER], 3).write(400);
    source[0].client().call(&["FUNCTION", "LOAD", LIBRARY]);
    source[0].run("XADD log * f v");
    source[0].check("XCFGSET log IDMP-DURATION 9000", "+OK");
    let once = "XADD log IDMP producer first * f v";
    let id = source[0].run(once);
    source[0].check("ACL SETUSER reader on >hush ~* +@all -psync -sync -replconf", "+OK");
    let import = |flags: &str| {
        let args = format!("import {} {} --source-user reader {flags}", source[0], target[0]);
        Process::spawn(admin::command(&args).env("EVENKEEL_SOURCE_AUTH", "hush"))
    };
    assert_contains(&import("--yes --follow").fail(), "only without --follow");
    let output = import("--yes").succeed();
    assert_contains(&output, "read by SCAN");
    assert!(!output.contains("hush"));
    assert_equal(&source, &target.nodes);
    assert_eq!(target.owner_of("log").run(once).text(), id.text());

    for addresses in [
        format!("redis://:hush@{} {}", source[0], target[0]),
        format!("{} redis://:hush@{}", source[0], target[0]),
    ] {
        let output = admin::run(&format!("import {addresses}"), 1);
        assert!(output.contains("not a URL") && !output.contains("hush"));
    }
}
