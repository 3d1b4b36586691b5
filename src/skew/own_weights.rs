//! Builds this node's [`Weights`], its report to whoever rebalances the cluster.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::balancer::Balancer;
use super::weights::Weights;
use crate::cluster::MoveStage;
use crate::config::Settings;
use crate::memory::system;
use crate::slot::{Slot, SlotSet};
use crate::util::time::UnixMillis;

const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = HOUR.saturating_mul(24);
/// The part of the system's free memory that a plan may fill. The rest is left for buffers,
/// snapshots and growth.
const USABLE_FREE_MEMORY: f64 = 0.8;
/// The part of `maxmemory` that a plan may fill, so that the next write does not evict.
const USABLE_MAXMEMORY: f64 = 0.95;

impl Balancer {
    /// Returns what this node tells whoever plans a rebalance.
    pub fn own_weights(&self) -> Weights {
        let settings = self.peers.settings.get();
        let now = UnixMillis::now();
        let mut departed = SlotSet::default();
        let mut received_bytes = 0;
        let mut sent_bytes = 0;
        let mut since_last_move = DAY;
        let machine = self.peers.cluster.view();
        for slot_move in machine.all_slot_moves() {
            // An age of zero would mean that a move is under way.
            let age = (now - slot_move.updated).max(Duration::from_millis(1));
            if slot_move.stage.has_ended() {
                since_last_move = since_last_move.min(age);
            } else {
                since_last_move = Duration::ZERO;
            }
            if age < HOUR {
                let moved_bytes = slot_move.stats.moved_bytes.load(Relaxed);
                if slot_move.is_export {
                    sent_bytes += moved_bytes;
                } else {
                    received_bytes += moved_bytes;
                }
            }
            if age < DAY && slot_move.is_export && slot_move.stage == MoveStage::Succeeded {
                departed |= &SlotSet::from(&slot_move.slots);
            }
        }
        let owned = machine.me().slots.clone();
        let mut trouble = machine.obstacle_to_moves();
        drop(machine);

        let is_syncing =
            self.replication.replicas.borrow().values().any(|replica| !replica.is_online());
        if trouble.is_none() {
            if is_syncing {
                trouble = Some("a replica is syncing".into());
            } else if !settings.skew_tracking {
                trouble = Some("skew-tracking is off".into());
            }
        }
        let loads = self.monitor.window.lock().loads();
        let weigh_slot = |slot: Slot| {
            (slot.index() as u16, self.store.slot_totals(slot).bytes, loads[slot.index()])
        };
        let slots: Vec<_> = owned.iter().map(weigh_slot).collect();
        let slot_bytes = slots.iter().map(|(_, bytes, _)| bytes).sum();
        Weights {
            automation: settings.rebalance_auto,
            weight: f64::from(settings.rebalance_weight) / 100.0,
            capacity: self.capacity(slot_bytes, &settings),
            trouble,
            sees_load: settings.skew_tracking,
            needs_login: self.users.get(b"default").map(|user| !user.is_open()),
            calm_millis: since_last_move.as_millis() as u64,
            received_bytes,
            sent_bytes,
            departed: departed.format_ranges(','),
            slots,
        }
    }

    /// Returns the most bytes that this node's slots could take, given that they take `slot_bytes`.
    fn capacity(&self, slot_bytes: u64, settings: &Settings) -> u64 {
        let room = system::available_bytes()
            .map_or(u64::MAX, |free| (free as f64 * USABLE_FREE_MEMORY) as u64);
        let system_capacity = slot_bytes.saturating_add(room);
        if settings.maxmemory == 0 {
            return system_capacity;
        }
        let footprint = self.eviction.footprint();
        let counted = footprint.used() - footprint.overhead.uncounted();
        let besides_slots = counted.saturating_sub(slot_bytes);
        let usable = (settings.maxmemory as f64 * USABLE_MAXMEMORY) as u64;
        system_capacity.min(usable.saturating_sub(besides_slots))
    }
}
