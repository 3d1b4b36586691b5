//! The latency monitor: the latest times that something took `latency-monitor-threshold` or longer.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::util::time::UnixMillis;

/// The number of samples that are kept of each event, as in Redis.
const KEPT_SAMPLES: usize = 160;

/// A kind of work whose latency is monitored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LatencyEvent {
    Command,
    FastCommand,
    ExpireCycle,
    EvictionCycle,
    AofWrite,
    AofFsyncAlways,
    AofFsyncEverysec,
    SnapshotPause,
    MovePause,
}

impl LatencyEvent {
    pub fn name(self) -> &'static str {
        match self {
            LatencyEvent::Command => "command",
            LatencyEvent::FastCommand => "fast-command",
            LatencyEvent::ExpireCycle => "expire-cycle",
            LatencyEvent::EvictionCycle => "eviction-cycle",
            LatencyEvent::AofWrite => "aof-write",
            LatencyEvent::AofFsyncAlways => "aof-fsync-always",
            LatencyEvent::AofFsyncEverysec => "aof-fsync-everysec",
            LatencyEvent::SnapshotPause => "snapshot-pause",
            LatencyEvent::MovePause => "move-pause",
        }
    }
}

/// The latency spikes of each event, for LATENCY.
#[derive(Default)]
pub struct LatencyMonitor {
    /// The setting `latency-monitor-threshold`. 0 turns the monitor off.
    threshold_millis: AtomicU64,
    /// The spikes so far. No other lock is taken under this one.
    events: Mutex<BTreeMap<LatencyEvent, LatencySeries>>,
}

/// The spikes of one event. It has at least one sample.
#[derive(Clone, Default)]
pub struct LatencySeries {
    /// The Unix time and the milliseconds of each second's worst spike, oldest first.
    pub samples: VecDeque<(u64, u64)>,
    /// The worst spike, including those whose samples have been dropped.
    pub worst_millis: u64,
    /// The number of spikes, including those whose samples have been dropped.
    pub spikes: u64,
}

impl LatencyMonitor {
    pub fn set_threshold(&self, threshold: Duration) {
        self.threshold_millis.store(threshold.as_millis() as u64, Relaxed);
    }

    /// Runs `work`, and records its duration if that is a spike.
    pub fn time<R>(&self, event: LatencyEvent, work: impl FnOnce() -> R) -> R {
        let is_on = self.threshold_millis.load(Relaxed) > 0;
        let started = is_on.then(Instant::now);
        let outcome = work();
        if let Some(started) = started {
            self.record(event, started.elapsed());
        }
        outcome
    }

    /// Records a duration, if it reaches the threshold.
    pub fn record(&self, event: LatencyEvent, took: Duration) {
        let millis = took.as_millis() as u64;
        let threshold = self.threshold_millis.load(Relaxed);
        if threshold != 0 && millis >= threshold {
            self.events.lock().entry(event).or_default().add(UnixMillis::now().seconds(), millis);
        }
    }

    pub fn all(&self) -> BTreeMap<LatencyEvent, LatencySeries> {
        self.events.lock().clone()
    }

    /// Drops the samples of the chosen events, and returns how many events had any.
    pub fn reset(&self, is_chosen: impl Fn(LatencyEvent) -> bool) -> usize {
        let mut events = self.events.lock();
        let before = events.len();
        events.retain(|&event, _| !is_chosen(event));
        before - events.len()
    }
}

impl LatencySeries {
    fn add(&mut self, second: u64, millis: u64) {
        self.worst_millis = self.worst_millis.max(millis);
        self.spikes += 1;
        match self.samples.back_mut() {
            Some((last, worst)) if *last == second => *worst = millis.max(*worst),
            _ => self.samples.push_back((second, millis)),
        }
        if self.samples.len() > KEPT_SAMPLES {
            self.samples.pop_front();
        }
    }

    /// Returns the Unix time and the milliseconds of the latest sample.
    pub fn latest(&self) -> (u64, u64) {
        self.samples[self.samples.len() - 1]
    }

    pub fn millis(&self) -> impl Iterator<Item = u64> {
        self.samples.iter().map(|(_, millis)| *millis)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_reaches_a_threshold_is_kept() {
        let spikes = LatencyMonitor::default();
        spikes.record(LatencyEvent::Command, Duration::from_secs(9));
        spikes.set_threshold(Duration::from_millis(5));
        spikes.record(LatencyEvent::Command, Duration::from_micros(4999));
        spikes.record(LatencyEvent::AofWrite, Duration::from_millis(5));
        assert_eq!(Vec::from_iter(spikes.all().into_keys()), [LatencyEvent::AofWrite]);
    }

    #[test]
    fn a_series_keeps_the_worst_of_each_of_its_latest_seconds() {
        let mut series = LatencySeries::default();
        series.add(0, 99);
        (1..=200).for_each(|second| [3, 7, 5].into_iter().for_each(|ms| series.add(second, ms)));
        assert_eq!((series.samples[0], series.latest()), ((41, 7), (200, 7)));
        assert_eq!((series.worst_millis, series.spikes), (99, 601));
    }
}
