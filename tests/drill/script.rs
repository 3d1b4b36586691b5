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
    pub disk: Disk,
    /// So that replicas often need a full sync.
    pub has_small_backlog: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Disk {
    Snapshots,
    EverySecond,
    Always,
}

/// A chore, and what strikes meanwhile. Afterwards the cluster must heal.
#[derive(Clone, Debug)]
pub struct Round {
    pub chore: Chore,
    /// The *source* is the shard that has this tag.
    pub tag: &'static str,
    /// The *target* is the first or the second of the other shards.
    pub target: usize,
    /// Between nodes. It widens the moments in which a strike does most harm.
    pub latency: Duration,
    pub strikes: Vec<Strike>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Chore {
    Nothing,
    MoveWhole,
    MoveByKeys,
    Rebalance,
    Save,
    Failover,
}

#[derive(Clone, Copy, Debug)]
pub struct Strike {
    pub after: Duration,
    pub lasts: Duration,
    pub victim: Role,
    pub blow: Blow,
}

/// As at the start of the round.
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
pub enum Blow {
    /// SIGTERM, and a start once it has ended.
    Restart,
    /// CLUSTER FAILOVER in the victim's shard.
    Failover,
    Kill,
    Pause,
    /// From all other nodes. Clients still reach every node.
    Isolate,
    /// The same, but only what it sends is lost.
    Mute,
    /// The same, but only what is sent to it is lost.
    Deafen,
    /// The victim and this one reach only each other.
    IsolateWith(Role),
    /// The victim and this one do not reach each other.
    PartFrom(Role),
    Delay(Duration),
    FillDisk,
}

pub struct Script {
    pub setup: Setup,
    /// Only what an operator would do.
    pub planned: Vec<Round>,
    pub faulty: Vec<Round>,
}

impl Setup {
    pub fn nodes(&self) -> usize {
        SHARDS * (1 + self.replicas)
    }
}

impl Round {
    pub fn new(chore: Chore, strikes: Vec<Strike>) -> Round {
        Round { chore, tag: TAGS[0], target: 0, latency: Duration::ZERO, strikes }
    }
}

impl Strike {
    pub fn new(after_ms: u64, lasts_ms: u64, victim: Role, blow: Blow) -> Strike {
        let [after, lasts] = [after_ms, lasts_ms].map(Duration::from_millis);
        Strike { after, lasts, victim, blow }
    }
}

impl Script {
    pub fn new(seed: u64) -> Script {
        let random = &mut Rng::with_seed(seed);
        let setup = Setup {
            replicas: pick(random, &[1, 1, 1, 2]),
            disk: pick(random, &[Disk::Snapshots, Disk::EverySecond, Disk::Always]),
            has_small_backlog: random.bool(),
        };
        let mut planned: Vec<_> = (0..3).map(|_| planned_round(random)).collect();
        if random.u8(..4) == 0 {
            let restart = |host| Strike::new(0, 0, Role::Host(host), Blow::Restart);
            let rounds = (0..setup.nodes()).map(|it| Round::new(Chore::Nothing, vec![restart(it)]));
            planned.extend(rounds);
        }
        Script { setup, planned, faulty: (0..3).map(|_| faulty_round(random, setup)).collect() }
    }
}

fn planned_round(random: &mut Rng) -> Round {
    let blow = pick(random, &[Blow::Restart, Blow::Failover]);
    let strike = Strike::new(random.u64(..900), 0, role(random), blow);
    let strikes = (random.u8(..4) > 0).then_some(strike);
    round(random, strikes.into_iter().collect())
}

fn faulty_round(random: &mut Rng, setup: Setup) -> Round {
    // Without the append-only file, two faults in a shard may lose all since the last snapshot.
    let count = if setup.disk == Disk::Snapshots { 1 } else { random.usize(1..=2) };
    let strikes = (0..count).map(|_| fault(random)).collect();
    round(random, strikes)
}

fn round(random: &mut Rng, strikes: Vec<Strike>) -> Round {
    use Chore::*;
    Round {
        chore: pick(
            random,
            &[MoveWhole, MoveWhole, MoveByKeys, MoveByKeys, Rebalance, Save, Failover],
        ),
        tag: pick(random, &TAGS),
        target: random.usize(..SHARDS - 1),
        latency: Duration::from_millis(pick(random, &[0, 2, 10, 30])),
        strikes,
    }
}

fn fault(random: &mut Rng) -> Strike {
    use Blow::*;
    let (other, delay) = (role(random), Duration::from_millis(random.u64(50..600)));
    let blow = match random.u8(..3) {
        0 => Kill,
        1 => pick(random, &[Pause, Pause, FillDisk, FillDisk, Delay(delay)]),
        _ => pick(random, &[Isolate, Mute, Deafen, IsolateWith(other), PartFrom(other)]),
    };
    // Too short to be noticed, about as long as a failover takes, or longer.
    let lasts = pick(random, &[0, 1800, 3500]) + random.u64(..1200);
    Strike::new(random.u64(50..1100), lasts, role(random), blow)
}

fn role(random: &mut Rng) -> Role {
    use Role::*;
    pick(random, &[Source, Source, Source, Target, Target, SourceReplica, TargetReplica, Bystander])
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}
