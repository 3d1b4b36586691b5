//! Passwords and users. `aclfile` tests their files, and `cluster` the commands that Redis lacks.

use std::io::Write;

use crate::support::{Client, Node, Reply, assert_contains, wait_until};

const NOAUTH: &str = "-NOAUTH Authentication required.";
pub const WRONGPASS: &str = "-WRONGPASS invalid username-password pair or user is disabled.";
pub const NO_KEY: &str = "-NOPERM No permissions to access a key";

/// Creates or resets a user, and returns a connection that is logged in as it.
#[track_caller]
pub fn user(node: &Node, name: &str, rules: &str) -> Client {
    node.check(&format!("ACL SETUSER {name} reset on >pw {rules}"), "+OK");
    let mut client = node.client();
    client.check(&format!("AUTH {name} pw"), "+OK");
    client
}

/// Returns a node with the password `sesame`, and a connection that is logged in.
fn node_with_password() -> (Node, Client) {
    let node = Node::solo();
    let mut admin = node.client();
    admin.check("CONFIG SET requirepass sesame", "+OK");
    (node, admin)
}

fn newest_denial(node: &Node) -> String {
    let entry = &node.run("ACL LOG 1")[0];
    ["reason", "context", "object", "username"].map(|field| entry.get(field).text()).join(" ")
}

#[test]
fn no_command_but_those_that_redis_allows_runs_before_authentication() {
    let (node, mut admin) = node_with_password();
    let table = admin.run("COMMAND");
    let commands = table.items().iter().flat_map(|it| [it].into_iter().chain(it[9].items()));
    let mut answered = Vec::new();
    let mut count = 0;
    admin.check("CONFIG RESETSTAT", "+OK");
    for command in commands.filter(|it| it[9].items().is_empty() || it[1].integer() == -1) {
        let name = command[0].text();
        let mut request: Vec<_> = name.split('|').collect();
        request.resize(command[1].integer().unsigned_abs() as usize, "1");
        // EXEC gives it as the reason for EXECABORT.
        if !node.client().call(&request).to_string().ends_with(&NOAUTH[1..]) {
            answered.push(name.clone());
        }
        count += 1;
    }
    assert!(count > 350, "{count}");
    assert_eq!(answered, ["auth", "hello", "quit", "reset"]);
    let stats = admin.run("INFO commandstats").text();
    let ran = stats.lines().filter(|line| line.contains(":calls=") && !line.contains(":calls=0,"));
    let ran: Vec<_> = ran.map(|line| &line["cmdstat_".len()..line.find(':').unwrap()]).collect();
    assert_eq!(ran, ["auth", "config|resetstat", "hello", "quit", "reset"]);
}

#[test]
fn a_password_lets_a_connection_in_until_it_resets() {
    let (node, mut admin) = node_with_password();
    let mut client = node.client();
    client.check("AUTH sesam", WRONGPASS);
    assert_contains(&client.run("HELLO 3").to_string(), "-NOAUTH HELLO must be called");
    client.check("HELLO 3 AUTH default open SETNAME me", WRONGPASS);
    client.check("GET k", NOAUTH);
    client.check("AUTH sesame", "+OK");
    client.check("AUTH wrong", WRONGPASS);
    client.check("CLIENT GETNAME", "nil");
    client.check("RESET", "+RESET");
    client.check("GET k", NOAUTH);
    assert_eq!(client.run("HELLO 3 AUTH default sesame").get("proto").integer(), 3);
    assert_eq!(admin.run("INFO stats").field("acl_access_denied_auth"), "3");

    let mut waiting = node.client();
    waiting.check("PING", NOAUTH);
    admin.check("CONFIG SET requirepass ''", "+OK");
    waiting.check("PING", "+PONG");
    admin.check("ACL SETUSER default off", "+OK");
    waiting.check("PING", NOAUTH);
    admin.check("PING", "+PONG");
}

#[test]
fn requests_are_small_until_the_auth_before_them_has_run() {
    let (node, _admin) = node_with_password();
    let refused = |bytes: &[u8], what: &str| {
        let mut client = node.client();
        client.send_raw([b"AUTH wrong\r\n", bytes].concat());
        client.expect(WRONGPASS);
        client.expect(&format!("-ERR Protocol error: unauthenticated {what} length"));
        client.expect_closed();
    };
    refused(b"*11\r\n", "multibulk");
    refused(&Client::encode(&["x"; 11]), "multibulk");
    refused(b"*2\r\n$4\r\nAUTH\r\n$16385\r\n", "bulk");
    refused(&Client::encode(&["AUTH", &"x".repeat(16_385)]), "bulk");
    node.check(&format!("AUTH {}", "x".repeat(16_384)), WRONGPASS);

    let mut client = node.client();
    let value = "x".repeat(100_000);
    let requests = [
        &["PING"][..],
        &["AUTH", "sesame"],
        &["SADD"; 20],
        &["SET", "k", &value],
        &["STRLEN", "k"],
    ];
    client.send_raw(requests.map(Client::encode).concat());
    for reply in [NOAUTH, "+OK", ":1", "+OK", ":100000"] {
        client.expect(reply);
    }
}

#[test]
fn a_stranger_that_never_reads_is_closed() {
    let (node, mut admin) = node_with_password();
    let client = node.client();
    let flood = "HELLO\r\n".repeat(10_000);
    assert!((0..10_000).any(|_| client.socket().write_all(flood.as_bytes()).is_err()));
    wait_until("it is counted", || {
        admin.run("INFO stats").field("client_output_buffer_limit_disconnections") == "1"
    });
}

#[test]
fn a_request_must_fit_one_selector() {
    let node = Node::solo();
    let mut app = user(&node, "app", "+@string +select|0 %R~{t}r* %W~{t}w* (+lpush +copy ~{t}l*)");
    app.check("SET {t}w 1", "+OK");
    app.check("STRLEN {t}w", ":1");
    app.check("GET {t}r", "nil");
    app.check("LPUSH {t}l 1", ":1");
    app.check("SELECT 0", "+OK");
    for request in ["GET {t}w", "SET {t}w 2 GET", "SET {t}r 1", "GET {t}l", "COPY {t}r {t}l"] {
        app.check(request, NO_KEY);
    }
    assert_eq!(newest_denial(&node), "key toplevel {t}r app");
    app.check("SELECT 1", "-NOPERM User app has no permissions to run the 'select' command");
    let counts = ["cmd", "key"].map(|it| node.info(&format!("acl_access_denied_{it}")));
    assert_eq!(counts, ["1", "5"]);
    node.check("CONFIG SET acllog-max-len 1", "+OK");
    app.check("GET x", NO_KEY);
    assert_eq!(node.run("ACL LOG").items().len(), 1);
}

#[test]
fn every_key_of_every_command_is_checked() {
    let node = Node::solo();
    let mut client = user(&node, "keyless", "+@all");
    let table = node.run("COMMAND");
    let commands = table.items().iter().flat_map(|it| [it].into_iter().chain(it[9].items()));
    for command in commands.filter(|it| !it[8].items().is_empty()) {
        let name = command[0].text();
        let mut request: Vec<_> = name.split('|').collect();
        request.resize(command[1].integer().unsigned_abs() as usize, "1");
        match &*name {
            "xread" => request[1] = "STREAMS",
            "xreadgroup" => (request[1], request[4]) = ("GROUP", "STREAMS"),
            "sunsubscribe" | "clusterscan" => continue,
            _ if name.starts_with("eval") || name.starts_with("fcall") => request.push("1"),
            _ => {}
        }
        assert_contains(&format!("{name} {}", client.call(&request)), "-NOPERM No permissions");
    }
}

#[test]
fn a_transaction_is_checked_as_it_is_queued_and_as_it_runs() {
    let node = Node::solo();
    let mut app = user(&node, "app", "+@all ~{t}*");
    app.check("MULTI", "+OK");
    app.check("SET other 1", NO_KEY);
    app.check("EXEC", "-EXECABORT Transaction discarded because of previous errors.");
    app.check("MULTI", "+OK");
    app.check("SET {t}a 1", "+QUEUED");
    app.check("SET {t}b 1", "+QUEUED");
    node.check("ACL SETUSER app resetkeys ~{t}a", "+OK");
    assert_contains(&app.run("EXEC").to_string(), "[+OK, -NOPERM ACLs rules changed");
    assert_eq!(newest_denial(&node), "key multi {t}b app");
    node.check("MGET {t}a {t}b", r#"["1", nil]"#);
}

#[test]
fn a_blocked_client_is_not_served_what_it_may_no_longer_have() {
    let node = Node::solo();
    let mut app = user(&node, "app", "+@all ~*");
    app.send("BLPOP list 0");
    wait_until("it waits", || node.info("blocked_clients") == "1");
    node.check("ACL SETUSER app resetkeys", "+OK");
    node.check("LPUSH list x", ":1");
    app.expect(NO_KEY);
    node.check("LLEN list", ":1");
    assert_eq!(newest_denial(&node), "key toplevel list app");
}

#[test]
fn scripts_and_functions_have_their_callers_rights() {
    let node = Node::solo();
    let library = "#!lua name=lib\n\
        redis.register_function('peek', function(_, args) return redis.call('get', args[1]) end)";
    node.client().call(&["FUNCTION", "LOAD", library]);
    let mut app = user(&node, "app", "+@scripting +get ~mine");
    app.check("FCALL peek 0 mine", "nil");
    app.check("EVAL 'return 1' 1 theirs", NO_KEY);
    let failure = "-ERR ACL failure in script: No permissions to access a key";
    assert_contains(&app.run("FCALL peek 0 theirs").to_string(), failure);
    assert_eq!(newest_denial(&node), "key lua theirs app");
    let reply = app.run(r#"EVAL "return redis.call('del', 'mine')" 0"#);
    assert_contains(&reply.to_string(), "User app has no permissions to run the 'del' command");
    for (request, reply) in
        [("get mine", ":1"), ("get theirs", "nil"), ("del mine", "nil"), ("get", "nil")]
    {
        app.check(&format!("EVAL 'return redis.acl_check_cmd(unpack(ARGV))' 0 {request}"), reply);
    }
}

#[test]
fn a_prefix_tells_only_of_keys_that_the_user_may_read() {
    let node = Node::solo();
    let mut app = user(&node, "app", "+@all %R~{t}mine* %W~*").resp3();
    app.check("CLIENT TRACKING ON BCAST", "+OK");
    node.check("SET {t}secret 1", "+OK");
    node.check("MSET {t}mine 1 {t}secret 2", "+OK");
    app.expect(r#">["invalidate", ["{t}mine"]]"#);
    node.check("ACL SETUSER app resetkeys ~{t}other", "+OK");
    node.check("MSET {t}mine 1 {t}other 2", "+OK");
    app.expect(r#">["invalidate", ["{t}other"]]"#);
}

#[test]
fn connections_close_when_their_user_or_a_channel_goes() {
    let node = Node::solo();
    let subscriptions = ["SUBSCRIBE a1", "PSUBSCRIBE a*", "SSUBSCRIBE a1", "SUBSCRIBE b"];
    let [losers @ .., mut keeper] = subscriptions.map(|request| {
        node.check("ACL SETUSER app on >pw +@all &a* &b", "+OK");
        let mut client = node.client();
        client.check("AUTH app pw", "+OK");
        assert!(matches!(client.run(request), Reply::Array(_)));
        client
    });
    keeper.check("PSUBSCRIBE a1*", "-NOPERM No permissions to access a channel");
    node.check("ACL SETUSER app resetchannels &b", "+OK");
    for mut client in losers {
        client.expect_closed();
    }
    node.check("PUBLISH b hello", ":1");
    keeper.expect(r#"["message", "b", "hello"]"#);
    assert_eq!(node.run("CLIENT LIST").text().matches(" user=app ").count(), 1);
    node.check("CLIENT KILL USER app", ":1");
    keeper.expect_closed();

    let [mut idle, mut deleter] = [(); 2].map(|()| user(&node, "app", "+@all"));
    deleter.check("ACL DELUSER app nobody", ":1");
    deleter.expect_closed();
    idle.expect_closed();
    node.check("CLIENT KILL USER app", "-ERR No such user 'app'");
}

#[test]
fn secrets_reach_no_log_and_no_monitor() {
    let node = Node::solo_with(&["--slowlog-log-slower-than", "0", "--loglevel", "debug"]);
    let mut admin = node.client();
    let mut monitor = node.client();
    monitor.check("MONITOR", "+OK");
    for request in [
        "CONFIG SET slowlog-max-len 99 RequirePass hush masterauth hush masteruser hush",
        "CONFIG SET tls-key-file-pass hush tls-client-key-file-pass hush nonsense 1",
        "ACL SETUSER app on >hush <hush2",
        "AUTH hush",
        "AUTH app hush",
        "HELLO 2 AUTH default hush",
        "ECHO end",
    ] {
        admin.run(request);
    }
    let lines = (0..4).map(|_| monitor.receive().to_string()).collect::<String>();
    assert_contains(&lines, r#""ECHO" "end""#);
    let slowlog = admin.run("SLOWLOG GET -1").to_string();
    assert_contains(&slowlog, r#""slowlog-max-len", "99", "RequirePass", "(redacted)""#);
    for text in [lines, slowlog, node.log(), admin.run("ACL LOG").to_string()] {
        assert!(!text.contains("hush"), "{text}");
    }
}
