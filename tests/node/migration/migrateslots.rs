//! CLUSTER MIGRATESLOTS.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::support::moves::{SLOT, begin, fill, wait_for_end};
use crate::support::writes::Contents;
use crate::support::{Cluster, Node, Reply, ServerBinary, assert_contains, wait_until};

fn with_replicas(cluster: &Cluster) -> [Node; 2] {
    [0, 1].map(|index| {
        let replica = Node::start();
        replica.replicate(&cluster[index]);
        replica
    })
}

/// Begins a move that is too slow to end, and waits until some keys have arrived.
fn begin_slowly(source: &Node, target: &Node) {
    source.check("CONFIG SET slot-migration-max-bandwidth 20kb", "+OK");
    begin(source, target);
    wait_until("keys arrive", || {
        target.run("SLOTMOVE STATUS")[0].get("moved_bytes").integer() > 2000
    });
}

#[test]
fn a_slot_arrives_with_every_type_its_deadlines_and_the_scripts() {
    let cluster = Cluster::start(2);
    let [old_replica, new_replica] = with_replicas(&cluster);
    let source = &cluster[0];
    let target = &cluster[1];
    let mut client = source.client();
    let script = "for i = 1, ARGV[2] do
        local n = ARGV[1]
        redis.call('hset', '{b}h' .. n, i, 'v' .. i)  redis.call('rpush', '{b}l' .. n, 'v' .. i)
        redis.call('sadd', '{b}s' .. n, 'v' .. i)     redis.call('zadd', '{b}z' .. n, i / 3, i)
        redis.call('xadd', '{b}x' .. n, i, 'f', i)    redis.call('setrange', '{b}t' .. n, i * 100, i)
    end";
    for (name, count) in [("small", "3"), ("large", "20000")] {
        assert_eq!(client.call(&["EVAL", script, "1", "{b}", name, count]).to_string(), "nil");
        client.check(&format!("XGROUP CREATE {{b}}x{name} g 0"), "+OK");
        client.run(&format!("XREADGROUP GROUP g reader COUNT 2 STREAMS {{b}}x{name} >"));
        client.check(&format!("XDEL {{b}}x{name} 1"), ":1");
    }
    let keys = client.run("KEYS *");
    for key in keys.items() {
        client.call(&["PEXPIREAT", &key.text(), "99999999999999"]);
    }
    let library = "#!lua name=lib\nredis.register_function('f', function() return 3 end)";
    client.call(&["FUNCTION", "LOAD", library]);
    let digest = client.run("SCRIPT LOAD 'return 7'").text();
    let describe = |node: &Node| -> Vec<String> {
        let mut reader = node.readonly_client();
        let each = |key: &_| ["DEBUG DIGEST-VALUE", "PEXPIRETIME"].map(|it| format!("{it} {key}"));
        let commands = keys.items().iter().map(|key| key.text()).flat_map(|key| each(&key));
        commands.map(|command| reader.run(&command).to_string()).collect()
    };
    let groups = |node: &Node| {
        ["small", "large"]
            .map(|it| node.run(&format!("XINFO STREAM {{b}}x{it} FULL")).get("groups").to_string())
    };
    let before = (describe(source), groups(source));

    begin(source, target);
    assert_eq!(wait_for_end(source), "success");
    assert_eq!(wait_for_end(target), "success");
    source.check("GET {b}", &format!("-MOVED {SLOT} {}", target.address()));
    assert_eq!((describe(target), groups(target)), before);
    target.check("FCALL f 1 {b}", ":3");
    target.check(&format!("EVALSHA {digest} 1 {{b}}"), ":7");
    wait_until("the replica knows the owner", || new_replica.run("DBSIZE").integer() == 12);
    assert_eq!(describe(&new_replica), before.0);
    for node in [source, &old_replica] {
        node.check("DBSIZE", ":0");
        wait_until("the keys are freed", || node.info("used_memory_dataset") == "0");
    }
    let status = &source.run("SLOTMOVE STATUS")[0];
    assert_eq!(status.get("slot_ranges").text(), "3300-3300");
    assert_eq!(status.get("moved_bytes"), status.get("total_bytes"));
    assert!(status.get("pause_microseconds").integer() > 0);
}

#[test]
fn the_status_can_leave_out_ended_moves_but_not_those_under_way() {
    let cluster = Cluster::start(2);
    let source = &cluster[0];
    let target = &cluster[1];
    fill(source, 20_000);
    begin_slowly(source, target);
    for slot in 1..=3 {
        let command = format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {}", target.id());
        source.check(&command, "+OK");
        assert_eq!(wait_for_end(source), "success");
    }
    let listed = |count: &str| -> Vec<String> {
        let moves = source.run(&format!("SLOTMOVE STATUS {count}"));
        moves.items().iter().map(|it| it.get("slot_ranges").text()).collect()
    };
    assert_eq!(listed("0"), ["3300-3300"]);
    assert_eq!(listed("2"), ["3-3", "2-2", "3300-3300"]);
    assert_eq!(listed("9"), ["3-3", "2-2", "1-1", "3300-3300"]);
    assert_eq!(listed(""), listed("9"));
    source.check("SLOTMOVE STATUS -1", "-ERR the number of ended moves must not be negative");
    source.check("SLOTMOVE STATUS 1 2", "-ERR syntax error");
}

#[test]
fn writers_see_only_moved_and_lose_nothing_even_if_they_outrun_the_stream() {
    let cluster = Cluster::start_with(2, &["--slot-migration-max-bandwidth", "30kb"]);
    let should_stop = AtomicBool::new(false);
    let count = || {
        let mut clients = [0, 1].map(|index| cluster[index].client());
        let mut at = 0;
        let mut total = 0;
        while !should_stop.load(Relaxed) {
            match clients[at].run("INCR {b}n").to_string() {
                moved if moved.starts_with("-MOVED") => at = 1 - at,
                reply => {
                    total += 1;
                    assert_eq!(reply, format!(":{total}"));
                }
            }
        }
    };
    std::thread::scope(|scope| {
        let counter = scope.spawn(count);
        wait_until("it counts", || cluster[0].run("EXISTS {b}n").integer() == 1);
        for (source, target) in [(0, 1), (1, 0), (0, 1)] {
            begin(&cluster[source], &cluster[target]);
            let ending = wait_for_end(&cluster[source]);
            should_stop.store(ending != "success" || counter.is_finished(), Relaxed);
            assert_eq!(ending, "success");
        }
        should_stop.store(true, Relaxed);
    });
}

#[test]
fn imported_keys_are_invisible_and_a_cancelled_move_leaves_none_behind() {
    let cluster = Cluster::start(2);
    let [_, replica] = with_replicas(&cluster);
    let source = &cluster[0];
    let target = &cluster[1];
    fill(source, 20_000);
    begin_slowly(source, target);
    replica.catch_up_with(target);
    for node in [target, &replica] {
        assert_ne!(node.info("used_memory_dataset"), "0");
        node.check("DBSIZE", ":0");
        node.check("KEYS *", "[]");
        node.check("RANDOMKEY", "nil");
        node.check(&format!("CLUSTER COUNTKEYSINSLOT {SLOT}"), ":0");
        node.check(&format!("CLUSTER GETKEYSINSLOT {SLOT} 9"), "[]");
    }
    target.check(&format!("CLUSTER SETSLOT {SLOT} STABLE"), "-ERR Slot import in progress.");
    source.check(&format!("CLUSTER SETSLOT {SLOT} STABLE"), "-ERR Slot export in progress.");

    let mut client = source.client();
    let next = format!("CLUSTER MIGRATESLOTS SLOTSRANGE {SLOT} {SLOT} NODE {}", target.id());
    client.check(&next, "-ERR I am already migrating slot 3300.");
    let steps = [
        "CLUSTER CANCELSLOTMIGRATIONS",
        "FLUSHALL ASYNC",
        "SET {b}new 1",
        "CONFIG SET slot-migration-max-bandwidth 0",
        &next,
    ];
    client.send_raw(steps.join("\r\n") + "\r\n");
    for _ in &steps {
        client.expect("+OK");
    }
    assert_eq!(wait_for_end(source), "success");
    assert_eq!(source.run("CLUSTER GETSLOTMIGRATIONS")[1].get("state").text(), "cancelled");
    for node in [target, &replica] {
        wait_until("the key shows", || node.run("DBSIZE").integer() > 0);
        node.check("KEYS *", r#"["{b}new"]"#);
    }
}

#[test]
fn a_flush_of_the_source_travels_and_one_of_the_target_fails_the_move() {
    let cluster = Cluster::start(2);
    let source = &cluster[0];
    let target = &cluster[1];
    fill(source, 20_000);
    begin_slowly(source, target);
    target.check("FLUSHALL", "+OK");
    assert_eq!(wait_for_end(source), "failed the target refused: the target was flushed");
    source.check("DBSIZE", ":20000");

    begin_slowly(source, target);
    source.check("FLUSHALL", "+OK");
    source.check("CONFIG SET slot-migration-max-bandwidth 0", "+OK");
    assert_eq!(wait_for_end(source), "success");
    target.check("DBSIZE", ":0");
}

#[test]
fn the_append_only_files_of_both_sides_reload_as_the_move_left_them() {
    let mut cluster = Cluster::start_with(2, &["--appendonly", "yes"]);
    fill(&cluster[0], 900);
    begin_slowly(&cluster[0], &cluster[1]);
    cluster[0].check("CLUSTER CANCELSLOTMIGRATIONS", "+OK");
    cluster[0].check("CONFIG SET slot-migration-max-bandwidth 0", "+OK");
    // There and back, so that each file has keys that came, went and did not come again.
    for (source, target, count) in [(0, 1, 600), (1, 0, 300)] {
        let gone: String =
            (count + 1..=count + 300).map(|number| format!(" {{b}}{number}")).collect();
        cluster[source].check(&format!("DEL{gone}"), ":300");
        let before = Contents::of(&cluster[source]);
        begin(&cluster[source], &cluster[target]);
        assert_eq!(wait_for_end(&cluster[source]), "success");
        for node in &mut cluster.nodes {
            node.restart_until_ok(&[]);
        }
        cluster.settle();
        cluster[target].check("DBSIZE", &format!(":{count}"));
        Contents::of(&cluster[target]).assert_equals(&before, "the restart");
        wait_until("nothing is left", || cluster[source].info("used_memory_dataset") == "0");
    }
}

#[test]
fn a_target_that_hands_over_during_a_move_is_told_to_drop_what_had_arrived() {
    let cluster = Cluster::replicated([&ServerBinary::evenkeel(); 6]);
    let old = &cluster[1];
    let successor = &cluster[4];
    fill(&cluster[0], 2000);
    let empty_bytes = old.info("used_memory_dataset");
    begin_slowly(&cluster[0], old);
    let should_stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        // Each request locks the slot, which is when its keys are dropped.
        scope.spawn(|| {
            let mut client = successor.client();
            for _ in (0..100_000).take_while(|_| !should_stop.load(Relaxed)) {
                client.send_raw("GET b\r\n".repeat(500));
                for _ in 0..500 {
                    client.receive_raw();
                }
            }
        });
        successor.check("CLUSTER FAILOVER", "+OK");
        cluster.wait_until_all_see(1, Some(4));
        should_stop.store(true, Relaxed);
    });
    for node in [successor, old] {
        wait_until("the keys are dropped", || node.info("used_memory_dataset") == empty_bytes);
    }
}

#[test]
fn a_source_that_stops_first_tells_its_replica_of_the_keys_that_have_left() {
    let mut cluster = Cluster::start(2);
    cluster.add_replica(Node::start(), 0);
    let empty_bytes = cluster[2].info("used_memory_dataset");
    fill(&cluster[0], 2000);
    // That thread would tell it.
    cluster[0].check("DEBUG SET-ACTIVE-EXPIRE 0", "+OK");
    begin(&cluster[0], &cluster[1]);
    assert_eq!(wait_for_end(&cluster[0]), "success");
    cluster[0].client().send("SHUTDOWN");
    assert!(cluster.nodes[0].process.wait().success());
    assert_eq!(cluster[2].info("used_memory_dataset"), empty_bytes);
}

#[test]
fn a_target_with_only_snapshots_saves_what_it_has_taken() {
    let mut cluster = Cluster::start_with(2, &["--save", "3600 1", "--appendonly", "no"]);
    fill(&cluster[0], 350);
    begin(&cluster[0], &cluster[1]);
    assert_eq!(wait_for_end(&cluster[0]), "success");
    cluster[1].wait_for_persistence("rdb_saves", "1");
    cluster[1].wait_for_persistence("rdb_bgsave_in_progress", "0");
    cluster.nodes[1].restart_until_ok(&[]);
    cluster[1].check("DBSIZE", ":350");
}

#[test]
fn a_target_drops_what_its_file_has_of_an_import_before_it_has_found_the_source() {
    let settings = ["--appendonly", "yes", "--cluster-announce-hostname", "localhost"];
    let mut cluster = Cluster::start_with(2, &settings);
    fill(&cluster[0], 2000);
    begin_slowly(&cluster[0], &cluster[1]);
    cluster[1].rewrite_aof("BGREWRITEAOF");
    for node in cluster.nodes.iter_mut().rev() {
        node.kill();
    }
    cluster.nodes[1].restart();
    cluster.nodes[1].process.wait_for_output("Dropped the keys of slots that other nodes own");
    cluster.nodes[0].restart_until_ok(&[]);
    cluster[0].check("DBSIZE", ":2000");
    cluster[1].check("DBSIZE", ":0");
}

#[test]
fn a_bad_order_is_refused_and_changes_nothing() {
    let cluster = Cluster::start(2);
    let source = &cluster[0];
    let me = cluster[0].id();
    let other = cluster[1].id();
    let stranger = "a".repeat(40);
    for (command, refusal) in [
        ("SLOTSRANGE 1".into(), "No end slot for final slot range"),
        ("SLOTSRANGE 1 2 NODE".into(), "syntax error"),
        (format!("SLOTSRANGE NODE {other}"), "No slot ranges specified"),
        (
            format!("SLOTSRANGE 2 1 NODE {other}"),
            "Start slot number 2 is greater than end slot number 1.",
        ),
        (format!("SLOTSRANGE 1 16384 NODE {other}"), "Invalid or out of range slot"),
        (
            format!("SLOTSRANGE 1 5 3 7 NODE {other}"),
            "Slot range 3-7 overlaps with previous range 1-5.",
        ),
        (
            format!("SLOTSRANGE 1 2 NODE {other} SLOTSRANGE 2 3 NODE {other}"),
            "Slot ranges in migrations overlap",
        ),
        (format!("SLOTSRANGE 9000 9001 NODE {other}"), "Slots are not served by this node."),
        (format!("SLOTSRANGE 1 9001 NODE {other}"), "Requested slots span multiple shards"),
        ("SLOTSRANGE 1 2 NODE abc".into(), "Invalid node name: abc"),
        (format!("SLOTSRANGE 1 2 NODE {stranger}"), &format!("Unknown node name: {stranger}")),
        (format!("SLOTSRANGE 1 2 NODE {me}"), "Target node can not be this node."),
    ] {
        source.check(&format!("CLUSTER MIGRATESLOTS {command}"), &format!("-ERR {refusal}"));
    }
    source.check("CLUSTER GETSLOTMIGRATIONS", "[]");
    source.check("CLUSTER CANCELSLOTMIGRATIONS", "-ERR No migrations ongoing");

    let bytes = i64::MAX;
    let refusal = cluster[1].run(&format!("SLOTMOVE IMPORT 1 {stranger} {me} 1-2 {bytes}"));
    assert_contains(
        &refusal.to_string(),
        &format!("the slots take {bytes} bytes, and it has room for"),
    );
    cluster[1].check("CLUSTER GETSLOTMIGRATIONS", "[]");
}

#[test]
fn eight_moves_are_sent_at_once_and_the_others_wait_their_turn() {
    let cluster = Cluster::start_with(2, &["--slot-migration-max-bandwidth", "1kb"]);
    let source = &cluster[0];
    let target = &cluster[1];
    let slot_of = |key: &String| source.run(&format!("CLUSTER KEYSLOT {key}")).integer();
    let keys = (0..).map(|number| format!("k{number}")).filter(|key| slot_of(key) < 8000);
    for key in keys.take(12) {
        let slot = slot_of(&key);
        source.check(&format!("SETRANGE {key} 1999999 x"), ":2000000");
        let order = format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {}", target.id());
        source.check(&order, "+OK");
    }
    let count = |test: fn(&Reply) -> bool| {
        source.run("SLOTMOVE STATUS").items().iter().filter(|it| test(it)).count()
    };
    let has_begun = |status: &Reply| status.get("moved_bytes").integer() > 0;
    wait_until("moves are sent", || count(has_begun) >= 8);
    assert_eq!(count(has_begun), 8);

    source.check("CONFIG SET slot-migration-max-bandwidth 0", "+OK");
    wait_until("all succeed", || count(|status| status.get("state").text() == "success") == 12);
    target.check("DBSIZE", ":12");
}
