//! Builds the lists of SKEW HOTKEYS, BIGKEYS, TAGS and SLOTS.
//!
//! The traffic comes from the monitor's window. The sizes come from the store when they are asked
//! for.

use std::collections::BTreeMap;
use std::time::Duration;

use super::monitor::{SkewMonitor, ViewSlot};
use super::row::{Measure, Row, Subject, rank};
use super::tags::size_tags;
use crate::slot::{Slot, SlotSet};
use crate::store::SlotTables;
use crate::util::time::UnixMillis;
use crate::value::Entry;

/// The number of examined keys after which a ranking of tags by size examines no further slot.
const MAX_KEYS_FOR_TAGS: usize = 32_768;
/// The number of heaviest slots in which it looks, unless more rows than this are wanted.
const MAX_SLOTS_FOR_TAGS: usize = 1024;
/// The longest wait for a slot's lock. A slot that stays locked is left out.
const SLOT_TIMEOUT: Duration = Duration::from_millis(20);

impl SkewMonitor {
    /// Returns the `count` heaviest rows by a measure. `view` gives access to the slots' keys.
    pub fn list(&self, subject: Subject, by: Measure, count: usize, view: ViewSlot) -> Vec<Row> {
        match subject {
            Subject::HotKeys => rank(self.window.lock().hot_keys(), by, count),
            Subject::BigKeys => rank(self.big_keys(view), by, count),
            Subject::Tags => self.tags(by, count, view),
            Subject::Slots => rank(self.slots(), by, count),
        }
    }

    /// Like `list`, but locks the slots itself. The thread must be free to block, and hold no slot.
    pub fn top(&self, subject: Subject, by: Measure, count: usize) -> Vec<Row> {
        self.list(subject, by, count, &mut |slot| self.view_if_free(slot))
    }

    /// Returns all rows that belong to one slot, without ranking them.
    pub fn all_in_slot(&self, subject: Subject, slot: Slot, view: ViewSlot) -> Vec<Row> {
        let view: ViewSlot = &mut |other| if other == slot { view(slot) } else { None };
        let mut rows = match subject {
            Subject::Slots => self.slots().collect(),
            Subject::Tags => self.tags_with_sizes_in(slot, view),
            Subject::HotKeys => self.window.lock().hot_keys(),
            Subject::BigKeys => self.big_keys(view),
        };
        rows.retain(|row| row.slot == slot);
        rows
    }

    /// Returns a frozen view of a slot, unless it stays locked for `SLOT_TIMEOUT`.
    pub(super) fn view_if_free(&self, slot: Slot) -> Option<SlotTables> {
        Some(self.store.lock_within(slot, UnixMillis::now(), SLOT_TIMEOUT)?.listed_tables())
    }

    /// Returns the traffic and the size of each slot that clients can see.
    pub(super) fn slots(&self) -> impl Iterator<Item = Row> {
        let rows = self.window.lock().slots();
        rows.filter(|row| !self.store.is_concealed(row.slot)).map(|mut row| {
            let totals = self.store.slot_totals(row.slot);
            row[Measure::Keys] = totals.keys;
            row[Measure::Bytes] = totals.bytes;
            row
        })
    }

    /// Returns the current size of each key on the store's list of big keys.
    pub(super) fn big_keys(&self, view: ViewSlot) -> Vec<Row> {
        let mut rows = Vec::new();
        let now = UnixMillis::now();
        for names in self.store.big_keys.names().chunk_by(|a, b| a.slot == b.slot) {
            let Some(tables) = view(names[0].slot) else { continue };
            for name in names {
                let entry = tables.get(name.database).get(&name.key);
                let Some(entry) = entry.filter(|entry| !entry.is_expired(now)) else { continue };
                let mut row = Row::new(entry.key(), name.slot);
                row.database = name.database;
                row.type_name = Some(entry.type_name().into());
                row[Measure::Bytes] = (size_of::<Entry>() + entry.memory_bytes()) as u64;
                row[Measure::Elements] = entry.elements() as u64;
                rows.push(row);
            }
        }
        rows
    }

    /// Returns the tags that have traffic, and all tags of `slot` with their sizes.
    fn tags_with_sizes_in(&self, slot: Slot, view: ViewSlot) -> Vec<Row> {
        let mut rows = self.window.lock().tags();
        let big_keys = self.store.big_keys.names();
        let Some(tables) = view(slot) else { return rows };
        let in_slot = big_keys.iter().filter(|name| name.slot == slot);
        let (sized_rows, _) = size_tags(slot, &tables, in_slot);
        for sized in sized_rows {
            match rows.iter_mut().find(|row| row.has_same_subject(&sized)) {
                Some(row) => copy_size(&sized, row),
                None => rows.push(sized),
            }
        }
        rows
    }

    /// Returns the `count` heaviest tags. Only the slots that may hold one of them are examined.
    fn tags(&self, by: Measure, count: usize, view: ViewSlot) -> Vec<Row> {
        let with_traffic = self.window.lock().tags();
        let big_keys = self.store.big_keys.names();
        let mut tags: BTreeMap<_, _> =
            with_traffic.into_iter().map(|row| (row.name.clone(), row)).collect();
        let is_by_size = by < Measure::Requests;
        let candidates = if is_by_size {
            rank(self.slots(), by, count.max(MAX_SLOTS_FOR_TAGS))
        } else {
            rank(tags.values().cloned(), by, count)
        };
        let mut examined_keys = 0;
        let mut examined_slots = SlotSet::default();
        // The `count` largest amounts so far, in descending order.
        let mut heaviest = Vec::new();
        for candidate in &candidates {
            let slot = candidate.slot;
            if !examined_slots.insert(slot) {
                continue;
            }
            // No tag is larger than its slot, so a slot below all of `heaviest` ends the search.
            if is_by_size
                && (examined_keys > MAX_KEYS_FOR_TAGS
                    || heaviest.get(count - 1) >= Some(&candidate[by]))
            {
                break;
            }
            let Some(tables) = view(slot) else { continue };
            let first = big_keys.partition_point(|name| name.slot < slot);
            let in_slot = big_keys[first..].iter().take_while(|name| name.slot == slot);
            let (sized_rows, examined) = size_tags(slot, &tables, in_slot);
            examined_keys += examined;
            for sized in sized_rows {
                let position = heaviest.partition_point(|&amount| amount >= sized[by]);
                heaviest.insert(position, sized[by]);
                heaviest.truncate(count);
                let tag = tags.entry(sized.name.clone()).or_insert_with(|| sized.clone());
                copy_size(&sized, tag);
            }
        }
        rank(tags.into_values(), by, count)
    }
}

fn copy_size(from: &Row, to: &mut Row) {
    to[Measure::Keys] = from[Measure::Keys];
    to[Measure::Bytes] = from[Measure::Bytes];
}
