//! Huge values that travel in pieces: streams as commands, and MIGRATE's payloads.

use std::io::{BufReader, Write};
use std::net::TcpListener;

use crate::support::streams::write_random_streams;
use crate::support::writes::Contents;
use crate::support::{Client, Cluster, Node, Reply, assert_contains, moves, wait_until};

/// Returns XINFO STREAM FULL and the expiry time, without the layout of the radix tree.
fn describe_stream(client: &mut Client, key: &str) -> Vec<String> {
    let info = client.run(&format!("XINFO STREAM {key} FULL COUNT 0"));
    let fields = info.items().chunks(2).filter(|it| !it[0].text().starts_with("radix-tree"));
    let mut lines: Vec<_> = fields.map(|it| format!("{} {}", it[0], it[1])).collect();
    lines.push(client.call(&["PEXPIRETIME", key]).to_string());
    lines
}

#[test]
fn random_streams_arrive_in_pieces_with_all_their_past() {
    let cluster = Cluster::start(2);
    let source = &mut cluster[0].client();
    let target = &mut cluster[1].client();
    let keys = write_random_streams(source, 24);
    let before: Vec<_> = keys.iter().map(|key| describe_stream(source, key)).collect();
    source.check(
        &format!("CLUSTER MIGRATESLOTS SLOTSRANGE 3300 3300 NODE {}", cluster[1].id()),
        "+OK",
    );
    wait_until("the slot has moved", || {
        let newest = &source.run("CLUSTER GETSLOTMIGRATIONS")[0];
        assert_ne!(newest.get("state").text(), "failed", "{newest}");
        target.run("EXISTS {b}stream0") == Reply::Integer(1)
    });
    for (key, before) in keys.iter().zip(before) {
        assert!(describe_stream(target, key) == before, "{key}");
    }
    assert_eq!((calls(&cluster[1], "restore"), calls(&cluster[1], "xsetid") >= 24), (0, true));
}

#[test]
fn hashes_arrive_with_the_deadlines_of_their_fields() {
    let cluster = Cluster::start(2);
    let script = "for i = 1, 9000 do
        local key = i <= 9 and '{b}small' or '{b}large'
        redis.call('hset', key, i, i)
        if i % 3 > 0 then redis.call('hexpireat', key, 4102444800 + i % 500, 'fields', 1, i) end
    end";
    cluster[0].client().call(&["EVAL", script, "1", "{b}"]);
    cluster[0].check("EXPIRE {b}small 5000", ":1");
    let before = Contents::of(&cluster[0]);
    moves::begin(&cluster[0], &cluster[1]);
    assert_eq!(moves::wait_for_end(&cluster[0]), "success");
    Contents::of(&cluster[1]).assert_equals(&before, "the move");
    assert!(cluster[1].info("db0").ends_with(",subexpiry=2"));
}

fn calls(node: &Node, command: &str) -> u64 {
    let stats = node.run("INFO commandstats").text();
    let start = format!("cmdstat_{command}:calls=");
    stats.split_once(&start).map_or(0, |(_, rest)| rest.split(',').next().unwrap().parse().unwrap())
}

#[test]
fn migrate_streams_huge_values_to_a_node_its_replica_and_its_file() {
    let source = Node::solo();
    let mut target = Node::solo_with(&["--appendonly", "yes"]);
    let replica = Node::start();
    replica.replicate(&target);
    let script = "for i = 1, 1200 do
        local text = string.rep('x', 1000) .. i
        redis.call('hset', '{k}h', i, text)  redis.call('rpush', '{k}l', text)
        redis.call('sadd', '{k}s', text)     redis.call('zadd', '{k}z', i / 3, text)
        redis.call('xadd', '{k}x', i, 'f', text)
    end";
    source.client().call(&["EVAL", script, "1", "{k}"]);
    source.check("SETRANGE {k}t 6000000 x", ":6000001");
    source.check("MSET {k}a 1 {k}b 2", "+OK");
    source.check("EXPIRE {k}h 5000", ":1");
    source.check("HEXPIRE {k}h 4000 FIELDS 2 7 700", "[:1, :1]");
    let keys = "{k}a {k}h {k}l {k}b {k}s {k}z {k}x {k}t";
    let digests = |node: &Node| node.readonly_client().run(&format!("DEBUG DIGEST-VALUE {keys}"));
    let before = digests(&source);
    let port = target.port();
    let migrate = |rest: &str| source.run(&format!("MIGRATE 127.0.0.1 {port} {rest}")).to_string();

    assert_eq!(migrate("{k}l 0 60000 COPY"), "+OK");
    let busy = "-ERR Target instance replied with error: BUSYKEY Target key name already exists.";
    assert_eq!(migrate(&format!("'' 0 60000 KEYS {keys}")), busy);
    source.check("KEYS *", r#"["{k}l"]"#);
    target.check("RPUSH {k}l other", ":1201");
    assert_eq!(migrate("{k}l 0 60000 REPLACE"), "+OK");
    source.check("DBSIZE", ":0");
    assert_eq!((calls(&target, "slotmove|store"), calls(&target, "restore-asking")), (7, 2));

    replica.catch_up_with(&target);
    assert_eq!((digests(&target), digests(&replica)), (before.clone(), before.clone()));
    target.client().send("SHUTDOWN NOSAVE NOW");
    drop(replica);
    target.process.succeed();
    target.restart_until_ok(&[]);
    assert_eq!(digests(&target), before);
    assert!((4000..=5000).contains(&target.run("TTL {k}h").integer()));
}

#[test]
fn a_huge_value_enters_only_a_slot_that_is_served_or_importing() {
    let cluster = Cluster::start(2);
    let source = &cluster[0];
    let target = &cluster[1];
    source.check("SETRANGE b 2000000 x", ":2000001");
    let migrate = format!("MIGRATE 127.0.0.1 {} b 0 60000", target.port());
    assert_contains(&source.run(&migrate).to_string(), "replied with error: MOVED 3300");
    target.check(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", source.id()), "+OK");
    source.check(&migrate, "+OK");
    target.check("CLUSTER GETKEYSINSLOT 3300 9", r#"["b"]"#);
    assert_eq!(calls(target, "slotmove|store"), 1);
}

#[test]
fn a_value_in_pieces_is_stored_whole_or_not_at_all() {
    let node = Node::solo();
    let mut client = node.client();
    client.check("RPUSH list a b c", ":3");
    let payload = client.run("DUMP list").bytes().to_vec();
    let send = |client: &mut Client, payload: &[u8]| {
        client.check("SLOTMOVE BEGIN 1 k", "+OK");
        for piece in payload.chunks(7).chain([&[][..]]) {
            client.call(&[b"SLOTMOVE", &b"PIECE"[..], piece]);
        }
        node.check("EXISTS k", ":0");
    };
    let mut changed = payload.clone();
    let longer = [&payload[..], b"x"].concat();
    *changed.last_mut().unwrap() ^= 1;
    for damaged in [&payload[..9], &payload[..payload.len() - 1], &changed, &longer, b"\x07", b""] {
        send(&mut client, damaged);
        assert_contains(&client.run("SLOTMOVE STORE k 0").to_string(), "-ERR ");
    }
    send(&mut node.client(), &payload);
    let not_begun = "-ERR no such value is arriving: send SLOTMOVE BEGIN first";
    client.check("SLOTMOVE STORE k 0", not_begun);
    client.check("SLOTMOVE PIECE x", not_begun);
    client.check("SLOTMOVE BEGIN 2 k", "-ERR only version 1 is known here");

    send(&mut client, &payload);
    node.check("SET k first", "+OK");
    client.check("SLOTMOVE STORE k 0", "-BUSYKEY Target key name already exists.");
    node.check("DEL k", ":1");
    // The feed gets its first reader halfway, and the write has to wait for a pause.
    send(&mut client, &payload);
    let replica = Node::start();
    replica.replicate(&node);
    node.check("CLIENT PAUSE 50 WRITE", "+OK");
    client.check("SLOTMOVE STORE k 0", "+OK");
    replica.catch_up_with(&node);
    replica.readonly_client().check("LRANGE k 0 -1", r#"["a", "b", "c"]"#);
}

#[test]
fn another_server_gets_restore_and_a_failure_halfway_leaves_the_key() {
    let source = Node::solo();
    source.check("SETRANGE k 2000000 x", ":2000001");
    let exchange = |steps: &[(&str, &str)]| {
        let target = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut mover = source.client();
        mover.send(&format!("MIGRATE 127.0.0.1 {} k 0 60000", target.local_addr().unwrap().port()));
        let mut link = BufReader::new(target.accept().unwrap().0);
        for (name, answer) in [("SELECT", "+OK")].iter().chain(steps) {
            assert_eq!(Reply::read(&mut link, &mut Vec::new()).unwrap()[0].text(), *name);
            link.get_mut().write_all(format!("{answer}\r\n").as_bytes()).unwrap();
        }
        drop(link);
        mover.receive().to_string()
    };
    assert_contains(&exchange(&[("SLOTMOVE", "+OK"); 3]), "-IOERR");
    source.check("STRLEN k", ":2000001");
    assert_eq!(exchange(&[("SLOTMOVE", "-ERR unknown command"), ("RESTORE-ASKING", "+OK")]), "+OK");
    source.check("EXISTS k", ":0");
}

#[test]
fn eight_values_arrive_in_pieces_at_once_and_further_ones_arrive_whole() {
    let source = Node::solo();
    let target = Node::solo();
    let mut senders: Vec<_> = (0..9).map(|_| target.client()).collect();
    for sender in &mut senders[..8] {
        sender.check("SLOTMOVE BEGIN 1 other", "+OK");
    }
    senders[8]
        .check("SLOTMOVE BEGIN 1 other", "-ERR at most 8 values can arrive in pieces at once");
    source.check("SETRANGE k 2000000 x", ":2000001");
    source.check(&format!("MIGRATE 127.0.0.1 {} k 0 60000", target.port()), "+OK");
    target.check("STRLEN k", ":2000001");

    senders.remove(0);
    wait_until("there is room again", || target.run("SLOTMOVE BEGIN 1 other").to_string() == "+OK");
}
