//! Enforces `maxclients`. A socket counts from `accept` to `close`, even before it has sent
//! anything.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tracing::warn;

use super::registry::Clients;
use crate::config::{Settings, SharedSettings};
use crate::net::open_files;
use crate::observe::{Counter, Stats};

/// Counts one connection toward `maxclients`, until it is dropped.
pub struct ClientPermit(Arc<AtomicUsize>);

impl Clients {
    /// Returns a permit for a new connection, unless `maxclients` are in use.
    pub fn try_admit(&self, maxclients: usize, stats: &Stats) -> Option<ClientPermit> {
        let one_more = |taken| (taken < maxclients).then_some(taken + 1);
        if self.permits.fetch_update(Relaxed, Relaxed, one_more).is_ok() {
            return Some(ClientPermit(self.permits.clone()));
        }
        stats.counters.add(Counter::RejectedConnections, 1);
        if self.refusal_log.allows() {
            warn!("Refusing connections: all {maxclients} of maxclients are in use");
        }
        None
    }
}

impl Drop for ClientPermit {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// Lowers `maxclients` to what the system's limit on open files allows.
pub fn fit_maxclients(settings: &SharedSettings) {
    let old = settings.get();
    let wanted = old.maxclients;
    let room = open_files::room_for_clients(old.worker_count());
    if room < wanted {
        settings.replace(Settings { maxclients: room, ..Settings::clone(&old) });
        warn!(
            "maxclients is lowered from {wanted} to {room} to fit the limit on open files: raise \
             'ulimit -n', or LimitNOFILE under systemd"
        );
    }
}
