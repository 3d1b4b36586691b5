//! Waits until changes are durable: on this node's disk, and on each replica that could be
//! promoted.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::Replication;
use super::acks::{Quorum, RETRY_INTERVAL};
use crate::slot::Slot;
use crate::store::{ReplOffset, Route};
use crate::util::time::UnixMillis;

/// The longest wait in `wait_briefly_for_acks`. It is well within the timeouts that people give
/// MIGRATE.
const BRIEF_WAIT: Duration = Duration::from_millis(500);
const REPLACED: &str = "this node has been replaced";

impl Replication {
    /// Waits until the current `nodes.conf`, notes and data are durable.
    pub async fn wait_until_all_durable(&self) {
        // A node that has restarted may yet find that a replica has more, and step down.
        _ = self.cluster.desired_role().wait_for(|role| role.may_feed_replicas).await;
        let saved = self.cluster.all_saved();
        let in_aof =
            self.persistence.aof.progress.wait_until_persisted(self.store.feed.aof_offset());
        loop {
            // A replica that acknowledges the GETACK itself has every note from before it.
            if let Some(offset) = self.send_getack() {
                self.wait_for_acks(offset, Quorum::Electable).await;
                break;
            }
            if self.lagging_replicas(None).is_empty() {
                break;
            }
            sleep(RETRY_INTERVAL).await;
        }
        saved.await;
        if self.settings.borrow().appendonly {
            in_aof.await;
        }
    }

    /// Waits until the writes so far would outlast a restart or a failover, or says why they may
    /// not.
    pub async fn wait_until_writes_durable(&self) -> Result<(), String> {
        let end = self.store.feed.repl_offset();
        let mut roles = self.cluster.desired_role();
        let in_aof =
            self.persistence.aof.progress.wait_until_persisted(self.store.feed.aof_offset());
        let durable = async {
            self.wait_briefly_for_acks(end).await;
            // A replica in a full sync is not waited for. It knows that it is our replica, and may
            // take longer than any MIGRATE waits.
            self.wait_for_acks(end, Quorum::ElectableOrSyncing).await;
            in_aof.await
        };
        // After two node timeouts a replica that has died no longer counts, and a node that is cut
        // off knows it. The wait is made of short sleeps, so that time in which the process is
        // stalled, and hears nothing, does not count.
        let limit = self.settings.borrow().cluster_node_timeout.saturating_mul(2);
        let timed_out = async {
            for _ in 0..limit.as_millis().div_ceil(RETRY_INTERVAL.as_millis()) {
                sleep(RETRY_INTERVAL).await;
            }
        };
        let demoted = async { roles.wait_for(|role| role.primary.is_some()).await.is_ok() };
        tokio::select! {
            () = durable => if self.cluster.is_replica() { Err(REPLACED.into()) } else { Ok(()) },
            () = timed_out => Err(self.why_not_durable()),
            true = demoted => Err(REPLACED.into()),
        }
    }

    /// Waits until the slot's MIGRATING state, and the deletions of the keys moved so far, are
    /// durable.
    pub async fn wait_until_deletions_durable(&self, slot: Slot) -> Result<(), String> {
        let store = &self.store;
        let Some(durable_count) = store.open_slots.durable_key_count(slot) else {
            // The move has ended, or this is a replica of its source, which redirects only reads.
            // Otherwise this node was the source, and has just become a replica.
            return match store.route(slot) {
                Route::Replicated { migrating_to: None, .. } => Err(REPLACED.into()),
                _ => Ok(()),
            };
        };
        if store.slot_totals(slot).keys == durable_count.load(Relaxed) {
            return Ok(());
        }
        // The keys are counted under the slot's lock, so that the feed has every deletion counted.
        let count =
            store.try_lock(slot, UnixMillis::now()).map(|guard| guard.tables().len() as u64);
        let saved = self.cluster.all_saved();
        self.wait_until_writes_durable().await?;
        saved.await;
        if let Ok(count) = count {
            durable_count.fetch_min(count, Relaxed);
        }
        Ok(())
    }

    /// Waits until the responsive replicas have reached `offset`, but no longer than `BRIEF_WAIT`.
    pub async fn wait_briefly_for_acks(&self, offset: ReplOffset) {
        self.ask_for_acks(offset);
        _ = timeout(BRIEF_WAIT, self.wait_for_acks(offset, Quorum::Responsive)).await;
    }
}
