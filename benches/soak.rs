//! Keeps a cluster under mixed load and moves, and shows whether memory and descriptors stay level:
//!
//! ```sh
//! cargo bench --bench soak -- --minutes 60
//! ```
//!
//! The data has its full size before the run starts, and each slot that moves away comes back, so
//! whatever keeps growing leaks.

#[path = "../tests/support/mod.rs"]
mod support;

use std::net::SocketAddr;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, thread};

use clap::Parser;

use support::{Client, Cluster, Node, Reply, admin, wait_until};

const TAGS: u64 = 200;
const CLIENTS: usize = 4;
const PIPELINE: usize = 20;
/// How often each request is sent for each tag before the run, which draws nearly every number.
const FILL_ROUNDS: usize = 400;
/// The limits, in the order in which [`measure`] gives the values.
const LIMITS: [GrowthLimit; 4] = [
    GrowthLimit { name: "resident MB", fraction: 0.01, amount: 1.0 },
    GrowthLimit { name: "used MB", fraction: 0.01, amount: 1.0 },
    GrowthLimit { name: "descriptors", fraction: 0.0, amount: 4.0 },
    GrowthLimit { name: "threads", fraction: 0.0, amount: 2.0 },
];

/// A value in the last third of the run may exceed that in the middle third by `fraction` of it or
/// by `amount`, whichever is more.
struct GrowthLimit {
    name: &'static str,
    fraction: f64,
    amount: f64,
}

/// The clients' requests. `@` is a hash tag, `#` a number below 100, and `$` a value of up to 2 KB.
const REQUESTS: &[&str] = &[
    "SET @s# $",
    "SET @e# $ PX 1#0",
    "GET @s#",
    "MGET @s# @e#",
    "UNLINK @s#",
    "INCR @n#",
    "HSET @h f# $",
    "HGETALL @h",
    "SADD @set m## m##",
    "SPOP @set 2",
    "ZADD @z # m#",
    "ZRANGE @z 0 #",
    "LPUSH @l $",
    "LTRIM @l 0 #",
    "BLPOP @none 0.001",
    "XADD @x MAXLEN 100 * f $",
    "XGROUP CREATE @x g 0 MKSTREAM",
    "XREADGROUP GROUP g c# COUNT 2 NOACK STREAMS @x >",
    "PFADD @log ## ## ## ## ## ## ## ## ## ## ## ## ## ## ## ##",
    "EVAL return(redis.call('get',KEYS[1])or(#)) 1 @s#",
    "WATCH @s#",
    "GET {evenkeel-copy:#}hot",
    "INCR hot",
    "SPUBLISH @channel $",
];

#[derive(Parser)]
struct Options {
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u64).range(3..))]
    minutes: u64,
    /// Passed by `cargo bench`, but not by `cargo test --all-targets`
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> ExitCode {
    if !std::env::args().any(|argument| argument == "--bench") {
        return ExitCode::SUCCESS;
    }
    let minutes = Options::parse().minutes;
    let settings = ["--appendonly", "yes", "--save", "60 1", "--notify-keyspace-events", "KEA"];
    let mut cluster = Cluster::start_with(3, &settings);
    for primary in 0..3 {
        cluster.add_replica(Node::start_with(&settings), primary);
    }
    let addresses: Vec<_> = cluster.nodes.iter().map(Node::address).collect();
    fill(&cluster.nodes[..3]);
    let end = Instant::now() + Duration::from_secs(60 * minutes);
    let served = AtomicU64::new(0);

    let (samples, laps) = thread::scope(|scope| {
        for _ in 0..CLIENTS {
            scope.spawn(|| run_client(&addresses, end, &served));
        }
        let mut samples = Vec::new();
        let mut laps = 0;
        while Instant::now() < end {
            lap(&addresses);
            laps += 1;
            samples.push(cluster.nodes.iter().map(measure).collect::<Vec<_>>());
        }
        (samples, laps)
    });
    println!("{minutes} minutes, {} requests served, {laps} laps of moves", served.into_inner());
    if report(&samples) { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// Grows the keys of each tag to the size that the clients' requests keep them at.
fn fill(primaries: &[Node]) {
    for tag in 0..TAGS {
        let is_owner = |node: &&Node| matches!(node.run(&format!("GET {{{tag}}}")), Reply::Nil);
        let mut client = primaries.iter().find(is_owner).unwrap().client();
        let round = REQUESTS.iter().filter(|template| !template.starts_with("BLPOP"));
        let templates: Vec<_> = std::iter::repeat_n(round, FILL_ROUNDS).flatten().collect();
        client.send_raw(templates.iter().flat_map(|it| request(it, tag)).collect::<Vec<_>>());
        for _ in templates {
            client.receive();
        }
    }
}

/// Sends random requests until `end`. Each connection is short-lived, tracks keys or subscribes,
/// and is dropped with requests under way.
fn run_client(nodes: &[SocketAddr], end: Instant, served: &AtomicU64) {
    while Instant::now() < end {
        let node = fastrand::choice(nodes).unwrap();
        let mut client = Client::connect(node).unwrap().resp3();
        client
            .send(["CLIENT TRACKING ON", "SUBSCRIBE __keyevent@0__:expired"][fastrand::usize(..2)]);
        for _ in 0..fastrand::u8(1..20) {
            client.send_raw((0..PIPELINE).flat_map(|_| random_request()).collect::<Vec<_>>());
            client.send("ECHO done");
            loop {
                match client.receive() {
                    Reply::Bulk(text) if text == b"done" => break,
                    Reply::Error(_) | Reply::Push(_) => {}
                    _ => _ = served.fetch_add(1, Relaxed),
                }
            }
            thread::sleep(Duration::from_millis(2));
        }
        client.send(&format!("BLPOP {{{}}}none 0", fastrand::u64(..TAGS)));
    }
}

fn random_request() -> Vec<u8> {
    request(fastrand::choice(REQUESTS).unwrap(), fastrand::u64(..TAGS))
}

fn request(template: &str, tag: u64) -> Vec<u8> {
    let tag = format!("{{{tag}}}");
    let expand = |symbol| match symbol {
        '@' => tag.clone(),
        '#' => fastrand::u8(..100).to_string(),
        '$' => "x".repeat(1 << fastrand::u8(..12)),
        other => other.into(),
    };
    let words = template.split(' ');
    Client::encode(&words.map(|word| word.chars().map(expand).collect()).collect::<Vec<String>>())
}

/// Moves slots by keys and whole, there and back, with two failovers between.
fn lap(nodes: &[SocketAddr]) {
    let seed = nodes[0];
    let first = fastrand::u16(..4000);
    let run = |args: String| {
        wait_until("the cluster is healthy", || {
            admin::spawn(&format!("check {seed}")).wait().success()
        });
        admin::run(&format!("{args} --yes"), 0);
    };
    let send = |node: usize, command: &str| Client::connect(nodes[node]).unwrap().run(command);
    let mut slots = (0..TAGS).map(|tag| redis_protocol::redis_keyslot(tag.to_string().as_bytes()));
    let open = slots.find(|&slot| (first..5000).contains(&slot)).unwrap_or(first);
    for (from, to) in [(0, 1), (1, 0)] {
        let source_id = send(from, "CLUSTER MYID").text();
        send(to, &format!("CLUSTER SETSLOT {open} IMPORTING {source_id}"));
        admin::run(&format!("move {seed} --slots {open} --to {} --yes", nodes[to]), 0);
    }
    run(format!("move {seed} --slots {first}-{} --to {}", first + 1000, nodes[2]));
    let shard = fastrand::usize(..3);
    for it in [shard + 3, shard] {
        run(format!("failover {seed} --to {}", nodes[it]));
    }
    run(format!("move {seed} --slots {first}-{} --to {seed}", first + 1000));
    thread::sleep(Duration::from_secs(3));
}

fn measure(node: &Node) -> [f64; 4] {
    let count =
        |folder| fs::read_dir(format!("/proc/{}/{folder}", node.process.id())).unwrap().count();
    let megabytes = |field| node.info(field).parse::<f64>().unwrap() / 1e6;
    [
        megabytes("used_memory_rss"),
        megabytes("used_memory"),
        count("fd") as f64,
        count("task") as f64,
    ]
}

/// Prints each node's medians in each third of the run, and returns whether all are level.
fn report(samples: &[Vec<[f64; 4]>]) -> bool {
    let mut is_level = true;
    for (index, GrowthLimit { name, fraction, amount }) in LIMITS.into_iter().enumerate() {
        for node in 0..samples[0].len() {
            let [early, middle, late] = [0, 1, 2].map(|third| {
                let part = &samples[third * samples.len() / 3..(third + 1) * samples.len() / 3];
                let mut values: Vec<_> = part.iter().map(|sample| sample[node][index]).collect();
                values.sort_by(f64::total_cmp);
                values[values.len() / 2]
            });
            let grows = late - middle > amount.max(middle * fraction);
            let remark = if grows { "  grows" } else { "" };
            println!("node {node}, {name:12} {early:7.1} {middle:7.1} {late:7.1}{remark}");
            is_level &= !grows;
        }
    }
    is_level
}
