//! This node's report to whoever levels the cluster.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::balancer::Balancer;
use super::weights::Weights;
use crate::cluster::MoveStage;
use crate::memory::system;
use crate::slot::{Slot, SlotSet};
use crate::util::time::UnixMillis;

const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = HOUR.saturating_mul(24);
/// Of the free memory, a plan leaves a fifth for buffers, snapshots and growth.
const USABLE: f64 = 0.8;
/// A plan fills a node only to this part of its `maxmemory`, so that the next write does not evict.
const USABLE_UNDER_LIMIT: f64 = 0.95;

impl Balancer {
    /// Returns what this node tells whoever plans a rebalance.
    pub fn weigh(&self) -> Weights {
        let (settings, now) = (self.peers.settings.get(), UnixMillis::now());
        let (mut departed, mut bytes, mut calm) = (SlotSet::default(), [0, 0], DAY);
        let machine = self.peers.cluster.view();
        for transfer in machine.all_slot_moves() {
            let age = (now - transfer.updated).max(Duration::from_millis(1));
            calm = calm.min(if transfer.stage.has_ended() { age } else { Duration::ZERO });
            if age < HOUR {
                bytes[usize::from(transfer.is_export)] += transfer.stats.moved_bytes.load(Relaxed);
            }
            if age < DAY && transfer.is_export && transfer.stage == MoveStage::Succeeded {
                departed |= &transfer.slots;
            }
        }
        let (owned, trouble) = (machine.me().slots.clone(), machine.obstacle_to_moves());
        drop(machine);

        let is_syncing = self.replication.replicas.borrow().values().any(|it| !it.is_online());
        let trouble = trouble
            .or_else(|| is_syncing.then(|| "a replica is syncing".into()))
            .or_else(|| (!settings.skew_tracking).then(|| "skew-tracking is off".into()));
        let loads = self.monitor.window.lock().loads();
        let weigh = |slot: Slot| {
            (slot.index() as u16, self.store.slot_totals(slot).bytes, loads[slot.index()])
        };
        let slots: Vec<_> = owned.iter().map(weigh).collect();
        let room = system::available_bytes().map_or(u64::MAX, |free| (free as f64 * USABLE) as u64);
        let held: u64 = slots.iter().map(|(_, bytes, _)| bytes).sum();
        let mut capacity = held.saturating_add(room);
        if settings.maxmemory != 0 {
            let footprint = self.eviction.footprint();
            let besides_slots =
                (footprint.used() - footprint.overhead.uncounted()).saturating_sub(held);
            let usable = (settings.maxmemory as f64 * USABLE_UNDER_LIMIT) as u64;
            capacity = capacity.min(usable.saturating_sub(besides_slots));
        }
        Weights {
            automation: settings.rebalance_auto,
            weight: f64::from(settings.rebalance_weight) / 100.0,
            capacity,
            trouble,
            sees_load: settings.skew_tracking,
            needs_login: self.users.get(b"default").map(|user| !user.is_open()),
            calm_millis: calm.as_millis() as u64,
            received_bytes: bytes[0],
            sent_bytes: bytes[1],
            departed: departed.format_ranges(','),
            slots,
        }
    }
}
