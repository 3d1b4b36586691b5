//! Which of the snapshot and the append-only file has the node's data, and wait_until_kept that known.
//!
//! The node loads the newer of its own two. It does not guess about a snapshot that it did not
//! write: the operator who copied that in may want it, and loading it would undo later writes.

use std::fs;
use std::path::Path;

use tracing::warn;

use super::aof::{self, Fingerprint, LastSave, Manifest, OwnSnapshot};
use super::error::Error;
use super::{Persistence, files};
use crate::config::Settings;

const NOT_LOADED: &str =
    "There is an append-only file, which is not loaded because appendonly is no";

#[derive(Clone, Copy, PartialEq)]
pub enum Newest {
    /// The snapshot, if there is one.
    Snapshot,
    AppendOnlyFile,
}

/// Decides what to load at start.
pub fn choose(settings: &Settings) -> Result<Newest, Error> {
    if !aof::exists(settings) {
        if settings.appendonly {
            Manifest::empty(settings).ensure_none_is_lost()?;
        }
        return Ok(Newest::Snapshot);
    }
    let note = LastSave::read(settings)?;
    if !settings.appendonly && (settings.is_appendonly_set || note.is_none()) {
        warn!("{NOT_LOADED}");
        return Ok(Newest::Snapshot);
    }

    let name = &settings.dbfilename;
    let base = aof::base_number(settings);
    let Some(snapshot) = Fingerprint::of(&settings.data_path(name))? else {
        let is_outdated = note.is_some_and(|note| note.has_newer_than(base));
        if is_outdated && !settings.appendonly {
            return Ok(Newest::Snapshot);
        }
        return Ok(Newest::AppendOnlyFile);
    };
    if let Some(own) = note.as_ref().and_then(|note| note.find(name, snapshot)) {
        if base.is_some() && own.newer_than_base == base {
            return Ok(Newest::Snapshot);
        }
        return Ok(Newest::AppendOnlyFile);
    }
    if !settings.appendonly {
        warn!("{NOT_LOADED}");
        return Ok(Newest::Snapshot);
    }
    if settings.is_appendonly_set {
        if note.is_some() {
            warn!("This node did not write '{name}'. It is not loaded, because appendonly is yes");
        }
        return Ok(Newest::AppendOnlyFile);
    }
    // Files without a note come from a server that loaded the snapshot under these settings.
    if note.is_none() && is_snapshot_later(settings)? {
        let folder = aof::set_aside(settings)?;
        warn!(
            "The append-only file is older than '{name}', and was moved to '{}'",
            folder.display()
        );
        return Ok(Newest::Snapshot);
    }
    Err(Error::UnknownSnapshot { snapshot: name.clone(), log: aof::location(settings) })
}

fn is_snapshot_later(settings: &Settings) -> Result<bool, Error> {
    let modified = |path: &Path| fs::metadata(path).and_then(|metadata| metadata.modified()).ok();
    let saved = modified(&settings.data_path(&settings.dbfilename));
    Ok(aof::all_files(settings)?.iter().all(|part| modified(part) <= saved))
}

impl Persistence {
    /// Notes what has been loaded at start, so that the next start makes the same choice.
    pub fn note_choice(&self, loaded: Newest) -> Result<(), Error> {
        let settings = self.settings();
        let _turn = self.last_save_turn.lock();
        let old = LastSave::read(&settings)?;
        if old.is_none() && !settings.appendonly {
            return Ok(());
        }
        let mut note = old.clone().unwrap_or_default();
        if let Some(mut snapshot) = present_snapshot(&settings)? {
            let own = note.find(&snapshot.name, snapshot.fingerprint);
            if own.is_some_and(|own| own.newer_than_base != snapshot.newer_than_base) {
                snapshot.newer_than_base = None;
            }
            note.set(snapshot);
        }
        if loaded == Newest::AppendOnlyFile {
            note.prefer_append_only_file();
        }
        if old.as_ref() == Some(&note) {
            return Ok(());
        }
        note.write(&settings)
    }

    /// Comes before an append-only file is written anew. Any snapshot that is there is the node's
    /// own, unless a note says otherwise.
    pub fn prepare_rewrite(&self) -> Result<(), Error> {
        let settings = self.settings();
        self.appender.lock_files()?;
        let _turn = self.last_save_turn.lock();
        if LastSave::read(&settings)?.is_some() {
            return Ok(());
        }
        let mut note = LastSave::default();
        if let Some(snapshot) = present_snapshot(&settings)? {
            note.set(snapshot);
        }
        note.write(&settings)
    }

    /// Renames `file`, which is on disk, to the node's snapshot. `newer_than_base` is what
    /// `Appender::stopped_base` gave at the snapshot's instant.
    pub fn replace_snapshot(
        &self,
        file: &Path,
        settings: &Settings,
        newer_than_base: Option<u64>,
    ) -> Result<(), Error> {
        let _turn = self.last_save_turn.lock();
        let target = file.with_file_name(&settings.dbfilename);
        // After CONFIG SET dir, snapshots go to a folder that no restart looks at.
        let is_elsewhere = file.is_absolute()
            && fs::canonicalize(settings.data_path("."))
                .is_ok_and(|home| file.parent() != Some(&home));
        let note = if is_elsewhere { None } else { LastSave::read(settings)? };
        let (Some(mut note), Some(fingerprint)) = (note, Fingerprint::of(file)?) else {
            return files::rename(file, &target);
        };

        let name = settings.dbfilename.clone();
        let snapshot = OwnSnapshot { name, fingerprint, newer_than_base };
        note.add(snapshot.clone());
        note.write(settings)?;
        files::rename(file, &target)?;
        note.set(snapshot);
        if let Err(error) = note.write(settings) {
            warn!("The previous snapshot still counts as this node's own: {error}");
        }
        Ok(())
    }
}

/// Describes the snapshot file as newer than any append-only file that is there.
fn present_snapshot(settings: &Settings) -> Result<Option<OwnSnapshot>, Error> {
    let name = settings.dbfilename.clone();
    let Some(fingerprint) = Fingerprint::of(&settings.data_path(&name))? else { return Ok(None) };
    Ok(Some(OwnSnapshot { name, fingerprint, newer_than_base: aof::base_number(settings) }))
}
