//! The report that a primary gives to whoever rebalances the cluster.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::plan::{Layout, Member, OwnedSlot};
use super::traffic_window::TRAFFIC_WINDOW;
use crate::config::Automation;
use crate::slot::{Slot, SlotSet};

/// One primary's slots with their sizes and loads, and its limits. It travels as JSON, so the names
/// of its fields are part of the protocol.
#[derive(Clone, Serialize, Deserialize)]
pub struct Weights {
    pub automation: Automation,
    pub weight: f64,
    /// The most bytes that its slots could take.
    pub capacity: u64,
    /// The reason why automatic rebalancing should leave it alone for now.
    pub trouble: Option<String>,
    /// Whether it measures load. If not, its slots seem to have none.
    pub sees_load: bool,
    /// Whether its default user needs a login, if the node tells.
    pub needs_login: Option<bool>,
    /// The time since its last whole-slot move ended, or 0 during one.
    pub calm_millis: u64,
    /// The bytes that whole-slot moves have brought to it in the last hour.
    pub received_bytes: u64,
    /// The bytes that they have taken from it.
    pub sent_bytes: u64,
    /// The slots that it gave away in the last day, as ranges.
    pub departed: String,
    /// The number, the bytes and the load of each slot that it owns.
    pub slots: Vec<(u16, u64, f32)>,
}

impl Weights {
    /// The version of the JSON. More fields may be added within a version.
    pub const VERSION: &str = "1";

    pub fn departed(&self) -> SlotSet {
        SlotSet::parse(&self.departed, ',').unwrap_or_default()
    }

    /// Builds the planner's layout from all primaries' reports, with the members in the order
    /// given. The loads stay 0 until [`Weights::add_load`].
    pub fn layout<'w>(primaries: impl IntoIterator<Item = &'w Weights>) -> Result<Layout, String> {
        let mut members = Vec::new();
        let mut owned_slots = vec![None; Slot::COUNT];
        for (owner, Weights { weight, capacity, slots, .. }) in primaries.into_iter().enumerate() {
            members.push(Member {
                weight: weight.max(0.0),
                capacity: *capacity,
                ..Member::default()
            });
            for &(number, bytes, _) in slots {
                let slot = Slot::new(number).ok_or(format!("there is no slot {number}"))?;
                // No sum may overflow, whatever a node says.
                let owned = OwnedSlot {
                    slot,
                    owner,
                    bytes: bytes.min(1 << 48),
                    load: 0.0,
                    earlier_load: 0.0,
                };
                if owned_slots[slot.index()].replace(owned).is_some() {
                    return Err(format!("two nodes own slot {slot}"));
                }
            }
        }
        let require_owner = |(slot, owned): (Slot, Option<_>)| {
            owned.ok_or_else(|| format!("no node owns slot {slot}"))
        };
        let owned_slots =
            Slot::all().zip(owned_slots).map(require_owner).collect::<Result<_, _>>()?;
        Ok(Layout { members, owned_slots, load_seconds: 0.0 })
    }

    /// Sets the loads in a layout of all slots. `load_samples` are results of
    /// [`Weights::slot_loads`], taken an `interval` apart. Each slot gets the means of their
    /// earlier and their later half.
    pub fn add_load(layout: &mut Layout, load_samples: &[Vec<f32>], interval: Duration) {
        let (earlier, later) = load_samples.split_at(load_samples.len() / 2);
        let earlier = if earlier.is_empty() { later } else { earlier };
        for owned in &mut layout.owned_slots {
            let slot = owned.slot.index();
            let mean = |load_samples: &[Vec<f32>]| {
                let sum: f64 = load_samples.iter().map(|loads| f64::from(loads[slot])).sum();
                sum / load_samples.len().max(1) as f64
            };
            owned.earlier_load = mean(earlier);
            owned.load = mean(later);
        }
        let further = interval.min(TRAFFIC_WINDOW) * later.len().saturating_sub(1) as u32;
        layout.load_seconds = (TRAFFIC_WINDOW + further).as_secs_f64();
    }

    /// Returns the load of every slot, by slot number.
    pub fn slot_loads<'w>(primaries: impl IntoIterator<Item = &'w Weights>) -> Vec<f32> {
        let mut loads = vec![0.0; Slot::COUNT];
        for &(slot, _, load) in primaries.into_iter().flat_map(|weights| &weights.slots) {
            loads[usize::from(slot) % Slot::COUNT] = load.clamp(0.0, 1e12);
        }
        loads
    }
}
