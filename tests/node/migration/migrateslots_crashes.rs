//! Either side of a whole-slot move is killed in each phase, which DEBUG HOLD-MOVES makes last.

use crate::support::moves::{SLOT, begin, fill, state, wait_for_end};
use crate::support::{Cluster, Node, ServerBinary, wait_for, wait_until};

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

/// A counter in the slot, which is incremented on whichever nodes allow it.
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
fn check_settled(cluster: &Cluster, counter: &mut Counter) -> usize {
    cluster.settle();
    for node in &cluster.nodes {
        if !node.run_once_loaded("CLUSTER GETSLOTMIGRATIONS").items().is_empty() {
            wait_for_end(node);
        }
    }
    cluster.settle();
    let writer = counter.find_writer(cluster);
    for (index, node) in cluster.nodes.iter().enumerate() {
        let is_served = index % 3 == writer % 3;
        if is_served && index != writer {
            node.catch_up_with(&cluster[writer]);
        }
        if is_served {
            node.check(&format!("CLUSTER COUNTKEYSINSLOT {SLOT}"), &format!(":{}", KEYS + 1));
        } else {
            wait_until("nothing is left", || node.info("used_memory_dataset") == "0");
        }
    }
    writer
}

fn restart_in_each_phase(victim: usize) {
    let mut cluster = Cluster::start_with(2, &["--appendonly", "yes", "--appendfsync", "always"]);
    let mut counter = Counter::default();
    let mut source = 0;
    fill(&cluster[0], KEYS);
    for phase in PHASES {
        let sides = [source, 1 - source];
        counter.find_writer(&cluster);
        stop_in(phase, &cluster[sides[SOURCE]], &cluster[sides[TARGET]]);
        cluster.nodes[sides[victim]].restart_until_ok(&[]);
        for node in &cluster.nodes {
            release(node);
        }
        counter.find_writer(&cluster);
        source = check_settled(&cluster, &mut counter);
        check_outcome(phase, victim, source == sides[TARGET]);
    }
}

/// Checks whether the move was done or undone. A target that has everything goes on without the
/// source.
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

/// Kills one side in each phase, and lets its replica take over. Node `n + 3` shares a shard with
/// node `n`.
fn fail_over_in_each_phase(victim: usize) {
    let mut cluster = Cluster::replicated([&ServerBinary::evenkeel(); 6]);
    let mut counter = Counter::default();
    cluster[0].check("DEL b", ":1");
    fill(&cluster[0], KEYS);
    let mut sides = [0, 1];
    let partner = |node: usize| (node + 3) % 6;
    counter.find_writer(&cluster);
    for phase in PHASES {
        for node in sides {
            cluster[partner(node)].catch_up_with(&cluster[node]);
        }
        stop_in(phase, &cluster[sides[SOURCE]], &cluster[sides[TARGET]]);
        let dead = sides[victim];
        let successor = partner(sides[victim]);
        cluster[successor].catch_up_with(&cluster[dead]);
        cluster.nodes[dead].kill();
        release(&cluster[sides[1 - victim]]);
        cluster.wait_until_all_see(successor, None);
        sides[victim] = successor;
        counter.find_writer(&cluster);

        cluster.nodes[dead].restart();
        cluster.wait_until_all_see(dead, Some(successor));
        let writer = check_settled(&cluster, &mut counter);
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
