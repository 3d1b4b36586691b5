//! Takes a defragger through every key, a chunk for each lock. No key changes, so nobody is told.

use super::big_keys::Size;
use super::guard::SlotGuard;
use super::slots::Store;
use crate::memory::defrag::Defragger;
use crate::slot::Slot;
use crate::util::time::UnixMillis;

/// About how many blocks a chunk of a large value has.
const CHUNK_BLOCKS: usize = 256;

/// Keys whose entry or small value was moved, and keys that were not.
#[derive(Clone, Copy, Default)]
pub struct KeyVisits {
    pub moved: u64,
    pub left: u64,
}

impl Store {
    /// Visits about `max_fields` of a large value under one lock, and passes over busy slots.
    /// Between locks it calls `goes_on`, which may rest. Not for workers.
    pub fn compact(
        &self,
        defragger: &mut Defragger,
        max_fields: usize,
        mut goes_on: impl FnMut() -> bool,
    ) -> Option<KeyVisits> {
        let (now, mut visits) = (UnixMillis::now(), KeyVisits::default());
        for slot in Slot::all().filter(|&slot| self.slot_totals(slot).bytes > 0) {
            for chunk in 0.. {
                let Ok(mut db) = self.try_lock(slot, now) else { break };
                let (mut large, mut moved) = (Vec::<Box<[u8]>>::new(), defragger.moved);
                let has_more = db.contents.keys.relocate(chunk, defragger, |entry, defragger| {
                    if entry.relocate_value(defragger) {
                        large.push(entry.key().into());
                    }
                    let has_moved = std::mem::replace(&mut moved, defragger.moved) != moved;
                    *if has_moved { &mut visits.moved } else { &mut visits.left } += 1;
                });
                drop(db);
                for key in large {
                    let mut cursor = Some(0);
                    while let Some(from) = cursor {
                        goes_on().then_some(())?;
                        let db = self.try_lock(slot, now).ok();
                        cursor =
                            db.and_then(|mut db| db.compact(&key, from, max_fields, defragger));
                    }
                }
                goes_on().then_some(())?;
                if !has_more {
                    break;
                }
            }
        }
        Some(visits)
    }
}

impl SlotGuard<'_> {
    fn compact(
        &mut self,
        key: &[u8],
        cursor: u64,
        max_fields: usize,
        defragger: &mut Defragger,
    ) -> Option<u64> {
        let found = self.table().find(key).ok().filter(|&it| !self.table().is_shared_at(it))?;
        let old = Size::of(self.table().at(found));
        let rest = self.contents.keys.update(found, |entry| {
            let mut chunks = 0..max_fields.div_ceil(CHUNK_BLOCKS);
            chunks.try_fold(cursor, |cursor, _| entry.relocate_parts(cursor, defragger))
        });
        // A sorted set's tree may have gained or lost a node.
        let entry = self.table().at(found);
        self.note_resize(entry, old, Size::of(entry));
        self.resized();
        rest
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Settings;
    use crate::rdb;
    use crate::store::event::Event;
    use crate::store::write::Expiry;
    use crate::util::paged_bytes::PagedBytes;
    use crate::value::{Entry, Item, SortedSet};

    #[test]
    fn keys_move_unchanged_unless_a_view_shares_them() {
        let (store, slot, now) = (Store::new(), Slot::of_key(b"a"), UnixMillis::now());
        let mut db = store.lock(slot, now);
        for number in 0..2000 {
            let (key, value) = (format!("{{a}}{number}"), vec![7; number * number / 50]);
            let expiry = Expiry::At(UnixMillis(now.0 + 1_000_000 + number as u64));
            db.set_string(key.as_bytes(), PagedBytes::Flat(&value), expiry, Event::UNANNOUNCED);
        }
        let members = (0..3000).map(|number| (Item::Int(number), (number % 7) as f64));
        db.set_collection(b"a", members.collect::<SortedSet>(), Event::UNANNOUNCED);
        let view = db.table().clone();
        drop(db);
        let describe = |entry: &Entry| {
            let payload = rdb::dump(entry).as_paged().contiguous().into_owned();
            (entry.key().to_vec(), entry.deadline(), entry.usage(), payload)
        };
        let contents = || store.lock(slot, now).table().iter().map(describe).collect::<Vec<_>>();
        let pass = || {
            let (mut defragger, fields) =
                (Defragger::default(), Settings::default().active_defrag_max_scan_fields);
            store.compact(&mut defragger, fields, || true);
            defragger.choose_all_pages();
            store.compact(&mut defragger, fields, || true).unwrap().moved
        };
        let (before, changes) = (contents(), store.changes());
        assert_eq!(pass(), 0);
        drop(view);
        crate::memory::lazyfree::wait();
        assert!(pass() > 0);
        assert!(contents() == before && store.changes() == changes);
        assert_eq!(store.totals().bytes, store.lock(slot, now).table().memory_bytes() as u64);
    }
}
