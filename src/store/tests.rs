use std::collections::BTreeMap;
use std::sync::Arc;

use super::*;
use crate::slot::Slot;
use crate::util::paged_bytes::{PAGE_BYTES, PagedBytes};
use crate::util::time::UnixMillis;

type Model = BTreeMap<Vec<u8>, (Vec<u8>, Option<UnixMillis>)>;

const SET: Event = EventClass::STRING.event("set");

fn slot() -> Slot {
    Slot::of_key(b"b")
}

fn contents(table: &crate::value::KeyTable) -> Model {
    let value = |entry: &crate::value::Entry| entry.string().unwrap().contiguous().into_owned();
    table.iter().map(|entry| (entry.key().to_vec(), (value(entry), entry.deadline()))).collect()
}

#[test]
fn the_write_api_keeps_keys_deadlines_and_totals_as_a_model_does() {
    for seed in 0..8 {
        let mut random = fastrand::Rng::with_seed(seed);
        let store = Store::new();
        let mut model = Model::new();
        let mut views = Vec::new();
        for now in (1..3000).map(UnixMillis) {
            model.retain(|_, (_, deadline)| deadline.is_none_or(|deadline| deadline >= now));
            let mut db = store.lock(slot(), now);
            let key = format!("{{b}}{}", random.u32(..[20, 1500][seed as usize % 2])).into_bytes();
            let len = if random.u8(..50) == 0 { PAGE_BYTES + 9 } else { random.usize(1..5) };
            let bytes = vec![random.u8(..); len];
            let later = UnixMillis(now.0 + random.u64(1..200));
            match random.u8(..7) {
                0 => assert_eq!(db.delete(&key), model.remove(&key).is_some(), "seed {seed}"),
                1 => {
                    db.set_deadline(&key, Some(later));
                    model.entry(key).and_modify(|held| held.1 = Some(later));
                }
                2 => {
                    let offset = random.usize(..8);
                    db.write_string(&key, offset, PagedBytes::Flat(&bytes), SET);
                    let (held, _) = model.entry(key).or_default();
                    held.resize(held.len().max(offset + len), 0);
                    held[offset..offset + len].copy_from_slice(&bytes);
                }
                3 => {
                    db.set_string(&key, PagedBytes::Flat(&bytes), Expiry::Keep, SET);
                    model.entry(key).or_default().0 = bytes;
                }
                4 => {
                    db.set_string(&key, PagedBytes::Flat(&bytes), Expiry::At(later), SET);
                    model.insert(key, (bytes, Some(later)));
                }
                5 => {
                    db.set_string(&key, PagedBytes::Flat(&bytes), Expiry::Never, SET);
                    model.insert(key, (bytes, None));
                }
                _ => assert_eq!(db.read(&key).is_some(), model.contains_key(&key), "seed {seed}"),
            }
            db.end_command();
            drop(db);
            if now.0 % 150 == 0 {
                store.expiry_round(now, drop, drop);
                let totals = store.totals();
                let view = store.lock(slot(), now).table().clone();
                let expiring = model.values().filter(|(_, deadline)| deadline.is_some()).count();
                assert_eq!((totals.keys, totals.expiring), (model.len() as u64, expiring as u64));
                assert_eq!(totals.bytes, view.memory_bytes() as u64, "seed {seed}");
                views.push((view, model.clone()));
            }
        }
        assert!(views.iter().all(|(view, model)| contents(view) == *model), "seed {seed}");
    }
}

#[test]
fn a_read_removes_the_expired_key_that_it_hides() {
    let store = Store::new();
    store.lock(slot(), UnixMillis(1)).set_string(
        b"{b}",
        PagedBytes::EMPTY,
        Expiry::At(UnixMillis(5)),
        SET,
    );
    assert!(store.lock(slot(), UnixMillis(5)).read(b"{b}").is_some());
    let mut db = store.lock(slot(), UnixMillis(6));
    assert!(db.read(b"{b}").is_none());
    assert_eq!((db.end_command().misses, store.totals().keys), (1, 0));
}

#[test]
fn discarded_keys_are_gone_at_once_even_while_the_slot_is_held() {
    let store = Store::new();
    let watch = Arc::new(Watch::default());
    let mut db = store.lock(slot(), UnixMillis(1));
    db.set_string(b"{b}", PagedBytes::EMPTY, Expiry::Never, SET);
    db.watch(b"{b}", &watch);
    store.discard_keys(slot());
    assert_eq!(store.totals().keys, 0);
    drop(db);
    store.expiry_round(UnixMillis(2), drop, drop);
    assert!(watch.is_broken());
    assert!(store.lock(slot(), UnixMillis(3)).table().is_empty());
}

#[test]
fn a_held_slot_is_busy_and_the_others_are_not() {
    let store = Store::new();
    let mut locks = Locks::new(&store, UnixMillis(1));
    locks.try_lock_multi_slot().unwrap();
    locks.with(slot(), |_| ());
    assert!(store.try_lock(slot(), UnixMillis(1)).is_err());
    assert!(Locks::new(&store, UnixMillis(1)).try_lock_multi_slot().is_err());
    assert!(store.try_lock(Slot::new(301).unwrap(), UnixMillis(1)).is_ok());
    locks.release();
    assert!(store.try_lock(slot(), UnixMillis(1)).is_ok());
}
