//! Replacing the data by a file's: at start, from a primary, and for DEBUG.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use tokio::sync::watch;
use tracing::{info, warn};

use super::error::{Error, failed};
use super::image::{self, Image};
use super::newest::{self, Newest};
use super::save::Saved;
use super::snapshot::Snapshot;
use super::turns::Task;
use super::{Persistence, aof, files};
use crate::clients::Executor;
use crate::rdb::Source;
use crate::slot::{Slot, SlotSet};
use crate::store::{NodeState, ReplId, ReplPosition, StoredOffset};
use crate::util::time::UnixMillis;

/// A load of less is over before a client could mind the wait.
const BRIEF_BYTES: u64 = 2 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    Nothing,
    /// The feed goes on from its bookmark, if it has one.
    Snapshot,
    AppendOnlyFile(StoredOffset),
}

/// How far the latest load has come.
#[derive(Default)]
pub struct Loading {
    pub started: AtomicU64,
    pub total_bytes: AtomicU64,
    pub read_bytes: watch::Sender<u64>,
    pub keys: AtomicU64,
}

pub struct Metered<'a>(File, &'a Loading);

impl Loading {
    pub fn begin(&self, total_bytes: u64) {
        self.started.store(UnixMillis::now().0, Relaxed);
        self.total_bytes.store(total_bytes, Relaxed);
        self.read_bytes.send_replace(0);
    }

    pub fn open(&self, path: &Path) -> Result<Source<Metered<'_>>, Error> {
        Ok(Source::new(Metered(File::open(path).map_err(failed("open", path))?, self)))
    }

    pub async fn is_long(&self) {
        _ = self.read_bytes.subscribe().wait_for(|&bytes| bytes > BRIEF_BYTES).await;
    }
}

impl Read for Metered<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1.read_bytes.send_modify(|bytes| *bytes += count as u64);
        Ok(count)
    }
}

impl Persistence {
    /// Loads the node's files at start, and opens the append-only file. It blocks. The caller then lifts
    /// [`NodeState::LOADING`].
    pub fn load(&self, executor: Box<dyn Executor>) -> Result<Found, Error> {
        self.has_started.store(true, Relaxed);
        let (data, settings, started) = (&self.data, self.settings(), Instant::now());
        let turn = self.turns.seize(Task::Rewrite);
        let snapshot = &settings.data_path(&settings.dbfilename);
        if settings.appendonly {
            self.appender.lock_files()?;
        }
        let newest = newest::choose(&settings)?;
        let found = if newest == Newest::AppendOnlyFile {
            self.appender.lock_files()?;
            Found::AppendOnlyFile(aof::load(&self.appender, &self.loading, executor)?)
        } else if files::exists(snapshot)? {
            let image = self.read_image(snapshot)?;
            let bookmark = image.offset.position();
            self.install(image, bookmark);
            Found::Snapshot
        } else {
            Found::Nothing
        };
        // No write is accepted before it can be kept.
        self.note_choice(newest)?;
        if newest == Newest::AppendOnlyFile {
            aof::resume(&self.appender)?;
        } else if settings.appendonly {
            self.rewrite(&turn, ())?;
        }
        self.note_loaded();
        if found != Found::Nothing {
            let from = if found == Found::Snapshot { "snapshot" } else { "append-only file" };
            let (keys, took) = (self.loading.keys.load(Relaxed), started.elapsed());
            info!("Loaded {keys} keys from the {from} in {took:.1?}");
            self.match_keys_with_slots();
            data.stats.reset();
        }
        Ok(found)
    }

    /// The files may be older or newer than `nodes.conf`, or come from another node. A replica's
    /// keys are its primary's affair.
    fn match_keys_with_slots(&self) {
        let store = &self.data.store;
        let (mut unowned, mut foreign) = (SlotSet::default(), SlotSet::default());
        self.cluster.change(|machine| {
            let has_keys = |slot: &Slot| store.slot_totals(*slot).keys > 0;
            for slot in Slot::all().filter(|_| !machine.me().is_replica()).filter(has_keys) {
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
                // Replicas may know more of the loaded history, so the deletions are no part of it.
                store.feed.branch(ReplId::random());
            }
            foreign.iter().for_each(|slot| store.discard_keys(slot));
        });
        if !unowned.is_empty() {
            warn!("Claimed {} slots that have keys here and had no owner", unowned.len());
        }
        if !foreign.is_empty() {
            warn!("Dropped the keys of slots that other nodes own: {foreign:?}");
        }
    }

    /// Replaces all data by a primary's snapshot, the state at `bookmark`, which `file` is at the start of.
    /// If that has a `path` it becomes the node's snapshot, and otherwise the node is left with none. After
    /// a failure the node is empty. It blocks, and the caller holds nothing, not even the relay turn.
    pub fn adopt(
        &self,
        file: File,
        path: Option<&Path>,
        bookmark: ReplPosition,
    ) -> Result<(), Error> {
        let store = &self.data.store;
        self.loading.begin(file.metadata().map_or(0, |it| it.len()));
        store.set_state(NodeState::LOADING, true);
        let turns = [Task::Save, Task::Rewrite].map(|task| self.turns.seize(task));
        // Its files stay as they are until a new base replaces them all at once.
        self.appender.close();
        self.is_hollow.store(true, Relaxed);
        image::clear(&self.data);
        let name = path.unwrap_or(Path::new("the primary's snapshot"));
        let mut source = Source::new(Metered(file, &self.loading));
        let outcome = Image::read(&mut source, name, &self.settings()).map(|image| {
            self.install(image, Some(bookmark));
            self.is_hollow.store(false, Relaxed);
            let Some(file) = path else {
                // An older snapshot would be data on disk too.
                files::remove(&self.snapshot_path());
                return self.note_loaded();
            };
            // Or a crash soon after a promotion would bring back the data from before the sync.
            let begin =
                || self.prepare_rewrite().and_then(|()| aof::begin_with(&self.appender, file));
            if self.settings().appendonly
                && let Err(error) = begin()
            {
                warn!("The append-only file lacks the primary's snapshot until a rewrite: {error}");
            }
            match self.keep_snapshot(file) {
                Ok(()) => self.note_loaded(),
                Err(error) => warn!("The primary's snapshot is loaded, but not kept: {error}"),
            }
        });
        drop(turns);
        store.set_state(NodeState::LOADING, false);
        outcome
    }

    /// Makes `file`, which a full sync has just loaded, the node's own snapshot.
    pub fn keep_snapshot(&self, file: &Path) -> Result<(), Error> {
        let settings = self.settings();
        File::open(file).and_then(|it| it.sync_all()).map_err(failed("sync", file))?;
        self.replace_snapshot(file, &settings, self.appender.stopped_base())
    }

    /// Replaces the data by the snapshot file's, in one atomic step that changes nothing if it fails.
    pub fn reload_snapshot(&self, saves_first: bool) -> Result<(), Error> {
        self.check_has_started()?;
        let (data, turn) = (&self.data, self.turns.seize(Task::Save));
        let _rewrite_turn = (!saves_first).then(|| self.turns.seize(Task::Rewrite));
        data.store.stop_all(|locks| {
            if saves_first {
                self.write_snapshot(Snapshot::of(data, locks), &turn)?;
            }
            self.read_image(&self.snapshot_path())?.install(data, locks);
            if !saves_first {
                // Neither replicas nor the append-only file can follow a step back in time.
                data.store.feed.restart_at(None);
                self.appender.close();
            }
            self.note_loaded();
            Ok(())
        })
    }

    /// Replaces the data by the append-only file's. After a failure the data is as it was.
    pub fn reload_aof(&self, executor: Box<dyn Executor>) -> Result<(), Error> {
        self.check_has_started()?;
        let (data, _turns) =
            (&self.data, [Task::Save, Task::Rewrite].map(|it| self.turns.seize(it)));
        let settings = self.settings();
        if !aof::exists(&settings) || (settings.appendonly && !self.appender.is_whole()) {
            return Err(Error::Other("there is no whole append-only file"));
        }
        data.store.set_state(NodeState::LOADING, true);
        let before = data.store.stop_all(|locks| Image::of(data, locks));
        let outcome = self.appender.flush().and_then(|()| {
            self.appender.close();
            image::clear(data);
            aof::load(&self.appender, &self.loading, executor)?;
            aof::resume(&self.appender)
        });
        match outcome {
            Ok(()) => {
                // The files may lack what replicas have been sent.
                data.store.feed.restart_at(None);
                self.note_loaded();
            }
            Err(_) => self.install(before, None),
        }
        data.store.set_state(NodeState::LOADING, false);
        outcome
    }

    fn check_has_started(&self) -> Result<(), Error> {
        if !self.has_started.load(Relaxed) {
            return Err(Error::Other("this node has not loaded its files"));
        }
        Ok(())
    }

    /// Returns the path of the snapshot that a start loads.
    fn snapshot_path(&self) -> std::path::PathBuf {
        let settings = self.settings();
        settings.data_path(&settings.dbfilename)
    }

    fn read_image(&self, path: &Path) -> Result<Image, Error> {
        self.loading.begin(files::size(path)?);
        Image::read(&mut self.loading.open(path)?, path, &self.settings())
    }

    fn install(&self, image: Image, bookmark: Option<ReplPosition>) {
        self.data.store.stop_all(|locks| {
            image.install(&self.data, locks);
            self.data.store.feed.restart_at(bookmark);
        });
    }

    fn note_loaded(&self) {
        let store = &self.data.store;
        self.loading.keys.store(store.totals().keys, Relaxed);
        *self.saved.lock() = Saved::now(store.changes());
    }
}
