//! The append-only file of a standalone server, whose commands may span slots.

use std::fs;

use crate::support::template::Generator;
use crate::support::{Client, Node, Reply};

const KEYS: &[&str] = &["@a", "@b", "@c", "@d", "@1", "@2", "@m1"];

/// Writes on several keys, and some that give them values. `@` starts a key or a pattern.
const WRITES: &[&str] = &[
    "!< MSET | MSETNX > $key $item $key $item",
    "!< DEL | UNLINK > $key $key",
    "!< RENAME | RENAMENX > $key $key",
    "!COPY $key $key [ REPLACE ]",
    "!< SADD | RPUSH | PFADD > $key $item ....",
    "!< ZADD $key 1 $item 2 $item | HSET $key f $item | GEOADD $key 1 1 here >",
    "!PEXPIREAT $key 9000000000000",
    "!< SUNIONSTORE | SINTERSTORE | SDIFFSTORE | PFMERGE | BITOP XOR > $key $key $key",
    "!< ZUNIONSTORE | ZINTERSTORE | ZDIFFSTORE > $key 2 $key $key",
    "!< SMOVE $key $key $item | LMOVE $key $key LEFT RIGHT | ZRANGESTORE $key $key 0 -1 >",
    "!GEORADIUS $key 1 1 9 km STORE $key",
    "!SORT $key [ BY @* ] ALPHA [ GET # ] [ GET @* ] [ GET @*->f ] STORE $key",
];

/// Starts a node on an append-only file with these commands, and with no `nodes.conf`.
fn open(log: &[u8]) -> Node {
    let mut node = Node::start();
    node.kill();
    fs::write(node.dir().join("appendonly.aof"), log).unwrap();
    node.restart_with(&["--appendonly", "yes", "--cluster-require-full-coverage", "no"]);
    node.wait_for_persistence("loading", "0");
    node
}

fn encode(lines: &[&str]) -> Vec<u8> {
    lines.iter().flat_map(|line| Client::encode(&line.split(' ').collect::<Vec<_>>())).collect()
}

#[test]
fn commands_on_several_slots_do_what_they_would_in_one() {
    let model = Node::solo();
    let mut client = model.client();
    let mut log = Vec::new();
    let mut names = Vec::new();
    for seed in 0..40 {
        let mut generator = Generator::new(seed, vec![("key", KEYS)], seed % 4 == 0);
        let is_transaction = seed % 2 == 1;
        log.extend(encode(if is_transaction { &["MULTI"] } else { &[] }));
        for _ in 0..60 {
            let template = generator.random.choice(WRITES).unwrap();
            let request = generator.request(template);
            let with = |start: String| -> Vec<_> {
                request.iter().map(|word| word.replace('@', &start)).collect()
            };
            if !matches!(client.call(&with(format!("{{t}}{seed}:"))), Reply::Error(_)) {
                log.extend(Client::encode(&with(format!("{seed}:"))));
            }
        }
        log.extend(encode(if is_transaction { &["EXEC"] } else { &[] }));
        names.extend(KEYS.iter().map(|key| key.replace('@', &format!("{seed}:"))));
    }

    let node = open(&log);
    node.wait_until_ok();
    node.check("DBSIZE", &client.run("DBSIZE").to_string());
    for name in names {
        if client.run(&format!("EXISTS {{t}}{name}")).integer() == 0 {
            continue;
        }
        for question in ["DEBUG DIGEST-VALUE", "PEXPIRETIME"] {
            let expected = client.run(&format!("{question} {{t}}{name}")).to_string();
            node.check(&format!("{question} {name}"), &expected);
        }
    }
}

#[test]
fn sort_reads_its_patterns_from_any_slot() {
    let node = open(&encode(&[
        "SELECT 0",
        "RPUSH ids 1 2 3",
        "MSET weight:1 30 weight:2 10 weight:3 20",
        "HSET user:1 name ann",
        "HSET user:2 name bob",
        "SORT ids BY weight:* GET # GET user:*->name STORE sorted",
        "DEL ids weight:1 weight:2 weight:3",
    ]));
    node.wait_until_ok();
    node.check("LRANGE sorted 0 -1", r#"["2", "bob", "3", "", "1", "ann"]"#);
    node.check("DBSIZE", ":3");
}

#[test]
fn keys_of_several_slots_are_in_the_selected_database_or_the_one_that_copy_names() {
    let node = open(&encode(&[
        "SET a zero",
        "SELECT 2",
        "MSET a 1 b 2",
        "COPY a c DB 0",
        "COPY b a DB 0",
        "COPY b d DB 5",
        "COPY a d DB 5 REPLACE",
        "RENAME b e",
    ]));
    node.wait_until_ok();
    let mut client = node.client();
    for (database, keys) in [(0, "a=zero c=1"), (2, "a=1 e=2"), (5, "d=1")] {
        client.check(&format!("SELECT {database}"), "+OK");
        client.check("DBSIZE", &format!(":{}", keys.split(' ').count()));
        for (key, value) in keys.split(' ').filter_map(|pair| pair.split_once('=')) {
            client.check(&format!("GET {key}"), &format!("{value:?}"));
        }
    }
}

#[test]
fn a_large_value_moves_between_slots_with_its_memory() {
    let members: Vec<_> = (0..20_000).map(|number| format!("m{number}")).collect();
    let add = format!("SADD a {}", members.join(" "));
    let node = open(&encode(&[&add, "SMOVE a b m1", "SUNIONSTORE c a b", "RENAME a d"]));
    node.wait_until_ok();
    for (key, count) in [("b", ":1"), ("c", ":20000"), ("d", ":19999")] {
        node.check(&format!("SCARD {key}"), count);
        node.check(&format!("DEL {key}"), ":1");
    }
    assert_eq!(node.info("used_memory_dataset"), "0");
}
