//! Replacing the data by a file's: at start, from a primary, and for DEBUG.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use tokio::sync::watch;
use tracing::{info, warn};

use super::error::{Error, failed};
use super::image::{self, Image};
use super::keeper::{Keeper, Saved};
use super::snapshot::Snapshot;
use super::{aof, files};
use crate::command::Task;
use crate::feed::Bookmark;
use crate::rdb::Source;
use crate::slot::{Slot, SlotSet};
use crate::store::Holds;
use crate::time::UnixMillis;

/// A load of less is over before a client could mind the wait.
const BRIEF_BYTES: u64 = 2 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    Nothing,
    /// The feed goes on from its bookmark, if it has one.
    Snapshot,
    AppendOnlyFile,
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

impl Keeper {
    pub fn load(&self) -> Result<Found, Error> {
        let (server, settings, started) = (self.server, self.settings(), Instant::now());
        let turn = self.turns.seize(Task::Rewrite);
        let snapshot = Path::new(&settings.dbfilename);
        let found = if settings.appendonly && aof::load(&self.appender, &self.loading)? {
            Found::AppendOnlyFile
        } else if files::exists(snapshot)? {
            let image = self.read_image(snapshot)?;
            let bookmark = image.bookmark;
            self.install(image, bookmark);
            Found::Snapshot
        } else {
            Found::Nothing
        };
        if !settings.appendonly && aof::exists(&settings) {
            warn!("There is an append-only file, which is not loaded because appendonly is no");
        }
        // No write is accepted before it can be kept.
        if settings.appendonly && found != Found::AppendOnlyFile {
            aof::rewrite(&self.appender, &turn.progress, || ())?;
        }
        self.note_loaded();
        if found != Found::Nothing {
            let from = if found == Found::Snapshot { "snapshot" } else { "append-only file" };
            let (keys, took) = (self.loading.keys.load(Relaxed), started.elapsed());
            info!("Loaded {keys} keys from the {from} in {took:.1?}");
            self.match_keys_with_slots();
            server.stats.reset();
            server.calls.reset();
        }
        Ok(found)
    }

    /// The files may be older or newer than `nodes.conf`, or come from another node. A replica's
    /// keys are its primary's affair.
    fn match_keys_with_slots(&self) {
        let store = &self.server.store;
        let (mut unowned, mut foreign) = (SlotSet::default(), SlotSet::default());
        self.server.cluster.change(|machine| {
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
            foreign.iter().for_each(|slot| store.discard_keys(slot));
        });
        if !unowned.is_empty() {
            warn!("Claimed {} slots that have keys here and had no owner", unowned.len());
        }
        if !foreign.is_empty() {
            warn!("Dropped the keys of slots that other nodes own: {foreign:?}");
        }
    }

    pub fn adopt(&self, file: &Path, bookmark: Bookmark) -> Result<(), Error> {
        let store = &self.server.store;
        self.loading.begin(0);
        store.set_holds(Holds::LOADING, true);
        let turns = [Task::Save, Task::Rewrite].map(|task| self.turns.seize(task));
        // Its files stay as they are until a new base replaces them all at once.
        self.appender.close();
        self.is_hollow.store(true, Relaxed);
        image::clear(self.server);
        let outcome = self.read_image(file).map(|image| {
            self.install(image, Some(bookmark));
            self.is_hollow.store(false, Relaxed);
            // Or a crash soon after a promotion would bring back the data from before the sync.
            if self.settings().appendonly
                && let Err(error) = aof::begin_with(&self.appender, file)
            {
                warn!("The append-only file lacks the primary's snapshot until a rewrite: {error}");
            }
            let synced =
                File::open(file).and_then(|it| it.sync_all()).map_err(failed("sync", file));
            match synced.and_then(|()| files::rename(file, self.settings().dbfilename.as_ref())) {
                Ok(()) => self.note_loaded(),
                Err(error) => warn!("The primary's snapshot is loaded, but not kept: {error}"),
            }
        });
        files::remove(file);
        drop(turns);
        store.set_holds(Holds::LOADING, false);
        outcome
    }

    /// One atomic step, which changes nothing if it fails.
    pub fn reload_snapshot(&self, saves_first: bool) -> Result<(), Error> {
        let (server, turn) = (self.server, self.turns.seize(Task::Save));
        let _rewrite_turn = (!saves_first).then(|| self.turns.seize(Task::Rewrite));
        server.store.stop_all(|locks| {
            if saves_first {
                self.write_snapshot(Snapshot::of(server, locks), &turn)?;
            }
            self.read_image(self.settings().dbfilename.as_ref())?.install(server, locks);
            if !saves_first {
                // Neither replicas nor the append-only file can follow a step back in time.
                server.store.feed.restart_at(None);
                self.appender.close();
            }
            self.note_loaded();
            Ok(())
        })
    }

    pub fn reload_aof(&self) -> Result<(), Error> {
        let (server, _turns) =
            (self.server, [Task::Save, Task::Rewrite].map(|it| self.turns.seize(it)));
        let settings = self.settings();
        if !aof::exists(&settings) || (settings.appendonly && !self.appender.is_whole()) {
            return Err(Error::Other("there is no whole append-only file"));
        }
        server.store.set_holds(Holds::LOADING, true);
        let before = server.store.stop_all(|locks| Image::of(server, locks));
        let outcome = self.appender.flush().and_then(|()| {
            self.appender.close();
            image::clear(server);
            aof::load(&self.appender, &self.loading)
        });
        match outcome {
            Ok(_) => self.note_loaded(),
            Err(_) => self.install(before, None),
        }
        server.store.set_holds(Holds::LOADING, false);
        outcome.map(drop)
    }

    fn read_image(&self, path: &Path) -> Result<Image, Error> {
        self.loading.begin(files::size(path)?);
        Image::read(&mut self.loading.open(path)?, path, &self.settings())
    }

    fn install(&self, image: Image, bookmark: Option<Bookmark>) {
        self.server.store.stop_all(|locks| {
            image.install(self.server, locks);
            self.server.store.feed.restart_at(bookmark);
        });
    }

    fn note_loaded(&self) {
        let store = &self.server.store;
        self.loading.keys.store(store.totals().keys, Relaxed);
        *self.saved.lock() = Saved::now(store.changes());
    }
}
