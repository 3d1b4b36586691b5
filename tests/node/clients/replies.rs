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

#[test]
fn a_request_that_has_been_sent_whole_runs_although_others_have_the_room_for_input() {
    let node = Node::solo_with(&["--maxmemory", "8mb"]);
    node.check("CLIENT PAUSE 100000 WRITE", "+OK");
    let park = |_| {
        let mut client = node.client();
        client.send_args(&["SET", "k", &"x".repeat(300_000)]);
        client
    };
    let _parked: Vec<_> = (0..4).map(park).collect();
    wait_until("they wait", || node.info("blocked_clients") == "4");
    let mut client = node.client();
    client.send_args(&[vec!["EXISTS"], vec!["k"; 9000]].concat());
    client.socket().shutdown(std::net::Shutdown::Write).unwrap();
    client.expect(":0");
}

#[test]
fn requests_with_many_large_arguments_take_turns_and_evict_nothing() {
    let node = Node::solo_with(&["--maxmemory", "200mb", "--maxmemory-policy", "allkeys-lru"]);
    node.check("SETRANGE kept 50000000 x", ":50000001");
    let value = "x".repeat(100_000);
    let request = [vec!["MSET"], ["k", &value].repeat(100)].concat();
    std::thread::scope(|threads| {
        for _ in 0..30 {
            threads.spawn(|| assert_eq!(node.client().call(&request).to_string(), "+OK"));
        }
    });
    assert_eq!(node.info("evicted_keys"), "0");
}

#[test]
fn old_values_beyond_the_limit_on_replies_evict_no_keys() {
    let node = Node::solo_with(&["--maxmemory", "200mb", "--maxmemory-policy", "allkeys-lru"]);
    node.check("SETRANGE kept 1000000 x", ":1000001");
    let pin_a_value = |byte| {
        set_value(&node, byte);
        stalled_reader(&node)
    };
    let _readers: Vec<_> = (0..10).map(pin_a_value).collect();
    wait_until("they fit", || client_bytes(&node) < 100 << 20);
    assert_eq!(node.info("evicted_keys"), "0");
}

#[test]
fn a_client_that_is_never_closed_holds_up_no_pipeline() {
    let node = Node::solo_with(&["--maxmemory-replies", "20mb"]);
    set_value(&node, b'a');
    let mut exempt = node.client();
    exempt.check("CLIENT NO-EVICT on", "+OK");
    exempt.send("GETDEL k");
    exempt.socket().peek(&mut [0]).unwrap();
    let mut client = node.client();
    let value = "x".repeat(1000);
    client.send_raw(Client::encode(&["ECHO", &value]).repeat(14_000));
    for _ in 0..14_000 {
        assert_eq!(client.receive().text(), value);
    }
}
