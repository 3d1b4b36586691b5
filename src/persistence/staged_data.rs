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
use crate::rdb::{FileReader, PeerImport, Record, Source};
use crate::scripting::{Catalog, Library, RestorePolicy};
use crate::slot::{Database, Slot};
use crate::store::{Locks, ReplId, ReplOffset, ReplPosition, SlotTables, StoredOffset};
use crate::util::number::parse_integer;

/// A complete set of keys and functions, which can be installed in one step.
pub struct StagedData {
    /// The keys of each slot.
    tables: Vec<SlotTables>,
    catalog: Catalog,
    /// The whole-slot moves that a Redis or Valkey primary was receiving.
    imports: Vec<PeerImport>,
    /// The replication offset that the snapshot gave for this data.
    pub offset: StoredOffset,
    /// The database that the replication stream had selected.
    pub stream_database: Database,
}

/// What is wrong with a snapshot.
type Reason = Box<dyn std::error::Error>;

impl StagedData {
    /// Takes frozen views of the data in memory, so that it can be put back. `locks` must hold
    /// every slot.
    pub fn copy_of(data: &Dataset, locks: &mut Locks<'_>) -> StagedData {
        let tables =
            Slot::all().map(|slot| locks.with(slot, |guard| guard.tables().clone())).collect();
        StagedData {
            tables,
            catalog: data.scripts.catalog.read().clone(),
            imports: data.store.peer_imports(),
            offset: StoredOffset::Unknown,
            stream_database: Database::ZERO,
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
        let mut database = Database::ZERO;
        let mut reader = FileReader::open(source, settings.rdb_options())?;
        while let Some(record) = reader.record()? {
            match record {
                Record::Key(kind) => {
                    if let Some(entry) = reader.entry(kind)? {
                        let database = Database::new(reader.database());
                        tables.add(database.expect("the reader refuses any other"), entry)?;
                    }
                }
                Record::Library(source) => libraries.push(Library::reload(&source)?),
                Record::Aux(name, value) => match &name[..] {
                    b"repl-id" => replid = ReplId::parse(&value),
                    b"repl-stream-db" => {
                        let number = parse_integer(&value).unwrap_or(0).max(0);
                        // It may be beyond `cluster-databases`, which matters only if a write follows.
                        database = Database::new(number).ok_or_else(|| no_such_database(number))?;
                    }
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
            (Some(replid), Some(offset)) => {
                StoredOffset::At(ReplPosition { replid, offset, database })
            }
            (None, Some(_)) => StoredOffset::Uncounted,
            (_, None) => StoredOffset::Unknown,
        };
        Ok(StagedData {
            tables: tables.finish()?,
            catalog,
            imports: reader.imports,
            offset,
            stream_database: database,
        })
    }

    /// Replaces all keys and functions by these. `locks` must hold every slot.
    pub fn install(self, data: &Dataset, locks: &mut Locks<'_>) {
        data.store.end_peer_imports(|_| true);
        for import in self.imports {
            data.store.begin_peer_import(import);
        }
        locks.fill_all(self.tables);
        lazyfree::free(std::mem::replace(&mut *data.scripts.catalog.write(), self.catalog));
    }
}

fn no_such_database(number: i64) -> String {
    let count = Database::MAX_COUNT;
    format!("its primary last wrote to database {number}, and a node has {count} at most")
}
