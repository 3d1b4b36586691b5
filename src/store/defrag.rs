//! The pass of active defragmentation over all keys, one chunk for each lock.
//!
//! Entries move in memory but no key changes, so nothing is propagated or notified.

use std::time::Duration;

use super::big_keys::Size;
use super::guard::SlotGuard;
use super::slots::Store;
use crate::memory::defrag::Defragger;
use crate::slot::{Database, Slot};
use crate::util::time::UnixMillis;
use crate::value::DefragCursor;

/// Roughly the number of allocations in one chunk of a large value.
const CHUNK_BLOCKS: usize = 256;
/// How long a pass waits for a slot. The pages of a slot that it skips seem emptier than they are.
const LOCK_TIMEOUT: Duration = Duration::from_millis(20);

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
            let lock = |database| {
                let mut db = self.lock_within(slot, now, LOCK_TIMEOUT)?;
                db.database = database;
                Some(db)
            };
            let mut next = Some((Database::ZERO, 0));
            while let Some((database, chunk)) = next {
                let Some(mut db) = lock(database) else { break };
                let mut large_keys = Vec::new();
                next = if db.defragment_chunk(chunk, defragger, &mut visits, &mut large_keys) {
                    Some((database, chunk + 1))
                } else {
                    db.tables().next_database(database).map(|next| (next, 0))
                };
                drop(db);
                for key in large_keys {
                    let mut cursor = Some(DefragCursor::default());
                    while let Some(from) = cursor {
                        if !should_continue() {
                            return None;
                        }
                        cursor = lock(database)
                            .and_then(|mut db| db.defragment(&key, from, max_fields, defragger));
                    }
                }
                if !should_continue() {
                    return None;
                }
            }
        }
        Some(visits)
    }
}

impl SlotGuard<'_> {
    /// Defragments the entries and small values of one chunk of keys, and adds the keys with large
    /// values to `large_keys`. Returns whether there are more chunks.
    fn defragment_chunk(
        &mut self,
        chunk: usize,
        defragger: &mut Defragger,
        visits: &mut KeyVisits,
        large_keys: &mut Vec<Box<[u8]>>,
    ) -> bool {
        if self.table().is_empty() {
            return false;
        }
        let mut moved_before = defragger.moved;
        self.table_mut().relocate(chunk, defragger, |entry, defragger| {
            if entry.relocate_value(defragger) {
                large_keys.push(entry.key().into());
            }
            if defragger.moved == moved_before {
                visits.left += 1;
            } else {
                visits.moved += 1;
            }
            moved_before = defragger.moved;
        })
    }

    /// Defragments about `max_fields` of a large value from `cursor` on. Returns the next cursor,
    /// or `None` if the value is finished, gone or shared with a frozen view.
    fn defragment(
        &mut self,
        key: &[u8],
        cursor: DefragCursor,
        max_fields: usize,
        defragger: &mut Defragger,
    ) -> Option<DefragCursor> {
        let found = self.table().find(key).ok()?;
        if self.table().is_shared_at(found) {
            return None;
        }
        let old = Size::of(self.table().at(found));
        let rest = self.table_mut().update(found, |entry| {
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
    use crate::value::stream::{Group, StreamId};
    use crate::value::{Entry, Hash, Item, SortedSet, Stream};

    /// Returns a stream of many nodes, all of whose entries are pending in each of its groups.
    fn stream() -> Stream {
        let mut stream = Stream::default();
        let ids = (1..2000).map(|millis| StreamId { millis, sequence: 0 });
        let limits = Settings::default().stream_limits();
        for id in ids.clone() {
            stream.log_mut().append(id, [&b"field"[..], &[7; 300]].into_iter(), limits);
        }
        for name in 0..8 {
            let mut group = Group::default();
            for id in ids.clone() {
                let consumer = [id.millis as u8 % 20];
                group.add_consumer(&consumer, UnixMillis(1));
                group.assign(id, group.consumer_key(&consumer), UnixMillis(1), 1);
            }
            stream.add_group(&[name], group);
        }
        stream
    }

    /// Returns a large hash in which two fields out of three have a deadline.
    fn hash() -> Hash {
        let mut hash = Hash::default();
        for number in 0..9000 {
            let deadline =
                (number % 3 > 0).then_some(UnixMillis(Hash::MAX_DEADLINE.0 - number % 99));
            let name = number.to_string().into_bytes();
            hash.set_with_deadline(&name, &[7; 70], deadline, Settings::default().hash_limits());
        }
        hash
    }

    #[test]
    fn a_pass_sees_all_the_memory_of_a_large_value() {
        let members = (0..30_000).map(|number| (Item::Int(number), (number % 7) as f64));
        for value in [stream().into(), hash().into(), members.collect::<SortedSet>().into()] {
            let store = Store::new();
            let entry = Entry::with_object(b"a", value, None);
            let bytes = entry.memory_bytes();
            store.lock(Slot::of_key(b"a"), UnixMillis::now()).insert(entry, Event::UNANNOUNCED);
            let mut defragger = Defragger::default();
            store.defragment(&mut defragger, 1000, || true);
            let seen = defragger.seen_bytes();
            assert!((bytes / 100 * 99..2 * bytes).contains(&seen), "{seen} of {bytes}");
        }
    }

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
        db.set_collection(b"{a}stream", stream(), Event::UNANNOUNCED);
        db.set_collection(b"{a}hash", hash(), Event::UNANNOUNCED);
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
