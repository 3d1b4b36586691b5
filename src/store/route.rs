//! Who serves a slot, as far as a request needs to know.

use std::sync::Arc;

use crate::net::Endpoints;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Route {
    #[default]
    Unassigned,
    Owned,
    /// Owned, but being handed over, so that requests wait.
    Withheld,
    Migrating {
        to: Arc<Endpoints>,
    },
    Importing {
        owner: Arc<Endpoints>,
    },
    /// The owner is this node's primary.
    Replicated {
        owner: Arc<Endpoints>,
        /// Where to ask for a key that is not here, while the primary is moving the slot's keys away.
        migrating_to: Option<Arc<Endpoints>>,
    },
    Elsewhere {
        owner: Arc<Endpoints>,
    },
}

impl Route {
    /// Whether the slot is being moved key by key, so that some of its keys may be on another node.
    pub fn is_open(&self) -> bool {
        matches!(
            self,
            Route::Migrating { .. }
                | Route::Importing { .. }
                | Route::Replicated { migrating_to: Some(_), .. }
        )
    }

    /// Whether no request for the slot can run here, even after ASKING.
    pub fn is_away(&self) -> bool {
        matches!(self, Route::Unassigned | Route::Elsewhere { .. })
    }
}
