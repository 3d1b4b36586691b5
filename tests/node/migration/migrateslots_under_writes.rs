//! A slot moves whole under pipelined writes, and a node that never moves anything is the model.

use crate::support::moves::{begin, fill, state, wait_for_end};
use crate::support::writes::{Contents, Repeatable};
use crate::support::{Client, Cluster, Node, Reply, StopFlag, wait_until};

const PIPELINE: usize = 100;
/// A bandwidth so low that each move has writes to send after its frozen view.
const SLOW: [&str; 2] = ["--slot-migration-max-bandwidth", "500kb"];

#[test]
fn the_target_and_its_replica_end_equal_to_a_model_of_the_acknowledged_writes() {
    let cluster = Cluster::start_with(2, &SLOW);
    let model = Node::solo();
    let replicas = [0, 1].map(|index| {
        let replica = Node::start();
        replica.replicate(&cluster[index]);
        replica
    });
    for node in [&cluster[0], &model] {
        fill(node, 500);
    }
    for seed in 0..std::env::var("SEEDS").map_or(4, |seeds| seeds.parse().unwrap()) {
        let source = seed % 2;
        let target = 1 - seed % 2;
        let mut writes = Repeatable::new(seed as u64);
        let mut clients = [source, target].map(|it| cluster[it].client());
        let mut modelled = model.client();
        // Returns how many were redirected. The model gets each write once it is acknowledged.
        let mut write = |client: &mut Client| {
            let requests: Vec<_> = (0..PIPELINE).map(|_| writes.request()).collect();
            client.send_raw(requests.iter().flat_map(|it| Client::encode(it)).collect::<Vec<_>>());
            let replies = requests.iter().map(|request| (request, client.receive().to_string()));
            let served: Vec<_> =
                replies.filter(|(_, reply)| !reply.starts_with("-MOVED")).collect();
            modelled
                .send_raw(served.iter().flat_map(|it| Client::encode(it.0)).collect::<Vec<_>>());
            for (request, reply) in &served {
                let request = request.join(&b' ');
                assert_eq!(*reply, modelled.receive().to_string(), "{}", request.escape_ascii());
            }
            PIPELINE - served.len()
        };
        for _ in 0..5 {
            assert_eq!(write(&mut clients[0]), 0);
        }
        begin(&cluster[source], &cluster[target]);
        while write(&mut clients[0]) == 0 {
            let state = state(&cluster[source]);
            assert!(!state.starts_with("failed"), "{state}");
        }
        for _ in 0..5 {
            assert_eq!(write(&mut clients[1]), 0);
        }

        for node in [&cluster[target], &model] {
            wait_until("the brief keys are gone", || {
                let keys = node.run("CLUSTER GETKEYSINSLOT 3300 9999");
                !keys.to_string().contains("brief")
                    && keys.items().len() as i64 == node.run("DBSIZE").integer()
            });
        }
        replicas[target].catch_up_with(&cluster[target]);
        let expected = Contents::of(&model);
        for node in [&cluster[target], &replicas[target]] {
            Contents::of(node).assert_equals(&expected, &format!("seed {seed}"));
        }
        for node in [&cluster[source], &replicas[source]] {
            wait_until("nothing is left", || node.info("used_memory_dataset") == "0");
        }
    }
}

#[test]
fn a_move_finishes_while_many_of_its_slots_run_long_scripts() {
    let script = "#!lua\nfor _ = 1, 3e6 do end return redis.call('INCR', KEYS[1])";
    let cluster = Cluster::start(2);
    let source = &cluster[0];
    let is_moved = |key: &String| redis_protocol::redis_keyslot(key.as_bytes()) < 4000;
    let keys: Vec<_> = (0..).map(|number| format!("k{number}")).filter(is_moved).take(8).collect();
    let stop = StopFlag::default();
    std::thread::scope(|threads| {
        let stop = &stop;
        let _stop = stop.set_on_drop();
        let count_until_moved = |key: &str| {
            let mut client = source.client();
            let mut count = 0;
            while !stop.is_set()
                && let Reply::Integer(next) = client.call(&["EVAL", script, "1", key])
            {
                count = next;
            }
            count
        };
        let clients: Vec<_> =
            keys.iter().map(|key| threads.spawn(move || count_until_moved(key))).collect();
        for key in &keys {
            wait_until("its script runs", || source.run(&format!("EXISTS {key}")).integer() == 1);
        }
        let target_id = cluster[1].run("CLUSTER MYID").text();
        source.check(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE 0 3999 NODE {target_id}"), "+OK");
        assert_eq!(wait_for_end(source), "success");
        for (key, client) in keys.iter().zip(clients) {
            cluster[1].check(&format!("INCRBY {key} 0"), &format!(":{}", client.join().unwrap()));
        }
    });
}

/// Each of these requests is a few bytes, and takes the target as long as thousands of SETs.
#[test]
fn a_move_finishes_under_writes_that_take_long_to_apply() {
    let script = "return redis.call('ZUNIONSTORE', '{b}ranking', 1, '{b}scores')";
    let requests: [&[&str]; 3] = [
        &["ZUNIONSTORE", "{b}ranking", "1", "{b}scores"],
        &["EVAL", script, "1", "{b}scores"],
        // No throttle reaches a script that declares no key.
        &["EVAL", script, "0"],
    ];
    for request in requests {
        let cluster = Cluster::start_with(2, &SLOW);
        let source = &cluster[0];
        let scores = "for i = 1, 10000 do redis.call('ZADD', KEYS[1], i, i) end";
        source.client().call(&["EVAL", scores, "1", "{b}scores"]);
        let stop = StopFlag::default();
        std::thread::scope(|threads| {
            let _stop = stop.set_on_drop();
            for _ in 0..2 {
                threads.spawn(|| {
                    let mut client = source.client();
                    while !stop.is_set() && !matches!(client.call(request), Reply::Error(_)) {}
                });
            }
            begin(source, &cluster[1]);
            assert_eq!(wait_for_end(source), "success", "{request:?}");
        });
        cluster[1].check("ZCARD {b}ranking", ":10000");
    }
}
