//! Redis's replication protocol, from both ends.
//!
//! A primary serves each replica on the worker that accepted it (`primary`). The node's own role is
//! kept by one thread (`keeper`), which on a replica also runs the link (`link`, `download`, `stream`). Which
//! node follows which is the cluster's decision.

mod backoff;
mod check;
mod download;
mod full_sync;
mod keeper;
mod link;
mod notes;
mod primary;
mod repeats;
mod stream;

pub use keeper::keep_role;
pub use primary::serve_replica;
