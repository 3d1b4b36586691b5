//! Replaces the data by a file's: at start, in a full sync, and for DEBUG RELOAD and DEBUG LOADAOF.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use tracing::{info, warn};

use super::error::{Error, failed};
use super::load_choice::{self, LoadChoice};
use super::save::SavePoint;
use super::snapshot::Snapshot;
use super::staged_data::StagedData;
use super::tasks::Task;
use super::{Persistence, aof, files};
use crate::clients::Executor;
use crate::slot::{Slot, SlotSet};
use crate::store::{NodeState, ReplId, ReplPosition, StoredOffset};

/// What a node has loaded at start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loaded {
    Nothing,
    /// A snapshot. The feed continues from its replid and offset, if it has them.
    Snapshot,
    /// The AOF, whose data is at this replication offset.
    AppendOnlyFile(StoredOffset),
}

impl Persistence {
    /// Loads the node's files at start, and opens the AOF. It blocks. The caller then clears
    /// [`NodeState::LOADING`].
    pub fn load(&self, executor: Box<dyn Executor>) -> Result<Loaded, Error> {
        self.has_begun_loading.store(true, Relaxed);
        let settings = self.settings();
        let started = Instant::now();
        let guard = self.tasks.acquire(Task::Rewrite);
        let snapshot_path = &settings.data_path(&settings.dbfilename);
        if settings.appendonly {
            self.aof.lock_files()?;
        }
        let choice = load_choice::choose(&settings)?;
        let loaded = if choice == LoadChoice::AppendOnlyFile {
            self.aof.lock_files()?;
            Loaded::AppendOnlyFile(aof::load(&self.aof, &self.loading, executor)?)
        } else if files::exists(snapshot_path)? {
            let staged = self.read_snapshot(snapshot_path)?;
            let position = staged.offset.position();
            self.install(staged, position);
            Loaded::Snapshot
        } else {
            Loaded::Nothing
        };
        // The files must be ready for writes before any write is accepted.
        self.record_load_choice(choice)?;
        if choice == LoadChoice::AppendOnlyFile {
            aof::resume(&self.aof)?;
        } else if settings.appendonly {
            self.rewrite(&guard, || {})?;
        }
        self.record_load();
        if loaded != Loaded::Nothing {
            let from = if loaded == Loaded::Snapshot { "snapshot" } else { "append-only file" };
            let keys = self.loading.keys.load(Relaxed);
            let took = started.elapsed();
            info!("Loaded {keys} keys from the {from} in {took:.1?}");
            self.match_keys_with_slots();
            self.data.stats.reset();
        }
        Ok(loaded)
    }

    /// Claims the slots that have keys and no owner, and drops the keys of other nodes' slots.
    ///
    /// The files may be older or newer than `nodes.conf`, or come from another node. A replica
    /// changes nothing, since its primary decides which keys it has.
    fn match_keys_with_slots(&self) {
        let store = &self.data.store;
        let mut unowned = SlotSet::default();
        let mut foreign = SlotSet::default();
        self.cluster.change(|machine| {
            if machine.me().is_replica() {
                return;
            }
            for slot in Slot::all().filter(|&slot| store.slot_totals(slot).keys > 0) {
                if !machine.has_owner(slot) {
                    unowned.insert(slot);
                } else if !machine.may_hold_keys(slot) {
                    foreign.insert(slot);
                }
            }
            if !unowned.is_empty() {
                machine.add_slots(unowned.iter()).expect("a primary may take slots without owners");
            }
            if !foreign.is_empty() {
                // Replicas may have later writes under the loaded replid, so the deletions need a
                // new one.
                store.feed.shift_replid(ReplId::random());
            }
            for slot in foreign.iter() {
                store.discard_keys(slot);
            }
        });
        if !unowned.is_empty() {
            warn!("Claimed {} slots that have keys here and had no owner", unowned.len());
        }
        if !foreign.is_empty() {
            warn!("Dropped the keys of slots that other nodes own: {foreign:?}");
        }
    }

    /// Replaces all data by a primary's snapshot, which holds the data at `position`. `file` must
    /// be at its start.
    ///
    /// If the file has a `path`, it becomes the node's own snapshot. Otherwise the node is left
    /// with none. After a failure the node is empty. It blocks, and the caller must hold no lock,
    /// not even the feed's replay lock.
    pub fn load_primary_snapshot(
        &self,
        file: File,
        path: Option<&Path>,
        position: ReplPosition,
    ) -> Result<(), Error> {
        let store = &self.data.store;
        self.loading.begin(file.metadata().map_or(0, |metadata| metadata.len()));
        store.set_state(NodeState::LOADING, true);
        let guards = Task::ALL.map(|task| self.tasks.acquire(task));
        // The AOF's files stay as they are until a new base replaces them all at once.
        self.aof.close();
        self.is_emptied_for_sync.store(true, Relaxed);
        self.data.clear();
        let name = path.unwrap_or(Path::new("the primary's snapshot"));
        let mut source = self.loading.read_from(file);
        let outcome = StagedData::read(&mut source, name, &self.settings()).map(|staged| {
            let position = ReplPosition { database: staged.stream_database, ..position };
            self.install(staged, Some(position));
            self.is_emptied_for_sync.store(false, Relaxed);
            self.replace_files_after_sync(path);
        });
        drop(guards);
        store.set_state(NodeState::LOADING, false);
        outcome
    }

    /// Makes the node's files match the snapshot that a full sync has just loaded from `path`.
    fn replace_files_after_sync(&self, path: Option<&Path>) {
        let Some(path) = path else {
            // This node is to keep no data on disk, which rules out an older snapshot too.
            files::remove(&self.snapshot_path());
            self.record_load();
            return;
        };
        // Without a new base, a crash soon after a promotion would bring back the data from before
        // the sync.
        if self.settings().appendonly {
            let started =
                self.prepare_rewrite().and_then(|()| aof::start_from_snapshot(&self.aof, path));
            if let Err(error) = started {
                warn!("The append-only file lacks the primary's snapshot until a rewrite: {error}");
            }
        }
        match self.keep_snapshot(path) {
            Ok(()) => self.record_load(),
            Err(error) => warn!("The primary's snapshot is loaded, but not kept: {error}"),
        }
    }

    /// Makes the file that a full sync has just loaded the node's own snapshot.
    fn keep_snapshot(&self, path: &Path) -> Result<(), Error> {
        let settings = self.settings();
        File::open(path).and_then(|file| file.sync_all()).map_err(failed("sync", path))?;
        self.replace_snapshot(path, &settings, self.aof.stale_base_number())
    }

    /// Replaces the data by the snapshot file's, for DEBUG RELOAD. It is one atomic step, which
    /// changes no data if it fails.
    pub fn reload_snapshot(&self, saves_first: bool) -> Result<(), Error> {
        self.ensure_files_were_loaded()?;
        let data = &self.data;
        let save_guard = self.tasks.acquire(Task::Save);
        let _rewrite_guard =
            if saves_first { None } else { Some(self.tasks.acquire(Task::Rewrite)) };
        data.store.with_all_slots_locked(|locks| {
            if saves_first {
                self.write_snapshot(Snapshot::of(data, locks), &save_guard)?;
            }
            self.read_snapshot(&self.snapshot_path())?.install(data, locks);
            if !saves_first {
                // Neither replicas nor the append-only file can follow a step back in time.
                data.store.feed.restart_at(None);
                self.aof.close();
            }
            self.record_load();
            Ok(())
        })
    }

    /// Replaces the data by the AOF's, for DEBUG LOADAOF. After a failure the data is as it was.
    pub fn reload_aof(&self, executor: Box<dyn Executor>) -> Result<(), Error> {
        self.ensure_files_were_loaded()?;
        let data = &self.data;
        let _guards = Task::ALL.map(|task| self.tasks.acquire(task));
        let settings = self.settings();
        if !aof::exists(&settings) || (settings.appendonly && !self.aof.is_complete()) {
            return Err(Error::Other("there is no whole append-only file"));
        }
        data.store.set_state(NodeState::LOADING, true);
        let before = data.store.with_all_slots_locked(|locks| StagedData::copy_of(data, locks));
        let outcome = self.aof.flush().and_then(|()| {
            self.aof.close();
            data.clear();
            aof::load(&self.aof, &self.loading, executor)?;
            aof::resume(&self.aof)
        });
        match outcome {
            Ok(()) => {
                // The files may lack what replicas have been sent.
                data.store.feed.restart_at(None);
                self.record_load();
            }
            Err(_) => self.install(before, None),
        }
        data.store.set_state(NodeState::LOADING, false);
        outcome
    }

    fn ensure_files_were_loaded(&self) -> Result<(), Error> {
        if !self.has_begun_loading.load(Relaxed) {
            return Err(Error::Other("this node has not loaded its files"));
        }
        Ok(())
    }

    /// Returns the path of the snapshot that a start loads.
    fn snapshot_path(&self) -> PathBuf {
        let settings = self.settings();
        settings.data_path(&settings.dbfilename)
    }

    fn read_snapshot(&self, path: &Path) -> Result<StagedData, Error> {
        self.loading.begin(files::size(path)?);
        StagedData::read(&mut self.loading.open(path)?, path, &self.settings())
    }

    /// Replaces the data, and restarts the feed at `position`, or else under a new replid.
    fn install(&self, staged: StagedData, position: Option<ReplPosition>) {
        self.data.store.with_all_slots_locked(|locks| {
            staged.install(&self.data, locks);
            self.data.store.feed.restart_at(position);
        });
    }

    /// Records the number of keys that were loaded, and that no change is unsaved.
    fn record_load(&self) {
        let store = &self.data.store;
        self.loading.keys.store(store.totals().keys, Relaxed);
        *self.saved.lock() = SavePoint::now(store.changes());
    }
}
