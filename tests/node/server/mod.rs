//! Startup, shutdown and the worker threads.

mod in_process;
mod request_order;
mod startup;
#[cfg(target_os = "linux")]
mod thread_limit;
