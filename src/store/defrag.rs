//! The pass of active defragmentation over all keys, one chunk for each lock.
//!
//! Entries move in memory but no key changes, so nothing is propagated or notified.

use super::big_keys::Size;
use super::guard::SlotGuard;
use super::slots::Store;
use crate::memory::defrag::Defragger;
use crate::slot::Slot;
use crate::util::time::UnixMillis;

/// Roughly the number of allocations in one chunk of a large value.
const CHUNK_BLOCKS: usize = 256;

/// The numbers of keys whose entry or small value was moved, and of those that were left in place.
#[derive(Clone, Copy, Default)]
pub struct KeyVisits {
    pub moved: u64,
    pub left: u64,
}

impl Store {
    /// Takes `defragger` through the keys of all slots but the busy ones. It visits about
    /// `max_fields` of a large value under one lock.
    ///
    /// Between locks it calls `should_continue`, which may sleep, and returns `None` if that says
    /// no. Workers must not call it.
    pub fn defragment(
        &self,
        defragger: &mut Defragger,
        max_fields: usize,
        mut should_continue: impl FnMut() -> bool,
    ) -> Option<KeyVisits> {
        let now = UnixMillis::now();
        let mut visits = KeyVisits::default();
        for slot in Slot::all().filter(|&slot| self.slot_totals(slot).bytes > 0) {
            for chunk in 0.. {
                let Ok(mut db) = self.try_lock(slot, now) else { break };
                let mut large_keys: Vec<Box<[u8]>> = Vec::new();
                let mut moved_before = defragger.moved;
                let has_more = db.contents.keys.relocate(chunk, defragger, |entry, defragger| {
                    if entry.relocate_value(defragger) {
                        large_keys.push(entry.key().into());
                    }
                    if defragger.moved == moved_before {
                        visits.left += 1;
                    } else {
                        visits.moved += 1;
                    }
                    moved_before = defragger.moved;
                });
                drop(db);
                for key in large_keys {
                    let mut cursor = Some(0);
                    while let Some(from) = cursor {
                        if !should_continue() {
                            return None;
                        }
                        let db = self.try_lock(slot, now).ok();
                        cursor =
                            db.and_then(|mut db| db.defragment(&key, from, max_fields, defragger));
                    }
                }
                if !should_continue() {
                    return None;
                }
                if !has_more {
                    break;
                }
            }
        }
        Some(visits)
    }
}

impl SlotGuard<'_> {
    /// Defragments about `max_fields` of a large value from `cursor` on. Returns the next cursor,
    /// or `None` if the value is finished, gone or shared with a frozen view.
    fn defragment(
        &mut self,
        key: &[u8],
        cursor: u64,
        max_fields: usize,
        defragger: &mut Defragger,
    ) -> Option<u64> {
        let found = self.table().find(key).ok()?;
        if self.table().is_shared_at(found) {
            return None;
        }
        let old = Size::of(self.table().at(found));
        let rest = self.contents.keys.update(found, |entry| {
            let mut chunks = 0..max_fields.div_ceil(CHUNK_BLOCKS);
            chunks.try_fold(cursor, |cursor, _| entry.relocate_parts(cursor, defragger))
        });
        // A sorted set's tree may have gained or lost a node.
        let entry = self.table().at(found);
        self.note_resize(entry, old, Size::of(entry));
        self.update_size_counters();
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
        let store = Store::new();
        let slot = Slot::of_key(b"a");
        let now = UnixMillis::now();
        let mut db = store.lock(slot, now);
        for number in 0..2000 {
            let key = format!("{{a}}{number}");
            let value = vec![7; number * number / 50];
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
            store.defragment(&mut defragger, fields, || true);
            defragger.choose_all_pages();
            store.defragment(&mut defragger, fields, || true).unwrap().moved
        };
        let before = contents();
        let changes = store.changes();
        assert_eq!(pass(), 0);
        drop(view);
        crate::memory::lazyfree::wait();
        assert!(pass() > 0);
        assert!(contents() == before && store.changes() == changes);
        assert_eq!(store.totals().bytes, store.lock(slot, now).table().memory_bytes() as u64);
    }
}
