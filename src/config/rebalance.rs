//! The values of `rebalance-by` and `rebalance-auto`, which the admin commands take too.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::syntax::Names;

/// What a rebalance evens out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Goal {
    Memory,
    Load,
    Both,
    Slots,
}

/// The state of automatic rebalancing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Automation {
    Off,
    On,
    Paused,
}

impl Goal {
    pub(super) const NAMES: Names<Self> = &[
        ("memory", Self::Memory),
        ("load", Self::Load),
        ("both", Self::Both),
        ("slots", Self::Slots),
    ];
}

impl Automation {
    pub(super) const NAMES: Names<Self> =
        &[("off", Self::Off), ("on", Self::On), ("paused", Self::Paused)];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }
}
