//! What a node knows of its skew, the lists made from that, and the thread that keeps it current.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::history::History;
use super::row::{Measure, Row, Subject, rank};
use super::tags::size_tags;
use super::traffic_window::{CopyReads, TRAFFIC_FRAME, TrafficWindow};
use crate::cluster::SharedCluster;
use crate::config::SharedSettings;
use crate::memory::allocator;
use crate::observe::{Lane, Sampling};
use crate::slot::{Slot, SlotSet};
use crate::store::{Search, Store};
use crate::util::threads::StopSignal;
use crate::util::time::UnixMillis;
use crate::value::{Entry, KeyTable};

/// How many keys one list of tags may look at, and in how many of the heaviest slots.
const TAG_EFFORT: usize = 32_768;
const TAG_SLOTS: usize = 1024;
/// Every so many frames, these lists go into the history.
const RECORDED: [(Subject, u64); 3] =
    [(Subject::BigKeys, 10), (Subject::Slots, 10), (Subject::Tags, 60)];
const RECORDED_ROWS: usize = 5;
const SLOT_TIMEOUT: Duration = Duration::from_millis(20);

/// The traffic that a node has sampled lately, and the history of what was heaviest.
pub struct SkewMonitor {
    pub(super) settings: Arc<SharedSettings>,
    store: Arc<Store>,
    cluster: Arc<SharedCluster>,
    /// By worker.
    pub(super) lanes: Box<[Arc<Lane>]>,
    /// Held while the lanes are emptied, so that a sample is always in one or the other.
    pub(super) window: Mutex<TrafficWindow>,
    copy_reads: Mutex<CopyReads>,
    pub history: Mutex<History>,
}

/// Gives a frozen view of a slot, unless that would take long.
type View<'a> = &'a mut dyn FnMut(Slot) -> Option<KeyTable>;

impl SkewMonitor {
    pub fn new(
        settings: Arc<SharedSettings>,
        store: Arc<Store>,
        cluster: Arc<SharedCluster>,
    ) -> SkewMonitor {
        let workers = settings.borrow().worker_count();
        SkewMonitor {
            settings,
            store,
            cluster,
            lanes: (0..workers).map(|_| Arc::new(Lane::new(workers))).collect(),
            window: Mutex::default(),
            copy_reads: Mutex::default(),
            history: Mutex::default(),
        }
    }

    /// Returns the sampling for a new connection of `worker`.
    pub fn sampling_for(&self, worker: usize) -> Sampling {
        Sampling::new(self.lanes[worker].clone())
    }

    /// Returns each slot's microseconds, bytes in and bytes out since the counts were last reset.
    pub fn usage(&self) -> Vec<super::traffic_window::Usage> {
        self.window.lock().usage(&self.lanes)
    }

    pub fn count_copy_reads(&self, original: &[u8], reads: u64) {
        self.copy_reads.lock().add(original, reads);
    }

    /// That of all slots together.
    pub fn load(&self) -> f32 {
        self.window.lock().loads().iter().sum()
    }

    pub fn reset_usage(&self) {
        self.window.lock().reset_usage(&self.lanes);
    }
}

impl SkewMonitor {
    /// Adds up the samples and keeps the history, until the node stops.
    pub fn run(&self, stop: &StopSignal) {
        let mut last = Instant::now();
        let view = &mut |slot| self.view_if_free(slot);
        let (mut frame, mut search) = (0, Search::default());
        while stop.sleep(TRAFFIC_FRAME) {
            let (mut window, now) = (self.window.lock(), Instant::now());
            let batches: Vec<_> = self.lanes.iter().map(|lane| lane.take()).collect();
            window.advance(now - std::mem::replace(&mut last, now), &batches);
            window.add_copy_reads(std::mem::take(&mut self.copy_reads.lock()));
            let hot_keys = window.hot_keys();
            drop((window, batches));
            self.history.lock().record(UnixMillis::now(), Subject::HotKeys, hot_keys);
            search.go_on(&self.store);

            frame += 1;
            if !self.settings.borrow().skew_tracking {
                continue;
            }
            for (subject, _) in RECORDED.into_iter().filter(|(_, period)| frame % period == 0) {
                let rows = self.worst(subject, view);
                self.history.lock().record(UnixMillis::now(), subject, rows);
            }
            if frame % 10 == 0 {
                let own = self.cluster.view().shard_slots().clone();
                self.window.lock().forget_usage_outside(&own);
                // What the lists took would otherwise stay with this thread.
                allocator::collect();
            }
        }
    }

    fn view_if_free(&self, slot: Slot) -> Option<KeyTable> {
        Some(self.store.lock_within(slot, UnixMillis::now(), SLOT_TIMEOUT)?.listed_keys())
    }

    /// `list`, for a thread that may block and holds no slot.
    pub fn top(&self, subject: Subject, by: Measure, count: usize) -> Vec<Row> {
        self.list(subject, by, count, &mut |slot| self.view_if_free(slot))
    }

    /// Has the heaviest by each measure.
    fn worst<'s>(&'s self, subject: Subject, view: View) -> Box<dyn Iterator<Item = Row> + 's> {
        let orders = subject.fields().iter().map(|(_, by)| *by);
        let rows = match subject {
            Subject::Slots => return Box::new(self.slots()),
            Subject::BigKeys => self.big_keys(view),
            _ => orders.flat_map(|by| self.list(subject, by, RECORDED_ROWS, view)).collect(),
        };
        Box::new(rows.into_iter())
    }

    pub fn list(&self, subject: Subject, by: Measure, count: usize, view: View) -> Vec<Row> {
        match subject {
            Subject::HotKeys => rank(self.window.lock().hot_keys(), by, count),
            Subject::BigKeys => rank(self.big_keys(view), by, count),
            Subject::Tags => self.tags(by, count, view),
            Subject::Slots => rank(self.slots(), by, count),
        }
    }

    pub fn all_in_slot(&self, subject: Subject, slot: Slot, view: View) -> Vec<Row> {
        let view: View = &mut |other| if other == slot { view(slot) } else { None };
        let mut rows = match subject {
            Subject::Slots => self.slots().collect(),
            Subject::Tags => {
                let (mut rows, big) = (self.window.lock().tags(), self.store.big_keys.names());
                let own = big.iter().filter(|it| it.0 == slot);
                let table = view(slot);
                for sized in table
                    .as_ref()
                    .map(|it| size_tags(slot, it, own.map(|(_, key)| &**key)).0)
                    .unwrap_or_default()
                {
                    match rows.iter_mut().find(|it| it.has_same_subject(&sized)) {
                        Some(busy) => [Measure::Keys, Measure::Bytes]
                            .into_iter()
                            .for_each(|it| busy[it] = sized[it]),
                        None => rows.push(sized),
                    }
                }
                rows
            }
            Subject::HotKeys => self.window.lock().hot_keys(),
            Subject::BigKeys => self.big_keys(view),
        };
        rows.retain(|row| row.slot == slot);
        rows
    }

    fn slots(&self) -> impl Iterator<Item = Row> {
        let rows = self.window.lock().slots();
        rows.filter(|row| !self.store.is_concealed(row.slot)).map(|mut row| {
            let totals = self.store.slot_totals(row.slot);
            (row[Measure::Keys], row[Measure::Bytes]) = (totals.keys, totals.bytes);
            row
        })
    }

    fn big_keys(&self, view: View) -> Vec<Row> {
        let (mut rows, now) = (Vec::new(), UnixMillis::now());
        for names in self.store.big_keys.names().chunk_by(|a, b| a.0 == b.0) {
            let (slot, table) = (names[0].0, view(names[0].0));
            let entries =
                table.iter().flat_map(|table| names.iter().filter_map(|(_, key)| table.get(key)));
            rows.extend(entries.filter(|entry| !entry.is_expired(now)).map(|entry| {
                let mut row = Row::new(entry.key(), slot);
                row.type_name = Some(entry.type_name().into());
                row[Measure::Bytes] = (size_of::<Entry>() + entry.memory_bytes()) as u64;
                row[Measure::Elements] = entry.elements() as u64;
                row
            }));
        }
        rows
    }

    fn tags(&self, by: Measure, count: usize, view: View) -> Vec<Row> {
        let (busy, big) = (self.window.lock().tags(), self.store.big_keys.names());
        let mut tags: BTreeMap<_, _> =
            busy.into_iter().map(|row| (row.name.clone(), row)).collect();
        let is_by_size = by < Measure::Requests;
        // No tag weighs more than its slot.
        let candidates = match is_by_size {
            true => rank(self.slots(), by, count.max(TAG_SLOTS)),
            false => rank(tags.values().cloned(), by, count),
        };
        let (mut effort, mut sized, mut heaviest) = (0, SlotSet::default(), Vec::new());
        for candidate in candidates.iter().filter(|it| sized.insert(it.slot)) {
            if is_by_size
                && (effort > TAG_EFFORT || heaviest.get(count - 1) >= Some(&candidate[by]))
            {
                break;
            }
            let (slot, Some(table)) = (candidate.slot, view(candidate.slot)) else { continue };
            let own =
                big[big.partition_point(|it| it.0 < slot)..].iter().take_while(|it| it.0 == slot);
            let (rows, examined) = size_tags(slot, &table, own.map(|(_, key)| &**key));
            effort += examined;
            for row in rows {
                heaviest.insert(heaviest.partition_point(|&it| it >= row[by]), row[by]);
                heaviest.truncate(count);
                let tag = tags.entry(row.name.clone()).or_insert_with(|| row.clone());
                (tag[Measure::Keys], tag[Measure::Bytes]) =
                    (row[Measure::Keys], row[Measure::Bytes]);
            }
        }
        rank(tags.into_values(), by, count)
    }
}
