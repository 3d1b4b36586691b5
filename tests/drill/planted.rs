//! Faults planted in a real cluster, each of which the drill must find.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::clients::{Caller, Workload};
use crate::drill::{Drill, Phase};
use crate::network::Trouble;
use crate::operator::{Cast, send};
use crate::script::{Chore, Disk, Role, Round, Setup};
use crate::support::wait_until;
use crate::verdict::Breach;

const SETUP: Setup = Setup { replicas: 1, disk: Disk::EverySecond, has_small_backlog: false };

#[track_caller]
fn expect(
    drill: &mut Drill,
    phase: Phase,
    breach: Breach,
    plant: impl FnOnce(&mut Drill, &Workload),
) {
    let verdict = drill.run(phase, plant);
    assert!(verdict.has(breach), "{phase:?}: no {breach:?} in {verdict}");
}

fn cast() -> Cast {
    Cast::choose(&Round::new(Chore::Nothing, Vec::new()))
}

#[test]
#[ignore = "needs network namespaces"]
fn changes_behind_the_clients_backs_are_found() {
    let mut drill = Drill::start("changes", SETUP);
    let plants = [
        (Breach::Lost, "LPOP {a}list#"),
        (Breach::Duplicated, "LINSERT {a}list# AFTER $ $"),
        (Breach::Reordered, "LMOVE {a}list# {a}list# LEFT RIGHT"),
        (Breach::Invented, "RPUSH {a}list# 999999999"),
        (Breach::Invented, "INCRBY {a}counter# 50"),
        (Breach::Lost, "DEL {a}counter#"),
        (Breach::Lost, "HDEL {a}hash #"),
    ];
    let phases = [Phase::Planned, Phase::Faulty].into_iter();
    let cases = phases.flat_map(|phase| plants.map(|plant| (phase, plant)));
    for ((phase, (breach, plant)), number) in cases.zip(1..) {
        expect(&mut drill, phase, breach, |_, _| {
            let mut caller = Caller::new(SETUP.nodes());
            let list = format!("{{a}}list{number}");
            wait_until("there are two", || caller.run(&format!("LLEN {list}")).integer() > 1);
            let first = caller.run(&format!("LINDEX {list} 0")).text();
            caller.run(&plant.replace('#', &number.to_string()).replace('$', &first));
        });
    }
}

#[test]
#[ignore = "needs network namespaces"]
fn stale_reads_and_a_takeover_outside_any_window_are_found() {
    let mut drill = Drill::start("stale", SETUP);
    let cut_off_replica = |drill: &mut Drill, workload: &Workload| {
        let [primary, replica] = [Role::Source, Role::SourceReplica].map(|it| cast().host(it));
        drill.network.trouble(0, vec![(primary, replica)], Trouble::Cut);
        let history = &workload.keys[0].history;
        let before = history.lock().writes.len();
        wait_until("the replica lacks writes", || history.lock().writes.len() > before + 5);
        replica
    };
    expect(&mut drill, Phase::Planned, Breach::Stale, |drill, workload| {
        let replica = cut_off_replica(drill, workload);
        workload.is_careless.store(true, Relaxed);
        let history = &workload.keys[0].history;
        wait_until("it is read", || {
            history.lock().reads.iter().any(|read| read.node == replica && !read.is_of_copy)
        });
        drill.network.mend(0);
    });
    expect(&mut drill, Phase::Faulty, Breach::Lost, |drill, workload| {
        send(cut_off_replica(drill, workload), "CLUSTER FAILOVER TAKEOVER").unwrap();
        drill.network.mend(0);
    });
}

#[test]
#[ignore = "needs network namespaces"]
fn a_replica_that_differs_a_node_that_ends_and_a_stuck_move_are_found() {
    let mut drill = Drill::start("unhealed", SETUP);
    expect(&mut drill, Phase::Planned, Breach::Failed, |_, _| {
        _ = send(cast().host(Role::SourceReplica), "SHUTDOWN NOW");
    });
    drill.patience = Duration::from_secs(5);
    expect(&mut drill, Phase::Planned, Breach::Diverged, |_, _| {
        let replica = cast().host(Role::SourceReplica);
        let evicting = "replica-ignore-maxmemory no maxmemory-policy allkeys-random maxmemory 1";
        send(replica, &format!("CONFIG SET {evicting}")).unwrap();
        wait_until("it evicts", || send(replica, "INFO").unwrap().field("evicted_keys") != "0");
        send(replica, "CONFIG SET maxmemory 0").unwrap();
    });
    expect(&mut drill, Phase::Planned, Breach::Stuck, |drill, _| {
        let [source, target] = [Role::Source, Role::Target].map(|role| cast().host(role));
        let target = send(target, "CLUSTER MYID").unwrap().text();
        send(source, "DEBUG HOLD-MOVES announcing").unwrap();
        send(source, &format!("CLUSTER MIGRATESLOTS SLOTSRANGE 15495 15495 NODE {target}"))
            .unwrap();
        drill.heal();
    });
}
