//! Makes the node what the cluster says it is, a primary or a replica, and reports how that goes.
//!
//! The cluster raises the holds at the instant of a change. This thread then waits for the writes
//! that were under way, turns the feed round, and lowers them.

use std::cell::Cell;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::state::LinkState;
use super::{Replication, link};
use crate::clients::NewExecutor;
use crate::cluster::{DataState, DataStatus, DesiredRole, NodeId};
use crate::resp::cmd;
use crate::slot::Slot;
use crate::store::{NodeState, ReplId, ReplOffset};
use crate::util::time::UnixMillis;

/// How stale the offset that the cluster knows may be.
const REPORT_INTERVAL: Duration = Duration::from_millis(10);
const REVIEW_INTERVAL: Duration = Duration::from_millis(250);

pub(super) struct RoleKeeper<'a> {
    pub replication: &'a Replication,
    pub new_executor: NewExecutor<'a>,
    progress: Cell<DataStatus>,
    /// The primary that the data last came from, which at the start is the one in `nodes.conf`.
    pub synced_with: Cell<Option<NodeId>>,
    /// The offset in the node's files, while a restarted primary compares it with its replicas'.
    /// Dropping the keys of lost slots moves the feed's own offset meanwhile.
    loaded_offset: Cell<Option<ReplOffset>>,
}

/// Starts once the files are loaded. `data` is what they held.
pub async fn run_role(replication: &Replication, data: DataState, new_executor: NewExecutor<'_>) {
    let feed = &replication.store.feed;
    // Such files are from before the replica's first sync with this shard.
    let is_unsynced = data == DataState::Snapshot
        && replication.cluster.is_replica()
        && feed.position().is_none();
    let data = if is_unsynced { DataState::Empty } else { data };
    let summary = feed.summary();
    let primary = replication.cluster.duty().borrow().primary.as_ref().map(|primary| primary.id);
    let keeper = RoleKeeper {
        replication,
        new_executor,
        progress: Cell::new(DataStatus { data, ..DataStatus::default() }),
        synced_with: Cell::new(primary),
        loaded_offset: Cell::new(Some(summary.branch.unwrap_or(summary.end).position)),
    };
    tokio::select! {
            biased;
            never = keeper.follow_duty() => match never {},
    never = keeper.report_offsets() => match never {},
    never = keeper.tend_replicas() => match never {},
        }
}

impl<'a> RoleKeeper<'a> {
    async fn follow_duty(&self) -> Infallible {
        let (mut duties, mut was_leading) = (self.replication.cluster.duty(), false);
        loop {
            let duty = duties.borrow_and_update().clone();
            self.join_lineage(duty.data_generation, !was_leading && duty.primary.is_none());
            let Some(primary) = &duty.primary else {
                self.lead(&duty, was_leading);
                was_leading = true;
                _ = duties.changed().await;
                continue;
            };
            self.step_down(std::mem::take(&mut was_leading));
            tokio::select! {
                biased;
                () = changed(&mut duties, &duty) => {}
                never = link::follow(self, primary) => return never,
            }
            self.lose_link(false);
            self.set_link_error(None);
        }
    }

    fn join_lineage(&self, lineage: u64, is_promoted: bool) {
        if lineage != self.progress.get().data_generation {
            self.replication.store.wait_for_writers();
            self.replication.store.feed.restart_at(None);
            // A full sync may have ended after CLUSTER RESET dropped the keys.
            if is_promoted {
                Slot::all().for_each(|slot| self.replication.store.discard_keys(slot));
                self.replication.store.finish_losses();
            }
            self.synced_with.set(None);
            self.loaded_offset.set(None);
            self.report(|it| (it.data, it.data_generation) = (DataState::Empty, lineage));
        }
    }

    fn lead(&self, duty: &DesiredRole, was_leading: bool) {
        let (replication, store) = (self.replication, &self.replication.store);
        if !was_leading {
            // Others may know more of the old history than this node does.
            store.feed.branch(ReplId::random());
            store.feed.set_relaying(false);
            replication.forget_questions();
            self.synced_with.set(None);
        }
        if duty.may_feed_replicas {
            self.loaded_offset.set(None);
        }
        // A node that may yet give way changes nothing, or expiry alone could put its files ahead.
        replication.cluster.change(|machine| {
            store.set_state(
                NodeState::FOLLOWING,
                machine.me().is_replica() || !duty.may_feed_replicas,
            )
        });
        replication.cluster.discard_stray_keys();
        replication.review_state();
        if duty.stop_writes {
            store.wait_for_writers();
            store.recall_loans();
        }
        self.report(|it| it.writes_stopped = duty.stop_writes);
    }

    fn step_down(&self, was_leading: bool) {
        let store = &self.replication.store;
        if was_leading {
            store.wait_for_writers();
            self.replication.link.lock().down_since = Some(Instant::now());
        }
        store.feed.set_relaying(true);
        self.replication.review_state();
        // The data of a primary that restarted and never served is as old as its files.
        let has_served = self.loaded_offset.take().is_none();
        self.report(|it| {
            it.writes_stopped = false;
            if was_leading && has_served && store.feed.position().is_some() {
                it.data = DataState::LinkDown(UnixMillis::steady());
            }
        });
    }

    pub fn set_link(&self, state: LinkState) {
        self.replication.link.lock().state = state;
        self.replication.review_state();
    }

    pub fn gain_link(&self) {
        let mut link = self.replication.link.lock();
        (link.last_heard, link.last_error) = (Some(Instant::now()), None);
        drop(link);
        self.set_data(DataState::LinkUp);
        self.set_link(LinkState::Up);
    }

    /// `has_stopped` says that the primary sent something that this node cannot use.
    pub fn lose_link(&self, has_stopped: bool) {
        self.set_link(LinkState::Down);
        let before = self.data();
        if before == DataState::LinkUp {
            self.replication.link.lock().down_since = Some(Instant::now());
        }
        let is_whole = self.replication.store.feed.position().is_some();
        self.set_data(match before {
            DataState::Empty => DataState::Empty,
            DataState::LinkUp | DataState::SyncStopped if !is_whole => DataState::Empty,
            _ if has_stopped => DataState::SyncStopped,
            DataState::LinkUp => DataState::LinkDown(UnixMillis::steady()),
            _ => before,
        });
    }

    /// Returns whether it differs from the last one.
    pub fn set_link_error(&self, error: Option<String>) -> bool {
        let mut link = self.replication.link.lock();
        let is_new = link.last_error != error;
        link.last_error = error;
        is_new
    }

    pub fn data(&self) -> DataState {
        self.progress.get().data
    }

    pub fn set_data(&self, data: DataState) {
        self.report(|it| it.data = data);
    }

    fn report(&self, change: impl FnOnce(&mut DataStatus)) {
        let feed = &self.replication.store.feed;
        let ReplOffset(offset) = self.loaded_offset.get().unwrap_or_else(|| feed.end());
        let is_counted = feed.position().is_some();
        let mut progress = DataStatus { offset, tracks_offset: is_counted, ..self.progress.get() };
        change(&mut progress);
        self.progress.set(progress);
        self.replication.cluster.report(progress);
    }

    async fn report_offsets(&self) -> Infallible {
        let mut news = self.replication.store.feed.news();
        loop {
            _ = news.changed().await;
            self.report(|_| {});
            tokio::time::sleep(REPORT_INTERVAL).await;
        }
    }

    async fn tend_replicas(&self) -> Infallible {
        let (replication, mut last_ping) = (self.replication, Instant::now());
        loop {
            tokio::time::sleep(REVIEW_INTERVAL).await;
            replication.review_state();
            let period = replication.settings.borrow().repl_ping_replica_period;
            if replication.replicas.borrow().is_empty()
                || (last_ping.elapsed() >= period
                    && replication.store.tell_replicas(&cmd!["PING"]).is_some())
            {
                last_ping = Instant::now();
            }
        }
    }
}

/// Ends when the node is to follow another primary, or none.
async fn changed(duties: &mut watch::Receiver<DesiredRole>, old: &DesiredRole) {
    _ = duties
        .wait_for(|new| (&new.primary, new.data_generation) != (&old.primary, old.data_generation))
        .await;
}
