//! Clients that append unique values, count, and read the originals and their copies.
//!
//! Each remembers where it was last served, so some stay with a node that has been replaced.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::history::{History, Read, Span, TAIL, Write};
use crate::host::address;
use crate::network::{HostId, host_at};
use crate::plan::Setup;
use crate::support::{Client, Reply, StopFlag};

const REPLY_TIMEOUT: Duration = Duration::from_secs(1);
const WAIT_MS: u64 = 300;
const MAX_RUN_TIME: Duration = Duration::from_secs(600);
/// The errors after which a client may send the command again.
const REFUSALS: [&str; 6] = ["MOVED", "ASK", "TRYAGAIN", "CLUSTERDOWN", "LOADING", "MISCONF"];

/// The keys of one phase, and what its clients share.
pub struct Workload {
    pub keys: Vec<Key>,
    /// Replies that no client should get, with their commands.
    pub unexpected_errors: Mutex<BTreeMap<String, String>>,
    /// A planted fault: clients send READONLY, and read from any node that will answer.
    pub reads_from_replicas: AtomicBool,
    pub stop: StopFlag,
    setup: Setup,
    origin: Instant,
    last_value: AtomicU64,
}

pub struct Key {
    pub name: String,
    pub is_list: bool,
    pub copies: Vec<String>,
    pub history: Mutex<History>,
}

/// How a request ended.
enum Outcome {
    Reply(Reply),
    /// It had no effect, and may be sent again.
    Refused,
    /// It may have taken effect, or may yet.
    Unknown,
}

/// A client that follows redirections, and survives nodes that fail.
pub struct ClusterClient {
    nodes: usize,
    connections: HashMap<HostId, Client>,
    /// The node that last served each key.
    routes: HashMap<String, HostId>,
}

impl Workload {
    pub fn new(keys: Vec<Key>, setup: Setup, origin: Instant) -> Workload {
        Workload {
            keys,
            unexpected_errors: Mutex::default(),
            reads_from_replicas: AtomicBool::new(false),
            stop: StopFlag::default(),
            setup,
            origin,
            last_value: AtomicU64::new(0),
        }
    }

    /// Runs one client until it is told to stop. With few writes, copies are on lease most of the
    /// time.
    pub fn run_client(&self, keys: &[Key], percent_writes: u8, confirms: bool) {
        let mut client = ClusterClient::new(self.setup.nodes());
        let started = Instant::now();
        while !self.stop.is_set() && started.elapsed() < MAX_RUN_TIME {
            let key = fastrand::choice(keys).unwrap();
            if fastrand::u8(..100) < percent_writes {
                self.write(&mut client, key, confirms);
            } else {
                self.read(&mut client, key);
            }
            thread::sleep(Duration::from_millis(fastrand::u64(..40)));
        }
    }

    fn write(&self, client: &mut ClusterClient, key: &Key, confirms: bool) {
        let value = self.last_value.fetch_add(1, Relaxed) + 1;
        let command = if key.is_list {
            format!("RPUSH {} {value}", key.name)
        } else {
            format!("INCR {}", key.name)
        };
        let (mut span, node, outcome) = self.timed_request(client, &key.name, &command);
        let count = match outcome {
            Outcome::Reply(Reply::Integer(count)) => Some(count as u64),
            Outcome::Refused => return,
            _ => None,
        };
        if count.is_none() {
            span.ended = Duration::MAX;
        }
        let all = self.setup.replicas;
        let wait = format!("WAIT {all} {WAIT_MS}");
        let is_confirmed = confirms
            && count.is_some()
            && matches!(client.send(node, &wait), Outcome::Reply(Reply::Integer(n)) if n == all as i64);
        key.history.lock().writes.push(Write { span, node, value, count, is_confirmed });
    }

    fn read(&self, client: &mut ClusterClient, key: &Key) {
        let is_copy = fastrand::bool();
        let name = if is_copy { fastrand::choice(&key.copies).unwrap() } else { &key.name };
        let command =
            if key.is_list { format!("LRANGE {name} -{TAIL} -1") } else { format!("GET {name}") };
        if self.reads_from_replicas.load(Relaxed) {
            let node = fastrand::usize(..client.nodes);
            client.send(node, "READONLY");
            client.routes.insert(name.clone(), node);
        }
        if let (span, node, Outcome::Reply(reply)) = self.timed_request(client, name, &command) {
            key.history.lock().reads.push(Read { span, node, is_copy, seen: numbers(&reply) });
        }
    }

    /// Sends a request, and returns when it ran, the node that took it and how it ended.
    fn timed_request(
        &self,
        client: &mut ClusterClient,
        key: &str,
        command: &str,
    ) -> (Span, HostId, Outcome) {
        let began = self.origin.elapsed();
        let (node, mut outcome) = client.route(key, command);
        let span = Span { began, ended: self.origin.elapsed() };
        if let Outcome::Reply(Reply::Error(text)) = outcome {
            let is_refusal = REFUSALS.iter().any(|code| text.starts_with(code));
            outcome = if is_refusal { Outcome::Refused } else { Outcome::Unknown };
            if !is_refusal {
                self.unexpected_errors.lock().insert(text, format!("{command} at {began:?}"));
            }
        }
        (span, node, outcome)
    }
}

/// Returns a list's elements, or a counter's value. What is no number was not written by a client,
/// and reads as 0.
pub fn numbers(reply: &Reply) -> Vec<u64> {
    match reply {
        Reply::Nil => Vec::new(),
        Reply::Array(items) => items.iter().flat_map(numbers).collect(),
        number => vec![number.text().parse().unwrap_or(0)],
    }
}

impl ClusterClient {
    pub fn new(nodes: usize) -> ClusterClient {
        ClusterClient { nodes, connections: HashMap::new(), routes: HashMap::new() }
    }

    /// Repeats a command until it succeeds, for a healthy cluster. The key is the command's second
    /// word.
    #[track_caller]
    pub fn run(&mut self, command: &str) -> Reply {
        let key = command.split(' ').nth(1).unwrap();
        crate::support::wait_for(command, || match self.route(key, command).1 {
            Outcome::Reply(Reply::Error(_)) | Outcome::Refused | Outcome::Unknown => None,
            Outcome::Reply(reply) => Some(reply),
        })
    }

    /// Sends a command, follows a few redirections, and returns the last node and its outcome.
    fn route(&mut self, key: &str, command: &str) -> (HostId, Outcome) {
        let any_node = fastrand::usize(..self.nodes);
        let mut node = *self.routes.entry(key.into()).or_insert(any_node);
        for _ in 0..4 {
            let outcome = self.send(node, command);
            let Outcome::Reply(Reply::Error(text)) = &outcome else {
                if !matches!(outcome, Outcome::Reply(_)) && fastrand::bool() {
                    self.routes.remove(key);
                }
                return (node, outcome);
            };
            let [code @ ("MOVED" | "ASK"), _, to] = text.split(' ').collect::<Vec<_>>()[..] else {
                return (node, outcome);
            };
            node = host_at(*to.parse::<std::net::SocketAddrV4>().unwrap().ip());
            if code == "MOVED" {
                self.routes.insert(key.into(), node);
            } else {
                self.send(node, "ASKING");
            }
        }
        (node, Outcome::Refused)
    }

    fn send(&mut self, node: HostId, command: &str) -> Outcome {
        let connect = || {
            let connection = Client::connect(address(node)).ok()?;
            connection.socket().set_read_timeout(Some(REPLY_TIMEOUT)).ok()?;
            Some(connection)
        };
        let Some(mut connection) = self.connections.remove(&node).or_else(connect) else {
            return Outcome::Refused;
        };
        let Ok(reply) = connection.try_run(command) else { return Outcome::Unknown };
        self.connections.insert(node, connection);
        Outcome::Reply(reply)
    }
}
