//! The cluster after one round of polling.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use tokio::time::Instant;

use super::probe::Reading;
use crate::admin::skew::Skew;
use crate::admin::topology::{NodeInfo, Topology};
use crate::admin::weights::ClusterWeights;
use crate::skew::Subject;
use crate::skew::diagnosis::TopRows;

/// What the nodes last reported. All viewers share it.
pub struct Snapshot {
    /// The time of its oldest reading or, if no node answers, of the last reading that any gave.
    pub at: Instant,
    /// A node that answered, if any did, as `host:port`.
    pub seed: String,
    pub topology: Topology,
    /// The readings of the nodes that answered, by id.
    pub readings: HashMap<String, Reading>,
    /// The weights of the primaries that report them.
    pub weights: ClusterWeights,
    skew: OnceLock<Arc<Skew>>,
}

impl Snapshot {
    pub fn new(
        at: Instant,
        seed: String,
        topology: Topology,
        readings: HashMap<String, Reading>,
    ) -> Snapshot {
        let mut per_node = Vec::new();
        let mut notes = Vec::new();
        for node in topology.primaries() {
            match readings.get(node.id()).map(|it| &it.weights) {
                Some(Ok(weights)) => per_node.push((node.peer.clone(), (**weights).clone())),
                Some(Err(cause)) => {
                    notes.push(format!("{} is not weighed here: {cause}.", node.peer))
                }
                None => {}
            }
        }
        let mut weights = ClusterWeights::of(per_node);
        weights.notes.extend(notes);
        Snapshot { at, seed, topology, readings, weights, skew: OnceLock::new() }
    }

    /// Returns the primaries that answered, in order of address.
    pub fn primaries(&self) -> impl Iterator<Item = (&NodeInfo, &Reading)> {
        self.topology.primaries().filter_map(|node| Some((node, self.readings.get(node.id())?)))
    }

    /// Returns the diagnosis. The first call runs the planner, and so may take a while.
    pub fn skew(&self) -> Arc<Skew> {
        let diagnose = || {
            let all =
                |subject| self.primaries().flat_map(|(_, it)| it.rows(subject)).cloned().collect();
            let suspects = TopRows {
                big_keys: all(Subject::BigKeys),
                hot_keys: all(Subject::HotKeys),
                tags: all(Subject::Tags),
            };
            let lists = self.primaries().find_map(|(_, it)| it.lists.as_ref());
            let limits = lists.map(|it| it.thresholds.clone()).unwrap_or_default();
            Arc::new(Skew::from_readings(&self.topology, &self.weights, &suspects, &limits))
        };
        self.skew.get_or_init(diagnose).clone()
    }
}
