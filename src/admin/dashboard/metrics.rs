//! Requests, latency and memory over time, from the differences between a node's counters.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use serde::Serialize;
use tokio::time::Instant;

use crate::admin::Result;
use crate::admin::connection::{Connection, field};
use crate::admin::topology::NodeReport;
use crate::net::RespValue;
use crate::util::time::UnixMillis;

/// For how long samples are kept.
const RETENTION: Duration = Duration::from_secs(600);
/// The commands that are left out of the latency. Monitoring is made of these, and their times
/// would hide those of a quiet cluster's clients.
const IGNORED_COMMANDS: [&str; 10] = [
    "auth", "cluster", "config", "dbsize", "info", "latency", "ping", "replconf", "skew",
    "slotmove",
];

/// A latency histogram: how many calls took up to each number of microseconds, and more than half
/// as many.
type Histogram = BTreeMap<u64, u64>;

/// One reading of a node's running totals.
pub struct Counters {
    read_at: Instant,
    /// The node's count of commands less our own, which is only good for a difference.
    commands: i128,
    histogram: Histogram,
}

/// What happened on one or more nodes between two readings.
#[derive(Clone, Default)]
pub struct Metrics {
    /// The number of requests a second.
    pub requests: u64,
    memory_bytes: u64,
    histogram: Histogram,
}

/// One point of a chart.
#[derive(Clone, Serialize)]
pub struct Sample {
    time: u64,
    requests: u64,
    memory_bytes: u64,
    p50_us: Option<u64>,
    p99_us: Option<u64>,
}

/// The recent samples of each node by its id, and those of the whole cluster under `None`.
#[derive(Default)]
pub struct Timeline(HashMap<Option<String>, VecDeque<Sample>>);

impl Counters {
    /// Reads the latency histograms. `report` must be the last thing that `connection` fetched.
    pub async fn read(connection: &mut Connection, report: &NodeReport) -> Result<Counters> {
        let commands =
            i128::from(number(report, "total_commands_processed")) - i128::from(connection.sent);
        let read_at = Instant::now();
        let mut histogram = Histogram::new();
        for [name, entry] in
            connection.try_call(&["LATENCY", "HISTOGRAM"]).await?.items().as_chunks().0
        {
            if name.text().split('|').next().is_some_and(|it| IGNORED_COMMANDS.contains(&it)) {
                continue;
            }
            let steps = entry.get("histogram_usec").items();
            let steps: Vec<_> = steps.iter().filter_map(RespValue::number).collect();
            // Each bucket's count includes the calls of all quicker buckets.
            let mut quicker = 0;
            for &[micros, calls] in steps.as_chunks().0 {
                add(&mut histogram, micros, calls.saturating_sub(quicker));
                quicker = calls;
            }
        }
        Ok(Counters { read_at, commands, histogram })
    }

    /// Returns what has happened since an earlier reading. Counters that were reset meanwhile count
    /// for nothing.
    pub fn since(&self, earlier: &Counters, report: &NodeReport) -> Metrics {
        let seconds = (self.read_at - earlier.read_at).as_secs_f64();
        let gain = |(micros, calls): (&u64, &u64)| {
            (*micros, calls.saturating_sub(*earlier.histogram.get(micros).unwrap_or(&0)))
        };
        Metrics {
            requests: ((self.commands - earlier.commands) as f64 / seconds).round() as u64,
            memory_bytes: number(report, "used_memory"),
            histogram: self.histogram.iter().map(gain).collect(),
        }
    }
}

fn number(report: &NodeReport, name: &str) -> u64 {
    field(&report.info, name).and_then(|it| it.parse().ok()).unwrap_or(0)
}

fn add(histogram: &mut Histogram, micros: u64, calls: u64) {
    let sum = histogram.entry(micros).or_default();
    *sum = sum.saturating_add(calls);
}

impl Metrics {
    pub fn plus(mut self, other: &Metrics) -> Metrics {
        self.requests = self.requests.saturating_add(other.requests);
        self.memory_bytes = self.memory_bytes.saturating_add(other.memory_bytes);
        for (&micros, &calls) in &other.histogram {
            add(&mut self.histogram, micros, calls);
        }
        self
    }

    /// Returns the bucket in which a percentile of the calls lies, or `None` if there were no
    /// calls.
    fn percentile_micros(&self, percent: f64) -> Option<u64> {
        let mut left = self.histogram.values().map(|&it| it as f64).sum::<f64>() * percent / 100.0;
        for (&micros, &calls) in &self.histogram {
            left -= calls as f64;
            if calls > 0 && left <= 0.0 {
                return Some(micros);
            }
        }
        None
    }
}

impl Timeline {
    pub fn record(&mut self, node: Option<&str>, metrics: &Metrics) {
        let Metrics { requests, memory_bytes, .. } = *metrics;
        let p50_us = metrics.percentile_micros(50.0);
        let p99_us = metrics.percentile_micros(99.0);
        let sample = Sample { time: UnixMillis::now().0, requests, memory_bytes, p50_us, p99_us };
        self.0.entry(node.map(String::from)).or_default().push_back(sample);
    }

    pub fn forget_old(&mut self) {
        let oldest = UnixMillis::now().0.saturating_sub(RETENTION.as_millis() as u64);
        self.0.retain(|_, samples| {
            samples.retain(|it| it.time >= oldest);
            !samples.is_empty()
        });
    }

    pub fn of(&self, node: &Option<String>) -> VecDeque<Sample> {
        self.0.get(node).cloned().unwrap_or_default()
    }
}

#[test]
fn percentiles_are_of_the_calls_of_all_nodes() {
    let metrics = |histogram: &[(u64, u64)]| Metrics {
        histogram: histogram.iter().copied().collect(),
        ..Metrics::default()
    };
    let both = metrics(&[(1, 0), (2, 60), (64, 2)]).plus(&metrics(&[(2, 30), (8, 8), (512, 0)]));
    assert_eq!([50.0, 95.0, 99.0].map(|it| both.percentile_micros(it)), [2, 8, 64].map(Some));
    assert_eq!(metrics(&[(4, 0)]).percentile_micros(50.0), None);
}
