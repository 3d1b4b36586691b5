//! What a node does to speed pipelines up must not show: looking ahead, keeping a slot locked from
//! one request to the next, and sharing a buffer between connections.

use crate::support::{Client, Node, Reply};

#[test]
fn workers_that_share_a_slot_lose_no_write_and_record_each_by_itself() {
    let primary = Node::solo_with(&["--workers", "2"]);
    let replica = Node::start();
    replica.replicate(&primary);
    let count_up = || {
        let mut client = primary.client();
        let mut last = 0;
        for _ in 0..20 {
            client.send_raw("INCR {a}n\r\nLPUSH {a}n wrong\r\nRPUSH {a}list x\r\n".repeat(50));
            for _ in 0..50 {
                let count = client.receive().integer();
                assert!(count > std::mem::replace(&mut last, count));
                assert!(client.receive().to_string().starts_with("-WRONGTYPE"));
                assert!(client.receive().integer() > 0);
            }
        }
    };
    std::thread::scope(|threads| {
        for _ in 0..4 {
            threads.spawn(count_up);
        }
    });
    replica.catch_up_with(&primary);
    for mut client in [primary.client(), replica.readonly_client()] {
        client.check("GET {a}n", r#""4000""#);
        client.check("LLEN {a}list", ":4000");
    }
    // Records that ran together would have been wrapped in MULTI and EXEC, which is 29 bytes.
    let offset = || primary.info("master_repl_offset").parse::<usize>().unwrap();
    primary.check("CONFIG SET repl-ping-replica-period 3600", "+OK");
    let mut client = primary.client();
    let incr = Client::encode(&["INCR", "{a}n"]);
    let before = offset();
    client.send_raw(incr.repeat(10));
    for _ in 0..10 {
        client.receive();
    }
    assert!((0..29).contains(&(offset() - before - 10 * incr.len())));
}

#[test]
fn a_pipeline_in_one_slot_can_evict_from_that_slot() {
    let node = Node::solo_with(&["--maxmemory", "8mb", "--maxmemory-policy", "allkeys-lru"]);
    let mut client = node.client();
    let value = "v".repeat(1000);
    for batch in 0..100 {
        let pair = |it| format!("SET {{a}}{batch}:{it} {value}\r\nEXISTS {{a}}missing\r\n");
        client.send_raw((0..100).map(pair).collect::<String>());
        for reply in (0..100).flat_map(|_| ["+OK", ":0"]) {
            client.expect(reply);
        }
    }
    assert_ne!(node.info("evicted_keys"), "0");
}

#[test]
fn looking_ahead_copes_with_any_number_of_arguments() {
    let node = Node::solo();
    let mut requests = Vec::new();
    let mut client = node.client();
    let commands = client.run("COMMAND");
    let has_keys = |it: &&Reply| it[3].integer() > 0 || it[2].to_string().contains("movablekeys");
    let waits = |it: &&Reply| {
        it[2].to_string().contains("blocking") || it[2].to_string().contains("pubsub")
    };
    for command in commands.items().iter().filter(has_keys).filter(|it| !waits(it)) {
        let name = command[0].text();
        requests.extend([0, 1, 2, 3, 200].map(|count| format!("{name}{}\r\n", " k".repeat(count))));
    }
    assert!(requests.len() > 500);
    client.send_raw(requests.concat());
    for _ in &requests {
        client.receive();
    }
    client.check("PING", "+PONG");
}

#[test]
fn long_replies_to_a_worker_s_connections_do_not_mix() {
    let node = Node::solo_with(&["--workers", "1"]);
    let mut clients: Vec<_> =
        ["a", "b", "c"].map(|it| (node.client(), it, it.repeat(20_000))).into();
    for (client, key, value) in &mut clients {
        client.check(&format!("SET {key} {value}"), "+OK");
        client.send_raw(format!("PING\r\nGET {key}\r\n").repeat(300));
    }
    for _ in 0..300 {
        for (client, _, value) in &mut clients {
            client.expect("+PONG");
            assert!(client.receive().text() == *value);
        }
    }
}
