//! The node's data on disk: RDB snapshots and the append-only file (AOF), in Redis's formats.
//!
//! At any moment the files hold a state that the data once had, because a new file gets its name
//! only when it is complete and on disk. Whoever replaces the snapshot file, or changes the AOF's
//! set of files, holds that task's [`tasks::TaskGuard`], so older data never overwrites newer.
//!
//! - Saving: `schedule` decides when, `save` runs the task, and `snapshot` encodes frozen views,
//!   whose memory `cow_limit` bounds.
//! - Loading: `load_choice` picks the file, and `load` reads it through `staged_data`.
//! - `aof` appends, rewrites and replays the AOF.

mod aof;
mod cow_limit;
mod dataset;
mod error;
mod files;
mod info;
mod load;
mod load_choice;
mod progress;
mod save;
mod schedule;
mod snapshot;
mod staged_data;
mod table_builder;
mod tasks;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use tempfile::NamedTempFile;

use self::aof::AofWriter;
#[cfg(any(test, feature = "workbench"))]
pub use self::aof::{Manifest, replay};
pub use self::dataset::Dataset;
pub use self::files::FILE_MODE;
pub use self::load::Loaded;
pub use self::progress::LoadProgress;
use self::save::SavePoint;
pub use self::snapshot::Snapshot;
pub use self::tasks::Task;
use self::tasks::TaskLocks;
use crate::cluster::SharedCluster;
use crate::config::Settings;
use crate::store::NodeState;

/// The state of a node's snapshots and of its append-only file.
pub struct Persistence {
    pub data: Dataset,
    cluster: Arc<SharedCluster>,
    tasks: Arc<TaskLocks>,
    pub aof: AofWriter,
    pub loading: LoadProgress,
    saved: Mutex<SavePoint>,
    /// Whether the load at start has begun. Until then nothing may replace the files.
    has_begun_loading: AtomicBool,
    /// Whether the data was dropped for a primary's snapshot that has not been loaded.
    is_emptied_for_sync: AtomicBool,
    /// The lock that is held while the snapshot file or the `last-save` file is replaced.
    last_save_lock: Mutex<()>,
}

impl Persistence {
    /// Creates the state without touching any file. Until [`Persistence::load`] is called, the node
    /// writes neither a snapshot nor an AOF.
    pub fn new(data: Dataset, cluster: Arc<SharedCluster>) -> Persistence {
        Persistence {
            aof: AofWriter::new(data.clone()),
            data,
            cluster,
            tasks: Arc::default(),
            loading: LoadProgress::default(),
            saved: Mutex::new(SavePoint::now(0)),
            has_begun_loading: AtomicBool::new(false),
            is_emptied_for_sync: AtomicBool::new(false),
            last_save_lock: Mutex::default(),
        }
    }

    /// Sets [`NodeState::LOADING`]. It must be called before any command runs.
    pub fn prepare_to_load(&self) {
        self.data.store.set_state(NodeState::LOADING, true);
        // A crash during a full sync leaves this file behind.
        files::remove(&self.sync_file_path());
    }

    /// Creates the file in which a replica receives a snapshot that it will keep. Only the node's
    /// user can read it.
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
