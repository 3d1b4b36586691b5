//! What tracking skew costs, how accurate it is, and how level a rebalance leaves a cluster. Only
//! Evenkeel has figures.

use std::slice;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::Options;
use crate::data::{VALUE, fill_strings};
use crate::report::Figure;
use crate::rig::{Load, Rig};
use crate::support::skew::{Router, Traffic, info_values, keys_below, peak_to_mean};
use crate::support::{Cluster, Reply, admin};

/// How long the search for big keys takes, which runs once when tracking is switched on.
const SEARCH_TIME: Duration = Duration::from_secs(4);
const ZIPF_EXPONENT: f64 = 0.99;
const ZIPF_TIME: Duration = Duration::from_secs(5);
const WATCH_TIME: Duration = Duration::from_secs(4);

fn tracks_skew(rig: &Rig) -> bool {
    !matches!(rig.node.run("SKEW SLOTS"), Reply::Error(_))
}

/// Measures throughput with tracking and without. The machine's speed drifts by more than the
/// difference, so two nodes share the core at the same time, one with tracking and one without, and
/// then swap.
pub fn measure_cost(rig: &Rig, options: &Options) -> Vec<Figure> {
    if !tracks_skew(rig) {
        return Vec::new();
    }
    let second = rig.another();
    for it in [rig, &second] {
        fill_strings(&it.node, 0..options.keys);
    }
    let mut ratios = [("GET", "GET key:@".into(), 1.0), ("SET", format!("SET key:@ {VALUE}"), 1.0)];
    for (with, without) in [(rig, &second), (&second, rig)] {
        with.node.check("CONFIG SET skew-tracking yes", "+OK");
        without.node.check("CONFIG SET skew-tracking no", "+OK");
        sleep(SEARCH_TIME);
        for (_, template, product) in &mut ratios {
            let load = Load::new(template, 64, options);
            let run = |rig: &Rig| rig.cpu_time_of(|| rig.run(load)).as_secs_f64();
            *product *= std::thread::scope(|threads| {
                let other = threads.spawn(|| run(without));
                let own = run(with);
                other.join().unwrap() / own
            });
        }
    }
    let figure = |(command, _, product): (&str, String, f64)| {
        let name =
            format!("{command}, pipeline 64: throughput with tracking, in percent of that without");
        Figure::more_is_better(name, 100.0 * product.sqrt())
    };
    ratios.map(figure).into()
}

pub fn measure_accuracy(rig: &Rig, options: &Options) -> Vec<Figure> {
    if !tracks_skew(rig) {
        return Vec::new();
    }
    fill_strings(&rig.node, 0..options.keys);
    let mut sum = 0.0;
    let mut random = fastrand::Rng::new();
    let add = |rank| {
        sum += (rank as f64).powf(-ZIPF_EXPONENT);
        sum
    };
    let bounds: Vec<_> = (1..=options.keys).map(add).collect();
    let name = |rank: usize| format!("key:{rank:012}");
    let mut router = Router::new(slice::from_ref(&rig.node));
    let mut counts = [0.0; 10];
    let started = Instant::now();
    let mut shown_after = None;
    while started.elapsed() < ZIPF_TIME {
        router.run((0..5000).map(|_| {
            let point = random.f64() * sum;
            let rank = bounds.partition_point(|&bound| bound < point);
            if let Some(count) = counts.get_mut(rank) {
                *count += 1.0;
            }
            format!("GET {}", name(rank))
        }));
        if shown_after.is_none() && !rig.node.run("SKEW HOTKEYS").items().is_empty() {
            shown_after = Some(started.elapsed());
        }
    }
    let named = rig.node.run("SKEW HOTKEYS");
    let seconds = started.elapsed().as_secs_f64();
    let error = |(rank, count): (usize, &f64)| {
        let row = named.items().iter().find(|row| row.get("key").text() == name(rank))?;
        Some((row.get("requests").integer() as f64 * seconds / count - 1.0).abs())
    };
    let errors: Vec<_> = counts.iter().enumerate().filter_map(error).collect();
    vec![
        Figure::more_is_better("Zipf 0.99: of the 10 hottest, named", errors.len() as f64),
        Figure::less_is_better(
            "Zipf 0.99: worst error of a rate, in percent",
            100.0 * errors.into_iter().fold(0.0, f64::max),
        ),
        Figure::less_is_better(
            "Zipf 0.99: ms until the first shows",
            shown_after.unwrap_or(ZIPF_TIME).as_secs_f64() * 1e3,
        ),
    ]
}

pub fn measure_levelling(rig: &Rig, options: &Options) -> Vec<Figure> {
    if !tracks_skew(rig) {
        return Vec::new();
    }
    rig.share_both_cores();
    let cluster = Cluster::start(3);
    cluster.fill_unevenly(options.moved_keys);
    let by_memory =
        rebalance_by(&cluster, "memory", || info_values(&cluster.nodes, "used_memory_dataset"));

    let cluster = Cluster::start(3);
    let all: Vec<_> = keys_below(16_384, "key:").take(options.moved_keys).collect();
    let busy: Vec<_> = keys_below(5000, "key:").take(options.moved_keys / 4).collect();
    cluster.fill(all.iter().cloned(), 200);
    let _traffic = Traffic::start(&cluster.nodes, move |random| {
        let keys = if random.u8(..3) == 0 { &all } else { &busy };
        format!("GET {}", keys[random.usize(..keys.len())])
    });
    let by_load = rebalance_by(&cluster, "load", || {
        let before = info_values(&cluster.nodes, "keyspace_hits");
        sleep(WATCH_TIME);
        info_values(&cluster.nodes, "keyspace_hits")
            .iter()
            .zip(before)
            .map(|(now, then)| now - then)
            .collect()
    });
    by_memory.into_iter().chain(by_load).collect()
}

/// Rebalances a cluster, and returns how well that went. The first node must be the fullest, and
/// its slots' bytes roughly in proportion to their weights.
fn rebalance_by(cluster: &Cluster, by: &str, weigh: impl Fn() -> Vec<f64>) -> [Figure; 4] {
    let before = peak_to_mean(&weigh());
    let bytes = info_values(&cluster.nodes, "used_memory_dataset")[0];
    let rebalance = |flag| {
        admin::json(&format!("rebalance {} --by {by} {flag}", cluster[0]), 0)["plan"].clone()
    };
    let moved = rebalance("--yes")["bytes"].as_f64().unwrap();
    let after = peak_to_mean(&weigh());
    let again = rebalance("--dry-run")["transfers"].as_array().unwrap().len();
    let busy_part = if by == "load" { 5000.0 / 5461.0 } else { 1.0 };
    [
        ("fullest node before, in percent of the mean", 100.0 * before),
        ("fullest node after, in percent of the mean", 100.0 * after),
        (
            "bytes moved, in percent of the least for 105",
            100.0 * moved / (bytes * busy_part * (1.0 - 1.05 / before)),
        ),
        ("moves in a second plan", again as f64),
    ]
    .map(|(what, value)| Figure::less_is_better(format!("Rebalance by {by}: {what}"), value))
}
