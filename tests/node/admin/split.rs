//! `evenkeel split`.

use std::os::unix::fs::PermissionsExt;
use std::time::Instant;

use rustix::process::Signal;
use serde_json::json;

use crate::support::split::{
    Splitter, check_conflicts_are_found, check_field_deadlines_carry_over, end, move_away, report,
};
use crate::support::{Cluster, Node, ServerBinary, admin, assert_contains, wait_until};

#[test]
fn a_hash_of_a_million_fields_splits_into_ten_under_writes() {
    let cluster = Cluster::start(3);
    let fields = 1_000_000;
    let mut splitter = Splitter::new(&cluster[0], "big", 10);
    splitter.fill(fields);
    let start = Instant::now();
    let process = splitter.under_writes(fields, |splitter| {
        splitter.preview();
        let mut process = splitter.spawn("--follow --yes --json");
        process.wait_for_output("Following");
        println!("following after {:?}", start.elapsed());
        for round in 0..5 {
            splitter.set_and_wait_for_part("probe", &round.to_string());
        }
        process
    });
    let verification = end(process);
    println!("done after {:?}", start.elapsed());
    let elements = splitter.call(&["HLEN", "big"]).integer();
    assert_eq!(
        verification,
        json!({"elements": elements, "differing": 0, "examples": [], "missing": 0, "changed_since": 0})
    );
    splitter.check_equal();
    let share = |node: &Node| {
        splitter.parts.iter().filter(|it| cluster.owner_of(it).id() == node.id()).count()
    };
    assert!(cluster.nodes.iter().map(share).all(|share| share == 3 || share == 4));
}

#[test]
fn each_type_keeps_its_bytes_its_scores_and_its_deadline() {
    let cluster = Cluster::start(3);
    let scores = [
        "inf",
        "-inf",
        "0.1",
        "5e-324",
        "1.7976931348623157e308",
        "9007199254740993",
        "0.30000000000000004",
    ];
    for (command, len) in ["HSET", "SADD", "ZADD"].into_iter().flat_map(|it| [(it, 9), (it, 700)]) {
        let key = format!("{{tag}}{command}{len}");
        let mut splitter = Splitter::new(&cluster[0], &key, 3);
        let mut request = vec![command.into(), key.clone().into_bytes()];
        for number in 0..len {
            let name = b"\xff\r\n\0"
                .iter()
                .copied()
                .chain(number.to_string().bytes())
                .take(number)
                .collect();
            request.extend(match command {
                "HSET" => vec![name, vec![number as u8; number]],
                "SADD" => vec![name],
                _ => vec![scores[number % scores.len()].into(), name],
            });
        }
        splitter.call(&request);
        splitter.call(&["PEXPIREAT", &key, "99999999999999"]);
        splitter.preview();
        assert_contains(
            &splitter.spawn("--yes").succeed(),
            &format!("equal to the original's {len} elements"),
        );
        splitter.check_equal();
        let mut owners: Vec<_> =
            splitter.parts.iter().map(|it| cluster.owner_of(it).id()).collect();
        owners.sort();
        owners.dedup();
        assert_eq!(owners.len(), 3);
        for part in splitter.parts.clone() {
            assert!(
                [99_999_999_999_999, -2]
                    .contains(&splitter.call(&["PEXPIRETIME", &part]).integer())
            );
        }
        assert_eq!(splitter.folder.path().read_dir().unwrap().count(), 0, "the journal is gone");
    }
}

#[test]
fn a_refusal_writes_nothing() {
    let node = Node::solo();
    let mut splitter = Splitter::new(&node, "k", 4);
    let refusal = |splitter: &Splitter, flags| splitter.spawn(flags).fail();
    assert_contains(&refusal(&splitter, "--yes"), "there is no key k");
    node.check("RPUSH k a", ":1");
    assert_contains(&refusal(&splitter, "--yes"), "k is a list");
    node.check("DEL k", ":1");
    splitter.fill(100);
    splitter.preview();
    assert_contains(&refusal(&splitter, "--json"), "declined");
    let notes = splitter.folder.path().join("notes");
    std::fs::write(&notes, "mine").unwrap();
    assert_contains(&refusal(&splitter, "--yes --journal notes"), "not the journal of a split");
    assert_eq!(std::fs::read(notes).unwrap(), b"mine");
    assert_contains(&refusal(&splitter, "--yes --journal nowhere/file"), "there is no folder");
    let last = splitter.parts[3].clone();
    splitter.call(&["SET", &last, "mine"]);
    assert_contains(&refusal(&splitter, "--yes"), &format!("{last} exists already"));
    for parts in ["0", "1", "1025", "x"] {
        admin::run(&format!("split {node} k --parts {parts} --yes"), 2);
    }
    node.check("DBSIZE", ":2");
}

#[test]
fn direct_writes_to_parts_survive_following_lost_connections_and_a_killed_tool() {
    let cluster = Cluster::start(3);
    let mut splitter = Splitter::new(&cluster[0], "big", 4);
    splitter.fill(3000);
    let mut process = splitter.follow();
    assert_contains(&splitter.spawn("--yes").fail(), "another split is using it");
    splitter.call(&["HSET", &splitter.part_of("f1"), "f1", "direct"]);
    splitter.call(&["HSET", &splitter.part_of("new"), "new", "direct"]);
    splitter.call(&["HDEL", &splitter.part_of("f2"), "f2"]);
    splitter.set_and_wait_for_part("f3", "first");
    for node in &cluster.nodes {
        node.run("CLIENT KILL TYPE normal");
    }
    let mut splitter = splitter.reconnected();
    splitter.set_and_wait_for_part("f3", "second");
    process.kill();
    splitter.call(&["HDEL", "big", "f4"]);
    splitter.call(&["HSET", "big", "f5", "meanwhile"]);
    assert_eq!(splitter.preview()["resumes"], true);
    let verification = end(splitter.follow());
    assert_eq!([&verification["differing"], &verification["changed_since"]], [3, 0]);
    let mut expected = splitter.read("big");
    expected.extend(["f1", "new"].map(|field| (field.into(), "direct".into())));
    expected.remove(&b"f2"[..]);
    assert!(splitter.read_parts() == expected);
}

#[test]
fn an_interrupted_copy_is_finished_by_repeating_it_and_a_foreign_write_fails_it() {
    let node = Node::solo();
    let mut splitter = Splitter::new(&node, "big", 4);
    splitter.fill(50_000);
    splitter.preview();
    node.check("CLIENT PAUSE 60000 WRITE", "+OK");
    let mut process = splitter.spawn("--yes --json");
    wait_until("a write is held", || node.info("blocked_clients") == "1");
    process.signal(Signal::INT);
    process.wait_for_output("Stopping");
    node.check("CLIENT UNPAUSE", "+OK");
    assert_contains(report(&mut process, 130)["error"].as_str().unwrap(), "repeating the command");
    assert!((1..50_000).contains(&splitter.read_parts().len()));

    let part = splitter.part_of("stray");
    splitter.call(&["HSET", &part, "stray", "1"]);
    assert_eq!(
        report(&mut splitter.spawn("--yes --json"), 5)["verification"]["examples"],
        json!(["stray"])
    );
    splitter.call(&["HDEL", &part, "stray"]);
    splitter.spawn("--yes").succeed();
    splitter.check_equal();
}

#[test]
fn a_later_deadline_is_followed_but_an_earlier_one_or_the_loss_of_the_original_is_not() {
    let node = Node::solo();
    let mut splitter = Splitter::new(&node, "big", 2);
    splitter.fill(1000);
    node.check("PEXPIREAT big 88888888888888", ":1");
    let mut process = splitter.follow();
    let part = splitter.parts[1].clone();
    for (change, deadline) in
        [("PEXPIREAT big 99999999999999", 99_999_999_999_999), ("PERSIST big", -1)]
    {
        node.check(change, ":1");
        wait_until("the part has it", || {
            splitter.call(&["PEXPIRETIME", &part]).integer() == deadline
        });
    }
    node.check("EXPIRE big 1000", ":1");
    process.wait_for_output("expires sooner");
    assert_eq!(splitter.call(&["PEXPIRETIME", &part]).integer(), -1);
    node.check("UNLINK big", ":1");
    assert_contains(report(&mut process, 5)["error"].as_str().unwrap(), "big no longer exists");
    assert_eq!(splitter.read_parts().len(), 1000);
}

#[test]
fn following_goes_on_through_slot_moves_and_failovers() {
    let server = ServerBinary::evenkeel();
    let mut cluster = Cluster::replicated([&server; 6]);
    // The original is on the first node, which will die.
    let key = "{b}big";
    let fields = 20_000;
    let mut splitter = Splitter::new(&cluster[1], key, 6);
    splitter.fill(fields);
    let process = splitter.under_writes(fields, |splitter| {
        let process = splitter.follow();
        for moved in [key, &splitter.part_of("probe"), key] {
            move_away(&cluster, moved);
            splitter
                .set_and_wait_for_part("probe", &format!("{moved} on {}", cluster.owner_of(moved)));
        }
        admin::run(&format!("failover {} --to {} --yes", cluster[1], cluster[5]), 0);
        splitter.set_and_wait_for_part("probe", "handed over");
        process
    });
    cluster[3].catch_up_with(&cluster[0]);
    cluster.nodes[0].kill();
    cluster.wait_for_promotion(3, 1);
    let mut splitter = splitter.reconnected();
    splitter.set_and_wait_for_part("probe", "failed over");
    assert_eq!(end(process)["differing"], 0);
    splitter.check_equal();
}

#[test]
fn skew_changes_lists_a_key_and_then_what_changed() {
    let node = Node::solo();
    let mut client = node.client();
    client.check("SKEW CHANGES 1 k START", "nil");
    client.check("ZADD k 1.5 a 2 b", ":2");
    client.check("SKEW CHANGES 1 k NEXT", r#"["0", ["a", "1.5", "b", "2"], []]"#);
    client.check("ZADD k 1.5 a 3 c", ":1");
    client.check("ZREM k b", ":1");
    client.check("SKEW CHANGES 1 k NEXT", r#"["0", ["c", "3"], ["b"]]"#);
    client.check("SKEW CHANGES 1 k NEXT", r#"["0", [], []]"#);
    client.check("SKEW CHANGES 1 k START", r#"["0", ["a", "1.5", "c", "3"], []]"#);
    client.check("SKEW CHANGES 2 k NEXT", "-ERR only version 1 is known here");
    client.check("SKEW CHANGES 1 k LAST", "-ERR syntax error");
    client.check("SET k text", "+OK");
    assert_contains(&client.run("SKEW CHANGES 1 k NEXT").to_string(), "-WRONGTYPE");
}

#[test]
fn sets_and_sorted_sets_are_followed_without_scanning() {
    let node = Node::solo();
    for (key, add, remove) in
        [("set", "'sadd', KEYS[1]", "srem"), ("zset", "'zadd', KEYS[1], i / ARGV[1]", "zrem")]
    {
        let script = format!(
            "for i = ARGV[1], 3000, ARGV[1] do redis.call({add}, i) redis.call('{remove}', KEYS[1], i - 7) end"
        );
        let write = |step| node.client().call(&["EVAL", &script, "1", key, step]);
        let mut splitter = Splitter::new(&node, key, 3);
        write("3");
        let process = splitter.follow();
        node.check("CONFIG RESETSTAT", "+OK");
        for step in ["5", "2"] {
            write(step);
            wait_until("the parts are equal", || splitter.read_parts() == splitter.read(key));
        }
        assert!(!node.run("INFO commandstats").text().contains("scan"));
        assert_eq!(end(process)["differing"], 0);
    }
}

#[test]
fn an_original_and_a_part_are_found_in_a_slot_that_is_half_moved() {
    let cluster = Cluster::start(2);
    let mut splitter = Splitter::new(&cluster[0], "{b}big", 2);
    splitter.fill(5000);
    let process = splitter.follow();
    for key in ["{b}big".into(), splitter.part_of("probe")] {
        let source = cluster.owner_of(&key);
        let slot = cluster[0].run(&format!("CLUSTER KEYSLOT {key}")).integer();
        let target = cluster.nodes.iter().find(|node| node.id() != source.id()).unwrap();
        target.check(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", source.id()), "+OK");
        source.check(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", target.id()), "+OK");
        source.check(&format!("MIGRATE 127.0.0.1 {} {key} 0 60000", target.port()), "+OK");
        splitter.set_and_wait_for_part("probe", &key);
    }
    assert_eq!(end(process)["differing"], 0);
    splitter.check_equal();
}

#[test]
fn a_split_that_the_original_has_outrun_says_so_and_can_go_on() {
    let node = Node::solo();
    let mut splitter = Splitter::new(&node, "big", 2);
    splitter.fill(100);
    splitter.preview();
    node.check("CLIENT PAUSE 60000 WRITE", "+OK");
    let mut process = splitter.spawn("--yes --json");
    wait_until("a write is held", || node.info("blocked_clients") == "1");
    process.signal(Signal::STOP);
    node.check("CLIENT UNPAUSE", "+OK");
    node.check("HSET big f1 later", ":0");
    process.signal(Signal::CONT);
    assert_eq!(report(&mut process, 0)["verification"]["changed_since"], 1);
    assert_eq!(end(splitter.follow())["changed_since"], 0);
    splitter.check_equal();
}

#[test]
fn an_element_that_is_written_in_both_places_fails_the_split_until_it_is_settled() {
    check_conflicts_are_found(&Node::solo());
}

#[test]
fn an_element_that_was_written_in_both_places_while_the_tool_was_down_fails_the_next_run() {
    let node = Node::solo();
    let mut splitter = Splitter::new(&node, "big", 2);
    splitter.fill(100);
    splitter.follow().kill();
    let part = splitter.part_of("f1");
    for key in ["big", &part] {
        splitter.call(&["HINCRBY", key, "f1", "1"]);
    }
    let failure = report(&mut splitter.spawn("--yes --json"), 5);
    assert_contains(failure["error"].as_str().unwrap(), "1 field was written in both");
}

#[test]
fn a_change_that_was_cut_off_on_its_way_is_no_conflict_whether_it_arrived_or_not() {
    let cluster = Cluster::start(2);
    let mut splitter = Splitter::new(&cluster[0], "big", 2);
    splitter.fill(100);
    let mut process = splitter.follow();
    let journal = splitter.folder.path().read_dir().unwrap().next().unwrap().unwrap();
    assert_eq!(journal.metadata().unwrap().permissions().mode() & 0o777, 0o600);

    // The fields belong to the part that is not on the original's node.
    let original_owner = cluster.owner_of("big").id();
    let held = cluster.nodes.iter().find(|node| node.id() != original_owner).unwrap();
    let is_held = |field: &String| cluster.owner_of(&splitter.part_of(field)).id() == held.id();
    let fields: Vec<_> = (0..100).map(|it| format!("f{it}")).filter(is_held).take(2).collect();
    held.check("CLIENT PAUSE 60000 WRITE", "+OK");
    splitter.call(&["HSET", "big", &fields[0], "first", &fields[1], "first"]);
    wait_until("a write is held", || held.info("blocked_clients") == "1");
    process.kill();
    wait_until("the write is dropped", || held.info("blocked_clients") == "0");
    held.check("CLIENT UNPAUSE", "+OK");
    // This stands for the half of the batch that did arrive.
    splitter.call(&["HSET", &splitter.part_of(&fields[0]), &fields[0], "first"]);

    splitter.call(&["HSET", "big", &fields[0], "second", &fields[1], "second"]);
    splitter.spawn("--yes").succeed();
    splitter.check_equal();
}

/// Gives a cache 1 MB of other keys and a hash of 2 MB.
fn cache_with_a_big_hash() -> (Node, Splitter) {
    let node = Node::solo_with(&["--maxmemory-policy", "allkeys-lru"]);
    let mut client = node.client();
    let value = "x".repeat(1000);
    for number in 0..2000 {
        client.call(&["SET", &format!("k{number}"), &value[..500]]);
        client.call(&["HSET", "big", &format!("f{number}"), &value]);
    }
    let splitter = Splitter::new(&node, "big", 2);
    (node, splitter)
}

fn leave_room(node: &Node, bytes: u64) {
    let used: u64 = node.info("used_memory").parse().unwrap();
    node.check(&format!("CONFIG SET maxmemory {}", used + bytes), "+OK");
}

#[test]
fn parts_that_do_not_fit_are_refused_unless_eviction_is_allowed() {
    let (node, splitter) = cache_with_a_big_hash();
    leave_room(&node, 2_000_000);
    assert_contains(&splitter.spawn("--yes").fail(), "pass --allow-eviction");
    node.check("DBSIZE", ":2001");

    node.check("CONFIG SET maxmemory-policy volatile-ttl", "+OK");
    let refusal = splitter.spawn("--yes --allow-eviction").fail();
    assert_contains(&refusal, "its maxmemory-policy is volatile-ttl");

    node.check("CONFIG SET maxmemory-policy allkeys-lru", "+OK");
    leave_room(&node, 1_500_000);
    // The split may fail, since its own keys can be evicted too.
    let mut process = splitter.spawn("--yes --allow-eviction");
    process.wait();
    assert_contains(&process.output(), "will evict other keys");
    assert_ne!(node.info("evicted_keys"), "0");
}

#[test]
fn a_node_that_fills_up_during_a_split_stops_it_and_evicts_nothing() {
    let (node, mut splitter) = cache_with_a_big_hash();
    let mut process = splitter.follow();
    process.signal(Signal::STOP);
    for number in 0..100 {
        splitter.call(&["HSET", "big", &format!("new{number}"), &"x".repeat(30_000)]);
    }
    leave_room(&node, 2_000_000);
    process.signal(Signal::CONT);
    assert_contains(report(&mut process, 5)["error"].as_str().unwrap(), "pass --allow-eviction");
    assert_eq!(node.info("evicted_keys"), "0");

    node.check("CONFIG SET maxmemory 0", "+OK");
    splitter.spawn("--yes").succeed();
    splitter.check_equal();
}

#[test]
fn a_deadline_that_an_application_gave_a_part_or_took_from_it_stands() {
    let node = Node::solo();
    let mut splitter = Splitter::new(&node, "big", 4);
    splitter.fill(100);
    node.check("PEXPIREAT big 77777777777777", ":1");
    let process = splitter.follow();
    let parts = splitter.parts.clone();
    node.check(&format!("PEXPIREAT {} 99999999999999", parts[0]), ":1");
    node.check(&format!("PERSIST {}", parts[1]), ":1");
    for field in splitter.read(&parts[3]).keys() {
        splitter.call(&[&b"HDEL"[..], b"big", field]);
    }
    wait_until("the last part is gone", || splitter.read(&parts[3]).is_empty());

    node.check("PEXPIREAT big 88888888888888", ":1");
    for part in &parts {
        let mut fields = (0..).map(|number| format!("new{number}"));
        let field = fields.find(|field| splitter.part_of(field) == *part).unwrap();
        splitter.set_and_wait_for_part(&field, "1");
    }
    end(process);
    let deadline = |part| node.run(&format!("PEXPIRETIME {part}")).integer();
    let deadlines: Vec<_> = parts.iter().map(deadline).collect();
    assert_eq!(deadlines, [99_999_999_999_999, -1, 88_888_888_888_888, 88_888_888_888_888]);
}

#[test]
fn a_change_of_deadline_that_was_cut_off_is_not_taken_for_an_applications() {
    let node = Node::solo();
    let mut splitter = Splitter::new(&node, "big", 2);
    splitter.fill(100);
    node.check("PEXPIREAT big 77777777777777", ":1");
    let mut process = splitter.follow();
    process.signal(Signal::STOP);
    node.check("PEXPIREAT big 88888888888888", ":1");
    node.check("CLIENT PAUSE 60000 WRITE", "+OK");
    process.signal(Signal::CONT);
    wait_until("a write is held", || node.info("blocked_clients") == "1");
    process.kill();
    wait_until("the write is dropped", || node.info("blocked_clients") == "0");
    node.check("CLIENT UNPAUSE", "+OK");
    // This stands for the part that the change did reach.
    node.check(&format!("PEXPIREAT {} 88888888888888", splitter.parts[0]), ":1");

    node.check("PEXPIREAT big 99999999999999", ":1");
    splitter.spawn("--yes").succeed();
    for part in &splitter.parts {
        node.check(&format!("PEXPIRETIME {part}"), ":99999999999999");
    }
}

#[test]
fn the_original_is_not_to_be_deleted_while_it_has_what_the_parts_lack() {
    let node = Node::solo();
    let mut splitter = Splitter::new(&node, "big", 2);
    splitter.fill(100);
    let mut process = splitter.follow();
    let part = splitter.part_of("f1");
    let lost = splitter.read(&part);
    splitter.call(&["DEL", &part]);
    process.signal(Signal::INT);
    let failure = report(&mut process, 5);
    assert_contains(failure["error"].as_str().unwrap(), &format!("missing from {part}"));
    assert_eq!(failure["verification"]["missing"], lost.len());

    for (field, value) in lost.iter().filter(|(field, _)| *field != b"f1") {
        splitter.call(&[b"HSET", part.as_bytes(), field, value]);
    }
    let output = splitter.spawn("--yes").succeed();
    assert_contains(&output, "Only the original has 1 of them");
    assert!(!output.contains("UNLINK"), "{output}");

    node.check("HDEL big f1", ":1");
    assert_contains(&splitter.spawn("--yes").succeed(), "UNLINK it");
    splitter.check_equal();
}

#[test]
fn a_conflict_over_the_last_element_is_settled_as_advised() {
    let node = Node::solo();
    let mut splitter = Splitter::new(&node, "big", 2);
    splitter.fill(1);
    let mut process = splitter.follow();
    let part = splitter.part_of("f0");
    for key in [&part, "big"] {
        splitter.call(&["HINCRBY", key, "f0", "1"]);
    }
    report(&mut process, 5);
    splitter.call(&["HSET", &part, "f0", "2"]);
    node.check("HDEL big f0", ":1");
    assert_eq!(report(&mut splitter.spawn("--yes --json"), 0)["plan"]["settled"], true);
    node.check(&format!("HGET {part} f0"), r#""2""#);
    assert_eq!(splitter.folder.path().read_dir().unwrap().count(), 0, "the journal is gone");
}

#[test]
fn the_deadlines_of_fields_carry_over() {
    check_field_deadlines_carry_over(&Node::solo());
}

#[test]
fn a_key_is_split_within_its_database() {
    let node = Node::solo();
    node.check("SADD big other", ":1");
    let mut client = node.client();
    client.check("SELECT 3", "+OK");
    client.check("SADD big a b c d e f g h", ":8");
    let journal = node.dir().join("journal");
    admin::run(
        &format!("split {node} big --db 3 --parts 2 --journal {} --yes", journal.display()),
        0,
    );
    client.check("DBSIZE", ":3");
    node.check("DBSIZE", ":1");
}
