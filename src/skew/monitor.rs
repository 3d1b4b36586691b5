//! The skew monitor: a thread that adds up the workers' samples of requests, and keeps the history
//! of what was heaviest. `rankings` builds the lists of the SKEW command from its data.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};

use super::history::History;
use super::hotkeys_session::{HotkeysOptions, HotkeysSession};
use super::row::{Row, Subject};
use super::traffic_window::{CopyReads, TRAFFIC_FRAME, TrafficWindow, Usage};
use crate::cluster::SharedCluster;
use crate::config::SharedSettings;
use crate::observe::{CallSampler, SampleBatch, WorkerSamples};
use crate::slot::Slot;
use crate::store::{BigKeySearch, SlotTables, Store};
use crate::util::threads::StopSignal;
use crate::util::time::UnixMillis;

/// The lists that go into the history, each with its interval in frames.
const RECORDED: [(Subject, u64); 3] =
    [(Subject::BigKeys, 10), (Subject::Slots, 10), (Subject::Tags, 60)];
/// The number of tags that go into the history for each measure.
const RECORDED_ROWS: usize = 5;

/// The traffic that a node has sampled lately, and the history of what was heaviest.
pub struct SkewMonitor {
    pub(super) settings: Arc<SharedSettings>,
    pub(super) store: Arc<Store>,
    cluster: Arc<SharedCluster>,
    /// Each worker's samples that have not been added to the window yet.
    pub(super) lanes: Box<[Arc<WorkerSamples>]>,
    /// The recent traffic. It is locked while the lanes are emptied, so that a sample is always
    /// either in a lane or here.
    pub(super) window: Mutex<TrafficWindow>,
    /// The reads of this node's keys that the holders of copies have reported since the last frame.
    copy_reads: Mutex<CopyReads>,
    pub history: Mutex<History>,
    /// The latest session of HOTKEYS. It too is locked while the lanes are emptied.
    hotkeys: Mutex<Option<HotkeysSession>>,
}

/// A function that returns a frozen view of a slot, or `None` if that would take long.
pub(super) type ViewSlot<'a> = &'a mut dyn FnMut(Slot) -> Option<SlotTables>;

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
            lanes: (0..workers).map(|_| Arc::new(WorkerSamples::new(workers))).collect(),
            window: Mutex::default(),
            copy_reads: Mutex::default(),
            history: Mutex::default(),
            hotkeys: Mutex::default(),
        }
    }

    /// Returns the sampling for a new connection of `worker`.
    pub fn sampling_for(&self, worker: usize) -> CallSampler {
        CallSampler::new(self.lanes[worker].clone())
    }

    /// Returns each slot's microseconds, bytes in and bytes out since the counts were last reset.
    pub fn usage(&self) -> Vec<Usage> {
        self.window.lock().usage(&self.lanes)
    }

    /// Counts reads that were served from a copy of the key `original`.
    pub fn count_copy_reads(&self, original: &[u8], reads: u64) {
        self.copy_reads.lock().add(original, reads);
    }

    /// Returns the load of all slots together.
    pub fn load(&self) -> f32 {
        self.window.lock().loads().iter().sum()
    }

    pub fn reset_usage(&self) {
        self.window.lock().reset_usage(&self.lanes);
    }

    /// Locks the latest session of HOTKEYS, and brings it up to date.
    pub fn hotkeys(&self) -> MutexGuard<'_, Option<HotkeysSession>> {
        let mut hotkeys = self.hotkeys.lock();
        if let Some(session) = &mut *hotkeys {
            session.catch_up(&self.lanes);
        }
        hotkeys
    }

    /// Starts a session of HOTKEYS unless one is running, and returns whether it did.
    pub fn start_hotkeys(&self, options: HotkeysOptions) -> bool {
        let mut hotkeys = self.hotkeys();
        if hotkeys.as_ref().is_some_and(HotkeysSession::is_active) {
            return false;
        }
        *hotkeys = Some(HotkeysSession::start(options, &self.lanes));
        true
    }

    /// Takes the workers' samples, and passes them to the session of HOTKEYS.
    fn take_batches(&self) -> Vec<SampleBatch> {
        let mut hotkeys = self.hotkeys.lock();
        let batches: Vec<_> = self.lanes.iter().map(|lane| lane.take()).collect();
        if let Some(session) = &mut *hotkeys {
            session.end_frame(&batches);
        }
        batches
    }

    /// Adds up the samples and keeps the history, until the node stops.
    pub fn run(&self, stop: &StopSignal) {
        let mut last = Instant::now();
        let view = &mut |slot| self.view_if_free(slot);
        let mut frame = 0;
        let mut big_key_search = BigKeySearch::default();
        while stop.sleep(TRAFFIC_FRAME) {
            let mut window = self.window.lock();
            let now = Instant::now();
            let batches = self.take_batches();
            window.advance(now - last, &batches);
            last = now;
            window.add_copy_reads(std::mem::take(&mut self.copy_reads.lock()));
            let hot_keys = window.hot_keys();
            drop(window);
            drop(batches);
            self.history.lock().record(UnixMillis::now(), Subject::HotKeys, hot_keys);
            big_key_search.run_time_slice(&self.store);

            frame += 1;
            if !self.settings.borrow().skew_tracking {
                continue;
            }
            for (subject, _) in RECORDED.into_iter().filter(|(_, period)| frame % period == 0) {
                let rows = self.rows_for_history(subject, view);
                self.history.lock().record(UnixMillis::now(), subject, rows);
            }
            if frame % 10 == 0 {
                let own = self.cluster.view().shard_slots().clone();
                self.window.lock().forget_usage_outside(&own);
            }
        }
    }

    /// Returns rows that include the heaviest by each measure.
    fn rows_for_history<'s>(
        &'s self,
        subject: Subject,
        view: ViewSlot,
    ) -> Box<dyn Iterator<Item = Row> + 's> {
        let measures = subject.fields().iter().map(|(_, measure)| *measure);
        let rows = match subject {
            Subject::Slots => return Box::new(self.slots()),
            Subject::BigKeys => self.big_keys(view),
            _ => measures.flat_map(|by| self.list(subject, by, RECORDED_ROWS, view)).collect(),
        };
        Box::new(rows.into_iter())
    }
}
