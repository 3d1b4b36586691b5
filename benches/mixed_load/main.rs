//! Shows whether a node survives any load in a container of 1.5 times its `maxmemory`:
//!
//! ```sh
//! cargo bench --bench mixed_load -- --seconds 60
//! ```
//!
//! Many clients send a seeded mix of all commands on large values, and some of them never read. It
//! fails if the node is killed or reaches [`THREAD_LIMIT`] threads. It needs the right to make a
//! cgroup, which root has.

#[path = "../common/mod.rs"]
mod common;
#[path = "../../tests/support/mod.rs"]
mod support;

mod cgroup;
mod mix;
mod templates;

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::ExitCode;
use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use clap::Parser;
use tempfile::TempDir;

use cgroup::Cgroup;
use common::Connection;
use mix::Mix;
use support::template::Generator;
use support::{Client, Node, Ports, Process, ServerBinary, StopFlag, wait_for, wait_until};

const THREAD_LIMIT: u64 = 100;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(5);
/// The pause between the requests of a client that never reads, and before any client reconnects.
const CLIENT_PAUSE: Duration = Duration::from_millis(500);

#[derive(Parser)]
struct Options {
    /// Other servers that take redis-server's arguments
    #[arg(value_name = "NAME=PATH", value_parser = ServerBinary::parse_named)]
    peers: Vec<(String, ServerBinary)>,
    /// How long each server is under load
    #[arg(long, default_value_t = 600)]
    seconds: u64,
    #[arg(long, default_value_t = 1)]
    seed: u32,
    #[arg(long, default_value_t = 200)]
    clients: u32,
    /// How many of the clients never read. Every fourth of those only subscribes
    #[arg(long, default_value_t = 20)]
    non_readers: u32,
    #[arg(long, default_value_t = 512)]
    maxmemory_mb: u64,
    #[arg(long, default_value = "allkeys-lru")]
    policy: String,
    /// How many elements a large collection has
    #[arg(long, default_value_t = 200_000, value_parser = clap::value_parser!(u64).range(10..))]
    elements: u64,
    /// The size of a large string
    #[arg(long, default_value_t = 8)]
    string_mb: usize,
    /// Passed by `cargo bench`, but not by `cargo test --all-targets`
    #[arg(long, hide = true)]
    bench: bool,
}

/// What was seen of a server's process.
#[derive(Default)]
struct Outcome {
    /// How the server failed, if it did.
    failure: Option<String>,
    peak_resident_mb: u64,
    most_threads: u64,
}

/// What the clients have seen.
#[derive(Default)]
struct Counts {
    replies: u64,
    /// The number of errors with each code.
    errors: BTreeMap<String, u64>,
    closed_readers: u64,
    closed_non_readers: u64,
}

fn main() -> ExitCode {
    if !std::env::args().any(|argument| argument == "--bench") {
        return ExitCode::SUCCESS;
    }
    let options = Options::parse();
    let neighbour = Node::solo();
    assert_eq!(mix::missing_commands(&neighbour), [""; 0], "every command needs a template");
    let mix = Mix::new(&neighbour, options.elements, options.string_mb << 20);

    let outcome = measure("evenkeel", &ServerBinary::evenkeel(), &mix, &options);
    for (name, server) in &options.peers {
        measure(name, server, &mix, &options);
    }
    if outcome.failure.is_some() || outcome.most_threads >= THREAD_LIMIT {
        println!("Evenkeel must survive, with fewer than {THREAD_LIMIT} threads.");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

/// Runs one server under the load, and prints what happened.
fn measure(name: &str, server: &ServerBinary, mix: &Mix, options: &Options) -> Outcome {
    let limit_mb = options.maxmemory_mb * 3 / 2;
    let cgroup = Cgroup::create(limit_mb << 20).expect("a cgroup can be made");
    // The files must be on a disk, since those in memory would count toward the limit.
    let dir = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let ports = Ports::reserve(1);
    let address = SocketAddr::from((Ipv4Addr::LOCALHOST, ports.first));
    let mut command = cgroup.command(&server.0);
    command.current_dir(&dir).args(["--port", &ports.first.to_string()]);
    command.args(["--bind", "127.0.0.1", "--cluster-enabled", "yes"]);
    command.args(["--maxmemory", &format!("{}mb", options.maxmemory_mb)]);
    let mut process = Process::spawn(command.args(["--maxmemory-policy", &options.policy]));
    let mut observer = take_all_slots(address);

    let load = Load { address, mix, stop: StopFlag::default(), counts: Mutex::default() };
    let outcome = thread::scope(|threads| {
        let _stop = load.stop.set_on_drop();
        for number in 0..options.clients {
            let load = &load;
            threads.spawn(move || load.run_client(number, options));
        }
        let mut outcome = watch(&mut process, &cgroup, Duration::from_secs(options.seconds));
        load.stop.set();
        if outcome.failure.is_none() && observer.try_run("PING").is_err() {
            outcome.failure = Some("no longer answers".into());
        }
        // This ends the waits of the clients.
        process.kill();
        outcome
    });

    let Counts { replies, errors, closed_readers, closed_non_readers } =
        load.counts.into_inner().unwrap();
    let peak_mb = outcome.peak_resident_mb;
    let ratio = peak_mb as f64 / options.maxmemory_mb as f64;
    println!("{name}: {}", outcome.failure.as_deref().unwrap_or("survived"));
    println!("  peak resident memory  {peak_mb} of {limit_mb} MB, {ratio:.2} times maxmemory");
    println!("  most threads          {}", outcome.most_threads);
    println!("  replies               {replies}, with the errors {errors:?}");
    println!(
        "  connections closed    {closed_readers} that read, {closed_non_readers} that do not"
    );
    outcome
}

/// Makes a new server a cluster of one, and returns a connection to it.
fn take_all_slots(address: SocketAddr) -> Client {
    let mut client = wait_for("the server listens", || Client::connect(address).ok());
    wait_until("it takes the slots", || {
        client.run("CLUSTER ADDSLOTSRANGE 0 16383").to_string() == "+OK"
    });
    wait_until("the cluster is ok", || client.run("CLUSTER INFO").field("cluster_state") == "ok");
    client
}

/// Samples the server's memory and threads, until it ends or the time is up.
fn watch(process: &mut Process, cgroup: &Cgroup, duration: Duration) -> Outcome {
    let started = Instant::now();
    let mut outcome = Outcome::default();
    while started.elapsed() < duration {
        if !process.is_running() {
            let how = if cgroup.has_killed() {
                "was killed for lack of memory".into()
            } else {
                eprintln!("{}", process.output());
                format!("ended with {}", process.wait())
            };
            outcome.failure = Some(format!("{how} after {:.1?}", started.elapsed()));
            break;
        }
        let status = fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
        // A process that is ending has no figures for memory.
        let field = |name| {
            let value = status.split_whitespace().skip_while(|word| *word != name).nth(1);
            value.map_or(0, |value| value.parse::<u64>().unwrap())
        };
        outcome.peak_resident_mb = outcome.peak_resident_mb.max(field("VmHWM:") >> 10);
        outcome.most_threads = outcome.most_threads.max(field("Threads:"));
        thread::sleep(SAMPLE_INTERVAL);
    }
    outcome
}

/// The clients of one server.
struct Load<'m> {
    address: SocketAddr,
    mix: &'m Mix,
    stop: StopFlag,
    counts: Mutex<Counts>,
}

impl Load<'_> {
    /// Runs one client until the load stops. It connects again whenever the server closes it.
    fn run_client(&self, number: u32, options: &Options) {
        let generator = &mut mix::generator(u64::from(options.seed) << 32 | u64::from(number));
        let reads = number >= options.non_readers;
        while let Ok(client) = Client::connect(self.address) {
            client.socket().set_read_timeout(None).unwrap();
            client.socket().set_write_timeout(None).unwrap();
            let connection = &mut Connection::new(&client).unwrap();
            _ = if reads {
                self.send_and_read(connection, generator)
            } else {
                self.only_send(connection, generator, number.is_multiple_of(4))
            };
            thread::sleep(CLIENT_PAUSE);
            if self.stop.is_set() {
                return;
            }
            let mut counts = self.counts.lock().unwrap();
            if reads {
                counts.closed_readers += 1;
            } else {
                counts.closed_non_readers += 1;
            }
        }
    }

    fn send_and_read(&self, server: &mut Connection, generator: &mut Generator) -> io::Result<()> {
        while !self.stop.is_set() {
            let requests = self.mix.draw(generator);
            server.send(&requests)?;
            for _ in &requests {
                server.skip_reply(|error| {
                    let code = error.split(' ').next().unwrap_or_default();
                    *self.counts.lock().unwrap().errors.entry(code.into()).or_default() += 1;
                })?;
                self.counts.lock().unwrap().replies += 1;
            }
        }
        Ok(())
    }

    fn only_send(
        &self,
        server: &mut Connection,
        generator: &mut Generator,
        subscribes: bool,
    ) -> io::Result<()> {
        while !self.stop.is_set() {
            let requests = if subscribes { mix::subscriptions() } else { self.mix.draw(generator) };
            server.send(&requests)?;
            thread::sleep(CLIENT_PAUSE);
        }
        Ok(())
    }
}
