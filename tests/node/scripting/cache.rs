//! Which scripts a node keeps, and which it passes on.

use crate::support::{Client, Cluster, Node, assert_contains, moves};

fn digest(script: &str) -> String {
    sha1_smol::Sha1::from(script).digest().to_string()
}

fn has(node: &Node, script: &str) -> bool {
    node.run(&format!("SCRIPT EXISTS {}", digest(script)))[0].integer() == 1
}

/// Sends a different script for each of the numbers, with a string of `bytes` in it.
fn eval_one_offs(client: &mut Client, numbers: std::ops::Range<usize>, bytes: usize) {
    for number in numbers {
        let script = format!("return {number} + 0 * #'{number}{}'", "x".repeat(bytes));
        assert_eq!(client.call(&["EVAL", &script, "0"]).integer(), number as i64);
    }
}

#[test]
fn scripts_from_eval_are_evicted_unless_they_are_used_or_loaded() {
    let node = Node::solo_with(&["--workers", "2"]);
    let [mut client, mut other] = [(); 2].map(|()| node.client());
    for script in ["return 1", "return 2", "return 3"] {
        other.call(&["EVAL", script, "0"]);
    }
    client.call(&["SCRIPT", "LOAD", "return 3"]);
    client.call(&["SCRIPT", "LOAD", "return 4"]);
    client.check("EVAL 'return 4' 0", ":4");
    for round in 0..3 {
        eval_one_offs(&mut client, round * 400..(round + 1) * 400, 1);
        other.check(&format!("EVALSHA {} 0", digest("return 2")), ":2");
    }
    assert_contains(
        &other.run(&format!("EVALSHA {} 0", digest("return 1"))).to_string(),
        "NOSCRIPT",
    );
    other.check(&format!("EVALSHA {} 0", digest("return 3")), ":3");
    other.check(&format!("EVALSHA {} 0", digest("return 4")), ":4");
    assert_eq!(node.info("number_of_cached_scripts"), "502");
    assert_eq!(node.info("evicted_scripts"), "702");
    other.check("EVAL 'return 1' 0", ":1");
    assert!(has(&node, "return 1"));
}

#[test]
fn large_scripts_from_eval_push_out_no_keys() {
    let node = Node::solo_with(&["--maxmemory", "16mb", "--maxmemory-policy", "allkeys-lru"]);
    let bytes = |field| node.info(field).parse::<usize>().unwrap();
    let mut client = node.client();
    moves::fill(&node, 1000);
    eval_one_offs(&mut client, 0..400, 100_000);
    assert!(bytes("used_memory_scripts_eval") <= 1 << 20);
    assert!(bytes("used_memory_lua") < 12 << 20);
    client.check("DBSIZE", ":1000");

    let huge = format!("return #'{}'", "x".repeat(2_000_000));
    client.call(&["EVAL", &huge, "0"]);
    client.check(&format!("EVALSHA {} 0", digest(&huge)), ":2000000");
    assert_eq!(node.info("number_of_cached_scripts"), "1");
}

#[test]
fn a_replica_evicts_the_scripts_that_its_primary_does() {
    let primary = Node::solo();
    let replica = Node::start();
    replica.replicate(&primary);
    let mut client = primary.client();
    client.call(&["SCRIPT", "LOAD", "return 1"]);
    for round in 0..3 {
        client.check("EVAL 'return 2' 0", ":2");
        eval_one_offs(&mut client, round * 400..(round + 1) * 400, 1);
    }
    client.check("WAIT 1 0", ":1");
    assert_eq!(replica.info("number_of_cached_scripts"), "501");
    assert!(has(&replica, "return 2"));

    replica.check("CLUSTER FAILOVER TAKEOVER", "+OK");
    eval_one_offs(&mut replica.client(), 2000..2500, 1);
    assert!(has(&replica, "return 1"));
    assert!(!has(&replica, "return 2"));
}

#[test]
fn a_move_needs_room_for_its_scripts_and_leaves_those_from_eval_evictable() {
    let cluster = Cluster::start(2);
    let (source, target) = (&cluster[0], &cluster[1]);
    let large = format!("return #'{}'", "x".repeat(8_000_000));
    source.client().call(&["SCRIPT", "LOAD", &large]);
    source.check("EVAL 'return 1' 0", ":1");
    target.check("CONFIG SET maxmemory 8mb", "+OK");
    assert_contains(&source.run(&moves::migrateslots(target)).to_string(), "it has room for");

    target.check("CONFIG SET maxmemory 0", "+OK");
    moves::begin(source, target);
    assert_eq!(moves::wait_for_end(source), "success");
    assert!(has(target, "return 1"));
    eval_one_offs(&mut target.client(), 0..500, 1);
    assert!(has(target, &large));
    assert!(!has(target, "return 1"));
}
