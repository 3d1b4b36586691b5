//! Hot-key copies. `copies_history` checks them under faults.

use rustix::process::Signal;

use crate::support::moves::{self, SLOT};
use crate::support::skew::{Router, info_values, keys_below, slot_of};
use crate::support::{Client, Cluster, Node, Reply, assert_contains, wait_for, wait_until};

/// Returns the names that SKEW COPIES gives.
fn names(node: &Node, request: &str) -> Vec<String> {
    node.run(&format!("SKEW COPIES {request}")).items().iter().map(Reply::text).collect()
}

/// Runs a command, and repeats it on TRYAGAIN, since a lease may be slow in coming on a busy
/// machine.
fn read(client: &mut Client, command: &str) -> Reply {
    let is_final = |reply: &Reply| !reply.to_string().starts_with("-TRYAGAIN");
    wait_for("there is a lease", || Some(client.run(command)).filter(is_final))
}

#[track_caller]
fn check(client: &mut Client, command: &str, expected: &str) {
    assert_eq!(read(client, command).to_string(), expected, "{command}");
}

#[test]
fn names_lie_on_distinct_primaries_and_the_owner_comes_last() {
    let cluster = Cluster::start(3);
    let all = names(&cluster[0], "b");
    let mut owners: Vec<_> = all.iter().map(|name| cluster.owner_of(name).port()).collect();
    assert_eq!(owners.last(), Some(&cluster[0].port()));
    owners.sort_unstable();
    owners.dedup();
    assert_eq!(owners.len(), 3);
    assert_eq!(names(&cluster[0], "b COUNT 2"), all[..2]);
    assert_eq!(names(&cluster[0], "b COUNT 9"), all);
    cluster[1].check("SKEW COPIES b", &format!("-MOVED {SLOT} {}", cluster[0]));
    cluster[0].check("SKEW COPIES b COUNT 0", "-ERR COUNT must be a positive integer");
    cluster[0].check("SKEW COPIES b COUNT", "-ERR syntax error");
    cluster[0].check("COMMAND GETKEYS SKEW COPIES b COUNT 1", r#"["b"]"#);
}

#[test]
fn a_copy_of_any_type_reads_as_its_original_does() {
    let cluster = Cluster::start(2);
    let name = names(&cluster[0], "b").remove(0);
    let mut owner = cluster[0].client();
    let mut reader = cluster[1].client();
    let long = format!("SET b {}", "x".repeat(200_000));
    let cases: [(&str, &[&str]); 10] = [
        ("SET b text PXAT 99999999999999", &["GET @", "PEXPIRETIME @", "GETRANGE @ 1 2", "HLEN @"]),
        (&long, &["GET @", "BITCOUNT @", "DUMP @", "MGET @ @"]),
        ("HSET b f 1 g 2", &["HGETALL @", "HSCAN @ 0", "OBJECT ENCODING @"]),
        ("HSETEX b EXAT 4102444800 FIELDS 1 f 1", &["HGETALL @", "HEXPIRETIME @ FIELDS 1 f"]),
        ("RPUSH b 3 1 2", &["LRANGE @ 0 -1", "SORT_RO @", "EXISTS @ @"]),
        ("SADD b 1 2", &["SMEMBERS @", "SINTER @ @"]),
        ("GEOADD b 1 2 here", &["ZRANGE @ 0 -1 WITHSCORES", "GEOPOS @ here"]),
        ("XADD b 1-1 f v", &["XRANGE @ - +", "XLEN @"]),
        ("PFADD b x y", &["PFCOUNT @", r#"EVAL "return redis.call('pfcount', KEYS[1])" 1 @"#]),
        ("DEL b", &["GET @", "TTL @"]),
    ];
    for (write, reads) in cases {
        owner.run("DEL b");
        owner.run(write);
        for command in reads.iter().chain(&["TYPE @"]) {
            let copied = read(&mut reader, &command.replace('@', &name));
            assert_eq!(copied, owner.run(&command.replace('@', "b")), "{command}");
        }
        reader.check("DBSIZE", ":0");
        reader.check("SCAN 0 COUNT 100000", r#"["0", []]"#);
    }
}

#[test]
fn a_copy_serves_no_field_that_has_expired() {
    let cluster = Cluster::start(2);
    let name = names(&cluster[0], "b").remove(0);
    let mut owner = cluster[0].client();
    let mut reader = cluster[1].client();
    // Nothing then recalls the lease.
    owner.check("DEBUG SET-ACTIVE-EXPIRE 0", "+OK");
    owner.check("HSET b live 1", ":1");
    owner.check("HSETEX b PX 300 FIELDS 1 brief 1", ":1");
    wait_until("it expires", || {
        read(&mut reader, &format!("HLEN {name}"));
        owner.run("HLEN b").integer() == 1
    });
    check(&mut reader, &format!("HGETALL {name}"), r#"["live", "1"]"#);
}

#[test]
fn a_copy_takes_no_write_but_goes_with_real_keys_of_its_slot() {
    let node = Node::solo();
    let name = names(&node, "b").remove(0);
    let mut client = node.client();
    let neighbour = keys_below(16_384, "n").find(|key| slot_of(key) == slot_of(&name)).unwrap();
    client.check("SET b 1", "+OK");
    let refusal = format!("'{name}' is a copy, which can only be read. Use the original, 'b'");
    let script = r#"EVAL "return redis.call('del', KEYS[1])" 1 @"#;
    let attempts =
        ["SET @ 2", "DEL @", "COPY @ #", "RENAME # @", "WATCH @", "SKEW COPIES @", script];
    for command in attempts.map(|it| it.replace('@', &name).replace('#', &neighbour)) {
        assert_contains(&read(&mut client, &command).to_string(), &refusal);
    }
    check(&mut client, &format!("GET {name}"), "\"1\"");
    client.check("MULTI", "+OK");
    client.check(&format!("SET {neighbour} 2"), "+QUEUED");
    client.check(&format!("MGET {name} {neighbour}"), "+QUEUED");
    client.check("EXEC", r#"[+OK, ["1", "2"]]"#);
    client.check("DEL b", ":1");
    let waiting = read(&mut client, &format!("XREAD BLOCK 0 STREAMS {name} 0"));
    assert_eq!(waiting.to_string(), "-ERR A copy cannot be waited for. Use the original");
}

#[test]
fn a_script_that_has_written_is_not_told_to_try_again() {
    let cluster = Cluster::start(2);
    let name = names(&cluster[0], "b").remove(0);
    let mut all = (0..).map(|number| format!("k{number}"));
    let key = all.find(|key| slot_of(key) == slot_of(&name)).unwrap();
    for (first, code) in [("GET", "-TRYAGAIN"), ("INCR", "-ERR")] {
        let script = format!("#!lua\nredis.call('{first}', KEYS[1]) redis.call('GET', ARGV[1])");
        // A write to the original ends any lease that the last script has brought about.
        cluster[0].check("SET b new", "+OK");
        let reply = cluster[1].client().call(&["EVAL", &script, "1", &key, &name]).to_string();
        assert_contains(&reply, &format!("{code} Script attempted to read a copy"));
    }
    cluster[1].check(&format!("GET {key}"), r#""1""#);
}

#[test]
fn a_transaction_or_script_never_reads_a_copy_behind_its_own_write() {
    let node = Node::solo();
    let mut all = (0..).map(|number| format!("{{evenkeel-copy:{number}}}b"));
    let near = all.find(|name| slot_of(name) == SLOT).unwrap();
    let mut client = node.client();
    let refusal = "A transaction or script that may write the original cannot read its copy";
    client.check("SET b old", "+OK");
    check(&mut client, &format!("GET {near}"), "\"old\"");
    for (write, name) in [("SET b new", &near), ("FLUSHALL", &all.next().unwrap())] {
        client.check("MULTI", "+OK");
        client.check(write, "+QUEUED");
        client.check(&format!("GET {name}"), "+QUEUED");
        client.check("EXEC", &format!("-ERR {refusal}"));
    }
    for header in ["", "#!lua\\n"] {
        let script = "redis.call('set', 'b', 'new') return redis.call('get', KEYS[1])";
        let reply = read(&mut client, &format!("EVAL \"{header}{script}\" 2 {near} b"));
        assert_contains(&reply.to_string(), refusal);
    }
}

#[test]
fn time_spent_waiting_for_something_else_does_not_count_against_a_lease() {
    let node = Node::solo();
    let mut client = node.client();
    wait_until("a read succeeds after a pause", || {
        client.check("SET b 1", "+OK");
        client.check("CLIENT PAUSE 1100 ALL", "+OK");
        client.run("GET {evenkeel-copy:1}b").to_string() == "\"1\""
    });
}

#[test]
fn a_key_that_was_stored_under_such_a_name_stays_an_ordinary_key() {
    let cluster = Cluster::start(2);
    let (name, slot) = names(&cluster[0], "b").pop().map(|it| (it.clone(), slot_of(&it))).unwrap();
    let source = &cluster[0];
    let target = &cluster[1];
    target.check(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", source.id()), "+OK");
    let mut client = target.client();
    client.check("ASKING", "+OK");
    client.check(&format!("SET {name} 1"), "+OK");
    target.check(&format!("CLUSTER SETSLOT {slot} NODE {}", target.id()), "+OK");
    client.check(&format!("INCR {name}"), ":2");
    client.check(&format!("GETDEL {name}"), "\"2\"");
    assert_contains(&client.run(&format!("INCR {name}")).to_string(), "is a copy");
}

#[test]
fn every_way_of_changing_the_original_reaches_its_copies_first() {
    let cluster = Cluster::start(2);
    let name = names(&cluster[0], "{b}").remove(0);
    let mut owner = cluster[0].client();
    let mut reader = cluster[1].client();
    let get = format!("GET {name}");
    let changes = [
        ("APPEND {b} er", "\"older\""),
        ("DEL {b}", "nil"),
        ("RENAME {b} {b}2", "nil"),
        ("FLUSHALL", "nil"),
        (r#"EVAL "redis.call('set', '{b}', 'new')" 0"#, "\"new\""),
        ("SORT {b}none STORE {b}", "nil"),
    ];
    for (change, expected) in changes {
        owner.check("SET {b} old", "+OK");
        wait_until("it is on lease", || {
            check(&mut reader, &get, "\"old\"");
            let recalls = cluster[0].info("copy_recalls");
            owner.run(change);
            check(&mut reader, &get, expected);
            owner.check("SET {b} old", "+OK");
            // Leases resume a moment after a write.
            std::thread::sleep(std::time::Duration::from_millis(10));
            cluster[0].info("copy_recalls") != recalls
        });
    }
    for _ in 0..20 {
        owner.check("SET {b} old PX 20", "+OK");
        while owner.run("EXISTS {b}").integer() == 1 {
            read(&mut reader, &get);
        }
        check(&mut reader, &get, "nil");
    }
}

#[test]
fn a_silent_borrower_only_delays_a_write_and_a_silent_owner_gives_an_error() {
    let mut cluster = Cluster::start(3);
    let name = names(&cluster[0], "b").remove(0);
    let place = cluster.nodes.iter().position(|it| it.port() == cluster.owner_of(&name).port());
    let borrower = place.unwrap();
    let get = format!("GET {name}");
    let mut reader = cluster[borrower].client();
    cluster[0].check("SET b 1", "+OK");
    for _ in 0..100 {
        check(&mut reader, &get, "\"1\"");
    }
    cluster.nodes[borrower].process.signal(Signal::STOP);
    cluster[0].check("SET b 2", "+OK");
    reader.send(&get);
    cluster.nodes[borrower].process.signal(Signal::CONT);
    assert_ne!(reader.receive().to_string(), "\"1\"");

    cluster.nodes[0].process.signal(Signal::STOP);
    wait_until("the lease runs out", || {
        reader.run(&get).to_string().starts_with("-TRYAGAIN No lease on a copy of 'b': ")
    });
    cluster.nodes[0].process.signal(Signal::CONT);
    check(&mut reader, &get, "\"2\"");
}

#[test]
fn names_outlast_moves_of_either_slot_and_restarts() {
    let mut cluster = Cluster::start_with(2, &["--appendonly", "yes", "--appendfsync", "always"]);
    let name = names(&cluster[0], "b").remove(0);
    let get = format!("GET {name}");
    let slot = slot_of(&name);
    cluster[0].check("SET b 1", "+OK");
    check(&mut cluster[1].client(), &get, "\"1\"");
    moves::begin(&cluster[0], &cluster[1]);
    assert_eq!(moves::wait_for_end(&cluster[0]), "success");
    let command = format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {}", cluster[0].id());
    cluster[1].check(&command, "+OK");
    assert_eq!(moves::wait_for_end(&cluster[1]), "success");
    cluster[1].check("SET b 2", "+OK");
    for node in &mut cluster.nodes {
        node.restart();
    }
    cluster.settle();
    check(&mut cluster[0].client(), &get, "\"2\"");
}

#[test]
fn copies_stay_within_their_memory_and_go_when_unused() {
    let node = Node::solo_with(&["--skew-copies-max-bytes", "100kb"]);
    let mut client = node.client();
    let value = "x".repeat(10_000);
    for key in 0..50 {
        client.check(&format!("SET {key} {value}"), "+OK");
        check(&mut client, &format!("STRLEN {{evenkeel-copy:1}}{key}"), ":10000");
        assert!((10_000..=102_400).contains(&node.info("copies_bytes").parse().unwrap()));
    }
    client.check("SETRANGE big 200000 x", ":200001");
    let refusal = "-ERR 'big' is too large to copy: see skew-copies-max-bytes";
    client.check("SKEW COPIES big", refusal);
    check(&mut client, "STRLEN {evenkeel-copy:1}big", refusal);
    wait_until("they are gone", || node.info("copies_bytes") == "0");
}

#[test]
fn a_client_that_caches_is_told_not_to_keep_a_copy() {
    let node = Node::solo();
    node.check("SET b 1", "+OK");
    let name = names(&node, "b").remove(0);
    check(&mut node.client(), &format!("GET {name}"), "\"1\"");
    for mode in ["", "BCAST"] {
        let mut client = node.client().resp3();
        client.check(&format!("CLIENT TRACKING ON {mode}"), "+OK");
        check(&mut client, &format!("GET {name}"), "\"1\"");
        client.expect(&format!(r#">["invalidate", ["{name}"]]"#));
    }
}

#[test]
fn copies_level_a_hot_key_and_their_reads_count_toward_it() {
    let cluster = Cluster::start(3);
    cluster[0].check("SET b hot", "+OK");
    let names = names(&cluster[0], "b");
    let others = keys_below(16_384, "k").take(1000).collect::<Vec<_>>();
    let mut router = Router::new(&cluster.nodes);
    let mut random = fastrand::Rng::with_seed(1);
    for it in &names {
        check(&mut cluster.owner_of(it).client(), &format!("GET {it}"), "\"hot\"");
    }
    let mut send = |hot: &[String]| {
        let before = info_values(&cluster.nodes, "total_commands_processed");
        router.run((0..60_000).map(|_| {
            let keys = if random.u8(..10) > 0 { hot } else { &others };
            format!("GET {}", keys[random.usize(..keys.len())])
        }));
        let after = info_values(&cluster.nodes, "total_commands_processed");
        let counts: Vec<_> =
            after.iter().zip(before).map(|(after, before)| after - before).collect();
        counts.iter().copied().fold(0.0, f64::max) / counts.iter().sum::<f64>()
    };

    let with = send(&names);
    let row = wait_for("the key is hot", || {
        send(&names);
        cluster[0].run("SKEW HOTKEYS COUNT 1").items().first().cloned()
    });
    assert_eq!(row.get("key").text(), "b");
    assert!(row.get("reads").integer() > 10 * row.get("load").integer(), "{row}");
    for node in &cluster.nodes {
        assert!(!node.run("SKEW HOTKEYS").to_string().contains("evenkeel-copy"));
    }
    let without = send(&["b".into()]);
    println!("The busiest node's share of requests: {without:.3} without copies, {with:.3} with");
    assert!(without > 0.9 && with < 0.4, "{without} and {with}");
}
