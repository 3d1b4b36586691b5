//! How each kind of skew is caused, and how it is relieved.

use indicatif::{HumanBytes, HumanCount};

use super::cluster_client::KeyRequest;
use super::shop::{
    Item, ORDERS, PRICE_KEY, PROFILES, PROFILES_KEY, SALE_PERCENT, TENANT, order_key,
};
use super::{BATCH, Demo, DemoEvent};
use crate::admin::change::{ChangeControl, Eviction, Moves, Plan, Rebalance, Split};
use crate::admin::skew::Finding;
use crate::admin::weights::ClusterWeights;
use crate::admin::{Result, fail};
use crate::config::Goal;
use crate::net::RespValue;
use crate::skew::diagnosis::Cause;
use crate::skew::plan::Dimension;
use crate::slot::SlotSet;

/// The kinds of skew that the demo shows.
#[derive(Clone, Copy, PartialEq)]
pub enum Scenario {
    UnevenSlots,
    HeavyTag,
    BigKey,
    HotKey,
}

impl Scenario {
    pub const ALL: [Scenario; 4] =
        [Scenario::UnevenSlots, Scenario::HeavyTag, Scenario::BigKey, Scenario::HotKey];

    pub fn title(self) -> &'static str {
        match self {
            Scenario::UnevenSlots => "Uneven slots",
            Scenario::HeavyTag => "A heavy hash tag",
            Scenario::BigKey => "A big key",
            Scenario::HotKey => "A hot key",
        }
    }

    pub fn dimension(self) -> Dimension {
        if self == Scenario::HotKey { Dimension::Load } else { Dimension::Memory }
    }

    /// Returns whether the finding names what this scenario has caused.
    pub fn is_found_in(self, finding: &Finding) -> bool {
        let (cause, name) = match self {
            Scenario::UnevenSlots => (Cause::UnevenSlots, None),
            Scenario::HeavyTag => (Cause::HeavyTag, Some(TENANT)),
            Scenario::BigKey => (Cause::BigKey, Some(PROFILES_KEY)),
            Scenario::HotKey => (Cause::HotReads, Some(PRICE_KEY)),
        };
        finding.cause == cause
            && finding.dimension == self.dimension()
            && finding.row.as_ref().map(|row| &*row.name) == name.map(str::as_bytes)
    }
}

impl Demo<'_> {
    pub(super) async fn cause(&mut self, scenario: Scenario) -> Result {
        match scenario {
            Scenario::UnevenSlots => {
                self.say("A careless move gives the first node half of the others' slots.");
                self.crowd_first_node().await?;
            }
            Scenario::HeavyTag => {
                let count = HumanCount(ORDERS as u64);
                let example = order_key(7, false);
                self.say(format!("A tenant stores {count} orders under one tag, as in {example}."));
                self.store((0..ORDERS).map(Item::Order)).await?;
                self.shop.lock().await.has_orders = true;
            }
            Scenario::BigKey => {
                let count = HumanCount(PROFILES as u64);
                self.say(format!("The profiles of {count} users go into one hash."));
                self.store((0..PROFILES).map(Item::Profile)).await?;
                self.shop.lock().await.has_profiles = true;
            }
            Scenario::HotKey => {
                self.say(format!(
                    "A sale begins: {SALE_PERCENT}% of the reads ask for one price, which keeps changing."
                ));
                self.store([Item::Price]).await?;
                self.shop.lock().await.has_sale = true;
            }
        }
        Ok(())
    }

    pub(super) async fn apply_remedy(&mut self, scenario: Scenario, finding: &Finding) -> Result {
        match scenario {
            Scenario::UnevenSlots => self.rebalance().await,
            Scenario::HeavyTag => self.refine_tag().await,
            Scenario::BigKey => self.split(finding.parts as usize).await,
            Scenario::HotKey => self.read_copies().await,
        }
    }

    /// Moves half of the other primaries' slots to the first.
    async fn crowd_first_node(&self) -> Result {
        let topology = Rebalance::settled_topology(self.access, self.seed).await?;
        let mut slots = SlotSet::default();
        let nodes: Vec<_> = topology.primaries().collect();
        for node in &nodes[1..] {
            for slot in node.slots.iter().take(node.slots.len() / 2) {
                slots.insert(slot);
            }
        }
        let moves = Moves::plan(&topology, &[(nodes[0], slots)], Eviction::Forbidden).await?;
        moves.execute(&ChangeControl::silent(self.access)).await
    }

    async fn rebalance(&self) -> Result {
        let topology = Rebalance::settled_topology(self.access, self.seed).await?;
        let weights = ClusterWeights::fetch(&topology, Goal::Memory, 0, |_| {}).await?;
        let plan = Rebalance::plan(&topology, &weights, Goal::Memory, Eviction::Forbidden).await?;
        let slots: usize = plan.moves.transfers.iter().map(|it| it.slots.len()).sum();
        let slots = HumanCount(slots as u64);
        let bytes = HumanBytes(plan.bytes);
        self.say(format!(
            "A rebalance moves {slots} slots with {bytes}, while the traffic goes on."
        ));
        plan.execute(&ChangeControl::silent(self.access)).await
    }

    /// Moves each order from the tenant's hash tag to a tag of its own.
    async fn refine_tag(&mut self) -> Result {
        let example = order_key(7, true);
        self.say(format!(
            "The shop copies each order to a tag of its own, as in {example}, reads them \
             there, and deletes the old keys."
        ));
        let numbers = Vec::from_iter(0..ORDERS);
        let on_old_keys = |command, numbers: &[usize]| {
            Vec::from_iter(
                numbers.iter().map(|&it| KeyRequest::new(command, &order_key(it, false), &[])),
            )
        };
        for numbers in numbers.chunks(BATCH) {
            let values = self.client.call(&on_old_keys("GET", numbers)).await?;
            let write = |(&number, value): (_, RespValue)| {
                KeyRequest::new("SET", &order_key(number, true), &[&value.text()])
            };
            self.client.call(&Vec::from_iter(numbers.iter().zip(values).map(write))).await?;
        }
        self.shop.lock().await.has_fine_tags = true;
        self.client.call(&on_old_keys("UNLINK", &numbers)).await.map(drop)
    }

    async fn split(&mut self, parts: usize) -> Result {
        let topology = Rebalance::settled_topology(self.access, self.seed).await?;
        let journal = self.folder.join("journal");
        let plan = Split::plan(
            &topology,
            PROFILES_KEY.into(),
            0,
            parts,
            false,
            Some(&journal),
            Eviction::Forbidden,
        )
        .await?;
        let Split { prefix, suffix, first, .. } = &plan;
        self.say(format!(
            "A split copies the hash into {parts} parts, and verifies them. The shop reads \
             {prefix}N{suffix}, where N = {first} + crc32(field) % {parts}, and deletes the original."
        ));
        let names = plan.parts.iter().map(|part| part.name.clone()).collect();
        plan.execute(&ChangeControl::silent(self.access)).await?;
        self.shop.lock().await.profile_keys = names;
        self.client.call(&[KeyRequest::new("UNLINK", PROFILES_KEY, &[])]).await.map(drop)
    }

    /// Has the shop read the price from its copies on all primaries.
    async fn read_copies(&mut self) -> Result {
        let replies = self.client.call(&[KeyRequest::new("SKEW COPIES", PRICE_KEY, &[])]).await?;
        let names: Vec<_> = replies[0].items().iter().map(RespValue::text).collect();
        let Some(example) = names.first() else { fail!("SKEW COPIES gave no names") };
        self.say(format!(
            "SKEW COPIES gives {} names, such as {example}. The shop reads one at random, \
             and still writes to the original.",
            names.len()
        ));
        self.shop.lock().await.price_names = names;
        Ok(())
    }

    fn say(&self, text: impl AsRef<str>) {
        (self.show)(DemoEvent::Narration(text.as_ref()));
    }
}
