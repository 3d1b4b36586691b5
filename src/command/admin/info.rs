//! INFO.

use std::collections::HashMap;
use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;

use crate::REDIS_VERSION;
use crate::cluster::BusRefusal;
use crate::command::context::NodeCtx;
use crate::command::error::Result;
use crate::command::pubsub::Kind;
use crate::command::server::Server;
use crate::command::spec::{Categories, Command, Flags};
use crate::command::stats::Counter;
use crate::command::{memory, replication};
use crate::config::Settings;
use crate::resp::Args;
use crate::util::time::{self, UnixMillis};

pub fn command() -> Command {
    Command::on_node("info", -1, info)
        .flags(Flags::LOADING | Flags::STALE | Flags::ORDERED)
        .categories(Categories::DANGEROUS)
        .tips("nondeterministic_output request_policy:all_shards response_policy:special")
        .doc("[section...]", "Reports on the node.")
}

type Section = fn(&mut Report);

const SECTIONS: &[(&str, Section)] = &[
    ("Server", server),
    ("Clients", clients),
    ("Memory", memory::info),
    ("Persistence", persistence),
    ("Stats", stats),
    ("Replication", replication::info),
    ("CPU", cpu),
    ("Modules", |_| {}),
    ("Commandstats", commandstats),
    ("Errorstats", errorstats),
    ("Latencystats", latencystats),
    ("Bus", bus),
    ("Rebalance", rebalance),
    ("Copies", copies),
    ("Cluster", |report| report.field("cluster_enabled", 1)),
    ("Keyspace", keyspace),
];

pub struct Report<'a> {
    pub server: &'a Server,
    pub settings: &'a Settings,
    text: String,
}

impl Report<'_> {
    pub fn field(&mut self, name: &str, value: impl Display) {
        let value = value.to_string().replace(['\r', '\n'], " ");
        write!(self.text, "{name}:{value}\r\n").expect("a string has room");
    }

    /// A size, and the same for people.
    pub fn size(&mut self, name: &str, bytes: u64) {
        self.field(name, bytes);
        let human = match bytes.max(1).ilog2() / 10 {
            0 => format!("{bytes}B"),
            power => format!(
                "{:.2}{}",
                bytes as f64 / (1u64 << (10 * power)) as f64,
                char::from(b" KMGTPE"[power as usize])
            ),
        };
        self.field(&format!("{name}_human"), human);
    }
}

fn info(ctx: &mut NodeCtx, args: Args) -> Result {
    ctx.session.publish(ctx.server, ctx.reply.protocol);
    let asked = |word: &str| (1..args.len()).any(|position| args.is(position, word));
    let (all, usual) = (asked("all") || asked("everything"), args.len() == 1 || asked("default"));
    let is_wanted = |name: &str| all || asked(name) || (usual && is_usual(name));
    ctx.reply.verbatim(sections(ctx.server, &ctx.session.settings, is_wanted));
    Ok(())
}

/// What INFO gives without arguments.
pub fn usual_info(server: &Server) -> String {
    let settings = server.settings.borrow().clone();
    sections(server, &settings, is_usual)
}

fn is_usual(section: &str) -> bool {
    !matches!(section, "Commandstats" | "Latencystats")
}

fn sections(server: &Server, settings: &Settings, is_wanted: impl Fn(&str) -> bool) -> String {
    let mut report = Report { server, settings, text: String::new() };
    for (name, fill) in SECTIONS.iter().filter(|(name, _)| is_wanted(name)) {
        let gap = if report.text.is_empty() { "" } else { "\r\n" };
        report.text += &format!("{gap}# {name}\r\n");
        fill(&mut report);
    }
    report.text
}

fn server(report: &mut Report) {
    let (server, settings, system) = (report.server, report.settings, rustix::system::uname());
    let uptime = server.started.elapsed().as_secs();
    report.field("redis_version", REDIS_VERSION);
    report.field("evenkeel_version", env!("CARGO_PKG_VERSION"));
    report.field("redis_mode", "cluster");
    let os =
        [system.sysname(), system.release(), system.machine()].map(|part| part.to_string_lossy());
    report.field("os", os.join(" "));
    report.field("arch_bits", usize::BITS);
    report.field("multiplexing_api", if cfg!(target_os = "linux") { "epoll" } else { "kqueue" });
    report.field("process_id", std::process::id());
    report.field("run_id", &server.run_id);
    report.field("tcp_port", settings.client_port(settings.port == 0));
    report.field("server_time_usec", time::since_epoch().as_micros());
    report.field("uptime_in_seconds", uptime);
    report.field("uptime_in_days", uptime / 86_400);
    report.field("executable", std::env::current_exe().unwrap_or_default().display());
    report.field("config_file", settings.origin.file.clone().unwrap_or_default().display());
}

fn clients(report: &mut Report) {
    let replicas = report.server.replication.replicas.borrow().len();
    report.field("connected_clients", report.server.clients.count().saturating_sub(replicas));
    report.field("maxclients", report.settings.maxclients);
    let links = report.server.cluster.view().links().count();
    report.field("cluster_connections", links);
    let (blocked, mut keys) = (report.server.clients.blocked(), HashMap::new());
    for (key, minds_deletion) in blocked.iter().flat_map(|blocked| blocked.awaited_keys()) {
        *keys.entry(key).or_insert(false) |= minds_deletion;
    }
    report.field("blocked_clients", blocked.len() + report.server.clients.count_waiting());
    report.field("tracking_clients", report.server.store.caches.count());
    report.field("total_blocking_keys", keys.len());
    report.field("total_blocking_keys_on_nokey", keys.into_values().filter(|&it| it).count());
}

fn persistence(report: &mut Report) {
    for (name, value) in report.server.persistence.keeper().report() {
        report.field(name, value);
    }
}

fn stats(report: &mut Report) {
    let server = report.server;
    let (totals, rates) = (server.stats.totals(), server.stats.per_second());
    let kbps = |counter| format!("{:.2}", rates.get(counter) as f64 / 1024.0);
    report.field("total_connections_received", totals.get(Counter::Connections));
    report.field("total_commands_processed", totals.get(Counter::Commands));
    report.field("instantaneous_ops_per_sec", rates.get(Counter::Commands));
    report.field("total_net_input_bytes", totals.get(Counter::InputBytes));
    report.field("total_net_output_bytes", totals.get(Counter::OutputBytes));
    report.field("instantaneous_input_kbps", kbps(Counter::InputBytes));
    report.field("instantaneous_output_kbps", kbps(Counter::OutputBytes));
    report.field("rejected_connections", totals.get(Counter::RejectedConnections));
    report.field("total_net_repl_input_bytes", totals.get(Counter::ReplicationInputBytes));
    report.field("total_net_repl_output_bytes", totals.get(Counter::ReplicationOutputBytes));
    report.field("instantaneous_input_repl_kbps", kbps(Counter::ReplicationInputBytes));
    report.field("instantaneous_output_repl_kbps", kbps(Counter::ReplicationOutputBytes));
    report.field("sync_full", totals.get(Counter::FullSyncs));
    report.field("sync_partial_ok", totals.get(Counter::PartialSyncs));
    report.field("sync_partial_err", totals.get(Counter::RefusedPartialSyncs));
    report.field("expired_keys", server.store.expired_keys.0.load(Relaxed));
    memory::info_stats(report);
    report.field("keyspace_hits", totals.get(Counter::Hits));
    report.field("keyspace_misses", totals.get(Counter::Misses));
    report.field("pubsub_channels", server.hub.count_names(Kind::Channel));
    report.field("pubsub_patterns", server.hub.count_names(Kind::Pattern));
    report.field("pubsubshard_channels", server.hub.count_names(Kind::Shard));
    // Nothing forks, and a replica takes no writes of its own.
    for name in ["latest_fork_usec", "total_forks", "slave_expires_tracked_keys"] {
        report.field(name, 0);
    }
    report.field("migrate_cached_sockets", server.courier.cached_links());
    report.field("tracking_total_keys", server.store.caches.count_keys());
    report.field("tracking_total_items", server.store.caches.count_items());
    report.field("tracking_total_prefixes", server.store.caches.count_prefixes());
    report.field("evicted_clients", totals.get(Counter::EvictedClients));
    report.field(
        "client_query_buffer_limit_disconnections",
        totals.get(Counter::QueryLimitDisconnections),
    );
    report.field("total_error_replies", totals.get(Counter::ErrorReplies));
    report.server.denials.counts().for_each(|(name, count)| report.field(&name, count));
    report.field(
        "client_output_buffer_limit_disconnections",
        totals.get(Counter::OutputLimitDisconnections),
    );
}

fn commandstats(report: &mut Report) {
    for command in report.server.commands.with_subcommands() {
        let Some(usage) = report.server.calls.usage(command) else { continue };
        let (calls, micros) = (usage.calls, usage.nanos / 1000);
        let mean = usage.nanos as f64 / 1000.0 / calls.max(1) as f64;
        let times = format!("calls={calls},usec={micros},usec_per_call={mean:.2}");
        let errors = format!("rejected_calls={},failed_calls={}", usage.rejected, usage.failed);
        report.field(&format!("cmdstat_{}", command.name), format!("{times},{errors}"));
    }
}

fn latencystats(report: &mut Report) {
    let Report { server, settings, .. } = *report;
    for command in server.commands.with_subcommands().filter(|_| settings.latency_tracking) {
        let Some(times) = server.calls.times(command) else { continue };
        let show = |&percent| format!("p{percent}={}.000", times.percentile_micros(percent));
        let percentiles: Vec<_> = settings.latency_percentiles.iter().map(show).collect();
        report.field(&format!("latency_percentiles_usec_{}", command.name), percentiles.join(","));
    }
}

fn errorstats(report: &mut Report) {
    for (code, count) in report.server.calls.errors() {
        let code = String::from_utf8_lossy(&code).replace(['#', ':', '\r', '\n'], "_");
        report.field(&format!("errorstat_{code}"), format!("count={count}"));
    }
}

fn bus(report: &mut Report) {
    let cluster = report.server.cluster;
    report.field("bus_dropped_outgoing_messages", cluster.view().dropped_publications());
    report.field("bus_dropped_incoming_messages", cluster.arrivals.dropped());
    let refusals = cluster.view().refusals();
    report.field("bus_refused_nodes", refusals.len());
    for (index, refusal) in refusals.into_iter().enumerate() {
        let BusRefusal { id, ip, port, bus_port, announces_ip, reason } = refusal;
        let value = format!(
            "id={id},ip={ip},port={port},bus_port={bus_port},announces_ip={},reason={}",
            u8::from(announces_ip),
            reason.name()
        );
        report.field(&format!("bus_refused_node{index}"), value);
    }
}

fn cpu(report: &mut Report) {
    let names = ["user", "sys", "user_children", "sys_children"];
    for (name, seconds) in names.into_iter().zip(cpu_seconds().into_iter().flatten()) {
        report.field(&format!("used_cpu_{name}"), format!("{seconds:.6}"));
    }
}

/// In user mode and in the kernel, and the same for children. Known on Linux only.
fn cpu_seconds() -> Option<[f64; 4]> {
    let status = std::fs::read_to_string("/proc/self/stat").ok()?;
    // They are the 12th to 15th fields after the program's name, which may itself hold spaces.
    let mut ticks = status
        .rsplit_once(") ")?
        .1
        .split(' ')
        .skip(11)
        .map_while(|field| field.parse::<f64>().ok());
    Some(
        [ticks.next()?, ticks.next()?, ticks.next()?, ticks.next()?]
            .map(|ticks| ticks / rustix::param::clock_ticks_per_second() as f64),
    )
}

fn rebalance(report: &mut Report) {
    let decision = report.server.lookout.decision.lock().clone();
    report.field("rebalance_auto", report.settings.rebalance_auto.name());
    report.field("rebalance_coordinator", u8::from(decision.is_some()));
    report.field("rebalance_decision", decision.unwrap_or_default());
}

fn copies(report: &mut Report) {
    let copies = &report.server.store.copies;
    let shelf = copies.shelf.lock();
    report.field("copies", shelf.len());
    report.field("copies_bytes", shelf.memory_bytes());
    report.field("copy_recalls", copies.recalls.load(Relaxed));
}

fn keyspace(report: &mut Report) {
    let totals = report.server.store.totals();
    if totals.keys > 0 {
        let mean_ttl =
            totals.mean_deadline().map_or(0, |deadline| (deadline - UnixMillis::now()).as_millis());
        report.field(
            "db0",
            format!("keys={},expires={},avg_ttl={mean_ttl}", totals.keys, totals.expiring),
        );
    }
}
