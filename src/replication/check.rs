//! Checks a snapshot that a replica has received, so that it drops its data only for one that loads.

use std::fs::File;
use std::io::{self, Read};
use std::sync::{Arc, Weak};

use tokio::task::spawn_blocking;

use super::repeats::Repeats;
use crate::config::Settings;
use crate::rdb::{DuplicateCheck, FileReader, RdbError, Record, Source};
use crate::scripting::{Catalog, Library, RestorePolicy};

/// Reads `file` on another thread, which stops if this is cancelled. The error says what is wrong.
pub async fn check(file: File, settings: Arc<Settings>) -> Result<(), String> {
    let interest = Arc::new(());
    let input = Cancellable { file, interest: Arc::downgrade(&interest) };
    let reading = spawn_blocking(move || check_keys(input, &settings));
    let sources = reading.await.map_err(|error| error.to_string())??;
    // Lua needs this thread's large stack.
    let libraries = sources.iter().map(|source| Library::reload(source));
    let libraries = libraries.collect::<Result<Vec<_>, _>>()?;
    Catalog::default().add(libraries, RestorePolicy::Append).map_err(|error| error.to_string())?;
    Ok(())
}

/// Returns the sources of the function libraries.
fn check_keys(input: impl Read, settings: &Settings) -> Result<Vec<Vec<u8>>, String> {
    let mut source = Source::new(input);
    let mut repeats = Repeats::new(settings.data_path("."));
    let libraries = check_records(&mut source, settings, &mut repeats).map_err(|damage| {
        let reason = source.failure.as_ref().map_or(damage.to_string(), io::Error::to_string);
        format!("at offset {}: {reason}", source.offset())
    })?;
    match repeats.has_repeat() {
        Ok(false) => Ok(libraries),
        Ok(true) => Err("a key or an element is repeated".into()),
        Err(error) => Err(format!("cannot use a temporary file to check it: {error}")),
    }
}

fn check_records(
    source: &mut Source<impl Read>,
    settings: &Settings,
    repeats: &mut Repeats,
) -> Result<Vec<Vec<u8>>, RdbError> {
    let mut add = |fingerprint| repeats.add(fingerprint);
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
struct Cancellable {
    file: File,
    interest: Weak<()>,
}

impl Read for Cancellable {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.interest.strong_count() == 0 {
            return Err(io::Error::other("the check was cancelled"));
        }
        self.file.read(buffer)
    }
}
