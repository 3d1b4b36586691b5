//! The log, metrics, latency and command statistics.

mod commandlog;
mod latency;
mod logging;
mod metrics;
mod slowlog_and_monitor;
