//! What can go wrong with a file. Each error names it.

use std::fmt::Display;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crate::rdb::Source;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot {action} '{}': {cause}", path.display())]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    #[error("cannot load '{}' at offset {offset}: {reason}", path.display())]
    Damaged { path: PathBuf, offset: u64, reason: String },
    #[error(
        "'{snapshot}' is not the snapshot that this node last wrote, and there is an append-only \
         file too. To restore the snapshot, move '{log}' away. To load the append-only file, move \
         '{snapshot}' away, or start with --appendonly yes"
    )]
    UnknownSnapshot { snapshot: String, log: String },
    #[error("{0}")]
    Other(&'static str),
}

/// For `map_err`.
pub fn failed(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::Io { action, path: path.into(), cause }
}

impl Error {
    pub(super) fn damaged(path: &Path, offset: u64, reason: impl Display) -> Error {
        Error::Damaged { path: path.into(), offset, reason: reason.to_string() }
    }

    /// For input that makes no sense where `source` is, unless that is because reading failed.
    pub(super) fn at(source: &mut Source<impl Read>, path: &Path, reason: impl Display) -> Error {
        match source.failure.take() {
            Some(cause) => Error::damaged(path, source.offset(), cause),
            None => Error::damaged(path, source.offset(), reason),
        }
    }
}
