//! Carries out the steps of whole-slot moves that the cluster's state machine asks for: starting an
//! export, waiting until a stage is durable, and asking a target for a move's outcome.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;

use super::{Migration, cleanup, export};
use crate::cluster::{MoveOutcome, MoveStage, SlotMove, SlotMoveId};
use crate::net::client::PeerClient;
use crate::resp::cmd;

/// The wait before a target is asked again for a move's outcome.
const QUERY_INTERVAL: Duration = Duration::from_millis(20);
const QUERY_TIMEOUT: Duration = Duration::from_secs(1);

/// Drives all moves, and the cleanups after MIGRATE, for as long as the node runs.
pub async fn run_slot_moves(migration: &Arc<Migration>) {
    tokio::select! {
        never = report_durability(migration) => match never {},
        never = start_tasks(migration) => match never {},
        never = cleanup::run_cleanups(migration) => match never {},
    }
}

/// Tells the state machine when the stages that it waits for have become durable.
async fn report_durability(migration: &Migration) -> Infallible {
    let cluster = &migration.cluster;
    let mut stage_changes = cluster.slot_move_changes();
    loop {
        stage_changes.mark_unchanged();
        let awaited = {
            let machine = cluster.view();
            if machine.awaits_durability() { Some(machine.checkpoint()) } else { None }
        };
        let Some(checkpoint) = awaited else {
            _ = stage_changes.changed().await;
            continue;
        };
        let no_longer_awaited = async {
            while stage_changes.changed().await.is_ok() && cluster.view().awaits_durability() {}
        };
        tokio::select! {
            () = migration.replication.wait_until_all_durable() => {
                cluster.change(|machine| machine.mark_durable(checkpoint));
            }
            () = no_longer_awaited => {}
        }
    }
}

/// Starts an export for each new move, and a query for the outcome of each move that is in doubt.
async fn start_tasks(migration: &Arc<Migration>) -> Infallible {
    // Every export ends when this is dropped.
    let stop = tokio::sync::watch::Sender::new(());
    let mut stage_changes = migration.cluster.slot_move_changes();
    let mut tasks = JoinSet::new();
    let mut exporting = BTreeSet::new();
    let mut querying = BTreeSet::new();
    loop {
        stage_changes.mark_unchanged();
        let active = migration.cluster.view().active_slot_moves().to_vec();
        for started in [&mut exporting, &mut querying] {
            started.retain(|id| active.iter().any(|slot_move| slot_move.id == *id));
        }
        for slot_move in active {
            match slot_move.stage {
                MoveStage::Connecting if exporting.insert(slot_move.id) => {
                    tasks.spawn(export::start(migration.clone(), slot_move, stop.subscribe()));
                }
                MoveStage::InDoubt if querying.insert(slot_move.id) => {
                    tasks.spawn(resolve_outcome(migration.clone(), slot_move.id));
                }
                _ => {}
            }
        }
        while tasks.try_join_next().is_some() {}
        _ = stage_changes.changed().await;
    }
}

/// Asks the current primary of the target's shard for a move's outcome, for as long as the move is
/// in doubt.
async fn resolve_outcome(migration: Arc<Migration>, id: SlotMoveId) {
    let move_in_doubt = || {
        migration
            .cluster
            .view()
            .slot_move(id)
            .filter(|slot_move| slot_move.stage == MoveStage::InDoubt)
    };
    while let Some(slot_move) = move_in_doubt() {
        match query_outcome(&migration, &slot_move).await {
            Ok(Some(outcome)) => {
                migration.cluster.change(|machine| machine.handle_move_outcome(id, outcome))
            }
            _ => tokio::time::sleep(QUERY_INTERVAL).await,
        }
    }
}

/// Sends SLOTMOVE OUTCOME once. Returns `None` if the reply is no outcome.
async fn query_outcome(
    migration: &Migration,
    slot_move: &SlotMove,
) -> io::Result<Option<MoveOutcome>> {
    let mut client = connect_to_target(migration, slot_move, QUERY_TIMEOUT).await?;
    let my_id = migration.cluster.view().me().id.to_string();
    let move_id = slot_move.id.to_string();
    let slots = slot_move.slots.format_ranges(',');
    let reply = client.call(&cmd!["SLOTMOVE", "OUTCOME", move_id, my_id, slots]).await?;
    Ok(reply.ok().and_then(|word| MoveOutcome::parse(&word)))
}

/// Connects to the current primary of the target's shard.
pub(super) async fn connect_to_target(
    migration: &Migration,
    slot_move: &SlotMove,
    timeout: Duration,
) -> io::Result<PeerClient> {
    let target = migration.cluster.view().partner_of(slot_move).map(|node| node.id);
    migration.peers.connect_to_member(target.ok_or(io::ErrorKind::NotFound)?, timeout).await
}
