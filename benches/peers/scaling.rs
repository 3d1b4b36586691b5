//! How the time of each family of commands grows when its data or its request is ten times as large.
//!
//! A template is one or more commands, with `;` between them. Those before a `=>` are not timed.
//! `$n` is the size, `$m` one more, `$h` half of it, and `$a` that many letters. `«...»` is repeated
//! that many times, with `#` as the count, and a script stands between backticks.

use std::ops::Range;
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::Options;
use crate::data::{empty, fill, wait_until_freed};
use crate::report::Figure;
use crate::rig::Rig;
use crate::scaling_cases::{FAMILIES, Family};
use crate::support::{Client, wait_until};

/// How long each request is repeated for, in each burst.
const BURST: Duration = Duration::from_millis(40);
const BURSTS: usize = 3;
/// The size beyond which a pipeline gets no more requests.
const PIPELINE_BYTES: usize = 256 << 10;

pub fn measure(rig: &Rig, options: &Options) -> Vec<Figure> {
    let most_files = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most_files, maximum: most_files }).unwrap();
    let is_wanted = |family: &&Family| {
        options.families.is_empty() || options.families.iter().any(|name| name == family.name)
    };
    let mut figures = Vec::new();
    for family in FAMILIES.iter().filter(is_wanted) {
        let [small, large] = [1, 10].map(|factor| time_family(rig, family, factor * family.size));
        for ((request, small), large) in family.requests.iter().zip(small).zip(large) {
            let name = format!("{}, `` {request} ``", family.name);
            figures.push(Figure::less_is_better(format!("{name}: CPU µs at ten times"), large));
            figures.push(Figure::less_is_better(format!("{name}: as a multiple"), large / small));
        }
    }
    figures
}

/// Sets a family up at `size`, and returns the microseconds that each of its requests takes.
fn time_family(rig: &Rig, family: &Family, size: u64) -> Vec<f64> {
    let client = &mut rig.node.client();
    for template in family.elements {
        fill(client, template, 0..size);
    }
    Pipeline::new(family.setup, size).run(client, 1);
    let others = family.others.map(|others| {
        let count = if others.are_many { size } else { 1 };
        connect_others(rig, others.request, 0..count, size)
    });
    let time = |request| {
        let bursts = (0..BURSTS).map(|_| time_burst(rig, client, request, size));
        bursts.fold(f64::INFINITY, f64::min)
    };
    let micros = family.requests.iter().copied().map(time).collect();
    drop(others);
    wait_until("the others have left", || rig.node.info("connected_clients") == "2");
    client.check("SCRIPT FLUSH", "+OK");
    empty(&rig.node);
    micros
}

/// Connects a client for each of `numbers`, and has it send a request whose reply it never reads.
fn connect_others(rig: &Rig, template: &str, numbers: Range<u64>, size: u64) -> Vec<Client> {
    let mut clients = Vec::new();
    for number in numbers {
        let mut client = rig.node.client();
        // The reply shows that the node has the connection, and so keeps its backlog short.
        client.check("PING", "+PONG");
        client.send_raw(Pipeline::new(&template.replace("$i", &number.to_string()), size).bytes);
        clients.push(client);
    }
    wait_until("the node is idle", || {
        let spent = rig.cpu_time_of(|| std::thread::sleep(BURST));
        spent < BURST / 4
    });
    clients
}

/// Repeats a request for a while, and returns the CPU microseconds of each.
fn time_burst(rig: &Rig, client: &mut Client, template: &str, size: u64) -> f64 {
    let (untimed, timed) = template.split_once("=>").unwrap_or(("", template));
    let [untimed, timed] = [untimed, timed].map(|part| Pipeline::new(part, size));
    rig.turn.pass();
    let started = Instant::now();
    let mut spent = Duration::ZERO;
    let mut done = 0;
    let mut repeats = 1;
    while started.elapsed() < BURST {
        if untimed.count > 0 {
            untimed.run(client, 1);
            wait_until_freed(&rig.node);
        }
        spent += rig.cpu_time_of(|| timed.run(client, repeats));
        done += repeats;
        if untimed.count == 0 && repeats * timed.bytes.len() < PIPELINE_BYTES {
            repeats *= 2;
        }
    }
    spent.as_secs_f64() * 1e6 / done as f64
}

/// The encoded commands of a template.
struct Pipeline {
    bytes: Vec<u8>,
    count: usize,
}

impl Pipeline {
    fn new(template: &str, size: u64) -> Pipeline {
        let commands = template.split(';').filter(|command| !command.trim().is_empty());
        let encoded: Vec<_> = commands.map(|it| Client::encode(&expand(it, size))).collect();
        Pipeline { bytes: encoded.concat(), count: encoded.len() }
    }

    fn run(&self, client: &mut Client, repeats: usize) {
        client.send_raw(self.bytes.repeat(repeats));
        for _ in 0..repeats * self.count {
            let reply = client.receive_raw();
            assert_ne!(reply[0], b'-', "{}", reply.escape_ascii());
        }
    }
}

/// Returns the words of one command of a template.
fn expand(command: &str, size: u64) -> Vec<String> {
    let command = command
        .replace("$n", &size.to_string())
        .replace("$m", &(size + 1).to_string())
        .replace("$h", &(size / 2).to_string())
        .replace("$a", &"a".repeat(size as usize));
    let split = |text: &str| text.split_whitespace().map(String::from).collect::<Vec<_>>();
    if let [before, script, after] = command.split('`').collect::<Vec<_>>()[..] {
        return [split(before), vec![script.into()], split(after)].concat();
    }
    let mut words = Vec::new();
    for (index, part) in command.split(['«', '»']).enumerate() {
        if index % 2 == 0 {
            words.extend(split(part));
        } else {
            words.extend((0..size).flat_map(|count| split(&part.replace('#', &count.to_string()))));
        }
    }
    words
}
