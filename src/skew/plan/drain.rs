//! Shares out the slots of a primary that leaves, and moves no other slot.

use super::layout::{Dimension, Layout, OwnedSlot};
use crate::slot::SlotSet;

/// The bytes that a slot counts for besides its keys, so that empty slots are shared out too.
const SLOT_BYTES: f64 = 16.0;
/// The share of all that is to be placed above which a slot is placed by itself.
const HEAVY_SHARE: f64 = 0.02;

/// Gives `slots` to the members that have weight and room, so that the emptiest fill up first.
/// Returns the slots that fit nowhere, which keep their owner.
///
/// The heavy slots go first, while there is most room. The rest go in order of their numbers, so
/// that each member gets one range.
pub fn drain(layout: &mut Layout, slots: &SlotSet) -> SlotSet {
    let mut fill = Fill::without(layout, slots);
    let leaving: Vec<&mut OwnedSlot> =
        layout.owned_slots.iter_mut().filter(|owned| slots.contains(owned.slot)).collect();
    let heavy_bytes = HEAVY_SHARE * leaving.iter().map(|owned| amount(owned)).sum::<f64>();
    let (mut heavy, light): (Vec<_>, Vec<_>) =
        leaving.into_iter().partition(|owned| owned.bytes as f64 > heavy_bytes);
    let mut stranded = SlotSet::default();

    heavy.sort_by_key(|owned| std::cmp::Reverse(owned.bytes));
    for owned in heavy {
        match fill.emptiest_with_room(owned) {
            Some(member) => fill.give(owned, member),
            None => {
                stranded.insert(owned.slot);
            }
        }
    }

    let targets = fill.targets(light.iter().map(|owned| amount(owned)).sum());
    for owned in light {
        let wants = |&member: &usize| {
            fill.has_room(member, owned)
                && fill.amounts[member] + amount(owned) / 2.0 <= targets[member]
        };
        match (0..targets.len()).find(wants).or_else(|| fill.emptiest_with_room(owned)) {
            Some(member) => fill.give(owned, member),
            None => {
                stranded.insert(owned.slot);
            }
        }
    }
    stranded
}

fn amount(owned: &OwnedSlot) -> f64 {
    owned.amount(Dimension::Memory) + SLOT_BYTES
}

/// How full each member is.
struct Fill {
    weights: Vec<f64>,
    amounts: Vec<f64>,
    free_bytes: Vec<u64>,
}

impl Fill {
    /// Counts what each member holds apart from `slots`.
    fn without(layout: &Layout, slots: &SlotSet) -> Fill {
        let mut fill = Fill {
            weights: layout.members.iter().map(|member| member.weight).collect(),
            amounts: vec![0.0; layout.members.len()],
            free_bytes: layout.members.iter().map(|member| member.capacity).collect(),
        };
        for owned in layout.owned_slots.iter().filter(|owned| !slots.contains(owned.slot)) {
            fill.count(owned);
        }
        fill
    }

    fn has_room(&self, member: usize, owned: &OwnedSlot) -> bool {
        self.weights[member] > 0.0 && owned.bytes <= self.free_bytes[member]
    }

    fn emptiest_with_room(&self, owned: &OwnedSlot) -> Option<usize> {
        let level = |member: usize| (self.amounts[member] + amount(owned)) / self.weights[member];
        let members = (0..self.weights.len()).filter(|&member| self.has_room(member, owned));
        members.min_by(|&a, &b| level(a).total_cmp(&level(b)))
    }

    fn give(&mut self, owned: &mut OwnedSlot, member: usize) {
        owned.owner = member;
        self.count(owned);
    }

    fn count(&mut self, owned: &OwnedSlot) {
        let owner = owned.owner;
        self.amounts[owner] += amount(owned);
        self.free_bytes[owner] = self.free_bytes[owner].saturating_sub(owned.bytes);
    }

    /// Returns what each member has once `more` has been added, emptiest first, as water would fill
    /// them. The level is found by bisection.
    fn targets(&self, more: f64) -> Vec<f64> {
        let at = |level: f64| {
            (0..self.weights.len()).map(move |member| {
                let now = self.amounts[member];
                (level * self.weights[member]).clamp(now, now + self.free_bytes[member] as f64)
            })
        };
        let whole = self.amounts.iter().sum::<f64>() + more;
        let weights = self.weights.iter().copied().filter(|&weight| weight > 0.0);
        let mut low = 0.0;
        let mut high = whole / weights.fold(f64::MAX, f64::min);
        for _ in 0..60 {
            let level = f64::midpoint(low, high);
            if at(level).sum::<f64>() < whole {
                low = level;
            } else {
                high = level;
            }
        }
        at(high).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::even_ranges;
    use super::*;

    fn slots_of(layout: &Layout, member: usize) -> SlotSet {
        layout
            .owned_slots
            .iter()
            .filter(|owned| owned.owner == member)
            .map(|owned| owned.slot)
            .collect()
    }

    /// Drains the first member, and returns the slots that fit nowhere.
    fn drain_first(layout: &mut Layout) -> SlotSet {
        layout.members[0].weight = 0.0;
        drain(layout, &slots_of(layout, 0))
    }

    #[test]
    fn the_emptiest_members_each_get_a_range_and_the_fullest_gets_nothing() {
        let mut layout = even_ranges(4, |_, owner| ([1000, 5000, 1000, 1500][owner], 0.0));
        assert!(drain_first(&mut layout).is_empty());
        let totals = layout.totals(Dimension::Memory);
        assert_eq!(totals[..2], [0.0, 4096.0 * 5000.0]);
        assert!((totals[2] / totals[3] - 1.0).abs() < 0.01, "{totals:?}");
        assert_eq!([2, 3].map(|member| slots_of(&layout, member).ranges().count()), [2, 2]);
    }

    #[test]
    fn empty_slots_are_shared_out_by_their_number() {
        let mut layout = even_ranges(3, |_, _| (0, 0.0));
        drain_first(&mut layout);
        assert_eq!(layout.totals(Dimension::Slots), [0.0, 8192.0, 8192.0]);
    }

    #[test]
    fn no_member_is_overfilled_and_a_slot_stays_only_if_it_fits_nowhere() {
        for seed in 0..30 {
            let mut random = fastrand::Rng::with_seed(seed);
            let nodes = random.usize(2..8);
            let rarity = [1, 20, 1000][seed as usize % 3];
            let mut layout = even_ranges(nodes, |_, _| match random.usize(..rarity) {
                0 => (1 << random.u32(..24), 0.0),
                _ => (0, 0.0),
            });
            let before = layout.clone();
            let bytes = layout.totals(Dimension::Memory);
            for (member, held) in layout.members.iter_mut().zip(&bytes) {
                member.capacity = (held + bytes[0] * random.f64() * 0.7) as u64;
            }

            let stranded = drain_first(&mut layout);
            assert!(stranded == slots_of(&layout, 0), "seed {seed}");
            let totals = layout.totals(Dimension::Memory);
            for (at, member) in layout.members.iter().enumerate().skip(1) {
                assert!((&slots_of(&before, at) - &slots_of(&layout, at)).is_empty());
                let free = member.capacity as f64 - totals[at];
                let fits = |slot: usize| layout.owned_slots[slot].bytes as f64 <= free;
                assert!(free >= 0.0 && !stranded.iter().any(|it| fits(it.index())), "seed {seed}");
            }
        }
    }
}
