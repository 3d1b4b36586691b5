//! Plays one round, and works out which writes `docs/guarantees.md` lets it lose.

use std::thread;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::checker::{SLACK, Window};
use crate::drill::{Drill, NODE_TIMEOUT};
use crate::history::Span;
use crate::network::{HostId, Link, Trouble};
use crate::operator::{Cast, send};
use crate::script::{Blow, Round, Strike};

/// The cause of the round's own latency.
const LATENCY: usize = usize::MAX;

impl Drill {
    pub fn play(&mut self, round: &Round) {
        if !self.verdict.is_clean() {
            return;
        }
        let cast = &Cast::choose(round);
        self.note(format!("{round:?} {cast:?}"));
        self.network.trouble(LATENCY, self.links(|_| true), Trouble::Delay(round.latency));
        let strikes = round.strikes.iter().enumerate();
        let mut events: Vec<_> = strikes
            .flat_map(|(index, it)| [(it.after, false, index), (it.after + it.lasts, true, index)])
            .collect();
        events.sort();
        let mut spans =
            vec![Span { began: Duration::ZERO, ended: Duration::ZERO }; events.len() / 2];
        thread::scope(|scope| {
            let (started, chore) = (Instant::now(), scope.spawn(|| cast.carry_out(round.chore)));
            for (at, is_end, index) in events {
                thread::sleep(at.saturating_sub(started.elapsed()));
                let Strike { victim, blow, .. } = round.strikes[index];
                let victim = cast.host(victim);
                if is_end {
                    self.lift(index, victim, blow);
                    spans[index].ended = self.origin.elapsed();
                } else {
                    spans[index].began = self.origin.elapsed();
                    self.strike(index, victim, blow, cast);
                }
                self.note(format!(
                    "{blow:?} of {victim} {}",
                    if is_end { "ends" } else { "begins" }
                ));
            }
            // A move may be waiting for a node that has ended for want of room.
            while !chore.is_finished() {
                (0..self.hosts.len()).for_each(|node| self.ensure_running(node));
                thread::sleep(Duration::from_millis(20));
            }
            self.note(format!("{:?}: {}", round.chore, chore.join().unwrap()));
        });
        self.network.mend(LATENCY);
        self.windows.extend(windows(&round.strikes, &spans, cast));
        self.heal();
    }

    fn strike(&mut self, cause: usize, victim: HostId, blow: Blow, cast: &Cast) {
        let cut = |is_cut: &dyn Fn(Link) -> bool| {
            self.network.trouble(cause, self.links(is_cut), Trouble::Cut)
        };
        let touches = |(from, to): Link, host| from == host || to == host;
        match blow {
            Blow::Restart => self.hosts[victim].signal(Signal::TERM),
            Blow::Failover => _ = send(cast.shard_of(victim)[1], "CLUSTER FAILOVER"),
            Blow::Kill => self.hosts[victim].kill(),
            Blow::Pause => self.hosts[victim].signal(Signal::STOP),
            Blow::FillDisk => self.hosts[victim].fill_disk(),
            Blow::Isolate => cut(&|link| touches(link, victim)),
            Blow::Mute => cut(&|(from, _)| from == victim),
            Blow::Deafen => cut(&|(_, to)| to == victim),
            Blow::IsolateWith(other) => {
                let side = [victim, cast.host(other)];
                cut(&|(from, to)| side.contains(&from) != side.contains(&to))
            }
            Blow::PartFrom(other) => {
                cut(&|link| touches(link, victim) && touches(link, cast.host(other)))
            }
            Blow::Delay(most) => {
                let links = self.links(|link| touches(link, victim));
                self.network.trouble(cause, links, Trouble::Delay(most))
            }
        }
    }

    fn lift(&mut self, cause: usize, victim: HostId, blow: Blow) {
        match blow {
            Blow::Restart => {
                self.hosts[victim].wait_for_exit();
                self.ensure_running(victim)
            }
            Blow::Kill => self.ensure_running(victim),
            Blow::Pause => self.hosts[victim].signal(Signal::CONT),
            Blow::FillDisk => self.hosts[victim].free_disk(),
            _ => self.network.mend(cause),
        }
    }

    /// Of those between nodes.
    fn links(&self, is_wanted: impl Fn(Link) -> bool) -> Vec<Link> {
        let nodes = 0..self.hosts.len();
        let all = nodes.clone().flat_map(|from| nodes.clone().map(move |to| (from, to)));
        all.filter(|&link| is_wanted(link)).collect()
    }
}

/// A node that is struck may lose what it acknowledged from the first trouble in its shard until it
/// died, or until it could know that it may have been replaced. After a trouble that was long enough
/// to have it declared failed, an election may still replace it.
fn windows(strikes: &[Strike], spans: &[Span], cast: &Cast) -> Vec<Window> {
    let victims = |strike: &Strike| match strike.blow {
        Blow::Restart | Blow::Failover => vec![],
        Blow::IsolateWith(other) | Blow::PartFrom(other) => {
            vec![cast.host(strike.victim), cast.host(other)]
        }
        _ => vec![cast.host(strike.victim)],
    };
    let hits: Vec<_> = (strikes.iter().zip(spans))
        .flat_map(|(it, span)| victims(it).into_iter().map(|node| (node, it.blow, *span)))
        .collect();
    let window = |&(node, blow, span): &(HostId, Blow, Span)| {
        let in_shard = hits.iter().filter(|(other, ..)| cast.shard_of(node).contains(other));
        let first_trouble = in_shard.map(|(.., span)| span.began).min().unwrap();
        let ended = match blow {
            Blow::Kill => span.began,
            Blow::Isolate | Blow::Mute | Blow::Deafen => span.began + NODE_TIMEOUT.mul_f64(1.5),
            _ => span.ended,
        };
        let struck = Span { began: first_trouble.saturating_sub(SLACK), ended: ended + SLACK };
        let after = Span { began: span.ended, ended: span.ended + 3 * NODE_TIMEOUT + SLACK };
        let may_have_failed = span.ended + SLACK > span.began + NODE_TIMEOUT;
        let late = may_have_failed.then_some(Window { node, span: after, only_last: true });
        [Window { node, span: struck, only_last: false }].into_iter().chain(late)
    };
    hits.iter().flat_map(window).collect()
}
