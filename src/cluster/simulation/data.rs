//! A stand-in for the store and replication: it takes writes, replicates, and follows the desired
//! role.

use std::collections::BTreeSet;

use super::World;
use crate::cluster::desired_role::{Data, Progress};
use crate::cluster::{OpenSlots, Route};
use crate::slot::Slot;

/// One of a slot's keys.
pub type Key = (Slot, usize);

/// One server's keys and replication state.
#[derive(Clone, Default)]
pub struct Dataset {
    /// The status that the server reports. Its offset counts the writes that the data has seen.
    pub progress: Progress,
    pub keys: BTreeSet<Key>,
    /// The server that it last synced with.
    pub source: Option<usize>,
}

impl Dataset {
    /// Returns what a server that had this data holds after a restart.
    pub fn restored(&self, data: Data) -> Dataset {
        let kept = if data == Data::Empty { &Dataset::default() } else { self };
        let data = if kept.progress.data == Data::Empty { Data::Empty } else { data };
        let progress = Progress { data, offset: kept.progress.offset, ..Progress::default() };
        Dataset { progress, keys: kept.keys.clone(), source: None }
    }
}

impl World {
    /// Does what replication does at once when the desired role changes.
    pub(super) fn do_duty(&mut self, index: usize) {
        let has_stopped = self.view(index).duty().stop_writes && self.recall(index, |_| true);
        let server = &mut self.servers[index];
        let cluster = server.cluster.as_mut().unwrap();
        let data = &mut server.data;
        let duty = cluster.duty();
        let before = data.progress;
        if duty.lineage != before.lineage {
            *data = data.restored(Data::Empty);
        }
        data.progress.lineage = duty.lineage;
        data.progress.writes_stopped = has_stopped;
        if duty.primary.is_none() {
            data.source = None;
        }
        if data.progress != before {
            cluster.report(data.progress);
        }
    }

    /// Does one tick's work: a primary takes a write, and a replica syncs.
    pub(super) fn work(&mut self, index: usize) {
        let view = self.view(index);
        let duty = view.duty();
        if self.servers[index].data.progress.data == Data::Loading {
            return;
        }
        if duty.primary.is_none() && view.is_up() && view.me().has_vote() && !duty.stop_writes {
            let progress = &mut self.servers[index].data.progress;
            progress.offset += 1;
            progress.data = Data::Following;
        } else if duty.primary.is_some() && self.rng.f64() >= self.network.weather.delay_rate {
            self.sync(index);
        }
        let progress = self.servers[index].data.progress;
        self.admin(index, |it| it.report(progress));
    }

    /// Brings a replica up to date with its primary, if it can reach it.
    pub(super) fn sync(&mut self, index: usize) {
        let host = self.view(index).duty().primary.and_then(|primary| primary.host);
        let source = host.and_then(|host| self.server_at(self.resolve(&host)));
        let source = source.filter(|&source| self.can_feed(source, index));
        let mut data = self.servers[index].data.clone();
        if let Some(source) = source {
            let theirs = &self.servers[source].data;
            data.keys = theirs.keys.clone();
            data.progress.offset = theirs.progress.offset;
            data.progress.data = Data::Following;
            let word = self.view(source).open_slots().to_string();
            let open = OpenSlots::parse(word.as_bytes()).unwrap();
            self.servers[index].cluster.as_mut().unwrap().inherit_open_slots(open);
        } else if data.progress.data == Data::Following && self.view(index).me().is_replica() {
            data.progress.data = Data::CutOff(self.now);
        }
        data.source = source;
        let progress = data.progress;
        self.servers[index].data = data;
        self.admin(index, |it| it.report(progress));
    }

    pub(super) fn can_feed(&self, primary: usize, replica: usize) -> bool {
        let is_cut = |pair| self.network.cuts.contains(&pair);
        let duty = self.servers[primary].cluster.as_ref().map(|it| it.duty());
        let is_linked =
            !is_cut((primary, replica)) && !is_cut((replica, primary)) && !self.is_paused(primary);
        is_linked && duty.is_some_and(|duty| duty.primary.is_none() && duty.may_feed)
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
