//! Finds and relieves skew: it measures which keys, tags and slots are heavy, diagnoses why, plans
//! slot moves that balance the cluster, and fetches copies of hot keys.
//!
//! ```text
//! samples of requests -> window --.
//! the store's big keys -----------+-> rows -> history
//! frozen views -> tags -----------'     '---> diagnosis
//! weights of all primaries -> plan <- policy <- balancer
//! ```
//!
//! Only `monitor`, `rankings`, `hotkeys_session`, `own_weights`, `balancer` and `copy_fetcher` read
//! a clock or do IO. The admin commands use the other modules too.

mod balancer;
mod copy_fetcher;
pub mod diagnosis;
mod history;
mod hotkeys_session;
mod metrics;
mod monitor;
mod own_weights;
pub mod plan;
pub mod policy;
mod rankings;
mod row;
mod tags;
mod traffic_window;
mod weights;

pub use self::balancer::Balancer;
pub use self::copy_fetcher::{CopyFetcher, LEASE_VERSION, run_copy_fetcher};
pub use self::hotkeys_session::{Cost, HotkeysOptions, HotkeysSession};
pub use self::monitor::SkewMonitor;
pub use self::traffic_window::TRAFFIC_WINDOW;
pub use row::{Measure, Row, Subject, rank};
pub use weights::Weights;
