//! What a drill does, and how a seed chooses it. The nodes' timing is not seeded.

use std::time::Duration;

use fastrand::Rng;

use crate::network::HostId;

/// The hash tags that clients use.
pub const TAGS: [&str; 6] = ["a", "b", "c", "d", "e", "f"];
pub const SHARDS: usize = 3;

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub replicas: usize,
    pub persistence: Persistence,
    /// Whether the replication backlog is so small that replicas often need a full sync.
    pub has_small_backlog: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Persistence {
    Snapshots,
    EverySecond,
    Always,
}

/// An operation, and the faults that happen meanwhile. Afterwards the cluster must heal.
#[derive(Clone, Debug)]
pub struct Round {
    pub operation: Operation,
    /// The *source* is the shard that has this tag.
    pub tag: &'static str,
    /// The *target* is the first or the second of the other shards.
    pub target: usize,
    /// The latency between nodes. It widens the moments in which a fault does most harm.
    pub latency: Duration,
    pub faults: Vec<Fault>,
}

/// What the operator does in a round.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    Nothing,
    MoveWhole,
    MoveByKeys,
    Rebalance,
    Save,
    Failover,
}

/// Something that happens to a node, `after` the start of the round.
#[derive(Clone, Copy, Debug)]
pub struct Fault {
    pub after: Duration,
    pub lasts: Duration,
    pub victim: Role,
    pub kind: FaultKind,
}

/// A node, named by what it is at the start of the round.
#[derive(Clone, Copy, Debug)]
pub enum Role {
    Source,
    SourceReplica,
    Target,
    TargetReplica,
    Bystander,
    Host(HostId),
}

#[derive(Clone, Copy, Debug)]
pub enum FaultKind {
    /// SIGTERM, and a start once it has ended.
    Restart,
    /// CLUSTER FAILOVER in the victim's shard.
    Failover,
    Kill,
    Pause,
    /// The victim is cut off from all other nodes. Clients still reach every node.
    Isolate,
    /// What the victim sends to other nodes is lost.
    DropOutgoing,
    /// What other nodes send to the victim is lost.
    DropIncoming,
    /// The victim and this one reach only each other.
    IsolateWith(Role),
    /// The victim and this one do not reach each other.
    CutFrom(Role),
    Delay(Duration),
    FillDisk,
}

pub struct Plan {
    pub setup: Setup,
    /// The rounds in which only what an operator would do happens.
    pub planned: Vec<Round>,
    pub faulty: Vec<Round>,
}

impl Setup {
    pub fn nodes(&self) -> usize {
        SHARDS * (1 + self.replicas)
    }
}

impl Round {
    pub fn new(operation: Operation, faults: Vec<Fault>) -> Round {
        Round { operation, tag: TAGS[0], target: 0, latency: Duration::ZERO, faults }
    }
}

impl Fault {
    pub fn new(after_ms: u64, lasts_ms: u64, victim: Role, kind: FaultKind) -> Fault {
        let [after, lasts] = [after_ms, lasts_ms].map(Duration::from_millis);
        Fault { after, lasts, victim, kind }
    }
}

impl Plan {
    pub fn new(seed: u64) -> Plan {
        let random = &mut Rng::with_seed(seed);
        let setup = Setup {
            replicas: pick(random, &[1, 1, 1, 2]),
            persistence: pick(
                random,
                &[Persistence::Snapshots, Persistence::EverySecond, Persistence::Always],
            ),
            has_small_backlog: random.bool(),
        };
        let mut planned: Vec<_> = (0..3).map(|_| planned_round(random)).collect();
        if random.u8(..4) == 0 {
            let restart = |host| Fault::new(0, 0, Role::Host(host), FaultKind::Restart);
            let rounds =
                (0..setup.nodes()).map(|it| Round::new(Operation::Nothing, vec![restart(it)]));
            planned.extend(rounds);
        }
        Plan { setup, planned, faulty: (0..3).map(|_| faulty_round(random, setup)).collect() }
    }
}

fn planned_round(random: &mut Rng) -> Round {
    let kind = pick(random, &[FaultKind::Restart, FaultKind::Failover]);
    let fault = Fault::new(random.u64(..900), 0, role(random), kind);
    let faults = if random.u8(..4) > 0 { vec![fault] } else { Vec::new() };
    round(random, faults)
}

fn faulty_round(random: &mut Rng, setup: Setup) -> Round {
    // Without the append-only file, two faults in a shard may lose all since the last snapshot.
    let count = if setup.persistence == Persistence::Snapshots { 1 } else { random.usize(1..=2) };
    let faults = (0..count).map(|_| random_fault(random)).collect();
    round(random, faults)
}

fn round(random: &mut Rng, faults: Vec<Fault>) -> Round {
    use Operation::*;
    Round {
        operation: pick(
            random,
            &[MoveWhole, MoveWhole, MoveByKeys, MoveByKeys, Rebalance, Save, Failover],
        ),
        tag: pick(random, &TAGS),
        target: random.usize(..SHARDS - 1),
        latency: Duration::from_millis(pick(random, &[0, 2, 10, 30])),
        faults,
    }
}

fn random_fault(random: &mut Rng) -> Fault {
    use FaultKind::*;
    let other = role(random);
    let delay = Duration::from_millis(random.u64(50..600));
    let kind = match random.u8(..3) {
        0 => Kill,
        1 => pick(random, &[Pause, Pause, FillDisk, FillDisk, Delay(delay)]),
        _ => {
            pick(random, &[Isolate, DropOutgoing, DropIncoming, IsolateWith(other), CutFrom(other)])
        }
    };
    // Too short to be noticed, about as long as a failover takes, or longer.
    let lasts = pick(random, &[0, 1800, 3500]) + random.u64(..1200);
    Fault::new(random.u64(50..1100), lasts, role(random), kind)
}

fn role(random: &mut Rng) -> Role {
    use Role::*;
    pick(random, &[Source, Source, Source, Target, Target, SourceReplica, TargetReplica, Bystander])
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}
