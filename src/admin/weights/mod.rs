//! The bytes and the load of each slot of a cluster. Evenkeel nodes report them, and for other
//! servers they are estimated.

mod estimate;

use indicatif::HumanBytes;
use tokio::time::{Instant, sleep_until};

pub use self::estimate::estimate_slots;

use self::estimate::Counters;
use super::access::Access;
use super::connection::Connection;
use super::topology::{NodeInfo, Peer, Topology};
use super::{Error, Result, fail};
use crate::config::Goal;
use crate::skew::plan::{Dimension, Layout};
use crate::skew::{TRAFFIC_WINDOW, Weights};
use crate::slot::{Slot, SlotSet};

/// The weights of all slots, in the form that the planner takes.
pub struct ClusterWeights {
    pub layout: Layout,
    /// The primaries, in the order of the layout's members.
    pub primaries: Vec<Peer>,
    /// Where the figures are less than exact, and why.
    pub notes: Vec<String>,
}

/// Reads the weights of the primaries that answer, once in each window.
struct Sampler {
    /// A connection to each primary, with its counters if its weights are estimated.
    connections: Vec<(Connection, Option<Counters>)>,
    /// Each primary's latest weights.
    per_node: Vec<Weights>,
    /// The load of every slot, at each reading so far.
    readings: Vec<Vec<f32>>,
}

impl ClusterWeights {
    /// Reads the weights, and watches the load for `windows` more windows if there is load and the
    /// goal depends on it. Slots whose owner is missing, as during a move, weigh nothing.
    pub async fn fetch(
        topology: &Topology,
        goal: Goal,
        mut windows: u32,
        step: impl Fn(&str),
    ) -> Result<ClusterWeights> {
        let nodes: Vec<_> = topology.primaries().filter(|it| it.is_reachable()).collect();
        let mut sampler = Sampler::open(&topology.access, &nodes, &step).await?;
        let has_foreign = sampler.connections.iter().any(|(_, counters)| counters.is_some());
        let is_idle = !has_foreign && sampler.readings[0].iter().all(|&load| load == 0.0);
        windows = match goal {
            Goal::Memory | Goal::Slots => 0,
            Goal::Both if is_idle => 0,
            _ => windows.max(has_foreign.into()),
        };
        if windows > 0 {
            step(&format!("Watching the load for {} s", (TRAFFIC_WINDOW * windows).as_secs()));
            let started = Instant::now();
            // The first reading has no load for another server, whose counters need two readings.
            if has_foreign {
                sampler.readings.clear();
            }
            for window in 1..=windows {
                sleep_until(started + TRAFFIC_WINDOW * window).await;
                sampler.read().await?;
            }
        }

        let Sampler { connections, mut per_node, readings } = sampler;
        give_each_slot_one_owner(&mut per_node);
        let mut layout = Weights::layout(&per_node).map_err(Error::Failed)?;
        match nodes.iter().zip(&per_node).find(|(_, weights)| !weights.sees_load) {
            None => Weights::add_load(&mut layout, &readings, TRAFFIC_WINDOW),
            Some((node, _)) if goal == Goal::Load => {
                fail!("{} has skew-tracking off, so its load is unknown", node.peer)
            }
            Some(_) => {}
        }
        let mut notes = Vec::new();
        for (index, node) in nodes.iter().enumerate() {
            let (_, counters) = &connections[index];
            match counters {
                Some(counters) => notes.push(counters.caveat(node)),
                None => notes.extend(trouble(&node.peer, &per_node[index])),
            }
        }
        Ok(ClusterWeights {
            notes,
            layout,
            primaries: nodes.iter().map(|it| it.peer.clone()).collect(),
        })
    }

    /// Returns the index of a primary among the layout's members.
    pub fn index_of(&self, id: &str) -> Option<usize> {
        self.primaries.iter().position(|peer| peer.id == id)
    }

    /// Returns the layout with no bound on the primaries that can make room by evicting.
    pub fn layout_with_eviction(&self, topology: &Topology) -> Layout {
        let mut layout = self.layout.clone();
        for (member, peer) in layout.members.iter_mut().zip(&self.primaries) {
            let limit = topology.node(&peer.id).and_then(NodeInfo::memory_limit);
            if limit.is_some_and(|limit| limit.evicts_any_key()) {
                member.capacity = u64::MAX;
            }
        }
        layout
    }

    /// Returns the error that says that a primary's slots do not fit on the others, with the
    /// figures.
    pub fn lack_of_room(&self, layout: &Layout, leaving: usize) -> Error {
        let bytes = layout.totals(Dimension::Memory);
        let mut rooms = Vec::new();
        for (at, member) in layout.members.iter().enumerate() {
            if member.weight > 0.0 {
                let room = HumanBytes(member.capacity.saturating_sub(bytes[at] as u64));
                rooms.push(format!("{} has room for {room}", self.primaries[at]));
            }
        }
        let heaviest = layout.heaviest(leaving, Dimension::Memory).map_or(0, |it| it.bytes);
        Error::Failed(format!(
            "the slots of {} do not fit on the other primaries: they take {}, the largest {}, and \
             {}; raise maxmemory or add a primary. Under an allkeys- policy, --allow-eviction lets \
             other keys make way",
            self.primaries[leaving],
            HumanBytes(bytes[leaving] as u64),
            HumanBytes(heaviest),
            rooms.join(", ")
        ))
    }

    /// Combines weights that have been fetched already. With no primaries, the layout has no slots
    /// either.
    pub fn of(primaries: Vec<(Peer, Weights)>) -> ClusterWeights {
        let (primaries, mut per_node): (Vec<_>, Vec<_>) = primaries.into_iter().unzip();
        give_each_slot_one_owner(&mut per_node);
        let mut layout = Weights::layout(&per_node).unwrap_or_default();
        if per_node.iter().all(|it| it.sees_load) {
            Weights::add_load(&mut layout, &[Weights::slot_loads(&per_node)], TRAFFIC_WINDOW);
        }
        let notes = primaries.iter().zip(&per_node).filter_map(|(peer, it)| trouble(peer, it));
        ClusterWeights { layout, notes: notes.collect(), primaries }
    }
}

/// Returns a note if a node reports that its weights are unreliable.
fn trouble(node: &Peer, weights: &Weights) -> Option<String> {
    Some(format!("{node} reports that {}.", weights.trouble.as_ref()?))
}

impl Sampler {
    /// Connects to the nodes, and takes the first reading.
    async fn open(access: &Access, nodes: &[&NodeInfo], step: impl Fn(&str)) -> Result<Sampler> {
        let mut connections = Vec::new();
        let mut per_node = Vec::new();
        for node in nodes {
            let mut connection = node.peer.connect(access).await?;
            if node.report()?.server.is_evenkeel() {
                per_node.push(fetch_from_node(&mut connection).await?);
                connections.push((connection, None));
            } else {
                step(&format!("Sampling the keys of {}", node.peer));
                let (sampled, counters) = estimate::sample(&mut connection, node).await?;
                per_node.push(sampled);
                connections.push((connection, Some(counters)));
            }
        }
        Ok(Sampler { connections, readings: vec![Weights::slot_loads(&per_node)], per_node })
    }

    /// Takes another reading.
    async fn read(&mut self) -> Result {
        for ((connection, counters), weights) in self.connections.iter_mut().zip(&mut self.per_node)
        {
            match counters {
                Some(counters) => counters.update(connection, weights).await?,
                None => *weights = fetch_from_node(connection).await?,
            }
        }
        self.readings.push(Weights::slot_loads(&self.per_node));
        Ok(())
    }
}

/// Reads an Evenkeel node's weights.
pub async fn fetch_from_node(connection: &mut Connection) -> Result<Weights> {
    let json = connection.call(&["SKEW", "WEIGHTS", Weights::VERSION]).await?.bytes();
    let unreadable = |cause| {
        Error::Failed(format!("cannot read the weights of {}: {cause}", connection.address))
    };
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
