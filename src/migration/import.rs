//! The target's side of a whole-slot move. The stream's writes go through the door like any others,
//! so replicas and the append-only file get them, but their slots stay concealed until they are taken.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use tokio::io::AsyncWriteExt;
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::{Migration, ORDER};
use crate::clients::{Client, Executor, ImportRequest, NewExecutor, REPLAY_LIMITS, ReplayError};
use crate::cluster::{Cluster, MoveOutcome, MoveStage, MoveStats};
use crate::config::Fsync;
use crate::memory::system;
use crate::net::client::read_into;
use crate::net::tls::Stream;
use crate::persistence::Task;
use crate::rdb;
use crate::resp::{Args, OwnedArgs, QueryBuffer, Reply};
use crate::scripting::Library;
use crate::slot::Slot;
use crate::store::{Event, Limit, Locks, NodeState, ReplOffset};
use crate::util::number::parse_integer;
use crate::util::paged_bytes::PagedBytes;
use crate::util::time::UnixMillis;
use crate::util::worker::RETRY_PAUSE;

/// The replicas must have reached one such mark before the stream passes the next.
const STRIDE_BYTES: u64 = 8 << 20;

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("the link with the source broke: {0}")]
    Link(#[from] io::Error),
    #[error(transparent)]
    Unapplied(#[from] ReplayError),
    #[error("{0}")]
    Refused(String),
}

/// An order that is answered, once the locks are released.
enum Question {
    Sync,
    Ready,
    Offer,
}

/// Takes over a connection that sent SLOTMOVE IMPORT, until it ends.
pub async fn serve_import(
    migration: Arc<Migration>,
    client: Arc<Client>,
    mut stream: Stream,
    request: ImportRequest,
    new_executor: impl Fn(Arc<Client>) -> Box<dyn Executor> + Send + Sync + 'static,
) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    // Applying keeps a thread busy, and may have to wait for locks.
    let thread = Handle::current().spawn_blocking(move || {
        runtime.block_on(async {
            // The worker must let go of it, or each packet would wake that on the busy core.
            stream.move_to_current_runtime()?;
            answer(&migration, client, stream, request, &new_executor).await
        })
    });
    thread.await?
}

async fn answer(
    migration: &Migration,
    client: Arc<Client>,
    mut stream: Stream,
    request: ImportRequest,
    new_executor: NewExecutor<'_>,
) -> io::Result<()> {
    let failure = match accept(migration, &request) {
        Err(why) => why,
        Ok(meter) => {
            let mut executor = new_executor(client.clone());
            let mut import = Import { migration, request: &request, meter, libraries: Vec::new() };
            let outcome = tokio::select! {
                outcome = import.receive(&mut stream, &mut *executor) => outcome,
                () = client.killed() => Err(Failure::Refused("its connection was killed".into())),
            };
            let Err(failure) = outcome else { return Ok(()) };
            migration
                .cluster
                .change(|machine| machine.abandon_slot_move(request.id, failure.to_string()));
            migration.cluster.discard_stray_keys();
            failure.to_string()
        }
    };
    let mut reply = Reply::default();
    reply.error(format!("ERR {failure}").as_bytes());
    stream.write_all(&reply.into_bytes()).await?;
    stream.close_gracefully().await;
    Ok(())
}

async fn say(stream: &mut Stream, status: &str) -> io::Result<()> {
    stream.write_all(format!("+{status}\r\n").as_bytes()).await?;
    stream.flush().await
}

fn accept(migration: &Migration, request: &ImportRequest) -> Result<Arc<MoveStats>, String> {
    let ImportRequest { id, source, slots, bytes, may_evict } = request;
    migration.replication.check_replicas_are_evenkeel()?;
    let meters = |machine: &Cluster| -> u64 {
        let imports =
            machine.active_slot_moves().iter().filter(|it| it.stage == MoveStage::Receiving);
        let left = |it: &MoveStats| {
            it.total_bytes.load(Relaxed).saturating_sub(it.moved_bytes.load(Relaxed))
        };
        imports.map(|it| left(&it.stats)).fold(0, u64::saturating_add)
    };
    let promised = meters(&migration.cluster.view());
    let room = system::available_bytes()
        .into_iter()
        .chain(migration.eviction.room_under_limit(*may_evict))
        .min();
    if let Some(free) = room.map(|it| it.saturating_sub(promised)).filter(|free| free < bytes) {
        return Err(format!("the slots take {bytes} bytes, and it has room for {free}"));
    }
    // What a classic move left behind may be the only copy of its keys.
    if let Some(slot) = slots.iter().find(|&slot| migration.store.slot_totals(slot).keys > 0) {
        return Err(format!("it has keys in slot {slot} already"));
    }
    let meter = migration.cluster.change(|machine| {
        machine.begin_import(*id, source.as_bytes(), slots.clone()).map_err(|it| it.to_string())?;
        Ok::<_, String>(machine.slot_move(*id).map(|it| it.stats.clone()).unwrap_or_default())
    })?;
    meter.total_bytes.store(*bytes, Relaxed);
    // An earlier import of these slots writes nothing after this turn.
    drop(migration.store.feed.lock_replay());
    slots.iter().for_each(|slot| migration.store.discard_keys(slot));
    Ok(meter)
}

struct Import<'r> {
    migration: &'r Migration,
    request: &'r ImportRequest,
    meter: Arc<MoveStats>,
    /// The names of those that this move brought.
    libraries: Vec<String>,
}

impl Import<'_> {
    async fn receive(
        &mut self,
        stream: &mut Stream,
        executor: &mut (dyn Executor + 'static),
    ) -> Result<(), Failure> {
        let (migration, patience) = (self.migration, self.migration.settings.borrow().repl_timeout);
        let (mut query_buffer, mut mark, mut received) = (QueryBuffer::default(), ReplOffset(0), 0);
        say(stream, "OK").await?;
        loop {
            let count = timeout(patience, read_into(&mut query_buffer, stream)).await;
            let count = count.map_err(io::Error::from)??;
            if count == 0 {
                return Err(Failure::Refused("the source has ended it".into()));
            }
            received += count as u64;
            self.check_room(count as u64)?;
            self.meter
                .moved_bytes
                .store(received.min(self.meter.total_bytes.load(Relaxed)), Relaxed);
            query_buffer.parse(REPLAY_LIMITS).map_err(io::Error::other)?;
            let question = loop {
                match self.apply(executor, &mut query_buffer)? {
                    Poll::Ready(question) => break question,
                    Poll::Pending => sleep(RETRY_PAUSE).await,
                }
            };
            // On a full machine, a worker may be waiting for this core.
            std::thread::yield_now();
            match question {
                None if migration.store.feed.end().0 > mark.0 + STRIDE_BYTES => {
                    let earlier = std::mem::replace(&mut mark, migration.store.feed.end());
                    migration.replication.wait_briefly_for_acks(earlier).await;
                    migration.replication.ask_for_acks(mark);
                    continue;
                }
                None => continue,
                Some(Question::Sync) => {}
                Some(Question::Ready) => {
                    let secured = timeout(patience / 2, self.wait_until_on_disk()).await;
                    secured
                        .map_err(|_| Failure::Refused(migration.replication.why_not_durable()))?;
                    migration
                        .replication
                        .check_replicas_are_evenkeel()
                        .map_err(Failure::Refused)?;
                }
                Some(Question::Offer) => {
                    let verdict = self.decide().await.ok_or_else(|| self.ending())?;
                    self.save_soon();
                    return Ok(say(stream, verdict.word()).await?);
                }
            }
            say(stream, "OK").await?;
        }
    }

    /// Fails rather than make the node evict, as when the slots or its own keys have grown meanwhile.
    fn check_room(&self, bytes: u64) -> Result<(), Failure> {
        let limit = Limit::of(&self.migration.settings.borrow());
        if self.request.may_evict || self.migration.store.has_room_for(bytes, &limit) {
            return Ok(());
        }
        Err(Failure::Refused("it has run out of room under maxmemory".into()))
    }

    /// Applies what has arrived and gives any question in it, unless writes are held.
    fn apply(
        &mut self,
        executor: &mut (dyn Executor + 'static),
        query_buffer: &mut QueryBuffer,
    ) -> Result<Poll<Option<Question>>, Failure> {
        let (migration, store) = (self.migration, &self.migration.store);
        let turn = store.feed.lock_replay();
        if migration
            .cluster
            .view()
            .slot_move(self.request.id)
            .is_none_or(|it| it.stage != MoveStage::Receiving)
        {
            return Err(self.ending());
        }
        if store.state().intersects(NodeState::AOF_FAILING | NodeState::SAVE_FAILING) {
            return Err(Failure::Refused("it cannot write to its disk".into()));
        }
        if store.state().intersects(NodeState::NO_OWN_WRITES)
            || migration.persistence.appender.progress.check_lag(store)
        {
            return Ok(Poll::Pending);
        }
        let mut question = None;
        let outcome = executor.drain(query_buffer, |executor, args| match args.is(0, ORDER) {
            _ if question.is_some() => {
                Err(Failure::Refused("the source did not wait for its answer".into()))
            }
            true => self.obey(executor, args).map(|asked| question = asked),
            false => Ok(executor.apply_within(args, &self.request.slots)?),
        });
        if matches!(question, Some(Question::Ready | Question::Offer)) {
            // The replicas must keep no key that these slots once had.
            let now = UnixMillis::now();
            self.request.slots.iter().for_each(|slot| store.lock(slot, now).finish_loss());
        }
        drop(turn);
        store.feed.announce_commits();
        outcome.map(|()| Poll::Ready(question))
    }

    fn obey(
        &mut self,
        executor: &mut dyn Executor,
        args: Args,
    ) -> Result<Option<Question>, Failure> {
        let (store, cache) = (&self.migration.store, &self.migration.scripts.cache);
        let own = |slot: Option<Slot>| {
            let slot = slot.filter(|&slot| self.request.slots.contains(slot));
            slot.ok_or_else(|| Failure::Refused("an order is for another slot".into()))
        };
        match (&args.get(1).unwrap_or_default().to_ascii_uppercase()[..], args.len()) {
            (b"SYNC", 2) => return Ok(Some(Question::Sync)),
            (b"READY", 2) => return Ok(Some(Question::Ready)),
            (b"OFFER", 2) => return Ok(Some(Question::Offer)),
            (b"CLEAR", 3) => store.discard_keys(own(parse_integer(&args[2]).and_then(Slot::new))?),
            (b"LIBRARY", 3) => self.add_library(executor, &args[2])?,
            (b"SCRIPT", 3) => {
                cache.load(&args[2]).map_err(Failure::Refused)?;
                store.mark_note();
            }
            (b"TIMES", 4) => {
                let slot = own(Some(Slot::of_key(&args[2])))?;
                Locks::replaying(store, UnixMillis::now())
                    .with(slot, |db| {
                        let Some(mut entry) = db.peek(&args[2]).cloned() else { return Ok(()) };
                        rdb::set_consumer_times(&mut entry, &args[3])
                            .map(|()| db.insert(entry, Event::UNANNOUNCED))
                    })
                    .map_err(|damage| Failure::Refused(damage.to_string()))?;
            }
            _ => return Err(Failure::Refused("unknown order".into())),
        }
        Ok(None)
    }

    /// One that this node has already serves its other slots, and so stays as it is.
    fn add_library(&mut self, executor: &mut dyn Executor, source: &[u8]) -> Result<(), Failure> {
        let name = Library::name_in(source).map_err(Failure::Refused)?;
        let catalog = self.migration.scripts.catalog.read();
        let is_same =
            catalog.libraries().find(|it| it.name == name).map(|it| *it.source == *source);
        drop(catalog);
        match is_same {
            Some(true) => {}
            Some(false) if !self.libraries.contains(&name) => {
                warn!(
                    "The source of a move has another version of library {name}; this node keeps its own"
                );
            }
            _ => {
                let mut load = OwnedArgs::default();
                [b"FUNCTION", &b"LOAD"[..], b"REPLACE", source]
                    .iter()
                    .for_each(|it| load.push(PagedBytes::Flat(it)));
                executor.apply(load.args())?;
                self.libraries.push(name);
            }
        }
        Ok(())
    }

    /// The source is about to delete keys that may be very old, so these must be truly on disk, and
    /// not just as safe as new writes are.
    async fn wait_until_on_disk(&self) {
        let (end, mut fsynced) = (
            self.migration.store.feed.end(),
            self.migration.persistence.appender.progress.fsynced.subscribe(),
        );
        self.migration.replication.wait_until_all_durable().await;
        if self.migration.settings.borrow().appendfsync == Fsync::EverySecond {
            _ = fsynced.wait_for(|at| at.is_none_or(|at| at >= end)).await;
        }
    }

    /// The keys may be very old, and the rules would leave them in no file for up to an hour.
    fn save_soon(&self) {
        let settings = self.migration.settings.get();
        if !settings.appendonly && !settings.save.is_empty() {
            self.migration.persistence.schedule(Task::Save);
        }
    }

    async fn decide(&self) -> Option<MoveOutcome> {
        let (cluster, id) = (&self.migration.cluster, self.request.id);
        self.meter.moved_bytes.store(self.meter.total_bytes.load(Relaxed), Relaxed);
        cluster.change(|machine| machine.complete_import(id));
        // The source's clients are waiting. By then a replica that has died no longer counts.
        let patience = self.migration.settings.borrow().cluster_node_timeout.saturating_mul(2);
        if timeout(patience, cluster.stage_after(id, |it| *it != MoveStage::Flushing))
            .await
            .is_err()
        {
            let why = self.migration.replication.why_not_durable();
            cluster.change(|machine| machine.abandon_slot_move(id, why));
        }
        cluster.stage_after(id, |it| it.outcome().is_some() || it.has_ended()).await.outcome()
    }

    fn ending(&self) -> Failure {
        let machine = self.migration.cluster.view();
        let why = machine.slot_move(self.request.id).and_then(|it| it.stage.failure());
        Failure::Refused(why.unwrap_or("it has ended").into())
    }
}
