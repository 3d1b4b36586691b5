//! The fault drill: real nodes in network namespaces, clients that record what they are told, and a
//! checker. `docs/guarantees.md` says what it proves. It needs Linux, and root or a user namespace:
//!
//! ```sh
//! EVENKEEL_SEEDS=200 unshare --map-root-user cargo test --test drill seeds -- --ignored --nocapture
//! ```
//!
//! Each drill leaves its journal and logs in `target/tmp/drill/`, and the histories if it fails.

#![cfg(target_os = "linux")]

#[path = "../support/mod.rs"]
mod support;

mod checker;
mod clients;
mod drill;
mod history;
mod host;
mod inspection;
mod network;
mod operator;
mod planted;
mod script;
mod strikes;
mod verdict;

use std::{env, thread};

use parking_lot::Mutex;

use drill::{Drill, Phase};
use script::Script;
use verdict::Verdict;

/// `EVENKEEL_SEEDS` is a count or a range, and `EVENKEEL_DRILLS` how many run at once.
#[test]
#[ignore = "needs network namespaces"]
fn seeds_keep_the_guarantees() {
    let seeds = env::var("EVENKEEL_SEEDS").unwrap_or("3".into());
    let (first, end) = seeds.split_once("..").unwrap_or(("0", &seeds));
    let seeds = Mutex::new(first.parse().unwrap()..end.parse().unwrap());
    let (totals, failed) = <(Mutex<[Verdict; 2]>, Mutex<Vec<u64>>)>::default();
    let work = || {
        for seed in std::iter::from_fn(|| seeds.lock().next()) {
            // A thread never leaves its drill's namespaces.
            let verdicts = thread::spawn(move || run(seed)).join().ok();
            if !verdicts.as_ref().is_some_and(|all| all.iter().all(Verdict::is_clean)) {
                failed.lock().push(seed);
            }
            let verdicts = verdicts.iter().flatten();
            totals.lock().iter_mut().zip(verdicts).for_each(|(sum, one)| sum.add_counts(one));
        }
    };
    let at_once = env::var("EVENKEEL_DRILLS").map_or(3, |count| count.parse().unwrap());
    thread::scope(|scope| (0..at_once).for_each(|_| _ = scope.spawn(work)));
    let ([planned, faulty], failed) = (totals.into_inner(), failed.into_inner());
    println!("planned: {planned}\nfaulty: {faulty}");
    assert!(failed.is_empty(), "seeds {failed:?} failed; repeat N with EVENKEEL_SEEDS=N..N+1");
}

fn run(seed: u64) -> Vec<Verdict> {
    let Script { setup, planned, faulty } = Script::new(seed);
    let (mut drill, mut verdicts) = (Drill::start(&seed.to_string(), setup), Vec::new());
    for (phase, rounds) in [(Phase::Planned, planned), (Phase::Faulty, faulty)] {
        let verdict = drill.run(phase, |drill, _| rounds.iter().for_each(|it| drill.play(it)));
        println!("seed {seed}, {phase:?}: {verdict}");
        verdicts.push(verdict);
        if !verdicts.iter().all(Verdict::is_clean) {
            break;
        }
    }
    verdicts
}
