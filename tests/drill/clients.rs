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
use crate::script::Setup;
use crate::support::{Client, Reply};

const REPLY_PATIENCE: Duration = Duration::from_secs(1);
const WAIT_MS: u64 = 300;
const LONGEST_RUN: Duration = Duration::from_secs(600);
/// The errors after which a client may send the command again.
const REFUSALS: [&str; 6] = ["MOVED", "ASK", "TRYAGAIN", "CLUSTERDOWN", "LOADING", "MISCONF"];

pub struct Workload {
    pub keys: Vec<Key>,
    /// Replies that no client should get, with their commands.
    pub surprises: Mutex<BTreeMap<String, String>>,
    /// A planted fault: clients send READONLY, and read from any node that will answer.
    pub is_careless: AtomicBool,
    pub is_over: AtomicBool,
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

enum Answer {
    Given(Reply),
    Refused,
    Missing,
}

/// A cluster client.
pub struct Caller {
    nodes: usize,
    lines: HashMap<HostId, Client>,
    /// By key.
    routes: HashMap<String, HostId>,
}

impl Workload {
    pub fn new(keys: Vec<Key>, setup: Setup, origin: Instant) -> Workload {
        let (surprises, is_careless, is_over, last_value) = Default::default();
        Workload { keys, surprises, is_careless, is_over, setup, origin, last_value }
    }

    /// One client's life. With few writes, copies are on lease most of the time.
    pub fn work_on(&self, keys: &[Key], percent_writes: u8, confirms: bool) {
        let (mut caller, started) = (Caller::new(self.setup.nodes()), Instant::now());
        while !self.is_over.load(Relaxed) && started.elapsed() < LONGEST_RUN {
            let key = fastrand::choice(keys).unwrap();
            if fastrand::u8(..100) < percent_writes {
                self.write(&mut caller, key, confirms);
            } else {
                self.read(&mut caller, key);
            }
            thread::sleep(Duration::from_millis(fastrand::u64(..40)));
        }
    }

    fn write(&self, caller: &mut Caller, key: &Key, confirms: bool) {
        let value = self.last_value.fetch_add(1, Relaxed) + 1;
        let command = match key.is_list {
            true => format!("RPUSH {} {value}", key.name),
            false => format!("INCR {}", key.name),
        };
        let (mut span, node, answer) = self.time(caller, &key.name, &command);
        let count = match answer {
            Answer::Given(Reply::Integer(count)) => Some(count as u64),
            Answer::Refused => return,
            _ => None,
        };
        if count.is_none() {
            span.ended = Duration::MAX;
        }
        let (all, wait) = (self.setup.replicas, format!("WAIT {} {WAIT_MS}", self.setup.replicas));
        let is_confirmed = confirms
            && count.is_some()
            && matches!(caller.send(node, &wait), Answer::Given(Reply::Integer(n)) if n == all as i64);
        key.history.lock().writes.push(Write { span, node, value, count, is_confirmed });
    }

    fn read(&self, caller: &mut Caller, key: &Key) {
        let is_of_copy = fastrand::bool();
        let name = if is_of_copy { fastrand::choice(&key.copies).unwrap() } else { &key.name };
        let command = match key.is_list {
            true => format!("LRANGE {name} -{TAIL} -1"),
            false => format!("GET {name}"),
        };
        if self.is_careless.load(Relaxed) {
            let node = fastrand::usize(..caller.nodes);
            caller.send(node, "READONLY");
            caller.routes.insert(name.clone(), node);
        }
        if let (span, node, Answer::Given(reply)) = self.time(caller, name, &command) {
            key.history.lock().reads.push(Read { span, node, is_of_copy, seen: numbers(&reply) });
        }
    }

    fn time(&self, caller: &mut Caller, key: &str, command: &str) -> (Span, HostId, Answer) {
        let began = self.origin.elapsed();
        let (node, mut answer) = caller.route(key, command);
        let span = Span { began, ended: self.origin.elapsed() };
        if let Answer::Given(Reply::Error(text)) = answer {
            let is_refusal = REFUSALS.iter().any(|code| text.starts_with(code));
            answer = if is_refusal { Answer::Refused } else { Answer::Missing };
            if !is_refusal {
                self.surprises.lock().insert(text, format!("{command} at {began:?}"));
            }
        }
        (span, node, answer)
    }
}

/// A list, or a counter. What is no number was not written by a client, and reads as 0.
pub fn numbers(reply: &Reply) -> Vec<u64> {
    match reply {
        Reply::Nil => Vec::new(),
        Reply::Array(items) => items.iter().flat_map(numbers).collect(),
        number => vec![number.text().parse().unwrap_or(0)],
    }
}

impl Caller {
    pub fn new(nodes: usize) -> Caller {
        Caller { nodes, lines: HashMap::new(), routes: HashMap::new() }
    }

    /// For a cluster that is well. The key is the command's second word.
    #[track_caller]
    pub fn run(&mut self, command: &str) -> Reply {
        let key = command.split(' ').nth(1).unwrap();
        crate::support::wait_for(command, || match self.route(key, command).1 {
            Answer::Given(Reply::Error(_)) | Answer::Refused | Answer::Missing => None,
            Answer::Given(reply) => Some(reply),
        })
    }

    /// Follows a few redirections.
    fn route(&mut self, key: &str, command: &str) -> (HostId, Answer) {
        let any_node = fastrand::usize(..self.nodes);
        let mut node = *self.routes.entry(key.into()).or_insert(any_node);
        for _ in 0..4 {
            let answer = self.send(node, command);
            let Answer::Given(Reply::Error(text)) = &answer else {
                if !matches!(answer, Answer::Given(_)) && fastrand::bool() {
                    self.routes.remove(key);
                }
                return (node, answer);
            };
            let [code @ ("MOVED" | "ASK"), _, to] = text.split(' ').collect::<Vec<_>>()[..] else {
                return (node, answer);
            };
            node = host_at(*to.parse::<std::net::SocketAddrV4>().unwrap().ip());
            if code == "MOVED" {
                self.routes.insert(key.into(), node);
            } else {
                self.send(node, "ASKING");
            }
        }
        (node, Answer::Refused)
    }

    fn send(&mut self, node: HostId, command: &str) -> Answer {
        let connect = || {
            let line = Client::connect(address(node)).ok()?;
            line.socket().set_read_timeout(Some(REPLY_PATIENCE)).ok().map(|()| line)
        };
        let Some(mut line) = self.lines.remove(&node).or_else(connect) else {
            return Answer::Refused;
        };
        let Ok(reply) = line.try_run(command) else { return Answer::Missing };
        self.lines.insert(node, line);
        Answer::Given(reply)
    }
}
