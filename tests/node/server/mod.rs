//! Startup, shutdown and the worker threads.

mod request_order;
mod startup;
#[cfg(target_os = "linux")]
mod thread_limit;
