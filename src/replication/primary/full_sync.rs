//! A primary's side of a full sync. Each replica gets its own snapshot, encoded on its own thread.
//!
//! ```text
//! +FULLRESYNC replid offset    $length snapshot    or    $EOF:mark snapshot mark
//! ```

use std::io::{self, BufWriter, Seek, Write};
use std::pin::pin;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tracing::info;

use super::{Output, ReplicaConnection};
use crate::clients::SyncCommand;
use crate::observe::Counter;
use crate::persistence::Snapshot;
use crate::rdb::Format;
use crate::replication::state::SyncStage;
use crate::store::{FormatCounts, NodeState, ReplId, Store};

const CHUNK_BYTES: usize = 128 * 1024;
/// How many chunks the encoder may get ahead of the socket.
const CHUNKS_AHEAD: usize = 4;
const KEEPALIVE: Duration = Duration::from_secs(1);

/// Takes a snapshot and sends it, and sets the connection's cursor to the snapshot's offset. Returns
/// the store's counts at that instant.
pub async fn send(
    connection: &ReplicaConnection<'_>,
    output: &mut Output<'_>,
) -> io::Result<FormatCounts> {
    let replication = connection.replication;
    let request = &connection.request;
    let settings = replication.settings.get();
    let is_diskless = settings.repl_diskless_sync && request.capa_eof;
    if is_diskless && !settings.repl_diskless_sync_delay.is_zero() {
        keep_alive(connection, output, tokio::time::sleep(settings.repl_diskless_sync_delay))
            .await?;
    }
    let data = replication.persistence.data.clone();
    let taken = spawn_blocking(move || {
        let (snapshot, start) = Snapshot::take(&data, || {
            if has_data(&data.store) { Some(data.store.feed.open_cursor_at_end()) } else { None }
        });
        let needs = snapshot.needs();
        (snapshot, start, needs)
    });
    let (snapshot, start, needs) = keep_alive(connection, output, taken).await??;
    let (cursor, from) = start.ok_or_else(|| io::Error::other("this node awaits its own data"))?;
    let counts = snapshot.format_counts;
    let format = connection.snapshot_format(needs.format, counts);
    let Some(format) = keep_alive(connection, output, format).await? else {
        return refuse(output, format!("{needs}. Upgrade the replica, or delete such keys")).await;
    };
    let database = snapshot.highest_database();
    if !keep_alive(connection, output, connection.has_databases_up_to(database)).await? {
        let remedy = "Raise the replica's cluster-databases, or keep all keys in database 0";
        return refuse(output, format!("database {database} has keys. {remedy}")).await;
    }
    if !request.rdb_only {
        connection.cursor.get_or_init(|| cursor);
    }
    connection.update(|replica| replica.joined_at = from.offset);
    info!("Sending replica {} a snapshot at offset {}", connection.name(), from.offset);
    if request.command != Some(SyncCommand::Sync) {
        let line = format!("+FULLRESYNC {} {}\r\n", from.replid, from.offset);
        output.write_all(line.as_bytes()).await?;
    }

    let (sender, mut chunks) = mpsc::channel(CHUNKS_AHEAD);
    let encoder = spawn_blocking(move || {
        let mut pipe = BufWriter::with_capacity(CHUNK_BYTES, ChunkSender(sender));
        if is_diskless {
            write_with_eof_mark(snapshot, format, &mut pipe)?;
        } else {
            write_with_length(snapshot, format, &settings.data_path("."), &mut pipe)?;
        }
        pipe.flush()
    });
    let mut next = keep_alive(connection, output, chunks.recv()).await?;
    while let Some(chunk) = next {
        connection.update(|replica| replica.stage = SyncStage::Receiving);
        output.write_all(&chunk).await?;
        output.flush().await?;
        connection.count(Counter::ReplicationOutputBytes, chunk.len());
        next = chunks.recv().await;
    }
    encoder.await??;
    if !is_diskless {
        connection.update(|replica| replica.stage = SyncStage::Online);
    } else if !request.rdb_only {
        // The replica looks for the mark only in the last bytes to arrive, so nothing may follow it
        // until the replica has sent an ACK.
        connection.wait_until_online().await;
    }
    Ok(counts)
}

/// Tells the replica why it cannot hold the data, and fails.
async fn refuse<T>(output: &mut Output<'_>, reason: String) -> io::Result<T> {
    let reply = format!("-ERR This replica cannot hold the data: {reason}\r\n");
    output.write_all(reply.as_bytes()).await?;
    output.flush().await?;
    Err(io::Error::new(io::ErrorKind::Unsupported, reason))
}

/// Returns whether the node still has data to send. Since the request, it may have become a
/// replica, or dropped its keys for a full sync of its own.
fn has_data(store: &Store) -> bool {
    let state = store.state();
    !state.contains(NodeState::LOADING)
        && (!state.contains(NodeState::FOLLOWING) || store.feed.position().is_some())
}

/// Sends empty lines until `work` is done, so that the replica does not give up.
async fn keep_alive<T>(
    connection: &ReplicaConnection<'_>,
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
        // The replica is not to be timed out either, while it waits for us.
        connection.update(|_| {});
    }
}

/// Writes a snapshot for a diskless sync, between two copies of a random mark.
fn write_with_eof_mark(
    snapshot: Snapshot,
    format: Format,
    pipe: &mut impl Write,
) -> io::Result<()> {
    let mark = ReplId::random();
    write!(pipe, "$EOF:{mark}\r\n")?;
    snapshot.write_as(&mut *pipe, format, false)?;
    write!(pipe, "{mark}")
}

/// Writes a snapshot after its length. To learn that, it goes through an unnamed file in `folder`.
fn write_with_length(
    snapshot: Snapshot,
    format: Format,
    folder: &std::path::Path,
    pipe: &mut impl Write,
) -> io::Result<()> {
    let mut spool = BufWriter::with_capacity(CHUNK_BYTES, tempfile::tempfile_in(folder)?);
    snapshot.write_as(&mut spool, format, false)?;
    let mut file = spool.into_inner()?;
    write!(pipe, "${}\r\n", file.stream_position()?)?;
    file.rewind()?;
    io::copy(&mut file, pipe).map(drop)
}

/// A writer that passes chunks from the encoder's thread to the connection's task.
struct ChunkSender(mpsc::Sender<Vec<u8>>);

impl Write for ChunkSender {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk = &bytes[..bytes.len().min(CHUNK_BYTES)];
        self.0.blocking_send(chunk.to_vec()).map_err(|_| io::ErrorKind::BrokenPipe)?;
        Ok(chunk.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
