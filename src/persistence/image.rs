//! A snapshot that was read back. It is built apart from the store, so a damaged one leaves no trace.

use std::io::Read;
use std::path::Path;

use super::dataset::Dataset;
use super::error::Error;
use super::tables::Tables;
use crate::config::Settings;
use crate::memory::lazyfree;
use crate::rdb::{FileReader, Record, Source};
use crate::scripting::{Catalog, Library, RestorePolicy};
use crate::slot::Slot;
use crate::store::{Locks, ReplId, ReplOffset, ReplPosition, StoredOffset};
use crate::util::number::parse_integer;
use crate::value::KeyTable;

pub struct Image {
    tables: Vec<KeyTable>,
    catalog: Catalog,
    pub offset: StoredOffset,
}

type Reason = Box<dyn std::error::Error>;

impl Image {
    /// Of the data in memory. `locks` holds every slot.
    pub fn of(data: &Dataset, locks: &mut Locks<'_>) -> Image {
        let tables = Slot::all().map(|slot| locks.with(slot, |db| db.table().clone())).collect();
        Image {
            tables,
            catalog: data.scripts.catalog.read().clone(),
            offset: StoredOffset::Unknown,
        }
    }

    /// Leaves `source` just after the snapshot.
    pub fn read(
        source: &mut Source<impl Read>,
        path: &Path,
        settings: &Settings,
    ) -> Result<Image, Error> {
        Image::decode(source, settings).map_err(|reason| Error::at(source, path, reason))
    }

    fn decode(source: &mut Source<impl Read>, settings: &Settings) -> Result<Image, Reason> {
        let mut tables = Tables::new();
        let (mut libraries, mut history, mut position) = (Vec::new(), None, None);
        let mut reader = FileReader::open(source, settings.rdb_options())?;
        while let Some(record) = reader.record()? {
            match record {
                Record::Key(kind) => reader.entry(kind)?.map_or(Ok(()), |it| tables.add(it))?,
                Record::Library(source) => libraries.push(Library::reload(&source)?),
                Record::Aux(name, value) => match &name[..] {
                    b"repl-id" => history = ReplId::parse(&value),
                    b"repl-offset" => {
                        position = parse_integer(&value).and_then(|it| it.try_into().ok())
                    }
                    _ => {}
                },
            }
        }
        let mut catalog = Catalog::default();
        catalog.add(libraries, RestorePolicy::Append)?;
        let offset = match (history, position.map(ReplOffset)) {
            (Some(history), Some(position)) => StoredOffset::At(ReplPosition { history, position }),
            (None, Some(_)) => StoredOffset::Uncounted,
            (_, None) => StoredOffset::Unknown,
        };
        Ok(Image { tables: tables.finish()?, catalog, offset })
    }

    /// Takes the place of all keys and functions. `locks` holds every slot.
    pub fn install(self, data: &Dataset, locks: &mut Locks<'_>) {
        locks.fill_all(self.tables);
        lazyfree::free(std::mem::replace(&mut *data.scripts.catalog.write(), self.catalog));
    }
}

/// Drops all keys and functions, with the feed's history, and waits until their memory is free.
pub fn clear(data: &Dataset) {
    data.store.stop_all(|locks| {
        locks.clear_all();
        lazyfree::free(std::mem::take(&mut *data.scripts.catalog.write()));
        data.store.feed.restart_at(None);
    });
    lazyfree::wait();
}
