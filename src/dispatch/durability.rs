//! Holds replies back until the changes that they reveal are durable.
//!
//! No reply reveals a change that the append-only file lacks. A turn's replies wait together, for
//! the last change to any slot that they are about. Under `appendfsync always` they wait for the
//! fsync, and all who wait meanwhile share the next one. Otherwise they wait for the write, which a
//! worker does once for all its ready connections.
//!
//! Replies about a key-by-key move wait for the replicas too.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::clients::{Session, Wait};
use crate::config::Fsync;
use crate::node::Node;
use crate::persistence::Persistence;
use crate::resp::Error;
use crate::util::worker::let_ready_tasks_run;

/// How long reads wait for a disk that accepts nothing, unless `appendfsync` is `always`.
const READ_TIMEOUT: Duration = Duration::from_secs(1);

/// Holds a turn's replies back until the append-only file has what they show.
pub fn hold_for_aof(node: &Node, session: &mut Session, has_written: bool) {
    let dependencies = &mut session.writes.dependencies;
    let confirms_write = has_written && dependencies.may_confirm_write;
    // The reply to a request that waits comes in a later turn.
    if !session.wait.owes_reply() {
        dependencies.may_confirm_write = false;
    }
    // Only the end of the AOF is sure to be past a write, which may have touched any slot.
    let needs_whole_aof = std::mem::take(&mut dependencies.has_all_slots) || has_written;
    let slots = dependencies.slots.drain(..);

    let store = &node.store;
    let progress = &node.persistence.aof.progress;
    let needs_fsync = session.settings.appendfsync == Fsync::Always;
    let persisted =
        if needs_fsync { *progress.persisted.borrow() } else { progress.written.load(Relaxed) };
    let aof_end = store.feed.aof_offset();
    if persisted >= aof_end {
        return;
    }
    progress.check_lag(store);
    let last_changes = slots.map(|slot| store.aof_offset_of_last_change(slot));
    let needed_offset = if needs_whole_aof { aof_end } else { last_changes.max().unwrap_or(0) };
    if persisted >= needed_offset {
        return;
    }
    if needs_fsync {
        session.output.hold_until(progress.wait_until_persisted(needed_offset));
    } else if confirms_write || !progress.is_stalled() {
        session.output.hold_until(write_up_to(
            node.persistence.clone(),
            needed_offset,
            confirms_write,
        ));
    }
}

/// Waits until the append-only file has been written up to `offset`. If no reply confirms a write,
/// it gives up after `READ_TIMEOUT`.
async fn write_up_to(persistence: Arc<Persistence>, offset: u64, confirms_write: bool) {
    let progress = &persistence.aof.progress;
    let is_written = || progress.written.load(Relaxed) >= offset;
    // The worker's other ready connections add their writes first, so that one system call takes
    // all.
    let_ready_tasks_run().await;
    if !is_written() {
        persistence.aof.write_if_quick();
    }
    if is_written() {
        return;
    }
    let before = progress.written.load(Relaxed);
    let write_done = progress.wait_until_persisted(offset);
    if confirms_write {
        write_done.await;
    } else if tokio::time::timeout(READ_TIMEOUT, write_done).await.is_err() {
        progress.record_stall(before);
    }
}

/// Holds back replies that confirm a move of keys, since the client acts on them: a source deletes
/// its keys, and a tool hands the slot over. If the move does not become durable, the connection is
/// closed.
pub fn hold_for_moved_keys(node: &Node, session: &mut Session) {
    let replication = node.replication.clone();
    let clients = node.clients.clone();
    let client = session.client.clone();
    session.output.hold_until(async move {
        if let Err(why) = replication.wait_until_writes_durable().await {
            tracing::warn!("Not confirming the keys that {} has moved: {why}", client.address);
            clients.kill(&client);
        }
    });
}

/// Holds back an ASK until the key's absence and the open slot are durable. If this node restarted
/// or were replaced without either, the key would be served here again, which would undo what the
/// client goes on to write on the target.
pub fn hold_redirection(node: &Node, ask: Error) -> Wait {
    let replication = node.replication.clone();
    Wait::for_reply(async move {
        if let Error::Ask(slot, _) = ask
            && let Err(why) = replication.wait_until_deletions_durable(slot).await
        {
            return Err(Error::coded("TRYAGAIN", format!("The slot is moving, and {why}")));
        }
        Err(ask)
    })
}
