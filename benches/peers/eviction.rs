//! A cache at its limit, under Zipf traffic, while the sizes of its values shift.
//!
//! Every server gets the same requests for the same keys, and a SET after each miss.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::Options;
use crate::report::Figure;
use crate::rig::{Rig, peak_resident_bytes, resident_bytes};
use crate::support::{Client, Reply};

/// The runs. In each phase of one, the values that are written have sizes in one of its ranges.
const WORKLOADS: [Workload; 2] = [
    Workload {
        name: "values to 16 KB",
        phases: &[500..1500, 4000..8000, 200..600, 8000..16_000, 1000..3000],
    },
    Workload {
        name: "values to 1 MB",
        phases: &[
            500..1500,
            90_000..110_000,
            4000..8000,
            500_000..1_048_577,
            20_000..60_000,
            200..600,
            1_048_576..1_048_577,
        ],
    },
];
/// Each phase asks for enough keys to miss this many times the limit, even in a perfect cache.
const LIMITS_PER_PHASE: f64 = 2.0;
const EXPONENT: f64 = 0.99;
/// A pipeline has this many requests, or fewer if their values would pass `PIPELINE_BYTES`.
const PIPELINE: usize = 200;
const PIPELINE_BYTES: usize = 8 << 20;
/// Memory has settled once it has not fallen by a percent for this long.
const STABLE_TIME: Duration = Duration::from_secs(10);
const MAX_SETTLING_TIME: Duration = Duration::from_secs(120);

struct Workload {
    name: &'static str,
    phases: &'static [Range<usize>],
}

pub fn measure(rig: &Rig, options: &Options) -> Vec<Figure> {
    let mut figures = Vec::new();
    for workload in &WORKLOADS {
        for policy in ["allkeys-lru", "allkeys-lfu"] {
            let fresh = rig.another();
            let limit = options.maxmemory_mb << 20;
            let client = &mut fresh.node.client();
            client.check(&format!("CONFIG SET maxmemory {limit} maxmemory-policy {policy}"), "+OK");
            // It is Evenkeel's default. A peer may have been built without it.
            match client.run("CONFIG SET activedefrag yes").to_string().as_str() {
                "+OK" => {}
                refusal => eprintln!("without defragmentation: {refusal}"),
            }
            let name = format!("{policy}, {}", workload.name);
            figures.extend(run(&fresh, client, limit, workload.phases, &name));
        }
    }
    figures
}

fn run(
    rig: &Rig,
    client: &mut Client,
    limit: u64,
    phases: &[Range<usize>],
    name: &str,
) -> Vec<Figure> {
    let mut random = fastrand::Rng::with_seed(1);
    let keys = limit / 8;
    let filler = vec![b'x'; phases.iter().map(|sizes| sizes.end).max().unwrap()];
    let mut requests = 0;
    let mut hits = 0;
    let mut written = 0;
    let mut seen = vec![false; keys as usize];
    let started = Instant::now();
    for sizes in phases {
        let pipeline = PIPELINE.min(PIPELINE_BYTES / sizes.end);
        // The end of a phase must not depend on the server, so only keys new to the run count.
        let mut new_bytes = 0;
        while (new_bytes as f64) < LIMITS_PER_PHASE * limit as f64 {
            let batch: Vec<_> = (0..pipeline)
                .map(|_| (zipf(&mut random, keys), random.usize(sizes.clone())))
                .collect();
            let key = |rank: u64| format!("key:{rank}").into_bytes();
            let gets = batch.iter().map(|&(rank, _)| Client::encode(&[&b"GET"[..], &key(rank)]));
            client.send_raw(gets.collect::<Vec<_>>().concat());
            let mut sets = Vec::new();
            for (rank, size) in batch {
                if !seen[rank as usize] {
                    seen[rank as usize] = true;
                    new_bytes += size;
                }
                if matches!(client.receive(), Reply::Nil) {
                    sets.push(Client::encode(&[&b"SET"[..], &key(rank), &filler[..size]]));
                    written += size;
                }
            }
            client.send_raw(sets.concat());
            for _ in &sets {
                client.expect("+OK");
            }
            requests += pipeline;
            hits += pipeline - sets.len();
        }
    }
    let seconds = started.elapsed().as_secs_f64();
    let percent = |bytes: f64| 100.0 * bytes / limit as f64;
    let settled = percent(settle(rig));
    let hit_rate = 100.0 * hits as f64 / requests as f64;
    let peak = percent(peak_resident_bytes(&rig.node));
    let times = written as f64 / limit as f64;
    eprintln!("{name}: wrote {times:.1} limits, hit {hit_rate:.2}%, {peak:.0}% then {settled:.0}%");
    vec![
        Figure::more_is_better(format!("{name}: hits per thousand"), 10.0 * hit_rate),
        Figure::less_is_better(format!("{name}: peak memory, in percent of the limit"), peak),
        Figure::less_is_better(format!("{name}: settled memory, in percent of it"), settled),
        Figure::less_is_better(format!("{name}: seconds"), seconds),
    ]
}

/// Waits until the resident memory stops falling, and returns it.
fn settle(rig: &Rig) -> f64 {
    let started = Instant::now();
    let mut lowest = resident_bytes(&rig.node);
    let mut last_fall = Instant::now();
    while last_fall.elapsed() < STABLE_TIME && started.elapsed() < MAX_SETTLING_TIME {
        std::thread::sleep(Duration::from_millis(200));
        if resident_bytes(&rig.node) < 0.99 * lowest {
            lowest = resident_bytes(&rig.node);
            last_fall = Instant::now();
        }
    }
    resident_bytes(&rig.node)
}

/// Draws a rank below `keys`, by inverting the continuous form of Zipf's law.
fn zipf(random: &mut fastrand::Rng, keys: u64) -> u64 {
    let power = 1.0 - EXPONENT;
    let rank = (1.0 + random.f64() * ((keys as f64).powf(power) - 1.0)).powf(1.0 / power);
    (rank as u64).min(keys) - 1
}
