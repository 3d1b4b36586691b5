//! Each peer gets the oldest format that holds the data, and what one side cannot hold is refused by
//! key.

use std::fs;

use crate::files::copy;
use crate::support::writes::Contents;
use crate::support::{Node, ServerBinary, assert_contains, wait_until};

const QUICK_SYNC: &[&str] = &["--repl-diskless-sync-delay", "0"];
const SET_DEADLINE: &str = "HSETEX h PXAT 9000000000000 FIELDS 1 f v";

#[track_caller]
fn check_deadline(node: &Node, key: &str) {
    node.readonly_client().check(&format!("HPEXPIRETIME {key} FIELDS 1 f"), "[:9000000000000]");
}

fn saved_header(node: &Node) -> String {
    node.check("SAVE", "+OK");
    String::from_utf8_lossy(&fs::read(node.dir().join("dump.rdb")).unwrap()[..9]).into()
}

/// Kills `reader`, and gives it the snapshot of `writer`.
fn give_snapshot(writer: &Node, reader: &mut Node) {
    writer.check("SAVE", "+OK");
    reader.check("CLUSTER SAVECONFIG", "+OK");
    reader.kill();
    copy(&writer.dir().join("dump.rdb"), &reader.dir().join("dump.rdb"));
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn files_and_payloads_with_field_deadlines_have_the_format_that_the_setting_names() {
    for (peer, family, header) in
        [("redis8", "redis", "REDIS0012"), ("valkey9", "valkey", "VALKEY080")]
    {
        let mut ours = Node::solo_with(&["--rdb-format", family]);
        let mut theirs = ServerBinary::peer(peer).solo(&[]);
        ours.check("XADD s 1-1 f v", r#""1-1""#);
        assert_eq!(saved_header(&ours), "REDIS0010");
        ours.check(SET_DEADLINE, ":1");
        assert_eq!(saved_header(&ours), header);

        give_snapshot(&ours, &mut theirs);
        theirs.restart_until_ok(&[]);
        check_deadline(&theirs, "h");
        let payload = ours.run("DUMP h");
        theirs.client().call(&[&b"RESTORE"[..], b"copy", b"0", payload.bytes()]);
        give_snapshot(&theirs, &mut ours);
        ours.restart_until_ok(&[]);
        check_deadline(&ours, "copy");

        ours.check("DEL copy", ":1");
        ours.check("HPERSIST h FIELDS 1 f", "[:1]");
        assert_eq!(saved_header(&ours), "REDIS0010");
    }
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn replicas_of_both_families_get_field_deadlines_by_snapshot_and_by_restore() {
    let primary = Node::solo_with(QUICK_SYNC);
    primary.check(SET_DEADLINE, ":1");
    let replicas = [ServerBinary::peer("redis8"), ServerBinary::peer("valkey9")]
        .map(|server| server.start(&[]));
    for replica in &replicas {
        replica.replicate(&primary);
    }
    let payload = primary.run("DUMP h");
    primary.client().call(&[&b"RESTORE"[..], b"copy", b"0", payload.bytes()]);
    for replica in &replicas {
        replica.catch_up_with(&primary);
        check_deadline(replica, "h");
        check_deadline(replica, "copy");
    }
    assert_eq!(primary.info("sync_full"), "2");
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn a_replica_follows_field_deadlines_by_snapshot_and_by_command() {
    for peer in ["redis8", "valkey9"] {
        let primary = ServerBinary::peer(peer).solo(QUICK_SYNC);
        primary.check(SET_DEADLINE, ":1");
        let replica = Node::start();
        replica.replicate(&primary);
        primary.check("HSET later f v", ":1");
        primary.check("HPEXPIREAT later 9000000000000 FIELDS 1 f", "[:1]");
        replica.catch_up_with(&primary);
        check_deadline(&replica, "h");
        check_deadline(&replica, "later");
    }
}

#[test]
#[ignore = "needs Redis 8.8"]
fn a_replica_without_hsetex_gets_every_field_and_deadline() {
    let primary = Node::solo_with(QUICK_SYNC);
    // It stands in for Redis 7.4, which has field deadlines but not this command.
    let replica = ServerBinary::peer("redis8").start(&["--rename-command", "HSETEX", ""]);
    replica.replicate(&primary);
    for (command, values) in [
        ("HSETEX h PXAT 9000000000000 FIELDS 2 f 1 g 1", r#"["1", "1"]"#),
        ("HSETEX h KEEPTTL FIELDS 3 new 2 f 2 g 2", r#"["2", "2"]"#),
        ("HINCRBYFLOAT h f 0.5", r#"["2.5", "2"]"#),
    ] {
        primary.run(command);
        replica.catch_up_with(&primary);
        replica.readonly_client().check("HMGET h f g", values);
        check_deadline(&replica, "h");
    }
    replica.readonly_client().check("HPEXPIRETIME h FIELDS 2 new g", "[:-1, :9000000000000]");
}

#[test]
#[ignore = "needs Redis 7.0"]
fn a_replica_that_is_too_old_is_refused_until_the_data_fits_again() {
    let primary = Node::solo_with(QUICK_SYNC);
    let replica = ServerBinary::peer("redis7").start(&[]);
    primary.check("SET k v", "+OK");
    replica.replicate(&primary);
    primary.check(SET_DEADLINE, ":1");
    let reason = r#"key "h" in database 0 has deadlines on hash fields, which need Redis 7.4"#;
    wait_until("it is told why", || replica.log().contains(reason));
    assert!(!replica.log().contains("CRITICAL"));
    replica.check("DBSIZE", ":1");

    primary.check("HPERSIST h FIELDS 1 f", "[:1]");
    replica.catch_up_with(&primary);
    Contents::of(&replica).assert_equals(&Contents::of(&primary), "HPERSIST");
}

#[test]
#[ignore = "needs the three peers"]
fn migrate_sends_the_format_of_its_target_or_nothing() {
    let ours = Node::solo();
    let migrate = |from: &Node, to: &Node| {
        from.run(&format!("MIGRATE 127.0.0.1 {} h 0 60000", to.port())).to_string()
    };
    ours.check(SET_DEADLINE, ":1");
    for theirs in ["redis8", "valkey9"].map(|peer| ServerBinary::peer(peer).solo(&[])) {
        assert_eq!(migrate(&ours, &theirs), "+OK");
        check_deadline(&theirs, "h");
        assert_eq!(migrate(&theirs, &ours), "+OK");
    }
    let old = ServerBinary::peer("redis7").solo(&[]);
    assert_contains(&migrate(&ours, &old), r#"key "h" in database 0 has deadlines"#);
    check_deadline(&ours, "h");
}

#[test]
#[ignore = "needs Redis 8.8"]
fn arrays_and_vector_sets_are_refused_by_key_on_every_way_in() {
    for (write, what) in
        [("ARSET k 7 x 1 1.5", "an array"), ("VADD k VALUES 2 1 2 e", "a vector set")]
    {
        let theirs = ServerBinary::peer("redis8").solo(QUICK_SYNC);
        let replica = Node::start();
        replica.replicate(&theirs);
        theirs.run(write);
        wait_until("the sync stops", || replica.log().contains("the sync has stopped"));
        assert_contains(&replica.info("master_link_error"), r#"key is "k" in database 0"#);

        let mut ours = Node::solo();
        let refusal = theirs.run(&format!("MIGRATE 127.0.0.1 {} k 0 60000", ours.port()));
        let reason = format!(r#"key "k" in database 0 has {what}"#);
        assert_contains(&refusal.to_string(), &reason);
        give_snapshot(&theirs, &mut ours);
        assert_contains(&ours.fail_to_restart(), &reason);
    }
}
