//! The data that a snapshot covers.

use std::sync::Arc;

use crate::config::SharedSettings;
use crate::observe::Stats;
use crate::scripting::Scripts;
use crate::store::Store;

/// The handles by which the node's keys and functions are saved and replaced.
#[derive(Clone)]
pub struct Dataset {
    pub settings: Arc<SharedSettings>,
    pub store: Arc<Store>,
    pub scripts: Arc<Scripts>,
    pub stats: Arc<Stats>,
}
