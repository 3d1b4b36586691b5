//! A one-node cluster on one core, load on another, and the meters on the server's process.

use std::fs;
use std::process::Command;
use std::time::Duration;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::Options;
use crate::support::{Node, Server, run};

const CONNECTIONS: u64 = 50;

#[derive(Clone, Copy)]
pub struct Cores {
    server: usize,
    load: usize,
}

impl Cores {
    /// The first and the last that we may use.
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
    cores.iter().for_each(|&core| set.set(core));
    sched_setaffinity(None, &set).unwrap();
}

pub struct Rig {
    pub server: Server,
    pub node: Node,
    cores: Cores,
}

impl Rig {
    pub fn start(server: &Server, cores: Cores) -> Rig {
        pin(&[cores.server]);
        let node = server.solo(&[]);
        pin(&[cores.load]);
        Rig { server: server.clone(), node, cores }
    }

    /// Another node on the same core.
    pub fn twin(&self) -> Rig {
        Rig::start(&self.server, self.cores)
    }

    /// For a scenario of several busy nodes: they and their clients all run on both cores.
    pub fn share_both_cores(&self) {
        pin(&[self.cores.server, self.cores.load]);
    }

    /// Runs redis-benchmark, and returns requests per second of the server's CPU time.
    pub fn throughput(&self, options: &Options, pipeline: u64, workload: &[&str]) -> f64 {
        // It sends whole pipelines, so any other count would be rounded up unseen.
        let requests = options.requests.next_multiple_of(pipeline);
        let mut command = Command::new("redis-benchmark");
        let port = self.node.port().into();
        let numbers = [port, CONNECTIONS, pipeline, requests, options.keys];
        for (flag, number) in ["-p", "-c", "-P", "-n", "-r"].into_iter().zip(numbers) {
            command.args([flag, &number.to_string()]);
        }
        let before = self.cpu_time();
        let output = command.arg("-q").args(workload).output().expect("redis-benchmark runs");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        requests as f64 / (self.cpu_time() - before).as_secs_f64()
    }

    /// User and system time of all the server's threads.
    pub fn cpu_time(&self) -> Duration {
        let stat = self.read_proc("stat");
        let after_name = stat.rsplit_once(") ").unwrap().1.split(' ');
        let ticks: u64 = after_name.skip(11).take(2).map(|n| n.parse::<u64>().unwrap()).sum();
        Duration::from_secs_f64(ticks as f64 / rustix::param::clock_ticks_per_second() as f64)
    }

    pub fn resident_bytes(&self) -> f64 {
        let rollup = self.read_proc("smaps_rollup");
        let kilobytes = field(&rollup, "Rss").and_then(|rss| rss.strip_suffix(" kB"));
        kilobytes.unwrap().parse::<f64>().unwrap() * 1024.0
    }

    /// Resident memory with any forked children's, counting each shared page once.
    pub fn family_bytes(&self) -> f64 {
        let id = self.node.process.id().to_string();
        let children = self.read_proc(&format!("task/{id}/children"));
        let share = |id: &str| {
            let rollup = fs::read_to_string(format!("/proc/{id}/smaps_rollup")).ok()?;
            field(&rollup, "Pss")?.strip_suffix(" kB")?.parse::<f64>().ok()
        };
        children.split_whitespace().chain([&*id]).filter_map(share).sum::<f64>() * 1024.0
    }

    fn read_proc(&self, file: &str) -> String {
        fs::read_to_string(format!("/proc/{}/{file}", self.node.process.id())).unwrap()
    }
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = text.lines().filter_map(|line| line.split_once(':'));
    pairs.find(|(key, _)| key.trim() == name).map(|(_, value)| value.trim())
}

/// The method, the machine and the versions, to be kept with the figures.
pub fn describe(servers: &[(String, Server)], options: &Options) -> String {
    let Options { rounds, keys, requests, .. } = options;
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap();
    let mut text = format!(
        "Machine: {}, {} cores, Linux {}\n\
         Method: a fresh one-node cluster pinned to one core, with the load on another (in a move, \
         all nodes and clients share those two); {keys} keys, \
         all present; {requests} requests over {CONNECTIONS} connections per measurement; the \
         process's user and system CPU time; median (lowest to highest) of {rounds} rounds in \
         alternating order.\n\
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
