//! A cache at its limit, under Zipf traffic, while the sizes of its values shift.
//!
//! Every server gets the same requests for the same keys, and a SET after each miss.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::Options;
use crate::report::Figure;
use crate::rig::{Rig, resident_bytes};
use crate::support::{Client, Reply};

/// In each phase, the values that are written have sizes in one of these ranges.
const PHASES: [Range<usize>; 5] = [500..1500, 4000..8000, 200..600, 8000..16_000, 1000..3000];
/// Each phase asks for enough keys to miss this many times the limit, even in a perfect cache.
const LIMITS_PER_PHASE: f64 = 2.0;
const EXPONENT: f64 = 0.99;
const PIPELINE: usize = 200;
/// Memory has settled once it has not fallen by a percent for this long.
const CALM: Duration = Duration::from_secs(10);
const MOST_SETTLING: Duration = Duration::from_secs(120);

pub fn measure(rig: &Rig, options: &Options) -> Vec<Figure> {
    let mut figures = Vec::new();
    for policy in ["allkeys-lru", "allkeys-lfu"] {
        let (twin, limit) = (rig.twin(), options.maxmemory_mb << 20);
        let client = &mut twin.node.client();
        client.check(&format!("CONFIG SET maxmemory {limit} maxmemory-policy {policy}"), "+OK");
        // It is Evenkeel's default. A peer may have been built without it.
        match client.run("CONFIG SET activedefrag yes").to_string().as_str() {
            "+OK" => {}
            refusal => eprintln!("without defragmentation: {refusal}"),
        }
        figures.extend(run(&twin, client, limit, policy));
    }
    figures
}

fn run(rig: &Rig, client: &mut Client, limit: u64, name: &str) -> Vec<Figure> {
    let (mut random, keys) = (fastrand::Rng::with_seed(1), limit / 8);
    let filler = vec![b'x'; PHASES.iter().map(|sizes| sizes.end).max().unwrap()];
    let (mut requests, mut hits, mut written, mut peak) = (0, 0, 0, 0.0f64);
    let mut seen = vec![false; keys as usize];
    for sizes in PHASES {
        // The end of a phase must not depend on the server, so only keys new to the run count.
        let mut novel_bytes = 0;
        while (novel_bytes as f64) < LIMITS_PER_PHASE * limit as f64 {
            let batch: Vec<_> = (0..PIPELINE)
                .map(|_| (zipf(&mut random, keys), random.usize(sizes.clone())))
                .collect();
            let key = |rank: u64| format!("key:{rank}").into_bytes();
            let gets = batch.iter().map(|&(rank, _)| Client::encode(&[&b"GET"[..], &key(rank)]));
            client.send_raw(gets.collect::<Vec<_>>().concat());
            let mut sets = Vec::new();
            for (rank, size) in batch {
                if !std::mem::replace(&mut seen[rank as usize], true) {
                    novel_bytes += size;
                }
                if matches!(client.receive(), Reply::Nil) {
                    sets.push(Client::encode(&[&b"SET"[..], &key(rank), &filler[..size]]));
                    written += size;
                }
            }
            client.send_raw(sets.concat());
            sets.iter().for_each(|_| client.expect("+OK"));
            (requests, hits) = (requests + PIPELINE, hits + PIPELINE - sets.len());
            if requests % (250 * PIPELINE) == 0 {
                peak = peak.max(resident_bytes(&rig.node));
            }
        }
        peak = peak.max(resident_bytes(&rig.node));
    }
    let percent = |bytes: f64| 100.0 * bytes / limit as f64;
    let (settled, hit_rate) = (percent(settle(rig)), 100.0 * hits as f64 / requests as f64);
    let (peak, times) = (percent(peak), written as f64 / limit as f64);
    eprintln!("{name}: wrote {times:.1} limits, hit {hit_rate:.2}%, {peak:.0}% then {settled:.0}%");
    vec![
        Figure::more_is_better(format!("{name}: hits per thousand"), 10.0 * hit_rate),
        Figure::less_is_better(format!("{name}: peak memory, in percent of the limit"), peak),
        Figure::less_is_better(format!("{name}: settled memory, in percent of it"), settled),
    ]
}

fn settle(rig: &Rig) -> f64 {
    let (started, mut lowest, mut fell) =
        (Instant::now(), resident_bytes(&rig.node), Instant::now());
    while fell.elapsed() < CALM && started.elapsed() < MOST_SETTLING {
        std::thread::sleep(Duration::from_millis(200));
        if resident_bytes(&rig.node) < 0.99 * lowest {
            (lowest, fell) = (resident_bytes(&rig.node), Instant::now());
        }
    }
    resident_bytes(&rig.node)
}

/// A rank below `keys`, by inverting the continuous form of Zipf's law.
fn zipf(random: &mut fastrand::Rng, keys: u64) -> u64 {
    let power = 1.0 - EXPONENT;
    let rank = (1.0 + random.f64() * ((keys as f64).powf(power) - 1.0)).powf(1.0 / power);
    (rank as u64).min(keys) - 1
}
