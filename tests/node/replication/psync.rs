//! PSYNC between Evenkeel nodes, and against a mock primary.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::support::{Client, Node, Reply, assert_contains, wait_until};

/// Returns a primary and its replica.
fn pair(args: &[&str]) -> (Node, Node) {
    let primary = Node::solo_with(args);
    let replica = Node::start_with(args);
    replica.replicate(&primary);
    (primary, replica)
}

/// Returns the numbers of full syncs and of partial ones.
fn syncs(primary: &Node) -> [String; 2] {
    ["sync_full", "sync_partial_ok"].map(|name| primary.info(name))
}

#[test]
fn a_replica_gets_the_old_keys_and_then_each_write() {
    for diskless in ["yes", "no"] {
        let primary = Node::solo_with(&["--repl-diskless-sync", diskless]);
        let replica = Node::start();
        let mut writer = primary.client();
        writer.check("SETRANGE old 1000000 x", ":1000001");
        replica.replicate(&primary);
        writer.check("RPUSH list a b", ":2");
        writer.call(&["SET", "large", &"y".repeat(100_000)]);
        writer.check("WAIT 1 0", ":1");

        let mut reader = replica.readonly_client();
        reader.check("STRLEN old", ":1000001");
        reader.check("STRLEN large", ":100000");
        reader.check("LRANGE list 0 -1", r#"["a", "b"]"#);
        let moved = format!("-MOVED 15495 {}", primary.address());
        reader.check("SET a 1", &moved);
        replica.check("GET a", &moved);
        reader.check("FLUSHALL", "-READONLY You can't write against a read only replica.");
        writer.check("FLUSHALL", "+OK");
        writer.check("WAIT 1 0", ":1");
        reader.check("DBSIZE", ":0");
    }
}

#[test]
fn both_sides_describe_the_link() {
    let (primary, replica) = pair(&["--repl-ping-replica-period", "3600"]);
    primary.check("SET k v", "+OK");
    let port = replica.port();
    let offset = primary.info("master_repl_offset");
    let role = format!(r#"["master", :{offset}, [["127.0.0.1", "{port}", "{offset}"]]]"#);
    wait_until("the replica has acknowledged", || primary.run("ROLE").to_string() == role);
    let port = primary.port();
    replica.check("ROLE", &format!(r#"["slave", "127.0.0.1", :{port}, "connected", :{offset}]"#));
    assert_contains(&primary.run("CLIENT LIST TYPE replica").text(), " flags=S ");
    assert_contains(&replica.run("CLIENT LIST TYPE master").text(), " flags=M ");
    assert_eq!(replica.run("HELLO").get("role").text(), "replica");
    replica.check("REPLICAOF NO ONE", "-ERR REPLICAOF not allowed in cluster mode.");
}

#[test]
fn a_replica_goes_on_from_the_backlog_while_that_reaches() {
    let (primary, mut replica) = pair(&["--repl-backlog-size", "100kb"]);
    for (bytes, expected) in [(50_000, ["1", "1"]), (500_000, ["2", "1"])] {
        replica.process.signal(Signal::STOP);
        primary.check("CLIENT KILL TYPE replica", ":1");
        wait_until("the link has ended", || primary.info("connected_slaves") == "0");
        primary.client().call(&["SET", "k", &"x".repeat(bytes)]);
        replica.process.signal(Signal::CONT);
        replica.catch_up_with(&primary);
        replica.readonly_client().check("STRLEN k", &format!(":{bytes}"));
        assert_eq!(syncs(&primary), expected);
    }
}

#[test]
fn after_a_failover_the_old_primary_and_the_other_replica_need_no_snapshot() {
    let (primary, successor) = pair(&[]);
    let sibling = Node::start();
    sibling.replicate(&primary);
    wait_until("the replicas know each other", || {
        successor.run("CLUSTER NODES").text().contains(&sibling.id())
    });
    primary.check("SET before 1", "+OK");
    sibling.catch_up_with(&primary);
    successor.check("CLUSTER FAILOVER", "+OK");
    wait_until("it takes writes", || successor.run("SET after 2").to_string() == "+OK");
    for replica in [&primary, &sibling] {
        replica.catch_up_with(&successor);
        replica.check("DBSIZE", ":2");
    }
    assert_eq!(syncs(&successor), ["0", "2"]);
}

#[test]
fn a_promoted_replica_has_the_scripts_and_functions() {
    let primary = Node::solo();
    let replica = Node::start();
    let mut client = primary.client();
    let early = client.call(&["SCRIPT", "LOAD", "#!lua flags=no-writes\nreturn 1"]).text();
    client.call(&[
        "FUNCTION",
        "LOAD",
        "#!lua name=lib\nredis.register_function('f', function() return 3 end)",
    ]);
    replica.replicate(&primary);
    client.check("EVAL 'return 2' 0", ":2");
    client.check("WAIT 1 0", ":1");
    replica.check("CLUSTER FAILOVER TAKEOVER", "+OK");
    replica.check(&format!("EVALSHA {early} 0"), ":1");
    replica.check("EVALSHA 7f923f79fe76194c868d7e1d0820de36700eb649 0", ":2");
    replica.check("FCALL f 0", ":3");

    primary.catch_up_with(&replica);
    replica.check("SCRIPT FLUSH", "+OK");
    primary.catch_up_with(&replica);
    primary.check(&format!("SCRIPT EXISTS {early}"), "[:0]");
}

#[test]
fn a_script_that_began_on_a_replica_cannot_write_after_a_promotion() {
    let (_primary, replica) = pair(&["--busy-reply-threshold", "10"]);
    let script = "repeat until redis.call('INFO', 'replication'):find('role:master') \
                  return redis.pcall('SET', KEYS[1], 'v')";
    let mut reader = replica.readonly_client();
    reader.send_args(&["EVAL", script, "1", "k"]);
    wait_until("it runs", || replica.log().contains("is still running"));
    replica.check("CLUSTER FAILOVER TAKEOVER", "+OK");
    reader.expect("-READONLY You can't write against a read only replica.");
}

#[test]
fn a_replica_hides_an_expired_key_until_its_primary_deletes_it() {
    let (primary, replica) = pair(&[]);
    primary.check("DEBUG SET-ACTIVE-EXPIRE 0", "+OK");
    primary.check("SET k v PX 1", "+OK");
    replica.catch_up_with(&primary);
    wait_until("it is hidden", || replica.readonly_client().run("GET k").to_string() == "nil");
    replica.check("DBSIZE", ":1");
    replica.check("RANDOMKEY", r#""k""#);
    primary.check("GET k", "nil");
    replica.catch_up_with(&primary);
    replica.check("DBSIZE", ":0");
}

#[test]
fn wait_ends_on_an_acknowledgement_a_timeout_or_an_unblock() {
    let (primary, mut replica) = pair(&[]);
    let mut client = primary.client();
    let id = client.run("CLIENT ID").integer();
    let is_waiting = || primary.info("blocked_clients") == "1";
    replica.process.signal(Signal::STOP);
    client.check("WAIT 1 0", ":1");
    client.check("SET k v", "+OK");
    client.check("WAIT 1 20", ":0");
    client.check("WAIT 1 -1", "-ERR timeout is negative");
    client.send("WAIT 1 0");
    wait_until("it waits", is_waiting);
    primary.check(&format!("CLIENT UNBLOCK {id} ERROR"), ":1");
    client.expect("-UNBLOCKED client unblocked via CLIENT UNBLOCK");
    client.send_raw("WAIT 1 0\r\nPING\r\n");
    wait_until("it waits", is_waiting);
    replica.process.signal(Signal::CONT);
    client.expect(":1");
    client.expect("+PONG");

    client.send("WAIT 2 0");
    wait_until("it waits", is_waiting);
    replica.check("CLUSTER FAILOVER", "+OK");
    assert_contains(&client.receive().to_string(), "-UNBLOCKED force unblock");
}

#[test]
fn writes_are_refused_while_too_few_replicas_are_in_touch() {
    let primary = Node::solo_with(&["--min-replicas-to-write", "1"]);
    let refusal = "NOREPLICAS Not enough good replicas to write.";
    primary.check("SET k v", &format!("-{refusal}"));
    primary.check("GET k", "nil");
    assert_contains(&primary.run("EVAL \"redis.call('set', 'k', 1)\" 0").to_string(), refusal);
    let mut replica = Node::start();
    replica.replicate(&primary);
    wait_until("it takes writes", || primary.run("SET k v").to_string() == "+OK");
    replica.process.signal(Signal::STOP);
    primary.check("CONFIG SET min-replicas-max-lag 1", "+OK");
    wait_until("it refuses again", || primary.run("SET k v").to_string().contains(refusal));
}

#[test]
fn a_replica_without_its_link_serves_stale_data_only_if_allowed() {
    let (mut primary, replica) = pair(&[]);
    primary.check("SET k v", "+OK");
    replica.catch_up_with(&primary);
    primary.kill();
    wait_until("the link is down", || replica.info("master_link_status") == "down");
    replica.check("DBSIZE", ":1");
    replica.check("CONFIG SET replica-serve-stale-data no", "+OK");
    let refusal =
        "-MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.";
    replica.check("DBSIZE", refusal);
    replica.readonly_client().check("GET k", refusal);
}

#[test]
fn a_replica_that_does_not_read_meets_its_output_limit() {
    let (primary, mut replica) = pair(&["--client-output-buffer-limit", "replica 2mb 0 0"]);
    replica.process.signal(Signal::STOP);
    primary.client().call(&["SET", "k", &"x".repeat(40 << 20)]);
    wait_until("it is dropped", || primary.info("connected_slaves") == "0");
    assert_eq!(primary.info("client_output_buffer_limit_disconnections"), "1");
    replica.process.signal(Signal::CONT);
    replica.catch_up_with(&primary);
    replica.readonly_client().check("STRLEN k", &format!(":{}", 40 << 20));
    assert_eq!(primary.info("sync_partial_ok"), "0");
}

/// A listener that plays a primary to a real replica, at the port that a real primary announces.
struct MockPrimary {
    listener: TcpListener,
    replica: Node,
    _primary: Node,
}

const REPLID: &str = "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa";

impl MockPrimary {
    /// Starts the mock, and returns it with the replica's link, after an empty snapshot at offset
    /// 100.
    fn start() -> (MockPrimary, TcpStream) {
        MockPrimary::start_with(&[])
    }

    /// Does the same as `start`, with more arguments for the replica.
    fn start_with(args: &[&str]) -> (MockPrimary, TcpStream) {
        let mock = MockPrimary::unsynced(args);
        let mut link = mock.accept("? -1");
        write!(link, "\n+FULLRESYNC {REPLID} 100\r\n\n$18\r\n").unwrap();
        link.write_all(&snapshot(b"")).unwrap();
        (mock, link)
    }

    fn unsynced(args: &[&str]) -> MockPrimary {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port().to_string();
        let primary = Node::solo_with(&["--cluster-announce-port", &port]);
        let replica = Node::start_with(args);
        replica.start_replicating(&primary);
        replica.wait_until_ok();
        MockPrimary { listener, replica, _primary: primary }
    }

    /// Answers up to the PSYNC, whose arguments must be `expected`.
    #[track_caller]
    fn accept(&self, expected: &str) -> TcpStream {
        let mut link = BufReader::new(self.listener.accept().unwrap().0);
        loop {
            let request = Reply::read(&mut link, &mut Vec::new()).unwrap();
            let words: Vec<_> = request.items().iter().map(Reply::text).collect();
            if words[0] == "PSYNC" {
                assert_eq!(words[1..].join(" "), expected);
                return link.into_inner();
            }
            link.get_mut().write_all(b"+OK\r\n").unwrap();
        }
    }
}

fn encode(commands: &[&str]) -> Vec<u8> {
    commands.iter().flat_map(|it| Client::encode(&it.split(' ').collect::<Vec<_>>())).collect()
}

#[test]
fn a_transaction_that_is_cut_off_is_asked_for_again() {
    let (mock, mut link) = MockPrimary::start();
    let whole = encode(&["SELECT 0", "SET a 1"]);
    let half = encode(&["MULTI", "INCR a"]);
    link.write_all(&[&whole[..], &half].concat()).unwrap();
    link.shutdown(std::net::Shutdown::Write).unwrap();
    let mut link = mock.accept(&format!("{REPLID} {}", 101 + whole.len()));
    mock.replica.readonly_client().check("GET a", r#""1""#);
    link.write_all(&[b"+CONTINUE\r\n", &half[..], &encode(&["INCR b", "EXEC"])].concat()).unwrap();
    wait_until("it is applied", || mock.replica.run("DBSIZE").integer() == 2);
    mock.replica.readonly_client().check("GET a", r#""2""#);
}

#[test]
fn a_command_that_cannot_be_applied_stops_the_sync_by_name() {
    let (mock, mut link) = MockPrimary::start();
    let good = encode(&["SET a 1"]);
    link.write_all(&[good.clone(), encode(&["JSON.SET b $ 1", "SET c 1"])].concat()).unwrap();
    BufReader::new(link).split(b'\n').take_while(Result::is_ok).for_each(drop);
    let error = "the sync has stopped: cannot apply 'JSON.SET': Evenkeel runs no modules";
    wait_until("it is logged", || mock.replica.log().contains(error));
    let error = mock.replica.info("master_link_error");
    assert_contains(&error, r#"Its key is "b" in database 0. Delete that"#);
    mock.replica.check("DBSIZE", ":1");

    // A retry brings the link up only once it has got past that place.
    let psync = format!("{REPLID} {}", 101 + good.len());
    let mut link = mock.accept(&psync);
    link.write_all(b"+CONTINUE\r\n").unwrap();
    let acknowledgement = Reply::read(&mut BufReader::new(&link), &mut Vec::new()).unwrap();
    assert_eq!(acknowledgement[1].text(), "ACK");
    assert_eq!(mock.replica.info("master_link_status"), "down");
    assert_eq!(mock.replica.info("master_link_error"), error);
    link.write_all(&encode(&["SET c 1"])).unwrap();
    wait_until("it is up", || mock.replica.info("master_link_status") == "up");
}

/// Gives a snapshot of these records, with no checksum.
fn snapshot(records: &[u8]) -> Vec<u8> {
    [b"REDIS0010", records, b"\xff\0\0\0\0\0\0\0\0"].concat()
}

/// Gives the replica one key, ends its link, and answers its next call with a full sync of `len` bytes.
fn begin_second_sync(mock: &MockPrimary, mut link: TcpStream, len: usize) -> TcpStream {
    let write = encode(&["SET old 1"]);
    link.write_all(&write).unwrap();
    link.shutdown(std::net::Shutdown::Write).unwrap();
    let mut link = mock.accept(&format!("{REPLID} {}", 101 + write.len()));
    write!(link, "+FULLRESYNC {REPLID} 500\r\n${len}\r\n").unwrap();
    link
}

#[test]
fn a_replica_keeps_its_data_and_its_files_when_it_refuses_a_snapshot() {
    for (bytes, cause) in [
        (snapshot(b"\x1c\x01k\0\0"), r#"key "k" in database 0 has an array"#),
        (snapshot(b"\xfe\x10\0\x01k\x01v"), r#"key "k" in database 16"#),
        (snapshot(b"\0\x01k\x01v\0\x01k\x01w"), "is repeated"),
        (snapshot(b"\xf5\x12#!lua name=l\n\nend\n"), "Error compiling function"),
    ] {
        let (mut mock, link) = MockPrimary::start_with(&["--appendonly", "yes"]);
        let mut link = begin_second_sync(&mock, link, bytes.len());
        link.write_all(&bytes).unwrap();
        wait_until("it has refused", || mock.replica.log().contains("the sync has stopped"));
        assert_contains(&mock.replica.info("master_link_error"), cause);
        mock.replica.readonly_client().check("GET old", r#""1""#);
        assert_eq!(fs::read(mock.replica.dir().join("dump.rdb")).unwrap(), snapshot(b""));
        mock.replica.restart_until_ok(&[]);
        mock.replica.check("DBSIZE", ":1");
    }
}

#[test]
fn a_full_sync_that_is_cut_off_is_named_as_such() {
    let (mock, link) = MockPrimary::start();
    drop(begin_second_sync(&mock, link, 100));
    wait_until("it has failed", || mock.replica.log().contains("was cut off"));
    assert_contains(&mock.replica.info("master_link_error"), "the full sync was cut off: ");
    mock.replica.check("DBSIZE", ":1");
}

/// Gives the names of the files in the node's folder, apart from `nodes.conf`.
fn data_files(node: &Node) -> Vec<String> {
    let entries = fs::read_dir(node.dir()).unwrap().map(Result::unwrap);
    let names = entries.map(|entry| entry.file_name().into_string().unwrap());
    names.filter(|name| !name.starts_with("nodes.conf")).collect()
}

#[test]
fn rdb_del_sync_files_leaves_no_data_on_disk_even_if_the_node_dies_in_a_sync() {
    let (mut mock, link) = MockPrimary::start_with(&["--rdb-del-sync-files", "yes"]);
    let mut link = begin_second_sync(&mock, link, 100);
    link.write_all(b"REDIS").unwrap();
    wait_until("it receives", || mock.replica.run("INFO").text().contains("sync_read_bytes:5"));
    mock.replica.kill();
    assert_eq!(data_files(&mock.replica), [""; 0]);

    let primary = Node::solo();
    let replica = Node::start_with(&["--rdb-del-sync-files", "yes"]);
    primary.check("SET k v", "+OK");
    replica.check("SAVE", "+OK");
    replica.replicate(&primary);
    replica.check("DBSIZE", ":1");
    assert_eq!(data_files(&replica), [""; 0]);
}

#[test]
fn the_files_of_a_sync_are_private_and_a_restart_removes_an_unfinished_one() {
    let (mut mock, link) = MockPrimary::start();
    let mut link = begin_second_sync(&mock, link, 100);
    link.write_all(b"REDIS").unwrap();
    wait_until("it receives", || data_files(&mock.replica).len() == 2);
    for name in data_files(&mock.replica) {
        let permissions = fs::metadata(mock.replica.dir().join(&name)).unwrap().permissions();
        assert_eq!(permissions.mode() & 0o777, 0o600, "{name}");
    }
    mock.replica.restart();
    assert_eq!(data_files(&mock.replica), ["dump.rdb"]);
}

#[test]
fn a_node_that_has_become_a_replica_since_the_request_sends_no_empty_snapshot() {
    let primary = Node::solo_with(&["--repl-diskless-sync-delay", "600"]);
    let node = Node::start_with(&["--repl-diskless-sync-delay", "3"]);
    node.meet(&primary);
    node.wait_until_ok();
    let mut backup = node.client();
    backup.check("REPLCONF capa eof", "+OK");
    let replicate = format!("CLUSTER REPLICATE {}", primary.id());
    let asked = std::time::Instant::now();
    backup.send("PSYNC ? -1");
    wait_until("it is enrolled", || node.info("connected_slaves") == "1");
    node.check(&replicate, "+OK");
    // On a machine that stalled, the snapshot rightly came first.
    let came_first = asked.elapsed().as_secs() >= 3;
    let mut lines = BufReader::new(backup.socket()).lines().map_while(Result::ok);
    assert!(lines.all(|line| line.is_empty()) || came_first);
}

#[test]
fn a_node_whose_sync_failed_saves_again_once_it_has_data() {
    let mock = MockPrimary::unsynced(&[]);
    let mut link = mock.accept("? -1");
    write!(link, "+FULLRESYNC {REPLID} 200\r\n$7\r\ndamaged").unwrap();
    let node = &mock.replica;
    wait_until("it has failed", || node.log().contains("the sync has stopped"));
    assert_contains(&node.run("SAVE").to_string(), "waiting for its data");
    wait_until("it is promoted", || node.run("CLUSTER FAILOVER TAKEOVER").to_string() == "+OK");
    let successor = Node::start();
    successor.replicate(node);
    successor.check("CLUSTER FAILOVER TAKEOVER", "+OK");
    node.catch_up_with(&successor);
    node.check("SAVE", "+OK");
}

#[test]
fn a_replica_calls_from_the_address_that_it_listens_on() {
    let primary = Node::solo();
    let replica = Node::start_with(&["--bind", "127.0.0.2", "127.0.0.1"]);
    replica.replicate(&primary);
    assert_contains(&primary.info("slave0"), "ip=127.0.0.2,");
}

#[test]
fn a_replica_that_has_not_synced_sends_reads_to_its_primary() {
    let primary = Node::solo();
    let replica = Node::start();
    primary.check("SET b 1", "+OK");
    primary.check("ACL SETUSER default -psync -sync", "+OK");
    replica.start_replicating(&primary);
    replica.wait_until_ok();
    replica.readonly_client().check("GET b", &format!("-MOVED 3300 {primary}"));
    primary.check("ACL SETUSER default +@all", "+OK");
    replica.catch_up_with(&primary);
    replica.readonly_client().check("GET b", r#""1""#);
}
