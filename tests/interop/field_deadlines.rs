//! Hashes whose fields have deadlines cross from and to Redis 8.8 and Valkey 9.1.

use rustix::process::Signal;

use crate::files::copy;
use crate::support::writes::Contents;
use crate::support::{Node, ServerBinary, wait_until};

/// Each peer, with the `rdb-format` that it reads.
const PEERS: [(&str, &str); 2] = [("redis8", "redis"), ("valkey9", "valkey")];
const KEYS: [&str; 2] = ["{h}small", "{h}large"];

fn fill(node: &Node) {
    let script = "for i = 1, 2000 do
        local key = KEYS[i <= 9 and 1 or 2]
        redis.call('hset', key, i % 2 == 0 and i or 'f' .. i, i % 5 == 0 and i or 'v' .. i)
        redis.call('hpexpireat', key, 4102444800000 + i % 7 * 99999999, 'fields', 1, i)
    end";
    assert_eq!(node.client().call(&["EVAL", script, "2", KEYS[0], KEYS[1]]).to_string(), "nil");
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn they_cross_as_payloads() {
    for (peer, format) in PEERS {
        let ours = Node::solo_with(&["--rdb-format", format]);
        let theirs = ServerBinary::peer(peer).solo(&["--sanitize-dump-payload", "yes"]);
        fill(&theirs);
        let expected = Contents::of(&theirs);
        let migrate =
            format!("MIGRATE 127.0.0.1 {} '' 0 60000 KEYS {}", ours.port(), KEYS.join(" "));
        theirs.check(&migrate, "+OK");
        Contents::of(&ours).assert_equals(&expected, peer);
        for key in KEYS {
            let payload = ours.client().call(&["DUMP", key]);
            let restore = [b"RESTORE", key.as_bytes(), b"0", payload.bytes()];
            assert_eq!(theirs.client().call(&restore).to_string(), "+OK", "{peer}");
        }
        Contents::of(&theirs).assert_equals(&expected, peer);
    }
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn they_cross_in_snapshots() {
    for (peer, format) in PEERS {
        let mut ours = Node::solo();
        let mut theirs = ServerBinary::peer(peer).solo(&[]);
        fill(&theirs);
        let expected = Contents::of(&theirs);
        let carry = |from: &Node, to: &mut Node, args: &[&str]| {
            from.check("SAVE", "+OK");
            to.check("CLUSTER SAVECONFIG", "+OK");
            to.kill();
            copy(&from.dir().join("dump.rdb"), &to.dir().join("dump.rdb"));
            to.restart_until_ok(args);
            Contents::of(to).assert_equals(&expected, peer);
        };
        carry(&theirs, &mut ours, &["--rdb-format", format]);
        carry(&ours, &mut theirs, &[]);
    }
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn they_cross_in_a_full_sync() {
    for (peer, format) in PEERS {
        let quick = ["--repl-diskless-sync-delay", "0"];
        let theirs = ServerBinary::peer(peer).solo(&quick);
        let ours = Node::solo_with(&[&quick[..], &["--rdb-format", format]].concat());
        for (primary, replica) in
            [(theirs, Node::start()), (ours, ServerBinary::peer(peer).start(&[]))]
        {
            fill(&primary);
            replica.replicate(&primary);
            let contents = Contents::of_shard(&primary, &[&replica]);
            contents[1].assert_equals(&contents[0], peer);
        }
    }
}

#[test]
#[ignore = "needs Redis 8.8 and Valkey 9.1"]
fn a_lagging_replica_keeps_the_fields_whose_deadlines_were_removed_in_time() {
    for (peer, _) in PEERS {
        let primary = Node::solo_with(&["--repl-diskless-sync-delay", "0"]);
        let mut replica = ServerBinary::peer(peer).start(&[]);
        replica.replicate(&primary);
        replica.catch_up_with(&primary);
        replica.process.signal(Signal::STOP);
        let mut client = primary.client();
        for command in [
            "MULTI",
            "HSETEX h PX 1 FIELDS 3 a 1 b 2 brief 3",
            "HPERSIST h FIELDS 1 a",
            "HGETEX h PERSIST FIELDS 1 b",
            "EXEC",
        ] {
            client.run(command);
        }
        wait_until("the deadline has passed", || client.run("HLEN h").integer() == 2);
        replica.process.signal(Signal::CONT);
        replica.catch_up_with(&primary);
        replica.readonly_client().check("HTTL h FIELDS 2 a b", "[:-1, :-1]");
    }
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn a_replica_applies_the_forms_that_only_valkey_takes() {
    let primary = ServerBinary::peer("valkey9").solo(&["--repl-diskless-sync-delay", "0"]);
    let replica = Node::start();
    replica.replicate(&primary);
    primary.check("HSETEX h NX EXAT 4102444800 FIELDS 3 a 1 b 2 c 3", ":1");
    primary.check("HEXPIREAT h 4102444900 XX GT FIELDS 1 a", "[:1]");
    primary.check("HPERSIST h any 1 b", "[:1]");
    primary.check("HPEXPIREAT h 9000000000000000 FIELDS 1 c", "[:1]");
    replica.catch_up_with(&primary);
    let deadlines = "[:4102444900000, :-1, :70368744177663]";
    replica.readonly_client().check("HPEXPIRETIME h FIELDS 3 a b c", deadlines);
}
