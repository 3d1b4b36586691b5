//! A session of Redis's HOTKEYS, which adds up the samples of requests from START until STOP.

use std::sync::Arc;
use std::time::Duration;

use ahash::HashMap;

use crate::observe::{Sample, SampleBatch, WorkerSamples, cpu_seconds};
use crate::slot::SlotSet;
use crate::util::time::UnixMillis;

/// The most keys that a session keeps count of.
const MAX_KEYS: usize = 8192;
/// How many of them stay for each metric when there are more.
const KEPT_KEYS: usize = MAX_KEYS / 4;

/// The options of HOTKEYS START.
pub struct HotkeysOptions {
    pub tracks_cpu: bool,
    pub tracks_net: bool,
    /// The number of keys in each list.
    pub count: usize,
    pub duration: Option<Duration>,
    /// One request in so many counts toward its keys.
    pub sample_ratio: u32,
    /// The slots whose keys are tracked, if not all.
    pub slots: Option<SlotSet>,
}

/// The time that some requests took, and the bytes of them and their replies.
#[derive(Clone, Copy, Default)]
pub struct Cost {
    pub micros: f64,
    pub bytes: f64,
}

/// A session that is running, or whose results are kept.
pub struct HotkeysSession {
    pub options: HotkeysOptions,
    pub started: UnixMillis,
    cpu_at_start: [f64; 2],
    /// The time and the process's CPU seconds when it stopped.
    stopped: Option<(UnixMillis, [f64; 2])>,
    pub all_slots: Cost,
    pub selected_slots: Cost,
    /// The part of `selected_slots` that the sample ratio has let through.
    pub sampled: Cost,
    keys: HashMap<Box<[u8]>, Cost>,
    /// For each worker, how many samples of its present batch have been dealt with.
    seen: Vec<usize>,
}

impl HotkeysSession {
    /// Starts a session, to which the samples that the workers have so far do not belong.
    pub(super) fn start(options: HotkeysOptions, lanes: &[Arc<WorkerSamples>]) -> HotkeysSession {
        let mut seen = Vec::new();
        for lane in lanes {
            lane.peek(|batch| seen.push(batch.samples().len()));
        }
        HotkeysSession {
            options,
            started: UnixMillis::now(),
            cpu_at_start: user_and_system_seconds(),
            stopped: None,
            all_slots: Cost::default(),
            selected_slots: Cost::default(),
            sampled: Cost::default(),
            keys: HashMap::default(),
            seen,
        }
    }

    pub fn is_active(&self) -> bool {
        self.stopped.is_none()
    }

    pub fn stop(&mut self) {
        self.stopped.get_or_insert_with(|| (UnixMillis::now(), user_and_system_seconds()));
    }

    /// Returns for how long the session has run.
    pub fn elapsed(&self) -> Duration {
        self.stopped.map_or_else(UnixMillis::now, |(time, _)| time) - self.started
    }

    /// Returns the process's CPU seconds during the session, in user mode and in the kernel.
    pub fn cpu_seconds(&self) -> [f64; 2] {
        let [user, system] = self.stopped.map_or_else(user_and_system_seconds, |(_, cpu)| cpu);
        [user - self.cpu_at_start[0], system - self.cpu_at_start[1]]
    }

    /// Returns all the keys that are counted, each with its `metric`, the heaviest first.
    pub fn ranked(&self, metric: fn(&Cost) -> f64) -> Vec<(&[u8], f64)> {
        let mut keys: Vec<_> = self.keys.iter().map(|(key, cost)| (&**key, metric(cost))).collect();
        keys.sort_unstable_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(b.0)));
        keys
    }

    /// Adds the samples that the workers have gathered since the last look.
    pub(super) fn catch_up(&mut self, lanes: &[Arc<WorkerSamples>]) {
        for (worker, lane) in lanes.iter().enumerate() {
            lane.peek(|batch| self.add_unseen(worker, batch));
        }
        self.stop_if_due();
    }

    /// Adds the rest of the batches that have just been taken from the workers.
    pub(super) fn end_frame(&mut self, batches: &[SampleBatch]) {
        for (worker, batch) in batches.iter().enumerate() {
            self.add_unseen(worker, batch);
        }
        self.seen.fill(0);
        self.stop_if_due();
    }

    fn stop_if_due(&mut self) {
        if self.options.duration.is_some_and(|duration| self.elapsed() >= duration) {
            self.stop();
        }
    }

    fn add_unseen(&mut self, worker: usize, batch: &SampleBatch) {
        if !self.is_active() {
            return;
        }
        let mut to_skip = std::mem::replace(&mut self.seen[worker], batch.samples().len());
        batch.visit(|sample, keys| match to_skip {
            0 => self.add(sample, keys),
            _ => to_skip -= 1,
        });
        if self.keys.len() > MAX_KEYS {
            self.forget_light_keys();
        }
    }

    fn add(&mut self, sample: &Sample, keys: &[&[u8]]) {
        let request = sample.request;
        let weight = f64::from(sample.weight);
        let cost = Cost {
            micros: f64::from(request.nanos) / 1000.0,
            bytes: f64::from(request.bytes_in) + f64::from(request.bytes_out),
        };
        self.all_slots.add(cost, weight);
        if self.options.slots.as_ref().is_some_and(|slots| !slots.contains(request.slot)) {
            return;
        }
        self.selected_slots.add(cost, weight);
        if fastrand::u32(..self.options.sample_ratio) != 0 {
            return;
        }
        self.sampled.add(cost, weight);
        // A request's cost is shared evenly among its keys.
        let share = f64::from(sample.stride) / f64::from(sample.key_count);
        for &key in keys {
            self.keys.entry(key.into()).or_default().add(cost, weight * share);
        }
    }

    /// Keeps only the keys that are among the heaviest by either metric.
    fn forget_light_keys(&mut self) {
        let heaviest = |metric| self.ranked(metric).into_iter().take(KEPT_KEYS);
        let kept = heaviest(|cost| cost.micros).chain(heaviest(|cost| cost.bytes));
        self.keys = kept.map(|(key, _)| (key.into(), self.keys[key])).collect();
    }
}

impl Cost {
    fn add(&mut self, other: Cost, times: f64) {
        self.micros += other.micros * times;
        self.bytes += other.bytes * times;
    }
}

fn user_and_system_seconds() -> [f64; 2] {
    let [user, system, ..] = cpu_seconds().unwrap_or_default();
    [user, system]
}
