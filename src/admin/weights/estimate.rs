//! Estimates for Redis and Valkey nodes, which know neither the bytes nor the requests of a slot.

use tokio::time::Instant;

use crate::admin::Result;
use crate::admin::connection::{Connection, field};
use crate::admin::topology::NodeInfo;
use crate::config::Automation;
use crate::net::RespValue;
use crate::skew::Weights;
use crate::slot::{Slot, SlotSet};

/// How many keys of each slot are measured.
const SAMPLED_KEYS: usize = 8;
/// The most key names that are fetched at a time.
const NAMES_AT_ONCE: usize = 200_000;
/// The part of a node's free memory that a plan may fill. The sizes are estimates, and a move
/// keeps a margin of its own.
const USABLE: f64 = 0.7;
/// About what a small request takes on the wire, since SLOT-STATS does not count requests.
const REQUEST_BYTES: f64 = 32.0;

/// The last reading of a node's counters.
pub struct Counters {
    read_at: Instant,
    commands: u64,
    /// Each slot's running total of work, if the node has CLUSTER SLOT-STATS.
    work: Option<Vec<f64>>,
    /// Each slot's number of keys, which stands in for its work otherwise.
    keys: Vec<f64>,
}

/// Estimates a node's weights, as yet without load, and takes the first reading of its counters.
pub async fn sample(connection: &mut Connection, node: &NodeInfo) -> Result<(Weights, Counters)> {
    let mut slots = Vec::new();
    let mut keys = vec![0.0; Slot::COUNT];
    for size in estimate_slots(connection, &node.slots, SAMPLED_KEYS).await? {
        slots.push((size.slot.index() as u16, size.bytes, 0.0));
        keys[size.slot.index()] = size.keys as f64;
    }
    let bytes = slots.iter().map(|(_, bytes, _)| *bytes).fold(0, u64::saturating_add);
    let room = node.memory_limit().map_or(u64::MAX, |it| (it.free_bytes() as f64 * USABLE) as u64);
    let weights = Weights {
        automation: Automation::Off,
        weight: 1.0,
        capacity: bytes.saturating_add(room),
        trouble: None,
        sees_load: true,
        needs_login: None,
        calm_millis: 0,
        received_bytes: 0,
        sent_bytes: 0,
        departed: String::new(),
        slots,
    };
    Ok((weights, Counters::read(connection, keys).await?))
}

/// A slot's number of keys, and an estimate of their bytes.
pub struct SlotSize {
    pub slot: Slot,
    pub keys: u64,
    pub bytes: u64,
}

/// Estimates each slot's size from up to `sampled_keys` of its keys.
pub async fn estimate_slots(
    connection: &mut Connection,
    slots: &SlotSet,
    sampled_keys: usize,
) -> Result<Vec<SlotSize>> {
    let mut estimates: Vec<_> =
        slots.iter().map(|slot| SlotSize { slot, keys: 0, bytes: 0 }).collect();
    for database in connection.databases().await? {
        connection.select(database).await?;
        for some in estimates.chunks_mut(NAMES_AT_ONCE / sampled_keys) {
            let slots = some.iter().map(|estimate| estimate.slot).collect();
            let counts = connection.count_keys_in(database, &slots).await?;
            let lists =
                connection.for_slots("GETKEYSINSLOT", &slots, &[&sampled_keys.to_string()]).await?;
            let lists: Vec<Vec<_>> = lists
                .iter()
                .map(|list| list.items().iter().map(RespValue::bytes).collect())
                .collect();
            let mut sizes = connection.memory_usage(&lists.concat()).await?.into_iter();
            for ((estimate, keys), list) in some.iter_mut().zip(counts).zip(&lists) {
                let sizes: Vec<_> = sizes.by_ref().take(list.len()).flatten().collect();
                let mean =
                    sizes.iter().map(|&it| it as f64).sum::<f64>() / sizes.len().max(1) as f64;
                estimate.keys += keys;
                estimate.bytes += (mean * keys as f64) as u64;
            }
        }
    }
    connection.select(0).await?;
    Ok(estimates)
}

impl Counters {
    async fn read(connection: &mut Connection, keys: Vec<f64>) -> Result<Counters> {
        let mut work = None;
        let reply =
            connection.try_call(&["CLUSTER", "SLOT-STATS", "SLOTSRANGE", "0", "16383"]).await?;
        for stats in reply.items() {
            if let [slot, amounts] = stats.items()
                && let Some(slot) = slot.number().and_then(Slot::new)
                && let Some(micros) = amounts.get("cpu-usec").number()
                && let Some(bytes) = amounts.get("network-bytes-in").number()
            {
                let work = work.get_or_insert_with(|| vec![0.0; Slot::COUNT]);
                work[slot.index()] = micros as f64 + bytes as f64 / REQUEST_BYTES;
            }
        }
        let info = connection.call(&["INFO", "stats"]).await?.text();
        let commands = field(&info, "total_commands_processed").and_then(|it| it.parse().ok());
        Ok(Counters { read_at: Instant::now(), commands: commands.unwrap_or(0), work, keys })
    }

    /// Shares the node's commands since the last reading out among its slots.
    pub async fn update(&mut self, connection: &mut Connection, weights: &mut Weights) -> Result {
        let new = Counters::read(connection, self.keys.clone()).await?;
        let old = std::mem::replace(self, new);
        let rate = self.commands.saturating_sub(old.commands) as f64
            / (self.read_at - old.read_at).as_secs_f64();
        let share = |slot: u16| match (&self.work, &old.work, usize::from(slot)) {
            (Some(new), Some(old), slot) => (new[slot] - old[slot]).max(0.0),
            (.., slot) => self.keys[slot],
        };
        let whole = weights.slots.iter().map(|&(slot, ..)| share(slot)).sum::<f64>().max(1.0);
        for (slot, _, load) in &mut weights.slots {
            *load = (rate * share(*slot) / whole) as f32;
        }
        Ok(())
    }

    /// Returns the note that tells the user how this node's figures were estimated.
    pub fn caveat(&self, node: &NodeInfo) -> String {
        let basis =
            if self.work.is_some() { "CLUSTER SLOT-STATS" } else { "their numbers of keys" };
        let server =
            node.report.as_ref().map_or("another server".into(), |it| it.server.to_string());
        format!(
            "{} runs {server}, so its slots' bytes are estimated from up to {SAMPLED_KEYS} keys each, and its \
             requests are shared out among them by {basis}. Its big keys, hot keys and tags are not seen.",
            node.peer
        )
    }
}
