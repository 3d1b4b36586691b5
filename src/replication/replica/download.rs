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

use super::attempt::Failure;
use super::snapshot_check::check_snapshot;
use crate::cluster::DataState;
use crate::net::client::{PeerClient, unexpected};
use crate::observe::Counter;
use crate::replication::Replication;
use crate::replication::role_state::RoleState;
use crate::replication::state::LinkState;
use crate::store::ReplPosition;

/// How often the primary is sent an empty line during the check and the load, so that it does not
/// time the replica out.
const KEEPALIVE: Duration = Duration::from_secs(1);
/// The length of the random mark that ends a diskless transfer.
const EOF_MARK_BYTES: usize = 40;

/// The file that holds the snapshot.
struct Download {
    file: File,
    /// A file that will not be kept has no name, so that not even a crash leaves it behind.
    path: Option<TempPath>,
}

/// Replaces the data by the snapshot that the primary sends next, which holds the data at
/// `position`.
pub async fn replace_data(
    role: &RoleState<'_>,
    peer: &mut PeerClient,
    position: ReplPosition,
) -> Result<(), Failure> {
    let download = receive(role, peer).await?;
    if has_data_to_lose(role) {
        let settings = role.replication.settings.get();
        let mut checking = pin!(check_snapshot(download.reader()?, settings));
        let outcome = loop {
            match tokio::time::timeout(KEEPALIVE, &mut checking).await {
                Ok(outcome) => break outcome,
                Err(_) => peer.stream.get_mut().try_send_byte(b'\n'),
            }
        };
        outcome.map_err(|why| {
            Failure::Unusable(format!("cannot load the primary's snapshot: {why}"))
        })?;
    }
    load(role, peer, &download, position)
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

    /// Returns a handle at the start of the file. All such handles share one file offset.
    fn reader(&self) -> io::Result<File> {
        let mut file = self.file.try_clone()?;
        file.rewind()?;
        Ok(file)
    }
}

/// Receives a snapshot into a file. Its header gives either its length, or the mark that ends it.
async fn receive(role: &RoleState<'_>, peer: &mut PeerClient) -> Result<Download, Failure> {
    let unwritable = |error| Failure::Unusable(format!("cannot store the snapshot: {error}"));
    role.set_link(LinkState::Syncing { read_bytes: 0, total_bytes: None });
    let header = peer.read_line().await?;
    let mark =
        header.strip_prefix("$EOF:").map(str::as_bytes).filter(|mark| mark.len() == EOF_MARK_BYTES);
    let total_bytes = header.strip_prefix('$').and_then(|len| len.parse::<u64>().ok());
    if mark.is_none() && total_bytes.is_none() {
        return Err(unexpected(&header).into());
    }
    let mut download = Download::create(role.replication).map_err(unwritable)?;
    let mut read_bytes = 0;
    // The last bytes that have arrived, to be compared with the mark.
    let mut tail = Vec::new();
    while Some(read_bytes) != total_bytes && Some(&tail[..]) != mark {
        let arrived = peer.fill_buf().await?;
        let missing = total_bytes.map_or(u64::MAX, |total| total - read_bytes);
        let count = missing.min(arrived.len() as u64) as usize;
        download.file.write_all(&arrived[..count]).map_err(unwritable)?;
        tail.extend(&arrived[count.saturating_sub(EOF_MARK_BYTES)..count]);
        tail.drain(..tail.len().saturating_sub(EOF_MARK_BYTES));
        peer.stream.consume(count);
        read_bytes += count as u64;
        role.replication.stats.counters.add(Counter::ReplicationInputBytes, count as u64);
        role.replication.link.lock().last_heard = Some(Instant::now());
        role.set_link(LinkState::Syncing { read_bytes, total_bytes });
    }
    let len = read_bytes - mark.map_or(0, |mark| mark.len() as u64);
    download.file.set_len(len).map_err(unwritable)?;
    Ok(download)
}

/// Returns whether a failed load would lose anything. A new replica has nothing to lose, and is
/// spared the time of the check.
fn has_data_to_lose(role: &RoleState<'_>) -> bool {
    let replication = role.replication;
    let has_functions = replication.scripts.catalog.read().libraries().next().is_some();
    role.data() != DataState::Empty || replication.store.totals().keys > 0 || has_functions
}

/// Loads the snapshot. It blocks the thread, so that no change of role can come in the middle.
fn load(
    role: &RoleState<'_>,
    peer: &mut PeerClient,
    download: &Download,
    position: ReplPosition,
) -> Result<(), Failure> {
    let file = download.reader()?;
    let outcome = std::thread::scope(|scope| {
        let (_loading, ended) = mpsc::channel::<()>();
        std::thread::Builder::new().name("keepalive".into()).spawn_scoped(scope, move || {
            while ended.recv_timeout(KEEPALIVE) == Err(RecvTimeoutError::Timeout) {
                peer.stream.get_mut().try_send_byte(b'\n');
            }
        })?;
        let before = role.data();
        // No election can be won once the data is loading, but one may have been won a moment ago.
        role.set_data(DataState::Loading);
        if !role.replication.cluster.is_replica() {
            role.set_data(before);
            return Err(io::Error::other("this node has been promoted"));
        }
        Ok(role.replication.persistence.load_primary_snapshot(
            file,
            download.path.as_deref(),
            position,
        ))
    })?;
    // The old data is gone even if the load has failed.
    outcome.map_err(|error| {
        role.set_data(DataState::Empty);
        Failure::Unusable(error.to_string())
    })
}
