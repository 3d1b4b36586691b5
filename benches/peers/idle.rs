//! What a node takes while nobody uses it.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::Options;
use crate::data::fill_strings;
use crate::report::Figure;
use crate::rig::{Rig, cpu_time, resident_bytes};
use crate::support::{Cluster, Node};

const CLUSTER_SIZE: usize = 50;
/// How long to measure. It is more than half the node timeout, within which each node pings every
/// other.
const WATCH_TIME: Duration = Duration::from_secs(15);
const SETTLING_TIME: Duration = Duration::from_secs(3);

pub fn measure(rig: &Rig, options: &Options) -> Vec<Figure> {
    let full = rig.another();
    fill_strings(&full.node, 0..options.keys);
    let alone = percent_of_core([&rig.node, &full.node]);
    let megabytes = resident_bytes(&rig.node) / 1e6;

    rig.share_both_cores();
    let cluster = Cluster::form((0..CLUSTER_SIZE).map(|_| rig.server.start(&[])).collect());
    let busiest = percent_of_core(&cluster.nodes).into_iter().fold(0.0, f64::max);
    let largest = cluster.nodes.iter().map(resident_bytes).fold(0.0, f64::max);
    vec![
        Figure::less_is_better("An empty node: percent of a core", alone[0]),
        Figure::less_is_better("An idle node with keys: percent of a core", alone[1]),
        Figure::less_is_better("The busiest of 50 idle nodes: percent of a core", busiest),
        Figure::less_is_better("An empty node: resident MB", megabytes),
        Figure::less_is_better("The largest of 50 empty nodes: resident MB", largest / 1e6),
    ]
}

fn percent_of_core<'a>(nodes: impl IntoIterator<Item = &'a Node>) -> Vec<f64> {
    sleep(SETTLING_TIME);
    let started = Instant::now();
    let before: Vec<_> = nodes.into_iter().map(|node| (node, cpu_time(node))).collect();
    sleep(WATCH_TIME);
    let share = |(node, before): (_, Duration)| {
        (cpu_time(node) - before).div_duration_f64(started.elapsed())
    };
    before.into_iter().map(|it| 100.0 * share(it)).collect()
}
