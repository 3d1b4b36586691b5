//! The port for metrics and probes, and a rolling upgrade that goes by it.

use std::io::{Read, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::process::Signal;

use crate::support::skew::{moved_port, slot_of};
use crate::support::{
    Client, Cluster, MetricsPort, NODE_TIMEOUT, Node, Process, Reply, TIMEOUT, admin,
    assert_contains, wait_for,
};

#[test]
fn metrics_rank_what_is_heavy_and_name_nothing() {
    let port = MetricsPort::reserve();
    let node = Node::solo_with(&port.args());
    let mut client = node.client();
    client.check("SETRANGE {secret}big 9000000 x", ":9000001");
    client.check("SET secret-hot 1 EX 1000", "+OK");
    client.check("EVAL \"return redis.error_reply('secret text')\" 0", "-secret text");
    let metrics = wait_for("the key is hot", || {
        for _ in 0..500 {
            client.send("GET secret-hot");
        }
        for _ in 0..500 {
            client.expect("\"1\"");
        }
        let slot = Some(f64::from(slot_of("secret-hot")));
        Some(port.scrape()).filter(|it| it.get(r#"hot_key_slot{rank="1"}"#) == slot.as_ref())
    });
    for (name, value) in [
        ("keys", 2),
        ("expiring_keys", 1),
        ("cluster_ok", 1),
        ("shard_slots", 16_384),
        ("save_ok", 1),
        (r#"big_key_slot{rank="1"}"#, slot_of("secret")),
        (r#"big_slot_number{rank="1"}"#, slot_of("secret")),
        (r#"big_tag_keys{rank="1"}"#, 1),
        (r#"errors_total{code="other"}"#, 1),
        (r#"command_calls_total{command="set"}"#, 1),
        (r#"command_duration_seconds_bucket{command="set",le="+Inf"}"#, 1),
    ] {
        assert_eq!(metrics.get(name), Some(&value.into()), "{name}");
    }
    assert!(metrics[r#"big_key_bytes{rank="1"}"#] > 9e6 && metrics["load"] > 0.0);
    assert!(!port.get("/metrics").1.contains("secret"));
}

#[test]
fn new_keys_and_errors_make_no_new_series() {
    let port = MetricsPort::reserve();
    let node = Node::solo_with(&port.args());
    let mut client = node.client();
    let mut series_after = |round: usize| {
        client.check("FLUSHALL", "+OK");
        for number in 30 * round..30 * (round + 1) {
            client.run(&format!("SETRANGE {{tag{number}}}key 100000 x"));
            client.run(&format!("EVAL \"return redis.error_reply('E{number} text')\" 0"));
        }
        // Which ranks of the hot lists are filled depends on timing.
        Vec::from_iter(port.scrape().into_keys().filter(|name| !name.starts_with("hot_")))
    };
    let first = series_after(0);
    assert_eq!(first.iter().filter(|name| name.starts_with("big_slot_bytes")).count(), 10);
    assert_eq!(series_after(1), first);
}

#[test]
fn idle_and_malformed_http_clients_keep_nobody_out() {
    let port = MetricsPort::reserve();
    let node = Node::solo_with(&port.args());
    let mut idle: Vec<_> = (0..200).map(|_| port.connect()).collect();
    idle[199].write_all(b"GET /metr").unwrap();
    assert_eq!(port.get("/healthz"), (200, "alive\n".into()));
    assert_eq!(idle[0].read(&mut [0]).unwrap(), 0, "the oldest has been closed");
    for request in [b"\0\xff\r\n\r\n".to_vec(), [&b"GET /"[..], &[b'a'; 1 << 20]].concat()] {
        let mut stream = port.connect();
        let mut answer = Vec::new();
        // It may be reset before all is sent.
        _ = stream.write_all(&request);
        _ = stream.read_to_end(&mut answer);
        assert!(answer.is_empty() || answer.starts_with(b"HTTP/1.1 4"), "{answer:?}");
    }
    assert_eq!(port.get("/").0, 404);
    std::thread::scope(|scope| {
        for _ in 0..30 {
            scope.spawn(|| assert_eq!(port.scrape()["ready"], 1.0));
        }
    });
    node.check("PING", "+PONG");
}

#[test]
fn a_taken_metrics_port_stops_the_start() {
    let port = MetricsPort::reserve();
    let _first = Node::start_with(&port.args());
    let mut second = Node::start();
    second.kill();
    let mut command = admin::command(&format!("--bind 127.0.0.1 --port {}", second.port()));
    let mut process = Process::spawn(command.args(port.args()).current_dir(second.dir()));
    assert_contains(&process.fail(), "metrics-port");
}

#[test]
fn readiness_needs_the_cluster_and_a_replicas_link() {
    let port = MetricsPort::reserve();
    let mut primary = Node::solo();
    let replica = Node::start_with(&port.args());
    port.wait_for_readiness("the cluster is down");
    assert_eq!(port.get("/healthz").0, 200);
    replica.replicate(&primary);
    port.wait_for_readiness("ready");
    assert_eq!([port.scrape()["replica"], port.scrape()["primary_link_up"]], [1.0; 2]);
    primary.kill();
    port.wait_for_readiness("no link with the primary");
    assert_eq!([port.scrape()["ready"], port.scrape()["primary_link_up"]], [0.0; 2]);
}

/// The steps of docs/production.md.
#[test]
fn a_rolling_upgrade_loses_no_write_and_never_takes_the_cluster_down() {
    let ports = [(); 6].map(|()| MetricsPort::reserve());
    let start = |port: &MetricsPort| {
        Node::start_with(&[port.args(), NODE_TIMEOUT, ["--save", "3600 1"]].concat())
    };
    let mut cluster = Cluster::form(ports[..3].iter().map(start).collect());
    for shard in 0..3 {
        cluster.add_replica(start(&ports[3 + shard]), shard);
    }
    let nodes = [cluster[0].port(), cluster[3].port()];
    let is_done = AtomicBool::new(false);
    let count = std::thread::scope(|scope| {
        let writer = scope.spawn(|| count_up(nodes, &is_done));
        for node in [3, 4, 5, 0, 1, 2] {
            cluster.nodes[node].process.signal(Signal::TERM);
            cluster.nodes[node].process.succeed();
            cluster.nodes[node].restart();
            ports[node].wait_for_readiness("ready");
            admin::wait_until_healthy(&cluster[node]);
        }
        is_done.store(true, Relaxed);
        writer.join().unwrap()
    });
    assert!(count > 0);
    cluster.owner_of("b").check("SCARD b", &format!(":{count}"));
    let roles = ports.each_ref().map(|port| port.scrape()["replica"]);
    assert_eq!(roles, [1.0, 1.0, 1.0, 0.0, 0.0, 0.0]);
}

/// Adds numbers to a set on whichever of a shard's nodes serves it, and returns how many.
fn count_up(mut ports: [u16; 2], is_done: &AtomicBool) -> u64 {
    let mut count = 0;
    let started = std::time::Instant::now();
    while !is_done.load(Relaxed) && started.elapsed() < 5 * TIMEOUT {
        count += 1;
        wait_for("the write is accepted", || {
            let client = Client::connect(("127.0.0.1", ports[0]));
            match client.and_then(|mut client| client.try_run(&format!("SADD b {count}"))) {
                Ok(Reply::Integer(_)) => return Some(()),
                Ok(reply) => assert!(moved_port(&reply).is_some(), "{reply}"),
                Err(_) => {}
            }
            ports.reverse();
            None
        });
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    count
}
