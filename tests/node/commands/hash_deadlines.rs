//! Deadlines on the fields of a hash.

use std::time::SystemTime;

use crate::support::{Client, InProcessNode, Reply, wait_until};

/// The settings that make every hash a listpack, and then those that make it a table.
const ENCODINGS: [&[&str]; 2] = [&[], &["--hash-max-listpack-entries", "0"]];

/// Makes fields expire, and waits until they have.
#[track_caller]
fn expire(client: &mut Client, key: &str, names: &str) {
    let count = names.split(' ').count();
    let reply = client.run(&format!("HPEXPIRE {key} 1 FIELDS {count} {names}"));
    assert!(reply.items().iter().all(|it| it.integer() == 1), "{reply}");
    wait_for_the_next_millis();
}

fn wait_for_the_next_millis() {
    let start = SystemTime::now();
    wait_until("3 ms have passed", || start.elapsed().is_ok_and(|time| time.as_millis() >= 3));
}

fn sorted(reply: &Reply) -> Vec<String> {
    let mut texts: Vec<_> = reply.items().iter().map(Reply::text).collect();
    texts.sort();
    texts
}

#[test]
fn deadlines_are_set_read_and_removed() {
    for args in ENCODINGS {
        let node = InProcessNode::solo_with(args);
        let mut client = node.client();
        client.check("HEXPIRE h 100 FIELDS 2 a b", "[:-2, :-2]");
        client.check("HSET h a 1 b 2 c 3", ":3");
        client.check("HPEXPIREAT h 4102444800001 FIELDS 2 a x", "[:1, :-2]");
        client.check("HEXPIREAT h 4102444700 NX FIELDS 2 a b", "[:0, :1]");
        client.check("HEXPIRETIME h FIELDS 4 a b c x", "[:4102444801, :4102444700, :-1, :-2]");
        client.check("HEXPIREAT h 4102444750 GT FIELDS 3 a b c", "[:0, :1, :0]");
        client.check("HEXPIRE h 1000 LT FIELDS 1 c", "[:1]");
        assert!((900..=1000).contains(&client.run("HTTL h FIELDS 1 c")[0].integer()));
        assert!((900_000..=1_000_000).contains(&client.run("HPTTL h FIELDS 1 c")[0].integer()));
        client.check("HPERSIST h FIELDS 3 c c x", "[:1, :-1, :-2]");
        client.check("HEXPIRE h 0 XX FIELDS 3 b b c", "[:2, :-2, :0]");
        client.check("HEXPIREAT h 1 FIELDS 2 a c", "[:2, :2]");
        client.check("EXISTS h", ":0");
    }
}

#[test]
fn a_new_value_drops_the_deadline_and_an_increment_keeps_it() {
    for args in ENCODINGS {
        let node = InProcessNode::solo_with(args);
        let mut client = node.client();
        client.check("HSETEX h PXAT 4102444800000 FIELDS 5 a 1 b 1 c 1 d 1 e 1", ":1");
        client.check("HSET h a 2", ":0");
        client.check("HSETEX h FIELDS 1 b 2", ":1");
        client.check("HSETEX h KEEPTTL FIELDS 1 c 2", ":1");
        client.check("HINCRBY h d 1", ":2");
        client.check("HINCRBYFLOAT h e 1", r#""2""#);
        client.check("COPY h {h}copy", ":1");
        client.check("RENAME h {h}renamed", "+OK");
        for key in ["{h}copy", "{h}renamed"] {
            let expected = "[:-1, :-1, :4102444800, :4102444800, :4102444800]";
            client.check(&format!("HEXPIRETIME {key} FIELDS 5 a b c d e"), expected);
        }
        assert!(client.run("INFO keyspace").field("db0").ends_with(",subexpiry=2"));
        client.check("HPERSIST {h}copy FIELDS 3 c d e", "[:1, :1, :1]");
        client.check("SET {h}renamed 1", "+OK");
        assert!(client.run("INFO keyspace").field("db0").ends_with(",subexpiry=0"));
    }
}

#[test]
fn fields_are_read_or_set_together_with_their_deadlines() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("HSETEX h XX FIELDS 1 a 1", ":0");
    client.check("HSETEX h FXX FIELDS 1 a 1", ":0");
    client.check("HSETEX h NX FNX EXAT 4102444800 FIELDS 2 a 1 b 2", ":1");
    client.check("HSETEX h FNX FIELDS 2 a 9 c 9", ":0");
    client.check("HSETEX h NX FIELDS 1 c 9", ":0");
    client.check("HSETEX h FIELDS 2 c 3 d 4 EXAT 4102444700", ":1");
    client.check("OBJECT ENCODING h", r#""listpackex""#);
    client.check("HKEYS h", r#"["d", "c", "b", "a"]"#);
    client.check("HGETEX h PERSIST FIELDS 2 a x", r#"["1", nil]"#);
    client.check("HGETEX h EXAT 4102444900 FIELDS 1 b", r#"["2"]"#);
    client.check("HEXPIRETIME h FIELDS 2 a b", "[:-1, :4102444900]");
    client.check("HGETEX h PX 0 FIELDS 2 a a", r#"["1", nil]"#);
    client.check("HGETDEL h FIELDS 3 b x b", r#"["2", nil, nil]"#);
    client.check("HSETEX h PXAT 1 FIELDS 3 c 1 d 1 e 1", ":1");
    client.check("EXISTS h", ":0");
}

#[test]
fn a_malformed_request_changes_nothing() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("HSET h a 1", ":1");
    for (request, error) in [
        ("HEXPIRE h -1 FIELDS 1 a", "invalid expire time, must be >= 0"),
        ("HPEXPIREAT h 70368744177664 FIELDS 1 a", "invalid expire time in 'hpexpireat' command"),
        ("HEXPIRE h 1 XX GT FIELDS 1 a", "Multiple condition flags specified"),
        ("HEXPIRE h 1 FIELDS 2 a", "wrong number of arguments"),
        ("HEXPIRE h 1 FIELDS 1 a b", "unknown argument: b"),
        ("HGETDEL h FIELDS 2 a", "The `numfields` parameter must match the number of arguments"),
        ("HGETEX h FIELDS 1 a EX", "missing expire time"),
        ("HSETEX h FIELDS 9223372036854775807 a 2", "invalid number of fields"),
        ("HSETEX h FNX FXX FIELDS 1 a 2", "Only one of FXX or FNX arguments can be specified"),
    ] {
        client.check(request, &format!("-ERR {error}"));
    }
    client.check("HGETALL h", r#"["a", "1"]"#);
    client.check("HTTL h FIELDS 1 a", "[:-1]");
}

#[test]
fn no_command_sees_an_expired_field_that_has_yet_to_be_removed() {
    for args in ENCODINGS {
        let node = InProcessNode::solo_with(args);
        let mut client = node.client();
        client.check("DEBUG SET-ACTIVE-EXPIRE 0", "+OK");
        client.check("HSET h a 1 b 1 c 1 d 1 e 1 f 1 g 1 i 1 live 2", ":9");
        expire(&mut client, "h", "a b c d e f g i");
        client.check("HLEN h", ":1");
        client.check("HMGET h a live", r#"[nil, "2"]"#);
        client.check("HEXISTS h a", ":0");
        client.check("HSTRLEN h a", ":0");
        client.check("HTTL h FIELDS 1 a", "[:-2]");
        client.check("HGETALL h", r#"["live", "2"]"#);
        client.check("HSCAN h 0 COUNT 100", r#"["0", ["live", "2"]]"#);
        client.check("RPUSH {h}list ''", ":1");
        client.check("RENAME h {h}", "+OK");
        client.check("SORT {h}list BY nosort GET {h}*->a GET {h}*->live", r#"[nil, "2"]"#);
        client.check("RENAME {h} h", "+OK");
        client.check("HRANDFIELD h", r#""live""#);
        client.check("HRANDFIELD h 5", r#"["live"]"#);
        client.check("HRANDFIELD h -2", r#"["live", "live"]"#);
        assert_eq!(client.run("INFO stats").field("expired_subkeys"), "0");

        client.check("HSET h a 3", ":1");
        client.check("HSETNX h b 3", ":1");
        client.check("HINCRBY h c 3", ":3");
        client.check("HSETEX h FNX KEEPTTL FIELDS 1 d 3", ":1");
        client.check("HTTL h FIELDS 4 a b c d", "[:-1, :-1, :-1, :-1]");
        client.check("HDEL h e", ":0");
        client.check("HPERSIST h FIELDS 1 f", "[:-2]");
        client.check("HEXPIRE h 100 FIELDS 1 g", "[:-2]");
        assert_eq!(client.run("INFO stats").field("expired_subkeys"), "7");
        assert_eq!(sorted(&client.run("HKEYS h")), ["a", "b", "c", "d", "live"]);
    }
}

#[test]
fn a_hash_whose_fields_have_all_expired_does_not_exist() {
    for args in ENCODINGS {
        let node = InProcessNode::solo_with(args);
        let mut client = node.client();
        client.check("DEBUG SET-ACTIVE-EXPIRE 0", "+OK");
        for (command, reply) in [
            ("KEYS *", "[]"),
            ("RANDOMKEY", "nil"),
            ("EXISTS h", ":0"),
            ("TYPE h", "+none"),
            ("RENAME h {h}2", "-ERR no such key"),
            ("COPY h {h}2", ":0"),
            ("HSET h a 2", ":1"),
        ] {
            client.run("HSET h a 1 b 1");
            client.check("EXPIRE h 1000", ":1");
            expire(&mut client, "h", "a b");
            client.check(command, reply);
        }
        client.check("TTL h", ":-1");
    }
}

#[test]
fn background_expiry_is_no_use_of_a_key() {
    let node =
        InProcessNode::solo_with(&["--maxmemory-policy", "allkeys-lfu", "--lfu-log-factor", "0"]);
    let mut client = node.client();
    client.check("CONFIG SET lfu-decay-time 0", "+OK");
    client.check("DEBUG SET-ACTIVE-EXPIRE 0", "+OK");
    client.check("HSET h a 1 b 2", ":2");
    expire(&mut client, "h", "a");
    let frequency = client.run("OBJECT FREQ h");
    client.check("DEBUG SET-ACTIVE-EXPIRE 1", "+OK");
    wait_until("it is removed", || client.run("INFO stats").field("expired_subkeys") == "1");
    assert_eq!(client.run("OBJECT FREQ h"), frequency);
}

#[test]
fn expiry_is_announced_and_breaks_watches_and_caches() {
    let node = InProcessNode::solo_with(&["--notify-keyspace-events", "Khg"]);
    let mut events = node.client();
    events.run("SUBSCRIBE __keyspace@0__:h");
    let mut expect = |names: &str| {
        for name in names.split(' ') {
            assert_eq!(events.receive()[2].text(), name);
        }
    };
    let mut client = node.client();
    client.check("DEBUG SET-ACTIVE-EXPIRE 0", "+OK");
    client.check("HSETEX h EX 1000 FIELDS 4 a 1 b 2 c 3 d 4", ":1");
    client.check("HPERSIST h FIELDS 1 a", "[:1]");
    client.check("HEXPIRE h 0 FIELDS 1 d", "[:2]");
    expect("hset hexpire hpersist hdel");

    // A field that expired before the WATCH is no change, and one that is removed after it is.
    expire(&mut client, "h", "a");
    client.check("WATCH h", "+OK");
    expect("hexpire hexpired");
    client.check("MULTI", "+OK");
    client.check("EXEC", "[]");
    expire(&mut client, "h", "b");
    let mut cache = node.client().resp3();
    cache.check("CLIENT TRACKING ON", "+OK");
    cache.check("HLEN h", ":1");
    client.check("DEBUG SET-ACTIVE-EXPIRE 1", "+OK");
    expect("hexpire hexpired");
    assert_eq!(cache.receive()[1][0].text(), "h");

    expire(&mut client, "h", "c");
    expect("hexpire hexpired del");
    wait_until("the key is gone", || client.run("DBSIZE").integer() == 0);
    assert_eq!(client.run("INFO stats").field("expired_keys"), "0");
}

#[test]
fn a_huge_hash_is_read_and_written_while_most_of_it_has_expired() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("DEBUG SET-ACTIVE-EXPIRE 0", "+OK");
    client.check("HSET h live 1", ":1");
    // These requests are long enough for the slow path.
    let pairs: Vec<_> = (0..30_000).map(|number| format!("f{number} {number}")).collect();
    client.check(&format!("HSETEX h PX 1 FIELDS 30000 {}", pairs.join(" ")), ":1");
    wait_for_the_next_millis();
    client.check("HLEN h", ":1");
    client.check("HGETALL h", r#"["live", "1"]"#);
    client.check("HRANDFIELD h -2", r#"["live", "live"]"#);
    let request = format!("HSETEX h FXX FIELDS 4000 {}", pairs[..4000].join(" "));
    client.check(&request, ":0");
    let removed: u32 = client.run("INFO stats").field("expired_subkeys").parse().unwrap();
    assert!((4000..5000).contains(&removed), "{removed}");
    assert!(client.run("INFO keyspace").field("db0").ends_with(",subexpiry=1"));

    client.check("DEBUG SET-ACTIVE-EXPIRE 1", "+OK");
    wait_until("all are removed", || client.run("INFO stats").field("expired_subkeys") == "30000");
    assert!(client.run("INFO keyspace").field("db0").ends_with(",subexpiry=0"));
    assert!(client.run("MEMORY USAGE h").integer() < 1000);
}

#[test]
fn fields_expire_in_the_background_in_many_hashes_of_one_slot() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    let script = "for i = 1, 1500 do redis.call('HSET', '{h}' .. i, 'live', 1) \
        redis.call('HSETEX', '{h}' .. i, 'PX', i % 50 + 1, 'FIELDS', 2, 'a', 1, 'b', 2) end";
    client.call(&["EVAL", script, "1", "h"]);
    wait_until("all are removed", || client.run("INFO stats").field("expired_subkeys") == "3000");
    client.check("DBSIZE", ":1500");
}

#[test]
fn deadlines_survive_payloads_and_snapshots_of_both_families() {
    for (family, version) in [("redis", 12), ("valkey", 80)] {
        for args in ENCODINGS {
            let node = InProcessNode::solo_with(&[args, &["--rdb-format", family]].concat());
            let mut client = node.client();
            client.check("HSETEX h PXAT 4102444800007 FIELDS 2 a 1 b two", ":1");
            client.check("HSETEX h PXAT 4102444800000 FIELDS 1 c 3", ":1");
            client.check("HSET h d 4", ":1");
            let digest = client.run("DEBUG DIGEST-VALUE h").to_string();
            let payload = client.run("DUMP h").bytes().to_vec();
            assert_eq!(payload[payload.len() - 10], version);
            client.call(&[&b"RESTORE"[..], b"h", b"0", &payload, b"REPLACE"]);
            client.check("DEBUG RELOAD", "+OK");
            let deadlines = "[:4102444800007, :4102444800007, :4102444800000, :-1]";
            client.check("HPEXPIRETIME h FIELDS 4 a b c d", deadlines);
            client.check("DEBUG DIGEST-VALUE h", &digest);
            assert!(client.run("INFO keyspace").field("db0").ends_with(",subexpiry=1"));

            client.check("DEBUG SET-ACTIVE-EXPIRE 0", "+OK");
            expire(&mut client, "h", "a b c");
            client.check("DEBUG RELOAD", "+OK");
            client.check("DEBUG SET-ACTIVE-EXPIRE 1", "+OK");
            wait_until("they are removed", || client.run("INFO").field("expired_subkeys") == "3");
            let payload = client.run("DUMP h").bytes().to_vec();
            assert_eq!(payload[payload.len() - 10], 10);
        }
    }
}

#[test]
fn subkey_notifications_name_the_fields_that_changed() {
    let node = InProcessNode::solo_with(&["--notify-keyspace-events", "hSTIV"]);
    let mut events = node.client();
    events.run("PSUBSCRIBE *");
    node.check("HSET h a 1 b,b 2", ":2");
    for (channel, message) in [
        ("__subkeyspace@0__:h", "hset|1:a,3:b,b"),
        ("__subkeyevent@0__:hset", "1:h|1:a,3:b,b"),
        ("__subkeyspaceitem@0__:h\na", "hset"),
        ("__subkeyspaceitem@0__:h\nb,b", "hset"),
        ("__subkeyspaceevent@0__:hset|h", "1:a,3:b,b"),
    ] {
        let received = events.receive();
        assert_eq!([received[2].text(), received[3].text()], [channel, message]);
    }

    node.check("CONFIG SET notify-keyspace-events gKhS", "+OK");
    for (command, messages) in [
        ("HSETEX h EX 1000 FIELDS 1 c 3", "hset hset|1:c hexpire hexpire|1:c"),
        ("HPERSIST h FIELDS 3 a c x", "hpersist hpersist|1:c"),
        ("HDEL h x b,b b,b", "hdel hdel|3:b,b"),
        ("HPEXPIRE h 1 FIELDS 2 a x", "hexpire hexpire|1:a hexpired hexpired|1:a"),
        ("HPEXPIRE h 1 FIELDS 1 c", "hexpire hexpire|1:c hexpired hexpired|1:c del"),
        ("HINCRBY h n 1", "hincrby hincrby|1:n"),
        ("HGETDEL h FIELDS 1 n", "hdel hdel|1:n del"),
    ] {
        node.run(command);
        for message in messages.split(' ') {
            assert_eq!(events.receive()[3].text(), message, "{command}");
        }
    }
}

#[test]
fn each_field_of_a_large_hash_is_named_once_when_all_expire() {
    let node = InProcessNode::solo_with(&["--notify-keyspace-events", "hT"]);
    let mut events = node.client();
    events.run("SUBSCRIBE __subkeyevent@0__:hexpired");
    let pairs: Vec<_> = (1000..4000).map(|number| format!("{number} v")).collect();
    node.check(&format!("HSETEX h PX 1 FIELDS 3000 {}", pairs.join(" ")), ":1");
    let mut names = Vec::new();
    while names.len() < 3000 {
        let message = events.receive()[2].text();
        names.extend(message["1:h|".len()..].split(',').map(str::to_owned));
    }
    names.sort();
    assert!(names.into_iter().eq((1000..4000).map(|number| format!("4:{number}"))));
}

#[test]
fn fields_keep_their_deadlines_and_expire_in_other_databases() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("DEBUG SET-ACTIVE-EXPIRE 0", "+OK");
    client.check("HSETEX h EXAT 4102444800 FIELDS 2 a 1 b 2", ":1");
    expire(&mut client, "h", "b");
    client.check("COPY h h DB 2", ":1");
    client.check("MOVE h 3", ":1");
    client.check("SELECT 3", "+OK");
    client.check("HEXPIRETIME h FIELDS 2 a b", "[:4102444800, :-2]");
    client.check("DEBUG SET-ACTIVE-EXPIRE 1", "+OK");
    wait_until("both are removed", || client.run("INFO stats").field("expired_subkeys") == "2");
    for database in ["db2", "db3"] {
        assert!(client.run("INFO keyspace").field(database).ends_with(",subexpiry=1"));
    }
}

#[test]
fn deadlines_that_were_only_loaded_are_saved_again() {
    let mut node = InProcessNode::solo();
    node.check("HSETEX h EXAT 4102444800 FIELDS 1 a 1", ":1");
    for _ in 0..2 {
        node.check("SAVE", "+OK");
        node = node.restart_with(&[]);
        node.check("HEXPIRETIME h FIELDS 1 a", "[:4102444800]");
    }
}
