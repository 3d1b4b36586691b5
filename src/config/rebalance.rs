//! The choices in a rebalance, which the command line shares with the settings.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::syntax::Names;

/// What is to be levelled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Goal {
    Memory,
    Load,
    Both,
    Slots,
}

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
