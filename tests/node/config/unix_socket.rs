//! `unixsocket`.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::support::{Client, Node, assert_contains, wait_until};

fn connect(node: &Node) -> Client {
    Client::connect_unix(&node.dir().join("node.sock")).unwrap()
}

#[test]
fn a_client_of_the_socket_is_served_as_a_local_one() {
    let node = Node::solo_with(&["--unixsocket", "node.sock", "--enable-debug-command", "local"]);
    let mut monitor = node.client();
    monitor.check("MONITOR", "+OK");
    let mut client = connect(&node);
    client.check("SETRANGE k 3000000 x", ":3000001");
    assert_contains(&monitor.receive().to_string(), r#"[0 unix:node.sock] "SETRANGE""#);
    assert_eq!(client.run("GET k").text().len(), 3_000_001);
    client.check("DEBUG SLEEP 0", "+OK");
    let info = client.run("CLIENT INFO").text();
    assert_contains(&info, " addr=node.sock:0 laddr=node.sock:0 ");
    assert_contains(&info, " flags=U ");
    assert_eq!(node.run("CLIENT LIST NOT-IP 127.0.0.1").text().matches(" flags=U ").count(), 1);

    let mut blocked = connect(&node);
    blocked.send("BLPOP list 0");
    wait_until("it blocks", || node.info("blocked_clients") == "1");
    drop(blocked);
    node.check("RPUSH list kept", ":1");
    node.check("LLEN list", ":1");

    node.check("CLIENT KILL ADDR node.sock:0", ":1");
    client.expect_closed();
    node.check("CONFIG SET maxclients 1", "+OK");
    connect(&node).expect("-ERR max number of clients reached");
}

#[test]
fn the_file_is_private_by_default_replaced_after_a_crash_and_removed_at_shutdown() {
    let mut node = Node::start_with(&["--unixsocket", "node.sock"]);
    let path = node.dir().join("node.sock");
    assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o700);

    let group = path.metadata().unwrap().gid().to_string();
    node.restart_with(&["--unixsocketperm", "770", "--unixsocketgroup", &group]);
    assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o770);
    node.check("CONFIG GET unixsocketperm", r#"["unixsocketperm", "770"]"#);
    connect(&node).send("SHUTDOWN");
    node.process.succeed();
    assert!(!path.exists());

    node.respawn(&["--unixsocketgroup", "no-such-group"]);
    assert_contains(&node.process.fail(), "cannot use unixsocketgroup 'no-such-group'");
}

#[test]
fn neither_a_file_nor_a_socket_in_use_is_replaced() {
    let first = Node::start_with(&["--unixsocket", "node.sock"]);
    let mut second = Node::start();
    second.respawn(&["--unixsocket", first.dir().join("node.sock").to_str().unwrap()]);
    assert_contains(&second.process.fail(), "another server is listening on it");
    connect(&first).check("PING", "+PONG");

    fs::write(second.dir().join("notes"), "kept").unwrap();
    second.respawn(&["--unixsocket", "notes"]);
    assert_contains(&second.process.fail(), "it exists, and is not a socket");
    assert_eq!(fs::read_to_string(second.dir().join("notes")).unwrap(), "kept");
}
