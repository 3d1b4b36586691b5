//! A slot that moves key by key loses no write and brings back no key, whatever stops halfway.

use rustix::process::Signal;

use crate::support::moves::{SLOT, open};
use crate::support::{Client, Cluster, NODE_TIMEOUT, Node, assert_contains, wait_until};

const UNDONE: &str = "-TRYAGAIN Script attempted to access a key that is being migrated";

/// Starts two primaries. `{b}here` is still on the first, and `{b}moved` has gone to the second.
fn half_moved(args: &[&str]) -> Cluster {
    let cluster = Cluster::start_with(2, args);
    cluster[0].check("MSET {b}here 1 {b}moved 2", "+OK");
    open(&cluster[0], &cluster[1]);
    cluster[0].check(&migrate(&cluster[1], "60000 KEYS {b}moved"), "+OK");
    cluster
}

fn migrate(target: &Node, rest: &str) -> String {
    format!("MIGRATE 127.0.0.1 {} '' 0 {rest}", target.port())
}

fn ask(target: &Node) -> String {
    format!("-ASK {SLOT} {target}")
}

#[track_caller]
fn check_asking(target: &Node, command: &str, expected: &str) {
    let mut client = target.client();
    client.check("ASKING", "+OK");
    client.check(command, expected);
}

/// Repeats a command for as long as it gets TRYAGAIN, as a client library would.
#[track_caller]
fn check_retrying(node: &Node, command: &str, expected: &str) {
    wait_until("it is served", || {
        let reply = node.run(command).to_string();
        assert!(reply == expected || reply.starts_with("-TRYAGAIN"), "{command}: {reply}");
        reply == expected
    });
}

fn eval(client: &mut Client, script: &str, keys: &[&str]) -> String {
    client.call(&[&["EVAL", script, &keys.len().to_string()], keys].concat()).to_string()
}

#[test]
fn a_script_can_delete_a_key_and_set_it_again() {
    let cluster = half_moved(&[]);
    let mut source = cluster[0].client();
    let script = "redis.call('del', '{b}here') return redis.call('set', '{b}here', 'new')";
    for declared in [&["{b}here"][..], &[]] {
        source.check("SET {b}here old", "+OK");
        assert_eq!(eval(&mut source, script, declared), "+OK");
        source.check("GET {b}here", r#""new""#);
    }
}

#[test]
fn a_script_that_meets_a_moved_key_leaves_no_trace() {
    let mut cluster = half_moved(&["--appendonly", "yes", "--notify-keyspace-events", "KA"]);
    let [mut source, mut listener, mut watcher] = [(); 3].map(|()| cluster[0].client());
    source.check("RPUSH c a b", ":2");
    listener.run("PSUBSCRIBE *");
    watcher.check("WATCH c", "+OK");
    // The key `c` is in a slot that is not open, and `pcall` must not hold the failure back.
    let script = "
        redis.call('incr', KEYS[1]) redis.call('expire', KEYS[1], 900)
        redis.call('lpop', 'c') redis.call('set', '{c}new', 1) redis.call('publish', 'news', 'x')
        pcall(redis.pcall, 'get', ARGV[1])
        return redis.call('incr', KEYS[1])";
    for key in ["{b}moved", "{b}unknown"] {
        assert_eq!(source.call(&["EVAL", script, "1", "{b}here", key]).to_string(), UNDONE);
    }
    listener.check("PING", r#"["pong", ""]"#);
    watcher.check("MULTI", "+OK");
    watcher.check("EXEC", "[]");
    for _ in ["in memory", "in the file"] {
        cluster[0].check("GET {b}here", r#""1""#);
        cluster[0].check("TTL {b}here", ":-1");
        cluster[0].check("LRANGE c 0 -1", r#"["a", "b"]"#);
        cluster[0].check("DBSIZE", ":2");
        cluster.nodes[0].restart_until_ok(&[]);
    }
}

#[test]
fn a_script_that_finishes_in_an_open_slot_has_all_its_effects() {
    let mut cluster = half_moved(&["--appendonly", "yes", "--notify-keyspace-events", "K$"]);
    let [mut source, mut listener, mut watcher] = [(); 3].map(|()| cluster[0].client());
    listener.run("PSUBSCRIBE *");
    watcher.check("WATCH {b}here", "+OK");
    let script = "redis.call('incr', KEYS[1]) return redis.call('publish', 'news', 'x')";
    assert_eq!(eval(&mut source, script, &["{b}here"]), ":1");
    listener.expect(r#"["pmessage", "*", "__keyspace@0__:{b}here", "incrby"]"#);
    listener.expect(r#"["pmessage", "*", "news", "x"]"#);
    watcher.check("MULTI", "+OK");
    watcher.check("EXEC", "nil");
    cluster.nodes[0].restart_until_ok(&[]);
    cluster[0].check("GET {b}here", r#""2""#);
}

#[test]
fn a_transaction_is_undone_with_its_script() {
    let cluster = half_moved(&[]);
    let mut source = cluster[0].client();
    source.check("MULTI", "+OK");
    source.check("DEL {b}here", "+QUEUED");
    assert_eq!(eval(&mut source, "return redis.call('get', '{b}moved')", &[]), "+QUEUED");
    source.check("EXEC", UNDONE);
    source.check("GET {b}here", r#""1""#);
}

#[test]
fn a_script_on_the_target_makes_no_second_copy_of_a_key() {
    let cluster = half_moved(&[]);
    let mut target = cluster[1].client();
    let script = "redis.call('incr', KEYS[1]) return redis.call('incr', '{b}here')";
    target.check("ASKING", "+OK");
    assert_eq!(eval(&mut target, script, &["{b}moved"]), UNDONE);
    check_asking(&cluster[1], "GET {b}moved", r#""2""#);
    check_asking(&cluster[1], "EXISTS {b}here", ":0");
    assert_eq!(eval(&mut target, script, &["a"]), UNDONE);
    target.check("GET a", "nil");
}

#[test]
fn a_replica_of_the_source_redirects_for_a_moved_key() {
    let mut cluster = half_moved(&[]);
    cluster.add_replica(Node::start(), 0);
    let mut reader = cluster[2].readonly_client();
    wait_until("it knows the target", || {
        reader.run("GET {b}moved").to_string() == ask(&cluster[1])
    });
    reader.check("GET {b}here", r#""1""#);
    let try_again = "-TRYAGAIN Multiple keys request during rehashing of slot";
    reader.check("MGET {b}here {b}moved", try_again);
    let script = "return redis.call('get', '{b}moved')";
    assert_eq!(reader.call(&["EVAL_RO", script, "1", "{b}here"]).to_string(), UNDONE);
    cluster[0].check(&format!("CLUSTER SETSLOT {SLOT} STABLE"), "+OK");
    wait_until("the slot is closed", || reader.run("GET {b}moved").to_string() == "nil");
}

#[test]
fn a_key_that_a_stalled_target_was_sent_stays_deleted() {
    let mut cluster = half_moved(&[]);
    cluster.nodes[1].process.signal(Signal::STOP);
    let timed_out = cluster[0].run(&migrate(&cluster[1], "50 KEYS {b}here"));
    assert_contains(&timed_out.to_string(), "IOERR");
    cluster[0].check("GET {b}here", r#""1""#);
    for command in ["DEL {b}here".into(), format!("CLUSTER SETSLOT {SLOT} STABLE")] {
        assert_contains(&cluster[0].run(&command).to_string(), "-TRYAGAIN");
    }
    cluster.nodes[1].process.signal(Signal::CONT);
    check_retrying(&cluster[0], "DEL {b}here", ":1");
    check_asking(&cluster[1], "GET {b}here", "nil");
}

#[test]
fn a_key_that_the_target_confirmed_too_late_can_be_moved_again() {
    let mut cluster = half_moved(&[]);
    cluster.add_replica(Node::start(), 1);
    // The target stores the key, and holds its reply back for its replica.
    cluster.nodes[2].process.signal(Signal::STOP);
    let timed_out = cluster[0].run(&migrate(&cluster[1], "300 KEYS {b}here"));
    assert_contains(&timed_out.to_string(), "IOERR");
    cluster.nodes[2].process.signal(Signal::CONT);
    check_retrying(&cluster[0], "INCR {b}here", ":2");
    check_asking(&cluster[1], "GET {b}here", "nil");
    cluster[0].check(&migrate(&cluster[1], "60000 KEYS {b}here"), "+OK");
    check_asking(&cluster[1], "GET {b}here", r#""2""#);
}

/// Leaves the nodes as a source does that dies after the target has stored a key.
fn copy_to_target(cluster: &Cluster) {
    cluster[0].check(&migrate(&cluster[1], "60000 COPY KEYS {b}here"), "+OK");
}

#[test]
fn a_key_that_was_on_its_way_when_the_source_restarted_stays_deleted() {
    let mut cluster = half_moved(&["--appendonly", "yes"]);
    copy_to_target(&cluster);
    cluster.nodes[0].restart_until_ok(&[]);
    check_retrying(&cluster[0], "DEL {b}here", ":1");
    check_asking(&cluster[1], "GET {b}here", "nil");
    check_asking(&cluster[1], "GET {b}moved", r#""2""#);
}

#[test]
fn a_source_without_masterauth_removes_a_stale_copy_with_its_own_password() {
    let mut cluster = half_moved(&["--appendonly", "yes"]);
    copy_to_target(&cluster);
    cluster[1].check("CONFIG SET requirepass secret", "+OK");
    cluster.nodes[0].restart_with(&["--requirepass", "secret"]);
    let [mut source, mut target] = [0, 1].map(|node| cluster[node].client());
    source.check("AUTH secret", "+OK");
    target.check("AUTH secret", "+OK");
    wait_until("it is deleted", || source.run("DEL {b}here").to_string() == ":1");
    target.check("KEYS *", r#"["{b}moved"]"#);
}

#[test]
fn a_key_that_was_on_its_way_when_the_source_was_replaced_stays_deleted() {
    let mut cluster = half_moved(&NODE_TIMEOUT);
    cluster.add_replica(Node::start_with(&NODE_TIMEOUT), 0);
    copy_to_target(&cluster);
    cluster.nodes[0].kill();
    cluster[2].check("CLUSTER FAILOVER TAKEOVER", "+OK");
    cluster.wait_until_all_see(2, None);
    check_retrying(&cluster[2], "DEL {b}here", ":1");
    check_asking(&cluster[1], "GET {b}here", "nil");
}

#[test]
fn a_source_that_comes_back_with_an_old_key_leaves_the_newer_one_on_the_target() {
    let mut cluster = half_moved(&[]);
    cluster[0].check("SAVE", "+OK");
    cluster[0].check(&migrate(&cluster[1], "60000 KEYS {b}here"), "+OK");
    check_asking(&cluster[1], "SET {b}here newer", "+OK");
    cluster.nodes[0].restart_until_ok(&[]);
    cluster.nodes[0].process.wait_for_output("has another value for *redacted*");
    check_asking(&cluster[1], "GET {b}here", r#""newer""#);
}

fn has_reply(client: &Client) -> bool {
    client.socket().set_nonblocking(true).unwrap();
    let peeked = client.socket().peek(&mut [0]);
    client.socket().set_nonblocking(false).unwrap();
    peeked.is_ok()
}

#[test]
fn nobody_is_sent_to_the_target_before_the_replicas_of_the_source_know_why() {
    let cases = [
        "DEL {b}here\r\n".to_string(),
        "MULTI\r\nMIGRATE 127.0.0.1 $port {b}here 0 60000\r\nEXEC\r\n".into(),
        "EVAL \"redis.call('migrate', '127.0.0.1', $port, KEYS[1], 0, 60000)\" 1 {b}here\r\n"
            .into(),
    ];
    for removal in cases {
        let mut cluster = half_moved(&["--workers", "1", "--cluster-node-timeout", "60000"]);
        cluster.add_replica(Node::start(), 0);
        cluster.nodes[2].process.signal(Signal::STOP);
        let [mut remover, mut asker, mut observer] = [(); 3].map(|()| cluster[0].client());
        asker.check("PING", "+PONG");
        remover.send_raw(removal.replace("$port", &cluster[1].port().to_string()));
        wait_until("the key has gone", || observer.run("DBSIZE").integer() == 0);

        asker.send("SET {b}here new");
        // By this reply the worker has run the request that was sent before.
        observer.check("PING", "+PONG");
        assert!(!has_reply(&asker), "{removal}");
        if removal.starts_with("EVAL") {
            assert!(!has_reply(&remover));
        }
        cluster.nodes[2].process.signal(Signal::CONT);
        asker.expect(&ask(&cluster[1]));
        cluster[2].check("DBSIZE", ":0");
    }
}

#[test]
fn a_redirection_does_not_wait_for_a_replica_that_has_heard_of_it() {
    let mut cluster = half_moved(&["--cluster-node-timeout", "600000"]);
    cluster.add_replica(Node::start(), 0);
    cluster.nodes[2].kill();
    cluster[0].check("INCR {b}here", ":2");
    cluster[0].check("GET {b}moved", &ask(&cluster[1]));
}

#[test]
fn a_key_that_does_not_fit_on_the_target_evicts_nothing() {
    let cluster = half_moved(&[]);
    let limit = cluster[1].info("used_memory").parse::<usize>().unwrap() + 1_000_000;
    cluster[1].check(&format!("CONFIG SET maxmemory-policy allkeys-lru maxmemory {limit}"), "+OK");
    cluster[0].check("SETRANGE {b}here 3000000 x", ":3000001");
    let refusal = cluster[0].run(&migrate(&cluster[1], "60000 KEYS {b}here"));
    assert_contains(&refusal.to_string(), "OOM the key does not fit under 'maxmemory'");
    cluster[0].check("STRLEN {b}here", ":3000001");
    assert_eq!(cluster[1].info("evicted_keys"), "0");
}
