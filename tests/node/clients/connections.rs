use std::net::Shutdown;

use crate::support::{Node, assert_contains, wait_until};

#[test]
fn hello_switches_the_protocol_and_reset_switches_back() {
    let node = Node::solo();
    let mut client = node.client();
    client.check("HELLO 4", "-NOPROTO unsupported protocol version");
    client.check(
        "HELLO 3 AUTH nobody x",
        "-WRONGPASS invalid username-password pair or user is disabled.",
    );
    let hello = client.run("HELLO 3 AUTH default x SETNAME me");
    assert_eq!((hello.get("proto").integer(), hello.get("mode").text()), (3, "cluster".into()));
    client.check("CLIENT GETNAME", r#""me""#);
    client.send("GET k");
    assert_eq!(client.receive_raw(), b"_\r\n");
    client.check("RESET", "+RESET");
    client.send("CLIENT GETNAME");
    assert_eq!(client.receive_raw(), b"$-1\r\n");
    client.check("SELECT 0", "+OK");
    client.check("SELECT 16", "-ERR DB index is out of range");
    client.send_raw("QUIT\r\nSET k v\r\n");
    client.expect("+OK");
    client.expect_closed();
    node.check("EXISTS k", ":0");
}

#[test]
fn a_malformed_request_loses_only_its_own_connection() {
    let node = Node::solo();
    let mut bystander = node.client();
    for (request, error) in [
        ("*x\r\n".to_string(), "invalid multibulk length"),
        ("*1\r\n$536870913\r\n".to_string(), "invalid bulk length: it exceeds proto-max-bulk-len"),
        ("*1\r\n:1\r\n".to_string(), "expected '$', got ':'"),
        ("GET \"k\r\n".to_string(), "unbalanced quotes in request"),
        ("x".repeat(200_000), "too big inline request"),
    ] {
        let mut client = node.client();
        client.send_raw(format!("PING\r\n{request}"));
        client.expect("+PONG");
        client.expect(&format!("-ERR Protocol error: {error}"));
        client.expect_closed();
    }
    let mut browser = node.client();
    browser.send_raw("POST / HTTP/1.1\r\nSET k v\r\n");
    browser.expect_closed();
    bystander.check("EXISTS k", ":0");
}

#[test]
fn a_length_that_is_announced_but_not_sent_reserves_no_memory() {
    let node = Node::solo();
    let mut clients: Vec<_> = (0..20).map(|_| node.client()).collect();
    for client in &mut clients {
        client.send_raw("PING\r\n*2000000000\r\n$500000000\r\nabc");
        client.expect("+PONG");
    }
    assert!(
        node.run("INFO memory").field("mem_clients_normal").parse::<u64>().unwrap() < 1_000_000
    );
}

#[test]
fn a_pipeline_may_be_sent_whole_before_any_reply_is_read() {
    let node = Node::solo();
    let mut client = node.client();
    let padding = "x".repeat(1000);
    client.send_raw(
        (0..30_000).map(|number| format!("ECHO {number}{padding}\r\n")).collect::<String>(),
    );
    client.socket().shutdown(Shutdown::Write).unwrap();
    for number in 0..30_000 {
        assert_eq!(client.receive().text(), format!("{number}{padding}"));
    }
    client.expect_closed();
}

#[test]
fn users_text_cannot_forge_a_reply() {
    let node = Node::solo();
    let mut client = node.client();
    client.check(
        r#""a\r\n+OK" "b\nc""#,
        "-ERR unknown command 'a  +OK', with args beginning with: 'b c' ",
    );
    client.check(
        r#"CLIENT SETNAME "a b""#,
        "-ERR Client names cannot contain spaces, newlines or special characters.",
    );
    client.check("CLIENT NOPE", "-ERR unknown subcommand 'NOPE'. Try CLIENT HELP.");
    client.check("CLIENT ID 1", "-ERR wrong number of arguments for 'client|id' command");
}

#[test]
fn client_reply_silences_what_it_says() {
    let node = Node::solo();
    let mut client = node.client();
    client.send_raw(
        "CLIENT REPLY SKIP\r\nINCR n\r\nINCR n\r\nCLIENT REPLY OFF\r\nINCR n\r\nNOSUCH\r\n",
    );
    client.send_raw("CLIENT REPLY ON\r\nINCR n\r\n");
    for reply in [":2", "+OK", ":4"] {
        client.expect(reply);
    }
}

#[test]
fn clients_are_listed_and_can_be_killed() {
    let node = Node::solo();
    let mut victim = node.client();
    let mut admin = node.client();
    let id = victim.run("CLIENT ID").integer();
    victim.check("CLIENT SETINFO LIB-NAME lib", "+OK");
    let line = admin.run(&format!("CLIENT LIST ID {id}")).text();
    assert_contains(
        &line,
        "cmd=client|setinfo user=default redir=-1 resp=2 lib-name=lib lib-ver=\n",
    );
    admin.check(&format!("CLIENT KILL ID {id}"), ":1");
    victim.expect_closed();
    wait_until("one client is left", || {
        admin.run("INFO clients").field("connected_clients") == "1"
    });
}

#[test]
fn info_has_what_clients_decide_by() {
    let node = Node::solo();
    let mut client = node.client();
    client.check("CONFIG RESETSTAT", "+OK");
    client.check("SET k v", "+OK");
    client.check("MGET k {k}2 {k}3", r#"["v", nil, nil]"#);
    let info = client.run("INFO");
    for (name, value) in [
        ("redis_version", "7.4.0"),
        ("redis_mode", "cluster"),
        ("cluster_enabled", "1"),
        ("role", "master"),
        ("maxmemory_policy", "noeviction"),
        ("loading", "0"),
        ("keyspace_hits", "1"),
        ("keyspace_misses", "2"),
        ("db0", "keys=1,expires=0,avg_ttl=0,subexpiry=0"),
    ] {
        assert_eq!(info.field(name), value);
    }
    client.check("INFO CLUSTER nosuch", r##""# Cluster\r\ncluster_enabled:1\r\n""##);
}

#[test]
fn command_tells_where_the_keys_are() {
    let node = Node::solo();
    let mut client = node.client();
    client.check("COMMAND GETKEYS MSET a 1 b 2", r#"["a", "b"]"#);
    client.check(r#"COMMAND GETKEYS MIGRATE h 1 "" 0 5 AUTH KEYS KEYS a b"#, r#"["a", "b"]"#);
    client.check("COMMAND GETKEYSANDFLAGS SET k v", r#"[["k", [+OW, +update]]]"#);
    client.check("COMMAND GETKEYS PING", "-ERR The command has no key arguments");
    assert_eq!(client.run("COMMAND").items().len() as i64, client.run("COMMAND COUNT").integer());
}

/// Every command gets arguments of the kinds that trip parsers, inside MULTI and outside.
#[test]
fn no_arguments_stop_a_node() {
    let node = Node::solo();
    let mut client = node.client();
    let disruptive =
        ["shutdown", "quit", "client|kill", "client|reply", "debug", "migrate", "cluster|meet"];
    let mut list = |filter: &str| -> Vec<_> {
        client
            .run(&format!("COMMAND LIST {filter}"))
            .items()
            .iter()
            .map(|name| name.text())
            .collect()
    };
    let mut names = list("");
    let blocking = list("FILTERBY ACLCAT blocking");
    names.retain(|name| !blocking.contains(name));
    names.retain(|name| !disruptive.contains(&name.as_str()) && !name.starts_with("cluster|"));
    // These do not give one prompt reply to each request.
    let streaming = ["monitor", "sync", "psync", "replconf", "wait", "waitaof", "client|pause"];
    names.retain(|name| !streaming.contains(&name.as_str()) && !name.ends_with("subscribe"));
    names.retain(|name| !name.starts_with("copylease|"));
    let words = "k|{k}2||0|1|-1|2|3|9223372036854775807|-9223372036854775808|1e400|*|[|EX|NX|COUNT|DB|GET|IDX|\u{e9}";
    let words: Vec<_> = words.split('|').collect();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..30_000 {
        let mut request: Vec<_> = random.choice(&names).unwrap().split('|').collect();
        request.extend((0..random.usize(..6)).map(|at| {
            if at == 0 && random.bool() { "k" } else { words[random.usize(..words.len())] }
        }));
        client.call(&request);
    }
    client.check("RESET", "+RESET");
}

#[test]
fn shutdown_stops_the_node_unless_it_would_break_a_promise() {
    let mut node = Node::solo();
    let mut client = node.client();
    client.send("SHUTDOWN NOSAVE");
    client.expect_closed();
    assert!(node.process.wait().success());
}

#[test]
fn a_tool_that_asks_for_modules_finds_none() {
    let node = Node::solo();
    node.check("MODULE LIST", "[]");
    node.check("MODULE LOAD x", "-ERR unknown subcommand 'LOAD': Evenkeel runs no modules");
    node.check("ARSET k 0 v", "-ERR unknown command 'ARSET': Evenkeel does not hold arrays");
    node.check("vcard k", "-ERR unknown command 'vcard': Evenkeel does not hold vector sets");
}

#[test]
fn debug_error_replies_with_its_text_on_one_line() {
    let node = Node::solo();
    node.check(r#"DEBUG ERROR "OOM no\r\n+room""#, "-OOM no  +room");
}
