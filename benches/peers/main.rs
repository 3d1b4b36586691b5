//! Compares Evenkeel with other servers on Linux:
//!
//! ```sh
//! cargo bench --bench peers -- valkey9=$HOME/.cache/peers/valkey9 redis7=/usr/bin/redis-server
//! ```
//!
//! A scenario is a function from a fresh node to some figures. Add one to `SCENARIOS`.

#[path = "../../tests/support/mod.rs"]
mod support;

mod chart;
mod commands;
mod dashboard;
mod data;
mod eviction;
mod failover;
mod idle;
mod latency;
mod memory;
mod moving;
mod report;
mod rig;
mod scaling;
mod scaling_cases;
mod skew;
mod snapshot;
mod stalls;
mod turns;

use std::path::PathBuf;
use std::sync::Arc;

use clap::Parser;

use report::{Figure, Report};
use rig::{Cores, Rig};
use support::ServerBinary;
use turns::Turn;

type Scenario = fn(&Rig, &Options) -> Vec<Figure>;

const SCENARIOS: &[(&str, Scenario)] = &[
    ("strings", commands::measure_strings),
    ("large-values", commands::measure_large_values),
    ("logged", commands::measure_with_aof),
    ("publish", commands::measure_publish),
    ("replicated", commands::measure_replicated),
    ("small-keys", commands::measure_small_keys),
    ("large-keys", commands::measure_large_keys),
    ("latency", latency::measure),
    ("memory", memory::measure),
    ("save-load", snapshot::measure_at_rest),
    ("growth", memory::measure_growth),
    ("scaling", scaling::measure),
    ("idle", idle::measure),
    ("stalls", stalls::measure),
    ("failover", failover::measure),
    ("snapshot", snapshot::measure_under_writes),
    ("eviction", eviction::measure),
    ("move-speed", moving::measure_speed),
    ("move-stalls", moving::measure_stalls),
    ("skew-cost", skew::measure_cost),
    ("skew-sight", skew::measure_accuracy),
    ("skew-levelling", skew::measure_levelling),
    ("dashboard", dashboard::measure),
];

#[derive(Parser)]
struct Options {
    /// Servers that take redis-server's arguments
    #[arg(value_name = "NAME=PATH", value_parser = ServerBinary::parse_named)]
    peers: Vec<(String, ServerBinary)>,
    /// How often each server is measured
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// How many keys each server holds
    #[arg(long, default_value_t = 1_000_000)]
    keys: u64,
    /// How many requests make one measurement
    #[arg(long, default_value_t = 2_000_000)]
    requests: u64,
    /// How many elements make a huge collection
    #[arg(long, default_value_t = 3_000_000)]
    elements: u64,
    /// How many keys the slots that move hold
    #[arg(long, default_value_t = 500_000)]
    moved_keys: usize,
    /// The limit under which keys are evicted
    #[arg(long, default_value_t = 256)]
    maxmemory_mb: u64,
    /// The scenarios to run, with commas between them
    #[arg(long, value_delimiter = ',')]
    #[arg(value_parser = SCENARIOS.iter().map(|(name, _)| *name).collect::<Vec<_>>())]
    only: Vec<String>,
    /// The families of commands that the scenario `scaling` times, with commas between them
    #[arg(long, value_delimiter = ',')]
    #[arg(value_parser = scaling_cases::FAMILIES.iter().map(|it| it.name).collect::<Vec<_>>())]
    families: Vec<String>,
    /// Where to draw the ratios that have a goal
    #[arg(long, value_name = "SVG")]
    chart: Option<PathBuf>,
    /// Passed by `cargo bench`, but not by `cargo test --all-targets`
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() {
    if !std::env::args().any(|argument| argument == "--bench") {
        return;
    }
    let options = Options::parse();
    let mut servers = vec![("evenkeel".to_owned(), ServerBinary::evenkeel())];
    servers.extend(options.peers.iter().cloned());

    println!("{}", rig::describe(&servers, &options));
    let cores = Cores::choose();
    let mut report = Report::new(servers.iter().map(|(name, _)| name.clone()).collect());
    for round in 1..=options.rounds {
        // Alternating the order spreads any drift in the machine's speed over all servers.
        let mut order: Vec<_> = (0..servers.len()).collect();
        if round % 2 == 0 {
            order.reverse();
        }
        let is_wanted =
            |name: &str| options.only.is_empty() || options.only.iter().any(|it| it == name);
        for (title, scenario) in SCENARIOS.iter().filter(|(name, _)| is_wanted(name)) {
            eprintln!("round {round} of {}: {title}", options.rounds);
            let run = |index: usize, turn: Turn| {
                let rig = Rig::start(&servers[index].1, cores, Arc::new(turn));
                // Once round, so that all have started.
                rig.turn.wait();
                rig.turn.pass();
                (index, scenario(&rig, &options))
            };
            std::thread::scope(|threads| {
                let turns = order.iter().zip(Turn::queue(&order));
                let runs: Vec<_> =
                    turns.map(|(&it, turn)| threads.spawn(move || run(it, turn))).collect();
                for (index, figures) in runs.into_iter().map(|run| run.join().unwrap()) {
                    report.add(index, figures);
                }
            });
        }
    }
    print!("{report}");
    if let Some(path) = &options.chart {
        std::fs::write(path, chart::draw(&report)).expect("the chart is written");
    }
}
