//! The node's data on disk: snapshots and the append-only file, in Redis's formats.
//!
//! At any moment the files hold a state that the data once had: a new file gets its name only when
//! it is whole and on disk. Whoever replaces the snapshot file, or changes the append-only file's
//! set of files, has that task's [`turns::Turn`], so older data never overwrites newer.

mod aof;
mod error;
mod files;
mod image;
mod keeper;
mod load;
mod newest;
mod pacing;
mod report;
mod schedule;
mod snapshot;
mod tables;
mod turns;

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use tempfile::NamedTempFile;

#[cfg(any(test, feature = "workbench"))]
pub use self::aof::{Manifest, replay};
pub use self::error::Error;
pub use self::files::FILE_MODE;
use self::keeper::Keeper;
pub use self::load::Found;
#[cfg(any(test, feature = "workbench"))]
pub use self::load::Loading;
pub use self::snapshot::Snapshot;
use crate::command::Server;
use crate::store::{NodeState, ReplPosition};
use crate::util::runtime;

/// A process has one folder, and so one node.
static KEEPER: OnceLock<Keeper> = OnceLock::new();

fn keeper(server: &'static Server) -> &'static Keeper {
    KEEPER.get_or_init(|| Keeper::new(server))
}

/// Comes before any command runs. The node is [`NodeState::LOADING`] from now on.
pub fn start(server: &'static Server) -> io::Result<()> {
    let keeper = keeper(server);
    server.store.set_state(NodeState::LOADING, true);
    server.persistence.keeper.get_or_init(|| keeper);
    // A crash in a full sync leaves this behind.
    files::remove(&temporary_path(server));
    spawn("saver", || keeper.run_schedule())?;
    let runtime = runtime::builder().enable_time().build()?;
    spawn("aof", move || runtime.block_on(keeper.appender.run()))?;
    spawn("fsync", || keeper.appender.sync_every_second())
}

/// Loads the node's files at start, and opens the append-only file. Blocks. The caller then lifts
/// [`NodeState::LOADING`].
pub fn load(server: &'static Server) -> Result<Found, Error> {
    keeper(server).load()
}

/// Ends once loading has gone on for long enough that clients had better be told of it.
pub async fn loading_is_long(server: &'static Server) {
    keeper(server).loading.is_long().await;
}

/// Creates the file in which a replica receives a snapshot that it will keep. Only its user can read it.
pub fn temporary_file(server: &Server) -> io::Result<NamedTempFile> {
    let path = temporary_path(server);
    files::remove(&path);
    tempfile::Builder::new().prefix(&path).rand_bytes(0).tempfile_in(".")
}

fn temporary_path(server: &Server) -> PathBuf {
    PathBuf::from(format!("temp-sync-{}", server.settings.borrow().dbfilename))
}

/// Replaces all data by a primary's snapshot, the state at `bookmark`, which `file` is at the start
/// of. If that has a `path` it becomes the node's snapshot, and otherwise the node is left with none.
/// After a failure the node is empty. Blocks, and the caller holds nothing, not even the relay turn.
pub fn adopt(
    server: &'static Server,
    file: File,
    path: Option<&Path>,
    bookmark: ReplPosition,
) -> Result<(), Error> {
    keeper(server).adopt(file, path, bookmark)
}

/// Makes the files ready for the process to exit, with a snapshot if `save` or else the rules ask
/// for one. Blocks. After a failure the node can go on.
pub fn finish(server: &'static Server, save: Option<bool>) -> Result<(), Error> {
    keeper(server).finish(save)
}

fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(work).map(drop)
}
