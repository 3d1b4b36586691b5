//! Sends a replica a snapshot. Each gets frozen views of its own, encoded on a thread of its own.
//!
//! ```text
//! +FULLRESYNC history offset    $length snapshot    or    $EOF:mark snapshot mark
//! ```

use std::io::{self, BufWriter, Seek, Write};
use std::pin::pin;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tracing::info;

use super::primary::{Follower, Output};
use super::state::Stage;
use crate::clients::SyncCommand;
use crate::observe::Counter;
use crate::persistence::Snapshot;
use crate::store::{NodeState, ReplId, Store};

const CHUNK_BYTES: usize = 128 * 1024;
const CHUNKS_AHEAD: usize = 4;
const KEEPALIVE: Duration = Duration::from_secs(1);

pub async fn send(follower: &Follower<'_>, output: &mut Output<'_>) -> io::Result<()> {
    let (replication, request) = (follower.replication, &follower.request);
    let settings = replication.settings.get();
    let is_diskless = settings.repl_diskless_sync && request.takes_end_mark;
    if is_diskless && !settings.repl_diskless_sync_delay.is_zero() {
        keep_alive(follower, output, tokio::time::sleep(settings.repl_diskless_sync_delay)).await?;
    }
    let data = replication.persistence.data.clone();
    let taken = spawn_blocking(move || {
        Snapshot::take(&data, || has_data(&data.store).then(|| data.store.feed.follow()))
    });
    let (snapshot, place) = keep_alive(follower, output, taken).await??;
    let (cursor, from) = place.ok_or_else(|| io::Error::other("this node awaits its own data"))?;
    if !request.wants_only_snapshot {
        follower.cursor.get_or_init(|| cursor);
    }
    follower.update(|replica| replica.joined_at = from.position);
    info!("Sending replica {} a snapshot at offset {}", follower.name(), from.position);
    if request.ask != Some(SyncCommand::Sync) {
        let line = format!("+FULLRESYNC {} {}\r\n", from.history, from.position);
        output.write_all(line.as_bytes()).await?;
    }

    let (sender, mut chunks) = mpsc::channel(CHUNKS_AHEAD);
    let encoder = spawn_blocking(move || {
        let mut pipe = BufWriter::with_capacity(CHUNK_BYTES, Pipe(sender));
        if is_diskless {
            write_marked(snapshot, &mut pipe)
        } else {
            write_sized(snapshot, &settings.data_path("."), &mut pipe)
        }?;
        pipe.flush()
    });
    let mut next = keep_alive(follower, output, chunks.recv()).await?;
    while let Some(chunk) = next {
        follower.update(|replica| replica.stage = Stage::Receiving);
        output.write_all(&chunk).await?;
        output.flush().await?;
        follower.count(Counter::ReplicationOutputBytes, chunk.len());
        next = chunks.recv().await;
    }
    encoder.await??;
    if !is_diskless {
        follower.update(|replica| replica.stage = Stage::Online);
    } else if !request.wants_only_snapshot {
        // It knows the end only as the last bytes to arrive, so none may follow until it has answered.
        follower.wait_until_online().await;
    }
    Ok(())
}

/// Since the request, the node may have become a replica, or dropped its keys for a full sync.
fn has_data(store: &Store) -> bool {
    let holds = store.state();
    !holds.contains(NodeState::LOADING)
        && (!holds.contains(NodeState::FOLLOWING) || store.feed.position().is_some())
}

/// Sends empty lines until `work` is done, so that the replica does not give up.
async fn keep_alive<T>(
    follower: &Follower<'_>,
    output: &mut Output<'_>,
    work: impl Future<Output = T>,
) -> io::Result<T> {
    let mut work = pin!(work);
    loop {
        output.flush().await?;
        if let Ok(outcome) = tokio::time::timeout(KEEPALIVE, &mut work).await {
            return Ok(outcome);
        }
        output.write_all(b"\n").await?;
        follower.update(|_| {});
    }
}

fn write_marked(snapshot: Snapshot, pipe: &mut impl Write) -> io::Result<()> {
    let mark = ReplId::random();
    write!(pipe, "$EOF:{mark}\r\n")?;
    snapshot.write(&mut *pipe)?;
    write!(pipe, "{mark}")
}

/// The length comes first, so the snapshot goes through a file in `folder`, which has no name.
fn write_sized(
    snapshot: Snapshot,
    folder: &std::path::Path,
    pipe: &mut impl Write,
) -> io::Result<()> {
    let mut spool = BufWriter::with_capacity(CHUNK_BYTES, tempfile::tempfile_in(folder)?);
    snapshot.write(&mut spool)?;
    let mut file = spool.into_inner()?;
    write!(pipe, "${}\r\n", file.stream_position()?)?;
    file.rewind()?;
    io::copy(&mut file, pipe).map(drop)
}

struct Pipe(mpsc::Sender<Vec<u8>>);

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk = &bytes[..bytes.len().min(CHUNK_BYTES)];
        self.0.blocking_send(chunk.to_vec()).map_err(|_| io::ErrorKind::BrokenPipe)?;
        Ok(chunk.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
