//! Estimates for Redis and Valkey nodes, which know neither the bytes nor the requests of a slot.

use tokio::time::Instant;

use crate::admin::Result;
use crate::admin::client::{Client, Reply, field};
use crate::admin::survey::Node;
use crate::config::Automation;
use crate::skew::Weights;
use crate::slot::Slot;

const SAMPLED_KEYS: &str = "8";
/// About what a small request takes on the wire, since SLOT-STATS does not count requests.
const REQUEST_BYTES: f64 = 32.0;

/// The last reading of a node's counters.
pub struct Counters {
    read_at: Instant,
    commands: u64,
    /// By slot, if the node keeps statistics of that.
    work: Option<Vec<f64>>,
    keys: Vec<f64>,
}

pub async fn sample(client: &mut Client, node: &Node) -> Result<(Weights, Counters)> {
    let counts = client.count_keys(&node.slots).await?;
    let lists = client.for_slots("GETKEYSINSLOT", &node.slots, &[SAMPLED_KEYS]).await?;
    let lists: Vec<Vec<_>> =
        lists.iter().map(|list| list.items().iter().map(Reply::bytes).collect()).collect();
    let requests: Vec<_> =
        lists.iter().flatten().map(|key| vec![&b"MEMORY"[..], b"USAGE", key]).collect();
    let mut sizes = client.pipeline(&requests).await?.into_iter();

    let (mut slots, mut keys) = (Vec::new(), vec![0.0; Slot::COUNT]);
    for ((slot, count), list) in counts.into_iter().zip(&lists) {
        // A key that has gone meanwhile has no size.
        let sizes: Vec<_> = sizes.by_ref().take(list.len()).filter_map(|it| it.number()).collect();
        let mean = sizes.iter().map(|&it| it as f64).sum::<f64>() / sizes.len().max(1) as f64;
        slots.push((slot.index() as u16, (mean * count as f64) as u64, 0.0));
        keys[slot.index()] = count as f64;
    }
    let bytes = slots.iter().map(|(_, bytes, _)| *bytes).fold(0, u64::saturating_add);
    let limit = node.number("maxmemory").filter(|&limit| limit > 0).unwrap_or(u64::MAX);
    let weights = Weights {
        automation: Automation::Off,
        weight: 1.0,
        capacity: bytes
            .saturating_add(limit.saturating_sub(node.number("used_memory").unwrap_or(0))),
        trouble: None,
        sees_load: true,
        calm_millis: 0,
        received_bytes: 0,
        sent_bytes: 0,
        departed: String::new(),
        slots,
    };
    Ok((weights, Counters::read(client, keys).await?))
}

impl Counters {
    async fn read(client: &mut Client, keys: Vec<f64>) -> Result<Counters> {
        let mut work = None;
        for stats in
            client.ask(&["CLUSTER", "SLOT-STATS", "SLOTSRANGE", "0", "16383"]).await?.items()
        {
            if let [slot, amounts] = &stats.items()[..]
                && let Some(slot) = slot.number().and_then(Slot::new)
                && let [Some(micros), Some(bytes)] =
                    ["cpu-usec", "network-bytes-in"].map(|it| amounts.get(it).number())
            {
                work.get_or_insert_with(|| vec![0.0; Slot::COUNT])[slot.index()] =
                    micros as f64 + bytes as f64 / REQUEST_BYTES;
            }
        }
        let info = client.call(&["INFO", "stats"]).await?.text();
        let commands = field(&info, "total_commands_processed").and_then(|it| it.parse().ok());
        Ok(Counters { read_at: Instant::now(), commands: commands.unwrap_or(0), work, keys })
    }

    /// Shares the node's commands since the last reading out among its slots.
    pub async fn update(&mut self, client: &mut Client, weights: &mut Weights) -> Result {
        let new = Counters::read(client, self.keys.clone()).await?;
        let old = std::mem::replace(self, new);
        let rate = self.commands.saturating_sub(old.commands) as f64
            / (self.read_at - old.read_at).as_secs_f64();
        let share = |slot: u16| match (&self.work, &old.work, usize::from(slot)) {
            (Some(new), Some(old), slot) => (new[slot] - old[slot]).max(0.0),
            (.., slot) => self.keys[slot],
        };
        let whole = weights.slots.iter().map(|&(slot, ..)| share(slot)).sum::<f64>().max(1.0);
        weights
            .slots
            .iter_mut()
            .for_each(|(slot, _, load)| *load = (rate * share(*slot) / whole) as f32);
        Ok(())
    }

    pub fn caveat(&self, node: &Node) -> String {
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
