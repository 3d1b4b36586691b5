//! A replica's side of the link, up to the point where it has its primary's data.

use std::convert::Infallible;
use std::io::{self, Write};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use tempfile::NamedTempFile;
use tokio::io::AsyncBufReadExt;
use tracing::{info, warn};

use super::keeper::Keeper;
use super::stream;
use crate::cluster::{Data, Host, Primary};
use crate::command::{Counter, LinkState, NODE_CAPABILITY, NOTES_CAPABILITY, Refusal};
use crate::feed::{Bookmark, HistoryId, Position, words};
use crate::persistence;
use crate::store::Holds;
use crate::wire::{Wire, unexpected};

const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// After a failure that will happen again, each time at the price of a snapshot.
const LONG_PAUSE: Duration = Duration::from_secs(5);
const KEEPALIVE: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(
        "it has come back without its data, so this replica keeps its own and asks to take over"
    )]
    EmptyPrimary,
    #[error("the sync has stopped: {0}")]
    Refused(#[from] Refusal),
    #[error("the sync has stopped: {0}")]
    Unusable(String),
}

/// Goes on until it is cancelled, which leaves the data at a position that the feed names.
pub async fn follow(keeper: &Keeper, primary: &Primary) -> Infallible {
    let Some(host) = &primary.host else { return std::future::pending().await };
    loop {
        let Err(failure) = connect(keeper, primary, host).await;
        keeper.lose_link();
        let text = failure.to_string();
        if keeper.server.replication.link.lock().last_error.replace(text.clone()) != Some(text) {
            warn!("No link with primary {}:{}: {failure}", host.as_str(), primary.port);
        }
        let lasts = matches!(failure, Failure::Refused(_) | Failure::Unusable(_));
        tokio::time::sleep(if lasts { LONG_PAUSE } else { RETRY_PAUSE }).await;
        while keeper.server.store.holds().contains(Holds::SHUTTING_DOWN) {
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }
}

async fn connect(keeper: &Keeper, primary: &Primary, host: &Host) -> Result<Infallible, Failure> {
    let (server, feed) = (keeper.server, &keeper.server.store.feed);
    let patience = server.settings.borrow().repl_timeout;
    let mut wire =
        Wire::connect_with(server, host, primary.port, server.tls.to_primary(), patience).await?;
    keeper.set_link(LinkState::Handshake);
    introduce(keeper, &mut wire).await?;
    let bookmark = feed.bookmark();
    if let Some(ours) = bookmark.filter(|_| keeper.synced_with.get() == Some(primary.id))
        && server.store.totals().keys > 0
        && has_lost_its_data(&mut wire, ours).await?
    {
        server.cluster.change(|machine| machine.refuse_empty_primary());
        return Err(Failure::EmptyPrimary);
    }
    let request = match bookmark {
        Some(it) => words!["PSYNC", it.history.to_string(), it.position.0 + 1],
        None => words!["PSYNC", "?", "-1"],
    };
    let reply = wire.call(&request).await?.map_err(|error| unexpected(&error))?;
    let history = |word: &str| HistoryId::parse(word.as_bytes()).ok_or_else(|| unexpected(&reply));
    match (&reply.split(' ').collect::<Vec<_>>()[..], bookmark) {
        (["CONTINUE"], Some(_)) => {}
        (["CONTINUE", name], Some(ours)) if history(name)? == ours.history => {}
        (["CONTINUE", name], Some(_)) => feed.branch(history(name)?),
        (["FULLRESYNC", name, offset], _) => {
            let position = offset.parse().ok().filter(|&offset: &u64| offset <= i64::MAX as u64);
            let position = Position(position.ok_or_else(|| unexpected(&reply))?);
            let bookmark = Bookmark { history: history(name)?, position };
            info!("Receiving a snapshot from primary {}:{}", host.as_str(), primary.port);
            let file = receive_snapshot(keeper, &mut wire).await?;
            load(keeper, &mut wire, &file, bookmark)?;
        }
        _ => return Err(unexpected(&reply).into()),
    }
    info!("Following primary {}:{} from offset {}", host.as_str(), primary.port, feed.end());
    keeper.synced_with.set(Some(primary.id));
    stream::apply(keeper, wire).await
}

async fn introduce(keeper: &Keeper, wire: &mut Wire) -> io::Result<()> {
    let settings = keeper.server.settings.borrow().clone();
    let port = settings.announced_port(settings.tls_replication);
    let mut options = Vec::from(words!["REPLCONF", "listening-port", u64::from(port)]);
    options.extend(words!["capa", "eof", "capa", "psync2", "capa", NOTES_CAPABILITY]);
    options.extend(words![
        "capa",
        format!("{NODE_CAPABILITY}{}", keeper.server.cluster.view().me().id)
    ]);
    options.extend(
        settings.cluster_announce_ip.iter().flat_map(|ip| words!["ip-address", ip.to_string()]),
    );
    wire.call(&options).await?.map(drop).map_err(|error| unexpected(&error))
}

/// Whether the primary has no keys, and has never heard of our history. A peer that restarts
/// without its files would otherwise wipe the only copy.
async fn has_lost_its_data(wire: &mut Wire, ours: Bookmark) -> io::Result<bool> {
    let Ok(info) = wire.call(&words!["INFO"]).await? else {
        warn!(
            "The primary refuses INFO, so an empty one would go unnoticed: give masteruser +info"
        );
        return Ok(false);
    };
    let has = |start: &str| info.lines().any(|line| line.starts_with(start));
    Ok(has("loading:0") && !has("db0:") && !info.contains(&ours.history.to_string()))
}

/// The old data is served until the whole snapshot is on disk.
async fn receive_snapshot(keeper: &Keeper, wire: &mut Wire) -> Result<NamedTempFile, Failure> {
    let unwritable = |error| Failure::Unusable(format!("cannot store the snapshot: {error}"));
    keeper.set_link(LinkState::Syncing { read_bytes: 0, total_bytes: None });
    let header = wire.line().await?;
    let mark = header.strip_prefix("$EOF:").map(str::as_bytes).filter(|mark| mark.len() == 40);
    let total_bytes = header.strip_prefix('$').and_then(|len| len.parse::<u64>().ok());
    if mark.is_none() && total_bytes.is_none() {
        return Err(unexpected(&header).into());
    }
    let mut file = persistence::temporary_file(keeper.server).map_err(unwritable)?;
    let (mut read_bytes, mut last) = (0, Vec::new());
    while Some(read_bytes) != total_bytes && Some(&last[..]) != mark {
        let arrived = wire.arrived().await?;
        let missing = total_bytes.map_or(u64::MAX, |total| total - read_bytes);
        let count = missing.min(arrived.len() as u64) as usize;
        file.write_all(&arrived[..count]).map_err(unwritable)?;
        last.extend(&arrived[count.saturating_sub(40)..count]);
        last.drain(..last.len().saturating_sub(40));
        wire.stream.consume(count);
        read_bytes += count as u64;
        keeper.server.stats.add(Counter::ReplicationInputBytes, count as u64);
        keeper.server.replication.link.lock().last_heard = Some(Instant::now());
        keeper.set_link(LinkState::Syncing { read_bytes, total_bytes });
    }
    let len = read_bytes - mark.map_or(0, |mark| mark.len() as u64);
    file.as_file().set_len(len).map_err(unwritable)?;
    Ok(file)
}

/// Blocks the thread, so that no change of role can come in the middle.
fn load(
    keeper: &Keeper,
    wire: &mut Wire,
    file: &NamedTempFile,
    at: Bookmark,
) -> Result<(), Failure> {
    let outcome = std::thread::scope(|scope| {
        let (_loading, ended) = mpsc::channel::<()>();
        std::thread::Builder::new().name("keepalive".into()).spawn_scoped(scope, move || {
            while ended.recv_timeout(KEEPALIVE) == Err(RecvTimeoutError::Timeout) {
                wire.stream.get_mut().offer(b'\n');
            }
        })?;
        let contents = file.reopen()?;
        keeper.set_data(Data::Loading);
        io::Result::Ok(persistence::adopt(keeper.server, contents, Some(file.path()), at))
    })?;
    // Either way the old data is gone.
    outcome.map_err(|error| {
        keeper.set_data(Data::Empty);
        Failure::Unusable(error.to_string())
    })
}
