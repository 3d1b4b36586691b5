//! Redis's multi-part append-only file: a *base* with the data at some instant, *increments* with
//! the commands since, and a *manifest* that lists them. Only what it lists counts.

mod appender;
mod last_save;
mod log;
mod manifest;
mod progress;
mod replay;

use std::fs::File;
use std::io::{self, BufReader};
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use self::appender::Appender;
pub use self::last_save::{Fingerprint, LastSave, OwnSnapshot};
use self::log::Log;
pub use self::manifest::Manifest;
pub use self::replay::replay;
use super::error::Error;
use super::files::{self, Draft};
use super::load::Loading;
use super::snapshot::{Progress, Snapshot};
use crate::clients::Executor;
use crate::config::Settings;
use crate::store::StoredOffset;
use crate::util::time::UnixMillis;

/// Whether [`load`] would find anything, sound or not.
pub fn exists(settings: &Settings) -> bool {
    Manifest::empty(settings).path().exists()
        || settings.data_path(&settings.appendfilename).exists()
}

/// Returns the number of the base on disk, if there is a manifest that can be read.
pub fn base_number(settings: &Settings) -> Option<u64> {
    let manifest = Manifest::read(settings).ok()?;
    (!manifest.paths().is_empty()).then(|| manifest.base_number())
}

/// Returns the name of the folder, or of the single file of Redis 6.
pub fn location(settings: &Settings) -> String {
    if Manifest::empty(settings).path().exists() {
        settings.appenddirname.clone()
    } else {
        settings.appendfilename.clone()
    }
}

/// Returns the files that there are, with the manifest last.
pub fn all_files(settings: &Settings) -> Result<Vec<PathBuf>, Error> {
    let manifest = Manifest::read(settings)?;
    let mut paths = manifest.paths();
    paths.extend(manifest.single_old_file()?);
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

/// Applies the files, which exist, to an empty store. The feed goes on from their replication
/// offset, which is returned.
pub fn load(
    appender: &Appender,
    loading: &Loading,
    mut executor: Box<dyn Executor>,
) -> Result<StoredOffset, Error> {
    let data = &appender.data;
    let mut manifest = Manifest::read(&appender.settings())?;
    let offset = if let Some(single) = manifest.single_old_file()? {
        let offset = replay(data, &mut *executor, loading, std::slice::from_ref(&single))?;
        manifest.take_in(&single)?;
        offset
    } else {
        replay(data, &mut *executor, loading, &manifest.paths())?
    };
    data.store.feed.restart_at(offset.position());
    manifest.remove_history();
    Ok(offset)
}

/// Goes on appending to the files that were loaded, if `appendonly` is on.
pub fn resume(appender: &Appender) -> Result<(), Error> {
    let settings = appender.settings();
    if !settings.appendonly {
        return Ok(());
    }
    let mut manifest = Manifest::read(&settings)?;
    let log = match manifest.last_increment() {
        Some(path) => Log::resume(path)?,
        None => {
            let log = Log::create(manifest.add_increment())?;
            manifest.draft()?.commit()?;
            log
        }
    };
    appender.open(log, manifest.bytes());
    Ok(())
}

/// Replaces the files by a copy of `snapshot`, which is the data, and goes on from there. The file
/// is closed, and nothing is writing.
pub fn begin_with(appender: &Appender, snapshot: &Path) -> Result<(), Error> {
    let mut manifest = Manifest::read(&appender.settings())?;
    manifest.create_folder()?;
    let log = Log::create(manifest.add_increment())?;
    let base = Draft::write(&manifest.rebase(true, true), |file| {
        io::copy(&mut BufReader::with_capacity(1 << 18, File::open(snapshot)?), file).map(drop)
    })?;
    let listing = manifest.draft()?;
    base.commit()?;
    listing.commit()?;
    manifest.remove_history();
    appender.open(log, manifest.bytes());
    Ok(())
}

/// Replaces the files by a new base and, if `appendonly` is on, the commands since its instant.
///
/// The old files stay listed until the base is on disk. If they are up to date, the new increment is
/// listed after them meanwhile; if not, they remain the older state that they are.
pub fn rewrite(
    appender: &Appender,
    progress: &Arc<Progress>,
    at_instant: impl FnOnce(),
) -> Result<(), Error> {
    let settings = appender.settings();
    let mut manifest = Manifest::read(&settings)?;
    manifest.create_folder()?;
    if !settings.appendonly {
        appender.close();
    }
    let (snapshot, ()) = Snapshot::take(&appender.data, || {
        if settings.appendonly {
            appender.cut();
        }
        at_instant();
    });
    let replace = || {
        if settings.appendonly {
            appender.go_on_in_new_file(&mut manifest)?;
        }
        let snapshot = snapshot.reporting_to(progress);
        let path = manifest.rebase(settings.aof_use_rdb_preamble, settings.appendonly);
        let base = Draft::write(&path, |file| match settings.aof_use_rdb_preamble {
            true => snapshot.write_rdb(file, true),
            false => snapshot.write_commands(file),
        })?;
        // The draft shows whoever finds a base without a manifest that none was lost.
        let listing = manifest.draft()?;
        base.commit()?;
        appender.list(listing, files::size(&path)?)?;
        manifest.remove_history();
        Ok(())
    };
    replace().inspect_err(|_| appender.close_if_unlisted())
}
