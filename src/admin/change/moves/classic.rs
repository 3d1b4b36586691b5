//! The classic steps: open a slot on both nodes, MIGRATE its keys, and hand it over.
//!
//! Each step can be repeated, and after each one every key can be reached. Small slots go in
//! batches, because a node writes `nodes.conf` once for a whole pipeline of SETSLOT.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use crc_fast::CrcAlgorithm;

use super::{Transfer, TransferResult, maxmemory};
use crate::admin::access::Access;
use crate::admin::change::{ChangeControl, ChangeEvent, ProgressUnit};
use crate::admin::connection::Connection;
use crate::admin::slots::describe_slots;
use crate::admin::topology::{Addresses, ClusterView, MemoryLimit, ServerVersion};
use crate::admin::{Result, fail};
use crate::net::RespValue;
use crate::slot::{Slot, SlotSet};

/// The most keys in a batch of several slots. A batch is then open for about as long as one slot of
/// this many keys would be.
const BATCH_KEYS: u64 = 1000;
const BATCH_SLOTS: usize = 128;
const KEYS_PER_MIGRATE: &str = "100";
/// MIGRATE's limit on silence from the target.
const MIGRATE_TIMEOUT_MS: &str = "60000";
/// How long we wait for MIGRATE's reply. A huge key can keep the source from replying for minutes.
const MIGRATE_REPLY_TIMEOUT: Duration = Duration::from_secs(3600);

/// Moves the slots key by key. It records in `result` what has moved, even if it fails.
pub async fn run(
    transfer: &Transfer,
    control: &ChangeControl,
    result: &mut TransferResult,
) -> Result {
    let outcome = move_batches(transfer, control, result).await;
    let rest = &transfer.slots - &result.slots;
    if rest.is_empty() {
        return outcome;
    }
    outcome.map_err(|error| error.with_note(transfer.still_owned(&rest)))
}

async fn move_batches(
    transfer: &Transfer,
    control: &ChangeControl,
    result: &mut TransferResult,
) -> Result {
    let mut classic = ClassicMove::connect(transfer, &control.access).await?;
    let counts = classic.source.count_keys(&transfer.slots).await?;
    let total: u64 = counts.iter().map(|(_, keys)| keys).sum();
    if total > 0 {
        classic.check_payloads_fit().await?;
        classic.check_databases_fit().await?;
    }
    let address = classic.target_address().await?;
    let mut keys = 0;
    for batch in batches(&counts) {
        control.check_stop().map_err(|stop| stop.with_note("this run left no slot open"))?;
        let progress = |count| {
            keys += count;
            control.emit(ChangeEvent::Progress { done: keys, total, unit: ProgressUnit::Keys });
        };
        if let Err(error) = classic.migrate_keys(&batch, address, progress).await {
            return Err(error.with_note(classic.back_out(&batch).await));
        }
        classic.hand_over(&batch, result).await?;
        result.keys = Some(keys);
        if total == 0 {
            let done = result.slots.len() as u64;
            let total = transfer.slots.len() as u64;
            control.emit(ChangeEvent::Progress { done, total, unit: ProgressUnit::Slots });
        }
    }
    Ok(())
}

/// Does only the handover, for slots whose keys have all moved.
pub async fn close(
    transfer: &Transfer,
    control: &ChangeControl,
    result: &mut TransferResult,
) -> Result {
    let mut classic = ClassicMove::connect(transfer, &control.access).await?;
    let left = with_keys(&classic.source.count_keys(&transfer.slots).await?);
    // A source that gave away its last slot may be the target's replica by now.
    if !left.is_empty() && !ClusterView::fetch(&mut classic.source).await?.me().is_replica {
        fail!(
            "{} still has keys in {}; see evenkeel check",
            transfer.source,
            describe_slots(&left)
        );
    }
    classic.hand_over(&transfer.slots, result).await
}

/// Groups slots with their key counts into batches that move together.
fn batches(counts: &[(Slot, u64)]) -> Vec<SlotSet> {
    let mut batches: Vec<SlotSet> = Vec::new();
    let mut keys = 0;
    for &(slot, count) in counts {
        keys += count;
        match batches.last_mut() {
            Some(batch) if batch.len() < BATCH_SLOTS && keys <= BATCH_KEYS => {
                batch.insert(slot);
            }
            _ => {
                batches.push(slot.into());
                keys = count;
            }
        }
    }
    batches
}

/// Returns the slots whose count is not 0.
fn with_keys(counts: &[(Slot, u64)]) -> SlotSet {
    counts.iter().filter(|(_, keys)| *keys > 0).map(|(slot, _)| *slot).collect()
}

/// Sends `CLUSTER SETSLOT slot state...` for each slot.
async fn set_slots(node: &mut Connection, slots: &SlotSet, state: &[&str]) -> Result {
    node.for_slots("SETSLOT", slots, state).await.map(drop)
}

/// The connections to a transfer's source and target.
struct ClassicMove<'a> {
    transfer: &'a Transfer,
    access: &'a Access,
    source: Connection,
    target: Connection,
    /// Whether the target would evict to take keys, and the user has not allowed that.
    must_watch_room: bool,
}

impl<'a> ClassicMove<'a> {
    async fn connect(transfer: &'a Transfer, access: &'a Access) -> Result<ClassicMove<'a>> {
        let source = transfer.source.connect(access).await?;
        let mut target = transfer.target.connect(access).await?;
        let info = target.call(&["INFO"]).await?.text();
        let evicts = MemoryLimit::of(&info).is_some_and(|limit| limit.evicts());
        let must_watch_room =
            evicts && !transfer.may_evict && !ServerVersion::of(&info).is_evenkeel();
        Ok(ClassicMove { transfer, access, source, target, must_watch_room })
    }

    /// Returns the address at which the source reaches the target.
    async fn target_address(&mut self) -> Result<SocketAddr> {
        let target = &self.transfer.target;
        let view = ClusterView::fetch(&mut self.source).await?;
        let link = Addresses::fetch(&mut self.source).await?.link(&target.id);
        let Some(address) = link.or_else(|| view.row(&target.id)?.address) else {
            fail!("{} has no address for {target}", self.transfer.source)
        };
        Ok(address)
    }

    /// Fails if the target cannot read the source's DUMP payloads.
    ///
    /// That must be found before a slot is open: once clients have put new keys on the target, the
    /// move could be neither finished nor undone. The test restores an empty set of functions in
    /// the source's version, which changes nothing.
    async fn check_payloads_fit(&mut self) -> Result {
        let from = ServerVersion::of(&self.source.call(&["INFO", "server"]).await?.text());
        let to = ServerVersion::of(&self.target.call(&["INFO", "server"]).await?.text());
        if from == to {
            return Ok(());
        }
        let sample = self.source.try_call(&["FUNCTION", "DUMP"]).await?.bytes();
        // A payload ends in 2 bytes of version and 8 of checksum.
        let Some(footer) = sample.last_chunk::<10>() else { return Ok(()) };
        let version = &footer[..2];
        let checksum = crc_fast::checksum(CrcAlgorithm::Crc64Redis, version);
        let empty = [version, &checksum.to_le_bytes()].concat();
        let reply = self.target.try_call(&[&b"FUNCTION"[..], b"RESTORE", &empty]).await?;
        if reply.error().is_some_and(|refusal| refusal.contains("payload version")) {
            fail!("{} runs {to}, which cannot read keys from {from}", self.transfer.target);
        }
        Ok(())
    }

    /// Fails if the slots have keys in a database that the target lacks. That too must be found before
    /// a slot is open.
    async fn check_databases_fit(&mut self) -> Result {
        let Transfer { source, target, slots, .. } = self.transfer;
        for database in self.source.databases().await?.into_iter().skip(1) {
            let counts = self.source.count_keys_in(database, slots).await?;
            if counts.iter().any(|&count| count > 0) {
                let advice = format!(
                    "{source} has keys in database {database}, so {target} needs that database too"
                );
                self.target.select(database).await.map_err(|error| error.with_note(advice))?;
            }
        }
        self.target.select(0).await
    }

    /// Opens the slots and moves their keys. `progress` is told how many keys each MIGRATE has
    /// moved.
    async fn migrate_keys(
        &mut self,
        slots: &SlotSet,
        to: SocketAddr,
        mut progress: impl FnMut(u64),
    ) -> Result {
        // The target goes first, to be ready for the clients that the source will send it.
        set_slots(&mut self.target, slots, &["IMPORTING", &self.transfer.source.id]).await?;
        set_slots(&mut self.source, slots, &["MIGRATING", &self.transfer.target.id]).await?;
        // From now on, new keys go to the target.
        for database in self.source.databases().await? {
            self.source.select(database).await?;
            self.migrate_database(slots, &self.migrate_command(to, database), &mut progress)
                .await?;
        }
        self.source.select(0).await
    }

    /// Moves the keys that the slots have in the source's selected database.
    async fn migrate_database(
        &mut self,
        slots: &SlotSet,
        command: &[Bytes],
        progress: &mut impl FnMut(u64),
    ) -> Result {
        let mut left = slots.clone();
        while !left.is_empty() {
            let lists = self.source.for_slots("GETKEYSINSLOT", &left, &[KEYS_PER_MIGRATE]).await?;
            for (slot, list) in left.clone().iter().zip(lists) {
                let mut keys: Vec<_> = list.items().iter().map(RespValue::bytes).collect();
                if keys.is_empty() {
                    left.remove(slot);
                    continue;
                }
                if self.must_watch_room {
                    let count =
                        maxmemory::count_fitting(&mut self.source, &mut self.target, &keys).await?;
                    keys.truncate(count);
                }
                let usual = self.source.set_timeout(MIGRATE_REPLY_TIMEOUT);
                let migrated = self.source.call_with_retries(&[command, &keys].concat()).await;
                self.source.set_timeout(usual);
                migrated?;
                progress(keys.len() as u64);
            }
        }
        Ok(())
    }

    /// Returns the words of a MIGRATE to the target, up to where its keys follow.
    fn migrate_command(&self, to: SocketAddr, database: u64) -> Vec<Bytes> {
        let database = database.to_string();
        let ip = to.ip().to_string();
        let port = to.port().to_string();
        // While the source has a key, clients use that one. So a copy on the target, which a
        // MIGRATE that timed out may have left, is stale, and is replaced.
        let mut words = vec!["MIGRATE", &ip, &port, "", &database, MIGRATE_TIMEOUT_MS, "REPLACE"];
        match &self.target.login[..] {
            [password] => words.extend(["AUTH", password]),
            [user, password] => words.extend(["AUTH2", user, password]),
            _ => {}
        }
        words.push("KEYS");
        words.into_iter().map(|word| Bytes::from(word.to_owned())).collect()
    }

    /// Makes the target the slots' owner. The target is told first, so that a slot is never without
    /// an owner.
    async fn hand_over(&mut self, slots: &SlotSet, result: &mut TransferResult) -> Result {
        let Transfer { source, target, .. } = self.transfer;
        let unfinished = || format!("repeat the command to finish with {}", describe_slots(slots));
        let owner = ["NODE", target.id.as_str()];
        set_slots(&mut self.target, slots, &owner)
            .await
            .map_err(|it| it.with_note(unfinished()))?;
        result.slots |= slots;
        if let Err(error) = set_slots(&mut self.source, slots, &owner).await {
            // It refuses if it heard first from the target, and became a replica for want of slots.
            let is_done = |view: ClusterView| view.me().is_replica || view.me().has_none_of(slots);
            let fetch_view = async {
                let mut connection = source.await_loaded(self.access).await?;
                ClusterView::fetch(&mut connection).await
            };
            if !fetch_view.await.is_ok_and(is_done) {
                return Err(error.with_note(unfinished()));
            }
        }
        Ok(())
    }

    /// After a failure, closes the slots of which the target has no key, and describes the rest.
    async fn back_out(&mut self, slots: &SlotSet) -> String {
        let open = self.close_untouched(slots).await.unwrap_or_else(|_| slots.clone());
        if open.is_empty() {
            return "this run left no slot open".into();
        }
        format!("left {} open, to be finished by repeating the command", describe_slots(&open))
    }

    /// Closes the slots of which the target has no key, and returns those that stay open.
    async fn close_untouched(&mut self, slots: &SlotSet) -> Result<SlotSet> {
        // If the source is gone, its replica may know the slots as open.
        self.transfer.source.fetch_view(self.access).await?;
        let untouched = slots - &with_keys(&self.target.count_keys(slots).await?);
        // Only once the target takes no more keys is its count final.
        set_slots(&mut self.target, &untouched, &["STABLE"]).await?;
        let touched = with_keys(&self.target.count_keys(slots).await?);
        set_slots(&mut self.target, &touched, &["IMPORTING", &self.transfer.source.id]).await?;
        set_slots(&mut self.source, &(&untouched - &touched), &["STABLE"]).await?;
        Ok(slots - &(&untouched - &touched))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::admin::slots::format_slots;

    #[test]
    fn a_batch_is_bounded_in_slots_and_keys_and_a_big_slot_goes_alone() {
        let keys = [600, 400, 1, 5000].into_iter().chain([0; 200]);
        let batches = batches(&Slot::all().zip(keys).collect::<Vec<_>>());
        assert_eq!(
            batches.iter().map(format_slots).collect::<Vec<_>>(),
            ["0-1", "2", "3", "4-131", "132-203"]
        );
    }
}
