//! Does what the cluster's state machine wants of whole-slot moves.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::io;
use std::time::Duration;

use tokio::task::JoinSet;

use super::{cleanup, export};
use crate::cluster::{Stage, Transfer, TransferId, Verdict};
use crate::command::{Server, secure};
use crate::net::client::PeerClient;
use crate::resp::cmd;

const ASK_INTERVAL: Duration = Duration::from_millis(20);
const ASK_TIMEOUT: Duration = Duration::from_secs(1);

pub async fn keep_moving(server: &'static Server) -> Infallible {
    tokio::select! {
        never = secure_when_wanted(server) => never,
        never = start_work(server) => never,
        never = cleanup::keep_cleaning(server) => never,
    }
}

async fn secure_when_wanted(server: &Server) -> Infallible {
    let (cluster, mut news) = (server.cluster, server.cluster.transfer_news());
    loop {
        news.mark_unchanged();
        let wanted =
            Some(cluster.view()).filter(|it| it.wants_securing()).map(|it| it.checkpoint());
        let Some(checkpoint) = wanted else {
            _ = news.changed().await;
            continue;
        };
        let is_moot =
            async { while news.changed().await.is_ok() && cluster.view().wants_securing() {} };
        tokio::select! {
            () = secure(server) => cluster.change(|machine| machine.secured(checkpoint)),
            () = is_moot => {}
        }
    }
}

async fn start_work(server: &'static Server) -> Infallible {
    let (mut news, mut askers) = (server.cluster.transfer_news(), JoinSet::new());
    let (mut exporting, mut asking) = (BTreeSet::new(), BTreeSet::new());
    loop {
        news.mark_unchanged();
        let live = server.cluster.view().live_transfers().to_vec();
        for known in [&mut exporting, &mut asking] {
            known.retain(|id| live.iter().any(|transfer| transfer.id == *id));
        }
        for transfer in live {
            match transfer.stage {
                Stage::Connecting if exporting.insert(transfer.id) => {
                    export::start(server, transfer)
                }
                Stage::InDoubt if asking.insert(transfer.id) => {
                    drop(askers.spawn(resolve(server, transfer.id)))
                }
                _ => {}
            }
        }
        while askers.try_join_next().is_some() {}
        _ = news.changed().await;
    }
}

/// Asks whichever node leads the target's shard, for as long as the move is in doubt.
async fn resolve(server: &Server, id: TransferId) {
    let doubtful =
        || server.cluster.view().transfer(id).filter(|it| it.stage == Stage::InDoubt).cloned();
    while let Some(transfer) = doubtful() {
        match ask(server, &transfer).await {
            Ok(Some(verdict)) => server.cluster.change(|machine| machine.hear_verdict(id, verdict)),
            _ => tokio::time::sleep(ASK_INTERVAL).await,
        }
    }
}

async fn ask(server: &Server, transfer: &Transfer) -> io::Result<Option<Verdict>> {
    let (mut wire, me) =
        (connect(server, transfer, ASK_TIMEOUT).await?, server.cluster.view().me().id);
    let (name, slots) = (transfer.id.to_string(), transfer.slots.spell(','));
    let reply = wire.call(&cmd!["SLOTMOVE", "OUTCOME", name, me.to_string(), slots]).await?;
    Ok(reply.ok().and_then(|word| Verdict::parse(&word)))
}

/// To the primary of the target's shard.
pub(super) async fn connect(
    server: &Server,
    transfer: &Transfer,
    patience: Duration,
) -> io::Result<PeerClient> {
    let target = server.cluster.view().partner_of(transfer).map(|it| it.id);
    PeerClient::to_member(server, target.ok_or(io::ErrorKind::NotFound)?, patience).await
}
