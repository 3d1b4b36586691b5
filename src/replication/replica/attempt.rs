//! One attempt to follow the primary: how far it got, and why it ended.

use std::io;
use std::time::Instant;

use crate::clients::ReplayError;

/// The progress of one connection to the primary.
#[derive(Default)]
pub struct Attempt {
    /// Whether the stream will start with what stopped the last sync. If so, the link does not
    /// count as up until something has been applied.
    pub resumes_stopped_sync: bool,
    /// Whether the primary has begun a full sync.
    pub took_snapshot: bool,
    pub up_since: Option<Instant>,
}

/// Why an attempt ended. Its text becomes `master_link_error` in INFO.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(
        "it has come back without its data, so this replica keeps its own and asks to take over"
    )]
    EmptyPrimary,
    /// A command in the stream could not be applied.
    #[error("the sync has stopped: {0}")]
    Refused(#[from] ReplayError),
    /// The snapshot could not be stored or loaded, or the stream has something else that is
    /// invalid.
    #[error("the sync has stopped: {0}")]
    Unusable(String),
}
