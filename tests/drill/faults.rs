//! Plays one round, and works out which writes `docs/guarantees.md` lets it lose.

use std::thread;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::checker::{SLACK, Window};
use crate::drill::{Drill, NODE_TIMEOUT};
use crate::history::Span;
use crate::network::{HostId, Impairment, Link};
use crate::operator::{Roles, send};
use crate::plan::{Fault, FaultKind, Round};

/// The cause under which the round's own latency impairs the links.
const LATENCY: usize = usize::MAX;

impl Drill {
    /// Runs a round's operation under its faults, and heals the cluster.
    pub fn play(&mut self, round: &Round) {
        if !self.verdict.is_clean() {
            return;
        }
        let roles = &Roles::choose(round);
        self.note(format!("{round:?} {roles:?}"));
        self.network.impair(LATENCY, self.links(|_| true), Impairment::Delay(round.latency));
        let faults = round.faults.iter().enumerate();
        let mut events: Vec<_> = faults
            .flat_map(|(index, it)| [(it.after, false, index), (it.after + it.lasts, true, index)])
            .collect();
        events.sort();
        let mut spans =
            vec![Span { began: Duration::ZERO, ended: Duration::ZERO }; events.len() / 2];
        thread::scope(|scope| {
            let started = Instant::now();
            let operation = scope.spawn(|| roles.run_operation(round.operation));
            for (at, is_end, index) in events {
                thread::sleep(at.saturating_sub(started.elapsed()));
                let Fault { victim, kind, .. } = round.faults[index];
                let victim = roles.host(victim);
                if is_end {
                    self.end_fault(index, victim, kind);
                    spans[index].ended = self.origin.elapsed();
                } else {
                    spans[index].began = self.origin.elapsed();
                    self.inject(index, victim, kind, roles);
                }
                self.note(format!(
                    "{kind:?} of {victim} {}",
                    if is_end { "ends" } else { "begins" }
                ));
            }
            // A move may be waiting for a node that has ended for want of room.
            while !operation.is_finished() {
                for node in 0..self.hosts.len() {
                    self.ensure_running(node);
                }
                thread::sleep(Duration::from_millis(20));
            }
            self.note(format!("{:?}: {}", round.operation, operation.join().unwrap()));
        });
        self.network.restore(LATENCY);
        self.windows.extend(windows(&round.faults, &spans, roles));
        self.heal();
    }

    fn inject(&mut self, cause: usize, victim: HostId, kind: FaultKind, roles: &Roles) {
        let cut = |is_cut: &dyn Fn(Link) -> bool| {
            self.network.impair(cause, self.links(is_cut), Impairment::Cut)
        };
        let touches = |(from, to): Link, host| from == host || to == host;
        match kind {
            FaultKind::Restart => self.hosts[victim].signal(Signal::TERM),
            FaultKind::Failover => _ = send(roles.shard_of(victim)[1], "CLUSTER FAILOVER"),
            FaultKind::Kill => self.hosts[victim].kill(),
            FaultKind::Pause => self.hosts[victim].signal(Signal::STOP),
            FaultKind::FillDisk => self.hosts[victim].fill_disk(),
            FaultKind::Isolate => cut(&|link| touches(link, victim)),
            FaultKind::DropOutgoing => cut(&|(from, _)| from == victim),
            FaultKind::DropIncoming => cut(&|(_, to)| to == victim),
            FaultKind::IsolateWith(other) => {
                let side = [victim, roles.host(other)];
                cut(&|(from, to)| side.contains(&from) != side.contains(&to))
            }
            FaultKind::CutFrom(other) => {
                cut(&|link| touches(link, victim) && touches(link, roles.host(other)))
            }
            FaultKind::Delay(most) => {
                let links = self.links(|link| touches(link, victim));
                self.network.impair(cause, links, Impairment::Delay(most))
            }
        }
    }

    fn end_fault(&mut self, cause: usize, victim: HostId, kind: FaultKind) {
        match kind {
            FaultKind::Restart => {
                self.hosts[victim].wait_for_exit();
                self.ensure_running(victim)
            }
            FaultKind::Kill => self.ensure_running(victim),
            FaultKind::Pause => self.hosts[victim].signal(Signal::CONT),
            FaultKind::FillDisk => self.hosts[victim].free_disk(),
            _ => self.network.restore(cause),
        }
    }

    /// Returns those of the links between nodes that are wanted.
    fn links(&self, is_wanted: impl Fn(Link) -> bool) -> Vec<Link> {
        let nodes = 0..self.hosts.len();
        let all = nodes.clone().flat_map(|from| nodes.clone().map(move |to| (from, to)));
        all.filter(|&link| is_wanted(link)).collect()
    }
}

/// Returns the times in which the victims may lose writes. A victim may lose what it acknowledged
/// from the first fault in its shard until it died, or until it could know that it may have been
/// replaced. After a fault that was long enough to have it declared failed, an election may still
/// replace it.
fn windows(faults: &[Fault], spans: &[Span], roles: &Roles) -> Vec<Window> {
    let victims = |fault: &Fault| match fault.kind {
        FaultKind::Restart | FaultKind::Failover => vec![],
        FaultKind::IsolateWith(other) | FaultKind::CutFrom(other) => {
            vec![roles.host(fault.victim), roles.host(other)]
        }
        _ => vec![roles.host(fault.victim)],
    };
    let mut hits = Vec::new();
    for (fault, &span) in faults.iter().zip(spans) {
        hits.extend(victims(fault).into_iter().map(|node| Hit { node, kind: fault.kind, span }));
    }

    let mut windows = Vec::new();
    for &Hit { node, kind, span } in &hits {
        let in_shard = hits.iter().filter(|hit| roles.shard_of(node).contains(&hit.node));
        let first_fault = in_shard.map(|hit| hit.span.began).min().unwrap();
        let ended = match kind {
            FaultKind::Kill => span.began,
            FaultKind::Isolate | FaultKind::DropOutgoing | FaultKind::DropIncoming => {
                span.began + NODE_TIMEOUT.mul_f64(1.5)
            }
            _ => span.ended,
        };
        let during = Span { began: first_fault.saturating_sub(SLACK), ended: ended + SLACK };
        windows.push(Window { node, span: during, only_last: false });

        let may_have_failed = span.ended + SLACK > span.began + NODE_TIMEOUT;
        if may_have_failed {
            let after = Span { began: span.ended, ended: span.ended + 3 * NODE_TIMEOUT + SLACK };
            windows.push(Window { node, span: after, only_last: true });
        }
    }
    windows
}

/// A fault as it happened to one node.
struct Hit {
    node: HostId,
    kind: FaultKind,
    span: Span,
}
