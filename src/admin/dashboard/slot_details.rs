//! One slot's keys and tags, asked of its owner when a viewer opens it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::OnceCell;
use tokio::time::{Instant, sleep, timeout};

use super::key_names::{named_row, put_name};
use super::probe::{PROBE_TIMEOUT, SUBJECTS};
use super::snapshot::Snapshot;
use super::views::{list_name, weight};
use crate::admin::skew::list;
use crate::admin::{Error, Result, fail};
use crate::net::RespValue;
use crate::slot::Slot;

/// For how long an answer is cached.
const CACHE_LIFETIME: Duration = Duration::from_secs(2);
/// The least time between two questions, however many slots the viewers open.
const PAUSE: Duration = Duration::from_millis(50);
const ROWS: usize = 20;
const SHOWN_NAME_BYTES: usize = 1024;

/// A slot's details, which the first viewer to ask fetches for all.
type CachedDetails = Arc<OnceCell<Result<Value>>>;

/// A cache of the details of the slots that viewers have opened.
#[derive(Default)]
pub struct SlotDetails {
    recent: Mutex<HashMap<Slot, (Instant, CachedDetails)>>,
    /// The lock that spaces the questions out.
    rate_limit: tokio::sync::Mutex<()>,
}

impl SlotDetails {
    /// Returns a slot's details as JSON.
    pub async fn describe(&self, snapshot: &Snapshot, slot: Slot) -> Result<Value> {
        let answer = {
            let mut recent = self.recent.lock();
            recent.retain(|_, (asked_at, _)| asked_at.elapsed() < CACHE_LIFETIME);
            let (_, answer) =
                recent.entry(slot).or_insert_with(|| (Instant::now(), Arc::default()));
            answer.clone()
        };
        let fetch_in_turn = async || {
            let guard = self.rate_limit.lock().await;
            sleep(PAUSE).await;
            drop(guard);
            let timed_out =
                |_| Error::Unreachable(format!("no reply from the owner of slot {slot}"));
            timeout(PROBE_TIMEOUT, fetch(snapshot, slot)).await.map_err(timed_out)?
        };
        answer.get_or_init(fetch_in_turn).await.clone()
    }
}

async fn fetch(snapshot: &Snapshot, slot: Slot) -> Result<Value> {
    let owners = snapshot.topology.primaries().filter(|it| it.slots.contains(slot));
    let Some(owner) = owners.max_by_key(|it| it.row.epoch) else {
        fail!("no node owns slot {slot}")
    };
    owner.report()?;
    let mut connection = owner.peer.connect(&snapshot.topology.access).await?;
    let number = slot.to_string();
    let keys = connection.count_keys(&slot.into()).await?[0].1;
    let sample =
        connection.try_call(&["CLUSTER", "GETKEYSINSLOT", &number, &ROWS.to_string()]).await?;
    let name = |key: bytes::Bytes| {
        let mut json = json!({});
        put_name(&mut json, "key", &key);
        json
    };
    let sample = sample.items();
    let sample = sample.iter().map(RespValue::bytes).filter(|it| it.len() <= SHOWN_NAME_BYTES);
    let (bytes, load) = weight(snapshot, slot);
    let mut json = json!({
        "slot": slot.index(), "node": owner.peer, "keys": keys, "bytes": bytes, "load": load,
        "sample": sample.map(name).collect::<Vec<_>>(),
    });
    for subject in SUBJECTS {
        // Another server has no such lists, and nor has a node whose tracking is off.
        let rows = match list(&mut connection, subject, ROWS, Some(slot)).await {
            Err(Error::Failed(_)) => Vec::new(),
            other => other?,
        };
        json[list_name(subject)] = rows.iter().map(|row| named_row(subject, row)).collect();
    }
    Ok(json)
}
