//! Faults planted in a real cluster, each of which the drill must find.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::clients::{ClusterClient, Workload};
use crate::drill::{Drill, Phase};
use crate::network::Impairment;
use crate::operator::{Roles, send};
use crate::plan::{Operation, Persistence, Role, Round, Setup};
use crate::support::wait_until;
use crate::verdict::Violation;

const SETUP: Setup =
    Setup { replicas: 1, persistence: Persistence::EverySecond, has_small_backlog: false };

/// Runs a phase in which `plant` does harm, and checks that the drill finds the violation.
#[track_caller]
fn expect(
    drill: &mut Drill,
    phase: Phase,
    violation: Violation,
    plant: impl FnOnce(&mut Drill, &Workload),
) {
    let verdict = drill.run(phase, plant);
    assert!(verdict.has(violation), "{phase:?}: no {violation:?} in {verdict}");
}

fn roles() -> Roles {
    Roles::choose(&Round::new(Operation::Nothing, Vec::new()))
}

#[test]
#[ignore = "needs network namespaces"]
fn changes_behind_the_clients_backs_are_found() {
    let mut drill = Drill::start("changes", SETUP);
    let plants = [
        (Violation::Lost, "LPOP {a}list#"),
        (Violation::Duplicated, "LINSERT {a}list# AFTER $ $"),
        (Violation::Reordered, "LMOVE {a}list# {a}list# LEFT RIGHT"),
        (Violation::Invented, "RPUSH {a}list# 999999999"),
        (Violation::Invented, "INCRBY {a}counter# 50"),
        (Violation::Lost, "DEL {a}counter#"),
        (Violation::Lost, "HDEL {a}hash #"),
    ];
    let phases = [Phase::Planned, Phase::Faulty].into_iter();
    let cases = phases.flat_map(|phase| plants.map(|plant| (phase, plant)));
    for ((phase, (violation, plant)), number) in cases.zip(1..) {
        expect(&mut drill, phase, violation, |_, _| {
            let mut client = ClusterClient::new(SETUP.nodes());
            let list = format!("{{a}}list{number}");
            wait_until("there are two", || client.run(&format!("LLEN {list}")).integer() > 1);
            let first = client.run(&format!("LINDEX {list} 0")).text();
            client.run(&plant.replace('#', &number.to_string()).replace('$', &first));
        });
    }
}

#[test]
#[ignore = "needs network namespaces"]
fn stale_reads_and_a_takeover_outside_any_window_are_found() {
    let mut drill = Drill::start("stale", SETUP);
    let cut_off_replica = |drill: &mut Drill, workload: &Workload| {
        let [primary, replica] = [Role::Source, Role::SourceReplica].map(|it| roles().host(it));
        drill.network.impair(0, vec![(primary, replica)], Impairment::Cut);
        let history = &workload.keys[0].history;
        let before = history.lock().writes.len();
        wait_until("the replica lacks writes", || history.lock().writes.len() > before + 5);
        replica
    };
    expect(&mut drill, Phase::Planned, Violation::Stale, |drill, workload| {
        let replica = cut_off_replica(drill, workload);
        workload.reads_from_replicas.store(true, Relaxed);
        let history = &workload.keys[0].history;
        wait_until("it is read", || {
            history.lock().reads.iter().any(|read| read.node == replica && !read.is_copy)
        });
        drill.network.restore(0);
    });
    expect(&mut drill, Phase::Faulty, Violation::Lost, |drill, workload| {
        send(cut_off_replica(drill, workload), "CLUSTER FAILOVER TAKEOVER").unwrap();
        drill.network.restore(0);
    });
}

#[test]
#[ignore = "needs network namespaces"]
fn a_replica_that_differs_a_node_that_ends_and_a_stuck_move_are_found() {
    let mut drill = Drill::start("unhealed", SETUP);
    expect(&mut drill, Phase::Planned, Violation::Failed, |_, _| {
        _ = send(roles().host(Role::SourceReplica), "SHUTDOWN NOW");
    });
    drill.heal_timeout = Duration::from_secs(5);
    expect(&mut drill, Phase::Planned, Violation::Diverged, |_, _| {
        let replica = roles().host(Role::SourceReplica);
        let evicting = "replica-ignore-maxmemory no maxmemory-policy allkeys-random maxmemory 1";
        send(replica, &format!("CONFIG SET {evicting}")).unwrap();
        wait_until("it evicts", || send(replica, "INFO").unwrap().field("evicted_keys") != "0");
        send(replica, "CONFIG SET maxmemory 0").unwrap();
    });
    expect(&mut drill, Phase::Planned, Violation::Stuck, |drill, _| {
        let [source, target] = [Role::Source, Role::Target].map(|role| roles().host(role));
        let target = send(target, "CLUSTER MYID").unwrap().text();
        send(source, "DEBUG HOLD-MOVES announcing").unwrap();
        send(source, &format!("CLUSTER MIGRATESLOTS SLOTSRANGE 15495 15495 NODE {target}"))
            .unwrap();
        drill.heal();
    });
}
