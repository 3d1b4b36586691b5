//! CLUSTER MIGRATESLOTS: how fast it is, and what clients notice. A peer without it gives no figures.

use std::thread;
use std::time::{Duration, Instant};

use crate::Options;
use crate::data::fill;
use crate::report::Figure;
use crate::rig::Rig;
use crate::support::skew::{moved_port, slot_of};
use crate::support::{Client, Cluster, Node, Reply, StopFlag, TIMEOUT};

const SLOTS: u16 = 4096;
const VALUE_BYTES: usize = 256;
const PIPELINE: usize = 1000;

const SETTINGS: &[&str] = &["--cluster-node-timeout", "2000", "--repl-diskless-sync-delay", "0"];
/// The slot of the tag `{b}`, which the first of three primaries owns.
const HOT_SLOT: u16 = 3300;
/// A key that stays on the source, one that moves with the hash, and one on the target.
const READS: [&str; 3] = ["GET f", "GET {b}small", "GET c"];
/// How long to watch after a move: enough for the source to free the hash, and for a stall to end
/// in suspicion.
const COOLDOWN: Duration = Duration::from_secs(3);

pub fn measure_speed(rig: &Rig, options: &Options) -> Vec<Figure> {
    if !can_move_slots(rig) {
        return Vec::new();
    }
    rig.share_both_cores();
    let cluster = Cluster::form(vec![rig.server.start(&[]), rig.server.start(&[])]);
    let key = fill_slots(&mut cluster[0].client(), options.moved_keys);
    let took = move_slots(&cluster[0], &cluster[1], (0, SLOTS - 1), &key);
    cluster[1].check("DBSIZE", &format!(":{}", options.moved_keys));
    let keys = options.moved_keys;
    let name = format!("Moving {SLOTS} slots with {keys} values of {VALUE_BYTES} bytes: ms");
    vec![Figure::less_is_better(name, took.as_secs_f64() * 1e3)]
}

pub fn measure_stalls(rig: &Rig, options: &Options) -> Vec<Figure> {
    if !can_move_slots(rig) {
        return Vec::new();
    }
    rig.share_both_cores();
    [false, true].into_iter().flat_map(|it| move_a_hot_hash(rig, options.elements, it)).collect()
}

fn can_move_slots(rig: &Rig) -> bool {
    !matches!(rig.node.run("CLUSTER GETSLOTMIGRATIONS"), Reply::Error(_))
}

/// Gives each key a value of its own that cannot be compressed, and returns one of the keys.
fn fill_slots(client: &mut Client, count: usize) -> String {
    let names = (0u64..).map(|number| format!("key:{number:012}"));
    let keys: Vec<_> = names.filter(|key| slot_of(key) < SLOTS).take(count).collect();
    let mut random = fastrand::Rng::with_seed(1);
    let mut value = [0; VALUE_BYTES];
    for batch in keys.chunks(PIPELINE) {
        let set = |key: &String| {
            random.fill(&mut value);
            Client::encode(&[b"SET", key.as_bytes(), &value])
        };
        client.send_raw(batch.iter().flat_map(set).collect::<Vec<_>>());
        for _ in batch {
            client.expect("+OK");
        }
    }
    keys.into_iter().next().expect("at least one key is asked for")
}

/// Moves slots, and returns the time from the command until the target serves `key` and the source
/// redirects.
fn move_slots(source: &Node, target: &Node, (first, last): (u16, u16), key: &str) -> Duration {
    let command = format!("CLUSTER MIGRATESLOTS SLOTSRANGE {first} {last} NODE {}", target.id());
    let mut old = source.client();
    let mut new = target.client();
    let started = Instant::now();
    old.check(&command, "+OK");
    while new.call(&["EXISTS", key]) != Reply::Integer(1)
        || moved_port(&old.call(&["EXISTS", key])) != Some(target.port())
    {
        assert!(started.elapsed() < TIMEOUT, "{}", old.run("CLUSTER GETSLOTMIGRATIONS"));
        thread::sleep(Duration::from_millis(2));
    }
    started.elapsed()
}

fn move_a_hot_hash(rig: &Rig, fields: u64, has_replicas: bool) -> Vec<Figure> {
    // With only two primaries, no majority could fail one over.
    let start = || [(); 3].map(|()| rig.server.start(SETTINGS));
    let mut cluster = Cluster::form(start().into());
    if has_replicas {
        for (index, replica) in start().into_iter().enumerate() {
            replica.replicate(&cluster[index]);
            cluster.nodes.push(replica);
        }
    }
    cluster.settle();
    let (cluster, source, target) = (&cluster, &cluster[0], &cluster[1]);
    fill(&mut source.client(), "HSET {b}huge field:# value:#", 0..fields);
    if has_replicas {
        cluster[3].catch_up_with(source);
    }

    let stop = &StopFlag::default();
    let (took, all_stats, suspicious) = thread::scope(|threads| {
        let clients: Vec<_> = ["HINCRBY {b}huge count 1"]
            .into_iter()
            .chain(READS)
            .map(|command| threads.spawn(move || repeat(cluster, command, stop)))
            .collect();
        let watchers: Vec<_> =
            cluster.nodes.iter().map(|it| threads.spawn(|| ever_suspects(it, stop))).collect();
        let mover = threads.spawn(|| move_slots(source, target, (HOT_SLOT, HOT_SLOT), "{b}huge"));
        let took = mover.join();
        thread::sleep(COOLDOWN);
        stop.set();
        let all_stats: Vec<_> = clients.into_iter().map(|it| it.join().unwrap()).collect();
        let suspicious = watchers.into_iter().map(|it| it.join().unwrap()).filter(|&it| it);
        (took.expect("the slot moves"), all_stats, suspicious.count())
    });

    let kept = cluster.owner_of("{b}").run("HINCRBY {b}huge count 0").integer();
    let longest = all_stats.iter().map(|it| it.longest_wait).max().unwrap_or_default();
    let promoted = cluster.nodes[3..].iter().filter(|it| it.info("role") == "master").count();
    let pause = match source.run("SLOTMOVE STATUS") {
        Reply::Error(_) => None,
        moves => Some((
            "pause of the slot, ms",
            moves[0].get("pause_microseconds").integer() as f64 / 1e3,
        )),
    };
    let replicas = if has_replicas { "a replica each" } else { "no replicas" };
    [
        ("ms", took.as_secs_f64() * 1e3),
        ("longest wait of any request, ms", longest.as_secs_f64() * 1e3),
        ("errors", all_stats.iter().map(|it| it.errors).sum::<i64>() as f64),
        ("increments lost or doubled", all_stats[0].served.abs_diff(kept) as f64),
        ("nodes that suspected another", suspicious as f64),
        ("failovers", promoted as f64),
    ]
    .into_iter()
    .chain(pause)
    .map(|(what, value)| {
        Figure::less_is_better(format!("Moving a hash of {fields}, {replicas}: {what}"), value)
    })
    .collect()
}

#[derive(Default)]
struct ClientStats {
    served: i64,
    errors: i64,
    /// The longest time that a request took, with any redirections.
    longest_wait: Duration,
}

/// Runs `command` every 0.2 ms, and follows MOVED.
fn repeat(cluster: &Cluster, command: &str, stop: &StopFlag) -> ClientStats {
    let mut clients: Vec<_> = cluster.nodes.iter().map(Node::client).collect();
    let mut stats = ClientStats::default();
    let mut at = 0;
    while !stop.is_set() {
        let started = Instant::now();
        let mut reply = clients[at].run(command);
        while let Some(port) = moved_port(&reply)
            && started.elapsed() < TIMEOUT
        {
            at = cluster.nodes.iter().position(|node| node.port() == port).unwrap();
            reply = clients[at].run(command);
        }
        stats.longest_wait = stats.longest_wait.max(started.elapsed());
        match reply {
            Reply::Error(_) => stats.errors += 1,
            _ => stats.served += 1,
        }
        thread::sleep(Duration::from_micros(200));
    }
    stats
}

fn ever_suspects(node: &Node, stop: &StopFlag) -> bool {
    let mut client = node.client();
    while !stop.is_set() {
        if client.run("CLUSTER NODES").text().contains(",fail") {
            return true;
        }
        thread::sleep(Duration::from_millis(20));
    }
    false
}
