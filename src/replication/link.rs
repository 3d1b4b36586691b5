//! A replica's side of the link, up to the point where it has its primary's data.

use std::convert::Infallible;
use std::io;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::backoff::{Backoff, Outcome, SHORT_PAUSE};
use super::role::RoleKeeper;
use super::state::LinkState;
use super::{NODE_CAPABILITY, NOTES_CAPABILITY, download, stream};
use crate::clients::ReplayError;
use crate::cluster::{DataState, Host, Primary};
use crate::net::client::{PeerClient, unexpected};
use crate::resp::cmd;
use crate::store::{NodeState, ReplId, ReplOffset, ReplPosition};

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(
        "it has come back without its data, so this replica keeps its own and asks to take over"
    )]
    EmptyPrimary,
    #[error("the sync has stopped: {0}")]
    Refused(#[from] ReplayError),
    #[error("the sync has stopped: {0}")]
    Unusable(String),
}

/// One call to the primary.
#[derive(Default)]
pub struct Attempt {
    /// The stream starts with what stopped the sync, so the link is not up until that is applied.
    pub retries_refusal: bool,
    took_snapshot: bool,
    pub up_since: Option<Instant>,
}

/// Goes on until it is cancelled, which leaves the data at a position that the feed names.
pub async fn follow(keeper: &RoleKeeper<'_>, primary: &Primary) -> Infallible {
    let Some(host) = &primary.host else {
        keeper.set_link_error(Some("the primary has not been found on the cluster bus".into()));
        return std::future::pending().await;
    };
    let mut backoff = Backoff::default();
    let mut is_stuck = false;
    loop {
        let mut attempt = Attempt { retries_refusal: is_stuck, ..Attempt::default() };
        let Err(failure) = connect(keeper, primary, host, &mut attempt).await;
        let has_stopped = matches!(failure, Failure::Refused(_) | Failure::Unusable(_));
        is_stuck = has_stopped || (attempt.retries_refusal && attempt.up_since.is_none());
        keeper.lose_link(has_stopped);
        // It becomes one line of INFO, whatever the primary or Lua put into it.
        let mut text = failure.to_string().replace(char::is_control, " ");
        if attempt.took_snapshot && attempt.up_since.is_none() && !has_stopped {
            text = format!("the full sync was cut off: {text}");
        }
        if keeper.set_link_error(Some(text.clone())) {
            warn!("No link with primary {}:{}: {text}", host.as_str(), primary.port);
        }
        let uptime = attempt.up_since.map_or(Duration::ZERO, |since| since.elapsed());
        let outcome = Outcome { took_snapshot: attempt.took_snapshot, has_stopped, uptime };
        tokio::time::sleep(backoff.pause_after(outcome)).await;
        while keeper.replication.store.state().contains(NodeState::SHUTTING_DOWN) {
            tokio::time::sleep(SHORT_PAUSE).await;
        }
    }
}

async fn connect(
    keeper: &RoleKeeper<'_>,
    primary: &Primary,
    host: &Host,
    attempt: &mut Attempt,
) -> Result<Infallible, Failure> {
    let (replication, feed) = (keeper.replication, &keeper.replication.store.feed);
    let patience = replication.settings.borrow().repl_timeout;
    let mut wire = replication
        .peers
        .connect_with(host, primary.port, replication.peers.tls.to_primary(), patience)
        .await?;
    keeper.set_link(LinkState::Handshake);
    introduce(keeper, &mut wire).await?;
    let bookmark = feed.position();
    if let Some(ours) = bookmark.filter(|_| keeper.synced_with.get() == Some(primary.id))
        && replication.store.totals().keys > 0
        && has_lost_its_data(&mut wire, ours, keeper.data()).await?
    {
        replication.cluster.change(|machine| machine.refuse_empty_primary());
        return Err(Failure::EmptyPrimary);
    }
    let request = match bookmark {
        Some(it) => cmd!["PSYNC", it.history.to_string(), it.position.0 + 1],
        None => cmd!["PSYNC", "?", "-1"],
    };
    let reply = wire.call(&request).await?.map_err(|error| unexpected(&error))?;
    let history = |word: &str| ReplId::parse(word.as_bytes()).ok_or_else(|| unexpected(&reply));
    match (&reply.split(' ').collect::<Vec<_>>()[..], bookmark) {
        (["CONTINUE"], Some(_)) => {}
        (["CONTINUE", name], Some(ours)) if history(name)? == ours.history => {}
        (["CONTINUE", name], Some(_)) => feed.branch(history(name)?),
        (["FULLRESYNC", name, offset], _) => {
            attempt.took_snapshot = true;
            let position = offset.parse().ok().filter(|&offset: &u64| offset <= i64::MAX as u64);
            let position = ReplOffset(position.ok_or_else(|| unexpected(&reply))?);
            let bookmark = ReplPosition { history: history(name)?, position };
            info!("Receiving a snapshot from primary {}:{}", host.as_str(), primary.port);
            download::replace_data(keeper, &mut wire, bookmark).await?;
            attempt.retries_refusal = false;
        }
        _ => return Err(unexpected(&reply).into()),
    }
    info!("Following primary {}:{} from offset {}", host.as_str(), primary.port, feed.end());
    keeper.synced_with.set(Some(primary.id));
    stream::apply(keeper, wire, attempt).await
}

async fn introduce(keeper: &RoleKeeper<'_>, wire: &mut PeerClient) -> io::Result<()> {
    let settings = keeper.replication.settings.get();
    let port = settings.announced_port(settings.tls_replication);
    let mut options = Vec::from(cmd!["REPLCONF", "listening-port", u64::from(port)]);
    options.extend(cmd!["capa", "eof", "capa", "psync2", "capa", NOTES_CAPABILITY]);
    options.extend(cmd![
        "capa",
        format!("{NODE_CAPABILITY}{}", keeper.replication.cluster.view().me().id)
    ]);
    options.extend(
        settings.cluster_announce_ip.iter().flat_map(|ip| cmd!["ip-address", ip.to_string()]),
    );
    wire.call(&options).await?.map_err(|error| unexpected(&error))?;
    // Valkey tells only replicas of version 8 or later which slots it has open. Redis refuses this.
    _ = wire.call(&cmd!["REPLCONF", "version", "8.0.0"]).await?;
    Ok(())
}

/// Whether the primary has no keys, and has never heard of our history. A peer that restarts
/// without its files would otherwise wipe the only copy.
async fn has_lost_its_data(
    wire: &mut PeerClient,
    ours: ReplPosition,
    data: DataState,
) -> io::Result<bool> {
    let Ok(info) = wire.call(&cmd!["INFO"]).await? else {
        warn!(
            "The primary refuses INFO, so an empty one would go unnoticed: give masteruser +info"
        );
        return Ok(false);
    };
    // Files may be from several failovers ago, so a primary that has got further was emptied on purpose.
    let offset = info.lines().find_map(|line| line.strip_prefix("master_repl_offset:"));
    let is_further = offset.and_then(|it| it.parse().ok()).map(ReplOffset) > Some(ours.position);
    if is_further && data == DataState::Snapshot {
        return Ok(false);
    }
    let has = |start: &str| info.lines().any(|line| line.starts_with(start));
    Ok(has("loading:0") && !has("db0:") && !info.contains(&ours.history.to_string()))
}
