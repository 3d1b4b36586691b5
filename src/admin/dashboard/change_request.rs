//! The changes that a viewer can ask for, and how each is planned.

use std::pin::Pin;
use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::OnceCell;

use crate::admin::access::Access;
use crate::admin::change::{
    AutoSwitch, Cancellation, ChangeControl, Eviction, Failover, FailoverMode, Join, Moves,
    Rebalance, Removal, RemovalOptions,
};
use crate::admin::render::{DescribePlan, TextPage};
use crate::admin::topology::Topology;
use crate::admin::weights::ClusterWeights;
use crate::admin::{Error, Result, fail, slots};
use crate::config::{Automation, Goal};

/// For how many windows a rebalance watches the load, as the command does by default.
const WINDOWS: u32 = 2;

/// The body of a request to `/api/preview`.
#[derive(Deserialize)]
#[serde(tag = "action", rename_all = "snake_case", deny_unknown_fields)]
pub enum ChangeRequest {
    Rebalance {
        by: Option<Goal>,
        /// The slots' weights, which are kept so that planning again comes out the same.
        #[serde(skip)]
        weights: OnceCell<ClusterWeights>,
    },
    Move {
        slots: String,
        to: String,
    },
    Cancel {
        node: String,
    },
    Add {
        address: String,
        replica_of: Option<String>,
    },
    Drain {
        node: String,
        remove: Option<bool>,
        /// The slots' weights, which are kept so that planning again comes out the same.
        #[serde(skip)]
        weights: OnceCell<ClusterWeights>,
    },
    Failover {
        node: String,
        mode: Option<FailoverMode>,
    },
    Auto {
        mode: Automation,
    },
}

type Work = Pin<Box<dyn Future<Output = Result>>>;

/// A plan of any kind, with its texts.
pub struct AnyPlan {
    pub json: Value,
    pub text: String,
    pub is_empty: bool,
    pub conclusion: Option<String>,
    pub execute: Box<dyn FnOnce(Arc<ChangeControl>) -> Work>,
}

impl ChangeRequest {
    pub fn name(&self) -> &'static str {
        match self {
            ChangeRequest::Rebalance { .. } => "rebalance",
            ChangeRequest::Move { .. } => "move",
            ChangeRequest::Cancel { .. } => "cancel",
            ChangeRequest::Add { .. } => "add",
            ChangeRequest::Drain { .. } => "drain",
            ChangeRequest::Failover { .. } => "failover",
            ChangeRequest::Auto { .. } => "auto",
        }
    }

    /// Plans the change. It reads the topology anew, since a snapshot is a little old.
    pub async fn plan(&self, access: &Access, seed: &str) -> Result<AnyPlan> {
        let topology = &match self {
            ChangeRequest::Rebalance { .. } => Rebalance::settled_topology(access, seed).await?,
            _ => Topology::fetch(access, seed).await?,
        };
        Ok(match self {
            ChangeRequest::Rebalance { by, weights } => {
                let by = by.unwrap_or(Goal::Both);
                let weights = weights
                    .get_or_try_init(|| ClusterWeights::fetch(topology, by, WINDOWS, |_| ()));
                Rebalance::plan(topology, weights.await?, by, Eviction::Forbidden).await?.into()
            }
            ChangeRequest::Move { slots, to } => {
                let slots = slots::parse(slots).map_err(Error::Failed)?;
                let target = topology.find(to).await?;
                Moves::plan(topology, &[(target, slots)], Eviction::Forbidden).await?.into()
            }
            ChangeRequest::Cancel { node } => {
                Cancellation::plan(topology, topology.find(node).await?)?.into()
            }
            ChangeRequest::Add { address, replica_of } => {
                let primary = match replica_of {
                    Some(name) => Some(topology.find(name).await?),
                    None => None,
                };
                Join::plan(topology, address, primary).await?.into()
            }
            ChangeRequest::Drain { node, remove, weights } => {
                let node = topology.find(node).await?;
                let options =
                    RemovalOptions { successor: None, eviction: Eviction::Forbidden, weights };
                let removal = Removal::plan(topology, node, options).await?;
                match remove {
                    Some(true) => removal.into(),
                    _ if node.slots.is_empty() => fail!("{} has no slots to drain", node.peer),
                    _ => removal.drain.into(),
                }
            }
            ChangeRequest::Failover { node, mode } => {
                let node = topology.find(node).await?;
                let mode = mode.unwrap_or(FailoverMode::Orderly);
                if node.row.is_replica {
                    Failover::plan_promoting(topology, node, mode)?.into()
                } else {
                    Failover::plan_replacing(topology, node, mode)?.into()
                }
            }
            ChangeRequest::Auto { mode } => AutoSwitch::plan(topology, *mode)?.into(),
        })
    }
}

impl<P: DescribePlan + 'static> From<P> for AnyPlan {
    fn from(plan: P) -> AnyPlan {
        let mut page = TextPage::default();
        plan.describe(&mut page);
        AnyPlan {
            json: json!(plan),
            text: page.text().into(),
            is_empty: plan.is_empty(),
            conclusion: plan.conclusion(),
            execute: Box::new(|control| Box::pin(async move { plan.execute(&control).await })),
        }
    }
}
