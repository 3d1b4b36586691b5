//! The bytes and the load of each slot of a cluster. Evenkeel nodes report them, and for other
//! servers they are estimated.

mod foreign;

use indicatif::HumanBytes;
use tokio::time::{Instant, sleep_until};

pub use self::foreign::estimate_slots;

use self::foreign::Counters;
use super::access::Access;
use super::client::Client;
use super::survey::{Node, Peer, Survey};
use super::{Error, Result, fail};
use crate::config::Goal;
use crate::skew::plan::{Dimension, Layout};
use crate::skew::{WINDOW, Weights};
use crate::slot::{Slot, SlotSet};

/// The weights of all slots, in the form that the planner takes.
pub struct Weighing {
    pub layout: Layout,
    /// The primaries, in the order of the layout's members.
    pub primaries: Vec<Peer>,
    /// Where the figures are less than exact, and why.
    pub notes: Vec<String>,
}

/// Reads the weights of the primaries that answer, once in each window.
struct Scales {
    /// A connection to each primary, with its counters if its weights are estimated.
    clients: Vec<(Client, Option<Counters>)>,
    /// Each primary's latest weights.
    weights: Vec<Weights>,
    /// The load of every slot, at each reading so far.
    looks: Vec<Vec<f32>>,
}

impl Weighing {
    /// Reads the weights, and watches the load for `windows` more windows if there is load and the
    /// goal depends on it. Slots whose owner is missing, as during a move, weigh nothing.
    pub async fn fetch(
        survey: &Survey,
        goal: Goal,
        mut windows: u32,
        step: impl Fn(&str),
    ) -> Result<Weighing> {
        let nodes: Vec<_> = survey.primaries().filter(|it| it.is_reachable()).collect();
        let mut scales = Scales::open(&survey.access, &nodes, &step).await?;
        let has_foreign = scales.clients.iter().any(|(_, counters)| counters.is_some());
        let is_idle = !has_foreign && scales.looks[0].iter().all(|&load| load == 0.0);
        windows = match goal {
            Goal::Memory | Goal::Slots => 0,
            Goal::Both if is_idle => 0,
            _ => windows.max(has_foreign.into()),
        };
        if windows > 0 {
            step(&format!("Watching the load for {} s", (WINDOW * windows).as_secs()));
            let started = Instant::now();
            // The first reading has no load for another server, whose counters need two readings.
            if has_foreign {
                scales.looks.clear();
            }
            for window in 1..=windows {
                sleep_until(started + WINDOW * window).await;
                scales.look().await?;
            }
        }

        let Scales { clients, mut weights, looks } = scales;
        give_each_slot_one_owner(&mut weights);
        let mut layout = Weights::layout(&weights).map_err(Error::Failed)?;
        match nodes.iter().zip(&weights).find(|(_, weights)| !weights.sees_load) {
            None => Weights::add_load(&mut layout, &looks, WINDOW),
            Some((node, _)) if goal == Goal::Load => {
                fail!("{} has skew-tracking off, so its load is unknown", node.peer)
            }
            Some(_) => {}
        }
        let mut notes = Vec::new();
        for (index, node) in nodes.iter().enumerate() {
            let (_, counters) = &clients[index];
            match counters {
                Some(counters) => notes.push(counters.caveat(node)),
                None => notes.extend(trouble(&node.peer, &weights[index])),
            }
        }
        Ok(Weighing { notes, layout, primaries: nodes.iter().map(|it| it.peer.clone()).collect() })
    }

    /// Returns the index of a primary among the layout's members.
    pub fn place_of(&self, id: &str) -> Option<usize> {
        self.primaries.iter().position(|peer| peer.id == id)
    }

    /// Returns the layout with no bound on the primaries that can make room by evicting.
    pub fn layout_with_eviction(&self, survey: &Survey) -> Layout {
        let mut layout = self.layout.clone();
        for (member, peer) in layout.members.iter_mut().zip(&self.primaries) {
            let limit = survey.node(&peer.id).and_then(Node::memory_limit);
            if limit.is_some_and(|limit| limit.evicts_any_key()) {
                member.capacity = u64::MAX;
            }
        }
        layout
    }

    /// Returns the error that says that a primary's slots do not fit on the others, with the
    /// figures.
    pub fn lack_of_room(&self, layout: &Layout, leaver: usize) -> Error {
        let bytes = layout.totals(Dimension::Memory);
        let mut rooms = Vec::new();
        for (at, member) in layout.members.iter().enumerate() {
            if member.weight > 0.0 {
                let room = HumanBytes(member.capacity.saturating_sub(bytes[at] as u64));
                rooms.push(format!("{} has room for {room}", self.primaries[at]));
            }
        }
        let heaviest = layout.heaviest(leaver, Dimension::Memory).map_or(0, |it| it.bytes);
        Error::Failed(format!(
            "the slots of {} do not fit on the other primaries: they take {}, the largest {}, and \
             {}; raise maxmemory or add a primary. Under an allkeys- policy, --allow-eviction lets \
             other keys make way",
            self.primaries[leaver],
            HumanBytes(bytes[leaver] as u64),
            HumanBytes(heaviest),
            rooms.join(", ")
        ))
    }

    /// Combines weights that have been fetched already. With no primaries, the layout has no slots
    /// either.
    pub fn of(primaries: Vec<(Peer, Weights)>) -> Weighing {
        let (primaries, mut weights): (Vec<_>, Vec<_>) = primaries.into_iter().unzip();
        give_each_slot_one_owner(&mut weights);
        let mut layout = Weights::layout(&weights).unwrap_or_default();
        if weights.iter().all(|it| it.sees_load) {
            Weights::add_load(&mut layout, &[Weights::look(&weights)], WINDOW);
        }
        let notes = primaries.iter().zip(&weights).filter_map(|(peer, it)| trouble(peer, it));
        Weighing { layout, notes: notes.collect(), primaries }
    }
}

/// Returns a note if a node reports that its weights are unreliable.
fn trouble(node: &Peer, weights: &Weights) -> Option<String> {
    Some(format!("{node} reports that {}.", weights.trouble.as_ref()?))
}

impl Scales {
    /// Connects to the nodes, and takes the first reading.
    async fn open(access: &Access, nodes: &[&Node], step: impl Fn(&str)) -> Result<Scales> {
        let mut clients = Vec::new();
        let mut weights = Vec::new();
        for node in nodes {
            let mut client = node.peer.connect(access).await?;
            if node.report()?.server.is_evenkeel() {
                weights.push(fetch_from_node(&mut client).await?);
                clients.push((client, None));
            } else {
                step(&format!("Sampling the keys of {}", node.peer));
                let (sampled, counters) = foreign::sample(&mut client, node).await?;
                weights.push(sampled);
                clients.push((client, Some(counters)));
            }
        }
        Ok(Scales { clients, looks: vec![Weights::look(&weights)], weights })
    }

    /// Takes another reading.
    async fn look(&mut self) -> Result {
        for ((client, counters), weights) in self.clients.iter_mut().zip(&mut self.weights) {
            match counters {
                Some(counters) => counters.update(client, weights).await?,
                None => *weights = fetch_from_node(client).await?,
            }
        }
        self.looks.push(Weights::look(&self.weights));
        Ok(())
    }
}

/// Reads an Evenkeel node's weights.
pub async fn fetch_from_node(client: &mut Client) -> Result<Weights> {
    let json = client.call(&["SKEW", "WEIGHTS", Weights::VERSION]).await?.bytes();
    let unreadable =
        |cause| Error::Failed(format!("cannot read the weights of {}: {cause}", client.address));
    serde_json::from_slice(&json).map_err(unreadable)
}

/// Leaves a slot that several primaries list to the first of them, and gives the slots that none
/// lists to the first primary, with no weight.
fn give_each_slot_one_owner(primaries: &mut [Weights]) {
    let mut owned = SlotSet::default();
    for weights in primaries.iter_mut() {
        weights.slots.retain(|&(slot, ..)| Slot::new(slot).is_some_and(|slot| owned.insert(slot)));
    }
    if let Some(first) = primaries.first_mut() {
        let unowned = Slot::all().filter(|&slot| !owned.contains(slot));
        first.slots.extend(unowned.map(|slot| (slot.index() as u16, 0, 0.0)));
    }
}
