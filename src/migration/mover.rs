//! Does what the cluster's state machine wants of whole-slot moves.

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

const ASK_INTERVAL: Duration = Duration::from_millis(20);
const ASK_TIMEOUT: Duration = Duration::from_secs(1);

/// Drives all moves, and the cleanups after MIGRATE, for as long as the node runs.
pub async fn run_mover(migration: &Arc<Migration>) {
    tokio::select! {
        never = secure_when_wanted(migration) => match never {},
        never = start_work(migration) => match never {},
        never = cleanup::run_cleanups(migration) => match never {},
    }
}

async fn secure_when_wanted(migration: &Migration) -> Infallible {
    let (cluster, mut news) = (&migration.cluster, migration.cluster.transfer_news());
    loop {
        news.mark_unchanged();
        let wanted =
            Some(cluster.view()).filter(|it| it.awaits_durability()).map(|it| it.checkpoint());
        let Some(checkpoint) = wanted else {
            _ = news.changed().await;
            continue;
        };
        let is_moot =
            async { while news.changed().await.is_ok() && cluster.view().awaits_durability() {} };
        tokio::select! {
            () = migration.replication.wait_until_all_durable() => cluster.change(|machine| machine.mark_durable(checkpoint)),
            () = is_moot => {}
        }
    }
}

async fn start_work(migration: &Arc<Migration>) -> Infallible {
    // Each export ends when this is dropped.
    let mover = tokio::sync::watch::Sender::new(());
    let (mut news, mut askers) = (migration.cluster.transfer_news(), JoinSet::new());
    let (mut exporting, mut asking) = (BTreeSet::new(), BTreeSet::new());
    loop {
        news.mark_unchanged();
        let live = migration.cluster.view().active_slot_moves().to_vec();
        for known in [&mut exporting, &mut asking] {
            known.retain(|id| live.iter().any(|transfer| transfer.id == *id));
        }
        for transfer in live {
            match transfer.stage {
                MoveStage::Connecting if exporting.insert(transfer.id) => {
                    export::start(migration, transfer, mover.subscribe())
                }
                MoveStage::InDoubt if asking.insert(transfer.id) => {
                    drop(askers.spawn(resolve(migration.clone(), transfer.id)))
                }
                _ => {}
            }
        }
        while askers.try_join_next().is_some() {}
        _ = news.changed().await;
    }
}

/// Asks whichever node leads the target's shard, for as long as the move is in doubt.
async fn resolve(migration: Arc<Migration>, id: SlotMoveId) {
    let doubtful = || {
        migration.cluster.view().slot_move(id).filter(|it| it.stage == MoveStage::InDoubt).cloned()
    };
    while let Some(transfer) = doubtful() {
        match ask(&migration, &transfer).await {
            Ok(Some(verdict)) => {
                migration.cluster.change(|machine| machine.handle_move_outcome(id, verdict))
            }
            _ => tokio::time::sleep(ASK_INTERVAL).await,
        }
    }
}

async fn ask(migration: &Migration, transfer: &SlotMove) -> io::Result<Option<MoveOutcome>> {
    let (mut wire, me) =
        (connect(migration, transfer, ASK_TIMEOUT).await?, migration.cluster.view().me().id);
    let (name, slots) = (transfer.id.to_string(), transfer.slots.format_ranges(','));
    let reply = wire.call(&cmd!["SLOTMOVE", "OUTCOME", name, me.to_string(), slots]).await?;
    Ok(reply.ok().and_then(|word| MoveOutcome::parse(&word)))
}

/// To the primary of the target's shard.
pub(super) async fn connect(
    migration: &Migration,
    transfer: &SlotMove,
    patience: Duration,
) -> io::Result<PeerClient> {
    let target = migration.cluster.view().partner_of(transfer).map(|it| it.id);
    migration.peers.to_member(target.ok_or(io::ErrorKind::NotFound)?, patience).await
}
