//! Replaces a file so that a crash leaves either the old one or the new one.
//!
//! The steps are always the same: write under a temporary name in the target's folder,
//! [`AtomicFile::sync`], [`AtomicFile::commit`], and then sync the folder if the new name must
//! survive a power cut. They are separate calls so that a caller can commit under a lock, and say
//! which step failed.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};

use rustix::fs::{CWD, RenameFlags, renameat_with};
use tempfile::NamedTempFile;

/// A long file is synced each time it has grown by this much. One large fsync at its end would
/// hold up the fsyncs of the append-only file.
const SYNC_INTERVAL_BYTES: usize = 16 << 20;

/// The next version of a file, which has a temporary name until it is committed.
pub struct AtomicFile {
    file: File,
    temp: TempName,
    target: PathBuf,
    written_bytes: u64,
    unsynced_bytes: usize,
    /// The thread that syncs what was written so far, while more is written.
    syncer: Option<JoinHandle<io::Result<()>>>,
}

/// A temporary name, which is removed on drop unless it is reused.
struct TempName {
    path: PathBuf,
    is_reused: bool,
}

impl AtomicFile {
    /// Creates a file beside `target`, with a random name, that only its owner can read.
    pub fn create(target: &Path) -> io::Result<AtomicFile> {
        let (file, temp_path) = NamedTempFile::new_in(folder_of(target))?.keep()?;
        Ok(AtomicFile::new(file, temp_path, target))
    }

    /// Takes an empty `file` that the caller has created at `temp_path`.
    pub fn new(file: File, temp_path: PathBuf, target: &Path) -> AtomicFile {
        AtomicFile {
            file,
            temp: TempName { path: temp_path, is_reused: false },
            target: target.into(),
            written_bytes: 0,
            unsynced_bytes: 0,
            syncer: None,
        }
    }

    /// Takes the `file` at `temp_path` and writes over it. The commit swaps the two names, so the
    /// old target stays at `temp_path` for the next write.
    ///
    /// This allocates and frees no blocks, which halves the cost of replacing a small file.
    pub fn reusing(file: File, temp_path: PathBuf, target: &Path) -> AtomicFile {
        let mut atomic_file = AtomicFile::new(file, temp_path, target);
        atomic_file.temp.is_reused = true;
        atomic_file
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn temp_path(&self) -> &Path {
        &self.temp.path
    }

    pub fn target(&self) -> &Path {
        &self.target
    }

    /// Returns once everything that was written is on disk.
    pub fn sync(&mut self) -> io::Result<()> {
        self.join_syncer()?;
        if self.temp.is_reused {
            self.file.set_len(self.written_bytes)?;
            self.file.sync_data()
        } else {
            self.file.sync_all()
        }
    }

    /// Gives the file the target's name, and returns it still open, with any lock that it holds.
    pub fn commit(self) -> io::Result<File> {
        let AtomicFile { file, temp, target, .. } = self;
        // Not every file system can swap two names.
        let is_swapped = temp.is_reused
            && renameat_with(CWD, &temp.path, CWD, &target, RenameFlags::EXCHANGE).is_ok();
        if !is_swapped {
            fs::rename(&temp.path, &target)?;
        }
        Ok(file)
    }

    /// Waits for the background sync. The system reports a failed write to only one sync, so every
    /// result must be checked.
    fn join_syncer(&mut self) -> io::Result<()> {
        match self.syncer.take() {
            Some(syncer) => syncer.join().expect("a panic aborts"),
            None => Ok(()),
        }
    }
}

impl Write for AtomicFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsynced_bytes >= SYNC_INTERVAL_BYTES {
            self.join_syncer()?;
            let file = self.file.try_clone()?;
            let thread = thread::Builder::new().name("syncer".into());
            self.syncer = Some(thread.spawn(move || file.sync_data())?);
            self.unsynced_bytes = 0;
        }
        let count = self.file.write(bytes)?;
        self.written_bytes += count as u64;
        self.unsynced_bytes += count;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for TempName {
    fn drop(&mut self) {
        if !self.is_reused {
            remove_or_warn(&self.path);
        }
    }
}

/// Returns the folder that holds `path`, which is `.` for a bare file name.
pub fn folder_of(path: &Path) -> &Path {
    match path.parent() {
        Some(folder) if folder != Path::new("") => folder,
        _ => Path::new("."),
    }
}

/// Returns once the names in `folder` would survive a power cut.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

/// Removes a file if it exists, and logs a failure.
pub fn remove_or_warn(path: &Path) {
    if let Err(cause) = fs::remove_file(path)
        && cause.kind() != io::ErrorKind::NotFound
    {
        tracing::warn!("Cannot remove '{}': {cause}", path.display());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_target_changes_only_at_the_commit_and_no_other_file_stays() {
        let folder = tempfile::tempdir().unwrap();
        let target = folder.path().join("target");
        fs::write(&target, "old").unwrap();

        let mut abandoned = AtomicFile::create(&target).unwrap();
        abandoned.write_all(b"abandoned").unwrap();
        drop(abandoned);

        let mut file = AtomicFile::create(&target).unwrap();
        file.write_all(b"new").unwrap();
        file.sync().unwrap();
        assert_eq!(fs::read(&target).unwrap(), b"old");
        file.commit().unwrap();
        assert_eq!(fs::read(&target).unwrap(), b"new");
        assert_eq!(folder.path().read_dir().unwrap().count(), 1);
    }

    #[test]
    fn a_reused_file_keeps_nothing_of_its_longer_content() {
        let folder = tempfile::tempdir().unwrap();
        let target = folder.path().join("target");
        let previous = folder.path().join("target.prev");
        fs::write(&target, "old").unwrap();
        fs::write(&previous, "older and longer").unwrap();

        let opened = File::options().write(true).open(&previous).unwrap();
        let mut file = AtomicFile::reusing(opened, previous, &target);
        file.write_all(b"new").unwrap();
        file.sync().unwrap();
        file.commit().unwrap();
        assert_eq!(fs::read(&target).unwrap(), b"new");
    }
}
