//! The state of the replication thread, which it reports to the cluster and to INFO.

use std::cell::Cell;
use std::time::Instant;

use super::Replication;
use super::state::LinkState;
use crate::clients::NewExecutor;
use crate::cluster::{DataState, DataStatus, NodeId};
use crate::store::ReplOffset;
use crate::util::time::UnixMillis;

/// What the replication thread knows of the node's data. That thread's futures share it.
pub struct RoleState<'a> {
    pub replication: &'a Replication,
    pub new_executor: NewExecutor<'a>,
    /// The status that was last reported to the cluster.
    status: Cell<DataStatus>,
    /// The primary that the data last came from, which at the start is the one in `nodes.conf`.
    pub synced_with: Cell<Option<NodeId>>,
    /// The offset in the node's files, while a restarted primary compares it with its replicas'.
    /// Dropping the keys of lost slots moves the feed's own offset meanwhile.
    pub loaded_offset: Cell<Option<ReplOffset>>,
}

impl<'a> RoleState<'a> {
    /// Creates the state just after the files have been loaded. `data` says what they held.
    pub fn new(
        replication: &'a Replication,
        data: DataState,
        new_executor: NewExecutor<'a>,
    ) -> RoleState<'a> {
        let feed = &replication.store.feed;
        // A replica's files that have no replid are from before its first sync with this shard.
        let is_unsynced = data == DataState::Snapshot
            && replication.cluster.is_replica()
            && feed.position().is_none();
        let data = if is_unsynced { DataState::Empty } else { data };
        let summary = feed.summary();
        let primary =
            replication.cluster.desired_role().borrow().primary.as_ref().map(|primary| primary.id);
        RoleState {
            replication,
            new_executor,
            status: Cell::new(DataStatus { data, ..DataStatus::default() }),
            synced_with: Cell::new(primary),
            loaded_offset: Cell::new(Some(summary.previous.unwrap_or(summary.end).offset)),
        }
    }

    pub fn set_link(&self, state: LinkState) {
        self.replication.link.lock().state = state;
        self.replication.update_node_state();
    }

    /// Records that the link to the primary is up.
    pub fn set_link_up(&self) {
        let mut link = self.replication.link.lock();
        link.last_heard = Some(Instant::now());
        link.last_error = None;
        drop(link);
        self.set_data(DataState::LinkUp);
        self.set_link(LinkState::Up);
    }

    /// Records that the link to the primary is down. `has_stopped` says that the primary sent
    /// something that this node cannot use.
    pub fn set_link_down(&self, has_stopped: bool) {
        self.set_link(LinkState::Down);
        let before = self.data();
        if before == DataState::LinkUp {
            self.replication.link.lock().down_since = Some(Instant::now());
        }
        // A transaction that was only partly applied leaves data that matches no offset.
        let has_offset = self.replication.store.feed.position().is_some();
        self.set_data(match before {
            DataState::Empty => DataState::Empty,
            DataState::LinkUp | DataState::SyncStopped if !has_offset => DataState::Empty,
            _ if has_stopped => DataState::SyncStopped,
            DataState::LinkUp => DataState::LinkDown(UnixMillis::steady()),
            _ => before,
        });
    }

    /// Sets INFO's `master_link_error`, and returns whether that has changed.
    pub fn set_link_error(&self, error: Option<String>) -> bool {
        let mut link = self.replication.link.lock();
        let is_new = link.last_error != error;
        link.last_error = error;
        is_new
    }

    pub fn data(&self) -> DataState {
        self.status.get().data
    }

    pub fn data_generation(&self) -> u64 {
        self.status.get().data_generation
    }

    /// Reports a new state of the data to the cluster.
    pub fn set_data(&self, data: DataState) {
        self.report(|status| status.data = data);
    }

    /// Reports the data's status to the cluster, with the current offset and with `change` applied.
    pub fn report(&self, change: impl FnOnce(&mut DataStatus)) {
        let feed = &self.replication.store.feed;
        let ReplOffset(offset) = self.loaded_offset.get().unwrap_or_else(|| feed.repl_offset());
        let tracks_offset = feed.position().is_some();
        let mut status = DataStatus { offset, tracks_offset, ..self.status.get() };
        change(&mut status);
        self.status.set(status);
        self.replication.cluster.report_data_status(status);
    }
}
