//! Runs real servers for tests: Evenkeel, and the peers that it must work with.
//!
//! Each file directly in `tests/` is linked as its own binary, which is slow, so there are few.
//! Add a module to one of these:
//!
//! - `tests/node/` needs only Rust, and `cargo test` runs it.
//! - `tests/interop/` needs redis-cli, peers, Python or Docker.
//!
//! A test that needs more than Rust is marked `#[ignore = "needs ..."]`, and fails if what it needs
//! is missing. `.ci/run` runs those with `--ignored`.
//!
//! ```ignore
//! let node = InProcessNode::solo();
//! let mut client = node.client();
//! client.check("SET n 1", "+OK");
//! client.check("MGET {n}x n", r#"[nil, "1"]"#);
//! ```

// Each binary uses its own part of the harness.
#![allow(dead_code, unused_imports)]

pub mod admin;
mod client;
mod cluster;
mod dashboard;
pub mod demo;
pub mod import;
mod in_process;
mod metrics;
pub mod moves;
mod node;
mod partitions;
mod ports;
mod process;
mod reply;
mod shards;
pub mod skew;
pub mod split;
mod stop;
pub mod streams;
pub mod template;
pub mod writes;

use std::time::{Duration, Instant};

pub use client::Client;
pub use cluster::Cluster;
pub use dashboard::Dashboard;
pub use in_process::InProcessNode;
pub use metrics::MetricsPort;
pub use node::{Node, ServerBinary};
pub use partitions::PartitionProxy;
pub use ports::Ports;
pub use process::{Process, capture, run, run_unchecked};
pub use reply::Reply;
pub use shards::NODE_TIMEOUT;
pub use stop::StopFlag;

/// How long anything may take. Only a failing test waits this long, so it is generous.
pub const TIMEOUT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Polls until `condition` holds. `what` completes the message "timed out waiting until".
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Polls until `attempt` gives a value, and returns it.
#[track_caller]
pub fn wait_for<T>(what: &str, attempt: impl FnMut() -> Option<T>) -> T {
    wait_up_to(TIMEOUT, what, attempt)
}

#[track_caller]
fn wait_up_to<T>(limit: Duration, what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(start.elapsed() < limit, "timed out waiting until {what}");
        std::thread::sleep(POLL_INTERVAL);
    }
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in:\n{text}");
}
