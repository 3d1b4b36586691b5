//! Runs `evenkeel import`, writes to its source, and compares the two sides without its help.

use std::collections::BTreeMap;

use rustix::process::Signal;

use super::{Client, Node, Process, Reply, admin, assert_contains, wait_until};

/// How many requests are sent before their replies are read.
const PIPELINE_DEPTH: usize = 500;

/// The writes that every source takes. `$s`, `$l`, `$e`, `$z`, `$h`, `$x` and `$p` stand for a string,
/// a list, a set, a sorted set, a hash, a stream and a HyperLogLog, `$k` for any, and `$n` for a number.
pub const ONE_KEY: &[&str] = &[
    "SET $s $n",
    "SET $s $n EX 900",
    "SET $s $n PX 20",
    "INCR $s",
    "INCRBYFLOAT $s 0.5",
    "PEXPIRE $k 15",
    "EXPIRE $k 900",
    "PERSIST $k",
    "DEL $k",
    "RPUSH $l $n $n $n",
    "LPOP $l",
    "SADD $e $n $n $n",
    "SPOP $e",
    "ZADD $z $n $n $n $n",
    "ZINCRBY $z 0.25 $n",
    "HSET $h $n $n f $n",
    "HINCRBY $h $n 3",
    "XADD $x MAXLEN ~ 20 * f $n",
    "XGROUP CREATE $x g 0 MKSTREAM",
    "XREADGROUP GROUP g c$n COUNT 2 STREAMS $x >",
    "PFADD $p $n $n",
    "PFCOUNT $p",
];

/// The writes of a standalone server that span slots or databases.
pub const ACROSS_SLOTS: &[&str] = &[
    "MSET $s $n $s $n $s $n",
    "MSETNX $s $n $s $n",
    "UNLINK $k $k",
    "RENAME $l $l",
    "RENAME $h $h",
    "RENAMENX $x $x",
    "COPY $z $z REPLACE",
    "COPY $e $e DB $d REPLACE",
    "MOVE $k $d",
    "LMOVE $l $l LEFT RIGHT",
    "RPOPLPUSH $l $l",
    "BLMOVE $l $l RIGHT RIGHT 0.001",
    "LMPOP 2 $l $l LEFT COUNT 2",
    "SMOVE $e $e $n",
    "SUNIONSTORE $e $e $e",
    "SDIFFSTORE $e $e $e",
    "ZUNIONSTORE $z 2 $z $e WEIGHTS 0.5 2 AGGREGATE MAX",
    "ZRANGESTORE $z $z 0 3",
    "BITOP OR bits$n $s $s",
    "BITOP DIFF bits$n $s $s",
    "MSETEX 2 $s $n $s $n XX EX 900",
    "GEOADD g$n 13.$n 38.$n m$n",
    "GEORADIUS g$n 13 38 90 km STORE $z",
    "PFMERGE $p $p $p",
    "SORT $l DESC LIMIT 1 5 STORE $l",
    "SORT $e BY s* STORE $l",
    "SORT $z BY h*->f DESC LIMIT 0 3 GET # GET h*->f STORE sorted$n",
    "SORT $e BY nosort GET s* STORE sorted$n",
    "EVAL \"redis.call('INCR', KEYS[1]) redis.call('RPUSH', KEYS[2], 1)\" 2 $s $l",
];

/// The writes that Redis 8 and Valkey 9 have added. A source that lacks one refuses it.
pub const NEWER: &[&str] = &[
    "HPEXPIRE $h 15 FIELDS 1 $n",
    "HEXPIRE $h 900 FIELDS 2 $n f",
    "HPERSIST $h FIELDS 1 $n",
    "HSETEX $h EX 900 FIELDS 1 $n $n",
    "HGETEX $h PX 15 FIELDS 1 $n",
    "HINCRBYFLOAT $h $n 0.5",
    "SET $s $n IFEQ $n",
    "DELEX $s IFNE $n",
    "DELIFEQ $s $n",
    "INCREX $s BYINT 2 EX 900",
    "XADD $x IDMP producer $n * f $n",
    "XADD $x DELREF MAXLEN 5 * f $n",
    "XREADGROUP GROUP g c$n CLAIM 0 COUNT 2 STREAMS $x >",
    "XADD $x IDMPAUTO producer * f $n",
    "XCFGSET $x IDMP-MAXSIZE 1$n",
];

/// Sends seeded random writes.
pub struct Writer {
    random: fastrand::Rng,
    templates: Vec<&'static str>,
    databases: u8,
    /// A connection to each node of the source.
    clients: Vec<Client>,
}

impl Writer {
    pub fn new(source: &[Node], templates: &[&[&'static str]], databases: u8) -> Writer {
        let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
        let clients = source.iter().map(Node::client).collect();
        Writer {
            random: fastrand::Rng::with_seed(seed),
            templates: templates.concat(),
            databases,
            clients,
        }
    }

    /// Sends so many writes, some of them in transactions. Each goes to every node, and runs on the
    /// one that owns its slot.
    pub fn write(&mut self, count: usize) {
        for _ in 0..count / 4 {
            let mut commands: Vec<_> = (0..4).map(|_| self.command()).collect();
            if self.random.u8(..4) == 0 && self.clients.len() == 1 {
                commands.insert(0, "MULTI".into());
                commands.push("EXEC".into());
            }
            commands.insert(0, format!("SELECT {}", self.random.u8(..self.databases)));
            for client in &mut self.clients {
                commands.iter().for_each(|command| client.send(command));
                commands.iter().for_each(|_| _ = client.receive());
            }
        }
    }

    fn command(&mut self) -> String {
        let mut pieces = self.random.choice(&self.templates).unwrap().split('$');
        let mut command = pieces.next().unwrap().to_owned();
        for piece in pieces {
            let (kind, rest) = piece.split_at(1);
            let number = self.random.u8(..8);
            command += &match kind {
                "n" => number.to_string(),
                "d" => self.random.u8(..self.databases).to_string(),
                "k" => {
                    format!("{}{number}", self.random.choice(b"slezhxp".map(char::from)).unwrap())
                }
                _ => format!("{kind}{number}"),
            };
            command += rest;
        }
        command
    }
}

/// Adds `count` keys of several types to a node that owns every slot, spread over its `databases`.
pub fn fill(node: &Node, count: usize, databases: usize) {
    let mut client = node.client();
    for database in 0..databases {
        client.check(&format!("SELECT {database}"), "+OK");
        let commands = (database..count).step_by(databases).map(|n| match n / databases % 10 {
            0 => format!("HSET key:{n} a {n} b 2"),
            1 => format!("RPUSH key:{n} a {n}"),
            2 => format!("ZADD key:{n} {n} a 1.5 b"),
            3 => format!("SET key:{n} {n} EX 9000"),
            _ => format!("SET key:{n} value:{n}"),
        });
        let requests: Vec<_> =
            commands.map(|it| it.split(' ').map(String::from).collect()).collect();
        assert!(!pipeline(&mut client, &requests).iter().any(|it| matches!(it, Reply::Error(_))));
    }
}

/// Starts an import with `--follow`, and waits until it has copied the snapshot.
#[track_caller]
pub fn follow(source: &Node, target: &Node) -> Process {
    let mut import = admin::spawn(&format!("import {source} {target} --follow --yes"));
    import.wait_for_output("Following");
    import
}

/// Ends an import with `--follow`, and returns its output.
#[track_caller]
pub fn finish(mut import: Process) -> String {
    import.signal(Signal::INT);
    let output = import.succeed();
    assert_contains(&output, "Verified: the cluster is equal");
    output
}

/// Checks that the primaries of both sides hold the same, once the brief deadlines have passed.
#[track_caller]
pub fn assert_equal(source: &[Node], target: &[Node]) {
    let mut attempts = 0;
    wait_until("both sides are equal", || {
        let expected = contents(source);
        let actual = contents(target);
        attempts += 1;
        if attempts > 5 {
            for name in expected.keys().chain(actual.keys()) {
                assert_eq!(actual.get(name), expected.get(name), "{name}");
            }
        }
        assert!(!expected.is_empty());
        actual == expected
    });
}

/// Returns a text for each key and each library, which is the same on every server.
fn contents(nodes: &[Node]) -> BTreeMap<String, String> {
    let mut all = BTreeMap::new();
    for node in nodes.iter().filter(|node| node.info("role") == "master") {
        let mut client = node.client();
        for library in client.run("FUNCTION LIST WITHCODE").items() {
            all.insert(library.get("library_name").text(), library.get("library_code").text());
        }
        let keyspace = client.run("INFO keyspace").text();
        for (database, _) in
            keyspace.lines().filter_map(|it| it.strip_prefix("db")?.split_once(':'))
        {
            client.check(&format!("SELECT {database}"), "+OK");
            let keys: Vec<_> = client.run("KEYS *").items().iter().map(Reply::text).collect();
            for (key, text) in keys.iter().zip(describe(&mut client, &keys)) {
                all.insert(format!("{key} in database {database}"), text);
            }
        }
    }
    all
}

fn describe(client: &mut Client, keys: &[String]) -> Vec<String> {
    let request = |template: &str, key: &String| -> Vec<String> {
        template
            .split(' ')
            .map(|word| if word == "$" { key.clone() } else { word.into() })
            .collect()
    };
    let for_all = |template| keys.iter().map(|key| request(template, key)).collect::<Vec<_>>();
    let deadlines = pipeline(client, &for_all("PEXPIRETIME $"));
    let kinds: Vec<_> = pipeline(client, &for_all("TYPE $")).iter().map(Reply::text).collect();
    let read = |(key, kind): (&String, &String)| match &kind[..] {
        "list" => request("LRANGE $ 0 -1", key),
        "set" => request("SMEMBERS $", key),
        "zset" => request("ZRANGE $ 0 -1 WITHSCORES", key),
        "hash" => request("HGETALL $", key),
        "stream" => request("XRANGE $ - +", key),
        // The servers cache a HyperLogLog's count at different times.
        _ if key.starts_with('p') => request("PFCOUNT $", key),
        _ => request("GET $", key),
    };
    let values = pipeline(client, &keys.iter().zip(&kinds).map(read).collect::<Vec<_>>());
    let mut texts = Vec::new();
    for (index, value) in values.iter().enumerate() {
        let key = &keys[index];
        let pairs = || value.items().chunks(2);
        let mut parts: Vec<_> = match &kinds[index][..] {
            "set" => value.items().iter().map(Reply::text).collect(),
            "zset" => pairs().map(|it| format!("{} {}", it[0], score(&it[1]))).collect(),
            "hash" if key.starts_with('h') => pairs()
                .map(|it| format!("{} {} {}", it[0], it[1], field_deadline(client, key, &it[0])))
                .collect(),
            "hash" => pairs().map(|it| format!("{} {}", it[0], it[1])).collect(),
            "stream" => vec![value.to_string(), client.call(&["XPENDING", key, "g"]).to_string()],
            _ => vec![value.to_string()],
        };
        parts.retain(|part| !part.starts_with("-NOGROUP"));
        parts.sort();
        texts.push(format!("{} until {}: {}", kinds[index], deadlines[index], parts.join(", ")));
    }
    texts
}

fn score(reply: &Reply) -> f64 {
    reply.text().parse().unwrap()
}

/// Returns -1 for a field without a deadline, as all are in Redis 7.0.
fn field_deadline(client: &mut Client, key: &str, field: &Reply) -> i64 {
    match client.call(&["HPEXPIRETIME", key, "FIELDS", "1", &field.text()]) {
        Reply::Error(_) => -1,
        reply => reply[0].integer(),
    }
}

fn pipeline(client: &mut Client, requests: &[Vec<String>]) -> Vec<Reply> {
    let mut replies = Vec::new();
    for batch in requests.chunks(PIPELINE_DEPTH) {
        client.send_raw(batch.iter().flat_map(|it| Client::encode(it)).collect::<Vec<_>>());
        replies.extend(batch.iter().map(|_| client.receive()));
    }
    replies
}
