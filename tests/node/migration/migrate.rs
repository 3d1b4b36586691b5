//! Redirections while a slot moves, and MIGRATE.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};

use crate::clients::blocking::blocked;
use crate::support::moves::{SLOT, open};
use crate::support::{Client, Cluster, Node, Ports, assert_contains, wait_until};

fn moving_cluster() -> Cluster {
    let cluster = Cluster::start(2);
    cluster[0].check("MSET {b}here 1 {b}moved 2", "+OK");
    open(&cluster[0], &cluster[1]);
    cluster[0].check(&format!("MIGRATE 127.0.0.1 {} {{b}}moved 0 60000", cluster[1].port()), "+OK");
    cluster
}

#[test]
fn the_source_serves_what_it_still_has() {
    let cluster = moving_cluster();
    let mut source = cluster[0].client();
    let ask = format!("-ASK {SLOT} {}", cluster[1].address());
    source.check("GET {b}here", r#""1""#);
    source.check("GET {b}moved", &ask);
    source.check("MSET {b}new 1 {b}moved 1", &ask);
    source
        .check("MGET {b}here {b}moved", "-TRYAGAIN Multiple keys request during rehashing of slot");
    source.check("MGET {b}here a", "-CROSSSLOT Keys in request don't hash to the same slot");
    source.check("MULTI", "+OK");
    source.check("INCR {b}here", "+QUEUED");
    cluster[0].check(&format!("MIGRATE 127.0.0.1 {} {{b}}here 0 60000", cluster[1].port()), "+OK");
    source.check("EXEC", &ask);
}

#[test]
fn the_target_serves_only_who_is_asking() {
    let cluster = moving_cluster();
    let mut target = cluster[1].client();
    let moved = format!("-MOVED {SLOT} {}", cluster[0].address());
    target.check("GET {b}moved", &moved);
    target.check("ASKING", "+OK");
    target.check("GET {b}moved", r#""2""#);
    target.check("GET {b}moved", &moved);
    target.check("ASKING", "+OK");
    target
        .check("MGET {b}here {b}moved", "-TRYAGAIN Multiple keys request during rehashing of slot");
    target
        .send_raw("ASKING\r\nMULTI\r\nINCR {b}moved\r\nINCR {b}moved\r\nEXEC\r\nGET {b}moved\r\n");
    for reply in ["+OK", "+OK", "+QUEUED", "+QUEUED", "[:3, :4]", &moved] {
        target.expect(reply);
    }
}

#[test]
fn neither_a_script_nor_a_transaction_leaves_its_caller_asking() {
    let cluster = moving_cluster();
    let mut target = cluster[1].client();
    let moved = format!("-MOVED {SLOT} {}", cluster[0].address());
    let script = "redis.call('asking') return redis.call('get', '{b}moved')";
    assert_contains(
        &target.call(&["EVAL", script, "0"]).to_string(),
        "a key that is being migrated",
    );
    target.check("GET {b}moved", &moved);
    target.send_raw("MULTI\r\nASKING\r\nEXEC\r\nGET {b}moved\r\n");
    for reply in ["+OK", "+QUEUED", "[+OK]", &moved] {
        target.expect(reply);
    }
}

#[test]
fn a_cluster_with_a_gap_is_down() {
    let node = Node::solo();
    node.check("CLUSTER DELSLOTS 15495", "+OK");
    node.check("GET a", "-CLUSTERDOWN Hash slot not served");
    node.check("GET b", "-CLUSTERDOWN The cluster is down");
    node.check("CONFIG SET cluster-allow-reads-when-down yes", "+OK");
    node.check("GET b", "nil");
    node.check("SET b 1", "-CLUSTERDOWN The cluster is down and only accepts read commands");
    node.check("CONFIG SET cluster-require-full-coverage no", "+OK");
    node.wait_until_ok();
    node.check("SET b 1", "+OK");
}

#[test]
fn migrate_copies_replaces_and_keeps_deadlines_over_one_connection() {
    let source = Node::solo();
    let target = Node::solo();
    let migrate =
        |rest: &str| source.run(&format!("MIGRATE 127.0.0.1 {} {rest}", target.port())).to_string();
    source.check("MSET {k}a 1 {k}b 2", "+OK");
    source.check("EXPIRE {k}a 5000", ":1");
    source.check("SETRANGE {k}big 3000000 x", ":3000001");
    assert_eq!(migrate("{k}none 0 60000"), "+NOKEY");
    assert_eq!(migrate("{k}a 0 60000 COPY"), "+OK");
    let busy = "-ERR Target instance replied with error: BUSYKEY Target key name already exists.";
    assert_eq!(migrate(r#""" 0 60000 KEYS {k}a {k}b {k}none {k}big"#), busy);
    source.check("KEYS *", r#"["{k}a"]"#);
    assert_eq!(source.run("INFO").field("migrate_cached_sockets"), "1");
    target.run("CLIENT KILL TYPE normal");
    assert_eq!(migrate("{k}a 0 60000 REPLACE"), "+OK");
    source.check("DBSIZE", ":0");
    target.check("MGET {k}a {k}b", r#"["1", "2"]"#);
    target.check("STRLEN {k}big", ":3000001");
    assert!((4000..=5000).contains(&target.run("TTL {k}a").integer()));
}

#[test]
fn migrate_works_inside_a_transaction() {
    let source = Node::solo();
    let target = Node::solo();
    let mut client = source.client();
    let migrate = format!("MIGRATE 127.0.0.1 {} k 0 60000 AUTH2 default any", target.port());
    client.send_raw(format!("MULTI\r\nSET k v\r\n{migrate}\r\nGET k\r\nEXEC\r\n"));
    for reply in ["+OK", "+QUEUED", "+QUEUED", "+QUEUED", "[+OK, +OK, nil]"] {
        client.expect(reply);
    }
    target.check("GET k", r#""v""#);
}

#[test]
fn a_failed_migrate_leaves_the_keys_on_the_source() {
    let source = Node::solo();
    let slotless = Node::start();
    let closed = Ports::reserve(1);
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    source.check("SET k v", "+OK");
    let refused = "ERR Target instance replied with error:";
    for (port, rest, error) in [
        (closed.first, "0 60000", "IOERR error or timeout connecting to the client".to_string()),
        (
            silent.local_addr().unwrap().port(),
            "0 50",
            "IOERR error or timeout reading to target instance".into(),
        ),
        (slotless.port(), "0 60000", format!("{refused} CLUSTERDOWN Hash slot not served")),
        (slotless.port(), "16 60000", format!("{refused} ERR DB index is out of range")),
        (
            slotless.port(),
            "0 60000 AUTH2 x y",
            format!("{refused} WRONGPASS invalid username-password pair or user is disabled."),
        ),
    ] {
        source.check(&format!("MIGRATE 127.0.0.1 {port} k {rest}"), &format!("-{error}"));
        source.check("GET k", r#""v""#);
    }
}

/// Reads up to the line `word`.
fn read_past(link: &mut BufReader<TcpStream>, word: &str) {
    let found = link.split(b'\n').any(|line| line.unwrap() == format!("{word}\r").as_bytes());
    assert!(found, "the source never sent {word}");
}

/// Migrates `{k}flying` to a target that has yet to answer for it.
fn start_migrate(mover: &mut Client) -> BufReader<TcpStream> {
    let target = TcpListener::bind("127.0.0.1:0").unwrap();
    mover.send(&format!(
        "MIGRATE 127.0.0.1 {} {{k}}flying 0 60000",
        target.local_addr().unwrap().port()
    ));
    let mut link = BufReader::new(target.accept().unwrap().0);
    read_past(&mut link, "SELECT");
    link.get_mut().write_all(b"+OK\r\n").unwrap();
    read_past(&mut link, "{k}flying");
    link
}

#[test]
fn only_commands_on_the_keys_in_flight_wait() {
    let source = Node::solo_with(&["--workers", "1"]);
    let mut mover = source.client();
    let mut waiter = source.client();
    let mut neighbour = source.client();
    mover.check("MSET {k}flying 10 {k}staying 20", "+OK");
    let mut link = start_migrate(&mut mover);

    waiter.send_raw("PING\r\nINCR {k}flying\r\n");
    waiter.expect("+PONG");
    neighbour.check("INCR {k}staying", ":21");
    link.get_mut().write_all(b"+OK\r\n").unwrap();
    mover.expect("+OK");
    // Had it not waited, it would have made 11, and that write would be lost.
    waiter.expect(":1");
}

#[test]
fn a_script_waits_for_a_slot_with_keys_in_flight() {
    let source = Node::solo_with(&["--workers", "1"]);
    let [mut mover, mut declaring, mut straying] = [(); 3].map(|()| source.client());
    mover.check("SET {k}flying 10", "+OK");
    let mut link = start_migrate(&mut mover);

    declaring
        .send_raw("PING\r\nEVAL \"return redis.call('incr', '{k}flying') < 3\" 1 {k}other\r\n");
    declaring.expect("+PONG");
    let script =
        "redis.log(redis.LOG_WARNING, 'has begun') return redis.call('incr', '{k}flying') < 3";
    straying.send_args(&["EVAL", script, "1", "elsewhere"]);
    wait_until("the script runs", || source.log().contains("has begun"));
    link.get_mut().write_all(b"+OK\r\n").unwrap();
    mover.expect("+OK");
    declaring.expect(":1");
    straying.expect(":1");
    source.check("GET {k}flying", r#""2""#);
}

#[test]
fn a_script_reaches_only_the_keys_that_its_node_serves() {
    let cluster = moving_cluster();
    let get = |client: &mut Client, declared: &str, key: &str| {
        let script = "return redis.pcall('get', ARGV[1])";
        client.call(&["EVAL", script, "1", declared, key]).to_string()
    };
    let non_local = "-ERR Script attempted to access a non local key in a cluster node";
    let source = &mut cluster[0].client();
    let target = &mut cluster[1].client();
    assert_eq!(get(source, "{b}here", "{b}here"), r#""1""#);
    let undone = "-TRYAGAIN Script attempted to access a key that is being migrated";
    assert_eq!(get(source, "{b}here", "{b}moved"), undone);
    assert_eq!(get(source, "{b}here", "a"), non_local);
    assert_eq!(get(source, "{b}moved", "{b}here"), format!("-ASK {SLOT} {}", cluster[1].address()));
    assert_eq!(get(target, "a", "{b}moved"), undone);
    target.check("ASKING", "+OK");
    assert_eq!(get(target, "{b}moved", "{b}moved"), r#""2""#);
    // A redirection comes before NOSCRIPT.
    source.check("EVALSHA unknown 1 a", &format!("-MOVED 15495 {}", cluster[1].address()));
}

#[test]
fn a_key_with_the_latest_possible_deadline_can_move() {
    let source = Node::solo();
    let target = Node::solo();
    source.check("SETRANGE k 3000000 x", ":3000001");
    source.check("PEXPIREAT k 9223372036854775807", ":1");
    let payload = source.run("DUMP k");
    let restored = target.client().call(&[
        b"RESTORE",
        b"j".as_slice(),
        b"9223372036854775807",
        payload.bytes(),
    ]);
    assert_eq!(restored.to_string(), "+OK");
    source.check(&format!("MIGRATE 127.0.0.1 {} k 0 60000", target.port()), "+OK");
    assert!(target.run("PEXPIRETIME k").integer() > 9_000_000_000_000_000_000);
}

#[test]
fn a_waiter_held_up_by_a_key_in_flight_is_served_afterwards_unless_it_has_left() {
    for leaves in [false, true] {
        let source = Node::solo();
        let target = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut mover = source.client();
        let mut waiter = source.client();
        let blocked_are =
            |count: &str| source.run("INFO clients").field("blocked_clients") == count;
        mover.check("RPUSH {k}to old", ":1");
        waiter.send("BLMOVE {k}from {k}to LEFT LEFT 0");
        wait_until("it has blocked", || blocked_are("1"));
        mover.send(&format!(
            "MIGRATE 127.0.0.1 {} {{k}}to 0 60000",
            target.local_addr().unwrap().port()
        ));
        let mut link = target.accept().unwrap().0;
        source.check("RPUSH {k}from new", ":1");
        if leaves {
            drop(waiter);
            wait_until("its leaving is noticed", || blocked_are("0"));
        }
        link.write_all(b"-ERR no\r\n").unwrap();
        mover.expect("-ERR Target instance replied with error: ERR no");
        wait_until("nobody waits", || blocked_are("0"));
        source.check("LLEN {k}to", if leaves { ":1" } else { ":2" });
    }
}

#[test]
fn a_waiter_that_is_held_up_keeps_its_place() {
    for leaves in [false, true] {
        let source = Node::solo_with(&["--workers", "1"]);
        let [mut mover, mut newcomer] = [(); 2].map(|()| source.client());
        mover.check("RPUSH {k}flying old", ":1");
        newcomer.check("PING", "+PONG");
        let mut first = blocked(&source, "BLMOVE {k}jobs {k}flying LEFT LEFT 0");
        let mut second = blocked(&source, "BLPOP {k}jobs 0");
        let mut link = start_migrate(&mut mover);
        source.check("RPUSH {k}jobs 1 2 3", ":3");
        newcomer.send("BLPOP {k}jobs 0");
        source.check("LLEN {k}jobs", ":3");
        if leaves {
            drop(first);
        } else {
            link.get_mut().write_all(b"-ERR no\r\n").unwrap();
            first.expect(r#""1""#);
        }
        let next = if leaves { 1 } else { 2 };
        second.expect(&format!(r#"["{{k}}jobs", "{next}"]"#));
        newcomer.expect(&format!(r#"["{{k}}jobs", "{}"]"#, next + 1));
    }
}
