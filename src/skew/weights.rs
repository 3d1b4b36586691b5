//! What a primary tells whoever levels the cluster. It travels as JSON.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::plan::{Holding, Layout, Member};
use super::window::WINDOW;
use crate::config::Automation;
use crate::slot::{Slot, SlotSet};

#[derive(Clone, Serialize, Deserialize)]
pub struct Weights {
    pub automation: Automation,
    pub weight: f64,
    /// The most bytes that its slots could take.
    pub capacity: u64,
    /// Why the automatic mode should leave it alone for now.
    pub trouble: Option<String>,
    /// If not, its slots seem to have none.
    pub sees_load: bool,
    /// Whether its default user needs a login, if the node tells.
    pub needs_login: Option<bool>,
    /// Since its last whole-slot move ended, or 0 during one.
    pub calm_millis: u64,
    /// By whole-slot moves in the last hour, to it and from it.
    pub received_bytes: u64,
    pub sent_bytes: u64,
    /// The slots that it gave away in the last day, as ranges.
    pub departed: String,
    /// The number, the bytes and the load of each slot that it owns.
    pub slots: Vec<(u16, u64, f32)>,
}

impl Weights {
    /// That of the JSON. More fields may be added within a version.
    pub const VERSION: &str = "1";

    pub fn departed(&self) -> SlotSet {
        SlotSet::parse(&self.departed, ',').unwrap_or_default()
    }

    /// The members are in the order given. The loads are left at nothing until [`Weights::add_load`].
    pub fn layout<'w>(primaries: impl IntoIterator<Item = &'w Weights>) -> Result<Layout, String> {
        let (mut members, mut holdings) = (Vec::new(), vec![None; Slot::COUNT]);
        for (owner, Weights { weight, capacity, slots, .. }) in primaries.into_iter().enumerate() {
            members.push(Member {
                weight: weight.max(0.0),
                capacity: *capacity,
                ..Member::default()
            });
            for &(number, bytes, _) in slots {
                let slot = Slot::new(number).ok_or(format!("there is no slot {number}"))?;
                // No sum may overflow, whatever a node says.
                let holding = Holding {
                    slot,
                    owner,
                    bytes: bytes.min(1 << 48),
                    load: 0.0,
                    earlier_load: 0.0,
                };
                if holdings[slot.index()].replace(holding).is_some() {
                    return Err(format!("two nodes own slot {slot}"));
                }
            }
        }
        let owned = |(slot, holding): (Slot, Option<_>)| {
            holding.ok_or_else(|| format!("no node owns slot {slot}"))
        };
        let holdings = Slot::all().zip(holdings).map(owned).collect::<Result<_, _>>()?;
        Ok(Layout { members, holdings, load_seconds: 0.0 })
    }

    /// Gives a layout of all slots the means of the earlier and the later half of `looks`, which
    /// were taken an `interval` apart.
    pub fn add_load(layout: &mut Layout, looks: &[Vec<f32>], interval: Duration) {
        let (earlier, later) = looks.split_at(looks.len() / 2);
        let earlier = if earlier.is_empty() { later } else { earlier };
        for holding in &mut layout.holdings {
            [holding.earlier_load, holding.load] = [earlier, later].map(|looks| {
                let loads = looks.iter().map(|look| f64::from(look[holding.slot.index()]));
                loads.sum::<f64>() / looks.len().max(1) as f64
            });
        }
        let further = interval.min(WINDOW) * later.len().saturating_sub(1) as u32;
        layout.load_seconds = (WINDOW + further).as_secs_f64();
    }

    /// Every slot's load.
    pub fn look<'w>(primaries: impl IntoIterator<Item = &'w Weights>) -> Vec<f32> {
        let mut loads = vec![0.0; Slot::COUNT];
        for &(slot, _, load) in primaries.into_iter().flat_map(|it| &it.slots) {
            loads[usize::from(slot) % Slot::COUNT] = load.clamp(0.0, 1e12);
        }
        loads
    }
}
