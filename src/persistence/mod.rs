//! The node's data on disk: snapshots and the append-only file, in Redis's formats.
//!
//! At any moment the files hold a state that the data once had: a new file gets its name only when
//! it is whole and on disk. Whoever replaces the snapshot file, or changes the append-only file's
//! set of files, has that task's [`turns::Turn`], so older data never overwrites newer.

mod aof;
mod dataset;
mod error;
mod files;
mod image;
mod info;
mod load;
mod newest;
mod pacing;
mod save;
mod schedule;
mod snapshot;
mod tables;
mod turns;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use tempfile::NamedTempFile;

use self::aof::Appender;
#[cfg(any(test, feature = "workbench"))]
pub use self::aof::{Manifest, replay};
pub use self::dataset::Dataset;
pub use self::files::FILE_MODE;
pub use self::load::Found;
pub use self::load::Loading;
use self::save::Saved;
pub use self::snapshot::Snapshot;
pub use self::turns::Task;
use self::turns::Turns;
use crate::cluster::SharedCluster;
use crate::config::Settings;
use crate::store::NodeState;

/// The state of a node's snapshots and of its append-only file.
pub struct Persistence {
    pub data: Dataset,
    cluster: Arc<SharedCluster>,
    turns: Arc<Turns>,
    pub appender: Appender,
    pub loading: Loading,
    saved: Mutex<Saved>,
    /// The files have been looked at. Until then nothing may replace them.
    has_started: AtomicBool,
    /// The data was dropped for a primary's snapshot, which has not been loaded.
    is_hollow: AtomicBool,
    /// Held while the snapshot file or the note about it is replaced.
    last_save_turn: Mutex<()>,
}

impl Persistence {
    /// Touches no file. A node whose files are never loaded has no disk.
    pub fn new(data: Dataset, cluster: Arc<SharedCluster>) -> Persistence {
        Persistence {
            appender: Appender::new(data.clone()),
            data,
            cluster,
            turns: Arc::default(),
            loading: Loading::default(),
            saved: Mutex::new(Saved::now(0)),
            has_started: AtomicBool::new(false),
            is_hollow: AtomicBool::new(false),
            last_save_turn: Mutex::default(),
        }
    }

    /// Comes before any command runs. The node is [`NodeState::LOADING`] from now on.
    pub fn prepare_to_load(&self) {
        self.data.store.set_state(NodeState::LOADING, true);
        // A crash in a full sync leaves this behind.
        files::remove(&self.sync_file_path());
    }

    /// Creates the file in which a replica receives a snapshot that it will keep. Only its user can read it.
    pub fn create_sync_file(&self) -> io::Result<NamedTempFile> {
        let path = self.sync_file_path();
        files::remove(&path);
        let name = path.file_name().unwrap_or_default();
        tempfile::Builder::new()
            .prefix(name)
            .rand_bytes(0)
            .tempfile_in(self.settings().data_path("."))
    }

    fn sync_file_path(&self) -> PathBuf {
        let settings = self.settings();
        settings.data_path(format!("temp-sync-{}", settings.dbfilename))
    }

    fn settings(&self) -> Arc<Settings> {
        self.data.settings.get()
    }
}
