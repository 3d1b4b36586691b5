//! Chooses between the snapshot and the AOF at start, and maintains the `last-save` file on which
//! that choice rests.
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

/// The file that a node loads at start.
#[derive(Clone, Copy, PartialEq)]
pub enum LoadChoice {
    /// The snapshot, if there is one.
    Snapshot,
    AppendOnlyFile,
}

/// Decides what to load at start.
pub fn choose(settings: &Settings) -> Result<LoadChoice, Error> {
    if !aof::exists(settings) {
        if settings.appendonly {
            Manifest::empty(settings).ensure_not_lost()?;
        }
        return Ok(LoadChoice::Snapshot);
    }
    let last_save = LastSave::read(settings)?;
    if !settings.appendonly && (settings.is_appendonly_set || last_save.is_none()) {
        warn!("{NOT_LOADED}");
        return Ok(LoadChoice::Snapshot);
    }

    let name = &settings.dbfilename;
    let base = aof::base_number(settings);
    let Some(snapshot) = Fingerprint::of(&settings.data_path(name))? else {
        let is_aof_outdated = last_save.is_some_and(|last_save| last_save.has_newer_than(base));
        if is_aof_outdated && !settings.appendonly {
            return Ok(LoadChoice::Snapshot);
        }
        return Ok(LoadChoice::AppendOnlyFile);
    };
    if let Some(own) = last_save.as_ref().and_then(|last_save| last_save.find(name, snapshot)) {
        if base.is_some() && own.newer_than_base == base {
            return Ok(LoadChoice::Snapshot);
        }
        return Ok(LoadChoice::AppendOnlyFile);
    }
    // This node did not write the snapshot.
    if !settings.appendonly {
        warn!("{NOT_LOADED}");
        return Ok(LoadChoice::Snapshot);
    }
    if settings.is_appendonly_set {
        if last_save.is_some() {
            warn!("This node did not write '{name}'. It is not loaded, because appendonly is yes");
        }
        return Ok(LoadChoice::AppendOnlyFile);
    }
    // Without a `last-save` file, the files come from a server that would load the snapshot under
    // these settings.
    if last_save.is_none() && is_snapshot_newer_by_mtime(settings)? {
        let folder = aof::set_aside(settings)?;
        warn!(
            "The append-only file is older than '{name}', and was moved to '{}'",
            folder.display()
        );
        return Ok(LoadChoice::Snapshot);
    }
    Err(Error::UnknownSnapshot { snapshot: name.clone(), aof: aof::location(settings) })
}

/// Returns whether no part of the AOF was modified after the snapshot.
fn is_snapshot_newer_by_mtime(settings: &Settings) -> Result<bool, Error> {
    let modified = |path: &Path| fs::metadata(path).and_then(|metadata| metadata.modified()).ok();
    let saved = modified(&settings.data_path(&settings.dbfilename));
    Ok(aof::all_files(settings)?.iter().all(|part| modified(part) <= saved))
}

impl Persistence {
    /// Records what has been loaded at start, so that the next start makes the same choice.
    pub fn record_load_choice(&self, loaded: LoadChoice) -> Result<(), Error> {
        let settings = self.settings();
        let _guard = self.last_save_lock.lock();
        let old = LastSave::read(&settings)?;
        if old.is_none() && !settings.appendonly {
            return Ok(());
        }
        let mut last_save = old.clone().unwrap_or_default();
        if let Some(mut snapshot) = describe_snapshot_file(&settings)? {
            let own = last_save.find(&snapshot.name, snapshot.fingerprint);
            if own.is_some_and(|own| own.newer_than_base != snapshot.newer_than_base) {
                snapshot.newer_than_base = None;
            }
            last_save.set(snapshot);
        }
        if loaded == LoadChoice::AppendOnlyFile {
            last_save.prefer_append_only_file();
        }
        if old.as_ref() == Some(&last_save) {
            return Ok(());
        }
        last_save.write(&settings)
    }

    /// Locks the AOF's files and makes sure that there is a `last-save` file, before a new base is
    /// written. If there was none, any snapshot that is present counts as the node's own.
    pub fn prepare_rewrite(&self) -> Result<(), Error> {
        let settings = self.settings();
        self.aof.lock_files()?;
        let _guard = self.last_save_lock.lock();
        if LastSave::read(&settings)?.is_some() {
            return Ok(());
        }
        let mut last_save = LastSave::default();
        if let Some(snapshot) = describe_snapshot_file(&settings)? {
            last_save.set(snapshot);
        }
        last_save.write(&settings)
    }

    /// Renames `file`, which is already fsynced, to the node's snapshot. `newer_than_base` is what
    /// `AofWriter::stale_base_number` returned at the snapshot's instant.
    pub fn replace_snapshot(
        &self,
        file: &Path,
        settings: &Settings,
        newer_than_base: Option<u64>,
    ) -> Result<(), Error> {
        let _guard = self.last_save_lock.lock();
        let target = file.with_file_name(&settings.dbfilename);
        // After CONFIG SET dir, snapshots go to a folder that no restart looks at.
        let is_elsewhere = file.is_absolute()
            && fs::canonicalize(settings.data_path("."))
                .is_ok_and(|home| file.parent() != Some(&home));
        let last_save = if is_elsewhere { None } else { LastSave::read(settings)? };
        let (Some(mut last_save), Some(fingerprint)) = (last_save, Fingerprint::of(file)?) else {
            return files::rename(file, &target);
        };

        let name = settings.dbfilename.clone();
        let snapshot = OwnSnapshot { name, fingerprint, newer_than_base };
        last_save.add(snapshot.clone());
        last_save.write(settings)?;
        files::rename(file, &target)?;
        last_save.set(snapshot);
        if let Err(error) = last_save.write(settings) {
            warn!("The previous snapshot still counts as this node's own: {error}");
        }
        Ok(())
    }
}

/// Describes the snapshot file, if there is one, as newer than any AOF that is present.
fn describe_snapshot_file(settings: &Settings) -> Result<Option<OwnSnapshot>, Error> {
    let name = settings.dbfilename.clone();
    let Some(fingerprint) = Fingerprint::of(&settings.data_path(&name))? else { return Ok(None) };
    Ok(Some(OwnSnapshot { name, fingerprint, newer_than_base: aof::base_number(settings) }))
}
