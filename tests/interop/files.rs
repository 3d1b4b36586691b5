//! Each peer's `dump.rdb` and append-only folder open here, and ours in each peer.

use std::fs;
use std::path::Path;

use crate::payloads::{VALUES, build, build_stream, fingerprint};
use crate::support::streams::write_random_streams;
use crate::support::writes::Contents;
use crate::support::{Client, Node, ServerBinary};

const LIBRARY: &str = "#!lua name=lib#\nredis.register_function('f#', function() return # end)";

/// Writes every type in every encoding, some with deadlines, and a library. Returns the keys'
/// names.
fn populate(client: &mut Client, round: usize) -> Vec<String> {
    let mut names = Vec::new();
    for count in [1, 40, 700] {
        for recipe in VALUES.iter().map(Some).chain([None]) {
            match recipe {
                Some(recipe) => build(client, recipe, count),
                None => build_stream(client, count),
            }
            let name = format!("{{t}}{round}-{}", names.len());
            client.check(&format!("RENAME {{t}}k {name}"), "+OK");
            if names.len() % 3 == 0 {
                client.check(&format!("EXPIRE {name} 100000"), ":1");
            }
            names.push(name);
        }
    }
    let library = format!("#{}", LIBRARY[1..].replace('#', &round.to_string()));
    assert_eq!(client.call(&["FUNCTION", "LOAD", &library]).text(), format!("lib{round}"));
    names
}

fn describe(node: &Node, names: &[String]) -> Vec<String> {
    let client = &mut node.client();
    let mut facts =
        Vec::from(["DBSIZE", "FCALL f1 0", "FCALL f2 0"].map(|it| client.run(it).to_string()));
    for name in names {
        client.check(&format!("RENAME {name} {{t}}k"), "+OK");
        facts.push(format!("{name} {} {}", client.run("PEXPIRETIME {t}k"), fingerprint(client)));
        client.check(&format!("RENAME {{t}}k {name}"), "+OK");
    }
    facts
}

pub fn copy(from: &Path, to: &Path) {
    if !from.is_dir() {
        fs::copy(from, to).unwrap();
        return;
    }
    fs::create_dir(to).unwrap();
    for name in fs::read_dir(from).unwrap().map(|entry| entry.unwrap().file_name()) {
        copy(&from.join(&name), &to.join(&name));
    }
}

/// Checks that `reader` opens a file of `writer`. Half of the data is in the append-only file's
/// base, and half in its increment.
#[track_caller]
fn open_elsewhere(writer: &ServerBinary, reader: &ServerBinary, file: &str, settings: &[&str]) {
    let mut source = writer.solo(settings);
    let mut names = populate(&mut source.client(), 1);
    source.rewrite_aof("BGREWRITEAOF");
    names.extend(populate(&mut source.client(), 2));
    let mut expected = describe(&source, &names);
    source.client().send("SHUTDOWN SAVE");
    source.process.succeed();

    let mut target = reader.solo(&["--sanitize-dump-payload", "yes"]);
    target.check("CLUSTER SAVECONFIG", "+OK");
    target.kill();
    copy(&source.dir().join(file), &target.dir().join(file));
    target.restart_until_ok(settings);
    if writer.0.ends_with("redis7") && file == "appendonlydir" {
        // It leaves a group's count of entries read out of its log, and so loses that itself.
        source.restart_until_ok(&[]);
        expected = describe(&source, &names);
    }
    for (found, expected) in describe(&target, &names).iter().zip(&expected) {
        assert_eq!(found, expected, "{file} from {writer:?}");
    }
}

fn exchange_files(peer: &str) {
    let ours = ServerBinary::evenkeel();
    let theirs = ServerBinary::peer(peer);
    let logged = ["--appendonly", "yes", "--aof-timestamp-enabled", "yes"];
    let as_commands = ["--appendonly", "yes", "--aof-use-rdb-preamble", "no"];
    for (writer, reader) in [(&ours, &theirs), (&theirs, &ours)] {
        open_elsewhere(writer, reader, "dump.rdb", &[]);
        open_elsewhere(writer, reader, "appendonlydir", &logged);
        open_elsewhere(writer, reader, "appendonlydir", &as_commands);
    }
}

#[test]
#[ignore = "needs Redis 7.0"]
fn files_open_both_ways_with_redis_7() {
    exchange_files("redis7");
}

#[test]
#[ignore = "needs Redis 8.8"]
fn files_open_both_ways_with_redis_8() {
    exchange_files("redis8");
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn files_open_both_ways_with_valkey_9() {
    exchange_files("valkey9");
}

#[test]
#[ignore = "needs Redis 7.0, Redis 8.8 and Valkey 9.1"]
fn streams_that_were_rewritten_in_pieces_open_everywhere() {
    let settings = ["--appendonly", "yes", "--aof-use-rdb-preamble", "no"];
    let source = Node::solo_with(&settings);
    write_random_streams(&mut source.client(), 24);
    source.rewrite_aof("BGREWRITEAOF");
    let expected = Contents::of(&source);
    let peers = ["redis7", "redis8", "valkey9"].map(ServerBinary::peer);
    for reader in [ServerBinary::evenkeel()].into_iter().chain(peers) {
        let mut target = reader.solo(&[]);
        target.check("CLUSTER SAVECONFIG", "+OK");
        target.kill();
        copy(&source.dir().join("appendonlydir"), &target.dir().join("appendonlydir"));
        target.restart_until_ok(&settings);
        Contents::of(&target).assert_equals(&expected, &format!("loading into {reader:?}"));
    }
}
