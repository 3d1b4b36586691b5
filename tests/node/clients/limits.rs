//! Clients that are too many, too slow or too large leave the node serving and its memory bounded.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::support::*;

const MB: usize = 1 << 20;

fn info_number(client: &mut Client, field: &str) -> usize {
    client.run("INFO").field(field).parse().unwrap()
}

fn wait_for_log(node: &Node, text: &str) {
    wait_until(&format!("{text:?} is logged"), || node.log().contains(text));
}

/// Sets `key` to a value whose replies are copied rather than streamed.
fn set_30_kb(client: &mut Client) {
    assert_eq!(client.call(&["SET", "key", &"v".repeat(30_000)]).to_string(), "+OK");
}

#[test]
fn a_client_past_maxclients_is_told_so() {
    let node = Node::start();
    let mut first = node.client();
    wait_until("it is alone", || info_number(&mut first, "connected_clients") == 1);
    first.check("CONFIG SET maxclients 1", "+OK");
    let mut refused = node.client();
    refused.expect("-ERR max number of clients reached");
    refused.expect_closed();
    wait_for_log(&node, "all 1 of maxclients");
    assert_eq!(info_number(&mut first, "rejected_connections"), 1);
    drop(first);
    let is_served = |reply: Reply| reply.to_string() == "+PONG";
    wait_until("its place is free", || node.client().try_run("PING").is_ok_and(is_served));
}

#[test]
fn maxclients_leaves_the_node_files_to_save_with() {
    let dir = tempfile::tempdir().unwrap();
    let ports = Ports::reserve(1);
    let script = "ulimit -n 300 && exec \"$0\" --bind 127.0.0.1 --workers 1 --port $1";
    let mut command = Command::new("sh");
    command.args(["-c", script]).arg(ServerBinary::evenkeel().0).arg(ports.first.to_string());
    let mut process = Process::spawn(command.current_dir(&dir));
    process.wait_for_output("maxclients is lowered from 10000 to 75");
    process.wait_for_output("ready to accept");
    let connect = || Client::connect(("127.0.0.1", ports.first)).unwrap();
    let mut clients: Vec<_> = (0..300).map(|_| connect()).collect();
    clients[299].expect("-ERR max number of clients reached");
    clients[0].check("SAVE", "+OK");
    assert_contains(&clients[0].run("CONFIG SET maxclients 76").to_string(), "try with 75");
}

#[test]
fn ten_thousand_idle_connections_take_little_memory() {
    const COUNT: usize = 10_000;
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    let node = Node::solo_with(&["--maxclients", "10100"]);
    let mut client = node.client();
    let before = info_number(&mut client, "used_memory_rss");
    let open = |_| {
        let mut socket = TcpStream::connect(node.address()).expect("ulimit -Hn is above 11,000");
        socket.write_all(b"PING\r\n").unwrap();
        socket
    };
    let mut idle: Vec<_> = (0..COUNT).map(open).collect();
    for socket in &mut idle {
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        socket.read_exact(&mut [0; 7]).unwrap();
    }
    assert!(info_number(&mut client, "connected_clients") > COUNT);
    client.check("SET a 1", "+OK");
    let each = info_number(&mut client, "used_memory_rss").saturating_sub(before) / COUNT;
    println!("{each} resident bytes for each idle connection");
    assert!(each < 24_000, "{each} bytes each");
    // A reset leaves no ports in TIME_WAIT for the other tests to run short of.
    for socket in &idle {
        socket2::SockRef::from(socket).set_linger(Some(std::time::Duration::ZERO)).unwrap();
    }
    drop(idle);
    wait_until("they are gone", || info_number(&mut client, "connected_clients") == 1);
}

#[test]
fn timeout_closes_idle_clients_but_not_those_that_wait_nor_other_nodes() {
    let node = Node::solo();
    let replica = Node::start();
    replica.replicate(&node);
    let [mut subscriber, mut monitor, mut blocked, mut idle, mut stuck] =
        std::array::from_fn(|_| node.client());
    subscriber.run("SUBSCRIBE news");
    blocked.send("BLPOP list 0");
    set_30_kb(&mut stuck);
    stuck.send_raw("GET key\r\n".repeat(5000));
    monitor.check("MONITOR", "+OK");
    idle.send_raw("*2\r\n$3\r\nGET");
    let link = || node.run("CLIENT LIST TYPE replica").text().split(' ').next().map(String::from);
    let link_before = link();
    node.check("CONFIG SET timeout 1", "+OK");
    replica.check("CONFIG SET timeout 1", "+OK");
    idle.expect_closed();
    // One that came later has run out of time too.
    node.client().expect_closed();
    replica.client().expect_closed();
    wait_until("the stuck one is gone", || !node.run("CLIENT LIST").text().contains("cmd=get "));
    node.check("CONFIG SET timeout 0", "+OK");
    assert_contains(&node.run("CLIENT LIST").text(), "flags=O");
    node.check("PUBLISH news a", ":1");
    node.check("RPUSH list a", ":1");
    assert_eq!(blocked.receive()[1].text(), "a");
    assert_eq!(link(), link_before);
}

#[test]
fn replies_that_nobody_reads_are_put_off_with_default_settings() {
    let node = Node::solo();
    let mut watcher = node.client();
    let mut writer = node.client();
    set_30_kb(&mut watcher);
    let before = info_number(&mut watcher, "used_memory_rss");
    // These ask for 6 GB.
    let silent = [(); 10].map(|()| {
        let mut client = node.client();
        client.send_raw("GET key\r\n".repeat(20_000));
        client
    });
    wait_until("all is read", || info_number(&mut watcher, "total_net_input_bytes") > 1_800_000);
    // Meanwhile a whole pipeline, with 150 MB of replies, is written before any is read.
    writer.send_raw("GET key\r\nINCR count\r\n".repeat(5000));
    for count in 1..=5000 {
        assert_eq!((writer.receive().bytes().len(), writer.receive().integer()), (30_000, count));
    }
    let grown = info_number(&mut watcher, "used_memory_rss").saturating_sub(before);
    println!("{grown} resident bytes for {} clients that never read", silent.len());
    assert!(grown < 250 * MB, "{grown} bytes");
    drop(silent);
    wait_until("their memory is free", || info_number(&mut watcher, "mem_clients_normal") < 2 * MB);
}

#[test]
fn a_client_that_writes_for_ever_and_never_reads_meets_the_query_limit() {
    let node = Node::solo_with(&["--client-query-buffer-limit", "2mb"]);
    set_30_kb(&mut node.client());
    for request in ["GET key\r\n", "PING\r\n"] {
        let client = node.client();
        let requests = request.repeat(10_000);
        assert!((0..2000).any(|_| client.socket().write_all(requests.as_bytes()).is_err()));
    }
    wait_for_log(&node, "client-query-buffer-limit");
    assert_eq!(node.info("client_query_buffer_limit_disconnections"), "2");
}

#[test]
fn an_output_limit_closes_the_client_instead() {
    let node = Node::solo_with(&["--client-output-buffer-limit", "normal 30mb 0 0"]);
    let mut client = node.client();
    set_30_kb(&mut client);
    client.send_raw("GET key\r\n".repeat(5000));
    wait_for_log(&node, "client-output-buffer-limit");
    node.check("STRLEN key", ":30000");
}

#[test]
fn maxmemory_clients_evicts_the_largest_that_allows_it() {
    let node = Node::solo_with(&["--maxmemory-clients", "10mb"]);
    let [mut watcher, mut exempt, mut large, mut small] = std::array::from_fn(|_| node.client());
    exempt.check("CLIENT NO-EVICT on", "+OK");
    for (client, megabytes) in [(&mut exempt, 12), (&mut large, 8), (&mut small, 3)] {
        client.send_raw(format!("*3\r\n$3\r\nSET\r\n$1\r\na\r\n${}\r\n", megabytes * MB));
        client.send_raw(vec![b'v'; megabytes * MB]);
    }
    large.expect_closed();
    for client in [&mut exempt, &mut small] {
        client.send_raw("\r\n");
        client.expect("+OK");
    }
    assert_eq!(info_number(&mut watcher, "evicted_clients"), 1);
    wait_for_log(&node, "maxmemory-clients");
}

#[test]
fn an_oversized_request_is_refused_by_the_name_of_its_limit() {
    let limits = ["--proto-max-bulk-len", "1mb", "--client-query-buffer-limit", "2mb"];
    let node = Node::solo_with(&[&limits[..], &["--script-max-memory", "8mb"]].concat());
    let many = format!("*2000000000\r\n{}", "$0\r\n\r\n".repeat(120_000));
    for (request, limit) in
        [("*2\r\n$3\r\nGET\r\n$1048577\r\n", "proto-max-bulk-len"), (&many, "query-buffer-limit")]
    {
        let mut client = node.client();
        client.send_raw(request);
        assert_contains(&client.receive().to_string(), limit);
        client.expect_closed();
    }
    wait_for_log(&node, "proto-max-bulk-len");
    wait_for_log(&node, "client-query-buffer-limit");
    assert_contains(&node.run("SETRANGE a 1048576 b").to_string(), "proto-max-bulk-len");
    let script = "EVAL \"local t = {} for i = 1, 1e9 do t[i] = 'x' .. i end\" 0";
    assert_contains(&node.run(script).to_string(), "script-max-memory");
}

#[test]
fn malformed_requests_leave_nothing_behind() {
    let node = Node::solo();
    let mut watcher = node.client();
    let mut dice = fastrand::Rng::with_seed(8);
    let before = info_number(&mut watcher, "used_memory_rss");
    let long = "x".repeat(70_000);
    let parts = [
        "*",
        "$",
        "*3\r\n",
        "$3\r\n",
        "SET\r\n",
        "\r\n",
        "\n",
        "\"",
        "-1",
        "\0",
        "*2147483647\r\n",
        "$536870912\r\n",
        "99999999999999999999",
        "MULTI\r\n",
        &long,
    ];
    for _ in 0..1500 {
        let input: String = (0..dice.usize(1..12)).map(|_| dice.choice(parts).unwrap()).collect();
        let client = node.client();
        _ = client.socket().write_all(input.as_bytes());
        _ = client.socket().shutdown(std::net::Shutdown::Write);
        _ = client.socket().read_to_end(&mut Vec::new());
    }
    wait_until("they are gone", || info_number(&mut watcher, "connected_clients") == 1);
    watcher.check("SET a 1", "+OK");
    assert!(info_number(&mut watcher, "used_memory_rss") < before + 40 * MB);
}
