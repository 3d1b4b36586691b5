use std::collections::BTreeSet;

use crate::support::{Client, InProcessNode, wait_until};

/// Sets `prefix0` and so on, with `options`.
fn fill(client: &mut Client, prefix: &str, count: usize, options: &str) {
    client.send_raw(
        (0..count)
            .map(|number| format!("SET {prefix}{number} v {options}\r\n"))
            .collect::<String>(),
    );
    for _ in 0..count {
        client.expect("+OK");
    }
}

#[test]
fn an_expired_key_is_gone_as_soon_as_it_is_asked_for() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("DEBUG SET-ACTIVE-EXPIRE 0", "+OK");
    client.check("SET k v PXAT 1", "+OK");
    client.check("KEYS *", "[]");
    client.check("GET k", "nil");
    client.check("DBSIZE", ":0");
    client.check("SET k 5 PXAT 1", "+OK");
    client.check("INCR k", ":1");
    client.check("TTL k", ":-1");
    client.check("SET k v PXAT 1", "+OK");
    client.check("RANDOMKEY", "nil");
    assert_eq!(client.run("INFO stats").field("expired_keys"), "3");
}

#[test]
fn expired_keys_go_without_being_asked_for() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    fill(&mut client, "spread", 5000, "PX 50");
    fill(&mut client, "{one}short", 5000, "PX 50");
    fill(&mut client, "{one}long", 700, "EX 5000");
    wait_until("only the lasting keys are left", || client.run("DBSIZE").integer() == 700);
    assert!(client.run("INFO keyspace").field("db0").starts_with("keys=700,expires=700,avg_ttl="));
}

#[test]
fn scan_finds_every_key_in_many_slots_or_one() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    fill(&mut client, "spread", 3000, "");
    fill(&mut client, "{one}", 3000, "");
    let mut cursor = 0;
    let mut found = Vec::new();
    loop {
        let reply = client.run(&format!("SCAN {cursor} COUNT 70 TYPE string"));
        found.extend(reply[1].items().iter().map(|key| key.text()));
        cursor = reply[0].text().parse::<u64>().unwrap();
        assert!(cursor < 1 << 53 && reply[1].items().len() < 80);
        if cursor == 0 {
            break;
        }
    }
    assert_eq!((found.len(), BTreeSet::from_iter(&found).len()), (6000, 6000));
    assert_eq!(client.run("KEYS *").items().len(), 6000);
    client.check("SCAN 0 MATCH spread299[9] COUNT 100000", r#"["0", ["spread2999"]]"#);
    client.check("SCAN 18446744073709551615", r#"["0", []]"#);
    client.check("SCAN x", "-ERR invalid cursor");
    assert!(found.contains(&client.run("RANDOMKEY").text()));
    client.check("FLUSHALL", "+OK");
    client.check("SCAN 0", r#"["0", []]"#);
    assert_eq!(client.run("INFO memory").field("used_memory_dataset"), "0");
}

#[test]
fn rename_and_copy_carry_the_deadline() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("SET {k}a v EXAT 99999999999", "+OK");
    client.check("RENAME {k}a {k}b", "+OK");
    client.check("COPY {k}b {k}c", ":1");
    client.check("APPEND {k}b w", ":2");
    client.check("RENAMENX {k}b {k}c", ":0");
    client.check("MGET {k}a {k}b {k}c", r#"[nil, "vw", "v"]"#);
    client.check("EXPIRETIME {k}c", ":99999999999");
    client.check("RENAME {k}a {k}b", "-ERR no such key");
    client.check("RENAME {k}b other", "-CROSSSLOT Keys in request don't hash to the same slot");
}

#[test]
fn restore_refuses_damage_and_changes_nothing() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("SET k old", "+OK");
    let payload = client.run("DUMP k").bytes().to_vec();
    let mut restore = |payload: &[u8], options: &[&[u8]]| {
        client.call(&[&[b"RESTORE", &b"k"[..], b"0", payload], options].concat()).to_string()
    };
    assert_eq!(restore(&payload, &[]), "-BUSYKEY Target key name already exists.");
    assert_eq!(
        restore(&payload[..payload.len() - 1], &[b"REPLACE"]),
        "-ERR DUMP payload version or checksum are wrong"
    );
    assert_eq!(restore(&payload, &[b"REPLACE", b"IDLETIME", b"5000"]), "+OK");
    assert!(client.run("OBJECT IDLETIME k").integer() >= 5000);
    client.check("CLIENT NO-TOUCH ON", "+OK");
    client.check("GET k", r#""old""#);
    assert!(client.run("OBJECT IDLETIME k").integer() >= 5000);
    client.check("TOUCH k", ":1");
    assert!(client.run("OBJECT IDLETIME k").integer() < 5000);
}

#[test]
fn debug_object_describes_a_value_without_using_it() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("DEBUG OBJECT k", "-ERR no such key");
    client.check("SET k hello", "+OK");
    let payload = client.run("DUMP k");
    client.call(&[&b"RESTORE"[..], b"old", b"0", payload.bytes(), b"IDLETIME", b"5000"]);
    for _ in 0..2 {
        let line = client.run("DEBUG OBJECT old").text();
        let start = "Value at:0x0 refcount:1 encoding:embstr serializedlength:6 lru:";
        assert!(line.starts_with(start), "{line}");
        let (_, idle) = line.split_once(" lru_seconds_idle:").unwrap();
        assert!((4999..6000).contains(&idle.parse::<u64>().unwrap()), "{line}");
    }
    client.check("SADD s 1 2 3", ":3");
    let length = client.run("DUMP s").bytes().len() - 11;
    let line = client.run("DEBUG OBJECT s").text();
    assert!(line.contains(&format!(" encoding:intset serializedlength:{length} ")), "{line}");
}
