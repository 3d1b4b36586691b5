//! The cluster's state machine, as handlers and the bus thread share it.
//!
//! Its lock comes after the multi-slot lock and the slots, and is never held across a syscall. Each change
//! reaches the store's routes before the lock is released, so routes change in the machine's order.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, watch};

use super::admission::BusAccess;
use super::desired_role::{DataStatus, DesiredRole};
use super::endpoints::ClientConnection;
use super::links::LinkId;
use super::message::Message;
use super::names::NodeId;
use super::node::ClusterNode;
use super::open_slots::UnfinishedMoves;
use super::publish::Publication;
use super::pubsub_queue::{PubSubEvent, PubSubQueue};
use super::slot_move::{MoveCheckpoint, MoveStage, SlotMoveId};
use super::{Cluster, Revision, RouteChanges};
use crate::config::SharedSettings;
use crate::net::{Endpoints, Transport};
use crate::resp::WaitReason;
use crate::slot::Slot;
use crate::store::{NodeState, Route, Store};
use crate::util::time::UnixMillis;

/// The cluster's state machine behind a lock, and the channels that tell of its changes.
pub struct SharedCluster {
    machine: Mutex<Cluster>,
    store: Arc<Store>,
    /// Wakes the bus thread when the machine has something to save or send.
    has_work: Notify,
    /// The latest revision that `nodes.conf` holds.
    saved: watch::Sender<Revision>,
    /// Wakes the bus's links when a pub/sub message is queued for them.
    published: Notify,
    desired_role: watch::Sender<DesiredRole>,
    open_slots: watch::Sender<UnfinishedMoves>,
    checkpoint: watch::Sender<MoveCheckpoint>,
    pub pubsub_queue: PubSubQueue,
}

impl SharedCluster {
    pub fn new(machine: Cluster, store: Arc<Store>) -> SharedCluster {
        let role = machine.desired_role();
        set_node_state(&store, &role);
        SharedCluster {
            desired_role: watch::Sender::new(role),
            open_slots: watch::Sender::new(machine.unfinished_moves()),
            machine: Mutex::new(machine),
            store,
            has_work: Notify::new(),
            saved: watch::Sender::default(),
            published: Notify::new(),
            checkpoint: watch::Sender::default(),
            pubsub_queue: PubSubQueue::default(),
        }
    }

    /// Locks the state machine for reading.
    pub fn view(&self) -> impl Deref<Target = Cluster> {
        self.machine.lock()
    }

    /// Returns a channel with the role that replication should take. The role changes before the
    /// routes do, except that writes resume only after them.
    pub fn desired_role(&self) -> watch::Receiver<DesiredRole> {
        self.desired_role.subscribe()
    }

    pub fn unfinished_moves(&self) -> watch::Receiver<UnfinishedMoves> {
        self.open_slots.subscribe()
    }

    /// Returns a channel that changes whenever a whole-slot move changes its stage.
    pub fn slot_move_changes(&self) -> watch::Receiver<MoveCheckpoint> {
        self.checkpoint.subscribe()
    }

    /// Waits for a move to be in a stage that passes `test`.
    pub async fn stage_after(
        &self,
        id: SlotMoveId,
        test: impl Fn(&MoveStage) -> bool,
    ) -> MoveStage {
        let mut changes = self.slot_move_changes();
        loop {
            let stage = self.view().slot_move(id).map(|slot_move| slot_move.stage);
            let Some(stage) = stage else {
                return MoveStage::Failed("it has been forgotten".into());
            };
            if test(&stage) {
                return stage;
            }
            _ = changes.changed().await;
        }
    }

    /// Drops the keys that an import left concealed, unless that import is still running.
    pub fn discard_stray_keys(&self) {
        let machine = self.machine.lock();
        if machine.me().is_replica() {
            return;
        }
        for slot in Slot::all() {
            let has_concealed_keys =
                self.store.is_concealed(slot) && self.store.slot_totals(slot).bytes > 0;
            if has_concealed_keys && !machine.is_receiving(slot) {
                self.store.discard_keys(slot);
            }
        }
    }

    pub fn is_replica(&self) -> bool {
        self.desired_role.borrow().primary.is_some()
    }

    /// Tells the state machine what data this node has.
    pub fn report_data_status(&self, status: DataStatus) {
        self.change(|machine| machine.report_data_status(status));
    }

    /// Lets `change` work on the state machine, and then passes on what changed to the store, to
    /// replication and to the bus.
    pub fn change<T>(&self, change: impl FnOnce(&mut Cluster) -> T) -> T {
        let mut machine = self.machine.lock();
        // Replication reports the offset only now and then, but any change may send it to a peer. A
        // restarted primary that heard an old offset would wipe writes that only this replica has.
        if machine.has_synced() {
            machine.set_replica_offset(self.store.feed.repl_offset().0);
        }
        let open_slots_revision = machine.open_slots_revision();
        let outcome = change(&mut machine);

        // Writes that were stopped stay so until the routes are right.
        let role = machine.desired_role();
        let stop_writes = role.stop_writes || self.desired_role.borrow().stop_writes;
        self.publish_role(DesiredRole { stop_writes, ..role.clone() });
        self.store.set_state(NodeState::UNSYNCED, machine.is_unsynced());
        if let Some(changes) = machine.take_route_changes() {
            self.reroute(&machine, &changes);
        }
        // Every request reads this flag, so its cache line is written only when it changes.
        if self.store.is_cluster_up() != machine.is_up() {
            self.store.set_cluster_up(machine.is_up());
        }
        self.publish_role(role);

        let open_slots_changed = open_slots_revision != machine.open_slots_revision()
            && send_if_new(&self.open_slots, machine.unfinished_moves());
        send_if_new(&self.checkpoint, machine.checkpoint());
        let has_work = machine.has_work();
        drop(machine);
        if open_slots_changed {
            self.store.ping_replicas();
        }
        if has_work {
            self.has_work.notify_one();
        }
        outcome
    }

    fn publish_role(&self, role: DesiredRole) {
        if *self.desired_role.borrow() != role {
            set_node_state(&self.store, &role);
            self.desired_role.send_replace(role);
        }
    }

    /// Gives the state machine the current settings. It reads them under the lock, so that of two
    /// racing changes the later one stays.
    pub fn apply_settings(&self, settings: &SharedSettings) {
        self.change(|machine| machine.reconfigure(settings.borrow().as_ref().into()));
    }

    /// Gives the state machine a message from the bus. Before a stranger is heard, `access` is
    /// asked who may join, so that a new password holds at once.
    pub fn receive(
        &self,
        now: UnixMillis,
        link: LinkId,
        message: &Message,
        access: impl Fn() -> BusAccess,
    ) {
        let has_keys = |slot| self.store.slot_totals(slot).keys > 0;
        if matches!(message, Message::Read(..)) && !self.view().is_member_link(link) {
            let access = access();
            self.machine.lock().set_access(access);
        }
        self.change(|machine| machine.receive(now, link, message, &has_keys));
    }

    /// Returns whether a message that `sender` publishes on `link` is delivered. `access` is as for
    /// `receive`.
    pub fn may_publish(
        &self,
        link: LinkId,
        sender: NodeId,
        access: impl Fn() -> BusAccess,
    ) -> bool {
        let mut machine = self.machine.lock();
        if !machine.is_member_link(link) {
            let access = MutexGuard::unlocked(&mut machine, access);
            machine.set_access(access);
        }
        machine.may_publish(link, sender)
    }

    /// Queues a message for the other nodes. A publisher that `can_wait` is turned away while the
    /// bus is behind.
    pub fn broadcast(
        &self,
        sharded: bool,
        make: impl Fn() -> Publication,
        can_wait: bool,
    ) -> Result<(), WaitReason> {
        let mut machine = self.machine.lock();
        if can_wait && machine.is_congested(sharded) {
            return Err(WaitReason::Bus);
        }
        let any_was_idle = machine.publish(sharded, make);
        drop(machine);
        if any_was_idle {
            self.published.notify_waiters();
        }
        Ok(())
    }

    /// Waits for [`Cluster::take_publications`] to have some. Loses none if it is cancelled.
    pub async fn next_publications(&self, link: LinkId) -> Vec<(Vec<u8>, Arc<Publication>)> {
        loop {
            let published = self.published.notified();
            let batch = self.machine.lock().take_publications(link);
            if !batch.is_empty() {
                return batch;
            }
            published.await;
        }
    }

    /// Gives the store the routes that changed, and drops the keys of the slots that were lost.
    fn reroute(&self, machine: &Cluster, changes: &RouteChanges) {
        let mut addresses = BTreeMap::new();
        let mut address = |node: &ClusterNode| -> Arc<Endpoints> {
            let text = |transport: Transport| {
                let viewer = ClientConnection { transport, reached_at: None };
                let port = machine.port_of(node, transport.is_secure);
                format!("{}:{port}", machine.endpoint(node, &viewer))
            };
            Arc::clone(addresses.entry(node.id).or_insert_with(|| Endpoints::new(text).into()))
        };
        for slot in changes.changed.iter() {
            let route = match machine.route(slot) {
                super::Route::Unassigned => Route::Unassigned,
                super::Route::Owned => Route::Owned,
                super::Route::Withheld => Route::Withheld,
                super::Route::Migrating { to } => Route::Migrating { to: address(to) },
                super::Route::Importing { owner } => Route::Importing { owner: address(owner) },
                super::Route::Replicated { owner } => Route::Replicated {
                    owner: address(owner),
                    migrating_to: machine.primary_migration_target(slot).map(&mut address),
                },
                super::Route::Elsewhere { owner } => Route::Elsewhere { owner: address(owner) },
            };
            let old = self.store.route(slot);
            let leaves = route.is_away() && !old.is_away();
            // A concealed slot stays so until it is served here, since its keys are dropped lazily.
            let has_left_shard =
                matches!((&old, &route), (Route::Replicated { .. }, Route::Elsewhere { .. }));
            if route.is_away() && (machine.is_receiving(slot) || has_left_shard) {
                self.store.set_concealed(slot, true);
            }
            self.store.set_route(slot, route);
            if leaves {
                self.pubsub_queue.add(PubSubEvent::SlotLeft(slot));
            }
        }
        // The keys go after the routes have changed, or a write could slip in behind the discard. A
        // new primary that still follows the old one's feed could not tell its replicas, so it leaves
        // concealed keys to `discard_stray_keys`.
        let is_following = self.store.state().contains(NodeState::FOLLOWING);
        for slot in changes.lost.iter() {
            if !(is_following && self.store.is_concealed(slot)) {
                self.store.discard_keys(slot);
            }
        }
    }

    /// Returns when the machine may have something ready for the bus.
    pub async fn wait_for_work(&self) {
        self.has_work.notified().await;
    }

    /// Records that `nodes.conf` holds this revision.
    pub fn mark_saved(&self, revision: Revision) {
        send_if_new(&self.saved, revision);
    }

    /// Returns a future that ends once every change made before this call is on disk.
    pub fn all_saved(&self) -> impl Future<Output = ()> + use<> {
        let revision = self.view().revision();
        let mut saved = self.saved.subscribe();
        async move { drop(saved.wait_for(|&saved| saved >= revision).await) }
    }
}

/// Sends `value` unless the channel has it already, and returns whether it was sent.
fn send_if_new<T: PartialEq>(channel: &watch::Sender<T>, value: T) -> bool {
    let is_new = *channel.borrow() != value;
    if is_new {
        channel.send_replace(value);
    }
    is_new
}

/// Sets the flags by which requests learn of a role. Replication clears `FOLLOWING` later, once it has
/// stopped the old primary's stream.
fn set_node_state(store: &Store, role: &DesiredRole) {
    if role.primary.is_some() {
        store.set_state(NodeState::REPLICA | NodeState::FOLLOWING, true);
    } else {
        store.set_state(NodeState::REPLICA, false);
    }
    store.set_state(NodeState::FAILING_OVER, role.stop_writes);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::simulation::config;
    use crate::cluster::{DataState, SavedState};
    use crate::resp::{RespBuf, cmd};

    #[test]
    fn a_replica_announces_all_that_it_has_applied_even_before_it_reports() {
        let me = "a".repeat(40);
        let primary = "b".repeat(40);
        let nodes_file = format!(
            "{me} 127.0.0.1:7000@17000 myself,slave {primary} 0 0 1 connected\n\
             {primary} 127.0.0.1:7001@17001 master - 0 0 1 connected 0-16383\n\
             vars currentEpoch 1 lastVoteEpoch 0\n"
        );
        let saved = SavedState::parse(&nodes_file).unwrap();
        let store = Arc::new(Store::new());
        let machine = Cluster::new(config(), saved, 0, UnixMillis(0));
        let cluster = SharedCluster::new(machine, store.clone());
        cluster.report_data_status(DataStatus { data: DataState::LinkUp, ..DataStatus::default() });

        let mut applied = RespBuf::default();
        applied.push_command(&cmd!["SET", "k", "v"]);
        store.feed.relay(&applied, crate::slot::Database::ZERO);
        assert_eq!(cluster.change(|machine| machine.me().replication_offset), applied.len());
    }
}
