//! `kill -9` at random moments.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::Duration;

use crate::support::{Node, wait_until};

const ROUNDS: u64 = 24;

/// Requests that each add one to both `{@}a` and `{@}b` in a single step, with the number of lines
/// in their reply. The last line is the new count.
const WORKLOADS: [(&str, usize); 3] = [
    ("MULTI\nINCR {@}a\nINCR {@}b\nEXEC\n", 6),
    ("EVAL \"redis.call('INCR', KEYS[1]) return redis.call('INCR', KEYS[2])\" 2 {@}a {@}b\n", 1),
    ("MULTI\nINCR {@}a\nSETRANGE {@}c 0 PADDING\nINCR {@}b\nEXEC\n", 8),
];

/// Repeats a request until the node is gone, and gives `take` the last line of each reply.
fn repeat(
    address: SocketAddr,
    request: &str,
    lines: usize,
    mut take: impl FnMut(&str),
) -> Option<()> {
    let mut stream = BufReader::new(TcpStream::connect(address).ok()?);
    loop {
        stream.get_mut().write_all(request.as_bytes()).ok()?;
        take(&stream.by_ref().lines().nth(lines - 1)?.ok()?);
    }
}

#[test]
fn no_acknowledged_write_is_lost_and_no_transaction_is_halved() {
    // The append-only file is on by default, so each start also checks whose the snapshot is.
    let mut node = Node::solo_with(&["--save", "9999 1"]);
    let mut random = fastrand::Rng::with_seed(1);
    let mut killed_in_rewrite = 0;
    let ballast = "for i = 1, 5000 do redis.call('HSET', KEYS[1], i, i) end";
    node.client().call(&["EVAL", ballast, "1", "ballast"]);
    let acknowledged = WORKLOADS.map(|_| AtomicI64::new(0));
    for round in 0..ROUNDS {
        let policy = ["everysec", "no", "always"][round as usize % 3];
        node.check(&format!("CONFIG SET appendfsync {policy}"), "+OK");
        let address = node.address();
        let before = acknowledged.each_ref().map(|it| it.load(SeqCst));
        std::thread::scope(|scope| {
            for (number, (request, lines)) in WORKLOADS.into_iter().enumerate() {
                let request = request.replace('@', &number.to_string());
                let request = request.replace("PADDING", &"x".repeat(40_000));
                let count = &acknowledged[number];
                let note = |line: &str| count.store(line[1..].parse().expect(line), SeqCst);
                scope.spawn(move || repeat(address, &request, lines, note));
            }
            if round % 5 != 0 {
                scope.spawn(|| repeat(address, "BGREWRITEAOF\n", 1, |_| ()));
            }
            if round % 2 != 0 {
                scope.spawn(|| repeat(address, "SAVE\n", 1, |_| ()));
            }
            wait_until("each has written", || {
                acknowledged.iter().zip(before).all(|(now, before)| now.load(SeqCst) > before)
            });
            // Not a wait for anything: it only picks the moment.
            std::thread::sleep(Duration::from_micros(random.u64(..150_000)));
            let info = node.run("INFO persistence");
            node.kill();
            killed_in_rewrite += u64::from(info.field("aof_rewrite_in_progress") == "1");
        });
        node.restart_until_ok(&[]);
        node.check("HLEN ballast", ":5000");
        for (number, count) in acknowledged.iter().enumerate() {
            let both = node.run(&format!("MGET {{{number}}}a {{{number}}}b"));
            let [a, b] = [0, 1].map(|at| both[at].text().parse::<i64>().unwrap());
            assert_eq!(a, b, "round {round}");
            assert!((0..=1).contains(&(a - count.swap(a, SeqCst))), "round {round}");
        }
    }
    assert!(killed_in_rewrite > 0);
}

#[test]
fn no_write_is_lost_that_a_reader_or_a_blocked_client_has_seen() {
    let mut node = Node::solo_with(&["--save", "9999 1"]);
    node.check("SET {k}n 0", "+OK");
    let mut random = fastrand::Rng::with_seed(2);
    for round in 0..10 {
        let address = node.address();
        let read = AtomicI64::new(0);
        let popped = AtomicI64::new(0);
        let write =
            "EVAL \"redis.call('RPUSH', KEYS[2], redis.call('INCR', KEYS[1]))\" 2 {k}n {k}l\n";
        let note = |seen: &AtomicI64, line: &str| seen.store(line.parse().expect(line), SeqCst);
        std::thread::scope(|scope| {
            scope.spawn(|| repeat(address, write, 1, |_| ()));
            scope.spawn(|| repeat(address, "GET {k}n\n", 2, |line| note(&read, line)));
            scope.spawn(|| repeat(address, "BRPOP {k}l 0\n", 5, |line| note(&popped, line)));
            wait_until("both have seen one", || read.load(SeqCst) > 0 && popped.load(SeqCst) > 0);
            // Not a wait for anything: it only picks the moment.
            std::thread::sleep(Duration::from_micros(random.u64(..30_000)));
            node.kill();
        });
        node.restart_until_ok(&[]);
        let kept: i64 = node.run("GET {k}n").text().parse().unwrap();
        assert!(kept >= read.load(SeqCst).max(popped.load(SeqCst)), "round {round}");
        node.run("DEL {k}l");
    }
}
