//! Metrics for Prometheus.
//!
//! They come without a login, and Prometheus remembers every series. So a label's value is never a
//! user's text, an address or an id: it is a number or a word of this program, from a fixed set.

mod fields;
mod page;

pub use self::fields::write_fields;
pub use self::page::MetricsPage;
use super::Stats;
use super::command_stats::CommandTotals;

/// The upper bounds of the histograms' buckets, from 4 µs to 4 s.
const BOUNDS_MICROS: [u64; 11] =
    [1 << 2, 1 << 4, 1 << 6, 1 << 8, 1 << 10, 1 << 12, 1 << 14, 1 << 16, 1 << 18, 1 << 20, 1 << 22];
/// The error codes that get a series of their own. Scripts can make up others from any text.
const ERROR_CODES: &str = "ASK BUSY CLUSTERDOWN CROSSSLOT ERR EXECABORT LOADING MASTERDOWN MISCONF \
    MOVED NOAUTH NOPERM NOREPLICAS NOSCRIPT OOM READONLY TRYAGAIN WRONGPASS WRONGTYPE";

/// Writes the metrics of commands, errors and latency.
pub fn write_commands(page: &mut MetricsPage, stats: &Stats) {
    let commands = || stats.commands.table.with_subcommands();
    let used: Vec<_> =
        commands().filter_map(|spec| Some((spec.name, stats.commands.usage(spec)?))).collect();
    let mut by_command = |name, help, amount: fn(&CommandTotals) -> u64| {
        page.labelled(
            name,
            help,
            "command",
            used.iter().map(|(name, usage)| (*name, amount(usage))),
        );
    };
    by_command("command_calls_total", "Calls that ran.", |usage| usage.calls);
    by_command("command_failures_total", "Calls that ran and gave an error.", |usage| usage.failed);
    by_command("command_rejections_total", "Calls refused or redirected.", |usage| usage.rejected);
    let times = commands().filter_map(|spec| Some((spec.name, stats.commands.times(spec)?)));
    page.histograms(
        "command_duration_seconds",
        "How long calls ran.",
        "command",
        &BOUNDS_MICROS,
        times,
    );

    let mut errors = stats.commands.errors();
    let take = |code: &'static str| (code, errors.remove(code.as_bytes()).unwrap_or(0));
    let mut codes: Vec<_> = ERROR_CODES.split(' ').map(take).collect();
    codes.push(("other", errors.values().sum()));
    page.labelled("errors_total", "Error replies, by their first word.", "code", codes);

    let spikes = stats.latency.all();
    let counts = spikes.iter().map(|(event, series)| (event.name(), series.spikes));
    let help = "Times that something took latency-monitor-threshold or longer.";
    page.labelled("latency_spikes_total", help, "event", counts);
    let latest =
        spikes.iter().map(|(event, series)| (event.name(), series.latest().1 as f64 / 1e3));
    page.labelled("latency_latest_spike_seconds", "The latest such spike.", "event", latest);
}
