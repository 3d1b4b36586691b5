//! Takes frozen views of all data at one instant, and encodes them as an RDB file or as commands.

use std::io::{self, BufWriter, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};

use tracing::warn;

use super::cow_limit::{CowLimiter, SlotCow};
use super::dataset::Dataset;
use super::progress::SaveProgress;
use crate::REDIS_VERSION;
use crate::observe::LatencyEvent;
use crate::rdb::{FileWriter, Format, Needs, PeerImport, as_commands};
use crate::resp::{RespBuf, cmd};
use crate::scripting::Library;
use crate::slot::{Database, Slot};
use crate::store::{FormatCounts, Locks, ReplPosition, SlotTables, Totals};
use crate::util::time::UnixMillis;
use crate::value::Entry;

/// All keys and functions at one instant. It is what Redis gets by forking.
pub struct Snapshot {
    data: Dataset,
    /// The frozen view of each slot. It is `None` if the slot is empty or has been written.
    views: Vec<Option<SlotTables>>,
    cow_estimates: Vec<SlotCow>,
    libraries: Vec<Arc<Library>>,
    /// The moves that a Redis or Valkey primary is receiving. Their keys must stay concealed after a
    /// restart, and a partial sync does not tell of them again.
    imports: Vec<PeerImport>,
    totals: Totals,
    /// The databases that have keys, with their counts.
    databases: Vec<(Database, Totals)>,
    /// The store's counts of newer values at the instant.
    pub format_counts: FormatCounts,
    progress: Arc<SaveProgress>,
    /// The store's count of changes at the instant.
    pub(super) changes: u64,
    /// The replid and offset of the data, if the node counts an offset.
    repl_position: Option<ReplPosition>,
}

impl Snapshot {
    /// Takes a snapshot, and returns it with the result of `at_instant`, which runs just before it
    /// while every slot is locked. It blocks, and the caller must hold no lock.
    pub fn take<R>(data: &Dataset, at_instant: impl FnOnce() -> R) -> (Snapshot, R) {
        data.store.with_all_slots_locked(|locks| {
            data.stats.latency.time(LatencyEvent::SnapshotPause, || {
                let result = at_instant();
                (Snapshot::of(data, locks), result)
            })
        })
    }

    /// Takes a snapshot under `locks`, which must hold every slot.
    pub(super) fn of(data: &Dataset, locks: &mut Locks<'_>) -> Snapshot {
        let view = |slot| {
            locks.with(slot, |guard| {
                if guard.tables().is_empty() { None } else { Some(guard.tables().clone()) }
            })
        };
        Snapshot {
            data: data.clone(),
            views: Slot::all().map(view).collect(),
            cow_estimates: Slot::all().map(|slot| SlotCow::new(&data.store, slot)).collect(),
            libraries: data.scripts.catalog.read().libraries().cloned().collect(),
            imports: data.store.peer_imports(),
            totals: data.store.totals(),
            databases: data.store.databases().collect(),
            format_counts: data.store.formats.read(),
            progress: Arc::default(),
            changes: data.store.changes(),
            repl_position: data.store.feed.position(),
        }
    }

    /// Makes the snapshot report to `progress`, through which it can also be cancelled.
    pub(super) fn reporting_to(self, progress: &Arc<SaveProgress>) -> Snapshot {
        progress.total_keys.store(self.totals.keys, Relaxed);
        Snapshot { progress: progress.clone(), ..self }
    }

    /// Returns the oldest of Redis's formats that holds all the data, with a key that needs it. It
    /// may visit every key.
    pub fn needs(&self) -> Needs {
        let at_most = self.format_counts.needed_since(FormatCounts::default());
        let mut needs = Needs::default();
        let tables = self.views.iter().flatten().flat_map(SlotTables::iter);
        let mut entries =
            tables.flat_map(|(database, table)| table.iter().map(move |entry| (database, entry)));
        while needs.format < at_most
            && let Some((database, entry)) = entries.next()
        {
            needs.add(entry, database);
        }
        needs
    }

    /// Returns the highest database that has keys.
    pub fn highest_database(&self) -> Database {
        self.databases.last().map_or(Database::ZERO, |(database, _)| *database)
    }

    /// Writes the snapshot as an RDB file. `output` need not be buffered.
    pub fn write(self, output: impl Write) -> io::Result<()> {
        self.write_rdb(output, false)
    }

    /// Writes the snapshot as an RDB file, which may be marked as the base of an AOF.
    pub(super) fn write_rdb(self, output: impl Write, is_aof_base: bool) -> io::Result<()> {
        let family = self.data.settings.borrow().rdb_format;
        let needs = self.needs();
        let format = needs.format.in_family(family);
        if format.family() != family && format != Format::Redis10 {
            warn!("Despite 'rdb-format', the snapshot is written in Redis's format: {needs}");
        }
        self.write_as(output, format, is_aof_base)
    }

    /// Writes the snapshot as an RDB file in `format`, which must hold what it [needs](Self::needs).
    pub fn write_as(self, output: impl Write, format: Format, is_aof_base: bool) -> io::Result<()> {
        let settings = self.data.settings.get();
        let mut file = FileWriter::new(output, format, settings.rdb_options());
        file.aux("redis-ver", REDIS_VERSION);
        file.aux("redis-bits", usize::BITS);
        file.aux("ctime", UnixMillis::now().seconds());
        file.aux("used-mem", self.totals.bytes);
        if let Some(repl_position) = self.repl_position {
            file.aux("repl-stream-db", repl_position.database);
            file.aux("repl-id", repl_position.replid);
            file.aux("repl-offset", repl_position.offset);
        } else if is_aof_base {
            // An offset without a replid says that none was counted. With neither, it is unknown.
            file.aux("repl-offset", 0);
        }
        file.aux("aof-base", u8::from(is_aof_base));
        for import in &self.imports {
            file.peer_import(import);
        }
        for library in &self.libraries {
            file.library(&library.source);
        }
        for (database, totals) in &self.databases {
            file.database(*database, totals.keys, totals.expiring);
        }
        self.drain(|database, entry| {
            file.select(database);
            file.entry(entry)
        })?;
        file.finish()
    }

    /// Writes the snapshot as commands: one for each library and each small key, and several for a
    /// large key.
    pub(super) fn write_commands(self, output: impl Write) -> io::Result<()> {
        let mut output = BufWriter::with_capacity(1 << 16, output);
        let mut commands = RespBuf::default();
        let mut write = |commands: &mut RespBuf| {
            commands.slices().try_for_each(|bytes| output.write_all(bytes))?;
            commands.clear();
            io::Result::Ok(())
        };
        for library in &self.libraries {
            commands.push_command(&cmd!["FUNCTION", "LOAD", &library.source[..]]);
            write(&mut commands)?;
        }
        let repl_position = self.repl_position;
        let mut selected = Database::ZERO;
        self.drain(|database, entry| {
            if std::mem::replace(&mut selected, database) != database {
                commands.push_select(database);
            }
            if let Some(mut push_next) = as_commands::write(entry, &mut commands) {
                while push_next(&mut commands) {
                    write(&mut commands)?;
                }
            }
            write(&mut commands)
        })?;
        if let Some(repl_position) = repl_position {
            output.write_all(repl_position.annotation().as_bytes())?;
        }
        output.flush()
    }

    /// Passes every entry to `write`, and releases each chunk of a view as soon as it is written.
    /// Slots go in order, except for those that the COW limiter finds urgent.
    fn drain(self, mut write: impl FnMut(Database, &Entry) -> io::Result<()>) -> io::Result<()> {
        let Snapshot { data, mut views, cow_estimates, progress, .. } = self;
        let limiter = &CowLimiter::new(&cow_estimates);
        let progress = &*progress;
        std::thread::scope(|scope| {
            // The limiter's thread ends when `_writing` is dropped.
            let (_writing, ended) = mpsc::channel();
            let store = &data.store;
            let watch = move || limiter.watch(store, cow_estimates, progress, ended);
            std::thread::Builder::new().name("pacer".into()).spawn_scoped(scope, watch)?;
            let mut in_order = Slot::all();
            let mut written_keys = 0;
            while let Some(slot) = limiter.next_urgent().or_else(|| in_order.next()) {
                let Some(view) = views[slot.index()].take() else { continue };
                for (database, table) in view.into_tables() {
                    table.drain(Entry::prefetch_value, |entry| {
                        if progress.is_cancelled.load(Relaxed) {
                            return Err(io::Error::other("it was cancelled"));
                        }
                        written_keys += 1;
                        progress.written_keys.store(written_keys, Relaxed);
                        write(database, entry)?;
                        limiter.count_written(slot, entry.memory_bytes() as u64);
                        Ok(())
                    })?;
                }
                limiter.count_written(slot, u64::MAX);
            }
            Ok(())
        })
    }
}
