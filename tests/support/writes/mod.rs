//! Seeded random writes of every kind, for tests that a copy of the data stays equal.

mod contents;
mod repeatable;
pub mod templates;

use std::collections::BTreeSet;
use std::time::SystemTime;

pub use self::contents::Contents;
pub use self::repeatable::Repeatable;
use self::templates::{ARBITRARY, BLOCKING, FIELD_DEADLINES, PLAIN, TYPES, WORDS};
use super::template::Generator;
use super::{Client, Node, Reply, wait_until};

const STEPS_PER_ROUND: usize = 40;
/// How many more seeds may be tried while some write command has yet to succeed.
const EXTRA_SEEDS: u64 = 12;
/// The writes that only a node with several databases takes.
const BETWEEN_DATABASES: [&str; 3] = [
    "!SELECT < 0 | 1 | 5 >",
    "!MOVE $key < 0 | 1 | 5 >",
    "!COPY $key $key DB < 0 | 1 | 5 > [ REPLACE ]",
];
/// A script that runs a command between writes to two other slots.
const SCRIPT: &str = "redis.call('SET', '{u}time', redis.call('TIME')[2], 'PX', 5) \
    local reply = redis.pcall(unpack(ARGV)) redis.call('INCR', '{v}runs') return reply";

type Request = Vec<Vec<u8>>;

/// Sends random writes to one node, and checks that they cover every write command.
pub struct Writes<'a> {
    node: &'a Node,
    client: Client,
    /// A node that takes what MIGRATE sends, and gives payloads in its own version.
    neighbour: &'a Node,
    templates: Vec<&'static str>,
    /// The write commands that cannot succeed.
    refused: Vec<&'static str>,
    generator: Generator,
    /// The commands that have run without an error, as COMMAND names them.
    succeeded: BTreeSet<String>,
    entries_added: u64,
}

impl<'a> Writes<'a> {
    /// Prepares to write to `node`. Both nodes must own every slot.
    pub fn new(node: &'a Node, neighbour: &'a Node) -> Writes<'a> {
        let generator = Generator::new(0, Vec::new(), false);
        let succeeded = BTreeSet::new();
        node.check("CONFIG SET stream-node-max-entries 3", "+OK");
        Writes {
            node,
            client: node.client(),
            neighbour,
            templates: [PLAIN, FIELD_DEADLINES].concat(),
            refused: vec!["move", "swapdb", "trimslots"],
            generator,
            succeeded,
            entries_added: 0,
        }
    }

    /// Adds the commands that a peer could not be trusted to repeat as they were sent.
    pub fn with_arbitrary_results(mut self) -> Writes<'a> {
        self.templates.extend(ARBITRARY);
        self
    }

    /// Leaves out the commands that Redis 7.0 lacks.
    pub fn for_redis_7(mut self) -> Writes<'a> {
        self.templates.retain(|template| !FIELD_DEADLINES.contains(template));
        let words = FIELD_DEADLINES.iter().flat_map(|template| template.split(' '));
        self.succeeded.extend(words.map(str::to_lowercase));
        self
    }

    /// Spreads the writes over several databases.
    pub fn in_several_databases(mut self) -> Writes<'a> {
        self.templates.extend(BETWEEN_DATABASES);
        self.refused.retain(|name| *name != "move");
        self
    }

    /// Calls `check` every few writes, with their name, so that no difference is overwritten before
    /// it is seen. Goes on until each write command has succeeded. `$SEEDS` asks for more.
    pub fn run(mut self, mut check: impl FnMut(&str)) {
        let min_seeds = std::env::var("SEEDS").map_or(4, |seeds| seeds.parse().unwrap());
        for seed in 0..min_seeds + EXTRA_SEEDS {
            self.generator = Generator::new(seed, WORDS.into(), seed % 4 == 3);
            self.call(&vec![["FLUSHALL", "FLUSHDB"][seed as usize % 2].into()]);
            for round in 0..25 {
                let sent = self.round();
                check(&format!("seed {seed}, round {round}:\n{}", sent.join("\n")));
            }
            if seed + 1 >= min_seeds && self.missed_commands() == self.refused {
                break;
            }
        }
        assert_eq!(self.missed_commands(), self.refused, "every other write needs a template");
    }

    /// Returns the write commands that have not succeeded yet.
    fn missed_commands(&mut self) -> Vec<String> {
        self.write_commands().difference(&self.succeeded).cloned().collect()
    }

    /// Sends a few dozen writes, and returns them as text.
    fn round(&mut self) -> Vec<String> {
        let mut sent = Vec::new();
        let mut waiters = Vec::new();
        for _ in 0..STEPS_PER_ROUND {
            let requests = match self.generator.random.u8(..20) {
                0 => {
                    let request = self.request(BLOCKING);
                    sent.push(display(&request));
                    waiters.push((self.start_waiting(&request), request));
                    continue;
                }
                1 => {
                    let queued = [self.plain(), self.request(BLOCKING), self.plain(), self.plain()];
                    [vec![vec!["MULTI".into()]], queued.into(), vec![vec!["EXEC".into()]]].concat()
                }
                2 => vec![[vec!["EVAL".into(), SCRIPT.into(), "0".into()], self.plain()].concat()],
                _ => vec![self.plain()],
            };
            for request in &requests {
                self.call(request);
            }
            sent.extend(requests.iter().map(display));
        }
        for ((id, mut waiter), request) in waiters {
            self.client.run(&format!("CLIENT UNBLOCK {id}"));
            self.record_success(&request, &waiter.receive());
        }
        sent
    }

    /// Sends a request on a new connection, and returns that and its client ID once the request has
    /// been served or is blocked.
    fn start_waiting(&mut self, request: &Request) -> (i64, Client) {
        let mut waiter = self.node.client();
        let id = waiter.run("CLIENT ID").integer();
        waiter.send_args(request);
        let running = format!(" cmd={} ", name_of(request));
        wait_until("the request has run", || {
            self.client.run(&format!("CLIENT LIST ID {id}")).text().contains(&running)
        });
        (id, waiter)
    }

    fn call(&mut self, request: &Request) {
        let reply = self.client.call(request);
        self.record_success(request, &reply);
    }

    fn record_success(&mut self, request: &Request, reply: &Reply) {
        if !matches!(reply, Reply::Error(_) | Reply::Nil) && reply.to_string() != "+QUEUED" {
            self.succeeded.insert(name_of(request));
        }
    }

    fn plain(&mut self) -> Request {
        self.request(&self.templates.clone())
    }

    fn request(&mut self, templates: &[&str]) -> Request {
        let random = &mut self.generator.random;
        let template =
            random.choice(templates).unwrap().replace("$key", random.choice(TYPES).unwrap());
        let words = self.generator.request(&template);
        words.iter().map(|word| self.fill_in(word, &words)).collect()
    }

    /// Returns an argument, with a value in place of a word that starts with `@`.
    fn fill_in(&mut self, word: &str, request: &[String]) -> Vec<u8> {
        let key = request.iter().find(|word| word.starts_with('{')).map_or("none", |key| key);
        match word {
            "@soon" => {
                (SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() + 10).to_string().into()
            }
            // Redis 8 alters a group that has read more entries than were ever added.
            "@more" => {
                self.entries_added += 10_000;
                self.entries_added.to_string().into()
            }
            "@port" => self.neighbour.port().to_string().into(),
            "@entry" => match self.client.call(&["XRANGE", key, "-", "+"]) {
                Reply::Array(entries) if !entries.is_empty() => {
                    entries[self.generator.random.usize(..1000) % entries.len()][0].bytes().into()
                }
                _ => "1-1".into(),
            },
            "@dump" => match self.neighbour.client().call(&["DUMP", key]) {
                Reply::Bulk(payload) => payload,
                _ => {
                    self.neighbour.check("SET spare 1", "+OK");
                    self.neighbour.run("DUMP spare").bytes().into()
                }
            },
            "@functions" => {
                let code = self.generator.request("!FUNCTION LOAD REPLACE $code");
                self.neighbour.client().call(&code);
                self.neighbour.run("FUNCTION DUMP").bytes().into()
            }
            _ => word.into(),
        }
    }

    /// Returns the names of those of Evenkeel's write commands that the written server has too.
    fn write_commands(&self) -> BTreeSet<String> {
        let table = Node::start().run("COMMAND");
        let all = table.items().iter().flat_map(|it| [it].into_iter().chain(it[9].items()));
        let writes = |command: &&Reply| command[2].items().iter().any(|it| it.text() == "write");
        let names = all.filter(writes).map(|command| command[0].text());
        // Only a node sends those, and `migration/huge_values.rs` follows them to a replica and a file.
        // No peer has SETLEASE, which `commands/getlease.rs` follows to the file.
        // Only some peers can hold what XNACK does, which `stream_extras.rs` follows everywhere.
        // `cluster/replicas.rs` follows FLUSHSLOT to a replica.
        let is_exempt = |name: &str| {
            name.starts_with("slotmove")
                || ["setlease", "xnack", "cluster|flushslot"].contains(&name)
        };
        let known = self.node.run("COMMAND LIST");
        let is_known = |name: &str| {
            self.refused.contains(&name) || known.items().iter().any(|it| it.text() == name)
        };
        names.filter(|name| !is_exempt(name) && is_known(name)).collect()
    }
}

fn name_of(request: &Request) -> String {
    let words = if matches!(&request[0][..], b"XGROUP" | b"FUNCTION") { 2 } else { 1 };
    String::from_utf8_lossy(&request[..words].join(&b'|')).to_lowercase()
}

fn display(request: &Request) -> String {
    request.join(&b' ').escape_ascii().take(300).map(char::from).collect()
}
