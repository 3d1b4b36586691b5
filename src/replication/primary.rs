//! A primary's side of one replica's connection.

use std::io;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use tokio::io::{AsyncWriteExt, BufWriter, ReadHalf, WriteHalf};
use tracing::info;

use super::notes::Notes;
use super::state::{Replica, Stage};
use super::{Replication, full_sync};
use crate::clients::{ClientId, Session, SyncCommand, SyncRequest};
use crate::net::client::{closed, read_into};
use crate::net::tls::Stream;
use crate::observe::Counter;
use crate::resp::{Args, Limits, QueryBuffer};
use crate::store::{Cursor, ReplOffset};
use crate::util::number::parse_integer;

const CHECK_INTERVAL: Duration = Duration::from_millis(100);
const ACK_LIMITS: Limits = Limits { argument_bytes: 1 << 10, buffered_bytes: 1 << 20 };

/// The replica's place in the node's list, for as long as it is connected.
pub(super) struct Follower<'a> {
    pub replication: &'a Replication,
    pub request: SyncRequest,
    id: ClientId,
    pub cursor: OnceLock<Cursor>,
}

pub(super) type Output<'a> = BufWriter<WriteHalf<&'a mut Stream>>;

/// Takes over a connection that sent PSYNC or SYNC, until it ends.
pub async fn serve_replica(
    replication: &Replication,
    session: &mut Session,
    stream: &mut Stream,
    request: SyncRequest,
) {
    let follower = Follower::enrol(replication, session, request);
    let (input, output) = tokio::io::split(stream);
    let outcome = tokio::select! {
        outcome = follower.send(BufWriter::new(output)) => outcome,
        outcome = follower.listen(input) => outcome,
        outcome = follower.watch_over(session) => outcome,
    };
    if let Err(cause) = outcome {
        info!("The link with replica {} ended: {cause}", follower.name());
    }
}

impl<'a> Follower<'a> {
    fn enrol(
        replication: &'a Replication,
        session: &Session,
        request: SyncRequest,
    ) -> Follower<'a> {
        let client = &session.client;
        let seen_at = || client.address.ip().to_canonical().to_string();
        let replica = Replica {
            host: request.host.as_ref().map_or_else(seen_at, |host| host.as_str().into()),
            port: request.port,
            node: request.node,
            stage: Stage::AwaitingSnapshot,
            joined_at: ReplOffset(u64::MAX),
            applied: ReplOffset(0),
            fsynced: None,
            last_heard: Instant::now(),
        };
        replication.replicas.send_modify(|all| _ = all.insert(client.id, replica));
        Follower { replication, request, id: client.id, cursor: OnceLock::new() }
    }

    pub fn name(&self) -> String {
        self.read(|replica| format!("{}:{}", replica.host, replica.port))
    }

    /// Also counts as a sign of life.
    pub fn update(&self, change: impl FnOnce(&mut Replica)) {
        self.replication.replicas.send_modify(|all| {
            let replica = all.get_mut(&self.id).expect("listed until it is dropped");
            replica.last_heard = Instant::now();
            change(replica);
        });
        self.replication.review_state();
    }

    pub async fn wait_until_online(&self) {
        let mut replicas = self.replication.replicas.subscribe();
        _ = replicas.wait_for(|all| all[&self.id].is_online()).await;
    }

    pub fn count(&self, counter: Counter, amount: usize) {
        self.replication.stats.counters.add(counter, amount as u64);
    }

    fn read<R>(&self, read: impl FnOnce(&Replica) -> R) -> R {
        read(&self.replication.replicas.borrow()[&self.id])
    }

    async fn send(&self, mut output: Output<'_>) -> io::Result<()> {
        if !self.resume(&mut output).await? {
            self.count(Counter::FullSyncs, 1);
            full_sync::send(self, &mut output).await?;
        }
        if self.request.wants_only_snapshot {
            return output.shutdown().await;
        }
        self.send_feed(&mut output).await
    }

    /// Returns whether the replica can go on from where it is.
    async fn resume(&self, output: &mut Output<'_>) -> io::Result<bool> {
        let Some(SyncCommand::Psync(Some(from))) = self.request.ask else { return Ok(false) };
        let Some((cursor, history)) = self.replication.store.feed.follow_from(from) else {
            self.count(Counter::RefusedPartialSyncs, 1);
            return Ok(false);
        };
        info!("Replica {} goes on from offset {}", self.name(), from.position);
        self.cursor.get_or_init(|| cursor);
        self.count(Counter::PartialSyncs, 1);
        self.update(|replica| {
            (replica.stage, replica.applied, replica.joined_at) =
                (Stage::Online, from.position, from.position)
        });
        let history =
            if self.request.takes_new_history { format!(" {history}") } else { String::new() };
        output.write_all(format!("+CONTINUE{history}\r\n").as_bytes()).await?;
        Ok(true)
    }

    async fn send_feed(&self, output: &mut Output<'_>) -> io::Result<()> {
        let (feed, cursor) =
            (&self.replication.store.feed, self.cursor.get().expect("it has synced"));
        let mut notes = self.request.takes_notes.then(|| Notes::new(self.replication));
        let mut news = feed.news();
        loop {
            // In this order, no record overtakes a note that was made before it.
            let end = feed.end();
            for bytes in notes.as_mut().map(Notes::news).iter().flat_map(|tape| tape.slices()) {
                output.write_all(bytes).await?;
            }
            let mut sent_bytes = 0;
            while let piece = cursor.read(end).ok_or_else(new_history)?
                && !piece.is_empty()
            {
                output.write_all(&piece).await?;
                sent_bytes += piece.len();
            }
            output.flush().await?;
            self.count(Counter::ReplicationOutputBytes, sent_bytes);
            _ = news.changed().await;
            // The worker's other connections add their writes first, and all share one syscall.
            tokio::task::yield_now().await;
        }
    }

    async fn listen(&self, mut input: ReadHalf<&mut Stream>) -> io::Result<()> {
        let mut query_buffer = QueryBuffer::default();
        loop {
            if read_into(&mut query_buffer, &mut input).await? == 0 {
                return Err(closed());
            }
            query_buffer.parse(ACK_LIMITS).map_err(io::Error::other)?;
            // While it loads a snapshot it sends empty lines.
            self.update(|replica| {
                (0..query_buffer.waiting()).for_each(|it| hear(replica, query_buffer.request(it)))
            });
            query_buffer.finish(query_buffer.waiting());
        }
    }

    /// Ends when the replica is killed, silent or too far behind.
    async fn watch_over(&self, session: &mut Session) -> io::Result<()> {
        while tokio::time::timeout(CHECK_INTERVAL, session.client.killed()).await.is_err() {
            session.refresh();
            let unread = self.cursor.get().map_or(Some(0), Cursor::unread_bytes);
            let unread = unread.ok_or_else(new_history)? as usize;
            // What the backlog would keep anyway costs nothing.
            let is_costly = unread > session.settings.repl_backlog_size;
            if session.exceeds_output_limit(if is_costly { unread } else { 0 }) {
                return Err(io::Error::other(
                    "it is too far behind for client-output-buffer-limit",
                ));
            }
            let (is_online, last_heard) = self.read(|it| (it.is_online(), it.last_heard));
            let is_mute = is_online && self.request.ask == Some(SyncCommand::Sync);
            if !is_mute && last_heard.elapsed() > session.settings.repl_timeout {
                return Err(io::Error::other("it was silent for repl-timeout"));
            }
        }
        Err(io::Error::other("it was killed"))
    }
}

impl<'a> Drop for Follower<'a> {
    fn drop(&mut self) {
        self.replication.replicas.send_modify(|all| _ = all.remove(&self.id));
        self.replication.review_state();
    }
}

/// `REPLCONF ACK offset [FACK offset]`. Nothing else that a replica sends means anything.
fn hear(replica: &mut Replica, args: Args<'_>) {
    let position =
        |at: usize| args.get(at).and_then(parse_integer)?.try_into().ok().map(ReplOffset);
    if args.is(0, "REPLCONF") && args.is(1, "ACK") && replica.stage != Stage::AwaitingSnapshot {
        replica.stage = Stage::Online;
        replica.applied = position(2).unwrap_or_default().max(replica.applied);
        replica.fsynced = position(4).filter(|_| args.is(3, "FACK"));
    }
}

fn new_history() -> io::Error {
    io::Error::other("this node's history has changed")
}
