//! `nodes.conf` on disk, which is replaced atomically and stays locked for as long as the node
//! runs.
//!
//! The lock is an `flock` on the file itself, which is the lock that Redis checks too. A rename
//! would leave it behind on the old file, so each new file is locked before it takes the name.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;

use crate::cluster::SavedState;
use crate::util::atomic_file::{AtomicFile, folder_of};

/// The node's open and locked `nodes.conf`.
pub struct NodesFile {
    path: PathBuf,
    /// The file's folder, which is kept open so that syncing it needs no new descriptor.
    folder: File,
    /// The current file, which holds the lock.
    locked: File,
    /// The previous file. It is closed just before a write, so that the write gets a descriptor
    /// even if clients have taken all the others.
    spare: Option<File>,
}

impl NodesFile {
    /// Opens and locks the file, or creates it, and returns what it holds.
    pub fn open(path: &Path) -> io::Result<(NodesFile, Option<SavedState>)> {
        let mut locked = open_private(File::options().read(true).append(true), path)?;
        lock(&locked)?;
        // Another node may have replaced the file between the open and the lock.
        if locked.metadata()?.ino() != fs::metadata(path)?.ino() {
            return Err(in_use());
        }
        let mut bytes = Vec::new();
        locked.read_to_end(&mut bytes)?;
        let saved =
            SavedState::parse(&String::from_utf8_lossy(&bytes)).map_err(io::Error::other)?;
        let path = fs::canonicalize(path)?;
        let folder = File::open(folder_of(&path))?;
        Ok((NodesFile { path, folder, locked, spare: None }, saved))
    }

    /// Replaces the file's text, and returns once that would survive a power cut.
    pub fn write(&mut self, text: &str) -> io::Result<()> {
        // A rebalance waits for thousands of writes, so each reuses the file before the last.
        let mut temp_path = self.path.clone().into_os_string();
        temp_path.push(".prev");
        // Closing would not end its lock while a child of this process has yet to exec.
        if let Some(spare) = self.spare.take() {
            flock(&spare, FlockOperation::Unlock)?;
        }
        let file = open_private(File::options().write(true), temp_path.as_ref())?;
        lock(&file)?;
        let mut next = AtomicFile::reusing(file, temp_path.into(), &self.path);
        next.write_all(text.as_bytes())?;
        next.sync()?;
        let current = next.commit()?;
        self.spare = Some(std::mem::replace(&mut self.locked, current));
        self.folder.sync_all()
    }
}

/// Opens or creates a file that only its owner may read, since it holds the keys of the bus.
fn open_private(options: &mut OpenOptions, path: &Path) -> io::Result<File> {
    let file = options.create(true).mode(0o600).open(path)?;
    if file.metadata()?.mode() & 0o077 != 0 {
        // This fails on another user's file, and on a file system without modes. The node goes on.
        _ = file.set_permissions(Permissions::from_mode(0o600));
    }
    Ok(file)
}

fn lock(file: &File) -> io::Result<()> {
    match flock(file, FlockOperation::NonBlockingLockExclusive) {
        Ok(()) => Ok(()),
        Err(Errno::WOULDBLOCK) => Err(in_use()),
        Err(errno) => Err(errno.into()),
    }
}

fn in_use() -> io::Error {
    io::Error::other("another node is using it; give each node its own dir")
}
