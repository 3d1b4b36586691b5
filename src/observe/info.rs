//! The sections of INFO that are about the process and its commands.

use super::Stats;
use super::command_stats::{CommandStats, CommandTotals};
use super::counters::Counter;
use crate::REDIS_VERSION;
use crate::config::Settings;
use crate::resp::Info;
use crate::util::time;

impl Stats {
    /// Writes the section Server.
    pub fn write_server_info(&self, info: &mut Info, settings: &Settings) {
        let system = rustix::system::uname();
        let os = [system.sysname(), system.release(), system.machine()];
        let uptime = self.started.elapsed().as_secs();
        info.field("redis_version", REDIS_VERSION);
        info.field("evenkeel_version", env!("CARGO_PKG_VERSION"));
        info.field("redis_mode", "cluster");
        info.field("os", os.map(|part| part.to_string_lossy()).join(" "));
        info.field("arch_bits", usize::BITS);
        info.field("multiplexing_api", if cfg!(target_os = "linux") { "epoll" } else { "kqueue" });
        info.field("process_id", std::process::id());
        info.field("run_id", &self.run_id);
        info.field("tcp_port", settings.client_port(settings.port == 0));
        info.field("server_time_usec", time::since_epoch().as_micros());
        info.field("uptime_in_seconds", uptime);
        info.field("uptime_in_days", uptime / 86_400);
        info.field("executable", std::env::current_exe().unwrap_or_default().display());
        info.field("config_file", settings.origin.file.clone().unwrap_or_default().display());
    }

    /// Writes the counters, which are most of the section Stats.
    pub fn write_stats_info(&self, info: &mut Info) {
        let totals = self.counters.totals();
        let rates = self.counters.per_second();
        let kbps = |counter| format!("{:.2}", rates.get(counter) as f64 / 1024.0);
        info.field("total_connections_received", totals.get(Counter::Connections));
        info.field("total_commands_processed", totals.get(Counter::Commands));
        info.field("instantaneous_ops_per_sec", rates.get(Counter::Commands));
        info.field("total_net_input_bytes", totals.get(Counter::InputBytes));
        info.field("total_net_output_bytes", totals.get(Counter::OutputBytes));
        info.field("instantaneous_input_kbps", kbps(Counter::InputBytes));
        info.field("instantaneous_output_kbps", kbps(Counter::OutputBytes));
        info.field("rejected_connections", totals.get(Counter::RejectedConnections));
        info.field("total_net_repl_input_bytes", totals.get(Counter::ReplicationInputBytes));
        info.field("total_net_repl_output_bytes", totals.get(Counter::ReplicationOutputBytes));
        info.field("instantaneous_input_repl_kbps", kbps(Counter::ReplicationInputBytes));
        info.field("instantaneous_output_repl_kbps", kbps(Counter::ReplicationOutputBytes));
        info.field("sync_full", totals.get(Counter::FullSyncs));
        info.field("sync_partial_ok", totals.get(Counter::PartialSyncs));
        info.field("sync_partial_err", totals.get(Counter::RefusedPartialSyncs));
        info.field("keyspace_hits", totals.get(Counter::Hits));
        info.field("keyspace_misses", totals.get(Counter::Misses));
        info.field("evicted_clients", totals.get(Counter::EvictedClients));
        info.field(
            "client_query_buffer_limit_disconnections",
            totals.get(Counter::QueryLimitDisconnections),
        );
        info.field("total_error_replies", totals.get(Counter::ErrorReplies));
        info.field(
            "client_output_buffer_limit_disconnections",
            totals.get(Counter::OutputLimitDisconnections),
        );
        // Nothing forks, and a replica takes no writes of its own.
        for name in ["latest_fork_usec", "total_forks", "slave_expires_tracked_keys"] {
            info.field(name, 0);
        }
    }
}

impl CommandStats {
    /// Writes the section Commandstats.
    pub fn write_info(&self, info: &mut Info) {
        for command in self.table.with_subcommands() {
            let Some(CommandTotals { calls, nanos, rejected, failed }) = self.usage(command) else {
                continue;
            };
            let mean = nanos as f64 / 1000.0 / calls.max(1) as f64;
            let times = format!("calls={calls},usec={},usec_per_call={mean:.2}", nanos / 1000);
            let errors = format!("rejected_calls={rejected},failed_calls={failed}");
            info.field(&format!("cmdstat_{}", command.name), format!("{times},{errors}"));
        }
    }

    /// Writes the section Latencystats.
    pub fn write_latency_info(&self, info: &mut Info, settings: &Settings) {
        if !settings.latency_tracking {
            return;
        }
        for command in self.table.with_subcommands() {
            let Some(times) = self.times(command) else { continue };
            let show = |&percent| format!("p{percent}={}.000", times.percentile_micros(percent));
            let percentiles: Vec<_> = settings.latency_percentiles.iter().map(show).collect();
            info.field(
                &format!("latency_percentiles_usec_{}", command.name),
                percentiles.join(","),
            );
        }
    }

    /// Writes the section Errorstats.
    pub fn write_error_info(&self, info: &mut Info) {
        for (code, count) in self.errors() {
            let code = String::from_utf8_lossy(&code).replace(['#', ':', '\r', '\n'], "_");
            info.field(&format!("errorstat_{code}"), format!("count={count}"));
        }
    }
}

/// Writes the section CPU.
pub fn write_cpu_info(info: &mut Info) {
    let Some(times) = cpu_seconds() else { return };
    for (name, seconds) in ["user", "sys", "user_children", "sys_children"].into_iter().zip(times) {
        info.field(&format!("used_cpu_{name}"), format!("{seconds:.6}"));
    }
}

/// Returns the process's CPU time in user mode and in the kernel, and the same for its children.
/// They are known on Linux only.
pub fn cpu_seconds() -> Option<[f64; 4]> {
    let status = std::fs::read_to_string("/proc/self/stat").ok()?;
    // They are the 12th to 15th fields after the program's name, which may itself hold spaces.
    let (_, fields) = status.rsplit_once(") ")?;
    let ticks_per_second = rustix::param::clock_ticks_per_second() as f64;
    let ticks = fields.split(' ').skip(11).map_while(|field| field.parse::<f64>().ok());
    let mut seconds = ticks.map(|ticks| ticks / ticks_per_second);
    Some([seconds.next()?, seconds.next()?, seconds.next()?, seconds.next()?])
}
