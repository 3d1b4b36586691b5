//! How requests are admitted, batched and run.

mod huge_requests;
mod pipelines;
mod slow_path;
mod waits;
