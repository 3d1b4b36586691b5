//! Uneven data and traffic for a cluster.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::{Client, Cluster, Node, Reply, StopFlag};

const BATCH: usize = 200;
const MAX_RUN_TIME: Duration = Duration::from_secs(300);

pub fn slot_of(key: &str) -> u16 {
    let tag = key.split_once('{').and_then(|(_, rest)| rest.split_once('}')).map_or(key, |it| it.0);
    crc16::State::<crc16::XMODEM>::calculate(tag.as_bytes()) % 16_384
}

/// Returns the port that a MOVED error names.
pub fn moved_port(reply: &Reply) -> Option<u16> {
    let Reply::Error(text) = reply else { return None };
    text.strip_prefix("MOVED ")?.rsplit_once(':')?.1.parse().ok()
}

/// Returns endless keys without tags, in the slots below `end`.
pub fn keys_below(end: u16, prefix: &str) -> impl Iterator<Item = String> + use<> {
    let prefix = prefix.to_owned();
    (0u64..).map(move |number| format!("{prefix}{number}")).filter(move |key| slot_of(key) < end)
}

/// Returns the greatest value divided by the mean.
pub fn peak_to_mean(values: &[f64]) -> f64 {
    values.iter().copied().fold(0.0, f64::max) * values.len() as f64 / values.iter().sum::<f64>()
}

/// Returns a numeric field of INFO for each node.
pub fn info_values(nodes: &[Node], info_field: &str) -> Vec<f64> {
    nodes.iter().map(|node| node.info(info_field).parse().unwrap()).collect()
}

/// A cluster client that pipelines inline commands, whose second word is the key, and follows
/// MOVED.
pub struct Router {
    ports: Vec<u16>,
    clients: Vec<Client>,
    /// For each slot, the index of the node that is thought to own it.
    owners: Vec<usize>,
}

impl Router {
    pub fn new(nodes: &[Node]) -> Router {
        Router {
            ports: nodes.iter().map(Node::port).collect(),
            clients: nodes.iter().map(Node::client).collect(),
            owners: vec![0; 16_384],
        }
    }

    /// Runs the commands. Any error but a redirection fails the test.
    pub fn run(&mut self, commands: impl IntoIterator<Item = String>) {
        let mut commands = commands.into_iter().peekable();
        while commands.peek().is_some() {
            let mut batch: Vec<_> = commands.by_ref().take(BATCH).collect();
            for attempt in 0.. {
                batch = self.try_batch(batch);
                assert!(attempt < 10_000, "redirected without end: {batch:?}");
                if batch.is_empty() {
                    break;
                }
            }
        }
    }

    /// Sends each command to its slot's supposed owner, and returns those that were redirected.
    fn try_batch(&mut self, batch: Vec<String>) -> Vec<String> {
        let slot = |command: &str| usize::from(slot_of(command.split(' ').nth(1).unwrap()));
        let mut sent = vec![Vec::new(); self.clients.len()];
        let mut redirected = Vec::new();
        for command in batch {
            sent[self.owners[slot(&command)]].push(command);
        }
        for (client, commands) in self.clients.iter_mut().zip(&sent) {
            client.send_raw(commands.iter().flat_map(|it| [it, "\r\n"]).collect::<String>());
        }
        for (at, commands) in sent.into_iter().enumerate() {
            for command in commands {
                let reply = self.clients[at].receive();
                if let Some(port) = moved_port(&reply) {
                    self.owners[slot(&command)] =
                        self.ports.iter().position(|&it| it == port).unwrap();
                    redirected.push(command);
                } else {
                    assert!(!matches!(reply, Reply::Error(_)), "{command}: {reply}");
                }
            }
        }
        redirected
    }
}

/// A background load of at most about 20,000 commands a second, which stops when dropped.
pub struct Traffic {
    stop: Arc<StopFlag>,
    thread: Option<JoinHandle<()>>,
}

impl Traffic {
    pub fn start(
        nodes: &[Node],
        mut next: impl FnMut(&mut fastrand::Rng) -> String + Send + 'static,
    ) -> Traffic {
        let mut router = Router::new(nodes);
        let stop = Arc::new(StopFlag::default());
        let thread_stop = stop.clone();
        let thread = thread::spawn(move || {
            let started = Instant::now();
            let mut random = fastrand::Rng::with_seed(1);
            while !thread_stop.is_set() && started.elapsed() < MAX_RUN_TIME {
                router.run((0..BATCH).map(|_| next(&mut random)));
                thread::sleep(Duration::from_millis(10));
            }
        });
        Traffic { stop, thread: Some(thread) }
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.stop.set();
        let outcome = self.thread.take().unwrap().join();
        assert!(outcome.is_ok() || thread::panicking(), "the traffic failed");
    }
}

impl Cluster {
    pub fn fill(&self, keys: impl Iterator<Item = String>, value_bytes: usize) {
        let value = "x".repeat(value_bytes);
        Router::new(&self.nodes).run(keys.map(|key| format!("SET {key} {value}")));
    }

    pub fn key_count(&self) -> i64 {
        self.nodes.iter().map(|node| node.run("DBSIZE").integer()).sum()
    }

    /// Spreads a third of the keys evenly, and puts the rest on the first of three nodes.
    pub fn fill_unevenly(&self, keys: usize) {
        self.fill(keys_below(16_384, "even:").take(keys / 3), 200);
        self.fill(keys_below(5000, "more:").take(keys - keys / 3), 200);
    }
}
