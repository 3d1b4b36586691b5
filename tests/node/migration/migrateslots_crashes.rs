//! Either side of a whole-slot move is killed in each phase, which DEBUG HOLD-MOVES makes last.

use crate::support::moves::{SLOT, begin, ending, fill, state};
use crate::support::{Cluster, Node, Server, wait_for, wait_until};

const KEYS: usize = 2000;
const SOURCE: usize = 0;
const TARGET: usize = 1;

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Phase {
    Sending,
    Announcing,
    Flushing,
    Taking,
    Taken,
    Given,
}

use Phase::*;

const PHASES: [Phase; 6] = [Sending, Announcing, Flushing, Taking, Taken, Given];

/// Begins a move, and returns once it is stuck in the phase.
fn stop_in(phase: Phase, source: &Node, target: &Node) {
    let (held, shown) = match phase {
        Sending => (source, "snapshotting"),
        Announcing => (source, "waiting-to-pause"),
        Flushing => (target, "failover-requested securing the data"),
        Taking => (target, "failover-requested securing the decision"),
        Taken => (target, "success"),
        Given => (source, "failover-granted"),
    };
    match phase {
        Sending => source.check("CONFIG SET slot-migration-max-bandwidth 5kb", "+OK"),
        _ => held.check(&format!("DEBUG HOLD-MOVES {phase:?}"), "+OK"),
    }
    begin(source, target);
    wait_until("the phase is reached", || {
        state(held) == shown && target.run("SLOTMOVE STATUS")[0].get("moved_bytes").integer() > 2000
    });
    held.check("CLUSTER SAVECONFIG", "+OK");
}

fn release(node: &Node) {
    node.check("DEBUG HOLD-MOVES", "+OK");
    node.check("CONFIG SET slot-migration-max-bandwidth 0", "+OK");
}

/// Counts in the slot, on whichever nodes let it.
#[derive(Default)]
struct Counter(i64);

impl Counter {
    /// Waits for a writer. No other node may take a write meanwhile, and none may have been lost.
    #[track_caller]
    fn find_writer(&mut self, cluster: &Cluster) -> usize {
        wait_for("the slot has a writer", || {
            let running = cluster.nodes.iter().enumerate().filter(|(_, it)| it.is_listening());
            let replies = running.map(|(index, node)| (index, node.run("INCR {b}n").to_string()));
            let served: Vec<_> = replies.filter(|(_, reply)| reply.starts_with(':')).collect();
            let (writer, reply) = served.first()?;
            self.0 += 1;
            assert_eq!((served.len(), reply), (1, &format!(":{}", self.0)), "{served:?}");
            Some(*writer)
        })
    }
}

/// Checks that every move has ended, that only the writer's shard has keys, and that it has all.
#[track_caller]
fn check_ending(cluster: &Cluster, counter: &mut Counter) -> usize {
    cluster.settle();
    for node in &cluster.nodes {
        if !node.run_once_loaded("CLUSTER GETSLOTMIGRATIONS").items().is_empty() {
            ending(node);
        }
    }
    cluster.settle();
    let writer = counter.find_writer(cluster);
    for (index, node) in cluster.nodes.iter().enumerate() {
        let is_served = index % 3 == writer % 3;
        if is_served && index != writer {
            node.catch_up_with(&cluster[writer]);
        }
        match is_served {
            true => {
                node.check(&format!("CLUSTER COUNTKEYSINSLOT {SLOT}"), &format!(":{}", KEYS + 1))
            }
            false => wait_until("nothing is left", || node.info("used_memory_dataset") == "0"),
        }
    }
    writer
}

fn restart_in_each_phase(victim: usize) {
    let mut cluster = Cluster::start_with(2, &["--appendonly", "yes", "--appendfsync", "always"]);
    let (mut counter, mut source) = (Counter::default(), 0);
    fill(&cluster[0], KEYS);
    for phase in PHASES {
        let sides = [source, 1 - source];
        counter.find_writer(&cluster);
        stop_in(phase, &cluster[sides[SOURCE]], &cluster[sides[TARGET]]);
        cluster.nodes[sides[victim]].revive(&[]);
        cluster.nodes.iter().for_each(release);
        counter.find_writer(&cluster);
        source = check_ending(&cluster, &mut counter);
        check_outcome(phase, victim, source == sides[TARGET]);
    }
}

/// A target that has everything goes on without the source.
#[track_caller]
fn check_outcome(phase: Phase, victim: usize, is_done: bool) {
    let first_done = if victim == SOURCE { Flushing } else { Taking };
    assert_eq!(is_done, phase >= first_done, "{phase:?}");
}

#[test]
fn a_source_without_replicas_restarts_in_each_phase() {
    restart_in_each_phase(SOURCE);
}

#[test]
fn a_target_without_replicas_restarts_in_each_phase() {
    restart_in_each_phase(TARGET);
}

/// Node `n + 3` shares a shard with node `n`.
fn fail_over_in_each_phase(victim: usize) {
    let mut cluster = Cluster::replicated([&Server::evenkeel(); 6]);
    let mut counter = Counter::default();
    cluster[0].check("DEL b", ":1");
    fill(&cluster[0], KEYS);
    let (mut sides, mate) = ([0, 1], |node: usize| (node + 3) % 6);
    counter.find_writer(&cluster);
    for phase in PHASES {
        sides.iter().for_each(|&node| cluster[mate(node)].catch_up_with(&cluster[node]));
        stop_in(phase, &cluster[sides[SOURCE]], &cluster[sides[TARGET]]);
        let (dead, heir) = (sides[victim], mate(sides[victim]));
        cluster[heir].catch_up_with(&cluster[dead]);
        cluster.nodes[dead].kill();
        release(&cluster[sides[1 - victim]]);
        cluster.wait_until_all_see(heir, None);
        sides[victim] = heir;
        counter.find_writer(&cluster);

        cluster.nodes[dead].restart();
        cluster.wait_until_all_see(dead, Some(heir));
        let writer = check_ending(&cluster, &mut counter);
        check_outcome(phase, victim, writer == sides[TARGET]);
        sides.sort_by_key(|&node| node != writer);
    }
}

#[test]
fn a_source_is_replaced_in_each_phase() {
    fail_over_in_each_phase(SOURCE);
}

#[test]
fn a_target_is_replaced_in_each_phase() {
    fail_over_in_each_phase(TARGET);
}
