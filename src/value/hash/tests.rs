use std::collections::BTreeMap;

use super::*;
use crate::config::Settings;

/// The value and the deadline of each field.
type Model = BTreeMap<Vec<u8>, (Vec<u8>, Option<UnixMillis>)>;

#[track_caller]
fn assert_matches(hash: &Hash, model: &Model, seed: u64) {
    let listed: Model = hash
        .iter_with_deadlines()
        .map(|((name, value), at)| (name.bytes().to_vec(), (value.bytes().to_vec(), at)))
        .collect();
    assert!(listed == *model && hash.len() == model.len(), "seed {seed}");

    let mut deadlines: Vec<_> = model.values().filter_map(|(_, deadline)| *deadline).collect();
    deadlines.sort();
    assert!(hash.by_deadline().map(|(_, at)| at).eq(deadlines.iter().copied()), "seed {seed}");
    assert_eq!(hash.count_deadlines(), deadlines.len(), "seed {seed}");
    assert_eq!(hash.has_deadlines(), !deadlines.is_empty(), "seed {seed}");
    assert_eq!(hash.earliest_deadline(), deadlines.first().copied(), "seed {seed}");

    let mut scanned = 0;
    hash.scan(0, usize::MAX, |_| scanned += 1);
    assert_eq!(scanned, model.len(), "seed {seed}");
    let is_picked = hash.random().is_some_and(|(name, _)| model.contains_key(&*name.bytes()));
    assert_eq!(is_picked, !model.is_empty(), "seed {seed}");
}

#[test]
fn a_hash_acts_as_a_map_and_its_clones_stay_frozen() {
    let limits = Settings::default().hash_limits();
    for seed in 0..18 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut hash = Hash::default();
        let mut model = Model::new();
        let mut views = Vec::new();
        let names = [9, 300, 2000][seed as usize % 3];
        let percent_expiring = [0, 40, 100][seed as usize / 6];
        for step in 0..6 * names {
            let prefix = ["", "f"][random.usize(..2)];
            let name = format!("{prefix}{}", random.i32(-9..names)).into_bytes();
            let value = step.to_string().repeat(random.usize(..4)).into_bytes();
            let deadline =
                (random.u8(..100) < percent_expiring).then(|| UnixMillis(random.u64(1..50)));
            let old = model.get(&name).cloned();
            let found = hash.get_with_deadline(&name);
            assert_eq!(found.map(|(value, at)| (value.bytes().to_vec(), at)), old, "seed {seed}");
            match random.u8(..6) {
                0 => assert_eq!(hash.remove(&name), model.remove(&name).is_some(), "seed {seed}"),
                1 => {
                    hash.set_deadline(&name, deadline);
                    model.entry(name).and_modify(|field| field.1 = deadline);
                }
                2 => {
                    assert_eq!(hash.set_keeping_deadline(&name, &value, limits), old.is_none());
                    model.entry(name).or_default().0 = value;
                }
                _ => {
                    let is_new = hash.set_with_deadline(&name, &value, deadline, limits);
                    assert_eq!(is_new, model.insert(name, (value, deadline)).is_none());
                }
            }
            if step % names == 0 {
                views.push((hash.clone(), model.clone()));
            }
        }
        for (view, mut model) in views {
            for now in [0, 1, 20, 49, 50].map(UnixMillis) {
                model.retain(|_, (_, deadline)| deadline.is_none_or(|deadline| deadline >= now));
                assert_eq!(view.count_expired(now), view.len() - model.len(), "seed {seed}");
                assert_matches(&view.live_at(now), &model, seed);
                assert_matches(&view.live_at(now).compacted(), &model, seed);
            }
        }
    }
}

#[test]
fn a_hash_whose_deadlines_are_removed_is_as_small_as_before() {
    for len in [3, 3000] {
        let names = || (0..len).map(|number: u32| number.to_string().into_bytes());
        let mut hash = Hash::default();
        for name in names() {
            hash.set(&name, b"value", Settings::default().hash_limits());
        }
        let bytes = hash.heap_bytes();
        names().for_each(|name| hash.set_deadline(&name, Some(UnixMillis(7))));
        assert!(hash.heap_bytes() > bytes);
        names().for_each(|name| hash.set_deadline(&name, None));
        assert_eq!(hash.heap_bytes(), bytes);
    }
}

#[test]
fn the_deadlines_of_a_listpack_are_not_taken_for_a_name() {
    let mut hash = Hash::default();
    let limits = Settings::default().hash_limits();
    hash.set_with_deadline(b"a", b"1", Some(UnixMillis(7)), limits);
    assert!(hash.get(&7u64.to_le_bytes()).is_none());
    assert!(hash.set(&7u64.to_le_bytes(), b"2", limits));
    assert_eq!(hash.len(), 2);
    assert_eq!(hash.deadline(b"a"), Some(UnixMillis(7)));
}
