//! All data at one instant, as frozen views.

use std::io::{self, BufWriter, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, mpsc};

use super::dataset::Dataset;
use super::pacing::{Account, Pace};
use crate::REDIS_VERSION;
use crate::observe::LatencyEvent;
use crate::rdb::{FileWriter, as_commands};
use crate::resp::{RespBuf, cmd};
use crate::scripting::Library;
use crate::slot::Slot;
use crate::store::{Locks, ReplPosition, Totals};
use crate::util::time::UnixMillis;
use crate::value::{Entry, KeyTable};

pub struct Snapshot {
    data: Dataset,
    /// By slot, until it is written.
    views: Vec<Option<KeyTable>>,
    accounts: Vec<Account>,
    libraries: Vec<Arc<Library>>,
    totals: Totals,
    progress: Arc<Progress>,
    /// The store's count of changes.
    pub(super) changes: u64,
    pub bookmark: Option<ReplPosition>,
}

#[derive(Default)]
pub struct Progress {
    pub is_cancelled: AtomicBool,
    pub keys: AtomicU64,
    pub written_keys: AtomicU64,
    /// What only the views keep alive.
    pub retained_bytes: AtomicU64,
    pub peak_retained_bytes: AtomicU64,
}

impl Snapshot {
    /// Runs `at_instant` first, while every slot is stopped. Blocks, and the caller holds nothing.
    pub fn take<R>(data: &Dataset, at_instant: impl FnOnce() -> R) -> (Snapshot, R) {
        data.store.stop_all(|locks| {
            data.stats.latency.time(LatencyEvent::SnapshotPause, || {
                let result = at_instant();
                (Snapshot::of(data, locks), result)
            })
        })
    }

    /// `locks` holds every slot.
    pub(super) fn of(data: &Dataset, locks: &mut Locks<'_>) -> Snapshot {
        let view =
            |slot| locks.with(slot, |db| (!db.table().is_empty()).then(|| db.table().clone()));
        Snapshot {
            data: data.clone(),
            views: Slot::all().map(view).collect(),
            accounts: Slot::all().map(|slot| Account::open(&data.store, slot)).collect(),
            libraries: data.scripts.catalog.read().libraries().cloned().collect(),
            totals: data.store.totals(),
            progress: Arc::default(),
            changes: data.store.changes(),
            bookmark: data.store.feed.position(),
        }
    }

    pub(super) fn reporting_to(self, progress: &Arc<Progress>) -> Snapshot {
        progress.keys.store(self.totals.keys, Relaxed);
        Snapshot { progress: progress.clone(), ..self }
    }

    /// As an RDB file. It does its own buffering.
    pub fn write(self, output: impl Write) -> io::Result<()> {
        self.write_rdb(output, false)
    }

    pub(super) fn write_rdb(self, output: impl Write, is_aof_base: bool) -> io::Result<()> {
        let settings = self.data.settings.get();
        let mut file = FileWriter::new(output, settings.rdb_options());
        file.aux("redis-ver", REDIS_VERSION);
        file.aux("redis-bits", usize::BITS);
        file.aux("ctime", UnixMillis::now().seconds());
        file.aux("used-mem", self.totals.bytes);
        if let Some(ReplPosition { history, position }) = self.bookmark {
            file.aux("repl-stream-db", 0);
            file.aux("repl-id", history);
            file.aux("repl-offset", position);
        } else if is_aof_base {
            // This tells the base from one whose offset is unknown.
            file.aux("repl-offset", 0);
        }
        file.aux("aof-base", u8::from(is_aof_base));
        self.libraries.iter().for_each(|library| file.library(&library.source));
        file.database(self.totals.keys, self.totals.expiring);
        self.drain(|entry| file.entry(entry))?;
        file.finish()
    }

    /// As one command for each library and each small key, and several for a large one.
    pub(super) fn write_commands(self, output: impl Write) -> io::Result<()> {
        let (mut output, mut tape) =
            (BufWriter::with_capacity(1 << 16, output), RespBuf::default());
        let mut write = |tape: &mut RespBuf| {
            tape.slices().try_for_each(|bytes| output.write_all(bytes))?;
            tape.clear();
            io::Result::Ok(())
        };
        for library in &self.libraries {
            tape.push_command(&cmd!["FUNCTION", "LOAD", &library.source[..]]);
            write(&mut tape)?;
        }
        let bookmark = self.bookmark;
        self.drain(|entry| {
            let mut pieces = as_commands::write(entry, &mut tape);
            while pieces.as_mut().is_some_and(|next| next(&mut tape)) {
                write(&mut tape)?;
            }
            write(&mut tape)
        })?;
        if let Some(bookmark) = bookmark {
            output.write_all(bookmark.annotation().as_bytes())?;
        }
        output.flush()
    }

    /// Lets go of each chunk as soon as it is written.
    fn drain(self, mut write: impl FnMut(&Entry) -> io::Result<()>) -> io::Result<()> {
        let Snapshot { data, mut views, accounts, progress, .. } = self;
        let (pace, progress) = (&Pace::new(&accounts), &*progress);
        std::thread::scope(|scope| {
            let (_writing, ended) = mpsc::channel();
            let store = &data.store;
            let watch = move || pace.watch(store, accounts, progress, ended);
            std::thread::Builder::new().name("pacer".into()).spawn_scoped(scope, watch)?;
            let (mut in_order, mut written_keys) = (Slot::all(), 0);
            while let Some(slot) = pace.next_urgent().or_else(|| in_order.next()) {
                let Some(view) = views[slot.index()].take() else { continue };
                view.drain(Entry::prefetch_value, |entry| {
                    if progress.is_cancelled.load(Relaxed) {
                        return Err(io::Error::other("it was cancelled"));
                    }
                    written_keys += 1;
                    progress.written_keys.store(written_keys, Relaxed);
                    write(entry).map(|()| pace.count_written(slot, entry.memory_bytes() as u64))
                })?;
                pace.count_written(slot, u64::MAX);
            }
            Ok(())
        })
    }
}
