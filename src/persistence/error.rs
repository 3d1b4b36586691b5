//! The errors of saving and loading.

use std::fmt::Display;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crate::rdb::Source;

/// A failure to save or to load. An error that concerns one file names it.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot {action} '{}': {cause}", path.display())]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    #[error("cannot load '{}' at offset {offset}: {reason}", path.display())]
    Damaged { path: PathBuf, offset: u64, reason: String },
    #[error(
        "'{snapshot}' is not the snapshot that this node last wrote, and there is an append-only \
         file too. To restore the snapshot, move '{aof}' away. To load the append-only file, move \
         '{snapshot}' away, or start with --appendonly yes"
    )]
    UnknownSnapshot { snapshot: String, aof: String },
    #[error("{0}")]
    Other(&'static str),
}

/// Returns a function for `map_err`, which says that `action` has failed on `path`.
pub fn failed(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::Io { action, path: path.into(), cause }
}

impl Error {
    pub(super) fn damaged(path: &Path, offset: u64, reason: impl Display) -> Error {
        Error::Damaged { path: path.into(), offset, reason: reason.to_string() }
    }

    /// Returns the error for invalid input at `source`'s offset. If a read has failed, that is
    /// given as the cause instead of `reason`.
    pub(super) fn at(source: &mut Source<impl Read>, path: &Path, reason: impl Display) -> Error {
        match source.failure.take() {
            Some(cause) => Error::damaged(path, source.offset(), cause),
            None => Error::damaged(path, source.offset(), reason),
        }
    }
}
