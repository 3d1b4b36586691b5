//! Which of the snapshot and the append-only file a node loads.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, SystemTime};

use crate::support::{Node, Ports, Process, ServerBinary, assert_contains, run};

/// Undoes the harness's `save ""`, so that the append-only file is on by default.
const DEFAULTS: &[&str] = &["--save", "9999 1"];
const REFUSAL: &str = "'dump.rdb' is not the snapshot that this node last wrote";

/// Returns a node that was killed with "saved" in its snapshot and "logged" in its append-only file.
fn killed_node() -> Node {
    let mut node = Node::solo_with(DEFAULTS);
    for command in ["SET k saved", "SAVE", "SET k logged"] {
        node.check(command, "+OK");
    }
    node.kill();
    node
}

fn copy_in_a_backup(node: &Node) {
    let other = Node::solo();
    other.check("SET k restored", "+OK");
    other.check("SAVE", "+OK");
    fs::copy(other.dir().join("dump.rdb"), node.dir().join("dump.rdb")).unwrap();
}

#[track_caller]
fn check_restart(node: &mut Node, args: &[&str], value: &str) {
    node.restart_until_ok(args);
    node.check("GET k", &format!("{value:?}"));
}

/// Leaves the files as an earlier version or Redis would, with a snapshot of the given time.
fn forget_last_save(node: &Node, saved: SystemTime) {
    fs::remove_file(node.dir().join("appendonlydir/appendonly.aof.last-save")).unwrap();
    File::open(node.dir().join("dump.rdb")).unwrap().set_modified(saved).unwrap();
}

#[test]
fn a_snapshot_that_was_copied_in_stops_the_start_until_one_file_is_moved_away() {
    for (moved, value) in [("appendonlydir", "restored"), ("dump.rdb", "logged")] {
        let mut node = killed_node();
        copy_in_a_backup(&node);
        let refusal = node.fail_to_restart();
        assert_contains(&refusal, REFUSAL);
        assert_contains(&refusal, &format!("move '{moved}' away"));
        fs::rename(node.dir().join(moved), node.dir().join("elsewhere")).unwrap();
        check_restart(&mut node, &[], value);
        check_restart(&mut node, &[], value);
    }
}

#[test]
fn so_does_one_on_a_node_that_never_saved() {
    let mut node = Node::solo_with(DEFAULTS);
    node.kill();
    copy_in_a_backup(&node);
    assert_contains(&node.fail_to_restart(), REFUSAL);
}

#[test]
fn so_does_a_backup_of_the_nodes_own_last_snapshot() {
    let mut node = killed_node();
    let path = node.dir().join("dump.rdb");
    let backup = fs::read(&path).unwrap();
    let later = fs::metadata(&path).unwrap().modified().unwrap() + Duration::from_secs(1);
    fs::write(&path, backup).unwrap();
    File::open(&path).unwrap().set_modified(later).unwrap();
    assert_contains(&node.fail_to_restart(), REFUSAL);
}

#[test]
fn a_user_who_set_appendonly_gets_the_rule_of_redis() {
    for (appendonly, value) in [("yes", "logged"), ("no", "restored")] {
        let mut node = killed_node();
        copy_in_a_backup(&node);
        check_restart(&mut node, &["--appendonly", appendonly], value);
        assert_contains(&node.log(), &format!("because appendonly is {appendonly}"));
    }
}

#[test]
fn a_copy_of_the_whole_folder_opens() {
    let source = killed_node();
    for options in ["-R", "-Rp"] {
        let mut node = Node::start_with(DEFAULTS);
        node.kill();
        run(Command::new("cp").arg(options).arg(source.dir().join(".")).arg(node.dir()));
        check_restart(&mut node, &[], "logged");
        check_restart(&mut node, &[], "logged");
    }
}

#[test]
fn a_snapshot_saved_after_the_append_only_file_was_turned_off_is_the_newer() {
    for args in [&[][..], &["--appendonly", "yes"]] {
        let mut node = Node::solo_with(DEFAULTS);
        for command in ["SET k logged", "CONFIG SET appendonly no", "SET k saved", "SAVE"] {
            node.check(command, "+OK");
        }
        check_restart(&mut node, args, "saved");
        node.check("SET k later", "+OK");
        check_restart(&mut node, &[], "later");
    }
}

#[test]
fn an_append_only_file_that_was_turned_on_again_is_the_newer() {
    let mut node = Node::solo_with(DEFAULTS);
    for command in ["CONFIG SET appendonly no", "SET k saved", "SAVE"] {
        node.check(command, "+OK");
    }
    node.rewrite_aof("CONFIG SET appendonly yes");
    node.check("SET k logged", "+OK");
    check_restart(&mut node, &[], "logged");
}

#[test]
fn turning_snapshots_off_after_a_kill_loses_nothing() {
    let mut node = killed_node();
    check_restart(&mut node, &["--save", ""], "logged");
    assert_eq!(node.info("aof_enabled"), "0");
    node.check("SET k later", "+OK");
    node.check("SAVE", "+OK");
    check_restart(&mut node, &[], "later");
}

#[test]
fn the_snapshot_of_a_full_sync_is_the_replicas_own() {
    let mut primary = Node::solo();
    let mut replica = Node::start_with(DEFAULTS);
    primary.check("SET k synced", "+OK");
    replica.replicate(&primary);
    primary.kill();
    replica.restart_until_ok(&[]);
    replica.readonly_client().check("GET k", r#""synced""#);
}

#[test]
fn an_earlier_versions_stale_append_only_file_is_set_aside() {
    let mut node = killed_node();
    copy_in_a_backup(&node);
    forget_last_save(&node, SystemTime::now() - Duration::from_secs(3600));
    assert_contains(&node.fail_to_restart(), REFUSAL);

    File::open(node.dir().join("dump.rdb")).unwrap().set_modified(SystemTime::now()).unwrap();
    check_restart(&mut node, &[], "restored");
    let log = node.log();
    let aside = Path::new(log.split("was moved to '").nth(1).unwrap().split('\'').next().unwrap());
    let increment = fs::read(node.dir().join(aside).join("appendonly.aof.1.incr.aof")).unwrap();
    assert_contains(&String::from_utf8_lossy(&increment), "logged");
    node.check("SET k later", "+OK");
    check_restart(&mut node, &[], "later");
}

#[test]
fn an_earlier_versions_append_only_file_stays_unused_without_snapshots() {
    let mut node = killed_node();
    forget_last_save(&node, SystemTime::now() - Duration::from_secs(3600));
    check_restart(&mut node, &["--save", ""], "saved");
}

#[test]
fn two_nodes_in_one_folder_cannot_share_an_append_only_file() {
    let first = Node::solo_with(DEFAULTS);
    let ports = Ports::reserve(1);
    let mut command = ServerBinary::evenkeel().command();
    command.current_dir(first.dir()).args([
        "--bind",
        "127.0.0.1",
        "--port",
        &ports.first.to_string(),
    ]);
    command.args(["--dbfilename", "second.rdb", "--cluster-config-file", "second.conf"]);
    assert_contains(
        &Process::spawn(&mut command).fail(),
        "give each node its own dir or appendfilename",
    );
    Process::spawn(command.args(["--appendfilename", "second.aof"])).wait_for_output("is ready");
}
