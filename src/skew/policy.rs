//! When the automatic mode acts.
//!
//! All that must outlive a coordinator, such as the bytes moved and the slots' former owners, is in
//! the primaries' reports. It keeps only what it has seen of the present imbalance.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use super::plan::{Dimension, Layout, Move, plan};
use super::weights::Weights;
use super::window::WINDOW;
use crate::config::{Automation, Settings};

/// How often the cluster is looked at within `rebalance-after`.
const LOOKS: u32 = 10;

#[derive(Default)]
pub struct Policy {
    /// The nodes that have been out of balance at every look, and how.
    strays: BTreeSet<Stray>,
    since: Duration,
    looks: Vec<Vec<f32>>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Stray {
    is_below: bool,
    node: String,
    /// Its place among the primaries.
    at: usize,
    dimension: Dimension,
}

#[derive(Debug, PartialEq)]
pub enum Decision {
    /// The reason stays the same for as long as the state does.
    Wait(String),
    Act {
        reason: String,
        moves: Vec<Move>,
    },
}

impl Policy {
    pub fn interval(settings: &Settings) -> Duration {
        (settings.rebalance_after / LOOKS)
            .clamp(Duration::from_millis(500), Duration::from_secs(30))
    }

    /// `now` is from any fixed moment, and `primaries` are all that work, with their names.
    pub fn look(
        &mut self,
        now: Duration,
        settings: &Settings,
        primaries: &[(String, Weights)],
    ) -> Decision {
        self.consider(now, settings, primaries).unwrap_or_else(|reason| {
            *self = Policy::default();
            Decision::Wait(reason)
        })
    }

    /// Why no move may begin.
    pub fn objection(primaries: &[(String, Weights)]) -> Option<String> {
        let find =
            |needs_login| primaries.iter().find(|(_, it)| it.needs_login == Some(needs_login));
        if let (Some((open, _)), Some(_)) = (find(false), find(true)) {
            return Some(format!("{open} has no password, while other primaries ask for one"));
        }
        primaries.iter().find_map(|(name, weights)| match &weights.trouble {
            _ if weights.automation == Automation::Paused => {
                Some(format!("it is paused on {name}"))
            }
            trouble => Some(format!("{name} reports that {}", trouble.as_ref()?)),
        })
    }

    /// Fails with the reason to begin again.
    fn consider(
        &mut self,
        now: Duration,
        settings: &Settings,
        primaries: &[(String, Weights)],
    ) -> Result<Decision, String> {
        Policy::objection(primaries).map_or(Ok(()), Err)?;
        let all = || primaries.iter().map(|(_, weights)| weights);
        // Until a window has passed, a slot's new owner knows only part of its load.
        if all().any(|it| Duration::from_millis(it.calm_millis) < WINDOW) {
            return Err("slots are moving, or have just moved".into());
        }
        let (mut layout, look) = (Weights::layout(all())?, Weights::look(all()));
        if layout.members.iter().all(|it| it.weight == 0.0) {
            return Err("no primary has any weight".into());
        }
        Weights::add_load(&mut layout, std::slice::from_ref(&look), WINDOW);
        layout
            .members
            .iter_mut()
            .zip(all())
            .for_each(|(member, it)| member.shunned = it.departed());
        let mut strays = strays(&layout, settings, primaries);
        let worst = strays.first().ok_or("the cluster is level")?.to_string();
        // Time runs only while a plan would help, or what no plan can would excuse every spike.
        let levelled = layout.after(&plan(&layout, settings.rebalance_by, u64::MAX));
        strays.retain(|it| it.is_relieved(&layout, &levelled));
        self.strays.retain(|it| strays.contains(it));
        if self.strays.is_empty() {
            *self = Policy { strays, since: now, looks: Vec::new() };
        }
        let stray = self.strays.first().ok_or(format!("{worst}, but no move would help"))?;
        let (state, dimension) = (stray.to_string(), stray.dimension);
        if self.looks.len() > 2 * LOOKS as usize {
            self.looks.remove(0);
        }
        self.looks.push(look);
        if now - self.since < settings.rebalance_after {
            return Ok(Decision::Wait(format!("{state}, but not for long enough yet")));
        }

        Weights::add_load(&mut layout, &self.looks, Policy::interval(settings));

        // A node that restarts forgets its moves, but its partners do not.
        let sum = |of: fn(&Weights) -> u64| all().map(of).fold(0, u64::saturating_add);
        let spent = sum(|it| it.sent_bytes).max(sum(|it| it.received_bytes));
        let budget = match settings.rebalance_max_bytes_per_hour as u64 {
            0 => u64::MAX,
            allowed => allowed.saturating_sub(spent),
        };
        let moves = plan(&layout, settings.rebalance_by, budget);
        if moves.is_empty() {
            let is_broke = !plan(&layout, settings.rebalance_by, u64::MAX).is_empty();
            let why = if is_broke { "this hour's budget is spent" } else { "no move would help" };
            return Ok(Decision::Wait(format!("{state}, but {why}")));
        }
        let (before, after) = (layout.peak(dimension), layout.after(&moves).peak(dimension));
        let lasted = (now - self.since).as_secs();
        *self = Policy::default();
        let reason = format!(
            "for {lasted} s, {state}; the fullest node should go from {before:.2} to {after:.2} times its share"
        );
        Ok(Decision::Act { reason, moves })
    }
}

impl Stray {
    fn is_relieved(&self, before: &Layout, after: &Layout) -> bool {
        let change = |of| after.totals(of)[self.at] - before.totals(of)[self.at];
        let gain = if self.is_below { change(self.dimension) } else { -change(self.dimension) };
        let is_drained = before.members[self.at].weight == 0.0 && change(Dimension::Slots) < 0.0;
        is_drained
            || gain > before.tolerance(self.dimension) * before.shares(self.dimension)[self.at]
    }
}

impl fmt::Display for Stray {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let amount = if self.is_below { "little" } else { "much" };
        write!(f, "{} has too {amount} of the {}", self.node, self.dimension.name())
    }
}

/// Against the targets, so that a slot that is too heavy for any node is no cause to act.
fn strays(
    layout: &Layout,
    settings: &Settings,
    primaries: &[(String, Weights)],
) -> BTreeSet<Stray> {
    let (mut strays, slots) = (BTreeSet::new(), layout.totals(Dimension::Slots));
    for dimension in layout.dimensions(settings.rebalance_by) {
        let margin =
            layout.tolerance(dimension).max(f64::from(settings.skew_imbalance_percent) / 100.0);
        let (totals, targets) = (layout.totals(dimension), layout.targets(dimension));
        for (at, (name, weights)) in primaries.iter().enumerate() {
            let is_below = totals[at] < targets[at] / (1.0 + 2.0 * margin);
            let is_above = totals[at] > targets[at] * (1.0 + margin)
                || (weights.weight == 0.0 && slots[at] > 0.0);
            if is_below || is_above {
                strays.insert(Stray { is_below, node: name.clone(), at, dimension });
            }
        }
    }
    strays
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Goal;
    use crate::slot::{Slot, SlotSet};

    const MINUTE: u64 = 60;
    const HOUR: u64 = 60 * MINUTE;
    const SLOT_BYTES: u64 = 100_000;

    /// Primaries that report as real ones do, and a coordinator that looks twice a minute.
    struct World {
        settings: Settings,
        nodes: usize,
        owners: Vec<usize>,
        moves: Vec<(u64, Move)>,
        policy: Policy,
        now: u64,
    }

    impl World {
        fn new(nodes: usize) -> World {
            let settings = Settings { rebalance_by: Goal::Load, ..Settings::default() };
            let owners = (0..Slot::COUNT).map(|slot| slot * nodes / Slot::COUNT).collect();
            World { settings, nodes, owners, moves: Vec::new(), policy: Policy::default(), now: 0 }
        }

        fn reports(&self, load: impl Fn(usize) -> f32) -> Vec<(String, Weights)> {
            let report = |node| {
                let bytes = |end: fn(&Move) -> usize| {
                    let recent = self
                        .moves
                        .iter()
                        .filter(|(at, it)| at + HOUR > self.now && end(it) == node);
                    recent.map(|(_, it)| it.bytes).sum()
                };
                let mut departed = SlotSet::default();
                self.moves
                    .iter()
                    .filter(|it| it.1.from == node)
                    .for_each(|it| departed |= &it.1.slots);
                let owned = (0..Slot::COUNT).filter(|&slot| self.owners[slot] == node);
                let weights = Weights {
                    automation: Automation::On,
                    weight: 1.0,
                    capacity: u64::MAX,
                    trouble: None,
                    sees_load: true,
                    needs_login: None,
                    calm_millis: 60_000,
                    received_bytes: bytes(|it| it.to),
                    sent_bytes: bytes(|it| it.from),
                    departed: departed.spell(','),
                    slots: owned.map(|slot| (slot as u16, SLOT_BYTES, load(slot))).collect(),
                };
                (format!("node{node}"), weights)
            };
            (0..self.nodes).map(report).collect()
        }

        /// Returns the last decision.
        fn run(&mut self, seconds: u64, load: impl Fn(u64, usize) -> f32) -> Decision {
            let (end, mut decision) = (self.now + seconds, Decision::Wait(String::new()));
            while self.now < end {
                let reports = self.reports(|slot| load(self.now, slot));
                decision =
                    self.policy.look(Duration::from_secs(self.now), &self.settings, &reports);
                if let Decision::Act { moves, .. } = &decision {
                    for it in moves {
                        it.slots.iter().for_each(|slot| self.owners[slot.index()] = it.to);
                        self.moves.push((self.now, it.clone()));
                    }
                }
                self.now += 30;
            }
            decision
        }
    }

    fn wait(reason: &str) -> Decision {
        Decision::Wait(reason.into())
    }

    /// Each quarter of the slots is busy in turn.
    fn shifting(period: u64) -> impl Fn(u64, usize) -> f32 {
        move |now, slot| if slot / 4096 == (now / period % 4) as usize { 8.0 } else { 1.0 }
    }

    #[test]
    fn load_that_shifts_quickly_moves_nothing() {
        let mut world = World::new(4);
        world.settings.rebalance_after = Duration::from_secs(10 * MINUTE);
        world.run(HOUR, shifting(3 * MINUTE));
        assert_eq!(world.moves, []);
    }

    #[test]
    fn under_load_that_shifts_slowly_no_slot_comes_back_and_the_moves_end() {
        for (nodes, period) in [(2, 6 * MINUTE), (3, 7 * MINUTE), (5, 6 * MINUTE)] {
            let mut world = World::new(nodes);
            world.run(16 * period, shifting(period));
            let (settled, mut left) = (world.moves.len(), vec![SlotSet::default(); nodes]);
            assert!(settled > 0);
            for (_, Move { from, to, slots, .. }) in &world.moves {
                assert!((slots & &left[*to]).is_empty());
                left[*from] |= slots;
            }
            world.run(8 * period, shifting(period));
            assert_eq!(world.moves.len(), settled, "{nodes} nodes");
        }
    }

    #[test]
    fn a_node_that_joins_is_filled_within_the_budget_by_any_coordinator() {
        let (mut world, even) = (World::new(3), |_, _| 1.0);
        world.settings.rebalance_max_bytes_per_hour = 2000 * SLOT_BYTES as usize;
        assert_eq!(world.run(10 * MINUTE, even), wait("the cluster is level"));
        world.nodes += 1;
        world.run(4 * MINUTE, even);
        assert_eq!(world.moves, []);
        world.run(2 * MINUTE, even);
        let owned = |world: &World| world.owners.iter().filter(|&&it| it == 3).count();
        assert_eq!(owned(&world), 2000);

        world.policy = Policy::default();
        let Decision::Wait(reason) = world.run(20 * MINUTE, even) else { panic!("it acted") };
        assert!(reason.ends_with("but this hour's budget is spent"), "{reason}");
        assert_eq!(world.run(HOUR, even), wait("the cluster is level"));
        assert!(owned(&world) > 3700);
    }

    #[test]
    fn an_imbalance_that_no_move_helps_does_not_hasten_the_answer_to_a_spike() {
        let mut world = World::new(3);
        let lumps = |slot| if [1, 2, 6000, 12_000].contains(&slot) { 9000.0 } else { 0.0 };
        let reason = "node0 has too much of the load, but no move would help";
        assert_eq!(world.run(10 * MINUTE, |_, slot| lumps(slot)), wait(reason));
        world
            .run(2 * MINUTE, |_, slot| lumps(slot) + f32::from((7000..9000).contains(&slot)) * 9.0);
        assert_eq!(world.moves, []);
    }

    #[test]
    fn a_pause_or_trouble_on_any_primary_restarts_the_wait() {
        let (mut world, uneven) = (World::new(3), |_, slot| if slot < 999 { 50.0 } else { 1.0 });
        let mut disturb = |change: fn(&mut Weights)| {
            world.run(4 * MINUTE, uneven);
            let mut reports = world.reports(|slot| uneven(0, slot));
            change(&mut reports[2].1);
            world.policy.look(Duration::from_secs(world.now), &world.settings, &reports)
        };
        assert_eq!(disturb(|it| it.automation = Automation::Paused), wait("it is paused on node2"));
        assert_eq!(disturb(|it| it.trouble = Some("x".into())), wait("node2 reports that x"));
        assert_eq!(disturb(|it| _ = it.slots.pop()), wait("no node owns slot 16383"));
        assert_eq!(world.moves, []);
    }
}
