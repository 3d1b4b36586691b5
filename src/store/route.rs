//! Who serves a slot, as far as a request needs to know.

use std::sync::Arc;

/// Addresses are the `endpoint:port` of a redirection.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Route {
    #[default]
    Unassigned,
    Owned,
    /// Owned, but being handed over, so that requests wait.
    Withheld,
    Migrating {
        to: Arc<str>,
    },
    Importing {
        owner: Arc<str>,
    },
    /// The owner is this node's primary.
    Replicated {
        owner: Arc<str>,
    },
    Elsewhere {
        owner: Arc<str>,
    },
}

impl Route {
    /// Whether no request for the slot can run here, even after ASKING.
    pub fn is_away(&self) -> bool {
        matches!(self, Route::Unassigned | Route::Elsewhere { .. })
    }
}
