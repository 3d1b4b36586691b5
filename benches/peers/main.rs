//! Compares Evenkeel with other servers on Linux:
//!
//! ```sh
//! cargo bench --bench peers -- valkey9=$HOME/.cache/peers/valkey9 redis7=/usr/bin/redis-server
//! ```
//!
//! A scenario is a function from a fresh node to some figures. Add one to `SCENARIOS`.

#[path = "../../tests/support/mod.rs"]
mod support;

mod dashboard;
mod eviction;
mod failover;
mod moving;
mod report;
mod rig;
mod skew;
mod snapshot;
mod stalls;
mod strings;

use clap::Parser;

use report::{Figure, Report};
use rig::{Cores, Rig};
use support::Server;

type Scenario = fn(&Rig, &Options) -> Vec<Figure>;

const SCENARIOS: &[(&str, Scenario)] = &[
    ("strings", strings::measure),
    ("stalls", stalls::measure),
    ("failover", failover::measure),
    ("snapshot", snapshot::measure),
    ("eviction", eviction::measure),
    ("move-speed", moving::measure_speed),
    ("move-stalls", moving::measure_stalls),
    ("skew-cost", skew::measure_cost),
    ("skew-sight", skew::measure_sight),
    ("skew-levelling", skew::measure_levelling),
    ("dashboard", dashboard::measure),
];

#[derive(Parser)]
struct Options {
    /// Servers that take redis-server's arguments
    #[arg(value_name = "NAME=PATH", value_parser = parse_peer)]
    peers: Vec<(String, Server)>,
    /// How often each server is measured
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// How many keys each server holds
    #[arg(long, default_value_t = 1_000_000)]
    keys: u64,
    /// How many requests make one measurement
    #[arg(long, default_value_t = 4_000_000)]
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
    /// The one scenario to run
    #[arg(long, value_parser = SCENARIOS.iter().map(|(name, _)| *name).collect::<Vec<_>>())]
    only: Option<String>,
    /// Passed by `cargo bench`, but not by `cargo test --all-targets`
    #[arg(long, hide = true)]
    bench: bool,
}

fn parse_peer(text: &str) -> Result<(String, Server), String> {
    let (name, path) = text.split_once('=').ok_or("expected NAME=PATH")?;
    // Not resolved further: Debian's redis-server is a link, and acts on the name it is run under.
    let path = std::path::absolute(path).ok().filter(|path| path.is_file());
    Ok((name.into(), Server(path.ok_or("no such file")?)))
}

fn main() {
    if !std::env::args().any(|argument| argument == "--bench") {
        return;
    }
    let options = Options::parse();
    let mut servers = vec![("evenkeel".to_owned(), Server::evenkeel())];
    servers.extend(options.peers.iter().cloned());

    println!("{}", rig::describe(&servers, &options));
    let cores = Cores::choose();
    let mut report = Report::new(servers.iter().map(|(name, _)| name.clone()).collect());
    for round in 1..=options.rounds {
        // Alternating the order spreads any drift in the machine's speed over all servers.
        let mut order: Vec<_> = servers.iter().enumerate().collect();
        if round % 2 == 0 {
            order.reverse();
        }
        let is_wanted = |name: &str| options.only.as_ref().is_none_or(|only| only == name);
        for (_, scenario) in SCENARIOS.iter().filter(|(name, _)| is_wanted(name)) {
            for &(index, (name, server)) in &order {
                eprintln!("round {round} of {}: {name}", options.rounds);
                report.add(index, scenario(&Rig::start(server, cores), &options));
            }
        }
    }
    print!("{report}");
}
