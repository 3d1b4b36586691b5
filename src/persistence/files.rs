//! Replacing a file so that a crash leaves either the old one or the new one.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::thread::{Builder, JoinHandle};

use super::error::{Error, failed};

/// The umask takes the group's rights too. Where a default ACL replaces the umask, these let in the users
/// that it names, and still keep out all others.
pub const FILE_MODE: u32 = 0o640;
const FOLDER_MODE: u32 = 0o750;
/// A long file is synced as it grows, or its one fsync would hold up the append-only file's.
const UNSYNCED_BYTES: usize = 16 << 20;

/// A file under a temporary name, which is removed unless it is committed.
pub struct Draft {
    file: File,
    path: PathBuf,
    target: PathBuf,
    unsynced_bytes: usize,
    /// Syncs one stretch while the next is written.
    syncer: Option<JoinHandle<io::Result<()>>>,
}

impl Draft {
    /// Returns when all that `fill` wrote is on disk.
    pub fn write(
        target: &Path,
        fill: impl FnOnce(&mut Draft) -> io::Result<()>,
    ) -> Result<Draft, Error> {
        let path = Draft::path_for(target);
        let file = create(&path)?;
        let mut draft =
            Draft { file, path, target: target.into(), unsynced_bytes: 0, syncer: None };
        let written = fill(&mut draft)
            .and_then(|()| draft.await_syncer())
            .and_then(|()| draft.file.sync_all());
        written.map_err(failed("write", &draft.path))?;
        Ok(draft)
    }

    /// Always the same, so that crashes do not pile files up.
    pub fn path_for(target: &Path) -> PathBuf {
        let name = target.file_name().unwrap_or_default().display();
        target.with_file_name(format!("temp-{name}"))
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn commit(self) -> Result<(), Error> {
        rename(&self.path, &self.target)
    }

    /// The system reports a failed write to one sync only, so no outcome may be missed.
    fn await_syncer(&mut self) -> io::Result<()> {
        self.syncer.take().map_or(Ok(()), |syncer| syncer.join().expect("a panic aborts"))
    }
}

impl Write for Draft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsynced_bytes >= UNSYNCED_BYTES {
            self.await_syncer()?;
            let (file, thread) = (self.file.try_clone()?, Builder::new().name("syncer".into()));
            self.syncer = Some(thread.spawn(move || file.sync_data())?);
            self.unsynced_bytes = 0;
        }
        self.file.write(bytes).inspect(|count| self.unsynced_bytes += count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        remove(&self.path);
    }
}

/// Makes an empty file. One that a crash left is not reused, since it would keep its permissions.
pub fn create(path: &Path) -> Result<File, Error> {
    if path.is_file() {
        _ = fs::remove_file(path);
    }
    let mut options = File::options();
    options.write(true).create(true).truncate(true).mode(FILE_MODE);
    options.open(path).map_err(failed("create", path))
}

pub fn create_folder(path: &Path) -> Result<(), Error> {
    DirBuilder::new().recursive(true).mode(FOLDER_MODE).create(path).map_err(failed("create", path))
}

/// Returns once the new name would survive a power cut.
pub fn rename(from: &Path, to: &Path) -> Result<(), Error> {
    fs::rename(from, to).map_err(failed("replace", to))?;
    sync_name(to)
}

pub fn sync_name(path: &Path) -> Result<(), Error> {
    let folder = path.parent().filter(|it| *it != Path::new("")).unwrap_or(Path::new("."));
    File::open(folder).and_then(|folder| folder.sync_all()).map_err(failed("sync", folder))
}

pub fn remove(path: &Path) {
    match fs::remove_file(path) {
        Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
            tracing::warn!("Cannot remove '{}': {cause}", path.display())
        }
        _ => {}
    }
}

/// A file that may be there but cannot be looked at is an error, and never taken for missing.
pub fn exists(path: &Path) -> Result<bool, Error> {
    match fs::symlink_metadata(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(false),
        found => found.map(|_| true).map_err(failed("open", path)),
    }
}

pub fn size(path: &Path) -> Result<u64, Error> {
    fs::metadata(path).map(|it| it.len()).map_err(failed("open", path))
}
