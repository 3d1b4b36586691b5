//! All data at one instant, as frozen views.

use std::io::{self, Write};
use std::sync::Arc;

use crate::REDIS_VERSION;
use crate::command::Server;
use crate::feed::Bookmark;
use crate::rdb::FileWriter;
use crate::script::Library;
use crate::slot::Slot;
use crate::store::{Locks, Totals};
use crate::time::UnixMillis;
use crate::value::{Entry, KeyTable};

pub struct Snapshot {
    server: &'static Server,
    views: Vec<KeyTable>,
    libraries: Vec<Arc<Library>>,
    totals: Totals,
    pub bookmark: Option<Bookmark>,
}

impl Snapshot {
    /// Runs `at_instant` first, while every slot is stopped. Blocks, and the caller holds nothing.
    pub fn take<R>(server: &'static Server, at_instant: impl FnOnce() -> R) -> (Snapshot, R) {
        server.store.stop_all(|locks| {
            let result = at_instant();
            (Snapshot::of(server, locks), result)
        })
    }

    /// `locks` holds every slot.
    pub(super) fn of(server: &'static Server, locks: &mut Locks<'_>) -> Snapshot {
        Snapshot {
            server,
            views: Slot::all().map(|slot| locks.with(slot, |db| db.table().clone())).collect(),
            libraries: server.scripts.catalog.read().libraries().cloned().collect(),
            totals: server.store.totals(),
            bookmark: server.store.feed.bookmark(),
        }
    }

    /// As an RDB file. It does its own buffering.
    pub fn write(self, output: impl Write) -> io::Result<()> {
        let settings = self.server.settings.borrow().clone();
        let mut file = FileWriter::new(output, &settings);
        file.aux("redis-ver", REDIS_VERSION);
        file.aux("redis-bits", usize::BITS);
        file.aux("ctime", UnixMillis::now().seconds());
        file.aux("used-mem", self.totals.bytes);
        if let Some(Bookmark { history, position }) = self.bookmark {
            file.aux("repl-stream-db", 0);
            file.aux("repl-id", history);
            file.aux("repl-offset", position);
        }
        file.aux("aof-base", 0);
        self.libraries.iter().for_each(|library| file.library(&library.source));
        file.database(self.totals.keys, self.totals.expiring);
        self.drain(|entry| file.entry(entry))?;
        file.finish()
    }

    fn drain(self, mut write: impl FnMut(&Entry) -> io::Result<()>) -> io::Result<()> {
        self.views.into_iter().try_for_each(|view| view.drain(&mut write))
    }
}
