//! The log, metrics, latency and command statistics.

mod latency;
mod logging;
mod metrics;
mod slowlog_and_monitor;
