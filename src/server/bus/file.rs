//! `nodes.conf` on disk: replaced atomically, and locked for as long as the node runs.
//!
//! The lock is an `flock` on the file itself, the one that Redis tests. A rename would leave it
//! behind on the old file, so each new file is locked before it takes the name.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, FlockOperation, RenameFlags, flock, rename, renameat_with};
use rustix::io::Errno;

use crate::cluster::Saved;

pub struct NodesFile {
    path: PathBuf,
    folder: File,
    locked: File,
    /// The previous file. It is closed just before a write, which then finds a descriptor even if
    /// clients have taken all the others.
    spare: Option<File>,
}

impl NodesFile {
    /// Creates the file if need be, and returns what it held.
    pub fn open(path: &Path) -> io::Result<(NodesFile, Option<Saved>)> {
        let mut locked = open_private(File::options().read(true).append(true), path)?;
        lock(&locked)?;
        // We may have locked a file that its owner had just replaced.
        if locked.metadata()?.ino() != fs::metadata(path)?.ino() {
            return Err(in_use());
        }
        let mut bytes = Vec::new();
        locked.read_to_end(&mut bytes)?;
        let saved = Saved::parse(&String::from_utf8_lossy(&bytes)).map_err(io::Error::other)?;
        let path = fs::canonicalize(path)?;
        let folder = File::open(path.parent().unwrap_or(&path))?;
        Ok((NodesFile { path, folder, locked, spare: None }, saved))
    }

    /// Returns once the text would survive a power cut.
    pub fn write(&mut self, text: &str) -> io::Result<()> {
        let mut draft_path = self.path.clone().into_os_string();
        draft_path.push(".prev");
        self.spare = None;
        let mut draft = open_private(File::options().write(true), draft_path.as_ref())?;
        lock(&draft)?;
        draft.write_all(text.as_bytes())?;
        draft.set_len(text.len() as u64)?;
        draft.sync_data()?;
        // Two files that swap names allocate and free no blocks, which halves the cost of a write,
        // and a rebalance waits for thousands. Not every file system can do it.
        renameat_with(CWD, &draft_path, CWD, &self.path, RenameFlags::EXCHANGE)
            .or_else(|_| rename(&draft_path, &self.path))?;
        self.spare = Some(std::mem::replace(&mut self.locked, draft));
        self.folder.sync_all()
    }
}

/// Opens or creates a file that only its owner may read, since it holds the keys of the bus.
fn open_private(options: &mut OpenOptions, path: &Path) -> io::Result<File> {
    let file = options.create(true).mode(0o600).open(path)?;
    if file.metadata()?.mode() & 0o077 != 0 {
        // This fails on another user's file, and on a file system without modes. The node can do no more.
        _ = file.set_permissions(Permissions::from_mode(0o600));
    }
    Ok(file)
}

fn lock(file: &File) -> io::Result<()> {
    let locked = flock(file, FlockOperation::NonBlockingLockExclusive);
    locked.map_err(|errno| if errno == Errno::WOULDBLOCK { in_use() } else { errno.into() })
}

fn in_use() -> io::Error {
    io::Error::other("another node is using it; give each node its own dir")
}
