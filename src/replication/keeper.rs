//! Makes the node what the cluster says it is, a primary or a replica, and reports how that goes.
//!
//! The cluster raises the holds at the instant of a change. This thread then waits for the writes
//! that were under way, turns the feed round, and lowers them.

use std::cell::Cell;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::link;
use crate::cluster::{Data, Duty, NodeId, Progress};
use crate::command::{LinkState, Server};
use crate::feed::{HistoryId, words};
use crate::slot::Slot;
use crate::store::Holds;
use crate::time::UnixMillis;

/// How stale the offset that the cluster knows may be.
const REPORT_INTERVAL: Duration = Duration::from_millis(10);
const REVIEW_INTERVAL: Duration = Duration::from_millis(250);

pub(super) struct Keeper {
    pub server: &'static Server,
    progress: Cell<Progress>,
    /// The primary that the data last came from.
    pub synced_with: Cell<Option<NodeId>>,
}

/// Starts once the files are loaded. `data` is what they held.
pub async fn keep_role(server: &'static Server, data: Data) -> Infallible {
    let progress = Cell::new(Progress { data, ..Progress::default() });
    let keeper = Keeper { server, progress, synced_with: Cell::new(None) };
    tokio::select! {
        biased;
        never = keeper.follow_duty() => never,
        never = keeper.report_offsets() => never,
        never = keeper.tend_replicas() => never,
    }
}

impl Keeper {
    async fn follow_duty(&self) -> Infallible {
        let (mut duties, mut was_leading) = (self.server.cluster.duty(), false);
        loop {
            let duty = duties.borrow_and_update().clone();
            self.join_lineage(duty.lineage, !was_leading && duty.primary.is_none());
            let Some(primary) = &duty.primary else {
                self.lead(&duty, was_leading);
                was_leading = true;
                _ = duties.changed().await;
                continue;
            };
            self.step_down(std::mem::take(&mut was_leading));
            tokio::select! {
                biased;
                () = changed(&mut duties, &duty) => self.lose_link(),
                never = link::follow(self, primary) => return never,
            }
        }
    }

    fn join_lineage(&self, lineage: u64, is_promoted: bool) {
        if lineage != self.progress.get().lineage {
            self.server.store.wait_for_writers();
            self.server.store.feed.restart_at(None);
            // A full sync may have ended after CLUSTER RESET dropped the keys.
            if is_promoted {
                Slot::all().for_each(|slot| self.server.store.discard_keys(slot));
            }
            self.synced_with.set(None);
            self.report(|it| (it.data, it.lineage) = (Data::Empty, lineage));
        }
    }

    fn lead(&self, duty: &Duty, was_leading: bool) {
        let (server, store) = (self.server, &self.server.store);
        if !was_leading {
            // Others may know more of the old history than this node does.
            store.feed.branch(HistoryId::random());
            store.feed.set_relaying(false);
            server.replication.forget_questions();
            self.synced_with.set(None);
        }
        server
            .cluster
            .change(|machine| store.set_holds(Holds::FOLLOWING, machine.me().is_replica()));
        server.cluster.discard_stray_keys();
        server.review_holds();
        if duty.stop_writes {
            store.wait_for_writers();
            store.recall_loans();
        }
        self.report(|it| it.writes_stopped = duty.stop_writes);
    }

    fn step_down(&self, was_leading: bool) {
        let store = &self.server.store;
        if was_leading {
            store.wait_for_writers();
            self.server.replication.link.lock().down_since = Some(Instant::now());
        }
        store.feed.set_relaying(true);
        self.server.review_holds();
        self.report(|it| {
            it.writes_stopped = false;
            if was_leading && store.feed.bookmark().is_some() {
                it.data = Data::CutOff(UnixMillis::steady());
            }
        });
    }

    pub fn set_link(&self, state: LinkState) {
        self.server.replication.link.lock().state = state;
        self.server.review_holds();
    }

    pub fn gain_link(&self) {
        let mut link = self.server.replication.link.lock();
        (link.last_heard, link.last_error) = (Some(Instant::now()), None);
        drop(link);
        self.set_data(Data::Following);
        self.set_link(LinkState::Up);
    }

    pub fn lose_link(&self) {
        self.set_link(LinkState::Down);
        if self.progress.get().data == Data::Following {
            self.server.replication.link.lock().down_since = Some(Instant::now());
            let is_whole = self.server.store.feed.bookmark().is_some();
            self.set_data(if is_whole { Data::CutOff(UnixMillis::steady()) } else { Data::Empty });
        }
    }

    pub fn set_data(&self, data: Data) {
        self.report(|it| it.data = data);
    }

    fn report(&self, change: impl FnOnce(&mut Progress)) {
        let feed = &self.server.store.feed;
        let (offset, is_counted) = (feed.end().0, feed.bookmark().is_some());
        let mut progress = Progress { offset, is_counted, ..self.progress.get() };
        change(&mut progress);
        self.progress.set(progress);
        self.server.cluster.report(progress);
    }

    async fn report_offsets(&self) -> Infallible {
        let mut news = self.server.store.feed.news();
        loop {
            _ = news.changed().await;
            self.report(|_| {});
            tokio::time::sleep(REPORT_INTERVAL).await;
        }
    }

    async fn tend_replicas(&self) -> Infallible {
        let (server, mut last_ping) = (self.server, Instant::now());
        loop {
            tokio::time::sleep(REVIEW_INTERVAL).await;
            server.review_holds();
            let period = server.settings.borrow().repl_ping_replica_period;
            if server.replication.replicas.borrow().is_empty()
                || (last_ping.elapsed() >= period
                    && server.store.tell_replicas(&words!["PING"]).is_some())
            {
                last_ping = Instant::now();
            }
        }
    }
}

/// Ends when the node is to follow another primary, or none.
async fn changed(duties: &mut watch::Receiver<Duty>, old: &Duty) {
    _ = duties.wait_for(|new| (&new.primary, new.lineage) != (&old.primary, old.lineage)).await;
}
