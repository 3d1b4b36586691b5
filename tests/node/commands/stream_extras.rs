//! Nacked entries and the records of idempotent XADDs go wherever their stream goes.

use crate::support::streams::{describe, write_random_streams_with_extras};
use crate::support::{Client, Cluster, Node, Reply, moves, wait_until};

const SEEDS: u64 = 8;

/// Describes each stream. It reads and writes a copy, to show the order of the nacked entries and
/// which XADDs are remembered.
fn describe_all(client: &mut Client, keys: &[String]) -> Vec<String> {
    let describe_one = |key: &String| {
        client.check(&format!("COPY {key} {{b}}copy REPLACE"), ":1");
        let mut text = describe(client, "{b}copy");
        let claimed = client.run("XREADGROUP GROUP g0 c CLAIM 99999999999999 STREAMS {b}copy >");
        if let Reply::Array(streams) = claimed {
            text.extend(streams[0][1].items().iter().map(|entry| entry[0].text()));
        }
        for iid in 0..5 {
            client.run(&format!("XADD {{b}}copy IDMP p1 i{iid} * f v"));
            text += &client.run("XLEN {b}copy").to_string();
        }
        text
    };
    keys.iter().map(describe_one).collect()
}

#[test]
fn they_survive_payloads_snapshots_and_each_form_of_the_append_only_file() {
    let node = Node::solo_with(&["--appendonly", "yes"]);
    let client = &mut node.client();
    let keys = write_random_streams_with_extras(client, SEEDS);
    let before = describe_all(client, &keys);
    assert!(before.iter().any(|text| text.contains(r#""nacked-count", :2"#)));

    client.check("DEBUG LOADAOF", "+OK");
    assert!(describe_all(client, &keys) == before, "the increment");
    for key in &keys {
        let payload = client.call(&["DUMP", key]);
        let restore = [b"RESTORE", key.as_bytes(), b"0", payload.bytes(), b"REPLACE"];
        assert_eq!(client.call(&restore).to_string(), "+OK");
    }
    assert!(describe_all(client, &keys) == before, "DUMP");
    let target = Node::solo();
    for key in &keys {
        client.check(&format!("MIGRATE 127.0.0.1 {} {key} 0 60000 COPY", target.port()), "+OK");
    }
    assert!(describe_all(&mut target.client(), &keys) == before, "MIGRATE");
    client.check("DEBUG RELOAD", "+OK");
    assert!(describe_all(client, &keys) == before, "a snapshot");
    client.check("CONFIG SET aof-use-rdb-preamble no", "+OK");
    node.rewrite_aof("BGREWRITEAOF");
    client.check("DEBUG LOADAOF", "+OK");
    assert!(describe_all(client, &keys) == before, "a base of commands");
}

#[test]
fn they_reach_a_replica_whatever_its_own_settings() {
    let primary = Node::solo();
    let replica = Node::start_with(&["--stream-idmp-maxsize", "1"]);
    replica.replicate(&primary);
    let client = &mut primary.client();
    let mut keys = write_random_streams_with_extras(client, SEEDS);
    keys.push("plain".into());
    for iid in ["one", "two", "one"] {
        client.run(&format!("XADD plain MAXLEN 0 IDMP p {iid} * f v"));
    }
    replica.catch_up_with(&primary);
    for key in keys {
        assert!(describe(&mut replica.readonly_client(), &key) == describe(client, &key), "{key}");
    }
}

#[test]
fn they_move_with_their_slot() {
    let cluster = Cluster::start(2);
    let source = &mut cluster[0].client();
    let target = &mut cluster[1].client();
    let keys = write_random_streams_with_extras(source, SEEDS);
    let before = describe_all(source, &keys);
    source.check(&moves::migrateslots(&cluster[1]), "+OK");
    assert_eq!(moves::wait_for_end(&cluster[0]), "success");
    wait_until("the target serves the slot", || target.run("EXISTS {b}copy") == Reply::Integer(1));
    assert!(describe_all(target, &keys) == before);
}
