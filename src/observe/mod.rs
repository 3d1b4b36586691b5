//! What an operator can see of a node: counters, command statistics, the slow log, latency spikes,
//! samples of traffic, and Prometheus's metrics.

mod call;
mod call_sampler;
mod command_stats;
mod counters;
mod histogram;
mod info;
mod latency;
pub mod metrics;
mod sampler;
mod slowlog;

use std::time::{Duration, Instant};

pub use self::call::Call;
pub use self::call_sampler::CallSampler;
pub use self::command_stats::CallCounts;
use self::command_stats::CommandStats;
use self::counters::Counters;
pub use self::counters::{Counter, Counts};
pub use self::info::write_cpu_info;
use self::latency::LatencyMonitor;
pub use self::latency::{LatencyEvent, LatencySeries};
pub use self::sampler::{Sample, SampleBatch, WorkerSamples};
#[cfg(test)]
pub use self::sampler::{SampledRequest, Sampler};
use self::slowlog::SlowLog;
use crate::config::Settings;
use crate::net::SocketAddress;
use crate::resp::{CommandTable, Flags};

/// All that a node counts and logs of its own work.
pub struct Stats {
    pub counters: Counters,
    pub commands: CommandStats,
    pub slowlog: SlowLog,
    pub latency: LatencyMonitor,
    pub started: Instant,
    /// A random name for this run of the node.
    pub run_id: String,
}

/// Who sent a call, as the slow log shows it.
pub struct SlowCaller {
    pub address: SocketAddress,
    pub name: String,
}

impl Stats {
    pub fn new(workers: usize, commands: &'static CommandTable) -> Stats {
        Stats {
            counters: Counters::new(workers),
            commands: CommandStats::new(workers, commands),
            slowlog: SlowLog::default(),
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
        sender: impl FnOnce() -> SlowCaller,
    ) {
        let flags = call.command.flags;
        let micros = nanos / 1000;
        if micros >= 1000 {
            let is_fast = flags.contains(Flags::FAST);
            let event = if is_fast { LatencyEvent::FastCommand } else { LatencyEvent::Command };
            self.latency.record(event, Duration::from_nanos(nanos));
        }
        // A negative setting turns the slow log off.
        let is_slow = u64::try_from(settings.slowlog_log_slower_than)
            .is_ok_and(|threshold| micros >= threshold);
        if is_slow && !flags.contains(Flags::SKIP_SLOWLOG) {
            self.slowlog.add(call, sender(), micros, settings.slowlog_max_len);
        }
    }

    /// Sets the counters and the command statistics to zero.
    pub fn reset(&self) {
        self.counters.reset();
        self.commands.reset();
    }
}
