//! Uneven data and traffic for a cluster.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::{Client, Cluster, Node, Reply};

const BATCH: usize = 200;
const LONGEST_TRAFFIC: Duration = Duration::from_secs(300);

pub fn slot_of(key: &str) -> u16 {
    let tag = key.split_once('{').and_then(|(_, rest)| rest.split_once('}')).map_or(key, |it| it.0);
    crc16::State::<crc16::XMODEM>::calculate(tag.as_bytes()) % 16_384
}

/// The port that MOVED names.
pub fn redirection(reply: &Reply) -> Option<u16> {
    let Reply::Error(text) = reply else { return None };
    text.strip_prefix("MOVED ")?.rsplit_once(':')?.1.parse().ok()
}

/// Keys without tags, in the slots below `end`.
pub fn keys_below(end: u16, prefix: &str) -> impl Iterator<Item = String> + use<> {
    let prefix = prefix.to_owned();
    (0u64..).map(move |number| format!("{prefix}{number}")).filter(move |key| slot_of(key) < end)
}

/// The greatest of the nodes' figures, over their mean.
pub fn peak(figures: &[f64]) -> f64 {
    figures.iter().copied().fold(0.0, f64::max) * figures.len() as f64 / figures.iter().sum::<f64>()
}

pub fn figures(nodes: &[Node], info_field: &str) -> Vec<f64> {
    nodes.iter().map(|node| node.info(info_field).parse().unwrap()).collect()
}

/// Pipelines inline commands, whose second word is the key, and follows MOVED.
pub struct Router {
    clients: Vec<(u16, Client)>,
    owners: Vec<usize>,
}

impl Router {
    pub fn new(nodes: &[Node]) -> Router {
        let connect = |address: SocketAddr| (address.port(), Client::connect(address).unwrap());
        Router {
            clients: nodes.iter().map(Node::address).map(connect).collect(),
            owners: vec![0; 16_384],
        }
    }

    /// Any error but a redirection is a failure.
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

    /// Returns those that were redirected.
    fn try_batch(&mut self, batch: Vec<String>) -> Vec<String> {
        let slot = |command: &str| usize::from(slot_of(command.split(' ').nth(1).unwrap()));
        let (mut sent, mut again) = (vec![Vec::new(); self.clients.len()], Vec::new());
        batch.into_iter().for_each(|command| sent[self.owners[slot(&command)]].push(command));
        for ((_, client), commands) in self.clients.iter_mut().zip(&sent) {
            client.send_raw(commands.iter().flat_map(|it| [it, "\r\n"]).collect::<String>());
        }
        for (at, commands) in sent.into_iter().enumerate() {
            for command in commands {
                let reply = self.clients[at].1.receive();
                if let Some(port) = redirection(&reply) {
                    self.owners[slot(&command)] =
                        self.clients.iter().position(|it| it.0 == port).unwrap();
                    again.push(command);
                } else {
                    assert!(!matches!(reply, Reply::Error(_)), "{command}: {reply}");
                }
            }
        }
        again
    }
}

/// Commands at about 20,000 a second at most, until it is dropped.
pub struct Traffic {
    is_over: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Traffic {
    pub fn start(
        nodes: &[Node],
        mut next: impl FnMut(&mut fastrand::Rng) -> String + Send + 'static,
    ) -> Traffic {
        let (mut router, is_over) = (Router::new(nodes), Arc::new(AtomicBool::new(false)));
        let (stop, started, mut random) =
            (is_over.clone(), Instant::now(), fastrand::Rng::with_seed(1));
        let thread = thread::spawn(move || {
            while !stop.load(Relaxed) && started.elapsed() < LONGEST_TRAFFIC {
                router.run((0..BATCH).map(|_| next(&mut random)));
                thread::sleep(Duration::from_millis(10));
            }
        });
        Traffic { is_over, thread: Some(thread) }
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.is_over.store(true, Relaxed);
        assert!(
            self.thread.take().unwrap().join().is_ok() || thread::panicking(),
            "the traffic failed"
        );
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

    /// Even data, and as much again twice over on the first of three nodes.
    pub fn fill_unevenly(&self, keys: usize) {
        self.fill(keys_below(16_384, "even:").take(keys / 3), 200);
        self.fill(keys_below(5000, "more:").take(keys - keys / 3), 200);
    }
}
