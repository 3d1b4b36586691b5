use std::collections::BTreeMap;

use super::*;
use crate::config::Settings;
use crate::util::time::UnixMillis;

type Entries = BTreeMap<StreamId, Vec<Vec<u8>>>;

fn id(number: u64) -> StreamId {
    StreamId { millis: number / 3, sequence: number % 3 * (u64::MAX / 2) }
}

fn listed<'a>(entries: impl Iterator<Item = StreamEntry<'a>>) -> Vec<(StreamId, Vec<Vec<u8>>)> {
    entries
        .map(|it| (it.id, it.fields_and_values().map(|item| item.bytes().to_vec()).collect()))
        .collect()
}

fn assert_holds(log: &Log, model: &Entries, ids: IdRange, seed: u64) {
    let mut expected = Vec::from_iter(model.clone());
    expected.retain(|(id, _)| ids.contains(id));
    assert_eq!(listed(log.range(ids.clone())), expected, "seed {seed}");
    assert_eq!(log.count(ids.clone(), 40), expected.len().min(40), "seed {seed}");
    expected.reverse();
    assert_eq!(listed(log.range(ids).rev()), expected, "seed {seed}");
    let first_id = model.keys().next().copied().unwrap_or_default();
    assert_eq!((log.len(), log.first_id()), (model.len(), first_id), "seed {seed}");
}

#[test]
fn a_log_acts_as_a_map_and_its_clones_stay_frozen() {
    for seed in 0..12 {
        let mut random = fastrand::Rng::with_seed(seed);
        let stream_node_max_entries = [1, 4, 100][seed as usize % 3];
        let settings = Settings { stream_node_max_entries, ..Settings::default() };
        let mut stream = Stream::default();
        let mut model = Entries::new();
        let mut views = Vec::new();
        let mut top = 0;
        for step in 0..700 {
            let log = stream.log_mut();
            let random_id = id(random.u64(..=top + 1));
            match random.u8(..40) {
                0 => {
                    let max = model.len().saturating_sub(random.usize(..9));
                    let approximate = random.bool().then_some(6);
                    let removed = log.trim(Trim { threshold: Threshold::MaxLen(max), approximate });
                    let excess = model.len() - max;
                    assert!(removed == excess || removed <= approximate.unwrap().min(excess));
                    model = model.into_iter().skip(removed).collect();
                }
                1 => {
                    let min = id(random.u64(..=top / 2));
                    log.trim(Trim { threshold: Threshold::MinId(min), approximate: None });
                    model.retain(|id, _| *id >= min);
                }
                2 => {
                    // As XSETID may: back to before deleted entries.
                    for _ in 0..random.u64(..=top.min(9)) {
                        assert_eq!(log.delete(id(top)), model.remove(&id(top)).is_some());
                        top -= 1;
                    }
                }
                3..12 => assert_eq!(
                    log.delete(random_id),
                    model.remove(&random_id).is_some(),
                    "seed {seed}"
                ),
                12..14 => assert_holds(log, &model, random_id..=id(random.u64(..=top)), seed),
                _ => {
                    let item = |_| random.choice(["f", "f", "f", "", "-7"]).unwrap().into();
                    let fields: Vec<Vec<u8>> = (0..2 + step % 5 / 4 * 2).map(item).collect();
                    top += random.u64(1..3);
                    log.append(id(top), fields.iter().map(Vec::as_slice), settings.stream_limits());
                    model.insert(id(top), fields);
                }
            }
            assert_eq!(log.get(random_id).is_some(), model.contains_key(&random_id), "seed {seed}");
            if step % 100 == 99 {
                views.push((stream.clone(), model.clone()));
            }
        }
        for (view, model) in views {
            let mut copy = Log::default();
            for (base, node) in view.log().nodes().iter() {
                let nodes = Node::read(*base, &node.to_listpack()).unwrap();
                assert!(nodes.into_iter().all(|node| copy.push_node(node)));
            }
            let counted =
                |log: &Log| log.nodes().iter().map(|(_, it)| it.memory_bytes()).sum::<usize>();
            for log in [&copy, view.log()] {
                assert_eq!(log.heap_bytes(), counted(log), "seed {seed}");
            }
            assert_holds(view.log(), &model, StreamId::ALL, seed);
            assert_holds(&copy, &model, StreamId::ALL, seed);
        }
    }
}

#[test]
fn pending_entries_act_as_a_map_and_their_clones_stay_frozen() {
    let names: [&[u8]; 3] = [b"a", b"b", b"c"];
    for seed in 0..10 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut stream = Stream::default();
        let mut model = BTreeMap::new();
        let mut views = Vec::new();
        stream.add_group(b"g", Group::default());
        for step in 0..2000 {
            let random_id = id(random.u64(..300));
            let name = random.choice(names).unwrap();
            stream.edit_group(b"g", |group, _| {
                group.add_consumer(name, UnixMillis(0));
                if step % 450 == 449 {
                    let before = model.len();
                    model.retain(|_, (holder, _)| *holder != name);
                    assert_eq!(group.remove_consumer(name), Some(before - model.len()));
                } else if random.u64(..2000) < step {
                    assert_eq!(group.acknowledge(random_id), model.remove(&random_id).is_some());
                } else {
                    group.assign(random_id, group.consumer_key(name), UnixMillis(0), step);
                    model.insert(random_id, (name, step));
                }
            });
            if step % 100 == 99 {
                views.push((stream.clone(), model.clone()));
            }
        }
        for (view, model) in views {
            let group = view.group(b"g").unwrap();
            let ids = id(random.u64(..50))..=id(280);
            let consumers = group.consumers().iter().map(|(name, it)| Some((name, it)));
            for consumer in consumers.chain([None]) {
                let found = group.pending_in(consumer.map(|(_, it)| &**it), ids.clone());
                let expected = model.range(ids.clone()).map(|(id, pending)| (*id, *pending));
                assert!(
                    found
                        .map(|(id, it)| (id, (it.consumer(), it.deliveries)))
                        .eq(expected
                            .filter(|(_, it)| consumer.is_none_or(|(name, _)| **name == *it.0))),
                    "seed {seed}"
                );
            }
            assert_eq!(group.pending().len(), model.len(), "seed {seed}");
        }
        stream.remove_group(b"g");
        assert_eq!(stream.heap_bytes(), Stream::default().heap_bytes());
    }
}

#[test]
fn a_lag_that_is_given_is_the_number_of_entries_left_to_read() {
    let settings = Settings::default();
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut log = Log::default();
        let mut group = Group::default();
        let mut top = 0;
        let has_deletions = seed % 2 == 0;
        for _ in 0..150 {
            let unread = group.last_delivered_id.next().unwrap().greater_ids();
            match random.u8(..12) {
                0 => {
                    let threshold = Threshold::MaxLen(random.usize(..5));
                    log.trim(Trim { threshold, approximate: None });
                }
                1 if has_deletions => {
                    log.delete(id(random.u64(..=top)));
                }
                1..7 => {
                    top += 1;
                    log.append(id(top), [&b"f"[..], b"v"].into_iter(), settings.stream_limits());
                }
                _ => {
                    if let Some(next) = log.range(unread).next() {
                        group.advance(next.id, &log);
                    }
                }
            }
            let unread = group.last_delivered_id.next().unwrap().greater_ids();
            let left = log.count(unread, usize::MAX) as i64;
            match group.lag(&log) {
                Some(lag) => assert_eq!(lag, left, "seed {seed}"),
                None => assert!(has_deletions && left > 0, "seed {seed}"),
            }
        }
    }
}

#[test]
fn whatever_damage_to_a_node_passes_reads_the_same_both_ways() {
    let mut log = Log::default();
    for (number, name) in [(4, "f"), (5, "g"), (6, "f"), (900, "f")] {
        log.append(
            id(number),
            [name.as_bytes(), b"value"].into_iter(),
            Settings::default().stream_limits(),
        );
    }
    log.delete(id(6));
    let valid = log.nodes().first().unwrap().1.to_listpack();
    for (at, byte) in (0..valid.len()).flat_map(|at| (0..=255).map(move |byte| (at, byte))) {
        let mut damaged = valid.clone();
        damaged[at] = byte;
        if let Some([node]) = Node::read(id(4), &damaged).as_deref() {
            let backward: Vec<_> = listed(node.entries().rev()).into_iter().rev().collect();
            assert_eq!((listed(node.entries()), backward.len()), (backward, 3));
        }
    }
}

#[test]
fn an_oversized_node_is_split_without_multiplying_its_names() {
    for (name_bytes, node_counts) in [(1, 80..160), (200_000, 2..4)] {
        let name = vec![b'n'; name_bytes];
        let fields = |number: u64| {
            [if number.is_multiple_of(5000) { &name[..] } else { b"f" }, b"v"].into_iter()
        };
        let mut whole = Node::new(id(1), fields(0));
        for number in 1..=25_000 {
            whole.push(id(number), fields(number));
        }
        whole.delete(id(90)..=id(2000), usize::MAX);
        let parts = Node::read(id(1), &whole.to_listpack()).unwrap();
        assert!(node_counts.contains(&parts.len()), "{} nodes", parts.len());
        assert!(listed(parts.iter().flat_map(Node::entries)) == listed(whole.entries()));
    }
}
