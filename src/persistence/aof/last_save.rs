//! The note, kept beside the append-only file, of which snapshot this node last wrote.
//!
//! At start it tells the node's own snapshot from one that was copied in, and says which of the
//! snapshot and the append-only file is newer. A save lists its new file beside the old one before
//! it renames that, and drops the old one afterwards. So whenever the node is killed, the snapshot
//! that has the name is in the note.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::manifest::Manifest;
use crate::config::Settings;
use crate::persistence::error::{Error, failed};
use crate::persistence::files::{self, Draft};

/// How much of each end of a snapshot is read. The ends hold its time and its checksum.
const END_BYTES: u64 = 64 << 10;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct LastSave {
    /// The note's file is given this as its time of modification. If that has changed, the folder
    /// was copied, and the times of its other files mean nothing.
    stamp_nanos: u64,
    snapshots: Vec<OwnSnapshot>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct OwnSnapshot {
    /// The value of `dbfilename`.
    pub name: String,
    pub fingerprint: Fingerprint,
    /// Set if the append-only file was off, and so is older: the number of its base at the time.
    /// A rewrite changes that number, and so makes the append-only file the newer in the same step.
    pub newer_than_base: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Fingerprint {
    bytes: u64,
    checksum: u64,
    modified_nanos: u64,
}

impl LastSave {
    /// Returns `None` for files that an earlier version or another server wrote. A damaged note
    /// vouches for no snapshot.
    pub fn read(settings: &Settings) -> Result<Option<LastSave>, Error> {
        let path = path(settings);
        if !files::exists(&path)? {
            return Ok(None);
        }
        let text = fs::read(&path).map_err(failed("read", &path))?;
        let mut note: LastSave = serde_json::from_slice(&text).unwrap_or_default();
        let modified = fs::metadata(&path).and_then(|metadata| metadata.modified());
        if !modified.is_ok_and(|time| unix_nanos(time) == note.stamp_nanos) {
            note.adopt_present_times(settings);
        }
        Ok(Some(note))
    }

    fn adopt_present_times(&mut self, settings: &Settings) {
        for own in &mut self.snapshots {
            if let Ok(Some(present)) = Fingerprint::of(&settings.data_path(&own.name)) {
                own.fingerprint.modified_nanos = present.modified_nanos;
            }
        }
    }

    pub fn write(&mut self, settings: &Settings) -> Result<(), Error> {
        // An odd number does not survive a copy that rounds times.
        self.stamp_nanos = unix_nanos(SystemTime::now()) | 1;
        let stamp = SystemTime::UNIX_EPOCH + Duration::from_nanos(self.stamp_nanos);
        let draft = Draft::write(&path(settings), |draft| {
            draft.write_all(&serde_json::to_vec(self)?)?;
            // Where times cannot be set, snapshots are known by their contents alone.
            _ = draft.file().set_modified(stamp);
            Ok(())
        })?;
        draft.commit()
    }

    /// Looks a snapshot up. A backup of the last one, copied back over it, differs only in its time.
    pub fn find(&self, name: &str, file: Fingerprint) -> Option<&OwnSnapshot> {
        self.snapshots.iter().find(|own| own.name == name && own.fingerprint == file)
    }

    /// Returns whether any snapshot was saved after the append-only file with this base had stopped.
    pub fn has_newer_than(&self, base: Option<u64>) -> bool {
        base.is_some() && self.snapshots.iter().any(|own| own.newer_than_base == base)
    }

    /// Lists a snapshot that is about to get its name, beside the one that has it.
    pub fn add(&mut self, snapshot: OwnSnapshot) {
        self.snapshots.insert(0, snapshot);
    }

    /// Lists a snapshot as the only one of its name.
    pub fn set(&mut self, snapshot: OwnSnapshot) {
        self.snapshots.retain(|own| own.name != snapshot.name);
        self.add(snapshot);
    }

    /// Notes that the append-only file has the node's data, and no snapshot has more.
    pub fn prefer_append_only_file(&mut self) {
        for own in &mut self.snapshots {
            own.newer_than_base = None;
        }
    }
}

impl Fingerprint {
    /// Returns `None` if there is no regular file at `path`.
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
        // Not Redis's own CRC, which is zero for any file that ends in that CRC.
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
