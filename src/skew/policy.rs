//! Decides when automatic rebalancing acts.
//!
//! All that must outlive a coordinator, such as the bytes moved and the slots' former owners, is in
//! the primaries' reports. The policy keeps only what it has seen of the current imbalance.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use super::plan::{Dimension, Layout, Move, plan};
use super::traffic_window::TRAFFIC_WINDOW;
use super::weights::Weights;
use crate::config::{Automation, Settings};

/// The number of times that the cluster is checked within `rebalance-after`.
const CHECKS: u32 = 10;

/// The coordinator's record of how long the cluster has been out of balance.
#[derive(Default)]
pub struct Policy {
    /// The imbalances that every check since `since` has found.
    imbalances: BTreeSet<Imbalance>,
    since: Duration,
    /// The load of every slot at each of the latest checks.
    load_samples: Vec<Vec<f32>>,
}

/// A node that has too much or too little in one dimension.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Imbalance {
    is_below: bool,
    node: String,
    /// The node's index among the primaries.
    at: usize,
    dimension: Dimension,
}

#[derive(Debug, PartialEq)]
pub enum Decision {
    /// Nothing should move. The reason stays the same for as long as the state does.
    Wait(String),
    Act {
        reason: String,
        moves: Vec<Move>,
    },
}

impl Policy {
    /// Returns the time between two checks.
    pub fn interval(settings: &Settings) -> Duration {
        (settings.rebalance_after / CHECKS)
            .clamp(Duration::from_millis(500), Duration::from_secs(30))
    }

    /// Checks the cluster, and decides whether to move slots. `now` is measured from any fixed
    /// moment, and `primaries` are all the working ones, with their names.
    pub fn check(
        &mut self,
        now: Duration,
        settings: &Settings,
        primaries: &[(String, Weights)],
    ) -> Decision {
        match self.consider(now, settings, primaries) {
            Ok(decision) => decision,
            Err(reason) => {
                *self = Policy::default();
                Decision::Wait(reason)
            }
        }
    }

    /// Returns the reason why no move may begin, if there is one.
    pub fn obstacle(primaries: &[(String, Weights)]) -> Option<String> {
        let find = |needs_login| {
            primaries.iter().find(|(_, weights)| weights.needs_login == Some(needs_login))
        };
        if let (Some((open, _)), Some(_)) = (find(false), find(true)) {
            return Some(format!("{open} has no password, while other primaries ask for one"));
        }
        for (name, weights) in primaries {
            if weights.automation == Automation::Paused {
                return Some(format!("it is paused on {name}"));
            }
            if let Some(trouble) = &weights.trouble {
                return Some(format!("{name} reports that {trouble}"));
            }
        }
        None
    }

    /// Makes the decision, or fails with the reason why the wait must start again.
    fn consider(
        &mut self,
        now: Duration,
        settings: &Settings,
        primaries: &[(String, Weights)],
    ) -> Result<Decision, String> {
        if let Some(reason) = Policy::obstacle(primaries) {
            return Err(reason);
        }
        let all = || primaries.iter().map(|(_, weights)| weights);
        // Until a traffic window has passed, a slot's new owner knows only part of its load.
        if all().any(|weights| Duration::from_millis(weights.calm_millis) < TRAFFIC_WINDOW) {
            return Err("slots are moving, or have just moved".into());
        }
        let mut layout = Weights::layout(all())?;
        let loads = Weights::slot_loads(all());
        if layout.members.iter().all(|member| member.weight == 0.0) {
            return Err("no primary has any weight".into());
        }
        Weights::add_load(&mut layout, std::slice::from_ref(&loads), TRAFFIC_WINDOW);
        for (member, weights) in layout.members.iter_mut().zip(all()) {
            member.excluded_slots = weights.departed();
        }
        let mut imbalances = find_imbalances(&layout, settings, primaries);
        let worst = imbalances.first().ok_or("the cluster is level")?.to_string();
        // The wait runs only while a plan would help. Otherwise an imbalance that no plan can fix
        // would use it up, and every spike would be acted on at once.
        let balanced = layout.after(&plan(&layout, settings.rebalance_by, u64::MAX));
        imbalances.retain(|imbalance| imbalance.is_relieved(&layout, &balanced));
        self.imbalances.retain(|imbalance| imbalances.contains(imbalance));
        if self.imbalances.is_empty() {
            *self = Policy { imbalances, since: now, load_samples: Vec::new() };
        }
        let imbalance =
            self.imbalances.first().ok_or(format!("{worst}, but no move would help"))?;
        let state = imbalance.to_string();
        let dimension = imbalance.dimension;
        if self.load_samples.len() > 2 * CHECKS as usize {
            self.load_samples.remove(0);
        }
        self.load_samples.push(loads);
        if now - self.since < settings.rebalance_after {
            return Ok(Decision::Wait(format!("{state}, but not for long enough yet")));
        }

        Weights::add_load(&mut layout, &self.load_samples, Policy::interval(settings));

        // A node that restarts forgets its moves, but its partners do not.
        let sum = |of: fn(&Weights) -> u64| all().map(of).fold(0, u64::saturating_add);
        let spent = sum(|weights| weights.sent_bytes).max(sum(|weights| weights.received_bytes));
        let budget = match settings.rebalance_max_bytes_per_hour as u64 {
            0 => u64::MAX,
            allowed => allowed.saturating_sub(spent),
        };
        let moves = plan(&layout, settings.rebalance_by, budget);
        if moves.is_empty() {
            let is_over_budget = !plan(&layout, settings.rebalance_by, u64::MAX).is_empty();
            let why =
                if is_over_budget { "this hour's budget is spent" } else { "no move would help" };
            return Ok(Decision::Wait(format!("{state}, but {why}")));
        }
        let before = layout.peak(dimension);
        let after = layout.after(&moves).peak(dimension);
        let lasted = (now - self.since).as_secs();
        *self = Policy::default();
        let reason = format!(
            "for {lasted} s, {state}; the fullest node should go from {before:.2} to {after:.2} times its share"
        );
        Ok(Decision::Act { reason, moves })
    }
}

impl Imbalance {
    /// Returns whether going from one layout to the other helps this node by more than the
    /// tolerance.
    fn is_relieved(&self, before: &Layout, after: &Layout) -> bool {
        let change = |of| after.totals(of)[self.at] - before.totals(of)[self.at];
        let gain = if self.is_below { change(self.dimension) } else { -change(self.dimension) };
        let is_drained = before.members[self.at].weight == 0.0 && change(Dimension::Slots) < 0.0;
        is_drained
            || gain > before.tolerance(self.dimension) * before.shares(self.dimension)[self.at]
    }
}

impl fmt::Display for Imbalance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let amount = if self.is_below { "little" } else { "much" };
        write!(f, "{} has too {amount} of the {}", self.node, self.dimension.name())
    }
}

/// Returns the nodes that are out of balance. They are compared with their targets and not their
/// shares, so that a slot that is too heavy for any node is no cause to act.
fn find_imbalances(
    layout: &Layout,
    settings: &Settings,
    primaries: &[(String, Weights)],
) -> BTreeSet<Imbalance> {
    let mut imbalances = BTreeSet::new();
    let slots = layout.totals(Dimension::Slots);
    for dimension in layout.dimensions(settings.rebalance_by) {
        let margin =
            layout.tolerance(dimension).max(f64::from(settings.skew_imbalance_percent) / 100.0);
        let totals = layout.totals(dimension);
        let targets = layout.targets(dimension);
        for (at, (name, weights)) in primaries.iter().enumerate() {
            let is_below = totals[at] < targets[at] / (1.0 + 2.0 * margin);
            let is_above = totals[at] > targets[at] * (1.0 + margin)
                || (weights.weight == 0.0 && slots[at] > 0.0);
            if is_below || is_above {
                imbalances.insert(Imbalance { is_below, node: name.clone(), at, dimension });
            }
        }
    }
    imbalances
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Goal;
    use crate::slot::{Slot, SlotSet};

    const MINUTE: u64 = 60;
    const HOUR: u64 = 60 * MINUTE;
    const SLOT_BYTES: u64 = 100_000;

    /// Primaries that report as real ones do, and a coordinator that checks twice a minute.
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
                for it in self.moves.iter().filter(|it| it.1.from == node) {
                    departed |= &it.1.slots;
                }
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
                    departed: departed.format_ranges(','),
                    slots: owned.map(|slot| (slot as u16, SLOT_BYTES, load(slot))).collect(),
                };
                (format!("node{node}"), weights)
            };
            (0..self.nodes).map(report).collect()
        }

        /// Runs for this many seconds, and returns the last decision.
        fn run(&mut self, seconds: u64, load: impl Fn(u64, usize) -> f32) -> Decision {
            let end = self.now + seconds;
            let mut decision = Decision::Wait(String::new());
            while self.now < end {
                let reports = self.reports(|slot| load(self.now, slot));
                decision =
                    self.policy.check(Duration::from_secs(self.now), &self.settings, &reports);
                if let Decision::Act { moves, .. } = &decision {
                    for it in moves {
                        for slot in it.slots.iter() {
                            self.owners[slot.index()] = it.to;
                        }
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

    /// Returns a load under which each quarter of the slots is busy in turn.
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
            let settled = world.moves.len();
            let mut left = vec![SlotSet::default(); nodes];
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
        let mut world = World::new(3);
        let even = |_, _| 1.0;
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
        let mut world = World::new(3);
        let uneven = |_, slot| if slot < 999 { 50.0 } else { 1.0 };
        let mut disturb = |change: fn(&mut Weights)| {
            world.run(4 * MINUTE, uneven);
            let mut reports = world.reports(|slot| uneven(0, slot));
            change(&mut reports[2].1);
            world.policy.check(Duration::from_secs(world.now), &world.settings, &reports)
        };
        assert_eq!(disturb(|it| it.automation = Automation::Paused), wait("it is paused on node2"));
        assert_eq!(disturb(|it| it.trouble = Some("x".into())), wait("node2 reports that x"));
        assert_eq!(disturb(|it| _ = it.slots.pop()), wait("no node owns slot 16383"));
        assert_eq!(world.moves, []);
    }
}
