//! Resident bytes per key and per element, and what changes at ten times the keys.

use std::time::Duration;

use crate::Options;
use crate::data::{SMALL, VALUE, each_small, fill, fill_strings};
use crate::report::Figure;
use crate::rig::{Load, Rig, resident_bytes};
use crate::stalls::longest_wait_during;

/// How long memory takes to settle, since jemalloc returns free pages over ten seconds.
const SETTLING_TIME: Duration = Duration::from_secs(11);
const GROWTH_BURSTS: u64 = 8;

/// Measures the bytes that each kind of data takes. Each gets a fresh node, and all settle at once.
pub fn measure(rig: &Rig, options: &Options) -> Vec<Figure> {
    let keys = options.keys;
    let elements = options.elements;
    let small_hash = each_small("field:% value:#");
    let cases = [
        ("string key", format!("SET key:@ {VALUE}"), keys, 0.9),
        ("string key with a deadline", format!("SET key:@ {VALUE} EX 36000"), keys, 0.9),
        ("hash of 10 fields", format!("HSET key:@ {small_hash}"), keys * 5 / SMALL, 1.0),
        ("field of a large hash", "HSET big field:# value:#".into(), elements, 1.0),
        ("element of a large list", "RPUSH big element:#".into(), elements, 1.0),
        ("member of a large set", "SADD big member:#".into(), elements, 1.0),
        ("member of a large sorted set", "ZADD big # member:#".into(), elements, 1.0),
    ];
    let nodes: Vec<_> = std::thread::scope(|threads| {
        let starts = cases.each_ref().map(|_| threads.spawn(|| rig.server.solo(&[])));
        starts.into_iter().map(|start| start.join().unwrap()).collect()
    });
    let empty: Vec<_> = nodes.iter().map(resident_bytes).collect();
    for (node, (_, template, count, _)) in nodes.iter().zip(&cases) {
        fill(&mut node.client(), template, 0..*count);
    }
    rig.turn.rest(SETTLING_TIME);
    let figure = |((node, empty), (what, _, count, goal))| {
        let (bytes, count): (f64, u64) = (resident_bytes(node) - empty, count);
        Figure::less_is_better(format!("Bytes per {what}"), bytes / count as f64).with_goal(goal)
    };
    let in_all = resident_bytes(&nodes[0]) / keys as f64;
    let mut figures: Vec<_> = nodes.iter().zip(empty).zip(cases).map(figure).collect();
    figures.push(Figure::less_is_better("Bytes per string key, with the empty node's", in_all));
    figures
}

/// Compares a node with one that has ten times the keys. The two get their bursts by turns.
pub fn measure_growth(rig: &Rig, options: &Options) -> Vec<Figure> {
    let large = rig.another();
    let empty = resident_bytes(&rig.node);
    let nodes = [(rig, options.keys), (&large, 10 * options.keys)];
    fill_strings(&rig.node, 0..options.keys);
    let wait = longest_wait_during(&large, || fill_strings(&large.node, 0..10 * options.keys));
    rig.turn.rest(SETTLING_TIME);
    let bytes = nodes.map(|(rig, keys)| (resident_bytes(&rig.node) - empty) / keys as f64);
    let nanos = |template: &str| {
        let load = Load::new(template, 64, options).divided_by(4);
        let mut nanos = [0.0; 2];
        for _ in 0..GROWTH_BURSTS {
            for (sum, (rig, keys)) in nanos.iter_mut().zip(nodes) {
                rig.turn.pass();
                let spent = rig.cpu_time_of(|| rig.run(Load { keys, ..load }));
                *sum += spent.as_nanos() as f64 / (GROWTH_BURSTS * load.requests) as f64;
            }
        }
        nanos
    };
    let costs = [
        ("CPU ns per GET", nanos("GET key:@")),
        ("CPU ns per SET", nanos(&format!("SET key:@ {VALUE}"))),
        ("Bytes per key", bytes),
    ];
    let mut figures =
        vec![Figure::less_is_better("Longest GET while the keys are added: ms", wait)];
    for (what, [before, after]) in costs {
        figures.extend([
            Figure::less_is_better(what, before),
            Figure::less_is_better(format!("{what} at ten times the keys"), after),
            Figure::less_is_better(format!("{what}, as a multiple"), after / before),
        ]);
    }
    figures
}
