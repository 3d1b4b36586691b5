use fastrand::Rng;

use super::*;
use crate::slot::Slot;

const NO_BUDGET: u64 = u64::MAX;

/// Returns a layout of equal ranges of slots. `weigh` gives a slot's bytes and load from its number
/// and its owner.
pub fn even_ranges(nodes: usize, mut weigh: impl FnMut(usize, usize) -> (u64, f64)) -> Layout {
    let owned_slots = Slot::all().map(|slot| {
        let owner = slot.index() * nodes / Slot::COUNT;
        let (bytes, load) = weigh(slot.index(), owner);
        OwnedSlot { slot, owner, bytes, load, earlier_load: load }
    });
    Layout {
        members: vec![Member::default(); nodes],
        owned_slots: owned_slots.collect(),
        load_seconds: 60.0,
    }
}

/// Plans, checks that a second plan is empty, and returns the new layout and the moves.
#[track_caller]
fn level(layout: &Layout, goal: Goal) -> (Layout, Vec<Move>) {
    let moves = plan(layout, goal, NO_BUDGET);
    let after = layout.after(&moves);
    assert_eq!(plan(&after, goal, NO_BUDGET), []);
    (after, moves)
}

fn moved_bytes(moves: &[Move]) -> f64 {
    moves.iter().map(|it| it.bytes as f64).sum()
}

fn ranges(moves: &[Move]) -> usize {
    moves.iter().map(|it| it.slots.ranges().count()).sum()
}

/// Returns the bytes that any plan must move to bring each node within 5% of the mean, even if it
/// could cut slots.
fn least_bytes(layout: &Layout, dimension: Dimension) -> f64 {
    let mut excess = layout.totals(dimension);
    let limit = 1.05 * layout.mean(dimension);
    for it in &mut excess {
        *it -= limit;
    }
    let price = |it: &OwnedSlot| it.bytes as f64 / it.amount(dimension);
    let mut owned_slots: Vec<_> =
        layout.owned_slots.iter().filter(|it| it.amount(dimension) > 0.0).collect();
    owned_slots.sort_by(|a, b| price(a).total_cmp(&price(b)));
    let part = |it: &OwnedSlot| {
        let taken = excess[it.owner].clamp(0.0, it.amount(dimension));
        excess[it.owner] -= taken;
        taken * price(it)
    };
    owned_slots.into_iter().map(part).sum()
}

/// Returns a layout in which the first node has over twice the mean, in one of several shapes.
fn skewed(seed: u64, dimension: Dimension) -> Layout {
    let mut random = Rng::with_seed(seed);
    let nodes = 3 + seed as usize % 7;
    let layout = even_ranges(nodes, |slot, owner| {
        let factor = match seed % 4 {
            _ if owner > 0 => 1.0,
            0 => 6.0,
            1 => {
                if slot % 97 == 0 {
                    500.0
                } else {
                    1.0
                }
            }
            2 => {
                if (300..700).contains(&slot) {
                    90.0
                } else {
                    1.0
                }
            }
            _ => 2.0 * (random.f64() + 0.002).powf(-0.8),
        };
        let [bytes, load] = [10_000.0, 5.0].map(|it| it * (0.5 + random.f64()));
        match dimension {
            Dimension::Memory => ((bytes * factor) as u64, load),
            _ => (bytes as u64, load * factor),
        }
    });
    assert!(layout.peak(dimension) > 2.0, "seed {seed}: {}", layout.peak(dimension));
    layout
}

#[test]
fn from_twice_the_mean_it_ends_within_five_percent_and_moves_little() {
    for (goal, dimension) in [(Goal::Memory, Dimension::Memory), (Goal::Load, Dimension::Load)] {
        let mut peak = 0.0f64;
        let mut waste = 0.0f64;
        for seed in 0..28 {
            let layout = skewed(seed, dimension);
            let (after, moves) = level(&layout, goal);
            peak = peak.max(after.peak(dimension));
            waste = waste.max(moved_bytes(&moves) / least_bytes(&layout, dimension));
            assert!(peak <= 1.05 && waste <= 1.25, "seed {seed}, {goal:?}: {peak}, {waste}");
            // In the other shapes, single slots are too heavy for ranges to come out even.
            if dimension == Dimension::Memory && seed % 2 == 0 {
                assert!(ranges(&moves) < 3 * layout.members.len(), "seed {seed}: {moves:?}");
            }
        }
        println!(
            "{goal:?}: at worst {peak:.3} times the mean, and {waste:.3} times the least bytes"
        );
    }
}

#[test]
fn memory_and_load_are_levelled_together() {
    for seed in 0..12 {
        let mut layout = skewed(seed, Dimension::Load);
        let other = skewed(seed + 1, Dimension::Memory);
        for (owned, other) in layout.owned_slots.iter_mut().zip(other.owned_slots.iter().rev()) {
            owned.bytes = other.bytes;
        }
        let (after, _) = level(&layout, Goal::Both);
        let peaks = [Dimension::Memory, Dimension::Load].map(|it| after.peak(it));
        assert!(peaks.iter().all(|&peak| peak <= 1.05), "seed {seed}: {peaks:?}");
    }
}

#[test]
fn noise_in_the_measured_load_does_not_mislead_it() {
    let truth = even_ranges(3, |_, owner| (1000, if owner == 0 { 1.6 } else { 0.3 }));
    let mut random = Rng::with_seed(1);
    let mut measured = Layout { load_seconds: 3.0, ..truth.clone() };
    for owned in &mut measured.owned_slots {
        let chance = owned.load * 3.0 / 100.0;
        let mut count = || (0..100).filter(|_| random.f64() < chance).count() as f64 / 3.0;
        owned.load = count();
        owned.earlier_load = count();
    }
    let moves = plan(&measured, Goal::Load, NO_BUDGET);
    assert!(truth.after(&moves).peak(Dimension::Load) < 1.04);
    assert!(ranges(&moves) < 10, "{moves:?}");
}

#[test]
fn a_slot_that_is_too_heavy_stays_and_the_others_leave_it() {
    let layout = even_ranges(4, |slot, _| (if slot == 300 { 40_000_000 } else { 1000 }, 0.0));
    let (after, moves) = level(&layout, Goal::Memory);
    assert!(moves.iter().all(|it| it.from == 0 && !it.slots.contains(Slot::new(300).unwrap())));
    let totals = after.totals(Dimension::Memory);
    assert!(
        totals[0] < 40_100_000.0 && totals[1..].iter().all(|&it| it < 5_700_000.0),
        "{totals:?}"
    );
}

#[test]
fn heavy_slots_are_parted_and_swapped() {
    let with = |sizes: &[(usize, u64)], rest| {
        even_ranges(3, |slot, _| {
            (sizes.iter().find(|it| it.0 == slot).map_or(rest, |it| it.1), 0.0)
        })
    };
    let (after, moves) = level(&with(&[(1, 9_000_000), (2, 8_000_000)], 800), Goal::Memory);
    assert!(after.peak(Dimension::Memory) < 1.05);
    assert_eq!([1, 2].map(|slot| after.owned_slots[slot].owner == 0), [true, false], "{moves:?}");

    let beside_a_giant = [(1, 5000), (2, 1450), (6000, 1330), (12_000, 1410)];
    let (after, _) = level(&with(&beside_a_giant, 0), Goal::Memory);
    assert_eq!(after.totals(Dimension::Memory), [5000.0, 2780.0, 1410.0]);

    let hardly = [(1, 2000), (2, 1950), (6000, 1900), (12_000, 1920)];
    assert_eq!(level(&with(&hardly, 0), Goal::Memory).1, []);

    let sizes = [(1, 700), (2, 600), (6000, 400), (6001, 300), (12_000, 500), (12_001, 500)];
    assert_eq!(level(&with(&sizes, 0), Goal::Memory).0.totals(Dimension::Memory), [1000.0; 3]);
}

#[test]
fn weights_capacities_and_budgets_are_respected() {
    let mut layout = even_ranges(4, |slot, _| (if slot % 3 == 0 { 0 } else { 1500 }, 1.0));
    [layout.members[0].weight, layout.members[1].weight] = [0.0, 2.0];
    for goal in [Goal::Memory, Goal::Load, Goal::Both, Goal::Slots] {
        let slots = level(&layout, goal).0.totals(Dimension::Slots);
        assert!(slots[0] == 0.0 && (slots[1] - 8192.0).abs() < 200.0, "{goal:?}: {slots:?}");
    }
    let idle = Layout { load_seconds: 0.0, ..layout.clone() };
    assert_eq!(level(&idle, Goal::Load).0.totals(Dimension::Slots)[0], 0.0);
    layout.members[1].capacity = 5_000_000;
    for goal in [Goal::Memory, Goal::Load, Goal::Both, Goal::Slots] {
        let after = level(&layout, goal).0;
        assert!(after.totals(Dimension::Memory)[1] <= 5_000_000.0, "{goal:?}");
        assert_eq!(after.totals(Dimension::Slots)[0], 0.0, "{goal:?}");
    }
    let moved = moved_bytes(&plan(&layout, Goal::Memory, 1_000_000));
    assert!((900_000.0..=1_000_000.0).contains(&moved), "{moved}");
}

#[test]
fn a_node_that_joins_is_filled_though_no_other_is_too_full() {
    for (bytes, dimension) in [(0, Dimension::Slots), (1000, Dimension::Memory)] {
        let mut layout = even_ranges(40, |_, _| (bytes, 0.0));
        assert_eq!(plan(&layout, Goal::Both, NO_BUDGET), []);
        layout.members.push(Member::default());
        let (after, moves) = level(&layout, Goal::Both);
        assert!(moves.iter().all(|it| it.to == 40), "{moves:?}");
        assert!(after.totals(dimension)[40] > 0.9 * after.mean(dimension));
    }
}

#[test]
fn a_thousand_nodes_are_levelled() {
    let mut random = Rng::with_seed(1);
    let uneven = even_ranges(1000, |_, owner| {
        let [bytes, load] = [owner % 10, owner % 7]
            .map(|it| if it == 0 { 3.0 } else { 1.0 } * (0.5 + random.f64()));
        ((bytes * 1e6) as u64, load * 1000.0)
    });
    let mut crowded = even_ranges(1, |_, _| (1_000_000, 0.0));
    crowded.members.resize(1000, Member::default());
    for (layout, goal) in [
        (&uneven, Goal::Memory),
        (&uneven, Goal::Load),
        (&uneven, Goal::Both),
        (&crowded, Goal::Memory),
    ] {
        let started = std::time::Instant::now();
        let after = layout.after(&plan(layout, goal, NO_BUDGET));
        let peak = layout.dimensions(goal).into_iter().map(|it| after.peak(it)).fold(0.0, f64::max);
        println!("{goal:?}: {peak:.3} times the mean, planned in {:?}", started.elapsed());
        assert!(peak <= 1.05, "{goal:?}: {peak}");
    }
}

#[test]
fn any_layout_gets_a_sound_plan() {
    for seed in 0..40 {
        let mut random = Rng::with_seed(seed);
        let nodes = random.usize(1..12);
        let rarity = [1, 20, 3000][seed as usize % 3];
        let mut layout = even_ranges(nodes, |_, _| match random.usize(..rarity) {
            0 => (1 << random.u32(..24), f64::from(1 << random.u32(..12))),
            _ => (0, 0.0),
        });
        let bytes = layout.totals(Dimension::Memory);
        for (member, bytes) in layout.members.iter_mut().zip(&bytes).skip(1) {
            member.weight = f64::from(random.u8(..4));
            member.capacity = (bytes * 3.0 * random.f64()) as u64;
            member.excluded_slots =
                Slot::all().filter(|slot| slot.index() % 5 == seed as usize % 7).collect();
        }
        let goal = [Goal::Memory, Goal::Load, Goal::Both, Goal::Slots][seed as usize % 4];
        let moves = plan(&layout, goal, NO_BUDGET);
        for Move { from, to, slots, .. } in &moves {
            assert!(slots.iter().all(|slot| layout.owned_slots[slot.index()].owner == *from));
            assert!(
                (slots & &layout.members[*to].excluded_slots).is_empty()
                    && layout.members[*to].weight > 0.0
            );
        }
        let after = layout.after(&moves).totals(Dimension::Memory);
        for ((member, before), after) in layout.members.iter().zip(bytes).zip(after) {
            assert!(after <= before.max(member.capacity as f64), "seed {seed}");
        }
    }
}
