use std::collections::{BTreeMap, BTreeSet};

use super::*;
use crate::value::entry::Payload;

impl Object for u64 {
    const HAS_USAGE: bool = true;

    fn heap_bytes(&self) -> usize {
        *self as usize % 7
    }
}

/// Each key's value and deadline.
type Model = BTreeMap<Vec<u8>, (u64, Option<UnixMillis>)>;

fn key(number: u64) -> Vec<u8> {
    format!("key:{number}").into_bytes()
}

fn put(table: &mut Table<u64>, key: &[u8], value: u64, deadline: Option<UnixMillis>) {
    table.put(Entry::with_object(key, value, deadline));
}

fn take(table: &mut Table<u64>, key: &[u8]) -> bool {
    table.find(key).map(|found| table.remove(found)).is_ok()
}

fn filled(count: u64) -> Table<u64> {
    let mut table = Table::default();
    for number in 0..count {
        put(&mut table, &key(number), number, None);
    }
    table
}

#[track_caller]
fn assert_equal(table: &Table<u64>, model: &Model, seed: u64) {
    let contents = |entry: &Entry<u64>| match entry.payload() {
        Payload::Object(value) => (*value, entry.deadline()),
        Payload::Bytes(_) => panic!("only objects were stored"),
    };
    let listed: Model = table.iter().map(|entry| (entry.key().to_vec(), contents(entry))).collect();
    assert!(listed == *model && table.len() == model.len(), "seed {seed}");
    assert!(
        model.iter().all(|(key, held)| table.get(key).map(contents) == Some(*held)),
        "seed {seed}"
    );
    let cells: usize = table.chunks().iter().map(Chunk::cell_bytes).sum();
    let entries: usize = table.iter().map(Entry::memory_bytes).sum();
    assert_eq!(table.memory_bytes(), cells + entries, "seed {seed}");
    assert!(table.chunks().iter().all(|chunk| chunk.cells().len() <= FULL_CELLS), "seed {seed}");
}

#[test]
fn a_table_acts_as_a_map_and_its_clones_stay_frozen() {
    for seed in 0..12 {
        let mut random = fastrand::Rng::with_seed(seed);
        let keys = [5, 80, 900, 6000][seed as usize % 4];
        let mut table = Table::default();
        let mut model = Model::new();
        let mut views = Vec::new();
        // It grows, shrinks to nothing and grows again.
        for put_percent in [90, 0, 0, 60] {
            for step in 0..4 * keys {
                let key = key(random.u64(..keys));
                if random.u32(..100) < put_percent {
                    let deadline = random.bool().then(|| UnixMillis(random.u64(1..1000)));
                    put(&mut table, &key, step, deadline);
                    model.insert(key, (step, deadline));
                } else {
                    assert_eq!(take(&mut table, &key), model.remove(&key).is_some(), "seed {seed}");
                }
                if random.u64(..keys) == 0 {
                    views.push((table.clone(), model.clone()));
                }
            }
            assert_equal(&table, &model, seed);
        }
        for now in [300, 301, 1000].map(UnixMillis) {
            while let Some(sweep) = table.sweep(0, now) {
                for entry in &sweep.expired {
                    assert!(take(&mut table, entry.key()));
                }
            }
            model.retain(|_, (_, deadline)| deadline.is_none_or(|deadline| deadline >= now));
            assert_equal(&table, &model, seed);
            assert!(table.earliest_deadline() >= now, "seed {seed}");
        }
        for (view, model) in &views {
            assert_equal(view, model, seed);
        }
    }
}

#[test]
fn a_table_that_is_built_at_once_acts_as_any_other() {
    let lopsided = (0..3000).map(key).filter(|key| hash_key(key) >> 62 == 0).collect();
    let even = [0, 1, 384, 385, 3000].map(|count| (0..count).map(key).collect::<Vec<_>>());
    for keys in even.into_iter().chain([lopsided]) {
        let deadline = Some(UnixMillis(7));
        let mut model: Model = keys.iter().map(|key| (key.clone(), (1, deadline))).collect();
        let entries = || keys.iter().map(|key| Entry::with_object(key, 1, deadline));
        let mut table = Table::from_distinct(entries().collect()).unwrap();
        assert_equal(&table, &model, 0);
        assert_eq!(table.earliest_deadline() == UnixMillis(7), !keys.is_empty());
        for key in keys.iter().skip(5) {
            assert_eq!(take(&mut table, key), model.remove(key).is_some());
        }
        assert_equal(&table, &model, 0);
        let repeated = Table::from_distinct(entries().chain(entries().take(1)).collect());
        assert_eq!(repeated.is_some(), keys.is_empty());
    }
}

#[test]
fn a_prefetcher_arrives_at_its_entry_after_a_round_for_each_hop() {
    for (count, hops) in [(1, 1), (600, 3), (6000, 3)] {
        let table = filled(count);
        let hash = hash_key(&key(0));
        for round in 0..=hops {
            let mut prefetcher = Prefetcher::new(round, false);
            let tag = table.prefetch_entry(&mut prefetcher, hash).map(Entry::tag);
            assert_eq!(tag, table.get(&key(0)).map(Entry::tag).filter(|_| round == hops));
            assert_eq!(prefetcher.needs_another_round(), round < hops);
        }
    }
}

#[test]
fn a_scan_of_an_unchanging_table_gives_each_entry_once() {
    let table = filled(5000);
    let mut cursor = Some(0);
    let mut seen = Vec::new();
    while let Some(at) = cursor {
        assert!(at < 1 << CURSOR_BITS);
        let before = seen.len();
        cursor = table.scan(at, 10, |entry| seen.push(entry.key()));
        assert!(seen.len() - before < 15);
    }
    assert_eq!((seen.len(), BTreeSet::from_iter(&seen).len()), (5000, 5000));
}

#[test]
fn a_scan_misses_no_lasting_entry_while_the_table_grows_and_shrinks() {
    let mut table = filled(300);
    let mut cursor = Some(0);
    let mut seen = BTreeSet::new();
    for round in 0.. {
        let Some(at) = cursor else { break };
        cursor = table.scan(at, 7, |entry| seen.extend([entry.key().to_vec()]));
        for passing in (1000..3000).map(key) {
            if round % 2 == 0 {
                put(&mut table, &passing, 0, None);
            } else {
                take(&mut table, &passing);
            }
        }
    }
    assert!((0..300).all(|number| seen.contains(&key(number))));
}

#[test]
fn random_picks_reach_every_entry() {
    let table = filled(1500);
    let picked: BTreeSet<_> = (0..60_000).map(|_| table.random().unwrap().key()).collect();
    assert_eq!(picked.len(), 1500);
    assert!(filled(0).random().is_none());
}

#[test]
fn an_emptied_table_gives_its_memory_back() {
    let mut table = filled(20_000);
    for number in 0..20_000 {
        assert!(take(&mut table, &key(number)));
    }
    assert!(table.memory_bytes() < 100);
}

#[test]
fn entries_that_come_and_go_in_hash_order_keep_chunks_small() {
    let mut keys: Vec<_> = (0..6000).map(key).collect();
    keys.sort_by_key(|key| hash_key(key));
    for keys in [keys.clone(), keys.into_iter().rev().collect()] {
        let mut table = Table::default();
        let mut model = Model::new();
        for (step, key) in keys.iter().chain(&keys[..5940]).enumerate() {
            if model.remove(key).is_some() {
                assert!(take(&mut table, key));
            } else {
                put(&mut table, key, 0, None);
                model.insert(key.clone(), (0, None));
            }
            if step % 449 == 0 {
                assert_equal(&table, &model, 0);
            }
        }
        put(&mut table, &keys[5939], 0, None);
        let picked: BTreeSet<_> = (0..5000).map(|_| table.random().unwrap().key()).collect();
        assert_eq!(picked.len(), 61);
        assert!(table.memory_bytes() < 61 * 100);
    }
}
