//! A one-node cluster on one core, load on another, and the meters on the server's process.

use std::fs;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::Options;
use crate::support::{Node, ServerBinary, run};
use crate::turns::Turn;

pub const CONNECTIONS: u64 = 50;
const BURSTS: u64 = 4;

/// The core that the server runs on, and the one that the load runs on.
#[derive(Clone, Copy)]
pub struct Cores {
    server: usize,
    load: usize,
}

impl Cores {
    /// Takes the first and the last of the cores that this process may use.
    pub fn choose() -> Cores {
        let allowed = sched_getaffinity(None).unwrap();
        let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
        let (server, load) = cores.next().zip(cores.next_back()).expect("two cores are needed");
        Cores { server, load }
    }
}

/// Pins this thread, and so every process that it starts from now on.
fn pin(cores: &[usize]) {
    let mut set = CpuSet::new();
    for &core in cores {
        set.set(core);
    }
    sched_setaffinity(None, &set).unwrap();
}

/// A node that is being measured.
pub struct Rig {
    pub server: ServerBinary,
    pub node: Node,
    cores: Cores,
    /// The server's place in the queue. It is the last field, so that the node is gone before the
    /// next server's turn.
    pub turn: Arc<Turn>,
}

impl Rig {
    pub fn start(server: &ServerBinary, cores: Cores, turn: Arc<Turn>) -> Rig {
        pin(&[cores.server]);
        let node = server.solo(&[]);
        pin(&[cores.load]);
        Rig { server: server.clone(), node, cores, turn }
    }

    /// Starts another node on the same core.
    pub fn another(&self) -> Rig {
        Rig::start(&self.server, self.cores, self.turn.clone())
    }

    /// Starts another node, which shares both cores with the load from now on.
    pub fn another_on_both_cores(&self) -> Rig {
        self.share_both_cores();
        let node = self.server.solo(&[]);
        Rig { server: self.server.clone(), node, cores: self.cores, turn: self.turn.clone() }
    }

    /// Lets the nodes and clients that start from now on use both cores, for a scenario of several
    /// busy nodes.
    pub fn share_both_cores(&self) {
        pin(&[self.cores.server, self.cores.load]);
    }

    /// Kills the node, and returns how long a new one takes to load its folder.
    pub fn time_restart(&mut self) -> Duration {
        self.node.kill();
        pin(&[self.cores.server]);
        let started = Instant::now();
        self.node.respawn(&[]);
        pin(&[self.cores.load]);
        self.node.wait_until_serving();
        self.node.wait_for_persistence("loading", "0");
        started.elapsed()
    }

    /// Returns the requests per second of the server's CPU time.
    pub fn throughput(&self, load: Load) -> f64 {
        self.throughput_with(load, || ())
    }

    /// Sends the load in bursts, by turns with the other servers. `settle` ends each.
    pub fn throughput_with(&self, load: Load, settle: impl Fn()) -> f64 {
        let burst = load.divided_by(BURSTS);
        self.turn.pass();
        // Work that a server puts off until the others' turns counts too.
        let spent = self.cpu_time_of(|| {
            for _ in 0..BURSTS {
                self.run(burst);
                settle();
                self.turn.pass();
            }
        });
        (BURSTS * burst.requests) as f64 / spent.as_secs_f64()
    }

    pub fn run(&self, load: Load) {
        let output = load.command(&self.node).output().expect("redis-benchmark runs");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    pub fn cpu_time_of(&self, work: impl FnOnce()) -> Duration {
        let before = cpu_time(&self.node);
        work();
        cpu_time(&self.node) - before
    }

    /// Returns the resident memory with that of any forked children, counting each shared page
    /// once.
    pub fn bytes_with_children(&self) -> f64 {
        let id = self.node.process.id().to_string();
        let children = read_proc(&self.node, &format!("task/{id}/children"));
        let share = |id: &str| {
            let rollup = fs::read_to_string(format!("/proc/{id}/smaps_rollup")).ok()?;
            field(&rollup, "Pss")?.strip_suffix(" kB")?.parse::<f64>().ok()
        };
        children.split_whitespace().chain([&*id]).filter_map(share).sum::<f64>() * 1024.0
    }
}

/// What redis-benchmark sends.
#[derive(Clone, Copy)]
pub struct Load<'a> {
    /// The command, in which each `@` becomes a random number below `keys`.
    pub template: &'a str,
    pub keys: u64,
    pub pipeline: u64,
    /// The number of requests, in whole pipelines, since redis-benchmark would silently round any
    /// other count up.
    pub requests: u64,
}

impl<'a> Load<'a> {
    /// Makes a load. Shorter pipelines get fewer requests, so that each load takes about as long.
    pub fn new(template: &'a str, pipeline: u64, options: &Options) -> Load<'a> {
        let load = Load { template, keys: options.keys, pipeline, requests: options.requests };
        load.divided_by(match pipeline {
            1 => 16,
            2..64 => 2,
            _ => 1,
        })
    }

    pub fn divided_by(self, divisor: u64) -> Load<'a> {
        Load { requests: (self.requests / divisor).next_multiple_of(self.pipeline), ..self }
    }

    pub fn command(self, node: &Node) -> Command {
        let mut command = Command::new("redis-benchmark");
        let numbers = [node.port().into(), CONNECTIONS, self.pipeline, self.requests, self.keys];
        for (flag, number) in ["-p", "-c", "-P", "-n", "-r"].into_iter().zip(numbers) {
            command.args([flag, &number.to_string()]);
        }
        command.arg("-q").args(self.template.replace('@', "__rand_int__").split(' '));
        command
    }
}

/// Returns the user and system time of all the server's threads.
pub fn cpu_time(node: &Node) -> Duration {
    clock_getcpuclockid(Pid::from_raw(node.process.id() as i32)).unwrap().now().unwrap().into()
}

/// Returns the kernel's record of the most that the node has had resident, which misses no moment.
pub fn peak_resident_bytes(node: &Node) -> f64 {
    let status = read_proc(node, "status");
    let kilobytes = field(&status, "VmHWM").and_then(|peak| peak.strip_suffix(" kB"));
    kilobytes.unwrap().parse::<f64>().unwrap() * 1024.0
}

pub fn resident_bytes(node: &Node) -> f64 {
    let rollup = read_proc(node, "smaps_rollup");
    let kilobytes = field(&rollup, "Rss").and_then(|rss| rss.strip_suffix(" kB"));
    kilobytes.unwrap().parse::<f64>().unwrap() * 1024.0
}

fn read_proc(node: &Node, file: &str) -> String {
    fs::read_to_string(format!("/proc/{}/{file}", node.process.id())).unwrap()
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = text.lines().filter_map(|line| line.split_once(':'));
    pairs.find(|(key, _)| key.trim() == name).map(|(_, value)| value.trim())
}

/// Describes the method, the machine and the versions, to be kept with the figures.
pub fn describe(servers: &[(String, ServerBinary)], options: &Options) -> String {
    let Options { rounds, keys, requests, .. } = options;
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap();
    let mut text = format!(
        "Machine: {}, {} cores, Linux {}\n\
         Method: a fresh one-node cluster pinned to one core, with the load on another (in a move, \
         all nodes and clients share those two); {keys} keys, \
         all present; up to {requests} requests over {CONNECTIONS} connections per measurement; the \
         process's CPU clock; median (lowest to highest) of {rounds} rounds, in \
         which the servers take turns in alternating order.\n\
         Load: {}",
        field(&cpuinfo, "model name").unwrap_or(std::env::consts::ARCH),
        std::thread::available_parallelism().unwrap(),
        rustix::system::uname().release().to_string_lossy(),
        run(Command::new("redis-benchmark").arg("--version")),
    );
    for (name, server) in servers {
        text += &format!("{name}: {}", run(server.command().arg("--version")));
    }
    text
}
