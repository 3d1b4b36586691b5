//! How long writes stop when a primary is killed, or told to stop.

use std::thread;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::Options;
use crate::report::Figure;
use crate::rig::Rig;
use crate::support::{Client, Cluster, TIMEOUT, wait_until};

const SETTINGS: &[&str] = &["--cluster-node-timeout", "2000", "--repl-diskless-sync-delay", "0"];
/// One key on each of the three primaries.
const KEYS: [&str; 3] = ["b", "c", "a"];

pub fn measure(rig: &Rig, _: &Options) -> Vec<Figure> {
    let measure = |(name, signal)| {
        let (pause, lost) = stop_a_primary(rig, signal);
        [
            Figure::less_is_better(
                format!("{name}: ms until writes resume"),
                pause.as_secs_f64() * 1e3,
            ),
            Figure::less_is_better(format!("{name}: acknowledged writes lost"), lost as f64),
        ]
    };
    [("kill -9", Signal::KILL), ("SIGTERM", Signal::TERM)].into_iter().flat_map(measure).collect()
}

/// Returns the time from the signal until all three shards take writes, and the number of
/// increments that were lost.
fn stop_a_primary(rig: &Rig, signal: Signal) -> (Duration, i64) {
    let start = || [(); 3].map(|()| rig.server.start(SETTINGS));
    let mut cluster = Cluster::form(start().into());
    let replicas = start();
    for (replica, primary) in replicas.iter().zip(&cluster.nodes) {
        replica.replicate(primary);
    }
    cluster.nodes.extend(replicas);
    cluster.settle();
    let lists_replicas = |node: &_| {
        Client::connect(node).unwrap().run("CLUSTER NODES").text().matches("slave").count() == 3
    };
    wait_until("all know the replicas", || {
        cluster.nodes.iter().all(|it| lists_replicas(&it.address()))
    });

    let mut client = cluster[0].client();
    let counter = thread::spawn(move || {
        let increment =
            || client.try_run("INCR {b}n").ok().filter(|it| it.to_string().starts_with(':'));
        std::iter::from_fn(increment).count() as i64
    });
    // The signal falls at any point between two heartbeats.
    thread::sleep(Duration::from_millis(fastrand::u64(1000..2000)));
    let mut writers = [3, 1, 2].map(|index| cluster[index].client());
    let signalled = Instant::now();
    cluster.nodes[0].process.signal(signal);
    let writes =
        |(writer, key): (&mut Client, _)| writer.call(&["SET", key, "v"]).to_string() == "+OK";
    while !writers.iter_mut().zip(KEYS).all(writes) {
        assert!(signalled.elapsed() < TIMEOUT, "no replica took over");
        thread::sleep(Duration::from_millis(2));
    }
    let pause = signalled.elapsed();
    let kept = writers[0].run("INCRBY {b}n 0").integer();
    (pause, (counter.join().unwrap() - kept).max(0))
}
