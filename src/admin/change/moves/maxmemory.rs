//! Keeps a move within its target's `maxmemory`, so that it evicts nothing unless the user asked.
//!
//! The plan is checked as a whole, and each transfer again as it starts. An Evenkeel target also
//! refuses what does not fit. Redis and Valkey would evict instead, and the sizes that they give are
//! estimates, so they get a margin, and each MIGRATE to them is checked as well.

use std::collections::HashMap;
use std::time::Duration;

use bytes::Bytes;
use indicatif::HumanBytes;
use tokio::time::{Instant, sleep};

use super::{MoveMethod, Moves, Transfer};
use crate::admin::change::ChangeControl;
use crate::admin::connection::{Connection, RETRY_PAUSE};
use crate::admin::slots::describe_slots;
use crate::admin::topology::{MemoryLimit, NodeInfo, Topology};
use crate::admin::{Result, fail, weights};
use crate::slot::Slot;

/// A slot of Redis or Valkey with more keys than this is measured by a sample.
const MEASURED_KEYS: usize = 10_000;
/// About what a key takes in the tables of Redis and Valkey, which MEMORY USAGE leaves out.
const FOREIGN_KEY_BYTES: u64 = 64;
/// How many times its size a key may take while it arrives: its payload is held beside it, and
/// another server may store it less compactly.
const ARRIVAL_FACTOR: u64 = 3;
/// How long a target may take to free the keys that it gave away in an earlier transfer.
const FREEING_TIMEOUT: Duration = Duration::from_secs(5);

/// Whether a node may evict its other keys to make room for a change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Eviction {
    Forbidden,
    Allowed,
}

/// The size of a transfer's slots on their source.
#[derive(Clone, Copy, Default)]
struct Size {
    keys: u64,
    bytes: u64,
}

impl Moves {
    /// Fails unless each transfer in its turn fits on its target, or may evict there.
    pub(super) async fn check_room(&mut self, topology: &Topology, eviction: Eviction) -> Result {
        for transfer in &mut self.transfers {
            transfer.may_evict = eviction == Eviction::Allowed;
        }
        if self.has_ample_room(topology) {
            return Ok(());
        }
        let mut limits: HashMap<_, _> =
            topology.primaries().filter_map(|it| Some((it.id(), it.memory_limit()?))).collect();
        for transfer in self.transfers.iter_mut().filter(|it| it.method != MoveMethod::Close) {
            let source = topology.node(&transfer.source.id).expect("the plan names known nodes");
            let target = topology.node(&transfer.target.id).expect("the plan names known nodes");
            let size = measure(topology, source, transfer).await?;
            transfer.needed_bytes = size.needed_on(target);
            if let Some(limit) = limits.get_mut(target.id()) {
                if transfer.needed_bytes > limit.free_bytes() {
                    transfer.check_can_evict(target, limit)?;
                    self.warnings.push(transfer.shortage(limit));
                }
                limit.used_bytes = limit.used_bytes.saturating_add(transfer.needed_bytes);
            }
            if let Some(limit) = limits.get_mut(source.id()) {
                limit.used_bytes = limit.used_bytes.saturating_sub(size.bytes);
            }
        }
        Ok(())
    }

    /// Returns whether each target could take all that its sources hold, which spares measuring the
    /// slots.
    fn has_ample_room(&self, topology: &Topology) -> bool {
        let mut arriving: HashMap<&str, u64> = HashMap::new();
        for transfer in &self.transfers {
            let source = topology.node(&transfer.source.id);
            let held = source.and_then(|it| it.number("used_memory")).unwrap_or(u64::MAX);
            let sum = arriving.entry(&transfer.target.id).or_default();
            *sum = sum.saturating_add(held.saturating_mul(ARRIVAL_FACTOR));
        }
        arriving.into_iter().all(|(target, bytes)| {
            let limit = topology.node(target).and_then(NodeInfo::memory_limit);
            limit.is_none_or(|limit| bytes <= limit.free_bytes())
        })
    }
}

async fn measure(topology: &Topology, source: &NodeInfo, transfer: &Transfer) -> Result<Size> {
    let mut connection = source.peer.connect(&topology.access).await?;
    let mut size = Size::default();
    if source.is_evenkeel() {
        for (slot, bytes, _) in weights::fetch_from_node(&mut connection).await?.slots {
            if Slot::new(slot).is_some_and(|slot| transfer.slots.contains(slot)) {
                size.bytes = size.bytes.saturating_add(bytes);
            }
        }
        size.keys =
            connection.count_keys(&transfer.slots).await?.iter().map(|(_, keys)| keys).sum();
    } else {
        for slot in weights::estimate_slots(&mut connection, &transfer.slots, MEASURED_KEYS).await?
        {
            size.bytes = size.bytes.saturating_add(slot.bytes);
            size.keys += slot.keys;
        }
    }
    Ok(size)
}

impl Size {
    /// Returns the bytes that the slots will take on `target`, with a margin for Redis and Valkey.
    fn needed_on(self, target: &NodeInfo) -> u64 {
        if target.is_evenkeel() {
            return self.bytes;
        }
        let margin = self.bytes / 4;
        self.bytes.saturating_add(margin).saturating_add(self.keys * FOREIGN_KEY_BYTES)
    }
}

impl Transfer {
    /// Fails unless eviction is allowed, and can make room for a transfer that does not fit.
    fn check_can_evict(&self, target: &NodeInfo, limit: &MemoryLimit) -> Result {
        let obstacle = if !limit.evicts_any_key() {
            Some(format!("its maxmemory-policy is {}", limit.policy))
        } else if self.needed_bytes > limit.max_bytes {
            Some("the slots alone are more than its limit".into())
        } else if target.is_evenkeel() && self.method != MoveMethod::Whole {
            Some("Evenkeel evicts only for slots that move whole, and these go key by key".into())
        } else {
            None
        };
        let shortage = self.shortage(limit);
        match (self.may_evict, obstacle) {
            (true, None) => Ok(()),
            (true, Some(obstacle)) => {
                fail!("{shortage}; --allow-eviction cannot help, as {obstacle}")
            }
            (false, None) => {
                fail!(
                    "{shortage}; raise that, or pass --allow-eviction to let its other keys make way"
                )
            }
            (false, Some(_)) => fail!("{shortage}; raise that, or move fewer slots"),
        }
    }

    /// Waits briefly for the target to have room, and fails if it has filled up since the plan was
    /// made.
    pub(super) async fn await_room(&self, control: &ChangeControl) -> Result {
        if self.may_evict || self.needed_bytes == 0 {
            return Ok(());
        }
        let mut target = self.target.connect(&control.access).await?;
        let deadline = Instant::now() + FREEING_TIMEOUT;
        while let Some(limit) = MemoryLimit::fetch(&mut target).await?
            && self.needed_bytes > limit.free_bytes()
        {
            if Instant::now() > deadline {
                fail!("{}", self.shortage(&limit));
            }
            control.check_stop()?;
            sleep(RETRY_PAUSE).await;
        }
        Ok(())
    }

    /// Says how much the target needs, and how much room it has.
    fn shortage(&self, limit: &MemoryLimit) -> String {
        format!(
            "{} needs {} for {} of {}, and has room for {} under its maxmemory of {}",
            self.target,
            HumanBytes(self.needed_bytes),
            describe_slots(&self.slots),
            self.source,
            HumanBytes(limit.free_bytes()),
            HumanBytes(limit.max_bytes)
        )
    }
}

/// Returns how many of `keys`, from the first on, one MIGRATE can send without making the target
/// evict. Fails if that is none.
pub async fn count_fitting(
    source: &mut Connection,
    target: &mut Connection,
    keys: &[Bytes],
) -> Result<usize> {
    let Some(limit) = MemoryLimit::fetch(target).await? else { return Ok(keys.len()) };
    let mut needed: u64 = 0;
    for (index, bytes) in source.memory_usage(keys).await?.into_iter().enumerate() {
        let bytes = bytes.unwrap_or(0).saturating_mul(ARRIVAL_FACTOR);
        needed = needed.saturating_add(bytes).saturating_add(FOREIGN_KEY_BYTES);
        if needed <= limit.free_bytes() {
            continue;
        }
        if index > 0 {
            return Ok(index);
        }
        fail!(
            "{} would evict: the next key may need {} as it arrives, and it has room for {} under \
             its maxmemory of {}; raise that, or pass --allow-eviction",
            target.address,
            HumanBytes(needed),
            HumanBytes(limit.free_bytes()),
            HumanBytes(limit.max_bytes)
        );
    }
    Ok(keys.len())
}
