//! The `last-save` file, which is kept beside the AOF and records the snapshots that this node
//! wrote.
//!
//! At start it tells the node's own snapshot from one that was copied in, and says whether the
//! snapshot or the AOF is newer. A save lists its new file beside the old one before the rename,
//! and drops the old one afterwards. So whenever the node is killed, the snapshot in place is
//! listed.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::manifest::Manifest;
use crate::config::Settings;
use crate::persistence::error::{Error, failed};
use crate::persistence::files::{self, TempFile};

/// How much of each end of a snapshot is read. The ends hold its time and its checksum.
const END_BYTES: u64 = 64 << 10;

/// The contents of the `last-save` file, which is JSON.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct LastSave {
    /// The modification time that the `last-save` file was given. If its time differs, the folder
    /// was copied, and the times of its other files mean nothing.
    stamp_nanos: u64,
    snapshots: Vec<OwnSnapshot>,
}

/// A snapshot that this node wrote.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct OwnSnapshot {
    /// The value of `dbfilename`.
    pub name: String,
    pub fingerprint: Fingerprint,
    /// The number of the AOF's base at the time, if the AOF was off and so is older than the
    /// snapshot. A rewrite changes that number, and so makes the AOF the newer in the same step.
    pub newer_than_base: Option<u64>,
}

/// What identifies a snapshot file without reading all of it.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Fingerprint {
    bytes: u64,
    checksum: u64,
    modified_nanos: u64,
}

impl LastSave {
    /// Reads the file. Returns `None` if there is none, as in a folder from an earlier version or
    /// another server. A damaged file counts as one that lists no snapshot.
    pub fn read(settings: &Settings) -> Result<Option<LastSave>, Error> {
        let path = path(settings);
        if !files::exists(&path)? {
            return Ok(None);
        }
        let text = fs::read(&path).map_err(failed("read", &path))?;
        let mut last_save: LastSave = serde_json::from_slice(&text).unwrap_or_default();
        let modified = fs::metadata(&path).and_then(|metadata| metadata.modified());
        if !modified.is_ok_and(|time| unix_nanos(time) == last_save.stamp_nanos) {
            last_save.accept_current_mtimes(settings);
        }
        Ok(Some(last_save))
    }

    /// Takes each snapshot's current modification time for the recorded one, after a copy of the
    /// folder. Snapshots are then recognized by their contents alone.
    fn accept_current_mtimes(&mut self, settings: &Settings) {
        for own in &mut self.snapshots {
            if let Ok(Some(present)) = Fingerprint::of(&settings.data_path(&own.name)) {
                own.fingerprint.modified_nanos = present.modified_nanos;
            }
        }
    }

    /// Replaces the file atomically.
    pub fn write(&mut self, settings: &Settings) -> Result<(), Error> {
        // An odd number does not survive a copy that rounds times.
        self.stamp_nanos = unix_nanos(SystemTime::now()) | 1;
        let stamp = SystemTime::UNIX_EPOCH + Duration::from_nanos(self.stamp_nanos);
        let temp_file = TempFile::write(&path(settings), |file| {
            file.write_all(&serde_json::to_vec(self)?)?;
            // Where times cannot be set, snapshots are known by their contents alone.
            _ = file.file().set_modified(stamp);
            Ok(())
        })?;
        temp_file.commit()
    }

    /// Returns the record of this snapshot file, if the node wrote it. The modification time must
    /// match too, since a backup of the last snapshot that was copied back differs in nothing else.
    pub fn find(&self, name: &str, file: Fingerprint) -> Option<&OwnSnapshot> {
        self.snapshots.iter().find(|own| own.name == name && own.fingerprint == file)
    }

    /// Returns whether any snapshot was saved after the append-only file with this base had
    /// stopped.
    pub fn has_newer_than(&self, base: Option<u64>) -> bool {
        base.is_some() && self.snapshots.iter().any(|own| own.newer_than_base == base)
    }

    /// Lists a snapshot that is about to be renamed into place, beside the one that it will
    /// replace.
    pub fn add(&mut self, snapshot: OwnSnapshot) {
        self.snapshots.insert(0, snapshot);
    }

    /// Lists a snapshot as the only one of its name.
    pub fn set(&mut self, snapshot: OwnSnapshot) {
        self.snapshots.retain(|own| own.name != snapshot.name);
        self.add(snapshot);
    }

    /// Records that the AOF has the node's data, and that no snapshot has more.
    pub fn prefer_append_only_file(&mut self) {
        for own in &mut self.snapshots {
            own.newer_than_base = None;
        }
    }
}

impl Fingerprint {
    /// Returns the fingerprint of a file, or `None` if there is no regular file at `path`.
    pub fn of(path: &Path) -> Result<Option<Fingerprint>, Error> {
        match Fingerprint::read(path) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
            outcome => outcome.map_err(failed("read", path)),
        }
    }

    fn read(path: &Path) -> io::Result<Option<Fingerprint>> {
        let metadata = fs::metadata(path)?;
        if !metadata.is_file() {
            return Ok(None);
        }
        let file = File::open(path)?;
        let bytes = metadata.len();
        let end_bytes = bytes.min(END_BYTES);
        let mut ends = vec![0; 2 * end_bytes as usize];
        let (head, tail) = ends.split_at_mut(end_bytes as usize);
        file.read_exact_at(head, 0)?;
        file.read_exact_at(tail, bytes - end_bytes)?;
        // Redis's own CRC would not do, since it is zero for any file that ends in that CRC.
        let checksum = crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Xz, &ends);
        Ok(Some(Fingerprint { bytes, checksum, modified_nanos: unix_nanos(metadata.modified()?) }))
    }
}

fn path(settings: &Settings) -> PathBuf {
    Manifest::empty(settings).path().with_extension("last-save")
}

fn unix_nanos(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_nanos() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The checksum is stored, so it must stay CRC-64/XZ of the two ends.
    #[test]
    fn a_fingerprint_has_the_checksum_that_is_stored() {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(b"123456789").unwrap();
        let expected = crc::Crc::<u64>::new(&crc::CRC_64_XZ).checksum(b"123456789123456789");
        assert_eq!(Fingerprint::of(file.path()).unwrap().unwrap().checksum, expected);
    }
}
