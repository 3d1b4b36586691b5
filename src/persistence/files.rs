//! File operations for snapshots and the append-only file, with errors that name the step and the
//! path.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::error::{Error, failed};
pub use crate::util::atomic_file::remove_or_warn as remove;
use crate::util::atomic_file::{self, AtomicFile};

/// The mode of new files. The node's umask removes the group's rights too. Where a default ACL
/// replaces the umask, those rights let in the users that the ACL names, and still keep out all
/// others.
pub const FILE_MODE: u32 = 0o640;
const FOLDER_MODE: u32 = 0o750;

/// A complete, synced file under a temporary name. It is removed unless it is committed.
pub struct TempFile(AtomicFile);

impl TempFile {
    /// Lets `fill` write the next version of `target`, and returns once that is on disk.
    pub fn write(
        target: &Path,
        fill: impl FnOnce(&mut AtomicFile) -> io::Result<()>,
    ) -> Result<TempFile, Error> {
        let path = TempFile::path_for(target);
        let mut file = AtomicFile::new(create(&path)?, path.clone(), target);
        fill(&mut file).map_err(failed("write", &path))?;
        file.sync().map_err(failed("write", &path))?;
        Ok(TempFile(file))
    }

    /// Returns the temporary name for `target`. It is always the same, so that crashes do not pile
    /// up files.
    pub fn path_for(target: &Path) -> PathBuf {
        let name = target.file_name().unwrap_or_default().display();
        target.with_file_name(format!("temp-{name}"))
    }

    /// Returns the temporary name.
    pub fn path(&self) -> &Path {
        self.0.temp_path()
    }

    /// Replaces the target, and returns once that would survive a power cut.
    pub fn commit(self) -> Result<(), Error> {
        let target = self.0.target().to_owned();
        self.0.commit().map_err(failed("replace", &target))?;
        sync_name(&target)
    }
}

/// Creates an empty file. A file that a crash left is not reused, since it would keep its
/// permissions.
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

/// Renames a file, and returns once the new name would survive a power cut.
pub fn rename(from: &Path, to: &Path) -> Result<(), Error> {
    fs::rename(from, to).map_err(failed("replace", to))?;
    sync_name(to)
}

/// Syncs the folder that holds `path`, so that the name would survive a power cut.
pub fn sync_name(path: &Path) -> Result<(), Error> {
    let folder = atomic_file::folder_of(path);
    atomic_file::sync_folder(folder).map_err(failed("sync", folder))
}

/// Returns whether `path` exists. A path that cannot be examined is an error, and is never taken
/// for missing.
pub fn exists(path: &Path) -> Result<bool, Error> {
    match fs::symlink_metadata(path) {
        Ok(_) => Ok(true),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(false),
        Err(cause) => Err(failed("open", path)(cause)),
    }
}

/// Returns the size of a file in bytes.
pub fn size(path: &Path) -> Result<u64, Error> {
    fs::metadata(path).map(|metadata| metadata.len()).map_err(failed("open", path))
}
