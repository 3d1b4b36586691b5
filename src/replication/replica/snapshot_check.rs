//! Checks a snapshot that a replica has received, so that it drops its data only for one that
//! loads.

use std::fs::File;
use std::io::{self, Read};
use std::sync::{Arc, Weak};

use tokio::task::spawn_blocking;

use super::duplicates::DuplicateFinder;
use crate::config::Settings;
use crate::rdb::{DuplicateCheck, FileReader, RdbError, Record, Source};
use crate::scripting::{Catalog, Library, RestorePolicy};

/// Checks that the snapshot in `file` would load, or says what is wrong with it. The file is read
/// on another thread, which stops if this future is dropped.
pub async fn check_snapshot(file: File, settings: Arc<Settings>) -> Result<(), String> {
    let caller = Arc::new(());
    let input = CancellableFile { file, caller: Arc::downgrade(&caller) };
    let reading = spawn_blocking(move || check_keys(input, &settings));
    let sources = reading.await.map_err(|error| error.to_string())??;
    // The libraries are compiled here, because Lua needs this thread's large stack.
    let libraries = sources.iter().map(|source| Library::reload(source));
    let libraries = libraries.collect::<Result<Vec<_>, _>>()?;
    Catalog::default().add(libraries, RestorePolicy::Append).map_err(|error| error.to_string())?;
    Ok(())
}

/// Checks all of the snapshot except for its function libraries, whose sources it returns.
fn check_keys(input: impl Read, settings: &Settings) -> Result<Vec<Vec<u8>>, String> {
    let mut source = Source::new(input);
    let mut duplicates = DuplicateFinder::new(settings.data_path("."));
    let libraries = check_records(&mut source, settings, &mut duplicates).map_err(|damage| {
        let reason = source.failure.as_ref().map_or(damage.to_string(), io::Error::to_string);
        format!("at offset {}: {reason}", source.offset())
    })?;
    match duplicates.has_duplicate() {
        Ok(false) => Ok(libraries),
        Ok(true) => Err("a key or an element is repeated".into()),
        Err(error) => Err(format!("cannot use a temporary file to check it: {error}")),
    }
}

fn check_records(
    source: &mut Source<impl Read>,
    settings: &Settings,
    duplicates: &mut DuplicateFinder,
) -> Result<Vec<Vec<u8>>, RdbError> {
    let mut add = |fingerprint| duplicates.add(fingerprint);
    let mut names = DuplicateCheck::new(&mut add);
    let mut libraries = Vec::new();
    let mut reader = FileReader::open(source, settings.rdb_options())?;
    while let Some(record) = reader.record()? {
        match record {
            Record::Key(kind) => reader.check_entry(kind, &mut names)?,
            Record::Library(source) => libraries.push(source),
            Record::Aux(..) => {}
        }
    }
    Ok(libraries)
}

/// A file whose reads fail once nobody waits for the outcome.
struct CancellableFile {
    file: File,
    /// A handle that is alive for as long as the caller waits.
    caller: Weak<()>,
}

impl Read for CancellableFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.caller.strong_count() == 0 {
            return Err(io::Error::other("the check was cancelled"));
        }
        self.file.read(buffer)
    }
}
