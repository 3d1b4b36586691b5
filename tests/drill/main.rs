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
mod faults;
mod history;
mod host;
mod inspection;
mod network;
mod operator;
mod plan;
mod planted;
mod verdict;

use std::{env, thread};

use parking_lot::Mutex;

use drill::{Drill, Phase};
use plan::Plan;
use verdict::Verdict;

/// `EVENKEEL_SEEDS` is a count or a range, and `EVENKEEL_DRILLS` how many run at once.
#[test]
#[ignore = "needs network namespaces"]
fn seeds_keep_the_guarantees() {
    let seeds = env::var("EVENKEEL_SEEDS").unwrap_or("3".into());
    let (first, end) = seeds.split_once("..").unwrap_or(("0", &seeds));
    let seeds = Mutex::new(first.parse().unwrap()..end.parse().unwrap());
    let totals = Mutex::new([Verdict::default(), Verdict::default()]);
    let failed = Mutex::new(Vec::<u64>::new());
    let work = || {
        for seed in std::iter::from_fn(|| seeds.lock().next()) {
            // Each drill gets a new thread, since a thread never leaves its drill's namespaces.
            let Ok(verdicts) = thread::spawn(move || run(seed)).join() else {
                failed.lock().push(seed);
                continue;
            };
            if !verdicts.iter().all(Verdict::is_clean) {
                failed.lock().push(seed);
            }
            for (total, verdict) in totals.lock().iter_mut().zip(&verdicts) {
                total.add_counts(verdict);
            }
        }
    };
    let at_once = env::var("EVENKEEL_DRILLS").map_or(3, |count| count.parse().unwrap());
    thread::scope(|scope| {
        for _ in 0..at_once {
            scope.spawn(work);
        }
    });
    let [planned, faulty] = totals.into_inner();
    let failed = failed.into_inner();
    println!("planned: {planned}\nfaulty: {faulty}");
    assert!(failed.is_empty(), "seeds {failed:?} failed; repeat N with EVENKEEL_SEEDS=N..N+1");
}

/// Runs one seed's drill, and returns the verdict of each phase up to the first that fails.
fn run(seed: u64) -> Vec<Verdict> {
    let Plan { setup, planned, faulty } = Plan::new(seed);
    let mut drill = Drill::start(&seed.to_string(), setup);
    let mut verdicts = Vec::new();
    for (phase, rounds) in [(Phase::Planned, planned), (Phase::Faulty, faulty)] {
        let verdict = drill.run(phase, |drill, _| {
            for round in &rounds {
                drill.play(round);
            }
        });
        println!("seed {seed}, {phase:?}: {verdict}");
        verdicts.push(verdict);
        if !verdicts.iter().all(Verdict::is_clean) {
            break;
        }
    }
    verdicts
}
