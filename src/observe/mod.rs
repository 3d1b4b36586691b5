//! What an operator can see of a node: counters, command statistics, the command logs, latency
//! spikes, samples of traffic, and Prometheus's metrics.

mod call;
mod call_sampler;
mod command_log;
mod command_stats;
mod counters;
mod histogram;
mod info;
mod latency;
pub mod metrics;
mod sampler;

use std::time::{Duration, Instant};

pub use self::call::Call;
pub use self::call_sampler::CallSampler;
pub use self::command_log::{CommandLog, LoggedCaller};
pub use self::command_stats::CallCounts;
use self::command_stats::CommandStats;
use self::counters::Counters;
pub use self::counters::{Counter, Counts};
pub use self::info::{cpu_seconds, write_cpu_info};
use self::latency::LatencyMonitor;
pub use self::latency::{LatencyEvent, LatencySeries};
pub use self::sampler::{Sample, SampleBatch, WorkerSamples};
#[cfg(test)]
pub use self::sampler::{SampledRequest, Sampler};
use crate::config::Settings;
use crate::resp::{CommandTable, Flags};

/// All that a node counts and logs of its own work.
pub struct Stats {
    pub counters: Counters,
    pub commands: CommandStats,
    pub slowlog: CommandLog,
    pub large_requests: CommandLog,
    pub large_replies: CommandLog,
    pub latency: LatencyMonitor,
    pub started: Instant,
    /// A random name for this run of the node.
    pub run_id: String,
}

impl Stats {
    pub fn new(workers: usize, commands: &'static CommandTable) -> Stats {
        Stats {
            counters: Counters::new(workers),
            commands: CommandStats::new(workers, commands),
            slowlog: CommandLog::default(),
            large_requests: CommandLog::default(),
            large_replies: CommandLog::default(),
            latency: LatencyMonitor::default(),
            started: Instant::now(),
            run_id: (0..40).map(|_| fastrand::digit(16)).collect(),
        }
    }

    /// Reports a call that took `nanos` to the latency monitor and the slow log, if it reaches
    /// their thresholds.
    #[inline]
    pub fn log_if_slow(
        &self,
        call: Call<'_>,
        nanos: u64,
        settings: &Settings,
        sender: impl FnOnce() -> LoggedCaller,
    ) {
        let flags = call.command.flags;
        let micros = nanos / 1000;
        if micros >= 1000 {
            let is_fast = flags.contains(Flags::FAST);
            let event = if is_fast { LatencyEvent::FastCommand } else { LatencyEvent::Command };
            self.latency.record(event, Duration::from_nanos(nanos));
        }
        if micros >= threshold(settings.slowlog_log_slower_than) {
            self.slowlog.add(call, sender(), micros, settings.slowlog_max_len, settings);
        }
    }

    /// Reports a call to the logs of large requests and large replies, if it reaches their
    /// thresholds. A request is measured only if it could.
    #[inline]
    pub fn log_if_large(
        &self,
        call: Call<'_>,
        reply_bytes: u64,
        settings: &Settings,
        sender: impl Fn() -> LoggedCaller,
    ) {
        let large_request = threshold(settings.commandlog_request_larger_than);
        if call.args.max_wire_bytes() >= large_request {
            let request_bytes = call.args.wire_bytes();
            if request_bytes >= large_request {
                let max_len = settings.commandlog_large_request_max_len;
                self.large_requests.add(call, sender(), request_bytes, max_len, settings);
            }
        }
        if reply_bytes >= threshold(settings.commandlog_reply_larger_than) {
            let max_len = settings.commandlog_large_reply_max_len;
            self.large_replies.add(call, sender(), reply_bytes, max_len, settings);
        }
    }

    /// Sets the counters and the command statistics to zero.
    pub fn reset(&self) {
        self.counters.reset();
        self.commands.reset();
    }
}

/// Returns the amount from which a command log takes a call. The setting -1 becomes one that no call
/// reaches.
#[inline]
fn threshold(setting: i64) -> u64 {
    setting.cast_unsigned()
}
