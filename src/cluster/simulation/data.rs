//! A stand-in for the store and replication: it takes writes, replicates, and follows the desired
//! role.

use std::collections::BTreeSet;

use super::World;
use crate::cluster::Route;
use crate::cluster::desired_role::{DataState, DataStatus};
use crate::cluster::open_slots::UnfinishedMoves;
use crate::slot::Slot;

/// One of a slot's keys.
pub type Key = (Slot, usize);

/// One server's keys and replication state.
#[derive(Clone, Default)]
pub struct Dataset {
    /// The status that the server reports. Its offset counts the writes that the data has seen.
    pub data_status: DataStatus,
    pub keys: BTreeSet<Key>,
    /// The server that it last synced with.
    pub source: Option<usize>,
}

impl Dataset {
    /// Returns what a server that had this data holds after a restart.
    pub fn restored(&self, data: DataState) -> Dataset {
        let kept = if data == DataState::Empty { &Dataset::default() } else { self };
        let data = if kept.data_status.data == DataState::Empty { DataState::Empty } else { data };
        let data_status =
            DataStatus { data, offset: kept.data_status.offset, ..DataStatus::default() };
        Dataset { data_status, keys: kept.keys.clone(), source: None }
    }
}

impl World {
    /// Does what replication does at once when the desired role changes.
    pub(super) fn apply_desired_role(&mut self, index: usize) {
        let has_stopped =
            self.view(index).desired_role().stop_writes && self.recall(index, |_| true);
        let server = &mut self.servers[index];
        let cluster = server.cluster.as_mut().unwrap();
        let data = &mut server.data;
        let desired_role = cluster.desired_role();
        let before = data.data_status;
        if desired_role.data_generation != before.data_generation {
            *data = data.restored(DataState::Empty);
        }
        data.data_status.data_generation = desired_role.data_generation;
        data.data_status.writes_stopped = has_stopped;
        if desired_role.primary.is_none() {
            data.source = None;
        }
        if data.data_status != before {
            cluster.report_data_status(data.data_status);
        }
    }

    /// Does one tick's work: a primary takes a write, and a replica syncs.
    pub(super) fn work(&mut self, index: usize) {
        let view = self.view(index);
        let desired_role = view.desired_role();
        if self.servers[index].data.data_status.data == DataState::Loading {
            return;
        }
        if desired_role.primary.is_none()
            && view.is_up()
            && view.me().is_voter()
            && !desired_role.stop_writes
        {
            let data_status = &mut self.servers[index].data.data_status;
            data_status.offset += 1;
            data_status.data = DataState::LinkUp;
        } else if desired_role.primary.is_some() && self.rng.f64() >= self.network.faults.delay_rate
        {
            self.sync(index);
        }
        let data_status = self.servers[index].data.data_status;
        self.admin(index, |it| it.report_data_status(data_status));
    }

    /// Brings a replica up to date with its primary, if it can reach it.
    pub(super) fn sync(&mut self, index: usize) {
        let host = self.view(index).desired_role().primary.and_then(|primary| primary.host);
        let source = host.and_then(|host| self.server_at(self.resolve(&host)));
        let source = source.filter(|&source| self.can_feed(source, index));
        let mut data = self.servers[index].data.clone();
        if let Some(source) = source {
            let theirs = &self.servers[source].data;
            data.keys = theirs.keys.clone();
            data.data_status.offset = theirs.data_status.offset;
            data.data_status.data = DataState::LinkUp;
            let word = self.view(source).unfinished_moves().to_string();
            let open = UnfinishedMoves::parse(word.as_bytes()).unwrap();
            self.servers[index].cluster.as_mut().unwrap().set_primary_open_slots(open);
        } else if data.data_status.data == DataState::LinkUp && self.view(index).me().is_replica() {
            data.data_status.data = DataState::LinkDown(self.now);
        }
        data.source = source;
        let data_status = data.data_status;
        self.servers[index].data = data;
        self.admin(index, |it| it.report_data_status(data_status));
    }

    pub(super) fn can_feed(&self, primary: usize, replica: usize) -> bool {
        let is_cut = |pair| self.network.cuts.contains(&pair);
        let desired_role = self.servers[primary].cluster.as_ref().map(|it| it.desired_role());
        let is_linked =
            !is_cut((primary, replica)) && !is_cut((replica, primary)) && !self.is_paused(primary);
        is_linked
            && desired_role.is_some_and(|desired_role| {
                desired_role.primary.is_none() && desired_role.may_feed_replicas
            })
    }

    /// Returns whether every running replica has its primary's stream.
    pub(super) fn are_replicas_synced(&self) -> bool {
        self.running().all(|server| {
            let source = self.servers[server].data.source.filter(|&it| self.is_running(it));
            self.view(server).me().primary() == source.map(|source| self.view(source).my_id)
        })
    }

    /// Returns whether a client that starts at this server, and follows redirections, finds the
    /// key.
    pub(super) fn can_read(&self, mut server: usize, key: Key) -> bool {
        let mut is_asking = false;
        for _ in 0..4 {
            let view = self.view(server);
            let has_key = self.servers[server].data.keys.contains(&key);
            let next;
            (next, is_asking) = match view.route(key.0) {
                _ if !view.is_up() => return false,
                Route::Unassigned | Route::Withheld => return false,
                Route::Migrating { to } if !has_key => (to, true),
                Route::Owned | Route::Migrating { .. } => return has_key,
                Route::Importing { .. } if is_asking => return has_key,
                Route::Importing { owner }
                | Route::Replicated { owner }
                | Route::Elsewhere { owner } => (owner, false),
            };
            let ip = next.address.ip.as_ref().map(|host| self.resolve(host));
            let Some(next) = ip.and_then(|ip| self.server_at(ip)) else { return false };
            server = next;
        }
        false
    }
}
