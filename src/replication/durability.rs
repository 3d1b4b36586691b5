//! Waiting until something is durable: on this node's disk, and on each replica that could be promoted.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::Replication;
use super::acks::{Quorum, RETRY};
use crate::slot::Slot;
use crate::store::{ReplOffset, Route};
use crate::util::time::UnixMillis;

/// This is well within the timeouts that people give MIGRATE.
const BRIEF_WAIT: Duration = Duration::from_millis(500);
const REPLACED: &str = "this node has been replaced";

impl Replication {
    /// Ends once `nodes.conf`, the notes and the data, as they are now, are durable.
    pub async fn wait_until_all_durable(&self) {
        // A node that has restarted may yet find that a replica has more, and give way to it.
        _ = self.cluster.duty().wait_for(|duty| duty.may_feed_replicas).await;
        let saved = self.cluster.all_saved();
        let kept = self.persistence.appender.progress.wait_until_kept(self.store.feed.aof_offset());
        loop {
            // The question's own offset is behind every note that was made before it.
            if let Some(asked_at) = self.send_getack() {
                self.wait_for_acks(asked_at, Quorum::Electable).await;
                break;
            }
            if self.laggards(None).is_empty() {
                break;
            }
            sleep(RETRY).await;
        }
        saved.await;
        if self.settings.borrow().appendonly {
            kept.await;
        }
    }

    /// Waits until the writes so far would outlast a restart or a failover, or says why they may not.
    pub async fn wait_until_writes_durable(&self) -> Result<(), String> {
        let end = self.store.feed.end();
        let mut duty = self.cluster.duty();
        let kept = self.persistence.appender.progress.wait_until_kept(self.store.feed.aof_offset());
        let durable = async {
            self.wait_briefly_for_acks(end).await;
            // One that syncs knows that it is our replica, and may take longer than any MIGRATE waits.
            self.wait_for_acks(end, Quorum::ElectableOrSyncing).await;
            kept.await
        };
        // By then a replica that has died no longer counts, and a node that is cut off knows it. Time in
        // which the process stands still does not count, since it hears nothing then.
        let limit = self.settings.borrow().cluster_node_timeout.saturating_mul(2);
        let timed_out = async {
            for _ in 0..limit.as_millis().div_ceil(RETRY.as_millis()) {
                sleep(RETRY).await;
            }
        };
        let demoted = async { duty.wait_for(|duty| duty.primary.is_some()).await.is_ok() };
        tokio::select! {
            () = durable => if self.cluster.is_replica() { Err(REPLACED.into()) } else { Ok(()) },
            () = timed_out => Err(self.why_not_durable()),
            true = demoted => Err(REPLACED.into()),
        }
    }

    /// Waits until it is durable that the slot is migrating, and which keys it has lost so far.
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
        // Under the lock the count is never ahead of the feed.
        let count = store.try_lock(slot, UnixMillis::now()).map(|db| db.table().len() as u64);
        let saved = self.cluster.all_saved();
        self.wait_until_writes_durable().await?;
        saved.await;
        if let Ok(count) = count {
            durable_count.fetch_min(count, Relaxed);
        }
        Ok(())
    }

    /// Ends when the replicas that are in touch have reached `offset`, or else soon.
    pub async fn wait_briefly_for_acks(&self, offset: ReplOffset) {
        self.ask_for_acks(offset);
        _ = timeout(BRIEF_WAIT, self.wait_for_acks(offset, Quorum::InTouch)).await;
    }
}
