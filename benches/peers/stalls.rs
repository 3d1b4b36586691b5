//! How long a GET waits while a huge key in its slot is built, read whole and deleted.

use std::io::Read;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::Options;
use crate::data::{fill, wait_until_freed};
use crate::report::Figure;
use crate::rig::Rig;
use crate::support::Client;

const STRING_BYTES: usize = 256 << 20;

/// A type's name, the command that adds an element, and the one that reads them all.
const COLLECTIONS: [(&str, &str, &str); 5] = [
    ("hash", "HSET {slot}huge field:# value:#", "HGETALL {slot}huge"),
    ("list", "RPUSH {slot}huge element:#", "LRANGE {slot}huge 0 -1"),
    ("set", "SADD {slot}huge member:#", "SMEMBERS {slot}huge"),
    ("sorted set", "ZADD {slot}huge # member:#", "ZRANGE {slot}huge 0 -1 WITHSCORES"),
    ("stream", "XADD {slot}huge * field value:#", "XRANGE {slot}huge - +"),
];

pub fn measure(rig: &Rig, options: &Options) -> Vec<Figure> {
    let elements = options.elements;
    let mut figures = Vec::new();
    for (name, add, read) in COLLECTIONS {
        let wait = longest_wait(rig, read, |client| fill(client, add, 0..elements));
        figures.push(Figure::less_is_better(
            format!("Longest GET beside a {name} of {elements}: ms"),
            wait,
        ));
    }
    let request = Client::encode(&["SET", "{slot}huge", &"x".repeat(STRING_BYTES)]);
    let wait = longest_wait(rig, "GET {slot}huge", |client| {
        // In pieces, or the kernel's copying would hold up the probe on this side.
        for piece in request.chunks(1 << 16) {
            client.send_raw(piece);
        }
        client.expect("+OK");
    });
    figures.push(Figure::less_is_better("Longest GET beside a string of 256 MB: ms", wait));
    figures
}

/// Returns the longest GET while a huge key is built, read, deleted and freed.
fn longest_wait(rig: &Rig, read: &str, build: impl FnOnce(&mut Client)) -> f64 {
    longest_wait_during(rig, || {
        let client = &mut rig.node.client();
        build(client);
        read_and_discard(client, read);
        client.check("DEL {slot}huge", ":1");
        wait_until_freed(&rig.node);
    })
}

/// Sends a GET every 0.2 ms while `work` runs, and returns the longest, in milliseconds.
pub fn longest_wait_during(rig: &Rig, work: impl FnOnce()) -> f64 {
    let mut probe = rig.node.client();
    let done = AtomicBool::new(false);
    probe.check("SET {slot}small v", "+OK");
    let probing = || {
        let mut longest = Duration::ZERO;
        while !done.load(Relaxed) {
            let started = Instant::now();
            probe.check("GET {slot}small", r#""v""#);
            longest = longest.max(started.elapsed());
            std::thread::sleep(Duration::from_micros(200));
        }
        longest
    };
    std::thread::scope(|threads| {
        let prober = threads.spawn(probing);
        work();
        done.store(true, Relaxed);
        prober.join().unwrap().as_secs_f64() * 1000.0
    })
}

/// Reads a reply without parsing it, which would only take the probe's share of this core.
fn read_and_discard(client: &mut Client, command: &str) {
    const END: &[u8] = b"+PONG\r\n";
    client.send_raw(format!("{command}\r\nPING\r\n"));
    let mut buffer = vec![0; 1 << 16];
    let mut last = Vec::new();
    let mut total = 0;
    while !last.ends_with(END) {
        let count = client.socket().read(&mut buffer).unwrap();
        assert!(count > 0 && (total > 0 || buffer[0] != b'-'), "{command} failed");
        last.drain(..last.len().saturating_sub(END.len()));
        last.extend_from_slice(&buffer[count.saturating_sub(END.len())..count]);
        total += count;
    }
}
