//! Latency at a fixed offered load.
//!
//! The load is open: batches are due at random moments that no reply delays, and each is timed from
//! when it was due. A closed loop would send less while the server stalls, and so hide the stall.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use rustix::event::{Timespec, epoll};

use crate::Options;
use crate::data::{VALUE, fill_strings};
use crate::report::Figure;
use crate::rig::{CONNECTIONS, Rig};
use crate::support::{Client, TIMEOUT};

/// Requests a second, and the pipeline. Every server can keep up with both.
const LOADS: [(u32, usize); 2] = [(40_000, 1), (240_000, 16)];
const BURSTS: usize = 5;
const WARM_UP: Duration = Duration::from_millis(200);
const WATCH_TIME: Duration = Duration::from_secs(1);
const SHARE_OF_WRITES: f64 = 0.2;

pub fn measure(rig: &Rig, options: &Options) -> Vec<Figure> {
    fill_strings(&rig.node, 0..options.keys);
    let mut figures = Vec::new();
    for (rate, pipeline) in LOADS {
        let burst = |_| {
            rig.turn.pass();
            offer(rig, options.keys, f64::from(rate) / pipeline as f64, pipeline)
        };
        let mut latencies: Vec<_> = (0..BURSTS).flat_map(burst).collect();
        latencies.sort();
        let figure = |name, share: f64| {
            let wait = latencies[(share * latencies.len() as f64) as usize];
            let name = format!("{name} at {}k a second, pipeline {pipeline}: µs", rate / 1000);
            Figure::less_is_better(name, wait.as_secs_f64() * 1e6)
        };
        figures.extend([
            figure("Median latency", 0.5),
            figure("99th percentile", 0.99),
            figure("99.9th percentile", 0.999).with_goal(1.0),
        ]);
    }
    figures
}

struct Connection {
    stream: TcpStream,
    /// When each unanswered batch was due, and how many bytes will have come once it is answered.
    unanswered: VecDeque<(Instant, usize)>,
    expected_bytes: usize,
    received_bytes: usize,
}

/// Sends batches at a fixed mean rate, and returns the latency of each.
fn offer(rig: &Rig, keys: u64, batches_per_second: f64, pipeline: usize) -> Vec<Duration> {
    let poller = epoll::create(epoll::CreateFlags::CLOEXEC).unwrap();
    let connect = |number| {
        let stream = rig.node.client().socket().try_clone().unwrap();
        let number = epoll::EventData::new_u64(number);
        epoll::add(&poller, &stream, number, epoll::EventFlags::IN).unwrap();
        Connection { stream, unanswered: VecDeque::new(), expected_bytes: 0, received_bytes: 0 }
    };
    let mut connections: Vec<_> = (0..CONNECTIONS).map(connect).collect();
    let mut random = fastrand::Rng::with_seed(1);
    let mut batch = Vec::new();
    let mut buffer = vec![0; 1 << 16];
    let mut events = Vec::with_capacity(connections.len());
    // Growing would stall the load.
    let mut latencies =
        Vec::with_capacity(2 * (batches_per_second * WATCH_TIME.as_secs_f64()) as usize);

    let mut due = Instant::now();
    let start = due + WARM_UP;
    let end = due + WARM_UP + WATCH_TIME;
    while due < end || connections.iter().any(|it| !it.unanswered.is_empty()) {
        assert!(Instant::now() < end + TIMEOUT, "a reply is missing");
        if due < end && due <= Instant::now() {
            let connection = &mut connections[random.usize(..CONNECTIONS as usize)];
            for _ in 0..pipeline {
                connection.expected_bytes += add_request(&mut batch, &mut random, keys);
            }
            connection.unanswered.push_back((due, connection.expected_bytes));
            connection.stream.write_all(batch.drain(..).as_slice()).unwrap();
            due += Duration::from_secs_f64(-(1.0 - random.f64()).ln() / batches_per_second);
        }
        let room = rustix::buffer::spare_capacity(&mut events);
        epoll::wait(&poller, room, Some(&Timespec::default())).unwrap();
        for event in events.drain(..) {
            let Connection { stream, unanswered, received_bytes, expected_bytes } =
                &mut connections[event.data.u64() as usize];
            *received_bytes += stream.read(&mut buffer).unwrap();
            assert!(received_bytes <= expected_bytes, "a reply is not the expected one");
            while let Some(&(due, _)) = unanswered.front().filter(|it| it.1 <= *received_bytes) {
                if due >= start {
                    latencies.push(due.elapsed());
                }
                unanswered.pop_front();
            }
        }
    }
    latencies
}

/// Appends a random GET or SET to a batch, and returns the length of its reply.
fn add_request(batch: &mut Vec<u8>, random: &mut fastrand::Rng, keys: u64) -> usize {
    let key = format!("key:{:012}", random.u64(..keys));
    if random.f64() < SHARE_OF_WRITES {
        batch.extend(Client::encode(&["SET", &key, VALUE]));
        "+OK\r\n".len()
    } else {
        batch.extend(Client::encode(&["GET", &key]));
        "$32\r\n\r\n".len() + VALUE.len()
    }
}
