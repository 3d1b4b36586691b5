//! Removes stale keys that a failed MIGRATE may have left on the target of a key-by-key move. Until
//! then the source treats those keys as *in doubt*, and does not change them (`store/in_doubt.rs`).
//!
//! A removal must not run late, after the key has really moved. So a connection is never abandoned
//! while the target may still run what was sent on it. There is no timeout: only a failover of the
//! target ends the wait.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use socket2::SockRef;
use tokio::io::AsyncReadExt;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tracing::warn;

use super::Migration;
use super::migrate_client::KEEPALIVE;
use crate::cluster::{NodeId, Route};
use crate::net::client::{self, PeerClient};
use crate::rdb::{self, DecompressionLimit};
use crate::resp::WaitReason;
use crate::resp::{RespBuf, cmd};
use crate::slot::{Database, Slot};
use crate::store::{InDoubtCause, InDoubtKeys, NodeState, SlotTables};
use crate::util::paged_bytes::PagedBytes;
use crate::util::time::UnixMillis;
use crate::value::{Digest, Entry};

/// The time for which writes to keys in doubt wait. After it they get TRYAGAIN.
const OVERDUE_AFTER: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_millis(20);
const BATCH_KEYS: usize = 256;
/// How many times a value's memory here its strings may take in another server's encoding, where
/// integers may be text.
const MAX_SIZE_RATIO: usize = 16;

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Link(#[from] io::Error),
    #[error("it replied {0:?}")]
    Refused(String),
}

/// Starts a task for each new set of keys in doubt, for as long as the node runs.
pub async fn run_cleanups(migration: &Arc<Migration>) -> Infallible {
    let doubts = &migration.store.open_slots.in_doubt;
    let mut started: Vec<Arc<InDoubtKeys>> = Vec::new();
    let mut tasks = JoinSet::new();
    loop {
        let all = doubts.list();
        for doubt in &all {
            if !started.iter().any(|other| Arc::ptr_eq(other, doubt)) {
                tasks.spawn(resolve_doubt(migration.clone(), doubt.clone()));
            }
        }
        started = all;
        tokio::select! {
            () = doubts.added.notified() => {}
            Some(_) = tasks.join_next() => {}
        }
    }
}

/// Cleans the target, and then lets the keys be written again.
async fn resolve_doubt(migration: Arc<Migration>, doubt: Arc<InDoubtKeys>) {
    let store = &migration.store;
    // While the node loads or replicates, its keys are incomplete. While the cluster is down, the
    // slot may turn out to have another owner.
    let is_incomplete = || store.state().intersects(NodeState::LOADING | NodeState::FOLLOWING);
    store.wait_until(|| !is_incomplete() && store.is_cluster_up()).await;
    let mark_overdue = async {
        sleep(OVERDUE_AFTER).await;
        doubt.is_overdue.store(true, Relaxed);
        store.waits.wake(WaitReason::SlotMove(doubt.slot));
        warn!("Some keys of slot {} cannot be changed until its target answers", doubt.slot);
        std::future::pending().await
    };
    tokio::select! {
        () = clean_current_target(&migration, &doubt) => store.open_slots.in_doubt.remove(&doubt),
        () = mark_overdue => {}
    }
    store.waits.wake(WaitReason::SlotMove(doubt.slot));
}

/// Cleans the slot's target, and starts again with its successor if it fails over meanwhile.
async fn clean_current_target(migration: &Migration, doubt: &Arc<InDoubtKeys>) {
    let current_target = || match migration.cluster.view().route(doubt.slot) {
        Route::Migrating { to } if migration.store.open_slots.in_doubt.contains(doubt) => {
            Some(to.id)
        }
        _ => None,
    };
    while let Some(target) = current_target() {
        let replaced = migration.store.wait_until(|| current_target() != Some(target));
        tokio::select! {
            () = clean_until_done(migration, doubt, target) => return,
            () = replaced => {}
        }
    }
}

/// Cleans one node, and tries again after each failure that may pass.
async fn clean_until_done(migration: &Migration, doubt: &InDoubtKeys, target: NodeId) {
    if let InDoubtCause::Unanswered(migrate) = &doubt.cause {
        let closed = migrate.closed.lock().take();
        if let Some(closed) = closed {
            closed.await;
        }
    }
    let mut moved_since = None;
    while let Err(failure) = clean(migration, doubt, target).await {
        let is_final = match &failure {
            Failure::Link(error) => error.kind() == io::ErrorKind::PermissionDenied,
            // Either the target is not importing the slot, or it has just failed over and this node
            // is about to hear of that.
            Failure::Refused(text) if text.starts_with("MOVED ") => {
                let node_timeout = migration.settings.borrow().cluster_node_timeout;
                moved_since.get_or_insert_with(Instant::now).elapsed() > node_timeout
            }
            Failure::Refused(text) => text.starts_with("NOPERM ") || text.starts_with("ERR "),
        };
        if is_final {
            warn!("Cannot look for stale keys of slot {} on node {target}: {failure}", doubt.slot);
            return;
        }
        sleep(RETRY_INTERVAL).await;
    }
}

/// Makes one attempt to remove the stale keys from the target.
async fn clean(migration: &Migration, doubt: &InDoubtKeys, target: NodeId) -> Result<(), Failure> {
    match &doubt.cause {
        InDoubtCause::Unanswered(migrate) => {
            let mut peer = connect(migration, target, &migrate.credentials).await?;
            if migrate.database != 0 {
                peer.call(&cmd!["SELECT", migrate.database]).await?.map_err(Failure::Refused)?;
            }
            let keys: Vec<&[u8]> = migrate.keys.iter().map(|key| &**key).collect();
            for batch in keys.chunks(BATCH_KEYS) {
                remove(&mut peer, batch).await?;
            }
        }
        InDoubtCause::FoundOpen => {
            let view = view_of(migration, doubt.slot).await;
            if view.is_empty() {
                return Ok(());
            }
            let mut peer = connect(migration, target, &[]).await?;
            for (database, table) in view.iter() {
                if database != Database::ZERO {
                    peer.call(&cmd!["SELECT", database]).await?.map_err(Failure::Refused)?;
                }
                let mut entries = table.iter().peekable();
                while entries.peek().is_some() {
                    let batch: Vec<_> = entries.by_ref().take(BATCH_KEYS).collect();
                    let duplicates = find_duplicates(migration, &mut peer, &batch).await?;
                    remove(&mut peer, &duplicates).await?;
                }
            }
        }
    }
    Ok(())
}

/// Returns a frozen view of a slot, without blocking the thread on its lock.
async fn view_of(migration: &Migration, slot: Slot) -> SlotTables {
    let store = &migration.store;
    let ticket = store.waits.new_ticket();
    loop {
        let tried_at = store.waits.version();
        let reason = match store.try_lock(slot, UnixMillis::now()) {
            Ok(db) => return db.tables().clone(),
            Err(busy) => busy.reason,
        };
        store.waits.join(reason, ticket, tried_at).await;
    }
}

async fn connect(
    migration: &Migration,
    target: NodeId,
    credentials: &[Vec<u8>],
) -> io::Result<PeerClient> {
    let settings = migration.settings.get();
    let mut credentials = credentials.to_vec();
    // A cluster without replicas may have no `masterauth`, and its nodes share their `requirepass`.
    if credentials.is_empty() && settings.masterauth.is_none() {
        credentials.extend(settings.requirepass.iter().map(|secret| secret.0.clone().into_bytes()));
    }
    let peer = migration.peers.connect_to_member_as(target, &credentials, Duration::MAX).await?;
    SockRef::from(peer.stream.get_ref().socket()).set_tcp_keepalive(&KEEPALIVE)?;
    Ok(peer)
}

/// Returns the keys that the target has with the same value. A key with another value is left for
/// the operator, since the target's is the newer one if this node has restarted with old data.
async fn find_duplicates<'a>(
    migration: &Migration,
    peer: &mut PeerClient,
    entries: &[&'a Entry],
) -> Result<Vec<&'a [u8]>, Failure> {
    let mut requests = RespBuf::default();
    for entry in entries {
        requests.push_command(&cmd!["ASKING"]);
        requests.push_command(&cmd!["DUMP", entry.key()]);
    }
    peer.write(requests.slices()).await?;
    let settings = migration.settings.get();
    let mut duplicates = Vec::new();
    for entry in entries {
        peer.reply().await?.map_err(Failure::Refused)?;
        let Some(payload) = read_payload(peer).await? else { continue };
        // A payload that expands far beyond this node's value is another value.
        let total = MAX_SIZE_RATIO * entry.memory_bytes();
        let limit = DecompressionLimit { total, ..DecompressionLimit::UNLIMITED };
        let is_same = rdb::restore(
            PagedBytes::Flat(&payload),
            entry.key(),
            settings.encoding_limits(),
            limit,
        )
        .is_ok_and(|theirs| Digest::of_value(&theirs) == Digest::of_value(entry));
        if is_same {
            duplicates.push(entry.key());
        } else {
            let key = entry.key().escape_ascii();
            warn!("The target of a move has another value for \"{key}\"; this node serves its own");
        }
    }
    Ok(duplicates)
}

/// Reads the reply to DUMP, which is `None` if the key is missing.
async fn read_payload(peer: &mut PeerClient) -> Result<Option<Vec<u8>>, Failure> {
    let line = peer.read_line().await?;
    if let Some(error) = line.strip_prefix('-') {
        return Err(Failure::Refused(error.into()));
    }
    if line == "$-1" {
        return Ok(None);
    }
    let len = line.strip_prefix('$').and_then(|len| len.parse().ok());
    let len = len.ok_or_else(|| client::unexpected(&line))?;
    let mut payload = Vec::new();
    (&mut peer.stream).take(len).read_to_end(&mut payload).await?;
    peer.stream.read_exact(&mut [0; 2]).await?;
    Ok(Some(payload))
}

/// Deletes keys on the target, by restoring each with an expiry time in the past. Unlike DEL, that
/// needs no permission that MIGRATE does not, and an Evenkeel node confirms it only once its
/// replicas have it.
async fn remove(peer: &mut PeerClient, keys: &[&[u8]]) -> Result<(), Failure> {
    let Some(&first) = keys.first() else { return Ok(()) };
    let payload = rdb::dump(&Entry::with_string(first, PagedBytes::EMPTY, None));
    // Without ASKING, only the slot's owner does not redirect. An owner's keys are not stale.
    match peer.call(&cmd!["TYPE", first]).await? {
        Ok(_) => return Err(Failure::Refused("ERR it has taken the slot already".into())),
        Err(text) if text.starts_with("MOVED ") => {}
        Err(text) => return Err(Failure::Refused(text)),
    }
    let mut requests = RespBuf::default();
    for &key in keys {
        requests.push_command(&cmd![
            "RESTORE-ASKING",
            key,
            "1",
            payload.as_paged(),
            "REPLACE",
            "ABSTTL"
        ]);
    }
    peer.write(requests.slices()).await?;
    // Every reply is read, so that nothing is left to run later.
    let mut outcome = Ok(());
    for _ in keys {
        outcome = outcome.and(peer.reply().await?.map(drop));
    }
    outcome.map_err(Failure::Refused)
}
