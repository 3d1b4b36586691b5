//! Small tools that know nothing of keys, commands or the cluster.

pub mod atomic_file;
pub mod glob;
pub mod groups;
pub mod log_throttle;
pub mod number;
pub mod paged_bytes;
pub mod process_title;
pub mod quoting;
pub mod runtime;
pub mod stripes;
pub mod threads;
pub mod time;
pub mod worker;
