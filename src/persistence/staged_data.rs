//! Keys and functions that are held outside the store until they replace its contents.
//!
//! A snapshot is read into this form first, so that a damaged one leaves the store untouched.

use std::io::Read;
use std::path::Path;

use super::dataset::Dataset;
use super::error::Error;
use super::table_builder::TableBuilder;
use crate::config::Settings;
use crate::memory::lazyfree;
use crate::rdb::{FileReader, Record, Source};
use crate::scripting::{Catalog, Library, RestorePolicy};
use crate::slot::Slot;
use crate::store::{Locks, ReplId, ReplOffset, ReplPosition, StoredOffset};
use crate::util::number::parse_integer;
use crate::value::KeyTable;

/// A complete set of keys and functions, which can be installed in one step.
pub struct StagedData {
    /// The keys of each slot.
    tables: Vec<KeyTable>,
    catalog: Catalog,
    /// The replication offset that the snapshot gave for this data.
    pub offset: StoredOffset,
}

/// What is wrong with a snapshot.
type Reason = Box<dyn std::error::Error>;

impl StagedData {
    /// Takes frozen views of the data in memory, so that it can be put back. `locks` must hold
    /// every slot.
    pub fn copy_of(data: &Dataset, locks: &mut Locks<'_>) -> StagedData {
        let tables =
            Slot::all().map(|slot| locks.with(slot, |guard| guard.table().clone())).collect();
        StagedData {
            tables,
            catalog: data.scripts.catalog.read().clone(),
            offset: StoredOffset::Unknown,
        }
    }

    /// Reads an RDB snapshot, and leaves `source` just after it. `path` is used only in errors.
    pub fn read(
        source: &mut Source<impl Read>,
        path: &Path,
        settings: &Settings,
    ) -> Result<StagedData, Error> {
        StagedData::decode(source, settings).map_err(|reason| Error::at(source, path, reason))
    }

    fn decode(source: &mut Source<impl Read>, settings: &Settings) -> Result<StagedData, Reason> {
        let mut tables = TableBuilder::new();
        let mut libraries = Vec::new();
        let mut replid = None;
        let mut repl_offset = None;
        let mut reader = FileReader::open(source, settings.rdb_options())?;
        while let Some(record) = reader.record()? {
            match record {
                Record::Key(kind) => {
                    if let Some(entry) = reader.entry(kind)? {
                        tables.add(entry)?;
                    }
                }
                Record::Library(source) => libraries.push(Library::reload(&source)?),
                Record::Aux(name, value) => match &name[..] {
                    b"repl-id" => replid = ReplId::parse(&value),
                    b"repl-offset" => {
                        repl_offset =
                            parse_integer(&value).and_then(|number| number.try_into().ok());
                    }
                    _ => {}
                },
            }
        }
        let mut catalog = Catalog::default();
        catalog.add(libraries, RestorePolicy::Append)?;
        let offset = match (replid, repl_offset.map(ReplOffset)) {
            (Some(replid), Some(offset)) => StoredOffset::At(ReplPosition { replid, offset }),
            (None, Some(_)) => StoredOffset::Uncounted,
            (_, None) => StoredOffset::Unknown,
        };
        Ok(StagedData { tables: tables.finish()?, catalog, offset })
    }

    /// Replaces all keys and functions by these. `locks` must hold every slot.
    pub fn install(self, data: &Dataset, locks: &mut Locks<'_>) {
        locks.fill_all(self.tables);
        lazyfree::free(std::mem::replace(&mut *data.scripts.catalog.write(), self.catalog));
    }
}
