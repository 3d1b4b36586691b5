//! Who serves a slot, as far as a request needs to know.

use std::sync::Arc;

use crate::net::Endpoints;

/// Where the requests for a slot go. The cluster's state machine sets it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Route {
    /// No node owns the slot.
    #[default]
    Unassigned,
    /// This node owns the slot.
    Owned,
    /// This node owns the slot, but is handing it over, so requests wait.
    Withheld,
    /// This node owns the slot and is moving it key by key. A request for a missing key gets `ASK`.
    Migrating { to: Arc<Endpoints> },
    /// This node is receiving the slot key by key, and serves requests that follow ASKING.
    Importing { owner: Arc<Endpoints> },
    /// This node's primary owns the slot.
    Replicated {
        owner: Arc<Endpoints>,
        /// Where to ask for a key that is not here, while the primary is moving the slot's keys
        /// away.
        migrating_to: Option<Arc<Endpoints>>,
    },
    /// Another shard owns the slot, so requests get `MOVED`.
    Elsewhere { owner: Arc<Endpoints> },
}

impl Route {
    /// Returns whether the slot is being moved key by key, so that some of its keys may be on
    /// another node.
    pub fn is_open(&self) -> bool {
        matches!(
            self,
            Route::Migrating { .. }
                | Route::Importing { .. }
                | Route::Replicated { migrating_to: Some(_), .. }
        )
    }

    /// Returns whether no request for the slot can run here, even after ASKING.
    pub fn is_away(&self) -> bool {
        matches!(self, Route::Unassigned | Route::Elsewhere { .. })
    }
}
