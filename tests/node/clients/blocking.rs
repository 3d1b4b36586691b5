use crate::support::{Client, Cluster, InProcessNode, Node, wait_until};

/// Sends a command on a new connection, and waits until it has blocked.
pub fn blocked(node: &Node, command: &str) -> Client {
    let count = count_blocked(node);
    let mut client = node.client();
    client.send(command);
    wait_until("the command has blocked", || count_blocked(node) > count);
    client
}

pub fn count_blocked(node: &Node) -> usize {
    node.run("INFO clients").field("blocked_clients").parse().unwrap()
}

#[test]
fn waiters_are_served_in_order_before_the_writer_hears_back() {
    let node = Node::solo();
    let mut waiters = ["BLPOP {q}x {q} 0", "BRPOP {q} 0", "BLPOP {q} {q} 0"]
        .map(|command| blocked(&node, command));
    let mut writer = node.client();
    writer.send_raw("RPUSH {q} a b\r\nLLEN {q}\r\nRPUSH {q} c d\r\nLLEN {q}\r\n");
    for reply in [":2", ":0", ":2", ":1"] {
        writer.expect(reply);
    }
    for (waiter, element) in waiters.iter_mut().zip(["a", "b", "c"]) {
        waiter.expect(&format!(r#"["{{q}}", "{element}"]"#));
    }
}

#[test]
fn a_served_move_serves_the_next_waiter_but_only_after_the_transaction() {
    let node = Node::solo();
    let mut last = blocked(&node, "BLPOP {q}2 0");
    let mut mover = blocked(&node, "BLMOVE {q}1 {q}2 LEFT LEFT 0");
    mover.send("ECHO after");
    let mut writer = node.client();
    writer.send_raw("MULTI\r\nRPUSH {q}1 gone\r\nDEL {q}1\r\nBLPOP {q}1 0\r\nRPUSH {q}1 kept\r\nLLEN {q}1\r\nEXEC\r\n");
    for _ in 0..6 {
        writer.receive();
    }
    writer.expect("[:1, :1, nil, :1, :1]");
    mover.expect(r#""kept""#);
    mover.expect(r#""after""#);
    last.expect(r#"["{q}2", "kept"]"#);
}

#[test]
fn nothing_is_popped_for_a_waiter_that_is_gone() {
    let node = Node::solo();
    node.check("BLPOP q 0.01", "nil");
    drop(blocked(&node, "BLPOP q 0"));
    wait_until("its leaving is noticed", || count_blocked(&node) == 0);
    let mut waiter = node.client();
    let id = waiter.run("CLIENT ID").integer();
    waiter.send("BLPOP q 0");
    wait_until("it is unblocked", || {
        node.run(&format!("CLIENT UNBLOCK {id} ERROR")).integer() == 1
    });
    waiter.expect("-UNBLOCKED client unblocked via CLIENT UNBLOCK");
    node.check("RPUSH q a", ":1");
    node.check("LLEN q", ":1");
}

#[test]
fn no_element_is_lost_or_doubled_when_timeouts_race_with_pushes() {
    const ELEMENTS: i64 = 3000;
    let node = Node::solo_with(&["--workers", "3"]);
    let consume = |mut client: Client| {
        let popped = (0..1_000_000)
            .map(|_| client.run("BLPOP q 0.001"))
            .filter(|reply| reply.to_string() != "nil");
        popped.map_while(|reply| reply[1].text().parse::<i64>().ok()).sum::<i64>()
    };
    let sum: i64 = std::thread::scope(|threads| {
        let consumers =
            [(); 4].map(|()| node.client()).map(|client| threads.spawn(move || consume(client)));
        let mut producer = node.client();
        for number in 1..=ELEMENTS {
            producer.run(&format!("RPUSH q {number}"));
        }
        producer.run("RPUSH q end end end end");
        consumers.into_iter().map(|consumer| consumer.join().unwrap()).sum()
    });
    assert_eq!(sum, ELEMENTS * (ELEMENTS + 1) / 2);
}

#[test]
fn a_waiter_is_redirected_when_its_slot_leaves() {
    let cluster = Cluster::start(2);
    let mut waiter = blocked(&cluster[0], "BLPOP b 0");
    cluster[1].check(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", cluster[0].id()), "+OK");
    cluster[0].check(&format!("CLUSTER SETSLOT 3300 MIGRATING {}", cluster[1].id()), "+OK");
    cluster[1].check(&format!("CLUSTER SETSLOT 3300 NODE {}", cluster[1].id()), "+OK");
    waiter.expect(&format!("-MOVED 3300 {}", cluster[1].address()));

    let mut waiter = blocked(&cluster[1], "BLPOP b 0");
    cluster[1].check("CLUSTER DELSLOTS 16000", "+OK");
    waiter.expect("-CLUSTERDOWN The cluster is down");
}

#[test]
fn pops_from_a_sorted_set_wait_for_the_whole_write() {
    let node = Node::solo();
    let [mut first, mut second] = ["BZPOPMAX {z}a {z}b 0", "BZMPOP 0 1 {z}b MIN COUNT 2"]
        .map(|command| blocked(&node, command));
    node.check("ZADD {z}b 1 a 2 b 3 c 4.5 d", ":4");
    first.expect(r#"["{z}b", "d", "4.5"]"#);
    second.expect(r#"["{z}b", [["a", "1"], ["b", "2"]]]"#);
    node.check("ZRANGE {z}b 0 -1", r#"["c"]"#);
    first.send("BZPOPMIN {z}a 0.01");
    assert_eq!(first.receive_raw(), b"*-1\r\n");
}

#[test]
fn a_skipped_reply_stays_skipped_when_its_command_blocks() {
    let node = Node::solo();
    let mut client = node.client();
    client.send_raw("CLIENT REPLY SKIP\r\nBLPOP q 0.01\r\nPING\r\n");
    client.expect("+PONG");
}

#[test]
fn info_counts_the_keys_that_clients_are_blocked_on() {
    let node = InProcessNode::solo();
    let counts = || {
        let info = node.run("INFO clients");
        ["blocked_clients", "total_blocking_keys", "total_blocking_keys_on_nokey"]
            .map(|name| info.field(name))
    };
    node.check("XGROUP CREATE {q}stream group $ MKSTREAM", "+OK");
    let requests = [
        "BLPOP {q}a {q}b {q}a 0",
        "BLPOP {q}b 0",
        "XREAD BLOCK 0 STREAMS {q}stream $",
        "XREADGROUP GROUP group me BLOCK 0 STREAMS {q}stream >",
    ];
    let mut clients = requests.map(|_| node.client());
    for (client, request) in clients.iter_mut().zip(requests) {
        client.send(request);
    }
    wait_until("all are blocked", || counts() == ["4", "3", "1"]);
    node.check("RPUSH {q}a x", ":1");
    assert_eq!(counts(), ["3", "2", "1"]);
    node.check("DEL {q}stream", ":1");
    assert_eq!(counts(), ["2", "2", "0"]);
    drop(clients);
    wait_until("all have left", || counts() == ["0", "0", "0"]);
}
