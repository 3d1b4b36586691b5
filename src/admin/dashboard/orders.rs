//! The changes that a viewer can ask for, and how each is planned.

use std::pin::Pin;
use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::OnceCell;

use crate::admin::access::Access;
use crate::admin::change::{
    Cancellation, Control, Eviction, Failover, Join, Mode, Moves, Rebalance, Removal,
    RemovalOptions, Switch,
};
use crate::admin::survey::Survey;
use crate::admin::weighing::Weighing;
use crate::admin::wording::{Page, Proposal};
use crate::admin::{Error, Result, fail, slots};
use crate::config::{Automation, Goal};

/// For how many windows a rebalance watches the load, as the command does by default.
const WINDOWS: u32 = 2;

/// The body of a request to `/api/preview`.
#[derive(Deserialize)]
#[serde(tag = "action", rename_all = "snake_case", deny_unknown_fields)]
pub enum Order {
    Rebalance {
        by: Option<Goal>,
        /// The slots' weights, which are kept so that planning again comes out the same.
        #[serde(skip)]
        weighing: OnceCell<Weighing>,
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
        weighing: OnceCell<Weighing>,
    },
    Failover {
        node: String,
        mode: Option<Mode>,
    },
    Auto {
        mode: Automation,
    },
}

type Work = Pin<Box<dyn Future<Output = Result>>>;

/// A plan of any kind, with its texts.
pub struct Planned {
    pub json: Value,
    pub text: String,
    pub is_empty: bool,
    pub conclusion: Option<String>,
    pub carry_out: Box<dyn FnOnce(Arc<Control>) -> Work>,
}

impl Order {
    pub fn name(&self) -> &'static str {
        match self {
            Order::Rebalance { .. } => "rebalance",
            Order::Move { .. } => "move",
            Order::Cancel { .. } => "cancel",
            Order::Add { .. } => "add",
            Order::Drain { .. } => "drain",
            Order::Failover { .. } => "failover",
            Order::Auto { .. } => "auto",
        }
    }

    /// Plans the change. It reads the topology anew, since a snapshot is a little old.
    pub async fn plan(&self, access: &Access, seed: &str) -> Result<Planned> {
        let survey = &match self {
            Order::Rebalance { .. } => Rebalance::settled_topology(access, seed).await?,
            _ => Survey::fetch(access, seed).await?,
        };
        Ok(match self {
            Order::Rebalance { by, weighing } => {
                let by = by.unwrap_or(Goal::Both);
                let weighing =
                    weighing.get_or_try_init(|| Weighing::fetch(survey, by, WINDOWS, |_| ()));
                Rebalance::plan(survey, weighing.await?, by, Eviction::Forbidden).await?.into()
            }
            Order::Move { slots, to } => {
                let slots = slots::parse(slots).map_err(Error::Failed)?;
                let target = survey.find(to).await?;
                Moves::plan(survey, &[(target, slots)], Eviction::Forbidden).await?.into()
            }
            Order::Cancel { node } => Cancellation::plan(survey, survey.find(node).await?)?.into(),
            Order::Add { address, replica_of } => {
                let primary = match replica_of {
                    Some(name) => Some(survey.find(name).await?),
                    None => None,
                };
                Join::plan(survey, address, primary).await?.into()
            }
            Order::Drain { node, remove, weighing } => {
                let node = survey.find(node).await?;
                let options =
                    RemovalOptions { heir: None, eviction: Eviction::Forbidden, weighing };
                let removal = Removal::plan(survey, node, options).await?;
                match remove {
                    Some(true) => removal.into(),
                    _ if node.slots.is_empty() => fail!("{} has no slots to drain", node.peer),
                    _ => removal.drain.into(),
                }
            }
            Order::Failover { node, mode } => {
                let node = survey.find(node).await?;
                let mode = mode.unwrap_or(Mode::Orderly);
                if node.row.is_replica {
                    Failover::to(survey, node, mode)?.into()
                } else {
                    Failover::from(survey, node, mode)?.into()
                }
            }
            Order::Auto { mode } => Switch::plan(survey, *mode)?.into(),
        })
    }
}

impl<P: Proposal + 'static> From<P> for Planned {
    fn from(plan: P) -> Planned {
        let mut page = Page::default();
        plan.describe(&mut page);
        Planned {
            json: json!(plan),
            text: page.text().into(),
            is_empty: plan.is_empty(),
            conclusion: plan.conclusion(),
            carry_out: Box::new(|control| Box::pin(async move { plan.carry_out(&control).await })),
        }
    }
}
