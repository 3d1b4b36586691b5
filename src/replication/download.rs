//! A replica's side of a full sync: it receives the snapshot into a file, checks it, and loads it.
//!
//! The old data is served until the check has passed, and is dropped before the new is loaded.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::pin::pin;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use tempfile::TempPath;
use tokio::io::AsyncBufReadExt;

use super::Replication;
use super::check::check;
use super::link::Failure;
use super::role::RoleKeeper;
use super::state::LinkState;
use crate::cluster::DataState;
use crate::net::client::{PeerClient, unexpected};
use crate::observe::Counter;
use crate::store::ReplPosition;

const KEEPALIVE: Duration = Duration::from_secs(1);

/// The file that holds the snapshot.
struct Download {
    file: File,
    /// A file that will not be kept has no name, so that not even a crash leaves it behind.
    path: Option<TempPath>,
}

/// Replaces the data by the snapshot that comes next on `wire`, which is the state at `bookmark`.
pub async fn replace_data(
    keeper: &RoleKeeper<'_>,
    wire: &mut PeerClient,
    bookmark: ReplPosition,
) -> Result<(), Failure> {
    let download = receive(keeper, wire).await?;
    if has_data_to_lose(keeper) {
        let settings = keeper.replication.settings.get();
        let mut checking = pin!(check(download.reader()?, settings));
        let outcome = loop {
            match tokio::time::timeout(KEEPALIVE, &mut checking).await {
                Ok(outcome) => break outcome,
                Err(_) => wire.stream.get_mut().try_send_byte(b'\n'),
            }
        };
        outcome.map_err(|why| {
            Failure::Unusable(format!("cannot load the primary's snapshot: {why}"))
        })?;
    }
    load(keeper, wire, &download, bookmark)
}

impl Download {
    fn create(replication: &Replication) -> io::Result<Download> {
        let settings = replication.settings.get();
        if settings.rdb_del_sync_files && settings.save.is_empty() && !settings.appendonly {
            return Ok(Download {
                file: tempfile::tempfile_in(settings.data_path("."))?,
                path: None,
            });
        }
        let (file, path) = replication.persistence.create_sync_file()?.into_parts();
        Ok(Download { file, path: Some(path) })
    }

    /// Gives the file from its start. All readers share one position.
    fn reader(&self) -> io::Result<File> {
        let mut file = self.file.try_clone()?;
        file.rewind()?;
        Ok(file)
    }
}

async fn receive(keeper: &RoleKeeper<'_>, wire: &mut PeerClient) -> Result<Download, Failure> {
    let unwritable = |error| Failure::Unusable(format!("cannot store the snapshot: {error}"));
    keeper.set_link(LinkState::Syncing { read_bytes: 0, total_bytes: None });
    let header = wire.read_line().await?;
    let mark = header.strip_prefix("$EOF:").map(str::as_bytes).filter(|mark| mark.len() == 40);
    let total_bytes = header.strip_prefix('$').and_then(|len| len.parse::<u64>().ok());
    if mark.is_none() && total_bytes.is_none() {
        return Err(unexpected(&header).into());
    }
    let mut download = Download::create(keeper.replication).map_err(unwritable)?;
    let (mut read_bytes, mut last) = (0, Vec::new());
    while Some(read_bytes) != total_bytes && Some(&last[..]) != mark {
        let arrived = wire.fill_buf().await?;
        let missing = total_bytes.map_or(u64::MAX, |total| total - read_bytes);
        let count = missing.min(arrived.len() as u64) as usize;
        download.file.write_all(&arrived[..count]).map_err(unwritable)?;
        last.extend(&arrived[count.saturating_sub(40)..count]);
        last.drain(..last.len().saturating_sub(40));
        wire.stream.consume(count);
        read_bytes += count as u64;
        keeper.replication.stats.counters.add(Counter::ReplicationInputBytes, count as u64);
        keeper.replication.link.lock().last_heard = Some(Instant::now());
        keeper.set_link(LinkState::Syncing { read_bytes, total_bytes });
    }
    let len = read_bytes - mark.map_or(0, |mark| mark.len() as u64);
    download.file.set_len(len).map_err(unwritable)?;
    Ok(download)
}

/// A new replica has none, and is spared the time of the check.
fn has_data_to_lose(keeper: &RoleKeeper<'_>) -> bool {
    let replication = keeper.replication;
    let has_functions = replication.scripts.catalog.read().libraries().next().is_some();
    keeper.data() != DataState::Empty || replication.store.totals().keys > 0 || has_functions
}

/// Blocks the thread, so that no change of role can come in the middle.
fn load(
    keeper: &RoleKeeper<'_>,
    wire: &mut PeerClient,
    download: &Download,
    at: ReplPosition,
) -> Result<(), Failure> {
    let file = download.reader()?;
    let outcome = std::thread::scope(|scope| {
        let (_loading, ended) = mpsc::channel::<()>();
        std::thread::Builder::new().name("keepalive".into()).spawn_scoped(scope, move || {
            while ended.recv_timeout(KEEPALIVE) == Err(RecvTimeoutError::Timeout) {
                wire.stream.get_mut().try_send_byte(b'\n');
            }
        })?;
        let before = keeper.data();
        // No election is won from here on, but one may have been won a moment ago.
        keeper.set_data(DataState::Loading);
        if !keeper.replication.cluster.is_replica() {
            keeper.set_data(before);
            return Err(io::Error::other("this node has been promoted"));
        }
        Ok(keeper.replication.persistence.adopt(file, download.path.as_deref(), at))
    })?;
    // Either way the old data is gone.
    outcome.map_err(|error| {
        keeper.set_data(DataState::Empty);
        Failure::Unusable(error.to_string())
    })
}
