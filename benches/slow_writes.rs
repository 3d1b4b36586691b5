//! Shows how long a GET waits while a slow write to another key of its slot runs:
//!
//! ```sh
//! cargo bench --bench slow_writes -- --only zunionstore,lrem valkey9=$HOME/.cache/peers/valkey9
//! ```
//!
//! It fails if Evenkeel's wait is longer than [`GOAL`] beside any write.

#[path = "../tests/support/mod.rs"]
mod support;

mod common;

use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant};

use clap::Parser;

use Data::*;
use common::{Arguments, Connection, Request, random_bytes};
use support::{Node, ServerBinary, StopFlag, wait_until};

const GOAL: Duration = Duration::from_millis(10);
const PROBE_INTERVAL: Duration = Duration::from_micros(200);
/// How many elements or requests are sent at once while the data is built.
const BATCH: u64 = 1000;
/// How many HyperLogLogs are merged. Each has at most 12 KB, so only a merge of many is slow.
const LOGS: u64 = 2000;

/// A key that a write needs. All keys have the hash tag `{t}`.
#[derive(Clone, Copy)]
enum Data {
    /// `{t}string` and `{t}string2`.
    Strings,
    /// `{t}log0` and so on.
    Logs,
    Hash,
    /// Random numbers, and then `last`.
    List,
    Set,
    /// `{t}set2`, which shares half of its members with `{t}set`.
    SecondSet,
    SortedSet,
    /// `{t}zset2`, which shares half of its members with `{t}zset`.
    SecondSortedSet,
    /// `{t}named`, a sorted set whose scores are equal.
    Named,
    Geo,
    /// A stream with the group `g`, which has read nothing.
    Stream,
    /// All of the stream's entries, pending for the consumer `ann`.
    Pending,
    /// `{t}list`, `{t}set` and so on, with one huge element.
    Huge(&'static str),
}

/// Each write's name, its data and its request.
///
/// `$all` is the number of elements in a collection, `$half` half of that, `$huge` a huge element
/// and `$logs` all the HyperLogLogs. What follows `...` is repeated for a long request, as
/// [`Arguments::repeat`] does it.
const WRITES: &[(&str, &[Data], &str)] = &[
    // Storing a result.
    ("bitop", &[Strings], "BITOP XOR {t}result {t}string {t}string2"),
    ("pfmerge", &[Logs], "PFMERGE {t}result $logs"),
    ("sort", &[List], "SORT {t}list ALPHA STORE {t}result"),
    ("georadius", &[Geo], "GEORADIUS {t}geo 13.5 38.5 200 km STORE {t}result"),
    ("georadiusbymember", &[Geo], "GEORADIUSBYMEMBER {t}geo m1 200 km STOREDIST {t}result"),
    ("geosearchstore", &[Geo], "GEOSEARCHSTORE {t}result {t}geo FROMMEMBER m1 BYBOX 400 400 km"),
    ("sunionstore", &[Set, SecondSet], "SUNIONSTORE {t}result {t}set {t}set2"),
    ("sinterstore", &[Set, SecondSet], "SINTERSTORE {t}result {t}set {t}set2"),
    ("sdiffstore", &[Set, SecondSet], "SDIFFSTORE {t}result {t}set {t}set2"),
    ("zunionstore", &[SortedSet, SecondSortedSet], "ZUNIONSTORE {t}result 2 {t}zset {t}zset2"),
    ("zinterstore", &[SortedSet, SecondSortedSet], "ZINTERSTORE {t}result 2 {t}zset {t}zset2"),
    ("zdiffstore", &[SortedSet, SecondSortedSet], "ZDIFFSTORE {t}result 2 {t}zset {t}zset2"),
    ("zrangestore", &[SortedSet], "ZRANGESTORE {t}result {t}zset 1 -1"),
    // Removing many elements.
    ("zremrangebyrank", &[SortedSet], "ZREMRANGEBYRANK {t}zset 1 $half"),
    ("zremrangebyscore", &[SortedSet], "ZREMRANGEBYSCORE {t}zset 0.25 0.75"),
    ("zremrangebylex", &[Named], "ZREMRANGEBYLEX {t}named - (m000001000000"),
    ("zpopmin", &[SortedSet], "ZPOPMIN {t}zset $half"),
    ("zpopmax", &[SortedSet], "ZPOPMAX {t}zset $half"),
    ("zmpop", &[SortedSet], "ZMPOP 1 {t}zset MIN COUNT $half"),
    ("spop", &[Set], "SPOP {t}set $half"),
    ("ltrim", &[List], "LTRIM {t}list $half -1"),
    ("lpop", &[List], "LPOP {t}list $half"),
    ("rpop", &[List], "RPOP {t}list $half"),
    ("lmpop", &[List], "LMPOP 1 {t}list LEFT COUNT $half"),
    ("xtrim", &[Stream], "XTRIM {t}stream MAXLEN 10"),
    ("xadd-trim", &[Stream], "XADD {t}stream MAXLEN 10 * f v"),
    // Searching a list.
    ("lrem", &[List], "LREM {t}list 0 last"),
    ("linsert", &[List], "LINSERT {t}list BEFORE last new"),
    ("lpos", &[List], "LPOS {t}list last"),
    // Many pending entries.
    ("xreadgroup", &[Stream], "XREADGROUP GROUP g ann STREAMS {t}stream >"),
    ("xreadgroup-again", &[Stream, Pending], "XREADGROUP GROUP g ann STREAMS {t}stream 0"),
    ("xautoclaim", &[Stream, Pending], "XAUTOCLAIM {t}stream g bob 0 - COUNT $all JUSTID"),
    ("xgroup-delconsumer", &[Stream, Pending], "XGROUP DELCONSUMER {t}stream g ann"),
    // Requests with very many arguments.
    ("long-mset", &[], "MSET ... {t}key# v#"),
    ("long-del", &[Logs], "DEL ... {t}log#"),
    ("long-hset", &[Hash], "HSET {t}hash ... new# v#"),
    ("long-hdel", &[Hash], "HDEL {t}hash ... m#"),
    ("long-rpush", &[List], "RPUSH {t}list ... new#"),
    ("long-sadd", &[Set], "SADD {t}set ... new#"),
    ("long-srem", &[Set], "SREM {t}set ... m#"),
    ("long-zadd", &[SortedSet], "ZADD {t}zset ... 0.^ new#"),
    ("long-zrem", &[SortedSet], "ZREM {t}zset ... m#"),
    ("long-geoadd", &[Geo], "GEOADD {t}geo ... 13.^ 38.^ new#"),
    ("long-pfadd", &[], "PFADD {t}log ... m#"),
    ("long-bitfield", &[], "BITFIELD {t}bits ... INCRBY u8 1^ 1"),
    ("long-xadd", &[], "XADD {t}stream * ... f# v#"),
    ("long-xdel", &[Stream], "XDEL {t}stream ... 1-#"),
    ("long-xack", &[Stream, Pending], "XACK {t}stream g ... 1-#"),
    ("long-xclaim", &[Stream, Pending], "XCLAIM {t}stream g bob 0 ... 1-#"),
    // Storing or moving a huge element.
    ("huge-hset", &[], "HSET {t}hash f $huge"),
    ("huge-rpush", &[], "RPUSH {t}list $huge"),
    ("huge-lset", &[List], "LSET {t}list $half $huge"),
    ("huge-sadd", &[], "SADD {t}set $huge"),
    ("huge-zadd", &[], "ZADD {t}zset 1 $huge"),
    ("huge-xadd", &[], "XADD {t}stream * f $huge"),
    ("huge-lmove", &[Huge("RPUSH {t}list")], "LMOVE {t}list {t}result LEFT RIGHT"),
    ("huge-smove", &[Huge("SADD {t}set")], "SMOVE {t}set {t}result $huge"),
];

#[derive(Parser)]
struct Options {
    /// Other servers that take redis-server's arguments
    #[arg(value_name = "NAME=PATH", value_parser = ServerBinary::parse_named)]
    peers: Vec<(String, ServerBinary)>,
    /// The writes to run, with commas between them
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    #[arg(value_parser = WRITES.iter().map(|(name, ..)| *name).collect::<Vec<_>>())]
    only: Vec<String>,
    /// How often each write is measured
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// How many elements a collection has
    #[arg(long, default_value_t = 2_000_000, value_parser = clap::value_parser!(u64).range(10..))]
    elements: u64,
    /// How many elements a long request has
    #[arg(long, default_value_t = 500_000)]
    request_elements: u64,
    /// The size of BITOP's strings, and of a huge element
    #[arg(long, default_value_t = 256)]
    huge_mb: usize,
    /// Passed by `cargo bench`, but not by `cargo test --all-targets`
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> ExitCode {
    if !std::env::args().any(|argument| argument == "--bench") {
        return ExitCode::SUCCESS;
    }
    let options = Options::parse();
    let mut servers = vec![("evenkeel".to_owned(), ServerBinary::evenkeel())];
    servers.extend(options.peers.iter().cloned());
    let nodes: Vec<_> = servers.iter().map(|(_, server)| server.solo(&[])).collect();
    let bench = Bench { huge: random_bytes(options.huge_mb << 20), options: &options };

    println!("Milliseconds, as medians of {} rounds.\n", options.rounds);
    print!("| Write |");
    for (name, _) in &servers {
        print!(" {name}: longest GET | {name}: the write |");
    }
    println!("\n|{}", "---|".repeat(1 + 2 * servers.len()));
    let mut too_slow = Vec::new();
    for &(name, data, request) in WRITES {
        if !options.only.is_empty() && !options.only.iter().any(|wanted| wanted == name) {
            continue;
        }
        let figures: Vec<_> = nodes.iter().map(|node| bench.medians(node, data, request)).collect();
        print!("| {name} |");
        for (wait, duration) in &figures {
            print!(" {:.1} | {:.0} |", wait.as_secs_f64() * 1e3, duration.as_secs_f64() * 1e3);
        }
        println!();
        if figures[0].0 > GOAL {
            too_slow.push(name);
        }
    }
    if too_slow.is_empty() {
        return ExitCode::SUCCESS;
    }
    println!("\nA GET waited for more than {GOAL:?} beside: {}", too_slow.join(","));
    ExitCode::FAILURE
}

struct Bench<'o> {
    options: &'o Options,
    huge: Vec<u8>,
}

impl Bench<'_> {
    /// Returns the medians of the longest wait of a GET and of the write's own duration.
    fn medians(&self, node: &Node, data: &[Data], template: &str) -> (Duration, Duration) {
        let rounds = (0..self.options.rounds).map(|_| self.measure(node, data, template));
        let (mut waits, mut durations): (Vec<_>, Vec<_>) = rounds.unzip();
        waits.sort();
        durations.sort();
        (waits[waits.len() / 2], durations[durations.len() / 2])
    }

    /// Builds the data, runs the write beside the GETs, and empties the node.
    fn measure(&self, node: &Node, data: &[Data], template: &str) -> (Duration, Duration) {
        let writer = &mut Connection::new(&node.client()).unwrap();
        for &key in data {
            self.build(writer, key);
        }
        let (head, repeated) = match template.split_once(" ... ") {
            Some((head, each)) => (head, Arguments::repeat(each, 1..self.options.request_elements)),
            None => (template, Arguments::default()),
        };
        let mut request = self.request(head);
        request.extend(&repeated);
        let figures = longest_get_during(node, || writer.run(&[request]));

        node.check("FLUSHALL SYNC", "+OK");
        wait_until("the keys are freed", || node.info("lazyfree_pending_objects") == "0");
        figures
    }

    fn request(&self, template: &str) -> Request<'_> {
        let mut request = Request::default();
        for word in template.split(' ') {
            match word {
                "$all" => request.push(self.options.elements.to_string().into_bytes()),
                "$half" => request.push((self.options.elements / 2).to_string().into_bytes()),
                "$huge" => request.push(&self.huge),
                "$logs" => {
                    for number in 0..LOGS {
                        request.push(format!("{{t}}log{number}").into_bytes());
                    }
                }
                _ => request.push(word.as_bytes().to_vec()),
            }
        }
        request
    }

    fn build(&self, writer: &mut Connection, data: Data) {
        let count = self.options.elements;
        let mut add = |head: &str, each: &str, first: u64, count: u64| {
            for start in (first..first + count).step_by(BATCH as usize) {
                let elements = Arguments::repeat(each, start..(start + BATCH).min(first + count));
                let mut request = Request::of(head);
                request.extend(&elements);
                writer.run(&[request]);
            }
        };
        match data {
            Hash => add("HSET {t}hash", "m# v#", 0, count),
            Set => add("SADD {t}set", "m#", 0, count),
            SecondSet => add("SADD {t}set2", "m#", count / 2, count),
            SortedSet => add("ZADD {t}zset", "0.^ m#", 0, count),
            SecondSortedSet => add("ZADD {t}zset2", "0.^ m#", count / 2, count),
            Named => add("ZADD {t}named", "0 m@", 0, count),
            Geo => add("GEOADD {t}geo", "13.^ 38.^ m#", 0, count),
            List => {
                add("RPUSH {t}list", "^^", 0, count);
                add("RPUSH {t}list", "last", 0, 1);
            }
            Logs => {
                // So many elements make a HyperLogLog dense.
                add("PFADD {t}log0", "m#", 0, 20_000);
                let copy = |number| Request::of(&format!("COPY {{t}}log0 {{t}}log{number}"));
                writer.run(&(1..LOGS).map(copy).collect::<Vec<_>>());
            }
            Strings => {
                writer.run(&[self.request("SET {t}string $huge")]);
                writer.run(&[self.request("SET {t}string2 $huge")]);
            }
            Stream => {
                writer.run(&[Request::of("XGROUP CREATE {t}stream g 0 MKSTREAM")]);
                let entries: Vec<_> =
                    (0..BATCH).map(|_| Request::of("XADD {t}stream 1-* f value")).collect();
                for _ in 0..count.div_ceil(BATCH) {
                    writer.run(&entries);
                }
            }
            Pending => writer.run(&[Request::of("XREADGROUP GROUP g ann STREAMS {t}stream >")]),
            Huge(head) => writer.run(&[self.request(&format!("{head} $huge"))]),
        }
    }
}

/// Sends GETs while `write` runs. Returns the longest of them, and how long `write` took.
fn longest_get_during(node: &Node, write: impl FnOnce()) -> (Duration, Duration) {
    // The GETs take turns on a connection for each core, so that some share the writer's worker.
    let cores = thread::available_parallelism().unwrap().get();
    let mut probes: Vec<_> = (0..cores).map(|_| node.client()).collect();
    for probe in &mut probes {
        probe.check("SET {t}small v", "+OK");
    }
    let stop = StopFlag::default();
    thread::scope(|threads| {
        let prober = threads.spawn(|| {
            let mut longest = Duration::ZERO;
            for turn in 0.. {
                let started = Instant::now();
                probes[turn % cores].check("GET {t}small", r#""v""#);
                longest = longest.max(started.elapsed());
                if stop.is_set() {
                    break;
                }
                thread::sleep(PROBE_INTERVAL);
            }
            longest
        });
        let guard = stop.set_on_drop();
        let started = Instant::now();
        write();
        let duration = started.elapsed();
        drop(guard);
        (prober.join().unwrap(), duration)
    })
}
