//! Client-side caching: CLIENT TRACKING, and what invalidates a key.

use std::collections::HashMap;

use crate::support::{Client, Cluster, Node, Reply, assert_contains, moves, wait_until};

const ALL: &str = r#">["invalidate", nil]"#;

#[track_caller]
fn tracker(node: &Node, options: &str) -> Client {
    let mut client = node.client().resp3();
    client.check(&format!("CLIENT TRACKING ON {options}"), "+OK");
    client
}

fn invalidation(keys: &[&str]) -> String {
    format!(r#">["invalidate", {keys:?}]"#)
}

/// Checks that just these messages, of one key each, come before the reply to a new request.
#[track_caller]
fn expect_invalidations(client: &mut Client, keys: &[&str]) {
    client.send("PING");
    for key in keys {
        client.expect(&invalidation(&[key]));
    }
    client.expect("+PONG");
}

#[test]
fn a_read_key_is_invalidated_once_by_any_change() {
    let node = Node::solo();
    let mut client = tracker(&node, "");
    let changes =
        ["SET k 1", "APPEND k 2", "EXPIRE k 999", "PERSIST k", "RENAME k {k}2", "LPUSH k a"];
    for change in changes.into_iter().chain(["LPOP k", "COPY {k}2 k", "GETDEL k"]) {
        client.run("TYPE k");
        node.run("SET unread 1");
        expect_invalidations(&mut client, &[]);
        node.run(change);
        expect_invalidations(&mut client, &["k"]);
    }
    node.check("SET k 1", "+OK");
    client.check("INCR k", ":2");
    node.check("SET k 1", "+OK");
    expect_invalidations(&mut client, &[]);

    client.check("GET k", r#""1""#);
    node.check("SETNX k 2", ":0");
    expect_invalidations(&mut client, &[]);
    node.check("SET k 1 PX 999999", "+OK");
    client.expect(&invalidation(&["k"]));
}

#[test]
fn expiry_and_flushes_invalidate_even_with_noloop() {
    let node = Node::solo();
    let mut client = tracker(&node, "NOLOOP");
    client.check("GET k", "nil");
    client.check("SET k 1", "+OK");
    expect_invalidations(&mut client, &[]);
    client.check("EVAL \"redis.call('set', 'k', 2, 'px', 20) redis.call('get', 'k')\" 1 k", "nil");
    client.expect(&invalidation(&["k"]));

    client.check("GET k", "nil");
    assert_eq!(node.info("tracking_total_keys"), "1");
    client.check("FLUSHALL", "+OK");
    client.expect(ALL);
    assert_eq!(node.info("tracking_total_items"), "0");
}

#[test]
fn transactions_and_scripts_track_what_they_read_and_keep_pushes_out_of_their_replies() {
    let node = Node::solo();
    let mut client = tracker(&node, "OPTIN");
    client.check("GET {t}a", "nil");
    client.check("CLIENT CACHING YES", "+OK");
    client.check("MULTI", "+OK");
    for command in ["GET {t}b", "SET {t}b 1", "EVAL \"return redis.call('get', '{t}c')\" 1 {t}d"] {
        client.check(command, "+QUEUED");
    }
    client.check("EXEC", "[nil, +OK, nil]");
    client.expect(&invalidation(&["{t}b"]));
    client.check("GET {t}e", "nil");
    node.check("MSET {t}a 1 {t}b 1 {t}c 1 {t}d 1 {t}e 1", "+OK");
    expect_invalidations(&mut client, &["{t}c"]);

    let mut client = tracker(&node, "OPTOUT");
    client.check("CLIENT CACHING NO", "+OK");
    client.check("GET {t}a", r#""1""#);
    client.check("GET {t}b", r#""1""#);
    node.check("DEL {t}a {t}b", ":2");
    expect_invalidations(&mut client, &["{t}b"]);
}

#[test]
fn broadcast_names_a_commands_keys_together_by_prefix() {
    let node = Node::solo();
    let mut client = tracker(&node, "BCAST PREFIX a PREFIX b NOLOOP");
    client.check("SET a1 own", "+OK");
    node.check("MSET a1{t} 1 c{t} 1 b{t} 1 a2{t} 1 a1{t} 2", "+OK");
    client.expect(&invalidation(&["a1{t}", "a2{t}"]));
    client.expect(&invalidation(&["b{t}"]));
    assert_contains(&client.run("CLIENT TRACKING ON BCAST PREFIX ab").to_string(), "an existing");
    assert_contains(&client.run("CLIENT TRACKING ON").to_string(), "can't switch BCAST");
    assert_contains(&client.run("CLIENT INFO").text(), " flags=tB ");
    client.check(
        "CLIENT TRACKINGINFO",
        r#"{"flags": ~["on", "bcast", "noloop"], "redirect": :0, "prefixes": ["a", "b"]}"#,
    );
    assert_eq!(node.info("tracking_total_prefixes"), "2");

    client.check("RESET", "+RESET");
    client.check("CLIENT GETREDIR", ":-1");
    assert_eq!([node.info("tracking_total_prefixes"), node.info("tracking_clients")], ["0", "0"]);
}

#[test]
fn invalidations_go_to_the_redirect_until_it_is_gone() {
    let node = Node::solo();
    let mut subscriber = node.client();
    let mut plain = node.client().resp3();
    let id = subscriber.run("CLIENT ID").integer();
    subscriber.run("SUBSCRIBE __redis__:invalidate");
    let mut client = tracker(&node, &format!("REDIRECT {id}"));
    client.check("GET k", "nil");
    node.check("SET k 1", "+OK");
    subscriber.expect(r#"["message", "__redis__:invalidate", ["k"]]"#);
    node.check("FLUSHALL", "+OK");
    subscriber.expect(r#"["message", "__redis__:invalidate", nil]"#);

    client.check("GET k", "nil");
    subscriber.check("QUIT", "+OK");
    node.check("SET k 1", "+OK");
    client.expect(&format!(r#">["tracking-redir-broken", :{id}]"#));
    let line = client.run("CLIENT INFO").text();
    for part in [" flags=tR ", &format!(" redir={id} ")] {
        assert_contains(&line, part);
    }

    client
        .check(&format!("CLIENT TRACKING ON REDIRECT {}", plain.run("CLIENT ID").integer()), "+OK");
    client.check("GET k", r#""1""#);
    node.check("DEL k", ":1");
    plain.expect(&invalidation(&["k"]));

    // RESP2 could not tell a push from a reply.
    let mut old = node.client();
    old.check("CLIENT TRACKING ON", "+OK");
    old.check("GET k", "nil");
    old.check("SET k 1", "+OK");
    expect_invalidations(&mut old, &[]);
}

#[test]
fn an_invalidation_follows_a_streamed_reply_and_a_served_one() {
    let node = Node::solo();
    let mut client = tracker(&node, "NOLOOP");
    node.check("SETRANGE huge 19999999 x", ":20000000");
    client.send("GET huge");
    client.socket().peek(&mut [0]).unwrap();
    node.check("DEL huge", ":1");
    assert_eq!(client.receive().bytes().len(), 20_000_000);
    client.expect(&invalidation(&["huge"]));

    let mut writer = tracker(&node, "NOLOOP");
    let wait_for_block = || wait_until("it blocks", || node.info("blocked_clients") == "1");
    client.send("XREAD BLOCK 0 STREAMS s $");
    wait_for_block();
    writer.send_raw("XADD s 1-1 a b\r\nXADD s 1-2 a b\r\n");
    writer.expect(r#""1-1""#);
    writer.expect(r#""1-2""#);
    // News of the first entry may come before the reply, but not that of the second.
    let mut three = [(); 3].map(|()| client.receive().to_string());
    assert_eq!(three[2], invalidation(&["s"]));
    three.sort();
    assert_contains(&three[2], "1-1");

    // A blocked client's move is its own doing, though it runs on the writer's thread.
    writer.check("LLEN {l}to", ":0");
    client.send("BLMOVE {l}from {l}to LEFT LEFT 0");
    wait_for_block();
    writer.check("RPUSH {l}from a", ":1");
    expect_invalidations(&mut writer, &["{l}to"]);
}

#[test]
fn the_table_keeps_to_its_limit_and_tells_of_each_key_that_it_drops() {
    let node = Node::solo_with(&["--tracking-table-max-keys", "100"]);
    let mut client = tracker(&node, "");
    let mut cache = Cache::default();
    for number in 0..150 {
        cache.read(&mut client, &format!("{number}"));
    }
    for number in 0..150 {
        cache.read(&mut client, &format!("{{one}}{number}"));
    }
    for limit in [100, 7] {
        node.check(&format!("CONFIG SET tracking-table-max-keys {limit}"), "+OK");
        wait_until("both hold that many", || {
            cache.ask(&mut client, "PING");
            cache.0.len() == limit && node.info("tracking_total_keys") == limit.to_string()
        });
    }
}

#[test]
fn clients_that_have_left_do_not_pile_up_on_a_key() {
    let node = Node::solo();
    for _ in 0..50 {
        let mut client = tracker(&node, "");
        client.check("GET k", "nil");
        client.check("QUIT", "+OK");
    }
    assert_eq!(node.info("tracking_total_items"), "1");
}

#[test]
fn a_client_that_reads_no_invalidations_is_closed_but_may_read_large_replies() {
    let node = Node::solo();
    node.check("CONFIG SET client-output-buffer-limit \"pubsub 1mb 0 0\"", "+OK");
    node.check("SETRANGE huge 4999999 x", ":5000000");
    let mut client = tracker(&node, "BCAST");
    assert_eq!(client.run("GET huge").bytes().len(), 5_000_000);
    let mut writer = node.client();
    let key = "k".repeat(30_000);
    wait_until("it is closed", || {
        for _ in 0..20 {
            writer.call(&["INCR", &key]);
        }
        node.info("tracking_clients") == "0"
    });
    assert_eq!(node.info("client_output_buffer_limit_disconnections"), "1");
}

#[test]
fn a_slot_that_moves_whole_invalidates_its_keys() {
    let cluster = Cluster::start(2);
    let source = &cluster[0];
    let target = &cluster[1];
    moves::fill(source, 10);
    let mut few = tracker(source, "");
    let mut follower = tracker(source, "BCAST PREFIX x");
    let mut arrivals = tracker(target, "BCAST");
    few.check("EXISTS {b}1 {b}missing", ":1");
    few.check("GET bar", "nil");
    moves::begin(source, target);
    let mut told = [few.receive().to_string(), few.receive().to_string()];
    told.sort();
    assert_eq!(told, [invalidation(&["{b}1"]), invalidation(&["{b}missing"])]);
    follower.expect(ALL);
    assert_eq!(moves::wait_for_end(source), "success");
    expect_invalidations(&mut few, &[]);
    expect_invalidations(&mut arrivals, &[]);

    let mut many = tracker(target, "");
    many.run("EVAL \"for i = 1, 2000 do redis.call('get', '{b}' .. i) end\" 1 {b}");
    cluster.settle();
    moves::begin(target, source);
    many.expect(ALL);
    assert_eq!(target.info("tracking_total_keys"), "0");
}

#[test]
fn a_slot_that_moves_key_by_key_invalidates_its_misses_first() {
    let cluster = Cluster::start(2);
    let source = &cluster[0];
    let target = &cluster[1];
    let slot = moves::SLOT;
    moves::fill(source, 1);
    let mut client = tracker(source, "");
    client.check("EXISTS {b}1 {b}missing", ":1");
    target.check(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", source.id()), "+OK");
    source.check(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", target.id()), "+OK");
    client.expect(&invalidation(&["{b}missing"]));
    source.check(&format!("MIGRATE 127.0.0.1 {} {{b}}1 0 60000", target.port()), "+OK");
    expect_invalidations(&mut client, &["{b}1"]);
}

#[test]
fn a_replica_invalidates_what_its_primary_changes_and_all_when_it_turns_to_another() {
    let mut cluster = Cluster::start(2);
    cluster.add_replica(Node::start(), 0);
    let mut client = tracker(&cluster[2], "NOLOOP");
    client.check("READONLY", "+OK");
    client.check("GET b", "nil");
    cluster[0].check("SET b 1", "+OK");
    client.expect(&invalidation(&["b"]));
    cluster[0].check("FLUSHALL", "+OK");
    client.expect(ALL);

    client.check("GET b", "nil");
    cluster[2].replicate(&cluster[1]);
    // The slot's leaving may or may not be noticed before the full sync.
    let first = client.receive().to_string();
    if first != ALL {
        assert_eq!(first, invalidation(&["b"]));
        client.expect(ALL);
    }
}

#[test]
fn a_cache_is_never_left_stale_by_racing_writers() {
    let node = Node::solo_with(&["--tracking-table-max-keys", "6"]);
    for options in ["", "BCAST"] {
        let mut client = tracker(&node, options);
        let mut cache = Cache::default();
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..100 {
            let mut writer = node.client();
            let writes = (0..30).map(|_| format!("INCR {}\r\n", random.u8(..8)));
            writer.send_raw(writes.collect::<String>());
            for _ in 0..10 {
                cache.read(&mut client, &random.u8(..8).to_string());
            }
            for _ in 0..30 {
                writer.receive();
            }
            cache.ask(&mut client, "PING");
            for (key, value) in &cache.0 {
                assert_eq!(writer.call(&["GET", key]), *value, "{key} with {options:?}");
            }
        }
    }
}

/// A client-side cache, such as a client library would keep.
#[derive(Default)]
struct Cache(HashMap<String, Reply>);

impl Cache {
    fn read(&mut self, client: &mut Client, key: &str) {
        let value = self.ask(client, &format!("GET {key}"));
        self.0.insert(key.into(), value);
    }

    fn ask(&mut self, client: &mut Client, command: &str) -> Reply {
        client.send(command);
        loop {
            match client.receive() {
                Reply::Push(push) => {
                    for key in push[1].items() {
                        self.0.remove(&key.text());
                    }
                }
                reply => return reply,
            }
        }
    }
}

#[test]
fn a_change_to_a_consumer_group_invalidates_its_stream() {
    let node = Node::solo();
    node.run("XADD s 1-1 f v");
    node.check("XGROUP CREATE s g 0", "+OK");
    let mut reader = tracker(&node, "");
    let mut follower = tracker(&node, "BCAST");
    let changes = ["XREADGROUP GROUP g c STREAMS s >", "XACK s g 1-1", "XSETID s 5-5"];
    for change in changes {
        reader.run("XPENDING s g");
        node.run(change);
        expect_invalidations(&mut reader, &["s"]);
        expect_invalidations(&mut follower, &["s"]);
    }
}
