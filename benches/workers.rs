//! Two workers against one on the request path, without sockets, which would need the cores too:
//!
//! ```sh
//! cargo bench --features workbench --bench workers
//! ```

use std::sync::Barrier;
use std::time::{Duration, Instant};

use evenkeel::allocator::Allocator;
use evenkeel::config::Settings;
use evenkeel::workbench::LocalNode;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

const KEYS: usize = 1_000_000;
const PIPELINE: usize = 64;
const ROUNDS: usize = 9;
const RUN_TIME: Duration = Duration::from_millis(200);
const VALUE: &str = "q7Lw2ZxV9bN4mK0cHd8RjT5yF1sGu3Pe";

/// The name of each load, and of its key for a number.
type Spread = (&'static str, fn(usize) -> String);

const SPREADS: [Spread; 3] = [
    ("even keys", |number| format!("key:{number:012}")),
    ("one hash tag", |number| format!("{{t}}:{number:012}")),
    ("one hot key", |_| "hot:000000000000".into()),
];

fn main() {
    if !std::env::args().any(|argument| argument == "--bench") {
        return;
    }
    println!(
        "{KEYS} keys, pipeline {PIPELINE}, medians of {ROUNDS} alternating rounds. Two separate \
         nodes share nothing, so they show the most that this machine's two cores give.\n\n\
         | | One worker, thousands a second | Two workers, times that | Two nodes, times that |\n\
         |---|---|---|---|"
    );
    let start = || LocalNode::start(Settings { workers: 2, ..Settings::default() });
    let node = &start();
    let other = &start();
    for (spread, key) in SPREADS {
        let gets = batches(|number| request(&["GET", &key(number)]));
        let sets = batches(|number| request(&["SET", &key(number), VALUE]));
        for mut connection in [node, other].map(|it| it.connect(0)) {
            sets.iter().for_each(|batch| connection.run(batch, |it| assert_eq!(it[0], b'+')));
        }
        for (command, load) in [("GET", &gets), ("SET", &sets)] {
            let round = |_| {
                let one = rate(&[node], load);
                [one / 1000.0, rate(&[node, node], load) / one, rate(&[node, other], load) / one]
            };
            let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
            let [one, two, apart] = [0, 1, 2].map(|at| median(rounds.iter().map(|it| it[at])));
            println!("| {command}, {spread} | {one:.0} | {two:.2} | {apart:.2} |");
        }
    }
}

/// Requests a second, with one thread on each of `nodes`.
fn rate(nodes: &[&LocalNode], batches: &[Vec<u8>]) -> f64 {
    let ready = &Barrier::new(nodes.len());
    let work = |worker: usize| {
        let mut connection = nodes[worker].connect(worker);
        let mut count = 0;
        ready.wait();
        let started = Instant::now();
        while started.elapsed() < RUN_TIME {
            let batch = &batches[fastrand::usize(..batches.len())];
            connection.run(batch, |replies| assert_ne!(replies[0], b'-'));
            count += PIPELINE;
        }
        count as f64 / started.elapsed().as_secs_f64()
    };
    std::thread::scope(|threads| {
        let all: Vec<_> = (0..nodes.len()).map(|it| threads.spawn(move || work(it))).collect();
        all.into_iter().map(|thread| thread.join().unwrap()).sum()
    })
}

/// A request for each key, in random order.
fn batches(request: impl Fn(usize) -> Vec<u8>) -> Vec<Vec<u8>> {
    let mut numbers: Vec<_> = (0..KEYS).collect();
    fastrand::shuffle(&mut numbers);
    numbers.chunks(PIPELINE).map(|it| it.iter().copied().flat_map(&request).collect()).collect()
}

fn request(words: &[&str]) -> Vec<u8> {
    let strings: String = words.iter().map(|it| format!("${}\r\n{it}\r\n", it.len())).collect();
    format!("*{}\r\n{strings}", words.len()).into_bytes()
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
