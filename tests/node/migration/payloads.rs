//! Payloads are held to `maxmemory` before they are expanded.

use crate::support::moves::{begin, fill, wait_for_end};
use crate::support::{Client, Cluster, Node, assert_contains, wait_until};

const NO_ROOM: &str = "-OOM the key does not fit under 'maxmemory'";
const STRING: &[u8] = b"\0";
const FUNCTION: &[u8] = b"\xf5";

/// Returns an LZF string that expands to a little over `megabytes`.
fn compressed(megabytes: u32) -> Vec<u8> {
    let references = 4000 * megabytes;
    let lzf = [&b"\0x"[..], &b"\xe0\xff\0".repeat(references as usize)].concat();
    let len = 1 + 264 * references;
    [&b"\xc3\x80"[..], &(lzf.len() as u32).to_be_bytes(), b"\x80", &len.to_be_bytes(), &lzf]
        .concat()
}

fn payload(parts: &[&[u8]]) -> Vec<u8> {
    let mut payload = [&parts.concat()[..], &[10, 0]].concat();
    payload.extend(crc::Crc::<u64>::new(&crc::CRC_64_REDIS).checksum(&payload).to_le_bytes());
    payload
}

fn restore(client: &mut Client, key: &str, payload: &[u8]) -> String {
    client.call(&[b"RESTORE", key.as_bytes(), b"0", payload]).to_string()
}

fn used_mb(node: &Node) -> u64 {
    node.info("used_memory").parse::<u64>().unwrap() >> 20
}

#[test]
fn a_payload_that_cannot_fit_is_refused_unexpanded_and_evicts_nothing() {
    // Expanding this would fail at its first reference, and give another error.
    let mut damaged = compressed(1);
    damaged[15] = 9;
    let list = payload(&[&[1, 60], &damaged.repeat(60)]);
    let string = payload(&[STRING, &compressed(60)]);
    let functions = payload(&[FUNCTION, &compressed(60)]);
    for policy in ["noeviction", "allkeys-lru"] {
        let node = Node::solo_with(&["--maxmemory", "40mb", "--maxmemory-policy", policy]);
        let client = &mut node.client();
        fill(&node, 1000);
        assert_eq!(restore(client, "k", &string), NO_ROOM);
        assert_eq!(restore(client, "k", &list), NO_ROOM);
        assert_contains(&restore(client, "k", &payload(&[STRING, &damaged])), "invalid LZF");
        assert_contains(&restore(client, "{b}1", &string), "-BUSYKEY");

        client.check("MULTI", "+OK");
        assert_eq!(restore(client, "k", &string), "+QUEUED");
        client.check("EXEC", &format!("[{NO_ROOM}]"));
        let refusal = client.call(&[&b"FUNCTION"[..], b"RESTORE", &functions]);
        assert_eq!(refusal.to_string(), "-OOM the libraries do not fit under 'maxmemory'");

        client.check("SLOTMOVE BEGIN 1 k", "+OK");
        client.call(&[&b"SLOTMOVE"[..], b"PIECE", &string]);
        client.check("SLOTMOVE STORE k 0", NO_ROOM);
        client.check("DBSIZE", ":1000");
    }
}

#[test]
fn a_payload_that_will_not_be_stored_evicts_nothing() {
    let node = Node::solo_with(&["--maxmemory", "60mb", "--maxmemory-policy", "volatile-lru"]);
    let client = &mut node.client();
    for number in 0..50 {
        client.check(&format!("SETRANGE old{number} 999999 x"), ":1000000");
    }
    for number in 0..25 {
        client.check(&format!("EXPIRE old{number} 1000"), ":1");
    }
    assert_eq!(restore(client, "k", &payload(&[STRING, &compressed(40)])), NO_ROOM);
    let fitting = payload(&[STRING, &compressed(20)]);
    let refusal = client.call(&[&b"RESTORE"[..], b"k", b"-1", &fitting]);
    assert_eq!(refusal.to_string(), "-ERR Invalid TTL value, must be >= 0");
    let expired = client.call(&[&b"RESTORE"[..], b"k", b"1", &fitting, b"ABSTTL"]);
    assert_eq!(expired.to_string(), "+OK");
    client.check("DBSIZE", ":50");
    assert_eq!(restore(client, "k", &fitting), "+OK");
}

#[test]
fn the_copies_that_decoding_makes_of_a_huge_element_evict_nothing() {
    let node = Node::solo_with(&["--maxmemory", "60mb", "--maxmemory-policy", "allkeys-lru"]);
    let client = &mut node.client();
    for number in 0..30 {
        client.check(&format!("SETRANGE old{number} 999999 x"), ":1000000");
    }
    assert_eq!(restore(client, "k", &payload(&[b"\x04\x01\x01f", &compressed(15)])), "+OK");
    client.check("HSTRLEN k f", ":15840001");
    client.check("DBSIZE", ":31");
}

#[test]
fn a_payload_evicts_what_it_needs_and_a_replica_takes_it_whatever_its_limit() {
    let node = Node::solo_with(&["--maxmemory", "60mb", "--maxmemory-policy", "allkeys-lru"]);
    let replica = Node::start_with(&["--maxmemory", "20mb"]);
    replica.replicate(&node);
    let client = &mut node.client();
    for number in 0..40 {
        client.check(&format!("SETRANGE old{number} 999999 x"), ":1000000");
    }
    assert_eq!(restore(client, "k", &payload(&[STRING, &compressed(30)])), "+OK");
    let evicted: u32 = node.info("evicted_keys").parse().unwrap();
    assert!((10..30).contains(&evicted), "{evicted} keys were evicted");
    replica.catch_up_with(&node);
    for node in [&node, &replica] {
        node.readonly_client().check("STRLEN k", ":31680001");
        node.readonly_client().check("GETRANGE k -3 -1", r#""xxx""#);
    }
}

#[test]
fn a_value_that_is_arriving_counts_until_its_connection_ends() {
    let node = Node::solo_with(&["--maxmemory", "40mb"]);
    let string = payload(&[STRING, &compressed(25)]);
    let mut sender = node.client();
    sender.check("SLOTMOVE BEGIN 1 arriving", "+OK");
    sender.call(&[&b"SLOTMOVE"[..], b"PIECE", &string]);
    wait_until("it is counted", || used_mb(&node) >= 25);
    assert_eq!(restore(&mut node.client(), "k", &string), NO_ROOM);
    drop(sender);
    wait_until("it is released", || used_mb(&node) < 10);
    assert_eq!(restore(&mut node.client(), "k", &string), "+OK");
}

#[test]
fn a_move_fails_before_its_target_expands_what_does_not_fit() {
    let cluster = Cluster::start_with(2, &["--slot-migration-max-bandwidth", "20kb"]);
    let source = &cluster[0];
    let target = &cluster[1];
    target.check("CONFIG SET maxmemory 40mb", "+OK");
    fill(source, 20_000);
    begin(source, target);
    wait_until("keys arrive", || target.run("SLOTMOVE STATUS")[0].get("moved_bytes").integer() > 0);
    assert_eq!(restore(&mut source.client(), "b", &payload(&[STRING, &compressed(60)])), "+OK");
    source.check("CONFIG SET slot-migration-max-bandwidth 0", "+OK");
    assert_contains(&wait_for_end(source), "it has run out of room under maxmemory");
    assert!(!target.run("INFO commandstats").text().contains("cmdstat_restore"));
    source.check("STRLEN b", ":63360001");
}
