//! Redis's multi-part append-only file (AOF): a *base* with the data at some instant, *increments*
//! with the commands since, and a *manifest* that lists them. Only the listed files are loaded.

mod increment;
mod last_save;
mod manifest;
mod progress;
mod replay;
mod writer;

use std::fs::File;
use std::io::{self, BufReader};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use self::increment::Increment;
pub use self::last_save::{Fingerprint, LastSave, OwnSnapshot};
pub use self::manifest::Manifest;
pub use self::replay::replay;
pub use self::writer::AofWriter;
use super::error::Error;
use super::files::{self, TempFile};
use super::progress::{LoadProgress, SaveProgress};
use super::snapshot::Snapshot;
use crate::clients::Executor;
use crate::config::Settings;
use crate::store::StoredOffset;
use crate::util::time::UnixMillis;

/// Returns whether there is an AOF for [`load`] to read, even a damaged one.
pub fn exists(settings: &Settings) -> bool {
    Manifest::empty(settings).path().exists()
        || settings.data_path(&settings.appendfilename).exists()
}

/// Returns the number of the base on disk, if there is a manifest that can be read.
pub fn base_number(settings: &Settings) -> Option<u64> {
    let manifest = Manifest::read(settings).ok()?;
    if manifest.paths().is_empty() { None } else { Some(manifest.base_number()) }
}

/// Returns the name of the folder, or of the single file of Redis 6.
pub fn location(settings: &Settings) -> String {
    if Manifest::empty(settings).path().exists() {
        settings.appenddirname.clone()
    } else {
        settings.appendfilename.clone()
    }
}

/// Returns the AOF's files that exist, with the manifest last.
pub fn all_files(settings: &Settings) -> Result<Vec<PathBuf>, Error> {
    let manifest = Manifest::read(settings)?;
    let mut paths = manifest.paths();
    paths.extend(manifest.legacy_file()?);
    paths.push(manifest.path());
    paths.retain(|path| path.exists());
    Ok(paths)
}

/// Moves the files into a new folder, where no start looks for them, and returns that folder.
pub fn set_aside(settings: &Settings) -> Result<PathBuf, Error> {
    let name = format!("unused-{}", UnixMillis::now().seconds());
    let folder = settings.data_path(&settings.appenddirname).join(name);
    files::create_folder(&folder)?;
    for path in all_files(settings)? {
        files::rename(&path, &folder.join(path.file_name().unwrap_or_default()))?;
    }
    Ok(folder)
}

/// Replays the AOF, which must exist, into an empty store. Returns the replication offset of its
/// data, from which the feed continues.
pub fn load(
    writer: &AofWriter,
    loading: &LoadProgress,
    mut executor: Box<dyn Executor>,
) -> Result<StoredOffset, Error> {
    let data = &writer.data;
    let mut manifest = Manifest::read(&writer.settings())?;
    let offset = if let Some(legacy_file) = manifest.legacy_file()? {
        let offset = replay(data, &mut *executor, loading, std::slice::from_ref(&legacy_file))?;
        manifest.upgrade_legacy_file(&legacy_file)?;
        offset
    } else {
        replay(data, &mut *executor, loading, &manifest.paths())?
    };
    data.store.feed.restart_at(offset.position());
    manifest.remove_history();
    Ok(offset)
}

/// Resumes appending to the files that were loaded, if `appendonly` is on.
pub fn resume(writer: &AofWriter) -> Result<(), Error> {
    let settings = writer.settings();
    if !settings.appendonly {
        return Ok(());
    }
    let mut manifest = Manifest::read(&settings)?;
    let increment = match manifest.last_increment() {
        Some(path) => Increment::resume(path)?,
        None => {
            let increment = Increment::create(manifest.add_increment())?;
            manifest.write_temp()?.commit()?;
            increment
        }
    };
    writer.open(increment, manifest.bytes());
    Ok(())
}

/// Replaces the AOF by a new one whose base is a copy of `snapshot`, and starts appending. The
/// snapshot must match the data, the AOF must be closed, and no write may be running.
pub fn start_from_snapshot(writer: &AofWriter, snapshot: &Path) -> Result<(), Error> {
    let mut manifest = Manifest::read(&writer.settings())?;
    manifest.create_folder()?;
    let increment = Increment::create(manifest.add_increment())?;
    let base = TempFile::write(&manifest.replace_base(true, true), |file| {
        io::copy(&mut BufReader::with_capacity(1 << 18, File::open(snapshot)?), file).map(drop)
    })?;
    let temp_manifest = manifest.write_temp()?;
    base.commit()?;
    temp_manifest.commit()?;
    manifest.remove_history();
    writer.open(increment, manifest.bytes());
    Ok(())
}

/// Replaces the AOF by a new base and, if `appendonly` is on, the commands since its instant.
/// `at_instant` is called at that instant, while all slots are locked.
///
/// The old files stay listed until the base is on disk. If they are up to date, the new increment
/// is listed after them meanwhile. If not, a crash leaves the older state that they hold.
pub fn rewrite(
    writer: &AofWriter,
    progress: &Arc<SaveProgress>,
    at_instant: impl FnOnce(),
) -> Result<(), Error> {
    let settings = writer.settings();
    let mut manifest = Manifest::read(&settings)?;
    manifest.create_folder()?;
    if !settings.appendonly {
        writer.close();
    }
    let (snapshot, ()) = Snapshot::take(&writer.data, || {
        if settings.appendonly {
            writer.split_buffer();
        }
        at_instant();
    });
    let replace = || {
        if settings.appendonly {
            writer.switch_increment(&mut manifest)?;
        }
        let snapshot = snapshot.reporting_to(progress);
        let path = manifest.replace_base(settings.aof_use_rdb_preamble, settings.appendonly);
        let base = TempFile::write(&path, |file| {
            if settings.aof_use_rdb_preamble {
                snapshot.write_rdb(file, true)
            } else {
                snapshot.write_commands(file)
            }
        })?;
        // After a crash that leaves a base but no manifest, the temporary manifest shows that no
        // manifest was lost.
        let temp_manifest = manifest.write_temp()?;
        base.commit()?;
        writer.commit_manifest(temp_manifest, files::size(&path)?)?;
        manifest.remove_history();
        Ok(())
    };
    replace().inspect_err(|_| writer.close_if_unlisted())
}
