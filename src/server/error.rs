//! Why a node cannot start.

use std::io;

/// A failure to start, which names the setting or the resource at fault.
#[derive(Debug, thiserror::Error)]
#[error("{what}: {cause}")]
pub struct StartError {
    what: String,
    cause: io::Error,
}

/// Returns a function for `map_err`, which says `what` has failed.
pub fn failed(what: impl Into<String>) -> impl FnOnce(io::Error) -> StartError {
    |cause| StartError { what: what.into(), cause }
}
