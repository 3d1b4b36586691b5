//! The tools that manage a cluster. They are ordinary clients. Of a node's insides only an import
//! uses some: the decoder of snapshots, and the table of commands.
//!
//! `topology`, `weights` and `skew` describe a cluster, and `change` makes plans from that and
//! executes them. `demo` uses them on a cluster of its own. None of them prints or asks: that is
//! left to `cli` and `dashboard`, which share the texts and JSON of `render`.

mod access;
mod change;
mod cli;
mod connection;
mod dashboard;
mod databases;
mod demo;
mod host_names;
mod local_nodes;
mod placement;
mod render;
mod shell;
mod skew;
mod slots;
mod topology;
mod weights;

use std::io;

pub use cli::{Completions, Tool, examples};
pub use local_nodes::stop_with_parent;

/// Why a tool cannot go on, as a message of one line. It may quote a node, so escape it before
/// showing it.
#[derive(Clone, Debug, thiserror::Error)]
enum Error {
    /// A node or the tool refused, or a step went wrong.
    #[error("{0}")]
    Failed(String),
    /// A node did not answer.
    #[error("{0}")]
    Unreachable(String),
    /// The user asked to stop.
    #[error("{0}")]
    Interrupted(String),
}

type Result<T = (), E = Error> = std::result::Result<T, E>;

impl Error {
    /// Appends a clause to the message, such as the state that things are left in.
    fn with_note(mut self, clause: impl AsRef<str>) -> Error {
        let (Error::Failed(text) | Error::Unreachable(text) | Error::Interrupted(text)) = &mut self;
        *text = format!("{}; {}", text.trim_end_matches('.'), clause.as_ref());
        self
    }
}

/// Returns [`Error::Failed`] with a formatted message.
macro_rules! fail {
    ($($message:tt)*) => { return Err($crate::admin::Error::Failed(format!($($message)*))) };
}
use fail;

/// Turns an IO error into [`Error::Failed`], with a message that starts with `what`.
trait Context<T> {
    fn context(self, what: impl AsRef<str>) -> Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn context(self, what: impl AsRef<str>) -> Result<T> {
        self.map_err(|cause| Error::Failed(format!("{}: {cause}", what.as_ref())))
    }
}
