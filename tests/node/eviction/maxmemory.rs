//! `maxmemory`, eviction, keys' usage, MEMORY and defragmentation.

use crate::support::moves::{fill, migrateslots, wait_for_end};
use crate::support::writes::Contents;
use crate::support::{Client, Cluster, Node, ServerBinary, assert_contains, wait_until};

const OOM: &str = "-OOM command not allowed when used memory > 'maxmemory'.";
/// The size of a value, large enough that a connection's buffers are worth only a few keys.
const VALUE_BYTES: usize = 20_000;

fn info_number(node: &Node, field: &str) -> u64 {
    node.info(field).parse().unwrap()
}

/// Sets a limit that leaves room for about so many more values.
fn leave_room(node: &Node, policy: &str, values: i64) -> u64 {
    let limit = info_number(node, "used_memory").saturating_add_signed(values * VALUE_BYTES as i64);
    node.check(&format!("CONFIG SET maxmemory-policy {policy} maxmemory {limit}"), "+OK");
    limit
}

fn set(client: &mut Client, key: &str, options: &str) -> String {
    client.run(&format!("SET {key} {} {options}", "x".repeat(VALUE_BYTES))).to_string()
}

fn count(client: &mut Client, pattern: &str) -> usize {
    client.run(&format!("KEYS {pattern}")).items().len()
}

#[test]
fn each_policy_keeps_to_the_limit_and_spares_what_it_must() {
    let node = Node::solo_with(&["--maxmemory-eviction-tenacity", "100"]);
    let client = &mut node.client();
    let policies = "allkeys-lru allkeys-lfu allkeys-random volatile-lru volatile-lfu \
                    volatile-random volatile-ttl";
    for policy in policies.split(' ') {
        client.check("FLUSHALL", "+OK");
        let limit = leave_room(&node, policy, 100);
        for (name, options, keys) in [("plain", "", 40), ("volatile", "EX 9000", 300)] {
            for number in 0..keys {
                assert_eq!(set(client, &format!("{name}{number}"), options), "+OK", "{policy}");
            }
        }
        assert!(info_number(&node, "used_memory") < limit + 10 * VALUE_BYTES as u64, "{policy}");
        assert!((70..=110).contains(&count(client, "*")), "{policy}");
        assert_eq!(count(client, "plain*") == 40, policy.starts_with("volatile"), "{policy}");
        let is_refused = (0..200).any(|number| set(client, &format!("more{number}"), "") == OOM);
        assert_eq!(is_refused, policy.starts_with("volatile"), "{policy}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn the_default_limit_refuses_writes_but_evicts_nothing_and_loads_everything() {
    let mut primary = Node::solo_with(&["--save", "9999 1"]);
    let whole = info_number(&primary, "maxmemory");
    assert!(whole > 0 && whole <= info_number(&primary, "total_system_memory") * 2 / 3);
    let client = &mut primary.client();
    for number in 0..500 {
        set(client, &format!("k{number}"), "");
    }

    // The share leaves each node about 8 MB.
    let share = whole / (8 << 20);
    let environment = [("EVENKEEL_MEMORY_SHARE", &*share.to_string())];
    let args = [
        "--save",
        "9999 1",
        "--maxmemory-policy",
        "allkeys-lru",
        "--replica-ignore-maxmemory",
        "no",
    ];
    let mut node = ServerBinary::evenkeel().start_with_env(&environment, &args);
    node.check("CONFIG GET maxmemory", &format!(r#"["maxmemory", "{}"]"#, whole / share));
    node.replicate(&primary);
    primary.kill();
    node.check("CLUSTER FAILOVER TAKEOVER", "+OK");
    wait_until("it is a primary", || node.info("role") == "master");
    for _ in 0..2 {
        wait_until("writes are refused", || node.run("SET k0 v NX").to_string() == OOM);
        node.check("DBSIZE", ":500");
        node.restart_until_ok(&[]);
    }
    assert_contains(&node.log(), "The data takes more than the default maxmemory");
    assert_contains(&node.log(), "no key is evicted until maxmemory is set");
    assert_eq!(node.info("maxmemory_policy"), "noeviction");
    node.check("CONFIG SET maxmemory 0", "+OK");
    assert_eq!(node.info("maxmemory_policy"), "allkeys-lru");
    wait_until("writes are accepted", || node.run("SET more v").to_string() == "+OK");
}

#[test]
fn large_values_do_not_outrun_the_eviction_of_small_keys() {
    const LIMIT: u64 = 16 << 20;
    let limit = LIMIT.to_string();
    let node = Node::solo_with(&["--maxmemory", &limit, "--maxmemory-policy", "allkeys-lru"]);
    let client = &mut node.client();
    let fill = "for i = 1, 100000 do redis.call('set', KEYS[1] .. i, string.rep('v', 100)) end";
    client.check(&format!("EVAL \"{fill}\" 1 {{a}}"), "nil");
    for number in 0..12 {
        client.send(&format!("SETRANGE large{number} 1000000 x"));
    }
    for _ in 0..12 {
        client.expect(":1000001");
    }
    assert!(info_number(&node, "used_memory") < LIMIT + 1_500_000);
}

#[test]
fn the_policy_chooses_the_victims() {
    let node = Node::solo_with(&["--lfu-decay-time", "0", "--maxmemory-samples", "20"]);
    let client = &mut node.client();
    set(client, "model", "");
    let payload = client.run("DUMP model").bytes().to_vec();
    for (policy, weak, strong) in [
        ("allkeys-lru", "0 IDLETIME 900", "0 IDLETIME 100"),
        ("allkeys-lfu", "0 FREQ 10", "0 FREQ 50"),
        ("volatile-ttl", "1000000", "9000000"),
    ] {
        client.check("FLUSHALL", "+OK");
        leave_room(&node, policy, 1000);
        for (name, options) in [("weak", weak), ("strong", strong)] {
            for number in 0..100 {
                let key = format!("{name}{number}");
                let mut words: Vec<_> = options.split(' ').map(str::as_bytes).collect();
                words.splice(..1, [b"RESTORE", key.as_bytes(), words[0], &payload]);
                assert_eq!(client.call(&words).to_string(), "+OK");
            }
        }
        leave_room(&node, policy, -40);
        wait_until("keys are evicted", || count(client, "weak*") < 70);
        assert_eq!(count(client, "strong*"), 100, "{policy}");
    }
}

#[test]
fn a_full_node_refuses_only_what_takes_memory() {
    let node = Node::solo();
    let mut client = node.client();
    let mut queued = node.client();
    client.check("MSET {a}1 1 {a}2 2", "+OK");
    queued.check("MULTI", "+OK");
    queued.check("SET k v", "+QUEUED");
    client.check("CONFIG SET maxmemory 1", "+OK");
    queued.check("EXEC", &format!("-EXECABORT Transaction discarded because of: {}", &OOM[1..]));
    for refused in ["SET k v", "RESTORE k 0 x", "FUNCTION LOAD x", "EVAL \"#!lua\\nreturn 1\" 0"] {
        client.check(refused, OOM);
    }
    client.check("MSET a 1 b 2", "-CROSSSLOT Keys in request don't hash to the same slot");
    client.check("GET {a}1", r#""1""#);
    client.check("DEL {a}1", ":1");
    client.check("MULTI", "+OK");
    client.check("GET k", OOM);
    client.check("EXEC", "-EXECABORT Transaction discarded because of previous errors.");

    let mut eval = |script: &str| client.call(&["EVAL", script, "1", "{a}2"]).to_string();
    let write = "return redis.call('set', KEYS[1], 3)";
    assert_contains(&eval(write), OOM);
    assert_eq!(eval(&format!("#!lua\n{write}")), OOM);
    assert_eq!(eval("#!lua flags=no-writes\nreturn redis.call('get', KEYS[1])"), r#""2""#);
    assert_eq!(eval(&format!("#!lua flags=allow-oom\n{write}")), "+OK");
    assert_eq!(eval(&format!("redis.call('del', KEYS[1]) {write}")), "+OK");
    assert_contains(&client.run("INFO commandstats").field("cmdstat_restore"), "rejected_calls=1");
    client.check("CONFIG SET maxmemory 0", "+OK");
    client.check("SET k v", "+OK");
}

#[test]
fn an_eviction_reaches_subscribers_watchers_caches_replicas_and_the_disk() {
    let mut node = Node::solo_with(&["--appendonly", "yes", "--notify-keyspace-events", "Ee"]);
    let replica = Node::start_with(&["--maxmemory", "1", "--maxmemory-policy", "allkeys-lru"]);
    replica.replicate(&node);
    let mut listener = node.client();
    let mut watcher = node.client().resp3();
    listener.run("SUBSCRIBE __keyevent@0__:evicted");
    node.check("SET k v", "+OK");
    watcher.check("CLIENT TRACKING ON", "+OK");
    watcher.check("GET k", r#""v""#);
    watcher.check("WATCH k", "+OK");
    replica.catch_up_with(&node);
    replica.check("DBSIZE", ":1");

    node.check("CLIENT PAUSE 900000 WRITE", "+OK");
    node.check("CONFIG SET maxmemory 1 maxmemory-policy allkeys-random", "+OK");
    node.check("DBSIZE", ":1");
    node.check("CLIENT UNPAUSE", "+OK");
    listener.expect(r#"["message", "__keyevent@0__:evicted", "k"]"#);
    watcher.expect(r#">["invalidate", ["k"]]"#);
    node.check("CONFIG SET maxmemory 0", "+OK");
    watcher.check("MULTI", "+OK");
    watcher.check("EXEC", "nil");
    assert_eq!(info_number(&node, "evicted_keys"), 1);
    wait_until("the replica follows", || replica.run("DBSIZE").integer() == 0);
    node.client().send("SHUTDOWN NOW");
    node.process.wait();
    node.restart();
    assert_eq!(node.run_once_loaded("DBSIZE").integer(), 0);
}

#[test]
fn a_cache_hears_of_an_eviction_before_its_next_reply() {
    for options in ["", "NOLOOP"] {
        let node = Node::solo();
        let mut client = node.client().resp3();
        client.check("SET cached v EX 9000", "+OK");
        client.check(&format!("CLIENT TRACKING ON {options}"), "+OK");
        client.check("GET cached", r#""v""#);
        leave_room(&node, "volatile-random", 100);
        client.send_raw("SETRANGE large 9000000 x\r\nEXISTS cached\r\n");
        client.expect(":9000001");
        client.expect(r#">["invalidate", ["cached"]]"#);
        client.expect(":0");
    }
}

#[test]
fn a_replica_that_is_told_to_evicts_and_goes_on_following() {
    let node = Node::solo();
    let replica = Node::start_with(&["--replica-ignore-maxmemory", "no"]);
    replica.replicate(&node);
    node.check("SET {a}1 v", "+OK");
    replica.catch_up_with(&node);
    replica.check("CONFIG SET maxmemory 1 maxmemory-policy allkeys-lru", "+OK");
    wait_until("it evicts", || replica.run("DBSIZE").integer() == 0);
    replica.check("CONFIG SET maxmemory 0", "+OK");
    node.check("RENAME {a}1 {a}2", "+OK");
    node.check("SET b v", "+OK");
    replica.catch_up_with(&node);
    replica.check("KEYS *", r#"["b"]"#);
    assert_eq!(info_number(&node, "sync_full"), 1);
}

#[test]
fn a_slot_moves_in_only_if_it_fits_or_other_keys_may_go() {
    let cluster = Cluster::start(2);
    let source = &cluster[0];
    let target = &cluster[1];
    fill(source, 5000);
    for number in 0..100 {
        set(&mut target.client(), &format!("{{a}}{number}"), "");
    }
    leave_room(target, "noeviction", 10);
    assert_contains(&source.run(&migrateslots(target)).to_string(), "it has room for");
    target.check("CONFIG SET maxmemory-policy allkeys-lru", "+OK");
    assert_contains(&source.run(&migrateslots(target)).to_string(), "it has room for");
    source.check(&format!("{} EVICT", migrateslots(target)), "+OK");
    assert_eq!(wait_for_end(source), "success");
    wait_until("it has made room", || count(&mut target.client(), "{a}*") < 90);
}

#[test]
fn usage_follows_the_policy_and_survives_a_snapshot() {
    let node = Node::solo_with(&["--lfu-log-factor", "0", "--lfu-decay-time", "0"]);
    let client = &mut node.client();
    client.check("CONFIG SET maxmemory-policy allkeys-lfu", "+OK");
    client.check("SET k v", "+OK");
    client.check("OBJECT FREQ k", ":5");
    client.check("GET k", r#""v""#);
    client.check("SET k other", "+OK");
    client.check("DEBUG RELOAD", "+OK");
    client.check("OBJECT FREQ k", ":7");
    assert_contains(&client.run("OBJECT IDLETIME k").to_string(), "idle time not tracked");

    client.check("CONFIG SET maxmemory-policy allkeys-lru", "+OK");
    assert_contains(&client.run("OBJECT FREQ k").to_string(), "access frequency not tracked");
    let payload = client.run("DUMP k").bytes().to_vec();
    client.call(&[b"RESTORE", &b"old"[..], b"0", &payload, b"IDLETIME", b"5000"]);
    client.check("DEBUG RELOAD", "+OK");
    assert!(client.run("OBJECT IDLETIME old").integer() >= 5000);
}

#[test]
fn what_clients_make_the_node_remember_is_counted() {
    let node = Node::solo();
    let mut client = node.client().resp3();
    let name = "k".repeat(10_000);
    let overhead = || {
        let stats = node.client().resp3().run("MEMORY STATS");
        stats.get("overhead.total").integer() - stats.get("clients.normal").integer()
    };
    let at_start = overhead();
    for (tracking, command, option) in [("OFF", "GETLEASE", "900000"), ("ON", "GET", "")] {
        client.check(&format!("CLIENT TRACKING {tracking}"), "+OK");
        let before = overhead();
        for number in 0..100 {
            client.run(&format!("{command} {name}{number} {option}"));
        }
        assert!(overhead() >= before + 1_000_000, "{command}");
    }
    node.check("FLUSHALL", "+OK");
    assert_eq!(overhead(), at_start);
    node.check("MEMORY PURGE", "+OK");
    assert_contains(&node.run("MEMORY MALLOC-STATS").text(), "purged");
    assert_contains(&node.client().call(&["MEMORY", "DOCTOR"]).text(), "\n");
}

#[test]
fn news_of_evictions_causes_no_more_of_them() {
    for listen in ["CLIENT TRACKING ON BCAST", "SUBSCRIBE __keyevent@0__:evicted"] {
        let node = Node::solo_with(&["--notify-keyspace-events", "Ee"]);
        let client = &mut node.client();
        let name = "k".repeat(VALUE_BYTES);
        for number in 0..1000 {
            client.check(&format!("SET {name}{number} v"), "+OK");
        }
        // They never read, and are sent more than their sockets hold.
        let mut listeners = [(); 8].map(|()| node.client().resp3());
        for listener in listeners.iter_mut() {
            listener.run(listen);
        }
        let limit = leave_room(&node, "allkeys-lru", -400);
        wait_until("it is within its limit", || {
            let memory = node.client().resp3().run("MEMORY STATS");
            let held = memory.get("dataset.bytes").integer() as u64;
            held < limit && info_number(&node, "current_eviction_exceeded_time") == 0
        });
        wait_until("the news piles up", || {
            info_number(&node, "mem_not_counted_for_evict") > 1 << 20
        });
        client.check("SET k v", "+OK");
        assert!(client.run("DBSIZE").integer() > 550, "{listen}");
    }
}

#[test]
fn defragmentation_moves_every_type_and_changes_nothing() {
    let node = Node::solo();
    let script = "local pad = string.rep('x', 900)
        for i = 1, 4000 do
            local tag = i % 4 == 0 and '{b}keep' or '{b}drop'
            redis.call('set', tag .. i, pad)             redis.call('rpush', tag .. 'p' .. i, pad)
            redis.call('hset', tag .. 'h', i, pad)       redis.call('sadd', tag .. 's', i .. pad)
            redis.call('zadd', tag .. 'z', i, i .. pad)  redis.call('rpush', tag .. 'l', pad)
            redis.call('append', tag .. 't', pad)        redis.call('xadd', tag .. 'x', i, 'f', pad)
        end
        for _, key in ipairs(redis.call('keys', '{b}drop*')) do redis.call('del', key) end";
    assert_eq!(node.client().call(&["EVAL", script, "1", "{b}"]).to_string(), "nil");
    let before = Contents::of(&node);
    let eager = "activedefrag yes active-defrag-ignore-bytes 1 active-defrag-cycle-min 50";
    node.check(&format!("CONFIG SET {eager}"), "+OK");
    wait_until("keys and elements move", || {
        let keys = info_number(&node, "active_defrag_key_hits");
        keys > 100 && info_number(&node, "active_defrag_hits") > keys + 100
    });
    Contents::of(&node).assert_equals(&before, "after defragmentation");
}

#[test]
fn under_lrm_only_a_write_keeps_a_key() {
    let node = Node::solo_with(&["--maxmemory", "1gb", "--maxmemory-policy", "allkeys-lrm"]);
    let mut client = node.client();
    client.check("SET {k}new value", "+OK");
    let payload = client.run("DUMP {k}new").bytes().to_vec();
    for key in ["{k}read", "{k}written"] {
        let restore = [&b"RESTORE"[..], key.as_bytes(), b"0", &payload, b"IDLETIME", b"1000"];
        assert_eq!(client.call(&restore).to_string(), "+OK");
    }
    client.check("GET {k}read", r#""value""#);
    client.check("APPEND {k}written !", ":6");
    assert!(client.run("OBJECT IDLETIME {k}read").integer() >= 990);
    assert!(client.run("OBJECT IDLETIME {k}written").integer() < 990);
}
