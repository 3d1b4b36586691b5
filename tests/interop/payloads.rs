//! Every type crosses by DUMP and RESTORE, and by MIGRATE, from and to each peer.

use crate::support::{Client, Node, ServerBinary};

/// Commands that each build a value at `{t}k`, repeating what follows `|` with `#` counting up.
pub const VALUES: &[&str] = &[
    "SET {t}k 12345 |",
    "SETRANGE {t}k 100000 compressible |",
    "PFADD {t}k | e#",
    "HSET {t}k | f# # # -#000000000",
    "RPUSH {t}k | e# -# #0000000000",
    "SADD {t}k | # -#0000000000",
    "SADD {t}k | m# #",
    "ZADD {t}k inf top -inf bottom | #.25 m# -# #",
    "GEOADD {t}k | 13.# 38.# place#",
];

pub fn build(client: &mut Client, recipe: &str, count: usize) {
    let (start, repeated) = recipe.split_once(" |").unwrap();
    let rest: String =
        (1..=count).map(|number| repeated.replace('#', &number.to_string())).collect();
    assert!(!client.run(&format!("{start}{rest}")).to_string().starts_with('-'), "{recipe}");
}

pub fn build_stream(client: &mut Client, count: usize) {
    for number in 1..=count + 2 {
        client.run(&format!("XADD {{t}}k {number}-1 f{} {number} g v", number % 3));
    }
    let history = "XDEL {t}k 2-1;XGROUP CREATE {t}k g 0;XGROUP CREATE {t}k idle $;XREADGROUP GROUP g c COUNT 2 STREAMS {t}k >";
    for command in history.split(';') {
        assert!(!client.run(command).to_string().starts_with('-'), "{command}");
    }
}

pub fn fingerprint(client: &mut Client) -> String {
    let mut questions = vec!["TYPE {t}k", "DEBUG DIGEST-VALUE {t}k"];
    if client.run("TYPE {t}k").text() == "stream" {
        questions.extend(["XINFO GROUPS {t}k", "XPENDING {t}k g"]);
    }
    questions.iter().map(|question| client.run(question).to_string()).collect()
}

/// Sends the value at `{t}k` to another node by RESTORE, and back by MIGRATE.
#[track_caller]
fn cross(from: &Node, to: &Node, what: &str) {
    let mut source = from.client();
    let mut target = to.client();
    let expected = fingerprint(&mut source);
    let payload = source.run("DUMP {t}k");
    assert_eq!(
        target.call(&[b"RESTORE", b"{t}k".as_slice(), b"0", payload.bytes()]).to_string(),
        "+OK",
        "{what}"
    );
    assert_eq!(fingerprint(&mut target), expected, "{what}");
    target.check(&format!("MIGRATE 127.0.0.1 {} {{t}}k 0 60000 REPLACE", from.port()), "+OK");
    assert_eq!(fingerprint(&mut source), expected, "{what}");
    source.check("DEL {t}k", ":1");
}

fn cross_all(peer: &str) {
    let ours = Node::solo();
    let theirs = ServerBinary::peer(peer).solo(&["--sanitize-dump-payload", "yes"]);
    for (from, to) in [(&ours, &theirs), (&theirs, &ours)] {
        for count in [1, 40, 3000] {
            for recipe in VALUES {
                build(&mut from.client(), recipe, count);
                cross(from, to, &format!("{recipe} × {count}"));
            }
            build_stream(&mut from.client(), count);
            cross(from, to, &format!("a stream of {count}"));
        }
        from.client().call(&["RPUSH", "{t}k", "small", &"large".repeat(50_000), "7"]);
        cross(from, to, "a list with a large element");
    }
}

#[test]
#[ignore = "needs Redis 7.0"]
fn every_type_crosses_with_redis_7() {
    cross_all("redis7");
}

#[test]
#[ignore = "needs Redis 8.8"]
fn every_type_crosses_with_redis_8() {
    cross_all("redis8");
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn every_type_crosses_with_valkey_9() {
    cross_all("valkey9");
}
