//! The append-only file: turning it on and off, rewrites, damage and a full disk.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use crate::support::{Client, Node, assert_contains, wait_until};

const ALWAYS: &[&str] = &["--appendonly", "yes", "--appendfsync", "always"];
const INCREMENT: &str = "appendonlydir/appendonly.aof.1.incr.aof";

fn commands(lines: &[&str]) -> Vec<u8> {
    lines.iter().flat_map(|line| Client::encode(&line.split(' ').collect::<Vec<_>>())).collect()
}

fn files(node: &Node) -> String {
    let entries = fs::read_dir(node.dir().join("appendonlydir")).unwrap();
    let mut names: Vec<_> =
        entries.map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
    names.retain(|name| !name.ends_with(".lock") && !name.ends_with(".last-save"));
    names.sort();
    names.join(" ").replace("appendonly.aof.", "")
}

fn with_increment(bytes: &[u8]) -> (Node, PathBuf) {
    let mut node = Node::solo_with(ALWAYS);
    node.kill();
    let path = node.dir().join(INCREMENT);
    fs::write(&path, bytes).unwrap();
    (node, path)
}

#[track_caller]
#[cfg(target_os = "linux")]
fn assert_no_reply(client: &Client) {
    client.socket().set_nonblocking(true).unwrap();
    assert!(client.socket().peek(&mut [0]).is_err());
    client.socket().set_nonblocking(false).unwrap();
}

#[test]
fn it_is_turned_on_and_off_while_the_node_runs() {
    let mut node = Node::solo();
    node.check("RPUSH l before", ":1");
    node.rewrite_aof("CONFIG SET appendonly yes");
    let mut client = node.client();
    client.check("RPUSH l during", ":2");
    client.check("WAITAOF 1 0 0", "[:1, :0]");
    client.check("DEBUG LOADAOF", "+OK");
    client.check("RPUSH l later", ":3");
    client.check("CONFIG SET appendonly no", "+OK");
    client.check("RPUSH l after", ":4");
    assert_eq!(files(&node), "1.base.rdb 1.incr.aof manifest");
    node.restart_until_ok(&["--appendonly", "yes"]);
    node.check("LRANGE l 0 -1", r#"["before", "during", "later"]"#);
}

/// The group's bits are also the mask of a file's ACL, so clearing them would lock a backup's user out.
#[test]
fn a_restart_makes_an_increment_private_only_if_it_was_open_to_all() {
    let mut node = Node::solo_with(ALWAYS);
    node.check("SET k v", "+OK");
    let path = node.dir().join(INCREMENT);
    for (before, after) in [(0o640, 0o640), (0o644, 0o600)] {
        fs::set_permissions(&path, fs::Permissions::from_mode(before)).unwrap();
        node.restart_until_ok(&[]);
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, after);
    }
}

#[test]
fn a_first_start_with_it_takes_the_snapshots_keys() {
    let mut node = Node::solo();
    node.check("SET k v", "+OK");
    node.check("SAVE", "+OK");
    node.restart_until_ok(ALWAYS);
    fs::remove_file(node.dir().join("dump.rdb")).unwrap();
    node.restart_until_ok(&[]);
    node.check("GET k", r#""v""#);

    fs::remove_file(node.dir().join("appendonlydir/appendonly.aof.manifest")).unwrap();
    assert_contains(&node.fail_to_restart(), "manifest': it is missing");
}

#[test]
fn rewrites_replace_the_old_parts_in_either_form() {
    let mut node = Node::solo_with(ALWAYS);
    node.check("HSET h f v", ":1");
    node.check("PEXPIREAT h 9000000000000", ":1");
    node.check("SETRANGE s 100000 x", ":100001");
    node.check("CONFIG SET aof-use-rdb-preamble no", "+OK");
    node.rewrite_aof("BGREWRITEAOF");
    assert_eq!(files(&node), "2.base.aof 2.incr.aof manifest");
    node.restart_until_ok(&["--auto-aof-rewrite-min-size", "1kb"]);
    node.client().call(&["APPEND", "s", &"y".repeat(200_000)]);
    wait_until("it is rewritten", || files(&node) == "3.base.rdb 3.incr.aof manifest");
    node.restart_until_ok(&[]);
    node.check("STRLEN s", ":300001");
    node.check("PEXPIRETIME h", ":9000000000000");
}

#[test]
fn a_rewrite_brings_back_files_that_were_removed() {
    let mut node = Node::solo_with(ALWAYS);
    fs::remove_dir_all(node.dir().join("appendonlydir")).unwrap();
    node.check("INCR k", ":1");
    node.rewrite_aof("BGREWRITEAOF");
    node.check("INCR k", ":2");
    node.restart_until_ok(&[]);
    node.check("GET k", r#""2""#);
}

#[test]
fn a_replicas_files_follow_a_full_sync() {
    let mut primary = Node::solo();
    let mut replica = Node::start_with(ALWAYS);
    primary.check("RPUSH l synced", ":1");
    replica.replicate(&primary);
    let mut client = primary.client();
    client.check("RPUSH l streamed", ":2");
    client.check("WAITAOF 0 1 0", "[:0, :1]");
    primary.kill();
    for (appendonly, list) in [("yes", r#"["synced", "streamed"]"#), ("no", r#"["synced"]"#)] {
        replica.restart_until_ok(&["--appendonly", appendonly]);
        replica.readonly_client().check("LRANGE l 0 -1", list);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_replica_whose_disk_is_stuck_stops_reading_its_link() {
    let primary = Node::solo();
    let replica = Node::start_with(&["--appendonly", "yes"]);
    replica.replicate(&primary);
    let mut client = primary.client();
    let megabyte = "x".repeat(1 << 20);
    client.check("SET k first", "+OK");
    client.check("WAITAOF 0 1 0", "[:0, :1]");
    replica.limit_file_size(Some(20_000));
    for _ in 0..80 {
        client.call(&["SET", "k", &megabyte]);
    }
    let waiting = || replica.info("aof_buffer_length").parse::<u64>().unwrap() >> 20;
    wait_until("it has all that it may hold", || waiting() >= 64);
    client.check("WAIT 1 200", ":0");
    assert_eq!(waiting(), 64);
    replica.limit_file_size(None);
    client.check("WAITAOF 0 1 0", "[:0, :1]");
}

#[test]
#[cfg(target_os = "linux")]
fn wait_confirms_nothing_that_the_primary_would_restart_without() {
    let primary = Node::solo_with(&["--appendonly", "yes"]);
    let replica = Node::start();
    replica.replicate(&primary);
    primary.limit_file_size(Some(20_000));
    let mut client = primary.client();
    client.send_args(&["SET", "k", &"x".repeat(30_000)]);
    client.send("WAIT 1 0");
    primary.wait_for_persistence("aof_last_write_status", "err");
    replica.catch_up_with(&primary);
    assert_no_reply(&client);
    primary.limit_file_size(None);
    client.expect("+OK");
    client.expect(":1");
}

#[test]
#[cfg(target_os = "linux")]
fn migrate_keeps_a_key_that_the_target_would_restart_without() {
    let source = Node::solo();
    let target = Node::solo_with(&["--appendonly", "yes"]);
    source.check("SETRANGE k 30000 x", ":30001");
    source.check("CONFIG SET rdbcompression no", "+OK");
    target.limit_file_size(Some(20_000));
    let migrate = |millis| format!("MIGRATE 127.0.0.1 {} k 0 {millis} REPLACE", target.port());
    assert!(source.run(&migrate(200)).to_string().starts_with("-IOERR"));
    source.check("EXISTS k", ":1");
    target.wait_for_persistence("aof_last_write_status", "err");
    target.limit_file_size(None);
    target.wait_for_persistence("aof_last_write_status", "ok");
    source.check(&migrate(60_000), "+OK");
}

#[test]
fn the_single_file_of_an_old_redis_moves_into_the_folder() {
    let mut node = Node::solo();
    let old = commands(&["SELECT 0", "SET k 1", "PEXPIREAT k 1", "INCR k", "PERSIST k"]);
    fs::write(node.dir().join("appendonly.aof"), old).unwrap();
    node.restart_until_ok(ALWAYS);
    assert_eq!(files(&node), "appendonly.aof 1.incr.aof manifest");
    node.check("INCR k", ":3");
    node.restart_until_ok(&[]);
    node.check("GET k", r#""3""#);
}

#[test]
fn a_tail_that_is_cut_off_is_set_aside_with_a_warning() {
    let whole = [b"#TS:1\r\n".to_vec(), commands(&["SET k 1"])].concat();
    let transaction = commands(&["MULTI", "INCR k", "INCR k", "EXEC"]);
    let (mut node, path) = with_increment(&whole);
    for len in [1, 3, 9, 15, 36, transaction.len() - 14, transaction.len() - 1] {
        fs::write(&path, [&whole, &transaction[..len]].concat()).unwrap();
        node.restart_until_ok(&[]);
        assert_contains(&node.log(), &format!("Its {len} bytes from offset {}", whole.len()));
        let aside = format!("{}.cut-at-{}", path.display(), whole.len());
        assert_eq!(fs::read(aside).unwrap(), transaction[..len]);
        node.check("INCR k", ":2");
        assert_eq!(fs::read(&path).unwrap(), [whole.clone(), commands(&["INCR k"])].concat());
    }
    node.restart_with(&["--aof-load-truncated", "no"]);
    fs::write(&path, &transaction[..20]).unwrap();
    assert_contains(&node.fail_to_restart(), "at offset 0: the last command or transaction is cut");
    assert_eq!(fs::read(&path).unwrap().len(), 20);
}

#[test]
fn a_base_that_is_cut_off_is_damage_though_nothing_follows_it() {
    let mut node = Node::solo_with(&["--appendonly", "yes", "--aof-use-rdb-preamble", "no"]);
    node.kill();
    let path = node.dir().join("appendonlydir/appendonly.aof.1.base.aof");
    let bytes = commands(&["SET k 1"]);
    fs::write(&path, &bytes[..20]).unwrap();
    assert_contains(&node.fail_to_restart(), "base.aof' at offset 0: it is cut off");
    assert_eq!(fs::read(&path).unwrap(), bytes[..20]);
}

#[test]
fn other_damage_stops_the_start_and_is_left_as_it_is() {
    let set = commands(&["SET k 1"]);
    let (mut node, path) = with_increment(&set);
    for (damage, offset, why) in [
        (&b"PING\r\n"[..], 0, "a command must start with '*'"),
        (b"\0\0\0\0", 0, "a command must start with '*'"),
        (b"*0\r\n", 0, "a command must start with '*'"),
        (b"*1\r\n$-1\r\n", 4, "an argument must start with '$'"),
        (b"*1\r\n$3\r\nPING\r\n", 11, "an argument does not end at its length"),
        (&commands(&["JSON.SET k"]), 0, "cannot apply 'JSON.SET': Evenkeel runs no modules"),
        (&commands(&["SELECT 16"]), 0, "cannot apply 'SELECT': there is no database 16"),
    ] {
        let bytes = [&set, damage, &set].concat();
        fs::write(&path, &bytes).unwrap();
        let error = format!("cannot load '{INCREMENT}' at offset {}: {why}", set.len() + offset);
        assert_contains(&node.fail_to_restart(), &error);
        assert_eq!(fs::read(&path).unwrap(), bytes);
    }
    fs::remove_file(&path).unwrap();
    assert_contains(&node.fail_to_restart(), &format!("cannot open '{INCREMENT}'"));
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_disk_refuses_writes_and_loses_and_doubles_none() {
    const REFUSAL: &str = "-MISCONF Errors writing to the AOF file: File too large";
    let mut node = Node::solo_with(&["--appendonly", "yes", "--workers", "1"]);
    let mut writer = node.client();
    let mut waiter = node.client();
    let element = "x".repeat(30_000);
    node.check("SET other 1", "+OK");
    waiter.send("BLPOP l 0");
    wait_until("it is blocked", || node.info("blocked_clients") == "1");
    node.limit_file_size(Some(20_000));
    writer.send_args(&["RPUSH", "l", "first", &element]);
    node.wait_for_persistence("aof_last_write_status", "err");
    node.check("SET refused 1", REFUSAL);
    node.check("GET other", r#""1""#);
    // A read waits for the write that it shows, but not for long.
    let asked = std::time::Instant::now();
    node.check("LLEN l", ":1");
    assert!(asked.elapsed().as_secs() >= 1);
    assert_no_reply(&writer);
    assert_no_reply(&waiter);

    node.limit_file_size(None);
    writer.expect(":2");
    waiter.expect(r#"["l", "first"]"#);
    node.wait_for_persistence("aof_last_write_status", "ok");
    writer.check("RPUSH l last", ":2");
    node.restart_until_ok(&["--aof-load-truncated", "no"]);
    node.check("LLEN l", ":2");
}

#[test]
#[cfg(target_os = "linux")]
fn under_always_no_reply_shows_what_is_not_on_disk() {
    let node = Node::solo_with(ALWAYS);
    node.check("SET other 1", "+OK");
    node.limit_file_size(Some(20_000));
    let mut writer = node.client();
    let mut reader = node.client();
    writer.send_args(&["SET", "k", &"x".repeat(30_000)]);
    node.wait_for_persistence("aof_last_write_status", "err");
    reader.send("STRLEN k");
    wait_until("the read has run", || node.run("CLIENT LIST").text().contains("cmd=strlen"));
    node.check("GET other", r#""1""#);
    assert_no_reply(&writer);
    assert_no_reply(&reader);
    node.limit_file_size(None);
    writer.expect("+OK");
    reader.expect(":30000");
}
