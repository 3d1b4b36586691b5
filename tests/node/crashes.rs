//! `kill -9` at random moments under `appendfsync always`.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::Duration;

use crate::support::{Node, wait_until};

const ROUNDS: u64 = 25;

/// Each adds one to both `{@}a` and `{@}b` in a single step, and has so many lines of reply, of
/// which the last is the new count.
const WORKLOADS: [(&str, usize); 3] = [
    ("MULTI\nINCR {@}a\nINCR {@}b\nEXEC\n", 6),
    ("EVAL \"redis.call('INCR', KEYS[1]) return redis.call('INCR', KEYS[2])\" 2 {@}a {@}b\n", 1),
    ("MULTI\nINCR {@}a\nSETRANGE {@}c 0 PADDING\nINCR {@}b\nEXEC\n", 8),
];

/// Passes on the last line of each reply, until the node is gone.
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
    let mut node = Node::solo_with(&["--appendonly", "yes", "--appendfsync", "always"]);
    let (mut random, mut killed_in_rewrite) = (fastrand::Rng::with_seed(1), 0);
    let ballast = "for i = 1, 5000 do redis.call('HSET', KEYS[1], i, i) end";
    node.client().call(&["EVAL", ballast, "1", "ballast"]);
    let acknowledged = WORKLOADS.map(|_| AtomicI64::new(0));
    for round in 0..ROUNDS {
        let (address, before) = (node.address(), acknowledged.each_ref().map(|it| it.load(SeqCst)));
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
            wait_until("each has written", || {
                acknowledged.iter().zip(before).all(|(now, before)| now.load(SeqCst) > before)
            });
            // Not a wait for anything: it only picks the moment.
            std::thread::sleep(Duration::from_micros(random.u64(..150_000)));
            let info = node.run("INFO persistence");
            node.kill();
            killed_in_rewrite += u64::from(info.field("aof_rewrite_in_progress") == "1");
        });
        node.revive(&[]);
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
