//! The memory that unread replies keep alive is counted, and held to a limit by default.

use crate::support::*;

const VALUE_BYTES: usize = 30 << 20;

fn set_value(node: &Node, byte: u8) {
    let reply = node.client().call(&[&b"SET"[..], b"k", &vec![byte; VALUE_BYTES]]);
    assert_eq!(reply.to_string(), "+OK");
}

/// Returns a client that has asked for the value, and does not read it.
fn stalled_reader(node: &Node) -> Client {
    let mut reader = node.client();
    reader.send("GET k");
    reader.socket().peek(&mut [0]).unwrap();
    reader
}

fn client_bytes(node: &Node) -> usize {
    node.info("mem_clients_normal").parse().unwrap()
}

#[test]
fn an_old_value_is_counted_once_however_many_clients_still_read_it() {
    let node = Node::solo();
    set_value(&node, b'a');
    let mut readers: Vec<_> = (0..10).map(|_| stalled_reader(&node)).collect();
    assert!(client_bytes(&node) < VALUE_BYTES / 4);
    node.check("DEL k", ":1");
    wait_until("it is counted", || client_bytes(&node) > VALUE_BYTES);
    assert!(client_bytes(&node) < VALUE_BYTES * 3 / 2);
    for reader in &mut readers {
        assert!(reader.receive().bytes() == vec![b'a'; VALUE_BYTES]);
    }
    wait_until("it is no longer counted", || client_bytes(&node) < VALUE_BYTES / 4);
}

#[test]
fn a_write_is_charged_only_for_a_value_that_it_takes_out_of_the_store() {
    for (write, is_charged) in [("GETEX k EX 999", false), ("GETDEL k", true), ("GETSET k v", true)]
    {
        let node = Node::solo();
        set_value(&node, b'a');
        let mut reader = node.client();
        reader.send(write);
        reader.socket().peek(&mut [0]).unwrap();
        assert_eq!(client_bytes(&node) > VALUE_BYTES / 2, is_charged, "{write}");
    }
}

#[test]
fn clients_that_have_stopped_reading_old_values_are_closed_by_default() {
    let node = Node::solo_with(&["--maxmemory", "400mb"]);
    let pin_a_value = |byte| {
        set_value(&node, byte);
        stalled_reader(&node)
    };
    let _readers: Vec<_> = (0..6).map(pin_a_value).collect();
    wait_until("they fit", || {
        node.info("evicted_clients") != "0" && client_bytes(&node) < 100 << 20
    });
    assert_contains(&node.log(), "while clients are over maxmemory-replies");
    assert_eq!(node.run("GET k").bytes().len(), VALUE_BYTES);
}

#[test]
fn maxmemory_clients_counts_old_values_too() {
    let node = Node::solo_with(&["--maxmemory-replies", "0"]);
    set_value(&node, b'a');
    let _reader = stalled_reader(&node);
    node.check("CONFIG SET maxmemory-clients 10mb", "+OK");
    node.check("DEL k", ":1");
    wait_until("it is closed", || node.info("evicted_clients") == "1");
}

#[test]
fn what_an_edit_drops_from_a_value_that_is_being_read_is_counted() {
    let node = Node::solo();
    let element = "x".repeat(1000);
    node.client().call(&[vec!["RPUSH", "list"], vec![&element; VALUE_BYTES / 1000]].concat());
    let mut reader = node.client();
    reader.send("LRANGE list 0 -1");
    reader.socket().peek(&mut [0]).unwrap();
    node.check("LTRIM list 0 0", "+OK");
    wait_until("it is counted", || client_bytes(&node) > VALUE_BYTES * 9 / 10);
}

#[test]
fn large_requests_that_stall_halfway_keep_no_other_from_being_read() {
    let node = Node::solo_with(&["--maxmemory", "200mb"]);
    let stall = |_| {
        let mut client = node.client();
        client.send_raw(format!("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n${VALUE_BYTES}\r\nx"));
        client
    };
    let mut stalled: Vec<_> = (0..6).map(stall).collect();
    set_value(&node, b'a');
    stalled[0].send_raw("x".repeat(VALUE_BYTES - 1) + "\r\n");
    stalled[0].expect("+OK");
}
