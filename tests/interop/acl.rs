//! Seeded random ACL requests must get the replies of a real server.
//!
//! `$ORACLE` names a Redis or Valkey 7.2. Without it Redis 8.8 serves, whose rules are the same.

use crate::support::{Client, Node, Reply, ServerBinary};

const RULES: &[&str] = &[
    "on",
    "OFF",
    "nopass",
    "resetpass",
    ">a",
    ">b",
    "<a",
    "#abc",
    "reset",
    "clearselectors",
    "",
    "skip-sanitize-payload",
    "allkeys",
    "resetkeys",
    "resetkeys",
    "~{t}a",
    "%R~{t}*",
    "%w~{t}b",
    "%W~{t}*",
    "%RW~{t}c",
    "%X~a",
    "~a b",
    "allchannels",
    "resetchannels",
    "&c*",
    "&d",
    "+@all",
    "+@all",
    "nocommands",
    "+@read",
    "+@WRITE",
    "-@write",
    "-@dangerous",
    "+@fast",
    "-@slow",
    "+@pubsub",
    "+@keyspace",
    "+@none",
    "+GET",
    "-get",
    "+set",
    "+config",
    "-config",
    "+config|get",
    "-config|set",
    "+config|none",
    "+config|get|x",
    "+select|0",
    "-select|0",
    "-select",
    "+get|",
    "+nothing",
    "(+@all ~{t}b)",
    "(+get %R~*)",
    "(&e",
    "+publish)",
    "(on)",
    "()",
    "nonsense",
];

const REQUESTS: &[&str] = &[
    "GET {t}a",
    "GET {t}b",
    "GET",
    "SET {t}b 1",
    "SET {t}b 1 GET",
    "STRLEN {t}b",
    "DEL {t}a {t}c",
    "COPY {t}a {t}b",
    "LMOVE {t}a {t}b LEFT LEFT",
    "SORT {t}a STORE {t}b",
    "BITFIELD {t}a GET u8 0",
    "BITFIELD {t}a SET u8 0 1",
    "ZUNIONSTORE {t}b 2 {t}a {t}c",
    "XREAD STREAMS {t}a {t}b 0 0",
    "GEORADIUS {t}a 0 0 1 m STORE {t}b",
    "MIGRATE h 1 {t}a 0 1",
    "EVAL x 1 {t}a",
    "EVAL_RO x 1 {t}a",
    "WATCH {t}a",
    "OBJECT ENCODING {t}b",
    "PFCOUNT {t}a",
    "PFMERGE {t}b {t}a",
    "CONFIG GET a",
    "CONFIG SET a b",
    "SELECT 0",
    "SELECT 1",
    "AUTH a",
    "PUBLISH c1 m",
    "PUBLISH e m",
    "SPUBLISH d m",
    "SUBSCRIBE c1 d",
    "PSUBSCRIBE c*",
    "PSUBSCRIBE c1*",
    "UNSUBSCRIBE z",
    "SUNSUBSCRIBE z",
    "NOTHING",
];

fn pair() -> [Node; 2] {
    let oracle = std::env::var_os("ORACLE").map(|path| ServerBinary(path.into()));
    [Node::solo(), oracle.unwrap_or_else(|| ServerBinary::peer("redis8")).solo(&[])]
}

#[track_caller]
fn assert_same_reply(clients: &mut [Client; 2], request: &[&str], user: &str) {
    let [ours, theirs] = clients.each_mut().map(|client| client.call(request).to_string());
    assert_eq!(ours, theirs, "{request:?} for {user}");
}

#[test]
#[ignore = "needs Redis 8.8"]
fn rules_mean_and_read_as_in_redis() {
    let nodes = pair();
    for seed in 0..60 {
        let mut random = fastrand::Rng::with_seed(seed);
        let connect = |it: &Node| if seed % 2 == 0 { it.client() } else { it.client().resp3() };
        let clients = &mut nodes.each_ref().map(connect);
        let channels = if seed % 3 == 0 { "allchannels" } else { "resetchannels" };
        assert_same_reply(clients, &["CONFIG", "SET", "acl-pubsub-default", channels], "");
        assert_same_reply(clients, &["ACL", "DELUSER", "u"], "");
        let mut user = String::new();
        for _ in 0..40 {
            let rules: Vec<_> =
                (0..random.usize(..4)).map(|_| RULES[random.usize(..RULES.len())]).collect();
            assert_same_reply(clients, &[&["ACL", "SETUSER", "u"], &rules[..]].concat(), &user);
            user = format!("seed {seed}: {}", clients[1].run("ACL LIST"));
            assert_same_reply(clients, &["ACL", "LIST"], &user);
            assert_same_reply(clients, &["ACL", "GETUSER", "u"], &user);
            for _ in 0..5 {
                let request: Vec<_> = REQUESTS[random.usize(..REQUESTS.len())].split(' ').collect();
                assert_same_reply(
                    clients,
                    &[&["ACL", "DRYRUN", "u"], &request[..]].concat(),
                    &user,
                );
            }
            let password = ["a", "b"][random.usize(..2)];
            assert_same_reply(
                &mut nodes.each_ref().map(Node::client),
                &["AUTH", "u", password],
                &user,
            );
        }
    }
}

#[test]
#[ignore = "needs Redis 8.8"]
fn refusals_read_as_in_redis() {
    let nodes = pair();
    let clients = &mut nodes.each_ref().map(Node::client);
    let requests = "AUTH x;AUTH a b c;ACL USERS;ACL WHOAMI;ACL CAT none;ACL CAT a b;ACL GENPASS 0;\
        ACL GENPASS 4097;ACL GENPASS x;ACL LOG x;ACL LOG 1 2;ACL LOG -1;ACL LOG RESET;ACL LOAD;\
        ACL SAVE;ACL DELUSER default;ACL GETUSER none;ACL DRYRUN none GET a;ACL SETUSER a\tb;\
        ACL SETUSER u on >p +@transaction +set +acl ~a;AUTH u p;ACL WHOAMI;GET a;SET b 1;MULTI;\
        GET a;EXEC;MULTI;ACL SETUSER u -set;SET a 1;EXEC;MULTI;ACL SETUSER u -exec;EXEC;MULTI;EXEC;\
        RESET;CONFIG SET requirepass p;RESET;GET a;GET;NOTHING;HELLO;HELLO 9;EXEC;AUTH q;AUTH p";
    for request in requests.split(';') {
        assert_same_reply(clients, &request.split(' ').collect::<Vec<_>>(), "");
    }
    let [ours, theirs] = clients.each_mut().map(|client| {
        let fields = ["count", "reason", "context", "object", "username", "entry-id"];
        let describe = |entry: &Reply| fields.map(|field| entry.get(field).to_string());
        client.run("ACL LOG").items().iter().map(describe).collect::<Vec<_>>()
    });
    assert_eq!(ours, theirs);
}

#[test]
#[ignore = "needs Redis 7.0"]
fn a_rule_may_name_any_command_of_redis() {
    let ours = Node::start();
    let theirs = ServerBinary::peer("redis7").start(&[]);
    for name in theirs.run("COMMAND LIST").items() {
        ours.check(&format!("ACL SETUSER u -{}", name.text()), "+OK");
    }
    assert_eq!(ours.run("ACL CAT"), theirs.run("ACL CAT"));
}

#[test]
#[ignore = "needs Redis 7.0"]
fn replicas_log_in_to_and_from_redis() {
    let args = "--user default on nopass ~* +@all -psync -sync -replconf --repl-diskless-sync-delay 0 \
        --user node on >pw +psync +replconf +ping +info --masteruser node --masterauth pw";
    let args: Vec<_> = args.split(' ').collect();
    let ours = ServerBinary::evenkeel();
    let theirs = ServerBinary::peer("redis7");
    for (primary, replica) in [(&ours, &theirs), (&theirs, &ours)] {
        let primary = primary.solo(&args);
        let replica = replica.start(&args);
        primary.check("SET k v", "+OK");
        replica.replicate(&primary);
        replica.readonly_client().check("GET k", r#""v""#);
    }
}
