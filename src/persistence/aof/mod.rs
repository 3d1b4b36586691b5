//! Redis's multi-part append-only file: a *base* with the data at some instant, *increments* with
//! the commands since, and a *manifest* that lists them. Only what it lists counts.

mod appender;
mod log;
mod manifest;
mod replay;

use std::fs::File;
use std::io::{self, BufReader};
use std::path::Path;
use std::sync::Arc;

pub use self::appender::Appender;
use self::log::Log;
pub use self::manifest::Manifest;
pub use self::replay::replay;
use super::error::Error;
use super::files::{self, Draft};
use super::load::Loading;
use super::snapshot::{Progress, Snapshot};
use crate::config::Settings;

/// Whether [`load`] would find anything, sound or not.
pub fn exists(settings: &Settings) -> bool {
    Manifest::empty(settings).path().exists() || Path::new(&settings.appendfilename).exists()
}

/// Applies the files to an empty store, and goes on appending to them if `appendonly` is on.
/// Returns false if there are none.
pub fn load(appender: &Appender, loading: &Loading) -> Result<bool, Error> {
    let (server, settings) = (appender.server, appender.settings());
    let mut manifest = Manifest::read(&settings)?;
    if let Some(single) = manifest.single_old_file()? {
        replay(server, loading, std::slice::from_ref(&single))?;
        manifest.take_in(&single)?;
    } else if manifest.paths().is_empty() {
        return manifest.ensure_none_is_lost().map(|()| false);
    } else {
        replay(server, loading, &manifest.paths())?;
    }
    manifest.remove_history();
    if settings.appendonly {
        let log = match manifest.last_increment() {
            Some(path) => Log::resume(path)?,
            None => Log::create(manifest.add_increment()).and_then(|log| {
                manifest.draft()?.commit()?;
                Ok(log)
            })?,
        };
        appender.open(log, manifest.bytes());
    }
    Ok(true)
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
    let (snapshot, ()) = Snapshot::take(appender.server, || {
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
