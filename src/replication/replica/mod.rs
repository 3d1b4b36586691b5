//! A replica's side of replication: connects to the primary, syncs, and reconnects after a failure.
//!
//! This file has the handshake. `download` receives a full sync, and `stream` applies what follows.

mod attempt;
mod backoff;
mod download;
mod duplicates;
mod snapshot_check;
mod stream;

use std::convert::Infallible;
use std::io;
use std::time::Duration;

use tracing::{info, warn};

use self::attempt::{Attempt, Failure};
use self::backoff::{Backoff, Outcome, SHORT_PAUSE};
use super::role_state::RoleState;
use super::state::LinkState;
use super::{EVAL_NOTES_CAPABILITY, NODE_CAPABILITY, NOTES_CAPABILITY};
use crate::cluster::{DataState, Host, Primary};
use crate::net::client::{PeerClient, unexpected};
use crate::resp::cmd;
use crate::slot::Database;
use crate::store::{NodeState, ReplId, ReplOffset, ReplPosition};

/// Replicates `primary` until the future is dropped. Wherever that happens, the data matches the
/// feed's replid and offset.
pub async fn follow(role: &RoleState<'_>, primary: &Primary) -> Infallible {
    let Some(host) = &primary.host else {
        role.set_link_error(Some("the primary has not been found on the cluster bus".into()));
        return std::future::pending().await;
    };
    let mut backoff = Backoff::default();
    let mut is_stuck = false;
    loop {
        let mut attempt = Attempt { resumes_stopped_sync: is_stuck, ..Attempt::default() };
        let Err(failure) = connect_and_sync(role, primary, host, &mut attempt).await;
        let has_stopped = matches!(failure, Failure::Refused(_) | Failure::Unusable(_));
        is_stuck = has_stopped || (attempt.resumes_stopped_sync && attempt.up_since.is_none());
        role.set_link_down(has_stopped);
        // The text must stay one line of INFO, whatever the primary or Lua put into it.
        let mut text = failure.to_string().replace(char::is_control, " ");
        if attempt.took_snapshot && attempt.up_since.is_none() && !has_stopped {
            text = format!("the full sync was cut off: {text}");
        }
        if role.set_link_error(Some(text.clone())) {
            warn!("No link with primary {}:{}: {text}", host.as_str(), primary.port);
        }
        let uptime = attempt.up_since.map_or(Duration::ZERO, |since| since.elapsed());
        let outcome = Outcome { took_snapshot: attempt.took_snapshot, has_stopped, uptime };
        tokio::time::sleep(backoff.pause_after(outcome)).await;
        while role.replication.store.state().contains(NodeState::SHUTTING_DOWN) {
            tokio::time::sleep(SHORT_PAUSE).await;
        }
    }
}

/// Makes one attempt: connects, sends PSYNC, takes a full sync if the primary requires one, and
/// applies the stream until that fails.
async fn connect_and_sync(
    role: &RoleState<'_>,
    primary: &Primary,
    host: &Host,
    attempt: &mut Attempt,
) -> Result<Infallible, Failure> {
    let replication = role.replication;
    let feed = &replication.store.feed;
    let timeout = replication.settings.borrow().repl_timeout;
    let mut peer = replication
        .peers
        .connect_with(host, primary.port, replication.peers.tls.to_primary(), timeout)
        .await?;
    role.set_link(LinkState::Handshake);
    send_replconf(role, &mut peer).await?;
    let our_position = feed.position();
    if let Some(ours) = our_position
        && role.synced_with.get() == Some(primary.id)
        && replication.store.totals().keys > 0
        && has_lost_its_data(&mut peer, ours, role.data()).await?
    {
        replication.cluster.change(|machine| machine.refuse_empty_primary());
        return Err(Failure::EmptyPrimary);
    }
    let request = match our_position {
        Some(ours) => cmd!["PSYNC", ours.replid.to_string(), ours.offset.0 + 1],
        None => cmd!["PSYNC", "?", "-1"],
    };
    let reply = peer.call(&request).await?.map_err(|error| unexpected(&error))?;
    let parse_replid =
        |word: &str| ReplId::parse(word.as_bytes()).ok_or_else(|| unexpected(&reply));
    match (&reply.split(' ').collect::<Vec<_>>()[..], our_position) {
        (["CONTINUE"], Some(_)) => {}
        (["CONTINUE", replid], Some(ours)) => {
            let replid = parse_replid(replid)?;
            if replid != ours.replid {
                feed.shift_replid(replid);
            }
        }
        (["FULLRESYNC", replid, offset], _) => {
            attempt.took_snapshot = true;
            let offset = offset.parse().ok().filter(|&offset: &u64| offset <= i64::MAX as u64);
            let offset = ReplOffset(offset.ok_or_else(|| unexpected(&reply))?);
            let replid = parse_replid(replid)?;
            // The snapshot tells the database.
            let start = ReplPosition { replid, offset, database: Database::ZERO };
            info!("Receiving a snapshot from primary {}:{}", host.as_str(), primary.port);
            download::replace_data(role, &mut peer, start).await?;
            attempt.resumes_stopped_sync = false;
        }
        _ => return Err(unexpected(&reply).into()),
    }
    info!(
        "Following primary {}:{} from offset {}",
        host.as_str(),
        primary.port,
        feed.repl_offset()
    );
    role.synced_with.set(Some(primary.id));
    stream::apply(role, peer, attempt).await
}

/// Tells the primary this node's address, id and capabilities.
async fn send_replconf(role: &RoleState<'_>, peer: &mut PeerClient) -> io::Result<()> {
    let settings = role.replication.settings.get();
    let port = settings.announced_port(settings.tls_replication);
    let my_id = role.replication.cluster.view().me().id;
    let mut options = Vec::from(cmd!["REPLCONF", "listening-port", u64::from(port)]);
    options.extend(cmd!["capa", "eof", "capa", "psync2", "capa", NOTES_CAPABILITY]);
    options.extend(cmd!["capa", EVAL_NOTES_CAPABILITY]);
    options.extend(cmd!["capa", format!("{NODE_CAPABILITY}{my_id}")]);
    if let Some(ip) = &settings.cluster_announce_ip {
        options.extend(cmd!["ip-address", ip.to_string()]);
    }
    peer.call(&options).await?.map_err(|error| unexpected(&error))?;
    // Valkey sends open slots, field deadlines and whole-slot moves only to replicas that are new
    // enough. Redis refuses this.
    _ = peer.call(&cmd!["REPLCONF", "version", "9.1.0"]).await?;
    Ok(())
}

/// Returns whether the primary has no keys, and does not know our replid. Without this check, a
/// Redis primary that restarts without its files would wipe the only copy of the data.
async fn has_lost_its_data(
    peer: &mut PeerClient,
    ours: ReplPosition,
    data: DataState,
) -> io::Result<bool> {
    let Ok(info) = peer.call(&cmd!["INFO"]).await? else {
        warn!(
            "The primary refuses INFO, so an empty one would go unnoticed: give masteruser +info"
        );
        return Ok(false);
    };
    // Our files may be from several failovers ago, with a replid that is long forgotten. A primary
    // whose offset is higher than theirs was emptied on purpose.
    let offset = info.lines().find_map(|line| line.strip_prefix("master_repl_offset:"));
    let offset = offset.and_then(|text| text.parse().ok()).map(ReplOffset);
    let is_ahead = offset.is_some_and(|offset| offset > ours.offset);
    if is_ahead && data == DataState::Snapshot {
        return Ok(false);
    }
    let has_line = |start: &str| info.lines().any(|line| line.starts_with(start));
    let has_keys = info.lines().any(|line| line.starts_with("db") && line.contains(":keys="));
    Ok(has_line("loading:0") && !has_keys && !info.contains(&ours.replid.to_string()))
}
