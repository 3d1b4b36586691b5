//! A primary's side of one replica's connection: answers PSYNC, sends the stream and reads ACKs.

mod databases;
mod formats;
mod full_sync;

use std::io;
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::time::{Duration, Instant};

use tokio::io::{AsyncWriteExt, BufWriter, ReadHalf, WriteHalf};
use tokio::sync::OnceCell;
use tracing::{info, warn};

use super::Replication;
use super::notes::NoteSender;
use super::state::{Replica, SyncStage};
use crate::clients::{ClientId, Session, SyncCommand, SyncRequest};
use crate::net::client::{closed, read_into};
use crate::net::tls::Stream;
use crate::observe::Counter;
use crate::rdb::Format;
use crate::resp::{Args, Limits, QueryBuffer};
use crate::store::{BacklogCursor, FormatCounts, ReplOffset};
use crate::util::number::parse_integer;

const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// The limits on what a replica sends, which is only ever `REPLCONF ACK`.
const ACK_LIMITS: Limits = Limits { argument_bytes: 1 << 10, buffered_bytes: 1 << 20 };

/// A connected replica. It is listed in [`Replication::replicas`] until this is dropped.
struct ReplicaConnection<'a> {
    replication: &'a Replication,
    request: SyncRequest,
    id: ClientId,
    /// The point in the backlog from which the replica is sent the stream, once that is known.
    cursor: OnceLock<BacklogCursor>,
    /// The newest format that the replica reads, once that has been needed.
    newest_format: OnceCell<Option<Format>>,
    /// The number of the highest database that the replica is known to have.
    highest_database: AtomicUsize,
}

type Output<'a> = BufWriter<WriteHalf<&'a mut Stream>>;

/// Takes over a connection that sent PSYNC or SYNC, until it ends.
pub async fn serve_replica(
    replication: &Replication,
    session: &mut Session,
    stream: &mut Stream,
    request: SyncRequest,
) {
    let connection = ReplicaConnection::register(replication, session, request);
    let (input, output) = tokio::io::split(stream);
    let outcome = tokio::select! {
        outcome = connection.send(BufWriter::new(output)) => outcome,
        outcome = connection.read_acks(input) => outcome,
        outcome = connection.enforce_limits(session) => outcome,
    };
    match outcome {
        Err(cause) if cause.kind() == io::ErrorKind::Unsupported => {
            warn!("Replica {} is not served: {cause}", connection.name());
        }
        Err(cause) => info!("The link with replica {} ended: {cause}", connection.name()),
        Ok(()) => {}
    }
}

impl<'a> ReplicaConnection<'a> {
    fn register(
        replication: &'a Replication,
        session: &Session,
        request: SyncRequest,
    ) -> ReplicaConnection<'a> {
        let client = &session.client;
        let host = match &request.host {
            Some(announced) => announced.as_str().into(),
            None => client.address.ip().to_canonical().to_string(),
        };
        let replica = Replica {
            host,
            port: request.port,
            node: request.node,
            stage: SyncStage::AwaitingSnapshot,
            joined_at: ReplOffset(u64::MAX),
            applied: ReplOffset(0),
            fsynced: None,
            last_heard: Instant::now(),
        };
        replication.replicas.send_modify(|replicas| {
            replicas.insert(client.id, replica);
        });
        ReplicaConnection {
            replication,
            request,
            id: client.id,
            cursor: OnceLock::new(),
            newest_format: OnceCell::new(),
            highest_database: AtomicUsize::new(0),
        }
    }

    /// Returns the replica's address, for the log.
    fn name(&self) -> String {
        self.read(|replica| format!("{}:{}", replica.host, replica.port))
    }

    /// Changes the replica's entry in the list, and restarts its `repl-timeout`.
    fn update(&self, change: impl FnOnce(&mut Replica)) {
        self.replication.replicas.send_modify(|replicas| {
            let replica = replicas.get_mut(&self.id).expect("listed until it is dropped");
            replica.last_heard = Instant::now();
            change(replica);
        });
        self.replication.update_node_state();
    }

    async fn wait_until_online(&self) {
        let mut replicas = self.replication.replicas.subscribe();
        _ = replicas.wait_for(|replicas| replicas[&self.id].is_online()).await;
    }

    fn count(&self, counter: Counter, amount: usize) {
        self.replication.stats.counters.add(counter, amount as u64);
    }

    fn read<R>(&self, read: impl FnOnce(&Replica) -> R) -> R {
        read(&self.replication.replicas.borrow()[&self.id])
    }

    /// Syncs the replica, partially or fully, and then sends it the stream.
    async fn send(&self, mut output: Output<'_>) -> io::Result<()> {
        // The backlog may have any write since the node started.
        let mut counts = FormatCounts::default();
        if !self.try_partial_sync(&mut output).await? {
            self.count(Counter::FullSyncs, 1);
            counts = full_sync::send(self, &mut output).await?;
        }
        if self.request.rdb_only {
            return output.shutdown().await;
        }
        self.send_feed(&mut output, counts).await
    }

    /// Replies CONTINUE and returns true, if the backlog still has the offset that PSYNC asked for.
    async fn try_partial_sync(&self, output: &mut Output<'_>) -> io::Result<bool> {
        let Some(SyncCommand::Psync(Some(from))) = self.request.command else { return Ok(false) };
        let can_apply = self.can_apply_writes_since(FormatCounts::default()).await;
        let opened =
            if can_apply { self.replication.store.feed.open_cursor_at(from) } else { None };
        let Some((cursor, replid)) = opened else {
            self.count(Counter::RefusedPartialSyncs, 1);
            return Ok(false);
        };
        info!("Replica {} goes on from offset {}", self.name(), from.offset);
        self.cursor.get_or_init(|| cursor);
        self.count(Counter::PartialSyncs, 1);
        self.update(|replica| {
            replica.stage = SyncStage::Online;
            replica.applied = from.offset;
            replica.joined_at = from.offset;
        });
        let reply = if self.request.capa_psync2 {
            format!("+CONTINUE {replid}\r\n")
        } else {
            "+CONTINUE\r\n".to_owned()
        };
        output.write_all(reply.as_bytes()).await?;
        Ok(true)
    }

    /// Sends the stream, and any notes, until the connection fails or the replid changes. `counts`
    /// are the store's from before the stream's first write.
    async fn send_feed(&self, output: &mut Output<'_>, counts: FormatCounts) -> io::Result<()> {
        let feed = &self.replication.store.feed;
        let cursor = self.cursor.get().expect("it has synced");
        let mut notes = self
            .request
            .capa_notes
            .then(|| NoteSender::new(self.replication, self.request.capa_eval_notes));
        let mut feed_changes = feed.subscribe();
        loop {
            // The end is read before the notes, so that no command overtakes an earlier note.
            let end = feed.repl_offset();
            if !self.can_apply_writes_since(counts).await {
                let text = "it is too old for a new value, or lacks that value's database";
                return Err(io::Error::new(io::ErrorKind::Unsupported, text));
            }
            if let Some(notes) = &mut notes {
                for bytes in notes.take_unsent().slices() {
                    output.write_all(bytes).await?;
                }
            }
            let mut sent_bytes = 0;
            loop {
                let chunk = cursor.read(end).ok_or_else(replid_changed)?;
                if chunk.is_empty() {
                    break;
                }
                output.write_all(&chunk).await?;
                sent_bytes += chunk.len();
            }
            output.flush().await?;
            self.count(Counter::ReplicationOutputBytes, sent_bytes);
            _ = feed_changes.changed().await;
            // The worker's other connections add their writes first, and all share one syscall.
            tokio::task::yield_now().await;
        }
    }

    /// Records the replica's acknowledgements until the connection fails.
    async fn read_acks(&self, mut input: ReadHalf<&mut Stream>) -> io::Result<()> {
        let mut query_buffer = QueryBuffer::default();
        loop {
            if read_into(&mut query_buffer, &mut input).await? == 0 {
                return Err(closed());
            }
            query_buffer.parse(ACK_LIMITS).map_err(io::Error::other)?;
            // Any input shows that it is alive. While it loads a snapshot it sends only empty
            // lines.
            self.update(|replica| {
                for index in 0..query_buffer.request_count() {
                    record_ack(replica, query_buffer.request(index));
                }
            });
            query_buffer.consume(query_buffer.request_count());
        }
    }

    /// Fails once the replica is killed, silent for `repl-timeout`, or over its output buffer
    /// limit.
    async fn enforce_limits(&self, session: &mut Session) -> io::Result<()> {
        while tokio::time::timeout(CHECK_INTERVAL, session.client.killed()).await.is_err() {
            session.refresh();
            let unread = self.cursor.get().map_or(Some(0), BacklogCursor::unread_bytes);
            let unread = unread.ok_or_else(replid_changed)? as usize;
            // What the backlog would keep anyway costs nothing.
            let is_costly = unread > session.settings.repl_backlog_size;
            if session.exceeds_output_limit(if is_costly { unread } else { 0 }) {
                return Err(io::Error::other(
                    "it is too far behind for client-output-buffer-limit",
                ));
            }
            let (is_online, last_heard) =
                self.read(|replica| (replica.is_online(), replica.last_heard));
            // A replica that used the old SYNC never sends an ACK.
            let may_be_silent = is_online && self.request.command == Some(SyncCommand::Sync);
            if !may_be_silent && last_heard.elapsed() > session.settings.repl_timeout {
                return Err(io::Error::other("it was silent for repl-timeout"));
            }
        }
        Err(io::Error::other("it was killed"))
    }
}

impl Drop for ReplicaConnection<'_> {
    fn drop(&mut self) {
        self.replication.replicas.send_modify(|replicas| {
            replicas.remove(&self.id);
        });
        self.replication.update_node_state();
    }
}

/// Records `REPLCONF ACK offset [FACK offset]`. Anything else that a replica sends is ignored.
fn record_ack(replica: &mut Replica, args: Args<'_>) {
    let offset_at =
        |index: usize| args.get(index).and_then(parse_integer)?.try_into().ok().map(ReplOffset);
    if args.is(0, "REPLCONF") && args.is(1, "ACK") && replica.stage != SyncStage::AwaitingSnapshot {
        replica.stage = SyncStage::Online;
        replica.applied = offset_at(2).unwrap_or_default().max(replica.applied);
        replica.fsynced = if args.is(3, "FACK") { offset_at(4) } else { None };
    }
}

fn replid_changed() -> io::Error {
    io::Error::other("this node's history has changed")
}
